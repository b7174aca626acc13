// Users' text reaches the document only through textContent, and plotly only through label().
"use strict";

const byId = (id) => document.getElementById(id);
const data = JSON.parse(byId("data").textContent);

const COLOURS = ["#0072b2", "#e69f00", "#009e73", "#cc79a7", "#d55e00", "#56b4e9", "#7b52ab", "#8c6d31", "#a3a800", "#b2182b"];
const INK = "#1f2937", GREY = "#8a93a1", MAX_BARS = 25;
const LAYERS = ["ineligible", "point", "outlier", "fixed", "center"];
const AXIS = { gridcolor: "#eceef1", zeroline: false, automargin: true };
const CONFIG = { responsive: true, displaylogo: false, modeBarButtons: [["zoom2d", "pan2d", "autoScale2d", "toImage"]] };

let key, chosen;

/** Plotly reads tags, entities and %{templates} in its labels, and does not wrap them. */
function label(text, most = 40) {
  const letters = [...text];
  const short = letters.length > most ? letters.slice(0, most).join("") + "…" : text;
  return short.replaceAll("&", "&amp;").replaceAll("<", "&lt;").replaceAll(">", "&gt;").replaceAll("%", "&#37;");
}

const colour = (group) => COLOURS[group] ?? GREY;
const whole = (n) => n.toLocaleString("en-US");
const several = (n, noun) => `${whole(n)} ${noun}${n === 1 ? "" : "s"}`;
const brief = (x) => String(Number(x.toPrecision(4)));
const clock = (time) => (time ?? "").replace("T", " ").replace(/(:00)?Z$/, "");
const point = ([x, y, group, id, time, vector, record, size]) => ({ x, y, group, id, time, vector, record, size });
const moment = (summary) => (key.timed ? (summary.end ?? summary.time).replace("Z", "") : summary.position ?? summary.count);

/** A count that starts afresh gives positions again, so only times keep its windows apart. */
const startsAfresh = (windows) => windows.every(({ time }) => time) &&
  windows.some(({ position, time }, n) => n && position <= windows[n - 1].position && time !== windows[n - 1].time);

function append(parent, tag, text = "") {
  const child = parent.appendChild(document.createElement(tag));
  child.textContent = text;
  return child;
}

function layout(more) {
  return {
    font: { family: "system-ui, sans-serif", size: 12, color: INK },
    margin: { l: 10, r: 30, t: 30, b: 10 },
    modebar: { orientation: "v" },
    legend: { orientation: "h", x: 0, y: 1, yanchor: "bottom", itemsizing: "constant" },
    hovermode: "closest",
    ...more,
  };
}

function extent(summary) {
  if (summary.end) return `${clock(summary.start)} to ${clock(summary.end)} UTC`;
  if (summary.position === null) return "the whole input";
  return `points ${whole(summary.position - summary.count + 1)} to ${whole(summary.position)}` +
    (key.timed ? `, up to ${clock(summary.time)} UTC` : "");
}

function describe(summary) {
  const { given, partial } = summary;
  return [extent(summary), given && `summary ${given[0]} of ${given[1]} for this window`, partial && "partial"].filter(Boolean).join(", ");
}

function verdict({ count, centers, fixed, outliers, radius, optimum }) {
  if (radius === null) return `${several(count, "point")}, and no center, so there is no radius.`;
  const but = outliers.length ? ` but ${several(outliers.length, "outlier")}` : "";
  const serving = [centers.length && several(centers.length, "center"), fixed.length && several(fixed.length, "fixed place")];
  return `${several(count, "point")}, all${but} within ${brief(radius)} of ` +
    `${centers.length + fixed.length > 1 ? "one of " : ""}${serving.filter(Boolean).join(" or ") || "0 centers"}. ` +
    `No fair choice gets under ${brief(optimum)}.`;
}

