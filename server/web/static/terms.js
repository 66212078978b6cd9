// Each term's unit and meaning.

import { api } from "./ballast.js";

/** By name. The site's named terms can change at a reload, so the answer is not kept. */
export async function knownTerms() {
  const { terms } = await api("ui/terms");
  return new Map(terms.map(([name, unit, meaning]) => [name, { unit, meaning: meaning.replaceAll("`", "") }]));
}
