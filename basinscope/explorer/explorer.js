// Draws the data that page.py packs. Names reach the page only as text nodes, or through `plain` into Plotly.

const data = JSON.parse($("data").textContent);
const arrays = {}; // flat, in row-major order: parameter axes first
const size = (axes) => axes.reduce((product, axis) => product * axis.values.length, 1);
const flat = (axes, index) => axes.reduce((sum, axis, k) => sum * axis.values.length + index[k], 0);
const range = (count) => Array.from({ length: count }, (_, i) => i);
const byValue = (categories) => new Map(categories.map((category) => [category.value, category]));
const [regimes, identities, codes] = [data.regimes, data.identities, data.codes].map(byValue);
const chosen = { point: data.axes.map(() => 0), start: data.startAxes.map(() => 0), states: [0, 1], projection: [0, 1] };
chosen.listed = [0, 1]; // the parameters over which many listed sets are drawn

// Words and numbers

const setting = (value) => (typeof value === "string" ? value : number(value, 7));
const assignments = (pairs) => pairs.map(([name, value]) => `${name} = ${setting(value)}`).join(", ");

function number(value, digits = 5) {
  if (Number.isNaN(value)) return "";
  if (!Number.isFinite(value)) return value > 0 ? "∞" : "-∞";
  const rounded = Number(value.toPrecision(digits));
  return rounded !== 0 && Math.abs(rounded) < 1e-4 ? rounded.toExponential() : String(rounded);
}

// Three digits, or more where they would round a share up to the whole.
const percent = (share) => `${number(100 * share, share < 1 && share >= 0.9995 ? 7 : 3)}%`;

function position(axes, index) {
  const pairs = (axis, i) => [[axis.title, axis.values[i]], ...axis.listed.map(([name, values]) => [name, values[i]])];
  return assignments(axes.flatMap((axis, k) => pairs(axis, index[k])));
}

const startCount = `${data.starts.count.toLocaleString("en")} start${data.starts.count === 1 ? "" : "s"}`;
const UNREACHED =
  `0% means that none of the ${startCount} ends there. That attractor was found directly, or from a neighbouring ` +
  "parameter point. Its basin is small, or lies away from the starts.";

// For a saved figure. The first `drawnAxes` parameter axes are its sides, and so have no one value.
function caption(what, drawnAxes, keys, more = []) {
  const values = [position(data.axes.slice(drawnAxes), chosen.point.slice(drawnAxes)), ...more, assignments(data.fixed)];
  const title = `${what} of ${data.model.name}`;
  return { title, values: [startCount, values.filter(Boolean).join(", "), ...data.notices].filter(Boolean).join("; "), keys };
}

function element(tag, children = [], properties = {}) {
  const node = Object.assign(document.createElement(tag), properties);
  node.append(...children);
  return node;
}

function keyed(tag, category, suffix = "") {
  const swatch = element("span", [], { className: "swatch" });
  swatch.style.background = category.colour;
  return element(tag, [swatch, category.label + suffix]);
}

const showLegend = (id, categories) => $(id).replaceChildren(...categories.map((category) => keyed("li", category)));

// What happens at one parameter point

function outcomes(index) {
  const point = flat(data.axes, index);
  const slots = arrays.kind.length / size(data.axes);
  const attractors = range(slots)
    .map((slot) => ({ slot, row: point * slots + slot }))
    .filter(({ row }) => arrays.kind[row] !== 0)
    .map(({ slot, row }) => ({ slot, row, category: identities.get(arrays.identity[row]), share: arrays.fraction[row] }));
  const others = data.codes
    .map((category) => ({ category, share: arrays[`fraction_${category.label}`]?.[point] }))
    .filter(({ share }) => share > 0);
  return [...attractors, ...others];
}

function pointSummary(index) {
  const regime = regimes.get(arrays.regime[flat(data.axes, index)]);
  const shares = outcomes(index).map(({ category, share }) =>
    keyed("div", category, Number.isNaN(share) ? "" : `: ${percent(share)}`),
  );
  return [element("b", [position(data.axes, index)]), ...(shares.length ? shares : [element("div", [regime.label])])];
}

