// Looks up values in one field of a stack, and draws a frame of it as a map or as a profile.
"use strict";

const LOG_DECADES = 8; // A logarithmic scale reaches at most so far below its top.
const SIGNED = 0.01; // A field is drawn as signed if it falls below 0 by this share of its peak.
const SEA = "#d3e1ec";
const NARROW = 520; // Below this width, the colour bar lies above the map.
const evenly = (colours) => colours.map((colour, k) => [k / (colours.length - 1), colour]);
const VIRIDIS = ["#440154", "#46327e", "#365c8d", "#277f8e", "#1fa187", "#4ac16d", "#a0da39", "#fde725"];
const PALETTES = {
  plain: evenly(VIRIDIS),
  time: evenly([...VIRIDIS].reverse()),
  signed: evenly(["#2166ac", "#92c5de", "#f7f7f7", "#f4a582", "#b2182b"]),
  // Over a map, a density fades out as it nears 0, and so lets the land show.
  overLand: [
    [0, "rgba(255,237,160,0)"],
    [0.05, "rgba(255,237,160,1)"],
    [0.3, "rgba(254,178,76,1)"],
    [0.55, "rgba(252,98,46,1)"],
    [0.8, "rgba(208,14,33,1)"],
    [1, "rgba(128,0,38,1)"],
  ],
  land: evenly(["#55534e", "#f6f4ec"]),
};

// One field of a stack, unpacked. A cell is an index into one frame; a point is its coordinates.
class Field {
  constructor(stack, description, values, backdrop) {
    Object.assign(this, { stack, values, backdrop, name: description.name });
    this.isTime = description.is_time;
    this.size = values.length / stack.frames.length;
    this.extremes = extremes(values);
  }

  inFrame(frame) {
    return this.values.subarray(frame * this.size, (frame + 1) * this.size);
  }

  // Returns the cell whose values span the widest range, or -1 if there is only one frame.
  mostChangingCell() {
    if (this.stack.frames.length < 2) return -1;
    const [low, high] = [Infinity, -Infinity].map((start) => new Float64Array(this.size).fill(start));
    this.values.forEach((value, k) => {
      const cell = k % this.size;
      if (value < low[cell]) low[cell] = value;
      if (value > high[cell]) high[cell] = value;
    });
    const spans = high.map((top, cell) => top - low[cell]);
    return spans.indexOf(Math.max(extremes(spans).high, 0));
  }

  // Returns the percentage of the habitat's points that have a value, in each frame.
  coverage() {
    const count = (values) => values.reduce((sum, value) => sum + !Number.isNaN(value), 0);
    const inside = this.backdrop ? count(this.backdrop) : this.size;
    this.percentages ??= this.stack.frames.map((_, frame) => (100 * count(this.inFrame(frame))) / inside);
    return this.percentages;
  }

  coordinate(frame, axis, index) {
    const { start, step } = this.stack.frames[frame];
    return start[axis] + index * step[axis];
  }

  indexAlong(frame, axis, coordinate) {
    const { start, step } = this.stack.frames[frame];
    return clamp(Math.round((coordinate - start[axis]) / step[axis]), 0, this.stack.shape[axis] - 1);
  }

  strideOf(axis) {
    return this.stack.shape.slice(axis + 1).reduce((a, b) => a * b, 1);
  }

  cellAt(frame, point) {
    const { sites } = this.stack;
    if (!sites) {
      const along = point.map((at, axis) => this.indexAlong(frame, axis, at) * this.strideOf(axis));
      return along.reduce((a, b) => a + b);
    }
    const distances = sites[0].map((_, k) => Math.hypot(...point.map((at, a) => at - sites[a][k])));
    return distances.indexOf(extremes(distances).low);
  }

  pointOf(frame, cell) {
    const { sites, shape } = this.stack;
    if (sites) return sites.map((coordinates) => coordinates[cell]);
    return shape.map((n, a) => this.coordinate(frame, a, Math.floor(cell / this.strideOf(a)) % n));
  }

