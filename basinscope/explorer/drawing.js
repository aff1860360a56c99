// What the page's plots share: drawing, the first view to go back to, and saving. explorer.js says what to draw.
"use strict";

const $ = (id) => document.getElementById(id);
const plain = (text) => text.replace(/[&<>]/g, (c) => ({ "&": "&amp;", "<": "&lt;", ">": "&gt;" })[c]);

const DOUBLE_CLICK = 300; // milliseconds
const SLIDE = { width: 1280, height: 720 }; // a PNG has half as many pixels again each way
const LINE = { title: 95, values: 150, key: 44 }; // characters
const MOST_LINES = 4;

const drawn = {}; // for each plot: the ranges that show all of it, and the caption that a saved figure gets

// `caption` has the `title`, the parameter `values`, and the `keys` of the legend: a label with a colour or a stroke.
function draw(id, traces, layout, caption) {
  const ranges = Object.fromEntries(["xaxis", "yaxis"].map((side) => [side, layout[side].range?.slice()]));
  drawn[id] = { ranges, caption };
  const common = { margin: { l: 60, r: 10, t: 28, b: 48 }, showlegend: false, hovermode: "closest", uirevision: 1 };
  const config = { responsive: true, displaylogo: false, modeBarButtons: [BUTTONS], doubleClick: false, doubleClickDelay: DOUBLE_CLICK };
  return Plotly.react(id, traces, { ...common, ...layout }, config);
}

// Plotly's own would go back to the ranges of the first thing that was ever drawn there.
function resetAxes(plot) {
  const change = ([side, range]) => (range ? [`${side}.range`, range.slice()] : [`${side}.autorange`, true]);
  return Plotly.relayout(plot, Object.fromEntries(Object.entries(drawn[plot.id].ranges).map(change)));
}

function wrapped(text, width) {
  const lines = [""];
  for (const word of text.replaceAll(" = ", "\u00a0=\u00a0").split(" ")) {
    if (lines.at(-1) && lines.at(-1).length + word.length >= width) lines.push("");
    lines[lines.length - 1] += (lines.at(-1) ? " " : "") + word;
  }
  return (lines.length > MOST_LINES ? [...lines.slice(0, MOST_LINES - 1), "..."] : lines).map(plain);
}

const dashOf = (dashes) => (dashes.length ? dashes.map((length) => `${length}px`).join(",") : "solid");

// An empty trace, which only makes a line of the legend.
function keyTrace({ label, colour, dashes, width }) {
  const marker = { color: colour ?? "#fff", symbol: colour ? "square" : "circle", size: 13, line: { color: "#333", width: 1 } };
  const look = dashes ? { mode: "lines", line: { color: colour, width, dash: dashOf(dashes) } } : { mode: "markers", marker };
  return { x: [null], y: [null], name: wrapped(label, LINE.key).join("<br>"), showlegend: true, ...look };
}

// The plot as it is zoomed, at the size of a slide. The cursor is a shape, and is left out.
function slide(plot) {
  const { title, values, keys } = drawn[plot.id].caption;
  const heading = wrapped(title, LINE.title);
  const notes = wrapped(values, LINE.values);
  const side = (name) => ({ ...structuredClone(plot.layout[name]), autorange: false });
  const text = (lines, size, yshift) => ({
    ...{ text: lines.join("<br>"), font: { size }, yshift, showarrow: false, align: "left" },
    ...{ xref: "paper", yref: "paper", x: 0, y: 1, xanchor: "left", yanchor: "bottom" },
  });
  const layout = {
    xaxis: side("xaxis"),
    yaxis: side("yaxis"),
    font: { size: 17, color: "#111" },
    annotations: [text(notes, 14, 6), text(heading, 22, 12 + 19 * notes.length)],
    margin: { l: 90, r: 30, t: 36 + 19 * notes.length + 29 * heading.length, b: 70 },
    showlegend: true,
    legend: { font: { size: keys.length > 20 ? 11 : 15 }, itemwidth: 40 },
  };
  const traces = plot.data.map((trace) => ({ ...structuredClone(trace), showlegend: false }));
  return { data: [...traces, ...keys.map(keyTrace)], layout };
}

const save = (format) => (plot) =>
  Plotly.downloadImage(slide(plot), { ...SLIDE, format, scale: format === "png" ? 1.5 : 1, filename: plot.id });

const BUTTONS = [
  { name: "Download plot as a PNG", icon: Plotly.Icons.camera, click: save("png") },
  { name: "Download plot as an SVG", icon: Plotly.Icons.disk, click: save("svg") },
  "zoom2d",
  "pan2d",
  { name: "Reset axes", icon: Plotly.Icons.home, click: resetAxes },
];
