// Showing rows, and downloading those that are shown.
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

// A spreadsheet would run a cell that starts like a formula.
function csvCell(value) {
  const text = String(value ?? "");
  const isFormula = /^\s*[=+\-@]/.test(text) && isNaN(text);
  return `"${(isFormula ? `'${text}` : text).replaceAll('"', '""')}"`;
}

function download(rows, positions, fileName) {
  const valueNames = rows.values ? data.names : [];
  const head = ["row", "id", noun, "probability", "text", ...valueNames, ...data.kept.map(({ name }) => name)];
  const lines = positions.map((at) => {
    const values = valueNames.map((_, column) => rows.values[at]?.[column]);
    const shown = values.map((value, column) => data.categories[column]?.[value] ?? value);
    const kept = rows.kept.map((column) => column[at]);
    return [rows.row[at], rows.id[at], state.chosen, rows.probability[at], rows.text[at], ...shown, ...kept];
  });
  const text = [head, ...lines].map((line) => `${line.map(csvCell).join(",")}\r\n`).join("");
  const href = URL.createObjectURL(new Blob(["\ufeff", text], { type: "text/csv" }));
  make("a", { href, download: fileName }).click();
  setTimeout(() => URL.revokeObjectURL(href), 60000);
}

function drawOutliers() {
  const rows = data.outliers, total = data.n_outliers;
  const nearest = (at) => [rows.novelty && ` · novelty ${rows.novelty[at]}`, " · nearest ", link(clusterOf(rows.cell[at]))];
  $("outliers").hidden = total === null;
  const some = total > rows.row.length ? ` These are the ${rows.row.length} most unusual, without copies.` : "";
  fill($("outliers"), make("h2", {}, "Outliers"),
    quiet(total ? `${plural(total, "row")} (${percent(total / data.rows)}) fit no cluster, and count with the nearest.${some}` : "Every row fits a cluster."),
    rowList(rows, positionsOf(rows), nearest));
}
