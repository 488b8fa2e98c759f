// The table of clusters.
function labelsOf(at) {
  const labels = (state.level.labels?.[at] ?? []).filter(([, share], place) => !place || share >= 0.05);
  const items = labels.map(([name, share]) => make("span", {}, isolated(name), ` (${percent(share)})`));
  return items.length > 0 && make("div", { className: "quiet" }, "given labels: ", joined(items, ", "));
}

function summary(at) {
  const { keywords, examples, image } = state.level, rows = data.examples;
  if (image?.[at]) {
    const pictures = examples[at].map((own) => picture(rows.image?.[own]));
    return make("div", { className: "pictures" }, picture(image[at], "mean"), pictures, nameOf(at), labelsOf(at));
  }
  const first = examples[at][0], names = [...new Set(examples[at].map((own) => rows.id[own]))].filter(Boolean);
  return [
    nameOf(at),
    make("div", {}, joined(keywords[at].slice(0, 7).map(isolated), ", ")),
    make("div", {}, factsOf(at).slice(0, 3).map(sentence)),
    make("div", { className: "quiet line", dir: "auto" }, rows.text[first] || earlierOf(at)[0] || joined(names.map(isolated), ", ")),
    labelsOf(at),
  ];
}

function drawTable() {
  const level = state.level;
  if (!level[state.sort]) Object.assign(state, { sort: "size", sign: -1 });
  const values = state.sort === "first_seen" ? level.first_seen.map(asNumber) : level[state.sort];
  const named = (at) => Number(String(level.cluster[at]) === query());
  const found = matches().sort((a, b) => named(b) - named(a) || state.sign * (values[a] - values[b]));
  const heads = [["cluster", Noun], ["size", "Rows"], [null, "What sets it apart"], ["separation", "Separation"]];
  const hasStability = level === inUse && level.stability !== undefined;
  if (hasStability) heads.splice(3, 0, ["stability", "Stability"]);
  if (hasTimes()) heads.splice(3, 0, ["first_seen", "Since"]);
  fill($("clusters").tHead, make("tr", {}, heads.map(([key, title]) => {
    const onclick = () => {
      Object.assign(state, { sort: key, sign: state.sort === key ? -state.sign : key === "cluster" ? 1 : -1 });
      drawTable();
    };
    const head = make("th", { className: ["stability", "separation"].includes(key) ? "wide" : "" }, key ? make("button", { onclick }, title) : title);
    if (key === state.sort) head.setAttribute("aria-sort", state.sign > 0 ? "ascending" : "descending");
    return head;
  })));
  fill($("clusters").tBodies[0], found.slice(0, state.shown).map((at) => {
    const cluster = level.cluster[at], onclick = () => choose(cluster === state.chosen ? null : cluster);
    const row = make("tr", { onclick, onkeydown: (event) => event.key === "Enter" && onclick(), tabIndex: 0 },
      make("td", {}, dot(cluster), cluster), make("td", { className: "number" }, count(level.size[at])),
      make("td", {}, summary(at)),
      hasTimes() && make("td", {}, bars(cluster), make("div", { className: "quiet since" }, level.first_seen[at]?.slice(0, 10))),
      hasStability && make("td", { className: "number wide" }, level.stability[at]?.toFixed(2)),
      make("td", { className: "number wide" }, level.separation[at]?.toFixed(2)));
    row.dataset.cluster = cluster;
    row.classList.toggle("chosen", cluster === state.chosen);
    return row;
  }));
  const rest = level.cluster.length < level.count ? ` Only the largest ${count(level.cluster.length)} are in this page.` : "";
  const listed = `Showing ${count(Math.min(found.length, state.shown))} of ${plural(found.length, noun)}.`;
  $("found").textContent = (found.length ? listed : `No ${noun} matches.`) + rest;
  $("more").hidden = found.length <= state.shown;
}
