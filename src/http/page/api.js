// The gateway's JSON API, as docs/http.md describes it.

/**
 * @typedef {object} Alarm
 * @property {string} code
 * @property {number} [cell] counted from 1
 * @property {"warning" | "protection"} [level]
 * @property {string} [name] the maker's words
 */

/**
 * A finding has only the figures of its code.
 * @typedef {{code: string, cell?: number} & Partial<Record<Quantity | "within_s", number>>} Finding
 * @typedef {{direction: string, duration_s: number, ah: number, kwh?: number, lowest_cell?: number,
 *   lowest_cell_v?: number}} FlowRecord a finished charge or discharge
 */

/**
 * @typedef {object} BatteryState
 * @property {string} battery
 * @property {string} [label]
 * @property {string} profile
 * @property {string} port
 * @property {boolean} online
 * @property {number} stale_after_s
 * @property {number} [age_s] absent before the first reading
 * @property {string} [reason] why it is offline
 * @property {string} [serial]
 * @property {string} [revision]
 * @property {string} [status]
 * @property {number} [unit_id]
 * @property {(number | null)[]} [cell_voltages_v] null for a cell with an impossible value
 * @property {(number | null)[]} [cell_temperatures_c]
 * @property {Alarm[]} [alarms] empty is none, absent is unknown
 * @property {Finding[]} [findings]
 */

/** @typedef {`${string}_${"v" | "a" | "w" | "c" | "percent" | "count"}`} Quantity the key of a number */
/** @typedef {BatteryState & Partial<Record<Quantity, number>>} Battery */

/**
 * @typedef {{time: string} & (
 *   | {type: "online", serial?: string}
 *   | {type: "offline", reason: string}
 *   | {type: "swapped", serial: string, previous_serial: string}
 *   | ({type: "alarm_raised" | "alarm_cleared"} & Alarm)
 *   | ({type: "finding_raised" | "finding_cleared"} & Finding)
 *   | {type: "discharge_started"}
 *   | ({type: "record"} & FlowRecord)
 *   | {type: "feed_lost" | "feed_restored", port: string, address: number, channel: number, reason?: string}
 * )} BatteryEvent
 */

/**
 * @typedef {{path: string, role: string, baud: number, open: boolean, error?: string, warning?: string,
 *   requests: number, errors: Record<string, number>}} Port
 * @typedef {{battery: string, port: string, address: number, channel: number, acknowledged?: boolean,
 *   error?: string, status?: string, reason?: string}} Feed
 * @typedef {{messages: number, bytes: number, capacity_bytes: number, dropped: number, durable: boolean,
 *   error?: string}} Outbox
 * @typedef {{connected: boolean, version?: string, error?: string, refusal?: string, refused?: number,
 *   warning?: string, state_held?: string, disconnects?: number, last_disconnect?: string,
 *   outbox: Outbox}} Broker
 * @typedef {{bytes: number, capacity_bytes: number, dropped: number, error?: string,
 *   warning?: string}} Archive
 * @typedef {{gateway: string, version: string, uptime_s: number, ports: Port[], feeds: Feed[], mqtt?: Broker,
 *   sparkplug?: Broker, archive?: Archive, modbus_tcp?: {clients: number}, config?: {error?: string}}} Gateway
 */

/**
 * @template T
 * @typedef {{min: T, mean: T, max: T}} Stats
 */

/**
 * @typedef {{time: string, cell_voltages_v?: Stats<(number | null)[]>}
 *   & Partial<Record<"soc_percent" | "voltage_v" | "current_a" | `cell_${string}_${"min" | "max"}_${string}`,
 *   Stats<number>>>} Point
 * @typedef {{battery: string, from: string, to: string, time_uncertain?: boolean, step_s: number,
 *   points: Point[]}} Trend
 * @typedef {{elapsed_s: number, cell_voltages_v: (number | null)[]}} CurvePoint
 * @typedef {Partial<FlowRecord> & {id: number, type?: string, battery: string, label?: string, serial?: string,
 *   start: string, end: string, start_soc_percent?: number, end_soc_percent?: number, peak_current_a?: number,
 *   max_temperature_c?: number, alarms?: Alarm[], reason?: string, curves?: CurvePoint[]}} StoredRecord
 * @typedef {{serial: string, battery: string, first_seen: string, last_seen: string, visit_count: number}} Pack
 * @typedef {Pack & {visits: {battery: string, start: string, end: string}[], records: StoredRecord[]}} PackPage
 */

/**
 * @typedef {object} Report
 * @property {Battery[]} batteries
 * @property {Gateway} gateway
 * @property {{battery: string, events: BatteryEvent[]}} [history] of the battery on show
 */

export class HttpError extends Error {
  /** @param {number} status */
  constructor(status) {
    super(`HTTP ${status}`);
    this.status = status;
  }
}

/**
 * @param {string} route
 * @param {string} token empty for none, which leaves a proxy's own login alone
 * @param {AbortSignal} signal
 */
export async function request(route, token, signal) {
  /** @type {Record<string, string>} */
  const headers = token ? { Authorization: `Bearer ${asHeaderBytes(token)}` } : {};
  const response = await fetch(`api/v1/${route}`, { headers, signal, cache: "no-store" });
  if (!response.ok) throw new HttpError(response.status);
  return response;
}

/**
 * The present state of the site. A lone battery is always on show.
 * @param {string | undefined} selected the battery whose events are wanted
 * @param {string} token
 * @param {AbortSignal} signal
 * @returns {Promise<Report>}
 */
export async function fetchReport(selected, token, signal) {
  /** @param {string} route */
  const get = async (route) => (await request(route, token, signal)).json();

  /** @type {[Battery[], Gateway]} */
  const [batteries, gateway] = await Promise.all([get("batteries"), get("gateway")]);
  const shown = batteries.length === 1 ? batteries[0] : batteries.find((each) => each.battery === selected);
  const history = shown && (await get(`batteries/${encodeURIComponent(shown.battery)}`));
  return { batteries, gateway, history };
}

/**
 * `fetch` sends one byte a character and throws above U+00FF, so spell the UTF-8 out.
 * @param {string} text
 */
function asHeaderBytes(text) {
  return String.fromCharCode(...new TextEncoder().encode(text));
}
