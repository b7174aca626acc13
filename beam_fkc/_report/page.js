// Users' text reaches the document only through textContent, and plotly only through label().
"use strict";

const byId = (id) => document.getElementById(id);
const data = JSON.parse(byId("data").textContent);

const COLOURS = ["#0072b2", "#e69f00", "#009e73", "#cc79a7", "#d55e00", "#56b4e9", "#7b52ab", "#8c6d31", "#a3a800", "#b2182b"];
const INK = "#1f2937", GREY = "#8a93a1", MARK = "#d55e00";
const MAX_BARS = 25, FIRST_ROWS = 100, MAX_HOVERED = 8;
const LAYERS = ["ineligible", "point", "outlier", "fixed", "center"];
const AXIS = { gridcolor: "#eceef1", zeroline: false, automargin: true };
const UNIT = { haversine: "km", angular: "radians" }[data.metric] ?? "";
// Where a finger scrolls the page, a drag must not zoom a plot.
const SWIPES = matchMedia("(any-pointer: coarse), (max-width: 860px)");

const hiddenGroups = new Set();
let key, chosen, allRows = false;
/** The moment that the reader last chose. A change of key goes to the window nearest to it. */
let wanted;

/** Plotly reads tags, entities and %{templates} in its labels, and does not wrap them. */
function label(text, most = 40) {
  const letters = [...text];
  const short = letters.length > most ? letters.slice(0, most).join("") + "…" : text;
  return short.replaceAll("&", "&amp;").replaceAll("<", "&lt;").replaceAll(">", "&gt;").replaceAll("%", "&#37;");
}

const colour = (group) => COLOURS[group] ?? GREY;
const whole = (n) => n.toLocaleString("en-US");
const several = (n, noun) => `${whole(n)} ${noun}${n === 1 ? "" : "s"}`;
const clock = (time) => (time ?? "").replace("T", " ").replace(/(:00)?Z$/, "");
const point = ([x, y, group, id, time, vector, record, size]) => ({ x, y, group, id, time, vector, record, size });
const moment = (summary) => (key.timed ? (summary.end ?? summary.time).replace("Z", "") : summary.position ?? summary.count);
const instant = ({ end, time, position }) => (end ?? time ? Date.parse(end ?? time) : position ?? 0);
const minimum = (values) => values.reduce((a, b) => Math.min(a, b));
const inUnits = (text) => (UNIT ? `${text} ${UNIT}` : text);

/** To four digits, and outward, so that a bound still holds: 1 rounds up, and -1 down. */
function rounded(x, way, digits = 4) {
  let near = Number(x.toPrecision(digits));
  if ((x - near) * way > 0) near += way * 10 ** (Number(x.toExponential().split("e")[1]) + 1 - digits);
  near = Number(near.toPrecision(digits));
  return near && (near < 1e-4 || near >= 1e9) ? near.toExponential() : near.toLocaleString("en-US", { maximumSignificantDigits: digits });
}

const atMost = (x) => inUnits(rounded(x, 1));
const atLeast = (x) => inUnits(rounded(x, -1));

/** A count that starts afresh gives positions again, so only times keep its windows apart. */
const startsAfresh = (windows) => windows.every(({ time }) => time) &&
  windows.some(({ position, time }, n) => n && position <= windows[n - 1].position && time !== windows[n - 1].time);

function append(parent, tag, text = "") {
  const child = parent.appendChild(document.createElement(tag));
  child.textContent = text;
  return child;
}

function plot(id, traces, layout, config = {}) {
  return Plotly.react(id, traces, {
    font: { family: "system-ui, sans-serif", size: 12, color: INK },
    margin: { l: 10, r: SWIPES.matches ? 10 : 30, t: 30, b: 10 },
    modebar: { orientation: "v" },
    legend: { orientation: "h", x: 0, y: 1, yanchor: "bottom", tracegroupgap: 0, itemsizing: "constant", itemdoubleclick: false },
    hovermode: "closest",
    dragmode: SWIPES.matches ? false : "zoom",
    ...layout,
  }, {
    responsive: true, displaylogo: false, modeBarButtons: [["zoom2d", "pan2d", "autoScale2d", "toImage"]],
    displayModeBar: SWIPES.matches ? false : "hover", ...config,
  });
}

function extent(summary) {
  if (summary.end) return `${clock(summary.start)} to ${clock(summary.end)} UTC`;
  if (summary.position === null) return "the whole input";
  return `points ${whole(summary.position - summary.count + 1)} to ${whole(summary.position)}` +
    (key.timed ? `, up to ${clock(summary.time)} UTC` : "");
}

