// The explorer's behavior. explorer.py writes the data. A user's text only ever enters the page as a text node:
// Plotly reads markup in labels, so it is given numbers alone.
"use strict";

const GALLERY_PAGE = 60;
const N_NEIGHBORS = 8;
const MAX_MATRIX_SIDE = 20;
const MAX_CIRCLES = 2500; // more dots in view are drawn as squares
const SQUARE_PIXELS = 3;
const POINTING_PIXELS = 8;
const MARGIN = { l: 48, r: 6, t: 6, b: 38 };
const MAX_OPTIONS = 2000;
const MAX_COLORS = 40;
const PALETTE = ["#1f77b4", "#ff7f0e", "#2ca02c", "#d62728", "#9467bd", "#8c564b", "#e377c2", "#404040", "#bcbd22", "#17becf"];
const SEQUENTIAL = ["#440154", "#472d7b", "#3b528b", "#2c728e", "#21918c", "#28ae80", "#5ec962", "#addc30", "#fde725"];
const DIVERGING = ["#1a4fc4", "#6f9be8", "#c8c8c8", "#ee8a6c", "#c81e0f"];
const OTHER_COLOR = "#aab1bd";
const UNSELECTED_COLOR = "#e3e7ed";

const byId = (id) => document.getElementById(id);
const data = JSON.parse(byId("data").textContent);
const map = byId("map");
const dots = data.ids.map((_, dot) => dot);
const columns = Object.fromEntries(Object.entries(data.columns).map(([name, column]) => [name, decode(column)]));
const axes = data.axes.map(decode);
const predictors = axes.slice(data.embedding_titles.length);
const hasClasses = data.classes !== null;
if (columns.mistake && !hasClasses) columns.error = columns.prediction.map((value, dot) => value - columns.truth[dot]);

const state = {
  match: null, // codes by column, such as { truth: 2, prediction: 0 }, from the legend or the confusion matrix
  lasso: null, // a Set of dots
  selection: dots, // what the filters and the lasso leave, in the gallery's order
  view: null, // the ranges of the two axes, after a zoom
  current: null, // the dot whose details are shown
  tool: "lasso",
};

function fromBase64(encoded) {
  const text = atob(encoded);
  const bytes = new Uint8Array(text.length);
  for (let index = 0; index < text.length; index++) bytes[index] = text.charCodeAt(index);
  return bytes;
}

/** Return a column's values from little-endian base64. */
function decode({ type, bytes, scale = 1 }) {
  const values = new { i2: Int16Array, i4: Int32Array, f4: Float32Array, f8: Float64Array }[type](fromBase64(bytes).buffer);
  return scale === 1 ? values : new Float64Array(values).map((value) => value * scale);
}

function element(tag, properties = {}, ...children) {
  const node = Object.assign(document.createElement(tag), properties);
  node.append(...children.filter((child) => child !== null));
  return node;
}

/** Return the least and the greatest value in some columns. */
function extent(...arrays) {
  let [low, high] = [Infinity, -Infinity];
  for (const values of arrays) {
    for (const value of values) {
      if (value < low) low = value;
      if (value > high) high = value;
    }
  }
  return [low, high];
}

const counted = (count, noun) => `${count.toLocaleString("en")} ${noun}${count === 1 ? "" : "s"}`;
const number = (value) => String(Number(value.toPrecision(4)));
const percent = (value) => `${(100 * Math.min(value, 0.999)).toFixed(1)}%`;
const sampleName = (dot) => (data.has_ids ? data.ids[dot] : `sample ${data.ids[dot]}`);
const codeNames = (column) => (column === "group" ? data.groups : data.classes);
const response = (column, dot) => (hasClasses ? data.classes[columns[column][dot]] : number(columns[column][dot]));

// Tiles

let spriteKinds = {}; // they come last in the page
const decodedStrips = new Map();

