// Polls the server for one alias's snapshot, and hands it to each part of the page.

import { el, takeTokenFromAddress, themeSwitch } from "./ballast.js";
import { Activity, openUser } from "./activity.js";
import { PoolMap, pickChart } from "./charts.js";
import { checkAccess, toggleDrain, toggleLock } from "./dialogs.js";
import { Editor } from "./editor.js";
import { $, STATES, bytes, condition, count, duration, explainFault, number, percent, plural, setChildren, setText, sharedDomain, shorten, toast, tone } from "./format.js";
import { History } from "./history.js";
import { openHost } from "./host.js";
import { HostTable } from "./table.js";

const POLL_MS = 2000;
const MAP_FROM = 50; // hosts
const PATIENCE_MS = 15_000;
const FAULTS = {
  store: "Changes are not reaching the database. Picks go on from memory.",
  reload: "The last reload failed, so the old settings are in force.",
  record: "The record of picks and sessions is not being written.",
  directory: "The user directory is slow to answer, so some picks are made without the user's account.",
  tasks: "One of the server's tasks has failed.",
  cluster: "Replication has a fault. This server goes on by itself.",
};
const TIERS = Object.keys(STATES);
const byName = new Intl.Collator("en", { numeric: true }).compare;

let pool;
let shown = {}; // the path and ETag of the snapshot on the page
let polling;
let timer;
let paused = false;
let heardAt;

const open = (host) => openHost(host, pool);
const table = new HostTable({ open, toggleDrain: (host) => toggleDrain(host, pool).finally(poll) });
const map = new PoolMap(open);
const editor = new Editor();
const poolHistory = new History($("history"));
const activity = new Activity();

const total = (hosts, field) => hosts.reduce((sum, host) => sum + (host[field] ?? 0), 0);

const share = (part, whole) => (part == null || !(whole > 0) ? null : part / whole);

/** The share of all that the hosts have, over those that report both figures. */
function poolShare(hosts, part, whole) {
  const known = hosts.filter((host) => host.state !== "stale" && share(host[part], host[whole]) != null);
  return [share(total(known, part), total(known, whole)), total(known, whole)];
}

/** The snapshot's rows as objects in order of name, with ranks and sums. */
function readPool({ alias, columns, rows, server }) {
  const hosts = rows.map((row) => Object.fromEntries(columns.map((name, at) => [name, row[at]])));
  const groups = {};
  hosts.sort((a, b) => byName(a.host, b.host));
  hosts.forEach((host, at) => {
    host.alphabetical = at;
    host.tier = TIERS.indexOf(host.state);
    host.cpu = share(host.load, host.cpus);
    host.memoryShare = share(host.memory, host.size);
    host.condition = condition(host);
    groups[STATES[host.state].group] = (groups[STATES[host.state].group] ?? 0) + 1;
  });
  const ranked = hosts.toSorted((a, b) => a.tier - b.tier || (a.tier ? 0 : a.value - b.value));
  ranked.forEach((host, at) => {
    host.place = at;
    if (host.state === "up") host.rank = ranked[at - 1]?.value === host.value ? ranked[at - 1].rank : at + 1;
    const { urgency } = host.condition;
    host.attention = (urgency && host.rank ? hosts.length - 1 - at : at) - urgency * hosts.length; // the busiest first
  });
  return {
    ...alias,
    hosts,
    groups,
    byName: new Map(hosts.map((host) => [host.host, host])),
    domain: sharedDomain(hosts.map((host) => host.host)),
    picks: total(hosts, "picks"),
    highestValue: hosts.reduce((most, host) => Math.max(most, host.state === "up" ? host.value : 0), 0),
    timeout: server.host_timeout,
  };
}

