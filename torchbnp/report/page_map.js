// The map. Plotly draws the points, and the names are laid over it as text.
const LETTER_PIXELS = 6.2, NAME_PIXELS = 170, LINE_PIXELS = 19;
const PIXELS_A_NAME = 6500; // of the map's area, so that the names leave the points in sight
const FINER_ZOOM = 2.5; // from which the names of the next level show too
const [xs, ys] = sample.places;
const span = (values) => Math.max(...values) - Math.min(...values);

// The row in the middle of these, or the cluster's home if it has no row on the map.
function middle(level, cluster, members) {
  if (!members) return data.homes.map((values) => values[level.of_cell.indexOf(cluster)]);
  const median = (values) => members.map((at) => values[at]).sort((a, b) => a - b)[members.length >> 1];
  const [u, v] = [median(xs), median(ys)], distance = (at) => Math.hypot(xs[at] - u, ys[at] - v);
  const nearest = members.reduce((best, at) => (distance(at) < distance(best) ? at : best));
  return [xs[nearest], ys[nearest]];
}

// A level's names and their places, largest cluster first.
function namesOf(level) {
  if (!level.placed) {
    const members = [];
    sample.cell.forEach((cell, at) => cell >= 0 && (members[level.of_cell[cell]] ??= []).push(at));
    level.placed = level.cluster.map((cluster, at) => {
      const text = level.name?.[at] || level.keywords[at].slice(0, 2).join(", ") || String(cluster);
      return { cluster, text, isDrawn: cluster in members, place: () => middle(level, cluster, members[cluster]) };
    });
  }
  return level.placed;
}

// As many names as fit in the view without touching.
function drawNames() {
  const [left, right] = $("map").layout.xaxis.range, [bottom, top] = $("map").layout.yaxis.range;
  const { clientWidth: width, clientHeight: height } = $("map");
  const own = namesOf(state.level), finer = data.levels[data.levels.indexOf(state.level) + 1];
  const showsFiner = finer?.name?.some(Boolean) && span(xs) > FINER_ZOOM * (right - left);
  const candidates = [
    ...own.filter(({ cluster }) => cluster === state.chosen).map((name) => [name, "chosen"]),
    ...own.filter(({ isDrawn }) => isDrawn).map((name) => [name, ""]),
    ...(showsFiner ? namesOf(finer) : []).filter(({ isDrawn }) => isDrawn).map((name) => [name, "finer"]),
  ];
  const boxes = [];
  for (const [name, className] of candidates) {
    if (boxes.length >= (width * height) / PIXELS_A_NAME) break;
    name.at ??= name.place();
    const half = Math.min(NAME_PIXELS, LETTER_PIXELS * name.text.length + 12) / 2;
    const across = (name.at[0] - left) / (right - left), down = (top - name.at[1]) / (top - bottom);
    if (!(across >= 0 && across <= 1 && down >= 0 && down <= 1)) continue;
    const x = Math.min(Math.max(across * width, half), width - half), y = Math.max(down * height - 12, LINE_PIXELS / 2);
    const touches = (box) => box.name.text === name.text || (Math.abs(box.x - x) < box.half + half && Math.abs(box.y - y) < LINE_PIXELS);
    if (!boxes.some(touches)) boxes.push({ name, className, x, y, half });
  }
  fill($("names"), boxes.map(({ name, className, x, y }) => {
    const border = className === "finer" ? "#8894a3" : color(name.cluster);
    return make("span", { className, dir: "auto", style: `left:${x}px;top:${y}px;border-color:${border}` }, name.text);
  }));
}

function pointColors(clusters) {
  if (state.colorBy === null) return clusters.map(color);
  const { binOf } = binned(state.colorBy);
  return sample.kept[state.colorBy].map((value) => binOf.get(value)?.color ?? GREY);
}

// The rows that the search matches, or if there are none, those of the clusters that it matches.
function marked(clusters) {
  const rows = rowsMatching(sample);
  if (rows.length || !query()) return rows;
  const found = new Set(described().map((at) => state.level.cluster[at]));
  return positionsOf(sample).filter((at) => found.has(clusters[at]));
}

async function drawMap() {
  const clusters = sample.cell.map(clusterOf), every = positionsOf(sample), colors = pointColors(clusters);
  const trace = (name, members, marker) => ({
    name, type: "scatter", mode: "markers", hoverinfo: "none", customdata: members,
    x: members.map((at) => xs[at]), y: members.map((at) => ys[at]),
    marker: { color: members.map((at) => colors[at]), ...marker },
  });
  const picked = state.chosen !== null, size = every.length < 1000 ? 7 : 4.5;
  const traces = [trace("all", every, { size, opacity: picked || query() ? 0.2 : 0.8 })];
  if (picked) {
    const bits = noun === "feature" && bytes(sample.uses[state.chosen]);
    const members = every.filter((at) => (bits ? bits[at >> 3] & (128 >> (at & 7)) : clusters[at] === state.chosen));
    const asChosen = state.colorBy === null ? { color: color(state.chosen) } : {};
    traces.push(trace("chosen", members, { size: size + 2, line: { width: 0.6, color: "#1c2430" }, ...asChosen }));
  }
  if (query()) traces.push(trace("found", marked(clusters), { size: size + 4, symbol: "diamond", line: { width: 1, color: "#1c2430" } }));
  const layout = { showlegend: false, hovermode: "closest", dragmode: "pan", uirevision: 1,
    margin: { l: 0, r: 0, t: 0, b: 0 }, xaxis: { visible: false }, yaxis: { visible: false } };
  const modeBarButtons = [["zoomIn2d", "zoomOut2d", "zoom2d", "pan2d", "autoScale2d"]];
  await Plotly.react("map", traces, layout, { responsive: true, displaylogo: false, scrollZoom: true, displayModeBar: true, modeBarButtons });
  drawNames();
}

function showTip({ points: [point], event }) {
  const at = point.customdata, cluster = clusterOf(sample.cell[at]), tip = $("tip");
  fill(tip, make("b", {}, dot(cluster), cluster < 0 ? `No ${noun}` : `${Noun} ${cluster}`), quiet(rowName(sample, at)), rowBody(sample, at));
  tip.hidden = false;
  tip.style.left = `${Math.max(0, Math.min(event.clientX + 14, innerWidth - tip.offsetWidth - 20))}px`;
  tip.style.top = `${Math.max(0, Math.min(event.clientY + 14, innerHeight - tip.offsetHeight))}px`;
}
