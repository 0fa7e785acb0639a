// Numbers, alarms and events as a person reads them.

import { MODEL } from "./model.js";
/** @import { Alarm, Battery, BatteryEvent, Finding, FlowRecord } from "./api.js" */
/** @import { Tone } from "./widgets.js" */

const ALARM_TITLES = new Map(Object.entries(MODEL.alarmTitles));

const DATE_AND_TIME = new Intl.DateTimeFormat(undefined, {
  dateStyle: "medium",
  timeStyle: "short",
  hourCycle: "h23",
});

/** @param {string | number} time */
export const dateAndTime = (time) => DATE_AND_TIME.format(new Date(time));

/** @param {string} text */
export const capitalized = (text) => text.charAt(0).toUpperCase() + text.slice(1);

/**
 * For a code that is newer than this page.
 * @param {string} code
 */
export const spelledOut = (code) => capitalized(code.replaceAll("_", " "));

/**
 * A string monitor measures blocks of several cells.
 * @param {Battery} battery
 */
export const cellNoun = (battery) => MODEL.cellNouns[battery.profile] ?? "cell";

/** @param {Battery} battery */
export const displayName = (battery) => battery.label ?? battery.battery;

/**
 * How many decimals the device gave. JSON drops trailing zeros, so the longest of the values decides.
 * @param {number[]} values
 */
export function decimalsOf(values) {
  return Math.max(0, ...values.map((value) => String(Number(value.toFixed(4))).split(".")[1]?.length ?? 0));
}

/**
 * @param {number} value
 * @param {number} [least] decimals to pad to; the device's own are never cut
 */
export function figure(value, least = 0) {
  return value.toFixed(Math.max(least, decimalsOf([value]))).replace("-", "−");
}

/**
 * @param {number | undefined} value
 * @param {string} unit
 * @param {number} [least]
 */
export function measure(value, unit, least = 0) {
  return value === undefined ? undefined : `${figure(value, least)}\u00a0${unit}`;
}

/** @param {number | undefined} watts */
export function power(watts) {
  if (watts === undefined) return undefined;
  if (Math.abs(watts) >= 10_000) return measure(Math.round(watts / 100) / 10, "kW", 1);
  return measure(Math.abs(watts) >= 10 ? Math.round(watts) : Math.round(watts * 10) / 10, "W");
}

/**
 * From the lowest cell to the highest.
 * @param {Battery} battery
 */
export function spread({ cell_voltage_min_v: min, cell_voltage_max_v: max }) {
  return min === undefined || max === undefined ? undefined : measure(Math.round((max - min) * 1000), "mV");
}

/**
 * @param {number} amount
 * @param {string} one
 */
export function count(amount, one, many = `${one}s`) {
  return `${amount.toLocaleString("en")} ${amount === 1 ? one : many}`;
}

/** @param {number} size */
export function bytes(size) {
  const order = Math.min(3, Math.floor(Math.log2(Math.max(size, 1)) / 10));
  return `${Number((size / 1024 ** order).toFixed(1))}\u00a0${["B", "KiB", "MiB", "GiB"][order]}`;
}

/** @param {number} seconds */
export function duration(seconds) {
  if (seconds < 120) return `${Math.floor(seconds)}\u00a0s`;
  if (seconds < 2 * 3600) return `${Math.floor(seconds / 60)}\u00a0min`;
  if (seconds < 2 * 86400) return `${Math.floor(seconds / 3600)}\u00a0h`;
  return `${Math.floor(seconds / 86400)}\u00a0days`;
}

/**
 * Rising cell numbers, with runs folded: "cells 2, 5–9".
 * @param {number[]} cells
 * @param {string} noun
 */
export function cellList(cells, noun) {
  const firsts = cells.filter((cell) => !cells.includes(cell - 1));
  const lasts = cells.filter((cell) => !cells.includes(cell + 1));
  const runs = firsts.map((first, index) => (first === lasts[index] ? first : `${first}–${lasts[index]}`));
  return `${noun}${cells.length > 1 ? "s" : ""}\u00a0${runs.join(", ")}`;
}

/**
 * One sentence for each kind of alarm, naming all its cells.
 * @param {Alarm[]} alarms
 * @param {string} noun
 */
