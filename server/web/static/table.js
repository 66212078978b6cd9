// The table of hosts. Only one page of rows exists at a time, and each row is updated in place.

import { api, el } from "./ballast.js";
import { loadChart } from "./charts.js";
import { $, STATES, badge, bytes, count, duration, number, percent, plural, setChildren, setText, shorten, tone, whyOut } from "./format.js";
import { partsInBrief, partsLegend } from "./parts.js";

const PAGE = matchMedia("(max-width: 1100px)").matches ? 15 : 50; // on a narrow screen each row is a tall card
const HISTORY_MS = 30_000;
const GROUPS = ["all", "eligible", "degraded", "last resort", "ruled out", "drained", "down"];
const LARGEST_FIRST = new Set(["cpu", "memory", "sessions", "picks", "age"]);
const SORT_FIELDS = { rank: "place", host: "alphabetical", state: "attention", memory: "memoryShare" };

/** A share, over the size that it is a share of. */
const figure = () => el("span", { class: "num figure" }, el("b"), el("small", { class: "muted" }));

function showFigure(node, share, size) {
  setText(node.firstChild, percent(share));
  setText(node.lastChild, size ? `of ${size}` : "");
}

class Row {
  #loads;

  constructor({ open, toggleDrain }) {
    const cell = (name, ...children) => el("td", { class: name }, ...children);
    this.node = el(
      "tr",
      {},
      (this.rank = cell("rank num muted")),
      el(
        "th",
        { scope: "row", class: "host" },
        (this.name = el("button", { class: "link", onclick: () => open(this.host) })),
        (this.next = el("span", { class: "badge good" }, "next")),
        (this.reason = el("bdi", { class: "reason muted" })),
      ),
      (this.state = cell("state")),
      cell("value", el("div", { class: "beside" }, (this.value = el("span", { class: "num" })), (this.parts = el("span")))),
      (this.cpuCell = cell("cpu", el("div", { class: "beside" }, (this.chart = el("span")), (this.cpu = figure())))),
      (this.memoryCell = cell(
        "memory",
        el("div", { class: "beside" }, el("span", { class: "bar" }, (this.bar = el("span"))), (this.memory = figure())),
      )),
      cell("sessions num", (this.sessions = el("span")), (this.pending = el("small", { class: "muted" }))),
      (this.picks = cell("picks num")),
      (this.age = cell("age num muted")),
      cell("action num", (this.action = el("button", { class: "small", onclick: () => toggleDrain(this.host) }))),
    );
  }

  show(host, pool) {
    this.host = host;
    this.node.className = host.state === "stale" ? "is-out is-old" : ["up", "degraded"].includes(host.state) ? "" : "is-out";
    this.node.dataset.host = this.name.title = host.host;
    setText(this.rank, host.rank ? count(host.rank) : "");
    setText(this.name, shorten(host.host, pool.domain));
    this.next.hidden = host.host !== pool.next;
    setChildren(this.state, [badge(host.condition)]);
    setText(this.reason, whyOut(host));
    setText(this.value, number(host.value));
    this.value.title = host.value ?? "";
    setChildren(this.parts, partsInBrief(host, pool));
    showFigure(this.cpu, host.cpu, host.cpus && plural(host.cpus, "CPU"));
    this.cpuCell.className = `cpu ${tone("cpu", host.cpu)}`;
    this.cpuCell.title = `Load ${number(host.load)}`;
    showFigure(this.memory, host.memoryShare, host.size && bytes(host.size));
    this.memoryCell.className = `memory ${tone("memory", host.memoryShare)}`;
    this.bar.style.width = `${100 * Math.min(host.memoryShare ?? 0, 1)}%`;
    setText(this.sessions, count(host.sessions));
    setText(this.pending, host.pending ? `+${count(host.pending)}` : "");
    this.pending.title = "Picks that its reports do not show yet";
    this.#showShare(host.picks, pool);
    setText(this.age, duration(host.age));
    const verb = host.state === "drained" ? "Undrain" : "Drain";
    setText(this.action, verb);
    this.action.className = verb === "Drain" ? "small quiet" : "small";
    this.action.setAttribute("aria-label", `${verb} ${host.host}`);
  }

  #showShare(picks, pool) {
    const share = (100 * picks) / pool.picks;
    setText(this.picks, !pool.picks ? "–" : share > 0 && share < 0.05 ? "<0.1%" : `${share.toFixed(1)}%`);
    this.picks.title = `${plural(picks, "pick")} in the last hour`;
  }

  showLoads(loads, timeout) {
    if (loads && loads !== this.#loads) this.chart.replaceChildren(loadChart(loads, this.host.cpus, timeout));
    this.#loads = loads;
  }
}

export class HostTable {
  #body = $("host-rows");
  #rows = new Map();
  #histories = new Map();
  #fetching = false;
  #pointedAt = false;
  #sort = { key: "state", direction: 1 };
  #group = "all";
  #page = 0;
  #pool;
  #actions;

