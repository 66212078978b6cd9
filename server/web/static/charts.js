// Load lines, pick bars and the map of a large pool.

import { $, number, percent, plural, setText, whyOut } from "./format.js";

const HEIGHT = 100;

function svg(tag, attributes, ...children) {
  const node = document.createElementNS("http://www.w3.org/2000/svg", tag);
  for (const [name, value] of Object.entries(attributes)) node.setAttribute(name, value);
  node.append(...children);
  return node;
}

function chart(width, label, ...shapes) {
  const attributes = { class: "chart", viewBox: `0 0 ${width} ${HEIGHT}`, preserveAspectRatio: "none" };
  return svg("svg", { ...attributes, role: "img", "aria-label": label }, ...shapes);
}

/** One value a step, from 0 to `ceiling`. The line breaks where more than `gap` steps in a row are unknown. */
export function lineChart(values, ceiling, gap, label) {
  const runs = [];
  values.forEach((value, step) => {
    if (value == null) return;
    if (!runs.length || step - runs.at(-1).at(-1)[0] > gap + 1) runs.push([]);
    runs.at(-1).push([step, (HEIGHT * (1 - Math.max(value, 0) / ceiling)).toFixed(1)]);
  });
  const line = runs.map((run) => `M${run.join("L")}h0`).join("");
  const area = runs.map((run) => `M${run[0][0]},${HEIGHT}L${run.join("L")}V${HEIGHT}z`).join("");
  const latest = runs.length ? `M${runs.at(-1).at(-1)}h0` : "";
  const width = Math.max(values.length - 1, 1);
  const shapes = { axis: `M0,${HEIGHT}H${width}`, area, line, latest };
  return chart(width, label, ...Object.entries(shapes).map(([name, d]) => svg("path", { class: name, d })));
}

/** One load a minute. Its top is never below the CPU count, so that a quiet host looks quiet. */
export function loadChart(loads, cpus, timeout) {
  const label = loads.some((load) => load != null) ? `Load peaked at ${number(Math.max(...loads))} in the last hour` : "No load was reported";
  return lineChart(loads, Math.max(cpus ?? 1, ...loads, 1), Math.ceil(timeout / 60), label);
}

export function pickChart(minutes) {
  const ceiling = Math.max(...minutes, 1);
  const bars = minutes.map((picks, at) => `M${at},${HEIGHT}v${(-HEIGHT * picks) / ceiling}h.7V${HEIGHT}z`).join("");
  const axis = svg("path", { class: "axis", d: `M0,${HEIGHT}H${minutes.length}` });
  return chart(minutes.length, `At most ${plural(Math.max(...minutes), "pick")} a minute`, axis, svg("path", { class: "bars", d: bars }));
}

/** A square for each host, in order of name so that it keeps its place. A canvas stays quick at any size. */
export class PoolMap {
  #canvas = $("map");
  #hosts = [];
  #pitch = 1;
  #across = 1;

  constructor(open) {
    this.#canvas.addEventListener("pointermove", (event) => this.#describe(this.#at(event)));
    this.#canvas.addEventListener("pointerleave", () => this.#describe());
    this.#canvas.addEventListener("click", (event) => this.#at(event) && open(this.#at(event)));
    new ResizeObserver(() => requestAnimationFrame(() => this.draw())).observe(this.#canvas.parentNode);
    matchMedia("(prefers-color-scheme: dark)").addEventListener("change", () => this.draw());
  }

  show(hostsByName) {
    this.#hosts = hostsByName;
    $("map-card").hidden = !hostsByName.length;
    this.draw();
  }

  draw() {
    const canvas = this.#canvas;
    const width = canvas.clientWidth;
    if (!width || !this.#hosts.length) return;
    const pitch = (this.#pitch = Math.max(3, Math.min(20, Math.floor(Math.sqrt((width * 150) / this.#hosts.length)))));
    const across = (this.#across = Math.floor(width / pitch));
    const height = Math.ceil(this.#hosts.length / across) * pitch;
    Object.assign(canvas, { width: width * devicePixelRatio, height: height * devicePixelRatio });
    canvas.style.height = `${height}px`;
    const colours = Object.fromEntries(["accent", "info", "warn", "bad"].map((tone) => [tone, this.#colour(tone)]));
    const side = pitch - (pitch > 8 ? 2 : 1);
    const pen = canvas.getContext("2d");
    pen.scale(devicePixelRatio, devicePixelRatio);
    this.#hosts.forEach((host, at) => {
      const up = host.state === "up";
      const calm = up && !host.condition.urgency;
      const [x, y] = [(at % across) * pitch, Math.floor(at / across) * pitch];
      pen.fillStyle = colours[calm ? "accent" : host.condition.tone];
      pen.globalAlpha = calm ? 0.14 + 0.86 * Math.min(Math.max(host.cpu ?? 0, 0), 1) : 1;
      if (up || pitch < 8) return pen.fillRect(x, y, side, side);
      pen.beginPath(); // round, so that it is not told by colour alone
      pen.arc(x + side / 2, y + side / 2, side / 2, 0, 2 * Math.PI);
      pen.fill();
    });
  }

  #colour(tone) {
    this.#canvas.style.color = `var(--${tone === "warn" ? "amber" : tone})`;
    return getComputedStyle(this.#canvas).color;
  }

  #at({ offsetX, offsetY }) {
    const column = Math.floor(offsetX / this.#pitch);
    return column < this.#across ? this.#hosts[Math.floor(offsetY / this.#pitch) * this.#across + column] : undefined;
  }

  #describe(host) {
    const about = host && (host.state === "up" ? `CPU ${percent(host.cpu)}, memory ${percent(host.memoryShare)}` : `${host.condition.label}: ${whyOut(host)}`);
    setText($("map-hover"), host ? `${host.host} · ${about}` : "");
  }
}
