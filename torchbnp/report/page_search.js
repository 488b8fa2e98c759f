// Finding clusters and rows.
const MOST_HITS = 20;
const SEARCHED = [sample, data.examples, data.further, data.doubtful, data.outliers, data.index];
const query = () => $("search").value.toLowerCase().trim();
const holdsAll = (text, words) => words.every((word) => text.includes(word));

// The positions among these rows of those whose id, text or kept columns have every word.
function rowsMatching(rows) {
  const words = query().split(/\s+/);
  rows.lower ??= rows.id.map((id, at) => [id, rows.text[at], ...rows.kept.map((column) => column[at])].join(" ").toLowerCase());
  return query() ? positionsOf(rows).filter((at) => holdsAll(rows.lower[at], words)) : [];
}

// Each matching row once, and one with exactly that id first.
function hits() {
  const found = new Map();
  for (const rows of SEARCHED) {
    for (const at of rowsMatching(rows)) if (!found.has(rows.row[at])) found.set(rows.row[at], { rows, at });
  }
  const isExact = ({ rows, at }) => Number(rows.id[at].toLowerCase() === query());
  return [...found.values()].sort((a, b) => isExact(b) - isExact(a));
}

// The positions in the level of the clusters whose description matches.
function described() {
  const level = state.level, rows = data.examples;
  const all = level.cluster.map((_, at) => at), words = query().split(/\s+/);
  if (!query()) return all;
  level.text ??= all.map((at) => [
    level.name?.[at], earlierOf(at), level.keywords[at], [...level.columns[at], ...(level.labels?.[at] ?? [])].map(([name]) => name),
    level.examples[at].map((own) => `${rows.id[own]} ${rows.text[own]}`),
  ].flat().join(" ").toLowerCase());
  return all.filter((at) => String(level.cluster[at]) === query() || holdsAll(level.text[at], words));
}

// Those, or if there are none, the clusters of the matching rows.
function matches() {
  const found = described();
  if (found.length) return found;
  const clusters = new Set(hits().map(({ rows, at }) => clusterOf(rows.cell[at])));
  return state.level.cluster.flatMap((cluster, at) => (clusters.has(cluster) ? [at] : []));
}

function drawHits() {
  const found = hits(), nIds = sample.row.length + data.index.row.length;
  $("hits").hidden = !query();
  const item = ({ rows, at }) => make("li", {},
    rows.cell[at] >= 0 && link(clusterOf(rows.cell[at])), " ", rowName(rows, at),
    make("div", { className: "quiet line", dir: "auto" }, rows.text[at]));
  const limit = nIds < data.rows ? ` The page holds only some of the ${count(data.rows)} rows; labels.csv has all.` : "";
  fill($("hits"), quiet(`${plural(found.length, "row")} found.${limit}`), make("ul", {}, found.slice(0, MOST_HITS).map(item)));
}