function stateText(row, k) {
  const at = row * data.states.length + k;
  if (!arrays.survives[at]) return "extinct";
  const [mean, low, high] = [arrays.state_mean, arrays.state_min, arrays.state_max].map((a) => number(a[at]));
  return low === high ? mean : `mean ${mean}\n${low} to ${high}`;
}

function showDetails() {
  const point = flat(data.axes, chosen.point);
  const regime = regimes.get(arrays.regime[point]).label;
  $("details-title").textContent = data.axes.length ? `At ${position(data.axes, chosen.point)}: ${regime}` : regime;
  const headings = ["outcome", `share of ${startCount}`, "kind", ...data.states, "period", "largest exponent", "return time"];
  const rows = outcomes(chosen.point).map(({ category, share, row }) => {
    const cells = [Number.isNaN(share) ? "" : percent(share)];
    if (row !== undefined) {
      const [low, high] = [arrays.fraction_low[row], arrays.fraction_high[row]];
      if (!Number.isNaN(low)) cells[0] += `\n95%: ${percent(low)} to ${percent(high)}`;
      cells.push(data.kinds[arrays.kind[row]] + (arrays.face_only[row] ? "\nstable only in its face" : ""));
      cells.push(...data.states.map((_, k) => stateText(row, k)));
      cells.push(...[arrays.period, arrays.lyapunov, arrays.return_time].map((a) => number(a[row])));
    }
    return element("tr", [keyed("td", category), ...cells.map((text) => element("td", [text]))]);
  });
  $("attractors").replaceChildren(element("tr", headings.map((text) => element("th", [text]))), ...rows);
  const reasons = data.reasons
    .map((reason, k) => [reason, arrays.reason_count[point * data.reasons.length + k]])
    .filter(([, count]) => count > 0)
    .map(([reason, count]) => `${count} ${reason}`);
  $("unreached").textContent = outcomes(chosen.point).some(({ share }) => share === 0) ? UNREACHED : "";
  $("reasons").textContent = reasons.length ? `Unresolved and failed starts: ${reasons.join(", ")}.` : "";
}

// Plotting

// The borders of an axis's cells: halfway between its values, on its own scale.
function edges({ values, log }) {
  const v = log ? values.map(Math.log) : values;
  const padded = [2 * v[0] - v[1], ...v, 2 * v.at(-1) - v.at(-2)];
  return range(v.length + 1).map((i) => (padded[i] + padded[i + 1]) / 2).map((e) => (log ? Math.exp(e) : e));
}

const axisLayout = ({ title, log }) => ({
  title: { text: plain(title) },
  type: log ? "log" : "linear",
  minorloglabels: "complete",
  ...{ automargin: true, zeroline: false, showgrid: false, showline: true, mirror: true, ticks: "outside" },
});

// A heatmap over one or two axes; `category(i, j)` is one of `categories`.
function cells(axes, categories, category) {
  const rank = new Map(categories.map((c, k) => [c, k]));
  const count = categories.length;
  return {
    type: "heatmap",
    x: edges(axes[0]),
    y: axes[1] ? edges(axes[1]) : [0, 1],
    z: range(axes[1]?.values.length ?? 1).map((j) => axes[0].values.map((_, i) => rank.get(category(i, j)))),
    colorscale: categories.flatMap(({ colour }, k) => [[k / count, colour], [(k + 1) / count, colour]]),
    ...{ zmin: -0.5, zmax: count - 0.5, showscale: false, hoverinfo: "none" },
  };
}

// The indices along the axes that a hover or click landed on; further axes stay where their sliders are.
function landed({ points: [hit] }, current) {
  const shown = hit.data.type === "heatmap" ? [hit.pointIndex[1], hit.pointIndex[0]] : [hit.pointIndex];
  return current.map((index, k) => shown[k] ?? index);
}

function slider(axes, index, k, changed) {
  const output = element("output");
  const input = element("input", [], { type: "range", min: 0, max: axes[k].values.length - 1, value: index[k] });
  const label = () => (output.textContent = position([axes[k]], [index[k]]));
  input.addEventListener("input", () => {
    index[k] = input.valueAsNumber;
    label();
    changed();
  });
  label();
  return element("label", [output, input]);
}

