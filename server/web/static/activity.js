// Picks, events and users. All of it is personal data, so it is shown only while the page has the token.

import { api, el } from "./ballast.js";
import { isUnlocked, lockedNote, unlock } from "./dialogs.js";
import { $, badge, bytes, clock, count, explainFault, number, setChildren, setText, shorten } from "./format.js";

const REFRESH_MS = 10_000;
const RECENT = 8;
const USERS = 10;
const PICKS_OF_A_USER = 20;
// "best" needs no word.
const OUTCOMES = {
  last: ["last host", "info"],
  sticky: ["sticky", "info"],
  detached: ["back to their work", "info"],
  last_resort: ["last resort", "warn"],
  degraded: ["degraded", "warn"],
  no_host: ["refused", "bad"],
  cannot_answer: ["could not answer", "bad"],
  no_policy: ["no policy", "bad"],
  reached: ["reached after all", "info"],
  gave_up: ["the client gave up", "bad"],
};

const muted = (text, tag = "p") => el(tag, { class: "muted" }, text);
const entry = (time, ...children) => el("li", {}, el("time", {}, clock(time)), el("div", {}, ...children));

function userLink({ user, uid }, pool) {
  if (user == null || uid === -1) return muted("no user", "span");
  return el("button", { class: "link", onclick: () => openUser(user, pool) }, user);
}

function unknownUsers(reasons) {
  const hosts = Object.keys(reasons);
  if (hosts.length > 1) return [`It is not known who is now on ${count(hosts.length)} hosts, such as ${hosts[0]}.`];
  return hosts.map((host) => `It is not known who is now on ${host}: ${reasons[host]}.`);
}

/** Asks the server for a list, and gives its nodes, or words in their place. */
async function listed(name, query, key, none, draw) {
  const answer = await api(`api/v1/${name}?${new URLSearchParams(query)}`).catch((fault) => ({ fault }));
  if (answer.fault) return [muted(answer.fault.status ? explainFault(answer.fault) : "The server does not answer.")];
  const gaps = [...(answer.lacking ?? []), ...unknownUsers(answer.unknown ?? {})];
  return [answer[key].length ? draw(answer[key]) : muted(none), ...gaps.map((gap) => muted(gap, "small"))];
}

export function pickList(query, pool, inFull = false) {
  const name = (host) => shorten(host, pool?.domain);
  const draw = (pick) => {
    const [label, tone] = Object.hasOwn(OUTCOMES, pick.outcome) ? OUTCOMES[pick.outcome] : [];
    const values = pick.hosts.map(({ host, value }) => `${name(host)} ${number(value)}`).join(" · ");
    return entry(
      pick.time,
      query.user ? pick.alias : userLink(pick, pool),
      pick.host && ` → ${name(pick.host)}`,
      " ",
      label && badge({ label, tone }),
      pick.notice ? muted(pick.notice, "small") : null,
      inFull && values ? muted(`Best then: ${values}`, "small") : null,
    );
  };
  return listed("why", { limit: RECENT, ...query }, "picks", "No pick is on record.", (picks) => el("ol", { class: "log" }, ...picks.map(draw)));
}

export function eventList(query, pool) {
  const draw = ({ time, host, event, detail }) =>
    entry(time, host ? el("b", {}, `${shorten(host, pool.domain)} `) : null, event, detail ? muted(detail, "small") : null);
  return listed("events", { limit: RECENT, ...query }, "events", "No event is on record.", (events) => el("ol", { class: "log" }, ...events.map(draw)));
}

/** The users of one host, or the hosts of one user. */
export function useTable(query, pool) {
  const headings = ["Sessions", "Detached", "CPUs", "Memory"].map((text) => el("th", { class: "num", scope: "col" }, text));
  const head = el("thead", {}, el("tr", {}, el("th", { scope: "col" }, query.host ? "User" : "Host"), ...headings));
  const draw = (use) => {
    const figures = [count(use.sessions), count(use.detached), use.cpus?.toFixed(2) ?? "–", bytes(use.memory)];
    const name = query.host ? userLink(use, pool) : shorten(use.host, pool?.domain);
    return el("tr", {}, el("th", { scope: "row" }, name), ...figures.map((text) => el("td", { class: "num" }, text)));
  };
  const table = (users) =>
    el(
      "div",
      { class: "scroll" },
      el("table", { class: "people" }, head, el("tbody", {}, ...users.slice(0, USERS).map(draw))),
      users.length > USERS ? muted(`These are the ${USERS} busiest. ballastctl who lists them all.`, "small") : null,
    );
  return listed("who", { limit: USERS + 1, ...query }, "users", "No session or detached work is reported.", table);
}

export async function openUser(user, pool) {
  if (!user || !(await unlock())) return;
  const [hosts, picks] = await Promise.all([useTable({ user }, pool), pickList({ user, limit: PICKS_OF_A_USER }, pool, true)]);
  setText($("user-title"), user);
  $("user-body").replaceChildren(el("h3", {}, "Where they are now"), ...hosts, el("h3", {}, "Their recent picks"), ...picks);
  if (!$("user-dialog").open) $("user-dialog").showModal();
}

/** The page's lists of recent picks and events. */
export class Activity {
  #pool;
  #asked = {};

  constructor() {
    document.addEventListener("access", () => {
      this.#asked = {};
      if (!isUnlocked()) for (const body of [$("user-body"), $("host-body")]) body.replaceChildren();
      if (this.#pool) this.show(this.#pool);
    });
  }

  async show(pool) {
    this.#pool = pool;
    if (pool.name === this.#asked.alias && performance.now() - this.#asked.when < REFRESH_MS) return;
    const mine = (this.#asked = { alias: pool.name, when: performance.now() });
    const lists = isUnlocked()
      ? await Promise.all([pickList({ alias: pool.name }, pool), eventList({}, pool)])
      : [[lockedNote("Picks name users.")], [lockedNote("Events come from the record.")]];
    if (mine !== this.#asked) return;
    [$("picks"), $("events")].forEach((node, at) => {
      // A name that moved under the pointer or the keyboard would open the wrong user.
      const inUse = isUnlocked() && node.querySelector(".link:is(:hover, :focus-visible)");
      if (!inUse) setChildren(node, lists[at]);
    });
  }
}