  // Returns the value nearest to a point. Along a branch, the domain may shrink away from it.
  valueAt(frame, point) {
    const { bounds, step } = this.stack.frames[frame];
    const isBeyond = (at, a) => at < bounds[a][0] - step[a] || at > bounds[a][1] + step[a];
    return point.some(isBeyond) ? NaN : this.inFrame(frame)[this.cellAt(frame, point)];
  }

  // Returns the rows of a plane through `values`. In 3D, `view.layer` counts along `view.across`.
  plane(values, view, convert) {
    const [across, up] = view.axes.map((axis) => this.strideOf(axis));
    const [width, height] = view.axes.map((axis) => this.stack.shape[axis]);
    const first = this.stack.shape.length === 3 ? view.layer * this.strideOf(view.across) : 0;
    return indices(height).map((j) =>
      Float64Array.from({ length: width }, (_, i) => convert(values[first + i * across + j * up])),
    );
  }
}

// Returns how values become colours or heights: `convert` gives a number within `range`.
function scaleOf(field, view, clock) {
  const { low, high, leastPositive } = view.fitsFrame ? extremes(field.inFrame(view.frame)) : field.extremes;
  const palette = field.backdrop && !field.stack.sites ? PALETTES.overLand : PALETTES.plain;
  if (view.isLog && high > 0) {
    const floor = Math.max(leastPositive, high / 10 ** LOG_DECADES);
    const range = unlessFlat(Math.log10(floor), Math.log10(high));
    const span = range[1] - range[0];
    const gap = span > 4 ? 2 : 1; // A phone has room for about five labels.
    const powers = indices(Math.ceil(span) + 2).map((k) => Math.floor(range[1]) - gap * k);
    const factors = span > 2 ? [1] : span > 0.7 ? [1, 2, 5] : [];
    const marks = powers.flatMap((power) => factors.map((factor) => power + Math.log10(factor)));
    const tickvals = marks.length ? marks : range;
    const ticks = { tickvals, ticktext: tickvals.map((mark) => formatNumber(10 ** mark, 3)) };
    return { range, palette, ticks, isLog: true, convert: (value) => Math.log10(Math.max(value, floor)) };
  }
  const linear = { range: unlessFlat(low, high), palette, ticks: {}, convert: (value) => value };
  if (field.isTime) {
    // A whole time is a midnight or an anniversary, which reads best.
    const tidy = high - low > 5 ? Math.round : (t) => t;
    const tickvals = [0.12, 0.5, 0.88].map((share) => tidy(low + share * (high - low)));
    const isDated = clock.hasDates && low <= high;
    const ticks = isDated ? { tickvals, ticktext: tickvals.map((t) => clock.text(t, high)) } : {};
    return { ...linear, palette: PALETTES.time, ticks };
  }
  if (high > 0 && low < -SIGNED * high && view.axes.length > 1) {
    const peak = Math.max(high, -low);
    return { ...linear, range: [-peak, peak], palette: PALETTES.signed };
  }
  // What is far from 0 everywhere must not fade out at its least value.
  return Math.abs(low) > SIGNED * Math.abs(high) ? { ...linear, palette: PALETTES.plain } : linear;
}

function axisOf(field, view, axis, more = {}) {
  const { units, frames } = field.stack;
  const title = AXES[axis] + (units ? ` (${units})` : "");
  const range = [...frames[view.frame].bounds[axis]];
  return axisLayout(title, { range, exponentformat: "none", ...more });
}

function pinTrace(view, colours, heightOf, onSites = false) {
  const color = view.pins.map((_, k) => colours[k]);
  return {
    x: view.pins.map((point) => point[view.axes[0]]),
    y: view.pins.map(heightOf),
    mode: "markers",
    // On a site, a ring leaves the site's own colour in sight.
    marker: onSites
      ? { color, size: 20, symbol: "circle-open", line: { width: 3 } }
      : { color, size: 12, line: { color: "white", width: 2 } },
    hoverinfo: "skip",
  };
}

