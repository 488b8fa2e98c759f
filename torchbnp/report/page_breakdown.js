// The user's kept columns, each as a few bins that colour the map and divide a cluster.
const BINS = 11;
const RAMP = ["#f2c94c", "#7fbf5f", "#21918c", "#3b528b", "#440154"];
const GREY = "#c5cdd6";

// Triples of a cell, a value and its rows. They cover all rows, or for a column of many values those on the map.
function countsOf(place) {
  const { values, counts } = data.kept[place];
  if (counts) return counts[0].map((cell, at) => [cell, values[counts[1][at]], counts[2][at]]);
  return sample.cell.map((cell, at) => [cell, sample.kept[place][at], 1]).filter(([, value]) => value.trim());
}

const asAmount = (value) => (/^\d{4}-\d\d-\d\d/.test(value) ? asNumber(value) : Number(value));

// Many numbers or dates get five ranges of about equal rows.
function rangesOf(totals) {
  const values = [...totals.keys()].sort((a, b) => asAmount(a) - asAmount(b));
  const all = values.reduce((sum, value) => sum + totals.get(value), 0);
  const ranges = RAMP.map(() => []);
  let before = 0;
  for (const value of values) {
    ranges[Math.floor((RAMP.length * before) / all)].push(value);
    before += totals.get(value);
  }
  const title = (own) => (own.length > 1 ? `${own[0]} to ${own.at(-1)}` : own[0]);
  return ranges.map((own, at) => ({ title: title(own), color: RAMP[at], values: own })).filter((bin) => bin.values.length);
}

function commonestOf(totals) {
  const values = [...totals.keys()].sort((a, b) => totals.get(b) - totals.get(a));
  const bins = values.slice(0, BINS).map((value, at) => ({ title: value, color: COLORS[at], values: [value] }));
  return values.length > BINS ? [...bins, { title: "others", color: GREY, values: values.slice(BINS) }] : bins;
}

function binned(place) {
  const column = data.kept[place];
  if (!column.bins) {
    column.entries = countsOf(place);
    const totals = new Map();
    for (const [, value, rows] of column.entries) totals.set(value, (totals.get(value) ?? 0) + rows);
    const isOrdered = totals.size > BINS && [...totals.keys()].every((value) => Number.isFinite(asAmount(value)));
    column.bins = isOrdered ? rangesOf(totals) : commonestOf(totals);
    column.binOf = new Map(column.bins.flatMap((bin) => bin.values.map((value) => [value, bin])));
  }
  return column;
}

function drawLegend() {
  const bins = state.colorBy === null ? [] : binned(state.colorBy).bins;
  const swatch = (bin) => make("span", { className: "dot", style: `background:${bin.color}` });
  fill($("legend"), bins.map((bin) => make("span", {}, swatch(bin), isolated(bin.title))));
}

function breakdown(cluster) {
  if (!data.kept.length) return null;
  const { name, counts, entries, bins, binOf } = binned(state.colorBy ?? 0);
  const here = new Map(), everywhere = new Map();
  for (const [cell, value, rows] of entries) {
    const bin = binOf.get(value);
    everywhere.set(bin, (everywhere.get(bin) ?? 0) + rows);
    if (clusterOf(cell) === cluster) here.set(bin, (here.get(bin) ?? 0) + rows);
  }
  const total = (tally) => [...tally.values()].reduce((sum, rows) => sum + rows, 0);
  const number = (text) => make("td", { className: "number" }, text);
  const lines = bins.filter((bin) => here.has(bin)).map((bin) => {
    const share = here.get(bin) / total(here);
    const bar = make("div", { className: "share", style: `width:${100 * share}%;background:${bin.color}` });
    return make("tr", {}, make("td", {}, isolated(bin.title)), number(count(here.get(bin))), number(percent(share)),
      number(percent(everywhere.get(bin) / total(everywhere))), make("td", {}, bar));
  });
  const heads = ["Rows", "Here", "Overall"].map((head) => make("th", { className: "number" }, head));
  return [
    make("h3", {}, "By ", isolated(name)),
    make("table", { id: "breakdown" }, make("tr", {}, make("th", {}), heads, make("th", {})), lines),
    !counts && quiet("This column has many values, so only the rows on the map are counted."),
  ];
}
