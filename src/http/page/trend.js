// A battery's values over an hour, a day, a week or a year.

import { cellMap } from "./cellmap.js";
import { axisFor } from "./chart.js";
import { h, once, present } from "./dom.js";
import { drawing, frame, lines, runsOf, timeLabels, valueLabels } from "./graph.js";
import { notice, panel } from "./widgets.js";
import { capitalized, cellNoun, dateAndTime, duration, figure, measure } from "./words.js";
/** @import { Battery, Point, Stats, Trend } from "./api.js" */
/** @import { Archive } from "./archive.js" */
/** @import { Spot } from "./graph.js" */

const RANGES = new Map([
  ["Hour", "1h"],
  ["Day", "1d"],
  ["Week", "7d"],
  ["Year", "365d"],
]);
/** A day by five minutes fits. */
const POINTS = 300;
const PERCENT_AXIS = { ticks: [0, 25, 50, 75, 100], level: (/** @type {number} */ value) => value / 100 };

/**
 * With two keys, a graph shows the lowest and the highest cell.
 * @type {{title: string, unit: string, leastSpan: number, keys: Exclude<keyof Point, "time" | "cell_voltages_v">[]}[]}
 */
const GRAPHS = [
  { title: "voltage", unit: "V", leastSpan: 1, keys: ["voltage_v"] },
  { title: "current", unit: "A", leastSpan: 1, keys: ["current_a"] },
  { title: "state of charge", unit: "%", leastSpan: 100, keys: ["soc_percent"] },
  {
    title: "lowest and highest cell",
    unit: "V",
    leastSpan: 0.05,
    keys: ["cell_voltage_min_v", "cell_voltage_max_v"],
  },
  {
    title: "coldest and hottest cell",
    unit: "°C",
    leastSpan: 5,
    keys: ["cell_temperature_min_c", "cell_temperature_max_c"],
  },
];

/**
 * @param {Battery} battery
 * @param {Archive} archive
 */
export function trendPanel(battery, archive) {
  const route = `batteries/${battery.battery}/trend?from=-${RANGES.get(archive.range)}`;
  const buttons = [...RANGES.keys()].map((range) =>
    h(
      "button.plain",
      { "aria-pressed": String(range === archive.range), onclick: () => archive.choose({ range }) },
      range,
    ),
  );
  return panel(
    "Trends",
    archive.downloadButton(`${route}&format=csv`),
    h("div.choices", { role: "group", "aria-label": "Range" }, buttons),
    archive.show(`${route}&limit=${POINTS}`, (/** @type {Trend} */ trend) =>
      graphs(trend, cellNoun(battery), archive),
    ),
  );
}

/**
 * @param {Trend} trend
 * @param {string} noun
 * @param {Archive} archive
 */
function graphs(trend, noun, archive) {
  if (trend.points.length === 0) return [h("p.muted", {}, "No readings in this time.")];
  const { from, to, below, plots } = layOut(trend);
  const time = archive.cursor === undefined ? undefined : from + archive.cursor * (to - from);
  // A point counts for a little more than its step, so that a finger can hit a thin one.
  const reach = Math.max(trend.step_s * 500, (to - from) / POINTS);
  const distance = (/** @type {Point} */ point) => Math.abs(middle(trend, point) - (time ?? Infinity));
  const nearest = trend.points.reduce((best, point) => (distance(point) < distance(best) ? point : best));
  const pointed = distance(nearest) <= reach ? nearest : undefined;

  const figures = plots.map(({ title, unit, keys, extremes, ...parts }) => {
    const name = capitalized(title.replace("cell", noun));
    const means = keys.flatMap((key) => pointed?.[key]?.mean ?? []);
    const shown = time === undefined ? extremes : means;
    const words = shown.map((value, index) =>
      index === shown.length - 1 ? measure(value, unit) : figure(value),
    );
    const caption = h("figcaption", {}, h("span", {}, name), h("b", {}, words.join(" to ") || "No reading"));
    return h("figure", { key: title }, caption, frame({ title: name, below, ...parts }, archive));
  });
  const about = `Each point is the mean of ${duration(trend.step_s)}. The band is its range.`;
  return [
    trend.time_uncertain && notice("warn", "The gateway's clock is wrong, so the latest times are estimates"),
    cellMap(trend, { noun, below }, archive),
    h("p.muted.pointed", {}, time === undefined ? about : dateAndTime(pointed?.time ?? time)),
    h("div.graphs", {}, figures),
  ];
}

/**
 * @param {Trend} trend
 * @param {Point} point
 */
const middle = (trend, point) => Date.parse(point.time) + trend.step_s * 500;

const layOut = once((/** @type {Trend} */ trend) => {
  const [from, to] = [Date.parse(trend.from), Date.parse(trend.to)];
  const plots = GRAPHS.map((graph) => {
    const series = graph.keys.map((key) =>
      trend.points.flatMap((point) => (point[key] ? [{ ...point[key], time: middle(trend, point) }] : [])),
    );
    const values = series.flat().flatMap(({ min, max }) => [min, max]);
    if (values.length === 0) return undefined;

    const axis = graph.unit === "%" ? PERCENT_AXIS : axisFor(values, graph.leastSpan, 4);
    /** @type {(run: (Stats<number> & {time: number})[], stat: keyof Stats<number>) => Spot[]} */
    const spots = (run, stat) =>
      run.map((each) => [Math.min(1, Math.max(0, (each.time - from) / (to - from))), axis.level(each[stat])]);
    const paths = series.flatMap((items, index) => {
      const runs = runsOf(items, (before, item) => item.time - before.time > trend.step_s * 1000);
      const kind = index < series.length - 1 ? "lower" : "";
      return /** @type {[string, string][]} */ ([
        [`band ${kind}`, lines(runs.map((run) => [...spots(run, "max"), ...spots(run, "min").reverse()]))],
        [`line ${kind}`, lines(runs.map((run) => spots(run, "mean")))],
      ]);
    });
    const extremes = [Math.min(...values), Math.max(...values)];
    return { ...graph, extremes, left: valueLabels(axis), picture: drawing(paths) };
  });
  return { from, to, below: timeLabels(from, to), plots: present(plots) };
});
