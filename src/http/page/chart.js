// A bar for each cell, with the highest, the lowest and the alarmed ones marked.

import { h, present } from "./dom.js";
import { capitalized, cellList, count, decimalsOf, figure, measure } from "./words.js";

/**
 * @typedef {object} Series
 * @property {(number | null)[]} values from cell 1; null where the value is unknown
 * @property {string} unit
 * @property {string} noun
 * @property {number[]} alarmed rising cell numbers
 * @property {number} leastSpan the axis covers at least this, so that a healthy pack looks even
 */

/**
 * @typedef {{cell: number, value: number | null, text: string, marks: Mark[]}} Bar
 * @typedef {keyof typeof GLYPHS} Mark
 */

const GLYPHS = { alarmed: "!", highest: "▲", lowest: "▼" };

/**
 * Cells differ by thousandths, so the axis starts near the lowest of them and not at zero.
 * @param {number[]} values
 * @param {number} leastSpan
 * @param {number} steps about how many to divide it into
 */
export function axisFor(values, leastSpan, steps) {
  const [min, max] = [Math.min(...values), Math.max(...values)];
  const span = Math.max((max - min) * 1.2, leastSpan);
  const decade = 10 ** Math.floor(Math.log10(span / steps));
  const step = decade * ([1, 2, 5].find((factor) => factor * decade >= span / steps) ?? 10);
  const first = Math.floor(Math.max((min + max - span) / 2, min < 0 ? -Infinity : 0) / step);
  const last = Math.ceil((min + max + span) / 2 / step);
  const ticks = Array.from({ length: last - first + 1 }, (_, index) => (first + index) * step);
  return { ticks, level: (/** @type {number} */ value) => (value / step - first) / (last - first) };
}

/** @param {Series} series */
export function chart(series) {
  const bars = barsOf(series);
  const rowCount = Math.ceil(bars.length / mostBarsInRow());
  const axis = axisFor(known(series.values), series.leastSpan, rowCount > 1 ? 4 : 6);
  const columns = Math.ceil(bars.length / rowCount);
  const rows = Array.from({ length: rowCount }, (_, row) => bars.slice(row * columns, (row + 1) * columns));
  const plot = {
    class: present([rowCount > 1 && "wrapped", bars.length <= 20 && "few"]).join(" "),
    role: "img",
    "aria-label": `Bar chart of ${count(bars.length, series.noun)}; the values follow`,
    "--columns": columns,
  };
  return [
    legend(bars, series),
    h(
      "div.chart",
      plot,
      rows.map((row) => chartRow(row, axis, series)),
    ),
    valueTable(bars, series),
  ];
}

/** @param {(number | null)[]} values */
export const known = (values) => values.filter((value) => value !== null);

/** A long string wraps, so that each bar stays wide enough for its mark. */
function mostBarsInRow() {
  if (innerWidth < 600) return 26;
  return innerWidth < 1280 ? 45 : 65;
}

/**
 * @param {Series} series
 * @returns {Bar[]}
 */
function barsOf({ values, alarmed }) {
  const numbers = known(values);
  const decimals = decimalsOf(numbers);
  const [lowest, highest] = [values.indexOf(Math.min(...numbers)), values.indexOf(Math.max(...numbers))];
  return values.map((value, index) => {
    /** @type {Mark[]} */
    const marks = [];
    if (alarmed.includes(index + 1)) marks.push("alarmed");
    if (index === highest && highest !== lowest) marks.push("highest");
    if (index === lowest && highest !== lowest) marks.push("lowest");
    return { cell: index + 1, value, text: value === null ? "?" : figure(value, decimals), marks };
  });
}

/** @param {Mark} mark */
function glyph(mark) {
  return h("span.glyph", { class: mark, role: "img", "aria-label": mark }, GLYPHS[mark]);
}

/**
 * @param {Bar[]} bars
 * @param {Series} series
 */
function legend(bars, { values, unit, noun, alarmed }) {
  /** @type {(mark: Mark, lead: string, rest: string) => import("./dom.js").View} */
  const entry = (mark, lead, rest) => h("li", { key: mark }, glyph(mark), h("b", {}, lead), ` ${rest}`);
  /** @param {Mark} mark */
  const extreme = (mark) => {
    const bar = bars.find(({ marks }) => marks.includes(mark));
    if (!bar) return undefined;
    const ties = values.filter((value) => value === bar.value).length - 1;
    const where = `${mark}, ${noun}\u00a0${bar.cell}${ties > 0 ? ` and ${ties} more` : ""}`;
    return entry(mark, `${bar.text}\u00a0${unit}`, where);
  };
  const unknown = bars.filter(({ value }) => value === null).map(({ cell }) => cell);
  return h(
    "ul.legend",
    {},
    extreme("highest") ?? h("li", {}, `Every ${noun} is at ${measure(known(values)[0], unit)}`),
    extreme("lowest"),
    unknown.length > 0 && h("li", { key: "unknown" }, `No value for ${cellList(unknown, noun)}`),
    alarmed.length > 0 && entry("alarmed", "Alarm", `on ${cellList(alarmed, noun)}`),
  );
}

/**
 * @param {Bar[]} bars
 * @param {ReturnType<typeof axisFor>} axis
 * @param {Series} series
 */
function chartRow(bars, { ticks, level }, { unit, noun }) {
  const decimals = decimalsOf(ticks);
  const lines = ticks.map((tick) =>
    h("div.tick", { "--level": level(tick) }, h("span", {}, figure(tick, decimals))),
  );
  const columns = bars.map(({ cell, value, text, marks }) =>
    h(
      "div.bar",
      {
        class: marks.join(" "),
        title: `${capitalized(noun)} ${cell}: ${text} ${unit}`,
        "--level": value === null ? 0 : level(value),
      },
      h("span.above", {}, marks.map(glyph), h("span.value", {}, text)),
      h("span.number", { class: cell % 5 === 0 || cell === 1 ? "round" : "" }, String(cell)),
    ),
  );
  return h("div.plot", {}, lines, columns);
}

/**
 * A finger cannot hover over a bar, and a screen reader cannot see one.
 * @param {Bar[]} bars
 * @param {Series} series
 */
function valueTable(bars, { unit, noun }) {
  const items = bars.map(({ cell, text, marks }) =>
    h("li", {}, h("span.muted", {}, String(cell)), h("b", {}, text), marks.map(glyph)),
  );
  return h("details", {}, h("summary", {}, `Each ${noun}, in ${unit}`), h("ol.values", {}, items));
}