function describe(summary) {
  const { given, partial, thinned } = summary;
  return [extent(summary), given && `summary ${given[0]} of ${given[1]} for this window`, partial && "partial", thinned && "thinned"].filter(Boolean).join(", ");
}

function verdict({ count, centers, fixed, outliers, radius, optimum }) {
  if (radius === null) return `${several(count, "point")}, and no center, so there is no radius.`;
  const but = outliers.length ? ` but ${several(outliers.length, "outlier")}` : "";
  const serving = [centers.length && several(centers.length, "center"), fixed.length && several(fixed.length, "fixed place")];
  return `${several(count, "point")}, all${but} within ${atMost(radius)} of ` +
    `${centers.length + fixed.length > 1 ? "one of " : ""}${serving.filter(Boolean).join(" or ") || "0 centers"}. ` +
    `No fair choice gets under ${atLeast(optimum)}.`;
}

function meaning({ radius, optimum, outliers, fixed }) {
  if (radius === null) return "";
  const distances = {
    haversine: "Distances are along the Earth's surface.",
    angular: "A distance is the angle between two vectors: 1.571 radians is a right angle.",
  }[data.metric] ?? (data.metric ? `Distances are by ${data.metric.replace(/^\w+$/, "the $& metric")}, after any scaling.` : "");
  const ratio = radius / optimum;
  return `The radius is how far the farthest point is from its nearest center${fixed.length ? " or fixed place" : ""}` +
    `${outliers.length ? ", outliers aside" : ""}. Here it is at most ${atMost(radius)}, the radius bound. ` +
    `With any other centers ${data.grouped ? "that meet the quotas" : "of the same number"} it would be at least ${atLeast(optimum)}, the optimum bound. ` +
    (radius <= optimum ? "So none do better. " : ratio < 1000 ? `So it is at most ${rounded(ratio, 1, 3)} times the best possible. ` : "") + distances;
}

function cautions(summary) {
  return [
    summary.end && instant(summary) !== wanted && "This key has no summary of the window that you chose. This is its nearest.",
    summary.partial && "Partial: the run was ended before this window was, so it may lack points.",
    summary.thinned && "Thinned: the sketch dropped points to stay under its cap. Both bounds hold, but they may be far apart.",
  ].filter(Boolean);
}

/** The time from one window to the next, where none is missing. Two windows alone cannot tell it. */
function usualStep() {
  const steps = data.keys.flatMap(({ windows }) => windows.slice(1).map((each, n) => instant(each) - instant(windows[n]))).filter(Boolean);
  const [{ start, end }] = data.keys[0].windows;
  return steps.reduce((a, b) => Math.min(a, b), steps.length === 1 && end ? Date.parse(end) - Date.parse(start) : Infinity);
}

/** Whether windows are missing between these two, or the count started afresh. */
function isGap(before, after) {
  if (after.end) return instant(after) - instant(before) > 1.5 * data.step;
  return key.timed && after.position <= before.position && after.time !== before.time;
}

