
// The links' load, on the timeline's axis.
const linkChart = (() => {
  const ROW = 50, { GUTTER, timeAt } = view;
  const links = data.links.map((link) => {
    const steps = link.steps.map(([start, end, sent, received]) => ({ start, end, sent, received }));
    const inBytes = link.sent_bytes !== null;
    return {
      ...link, steps, inBytes, title: link.name + (data.nodes > 1 ? " · " + link.node : ""),
      peak: highest(steps, (step) => Math.max(step.sent, step.received)),
      rate: (n) => (inBytes ? bytes(n) : whole(n) + " pkt") + "/s",
    };
  }).sort((a, b) => b.inBytes - a.inBytes || b.peak - a.peak);
  // Links that count the same thing share a scale, so that they can be compared.
  const ceiling = (link) => links.find((other) => other.inBytes === link.inBytes).peak || 1;

  let chosen = null;
  const chart = view.list($("links"), {
    rows: () => links, height: ROW, most: 0.3, empty: "No link carried traffic.",
    background: (link) => link === chosen ? color("chosen") : undefined,
    title(pen, link, top) {
      label(pen, link.title, 6, top + 16, { ink: color("ink"), room: GUTTER - 12 });
      label(pen, "peak " + link.rate(link.peak), 6, top + 34, { room: GUTTER - 10 });
    },
    plot(pen, link, top) {
      const middle = top + ROW / 2, scale = (ROW / 2 - 3) / ceiling(link);
      for (const [key, sign] of [["sent", -1], ["received", 1]]) {
        pen.fillStyle = color(key);
        for (const step of link.steps) {
          if (step.end < view.from || step.start > view.to || step[key] === 0) continue;
          const [left, right] = view.bar(step.start, step.end);
          pen.fillRect(left, middle, right - left, sign * Math.max(step[key] * scale, 1));
        }
      }
    },
  });
  if (links.length > 0) legend($("link-legend"), [["var(--sent)", "sent"], ["var(--received)", "received"]]);

  explain($("links"), (x, y) => {
    const [link] = chart.at(y);
    if (!link) return "";
    const step = x >= GUTTER && link.steps.find((s) => s.start <= timeAt(x) && timeAt(x) < s.end);
    const load = (n) => link.rate(n) + (link.inBytes && link.gbps ? ` (${(n * 8e-7 / link.gbps).toFixed(1)}% of ${link.gbps} Gb/s)` : "");
    const figures = step ? `sent ${load(step.sent)}\nreceived ${load(step.received)}` : "peak " + load(link.peak);
    return `${link.title}\n${figures}\n${link.source}`;
  });

  return {
    reveal(wanted) {
      chosen = links.find((link) => link.node === wanted?.node && link.name === wanted?.name);
      chosen ? chart.reveal(chosen) : chart.draw();
    },
  };
})();
