// Ties the controls to the map, the readout under the pointer, and the series at clicked places.
"use strict";

const MOST_PINS = 5;
const CLICK_PIXELS = 8; // A press that moves further than this is a drag.
// Playing takes about so long, with each frame shown for a time between these two.
const [PLAY_MILLISECONDS, QUICKEST_FRAME, SLOWEST_FRAME] = [8000, 40, 500];

// Fills a menu, and keeps the reader's choice if it is still on offer.
function offer(menu, names) {
  const chosen = menu.value;
  if (JSON.stringify(names) === JSON.stringify([...menu.options].map((option) => option.value))) return;
  menu.replaceChildren(...names.map((name) => new Option(name, name)));
  // In a sweep, a member's u and the mean of u stand in for each other.
  const wishes = [chosen, chosen.replace(/^(mean of|sd of|share with) /, ""), `mean of ${chosen}`];
  menu.value = wishes.find((wish) => names.includes(wish)) ?? names[0];
}

class Explorer {
  constructor() {
    this.pins = []; // the points that were clicked
    this.pointer = null;
    this.player = null;
    this.queue = Promise.resolve();
    this.listen();
    for (const id of ["stack", "field"]) byId(id).onchange = () => this.load();
    for (const id of ["log", "rescale", "time", "slice"]) byId(id).oninput = () => this.draw();
    byId("across").onchange = () => {
      this.pointer = null; // It was a place in another plane.
      this.draw();
    };
    byId("play").onclick = () => this.togglePlay();
    byId("clear").onclick = () => {
      this.pins = [];
      this.draw();
    };
  }

  // Takes a page's data, which may be a newer version of those that are shown.
  show(page) {
    this.page = page;
    byId("explorer").hidden = !page.stacks.length;
    if (!page.stacks.length) return Promise.resolve();
    offer(byId("stack"), page.stacks.map((stack) => stack.name));
    byId("stack-choice").hidden = page.stacks.length < 2;
    return this.load();
  }

  // Unpacks the chosen field. Loads wait for each other, so that the last choice is what shows.
  load(snapshot = null) {
    this.queue = this.queue.then(async () => {
      const stack = this.page.stacks[byId("stack").selectedIndex];
      offer(byId("field"), stack.fields.map((field) => field.name));
      const chosen = stack.fields[byId("field").selectedIndex];
      const backdrop = stack.backdrop && (await unpack(stack.backdrop));
      const field = new Field(stack, chosen, await unpack(chosen.values), backdrop);
      const frame = this.frameToKeep(stack, snapshot);
      if (this.field?.stack.shape.length !== stack.shape.length) this.pins = [];
      this.field = field;
      Object.assign(byId("time"), { max: stack.frames.length - 1, value: frame });
      const isStill = stack.frames.length < 2;
      for (const id of ["time-controls", "rescale-choice", "history-pane"]) byId(id).hidden = isStill;
      byId("slice-controls").hidden = stack.shape.length < 3;
      byId("notes").textContent = stack.notes.join(" ");
      await this.draw();
    });
    return this.queue;
  }

  // A reader at the newest frame stays at the newest. Any other stays at the same time.
  frameToKeep({ frames, parameter }, snapshot) {
    const nearest = (distances) => distances.indexOf(Math.min(...distances));
    if (snapshot !== null) return nearest(frames.map((each) => Math.abs(each.snapshot - snapshot)));
    const [before, position] = [this.field?.stack.frames, byId("time").valueAsNumber];
    if (!before && parameter) return 0; // The report speaks of a branch's first state.
    if (!before || position === before.length - 1) return frames.length - 1;
    if (frames[position]?.at === before[position].at) return position;
    return nearest(frames.map((each) => Math.abs(each.at - before[position].at)));
  }

  // Shows the state that a point of a branch stands for, or the nearest one that the page has.
  goTo(snapshot) {
    const gaps = this.page.stacks.map(({ frames }) =>
      Math.min(...frames.map((each) => Math.abs(each.snapshot - snapshot))),
    );
    if (!gaps.length) return;
    byId("stack").selectedIndex = gaps.indexOf(Math.min(...gaps));
    this.load(snapshot);
  }

