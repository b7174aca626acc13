// Users' text reaches the document only through textContent, and plotly only through label().
"use strict";

const byId = (id) => document.getElementById(id);
const data = JSON.parse(byId("data").textContent);

const COLOURS = data.colours;
const INK = "#1f2937", GREY = "#8a93a1", MARK = "#d55e00";
const MAX_BARS = 25, FIRST_ROWS = 100, MAX_HOVERED = 8, MAX_NAMED = 5, MAX_LABELLED = 30;
const LAYERS = ["ineligible", "point", "site", "outlier", "fixed", "center"];
const AXIS = { gridcolor: "#eceef1", zeroline: false, automargin: true };
const UNIT = data.unit;
/** Two clicks within so many milliseconds are a double click. */
const DOUBLE_CLICK = 400;
// Where a finger scrolls the page, a drag must not zoom a plot.
const SWIPES = matchMedia("(any-pointer: coarse), (max-width: 860px)");

const hiddenGroups = new Set();
let key, chosen, allRows = false;
/** The moment that the reader last chose. A change of key goes to the window nearest to it. */
let wanted;
/** The names of groups and columns, as short as the plots need them at this width. */
let brief;

/** Plotly reads tags, entities and %{templates} in its labels. */
const label = (text) => text.replaceAll("&", "&amp;").replaceAll("<", "&lt;").replaceAll(">", "&gt;").replaceAll("%", "&#37;");

function shortened(text, most) {
  const letters = [...text];
  return letters.length > most ? letters.slice(0, most).join("") + "…" : text;
}

/** Shortens names so that they still differ: those that begin alike keep the part where they part. */
function toldApart(names, most) {
  const namesakes = new Map(), result = names.map((name) => shortened(name, most));
  result.forEach((short, n) => (namesakes.get(short) ?? namesakes.set(short, []).get(short)).push(n));
  for (const alike of namesakes.values()) {
    if (alike.length === 1 || names[alike[0]] === result[alike[0]]) continue;
    const letters = alike.map((n) => [...names[n]]), head = Math.floor(most / 3), room = most - head;
    const parting = letters[0].findIndex((letter, at) => letters.some((other) => other[at] !== letter));
    const from = Math.min((parting < 0 ? letters[0].length : parting) - 3, minimum(letters.map(({ length }) => length)) - room);
    const shorts = letters.map((own) => `${own.slice(0, head).join("")}…${shortened(own.slice(from).join(""), room)}`);
    const enough = new Set(shorts).size === shorts.length;
    alike.forEach((n, at) => (result[n] = enough ? shorts[at] : `${shorts[at]} (${at + 1})`));
  }
  return result;
}

/** Ticks are plain numbers, unless those would be too long to read. */
function axisFor(values) {
  const largest = values.reduce((most, value) => Math.max(most, Math.abs(value)), 0);
  return { ...AXIS, exponentformat: largest > 1e-6 && largest < 1e15 ? "none" : "e", separatethousands: largest >= 1e4 };
}

const colour = (group) => COLOURS[data.shades[group]] ?? GREY;
const whole = (n) => n.toLocaleString("en-US");
const several = (n, noun) => `${whole(n)} ${noun}${n === 1 ? "" : "s"}`;
const clock = (time) => (time ?? "").replace("T", " ").replace(/(:00)?Z$/, "");
const point = ([x, y, group, id, time, size, kept, features, rank]) => ({ x, y, group, id, time, size, kept, features, rank });
const moment = (summary) => (key.timed ? (summary.end ?? summary.time).replace("Z", "") : summary.position ?? summary.count);
const instant = ({ end, time, position }) => (end ?? time ? Date.parse(end ?? time) : position ?? 0);
const minimum = (values) => values.reduce((a, b) => Math.min(a, b));
const inUnits = (text) => (UNIT ? `${text} ${text === "1" ? UNIT.replace(/s$/, "") : UNIT}` : text);
const isWhole = ({ end, position }) => data.run.window === "all" || (!end && position === null);
/** A row of a balance's table is an attribute, a value, its centers, its quota, and how that is missed. */
const missed = ({ balance = [] }) => balance.filter((row) => row[4]);
/** A radius may be asked for with groups that have no quotas. */
const isFree = ({ fewest, quotas }) => Boolean(fewest) && !quotas.length;
const scope = (summary) => (summary.thinned ? "the sketch" : isWhole(summary) ? "the input" : "the window");
/** A fixed place goes by the first text of its row, where the report was given their file. */
const placeName = ({ id, kept }) => Object.values(kept).find((text) => isNaN(text)) ?? `place ${id}`;