// The overview: regimes over two parameters or at many listed sets, or else shares along one axis

const THIN = ", unstable on both sides";
const NO_CURVES = { lines: [], points: [] };
const curvesHere = () => (data.curves?.slice.every((index, k) => index === chosen.point[k + 2]) ? data.curves : NO_CURVES);

function drawAtlas() {
  const [x, y] = data.axes;
  const [i, j, ...rest] = chosen.point;
  const trace = cells([x, y], data.regimes, (a, b) => regimes.get(arrays.regime[flat(data.axes, [a, b, ...rest])]));
  const box = { type: "rect", x0: trace.x[i], x1: trace.x[i + 1], y0: trace.y[j], y1: trace.y[j + 1] };
  const shapes = [{ ...box, line: { color: "#fff", width: 5 } }, { ...box, line: { color: "#000", width: 2 } }];
  const curves = curvesHere();
  const fitted = (axis, borders) => ({
    ...axisLayout(axis),
    range: [borders[0], borders.at(-1)].map((value) => (axis.log ? Math.log10(value) : value)),
  });
  showLegend("legend", data.regimes);
  $("curve-legend").replaceChildren(...curveKeys(curves).map(strokeItem));
  const layout = { xaxis: fitted(x, trace.x), yaxis: fitted(y, trace.y), shapes };
  const keys = [...data.regimes, ...curveKeys(curves)];
  return draw("atlas", [trace, ...curveTraces(curves)], layout, caption("Regimes", 2, keys));
}

function drawSets() {
  const [x, y] = chosen.listed.map((k) => data.scatter[k]);
  const colours = Array.from(arrays.regime, (value) => regimes.get(value).colour);
  const marker = { color: colours, size: colours.length > 1000 ? 5 : 9, line: { color: "#555", width: 0.4 } };
  const [xanchor, yanchor] = [x, y].map(({ values }) => values[chosen.point[0]]);
  const ring = { type: "circle", xsizemode: "pixel", ysizemode: "pixel", xanchor, yanchor, x0: -8, x1: 8, y0: -8, y1: 8 };
  const layout = { xaxis: axisLayout(x), yaxis: axisLayout(y), shapes: [ring], uirevision: chosen.listed.join() };
  showLegend("legend", data.regimes);
  const dots = { x: x.values, y: y.values, mode: "markers", marker, hoverinfo: "none" };
  return draw("atlas", [dots], layout, caption("Regimes", 1, data.regimes));
}

function overviewSummary(hover) {
  const { lines, points } = curvesHere();
  const beneath = [...points, ...lines].filter((curve) => isUnderPointer("atlas", curve));
  const names = new Set(beneath.map(({ label, short, bold }) => (short ? `Point: ${label}` : `Curve: ${label}${bold ? "" : THIN}`)));
  return [...[...names].map((name) => element("div", [element("i", [name])])), ...pointSummary(landed(hover, chosen.point))];
}

// Curves take no part in hovering, so that a click on one still chooses the cell beneath.
function curveTraces({ lines, points }) {
  const line = ({ x, y }, style) => ({ x, y, mode: "lines", line: style, hoverinfo: "skip" });
  return [
    ...lines.filter(({ bold }) => bold).map((curve) => line(curve, { color: "#fff", width: 4 })),
    ...lines.map((curve) => line(curve, { color: curve.colour, width: curve.bold ? 2 : 0.7, dash: dashOf(curve.dashes) })),
    ...points.map(({ x, y, short }) => ({
      ...{ x, y, text: short, mode: "markers+text", textposition: "top center", hoverinfo: "skip" },
      marker: { color: "#fff", size: 8, line: { color: "#000", width: 1.5 } },
    })),
  ];
}

function curveKeys({ lines, points }) {
  const thin = { label: "thin: unstable on both sides", colour: "#000", dashes: [], width: 0.7 };
  return [
    ...new Map(lines.map(({ label, colour, dashes }) => [label, { label, colour, dashes, width: 2 }])).values(),
    ...(lines.some(({ bold }) => !bold) ? [thin] : []),
    ...points.map(({ short, label }) => ({ label: `${short}: ${label}` })),
  ];
}

