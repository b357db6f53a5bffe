
// The ranks' rows of the timeline.
const timeline = (() => {
  const ROW = 36, { GUTTER, NEAR, xOf, timeAt } = view;
  // Where each layer lies within a row: top and height.
  const BANDS = { phases: [3, 14], mpi: [19, 10], transport: [30, 4] };

  let rows = [], chosen = null, fills = [];
  const arrange = () => { rows = hosts.flatMap((host) => [...(data.nodes > 1 ? [host] : []), ...(host.open ? host.lanes : [])]); };
  const inSight = (span) => span.end >= view.from && span.start <= view.to;

  function drawProcess(pen, process, top) {
    if (process.start_ns) {
      const [left, right] = view.bar(process.start_ns, process.end_ns ?? data.duration);
      pen.fillStyle = color("transport");
      if (inSight({ start: process.start_ns, end: process.end_ns ?? data.duration })) pen.fillRect(left, top + 10, right - left, 1);
    }
    const painted = []; // per name, the last stretch of pixels filled
    for (const span of process.spans) {
      if (!inSight(span)) continue;
      const [left, right] = view.bar(span.start, span.end), before = painted[span.name];
      if (before && left >= before[0] && right <= before[1]) continue;
      painted[span.name] = [left, right];
      const [offset, height] = BANDS[span.layer] ?? BANDS.transport;
      pen.fillStyle = fills[span.name];
      pen.globalAlpha = span.ended || span.layer !== "phases" ? 1 : 0.45;
      pen.fillRect(left, top + offset, right - left, height);
      pen.globalAlpha = 1;
      if (right - left > 5) {
        pen.fillStyle = "#fff9"; // tells apart spans that touch or overlap
        pen.fillRect(left, top + offset, 1, height);
      }
      const text = data.names[span.name].text;
      if (span.layer === "phases" && pen.measureText(text).width + 8 < right - left) {
        label(pen, text, left + 5, top + offset + height / 2 + 1, { ink: "#fff" });
      }
    }
    if (process.ending) {
      const x = xOf(process.end_ns), ink = color(process.fate === "stopped" ? "muted" : "death");
      const next = process.lane.processes.find((other) => other.attempt > process.attempt);
      pen.fillStyle = ink;
      pen.fillRect(x - 1, top + 2, 2, ROW - 4);
      if (!next || pen.measureText(process.ending).width + 8 < xOf(next.spans[0]?.start ?? Infinity) - x) {
        label(pen, process.ending, x + 6, top + 25, { ink, halo: true });
      }
    }
  }

  // drawFolded gives each of a host's lanes a sliver of its row.
  function drawFolded(pen, host, top) {
    const sliver = (ROW - 6) / host.lanes.length, death = color("death");
    host.lanes.forEach((lane, i) => {
      const y = top + 3 + i * sliver;
      for (const process of lane.processes) {
        // Transfers stand in for the phases of a program that marks none.
        const layer = process.spans.some((span) => span.layer === "phases") ? "phases" : "mpi";
        let reached = 0;
        for (const span of process.spans) {
          if (span.layer !== layer || !inSight(span)) continue;
          const [left, right] = view.bar(span.start, span.end);
          if (right <= reached && right - left <= 2) continue;
          reached = right;
          pen.fillStyle = fills[span.name];
          pen.fillRect(left, y, right - left, Math.max(sliver, 1));
        }
        pen.fillStyle = death;
        if (process.signal) pen.fillRect(xOf(process.end_ns) - 2, top + 2, 4, ROW - 4);
      }
    });
  }

  function hostText(host) {
    if (host.record && !host.record.probed) return "no probes on this host, so its transfers are unknown";
    return host.record?.until_ns && host.lost === undefined ? "its record breaks off at " + time(host.record.until_ns) : "";
  }

  function drawHost(pen, host, top) {
    if (!host.open) drawFolded(pen, host, top);
    else if (host.lost === undefined) label(pen, hostText(host), GUTTER + 6, top + ROW / 2);
    if (host.lost === undefined) return;
    const x = xOf(host.lost), ink = color("death");
    pen.fillStyle = ink;
    pen.fillRect(x - 1, top, 2, ROW);
    label(pen, "last heard", x + 6, top + ROW / 2, { ink, halo: true });
  }

  arrange();
  const used = [...new Set(data.spans.map((span) => span[1]))].sort((a, b) => a - b);
  view.onDraw(() => {
    fills = data.names.map(fillOf);
    const entries = new Map();
    for (const i of used) {
      const name = data.names[i];
      entries.set(name.layer === "phases" ? name.text + " phase" : data.kinds.find((kind) => kind.Op === name.op)?.Noun ?? "transport call", fills[i]);
    }
    legend($("legend"), [...entries].slice(0, 24).map(([text, fill]) => [fill, text]));
  });
  const chart = view.list($("timeline"), {
    rows: () => rows, height: ROW, most: 0.62, empty: "No rank was traced.",
    background: (row) => row === chosen ? color("chosen") : row.lanes && row.open ? color("host") : undefined,
    title(pen, row, top) {
      const indent = row.lanes || data.nodes === 1 ? 6 : 22;
      const ink = color(row.lanes && row.lost !== undefined ? "death" : "ink");
      label(pen, row.lanes ? (row.open ? "▾ " : "▸ ") + row.node : row.title, indent, top + ROW / 2, { ink, room: GUTTER - indent - 6 });
    },
    plot: (pen, row, top) => row.lanes ? drawHost(pen, row, top) : row.processes.forEach((process) => drawProcess(pen, process, top)),
  });

  $("timeline").addEventListener("click", (event) => {
    const [row] = chart.at(event.offsetY);
    if (!row?.lanes || event.offsetX >= GUTTER) return;
    row.open = !row.open;
    arrange();
    chart.draw();
  });

  function describe(process, x, layer) {
    const within = (slack) => process.spans.findLast((s) => s.layer === layer && s.start <= timeAt(x + slack) && s.end >= timeAt(x - slack));
    const span = within(0) ?? within(NEAR);
    if (!span) {
      const atEnd = process.ending && Math.abs(xOf(process.end_ns) - x) <= NEAR;
      return atEnd ? `${process.ending}\nat ${view.stamp(process.end_ns)}\n${fullName(process)}` : "";
    }
    const what = data.names[span.name].text + (layer === "phases" ? "" : " of " + (span.size < 0 ? "unknown size" : bytes(span.size))) +
      (span.target >= 0 ? ", target " + span.target : span.target < -1 ? ", target unknown" : "");
    const length = layer === "transport" ? "" : span.ended ? ", took " + time(span.end - span.start) : ", no end seen";
    return `${what}\nat ${view.stamp(span.start)}${length}\n${fullName(process)}`;
  }

  explain($("timeline"), (x, canvasY) => {
    const [row, y] = chart.at(canvasY);
    if (!row) return "";
    let lane = row, layers = [y < BANDS.mpi[0] - 1 ? "phases" : y < BANDS.transport[0] ? "mpi" : "transport"];
    if (row.lanes && (x < GUTTER || row.open)) {
      const clock = row.record ? `its times are right to ±${time(row.record.clock_error_ns)}` : "";
      return [`${row.node}: up to ${row.lanes.length} ranks at once`, hostText(row), clock].filter(Boolean).join("\n");
    } else if (row.lanes) {
      lane = row.lanes[clamp(Math.floor((y - 3) / (ROW - 6) * row.lanes.length), 0, row.lanes.length - 1)];
      layers = ["phases", "mpi"];
    }
    if (x < GUTTER) return lane.processes.map(fullName).join("\n");
    return layers.flatMap((layer) => lane.processes.map((process) => describe(process, x, layer))).find(Boolean);
  });

  // reveal unfolds a host, and brings it or one of its lanes into sight.
  function reveal(row) {
    (row.host ?? row).open = true;
    chosen = row;
    arrange();
    chart.reveal(row);
  }

  $("find").hidden = hosts.reduce((n, host) => n + host.lanes.length, 0) <= 16;
  $("find").addEventListener("change", () => {
    const text = $("find").value.trim().replace(/^rank\s*/, "");
    // A number means the rank of the latest start that had begun by the end of the view.
    const ranks = /^\d+$/.test(text) ? processes.filter((process) => process.rank === Number(text)).sort((a, b) => a.attempt - b.attempt) : [];
    const row = (ranks.findLast((process) => (process.start_ns ?? 0) <= view.to) ?? ranks[0])?.lane ??
      hosts.find((host) => host.node === text) ?? hosts.find((host) => text && host.node.includes(text));
    $("find").classList.toggle("missing", text !== "" && !row);
    if (row) reveal(row);
  });

  return { reveal };
})();