  // Reads the controls.
  view() {
    const { shape } = this.field.stack;
    const [frame, across] = [byId("time").valueAsNumber, Number(byId("across").value)];
    const slider = byId("slice");
    if (shape.length === 3 && Number(slider.max || NaN) !== shape[across] - 1) {
      const share = slider.max ? slider.valueAsNumber / Math.max(slider.max, 1) : 0.5;
      Object.assign(slider, { max: shape[across] - 1, value: Math.round(share * (shape[across] - 1)) });
    }
    const axes = indices(shape.length).filter((axis) => shape.length < 3 || axis !== across);
    const layer = slider.valueAsNumber;
    const isInSlice = (point) =>
      shape.length < 3 || this.field.indexAlong(frame, across, point[across]) === layer;
    const places = this.pins.length ? this.pins : this.suggestion();
    const pins = places.map((point) => (isInSlice(point) ? point : point.map(() => null)));
    const scaling = { isLog: byId("log").checked, fitsFrame: byId("rescale").checked };
    return { frame, axes, across, layer, places, pins, ...scaling };
  }

  // Until a place is clicked, the series is that of the place where the field changes most.
  suggestion() {
    const { field } = this;
    field.liveliest ??= field.mostChangingCell();
    return field.liveliest < 0 || field.isTime ? [] : [field.pointOf(0, field.liveliest)];
  }

  async draw() {
    if (!this.field || byId("explorer").hidden) return;
    const { field, page } = this;
    const view = this.view();
    const frame = field.stack.frames[view.frame];
    byId("when").textContent = frame.label;
    byId("time").setAttribute("aria-valuetext", frame.label);
    if (field.stack.shape.length === 3) {
      const depth = field.coordinate(view.frame, view.across, view.layer);
      byId("depth").textContent = `${AXES[view.across]} = ${formatNumber(depth, 4)}`;
    }
    this.writeReadout();
    await Promise.all([
      (view.axes.length === 1 ? drawProfile : drawMap)(byId("map"), field, view, page),
      field.stack.frames.length > 1 && this.drawHistory(view, frame),
    ]);
  }

  // The pointer is followed here, since Plotly's own events lag, and give a tap an earlier place.
  listen() {
    let press = null;
    byId("map").addEventListener("pointermove", (event) => this.follow(event));
    byId("map").addEventListener("pointerdown", (event) => {
      press = event.button === 0 && this.follow(event) ? event : null;
    });
    window.addEventListener("pointerup", ({ clientX, clientY }) => {
      const isClick = press && Math.hypot(clientX - press.clientX, clientY - press.clientY) < CLICK_PIXELS;
      if (isClick) this.pin();
      press = null;
    });
    window.addEventListener("pointercancel", () => (press = null));
  }

  // Reads the value at an event's place. Returns false if that is not within the axes.
  follow({ target, clientX, clientY }) {
    if (!target.classList.contains("nsewdrag")) return false;
    const box = target.getBoundingClientRect();
    const { xaxis, yaxis } = byId("map").layout;
    const along = ({ range: [low, high] }, share) => low + share * (high - low);
    this.pointer = [along(xaxis, (clientX - box.left) / box.width), along(yaxis, (box.bottom - clientY) / box.height)];
    this.writeReadout();
    return true;
  }

  pin() {
    const point = this.pointed(this.view());
    if (this.field.stack.frames.length < 2 || this.pins.some((pin) => String(pin) === String(point))) return;
    this.pins = [...this.pins, point].slice(-MOST_PINS);
    this.draw();
  }

  // Returns the grid point or the site that is nearest to the pointer.
  pointed({ frame, axes, across, layer }) {
    const point = this.field.stack.shape.map((_, axis) =>
      axes.includes(axis) ? this.pointer[axes.indexOf(axis)] : this.field.coordinate(frame, across, layer),
    );
    return this.field.pointOf(frame, this.field.cellAt(frame, point));
  }