function strokeItem({ label, colour, dashes, width }) {
  if (!dashes) return element("li", [label]);
  const sample = element("canvas", [], { className: "stroke", width: 30, height: 12 });
  const pen = Object.assign(sample.getContext("2d"), { lineWidth: width, strokeStyle: colour });
  pen.setLineDash(dashes);
  pen.stroke(new Path2D("M0 6H30"));
  return element("li", [sample, label]);
}

function drawShares() {
  const [x] = data.axes;
  const all = x.values.map((_, i) => outcomes([i]));
  const categories = [...data.identities, ...data.codes].filter((c) => all.some((o) => o.some((e) => e.category === c)));
  const total = (found) => (found.length ? found.reduce((sum, { share }) => sum + share, 0) : null);
  const lines = categories.map((category) => ({
    x: x.values,
    y: all.map((here) => total(here.filter((outcome) => outcome.category === category))),
    mode: x.listed.length ? "markers" : "lines+markers",
    line: { color: category.colour },
    marker: { color: category.colour, size: x.values.length > 200 ? 3 : 7 },
    hoverinfo: "none",
  }));
  // An unseen point at every value, so that one without any outcome can be chosen too.
  const anchors = { x: x.values, y: x.values.map(() => 0), mode: "markers", opacity: 0, hoverinfo: "none" };
  const at = x.values[chosen.point[0]];
  showLegend("legend", categories);
  const layout = {
    xaxis: axisLayout(x),
    yaxis: { ...axisLayout({ title: "share of starts" }), range: [-0.04, 1.04], tickformat: ".0%" },
    shapes: [{ type: "line", x0: at, x1: at, yref: "paper", y0: 0, y1: 1, line: { width: 1, dash: "dot" } }],
    ...{ hovermode: "x", hoverdistance: -1 },
  };
  return draw("atlas", [anchors, ...lines], layout, caption("Basin sizes", 1, categories));
}

// The attractors of the chosen point, as orbits

const ORBIT_LEVELS = 1023; // as in overlays.py

// One state along an attractor's orbit; empty if the page has none for it.
function orbit(row, k) {
  if (!arrays.orbit_first) return [];
  const [first, end] = [arrays.orbit_first[row], arrays.orbit_first[row + 1]];
  const [low, span] = [arrays.orbit_low, arrays.orbit_span].map((a) => a[row * data.states.length + k]);
  const offset = k * arrays.orbit_first.at(-1);
  let level = 0;
  return Array.from(arrays.orbit_steps.subarray(offset + first, offset + end), (step) => {
    level += step;
    return low + (span * level) / ORBIT_LEVELS;
  });
}

// An orbit's states along each side, with a gap wherever an angle comes round.
function broken(sides, shown) {
  const jumps = (i) => i > 0 && sides.some((v, k) => data.angles[shown[k]] && Math.abs(v[i] - v[i - 1]) > Math.PI);
  return sides.map((values) => values.flatMap((value, i) => (jumps(i) ? [null, value] : [value])));
}

function attractorWords({ row, share }) {
  return [
    ...(Number.isNaN(arrays.period[row]) ? [] : [`period ${number(arrays.period[row])}`]),
    ...(Number.isNaN(share) ? [] : [`${percent(share)} of starts`]),
  ].join(", ");
}

function attractorTrace({ row, category: { colour } }, shown) {
  const value = (array) => shown.map((k) => array[row * data.states.length + k]);
  const [mean, low, high] = [arrays.state_mean, arrays.state_min, arrays.state_max].map(value);
  const trace = ([x, y = x.map((v) => (v === null ? null : 0))], style) => ({ x, y, hoverinfo: "none", ...style });
  if (low.every((least, k) => least === high[k])) {
    const marker = { color: colour, size: 12, line: { color: "#000", width: 1 } };
    return trace(mean.map((level) => [level]), { mode: "markers", marker, cliponaxis: false });
  }
  const sides = shown.map((k) => orbit(row, k));
  if (sides[0].length && data.discrete) {
    return trace(sides, { mode: "markers", marker: { color: colour, size: Number.isNaN(arrays.period[row]) ? 3 : 8 } });
  }
  if (sides[0].length) {
    const width = Number.isNaN(arrays.period[row]) ? 1 : 2.5;
    return trace(broken(sides, shown), { mode: "lines", line: { color: colour, width, shape: "spline", smoothing: 0.6 } });
  }
  const corners = [[low, high, high, low, low], [low, low, high, high, low]];
  const frame = shown.map((_, k) => corners[k].map((corner) => corner[k]));
  return trace(frame, { mode: "lines", line: { color: colour, width: 2, dash: "dash" } });
}