function drawHistory() {
  // Each window's number. A gap is two nulls, one at each of its edges.
  const numbers = [], x = [], { windows, timed } = key;
  windows.forEach((summary, n) => {
    if (n && isGap(windows[n - 1], summary)) {
      numbers.push(null, null);
      x.push(x.at(-1), moment(summary));
    }
    numbers.push(n);
    x.push(moment(summary));
  });
  const values = (field) => numbers.map((n) => (n === null ? null : windows[n][field]));
  const line = (name, field, format, style, more) => {
    const y = values(field), alone = y.map((value, n) => value !== null && (y[n - 1] ?? y[n + 1] ?? null) === null);
    const dotted = windows.length <= 60;
    return {
      name, x, y, line: { width: 1.6, ...style },
      text: y.map((value) => (value === null ? "" : format(value))), hovertemplate: "%{text}",
      mode: dotted || alone.includes(true) ? "lines+markers" : "lines",
      marker: { size: dotted ? 5 : alone.map((is) => 5 * is), opacity: 1, line: { width: 0 } }, ...more,
    };
  };
  const marks = [["partial", "circle-open", MARK], ["thinned", "diamond-open", COLOURS[6]]].map(([name, symbol, color]) => {
    const own = windows.filter((summary) => summary[name]);
    return {
      name, x: own.map(moment), y: own.map(({ count }) => count), yaxis: "y2", hoverinfo: "skip",
      mode: "markers", marker: { size: 9, symbol, color, line: { width: 1.6 } },
    };
  });
  plot("history", [
    line("radius bound", "radius", atMost, { color: INK }),
    line("optimum bound", "optimum", atLeast, { color: GREY, dash: "dot" }),
    // Plotly fills across a null, so the shading has zeros there, and is a trace of its own.
    { x, y: values("count").map(Number), yaxis: "y2", mode: "none", fill: "tozeroy", fillcolor: "#8a93a133", showlegend: false, hoverinfo: "skip" },
    line("points", "count", whole, { color: GREY }, { yaxis: "y2", showlegend: false }),
    ...marks.filter((trace) => trace.x.length),
  ], {
    hovermode: "x unified", hoversubplots: "axis", hoverdistance: -1,
    legend: { orientation: "h", x: 0, y: 1, yanchor: "bottom" },
    xaxis: { ...AXIS, anchor: "y2", type: timed ? "date" : "linear", title: { text: timed ? "end of the window (UTC)" : "points so far" } },
    yaxis: { ...AXIS, domain: [0.36, 1], rangemode: "tozero", title: { text: UNIT ? `distance (${UNIT})` : "distance" } },
    yaxis2: { ...AXIS, domain: [0, 0.27], nticks: 3, rangemode: "tozero", title: { text: "points" } },
  });
}

/** Groups with a quota or a center. Past the limit, those with the fewest centers share the last bar. */
function barsOf(summary) {
  const given = new Map(), quotas = new Map(summary.quotas), lows = new Map(summary.lows);
  for (const { group } of summary.centers.map(point)) given.set(group, (given.get(group) ?? 0) + 1);
  const bars = [...new Set([...quotas.keys(), ...given.keys()])].sort((a, b) => a - b).map((group) => ({
    name: data.groups[group], color: colour(group), centers: given.get(group) ?? 0, quota: quotas.get(group) ?? 0, low: lows.get(group),
  }));
  if (bars.length <= MAX_BARS) return bars;
  const rest = bars.sort((a, b) => b.centers - a.centers).splice(MAX_BARS - 1);
  const total = (field) => rest.reduce((sum, bar) => sum + bar[field], 0);
  return [...bars, { name: `${whole(rest.length)} other groups`, color: GREY, centers: total("centers"), quota: total("quota") }];
}

function drawQuotas(summary) {
  const bars = barsOf(summary), y = bars.map((_, row) => row), each = (field) => bars.map((bar) => bar[field]);
  const ranged = y.filter((row) => bars[row].low !== undefined);
  const shares = bars.map(({ centers, quota, low }) => (low === undefined ? `${centers} of ${quota}` : `${centers} (${low} to ${quota})`));
  const bar = {
    type: "bar", orientation: "h", y, hoverinfo: "text",
    hovertext: bars.map(({ name }, row) => `${label(name, 80)}: ${shares[row]}`),
  };
  byId("shares").textContent = "The outline is the quota: the most centers that a group may give." +
    (ranged.length ? " The tick is the least." : "") +
    (summary.lows.length && summary.k !== null ? ` The total asked for is ${whole(summary.k)}.` : "");
  const height = 30 + (bars.length > 10 ? 19 : 26) * Math.max(bars.length, 2);
  byId("quotas").style.height = `${height}px`;
  plot("quotas", [
    { ...bar, name: "centers", x: each("centers"), marker: { color: each("color") } },
    { ...bar, name: "quota", x: each("quota"), text: shares, textposition: "outside", constraintext: "none", cliponaxis: false, marker: { color: "rgba(0,0,0,0)", line: { color: INK, width: 1.2 } } },
    ...(ranged.length ? [{
      type: "scatter", mode: "markers", name: "least", x: ranged.map((row) => bars[row].low), y: ranged,
      hoverinfo: "skip", cliponaxis: false, marker: { symbol: "line-ns", size: 17, line: { color: INK, width: 2.5 } },
    }] : []),
  ], {
    barmode: "overlay", bargap: 0.35, showlegend: false, height, dragmode: false,
    margin: { l: 10, r: 12 + 7 * Math.max(0, ...shares.map(({ length }) => length)), t: 10, b: 10 },
    xaxis: { visible: false, fixedrange: true, range: [0, 1.05 * Math.max(1, ...each("quota"), ...each("centers"))] },
    yaxis: { ...AXIS, showgrid: false, fixedrange: true, range: [bars.length - 0.5, -0.5], ticklabelstandoff: 8, tickvals: y, ticktext: bars.map(({ name }) => label(name, SWIPES.matches ? 18 : 28)) },
  }, { displayModeBar: false });
}

