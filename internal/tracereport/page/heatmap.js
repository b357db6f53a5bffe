
// The rank-by-rank heat map. In a large job a cell adds up a block of ranks.
(() => {
  const LEFT = 56, TOP = 40, MAX_SIDE = 480, LABELLED_SIDE = 42;
  const maps = data.heat.filter((map) => Object.keys(map.cells).length > 0);
  const kinds = data.kinds.filter((kind) => maps.some((map) => Object.values(map.cells).some((cell) => cell[kind.Op])));
  maps.forEach((map, i) => $("world").add(new Option(map.name || "as launched", i, false, i === maps.findLastIndex((m) => m.name.startsWith("restart")))));
  for (const kind of kinds) {
    $("measure").add(new Option("bytes " + kind.Moved, kind.Op + " 1"));
    $("measure").add(new Option(kind.Noun + "s", kind.Op + " 0"));
  }
  $("world").hidden = maps.length === 0 || data.heat.length < 2;
  $("measure").hidden = kinds.length === 0;

  let side = 1, size = 0, map;
  const name = (i) => map.block === 1 ? "rank " + i : `ranks ${i * map.block}–${Math.min((i + 1) * map.block, map.ranks) - 1}`;

  function draw() {
    map = maps[$("world").value];
    if (!map) return label(surface($("heat"), 28).pen, "No transfer was traced.", 0, 14);
    const [op, figure] = $("measure").value.split(" "), format = figure === "1" ? bytes : whole;
    const valueOf = (cell) => cell?.[op]?.[figure] ?? 0;
    const brief = (n) => (format === bytes
      ? scaled(n, 1024, ["B", "K", "M", "G", "T", "P"]) : scaled(n, 1000, ["", "k", "M", "G"])).replace(" ", "");
    const most = highest(Object.values(map.cells), valueOf), fill = color(op);
    size = Math.ceil(map.ranks / map.block);
    side = Math.min(Math.min($("heat").clientWidth - LEFT, MAX_SIDE) / size, 96);
    const { pen } = surface($("heat"), TOP + side * size + 2);
    const gap = side > 8 ? 1 : 0, stripe = color("stripe"), ink = color("ink"), card = color("card"), blind = color("note");
    for (let row = 0; row < size; row++) {
      const none = map.blind.includes(row) ? blind : stripe;
      for (let column = 0; column < size; column++) {
        const x = LEFT + column * side, y = TOP + row * side, value = valueOf(map.cells[row + " " + column]);
        pen.fillStyle = value ? fill : none;
        pen.globalAlpha = value ? 0.15 + 0.85 * value / most : 1;
        pen.fillRect(x, y, side - gap, side - gap);
        pen.globalAlpha = 1;
        if (value && side >= LABELLED_SIDE) {
          label(pen, brief(value), x + side / 2, y + side / 2, { align: "center", ink: value / most > 0.7 ? card : ink });
        }
      }
    }
    const every = Math.ceil((pen.measureText(String(map.ranks)).width + 8) / side);
    for (let i = 0; i < size; i += every) {
      label(pen, String(i * map.block), LEFT + (i + 0.5) * side, TOP - 9, { align: "center" });
      label(pen, String(i * map.block), LEFT - 6, TOP + (i + 0.5) * side, { align: "right" });
    }
    label(pen, "target", LEFT + side * size / 2, 12, { align: "center" });
    pen.rotate(-Math.PI / 2);
    label(pen, "calling rank", -TOP - side * size / 2, 10, { align: "center" });
    legend($("heat-scale"), [[stripe, "none"], ...(most ? [[fill, "most: " + format(most)]] : []), ...(map.blind.length ? [[blind, "not traced"]] : [])]);
  }

  explain($("heat"), (x, y) => {
    const row = Math.floor((y - TOP) / side), column = Math.floor((x - LEFT) / side);
    if (row < 0 || column < 0 || row >= size || column >= size) return "";
    const cell = map.cells[row + " " + column] ?? {};
    const lines = kinds.filter((kind) => cell[kind.Op]).map((kind) => `${kind.Noun}s: ${whole(cell[kind.Op][0])}, ${bytes(cell[kind.Op][1])}`);
    if (map.blind.includes(row)) lines.push(map.block === 1 ? "not traced" : "not all of these were traced");
    return `${name(row)}, target ${name(column)}\n` + (lines.join("\n") || "nothing");
  });
  $("world").addEventListener("change", draw);
  $("measure").addEventListener("change", draw);
  draw();
  onChange(draw);
})();
