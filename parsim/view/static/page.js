// Fills the page from its data, and again whenever newer data come.
"use strict";

const RESIZE_PAUSE_MILLISECONDS = 200;

const explorer = new Explorer();
// Pictures and switches outlive a renewal of the page, so that a reader's zoom and choices do.
const kept = new Map();
let chartDrawers = [];

function keep(key, make) {
  if (!kept.has(key)) kept.set(key, make());
  return kept.get(key);
}

function tableElement([headings, ...rows]) {
  const row = (tag, cells) => element("tr", {}, ...cells.map((cell) => element(tag, {}, cell)));
  const table = element("table", {}, row("th", headings), ...rows.map((cells) => row("td", cells)));
  return element("div", { className: "table" }, table);
}

function chartElement(chart, key, page, logSwitch) {
  const picture = keep(key, () => element("div", { className: "chart" }));
  chartDrawers.push(async () => {
    await drawChart(picture, chart, page, { isLog: logSwitch.checked });
    picture.removeAllListeners("plotly_click");
    picture.on("plotly_click", ({ points: [{ customdata }] }) => {
      if (customdata !== undefined) explorer.goTo(customdata);
    });
  });
  const stride = Math.max(1, ...chart.curves.map((curve) => curve.stride));
  const note = stride > 1 ? `This chart shows one point in ${stride}.` : "";
  return element("div", {}, element("h3", {}, chart.title), picture, element("p", { className: "note" }, note));
}

function sectionElement(section, page) {
  const { heading } = section;
  const logSwitch = keep(heading, () => element("input", { type: "checkbox", oninput: drawCharts }));
  const lines = section.lines.map((line) => element("p", { className: line[0] === " " ? "indented" : "" }, line));
  const charts = section.charts.map((chart, k) => chartElement(chart, `${heading} ${k}`, page, logSwitch));
  return element(
    "section",
    {},
    element("h2", {}, heading),
    section.table.length ? tableElement(section.table) : "",
    ...lines,
    section.offers_log ? element("label", {}, logSwitch, " Log scale") : "",
    element("div", { className: "charts" }, ...charts),
  );
}

function drawCharts() {
  return Promise.all(chartDrawers.map((draw) => draw()));
}

function showWarnings(warnings) {
  const box = byId("warnings");
  box.hidden = !warnings.length;
  box.firstElementChild.textContent = `${warnings.length} warning${warnings.length > 1 ? "s" : ""} about this result`;
  const sentence = (text) => text.replace(/^the /, "The ");
  box.lastElementChild.replaceChildren(...warnings.map((text) => element("li", {}, sentence(text))));
}

async function show(page) {
  page.clock = new Clock(page.calendar);
  document.title = document.querySelector("h1").textContent = page.title;
  byId("kind").textContent = page.kind;
  byId("status").textContent = page.status + (page.is_live ? " This page follows the job." : "");
  showWarnings(page.warnings);
  chartDrawers = [];
  for (const part of ["summary", "sections"]) {
    byId(part).replaceChildren(...page[part].map((section) => sectionElement(section, page)));
  }
  byId("model").hidden = !page.model;
  byId("model-note").textContent = page.model_note;
  byId("equations").innerHTML = page.model; // model/equations.py has escaped all that a user wrote.
  await explorer.show(page);
  await drawCharts();
  document.body.dataset.shown = Follow.stamp;
}

async function start() {
  const page = JSON.parse(byId("data").textContent);
  await show(page);
  let width = document.body.clientWidth;
  let timer;
  const redraw = () => {
    // A phone changes its height while it scrolls, which needs no new pictures.
    if (width === document.body.clientWidth) return;
    width = document.body.clientWidth;
    explorer.draw();
    drawCharts();
  };
  window.addEventListener("resize", () => {
    clearTimeout(timer);
    timer = setTimeout(redraw, RESIZE_PAUSE_MILLISECONDS);
  });
  if (page.is_live) Follow.start(show);
}

start().catch((error) => {
  byId("status").textContent = `This browser could not draw the page (${error}). Try a newer one.`;
  throw error;
});