function showAliases(aliases, current) {
  const nav = $("aliases");
  if (aliases.map(({ name }) => name).join() !== [...nav.children].map((link) => link.dataset.alias).join()) {
    const link = ({ name }) =>
      el("a", { href: `#alias=${name}`, "data-alias": name }, el("i", { class: "dot" }), name, " ", el("small", { class: "muted" }));
    nav.replaceChildren(...aliases.map(link));
  }
  aliases.forEach(({ name, hosts, up }, at) => {
    const link = nav.children[at];
    link.setAttribute("aria-current", name === current ? "page" : "false");
    link.firstChild.className = `dot ${up === 0 ? "bad" : up < hosts / 2 ? "warn" : "good"}`;
    setText(link.lastChild, `${count(up)}/${count(hosts)}`);
    link.title = `${count(up)} of ${plural(hosts, "host")} up`;
  });
}

function showStats() {
  const { hosts, groups, next, minutes } = pool;
  const { degraded = 0, drained = 0, down = 0 } = groups;
  const up = hosts.length - degraded - drained - down;
  const others = Object.entries(groups).filter(([group]) => group !== "eligible");
  setChildren($("stat-up"), [el("span", {}, count(up)), el("span", { class: "of muted" }, ` of ${count(hosts.length)}`)]);
  setText($("stat-out"), others.sort().map(([group, size]) => `${count(size)}\u00a0${group}`).join(", ") || (up ? "all take logins" : ""));
  setText($("stat-next"), next ? shorten(next, pool.domain) : "No host");
  $("stat-next").className = next ? "" : "bad";
  $("stat-next").title = next ?? "";
  const tied = hosts.filter((host) => host.rank === 1).length - 1;
  const caveat = tied > 0 ? `tied with ${plural(tied, "other")}` : "without a user";
  setText($("stat-why"), next ? `value ${number(pool.byName.get(next)?.value)}, ${caveat}` : pool.notice);
  for (const [kind, [used, size], inWords] of [
    ["cpu", poolShare(hosts, "load", "cpus"), (cpus) => plural(cpus, "CPU")],
    ["memory", poolShare(hosts, "memory", "size"), bytes],
  ]) {
    setText($(`stat-${kind}`), percent(used));
    $(`stat-${kind}`).className = tone(kind, used);
    setText($(`stat-${kind}-size`), size ? `of ${inWords(size)}` : "not reported");
  }
  setText($("stat-sessions"), count(total(hosts.filter((host) => host.state !== "stale"), "sessions")));
  const pending = total(hosts, "pending");
  setText($("stat-pending"), pending ? `${count(pending)} more on the way` : "as last reported");
  setText($("stat-picks"), count(minutes.reduce((sum, picks) => sum + picks)));
  setChildren($("stat-minutes"), [pickChart(minutes)]);
  setText($("stat-rate"), `${pool.unanswered ? count(pool.unanswered) : "none"} left without a host`);
  const facts = [`${pool.pools.length > 1 ? "pools" : "pool"} ${pool.pools.join(", ")}`, pool.sticky && `sticky for ${duration(pool.sticky)}`];
  setText($("policy-facts"), facts.filter(Boolean).join(" · "));
}

function showNotices({ faults, warnings, refused_reports: refused, without_alias: strays }) {
  const notice = (tone, text) => el("p", { class: `notice ${tone}` }, text);
  const notices = faults.map((name) => notice("bad", `${FAULTS[name] ?? `The ${name} listener has a fault.`} See ballastctl status.`));
  notices.push(...warnings.map((text) => notice("warn", text)));
  // Refusals are counted since the start, so they are news only while a host is missing.
  const causes = Object.entries(refused).map(([cause, times]) => `${cause}: ${count(times)}`);
  if (causes.length && pool && (!pool.hosts.length || pool.hosts.some((host) => host.state === "stale"))) {
    notices.push(notice("warn", `Reports have been refused since the server started (${causes.join(", ")}). Its log names the senders.`));
  }
  if (strays) notices.push(notice("warn", `No alias chooses from the pools of ${plural(strays, "host")}. See ballastctl status.`));
  setChildren($("notices"), notices);
}

