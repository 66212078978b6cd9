// What makes up a host's value: the parts that the policy adds up, or else the terms that it reads.

import { el } from "./ballast.js";
import { number, withUnit } from "./format.js";

const SHOWN_AS_TEXT = 3;

const shortName = ({ label }) => label.replace(/^recommended_(?=\w+$)/, "");
const swatch = (at) => el("i", { class: `swatch part-${at}` });

function partsOf(host, pool) {
  const isNegligible = (part, value) => part.adds && value > 0 && value < 1e-4 * host.value;
  return pool.parts.map((part, at) => ({ ...part, at, value: isNegligible(part, host.parts[at]) ? 0 : host.parts[at] }));
}

/** The parts that add up, if this host's do: it may have taken another branch of the policy. */
function addends(host, pool) {
  const parts = partsOf(host, pool).filter((part) => part.adds);
  const sum = parts.reduce((total, { value }) => total + (value >= 0 && value != null ? value : NaN), 0);
  return Math.abs(sum - host.value) <= 1e-3 * host.value ? parts : [];
}

export function partsInBrief(host, pool) {
  const parts = addends(host, pool);
  const inWords = (each) => each.map((part) => `${shortName(part)} ${number(part.value)}`);
  if (!parts.length) {
    const words = inWords(partsOf(host, pool).filter((part) => !part.adds));
    return [el("span", { title: words.join("\n") }, words.slice(0, SHOWN_AS_TEXT).join(" · "))];
  }
  const bars = parts.map(({ at, value }) => {
    const bar = el("i", { class: `part-${at}` });
    bar.style.width = `${((100 * value) / (Math.max(pool.highestValue, host.value) || 1)).toFixed(1)}%`;
    return bar;
  });
  const words = inWords(parts).join(" + ");
  return [el("span", { class: "parts", role: "img", title: words, "aria-label": words }, ...bars)];
}

export function partsLegend(pool) {
  const keys = pool.parts.flatMap((part, at) => (part.adds ? [el("span", { title: part.meaning }, swatch(at), ` ${shortName(part)}`)] : []));
  return keys.length ? [el("span", {}, "Value is the sum of"), ...keys] : [];
}

/** Rows of a name, its value, and what it means. */
export function partsInFull(host, pool) {
  const adding = addends(host, pool).length > 0;
  const parts = partsOf(host, pool).filter((part) => adding || !part.adds);
  return parts.map((part) => [[part.adds && swatch(part.at), part.label], withUnit(part.value, part.unit), part.meaning]);
}