/** Return a dot's "tile" or "evidence": its strip, as bytes or as the promise of an image, and its slot there. */
function sprite(kind, dot) {
  const sprites = spriteKinds[kind];
  const index = sprites ? columns[kind][dot] : -1;
  if (index < 0) return null;
  const at = Math.floor(index / sprites.per_strip);
  const key = `${kind} ${at}`;
  if (!decodedStrips.has(key)) {
    const bytes = fromBase64(sprites.strips[at]);
    decodedStrips.set(key, data.traces ? bytes : createImageBitmap(new Blob([bytes], { type: "image/webp" })));
  }
  return { ...sprites, strip: decodedStrips.get(key), slot: index % sprites.per_strip };
}

function imageTile(kind, dot) {
  const found = sprite(kind, dot);
  if (!found) return null;
  const { width, height, step, strip, slot } = found;
  const canvas = element("canvas", { width, height, className: height < 24 ? "tile pixelated" : "tile" });
  strip.then((image) => canvas.getContext("2d").drawImage(image, 0, -slot * step));
  return canvas;
}

/** Draw a series as one line per channel. The large version has the evidence behind the lines. */
function tracesTile(dot, isLarge) {
  const found = sprite("tile", dot);
  if (!found) return null;
  const [width, height] = (isLarge ? [300, 200] : [170, 76]).map((side) => Math.round(side * devicePixelRatio));
  const canvas = element("canvas", { width, height, className: "tile traces" });
  const pen = canvas.getContext("2d");
  const row = (tile, index) => tile.strip.subarray((tile.slot * tile.height + index) * tile.width).subarray(0, tile.width);
  const evidence = isLarge && sprite("evidence", dot);
  for (const [at, level] of evidence ? row(evidence, 0).entries() : []) {
    const [left, right] = [at, at + 1].map((edge) => Math.round((edge * width) / evidence.width));
    pen.fillStyle = `rgb(${level > 127 ? "237 51 26" : "26 107 242"} / ${0.6 * Math.abs(level / 127.5 - 1)})`;
    pen.fillRect(left, 0, right - left, height);
  }
  Object.assign(pen, { strokeStyle: "#1a202c", lineWidth: (isLarge || found.width < width ? 1 : 0.6) * devicePixelRatio, lineJoin: "bevel" });
  for (let trace = 0; trace < found.height; trace++) {
    pen.beginPath();
    row(found, trace).forEach((level, at) => {
      pen.lineTo((at * width) / Math.max(1, found.width - 1), 2 + ((trace + 1 - level / 255) * (height - 4)) / found.height);
    });
    pen.stroke();
  }
  return canvas;
}

const smallTile = (dot) => (data.traces ? tracesTile(dot, false) : imageTile("tile", dot));

function largeTiles(dot) {
  if (!data.traces) return [imageTile("tile", dot), imageTile("evidence", dot)];
  const canvas = tracesTile(dot, true);
  const names = element("div", { className: "channels" }, ...data.traces.map((name) => element("span", {}, name)));
  return canvas && data.traces.length > 1 ? [names, canvas] : [canvas];
}

function caption(dot) {
  const lines = columns.truth ? [element("span", {}, response("truth", dot))] : [];
  if (columns.prediction && (!hasClasses || !columns.truth || columns.mistake[dot])) {
    lines.push(element("span", { className: columns.mistake?.[dot] ? "wrong" : "" }, `→ ${response("prediction", dot)}`));
  }
  return lines;
}

function thumbnail(dot) {
  const image = smallTile(dot) ?? element("span", { className: "tile" }, sampleName(dot));
  const properties = { title: sampleName(dot), value: dot, ariaCurrent: dot === state.current, onclick: () => showDetail(dot) };
  return element("button", properties, image, ...caption(dot));
}

// The map

/** Give the most frequent codes in the `related` columns a color each, and the rest gray. */
function categoricalColors(column, related) {
  const names = codeNames(column);
  const counts = new Int32Array(names.length);
  for (const codes of related) for (const code of codes) counts[code]++;
  const present = [...names.keys()].filter((code) => counts[code]);
  const colored = present.toSorted((a, b) => counts[b] - counts[a]).slice(0, MAX_COLORS).sort((a, b) => a - b);
  const slots = new Int32Array(names.length).fill(colored.length);
  colored.forEach((code, slot) => (slots[code] = slot));
  const hue = (slot) => `hsl(${Math.round(slot * 137.5) % 360}, 70%, ${[42, 62, 30][slot % 3]}%)`;
  const palette = [...colored.map((_, slot) => (colored.length > PALETTE.length ? hue(slot) : PALETTE[slot])), OTHER_COLOR];
  const swatch = (slot) => element("i", { style: `background: ${palette[slot]}` });
  const legend = colored.map((code, slot) => matchButton({ [column]: code }, swatch(slot), names[code]));
  if (present.length > colored.length) legend.push(element("span", {}, swatch(colored.length), `${present.length - colored.length} others`));
  return { value: (dot) => slots[columns[column][dot]], range: [0, colored.length], palette, legend };
}

