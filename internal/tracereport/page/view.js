
// The stretch of time that all charts show, and what they have in common.
const view = (() => {
  const GUTTER = 150, NEAR = 3;
  const charts = [];
  const self = { GUTTER, NEAR, from: 0, to: 1, plot: 1 };
  self.xOf = (ns) => GUTTER + (ns - self.from) / (self.to - self.from) * self.plot;
  self.timeAt = (x) => self.from + (x - GUTTER) / self.plot * (self.to - self.from);
  // stamp has as many digits as tell the view's moments apart.
  self.stamp = (ns) => time(ns, clamp(Math.ceil(Math.log10(self.to / (self.to - self.from))) + 3, 3, 15));

  function ticks() {
    const rough = (self.to - self.from) / Math.max(self.plot / 120, 1), power = 10 ** Math.floor(Math.log10(rough));
    const step = power * [1, 2, 5, 10].find((factor) => factor * power >= rough), list = [];
    for (let at = Math.ceil(self.from / step) * step; at <= self.to; at += step) list.push(at);
    return list;
  }

  // bar returns the pixels that a stretch of time covers, at least two.
  self.bar = (start, end) => {
    const left = Math.floor(Math.max(self.xOf(start), GUTTER));
    return [left, Math.max(Math.ceil(Math.min(self.xOf(end), GUTTER + self.plot)), left + 2)];
  };

  self.clipped = (pen, top, height, draw) => {
    pen.save();
    pen.beginPath();
    pen.rect(GUTTER, top, self.plot, height);
    pen.clip();
    draw();
    pen.restore();
  };

  // drawMarks draws a line for each death, detection and launch.
  self.drawMarks = (pen, top, height) => self.clipped(pen, top, height, () => {
    const inks = { death: color("death"), detection: color("detection"), launch: color("launch") }, drawn = new Set();
    pen.globalAlpha = 0.7;
    for (const mark of data.marks) {
      const x = Math.round(self.xOf(mark.at)), key = mark.kind + x;
      if (mark.at < self.from || mark.at > self.to || drawn.has(key)) continue;
      drawn.add(key);
      pen.fillStyle = inks[mark.kind];
      pen.fillRect(x, top, 1, height);
    }
  });

  // list makes a chart of rows, of which only those in sight are drawn.
  self.list = (canvas, { rows, height, most, empty, background, title, plot }) => {
    const filler = canvas.parentElement, scroller = filler.parentElement;
    function draw() {
      const all = rows(), total = Math.max(all.length * height, 28), shown = Math.min(total, Math.max(innerHeight * most, 4 * height));
      filler.style.height = total + "px";
      scroller.style.height = shown + "px";
      const { pen, width } = surface(canvas, shown), scrolled = scroller.scrollTop;
      if (all.length === 0) return label(pen, empty, 0, 14);
      const stripe = color("stripe"), line = color("line"), grid = ticks();
      for (let i = Math.floor(scrolled / height); i < all.length && i * height < scrolled + shown; i++) {
        const top = i * height - scrolled, fill = background?.(all[i]) ?? (i % 2 === 0 && stripe);
        if (fill) {
          pen.fillStyle = fill;
          pen.fillRect(0, top, width, height);
        }
        pen.fillStyle = line;
        for (const at of grid) pen.fillRect(Math.round(self.xOf(at)), top, 1, height);
        self.drawMarks(pen, top, height);
        title(pen, all[i], top);
        self.clipped(pen, top, height, () => plot(pen, all[i], top));
      }
    }
    scroller.addEventListener("scroll", draw);
    self.add(canvas, draw);
    return {
      draw,
      // at returns the row under a point of the canvas, and how far down in it that is.
      at: (y) => [rows()[Math.floor((y + scroller.scrollTop) / height)], (y + scroller.scrollTop) % height],
      reveal(row) {
        draw();
        scroller.scrollTop = rows().indexOf(row) * height - (scroller.clientHeight - height) / 2;
        draw();
      },
    };
  };

  function draw() {
    const { pen, width } = surface($("axis"), 20);
    self.plot = Math.max(width - GUTTER - 16, 1); // leaves room for a scroll bar
    for (const at of ticks()) {
      if (self.xOf(at) < width - 35) label(pen, self.stamp(at), self.xOf(at), 10, { align: "center" });
    }
    $("range").textContent = `${time(self.to - self.from)} from ${self.stamp(self.from)}`;
    for (const chart of charts) chart();
  }

  function show(start, end) {
    const total = Math.max(data.duration, activity.last, 1000), length = clamp(end - start, 1000, total);
    self.from = clamp(start, 0, total - length);
    self.to = self.from + length;
    draw();
  }
  self.around = (start, end, margin) => show(start - (end - start) * margin, end + (end - start) * margin);
  const zoom = (factor, at = (self.from + self.to) / 2) => show(at - (at - self.from) * factor, at + (self.to - at) * factor);
  const pan = (share) => show(self.from + (self.to - self.from) * share, self.to + (self.to - self.from) * share);
  const showAll = () => show(0, Infinity);
  self.fit = () => activity.first > activity.last ? showAll() : self.around(activity.first, activity.last, 1 / 40);

  for (const [id, action] of Object.entries({
    earlier: () => pan(-0.5), later: () => pan(0.5), "zoom-in": () => zoom(0.5), "zoom-out": () => zoom(2), fit: self.fit, whole: showAll,
  })) $(id).addEventListener("click", action);

  self.onDraw = (call) => charts.push(call);

  // add has a chart redrawn with the others, and lets the pointer zoom in it.
  self.add = (canvas, drawChart) => {
    self.onDraw(drawChart);
    const selection = $("selection");
    let anchor = null;
    const release = () => { anchor = null; selection.hidden = true; };
    canvas.addEventListener("pointerdown", (event) => {
      if (event.offsetX < GUTTER) return;
      anchor = event.offsetX;
      canvas.setPointerCapture(event.pointerId);
    });
    canvas.addEventListener("pointermove", (event) => {
      if (anchor === null) return;
      const box = canvas.getBoundingClientRect();
      selection.hidden = false;
      Object.assign(selection.style, {
        left: box.left + Math.min(anchor, event.offsetX) + "px", width: Math.abs(anchor - event.offsetX) + "px",
        top: box.top + "px", height: box.height + "px",
      });
    });
    canvas.addEventListener("pointerup", (event) => {
      if (anchor !== null && Math.abs(anchor - event.offsetX) > NEAR) {
        show(self.timeAt(Math.min(anchor, event.offsetX)), self.timeAt(Math.max(anchor, event.offsetX)));
      }
      release();
    });
    canvas.addEventListener("pointercancel", release);
    canvas.addEventListener("wheel", (event) => {
      if (!event.ctrlKey) return; // the plain wheel scrolls
      event.preventDefault();
      zoom(event.deltaY < 0 ? 0.8 : 1.25, self.timeAt(event.offsetX));
    }, { passive: false });
  };

  onChange(draw);
  return self;
})();
