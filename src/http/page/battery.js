// One battery: its alarms, measurements, cells and recent events.

import { chart } from "./chart.js";
import { h } from "./dom.js";
import { MODEL } from "./model.js";
import { packLink, recordPanel } from "./records.js";
import { trendPanel } from "./trend.js";
import { badge, facts, icon, meter, notice, panel } from "./widgets.js";
import { capitalized, cellNoun, displayName, eventWords, measure, power, spread, total } from "./words.js";
/** @import { Battery, BatteryEvent } from "./api.js" */
/** @import { Archive } from "./archive.js" */
/** @import { Condition } from "./condition.js" */
/** @import { Snapshot } from "./poller.js" */

/** The quantities that have a tile or a panel. Every other one is listed under the details. */
const SHOWN_ELSEWHERE = /^(soc_percent|voltage_v|current_a|power_w|cell_voltage_.*|.*_temperature_.*)$/;

const EVENT_TIME = new Intl.DateTimeFormat(undefined, {
  month: "short",
  day: "numeric",
  hour: "2-digit",
  minute: "2-digit",
  second: "2-digit",
  hourCycle: "h23",
});

const STATUS_MEANINGS = new Map([
  ["fault", "The battery reports a fault"],
  ["standby", "The battery allows neither charging nor discharging"],
  ["no_charge", "The battery does not allow charging"],
  ["no_discharge", "The battery does not allow discharging"],
  ["warning", "The battery reports a warning"],
]);

/**
 * @param {Condition} condition
 * @param {Snapshot} snapshot
 * @param {Archive} archive
 */
export function batteryView(condition, { history, gateway }, archive) {
  const { battery, tone, label, stale, freshness } = condition;
  const events = history?.battery === battery.battery ? history.events : undefined;
  return h(
    "article.battery",
    { key: battery.battery, class: stale ? "stale" : "" },
    h(
      "header",
      {},
      h("h1.name", {}, displayName(battery)),
      badge(tone, label),
      h("p.age", {}, freshness),
      h(
        "bdi.origin",
        {},
        gateway.archive && battery.serial ? packLink(battery.serial) : (battery.serial ?? battery.port),
      ),
    ),
    h("section.notices", { "aria-label": "Alarms" }, alarmNotices(condition)),
    findingPanel(condition),
    tiles(battery),
    voltagePanel(battery),
    temperaturePanel(battery),
    gateway.archive && [trendPanel(battery, archive), recordPanel(battery, archive)],
    h("div.columns", { key: "columns" }, eventPanel(events, cellNoun(battery)), detailPanel(battery)),
  );
}

/** @param {Condition} condition */
function alarmNotices({ battery, tone, stale, problems }) {
  const meaning = STATUS_MEANINGS.get(battery.status ?? "");
  const sentences = problems.length === 0 && meaning ? [meaning] : problems;
  return sentences.map((sentence) => notice(tone, stale ? `${sentence} (when last seen)` : sentence));
}

/** @param {Condition} condition */
function findingPanel({ findings, stale }) {
  const notices = findings.map((text) =>
    notice(stale ? "old" : "warn", stale ? `${text} (when last seen)` : text),
  );
  const source = h("span.muted", {}, "From the gateway, not from the device");
  return findings.length > 0 && panel("Findings", source, h("div.notices", {}, notices));
}

/** @param {Battery} battery */
function tiles(battery) {
  const { soc_percent: soc, current_a: amperes = 0 } = battery;
  const direction = amperes === 0 ? "" : amperes > 0 ? ", charging" : ", discharging";
  /** @type {(label: string, value?: string, extra?: import("./dom.js").Child) => import("./dom.js").Child} */
  const tile = (label, value, extra) =>
    value && h("div.tile", { key: label }, h("dt", {}, label), h("dd", {}, value, extra));
  const list = h(
    "dl.tiles",
    {},
    tile("State of charge", measure(soc, "%"), soc !== undefined && meter(soc / 100)),
    tile("Voltage", measure(battery.voltage_v, "V", 1)),
    tile(`Current${direction}`, measure(battery.current_a, "A", 1)),
    tile("Power", power(battery.power_w)),
  );
  return list.children.length > 0 && list;
}