function continuousColors(column, range, palette = SEQUENTIAL) {
  const ramp = element("i", { className: "ramp", style: `background: linear-gradient(to right, ${palette})` });
  const [low, high] = range.map((value) => element("span", {}, number(value)));
  return { value: (dot) => columns[column][dot], range, palette, legend: [low, ramp, high] };
}

/** Return each dot's value, the range of values that the palette spans, and the legend. */
function colors(column) {
  if (!columns[column]) return { value: () => 0, range: [0, 1], palette: [PALETTE[0], PALETTE[0]], legend: [] };
  if (column === "group") return categoricalColors(column, [columns.group]);
  if (column === "novelty") return continuousColors(column, [0, 1]);
  if (column === "confidence") return continuousColors(column, [1 / data.n_model_classes, 1]);
  if (column === "error") {
    const limit = columns.error.map(Math.abs).sort()[Math.floor(0.99 * dots.length)] || 1;
    return continuousColors(column, [-limit, limit], DIVERGING);
  }
  const both = [columns.truth, columns.prediction].filter(Boolean); // so that they share their colors
  return hasClasses ? categoricalColors(column, both) : continuousColors(column, extent(...both));
}

/** What an axis can show, by name. The dots are in random order, so their index spreads a single predictor. */
const axisChoices = new Map(data.predictor_names.map((name, index) => [name, predictors[index]]));
for (const name of [...(hasClasses ? [] : ["truth", "prediction", "error"]), "novelty", "confidence"]) {
  if (columns[name]) axisChoices.set(name, columns[name]);
}
if (axisChoices.size === 1) axisChoices.set("random spread", Float64Array.from(dots));

/** Return the values and the title of each axis. */
function coordinates() {
  if (byId("x").value === "embedding") return data.embedding_titles.map((title, index) => ({ title, values: axes[index] }));
  return [byId("x").value, byId("y").value].map((title) => ({ title, values: axisChoices.get(title) }));
}

function fullRange(values) {
  const [low, high] = extent(values);
  const margin = 0.04 * (high - low) || 1;
  return [low - margin, high + margin];
}

const plotSize = () => [map.clientWidth - MARGIN.l - MARGIN.r, map.clientHeight - MARGIN.t - MARGIN.b];

/** Return a trace with a circle for each dot. */
function circles(some, x, y, { value, range, colorscale }) {
  const gather = (get) => Float64Array.from(some, get);
  const size = Math.min(8, Math.max(5, 300 / Math.sqrt(some.length)));
  const marker = { color: gather(value), cmin: range[0], cmax: range[1], colorscale, size, opacity: 0.85 };
  return { type: "scatter", mode: "markers", x: gather((dot) => x.values[dot]), y: gather((dot) => y.values[dot]), marker };
}

/** Return a trace of small squares, each in the color of one dot in it. Its cost does not grow with the dots. */
function squares(some, x, y, { value, range, colorscale }) {
  const [across, down] = plotSize().map((pixels) => Math.max(1, Math.round(pixels / SQUARE_PIXELS)));
  const [dx, dy] = [(x.range[1] - x.range[0]) / across, (y.range[1] - y.range[0]) / down];
  const z = Array.from({ length: down }, () => new Array(across).fill(null));
  const cell = (axis, step, count, dot) => Math.min(count - 1, Math.floor((axis.values[dot] - axis.range[0]) / step));
  for (const dot of some) z[cell(y, dy, down, dot)][cell(x, dx, across, dot)] = value(dot);
  const grid = { x0: x.range[0] + dx / 2, y0: y.range[0] + dy / 2, dx, dy };
  return { type: "heatmap", ...grid, z, zmin: range[0], zmax: range[1], colorscale, showscale: false };
}

