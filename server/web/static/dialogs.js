// Unlocking, draining, and one host's details.

import { api, el, token } from "./ballast.js";
import { loadCeiling, loadChart } from "./charts.js";
import { $, badge, count, duration, explainFault, number, setText, toast, whyOut } from "./format.js";

let access = { has_token: false, unlocked: false };

for (const button of document.querySelectorAll("[data-close]")) {
  button.addEventListener("click", () => button.closest("dialog").close());
}

/** Shows a form until `submit` succeeds or the viewer gives up, and says which. */
function ask(dialog, submit) {
  const [form, alert, button] = ["form", "[role=alert]", ".primary"].map((part) => dialog.querySelector(part));
  form.reset();
  alert.hidden = true;
  dialog.returnValue = "";
  form.onsubmit = async (event) => {
    event.preventDefault();
    button.disabled = true;
    try {
      await submit();
      dialog.close("done");
    } catch (fault) {
      Object.assign(alert, { textContent: explainFault(fault), hidden: false });
    } finally {
      button.disabled = false;
    }
  };
  dialog.showModal();
  return new Promise((resolve) => (dialog.onclose = () => resolve(dialog.returnValue === "done")));
}

export async function checkAccess() {
  access = await api("ui/access");
  if (!access.unlocked) token.set(null);
  $("lock").hidden = !access.has_token;
  setText($("lock"), access.unlocked ? "Lock" : "Unlock");
  return access.unlocked;
}

/** Gets the token from the viewer, if the page lacks it. Says whether the page has it now. */
export async function unlock() {
  if (await checkAccess()) return true;
  if (!access.has_token) {
    toast("This needs a token, and the server has none. Set http_token_file in ballastrc, and reload.", "warn");
    return false;
  }
  return ask($("token-dialog"), async () => {
    token.set($("token").value.trim());
    if (!(await checkAccess())) throw new Error("That is not the server's token.");
    $("token").value = "";
  });
}

export async function toggleLock() {
  if (!access.unlocked) return unlock();
  token.set(null);
  return checkAccess();
}

export async function toggleDrain({ host, state }, pool) {
  if (!(await unlock())) return;
  if (state === "drained") {
    await api("api/v1/undrain", { host });
    return toast(`${host} is no longer drained.`);
  }
  setText($("drain-title"), `Drain ${host}`);
  setText($("drain-last"), `It is the last host that takes logins for ${pool.name}.`);
  $("drain-last").hidden = !(state === "up" && pool.groups.eligible === 1);
  await ask($("drain-dialog"), async () => {
    const seconds = Number($("drain-seconds").value) || null;
    const { emptied } = await api("api/v1/drain", { host, reason: $("drain-reason").value, seconds });
    if (emptied.length) toast(`${host} is drained, which leaves no host for ${emptied.join(", ")}.`, "warn");
    else toast(`${host} is drained.`);
  });
}

const pairs = (name, entries) =>
  el("dl", { class: name }, ...entries.map(([key, value]) => el("div", {}, el("dt", {}, key), el("dd", {}, value))));

function termLists(terms, pool) {
  if (!terms) return [el("p", { class: "muted" }, "Unlock the dashboard to see the terms that this host reports.")];
  const list = (names) =>
    pairs("terms mono", names.map((name) => [name, typeof terms[name] === "string" ? terms[name] : number(terms[name])]));
  const names = Object.keys(terms).sort();
  const used = names.filter((name) => pool.terms.includes(name));
  const all = el("details", {}, el("summary", {}, `All ${names.length} terms`), list(names));
  return used.length ? [el("h3", {}, "Terms that the policy uses"), list(used), all] : [all];
}

function hostDetails(row, host, pool) {
  const memory = host.mem != null && host.ram_total ? `${count((100 * host.mem) / 1024 / host.ram_total)}%` : "–";
  const figures = [
    ["Value", number(row.value)],
    ["Load", number(host.load_1)],
    ["CPUs", count(host.cpus)],
    ["Memory in use", memory],
    ["Sessions", count(host.sessions)],
    ["Picks, last hour", count(row.picks)],
    ["Last report", `${duration(host.age)} ago`],
    ["Aliases", host.aliases.join(", ")],
  ];
  const span = (text) => el("span", {}, text);
  const plot = el(
    "div",
    { class: "plot muted" },
    el("div", { class: "levels" }, span(number(loadCeiling(host.load_history, host.cpus))), span("0")),
    loadChart(host.load_history, host.cpus, pool.timeout),
    el("div", { class: "times" }, span("an hour ago"), span("30 min"), span("now")),
  );
  const reason = whyOut(row) ? [el("p", { class: "notice" }, whyOut(row))] : [];
  return [...reason, pairs("figures", figures), el("h3", {}, "Load"), plot, ...termLists(host.terms, pool)];
}

export async function openHost(row, pool) {
  const host = await api(`api/v1/hosts/${encodeURIComponent(row.host)}`);
  setText($("host-title"), row.host);
  $("host-state").replaceChildren(badge(row.state));
  $("host-body").replaceChildren(...hostDetails(row, host, pool));
  $("host-dialog").showModal();
}
