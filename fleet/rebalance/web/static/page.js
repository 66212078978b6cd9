// Joins the form to the server: previews each change, and saves on request.

import { api, takeTokenFromAddress, themeSwitch, token } from "./ballast.js";
import { $, ask, say } from "./dom.js";
import { draw } from "./results.js";
import { Tuning } from "./tuning.js";

const TYPING_MS = 200;
const REFRESH_MS = 60_000;

const tuning = new Tuning(edited);
let guest = "";
let timer;
let asking = false;
let wanted = null; // the options of a preview that is still to be asked for

const explain = (error) => {
  const where = [error.label, error.column && `column ${error.column}`].filter(Boolean).join(", ");
  const message = error.status ? error.message : "The server does not answer";
  return `${where && `${where}: `}${message}${error.hint ? ` (${error.hint})` : ""}`;
};

async function call(path, body) {
  for (;;) {
    try {
      return await api(path, body);
    } catch (error) {
      if (error.status !== 401 || $("ask").open) throw error;
      const help = token.get() ? "That token is wrong." : "The first line of the server's --page-token-file.";
      const given = await ask({ title: "This needs the token", label: "Token", type: "password", help });
      if (!given) throw error;
      token.set(given);
    }
  }
}

function showFault(error) {
  say($("fault"), error ? explain(error) : "");
  tuning.mark(error?.label);
}

function edited() {
  const { file, revision } = tuning.settings;
  $("state").textContent = tuning.unsaved ? "Not saved" : revision ? "Saved" : "Defaults";
  $("state").className = `badge ${tuning.unsaved ? "warn" : revision ? "good" : ""}`;
  $("save").disabled = !file || !tuning.unsaved;
  $("file").textContent = file ? `Saves to ${file}` : "To save, start the server with --weights FILE.";
  clearTimeout(timer);
  timer = setTimeout(preview, TYPING_MS);
}

/** One request at a time, so that a slow answer cannot overwrite a newer one. */
async function preview(options = {}) {
  wanted = { ...wanted, ...options };
  if (asking || !tuning.draft) return;
  asking = true;
  while (wanted) {
    const request = { weights: structuredClone(tuning.draft), guest, ...wanted };
    wanted = null;
    let fault = null;
    try {
      draw(await call("api/preview", request), request.weights.weights, choose);
    } catch (error) {
      fault = error;
    }
    showFault(fault?.status === 400 ? fault : null);
    say($("trouble"), fault && fault.status !== 400 ? explain(fault) : "");
    $("results").classList.toggle("outdated", fault !== null);
    $("layout").hidden = false;
  }
  asking = false;
}

async function choose(name) {
  guest = name;
  await preview();
  $("targets").scrollIntoView({ behavior: "smooth", block: "nearest" });
}

async function load() {
  try {
    tuning.load(await call("api/settings"));
  } catch (error) {
    say($("trouble"), explain(error));
  }
}

$("tuning").onsubmit = async (event) => {
  event.preventDefault();
  clearTimeout(timer);
  try {
    tuning.load(await call("api/settings", { weights: tuning.draft, revision: tuning.settings.revision }));
  } catch (error) {
    await preview();
    showFault(error);
  }
};
$("revert").onclick = load;
$("refresh").onclick = () => (tuning.draft ? preview({ refresh: true }) : load());
$("guest").onchange = () => choose($("guest").value);
addEventListener("beforeunload", (event) => tuning.unsaved && tuning.settings.file && event.preventDefault());
setInterval(() => document.hidden || $("ask").open || preview(), REFRESH_MS);

takeTokenFromAddress();
themeSwitch($("theme"));
load();
