// Draws the charts that content.py describes, and holds what all of Plotly's pictures share.
"use strict";

const INK = "#1d2733";
const CHART_HEIGHT = 250;
const [LEGEND_ROW_HEIGHT, LETTER_WIDTH, LETTERS_OF_SYMBOL] = [20, 8, 7];
const [MANY_DOTS, MANY_CURVES] = [300, 8]; // More than these are drawn more lightly.
// A curve that changes by less than this share of its size is flat, but for rounding.
const FLAT = 1e-6;
const NUMBERS = { exponentformat: "power", minexponent: 6, separatethousands: true };
// On a touch screen, a drag must scroll the page and not zoom a picture.
const IS_TOUCH = matchMedia("(pointer: coarse)").matches;

function axisLayout(title, more = {}) {
  return {
    title: { text: plain(title) },
    automargin: true,
    zeroline: false,
    gridcolor: "#edf0f4",
    ticklabelstandoff: 3,
    ...NUMBERS,
    ...more,
  };
}

// Draws or redraws a picture. A reader's zoom stays for as long as layout.uirevision does.
function drawPicture(container, traces, layout) {
  const shared = {
    width: container.clientWidth,
    margin: { l: 44, r: IS_TOUCH ? 10 : 30, t: 10, b: 30 },
    font: { family: "system-ui, sans-serif", size: 12, color: INK },
    legend: { orientation: "h", x: 0, y: 1, yanchor: "bottom", tracegroupgap: 0 },
    hoverlabel: { namelength: -1 },
    modebar: { orientation: "v" },
    dragmode: IS_TOUCH ? false : "zoom",
  };
  const config = {
    displaylogo: false,
    showTips: false,
    displayModeBar: IS_TOUCH ? false : "hover",
    modeBarButtons: [["zoom2d", "pan2d", "resetScale2d", "toImage"]],
  };
  return Plotly.react(container, traces, { ...shared, ...layout }, config);
}

// Returns the least and the greatest finite value, and the least positive one.
function extremes(values) {
  let [low, high, leastPositive] = [Infinity, -Infinity, Infinity];
  for (let k = 0; k < values.length; k++) {
    const value = values[k] ?? NaN;
    if (value < low) low = value;
    if (value > high) high = value;
    if (value > 0 && value < leastPositive) leastPositive = value;
  }
  return { low, high, leastPositive };
}

// Widens the range of what is flat, so that its rounding error does not fill the picture.
function unlessFlat(low, high) {
  if (!(low <= high)) return [0, 1];
  if (high - low > FLAT * Math.max(Math.abs(low), Math.abs(high))) return [low, high];
  return high === 0 ? [0, 1] : [low - 0.05 * Math.abs(high), high + 0.05 * Math.abs(high)];
}

// Over a few decades, Plotly would label a logarithmic axis with bare digits.
function logAxis(values) {
  const { high, leastPositive } = extremes(values);
  const decades = Math.log10(high / leastPositive);
  if (decades > 3) return { type: "log", dtick: Math.ceil(decades / 7) };
  return { type: "log", tickformat: "~g", ...(decades > 0.7 && { dtick: "D2" }) };
}

function ruler(axis, at) {
  const other = axis === "x" ? "y" : "x";
  const ends = { [`${axis}0`]: at, [`${axis}1`]: at, [`${other}0`]: 0, [`${other}1`]: 1 };
  const line = { color: "#5b6876", width: 1, dash: "dot" };
  return { type: "line", [`${other}ref`]: "paper", line, ...ends };
}

function curveTrace(curve, x, colour) {
  const trace = { x, y: curve.y, customdata: curve.snapshots, yhoverformat: ".6~g" };
  switch (curve.style) {
    case "band": {
      const outline = { x: [...x, ...[...x].reverse()], y: [...curve.y, ...[...curve.top].reverse()] };
      return { ...outline, mode: "none", fill: "toself", fillcolor: `${colour}38`, hoverinfo: "skip" };
    }
    case "bars":
      return { ...trace, type: "bar", marker: { color: colour } };
    case "dots":
      return { ...trace, mode: "markers", marker: { color: colour, size: x.length > MANY_DOTS ? 3 : 6 } };
    case "rings": {
      const marker = { color: "white", size: 9, line: { color: colour, width: 2 } };
      return { ...trace, mode: "markers", marker };
    }
    default: {
      const line = { color: colour, width: 2, dash: curve.style === "dashed" ? "dash" : "solid" };
      return { ...trace, line, mode: curve.hasDots || x.length === 1 ? "lines+markers" : "lines" };
    }
  }
}

// Draws a chart. `cursor` is a place on its horizontal axis to mark.
function drawChart(container, chart, { clock, colours }, { isLog = false, cursor = null } = {}) {
  const isDated = !chart.x_label && clock.hasDates;
  const position = (x) => (isDated ? clock.position(x) : x);
  const named = new Set();
  const traces = chart.curves.map((curve) => {
    const showlegend = Boolean(curve.name) && !named.has(curve.name);
    if (showlegend) named.add(curve.name);
    const trace = curveTrace(curve, curve.x.map(position), colours[curve.colour % colours.length]);
    if (!curve.name && chart.curves.length > MANY_CURVES) trace.opacity = 0.35;
    const hoverinfo = curve.name ? "x+y+name" : "x+y";
    return { name: plain(curve.name), legendgroup: curve.name, showlegend, hoverinfo, ...trace };
  });
  const all = (key) => chart.curves.flatMap((curve) => curve[key]);
  const { low, high } = extremes(all("y"));
  const range = unlessFlat(low, high);
  const yaxis = axisLayout(chart.y_label, isLog ? logAxis(all("y")) : { type: "linear" });
  if (!isLog && range[1] !== high) yaxis.range = range;
  const xScale = chart.is_log_x ? logAxis(all("x")) : { type: isDated ? "date" : "linear" };
  const xaxis = axisLayout(chart.x_label || (isDated ? "" : "time"), xScale);
  const legendLetters = [...named].reduce((sum, name) => sum + name.length + LETTERS_OF_SYMBOL, 0);
  const shapes = [];
  if (chart.level !== null && !isLog) shapes.push(ruler("y", chart.level));
  if (cursor !== null) shapes.push(ruler("x", position(cursor)));
  return drawPicture(container, traces, {
    height: (chart.height ?? CHART_HEIGHT) + LEGEND_ROW_HEIGHT * Math.ceil((LETTER_WIDTH * legendLetters) / container.clientWidth),
    showlegend: named.size > 0,
    uirevision: `${chart.title} ${isLog}`,
    hovermode: "closest",
    hoverdistance: 60,
    bargap: 0.05,
    xaxis,
    yaxis,
    shapes,
  });
}