function show(snapshot) {
  pool = snapshot.alias && readPool(snapshot);
  document.title = pool ? `${pool.name} · Ballast` : "Ballast";
  setText($("server"), `${snapshot.server.name} · ${snapshot.server.version}`);
  showAliases(snapshot.aliases, pool?.name);
  showNotices(snapshot.server);
  $("pool").hidden = !pool;
  $("no-alias").hidden = Boolean(pool);
  if (!pool) return;
  setText($("alias-name"), `The alias ${pool.name}`);
  showStats();
  editor.show(pool);
  map.show(pool.hosts.length > MAP_FROM ? pool.hosts : []);
  table.show(pool);
}

function showConnection(fault) {
  const since = heardAt ? `This is how things stood at ${heardAt.toLocaleTimeString()}.` : "";
  setText($("offline"), fault ? `The server does not answer. ${since} Trying again.` : "");
  $("offline").hidden = !fault;
  $("pool").classList.toggle("outdated", Boolean(fault));
  $("live").firstChild.className = `dot ${fault ? "bad" : paused ? "" : "good"}`;
  setText($("live-text"), fault ? "Offline" : paused ? "Paused" : "Live");
}

/** The snapshot of the alias in the address bar, or null if the page already shows it. */
async function fetchSnapshot(signal) {
  const path = `ui/snapshot?alias=${/^#alias=([\w-]+)$/.exec(location.hash)?.[1] ?? ""}`;
  const response = await fetch(path, { headers: path === shown.path ? { "If-None-Match": shown.tag } : {}, signal });
  if (response.status === 304) return null;
  if (!response.ok) throw new Error(`HTTP ${response.status}`);
  const snapshot = await response.json();
  shown = { path, tag: response.headers.get("ETag") };
  return snapshot;
}

async function poll() {
  clearTimeout(timer);
  polling?.abort();
  const mine = (polling = new AbortController());
  const giveUp = setTimeout(() => mine.abort(), PATIENCE_MS);
  const result = await fetchSnapshot(mine.signal).then((snapshot) => ({ snapshot }), (fault) => ({ fault }));
  clearTimeout(giveUp);
  if (mine !== polling) return;
  if (!paused && !document.hidden) timer = setTimeout(poll, POLL_MS);
  if (!result.fault) heardAt = new Date();
  showConnection(result.fault);
  if (result.snapshot) show(result.snapshot);
  if (pool && !result.fault) {
    poolHistory.show({ alias: pool.name });
    activity.show(pool);
  }
}

function arrive() {
  const offered = takeTokenFromAddress();
  poll();
  checkAccess().then((unlocked) => offered && !unlocked && toast("The token in the link is not the server's.", "bad"));
}

themeSwitch($("theme"));
$("theme").addEventListener("click", () => map.draw());
$("lock").addEventListener("click", toggleLock);
$("user-search").addEventListener("submit", (event) => {
  event.preventDefault();
  openUser($("user").value.trim(), pool);
});
$("live").addEventListener("click", () => {
  paused = !paused;
  poll();
});
addEventListener("hashchange", () => (location.hash.startsWith("#token=") ? arrive() : poll()));
addEventListener("unhandledrejection", (event) => {
  // A refused or failed request, wherever the viewer asked for it. Any other error is ours, and stays loud.
  if (!(event.reason?.status || /fetch|load failed/i.test(event.reason?.message))) return;
  event.preventDefault();
  toast(event.reason.status ? explainFault(event.reason) : "The server does not answer.", "bad");
});
document.addEventListener("visibilitychange", () => !document.hidden && !paused && poll());
document.addEventListener("keydown", (event) => {
  if (event.key !== "/" || event.target.closest("input, textarea, select, dialog")) return;
  event.preventDefault();
  $("filter").focus();
});
arrive();