/** To four digits, and outward, so that a bound still holds: 1 rounds up, and -1 down. */
function rounded(bound, way, digits = 4) {
  const x = Number(bound.toPrecision(11)); // without its margin for float errors
  let near = Number(x.toPrecision(digits));
  if ((x - near) * way > 0) near += way * 10 ** (Number(x.toExponential().split("e")[1]) + 1 - digits);
  near = Number(near.toPrecision(digits));
  return near && (near < 1e-6 || near >= 1e15) ? near.toExponential() : near.toLocaleString("en-US", { maximumSignificantDigits: digits });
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
  Plotly.react(id, traces, {
    font: { family: "system-ui, sans-serif", size: 12, color: INK },
    margin: { l: 10, r: SWIPES.matches ? 10 : 30, t: 30, b: 10 },
    modebar: { orientation: "v" },
    legend: { orientation: "h", x: 0, y: 1, yanchor: "bottom", tracegroupgap: SWIPES.matches ? 16 : 0, itemsizing: "constant", itemdoubleclick: false },
    hovermode: "closest",
    dragmode: SWIPES.matches ? false : "zoom",
    ...layout,
  }, {
    responsive: true, displaylogo: false, modeBarButtons: [["zoom2d", "pan2d", "autoScale2d", "toImage"]],
    displayModeBar: SWIPES.matches ? false : "hover", doubleClickDelay: DOUBLE_CLICK, ...config,
  });
}

/** A toolbar's buttons are for the mouse, so the keyboard passes them by. */
function skipToolbars() {
  for (const button of document.querySelectorAll(".modebar-btn")) button.tabIndex = -1;
}

function extent(summary) {
  if (summary.end) return `${clock(summary.start)} to ${clock(summary.end)} UTC`;
  if (isWhole(summary)) return "the whole input";
  return `points ${whole(summary.position - summary.count + 1)} to ${whole(summary.position)}` +
    (key.timed ? `, up to ${clock(summary.time)} UTC` : "");
}

function describe(summary) {
  const { given, partial, thinned } = summary;
  return [extent(summary), given && `summary ${given[0]} of ${given[1]} for this window`, partial && "partial", thinned && "thinned"].filter(Boolean).join(", ");
}

function verdict({ count, centers, fixed, outliers, radius, optimum, fewest }) {
  if (radius === null) return `${several(count, "point")}, and ${centers.length + fixed.length ? "some have no way to a center" : "no center"}, so there is no radius.`;
  const left = outliers.length && several(outliers.length, "outlier");
  const but = data.weighted ? ` that have weight${left ? `, but for ${left},` : ""}` : left ? ` but ${left}` : "";
  const serving = [centers.length && several(centers.length, "center"), fixed.length && several(fixed.length, "fixed place")];
  return `${several(count, "point")}, all${but} within ${atMost(radius)} of ` +
    `${centers.length + fixed.length > 1 ? "one of " : ""}${serving.filter(Boolean).join(" or ") || "0 centers"}. ` +
    (!fewest ? `No fair choice gets under ${atLeast(optimum)}.`
      : fewest.bound < centers.length ? `A radius of ${inUnits(fewest.radius)} takes at least ${several(fewest.bound, "center")}.`
      : `No fewer centers can reach a radius of ${inUnits(fewest.radius)}.`);
}

