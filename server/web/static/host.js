// One host's details.

import { api, el } from "./ballast.js";
import { eventList, pickList, useTable } from "./activity.js";
import { isUnlocked, lockedNote } from "./dialogs.js";
import { $, badge, bytes, count, duration, number, percent, plural, setText, tone, whyOut, withUnit } from "./format.js";
import { History } from "./history.js";
import { partsInFull } from "./parts.js";
import { knownTerms } from "./terms.js";

const historyNode = el("section");
const hostHistory = new History(historyNode, "h3");
let opened;

const heading = (text) => el("h3", {}, text);
const pairs = (rows) =>
  el("dl", { class: "terms mono" }, ...rows.map(([key, value, title]) => el("div", { title }, el("dt", {}, ...[key].flat()), el("dd", {}, value))));

function figures(row, host) {
  const figure = (name, value, note, colour) =>
    el("div", { class: colour }, el("dt", {}, name), el("dd", {}, value, note ? el("small", {}, note) : null));
  return el(
    "dl",
    { class: "figures" },
    figure("Value", number(row.value), row.rank && `rank ${count(row.rank)}`),
    figure("CPU", percent(row.cpu), row.cpu != null && `load ${number(row.load)} on ${plural(row.cpus, "CPU")}`, tone("cpu", row.cpu)),
    figure("Memory", percent(row.memoryShare), row.size && `${bytes(row.memory)} of ${bytes(row.size)}`, tone("memory", row.memoryShare)),
    figure("Sessions", count(row.sessions), row.pending && `${plural(row.pending, "pick")} on the way`),
    figure("Detached work", plural(host.detached, "user")),
    figure("Picks, last hour", count(row.picks)),
    figure("Last report", `${duration(host.age)} ago`),
    figure("Aliases", host.aliases.join(", ")),
  );
}

function termLists(terms, known, pool) {
  if (!terms) return [lockedNote("Hooks may report anything, so the terms are not shown.")];
  const list = (names) => pairs(names.map((name) => [name, withUnit(terms[name], known.get(name)?.unit), known.get(name)?.meaning]));
  const names = Object.keys(terms).sort();
  const used = names.filter((name) => pool.terms.includes(name));
  const all = el("details", {}, el("summary", {}, `All ${names.length} terms`), list(names));
  return used.length ? [heading("Terms that the policy uses"), list(used), all] : [all];
}

async function people(query, pool) {
  if (!isUnlocked()) return [heading("Users"), lockedNote("Its users, picks and events are personal data.")];
  const [users, picks, events] = await Promise.all([useTable(query, pool), pickList(query, pool), eventList(query, pool)]);
  const column = (title, nodes) => el("div", { class: "stack" }, heading(title), ...nodes);
  return [heading("Users, busiest first"), ...users, el("div", { class: "pair" }, column("Recent picks", picks), column("Events", events))];
}

export async function openHost(row, pool) {
  const mine = (opened = [row, pool]);
  const [host, known] = await Promise.all([api(`api/v1/hosts/${encodeURIComponent(row.host)}`), knownTerms()]);
  if (mine !== opened) return;
  const faults = row.state === "degraded" ? [] : Object.entries(host.faults).map(([what, cause]) => `${what}: ${cause}`);
  const reasons = [whyOut(row), ...faults].filter(Boolean).map((text) => el("p", { class: `notice ${row.condition.tone}` }, text));
  const parts = partsInFull(row, pool);
  const later = el("div", { class: "stack" }); // the record may be slow, and the rest need not wait for it
  setText($("host-title"), row.host);
  $("host-state").replaceChildren(badge(row.condition));
  $("host-body").replaceChildren(
    ...reasons,
    figures(row, host),
    ...(parts.length ? [heading("What makes up its value"), pairs(parts)] : []),
    later,
    historyNode,
    ...termLists(host.terms, known, pool),
  );
  if (!$("host-dialog").open) $("host-dialog").showModal();
  hostHistory.show({ host: row.host });
  later.append(...(await people({ host: row.host }, pool)));
}

document.addEventListener("access", () => $("host-dialog").open && openHost(...opened));
