// The explorer's behavior. explorer.py writes the data. A user's text only ever enters the page as textContent:
// Plotly reads markup in labels, so it is given numbers alone.
"use strict";

const GALLERY_PAGE = 48;
const N_NEIGHBORS = 8;
const MAX_MATRIX_SIDE = 20;
const MAX_SVG_DOTS = 3000; // more are drawn by WebGL
const MAX_OPTIONS = 2000;
const OTHER_COLOR = "#c5cad3";

const byId = (id) => document.getElementById(id);
const data = JSON.parse(byId("data").textContent);
const map = byId("map");
const dots = data.ids.map((_, dot) => dot);
const columns = Object.fromEntries(Object.entries(data.columns).map(([name, column]) => [name, decode(column)]));
const axes = data.axes.map(decode);
const predictors = axes.slice(data.has_embedding ? 2 : 0);
const hasClasses = data.classes !== null;
const state = { shown: dots, lasso: null, cell: null, current: null, selection: dots, pages: 1, tool: "lasso" };

/** Return a column's values from little-endian base64. */
function decode({ type, bytes, scale = 1 }) {
  const text = atob(bytes);
  const raw = new Uint8Array(text.length);
  for (let index = 0; index < text.length; index++) raw[index] = text.charCodeAt(index);
  const values = new { i2: Int16Array, i4: Int32Array, f4: Float32Array, f8: Float64Array }[type](raw.buffer);
  return scale === 1 ? values : Float32Array.from(values, (value) => value * scale);
}

function element(tag, properties = {}, ...children) {
  const node = Object.assign(document.createElement(tag), properties);
  node.append(...children.filter((child) => child !== null));
  return node;
}

const counted = (count, noun) => `${count.toLocaleString("en")} ${noun}${count === 1 ? "" : "s"}`;
const number = (value) => String(Number(value.toPrecision(4)));
const percent = (value) => `${(100 * Math.min(value, 0.999)).toFixed(1)}%`;
const response = (name, dot) => (hasClasses ? data.classes[columns[name][dot]] : number(columns[name][dot]));

// Tiles

const sheets = new Map();

/** Return a canvas with a dot's tile from the sprite sheets of this kind, or null if it has none. */
function tile(kind, dot) {
  const sprites = data.sprites[kind];
  const index = sprites ? columns[kind][dot] : -1;
  if (index < 0) return null;
  const { width, height, across, per_sheet: perSheet, cell } = sprites;
  const uri = sprites.sheets[Math.floor(index / perSheet)];
  if (!sheets.has(uri)) {
    sheets.set(uri, new Promise((resolve) => element("img", { onload: (event) => resolve(event.target), src: uri })));
  }
  const canvas = element("canvas", { width, height, className: sprites.smooth ? "tile" : "tile pixelated" });
  const left = ((index % perSheet) % across) * cell[1];
  const top = Math.floor((index % perSheet) / across) * cell[0];
  sheets.get(uri).then((sheet) => canvas.getContext("2d").drawImage(sheet, left, top, width, height, 0, 0, width, height));
  return canvas;
}

function caption(dot) {
  const lines = columns.truth ? [element("span", {}, response("truth", dot))] : [];
  if (columns.prediction && (!hasClasses || !columns.truth || columns.mistake[dot])) {
    lines.push(element("span", { className: columns.mistake?.[dot] ? "wrong" : "" }, `→ ${response("prediction", dot)}`));
  }
  return lines;
}

function thumbnail(dot) {
  const image = tile("tile", dot) ?? element("span", {}, data.ids[dot]);
  return element("button", { title: data.ids[dot], onclick: () => showDetail(dot) }, image, ...caption(dot));
}

// The map