function clusterSize({ size }, { error, count }) {
  if (size === null) return "";
  return whole(size) + (error ? ` (${whole(Math.max(0, size - error))} to ${whole(Math.max(size, Math.min(count, size + error)))})` : "");
}

function hover(role, p, summary) {
  const group = data.groups[p.group], size = clusterSize(p, summary);
  const kept = Object.entries(p.record).slice(0, MAX_HOVERED).map(([column, value]) => value && `${data.kept[column]}: ${value}`);
  const lines = [group ? `${role} of ${group}` : role, ...kept, size && `cluster size ${size}`, p.id && `id ${p.id}`, clock(p.time), p.vector];
  return lines.filter(Boolean).map((line) => label(line, SWIPES.matches ? 36 : 80)).join("<br>");
}

/** Discs shrink where there are many, and grow with their clusters. */
function discs(centers) {
  const usual = Math.max(6, Math.min(15, 100 / Math.sqrt(centers.length)));
  const largest = centers.reduce((most, { size }) => Math.max(most, size), 0);
  return {
    size: (p) => (largest ? usual * (0.6 + 1.3 * Math.sqrt(p.size / largest)) : usual),
    line: { color: INK, width: usual / 9 },
  };
}

/** Groups past the last colour share one trace. With one feature, each trace has its own row. */
function drawScatter(summary) {
  const flat = key.axes[1] === null, shade = (p) => Math.min(p.group, COLOURS.length);
  const name = (group) => (group < COLOURS.length ? label(data.groups[group] || "points", 28) : "other groups");
  const sample = (summary.sample ?? []).map((row) => ({ x: key.points.x[row], y: key.points.y[row], group: key.points.group[row], barred: key.points.ineligible?.[row] }));
  const centers = summary.centers.map(point), outliers = summary.outliers.map(point);
  const shades = [...new Set([...sample, ...centers, ...outliers].map(shade))].sort((a, b) => a - b);
  const listed = new Set(), traces = [], shown = (group) => (hiddenGroups.has(group) ? "legendonly" : true);
  // A group's first trace stands for it in the legend.
  for (const [role, points, marker] of [
    ["center", centers, { opacity: 1, ...discs(centers) }],
    ["point", sample.filter((p) => !p.barred), { size: 5.5, opacity: 0.45 }],
    ["ineligible", sample.filter((p) => p.barred), { size: 5.5, opacity: 0.45, symbol: "circle-open" }],
    ["outlier", outliers, { size: 12, symbol: "x", line: { color: INK, width: 1 } }],
  ]) {
    shades.forEach((group, row) => {
      const own = points.filter((p) => shade(p) === group);
      if (!own.length) return;
      traces.push({
        type: "scatter", mode: "markers", meta: role, name: name(group),
        legendgroup: String(group), legendrank: group, showlegend: !listed.has(group), visible: shown(String(group)),
        x: own.map((p) => p.x), y: own.map((p) => (flat ? row : p.y)),
        marker: { ...marker, color: colour(group), ...(role === "center" && { size: own.map(marker.size) }) },
        ...(role === "point" || role === "ineligible" ? { hoverinfo: "skip" } : { hoverinfo: "text", hovertext: own.map((p) => hover(role, p, summary)) }),
      });
      listed.add(group);
    });
  }
  const fixed = summary.fixed.map(point), titles = [...shades.map(name), ...(fixed.length ? ["fixed places"] : [])];
  if (fixed.length) {
    traces.push({
      type: "scatter", mode: "markers", meta: "fixed", name: "fixed places", legendgroup: "fixed", visible: shown("fixed"),
      x: fixed.map((p) => p.x), y: fixed.map((p) => (flat ? shades.length : p.y)),
      marker: { size: 13, symbol: "square", color: INK, line: { color: "#fff", width: 1 } },
      hoverinfo: "text", hovertext: fixed.map((p) => hover("fixed place", p, summary)),
    });
  }
  const depth = ({ meta, marker }) => 2 * LAYERS.indexOf(meta) + (marker.color !== GREY);
  traces.sort((a, b) => depth(a) - depth(b));
  const rows = { tickvals: titles.map((_, row) => row), ticktext: titles, range: [titles.length - 0.5, -0.5], ticklabelstandoff: 8, fixedrange: true };
  plot("scatter", traces, {
    showlegend: data.grouped, uirevision: `key ${key.name}`,
    xaxis: { ...AXIS, title: { text: label(key.axes[0], 60).replace(" (", SWIPES.matches ? "<br>(" : " (") } },
    yaxis: { ...AXIS, ...(flat ? rows : { title: { text: label(key.axes[1], 60), standoff: 14 } }) },
  });
}

