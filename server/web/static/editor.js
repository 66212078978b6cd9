// The policy editor. The server compiles and ranks each draft, and keeps nothing.

import { api, el } from "./ballast.js";
import { unlock } from "./dialogs.js";
import { $, count, number, plural, setChildren, setText, shorten, toast } from "./format.js";
import { knownTerms } from "./terms.js";

const TYPING_MS = 250;
const REFRESH_MS = 10_000;
const TOKENS = /(\bqr?\s*\([^)]*\)?)|(\b\d[\w.]*)|(\b(?:eq|ne|lt|gt|le|ge|cmp|and|or|not)\b|\w+(?=\s*\()|[?:])|(\w+)/g;
const TOKEN_CLASSES = ["quote", "number", "keyword", "term"];

/** `text` in colours, with each diagnostic's stretch underlined. */
export function colour(text, diagnostics = []) {
  const classes = new Array(text.length).fill("");
  for (const match of text.matchAll(TOKENS)) {
    classes.fill(TOKEN_CLASSES[match.slice(1).findIndex(Boolean)], match.index, match.index + match[0].length);
  }
  for (const { start, end, severity } of diagnostics) classes.fill(severity, start, end);
  const spans = [];
  for (let start = 0, end = 1; start < text.length; end++) {
    if (classes[end] === classes[start]) continue;
    spans.push(el("span", { class: classes[start] }, text.slice(start, end)));
    start = end;
  }
  return spans;
}

/** Adds where in `text` a diagnostic lies. The server counts characters, and JavaScript UTF-16 units. */
function locate(diagnostic, text) {
  if (!diagnostic.column) return { ...diagnostic, start: 0, end: 0 };
  const characters = [...text];
  const offset = (position) => characters.slice(0, position).join("").length;
  const start = offset(diagnostic.column - 1);
  return { ...diagnostic, start, end: Math.max(offset(diagnostic.column - 1 + diagnostic.width), start + 1) };
}

/** The line at fault, cut to a window around it, over a row of carets. */
function excerpt(text, { start, end }) {
  const earlier = text.slice(0, start).split("\n").at(-1);
  const before = earlier.length > 20 ? `…${earlier.slice(-19)}` : earlier;
  const rest = text.slice(start).split("\n")[0];
  const carets = "^".repeat(Math.max(Math.min(end - start, rest.length, 60), 1));
  // The second line repeats what comes before, unseen, so that wide characters and tabs line up.
  const indent = el("span", { class: "unseen" }, before);
  return el("pre", { "aria-hidden": "true" }, before, rest.slice(0, 80), "\n", indent, el("b", {}, carets));
}

function describe(diagnostic, text) {
  const lines = text.slice(0, diagnostic.start).split("\n");
  const place = `${text.includes("\n") ? `line ${lines.length}, ` : ""}column ${[...lines.at(-1)].length + 1}`;
  return el(
    "div",
    { class: `notice diagnostic ${diagnostic.severity === "error" ? "bad" : "warn"}` },
    diagnostic.column ? excerpt(text, diagnostic) : null,
    el("p", {}, el("b", {}, `${diagnostic.severity}${diagnostic.column ? `, ${place}` : ""}: `), diagnostic.message),
    diagnostic.hint ? el("p", {}, diagnostic.hint) : null,
  );
}

function change(before, after) {
  const badge = (tone, text) => el("span", { class: `badge ${tone}`, title: after.error }, text);
  if (after.rank == null) return badge(before.rank == null ? "" : "bad", "ruled out");
  if (after.error) return badge("warn", "last resort");
  if (before.rank == null) return badge("good", "let in");
  const rise = before.rank - after.rank;
  if (!rise) return el("span", { class: "muted" }, "–");
  return el("span", { class: `move ${rise > 0 ? "good" : "bad"}` }, `${rise > 0 ? "▲" : "▼"} ${count(Math.abs(rise))}`);
}

function summarize({ up, moved, ruled_out: ruledOut, failed, hosts }, domain) {
  if (!up) return "No host is up, so there is nothing to rank.";
  if (ruledOut === up) return "Every host would be ruled out, so logins would fail.";
  const best = shorten(hosts[0].host, domain);
  const cause = hosts.find((host) => host.after.error)?.after.error;
  return [
    hosts[1]?.after.rank === 1 ? `${best} would tie for first.` : `${best} would come first.`,
    moved ? `${count(moved)} of ${plural(up, "host")} would change rank.` : "The ranking would not change.",
    ruledOut && `${count(ruledOut)} would be ruled out.`,
    failed && `${count(failed)} would have no value${cause ? ` (${cause})` : ""}.`,
  ]
    .filter(Boolean)
    .join(" ");
}

export class Editor {
  #draft = $("draft");
  #drafts = new Map();
  #terms = new Map();
  #pool;
  #timer;
  #edition = 0;

  constructor() {
    $("edit").addEventListener("click", () => this.#toggle());
    $("revert").addEventListener("click", () => this.#load(this.#pool.policy));
    $("copy").addEventListener("click", () => this.#copy());
    for (const input of [this.#draft, $("trial-user"), $("trial-args")]) input.addEventListener("input", () => this.#edited());
    for (const type of ["keyup", "click", "focus"]) this.#draft.addEventListener(type, () => this.#helpWithTerm());
  }

  show(pool) {
    const earlier = this.#pool;
    this.#pool = pool;
    if (pool.name === earlier?.name && pool.policy === earlier.policy) return;
    $("policy").replaceChildren(...colour(pool.policy));
    if (earlier && this.#draft.value !== earlier.policy) this.#drafts.set(earlier.name, this.#draft.value);
    else this.#drafts.delete(earlier?.name);
    this.#load(this.#drafts.get(pool.name) ?? pool.policy);
  }

  async #toggle() {
    const opening = $("editor").hidden;
    $("editor").hidden = !opening;
    $("edit").setAttribute("aria-expanded", opening);
    setText($("edit"), opening ? "Close editor" : "Try a change");
    if (!opening) return;
    this.#draft.focus();
    this.#preview();
    const help = ([name, { unit, meaning }]) => [name, unit ? `${meaning} (${unit})` : meaning];
    this.#terms = new Map([...(await knownTerms())].map(help));
    this.#helpWithTerm();
  }

  #load(text) {
    this.#draft.value = text;
    this.#edited();
  }

  #edited() {
    this.#edition++;
    this.#paint([]);
    this.#helpWithTerm();
    this.#schedule(TYPING_MS);
  }

  #schedule(delay) {
    clearTimeout(this.#timer);
    this.#timer = setTimeout(() => (document.hidden ? this.#schedule(REFRESH_MS) : this.#preview()), delay);
  }

  #paint(diagnostics) {
    // The space gives a fault at the very end something to underline, and a last empty line its height.
    $("draft-colours").replaceChildren(...colour(`${this.#draft.value} `, diagnostics));
  }

  #helpWithTerm() {
    const { value, selectionStart } = this.#draft;
    const word = /\w*$/.exec(value.slice(0, selectionStart).slice(-80))[0] + /^\w*/.exec(value.slice(selectionStart))[0];
    const similar = word ? [...this.#terms.keys()].filter((name) => name.startsWith(word)).slice(0, 6) : [];
    const fallback = similar.length ? `Terms: ${similar.join(", ")}` : "The lowest value that is not negative wins.";
    setText($("term-help"), this.#terms.has(word) ? `${word}: ${this.#terms.get(word)}` : fallback);
  }

  async #preview() {
    if ($("editor").hidden) return;
    const edition = ++this.#edition;
    const [policy, user] = [this.#draft.value, $("trial-user").value.trim()];
    const args = $("trial-args").value.split(/\s+/).filter(Boolean);
    const query = { alias: this.#pool.name, policy, user: user || null, args };
    const result = await api("ui/preview", query).catch((fault) => ({ fault }));
    if (edition !== this.#edition) return;
    const { fault } = result;
    $("ranking").classList.toggle("outdated", Boolean(fault));
    this.#draft.setAttribute("aria-invalid", Boolean(fault?.column));
    if (fault?.status === 401) return this.#offerUnlock();
    const found = fault ? [{ ...fault, severity: "error", message: fault.message }] : result.warnings;
    const diagnostics = found.map((each) => locate(each, policy));
    this.#paint(diagnostics);
    setChildren($("diagnostics"), diagnostics.slice(0, 5).map((each) => describe(each, policy)));
    if (!fault) this.#showRanking(result);
    if (fault?.status !== 400) this.#schedule(REFRESH_MS);
  }

  #offerUnlock() {
    const onclick = async () => (await unlock()) && this.#preview();
    const words = el("span", {}, "A trial policy can read users' history, so it needs the token.");
    $("diagnostics").replaceChildren(el("div", { class: "notice info row" }, words, el("button", { class: "small", onclick }, "Enter it")));
  }

  #showRanking(result) {
    const { domain } = this.#pool;
    setText($("ranking-summary"), summarize(result, domain));
    const rows = result.hosts.map(({ host, before, after }) =>
      el(
        "tr",
        {},
        el("td", { class: "num muted" }, after.rank ? count(after.rank) : ""),
        el("th", { scope: "row", title: host }, shorten(host, domain)),
        el("td", {}, change(before, after)),
        el("td", { class: "num muted" }, number(before.value)),
        el("td", { class: "num" }, number(after.value)),
      ),
    );
    setChildren($("ranking-rows"), rows);
  }

  async #copy() {
    if (this.#draft.value.includes("#")) return toast("In ballastrc, # starts a comment. Write the policy without it.", "warn");
    const lines = this.#draft.value.split("\n").map((line) => line.trim().replace(/\s*\\$/, ""));
    const setting = `policy_${this.#pool.name} ${lines.filter(Boolean).join(" \\\n    ")}`;
    try {
      await navigator.clipboard.writeText(`${setting}\n`);
      toast("Copied. Put it in ballastrc, and reload the server.");
    } catch {
      // Browsers give the clipboard only to pages on loopback or TLS.
      const line = el("pre", { class: "notice selectable" }, setting);
      $("diagnostics").replaceChildren(line);
      getSelection().selectAllChildren(line);
      clearTimeout(this.#timer);
      toast("The browser keeps the clipboard from this page. The line is selected, so copy it yourself.");
    }
  }
}
