// Users' text reaches the page only through text nodes, and never through Plotly, which reads tags in it.
(async () => {
  "use strict";
  const $ = (id) => document.getElementById(id);
  let data = JSON.parse($("data").textContent);
  if (typeof data === "string") {
    const packed = new Blob([bytes(data)]).stream();
    data = await new Response(packed.pipeThrough(new DecompressionStream("gzip"))).json();
  }
  const COLORS = ["#1f77b4", "#ff7f0e", "#2ca02c", "#d62728", "#9467bd", "#8c564b", "#e377c2", "#4d5a66", "#bcbd22",
    "#17becf", "#7fa8dc", "#e8a858", "#77c46a", "#f08080", "#b39ddb", "#b58b80", "#a1356f", "#0b7a6b", "#7a7a14", "#3b3f9c"];
  const PAGE = 100, NAMED = 30;
  const { noun, sample, timeline } = data;
  const inUse = data.levels.find((level) => level.count === data.current);
  const Noun = noun[0].toUpperCase() + noun.slice(1);
  const state = { level: null, chosen: null, sort: "size", sign: -1, shown: PAGE };

  function bytes(text) {
    const raw = atob(text), result = new Uint8Array(raw.length);
    for (let at = 0; at < raw.length; at++) result[at] = raw.charCodeAt(at);
    return result;
  }

  function make(tag, properties, ...children) {
    const element = Object.assign(document.createElement(tag), properties);
    element.append(...children.flat(2).filter((child) => child || child === 0));
    return element;
  }

  const fill = (element, ...children) => element.replaceChildren(...make("div", {}, ...children).childNodes);
  const color = (cluster) => (cluster < 0 ? "#c5cdd6" : COLORS[cluster % COLORS.length]);
  const count = (value) => value.toLocaleString("en");
  const plural = (value, word) => `${count(value)} ${word}${value === 1 ? "" : "s"}`;
  const percent = (share) => `${(100 * share).toFixed(share < 0.095 && share > 0 ? 1 : 0)}%`;
  const categories = new Set(data.categories.flatMap((own, at) => (own ?? []).map((level) => `${data.names[at]} = ${level}`)));
  const amount = (name, mean) => (categories.has(name) ? percent(mean) : mean);
  const asNumber = (time) => (isNaN(time) ? Date.parse(time.replace(" ", "T")) : Number(time));
  const isolated = (text) => make("bdi", {}, text);
  const joined = (items, joint) => items.flatMap((item, at) => (at ? [joint, item] : [item]));
  const quiet = (...children) => make("p", { className: "quiet" }, ...children);
  const dot = (cluster) => make("span", { className: "dot", style: `background:${color(cluster)}` });
  const clusterOf = (cell) => (cell < 0 ? -1 : state.level.of_cell[cell]);
  const link = (cluster) => make("button", { onclick: () => choose(cluster) }, dot(cluster), cluster);

  function picture(encoded, className = "") {
    if (!encoded) return null;
    const [height, width, channels] = data.shape, values = bytes(encoded), image = new ImageData(width, height);
    for (let at = 0; at < width * height; at++) {
      for (let band = 0; band < 3; band++) image.data[4 * at + band] = values[at * channels + (channels < 3 ? 0 : band)];
      image.data[4 * at + 3] = 255;
    }
    const canvas = make("canvas", { width, height, className });
    canvas.getContext("2d").putImageData(image, 0, 0);
    return canvas;
  }

  function rowName(rows, at) {
    return [rows.id[at] && [isolated(rows.id[at]), " · "], `row ${rows.row[at]}`].flat();
  }

  function rowBody(rows, at) {
    const cells = (rows.values?.[at] ?? []).slice(0, 12).map((value, column) => {
      const shown = value === null ? "missing" : data.categories[column]?.[value] ?? String(value);
      return make("span", {}, isolated(data.names[column]), " ", isolated(shown));
    });
    const text = rows.text[at] && make("div", { className: "text", dir: "auto" }, rows.text[at]);
    return [picture(rows.image?.[at]), text, cells.length > 0 && make("div", {}, joined(cells, ", "))];
  }

  function rowList(rows, positions, more = () => "") {
    const item = (at) => [rowBody(rows, at), make("div", { className: "quiet" }, rowName(rows, at), more(at))];
    if (rows.image) return make("div", { className: "pictures" }, positions.map((at) => make("figure", {}, item(at))));
    return make("ul", {}, positions.map((at) => make("li", {}, item(at))));
  }

  const nameOf = (at) => state.level.name?.[at] && make("b", {}, isolated(state.level.name[at]));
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

  function labelsOf(at) {
    const labels = (state.level.labels?.[at] ?? []).filter(([, share], place) => !place || share >= 0.05);
    const items = labels.map(([name, share]) => make("span", {}, isolated(name), ` (${percent(share)})`));
    return items.length > 0 && make("div", { className: "quiet" }, "given labels: ", joined(items, ", "));
  }

  function summary(at) {
    const { keywords, columns, examples, image } = state.level, rows = data.examples;
    if (image?.[at]) {
      const pictures = examples[at].map((own) => picture(rows.image?.[own]));
      return make("div", { className: "pictures" }, picture(image[at], "mean"), pictures, nameOf(at), labelsOf(at));
    }
    const contrasts = columns[at].slice(0, 3).map(([name, mean, overall]) => {
      const arrow = mean > (noun === "feature" ? 0 : overall) ? "▲" : "▼";
      return make("span", {}, isolated(name), ` ${arrow}\u00a0${amount(name, mean)}`);
    });
    const first = examples[at][0], names = [...new Set(examples[at].map((own) => rows.id[own]))].filter(Boolean);
    return [
      nameOf(at),
      make("div", {}, joined(keywords[at].slice(0, 7).map(isolated), ", ")),
      make("div", {}, joined(contrasts, ", ")),
      make("div", { className: "quiet line", dir: "auto" }, rows.text[first] || earlierOf(at)[0] || joined(names.map(isolated), ", ")),
      labelsOf(at),
    ];
  }

  function matches() {
    const level = state.level, rows = data.examples, query = $("search").value.toLowerCase().trim();
    const all = level.cluster.map((_, at) => at), words = query.split(/\s+/);
    if (!query) return all;
    level.text ??= all.map((at) => [
      level.name?.[at], earlierOf(at), level.keywords[at], [...level.columns[at], ...(level.labels?.[at] ?? [])].map(([name]) => name),
      level.examples[at].map((own) => `${rows.id[own]} ${rows.text[own]}`),
    ].flat().join(" ").toLowerCase());
    return all.filter((at) => String(level.cluster[at]) === query || words.every((word) => level.text[at].includes(word)));
  }

  function drawTable() {
    const level = state.level, query = $("search").value.trim();
    if (!level[state.sort]) Object.assign(state, { sort: "size", sign: -1 });
    const values = state.sort === "first_seen" ? level.first_seen.map(asNumber) : level[state.sort];
    const named = (at) => Number(String(level.cluster[at]) === query);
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
    const heads = ["Column", noun === "feature" ? "It adds" : "Mean here", "Mean of all rows"];
    fill($("detail"),
      make("h2", {}, dot(state.chosen), `${Noun} ${state.chosen}`, nameOf(at) && [": ", nameOf(at)]), quiet(facts.join(" · ")), labelsOf(at),
      picture(level.image?.[at], "mean"), make("p", {}, joined(level.keywords[at].map(isolated), ", ")),
      !level.image?.[at] && level.columns[at].length > 0 && make("table", {},
        make("tr", {}, heads.map((head) => make("th", {}, head))),
        level.columns[at].map(([name, ...means]) => make("tr", {},
          make("td", {}, isolated(name)), means.map((mean) => make("td", {}, amount(name, mean)))))),
      hasTimes() && overTime(at),
      make("h3", {}, earlierOf(at).length ? "Typical rows of an earlier run" : "Most typical rows"),
      rowList(data.examples, level.examples[at]),
      make("ul", {}, earlierOf(at).map((caption) => make("li", { className: "text", dir: "auto" }, caption))),
      quiet(level.neighbors[at].length > 0 && ["Nearest: ", ...level.neighbors[at].map(link)],
        coarser && [" Part of ", make("button", { onclick: up }, `${noun} ${level.parent[at]} of ${count(coarser.count)}`)]));
  }

  function middle(cluster, members) {
    const [x, y] = sample.places, median = (values) => members.map((at) => values[at]).sort((a, b) => a - b)[members.length >> 1];
    if (!members.length) return data.homes.map((values) => values[state.level.of_cell.indexOf(cluster)]);
    const [u, v] = [median(x), median(y)], distance = (at) => Math.hypot(x[at] - u, y[at] - v);
    const nearest = members.reduce((best, at) => (distance(at) < distance(best) ? at : best));
    return [x[nearest], y[nearest]];
  }

  function drawMap() {
    const [x, y] = sample.places, clusters = sample.cell.map(clusterOf), every = clusters.map((_, at) => at);
    const membersOf = (cluster) => every.filter((at) => clusters[at] === cluster);
    const trace = (name, members, marker) => ({
      name, type: "scatter", mode: "markers", hoverinfo: "none", customdata: members,
      x: members.map((at) => x[at]), y: members.map((at) => y[at]),
      marker: { color: members.map((at) => color(clusters[at])), ...marker },
    });
    const picked = state.chosen !== null, size = every.length < 1000 ? 7 : 4.5;
    const traces = [trace("all", every, { size, opacity: picked ? 0.25 : 0.8 })];
    if (picked) {
      const bits = noun === "feature" && bytes(sample.uses[state.chosen]);
      const members = bits ? every.filter((at) => bits[at >> 3] & (128 >> (at & 7))) : membersOf(state.chosen);
      traces.push(trace("chosen", members, { size: size + 2, color: color(state.chosen), line: { width: 0.6, color: "#1c2430" } }));
    }
    const drawn = new Set(clusters), largest = state.level.cluster.filter((cluster) => drawn.has(cluster)).slice(0, NAMED);
    const named = new Set([...largest, ...(picked ? [state.chosen] : [])]);
    const annotations = [...named].map((cluster) => {
      const [u, v] = middle(cluster, membersOf(cluster)), own = cluster === state.chosen;
      return { x: u, y: v, text: String(cluster), showarrow: own, yshift: own ? 0 : 14, ax: 26, ay: -26, bgcolor: "#ffffffd0",
        bordercolor: color(cluster), borderpad: 1, font: { size: own ? 15 : 11 }, opacity: picked && !own ? 0.7 : 1 };
    }).filter((note) => note.x !== undefined);
    const layout = { annotations, showlegend: false, hovermode: "closest", uirevision: 1,
      margin: { l: 0, r: 0, t: 0, b: 0 }, xaxis: { visible: false }, yaxis: { visible: false } };
    const modeBarButtons = [["zoom2d", "pan2d", "resetScale2d", "toImage"]];
    return Plotly.react("map", traces, layout, { responsive: true, displaylogo: false, modeBarButtons });
  }

  function drawOutliers() {
    const rows = data.outliers, total = data.n_outliers;
    const nearest = (at) => [rows.novelty && ` · novelty ${rows.novelty[at]}`, " · nearest ", link(clusterOf(rows.cell[at]))];
    $("outliers").hidden = total === null;
    const some = total > rows.row.length ? ` These are the ${rows.row.length} most unusual, without copies.` : "";
    fill($("outliers"), make("h2", {}, "Outliers"),
      quiet(total ? `${plural(total, "row")} (${percent(total / data.rows)}) fit no cluster, and count with the nearest.${some}` : "Every row fits a cluster."),
      rowList(rows, rows.row.map((_, at) => at), nearest));
  }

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
    drawOutliers();
    return choose(chosen);
  }

  function showTip({ points: [point], event }) {
    const at = point.customdata, cluster = clusterOf(sample.cell[at]), tip = $("tip");
    fill(tip, make("b", {}, dot(cluster), cluster < 0 ? `No ${noun}` : `${Noun} ${cluster}`), quiet(rowName(sample, at)), rowBody(sample, at));
    tip.hidden = false;
    tip.style.left = `${Math.max(0, Math.min(event.clientX + 14, innerWidth - tip.offsetWidth - 20))}px`;
    tip.style.top = `${Math.max(0, Math.min(event.clientY + 14, innerHeight - tip.offsetHeight))}px`;
  }

  fill($("subtitle"), data.source && [isolated(data.source), " · "], data.model);
  Object.assign($("verdict"), { textContent: data.verdict, className: { true: "good", false: "bad" }[data.converged] ?? "" });
  const drawn = sample.row.length < data.rows ? `${count(sample.row.length)} rows drawn at random` : "All rows";
  const by = { cluster: "cluster", topic: "main topic", feature: "strongest feature" }[noun];
  const axes = data.width === 1 ? "The value runs across; the height is random." : "The first column runs across, and the second up.";
  $("caption").textContent = `${drawn}, by ${by}. ` +
    (sample.arranged ? `Similar rows lie together and ${noun}s are drawn apart, so the gaps are no measure.` : axes);
  fill($("used"), make("h2", {}, "Columns used"),
    make("p", {}, plural(data.width, noun === "topic" ? "word" : "column"), data.n_used ? ": " : ", without names",
      joined(data.used.map(isolated), ", "), data.n_used > data.used.length && ` and ${count(data.n_used - data.used.length)} more`, "."),
    data.notes.map((note) => quiet(note)));
  $("search").oninput = () => { state.shown = PAGE; drawTable(); };
  $("more").onclick = () => { state.shown *= 2; drawTable(); };
  if (data.changes) drawChanges();
  await setLevel(inUse);
  $("map").on("plotly_hover", showTip);
  $("map").on("plotly_unhover", () => { $("tip").hidden = true; });
  $("map").on("plotly_click", ({ points: [point] }) => choose(sample.cell[point.customdata] < 0 ? null : clusterOf(sample.cell[point.customdata])));
  document.body.dataset.ready = Math.round(performance.now());
})();