function caption({ sample, found, count, outliers, fixed, error }) {
  return [
    outliers.length ? "Discs are centers, and crosses are outliers." : "Discs are centers.",
    error !== null && "Larger discs stand for more points.",
    fixed.length && "Squares are fixed places.",
    sample ? `Dots are ${sample.length < found ? `a sample of ${whole(sample.length)} of ` : ""}the window's ${several(found, "point")}.`
      : !data.sampled && "With --input, the report draws the window's points too.",
    sample && key.points.ineligible && "Hollow ones are not eligible.",
    sample && found !== count && `The summary counted ${whole(count)}, so the input differs from the run's.`,
    key.dimensions > 2 && `The ${whole(key.dimensions)} features are projected on a plane, so points may be farther apart than they look.`,
  ].filter(Boolean).join(" ");
}

function fillTable(summary) {
  const rows = [["center", summary.centers], ["fixed place", summary.fixed], ["outlier", summary.outliers]].flatMap(([role, points]) =>
    points.map((each) => ({ role, ...point(each) })).sort((a, b) => a.group - b.group || b.size - a.size));
  const columns = [
    ["role", (p) => p.role],
    ["group", (p) => data.groups[p.group]],
    ...data.kept.map((name, column) => [name, (p) => p.record[column]]),
    ["cluster size", (p) => clusterSize(p, summary)],
    ["id", (p) => p.id],
    ["time (UTC)", (p) => clock(p.time)],
    ...(data.features.length === key.dimensions ? data.features.map((name, n) => [name, (p) => p.vector.split(", ")[n]])
      : [[data.features.join(", ") || "features", (p) => p.vector]]),
  ].filter(([, cell]) => rows.some(cell));
  byId("sizes").textContent = summary.error === null ? "" : "A cluster size is how many points are nearest to that row." +
    (summary.error ? " These are estimates: the true size is in the range beside it, with 99% confidence." : "");
  byId("heads").replaceChildren();
  for (const [name] of columns) append(byId("heads"), "th", name);
  // Fixed places and outliers are few, so each role has its own first rows.
  const counts = new Map();
  const listed = rows.filter(({ role }) => allRows || counts.set(role, (counts.get(role) ?? 0) + 1).get(role) <= FIRST_ROWS);
  byId("rows").replaceChildren();
  for (const p of listed) {
    const row = append(byId("rows"), "tr");
    row.style.setProperty("--group", p.group === null ? INK : colour(p.group));
    for (const [name, cell] of columns) {
      const text = cell(p) ?? "", element = append(row, "td", text);
      element.dataset.name = name;
      if (text.length > 30) element.className = "long";
    }
  }
  Object.assign(byId("all"), { hidden: listed.length === rows.length, textContent: `Show all ${whole(rows.length)} rows` });
}

function drawWindow() {
  const last = key.windows.length - 1, summary = key.windows[chosen], at = moment(summary);
  byId("key").selectedIndex = data.keys.indexOf(key);
  Object.assign(byId("window"), { max: last, value: chosen });
  byId("previous").disabled = chosen === 0;
  byId("next").disabled = chosen === last;
  byId("when").textContent = describe(summary) + (data.single ? "" : ` (${whole(chosen + 1)} of ${whole(last + 1)})`);
  byId("verdict").textContent = verdict(summary);
  byId("meaning").textContent = meaning(summary);
  byId("cautions").replaceChildren();
  for (const caution of cautions(summary)) append(byId("cautions"), "p", caution).className = "note";
  byId("legend").textContent = caption(summary);
  fillTable(summary);
  if (data.grouped) drawQuotas(summary);
  drawScatter(summary);
  if (!data.single) Plotly.relayout("history", { shapes: [{ type: "line", x0: at, x1: at, yref: "paper", y0: 0, y1: 1, line: { color: MARK, width: 2 } }] });
}

function showWindow(number) {
  chosen = Math.max(0, Math.min(number, key.windows.length - 1));
  wanted = instant(key.windows[chosen]);
  drawWindow();
}