function drawHistory() {
  const x = key.windows.map(moment);
  const line = (name, field, color, more) => ({
    name, x, y: key.windows.map((summary) => summary[field]), line: { color, width: 1.6 },
    mode: x.length > 60 ? "lines" : "lines+markers", marker: { size: 5 }, ...more,
  });
  const { timed } = key, cut = key.windows.filter(({ partial }) => partial);
  const marks = {
    name: "partial", x: cut.map(moment), y: cut.map(({ count }) => count), yaxis: "y2", hoverinfo: "skip",
    mode: "markers", marker: { size: 10, symbol: "circle-open", color: "#d55e00", line: { width: 2 } },
  };
  return Plotly.react("history", [
    line("radius bound", "radius", INK),
    line("optimum bound", "optimum", GREY, { line: { color: GREY, width: 1.6, dash: "dot" } }),
    line("points", "count", GREY, { yaxis: "y2", fill: "tozeroy", fillcolor: "#8a93a133", showlegend: false }),
    ...(cut.length ? [marks] : []),
  ], layout({
    hovermode: "x unified", hoversubplots: "axis",
    legend: { orientation: "h", x: 0, y: 1, yanchor: "bottom" },
    xaxis: { ...AXIS, anchor: "y2", type: timed ? "date" : "linear", title: { text: timed ? "end of the window (UTC)" : "points so far" } },
    yaxis: { ...AXIS, domain: [0.36, 1], rangemode: "tozero", title: { text: "distance" } },
    yaxis2: { ...AXIS, domain: [0, 0.27], nticks: 3, rangemode: "tozero", title: { text: "points" } },
  }), CONFIG);
}

function drawQuotas(summary) {
  const given = new Map(), quotas = new Map(summary.quotas), lows = new Map(summary.lows);
  for (const { group } of summary.centers.map(point)) given.set(group, (given.get(group) ?? 0) + 1);
  const all = [...new Set([...quotas.keys(), ...given.keys()])].sort((a, b) => a - b);
  const groups = all.slice(0, MAX_BARS), y = groups.map((_, row) => row);
  const counts = (of) => groups.map((group) => of.get(group) ?? 0);
  const [centers, allowed] = [counts(given), counts(quotas)];
  const ranged = y.filter((row) => lows.has(groups[row]));
  const shares = y.map((row) => (ranged.includes(row) ? `${centers[row]} (${lows.get(groups[row])} to ${allowed[row]})` : `${centers[row]} of ${allowed[row]}`));
  const bar = {
    type: "bar", orientation: "h", y, hoverinfo: "text",
    hovertext: groups.map((group, row) => `${label(data.groups[group], 80)}: ${shares[row]}`),
  };
  byId("shares").textContent = "The outline is the quota: the most centers that a group may give." +
    (lows.size ? " The tick is the least." : "") +
    (lows.size && summary.k !== null ? ` The total asked for is ${whole(summary.k)}.` : "") +
    (all.length > MAX_BARS ? ` These are ${MAX_BARS} of ${whole(all.length)} groups.` : "");
  byId("quotas").style.height = `${30 + 26 * Math.max(groups.length, 2)}px`;
  Plotly.react("quotas", [
    { ...bar, name: "centers", x: centers, marker: { color: groups.map(colour) } },
    { ...bar, name: "quota", x: allowed, text: shares, textposition: "outside", cliponaxis: false, marker: { color: "rgba(0,0,0,0)", line: { color: INK, width: 1.2 } } },
    ...(ranged.length ? [{
      type: "scatter", mode: "markers", name: "least", x: ranged.map((row) => lows.get(groups[row])), y: ranged,
      hoverinfo: "skip", cliponaxis: false, marker: { symbol: "line-ns", size: 17, line: { color: INK, width: 2.5 } },
    }] : []),
  ], layout({
    barmode: "overlay", bargap: 0.35, showlegend: false, height: parseInt(byId("quotas").style.height),
    margin: { l: 10, r: lows.size ? 100 : 70, t: 10, b: 10 },
    xaxis: { visible: false, fixedrange: true, range: [0, 1.05 * Math.max(1, ...allowed, ...centers)] },
    yaxis: { ...AXIS, showgrid: false, fixedrange: true, range: [groups.length - 0.5, -0.5], ticklabelstandoff: 8, tickvals: y, ticktext: groups.map((group) => label(data.groups[group], 28)) },
  }), { ...CONFIG, modeBarButtons: false, displayModeBar: false });
}

