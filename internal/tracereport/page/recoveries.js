
// The job's own row of the timeline, and the card of each recovery.
(() => {
  const HEIGHT = 44, BAR = [22, 18], { GUTTER, NEAR, xOf, timeAt } = view;
  const stages = data.recoveries.flatMap((recovery) => recovery.stages);
  const length = (stage) => stage.end_ns - stage.start_ns;

  $("job").hidden = data.marks.length === 0;
  view.add($("job"), () => {
    const { pen } = surface($("job"), HEIGHT);
    label(pen, "job", 6, BAR[0] + BAR[1] / 2, { ink: color("ink") });
    view.drawMarks(pen, 2, HEIGHT);
    view.clipped(pen, 0, HEIGHT, () => {
      for (const stage of stages.filter((s) => s.end_ns >= view.from && s.start_ns <= view.to)) {
        const [left, right] = view.bar(stage.start_ns, stage.end_ns);
        pen.fillStyle = KNOWN_COLORS[stage.name];
        pen.fillRect(left, BAR[0], right - left, BAR[1]);
        if (pen.measureText(stage.name).width + 8 < right - left) label(pen, stage.name, left + 5, BAR[0] + BAR[1] / 2 + 1, { ink: "#fff" });
      }
    });
    // Deaths are named first, to the left of their lines if there is room, and the rest where they fit.
    const taken = [];
    const marks = data.marks.filter((mark) => mark.at >= view.from && mark.at <= view.to);
    for (const mark of marks.sort((a, b) => (b.kind === "death") - (a.kind === "death"))) {
      const text = mark.kind === "detection" ? "noticed" : mark.text, x = xOf(mark.at), width = pen.measureText(text).width + 8;
      const free = (left) => left >= 0 && left + width <= GUTTER + view.plot && taken.every(([a, b]) => left + width <= a || left >= b);
      const crosses = (left) => mark.kind !== "death" && marks.some((other) => xOf(other.at) > left + 1 && xOf(other.at) < left + width - 1);
      const left = (mark.kind === "death" ? [x - width, x] : [x, x - width]).find((left) => free(left) && !crosses(left));
      if (left === undefined) continue;
      taken.push([left, left + width]);
      label(pen, text, left + 4, 11, { ink: color(mark.kind), halo: true });
    }
  });

  explain($("job"), (x, y) => {
    if (x < GUTTER) return "";
    const marks = data.marks.filter((mark) => Math.abs(xOf(mark.at) - x) <= NEAR);
    const stage = y >= BAR[0] && stages.find((s) => s.start_ns <= timeAt(x) && timeAt(x) <= s.end_ns);
    if (stage) return `${stage.name} took ${time(length(stage))}` + (stage.last ? `\nlast: rank ${stage.last.rank} on ${stage.last.node}` : "");
    return marks.slice(0, 8).map((mark) => `${view.stamp(mark.at)}: ${mark.text}`).join("\n");
  });

  function show(i, onlyLoad) {
    const recovery = data.recoveries[i], loader = processes[data.loaders[i]];
    const load = onlyLoad && recovery.stages.find((stage) => stage.name === "load");
    view.around((load || recovery).start_ns, recovery.end_ns, 0.3);
    if (loader) timeline.reveal(loader.lane);
    linkChart.reveal(recovery.loader?.link);
  }

  document.querySelectorAll(".recovery").forEach((card, i) => {
    const own = data.recoveries[i].stages;
    card.querySelector(".stages").append(...own.map((stage) => {
      const part = document.createElement("i");
      Object.assign(part.style, { flex: `${length(stage)} 1 0`, background: KNOWN_COLORS[stage.name] });
      return part;
    }));
    legend(card.querySelector(".legend"), own.map((stage) => [KNOWN_COLORS[stage.name], `${stage.name} ${time(length(stage))}`]));
    for (const button of card.querySelectorAll("button")) {
      button.addEventListener("click", () => {
        show(i, button.className === "show-load");
        $("timeline-section").scrollIntoView({ block: "nearest" });
      });
    }
  });

  if (data.recoveries.length === 1) show(0); else view.fit();
})();
