// Draws the charts whose JSON is in the page, and warns when the page has grown old.
"use strict";

const AXIS = {
  automargin: true,
  fixedrange: true,
  gridcolor: "#e9edef",
  linecolor: "#b9c2c8",
  zerolinecolor: "#b9c2c8",
  title: { font: { size: 12 }, standoff: 8 },
};
const STYLE = {
  font: { family: getComputedStyle(document.body).fontFamily, color: "#55636d" },
  margin: { l: 8, r: 18, t: 8, b: 8, pad: 4 },
  paper_bgcolor: "rgba(0,0,0,0)",
  plot_bgcolor: "rgba(0,0,0,0)",
  showlegend: false,
  dragmode: false,
  hovermode: "x unified",
  hoverlabel: { bgcolor: "#fff", bordercolor: "#cdd4d9", font: { color: "#17252f" } },
  xaxis: { ...AXIS, showgrid: false, zeroline: false, tickangle: 0, spikethickness: 1 },
  yaxis: { ...AXIS, rangemode: "tozero", nticks: 6, tickformat: ",~r" },
};

const charts = [...document.querySelectorAll(".chart")].map((box) => {
  const { data, layout, labels } = JSON.parse(box.firstElementChild.textContent);
  for (const trace of labels.length ? data : []) {
    const start = trace.start ?? 0;
    trace.x = labels.slice(start, start + (trace.z?.[0] ?? trace.y).length);
  }
  if (labels.length) layout.xaxis.categoryarray = labels;
  return { box, data, layout, width: 0 };
});

function draw(chart) {
  const { clientWidth: width, clientHeight: height } = chart.box;
  if (width === chart.width) return;
  chart.width = width;
  const font = { size: document.documentElement.classList.contains("paper") ? 10 : 12 };
  const template = { layout: STYLE };
  const layout = { ...structuredClone(chart.layout), width, height, font, template };
  Plotly.react(chart.box, chart.data, layout, { displayModeBar: false });
}

// One at a time, so that a phone shows the forecast before it starts on the rest.
let pending;
function drawFrom(position) {
  clearTimeout(pending);
  if (position >= charts.length) return;
  pending = setTimeout(drawFrom, 0, position + 1);
  draw(charts[position]);
}
drawFrom(0);
addEventListener("resize", () => drawFrom(0));

// A chart does not reflow by itself, so the page takes the paper's width before it is printed.
let openedForPrint = [];
addEventListener("beforeprint", () => {
  document.documentElement.classList.add("paper");
  openedForPrint = [...document.querySelectorAll("details.printed:not([open])")];
  for (const details of openedForPrint) details.open = true;
  charts.forEach(draw);
});
addEventListener("afterprint", () => {
  document.documentElement.classList.remove("paper");
  for (const details of openedForPrint) details.open = false;
  drawFrom(0);
});

const outdated = document.getElementById("outdated");
function warnIfOutdated() {
  outdated.hidden = Date.now() < Date.parse(outdated.dataset.from);
}
warnIfOutdated();
setInterval(warnIfOutdated, 60000);
