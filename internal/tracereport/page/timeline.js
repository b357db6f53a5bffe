
// The timeline and the links' load, on one time axis.
(() => {
  const GUTTER = data.nodes > 1 ? 170 : 130, ROW = 36, LINK_ROW = 58, NEAR = 3;
  // Where each layer lies within a row: top and height.
  const BANDS = { phases: [3, 14], mpi: [19, 10], transport: [30, 4] };
  const PHASE_COLORS = ["#7b5cc4", "#c2477f", "#12866f", "#8a6d1a", "#46708f", "#a5522d"];

  const phases = data.names.filter((name) => name.layer === "phases");
  const fillOf = (name) => name.layer === "phases"
    ? PHASE_COLORS[phases.indexOf(name) % PHASE_COLORS.length] : color(name.op ?? "transport");

  const rows = data.processes.map((process) => ({
    ...process, spans: [],
    title: (process.rank < 0 ? process.name : "rank " + process.rank) + (data.nodes > 1 ? " · " + process.node : ""),
  }));
  let first = Infinity, last = 0;
  for (const [process, name, target, start, duration, size] of data.spans) {
    const row = rows[process], layer = data.names[name].layer;
    // A phase that never ended lasted as long as its process.
    const end = duration >= 0 ? start + duration : layer === "phases" ? row.end_ns ?? data.duration : start;
    row.spans.push({ name, layer, target, start, end, size, ended: duration >= 0 });
    first = Math.min(first, start);
    last = Math.max(last, end);
  }
  rows.sort((a, b) => a.rank - b.rank);
  const used = new Set(data.spans.map((span) => span[1]));

  const links = data.links.filter((link) => link.samples?.length > 1).map((link) => {
    const steps = link.samples.slice(1).map((b, i) => {
      const a = link.samples[i], seconds = Math.max(b.at_ns - a.at_ns, data.minInterval) / 1e9;
      const rate = (key) => Math.max(b[key] - a[key], 0) / seconds;
      return { start: a.at_ns, end: b.at_ns, sent: rate("sent"), received: rate("received") };
    });
    const inBytes = link.sent_bytes !== null;
    return {
      ...link, steps, inBytes, title: link.name + (data.nodes > 1 ? " · " + link.node : ""),
      peak: steps.reduce((peak, step) => Math.max(peak, step.sent, step.received), 0),
      rate: (n) => (inBytes ? bytes(n) : whole(n) + " pkt") + "/s",
    };
  }).sort((a, b) => b.inBytes - a.inBytes || b.peak - a.peak);
  // Links that count the same thing share a scale, so that they can be compared.
  const ceiling = (link) => links.find((other) => other.inBytes === link.inBytes).peak || 1;

  let from = 0, to = 1, plot = 1;
  const xOf = (ns) => GUTTER + (ns - from) / (to - from) * plot;
  const timeAt = (x) => from + (x - GUTTER) / plot * (to - from);

  function ticks() {
    const rough = (to - from) / Math.max(plot / 120, 1), power = 10 ** Math.floor(Math.log10(rough));
    const step = power * [1, 2, 5, 10].find((factor) => factor * power >= rough), list = [];
    for (let at = Math.ceil(from / step) * step; at <= to; at += step) list.push(at);
    return list;
  }
  // stamp has as many digits as tell the view's moments apart.
  const stamp = (ns) => time(ns, clamp(Math.ceil(Math.log10(to / (to - from))) + 3, 3, 15));

  // chart draws the frame of a list of rows, and has drawRow fill in each.
  function chart(canvas, list, height, emptyText, drawRow) {
    const { pen, width } = surface(canvas, Math.max(list.length * height, 28));
    if (list.length === 0) return label(pen, emptyText, 0, 14);
    const stripe = color("stripe"), line = color("line"), ink = color("ink"), grid = ticks();
    list.forEach((row, i) => {
      const top = i * height;
      pen.fillStyle = stripe;
      if (i % 2 === 0) pen.fillRect(0, top, width, height);
      pen.fillStyle = line;
      for (const at of grid) pen.fillRect(Math.round(xOf(at)), top, 1, height);
      label(pen, row.title, 6, top + 18, { ink, room: GUTTER - 12 });
      if (row.rate) label(pen, "peak " + row.rate(row.peak), 6, top + 38, { room: GUTTER - 10 });
      pen.save();
      pen.beginPath();
      pen.rect(GUTTER, top, plot, height);
      pen.clip();
      drawRow(pen, row, top);
      pen.restore();
    });
  }

  function drawRank(pen, row, top, fills) {
    const painted = []; // per name, the last stretch of pixels filled
    for (const span of row.spans) {
      if (span.end < from || span.start > to) continue;
      const left = Math.floor(Math.max(xOf(span.start), GUTTER));
      const right = Math.max(Math.ceil(Math.min(xOf(span.end), GUTTER + plot)), left + 2);
      const before = painted[span.name];
      if (before && left >= before[0] && right <= before[1]) continue;
      painted[span.name] = [left, right];
      const [offset, height] = BANDS[span.layer] ?? BANDS.transport;
      pen.fillStyle = fills[span.name];
      pen.fillRect(left, top + offset, right - left, height);
      if (right - left > 5) {
        pen.fillStyle = "#fff9"; // tells apart spans that touch or overlap
        pen.fillRect(left, top + offset, 1, height);
      }
      const text = data.names[span.name].text;
      if (span.layer === "phases" && pen.measureText(text).width + 8 < right - left) {
        label(pen, text, left + 5, top + offset + height / 2 + 1, { ink: "#fff" });
      }
    }
    if (row.signal) {
      const x = xOf(row.end_ns);
      pen.fillStyle = color("death");
      pen.fillRect(x - 1, top + 2, 2, ROW - 4);
      label(pen, "killed by " + row.signal, x + 6, top + ROW / 2, { ink: color("death") });
    }
  }

  function drawLink(pen, link, top) {
    const middle = top + LINK_ROW / 2, scale = (LINK_ROW / 2 - 3) / ceiling(link);
    for (const [key, sign] of [["sent", -1], ["received", 1]]) {
      pen.fillStyle = color(key);
      for (const step of link.steps) {
        if (step.end < from || step.start > to || step[key] === 0) continue;
        const left = Math.floor(Math.max(xOf(step.start), 0)), right = Math.ceil(Math.min(xOf(step.end), GUTTER + plot));
        pen.fillRect(left, middle, right - left, sign * Math.max(step[key] * scale, 1));
      }
    }
  }

  function draw() {
    const fills = data.names.map(fillOf);
    const { pen, width } = surface($("axis"), 20);
    plot = Math.max(width - GUTTER - 16, 1); // leaves room for a scroll bar
    for (const at of ticks()) {
      if (xOf(at) < width - 35) label(pen, stamp(at), xOf(at), 10, { align: "center" });
    }
    chart($("timeline"), rows, ROW, "No rank was traced.", (pen, row, top) => drawRank(pen, row, top, fills));
    chart($("links"), links, LINK_ROW, "No link carried traffic.", drawLink);
    $("range").textContent = `${time(to - from)} from ${stamp(from)}`;
    const entries = new Map();
    for (const i of [...used].sort((a, b) => a - b)) {
      const name = data.names[i];
      entries.set(name.layer === "phases" ? name.text + " phase" : name.op ?? "transport call", fills[i]);
    }
    legend($("legend"), [...entries].slice(0, 24).map(([text, fill]) => [fill, text]));
    legend($("link-legend"), links.length ? [[color("sent"), "sent"], [color("received"), "received"]] : []);
  }

  function show(start, end) {
    const total = Math.max(data.duration, last, 1000), length = clamp(end - start, 1000, total);
    from = clamp(start, 0, total - length);
    to = from + length;
    draw();
  }
  const zoom = (factor, at = (from + to) / 2) => show(at - (at - from) * factor, at + (to - at) * factor);
  const pan = (share) => show(from + (to - from) * share, to + (to - from) * share);
  const showAll = () => show(0, Infinity);
  const fit = () => first > last ? showAll() : show(first - (last - first) / 40, last + (last - first) / 40);

  for (const [id, action] of Object.entries({
    earlier: () => pan(-0.5), later: () => pan(0.5), "zoom-in": () => zoom(0.5), "zoom-out": () => zoom(2), fit, whole: showAll,
  })) $(id).addEventListener("click", action);

  for (const canvas of [$("timeline"), $("links")]) {
    const selection = $("selection");
    let anchor = null;
    const release = () => { anchor = null; selection.hidden = true; };
    canvas.addEventListener("pointerdown", (event) => {
      anchor = event.offsetX;
      canvas.setPointerCapture(event.pointerId);
    });
    canvas.addEventListener("pointermove", (event) => {
      if (anchor === null) return;
      const box = canvas.parentElement.getBoundingClientRect();
      selection.hidden = false;
      Object.assign(selection.style, {
        left: box.left + Math.min(anchor, event.offsetX) + "px", width: Math.abs(anchor - event.offsetX) + "px",
        top: box.top + "px", height: box.height + "px",
      });
    });
    canvas.addEventListener("pointerup", (event) => {
      if (anchor !== null && Math.abs(anchor - event.offsetX) > NEAR) {
        show(timeAt(Math.min(anchor, event.offsetX)), timeAt(Math.max(anchor, event.offsetX)));
      }
      release();
    });
    canvas.addEventListener("pointercancel", release);
    canvas.addEventListener("wheel", (event) => {
      if (!event.ctrlKey) return; // the plain wheel scrolls the page
      event.preventDefault();
      zoom(event.deltaY < 0 ? 0.8 : 1.25, timeAt(event.offsetX));
    }, { passive: false });
  }

  explain($("timeline"), (x, y) => {
    const row = rows[Math.floor(y / ROW)];
    if (!row) return "";
    const who = `${row.title}: ${row.name}, pid ${row.pid}`;
    if (x < GUTTER) return who;
    const layer = y % ROW < BANDS.mpi[0] - 1 ? "phases" : y % ROW < BANDS.transport[0] ? "mpi" : "transport";
    const within = (slack) => row.spans.findLast((s) => s.layer === layer && s.start <= timeAt(x + slack) && s.end >= timeAt(x - slack));
    const span = within(0) ?? within(NEAR);
    if (!span) return "";
    const what = data.names[span.name].text + (layer === "phases" ? "" : " of " + bytes(span.size)) +
      (span.target >= 0 ? ", target " + span.target : "");
    const length = layer === "transport" ? "" : span.ended ? ", took " + time(span.end - span.start) : ", no end seen";
    return `${what}\nat ${stamp(span.start)}${length}\n${who}`;
  });

  explain($("links"), (x, y) => {
    const link = links[Math.floor(y / LINK_ROW)];
    if (!link) return "";
    const step = x >= GUTTER && link.steps.find((s) => s.start <= timeAt(x) && timeAt(x) < s.end);
    const load = (n) => link.rate(n) + (link.inBytes && link.gbps ? ` (${(n * 8e-7 / link.gbps).toFixed(1)}% of ${link.gbps} Gb/s)` : "");
    const figures = step ? `sent ${load(step.sent)}\nreceived ${load(step.received)}` : "peak " + load(link.peak);
    return `${link.title}\n${figures}\n${link.source}`;
  });

  fit();
  keepDrawn(draw);
})();