const attractorsHere = () => outcomes(chosen.point).filter(({ row }) => row !== undefined);

function drawOrbits() {
  const [here, shown] = [attractorsHere(), chosen.projection.slice(0, data.states.length)];
  const traces = here.map((attractor) => attractorTrace(attractor, shown));
  const [xaxis, yaxis] = ["x", "y"].map((side, k) => {
    if (k >= shown.length) return { visible: false };
    const values = traces.flatMap((trace) => trace[side]).filter(Number.isFinite);
    const [low, high] = [Math.min, Math.max].map((pick) => values.reduce((a, b) => pick(a, b), values[0] ?? 0));
    const margin = 0.06 * (high - low || Math.abs(high) || 1);
    return { ...axisLayout({ title: data.states[shown[k]] }), range: [low - margin, high + margin] };
  });
  $("orbits-title").textContent = ["Attractors", position(data.axes, chosen.point)].filter(Boolean).join(" · ");
  $("orbit-legend").replaceChildren(...here.map((one) => keyed("li", one.category, `: ${attractorWords(one)}`)));
  const framed = traces.some(({ line }) => line?.dash);
  const hint = "A dashed frame is an oscillation's range. For its orbit, give the report the model that was swept.";
  const notes = [framed && hint, here.some(({ share }) => share === 0) && UNREACHED, !here.length && "No attractor is known here."];
  $("orbit-note").textContent = notes.filter(Boolean).join(" ");
  const keys = here.map((one) => ({ ...one.category, label: `${one.category.label}: ${attractorWords(one)}` }));
  return draw("orbits", traces, { xaxis, yaxis, uirevision: [shown, chosen.point].join() }, caption("Attractors", 0, keys));
}

function orbitSummary({ points: [{ curveNumber }] }) {
  const one = attractorsHere()[curveNumber];
  return [keyed("div", one.category, `: ${attractorWords(one)}`)];
}

// The basin map of the chosen point

// A function from a start's flat index to its category, and the categories that it can give.
function fates() {
  const count = arrays.basin.length / size(data.axes);
  const labels = arrays.basin.subarray(flat(data.axes, chosen.point) * count).subarray(0, count);
  const known = new Map([...codes, ...outcomes(chosen.point).map(({ slot, category }) => [slot, category])]);
  const seen = [...new Set(labels)].sort((a, b) => (a < 0) - (b < 0) || a - b).map((label) => known.get(label));
  return [(start) => known.get(labels[start]), [...new Set(seen)]];
}

const initial = (start, k) => arrays.initial[start * data.states.length + k];

function drawMap() {
  const [fate, categories] = fates();
  const axes = data.startAxes;
  const shared = data.fixedStart.map(([state, value]) => `initial ${state} = ${number(value)}`);
  const where = [position(data.axes, chosen.point), ...shared];
  const words = caption("Basins", 0, categories, [...shared, position(axes.slice(2), chosen.start.slice(2))]);
  $("map-title").textContent = [axes.length ? "Basin map" : "Where each start ends", ...where.filter(Boolean)].join(" · ");
  showLegend("map-legend", categories);
  const side = (axis) => (axis ? axisLayout(axis) : { visible: false });
  if (axes.length) {
    const trace = cells(axes, categories, (i, j) => fate(flat(axes, [i, j, ...chosen.start.slice(2)])));
    return draw("map", [trace], { xaxis: side(axes[0]), yaxis: side(axes[1]) }, words);
  }
  const starts = range(arrays.initial.length / data.states.length);
  const shown = chosen.states.filter((k) => k < data.states.length);
  const [x, y = starts.map(() => 0)] = shown.map((k) => starts.map((start) => initial(start, k)));
  const [xaxis, yaxis] = [0, 1].map((k) => side(k < shown.length && { title: `initial ${data.states[shown[k]]}` }));
  const marker = { color: starts.map((start) => fate(start).colour), size: starts.length > 1000 ? 5 : 9 };
  return draw("map", [{ x, y, mode: "markers", marker, hoverinfo: "none" }], { xaxis, yaxis, uirevision: shown.join() }, words);
}