function drawMap() {
  const [x, y] = coordinates().map((axis, index) => ({ ...axis, range: state.view?.[index] ?? fullRange(axis.values) }));
  const { value, range, palette, legend } = colors(byId("color").value);
  const focused = [...byId("legend").children].indexOf(document.activeElement);
  byId("legend").replaceChildren(...legend);
  legend[focused]?.focus();
  byId("y-label").hidden = byId("x").value === "embedding";

  const isSelected = new Uint8Array(dots.length);
  for (const dot of state.selection) isSelected[dot] = 1;
  const isWithin = ({ values, range }, dot) => range[0] <= values[dot] && values[dot] <= range[1];
  const inView = dots.filter((dot) => isWithin(x, dot) && isWithin(y, dot));
  const [unselected, selected] = [0, 1].map((flag) => inView.filter((dot) => isSelected[dot] === flag));
  const trace = (some, count, paint) => (count > MAX_CIRCLES && some.length ? squares : circles)(some, x, y, paint);
  const scale = (stops) => stops.map((color, at) => [at / (stops.length - 1), color]);
  const gray = { value: () => 0, range: [0, 1], colorscale: scale([UNSELECTED_COLOR, UNSELECTED_COLOR]) };
  const traces = [
    { ...trace(unselected, inView.length, gray), hoverinfo: "skip" },
    { ...trace(selected, selected.length, { value, range, colorscale: scale(palette) }), hoverinfo: "none" },
  ];
  const axisLayout = (axis) => ({
    title: { text: axis.title, standoff: 4, font: { size: 12 } },
    range: [...axis.range],
    zeroline: false,
    ticks: "",
    gridcolor: "#f1f5f9",
    tickfont: { size: 10 },
  });
  const layout = {
    xaxis: axisLayout(x),
    yaxis: axisLayout(y),
    margin: { ...MARGIN },
    font: { family: "system-ui, sans-serif", color: "#4a5568" },
    shapes: currentMark(),
    showlegend: false,
    hovermode: "closest",
    dragmode: state.tool,
  };
  return Plotly.react(map, traces, layout, { displayModeBar: false, showTips: false, doubleClick: false, scrollZoom: true, responsive: true });
}

/** Return the dots inside a polygon. Plotly knows only those that are drawn as circles. */
function dotsInside({ x: xs, y: ys }) {
  const [x, y] = coordinates().map(({ values }) => values);
  const [[left, right], [bottom, top]] = [extent(xs), extent(ys)];
  const isInside = (dot) => {
    if (x[dot] < left || x[dot] > right || y[dot] < bottom || y[dot] > top) return false;
    let crossings = 0; // of the edges, by a ray to the right
    for (let from = xs.length - 1, to = 0; to < xs.length; from = to++) {
      if (ys[from] > y[dot] === ys[to] > y[dot]) continue;
      crossings += x[dot] < xs[from] + ((xs[to] - xs[from]) * (y[dot] - ys[from])) / (ys[to] - ys[from]);
    }
    return crossings % 2;
  };
  return dots.filter(isInside);
}

function currentMark() {
  if (state.current === null) return [];
  const [xanchor, yanchor] = coordinates().map(({ values }) => values[state.current]);
  const ring = { type: "circle", xsizemode: "pixel", ysizemode: "pixel", x0: -9, x1: 9, y0: -9, y1: 9 };
  const lines = [{ color: "#fff", width: 5 }, { color: "#1a202c", width: 2.5 }]; // to show on dark dots too
  return lines.map((line) => ({ ...ring, xanchor, yanchor, line }));
}

/** Return the selected dot that is nearest to a point of the map, or null if none is near. */
function dotAt(point) {
  const [x, y] = coordinates().map(({ values }) => values);
  const [width, height] = plotSize();
  const [xScale, yScale] = [[width, map.layout.xaxis], [height, map.layout.yaxis]].map(([pixels, { range }]) => pixels / (range[1] - range[0]));
  let [nearest, least] = [null, POINTING_PIXELS ** 2];
  for (const dot of state.selection) {
    const distance = ((x[dot] - point.x) * xScale) ** 2 + ((y[dot] - point.y) * yScale) ** 2;
    if (distance < least) [nearest, least] = [dot, distance];
  }
  return nearest;
}

