// What changed since the last run, and the clusters over time.
const earlierOf = (at) => state.level.earlier[state.level.cluster[at]] ?? [];
const hasTimes = () => timeline !== null && state.level === inUse;

function svg(tag, attributes, ...children) {
  const element = document.createElementNS("http://www.w3.org/2000/svg", tag);
  for (const [name, value] of Object.entries(attributes)) element.setAttribute(name, value);
  element.append(...children);
  return element;
}

function bars(cluster, withTips) {
  const rows = timeline.rows[cluster];
  if (!rows) return null;
  const most = Math.max(1, ...rows), fill = color(cluster);
  const outline = rows.map((value, at) => (value ? `M${at + 0.08} 1h0.84v${-Math.max(value / most, 0.03)}h-0.84z` : ""));
  const tips = (withTips ? rows : []).map((value, at) => {
    const share = noun === "feature" || !value ? "" : `, ${percent(value / timeline.totals[at])} of all`;
    const tip = svg("title", {}, `${timeline.periods[at]}: ${plural(value, "row")}${share}`);
    return svg("rect", { x: at, width: 1, height: 1, fill: "transparent" }, tip);
  });
  const frame = { class: "bars", viewBox: `0 0 ${rows.length} 1`, preserveAspectRatio: "none", role: "img" };
  return svg("svg", { ...frame, "aria-label": `Rows by ${timeline.unit}` }, svg("path", { d: outline.join(""), fill }), ...tips);
}

function overTime(at) {
  const cluster = state.level.cluster[at], first = state.level.first_seen[at], rows = timeline.rows[cluster];
  if (!first) return null;
  const ends = [...new Set([timeline.periods[0], timeline.periods.at(-1)])].map((name) => make("span", {}, name));
  return [
    make("h3", {}, `Rows by ${timeline.unit}`),
    quiet(`First seen ${first}.`, rows && ` The tallest bar is ${plural(Math.max(...rows), "row")}.`),
    rows && [bars(cluster, true), make("div", { className: "quiet ends" }, ends)],
  ].flat();
}

function drawChanges() {
  const item = ({ cluster_id, cluster, fact, about }) => make("li", {},
    cluster !== null && make("button", { title: `Show ${noun} ${cluster}`, onclick: () => setLevel(inUse, cluster) }, dot(cluster), cluster),
    make("div", {}, make("div", { className: "line", dir: "auto" }, about), make("div", { className: "quiet" }, `id ${cluster_id} · ${fact}`)));
  const parts = data.changes.map(({ title, count: total, items }) => make("div", {},
    make("h3", {}, `${title} (${count(total)})`), make("ul", {}, items.map(item)),
    total > items.length && quiet("The rest are in changes.csv.")));
  const none = `No ${noun} is new, merged, split or gone, and none is far from its usual share.`;
  fill($("changes"), make("h2", {}, "What changed"), parts.length ? make("div", {}, parts) : quiet(none));
  $("changes").hidden = false;
  $("verdict").hidden = true;
}