  constructor(actions) {
    this.#actions = actions;
    for (const group of GROUPS) {
      const onclick = () => this.#choose(() => (this.#group = group));
      $("states").append(el("button", { "data-group": group, onclick }, group, " ", el("span", { class: "muted" })));
    }
    for (const button of $("hosts").querySelectorAll("[data-sort]")) {
      button.addEventListener("click", () => this.#choose(() => this.#sortBy(button.dataset.sort)));
    }
    $("filter").addEventListener("input", () => this.#choose());
    $("previous").addEventListener("click", () => this.#turn(-1));
    $("next").addEventListener("click", () => this.#turn(1));
    this.#body.addEventListener("pointerenter", (event) => (this.#pointedAt = event.pointerType === "mouse"));
    this.#body.addEventListener("pointerleave", () => (this.#pointedAt = false));
    this.#body.addEventListener("keydown", (event) => this.#moveFocus(event));
  }

  show(pool) {
    const sameAlias = pool.name === this.#pool?.name;
    this.#pool = pool;
    setChildren($("parts-legend"), partsLegend(pool));
    if (!sameAlias) return this.#choose(() => (this.#group = "all"));
    // Rows that moved under the pointer or the keyboard would have the wrong host drained.
    const inUse = this.#pointedAt || this.#body.querySelector(":focus-visible") || document.querySelector("dialog[open]");
    this.#render(Boolean(inUse) && this.#rows.size > 0);
  }

  #choose(change) {
    change?.();
    this.#page = 0;
    this.#render();
  }

  #sortBy(key) {
    const direction = key === this.#sort.key ? -this.#sort.direction : LARGEST_FIRST.has(key) ? -1 : 1;
    this.#sort = { key, direction };
  }

  #turn(pages) {
    this.#page = Math.max(this.#page + pages, 0);
    this.#render();
  }

  #matching() {
    const words = $("filter").value.toLowerCase().split(/\s+/).filter(Boolean);
    const matches = (host) => words.every((word) => `${host.host} ${host.condition.label} ${host.reason}`.toLowerCase().includes(word));
    const field = SORT_FIELDS[this.#sort.key] ?? this.#sort.key;
    const order = (a, b) => (a[field] == null) - (b[field] == null) || this.#sort.direction * (a[field] - b[field]);
    const inGroup = (host) => this.#group === "all" || STATES[host.state].group === this.#group;
    return this.#pool.hosts.filter((host) => inGroup(host) && matches(host)).sort(order);
  }

  #render(holdOrder = false) {
    const pool = this.#pool;
    const matching = this.#matching();
    this.#page = Math.min(this.#page, Math.max(Math.ceil(matching.length / PAGE) - 1, 0));
    const first = this.#page * PAGE;
    const held = [...this.#rows.keys()].map((name) => pool.byName.get(name)).filter(Boolean);
    const page = matching.slice(first, first + PAGE);
    const newcomers = page.filter((host) => !this.#rows.has(host.host));
    this.#showRows(holdOrder ? [...held, ...newcomers].slice(0, PAGE) : page);
    this.#showControls(first, matching.length);
    this.#fetchHistories();
  }

  #showRows(hosts) {
    const rows = new Map(hosts.map(({ host }) => [host, this.#rows.get(host) ?? new Row(this.#actions)]));
    for (const [name, row] of this.#rows) if (!rows.has(name)) row.node.remove();
    this.#rows = rows;
    hosts.forEach((host, at) => {
      const row = rows.get(host.host);
      row.show(host, this.#pool);
      row.showLoads(this.#histories.get(host.host)?.loads, this.#pool.timeout);
      if (this.#body.children[at] !== row.node) this.#body.insertBefore(row.node, this.#body.children[at] ?? null);
    });
  }

  #showControls(first, total) {
    const pool = this.#pool;
    for (const button of $("states").children) {
      const { group } = button.dataset;
      const size = group === "all" ? pool.hosts.length : (pool.groups[group] ?? 0);
      setText(button.lastChild, count(size));
      button.hidden = !size && group !== this.#group && group !== "all";
      button.setAttribute("aria-pressed", group === this.#group);
    }
    for (const button of $("hosts").querySelectorAll("[data-sort]")) {
      const order = this.#sort.direction > 0 ? "ascending" : "descending";
      button.parentNode.setAttribute("aria-sort", button.dataset.sort === this.#sort.key ? order : "none");
    }
    $("hosts").hidden = !this.#rows.size;
    $("no-hosts").hidden = this.#rows.size > 0;
    const advice = `No host has reported for this alias. Start ballast-agent on each, with data_alias ${pool.pools[0]}.`;
    setText($("no-hosts"), pool.hosts.length ? "No host matches." : advice);
    $("pager").hidden = total <= PAGE;
    setText($("page-range"), `${count(first + 1)}–${count(Math.min(first + PAGE, total))} of ${count(total)}`);
    $("previous").setAttribute("aria-disabled", first === 0);
    $("next").setAttribute("aria-disabled", first + PAGE >= total);
  }

  async #fetchHistories() {
    const isDue = (name) => performance.now() - (this.#histories.get(name)?.fetched ?? -Infinity) > HISTORY_MS;
    const hosts = [...this.#rows.keys()].filter(isDue);
    if (this.#fetching || !hosts.length) return;
    this.#fetching = true;
    const answer = await api("ui/history", { hosts }, { signal: AbortSignal.timeout(HISTORY_MS) }).catch(() => null);
    this.#fetching = false;
    if (!answer) return; // the next snapshot tells the viewer, and tries again
    for (const name of this.#histories.keys()) if (isDue(name) && !this.#rows.has(name)) this.#histories.delete(name);
    hosts.forEach((name, at) => {
      this.#histories.set(name, { loads: answer.loads[at], fetched: performance.now() });
      this.#rows.get(name)?.showLoads(answer.loads[at], this.#pool.timeout);
    });
    this.#fetchHistories(); // the page may have turned meanwhile
  }

  #moveFocus(event) {
    const row = event.target.closest("tr");
    const [first, last] = [this.#body.firstChild, this.#body.lastChild];
    const target = { ArrowDown: row.nextSibling, ArrowUp: row.previousSibling, Home: first, End: last }[event.key];
    if (!target) return;
    event.preventDefault();
    target.cells[event.target.closest("td, th").cellIndex].querySelector("button").focus();
  }
}
