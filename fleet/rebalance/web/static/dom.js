// What the page's modules share.

export const $ = (id) => document.getElementById(id);

/** Shows `text` in the node, or hides the node where there is none. */
export function say(node, text) {
  node.textContent = text;
  node.hidden = !text;
}

export const capital = (text) => text.charAt(0).toUpperCase() + text.slice(1);

/** Asks for one value in a dialog. `objection` says what is wrong with one. Cancelling gives null. */
export function ask({ title, label, help, type = "text", objection = () => "" }) {
  const dialog = $("ask");
  const input = dialog.querySelector("input");
  dialog.querySelector("h2").textContent = title;
  dialog.querySelector("span").textContent = label;
  dialog.querySelector("small").textContent = help;
  dialog.querySelector("[type=button]").onclick = () => dialog.close();
  Object.assign(input, { type, value: "", oninput: () => input.setCustomValidity(objection(input.value.trim())) });
  dialog.returnValue = "";
  dialog.showModal();
  return new Promise((resolve) => {
    const answer = () => resolve(dialog.returnValue ? input.value.trim() : null);
    dialog.addEventListener("close", answer, { once: true });
  });
}