function showTooltip({ points, event }) {
  const dot = dotAt(points[0]);
  const tooltip = byId("tooltip");
  tooltip.hidden = dot === null;
  if (dot === null) return;
  tooltip.replaceChildren(...[smallTile(dot), element("span", {}, sampleName(dot)), ...caption(dot)].filter(Boolean));
  const place = (at, size, room) => `${at + 14 + size > room ? Math.max(0, at - 14 - size) : at + 14}px`;
  tooltip.style.left = place(event.clientX, tooltip.offsetWidth, innerWidth);
  tooltip.style.top = place(event.clientY, tooltip.offsetHeight, innerHeight);
}

// One sample

function nearestNeighbors(dot) {
  const distances = new Float64Array(dots.length);
  const space = predictors.length > 1 ? predictors : axes.slice(0, 2);
  for (const values of space) for (const other of dots) distances[other] += (values[other] - values[dot]) ** 2;
  distances[dot] = Infinity;
  const limit = distances.toSorted()[Math.min(N_NEIGHBORS, dots.length) - 1];
  const near = dots.filter((other) => other !== dot && distances[other] <= limit);
  return near.sort((a, b) => distances[a] - distances[b]).slice(0, N_NEIGHBORS);
}

const table = (rows) =>
  element("table", {}, ...rows.map(([name, ...cell]) => element("tr", {}, element("th", {}, name), element("td", {}, ...cell))));

function facts(dot) {
  const rows = [];
  if (columns.truth) rows.push(["truth", response("truth", dot)]);
  if (columns.prediction) {
    const text = response("prediction", dot) + (hasClasses ? ` (${percent(columns.confidence[dot])})` : "");
    rows.push(["prediction", element("span", { className: columns.mistake?.[dot] ? "wrong" : "" }, text)]);
  }
  if (columns.novelty) rows.push(["novelty", columns.novelty[dot].toFixed(3) + (columns.unusual[dot] ? " (unusual)" : "")]);
  if (columns.group) rows.push(["group", matchButton({ group: columns.group[dot] }, data.groups[columns.group[dot]])]);
  return table(rows);
}

/** Return the key to a dot's evidence, with its strongest parts where it has no place in the sample. */
function evidence(dot) {
  const parts = data.parts[dot];
  if (!parts && !(columns.evidence?.[dot] >= 0)) return [element("p", { className: "key" }, "The page has no evidence for this sample.")];
  let texts = [`raises ${columns.prediction ? "the prediction" : data.predictor_names[0]}`, "lowers it"];
  if (hasClasses && columns.prediction) texts = [`for ${response("prediction", dot)}`, "against"];
  const entry = (text, index) => element("span", {}, element("i", { className: index ? "against" : "" }), text);
  const key = element("p", { className: "key" }, parts ? "Strongest evidence: " : "Evidence: ", ...texts.map(entry));
  if (!parts) return [key];
  const peak = Math.abs(parts[0][1]) || 1;
  const bar = (value) => element("i", { className: value < 0 ? "bar against" : "bar", style: `width: ${(5 * Math.abs(value)) / peak}em` });
  return [key, table(parts.map(([name, value]) => [name, bar(value), (value > 0 ? "+" : "") + value]))];
}

/** Show a dot's details, or for null the hint. */
function showDetail(dot) {
  state.current = dot;
  const panel = byId("sample");
  const hadFocus = panel.contains(document.activeElement);
  panel.hidden = dot === null;
  byId("hint").hidden = dot !== null;
  if (dot !== null) {
    const related = (id, title, some) =>
      some.length ? [element("h3", {}, title), element("div", { className: "thumbnails", id }, ...some.slice(0, N_NEIGHBORS).map(thumbnail))] : [];
    const set = columns.copy_of[dot];
    const copies = set < 0 ? [] : dots.filter((other) => other !== dot && columns.copy_of[other] === set);
    panel.replaceChildren(
      element("button", { id: "close", ariaLabel: "Close", onclick: () => showDetail(null) }, "✕"),
      element("h3", { id: "current" }, sampleName(dot)),
      facts(dot),
      element("div", { className: "pair" }, ...largeTiles(dot)),
      ...evidence(dot),
      ...related("own-copies", `Copies (${copies.length.toLocaleString("en")})`, copies),
      ...related("neighbors", "Nearest neighbors", nearestNeighbors(dot)),
    );
    byId("detail").scrollTop = 0;
    if (hadFocus) byId("detail").focus({ preventScroll: true });
  }
  for (const button of byId("gallery").children) button.ariaCurrent = Number(button.value) === dot;
  return Plotly.relayout(map, { shapes: currentMark() });
}

