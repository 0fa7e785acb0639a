// The health of the gateway's own links: ports, PCS feeds and the broker.

import { h, present } from "./dom.js";
import { badge, facts, meter, notice, panel } from "./widgets.js";
import { bytes, capitalized, count, duration, feedTarget, spelledOut } from "./words.js";
/** @import { Archive, Broker, Feed, Port } from "./api.js" */
/** @import { Snapshot } from "./poller.js" */
/** @import { Tone } from "./widgets.js" */

const ERROR_KINDS = new Map([
  ["timeout", "No answer"],
  ["crc", "Bad checksum"],
  ["truncated", "Cut short"],
  ["mismatch", "Wrong answer"],
  ["late", "Late answer"],
  ["noise", "Noise"],
  ["foreign", "Other device"],
  ["exception", "Exception"],
  ["io", "Port error"],
]);

/**
 * @param {Snapshot} snapshot
 * @param {Tone} tone
 * @param {string} label
 */
const health = ({ live }, tone, label) => (live ? badge(tone, label) : badge("old", "Not live"));

/**
 * The links in one line, so that a problem with them is seen beside the batteries.
 * @param {Snapshot} snapshot
 */
export function linkSummary({ gateway: { ports, feeds, mqtt, sparkplug, config, archive }, live }) {
  const closed = ports.filter((port) => !port.open).length;
  const lost = feeds.filter((feed) => feed.acknowledged === false).length;
  const badges = present([
    config?.error !== undefined && badge("warn", "Config not reloaded"),
    closed > 0
      ? badge("bad", `${closed} of ${count(ports.length, "port")} closed`)
      : badge("good", `${count(ports.length, "port")} open`),
    lost > 0 && badge("bad", `${count(lost, "PCS feed")} lost`),
    mqtt && (mqtt.connected ? badge("good", "Broker connected") : badge("bad", "Broker disconnected")),
    mqtt?.refusal !== undefined && badge("bad", "Broker refuses messages"),
    mqtt?.warning !== undefined && badge("warn", "Delivery not confirmed"),
    mqtt?.state_held !== undefined && badge("warn", "Live readings held back"),
    mqtt && !mqtt.outbox.durable && badge("warn", "Outbox in memory only"),
    mqtt && mqtt.outbox.dropped > 0 && badge("warn", `${count(mqtt.outbox.dropped, "message")} dropped`),
    sparkplug && !sparkplug.connected && badge("bad", "Sparkplug disconnected"),
    sparkplug?.refusal !== undefined && badge("bad", "Sparkplug message too large"),
    sparkplug?.state_held !== undefined && badge("warn", "Sparkplug is waiting"),
    archive?.error !== undefined && badge("warn", "History in memory only"),
    archive?.warning !== undefined && badge("warn", "Clock is wrong"),
  ]);
  const shown = live ? badges : badge("old", "Ports and broker: not live");
  return h("a.links", { key: "links", href: "#/gateway" }, shown);
}

/** @param {Snapshot} snapshot */
export function gatewayView(snapshot) {
  const {
    version,
    uptime_s: uptime,
    ports,
    feeds,
    mqtt,
    sparkplug,
    archive,
    modbus_tcp: modbus,
  } = snapshot.gateway;
  const about = facts("facts", [
    ["Version", version],
    ["Running for", duration(uptime)],
    ["Modbus TCP", modbus ? count(modbus.clients, "client") : "Off"],
    ["MQTT", mqtt ? undefined : "Off"],
    ["Archive", archive ? undefined : "Off"],
  ]);
  const reloadError = snapshot.gateway.config?.error;
  const closedFirst = [...ports].sort((a, b) => Number(a.open) - Number(b.open));
  return h(
    "div.gateway",
    { class: snapshot.live ? "" : "stale" },
    h("h1", {}, "Gateway"),
    reloadError && notice("warn", `The config was not reloaded, so the old one is in force: ${reloadError}`),
    h(
      "div.columns",
      {},
      mqtt && brokerPanel("MQTT broker", mqtt, snapshot),
      sparkplug && brokerPanel("Sparkplug", sparkplug, snapshot),
      archive && archivePanel(archive, snapshot),
      panel("This gateway", undefined, about),
    ),
    cards(
      "PCS feeds",
      feeds.map((feed) => feedCard(feed, snapshot)),
    ),
    cards(
      "Ports",
      closedFirst.map((port) => portCard(port, snapshot)),
    ),
  );
}

/**
 * @param {string} title
 * @param {import("./dom.js").View[]} items
 */
