// The chosen cluster.
const MOST_ROWS = 60;

// The tabs of a cluster's rows that have any: what each is called, its rows, and their positions.
function tabsOf(at) {
  const among = (rows) => positionsOf(rows).filter((own) => clusterOf(rows.cell[own]) === state.chosen).slice(0, MOST_ROWS);
  return [
    { key: "typical", title: "Most typical", rows: data.examples, positions: state.level.examples[at] },
    { key: "further", title: "More rows", rows: data.further, positions: among(data.further) },
    { key: "doubtful", title: "Most doubtful", rows: data.doubtful, positions: among(data.doubtful) },
  ].filter(({ positions }) => positions.length);
}

function shownRows(at) {
  const tabs = tabsOf(at), shown = tabs.find(({ key }) => key === state.tab) ?? tabs[0];
  if (!shown) return null;
  const { rows, positions } = shown;
  const buttons = tabs.map((tab) => {
    const onclick = () => { state.tab = tab.key; drawDetail(); };
    const button = make("button", { id: tab.key, onclick }, tab.title);
    button.setAttribute("aria-pressed", tab === shown);
    return button;
  });
  const save = () => download(rows, positions, `${noun}-${state.chosen}-${shown.key}.csv`);
  const chance = (own) => rows.probability[own] !== null && ` · ${noun === "topic" ? "share" : "probability"} ${rows.probability[own]}`;
  return [
    make("h3", {}, "Rows"),
    make("p", {}, buttons, make("button", { id: "download", onclick: save }, `Download these ${positions.length}`)),
    make("div", { id: "rows" }, rowList(rows, positions, chance)),
  ];
}

function drawDetail() {
  const level = state.level, at = level.cluster.indexOf(state.chosen), coarser = data.levels[data.levels.indexOf(level) - 1];
  if (at < 0) return fill($("detail"), quiet(`Click a ${noun} in the table or on the map to see its examples.`));
  const facts = [`${plural(level.size[at], "row")} (${percent(level.size[at] / data.rows)})`];
  if (level.cluster_id[at] !== null) facts.unshift(`id ${level.cluster_id[at]}`);
  if (level.outliers[at]) facts.push(`${count(level.outliers[at])} of them outliers`);
  if (level.probability[at] !== null) facts.push(`mean ${noun === "topic" ? "share" : "probability"} ${level.probability[at]}`);
  if ((level.stability?.[at] ?? null) !== null) facts.push(`stability ${level.stability[at]} (1 comes back whole in every fit)`);
  if (level.separation[at] !== null) facts.push(`separation ${level.separation[at]} (0 is none, 1 is complete)`);
  const up = () => setLevel(coarser, level.parent[at]);
  fill($("detail"),
    make("h2", {}, dot(state.chosen), `${Noun} ${state.chosen}`, nameOf(at) && [": ", nameOf(at)]), quiet(facts.join(" · ")), labelsOf(at),
    picture(level.image?.[at], "mean"), make("p", {}, joined(level.keywords[at].map(isolated), ", ")),
    !level.image?.[at] && factsOf(at).map((fact) => make("p", {}, sentence(fact))),
    breakdown(state.chosen),
    hasTimes() && overTime(at),
    shownRows(at),
    earlierOf(at).length > 0 && make("h3", {}, "Typical rows of an earlier run"),
    make("ul", {}, earlierOf(at).map((caption) => make("li", { className: "text", dir: "auto" }, caption))),
    quiet(level.neighbors[at].length > 0 && ["Nearest: ", ...level.neighbors[at].map(link)],
      coarser && [" Part of ", make("button", { onclick: up }, `${noun} ${level.parent[at]} of ${count(coarser.count)}`)]));
}
