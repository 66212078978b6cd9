// Unlocking and draining.

import { api, el, token } from "./ballast.js";
import { $, explainFault, setText, toast } from "./format.js";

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
  const was = access.unlocked;
  access = await api("ui/access");
  if (access.unlocked !== was) document.dispatchEvent(new Event("access"));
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

export const isUnlocked = () => access.unlocked;

/** Stands in for what only the token may see. */
export const lockedNote = (what) =>
  el("p", { class: "locked muted" }, `${what} `, el("button", { class: "small", onclick: unlock }, "Enter the token"));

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
