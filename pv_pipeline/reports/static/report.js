// Draws the charts whose JSON is in the page, shows what applies at the present time, and
// keeps a page from a server up to date.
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

// Seconds since 1970. A replay stays at its start, unless the present lies inside its period.
function timeAt(element) {
  const now = Date.now() / 1000;
  const replay = element.closest("[data-replay]")?.dataset.replay.split(" ").map(Number);
  return !replay || (now >= replay[0] && now < replay[1]) ? now : replay[0];
}

const charts = [...document.querySelectorAll(".chart")].map((box) => {
  const { data, layout, labels } = JSON.parse(box.firstElementChild.textContent);
  for (const trace of labels.length ? data : []) {
    const start = trace.start ?? 0;
    trace.x = labels.slice(start, start + (trace.z?.[0] ?? trace.y).length);
  }
  if (labels.length) layout.xaxis.categoryarray = labels;
  return { box, data, layout, drawn: "" };
});

// The axis of the present day, and a line at the present time.
function today({ meta, xaxis }, now) {
  const day = meta.days.find(({ until }) => now < until) ?? meta.days.at(-1);
  const x = (now - meta.start) / meta.step - 0.5;
  const line = { color: "#17252f", width: 1.5 };
  const label = { text: `<b>${meta.now}</b>`, showarrow: false, font: { color: line.color } };
  return {
    xaxis: { ...xaxis, range: [...day.range] },
    shapes: [{ type: "line", x0: x, x1: x, yref: "paper", y0: 0, y1: 1, line }],
    annotations: [{ ...label, x, xanchor: "center", yref: "paper", y: 1, yanchor: "bottom" }],
  };
}

function draw(chart) {
  const { clientWidth: width, clientHeight: height } = chart.box;
  const now = chart.layout.meta ? 60 * Math.floor(timeAt(chart.box) / 60) : 0;
  if (!width || chart.drawn === `${width} ${now}`) return;
  chart.drawn = `${width} ${now}`;
  const font = { size: 0.75 * parseFloat(getComputedStyle(document.documentElement).fontSize) };
  const template = { layout: STYLE };
  const layout = { ...structuredClone(chart.layout), width, height, font, template };
  if (now) Object.assign(layout, today(layout, now));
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

function duration(seconds) {
  const minutes = Math.round(Math.abs(seconds) / 60);
  const hours = Math.floor(minutes / 60);
  if (hours >= 72) return `${Math.floor(hours / 24)}\u00a0d`;
  const parts = [hours && `${hours}\u00a0h`, minutes % 60 && `${minutes % 60}\u00a0min`];
  return parts.filter(Boolean).join(" ");
}

function localTime(seconds, timeZone) {
  const language = document.documentElement.lang.replace("en", "en-GB");
  const day = { weekday: "short", day: "numeric", month: "short" };
  const time = { hour: "2-digit", minute: "2-digit", hourCycle: "h23" };
  try {
    return new Date(1000 * seconds).toLocaleString(language, { ...day, ...time, timeZone });
  } catch {
    return ""; // An old browser does not know every zone.
  }
}

const clock = document.querySelector(".clock");
function tick() {
  for (const element of document.querySelectorAll("[data-from], [data-until]")) {
    const { from = -Infinity, until = Infinity } = element.dataset;
    const now = timeAt(element);
    element.hidden = now < from || now >= until;
  }
  for (const element of document.querySelectorAll(".relative")) {
    const { at, before, after, now } = element.dataset;
    const ahead = at - timeAt(element);
    const length = duration(ahead);
    element.textContent = length ? (ahead > 0 ? before : after).replace("%", length) : now;
  }
  if (clock) clock.textContent = localTime(timeAt(clock), clock.dataset.zone);
  drawFrom(0);
}
tick();
setInterval(tick, 10000);
document.addEventListener("visibilitychange", tick);

// The server answers "not modified" in a few bytes, so asking often suits a poor link.
const address = location.origin + location.pathname;
const ask = (url) => fetch(url, { cache: "no-cache", signal: AbortSignal.timeout(20000) });
let lastContact = Date.now() / 1000;

async function checkGridFile() {
  const box = document.getElementById("grid-file");
  const reply = box && (await ask(new URL(box.dataset.address, address)));
  if (!reply?.ok) return;
  const { digest } = await reply.json();
  const changed = digest && box.dataset.digest && digest !== box.dataset.digest;
  box.querySelector("[data-case=broken]").hidden = Boolean(digest);
  box.querySelector("[data-case=changed]").hidden = !changed;
}

async function refresh() {
  const lost = document.getElementById("lost");
  try {
    const reply = await ask(address);
    if (!reply.ok) throw new Error(reply.statusText);
    const written = (await reply.text()).match(/<body data-written="([^"]*)"/)?.[1];
    if (written !== document.body.dataset.written) return location.reload();
    await checkGridFile();
    lastContact = Date.now() / 1000;
    lost.hidden = true;
  } catch {
    lost.querySelector("time").textContent = localTime(lastContact, clock?.dataset.zone);
    lost.hidden = false;
  }
}
if (location.protocol.startsWith("http")) {
  checkGridFile().catch(refresh);
  setInterval(refresh, 15000);
}