function cards(title, items) {
  const props = { key: title, "aria-label": title };
  return items.length > 0 && h("section.group", props, h("h2", {}, title), h("div.cards", {}, items));
}

/**
 * @param {string} title
 * @param {Broker} broker
 * @param {Snapshot} snapshot
 */
function brokerPanel(title, broker, snapshot) {
  const { connected, error, warning, state_held: held, outbox } = broker;
  const state = broker.refusal ? health(snapshot, "bad", "Refusing") : health(snapshot, "good", "Connected");
  return panel(
    title,
    connected ? state : health(snapshot, "bad", "Disconnected"),
    error && notice("bad", capitalized(error)),
    warning && notice("warn", capitalized(warning)),
    held && notice("warn", `Live readings are held back: ${held}`),
    !outbox.durable && notice("warn", "The outbox is in memory only, so a restart would lose it"),
    outbox.error && notice("warn", capitalized(outbox.error)),
    facts("facts", [
      ["Waiting to be sent", count(outbox.messages, "message")],
      ["Dropped", count(outbox.dropped, "message")],
      ["Refused", broker.refused ? count(broker.refused, "time") : undefined],
      ["MQTT version", broker.version],
      ["Connection lost", broker.disconnects ? count(broker.disconnects, "time") : undefined],
      ["Outbox", `${bytes(outbox.bytes)} of ${bytes(outbox.capacity_bytes)}`],
    ]),
    meter(outbox.bytes / Math.max(outbox.capacity_bytes, 1)),
    connected && broker.last_disconnect && h("p", {}, `Last disconnect: ${broker.last_disconnect}`),
  );
}

/**
 * @param {Archive} archive
 * @param {Snapshot} snapshot
 */
function archivePanel({ bytes: used, capacity_bytes: capacity, dropped, error, warning }, snapshot) {
  return panel(
    "Archive",
    error ? health(snapshot, "warn", "In memory only") : health(snapshot, "good", "Saving"),
    error && notice("warn", capitalized(error)),
    warning && notice("warn", capitalized(warning)),
    facts("facts", [
      ["Size", `${bytes(used)} of ${bytes(capacity)}`],
      ["Lost", dropped > 0 ? count(dropped, "piece of history", "pieces of history") : undefined],
    ]),
    meter(used / Math.max(capacity, 1)),
  );
}

/**
 * @param {Feed} feed
 * @param {Snapshot} snapshot
 */
function feedCard(feed, snapshot) {
  const answer = feed.acknowledged
    ? health(snapshot, "good", "Acknowledged")
    : health(snapshot, "bad", "Lost");
  const state = feed.acknowledged === undefined ? health(snapshot, "info", "Broadcast") : answer;
  return h(
    "div.card",
    { class: feed.acknowledged === false ? "bad" : "good" },
    h("header", {}, h("h3", {}, feed.battery), state),
    h("p.muted", {}, `To ${feedTarget(feed)}`),
    feed.status && h("p", {}, `Written: ${feed.status.replace("_", " ")}`),
    feed.reason && h("p.problems", {}, capitalized(feed.reason)),
    feed.error && h("p.problems", {}, capitalized(feed.error)),
  );
}

/**
 * @param {Port} port
 * @param {Snapshot} snapshot
 */
function portCard(port, snapshot) {
  const batteries = snapshot.batteries.filter((battery) => battery.port === port.path);
  const online = batteries.filter((battery) => battery.online).length;
  const errors = Object.entries(port.errors).filter(([, amount]) => amount > 0);
  const silent = batteries.length > 0 && online === 0;
  const open = silent ? health(snapshot, "off", "No readings") : health(snapshot, "good", "Open");
  /** @type {[string, string][]} */
  const errorRows = errors.map(([kind, amount]) => [
    ERROR_KINDS.get(kind) ?? spelledOut(kind),
    amount.toLocaleString("en"),
  ]);
  return h(
    "div.card",
    { key: port.path, class: port.open ? "good" : "bad" },
    h("header", {}, h("h3", {}, port.path), port.open ? open : health(snapshot, "bad", "Closed")),
    h("p.muted", {}, `${capitalized(port.role)}, ${port.baud} baud`),
    port.warning && h("p.problems", {}, capitalized(port.warning)),
    port.error && h("p.problems", {}, capitalized(port.error)),
    facts("facts", [
      ["Batteries online", batteries.length > 0 ? `${online} of ${batteries.length}` : undefined],
      ["Requests", port.requests.toLocaleString("en")],
      ["Errors", errors.length === 0 ? "None" : undefined],
      ...errorRows,
    ]),
  );
}