/** Show the next or the previous sample of the selection. */
function step(by) {
  const at = state.selection.indexOf(state.current) + by;
  if (at < 0 || at >= state.selection.length) return;
  showDetail(state.selection[at]);
  if (at === byId("gallery").children.length) extendGallery();
  if (byId("gallery").contains(document.activeElement)) byId("gallery").children[at]?.focus();
}

// Filters and the selection

const isMatched = (codes) => JSON.stringify(codes) === JSON.stringify(state.match);

/** Return a button that selects the dots with these codes in place of all other filters, and then lets them go. */
function matchButton(codes, ...children) {
  const onclick = () => {
    const match = isMatched(codes) ? null : codes;
    clearFilters();
    state.match = match;
    update();
  };
  return element("button", { onclick, value: JSON.stringify(codes), ariaPressed: isMatched(codes) }, ...children);
}

/** Return the active filters, each as its words and its test. */
function activeFilters() {
  const filters = [];
  const addCode = (column, code) => filters.push([`${column}: ${codeNames(column)[code]}`, (dot) => columns[column][dot] === code]);
  if (byId("class").value) addCode(columns.truth ? "truth" : "prediction", Number(byId("class").value));
  if (byId("group").value) addCode("group", Number(byId("group").value));
  for (const [column, code] of Object.entries(state.match ?? {})) addCode(column, code);
  const text = byId("search").value.toLowerCase();
  if (text) filters.push([`id contains “${text}”`, (dot) => data.ids[dot].toLowerCase().includes(text)]);
  if (byId("mistakes").checked) filters.push([hasClasses ? "mistakes" : "largest errors", (dot) => columns.mistake[dot]]);
  if (byId("unusual").checked) filters.push(["unusual", (dot) => columns.unusual[dot]]);
  if (byId("copies").checked) filters.push(["copies", (dot) => columns.copy_of[dot] >= 0]);
  if (state.lasso) filters.push(["inside the lasso", (dot) => state.lasso.has(dot)]);
  return filters;
}

/** Return the gallery's order, as its words and a key that rises, or null for the dots' own random order. */
function galleryOrder() {
  if (byId("copies").checked) return ["side by side", (dot) => columns.copy_of[dot]];
  if (byId("unusual").checked) return ["most unusual first", (dot) => -columns.novelty[dot]];
  if (!byId("mistakes").checked && state.match?.prediction === undefined) return null;
  return hasClasses ? ["most confident first", (dot) => -columns.confidence[dot]] : ["largest first", (dot) => -Math.abs(columns.error[dot])];
}

function update() {
  applyFilters();
  return drawMap();
}

/** Find the selection, and show it in the gallery. */
function applyFilters() {
  const filters = activeFilters();
  const order = galleryOrder();
  const selection = dots.filter((dot) => filters.every(([, test]) => test(dot)));
  if (order) selection.sort((a, b) => order[1](a) - order[1](b));
  state.selection = [...selection.filter((dot) => columns.tile[dot] >= 0), ...selection.filter((dot) => columns.tile[dot] < 0)];

  byId("count").textContent = filters.length ? `${counted(selection.length, "sample")} selected` : counted(dots.length, "sample");
  byId("criteria").textContent = filters.map(([words]) => words).join(", ") + (order ? `; ${order[0]}` : "");
  byId("save").disabled = !selection.length;
  for (const button of byId("confusion").querySelectorAll("button")) button.ariaPressed = button.value === JSON.stringify(state.match);
  byId("gallery").replaceChildren();
  extendGallery();
}