/** Of windows that are as near to the wanted moment, `preferred` is taken, or else the last. */
function showKey(next, preferred) {
  key = next;
  key.timed = Boolean(key.windows[0].end) || startsAfresh(key.windows);
  const offsets = key.windows.map((summary) => Math.abs(instant(summary) - wanted));
  const least = minimum(offsets);
  chosen = offsets[preferred] === least ? preferred : offsets.lastIndexOf(least);
  if (!data.single) drawHistory();
  drawWindow();
}

/** The last windows of a file are nearly empty, so the page opens on the newest full one. */
function opening({ name, windows }) {
  const fullest = windows.reduce((most, { count }) => Math.max(most, count), 0);
  const number = windows.findLastIndex(({ count }) => count >= 0.9 * fullest);
  return { name, number, at: instant(windows[number]) };
}

/** For the browser's Back button, and for a reload. */
function remember() {
  try {
    window.history.replaceState({ name: key.name, number: chosen, at: wanted }, "");
  } catch {
    // Safari limits how often this may be called. The page then returns to an earlier choice.
  }
}

function choose(number) {
  showWindow(number);
  remember();
}

/** After a tap, the points of Plotly's click can be those of the tap before. */
function windowUnder(clientX, xaxis) {
  const at = clientX - byId("history").querySelector(".nsewdrag").getBoundingClientRect().left;
  const offsets = key.windows.map((summary) => Math.abs(xaxis.d2p(moment(summary)) - at));
  return offsets.indexOf(minimum(offsets));
}

function listen() {
  byId("key").onchange = (event) => {
    showKey(data.keys[event.target.selectedIndex]);
    remember();
  };
  byId("window").oninput = (event) => showWindow(Number(event.target.value));
  byId("window").onchange = remember;
  byId("previous").onclick = () => choose(chosen - 1);
  byId("next").onclick = () => choose(chosen + 1);
  byId("all").onclick = () => {
    allRows = true;
    fillTable(key.windows[chosen]);
  };
  document.onkeydown = (event) => {
    const step = { ArrowLeft: -1, ArrowRight: 1 }[event.key];
    if (!step || event.altKey || event.ctrlKey || event.metaKey || event.shiftKey || event.target.closest("input, select, #table")) return;
    event.preventDefault();
    choose(chosen + step);
  };
  if (!data.single) {
    byId("history").on("plotly_click", ({ event, points: [{ xaxis }] }) => {
      choose(windowUnder(event.clientX, xaxis));
      // Plotly leaves the focus where it was, and in the list of keys an arrow changes the key.
      byId("window").focus({ preventScroll: true });
    });
  }
  byId("scatter").on("plotly_legendclick", ({ data: traces, curveNumber }) => {
    const group = traces[curveNumber].legendgroup;
    if (!hiddenGroups.delete(group)) hiddenGroups.add(group);
    drawScatter(key.windows[chosen]);
    return false;
  });
  // When a new width gives a legend fewer lines, Plotly can leave it over the plot.
  for (const id of data.single ? ["scatter"] : ["scatter", "history"]) {
    byId(id).on("plotly_relayout", ({ autosize }) => autosize && Plotly.relayout(id, { "legend.y": 1 }));
  }
  SWIPES.onchange = () => showKey(key, chosen);
  new ResizeObserver(() => Plotly.Plots.resize("scatter")).observe(byId("scatter"));
}

function start() {
  document.title = `Fair centers: ${data.title}`;
  byId("title").textContent = data.title;
  for (const note of data.notes) append(byId("notes"), "p", `Note: ${note}`).className = "note";
  byId(data.keys.length ? "report" : "empty").hidden = false;
  if (!data.keys.length) return;
  data.single = data.keys.every(({ windows }) => windows.length === 1);
  data.step = usualStep();
  document.body.classList.toggle("ungrouped", !data.grouped);
  document.body.classList.toggle("single", data.single);
  byId("keys").hidden = data.keys.length === 1 && data.keys[0].name === null;
  document.body.classList.toggle("no-controls", data.single && byId("keys").hidden);
  for (const { name } of data.keys) append(byId("key"), "option", name ?? "(no key)");
  const before = window.history.state, same = data.keys.find(({ name }) => name === before?.name);
  const { number, at } = same ? before : opening(data.keys[0]);
  wanted = at;
  showKey(same ?? data.keys[0], number);
  listen();
}

start();