const clusterSize = ({ size }, { error }) => (size === null ? "" : whole(size) + (error ? ` ± ${whole(error)}` : ""));

function hover(role, p, summary) {
  const group = data.groups[p.group], size = clusterSize(p, summary);
  const lines = [group ? `${role} of ${group}` : role, size && `cluster size ${size}`, p.id && `id ${p.id}`, clock(p.time), p.vector, p.record];
  return lines.filter(Boolean).map((line) => label(line, 80)).join("<br>");
}

/** Groups past the last colour share one trace. With one feature, each trace has its own row. */
function drawScatter(summary) {
  const flat = key.axes[1] === null, shade = (p) => Math.min(p.group, COLOURS.length);
  const name = (group) => (group < COLOURS.length ? label(data.groups[group] || "points", 28) : "other groups");
  const sample = (summary.sample ?? []).map((row) => ({ x: key.points.x[row], y: key.points.y[row], group: key.points.group[row], barred: key.points.ineligible?.[row] }));
  const centers = summary.centers.map(point), outliers = summary.outliers.map(point);
  const shades = [...new Set([...sample, ...centers, ...outliers].map(shade))].sort((a, b) => a - b);
  const listed = new Set(), traces = [];
  // A group's first trace stands for it in the legend.
  for (const [role, points, marker] of [
    ["center", centers, { size: 15, line: { color: INK, width: 1.8 } }],
    ["point", sample.filter((p) => !p.barred), { size: 5.5, opacity: 0.45 }],
    ["ineligible", sample.filter((p) => p.barred), { size: 5.5, opacity: 0.45, symbol: "circle-open" }],
    ["outlier", outliers, { size: 12, symbol: "x", line: { color: INK, width: 1 } }],
  ]) {
    shades.forEach((group, row) => {
      const own = points.filter((p) => shade(p) === group);
      if (!own.length) return;
      traces.push({
        type: "scatter", mode: "markers", meta: role, name: name(group),
        legendgroup: String(group), legendrank: group, showlegend: !listed.has(group),
        x: own.map((p) => p.x), y: own.map((p) => (flat ? row : p.y)),
        marker: { ...marker, color: colour(group) },
        ...(role === "point" || role === "ineligible" ? { hoverinfo: "skip" } : { hoverinfo: "text", hovertext: own.map((p) => hover(role, p, summary)) }),
      });
      listed.add(group);
    });
  }
  const fixed = summary.fixed.map(point), titles = [...shades.map(name), ...(fixed.length ? ["fixed places"] : [])];
  if (fixed.length) {
    traces.push({
      type: "scatter", mode: "markers", meta: "fixed", name: "fixed places",
      x: fixed.map((p) => p.x), y: fixed.map((p) => (flat ? shades.length : p.y)),
      marker: { size: 13, symbol: "square", color: INK, line: { color: "#fff", width: 1 } },
      hoverinfo: "text", hovertext: fixed.map((p) => hover("fixed place", p, summary)),
    });
  }
  traces.sort((a, b) => LAYERS.indexOf(a.meta) - LAYERS.indexOf(b.meta));
  const rows = { tickvals: titles.map((_, row) => row), ticktext: titles, range: [titles.length - 0.5, -0.5] };
  Plotly.react("scatter", traces, layout({
    showlegend: data.grouped,
    xaxis: { ...AXIS, title: { text: label(key.axes[0], 60) } },
    yaxis: { ...AXIS, ...(flat ? rows : { title: { text: label(key.axes[1], 60), standoff: 14 } }) },
  }), CONFIG);
}

