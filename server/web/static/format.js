// Figures and states as people read them, and small changes to the page.

import { el } from "./ballast.js";

export const $ = (id) => document.getElementById(id);

export const STATES = {
  up: { label: "up", tone: "good", group: "eligible" },
  degraded: { label: "degraded", tone: "warn", group: "degraded" },
  failing: { label: "last resort", tone: "warn", group: "last resort" },
  excluded: { label: "ruled out", tone: "warn", group: "ruled out" },
  drained: { label: "drained", tone: "info", group: "drained" },
  out: { label: "out", tone: "bad", group: "down" },
  stale: { label: "stale", tone: "bad", group: "down" },
};

// The shares of a host's size from which its colour warns, and from which it alarms.
const TROUBLE = { cpu: [1, 1.5], memory: [0.85, 0.95] };
const BYTES_IN = { bytes: 1, kB: 1024, pages: 4096 };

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

export const percent = (share) => (share == null ? "–" : `${count(100 * share)}%`);

export function bytes(value) {
  if (value == null) return "–";
  const power = Math.min(Math.max(Math.floor(Math.log2(Math.abs(value)) / 10), 0), 5);
  const amount = value / 1024 ** power;
  return `${amount.toFixed(power && amount < 9.95 ? 1 : 0).replace(/\.0$/, "")}\u00a0${["B", "KiB", "MiB", "GiB", "TiB", "PiB"][power]}`;
}

/** A term's value as a policy reads it, with its unit, and in plainer units where that helps. */
export function withUnit(value, unit = "") {
  if (typeof value !== "number") return value ?? "–";
  if (["", "count", "number", "text", "share"].includes(unit)) return number(value);
  if (unit === "percent") return `${number(value)}%`;
  const isTime = unit === "seconds" && value >= 100;
  const inWords = value > 1e9 ? new Date(value * 1000).toLocaleString() : duration(value);
  const plainer = isTime ? inWords : value * BYTES_IN[unit] >= 1 << 20 && bytes(value * BYTES_IN[unit]);
  return `${number(value)} ${unit}${plainer ? ` (${plainer})` : ""}`;
}

/** "", "warn" or "bad" for a share of a host's CPUs or memory. */
export const tone = (kind, share) => ["", "warn", "bad"][TROUBLE[kind].filter((limit) => share >= limit).length];

/** A moment, with its day unless that is today. */
export function clock(seconds, precise = true) {
  const moment = new Date(seconds * 1000);
  const day = moment.toDateString() === new Date().toDateString() ? {} : { month: "short", day: "numeric" };
  const second = precise && !day.day ? "2-digit" : undefined;
  return moment.toLocaleString("en-GB", { ...day, hour: "2-digit", minute: "2-digit", second });
}

export function duration(seconds) {
  if (seconds < 100) return `${Math.max(Math.round(seconds), 0)} s`;
  if (seconds < 6000) return `${Math.round(seconds / 60)} min`;
  return seconds < 172800 ? `${Math.round(seconds / 3600)} h` : `${Math.round(seconds / 86400)} days`;
}

/** Why a host takes no logins, or takes them last; otherwise "". */
export function whyOut({ state, reason, left, age }) {
  if (state === "stale") return `no report for ${duration(age)}`;
  if (state === "excluded") return ["its value is negative", reason].filter(Boolean).join(" · ");
  return [reason, left != null && `${duration(left)} left`].filter(Boolean).join(" · ");
}

/** What to say of a host in a word or two, and how urgently it needs an administrator, from 0 for not at all. */
export function condition({ state, cpu, memoryShare }) {
  const [busy, full] = [tone("cpu", cpu), tone("memory", memoryShare)];
  let { label, tone: colour } = STATES[state];
  if (state === "up" && (busy || full)) {
    colour = busy === "bad" || full === "bad" ? "bad" : "warn";
    label = full === colour ? (colour === "bad" ? "memory full" : "memory low") : colour === "bad" ? "overloaded" : "busy";
  }
  const urgency = state === "excluded" ? 0 : ({ bad: 2, warn: 1 }[colour] ?? 0);
  return { label, tone: colour, urgency: urgency && state !== "up" ? urgency + 2 : urgency };
}

export const badge = ({ label, tone }) => el("span", { class: `badge ${tone}` }, label);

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
