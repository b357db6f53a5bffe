
// The timeline's rows. A lane is a place on a host, which has a process in each
// start of the job. With several nodes, a host's row stands above or for its lanes.
const KNOWN_COLORS = {
  submit: "#7b5cc4", recover: "#c2477f", load: "#12866f", repair: "#8a6d1a", open: "#46708f", restore: "#c2477f",
  detect: "#c25400", "clear up": "#9a7b5c", launch: "#4d5869", "start MPI": "#7f8a9c",
};
const OWN_COLORS = ["#a5522d", "#5b7f1f", "#2d6f8f", "#8f3fa5", "#6b6b6b"];
const ownPhases = data.names.filter((name) => name.layer === "phases" && !Object.hasOwn(KNOWN_COLORS, name.text));
const fillOf = (name) => name.layer !== "phases" ? color(name.op ?? "transport")
  : ownPhases.includes(name) ? OWN_COLORS[ownPhases.indexOf(name) % OWN_COLORS.length] : KNOWN_COLORS[name.text];

const processes = data.processes.map((process) => ({ ...process, attempt: process.attempt ?? 0, world: process.world ?? "", spans: [] }));
const activity = { first: Infinity, last: 0 };
for (const [index, name, target, start, duration, size] of data.spans) {
  const process = processes[index], layer = data.names[name].layer;
  // A phase that never ended lasted as long as its process.
  const end = duration >= 0 ? start + duration : layer === "phases" ? process.end_ns ?? data.duration : start;
  process.spans.push({ name, layer, target, start, end, size, ended: duration >= 0 });
  activity.first = Math.min(activity.first, start);
  activity.last = Math.max(activity.last, end);
}
for (const mark of data.marks.filter((mark) => mark.kind !== "launch")) {
  activity.first = Math.min(activity.first, mark.at);
  activity.last = Math.max(activity.last, mark.at);
}

const shortName = (process) => process.rank < 0 ? process.name : "rank " + process.rank + (process.world && ` (${process.world})`);
const fullName = (process) => (process.rank < 0 ? process.name : "rank " + process.rank) +
  (process.group ? ` (${process.group})` : "") + " on " + process.node + (process.pid ? `: ${process.name}, pid ${process.pid}` : "");

const hosts = (() => {
  const byName = new Map();
  const order = (a, b) => a.attempt - b.attempt || a.world.localeCompare(b.world) || (a.rank < 0) - (b.rank < 0) || a.rank - b.rank;
  for (const process of [...processes].sort(order)) {
    if (!byName.has(process.node)) byName.set(process.node, { node: process.node, lanes: [], filled: new Map() });
    const host = byName.get(process.node), place = host.filled.get(process.attempt) ?? 0;
    host.filled.set(process.attempt, place + 1);
    process.lane = host.lanes[place] ??= { host, processes: [] };
    process.lane.processes.push(process);
    // What is outermost is drawn first.
    process.spans.sort((a, b) => a.start - b.start);
  }
  const list = [...byName.values()], lanes = list.reduce((n, host) => n + host.lanes.length, 0);
  for (const host of list) {
    host.open = lanes <= 16 || list.length === 1;
    host.record = data.hosts.findLast((record) => record.node === host.node);
    host.lost = host.lanes.flatMap((lane) => lane.processes).find((process) => process.fate === "lost")?.end_ns;
    for (const lane of host.lanes) {
      const names = lane.processes.map(shortName).filter((name, i, all) => name !== all[i - 1]);
      lane.title = names.join(" → ").replaceAll("→ rank ", "→ ");
    }
  }
  return list;
})();