function startSummary(hover) {
  const index = landed(hover, data.startAxes.length ? chosen.start : [0]);
  const start = data.startAxes.length ? flat(data.startAxes, index) : index[0];
  const where = data.startAxes.length
    ? position(data.startAxes, index)
    : assignments(data.states.map((state, k) => [`initial ${state}`, initial(start, k)]));
  return [element("b", [where]), keyed("div", fates()[0](start))];
}

function chooser(names, shown, side, changed) {
  const select = element("select", names.map((name) => element("option", [name])));
  select.selectedIndex = shown[side];
  select.addEventListener("change", () => {
    shown[side] = select.selectedIndex;
    changed();
  });
  return element("label", [side ? "up" : "across", select]);
}

// Start-up

async function unpack({ real, data: text }) {
  const bytes = Uint8Array.from(atob(text), (c) => c.charCodeAt(0));
  const stream = new Blob([bytes]).stream().pipeThrough(new DecompressionStream("deflate"));
  return new (real ? Float64Array : Int32Array)(await new Response(stream).arrayBuffer());
}

async function refresh() {
  showDetails();
  if (!$("overview").hidden) await (data.axes.length > 1 ? drawAtlas : data.scatter.length ? drawSets : drawShares)();
  await drawOrbits();
  if (!$("basins").hidden) await drawMap();
}

async function main() {
  for (const [name, packed] of Object.entries(data.arrays)) arrays[name] = await unpack(packed);
  $("fixed").textContent = assignments(data.fixed);
  $("starts").textContent = `${startCount}${data.axes.length ? " at each parameter point" : ""}, ${data.starts.source}.`;
  $("notices").append(...data.notices.map((text) => element("p", [text], { className: "notice" })));
  $("equations").textContent = data.model.equations.join("\n");
  $("citation").textContent = data.model.citation;
  $("overview").hidden = !data.axes.length;
  $("basins").hidden = !data.startAxes.length && !arrays.initial;
  const overview = data.axes.length > 1 || data.scatter.length ? "Atlas: sets of attractors" : "Basin fractions";
  $("overview-title").textContent = `${overview} · click for details`;
  data.axes.slice(0, 2).forEach((axis, k) => (chosen.point[k] = axis.values.length >> 1));
  data.curves?.slice.forEach((index, k) => (chosen.point[k + 2] = index));
  $("sliders").append(...range(data.axes.length).slice(2).map((k) => slider(data.axes, chosen.point, k, refresh)));
  if (data.scatter.length > 2) {
    const names = data.scatter.map(({ title }) => title);
    $("set-controls").append(...[0, 1].map((side) => chooser(names, chosen.listed, side, drawSets)));
  }
  $("map-controls").append(
    ...range(data.startAxes.length).slice(2).map((k) => slider(data.startAxes, chosen.start, k, drawMap)),
    ...(arrays.initial && data.states.length > 2 ? [0, 1].map((side) => chooser(data.states, chosen.states, side, drawMap)) : []),
  );
  if (data.states.length > 2) {
    $("orbit-controls").append(...[0, 1].map((side) => chooser(data.states, chosen.projection, side, drawOrbits)));
  }
  await refresh();
  if (!$("overview").hidden) {
    withPointer("atlas", overviewSummary);
    onSingleClick("atlas", (click) => {
      Object.assign(chosen.point, landed(click, chosen.point));
      refresh();
    });
  }
  withPointer("orbits", orbitSummary);
  if (!$("basins").hidden) withPointer("map", startSummary);
  document.body.dataset.ready = "true";
}

main().catch((error) => {
  $("notices").append(element("p", [`This page could not be drawn: ${error}`], { className: "notice" }));
  throw error;
});