function caption({ sample, found, count, outliers, fixed }) {
  return [
    outliers.length ? "Discs are centers, and crosses are outliers." : "Discs are centers.",
    fixed.length && "Squares are fixed places.",
    sample ? `Dots are ${sample.length < found ? `a sample of ${whole(sample.length)} of ` : ""}the window's ${several(found, "point")}.`
      : !data.sampled && "With --input, the report draws the window's points too.",
    sample && key.points.ineligible && "Hollow ones are not eligible.",
    sample && found !== count && `The summary counted ${whole(count)}, so the input differs from the run's.`,
    key.dimensions > 2 && `The ${whole(key.dimensions)} features are projected on a plane, so points may be farther apart than they look.`,
  ].filter(Boolean).join(" ");
}

function fillTable(summary) {
  byId("rows").replaceChildren();
  const sized = summary.error !== null;
  Object.assign(byId("sizes"), { hidden: !sized, textContent: summary.error ? "cluster size (99% confidence)" : "cluster size" });
  for (const [role, points] of [["center", summary.centers], ["fixed place", summary.fixed], ["outlier", summary.outliers]]) {
    for (const p of points.map(point).sort((a, b) => a.group - b.group)) {
      const row = append(byId("rows"), "tr");
      row.style.setProperty("--group", p.group === null ? INK : colour(p.group));
      append(row, "td", role);
      append(row, "td", data.groups[p.group]).className = "by-group";
      if (sized) append(row, "td", clusterSize(p, summary));
      for (const cell of [p.id, clock(p.time), p.vector, p.record]) append(row, "td", cell);
    }
  }
}

function showWindow(number) {
  const last = key.windows.length - 1;
  chosen = Math.max(0, Math.min(number, last));
  const summary = key.windows[chosen], at = moment(summary);
  Object.assign(byId("window"), { max: last, value: chosen });
  byId("previous").disabled = chosen === 0;
  byId("next").disabled = chosen === last;
  byId("when").textContent = `${describe(summary)} (${whole(chosen + 1)} of ${whole(last + 1)})`;
  byId("verdict").textContent = verdict(summary) +
    (summary.partial ? " The run was ended before this window was, so it may lack points." : "");
  byId("legend").textContent = caption(summary);
  fillTable(summary);
  if (data.grouped) drawQuotas(summary);
  drawScatter(summary);
  Plotly.relayout("history", { shapes: [{ type: "line", x0: at, x1: at, yref: "paper", y0: 0, y1: 1, line: { color: "#d55e00", width: 2 } }] });
}

/** The last windows of a file are nearly empty, so a key opens on its newest full one. */
function showKey(number) {
  key = data.keys[number];
  key.timed = Boolean(key.windows[0].end) || startsAfresh(key.windows);
  drawHistory();
  const fullest = key.windows.reduce((most, { count }) => Math.max(most, count), 0);
  showWindow(key.windows.findLastIndex(({ count }) => count >= 0.9 * fullest));
}

function start() {
  document.title = `Fair centers: ${data.title}`;
  byId("title").textContent = data.title;
  for (const note of data.notes) append(byId("notes"), "p", `Note: ${note}`).className = "note";
  byId(data.keys.length ? "report" : "empty").hidden = false;
  if (!data.keys.length) return;
  document.body.classList.toggle("ungrouped", !data.grouped);
  if (data.features.length) byId("features").textContent = data.features.join(", ");
  byId("keys").hidden = data.keys.length === 1 && data.keys[0].name === null;
  for (const { name } of data.keys) append(byId("key"), "option", name ?? "(no key)");
  showKey(0);
  byId("key").onchange = (event) => showKey(event.target.selectedIndex);
  byId("window").oninput = (event) => showWindow(Number(event.target.value));
  byId("previous").onclick = () => showWindow(chosen - 1);
  byId("next").onclick = () => showWindow(chosen + 1);
  byId("history").on("plotly_click", (event) => showWindow(event.points[0].pointIndex));
  new ResizeObserver(() => Plotly.Plots.resize("scatter")).observe(byId("scatter"));
}

start();
