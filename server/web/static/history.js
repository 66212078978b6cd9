// An hour, a day or a week of CPU, memory, sessions and picks, from the server's record.

import { api, el } from "./ballast.js";
import { lineChart } from "./charts.js";
import { lockedNote } from "./dialogs.js";
import { clock, count, duration, explainFault, percent, setText } from "./format.js";

// Seconds in all, and in one step
const RANGES = { hour: [3600, 60], day: [86400, 600], week: [604800, 3600] };
// The series, its title, how to write a value, and the least that its chart goes up to
const PLOTS = [
  ["load", "CPU", percent, 1],
  ["memory", "Memory", percent, 1],
  ["sessions", "Sessions", count, 1],
  ["picks", "Picks", count, 1],
];
const REFRESH_MS = 60_000;

function plot(answer, [series, title, write, least]) {
  const { since, step } = answer;
  const values = answer[series].slice(0, -1); // the last step has only just begun
  const known = values.filter((value) => value != null);
  const summary = known.length ? `peak ${write(Math.max(...known))}` : "nothing recorded";
  const name = series === "picks" ? `${title} in ${step === 60 ? "a minute" : step === 3600 ? "an hour" : duration(step)}` : title;
  const chart = lineChart(values, Math.max(least, ...known), 0, `${name}: ${summary}`);
  const reading = el("span", {}, summary);
  chart.addEventListener("pointerleave", () => setText(reading, summary));
  chart.addEventListener("pointermove", ({ clientX }) => {
    const { left, width } = chart.getBoundingClientRect();
    const at = Math.round(Math.min(Math.max((clientX - left) / width, 0), 1) * (values.length - 1));
    setText(reading, `${write(values[at])} at ${clock(since + at * step, false)}`);
  });
  const times = el("div", { class: "times" }, el("span", {}, clock(since, false)), el("span", {}, "now"));
  return el("figure", { class: "plot" }, el("figcaption", {}, el("b", {}, name), reading), chart, times);
}

export class History {
  #body = el("div", { class: "body stack" });
  #buttons;
  #range = "hour";
  #subject;
  #asked = {};

  constructor(node, heading = "h2") {
    this.#buttons = Object.keys(RANGES).map((range) => el("button", { onclick: () => this.#choose(range) }, range));
    const ranges = el("div", { class: "segments", role: "group", "aria-label": "Period" }, ...this.#buttons);
    node.classList.add("history");
    node.append(el("header", {}, el(heading, {}, "History"), ranges), this.#body);
    document.addEventListener("access", () => node.checkVisibility() && this.#choose(this.#range));
  }

  #choose(range) {
    this.#range = range;
    this.#asked = {};
    if (this.#subject) this.show(this.#subject);
  }

  /** `subject` is `{alias}` or `{host}`. It asks the server only when that has changed, or a minute has passed. */
  async show(subject) {
    this.#subject = subject;
    const [span, step] = RANGES[this.#range];
    const path = `api/v1/history?${new URLSearchParams({ ...subject, since: `${span}s`, step })}`;
    if (path === this.#asked.path && performance.now() - this.#asked.when < REFRESH_MS) return;
    if (path !== this.#asked.path) this.#body.classList.add("outdated");
    for (const button of this.#buttons) button.setAttribute("aria-pressed", button.textContent === this.#range);
    const mine = (this.#asked = { path, when: performance.now() });
    const answer = await api(path).catch((fault) => ({ fault }));
    if (mine !== this.#asked) return;
    this.#body.classList.remove("outdated");
    if (answer.fault?.status === 401) return this.#body.replaceChildren(lockedNote("History comes from the record."));
    if (answer.fault) return this.#body.replaceChildren(el("p", { class: "muted" }, explainFault(answer.fault)));
    const gaps = answer.lacking.map((sentence) => el("small", { class: "muted" }, sentence));
    this.#body.replaceChildren(el("div", { class: "plots" }, ...PLOTS.map((each) => plot(answer, each))), ...gaps);
  }
}
