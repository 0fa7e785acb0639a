// The small pieces that every view uses.

import { h, present } from "./dom.js";
/** @import { Child } from "./dom.js" */

/** Each tone has its own outline, so that none is told by colour alone. */
const ICONS = {
  good: "M12 3a9 9 0 1 0 0 18 9 9 0 0 0 0-18M8 12.3l2.8 2.8L16 9.5",
  warn: "M12 3.5 2.5 20h19zM12 10v4m0 3v.01",
  bad: "M8.3 3h7.4L21 8.3v7.4L15.7 21H8.3L3 15.7V8.3zM9 9l6 6m0-6-6 6",
  off: "M12 3a9 9 0 1 0 0 18 9 9 0 0 0 0-18M5.7 18.3 18.3 5.7",
  old: "M6 3h12M6 21h12M7.5 3c0 6 4.5 6 4.5 9s-4.5 3-4.5 9m9-18c0 6-4.5 6-4.5 9s4.5 3 4.5 9",
  info: "M6 4h12a2 2 0 0 1 2 2v12a2 2 0 0 1-2 2H6a2 2 0 0 1-2-2V6a2 2 0 0 1 2-2M12 12v4m0-8v.01",
  up: "M12 19V5m-6 6 6-6 6 6",
  down: "M12 5v14m-6-6 6 6 6-6",
  pack: "M7 6h10v15H7zM10 3h4",
  back: "M15 5l-7 7 7 7",
  logo: "M7 17v-5m5 5V7m5 10v-7",
};

/** @typedef {"good" | "warn" | "bad" | "off" | "old" | "info"} Tone */

/** @param {keyof typeof ICONS} name */
export function icon(name) {
  const props = { class: name, viewBox: "0 0 24 24", "aria-hidden": "true" };
  return h("svg.icon", props, h("path", { d: ICONS[name] }));
}

/**
 * @param {Tone} tone
 * @param {string} label
 */
export function badge(tone, label) {
  return h("span.badge", { class: tone }, icon(tone), label);
}

/**
 * @param {Tone} tone
 * @param {string} text
 */
export function notice(tone, text) {
  return h("p.notice", { class: tone }, icon(tone), h("bdi", {}, text));
}

/**
 * @param {string} title
 * @param {Child} aside shown beside the title
 * @param {(Child | Child[])[]} body
 */
export function panel(title, aside, ...body) {
  const head = h("header", {}, h("h2", {}, title), aside);
  return h("section.panel", { key: title, "aria-label": title }, head, ...body);
}

/**
 * Labelled values. One that the device does not report gets no row, and no rows make no list.
 * @param {string} kind the list's class
 * @param {[string, string | undefined][]} rows
 */
export function facts(kind, rows) {
  const items = present(
    rows.map(([label, value]) => value && h("div", { key: label }, h("dt", {}, label), h("dd", {}, value))),
  );
  return items.length > 0 && h("dl", { class: kind }, items);
}

/**
 * A level that the text beside it also gives.
 * @param {number} fraction
 */
export function meter(fraction) {
  return h("span.meter", { "--level": Math.min(1, Math.max(0, fraction)), "aria-hidden": "true" });
}
