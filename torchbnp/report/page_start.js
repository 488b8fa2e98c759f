// Choosing a level and a cluster, and starting the page.
function choose(cluster) {
  state.chosen = cluster;
  for (const row of $("clusters").tBodies[0].rows) row.classList.toggle("chosen", row.dataset.cluster === String(cluster));
  drawDetail();
  const below = $("detail").getBoundingClientRect().top - innerHeight + 220;
  if (cluster !== null && below > 0) scrollBy(0, below);
  return drawMap();
}

function setLevel(level, chosen = null) {
  Object.assign(state, { level, shown: PAGE });
  document.title = $("title").textContent = `${plural(level.count, noun)} in ${plural(data.rows, "row")}`;
  fill($("levels"), data.levels.length > 1 && [make("span", { className: "quiet" }, "Clusters "), data.levels.map((own) => {
    const used = own.count === data.current, title = used ? "The level of the labels" : `n_clusters=${own.count} labels this level`;
    const button = make("button", { title, onclick: () => setLevel(own) }, count(own.count), used && " (in use)");
    button.setAttribute("aria-pressed", own === level);
    return button;
  })]);
  drawTable();
  drawHits();
  drawOutliers();
  return choose(chosen);
}

fill($("subtitle"), data.source && [isolated(data.source), " · "], data.model);
Object.assign($("verdict"), { textContent: data.verdict, className: { true: "good", false: "bad" }[data.converged] ?? "" });
const drawn = sample.row.length < data.rows ? `${count(sample.row.length)} rows drawn at random` : "All rows";
const by = { cluster: "cluster", topic: "main topic", feature: "strongest feature" }[noun];
const axes = data.width === 1 ? "The value runs across; the height is random." : "The first column runs across, and the second up.";
$("caption").textContent = `${drawn}, by ${by}. Scroll to zoom, and drag to move. ` +
  (sample.arranged ? `Similar rows lie together and ${noun}s are drawn apart, so the gaps are no measure.` : axes);
fill($("used"), make("h2", {}, "Columns used"),
  make("p", {}, plural(data.width, noun === "topic" ? "word" : "column"), data.n_used ? ": " : ", without names",
    joined(data.used.map(isolated), ", "), data.n_used > data.used.length && ` and ${count(data.n_used - data.used.length)} more`, "."),
  data.notes.map((note) => quiet(note)));
$("search").oninput = () => {
  state.shown = PAGE;
  drawTable();
  drawHits();
  drawMap();
};
$("coloring").hidden = !data.kept.length;
fill($("color"), [noun, ...data.kept.map(({ name }) => name)].map((name) => make("option", {}, name)));
$("color").onchange = ({ target }) => {
  state.colorBy = target.selectedIndex ? target.selectedIndex - 1 : null;
  drawLegend();
  drawDetail();
  drawMap();
};
$("more").onclick = () => { state.shown *= 2; drawTable(); };
if (data.changes) drawChanges();
await setLevel(inUse);
$("map").on("plotly_relayout", drawNames);
$("map").on("plotly_relayouting", () => fill($("names")));
$("map").on("plotly_hover", showTip);
$("map").on("plotly_unhover", () => { $("tip").hidden = true; });
$("map").on("plotly_click", ({ points: [point] }) => choose(sample.cell[point.customdata] < 0 ? null : clusterOf(sample.cell[point.customdata])));
document.body.dataset.ready = Math.round(performance.now());
