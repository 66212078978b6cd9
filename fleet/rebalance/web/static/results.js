// Draws a preview: the recommendations, the nodes, and one guest's targets.

import { el } from "./ballast.js";
import { $ } from "./dom.js";

const TONES = { maintenance: "info", "anti-affinity": "warn", overload: "bad", offline: "bad" };
const figure = (value) => value.toLocaleString("en", { maximumFractionDigits: 1 });
const whole = (value) => String(Math.round(value));
const count = (number, noun) => `${figure(number)} ${noun}${number === 1 ? "" : "s"}`;
const badge = (text) => el("span", { class: `badge ${TONES[text] ?? ""}` }, text);
const fill = (id, rows) => $(id).tBodies[0].replaceChildren(...rows);

function bar(percent, kind = "") {
  const length = el("span");
  length.style.width = `${Math.min(100, percent)}%`;
  return el("span", { class: `bar ${kind}` }, length);
}

function change(before, after, unit = "") {
  const same = whole(before) === whole(after);
  return el("span", { class: "change" }, !same && el("span", { class: "muted" }, `${whole(before)} → `), whole(after) + unit);
}

function notices(id, texts, tone) {
  $(id).replaceChildren(...texts.map((text) => el("p", { class: `notice ${tone}` }, text)));
  $(id).hidden = !texts.length;
}

function stats(view, limits) {
  const stat = (label, value, note) =>
    el("div", { class: "card stat" }, el("span", {}, label), el("strong", {}, value), el("small", {}, note));
  const online = view.nodes.filter((node) => node.before);
  const overloaded = (when) =>
    online.filter((node) => node[when].cpu > limits.cpu_overload || node[when].memory > limits.memory_overload).length;
  const guests = Object.values(view.guests);
  const containers = guests.filter((guest) => guest.type === "ct").length;
  $("stats").replaceChildren(
    stat("Cluster", view.name, `${online.length} of ${view.nodes.length} nodes online`),
    stat("Guests", figure(guests.length), `${count(guests.length - containers, "VM")}, ${count(containers, "container")}`),
    stat("Overloaded nodes", String(overloaded("before")), `${overloaded("after")} after these moves`),
    stat("Recommended moves", String(view.recommendations.length), "by penalty"),
  );
}

function recommendationRow(entry, view, choose) {
  const remarks = [
    entry.follows && `with ${entry.follows}`,
    view.guests[entry.guest].type === "ct" && "restarts",
    ...entry.warnings,
  ];
  const name = el("button", { class: "link", title: "Show its targets", onclick: () => choose(entry.guest) }, entry.guest);
  return el(
    "tr",
    {},
    el("th", {}, name, el("small", {}, remarks.filter(Boolean).join("; "))),
    el("td", {}, el("span", { class: "muted" }, `${entry.from} → `), entry.to),
    el("td", {}, badge(entry.reason)),
    el("td", { class: "num" }, `${whole(entry.suitability)}%`),
  );
}

function nodeRow({ name, state, before, after }, limits) {
  const heading = el("th", {}, name, " ", state !== "online" && badge(state));
  if (!before) return el("tr", {}, heading, el("td", { colspan: 4, class: "muted" }, "Left out, with its guests"));
  const load = (key) => {
    const tone = after[key] > limits[`${key}_overload`] ? "bad" : after[key] > limits[`${key}_threshold`] ? "warn" : "";
    const bars = el("span", {}, bar(before[key], "before"), bar(after[key], tone));
    return el("td", { class: "chart" }, el("div", { class: "meter" }, bars, change(before[key], after[key], "%")));
  };
  return el(
    "tr",
    {},
    heading,
    load("cpu"),
    load("memory"),
    el("td", { class: "num wide" }, `${figure(before.iowait)}%`),
    el("td", { class: "num wide" }, change(before.guests, after.guests)),
  );
}

function scoreRow({ node, suitability, penalty, parts }) {
  const pieces = Object.entries(parts).filter(([, points]) => points);
  return el(
    "tr",
    {},
    el("th", {}, node),
    el("td", { class: "chart" }, el("div", { class: "meter" }, bar(suitability), change(suitability, suitability, "%"))),
    el("td", { class: "num" }, figure(penalty)),
    el("td", {}, el("div", { class: "row" }, ...pieces.map(([name, points]) => badge(`${name} ${figure(points)}`)))),
  );
}

let listed = "";

export function draw(view, limits, choose) {
  document.title = `${view.name} · Rebalance · Ballast`;
  $("read-at").textContent = `Read at ${new Date(view.read_at * 1000).toLocaleTimeString()}`;
  stats(view, limits);
  const stale = view.stale ? [`These figures are old, because the last reading failed: ${view.stale}`] : [];
  notices("warnings", [...stale, ...view.warnings], "warn");
  notices("notes", view.notes, "info");
  fill("recommendations", view.recommendations.map((entry) => recommendationRow(entry, view, choose)));
  $("recommendations").hidden = !view.recommendations.length;
  $("nothing").hidden = view.recommendations.length > 0;
  fill("nodes", view.nodes.map((node) => nodeRow(node, limits)));
  if (listed !== JSON.stringify(view.guests)) { // new options would close the list under the user's hand
    listed = JSON.stringify(view.guests);
    const guests = Object.entries(view.guests).sort(([a], [b]) => a.localeCompare(b, "en", { numeric: true }));
    $("guest").replaceChildren(...guests.map(([name, { node }]) => el("option", { value: name }, `${name} on ${node}`)));
  }
  $("guest").value = view.guest;
  $("targets").hidden = !view.scores.length;
  fill("scores", view.scores.map(scoreRow));
}
