// Figures and states as people read them, and small changes to the page.

import { el } from "./ballast.js";

export const $ = (id) => document.getElementById(id);

export const STATES = {
  up: { label: "up", tone: "good", group: "eligible" },
  failing: { label: "last resort", tone: "warn", group: "last resort" },
  excluded: { label: "ruled out", tone: "warn", group: "ruled out" },
  drained: { label: "drained", tone: "info", group: "drained" },
  out: { label: "out", tone: "bad", group: "down" },
  stale: { label: "stale", tone: "bad", group: "down" },
};

const WHOLE = new Intl.NumberFormat("en", { maximumFractionDigits: 0 });
const DIGITS = new Intl.NumberFormat("en", { maximumSignificantDigits: 4 });

export const count = (value) => (value == null ? "–" : WHOLE.format(value));
export const plural = (value, noun) => `${count(value)} ${noun}${value === 1 ? "" : "s"}`;

export function number(value) {
  if (value == null) return "–";
  const size = Math.abs(value);
  if (size === Number.MAX_VALUE) return value < 0 ? "-∞" : "∞";
  if (size >= 1e12 || (size > 0 && size < 1e-4)) return value.toExponential(3);
  return (size >= 1000 ? WHOLE : DIGITS).format(value + 0);
}

export function duration(seconds) {
  if (seconds < 100) return `${Math.max(Math.round(seconds), 0)} s`;
  if (seconds < 6000) return `${Math.round(seconds / 60)} min`;
  return seconds < 172800 ? `${Math.round(seconds / 3600)} h` : `${Math.round(seconds / 86400)} days`;
}

/** Why a host takes no logins, or "" if it does. */
export function whyOut({ state, reason, left, age }) {
  if (state === "stale") return `no report for ${duration(age)}`;
  if (state === "excluded") return "its value is negative";
  return [reason, left != null && `${duration(left)} left`].filter(Boolean).join(" · ");
}

export const badge = (state) => el("span", { class: `badge ${STATES[state].tone}` }, STATES[state].label);

/** The domain that every name ends with, which the page can then leave out. */
export function sharedDomain(names) {
  const domain = /\.[^.]*[a-z].*$/i.exec(names[0] ?? "")?.[0] ?? "";
  return names.every((name) => name.endsWith(domain) && name !== domain) ? domain : "";
}

export const shorten = (name, domain) => (domain && name.endsWith(domain) ? name.slice(0, -domain.length) : name);

/** Leaves equal text alone, so that a selection survives and a screen reader stays quiet. */
export function setText(node, text) {
  if (node.textContent !== text) node.textContent = text;
}

/** The same for children. */
export function setChildren(node, children) {
  const same = children.length === node.childNodes.length && children.every((child, at) => child.isEqualNode(node.childNodes[at]));
  if (!same) node.replaceChildren(...children);
}

export const explainFault = (fault) => fault.message + (fault.hint ? ` (${fault.hint})` : "");

let toastTimer;

export function toast(message, tone = "") {
  Object.assign($("toast"), { textContent: message, className: tone });
  clearTimeout(toastTimer);
  toastTimer = setTimeout(() => $("toast").replaceChildren(), tone ? 12000 : 5000);
}