/** Says of which choices the optimum bound speaks. */
function rivals(summary) {
  const quotas = missed(summary).length ? "that miss the quotas no further" : data.grouped && !isFree(summary) && "that meet the quotas";
  return [data.sites ? "sites" : "centers", (!quotas || summary.fewest) && "of the same number", quotas].filter(Boolean).join(" ");
}

function meaning(summary) {
  const { radius, optimum, outliers, fixed } = summary, ratio = radius / optimum;
  if (radius === null) return "";
  return `The radius is how far the farthest point is from its nearest center${fixed.length ? " or fixed place" : ""}` +
    `${outliers.length ? ", outliers aside" : ""}. Here it is at most ${atMost(radius)}, the radius bound. ` +
    `With any other ${rivals(summary)} it would be at least ${atLeast(optimum)}, the optimum bound. ` +
    (radius <= optimum * (1 + 1e-9) ? "So none do better. " : ratio < 1000 ? `So it is at most ${rounded(ratio, 1, 3)} times the best possible. ` : "") + data.measure;
}

/** A group falls short only if the window has no more of its points that may be centers. */
function shortfalls(summary) {
  const noun = data.run.window && !data.run.eligible && !summary.fixed.length ? "point" : "eligible point";
  const said = summary.lacks.slice(0, MAX_NAMED).map(([group, lack]) => {
    const given = summary.centers.filter((each) => point(each).group === group).length;
    const only = given ? `only ${several(given, noun)}` : `no ${noun}`;
    return data.grouped
      ? `${data.groups[group]} gave ${whole(given)} of the ${several(given + lack, "center")} that it owes, since ${scope(summary)} has ${only} of that group.`
      : `The run asked for ${several(given + lack, "center")}, but ${scope(summary)} has ${only}.`;
  });
  const more = summary.lacks.length - said.length;
  return said.length > 0 && `Short: ${said.join(" ")}${more ? ` The same goes for ${several(more, "other group")}.` : ""}`;
}

function imbalance(summary) {
  const rows = missed(summary), more = rows.length - MAX_NAMED;
  const said = rows.slice(0, MAX_NAMED).map(([attribute, value, count, , state]) => `${attribute}=${value} has ${count} (${state})`);
  return rows.length > 0 && `Out of balance: no choice from ${scope(summary)} meets every quota, and this one misses them by the least. ` +
    `${said.join(", ")}${more > 0 ? `, and ${whole(more)} more` : ""}.`;
}