/** Give the most frequent categories a color each, and the rest gray. */
function categoricalColors(codes, names, ranking) {
  const counts = new Int32Array(names.length);
  for (const column of ranking) for (const code of column) counts[code]++;
  const present = names.map((_, code) => code).filter((code) => counts[code]);
  const colored = present.toSorted((a, b) => counts[b] - counts[a]).slice(0, data.palette.length).sort((a, b) => a - b);
  const slots = new Map(colored.map((code, slot) => [code, slot]));
  const palette = [...data.palette.slice(0, colored.length), OTHER_COLOR];
  const labels = colored.map((code) => names[code]);
  if (present.length > colored.length) labels.push(`${present.length - colored.length} others`);
  const swatch = (slot) => element("i", { style: `background: ${palette[slot]}` });
  return {
    value: (dot) => slots.get(codes[dot]) ?? colored.length,
    marker: { cmin: 0, cmax: colored.length, colorscale: palette.map((color, slot) => [slot / colored.length, color]) },
    legend: labels.map((label, slot) => element("span", {}, swatch(slot), label)),
  };
}

function continuousColors(values, ranges) {
  const low = Math.min(...ranges.map((column) => column.reduce((a, b) => Math.min(a, b))));
  const high = Math.max(...ranges.map((column) => column.reduce((a, b) => Math.max(a, b))));
  const ramp = element("i", { className: "ramp", style: `background: linear-gradient(to right, ${data.ramp})` });
  return {
    value: (dot) => values[dot],
    marker: { cmin: low, cmax: high, colorscale: data.ramp.map((color, at) => [at / (data.ramp.length - 1), color]) },
    legend: [element("span", {}, number(low)), ramp, element("span", {}, number(high))],
  };
}

function colors(name) {
  if (!columns[name]) return { value: () => 0, marker: { colorscale: [[0, data.palette[0]], [1, data.palette[0]]] }, legend: [] };
  if (name === "group") return categoricalColors(columns.group, data.groups, [columns.group]);
  if (name === "confidence" || name === "novelty") return continuousColors(columns[name], [columns[name]]);
  const both = [columns.truth, columns.prediction].filter(Boolean); // so that they share their colors
  return hasClasses ? categoricalColors(columns[name], data.classes, both) : continuousColors(columns[name], both);
}

/** Return the columns and the titles of the two axes. */
function coordinates() {
  const [x, y] = [byId("x").value, byId("y").value];
  if (x === "embedding") return [axes[0], axes[1], "", ""];
  const title = (index) => data.predictor_names[index];
  if (y === "response") return [predictors[x], columns.truth, title(x), "true response"];
  if (y === "spread") return [predictors[x], columns.spread, title(x), "spread at random"];
  return [predictors[x], predictors[y], title(x), title(y)];
}

function drawMap() {
  const [x, y, xTitle, yTitle] = coordinates();
  const { value, marker, legend } = colors(byId("color").value);
  const size = (count) => Math.min(9, Math.max(3, 300 / Math.sqrt(count)));
  const type = dots.length > MAX_SVG_DOTS ? "scattergl" : "scatter";
  const trace = (some, style, hoverinfo) => ({
    type, hoverinfo, mode: "markers", marker: style, unselected: { marker: { opacity: 0.2 } },
    x: Float64Array.from(some, (dot) => x[dot]),
    y: Float64Array.from(some, (dot) => y[dot]),
  });
  const isShown = new Set(state.shown.length < dots.length ? state.shown : []);
  const hidden = state.shown.length < dots.length ? dots.filter((dot) => !isShown.has(dot)) : [];
  const style = { ...marker, color: Float64Array.from(state.shown, value), size: size(state.shown.length), opacity: 0.8 };
  const selected = state.lasso && state.shown.flatMap((dot, index) => (state.lasso.has(dot) ? [index] : []));
  const axis = (text) => ({ title: { text }, zeroline: false, showticklabels: Boolean(text), gridcolor: "#f1f5f9", automargin: true });
  byId("legend").replaceChildren(...legend);
  byId("y-label").hidden = byId("x").value === "embedding";
  return Plotly.react(
    map,
    [
      trace(hidden, { color: "#e6e9ee", size: size(dots.length) }, "skip"),
      { ...trace(state.shown, style, "none"), selectedpoints: selected },
    ],
    {
      xaxis: axis(xTitle), yaxis: axis(yTitle), margin: { l: 8, r: 8, t: 8, b: 8 }, shapes: currentMark(),
      showlegend: false, hovermode: "closest", dragmode: state.tool, uirevision: xTitle + yTitle, selections: [],
    },
    { displayModeBar: false, scrollZoom: true, responsive: true },
  );
}