  placeNames(point, frame) {
    const { globe, units, frames, site_names: siteNames } = this.field.stack;
    // A coordinate gets the decimals that tell one cell from the next.
    const decimals = frames[frame].step.map((step) => clamp(Math.ceil(1.5 - Math.log10(step)), 0, 20));
    const along = point.map((at, axis) => `${AXES[axis]}\u00a0=\u00a0${Number(at.toFixed(decimals[axis]))}`).join(", ");
    const degrees = globe ? formatDegrees(globe, frames[frame].bounds, point) : "";
    const region = siteNames?.[this.field.cellAt(frame, point)];
    return [region, degrees, `${along} ${units}`.trim()].filter(Boolean);
  }

  writeReadout() {
    const { field } = this;
    if (!this.pointer) {
      byId("value").textContent = field.isTime ? `${field.name}: the time of arrival` : field.name;
      byId("place").textContent = `${IS_TOUCH ? "Tap" : "Point at"} the picture to read a value.`;
      return;
    }
    const view = this.view();
    const point = this.pointed(view);
    const cell = field.cellAt(view.frame, point);
    const value = field.inFrame(view.frame)[cell];
    let text = `${field.name} = ${formatNumber(value)}`;
    if (Number.isNaN(value)) {
      const isOutside = !field.stack.sites && Number.isNaN(field.backdrop?.[cell]);
      text = isOutside ? "Outside the habitat" : `${field.name}: ${field.isTime ? "not yet" : "no value"}`;
    } else if (field.isTime) {
      text = `${field.name}: ${this.page.clock.text(value, field.extremes.high)}`;
    }
    byId("value").textContent = text;
    const when = field.stack.frames[view.frame].label;
    byId("place").textContent = [when, ...this.placeNames(point, view.frame)].join(" · ");
  }

  // Returns the title and the curves of the chart beside the map.
  history(view) {
    const { field } = this;
    const { frames, sites } = field.stack;
    const look = { x: frames.map((each) => each.at), hasDots: Boolean(sites) || frames.length < 30 };
    // A time of arrival never changes once it is set, so a place has no series of it.
    if (field.isTime) {
      const curve = { ...look, name: "", y: field.coverage(), colour: 0 };
      return [`${field.name}: the percentage of the area reached`, [curve]];
    }
    const curves = view.places.map((point, colour) => {
      const cell = sites && field.cellAt(0, point);
      const y = frames.map((_, k) => (sites ? field.inFrame(k)[cell] : field.valueAt(k, point)));
      return { ...look, name: this.placeNames(point, view.frame)[0], y, colour };
    });
    const advice = `${IS_TOUCH ? "Tap" : "Click"} the picture to choose places.`;
    const where = this.pins.length ? "at the chosen places" : `where it changes most. ${advice}`;
    return [`${field.name} ${where}`, curves];
  }

  drawHistory(view, frame) {
    const [title, curves] = this.history(view);
    byId("clear").hidden = !this.pins.length;
    byId("history-title").textContent = title;
    const chart = { title, curves, x_label: this.field.stack.parameter, y_label: "", level: null, height: 300 };
    return drawChart(byId("history"), chart, this.page, { isLog: view.isLog, cursor: frame.at });
  }

  togglePlay() {
    const slider = byId("time");
    byId("play").textContent = this.player ? "Play" : "Pause";
    if (this.player) {
      this.player = null;
      return;
    }
    const player = (this.player = {});
    const advance = async (frame) => {
      if (this.player !== player) return;
      slider.value = frame;
      await this.draw();
      const pause = clamp(PLAY_MILLISECONDS / slider.max, QUICKEST_FRAME, SLOWEST_FRAME);
      if (slider.value !== slider.max) setTimeout(() => advance(slider.valueAsNumber + 1), pause);
      else if (this.player === player) this.togglePlay();
    };
    advance(slider.value === slider.max ? 0 : slider.valueAsNumber + 1);
  }
}