function drawProfile(container, field, view, { clock, colours }) {
  const { range, isLog } = scaleOf(field, view, clock);
  const margin = 0.05 * (range[1] - range[0]);
  const y = Array.from(field.inFrame(view.frame));
  const x = y.map((_, cell) => field.pointOf(view.frame, cell)[0]);
  const mode = field.stack.sites ? "markers" : "lines";
  const profile = { x, y, mode, line: { color: INK, width: 2 }, hoverinfo: "none" };
  const pins = pinTrace(view, colours, (point) => field.valueAt(view.frame, point));
  return drawPicture(container, [profile, pins], {
    height: 340,
    showlegend: false,
    hovermode: "x",
    uirevision: `${field.stack.name} ${field.name} ${isLog}`,
    xaxis: axisOf(field, view, 0, { showspikes: true, spikemode: "across", spikethickness: 1 }),
    yaxis: axisLayout(field.name, {
      type: isLog ? "log" : "linear",
      range: [range[0] - margin, range[1] + margin],
    }),
  });
}

function drawMap(container, field, view, { clock, colours }) {
  const { stack } = field;
  const { start, step, bounds } = stack.frames[view.frame];
  const [a, b] = view.axes;
  const scale = scaleOf(field, view, clock);
  const isNarrow = container.clientWidth < NARROW;
  // Plotly cannot turn a colour bar that it has drawn.
  if (container.isNarrow !== isNarrow) Plotly.purge(container);
  container.isNarrow = isNarrow;
  const lying = { orientation: "h", y: 1, yanchor: "bottom", tickangle: 0 };
  const colorbar = { thickness: 12, outlinewidth: 0, ...NUMBERS, ...scale.ticks, ...(isNarrow && lying) };
  const grid = { type: "heatmap", x0: start[a], dx: step[a], y0: start[b], dy: step[b] };
  const traces = [];
  if (field.backdrop) {
    const z = field.plane(field.backdrop, view, (brightness) => brightness);
    const look = { colorscale: PALETTES.land, zmin: 0.3, zmax: 1, showscale: false };
    traces.push({ ...grid, ...look, z, hoverinfo: "skip" });
  }
  const values = field.inFrame(view.frame);
  if (stack.sites) {
    const seen = indices(field.size).filter((site) => !Number.isNaN(values[site]));
    const [x, y] = stack.sites.map((coordinates) => seen.map((site) => coordinates[site]));
    const size = clamp((0.45 * container.clientWidth) / Math.sqrt(field.size), 3, 14);
    const color = seen.map((site) => scale.convert(values[site]));
    const [cmin, cmax] = scale.range;
    const marker = { color, size, cmin, cmax, colorscale: scale.palette, colorbar, line: { width: 0 } };
    traces.push({ x, y, marker, mode: "markers", hoverinfo: "none" });
  } else {
    const [zmin, zmax] = scale.range;
    const look = { zmin, zmax, colorscale: scale.palette, colorbar, opacity: stack.has_relief ? 0.75 : 1 };
    traces.push({ ...grid, ...look, z: field.plane(values, view, scale.convert), hoverinfo: "none" });
  }
  traces.push(pinTrace(view, colours, (point) => point[b], Boolean(stack.sites)));

  // A map keeps its true shape, unless it is so long and thin that nothing could be seen.
  const aspect = (bounds[b][1] - bounds[b][0]) / (bounds[a][1] - bounds[a][0]);
  const trueShape = aspect > 0.15 && aspect < 4 ? { scaleanchor: "x" } : {};
  const [beside, aboveAndBelow] = isNarrow ? [60, 105] : [130, 72];
  const tallest = Math.max(300, 0.62 * window.innerHeight);
  const height = clamp((container.clientWidth - beside) * aspect, 120, tallest) + aboveAndBelow;
  const axis = { showgrid: false, constrain: "domain", ticks: "outside" };
  return drawPicture(container, traces, {
    height,
    margin: { l: 50, r: 10, t: 26, b: 46 },
    modebar: { orientation: "h" },
    showlegend: false,
    hovermode: false,
    plot_bgcolor: field.backdrop ? SEA : "#f4f6f8",
    uirevision: `${view.axes} ${bounds}`,
    xaxis: axisOf(field, view, a, axis),
    yaxis: axisOf(field, view, b, { ...axis, ...trueShape }),
  });
}