function currentMark() {
  if (state.current === null) return [];
  const [x, y] = coordinates();
  const ring = { type: "circle", xsizemode: "pixel", ysizemode: "pixel", x0: -9, x1: 9, y0: -9, y1: 9 };
  return [{ ...ring, xanchor: x[state.current], yanchor: y[state.current], line: { color: "#1a202c", width: 2 } }];
}

function showTooltip({ points, event }) {
  const dot = state.shown[points[0].pointIndex];
  const tooltip = byId("tooltip");
  tooltip.replaceChildren(...[tile("tile", dot), element("span", {}, data.ids[dot]), ...caption(dot)].filter(Boolean));
  tooltip.hidden = false;
  const place = (at, size, room) => `${at + 14 + size > room ? Math.max(0, at - 14 - size) : at + 14}px`;
  tooltip.style.left = place(event.clientX, tooltip.offsetWidth, innerWidth);
  tooltip.style.top = place(event.clientY, tooltip.offsetHeight, innerHeight);
}

// One sample

function nearestNeighbors(dot) {
  const distances = new Float64Array(dots.length);
  for (const column of predictors.length > 1 ? predictors : axes) for (const other of dots) distances[other] += (column[other] - column[dot]) ** 2;
  const others = dots.filter((other) => other !== dot);
  return others.sort((a, b) => distances[a] - distances[b]).slice(0, N_NEIGHBORS);
}

const table = (rows) =>
  element("table", {}, ...rows.map(([name, text]) => element("tr", {}, element("th", {}, name), element("td", {}, text))));

function showDetail(dot) {
  const facts = [];
  if (columns.truth) facts.push(["truth", response("truth", dot)]);
  if (columns.prediction) {
    facts.push(["prediction", response("prediction", dot) + (hasClasses ? ` (${percent(columns.confidence[dot])})` : "")]);
  }
  if (columns.novelty) facts.push(["novelty", columns.novelty[dot].toFixed(3) + (columns.unusual[dot] ? " (unusual)" : "")]);
  if (columns.group) facts.push(["group", data.groups[columns.group[dot]]]);
  const copies = columns.copy_of[dot] < 0 ? [] : dots.filter((other) => other !== dot && columns.copy_of[other] === columns.copy_of[dot]);
  if (copies.length) facts.push(["copies", copies.slice(0, 5).map((other) => data.ids[other]).join(", ") + (copies.length > 5 ? ", …" : "")]);

  const evidence = tile("evidence", dot);
  const parts = data.parts[dot];
  const parent = byId("detail");
  parent.replaceChildren(
    element("h3", { id: "current" }, data.ids[dot]),
    element("div", { className: "pair" }, tile("tile", dot), evidence),
    element("p", {}, element("small", {}, evidence ? data.evidence_text : parts ? "" : "The page has no evidence for this sample.")),
    table(facts),
    ...(parts ? [element("h3", {}, "Strongest evidence"), table(parts), element("small", {}, data.evidence_text)] : []),
    element("h3", {}, "Nearest neighbors"),
    element("div", { className: "thumbnails", id: "neighbors" }, ...nearestNeighbors(dot).map(thumbnail)),
  );
  parent.scrollIntoView({ block: "nearest" });
  state.current = dot;
  Plotly.relayout(map, { shapes: currentMark() });
}

// Filters and the selection

