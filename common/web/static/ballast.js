// Helpers for Ballast's pages: building nodes, keeping the token, calling the API, and the theme.

/** `el("a", {href: "#", class: "x", onclick: f}, "text", child)`. Strings always become text. */
export function el(tag, attributes = {}, ...children) {
  const node = document.createElement(tag);
  for (const [name, value] of Object.entries(attributes)) {
    if (name.startsWith("on")) node.addEventListener(name.slice(2), value);
    else if (value !== false && value != null) node.setAttribute(name, value === true ? "" : value);
  }
  node.append(...children.filter((child) => child !== false && child != null));
  return node;
}

/** A value kept in the browser's storage, or only in memory where that is switched off. */
function stored(area, key) {
  let held = null;
  try {
    held = window[area].getItem(key);
  } catch {}
  return {
    get: () => held,
    set(value) {
      held = value || null;
      try {
        if (held) window[area].setItem(key, held);
        else window[area].removeItem(key);
      } catch {}
    },
  };
}

/** Lasts as long as the tab. */
export const token = stored("sessionStorage", "ballast-token");

/** Takes the token from `#token=...` and removes it from the address bar. Says whether there was one. */
export function takeTokenFromAddress() {
  const match = /^#token=([^&]*)&?(.*)$/.exec(location.hash);
  if (!match) return false;
  try {
    token.set(decodeURIComponent(match[1]));
  } catch {
    token.set(match[1]);
  }
  history.replaceState(null, "", location.pathname + location.search + (match[2] && `#${match[2]}`));
  return true;
}

/** GETs `path`, or POSTs `body` as JSON. A refusal throws an Error with the server's `status` and `hint`. */
export async function api(path, body, options = {}) {
  const headers = {};
  if (/^[!-~]+$/.test(token.get() ?? "")) headers.Authorization = `Bearer ${token.get()}`;
  if (body !== undefined) headers["Content-Type"] = "application/json";
  const method = body === undefined ? "GET" : "POST";
  const response = await fetch(path, { method, headers, body: JSON.stringify(body), ...options });
  if (response.ok) return response.json();
  const fault = (await response.json().catch(() => null))?.error ?? { message: `HTTP ${response.status}` };
  throw Object.assign(new Error(fault.message), fault, { status: response.status });
}

/** Makes `button` switch between light and dark. Until it is pressed, the system's choice holds. */
export function themeSwitch(button) {
  const theme = stored("localStorage", "ballast-theme");
  const root = document.documentElement;
  if (theme.get()) root.dataset.theme = theme.get();
  button.addEventListener("click", () => {
    const system = matchMedia("(prefers-color-scheme: dark)").matches ? "dark" : "light";
    root.dataset.theme = (root.dataset.theme ?? system) === "dark" ? "light" : "dark";
    theme.set(root.dataset.theme === system ? null : root.dataset.theme);
  });
}
