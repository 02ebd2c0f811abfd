// Turns numbers, times and places into text.
"use strict";

const AXES = ["x", "y", "z"];
const DAY_MILLISECONDS = 864e5;

const byId = (id) => document.getElementById(id);
const clamp = (value, low, high) => Math.min(Math.max(value, low), high);
const indices = (count) => Array.from({ length: count }, (_, k) => k);

// Makes an element. Strings among its children stay text.
function element(tag, properties, ...children) {
  const made = Object.assign(document.createElement(tag), properties);
  made.append(...children);
  return made;
}

// Plotly reads some HTML in its labels, so a user's text is escaped for it.
function plain(text) {
  return text.replaceAll("&", "&amp;").replaceAll("<", "&lt;").replaceAll(">", "&gt;");
}

function formatNumber(value, digits = 5) {
  const rounded = Number(value.toPrecision(digits));
  const isPlain = rounded === 0 || (Math.abs(rounded) >= 1e-4 && Math.abs(rounded) < 1e7);
  return isPlain ? String(rounded) : rounded.toExponential();
}

// Converts the model's time to dates, if the case has an origin.
class Clock {
  constructor(calendar) {
    this.hasDates = Boolean(calendar);
    this.times = calendar?.times;
    this.moments = calendar?.dates.map(Date.parse);
  }

  moment(t) {
    const k = clamp(Math.floor(t), 0, this.times.length - 2);
    return this.moments[k] + (t - this.times[k]) * (this.moments[k + 1] - this.moments[k]);
  }

  // Returns where a time lies on a chart's axis.
  position(t) {
    if (!this.hasDates || t === null) return t;
    return new Date(Math.round(this.moment(t) / 1000) * 1000).toISOString().slice(0, 19);
  }

  // Returns a time as text. The hour is left out if the times in question `span` many days.
  text(t, span) {
    if (!this.hasDates) return `t = ${formatNumber(t)}`;
    const isLong = this.moment(span) - this.moment(0) > 30 * DAY_MILLISECONDS;
    return this.position(t).slice(0, isLong ? 10 : 16).replace("T", " ");
  }
}

// Returns a point's latitude and longitude, from the directions of a lattice over the domain.
function formatDegrees(globe, bounds, point) {
  const [u, v] = [0, 1].map((axis) => {
    const [low, high] = bounds[axis];
    return ((globe.size - 1) * (point[axis] - low)) / (high - low);
  });
  const [i, j] = [u, v].map((each) => clamp(Math.floor(each), 0, globe.size - 2));
  const [x, y, z] = globe.directions.map((values) => {
    const at = (a, b) => values[(i + a) * globe.size + j + b] ?? NaN;
    const row = (a) => at(a, 0) + (v - j) * (at(a, 1) - at(a, 0));
    return row(0) + (u - i) * (row(1) - row(0));
  });
  if (Number.isNaN(x + y + z)) return "";
  const angle = (radians, signs) =>
    `${Math.abs((radians * 180) / Math.PI).toFixed(3)}°${signs[Number(radians < 0)]}`;
  return `${angle(Math.atan2(z, Math.hypot(x, y)), "NS")} ${angle(Math.atan2(y, x), "EW")}`;
}