function applyFilters() {
  const tests = [];
  for (const [id, column] of [["class", columns.truth ?? columns.prediction], ["group", columns.group]]) {
    const code = byId(id).value;
    if (code !== "") tests.push((dot) => column[dot] === Number(code));
  }
  if (byId("mistakes").checked) tests.push((dot) => columns.mistake[dot]);
  if (byId("unusual").checked) tests.push((dot) => columns.unusual[dot]);
  if (byId("copies").checked) tests.push((dot) => columns.copy_of[dot] >= 0);
  if (state.cell) tests.push((dot) => columns.truth[dot] === state.cell.truth && columns.prediction[dot] === state.cell.prediction);
  state.shown = dots.filter((dot) => tests.every((test) => test(dot)));
  for (const button of byId("confusion").querySelectorAll("button")) button.ariaPressed = button === state.cell?.button;
  select();
  return drawMap();
}

function select() {
  state.selection = state.shown.filter((dot) => !state.lasso || state.lasso.has(dot));
  const { copy_of: copyOf, novelty, confidence, tile: tiles } = columns;
  if (byId("copies").checked) state.selection.sort((a, b) => copyOf[a] - copyOf[b]);
  else if (byId("unusual").checked) state.selection.sort((a, b) => novelty[b] - novelty[a]);
  else if (confidence && (byId("mistakes").checked || state.cell)) state.selection.sort((a, b) => confidence[b] - confidence[a]);
  state.selection.sort((a, b) => (tiles[a] < 0) - (tiles[b] < 0)); // stable: those with a tile come first
  state.pages = 1;
  drawGallery();
}