export function alarmSentences(alarms, noun) {
  const kindOf = (/** @type {Alarm} */ { code, level, name }) => `${code} ${level} ${name}`;
  return [...new Map(alarms.map((alarm) => [kindOf(alarm), alarm]))].map(([kind, { code, level, name }]) => {
    const title = name ? capitalized(name) : (ALARM_TITLES.get(code) ?? spelledOut(code));
    // The cells are named behind the title, so the title need not start with that word.
    const isOfCell = /^cell_(over|under)/.test(code);
    const words =
      (isOfCell ? capitalized(title.replace(/^Cell /, "")) : title) + (level ? ` (${level})` : "");
    const cells = alarms.flatMap((alarm) => (kindOf(alarm) === kind && alarm.cell ? [alarm.cell] : []));
    cells.sort((a, b) => a - b);
    if (cells.length > 0) return `${words}: ${cellList(cells, noun)}`;
    return isOfCell ? `${words}: a ${noun}` : words;
  });
}

/**
 * @param {Finding} finding
 * @param {string} noun
 */
export function findingSentence(finding, noun) {
  const cell = finding.cell ? cellList([finding.cell], noun) : noun;
  /** @type {(volts?: number) => string | undefined} */
  const millivolts = (volts = 0) => measure(Math.round(volts * 1000), "mV");
  const celsius = measure(finding.temperature_c, "°C");
  switch (finding.code) {
    case "weak_cell":
      return `Weak ${cell}: ${millivolts(finding.deficit_v)} below its neighbours, where ${millivolts(finding.spread_v)} is usual`;
    case "cell_collapse":
      return `Collapsed ${cell}: ${measure(finding.cell_voltage_v, "V")}, where the median is ${measure(finding.median_v, "V")}`;
    case "hot_cell":
      return `Hot ${cell}: ${celsius}, where others have ${measure(finding.reference_c, "°C")}`;
    case "temperature_rise":
      return `Fast temperature rise: ${measure(finding.rise_c, "°C")} in ${duration(finding.within_s ?? 0)}, to ${celsius}`;
    case "voltage_mismatch":
      return `Voltage mismatch: ${measure(finding.voltage_v, "V")}, but the ${noun}s add up to ${measure(finding.cell_sum_v, "V")}`;
    default:
      return spelledOut(finding.code);
  }
}

/**
 * A total has more decimals than a person needs.
 * @param {number | undefined} value
 * @param {string} unit
 */
export function total(value, unit) {
  return value === undefined ? undefined : measure(Number(value.toFixed(2)), unit, 2);
}

/**
 * @param {Partial<FlowRecord>} record
 * @param {string} noun
 */
export function recordSentence(
  { ah, kwh, duration_s: seconds, lowest_cell: cell, lowest_cell_v: volts },
  noun,
) {
  if (seconds === undefined) return "Its figures are damaged";
  const energy = kwh === undefined ? "" : ` (${total(kwh, "kWh")})`;
  const lowest = cell ? `; lowest was ${cellList([cell], noun)} at ${measure(volts, "V")}` : "";
  return `${total(ah, "Ah")}${energy} in ${duration(seconds)}${lowest}`;
}

/**
 * @param {BatteryEvent} event
 * @param {string} noun
 * @returns {{tone: Tone, title: string, detail?: string}}
 */
export function eventWords(event, noun) {
  switch (event.type) {
    case "online":
      return { tone: "good", title: "Came online", detail: event.serial };
    case "offline":
      return { tone: "off", title: "Went offline", detail: capitalized(event.reason) };
    case "swapped":
      return { tone: "info", title: "Pack swapped", detail: `${event.previous_serial} → ${event.serial}` };
    case "alarm_raised":
      return { tone: "warn", title: "Alarm raised", detail: alarmSentences([event], noun).join() };
    case "alarm_cleared":
      return { tone: "good", title: "Alarm cleared", detail: alarmSentences([event], noun).join() };
    case "finding_raised":
      return { tone: "warn", title: "Finding raised", detail: findingSentence(event, noun) };
    case "finding_cleared":
      return { tone: "good", title: "Finding cleared", detail: findingSentence(event, noun) };
    case "discharge_started":
      return { tone: "info", title: "Discharge started" };
    case "record":
      return {
        tone: "info",
        title: `${capitalized(event.direction)} ended`,
        detail: recordSentence(event, noun),
      };
    case "feed_lost":
      return { tone: "bad", title: "PCS feed lost", detail: `${feedTarget(event)}: ${event.reason}` };
    case "feed_restored":
      return { tone: "good", title: "PCS feed restored", detail: feedTarget(event) };
    default:
      return { tone: "info", title: spelledOut(/** @type {{type: string}} */ (event).type) };
  }
}

/** @param {{port: string, address: number, channel: number}} feed */
export function feedTarget({ port, address, channel }) {
  return `${port}, address ${address}, block ${channel}`;
}
