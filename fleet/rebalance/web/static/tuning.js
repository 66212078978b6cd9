// The form. It edits `draft`, which has the shape of the weights file; the server judges it.

import { el } from "./ballast.js";
import { $, ask, capital } from "./dom.js";

const PERIODS = { current: "Now", day: "Last day", week: "Last week" };
const LABELS = {
  cpu_threshold: "CPU above, %",
  cpu_weight: "CPU weight",
  cpu_overload: "CPU overload, %",
  memory_threshold: "RAM above, %",
  memory_weight: "RAM weight",
  memory_overload: "RAM overload, %",
  iowait_threshold: "I/O wait above, %",
  iowait_weight: "I/O wait weight",
  guest_weight: "Each guest",
  maintenance_weight: "Maintenance",
  storage_weight: "No storage",
  anti_affinity_weight: "Anti-affinity",
  source_weight: "Source node",
};
const has = Object.hasOwn;
const breakable = (name) => name.split(/(?<=_)/).flatMap((part) => [part, el("wbr")]);

export class Tuning {
  constructor(onChange) {
    this.onChange = onChange;
    $("preset").onchange = () => this.edit(() => (this.draft.periods = { ...this.presets[$("preset").value] }));
    $("suitability").oninput = () => this.set(this.draft, "min_suitability", $("suitability").valueAsNumber);
    $("add-preset").onclick = () => this.add("presets", "preset", { ...this.draft.periods });
    $("drop-preset").onclick = () => this.edit(() => delete this.draft.presets[$("preset").value]);
    $("add-weight").onclick = () => this.add("weights", "weight", 0);
    $("add-penalty").onclick = () => this.add("penalties", "penalty", "0");
    $("defaults").onclick = () =>
      this.edit(() => (this.draft = structuredClone({ ...this.settings.defaults, presets: this.draft.presets })));
  }

  get presets() {
    return { ...this.settings.presets, ...this.draft.presets };
  }

  get unsaved() {
    return JSON.stringify(this.draft) !== JSON.stringify(this.settings?.weights);
  }

  load(settings) {
    this.settings = settings;
    this.edit(() => (this.draft = structuredClone(settings.weights)));
  }

  /** For a change that alters the fields themselves. Typing uses `set`, which leaves the focus alone. */
  edit(change) {
    change();
    this.build();
    this.update();
  }

  set(section, name, value) {
    section[name] = value;
    this.update();
  }

  async add(section, noun, value) {
    const taken = section === "presets" ? this.presets : this.draft[section];
    const form = section === "weights" ? /^[A-Za-z]\w{0,63}$/ : /^[A-Za-z0-9][\w-]{0,63}$/;
    const help = section === "weights" ? "Letters, digits and _. Penalties use it by this name." : "Letters, digits, _ and -.";
    const objection = (name) => (has(taken, name) ? "That name is taken." : form.test(name) ? "" : help);
    const name = await ask({ title: `New ${noun}`, label: "Name", help, objection });
    if (!name) return;
    this.edit(() => (this.draft[section][name] = value));
    document.getElementsByName(`${section}.${name}`)[0]?.focus();
  }

  field(section, name, label, control) {
    control.name = `${section}.${name}`;
    const own = section !== "periods" && !has(this.settings.defaults[section], name);
    const remove = () => this.edit(() => delete this.draft[section][name]);
    return el(
      "div",
      { class: "setting" },
      el("label", { class: "field", title: name }, el("span", {}, ...breakable(label)), control),
      own && el("button", { type: "button", class: "remove", "aria-label": `Remove ${name}`, onclick: remove }, "×"),
    );
  }

  numberField(section, name, label, limits = { step: "any" }) {
    const input = el("input", { type: "number", value: this.draft[section][name], ...limits });
    // An empty field goes as text, so that the server objects instead of taking the default.
    input.oninput = () => this.set(this.draft[section], name, input.value ? input.valueAsNumber : "");
    return this.field(section, name, label, input);
  }

  penaltyField(name) {
    const input = el("textarea", { rows: 2, spellcheck: "false" }, this.draft.penalties[name]);
    input.oninput = () => this.set(this.draft.penalties, name, input.value);
    return this.field("penalties", name, name, input);
  }

  build() {
    const { draft, settings } = this;
    const share = { min: 0, max: 1, step: 0.05 };
    $("periods").replaceChildren(...Object.entries(PERIODS).map(([name, label]) => this.numberField("periods", name, label, share)));
    const names = new Set([...Object.keys(LABELS).filter((name) => has(draft.weights, name)), ...Object.keys(draft.weights)]);
    $("weights").replaceChildren(...[...names].map((name) => this.numberField("weights", name, has(LABELS, name) ? LABELS[name] : name)));
    $("penalties").replaceChildren(...Object.keys(draft.penalties).map((name) => this.penaltyField(name)));
    $("terms").textContent = `Expressions in the policy language, over the weights and these terms: ${settings.terms.join(", ")}.`;
    $("suitability-presets").replaceChildren(
      ...Object.entries(settings.suitability_presets).map(([name, value]) =>
        el("button", { type: "button", class: "small", value, onclick: () => this.set(draft, "min_suitability", value) }, capital(name)),
      ),
    );
  }

  update() {
    const { draft } = this;
    const matches = (name) => Object.keys(PERIODS).every((key) => this.presets[name][key] === draft.periods[key]);
    const names = Object.keys(this.presets);
    const preset = names.filter(matches).find((name) => name === $("preset").value) ?? names.findLast(matches) ?? "";
    const custom = el("option", { value: "", disabled: true, hidden: true }, "custom");
    $("preset").replaceChildren(...names.map((name) => el("option", {}, name)), custom);
    $("preset").value = preset;
    $("add-preset").disabled = preset !== "";
    $("drop-preset").hidden = !has(draft.presets, preset);
    $("suitability").value = draft.min_suitability;
    $("suitability-shown").value = `${draft.min_suitability}%`;
    for (const button of $("suitability-presets").children) {
      button.setAttribute("aria-pressed", Number(button.value) === draft.min_suitability);
    }
    this.onChange();
  }

  /** Marks the fields that the server's message is about. */
  mark(label) {
    for (const control of $("tuning").querySelectorAll("[name]")) {
      const wrong = control.name === label || control.name.startsWith(`${label}.`);
      control.setAttribute("aria-invalid", wrong);
      if (wrong) control.closest("details")?.setAttribute("open", "");
    }
  }
}