function cautions(summary) {
  return [
    shortfalls(summary),
    imbalance(summary),
    summary.late > 0 && `Late: since the summary before, ${several(summary.late, "record")} came too late for a window.`,
    summary.end && instant(summary) !== wanted && "This key has no summary of the window that you chose. This is its nearest.",
    summary.partial && "Partial: the run was ended before this window was, so it may lack points.",
    summary.thinned && "Thinned: the sketch dropped points to stay under its cap, or before k or a quota was raised. Both bounds hold, but they may be far apart.",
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
  const marks = [
    ["partial", "circle-open", MARK, ({ partial }) => partial],
    ["thinned", "diamond-open", COLOURS[6], ({ thinned }) => thinned],
    ["short of a quota", "triangle-down-open", COLOURS[9], ({ lacks }) => lacks.length],
    ["out of balance", "triangle-down-open", COLOURS[9], (summary) => missed(summary).length],
  ].map(([name, symbol, color, applies]) => {
    const own = windows.filter(applies);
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
    legend: { orientation: "h", x: 0, y: 1, yanchor: "bottom", ...(SWIPES.matches && { itemclick: false, itemdoubleclick: false }) },
    xaxis: { ...(timed ? AXIS : axisFor(x)), anchor: "y2", type: timed ? "date" : "linear", title: { text: timed ? "end of the window (UTC)" : "points so far" } },
    yaxis: { ...axisFor(values("radius")), domain: [0.36, 1], rangemode: "tozero", title: { text: UNIT.length > 7 ? UNIT : UNIT ? `distance (${UNIT})` : "distance" } },
    yaxis2: { ...axisFor(values("count")), domain: [0, 0.27], nticks: 3, rangemode: "tozero", title: { text: "points" } },
  });
}

/** Groups with a quota or a center. Past the limit, those with the fewest centers share the last bar. */
function barsOf(summary) {
  const given = new Map(), quotas = new Map(summary.quotas), lows = new Map(summary.lows);
  for (const { group } of summary.centers.map(point)) given.set(group, (given.get(group) ?? 0) + 1);
  const bars = [...new Set([...quotas.keys(), ...given.keys()])].sort((a, b) => a - b).map((group) => ({
    name: data.groups[group], short: brief.groups[group], color: colour(group), centers: given.get(group) ?? 0, quota: quotas.get(group) ?? 0, low: lows.get(group),
  }));
  if (bars.length <= MAX_BARS) return bars;
  const rest = bars.sort((a, b) => b.centers - a.centers).splice(MAX_BARS - 1);
  const total = (field) => rest.reduce((sum, bar) => sum + bar[field], 0);
  const name = `${whole(rest.length)} other groups`, owed = rest.reduce((sum, { low, quota }) => sum + (low ?? quota), 0);
  return [...bars, { name, short: name, color: GREY, centers: total("centers"), quota: total("quota"), low: owed < total("quota") ? owed : undefined }];
}

function drawQuotas(summary) {
  const bars = barsOf(summary), y = bars.map((_, row) => row), each = (field) => bars.map((bar) => bar[field]);
  const ranged = y.filter((row) => bars[row].low > 0), names = each("short");
  const free = isFree(summary);
  const shares = bars.map(({ centers, quota, low }) => (free ? whole(centers) : low === undefined ? `${centers} of ${quota}` : `${centers} (${low} to ${quota}${SWIPES.matches ? "" : " allowed"})`));
  // A range's outline is faint, since a group owes only its low end, and that has a firm one.
  const outlines = bars.map(({ low }) => (low === undefined && !free ? INK : "#c5cad3"));
  const bar = {
    type: "bar", orientation: "h", y, hoverinfo: "text",
    hovertext: bars.map(({ name }, row) => `${label(shortened(name, 200))}: ${shares[row]}`),
  };
  byId("shares").textContent = free ? "No group has a quota." : [
    bars.some(({ low }) => low !== 0) && "A dark outline is how many centers a group owes.",
    summary.lows.length && "A faint outline is the most that a group may give, and it need not be filled.",
    summary.lows.length && summary.k !== null && `The total asked for is ${whole(summary.k)}.`,
  ].filter(Boolean).join(" ");
  const height = 30 + (bars.length > 10 ? 19 : 26) * Math.max(bars.length, 2);
  byId("quotas").style.height = `${height}px`;
  plot("quotas", [
    { ...bar, name: "centers", x: each("centers"), marker: { color: each("color") } },
    { ...bar, name: "quota", x: each(free ? "centers" : "quota"), text: shares, textposition: "outside", constraintext: "none", cliponaxis: false, marker: { color: "rgba(0,0,0,0)", line: { color: outlines, width: 1.2 } } },
    { ...bar, name: "least", x: ranged.map((row) => bars[row].low), y: ranged, hoverinfo: "skip", marker: { color: "rgba(0,0,0,0)", line: { color: INK, width: 1.2 } } },
  ], {
    barmode: "overlay", bargap: 0.35, showlegend: false, height, dragmode: false,
    margin: { l: 10, r: 12 + 6.5 * Math.max(0, ...shares.map(({ length }) => length)), t: 10, b: 10 },
    xaxis: { visible: false, fixedrange: true, range: [0, 1.05 * Math.max(1, ...each("quota"), ...each("centers"))] },
    yaxis: { ...AXIS, showgrid: false, fixedrange: true, range: [bars.length - 0.5, -0.5], ticklabelstandoff: 8, tickvals: y, ticktext: names.map(label) },
  }, { displayModeBar: false });
}

function fillBalance({ balance }) {
  byId("values").replaceChildren();
  balance.forEach(([attribute, value, count, quota, state], n) => {
    const row = append(byId("values"), "tr"), opens = attribute !== balance[n - 1]?.[0];
    row.classList.toggle("opens", opens);
    row.classList.toggle("missed", Boolean(state));
    for (const text of [opens ? attribute : "", value, count, quota, state]) append(row, "td", text);
  });
}

function drawRanks({ radii }) {
  const x = radii.map((_, n) => n + 1);
  plot("ranks", [{
    x, y: radii, mode: radii.length > 60 ? "lines" : "lines+markers", line: { width: 1.6, color: INK }, hoverinfo: "text",
    hovertext: radii.map((radius, n) => (radius === null ? "" : `the first ${whole(n + 1)}: ${atMost(radius)}`)),
  }], {
    showlegend: false, dragmode: false, margin: { l: 10, r: 10, t: 10, b: 10 },
    xaxis: { ...axisFor(x), dtick: radii.length <= 12 ? 1 : undefined, title: { text: "centers, in order of rank" } },
    yaxis: { ...axisFor(radii), rangemode: "tozero", title: { text: UNIT ? `radius (${UNIT})` : "radius" } },
  }, { displayModeBar: false });
}

function clusterSize({ size }, { error, count }) {
  if (size === null) return "";
  return whole(size) + (error ? ` (${whole(Math.max(0, size - error))} to ${whole(Math.max(size, Math.min(count, size + error)))})` : "");
}

function hover(role, p, summary) {
  const most = SWIPES.matches ? 18 : 40, group = brief.groups[p.group], size = clusterSize(p, summary);
  const named = (names, values) => Object.entries(values).filter(([, value]) => value).slice(0, MAX_HOVERED)
    .map(([column, value]) => `${names[column]}: ${shortened(value, most)}`);
  const lines = [
    group ? `${role} of ${group}` : role, p.rank && `rank ${p.rank}`, ...named(brief.kept, p.kept), size && `cluster size ${size}`,
    p.id && `id ${shortened(p.id, 2 * most)}`, clock(p.time), ...named(brief.features, p.features),
  ];
  return lines.filter(Boolean).map(label).join("<br>");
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

/** Marks that are within a hundredth of the plot hide each other, so each pile gets its number. */
function piles(marks, all) {
  const [width, height] = ["x", "y"].map((axis) => (-minimum(all.map((p) => -p[axis])) - minimum(all.map((p) => p[axis]))) / 100);
  const found = [];
  for (const { x, y } of marks) {
    const pile = found.find((each) => Math.abs(each.x - x) <= width && Math.abs(each.y - y) <= height);
    if (pile) pile.count += 1;
    else found.push({ x, y, count: 1 });
  }
  return found.filter(({ count }) => count > 1);
}

/** The numbers of outliers that hide each other, and the names of the fixed places. */
function annotations(traces, fixed) {
  const marks = (own) => own.filter(({ visible }) => visible === true).flatMap(({ x, y }) => x.map((_, n) => ({ x: x[n], y: y[n] })));
  const [outliers, places] = ["outlier", "fixed"].map((role) => marks(traces.filter(({ meta }) => meta === role)));
  const names = toldApart(fixed.map(placeName), 20), style = { showarrow: false, bgcolor: "#ffffffb3", borderpad: 0 };
  return [
    ...(outliers.length > 1 ? piles(outliers, marks(traces)) : []).map(({ x, y, count }) => ({ ...style, x, y, text: `×${whole(count)}`, yanchor: "bottom", yshift: 8 })),
    ...(places.length > MAX_LABELLED ? [] : places).map((place, n) => ({ ...style, ...place, text: label(names[n]), yanchor: "top", yshift: -8 })),
  ];
}

/** Groups past the last colour share one trace. With one feature, each trace has its own row. */
function drawScatter(summary) {
  const flat = key.axes[1] === null, shade = (p) => data.shades[p.group];
  const name = (group) => (group < COLOURS.length ? label(brief.groups[data.shades.indexOf(group)] || "points") : "other groups");
  const sample = (summary.sample ?? []).map((row) => ({ x: key.points.x[row], y: key.points.y[row], group: key.points.group[row], barred: key.points.ineligible?.[row] }));
  const centers = summary.centers.map(point), outliers = summary.outliers.map(point);
  const shades = [...new Set([...sample, ...centers, ...outliers].map(shade))].sort((a, b) => a - b);
  const listed = new Set(), traces = [], shown = (group) => (hiddenGroups.has(group) ? "legendonly" : true);
  // A group's first trace stands for it in the legend.
  for (const [role, points, marker] of [
    ["center", centers, { opacity: 1, ...discs(centers) }],
    ["point", sample.filter((p) => !p.barred), { size: 5.5, opacity: 0.45 }],
    ["ineligible", sample.filter((p) => p.barred), { size: 7, opacity: 0.9, symbol: "circle-open", line: { width: 1.4 } }],
    ["outlier", outliers, { size: 12, symbol: "x", line: { color: INK, width: 1 } }],
  ]) {
    shades.forEach((group, row) => {
      const own = points.filter((p) => shade(p) === group);
      if (!own.length) return;
      traces.push({
        type: "scatter", mode: "markers", meta: role, name: name(group),
        legendgroup: String(group), legendrank: group, showlegend: !listed.has(group), visible: shown(String(group)),
        x: own.map((p) => p.x), y: own.map((p) => (flat ? row : p.y)),
        marker: { ...marker, color: COLOURS[group] ?? GREY, ...(role === "center" && { size: own.map(marker.size) }) },
        ...(role === "point" || role === "ineligible" ? { hoverinfo: "skip" } : { hoverinfo: "text", hovertext: own.map((p) => hover(role, p, summary)) }),
      });
      listed.add(group);
    });
  }
  const fixed = summary.fixed.map(point), titles = [...shades.map(name), ...(fixed.length ? ["fixed places"] : [])];
  if (key.sites) {
    const row = titles.push("sites") - 1;
    traces.push({
      type: "scatter", mode: "markers", meta: "site", name: "sites", legendgroup: "sites", visible: shown("sites"), hoverinfo: "skip",
      x: key.sites.x, y: flat ? key.sites.x.map(() => row) : key.sites.y, marker: { size: 8, symbol: "diamond-open", color: INK },
    });
  }
  if (fixed.length) {
    traces.push({
      type: "scatter", mode: "markers", meta: "fixed", name: several(fixed.length, "fixed place"), legendgroup: "fixed", visible: shown("fixed"),
      x: fixed.map((p) => p.x), y: fixed.map((p) => (flat ? shades.length : p.y)),
      marker: { size: 13, symbol: "square", color: INK, line: { color: "#fff", width: 1 } },
      hoverinfo: "text", hovertext: fixed.map((p) => hover("fixed place", p, summary)),
    });
  }
  const depth = ({ meta, marker }) => 2 * LAYERS.indexOf(meta) + (marker.color !== GREY);
  traces.sort((a, b) => depth(a) - depth(b));
  const rows = { tickvals: titles.map((_, row) => row), ticktext: titles, range: [titles.length - 0.5, -0.5], ticklabelstandoff: 8, fixedrange: true };
  const [across, up] = toldApart(key.axes.map((title) => title ?? ""), SWIPES.matches ? 50 : 70).map(label);
  const notes = annotations(traces, fixed), [xaxis, yaxis] = ["x", "y"].map((axis, n) => {
    if (!key.dated[n]) return axisFor(traces.flatMap((trace) => trace[axis]));
    // Plotly would take a number for a time in the reader's own zone.
    const date = (seconds) => new Date(1000 * seconds).toISOString().slice(0, -1);
    for (const trace of traces) trace[axis] = trace[axis].map(date);
    for (const note of notes) note[axis] = date(note[axis]);
    return { ...AXIS, type: "date" };
  });
  plot("scatter", traces, {
    showlegend: data.grouped || fixed.length > 0 || Boolean(key.sites), uirevision: `key ${key.name}`, annotations: notes,
    xaxis: { ...xaxis, title: { text: across.replace(" (", SWIPES.matches ? "<br>(" : " (") } },
    yaxis: { ...yaxis, ...(flat ? rows : { title: { text: up, standoff: 14 } }) },
  });
}

function caption(summary) {
  const { sample, found, count, outliers, fixed, error } = summary;
  return [
    outliers.length ? "Discs are centers, and crosses are outliers." : "Discs are centers.",
    error !== null && `Larger discs stand for more ${data.weighted ? "weight" : "points"}.`,
    summary.balance && `Colours show ${data.attributes[0]}.`,
    key.sites && "Diamonds are the sites that could be chosen.",
    fixed.length && (fixed.length > 1 ? `Squares are the ${whole(fixed.length)} fixed places.` : "The square is the fixed place."),
    sample ? `Dots are ${sample.length < found ? `a sample of ${whole(sample.length)} of ` : ""}${scope(summary)}'s ${several(found, "point")}.`
      : !data.sampled && `With --input, the report draws ${scope(summary)}'s points too.`,
    sample && key.points.ineligible && "Rings are not eligible.",
    sample && found !== count && `The summary counted ${whole(count)}, so the input differs from the run's.`,
    key.projected && "The features are projected on a plane, so points may be farther apart than they look.",
  ].filter(Boolean).join(" ");
}

function fillTable(summary) {
  const rows = [["center", summary.centers], ["fixed place", summary.fixed], ["outlier", summary.outliers]].flatMap(([role, points]) =>
    points.map((each) => ({ role, ...point(each) })).sort((a, b) => a.rank - b.rank || a.group - b.group || b.size - a.size));
  // The run's own names head its columns. Without --id, an id is the number of a row.
  const { group = "group", id = data.kept.includes("id") ? "row" : "id", time = "time" } = data.run;
  const columns = [
    ["role", (p) => p.role],
    ["rank", (p) => p.rank && whole(p.rank)],
    [data.attributes[0] ?? group, (p) => data.groups[p.group]],
    [id, (p) => (p.group === null ? `place ${p.id}` : p.id)],
    ["cluster size", (p) => clusterSize(p, summary)],
    ...data.kept.map((name, column) => [name, (p) => p.kept[column]]),
    [`${time} (UTC)`, (p) => clock(p.time)],
    ...data.features.map((name, column) => [name, (p) => p.features[column]]),
  ].filter(([, cell]) => rows.some(cell));
  byId("sizes").textContent = summary.error === null ? "" : `A cluster size is ${data.weighted ? "the weight of the points that" : "how many points"} are nearest to that row.` +
    (summary.error ? " These are estimates: the true size is in the range beside it, with 99% confidence." : "");
  if (data.unlisted) byId("sizes").append(` The table leaves out ${several(data.unlisted, "more feature")}.`);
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
      if (text.length > 20 || text.includes("\n")) Object.assign(element, { className: "long", title: text });
    }
  }
  offerWrapping();
  Object.assign(byId("all"), { hidden: listed.length === rows.length, textContent: `Show all ${whole(rows.length)} rows` });
}

