// The frame of a graph over time, and the lines in it.

import { h } from "./dom.js";
import { figure } from "./words.js";
/** @import { Archive } from "./archive.js" */
/** @import { Child } from "./dom.js" */

/** @typedef {{at: number, text: string, mark?: string}} Label `at` runs from 0 to 1 along its axis */
/** @typedef {[x: number, y: number]} Spot both from 0 to 1, from the lower left corner */

const MINUTE = 60_000;
const DAY = 1440 * MINUTE;
const TIME_STEPS = [1, 5, 15, 30, 60, 180, 360, 720].map((minutes) => minutes * MINUTE);
const DAY_STEPS = [1, 2, 7, 30, 61, 122].map((days) => days * DAY);
const CLOCK = new Intl.DateTimeFormat(undefined, { hour: "2-digit", minute: "2-digit", hourCycle: "h23" });
const DATE = new Intl.DateTimeFormat(undefined, { month: "short", day: "numeric" });

/**
 * @param {{title: string, left: Label[], below: Label[], picture: Child, kind?: string, rows?: number}} parts
 * @param {Archive} archive it holds the cursor, which all graphs share
 */
export function frame({ title, left, below, picture, kind, rows }, archive) {
  /** @param {Event} event */
  const follow = (event) => {
    const box = /** @type {Element} */ (event.currentTarget).getBoundingClientRect();
    const { clientX } = /** @type {PointerEvent} */ (event);
    archive.choose({ cursor: Math.min(1, Math.max(0, (clientX - box.left) / box.width)) });
  };
  /** @param {Event} event */
  const leave = (event) => {
    // A finger leaves as soon as it is lifted, and its values should stay.
    if (/** @type {PointerEvent} */ (event).pointerType === "mouse") archive.choose({ cursor: undefined });
  };
  const pointer = { onpointerdown: follow, onpointermove: follow, onpointerleave: leave };
  return h(
    "div.graph",
    { role: "img", "aria-label": title, class: kind, "--rows": rows, ...pointer },
    h(
      "div",
      {},
      left.map(({ at, text, mark }) => h("div.tick", { "--level": at, class: mark }, h("span", {}, text))),
    ),
    h(
      "div",
      {},
      below.map(({ at, text }) => h("span.when", { "--at": at }, text)),
    ),
    picture,
    archive.cursor !== undefined && h("div.cursor", { "--at": archive.cursor }),
  );
}

/** @param {[kind: string, path: string][]} paths */
export function drawing(paths) {
  const props = { viewBox: "0 0 1 1", preserveAspectRatio: "none" };
  return h(
    "svg",
    props,
    paths.map(([kind, d]) => h("path", { class: kind, d })),
  );
}

/**
 * Each run is one line. A run of one spot is a dot.
 * @param {Spot[][]} runs
 */
export function lines(runs) {
  return runs
    .map((run) => `M${run.map(([x, y]) => `${x.toFixed(4)} ${(1 - y).toFixed(4)}`).join("L")}h0`)
    .join("");
}

/**
 * Splits items into runs, so that no line crosses a gap.
 * @template T
 * @param {T[]} items
 * @param {(before: T, item: T) => boolean} isGap
 */
export function runsOf(items, isGap) {
  /** @type {T[][]} */
  const runs = [];
  for (const item of items) {
    const before = runs.at(-1)?.at(-1);
    if (before === undefined || isGap(before, item)) runs.push([]);
    runs.at(-1)?.push(item);
  }
  return runs;
}

/**
 * @param {ReturnType<typeof import("./chart.js").axisFor>} axis
 * @returns {Label[]}
 */
export function valueLabels({ ticks, level }) {
  return ticks.map((tick) => ({ at: level(tick), text: figure(tick) }));
}

/**
 * Round times in the browser's time zone.
 * @param {number} from milliseconds since 1970
 * @param {number} to
 * @returns {Label[]}
 */
export function timeLabels(from, to) {
  const step = [...TIME_STEPS, ...DAY_STEPS].find((each) => (to - from) / each <= 4.5) ?? 365 * DAY;
  const zone = new Date(to).getTimezoneOffset() * MINUTE;
  const first = Math.ceil((from - zone) / step) * step + zone;
  const times = Array.from(
    { length: Math.floor((to - first) / step) + 1 },
    (_, index) => first + index * step,
  );
  // An hour is added to a date, since summer time can put midnight on the day before.
  const text = (/** @type {number} */ time) =>
    step < DAY ? CLOCK.format(time) : DATE.format(time + 60 * MINUTE);
  return times.map((time) => ({ at: (time - from) / (to - from || 1), text: text(time) }));
}