function extendGallery() {
  const start = byId("gallery").children.length;
  byId("gallery").append(...state.selection.slice(start, start + GALLERY_PAGE).map(thumbnail));
  byId("more").hidden = start + GALLERY_PAGE >= state.selection.length;
}

function clearFilters() {
  for (const input of byId("filters").querySelectorAll("[type=checkbox]")) input.checked = false;
  for (const input of byId("filters").querySelectorAll("select, [type=search]")) input.value = "";
  state.lasso = state.match = null;
}

/** The same rule as the command line's: text that a spreadsheet would run gets an apostrophe. */
function csvCell(text) {
  const isFormula = /^(?:[\t\r]|\s*[-=+@＝＋－＠])/.test(text) && !/^[-+]?(\d+\.?\d*|\.\d+)([eE][-+]?\d+)?$/.test(text);
  const cell = isFormula ? `'${text}` : text;
  return /[",;\t\r\n]/.test(cell) ? `"${cell.replaceAll('"', '""')}"` : cell;
}

function saveSelection() {
  const lines = ["id", ...state.selection.map((dot) => csvCell(data.ids[dot]))];
  const href = URL.createObjectURL(new Blob([lines.join("\n") + "\n"], { type: "text/csv" }));
  element("a", { href, download: "selection.csv" }).click();
  setTimeout(() => URL.revokeObjectURL(href), 60000);
}

/** Return the confusion matrix of the dots, or of many classes a list of the most frequent confusions. */
function confusionTable() {
  const nClasses = data.classes.length;
  const counts = new Map();
  const sizes = new Int32Array(nClasses);
  const key = (truth, prediction) => truth * nClasses + prediction;
  for (const dot of dots) {
    const at = key(columns.truth[dot], columns.prediction[dot]);
    counts.set(at, (counts.get(at) ?? 0) + 1);
    sizes[columns.truth[dot]]++;
  }
  const cell = (truth, prediction) => {
    const count = counts.get(key(truth, prediction)) ?? 0;
    const button = matchButton({ truth, prediction }, String(count));
    Object.assign(button, { disabled: !count, title: `${data.classes[truth]} → ${data.classes[prediction]}` });
    return element("td", { style: `background: rgba(66, 153, 225, ${0.8 * (count / sizes[truth]) ** 0.6})` }, button);
  };
  const header = (text) => element("th", { title: text }, text);
  const name = (code) => header(data.classes[code]);
  const head = (...cells) => element("thead", {}, element("tr", {}, ...cells));
  if (nClasses > MAX_MATRIX_SIDE) {
    const pairs = [...counts].sort((a, b) => b[1] - a[1]).map(([at]) => [Math.floor(at / nClasses), at % nClasses]);
    const rows = pairs.filter(([truth, prediction]) => truth !== prediction).slice(0, MAX_MATRIX_SIDE);
    byId("confusion").firstElementChild.textContent = "Most frequent confusions";
    byId("confusion").querySelector("small").textContent = "Click a count to select its samples.";
    const titles = head(...["truth", "prediction", "samples"].map(header));
    return element("table", {}, titles, ...rows.map((pair) => element("tr", {}, ...pair.map(name), cell(...pair))));
  }
  const codes = [...data.classes.keys()];
  const predicted = codes.slice(0, data.n_model_classes);
  const rows = codes.filter((truth) => sizes[truth]).map((truth) => element("tr", {}, name(truth), ...predicted.map((code) => cell(truth, code))));
  const className = data.classes.join("").length > Math.max(16, 2 * nClasses) ? "matrix upright" : "matrix";
  return element("table", { className }, head(header(""), ...predicted.map(name)), ...rows);
}

// Start

/** Fill a menu with [value, text] options, and hide it if there are none. */
function fillMenu(id, options, onchange) {
  byId(id).append(...options.map(([value, text]) => element("option", { value }, text)));
  byId(id).onchange = onchange;
  byId(id).parentElement.hidden = !options.length;
}

function setUpMapControls() {
  const named = (names) => names.map((name) => [name, name]);
  const [first, ...others] = axisChoices.keys();
  const changeAxes = () => {
    state.view = null;
    drawMap();
  };
  fillMenu("x", named([...(data.embedding_titles.length ? ["embedding"] : []), first, ...others]), changeAxes);
  fillMenu("y", named([first, ...others]), changeAxes);
  byId("y").value = others[0];
  fillMenu("color", named(["truth", "prediction", "error", "confidence", "novelty", "group"].filter((name) => columns[name])), drawMap);
  const tools = ["lasso", "zoom", "pan"];
  for (const tool of tools) {
    byId(tool).onclick = () => {
      for (const other of tools) byId(other).ariaPressed = other === tool;
      state.tool = tool;
      Plotly.relayout(map, { dragmode: tool });
    };
  }
  byId("reset").onclick = () => {
    clearFilters();
    state.view = null;
    update();
  };
}

function setUpFilters() {
  const options = (names) => [["", "all"], ...names.slice(0, MAX_OPTIONS).entries()];
  fillMenu("class", hasClasses && (columns.truth || columns.prediction) ? options(data.classes) : [], update);
  fillMenu("group", columns.group ? options(data.groups) : [], update);
  for (const [id, names] of [["class", data.classes], ["group", data.groups]]) {
    if (names?.length > MAX_OPTIONS) byId(id).append(element("option", { disabled: true }, `${names.length - MAX_OPTIONS} more are not listed`));
  }
  byId("search").oninput = update;
  const switches = {
    mistakes: [hasClasses ? "Mistakes" : "Largest errors", columns.mistake],
    unusual: ["Unusual", columns.unusual],
    copies: ["Copies", columns.copy_of.map((set) => set >= 0)],
  };
  for (const [id, [name, column]] of Object.entries(switches)) {
    const count = column?.reduce((a, b) => a + b, 0);
    Object.assign(byId(id), { onchange: update, disabled: !count });
    byId(id).parentElement.hidden = !column;
    byId(id).nextElementSibling.textContent = `${name} (${count?.toLocaleString("en")})`;
  }
  const confusion = byId("confusion");
  confusion.hidden = !(hasClasses && columns.mistake);
  confusion.open = getComputedStyle(confusion.parentElement).position === "sticky"; // only beside the map
  if (!confusion.hidden) confusion.lastElementChild.append(confusionTable());
}

function listen() {
  map.on("plotly_hover", showTooltip);
  map.on("plotly_unhover", () => (byId("tooltip").hidden = true));
  map.on("plotly_click", ({ points }) => {
    const dot = dotAt(points[0]);
    if (dot === null) return;
    byId("tooltip").hidden = true;
    showDetail(dot);
    byId("detail").focus({ preventScroll: true }); // so that the keys reach the page, in a notebook too
    if (getComputedStyle(byId("detail")).position === "fixed") map.scrollIntoView({ block: "nearest" }); // or the panel covers it
  });
  map.on("plotly_selected", (event) => {
    // Plotly also sends this event on a click and on a redraw, without an outline.
    if (!event?.lassoPoints) return;
    const inside = dotsInside(event.lassoPoints);
    state.lasso = inside.length ? new Set(inside) : null;
    setTimeout(update); // once Plotly has finished with the outline
  });
  map.on("plotly_relayout", (changes) => {
    if (!Object.keys(changes).some((key) => key.includes("axis.range"))) return;
    state.view = [map.layout.xaxis.range, map.layout.yaxis.range];
    setTimeout(drawMap);
  });
  byId("save").onclick = saveSelection;
  byId("more").onclick = extendGallery;
  document.onkeydown = (event) => {
    if (event.target.matches("select, [type=search]") || event.altKey || event.ctrlKey || event.metaKey) return;
    if (event.key === "Escape") showDetail(null);
    if (event.key === "ArrowRight") step(1);
    if (event.key === "ArrowLeft") step(-1);
  };
  document.querySelector(".explorer").inert = false;
  document.body.dataset.ready = "true";
}

setUpMapControls();
setUpFilters();
const firstDrawing = plotlyLoaded.then(drawMap);
document.addEventListener("DOMContentLoaded", () => {
  spriteKinds = JSON.parse(byId("sprites").textContent);
  const { width, height } = spriteKinds.tile;
  document.body.classList.toggle("wide-tiles", Boolean(data.traces) || width > 2 * height);
  applyFilters();
  firstDrawing.then(listen);
});