/** Rows have one line each, so a value that is cut needs a way to be read. */
function offerWrapping() {
  const cut = [...document.querySelectorAll("td.long")].some((cell) => cell.scrollWidth > cell.clientWidth);
  byId("wrapping").hidden = !cut && !byId("wrap").checked;
}

function drawWindow() {
  const last = key.windows.length - 1, summary = key.windows[chosen], at = moment(summary);
  byId("key").selectedIndex = data.keys.indexOf(key);
  Object.assign(byId("window"), { max: last, value: chosen });
  byId("previous").disabled = chosen === 0;
  byId("next").disabled = chosen === last;
  byId("key").title = key.name ?? "";
  byId("when").textContent = describe(summary) + (data.single ? "" : ` (${whole(chosen + 1)} of ${whole(last + 1)})`);
  byId("verdict").textContent = verdict(summary);
  byId("meaning").textContent = meaning(summary);
  byId("cautions").replaceChildren();
  for (const caution of cautions(summary)) append(byId("cautions"), "p", caution).className = "note";
  byId("drawn").textContent = `${isWhole(summary) ? "The whole input" : "The window"} and its centers`;
  byId("legend").textContent = caption(summary);
  fillTable(summary);
  if (summary.balance) fillBalance(summary);
  else if (data.grouped) drawQuotas(summary);
  if (summary.radii) drawRanks(summary);
  if (data.drawn) drawScatter(summary);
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
  brief = Object.fromEntries(["groups", "kept", "features"].map((part) => [part, toldApart(data[part], SWIPES.matches ? 18 : 28)]));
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

/** A double click resets the zoom, so a click chooses its window only once no second has come. */
function listenToHistory() {
  let pending, pressed = -Infinity, second = false;
  byId("history").addEventListener("mousedown", ({ timeStamp }) => {
    second = !SWIPES.matches && timeStamp - pressed < DOUBLE_CLICK;
    pressed = timeStamp;
    if (second) clearTimeout(pending);
  }, true);
  byId("history").on("plotly_click", ({ event, points: [{ xaxis }] }) => {
    const number = windowUnder(event.clientX, xaxis), own = key;
    if (!second) pending = setTimeout(() => key === own && choose(number), SWIPES.matches ? 0 : pressed + DOUBLE_CLICK - performance.now());
    // Plotly leaves the focus where it was, and in the list of keys an arrow changes the key.
    byId("window").focus({ preventScroll: true });
  });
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
  if (!data.single) listenToHistory();
  byId("wrap").onchange = ({ target }) => byId("table").classList.toggle("wrapped", target.checked);
  if (!data.drawn) return;
  byId("scatter").on("plotly_legendclick", ({ data: traces, curveNumber }) => {
    const group = traces[curveNumber].legendgroup;
    if (!hiddenGroups.delete(group)) hiddenGroups.add(group);
    drawScatter(key.windows[chosen]);
    return false;
  });
  // When a new width gives a legend fewer lines, Plotly can leave it over the plot.
  for (const id of data.single ? ["scatter"] : ["scatter", "history"]) {
    byId(id).on("plotly_relayout", ({ autosize }) => autosize && Plotly.relayout(id, { "legend.y": 1 }));
    byId(id).on("plotly_afterplot", skipToolbars);
  }
  skipToolbars();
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
  byId("reading").textContent = data.reading;
  for (const [name, value] of Object.entries(data.run)) {
    const pair = append(byId("run"), "div");
    append(pair, "dt", name);
    append(pair, "dd", value);
  }
  document.body.classList.toggle("whole", data.keys.every(({ windows }) => windows.every(isWhole)));
  document.body.classList.toggle("ungrouped", !data.grouped);
  document.body.classList.toggle("single", data.single);
  const [first] = data.keys[0].windows;
  byId("map").hidden = !data.drawn;
  byId("bars").hidden = Boolean(first.balance);
  if (first.balance) byId("limit").textContent = ", and each attribute has its own quotas";
  byId("balance").hidden = !first.balance;
  byId("ranked").hidden = !first.radii;
  document.body.classList.toggle("ranked", Boolean(first.radii));
  byId("keys").hidden = data.keys.length === 1 && data.keys[0].name === null;
  document.body.classList.toggle("no-controls", data.single && byId("keys").hidden);
  for (const name of toldApart(data.keys.map(({ name }) => name ?? "(no key)"), 40)) append(byId("key"), "option", name);
  const before = window.history.state, same = data.keys.find(({ name }) => name === before?.name);
  const { number, at } = same ? before : opening(data.keys[0]);
  wanted = at;
  showKey(same ?? data.keys[0], number);
  listen();
}

start();
