// Compiling Plotly is half of the time that the explorer takes to open. As a file with the hint below, it is compiled
// in one go on another thread, while the browser reads the rest of the page.
"use strict";

const plotlyLoaded = new Promise((resolve) => {
  const source = document.getElementById("plotly-source").textContent;
  const run = (properties) => document.head.append(Object.assign(document.createElement("script"), properties));
  const file = new Blob(["//# allFunctionsCalledOnLoad\n", source], { type: "text/javascript" });
  const runInline = () => resolve(run({ text: source })); // a notebook may forbid such files
  run({ src: URL.createObjectURL(file), onload: resolve, onerror: runInline });
});
