// The server writes all HTML, with every name escaped. This script fetches its parts, and draws their charts.
"use strict";

const LAYOUT = {
  margin: { l: 8, r: 8, t: 52, b: 8 },
  font: { family: "system-ui, sans-serif", size: 12 },
  hovermode: "x unified",
  legend: { orientation: "h", x: 0, y: 1, yanchor: "bottom", traceorder: "normal" },
};
const CONFIG = { responsive: true, displaylogo: false, modeBarButtons: [["zoom2d", "pan2d", "autoScale2d", "toImage"]] };
const latestRequest = new WeakMap();

function drawCharts(within) {
  for (const chart of within.querySelectorAll(".chart:not(.js-plotly-plot)")) {
    if (chart.closest("[hidden]")) continue;
    const { data, layout } = JSON.parse(chart.querySelector("script").textContent);
    for (const axis of [layout.xaxis, layout.yaxis]) Object.assign(axis, { automargin: true, zeroline: false, gridcolor: "#e6e8eb" });
    Plotly.newPlot(chart, data, { ...LAYOUT, ...layout }, CONFIG);
  }
}

function say(target, text, kind) {
  const line = Object.assign(document.createElement("p"), { className: kind, textContent: text });
  line.setAttribute("role", kind === "problem" ? "alert" : "status");
  target.replaceChildren(line);
}

async function fetchPart(url, options) {
  try {
    const response = await fetch(url, options);
    const type = response.headers.get("content-type") ?? "";
    if (type.includes("html")) return { html: await response.text() };
    const detail = type.includes("json") ? (await response.json()).detail : null;
    return { problem: typeof detail === "string" ? detail : `The service failed (${response.status}). Its log has the cause.` };
  } catch {
    return { problem: "The service does not answer. Check that it is running, and try again." };
  }
}

async function load(target, url, options) {
  const request = Symbol();
  latestRequest.set(target, request);
  target.querySelectorAll(".js-plotly-plot").forEach((chart) => Plotly.purge(chart));
  target.setAttribute("aria-busy", "true");
  if (target.dataset.waiting) say(target, target.dataset.waiting, "waiting");
  const { html, problem } = await fetchPart(url, options);
  if (latestRequest.get(target) !== request) return;
  if (problem) say(target, problem, "problem");
  else target.innerHTML = html;
  start(target);
  target.removeAttribute("aria-busy");
}

function start(within) {
  drawCharts(within);
  for (const part of within.querySelectorAll("[data-part]")) load(part, part.dataset.part);
  for (const select of within.querySelectorAll("[data-chooses]")) {
    select.onchange = () => load(document.getElementById(select.dataset.chooses), select.value);
    select.onchange();
  }
  for (const select of within.querySelectorAll("[data-shows]")) {
    select.onchange = () => {
      const charts = document.getElementById(select.dataset.shows);
      [...charts.children].forEach((chart, number) => (chart.hidden = number !== select.selectedIndex));
      drawCharts(charts);
    };
  }
}

function startSearch(input, matches) {
  let timer;
  input.oninput = input.onfocus = () => {
    clearTimeout(timer);
    timer = setTimeout(() => load(matches, `pages/search?text=${encodeURIComponent(input.value)}`), 150);
  };
  input.onkeydown = (event) => event.key === "Enter" && matches.querySelector("a")?.click();
  matches.onmousedown = (event) => event.preventDefault(); // The list would close before the click lands.
}

function startUpload(form, result) {
  form.onsubmit = async (event) => {
    event.preventDefault();
    await load(result, "pages/forecast", { method: "POST", body: new FormData(form) });
    const asks = result.querySelector("[data-asks]")?.dataset.asks.split(" ") ?? [];
    const fields = [...form.querySelectorAll("[data-setting]")].filter((field) => asks.includes(field.dataset.setting));
    document.getElementById("asked").append(...fields);
    fields[0]?.querySelector("input, select").focus();
    result.scrollIntoView({ block: "nearest" });
  };
  for (const zone of form.querySelectorAll(".drop")) {
    zone.ondragover = (event) => {
      event.preventDefault();
      zone.classList.add("over");
    };
    zone.ondragleave = () => zone.classList.remove("over");
    zone.ondrop = (event) => {
      event.preventDefault();
      zone.classList.remove("over");
      zone.querySelector("input").files = event.dataTransfer.files;
      if (form.checkValidity()) form.requestSubmit();
    };
  }
}

const [search, upload] = ["search", "upload"].map((id) => document.getElementById(id));
if (search) startSearch(search, document.getElementById("matches"));
if (upload) startUpload(upload, document.getElementById("result"));
start(document);
