
// The rank-by-rank heat map. In a large job a cell adds up a block of ranks.
(() => {
  const MAX_CELLS = 128, LEFT = 56, TOP = 40, MAX_SIDE = 480, LABELLED_SIDE = 42;
  const highest = (list, of) => list.reduce((most, item) => Math.max(most, of(item)), 0);
  const ranks = 1 + Math.max(highest(data.processes, (p) => p.rank), highest(data.pairs, (p) => Math.max(p.rank, p.target)));
  const block = Math.ceil(ranks / MAX_CELLS), size = Math.ceil(ranks / block);
  const name = (i) => block === 1 ? "rank " + i : `ranks ${i * block}–${Math.min((i + 1) * block, ranks) - 1}`;

  const cells = new Map();
  for (const pair of data.pairs) {
    const key = Math.floor(pair.rank / block) * size + Math.floor(pair.target / block);
    const cell = cells.get(key) ?? { get_calls: 0, get_bytes: 0, put_calls: 0, put_bytes: 0 };
    for (const measure in cell) cell[measure] += pair[measure];
    cells.set(key, cell);
  }
  if (data.pairs.length > 0 && data.pairs.every((pair) => pair.get_calls === 0)) $("measure").value = "put_bytes";

  let side = 1;
  function draw() {
    const measure = $("measure").value, format = measure.endsWith("bytes") ? bytes : whole;
    const brief = (n) => (format === bytes
      ? scaled(n, 1024, ["B", "K", "M", "G", "T", "P"]) : scaled(n, 1000, ["", "k", "M", "G"])).replace(" ", "");
    const most = highest([...cells.values()], (cell) => cell[measure]), fill = color(measure.slice(0, 3));
    if (cells.size === 0) return label(surface($("heat"), 28).pen, "No transfer was traced.", 0, 14);
    side = Math.min(Math.min($("heat").clientWidth - LEFT, MAX_SIDE) / size, 96);
    const { pen } = surface($("heat"), TOP + side * size + 2);
    const gap = side > 8 ? 1 : 0, stripe = color("stripe"), ink = color("ink"), card = color("card");
    for (let key = 0; key < size * size; key++) {
      const x = LEFT + key % size * side, y = TOP + Math.floor(key / size) * side, value = cells.get(key)?.[measure] ?? 0;
      pen.fillStyle = value ? fill : stripe;
      pen.globalAlpha = value ? 0.15 + 0.85 * value / most : 1;
      pen.fillRect(x, y, side - gap, side - gap);
      pen.globalAlpha = 1;
      if (value && side >= LABELLED_SIDE) {
        label(pen, brief(value), x + side / 2, y + side / 2, { align: "center", ink: value / most > 0.7 ? card : ink });
      }
    }
    const every = Math.ceil((pen.measureText(String(ranks)).width + 8) / side);
    for (let i = 0; i < size; i += every) {
      label(pen, String(i * block), LEFT + (i + 0.5) * side, TOP - 9, { align: "center" });
      label(pen, String(i * block), LEFT - 6, TOP + (i + 0.5) * side, { align: "right" });
    }
    label(pen, "target", LEFT + side * size / 2, 12, { align: "center" });
    pen.rotate(-Math.PI / 2);
    label(pen, "calling rank", -TOP - side * size / 2, 10, { align: "center" });
    legend($("heat-scale"), [[stripe, "none"], ...(most ? [[fill, "most: " + format(most)]] : [])]);
  }

  explain($("heat"), (x, y) => {
    const row = Math.floor((y - TOP) / side), column = Math.floor((x - LEFT) / side);
    if (cells.size === 0 || row < 0 || column < 0 || row >= size || column >= size) return "";
    const cell = cells.get(row * size + column);
    const figures = (op) => `${op}s: ${whole(cell[op + "_calls"])}, ${bytes(cell[op + "_bytes"])}`;
    return `${name(row)}, target ${name(column)}\n` + (cell ? figures("get") + "\n" + figures("put") : "nothing");
  });
  $("measure").addEventListener("change", draw);
  keepDrawn(draw);
})();