function drawGallery() {
  const { selection } = state;
  const shown = selection.slice(0, state.pages * GALLERY_PAGE);
  byId("count").textContent = selection.length === dots.length ? `All ${counted(dots.length, "sample")}` : `${counted(selection.length, "sample")} selected`;
  byId("gallery").replaceChildren(...shown.map(thumbnail));
  byId("more").hidden = shown.length === selection.length;
  byId("save").disabled = !selection.length;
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

function clearFilters() {
  for (const input of byId("filters").querySelectorAll("input")) input.checked = false;
  for (const menu of byId("filters").querySelectorAll("select")) menu.value = "";
  state.lasso = state.cell = null;
}

function confusionTable() {
  const counts = new Map();
  const sizes = new Int32Array(data.classes.length);
  const key = (truth, prediction) => truth * data.classes.length + prediction;
  for (const dot of dots) {
    const cell = key(columns.truth[dot], columns.prediction[dot]);
    counts.set(cell, (counts.get(cell) ?? 0) + 1);
    sizes[columns.truth[dot]]++;
  }
  const cell = (truth, prediction) => {
    const count = counts.get(key(truth, prediction)) ?? 0;
    const button = element("button", { disabled: !count, title: `${data.classes[truth]} → ${data.classes[prediction]}` }, String(count));
    button.onclick = () => {
      const wasPressed = state.cell?.button === button;
      clearFilters();
      state.cell = wasPressed ? null : { truth, prediction, button };
      applyFilters();
    };
    return element("td", { style: `background: rgba(66, 153, 225, ${0.8 * (count / sizes[truth]) ** 0.6})` }, button);
  };
  const name = (code) => element("th", {}, data.classes[code].slice(0, 40));
  const head = (...cells) => element("thead", {}, element("tr", {}, ...cells));
  const codes = data.classes.map((_, code) => code);
  if (codes.length > MAX_MATRIX_SIDE) {
    const pairs = [...counts].sort((a, b) => b[1] - a[1]).map(([at]) => [Math.floor(at / codes.length), at % codes.length]);
    const rows = pairs.filter(([truth, prediction]) => truth !== prediction).slice(0, MAX_MATRIX_SIDE);
    const header = head(...["truth", "prediction", "samples"].map((text) => element("th", {}, text)));
    return element("table", {}, header, ...rows.map((pair) => element("tr", {}, ...pair.map(name), cell(...pair))));
  }
  const predicted = codes.slice(0, data.n_model_classes);
  const rows = codes.filter((truth) => sizes[truth]).map((truth) => element("tr", {}, name(truth), ...predicted.map((code) => cell(truth, code))));
  const className = data.classes.join("").length > 24 ? "matrix upright" : "matrix";
  return element("table", { className }, head(element("th", {}, "true \\ predicted"), ...predicted.map(name)), ...rows);
}

// Start

function fill(id, options, onchange) {
  byId(id).append(...options.map(([value, text]) => element("option", { value }, text)));
  byId(id).onchange = onchange;
  byId(id).parentElement.hidden = !options.length;
}

function setUpControls() {
  const numbered = (names) => names.slice(0, MAX_OPTIONS).map((name, index) => [index, name]);
  const named = numbered(data.predictor_names);
  fill("x", data.has_embedding ? [["embedding", "embedding"], ...named] : named, drawMap);
  const extras = [columns.truth && !hasClasses && ["response", "true response"], columns.spread && ["spread", "random spread"]];
  fill("y", [...named.slice(1), ...extras.filter(Boolean), named[0]], drawMap);
  const colorings = ["truth", "prediction", "confidence", "novelty", "group"].filter((name) => columns[name]);
  fill("color", colorings.map((name) => [name, name]), drawMap);
  fill("class", hasClasses && (columns.truth || columns.prediction) ? [["", "all"], ...numbered(data.classes)] : [], applyFilters);
  fill("group", columns.group ? [["", "all"], ...numbered(data.groups)] : [], applyFilters);
  const switches = {
    mistakes: [hasClasses ? "Mistakes" : "Largest errors", columns.mistake],
    unusual: ["Unusual", columns.unusual],
    copies: ["Copies", columns.copy_of.map((first) => first >= 0)],
  };
  for (const [id, [name, column]] of Object.entries(switches)) {
    const count = column?.reduce((a, b) => a + b, 0);
    Object.assign(byId(id), { onchange: applyFilters, disabled: !count });
    byId(id).parentElement.hidden = !column;
    byId(id).nextElementSibling.textContent = `${name} (${count?.toLocaleString("en")})`;
  }
  const tools = ["lasso", "zoom", "pan"];
  for (const tool of tools) {
    byId(tool).onclick = () => {
      for (const other of tools) byId(other).ariaPressed = other === tool;
      Plotly.relayout(map, { dragmode: (state.tool = tool) });
    };
  }
  byId("reset").onclick = () => {
    clearFilters();
    applyFilters().then(() => Plotly.relayout(map, { "xaxis.autorange": true, "yaxis.autorange": true }));
  };
  byId("save").onclick = saveSelection;
  byId("more").onclick = () => {
    state.pages++;
    drawGallery();
  };
}

function listenToMap() {
  const setLasso = (lasso) => {
    state.lasso = lasso;
    select();
  };
  map.on("plotly_hover", showTooltip);
  map.on("plotly_unhover", () => (byId("tooltip").hidden = true));
  map.on("plotly_click", ({ points }) => showDetail(state.shown[points[0].pointIndex]));
  map.on("plotly_deselect", () => setLasso(null));
  map.on("plotly_selected", (event) => {
    // Plotly also sends this event on a click and on a redraw, without an outline.
    if (!event?.lassoPoints) return;
    setLasso(new Set(event.points.filter((point) => point.curveNumber === 1).map((point) => state.shown[point.pointIndex])));
  });
  document.body.dataset.ready = "true";
}

document.body.classList.toggle("wide-tiles", data.sprites.tile.width > 2 * data.sprites.tile.height);
byId("detail").append(
  element("h3", {}, "One sample"),
  element("p", {}, "Point at a dot to see its sample. Click it for its evidence and its nearest neighbors. Drag around dots to select them, and scroll to zoom."),
);
byId("confusion").hidden = !(hasClasses && columns.mistake);
if (!byId("confusion").hidden) byId("confusion").lastElementChild.append(confusionTable());
setUpControls();
applyFilters().then(listenToMap);
