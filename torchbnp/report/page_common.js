// The data, the state, and small helpers. Users' text reaches the page only through text nodes, and never through
// Plotly, which reads tags in it.
const $ = (id) => document.getElementById(id);
let data = JSON.parse($("data").textContent);
if (typeof data === "string") {
  const packed = new Blob([bytes(data)]).stream();
  data = await new Response(packed.pipeThrough(new DecompressionStream("gzip"))).json();
}
const COLORS = ["#1f77b4", "#ff7f0e", "#2ca02c", "#d62728", "#9467bd", "#8c564b", "#e377c2", "#4d5a66", "#bcbd22",
  "#17becf", "#7fa8dc", "#e8a858", "#77c46a", "#f08080", "#b39ddb", "#b58b80", "#a1356f", "#0b7a6b", "#7a7a14", "#3b3f9c"];
const PAGE = 100;
const { noun, sample, timeline } = data;
const inUse = data.levels.find((level) => level.count === data.current);
const Noun = noun[0].toUpperCase() + noun.slice(1);
const state = { level: null, chosen: null, sort: "size", sign: -1, shown: PAGE, tab: "typical", colorBy: null };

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
const asNumber = (time) => (isNaN(time) ? Date.parse(time.replace(" ", "T")) : Number(time));
const isolated = (text) => make("bdi", {}, text);
const joined = (items, joint) => items.flatMap((item, at) => (at ? [joint, item] : [item]));
const quiet = (...children) => make("p", { className: "quiet" }, ...children);
const dot = (cluster) => make("span", { className: "dot", style: `background:${color(cluster)}` });
const clusterOf = (cell) => (cell < 0 ? -1 : state.level.of_cell[cell]);
const link = (cluster) => make("button", { onclick: () => choose(cluster) }, dot(cluster), cluster);
const nameOf = (at) => state.level.name?.[at] && make("b", {}, isolated(state.level.name[at]));
const positionsOf = (rows) => rows.row.map((_, at) => at);
