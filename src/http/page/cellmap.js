// A map of cells against time. Its colours show how far each cell is from the median of that time, so
// the charge and the load vanish, and a weak cell is a red stripe.

import { known } from "./chart.js";
import { h, once } from "./dom.js";
import { drawing, frame } from "./graph.js";
import { capitalized, cellList, measure } from "./words.js";
/** @import { Trend } from "./api.js" */
/** @import { Archive } from "./archive.js" */
/** @import { Label } from "./graph.js" */

/** From far below the median to far above it. Each shade starts at twice the distance of the one before. */
const SHADES = ["below-3", "below-2", "below-1", "even", "above-1", "above-2", "above-3"];
/** The first shade starts at this many usual distances, so that a healthy pack looks even. */
const USUAL_DISTANCES = 3;
/** A share of the cell's voltage. A smaller distance is within the accuracy of the measurement. */
const LEAST_SHARE = 0.002;

/** @param {number[]} values */
const median = (values) => Float64Array.from(values).sort()[values.length >> 1] ?? 0;

/** @param {number} volts */
const millivolts = (volts) => measure(Math.round(volts * 1000), "mV");

/**
 * @param {Trend} trend
 * @param {{noun: string, below: Label[]}} labels
 * @param {Archive} archive
 */
export function cellMap(trend, { noun, below }, archive) {
  const map = layOut(trend);
  if (!map) return undefined;
  const { lowest, step, ...parts } = map;
  const title = `${capitalized(noun)} voltages against the median`;
  const verdict = lowest
    ? `${capitalized(cellList([lowest.cell], noun))} is ${millivolts(-lowest.mean)} low on average`
    : `No ${noun} stays low`;
  const swatches = SHADES.map((shade) => h("i", { class: shade }));
  return h(
    "figure.cellmap",
    { key: "cellmap" },
    h("figcaption", {}, h("span", {}, title), h("b", {}, verdict)),
    frame({ title, below, kind: "map", ...parts }, archive),
    h(
      "p.scale",
      {},
      h("span", {}, `${millivolts(4 * step)} lower`),
      swatches,
      h("span", {}, `${millivolts(4 * step)} higher`),
    ),
  );
}

const layOut = once((/** @type {Trend} */ trend) => {
  const [from, to] = [Date.parse(trend.from), Date.parse(trend.to)];
  const across = (/** @type {number} */ time) =>
    Math.min(1, Math.max(0, (time - from) / (to - from))).toFixed(4);
  const columns = trend.points.flatMap(({ time, cell_voltages_v: cells }) => {
    if (!cells) return [];
    const level = median(known(cells.mean));
    const distances = cells.mean.map((volts) => (volts === null ? null : volts - level));
    return [
      {
        level,
        distances,
        left: across(Date.parse(time)),
        right: across(Date.parse(time) + trend.step_s * 1000),
      },
    ];
  });
  const rows = Math.max(0, ...columns.map(({ distances }) => distances.length));
  if (rows < 2) return undefined;

  const usual = median(columns.flatMap(({ distances }) => known(distances).map(Math.abs)));
  const step = Math.max(USUAL_DISTANCES * usual, LEAST_SHARE * median(columns.map(({ level }) => level)));
  const paths = SHADES.map(() => "");
  for (const { distances, left, right } of columns) {
    distances.forEach((distance, row) => {
      if (distance === null) return;
      const shade =
        3 + Math.sign(distance) * [1, 2, 4].filter((steps) => Math.abs(distance) >= steps * step).length;
      paths[shade] +=
        `M${left} ${(row / rows).toFixed(4)}H${right}V${((row + 1) / rows).toFixed(4)}H${left}z`;
    });
  }
  const means = Array.from({ length: rows }, (_, row) => {
    const own = known(columns.map(({ distances }) => distances[row] ?? null));
    return { cell: row + 1, mean: own.reduce((sum, each) => sum + each, 0) / (own.length || 1) };
  });
  const lowest = means.sort((a, b) => a.mean - b.mean).find(({ mean }) => mean <= -step);
  const shades = SHADES.map((shade, index) => /** @type {[string, string]} */ ([shade, paths[index]]));
  return { lowest, step, rows, left: cellLabels(rows, lowest?.cell), picture: drawing(shades) };
});

/**
 * @param {number} rows
 * @param {number | undefined} lowest it is always named, and other numbers keep clear of it
 * @returns {Label[]}
 */
function cellLabels(rows, lowest) {
  const every = [5, 10, 20, 50].find((each) => rows / each <= 8) ?? 100;
  const cells = Array.from({ length: rows }, (_, row) => row + 1);
  const isClear = (/** @type {number} */ cell) => Math.abs(cell - (lowest ?? -Infinity)) > every / 3;
  return cells
    .filter((cell) => cell === lowest || ((cell === 1 || cell % every === 0) && isClear(cell)))
    .map((cell) => ({
      at: 1 - (cell - 0.5) / rows,
      text: String(cell),
      mark: cell === lowest ? "marked" : "",
    }));
}