/**
 * @param {Battery} battery
 * @param {boolean} forTemperature
 */
function alarmedCells({ alarms = [] }, forTemperature) {
  const cells = alarms.flatMap(({ code, cell }) =>
    cell && code.includes("temperature") === forTemperature ? [cell] : [],
  );
  return [...new Set(cells)].sort((a, b) => a - b);
}

/** @param {Battery} battery */
function voltagePanel(battery) {
  const { cell_voltages_v: values = [], cell_count: count = 0 } = battery;
  const noun = cellNoun(battery);
  const leastSpan = Math.max(0.04, ...values.map((volts) => (volts ?? 0) / 100));
  const body =
    values.length > 0
      ? chart({ values, unit: "V", noun, alarmed: alarmedCells(battery, false), leastSpan })
      : facts("brief", [
          ["Lowest", measure(battery.cell_voltage_min_v, "V", 2)],
          ["Highest", measure(battery.cell_voltage_max_v, "V", 2)],
        ]);
  const partial = values.length > 0 && count > values.length;
  const aside = partial
    ? `First ${values.length} of ${count}`
    : spread(battery) && `Spread ${spread(battery)}`;
  return body && panel(`${capitalized(noun)} voltages`, h("span.muted", {}, aside), body);
}

/** @param {Battery} battery */
function temperaturePanel(battery) {
  const { cell_temperatures_c: values = [] } = battery;
  const noun = cellNoun(battery);
  const charted = values.length > 0;
  const bars =
    charted && chart({ values, unit: "°C", noun, alarmed: alarmedCells(battery, true), leastSpan: 8 });
  const others = facts("brief", [
    [`Coldest ${noun}`, charted ? undefined : measure(battery.cell_temperature_min_c, "°C")],
    [`Hottest ${noun}`, charted ? undefined : measure(battery.cell_temperature_max_c, "°C")],
    ["Ambient", measure(battery.ambient_temperature_c, "°C")],
    ["Board", measure(battery.board_temperature_c, "°C")],
  ]);
  return (bars || others) && panel("Temperatures", undefined, bars, others);
}

/**
 * @param {BatteryEvent[] | undefined} events oldest first; undefined until they have been fetched
 * @param {string} noun
 */
function eventPanel(events, noun) {
  const items = (events ?? []).map((event) => {
    const { tone, title, detail } = eventWords(event, noun);
    const time = h("time", { datetime: event.time }, EVENT_TIME.format(new Date(event.time)));
    return h("li", {}, icon(tone), h("b", {}, title), time, detail && h("bdi", {}, detail));
  });
  const none = h("p.muted", {}, events ? "None since the gateway started." : "Not fetched yet.");
  return panel("Recent events", undefined, items.length > 0 ? h("ol.events", {}, items.reverse()) : none);
}

/** @param {Battery} battery */
function detailPanel(battery) {
  const rows = facts("facts", [
    ["Alarms", battery.online ? alarmCount(battery) : undefined],
    ...MODEL.quantities.filter(({ key }) => !SHOWN_ELSEWHERE.test(key)).map((each) => fact(battery, each)),
    ...MODEL.totals.map((each) => fact(battery, each, total)),
    ["Name", battery.label && battery.battery],
    ["Profile", `${battery.profile} ${battery.revision ?? ""}`.trim()],
    ["Port", battery.port],
    ["Modbus unit", battery.unit_id?.toString()],
  ]);
  return panel("Details", undefined, rows);
}

/**
 * @param {Battery} battery
 * @param {{key: string, title: string, unit: string}} quantity
 * @param {typeof total} [format]
 * @returns {[string, string | undefined]}
 */
function fact(battery, { key, title, unit }, format = measure) {
  const value = battery[/** @type {import("./api.js").Quantity} */ (key)];
  const name = capitalized(title.replace(/\bcell\b/i, cellNoun(battery)));
  return [name, unit === "W" ? power(value) : format(value, unit)?.trim()];
}

/** @param {Battery} battery */
function alarmCount({ alarms }) {
  if (!alarms) return "Not reported";
  return alarms.length === 0 ? "None" : `${alarms.length} raised`;
}
