// The server writes all HTML, with every name escaped. This script sends the form, and fetches slow parts.
"use strict";

const latestRequest = new WeakMap();
const element = (tag, properties) => Object.assign(document.createElement(tag), properties);

// Replace a part of the page. An answer that is still on its way to it will be ignored.
function show(target, ...content) {
  latestRequest.delete(target);
  target.replaceChildren(...content);
}

const problem = (textContent) => element("p", { className: "problem", role: "alert", textContent });

async function fetchPart(url, options) {
  try {
    const response = await fetch(url, options);
    const type = response.headers.get("content-type") ?? "";
    if (type.includes("html")) return element("template", { innerHTML: await response.text() }).content;
    const detail = type.includes("json") ? (await response.json()).detail : null;
    return problem(typeof detail === "string" ? detail : `The service failed (${response.status}). Its log has the cause.`);
  } catch {
    return problem("The service does not answer. Check that it is running, and try again.");
  }
}

// Return whether the answer was shown, as no later request has taken its place.
async function load(target, waiting, url, options) {
  const request = Symbol();
  show(target, element("p", { className: "waiting", role: "status", textContent: waiting }));
  latestRequest.set(target, request);
  const content = await fetchPart(url, options);
  if (latestRequest.get(target) !== request) return false;
  show(target, content);
  return true;
}

function startReadouts() {
  const readout = element("div", { className: "readout" });
  const words = readout.appendChild(element("span"));
  document.addEventListener("pointermove", (event) => {
    const picture = event.target.closest?.("[data-readout]");
    if (!picture) return;
    const box = picture.getBoundingClientRect();
    const distance = ([position]) => Math.abs(position - (event.clientX - box.left) / box.width);
    picture.points ??= JSON.parse(picture.dataset.readout);
    const [position, text] = picture.points.reduce((a, b) => (distance(a) <= distance(b) ? a : b));
    words.textContent = text;
    readout.style.left = `${100 * position}%`;
    readout.classList.toggle("flipped", position > 0.6);
    picture.append(readout);
  });
}

function startExplanation(select, target) {
  select.onchange = () => load(target, "Asking the model…", select.value);
  select.onchange();
}

function startUpload(form, result) {
  const chosen = { load: [], covariates: [], meters: [] };
  const zoneOf = (name) => form.querySelector(`[data-files=${name}]`);
  const fields = [...form.querySelectorAll("label[data-field] [name]")];
  let sentWithTheExport = new FormData();

  function setFiles(name, files) {
    if (name === "load") {
      // What was said of the last export must not decide how the next one is read.
      for (const field of fields) if (field.value === sentWithTheExport.get(field.name)) field.value = "";
      sentWithTheExport = new FormData();
      revealFields([]);
    }
    chosen[name] = files;
    zoneOf(name).querySelector("ul").replaceChildren(...files.map((file) => listed(name, file)));
    show(result);
  }

  function listed(name, file) {
    const remove = element("button", { type: "button", className: "plain", textContent: "Remove", ariaLabel: `Remove ${file.name}` });
    remove.onclick = () => {
      setFiles(name, chosen[name].filter((other) => other !== file));
      document.getElementById(name).focus();
    };
    const item = element("li", { textContent: file.name });
    item.append(remove);
    return item;
  }

  // Weather files add up. A new export takes the place of the old one.
  function addFiles(name, files) {
    const isReplaced = (old) => name !== "covariates" || files.some((file) => file.name === old.name);
    if (files.length) setFiles(name, [...chosen[name].filter((old) => !isReplaced(old)), ...files]);
  }

  // A further setting is in sight while it has a value, or while the result names it.
  function revealFields(named) {
    for (const label of form.querySelectorAll(".further")) {
      const hasValue = Boolean(label.querySelector("[name]")?.value || label.querySelector("li"));
      label.classList.toggle("asked", hasValue || named.includes(label.dataset.field));
    }
  }

  async function forecast() {
    if (!chosen.load.length) return show(result, problem("Choose your meter export first."));
    const body = (sentWithTheExport = new FormData(form));
    for (const [name, files] of Object.entries(chosen)) {
      for (const file of files) {
        // A browser refuses to read a file that has changed since it was chosen.
        const content = await file.arrayBuffer().catch(() => null);
        if (!content) return show(result, problem(`${file.name} has changed since you chose it. Choose it again.`));
        body.append(name, new Blob([content]), file.name);
      }
    }
    const hadFocus = document.activeElement.id;
    if (body !== sentWithTheExport) return;
    if (!(await load(result, "Reading the file and forecasting…", "pages/forecast", { method: "POST", body }))) return;
    revealFields(result.querySelector("[data-fields]")?.dataset.fields.split(" ") ?? []);
    ((hadFocus === "show" && document.getElementById("show")) || result).focus({ preventScroll: true });
    result.scrollIntoView();
  }

  form.onsubmit = (event) => {
    event.preventDefault();
    forecast();
  };
  result.onchange = forecast;
  result.onclick = ({ target }) => {
    if (!target.dataset.answer) return;
    for (const [name, value] of Object.entries(JSON.parse(target.dataset.answer))) form.elements[name].value = value;
    forecast();
  };
  document.getElementById("more").onclick = ({ target }) => (target.ariaExpanded = target.ariaExpanded !== "true");
  for (const name in chosen) {
    document.getElementById(name).onchange = ({ target }) => {
      addFiles(name, [...target.files]);
      target.value = ""; // So that the same file can be chosen again.
    };
  }

  // A file that lands beside the boxes is an export too. The browser would leave the page to show it.
  const zoneUnder = (event) => event.target.closest?.("[data-files]") ?? zoneOf("load");
  const highlight = (zone) => form.querySelectorAll(".drop").forEach((other) => other.classList.toggle("over", other === zone));
  document.ondragleave = () => highlight(null);
  document.ondragover = (event) => {
    event.preventDefault();
    highlight(zoneUnder(event));
  };
  document.ondrop = (event) => {
    event.preventDefault();
    highlight(null);
    addFiles(zoneUnder(event).dataset.files, [...event.dataTransfer.files]);
    if (event.dataTransfer.files.length && chosen.load.length) forecast();
  };
}

const byId = (id) => document.getElementById(id);
startReadouts();
if (byId("origin")) startExplanation(byId("origin"), byId("explanation"));
if (byId("upload")) startUpload(byId("upload"), byId("result"));
