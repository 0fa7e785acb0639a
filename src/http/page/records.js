// The list of charges and discharges, and one of them with its cells' curves.

import { axisFor, known } from "./chart.js";
import { h, once, present } from "./dom.js";
import { drawing, frame, lines, runsOf, timeLabels, valueLabels } from "./graph.js";
import { facts, icon, panel } from "./widgets.js";
import {
  alarmSentences,
  capitalized,
  cellList,
  cellNoun,
  dateAndTime,
  duration,
  measure,
  recordSentence,
  total,
} from "./words.js";
/** @import { Battery, StoredRecord } from "./api.js" */
/** @import { Archive } from "./archive.js" */
/** @import { Spot } from "./graph.js" */

const MAX_ROWS = 1000;
const ENDINGS = new Map([
  ["rest", "The current stopped"],
  ["reversal", "The current reversed"],
  ["swap", "The pack was swapped"],
  ["offline", "The readings stopped"],
]);

/**
 * @param {Battery} battery
 * @param {Archive} archive
 */
export function recordPanel(battery, archive) {
  const route = `batteries/${battery.battery}/records`;
  const view = (/** @type {StoredRecord[]} */ records) => recordList(records, cellNoun(battery), archive);
  return panel(
    "Charges and discharges",
    archive.downloadButton(`${route}?format=csv`),
    archive.show(`${route}?limit=${archive.rows}`, view),
  );
}

/**
 * @param {StoredRecord[]} records
 * @param {string} noun
 * @param {Archive} archive
 */
export function recordList(records, noun, archive) {
  if (records.length === 0) return [h("p.muted", {}, "None has ended yet.")];
  const items = records.map((record) => {
    const time = h("time", { datetime: record.start }, dateAndTime(record.start));
    const title = h("b", {}, capitalized(record.type ?? "record"));
    const parts = [
      icon(record.type === "charge" ? "up" : "down"),
      title,
      time,
      h("bdi", {}, recordSentence(record, noun)),
    ];
    return h("li", { key: record.id }, h("a", { href: `#/record/${record.id}` }, parts));
  });
  return [h("ol.entries", {}, items), moreButton(records.length, archive)];
}

/**
 * @param {number} shown
 * @param {Archive} archive
 */
export function moreButton(shown, archive) {
  const onclick = () => archive.choose({ rows: archive.rows * 10 });
  return shown >= archive.rows && archive.rows < MAX_ROWS && h("button.plain", { onclick }, "Show more");
}

/** @param {string} serial */
export function packLink(serial) {
  return h("a.link", { href: `#/pack/${encodeURIComponent(serial)}` }, h("bdi", {}, serial));
}

/**
 * @param {string} id
 * @param {Battery[]} batteries
 * @param {Archive} archive
 */
export function recordView(id, batteries, archive) {
  const route = `records/${encodeURIComponent(id)}`;
  return archive.show(route, (/** @type {StoredRecord} */ record) => {
    const battery = batteries.find((each) => each.battery === record.battery);
    const noun = battery ? cellNoun(battery) : "cell";
    const curves = curveFigure(record, noun, archive);
    return [
      h("a.return", { href: `#/battery/${record.battery}` }, icon("back"), record.label ?? record.battery),
      h("h1", {}, `${capitalized(record.type ?? "record")} of ${dateAndTime(record.start)}`),
      record.serial && h("p", {}, "Pack ", packLink(record.serial)),
      curves && panel(`${capitalized(noun)} voltages`, archive.downloadButton(`${route}?format=csv`), curves),
      panel("Figures", undefined, recordFacts(record, noun)),
    ];
  });
}

/**
 * @param {StoredRecord} record
 * @param {string} noun
 */
function recordFacts(record, noun) {
  const { alarms, lowest_cell: cell, duration_s: seconds } = record;
  const socs = present([measure(record.start_soc_percent, "%"), measure(record.end_soc_percent, "%")]);
  return facts("facts", [
    ["End", dateAndTime(record.end)],
    ["Duration", seconds === undefined ? undefined : duration(seconds)],
    ["Charge", total(record.ah, "Ah")],
    ["Energy", total(record.kwh, "kWh")],
    ["State of charge", socs.length === 2 ? socs.join(" to ") : undefined],
    ["Peak current", measure(record.peak_current_a, "A")],
    ["Highest temperature", measure(record.max_temperature_c, "°C")],
    [
      `Lowest ${noun}`,
      present([cell !== undefined && `No. ${cell}`, measure(record.lowest_cell_v, "V")]).join(" at "),
    ],
    ["Alarms", alarms && (alarmSentences(alarms, noun).join("; ") || "None")],
    ["Why it ended", ENDINGS.get(record.reason ?? "")],
  ]);
}

/**
 * @param {StoredRecord} record
 * @param {string} noun
 * @param {Archive} archive
 */
function curveFigure(record, noun, archive) {
  const parts = layOut(record);
  if (!parts) return undefined;
  const { curves = [], lowest_cell: cell } = record;
  const pointed = curves.find((point) => point.elapsed_s >= (archive.cursor ?? Infinity) * parts.seconds);
  const volts = cell && pointed ? (pointed.cell_voltages_v[cell - 1] ?? undefined) : record.lowest_cell_v;
  const when = pointed ? `after ${duration(pointed.elapsed_s)}` : "at its lowest";
  const lowest =
    cell && volts !== undefined
      ? `${capitalized(cellList([cell], noun))}: ${measure(volts, "V")} ${when}`
      : "";
  const title = `One line for each ${noun}, in V`;
  return h(
    "figure",
    {},
    h("figcaption", {}, h("span", {}, title), h("b.marked", {}, lowest)),
    frame({ title, kind: "tall", ...parts }, archive),
  );
}

const layOut = once((/** @type {StoredRecord} */ { curves = [], lowest_cell: lowest, start }) => {
  const extremes = curves
    .map((point) => known(point.cell_voltages_v))
    .filter((cells) => cells.length > 0)
    .flatMap((cells) => [Math.min(...cells), Math.max(...cells)]);
  if (extremes.length === 0) return undefined;
  const axis = axisFor(extremes, 0.05, 6);
  const seconds = curves.at(-1)?.elapsed_s || 1;
  const curveOf = (/** @type {number} */ cell) => {
    const spots = curves.flatMap(({ elapsed_s: elapsed, cell_voltages_v: cells }, index) => {
      const volts = cells[cell - 1];
      return typeof volts === "number"
        ? [{ index, spot: /** @type {Spot} */ ([elapsed / seconds, axis.level(volts)]) }]
        : [];
    });
    return lines(
      runsOf(spots, (before, item) => item.index > before.index + 1).map((run) =>
        run.map(({ spot }) => spot),
      ),
    );
  };
  const count = Math.max(...curves.map((point) => point.cell_voltages_v.length));
  const others = Array.from({ length: count }, (_, index) => index + 1).filter((cell) => cell !== lowest);
  return {
    seconds,
    left: valueLabels(axis),
    below: timeLabels(Date.parse(start), Date.parse(start) + seconds * 1000),
    picture: drawing([
      ["line faint", others.map(curveOf).join("")],
      ["line marked", lowest ? curveOf(lowest) : ""],
    ]),
  };
});
