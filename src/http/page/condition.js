// Judges each battery: is its reading current, and how badly does it need someone?

import { alarmSentences, capitalized, cellNoun, duration, findingSentence } from "./words.js";
/** @import { Battery } from "./api.js" */
/** @import { Snapshot } from "./poller.js" */
/** @import { Tone } from "./widgets.js" */

/**
 * Most urgent first. Offline comes after the alarms, because a cabinet has empty slots all day.
 * @type {{key: string, tone: Tone, label: string}[]}
 */
const STATES = [
  { key: "fault", tone: "bad", label: "Fault" },
  { key: "standby", tone: "warn", label: "Standby" },
  { key: "no_discharge", tone: "warn", label: "Discharge blocked" },
  { key: "no_charge", tone: "warn", label: "Charge blocked" },
  { key: "warning", tone: "warn", label: "Warning" },
  { key: "offline", tone: "off", label: "Offline" },
  { key: "normal", tone: "good", label: "Normal" },
];
const UNKNOWN = /** @type {const} */ ({ tone: "info", label: "No status" });
const NOT_LIVE = /** @type {const} */ ({ tone: "old", label: "Not live" });

/**
 * @typedef {object} Condition
 * @property {Battery} battery
 * @property {Tone} tone
 * @property {string} label
 * @property {boolean} stale whatever is known of it may no longer hold
 * @property {boolean} troubled
 * @property {number} rank lower is more urgent
 * @property {string[]} problems in words
 * @property {string[]} findings in words; they never change the tone or the label
 * @property {string} freshness the age of its reading, in words
 */

/**
 * Problems first, and otherwise the config's order. Going stale does not move a battery.
 * @param {Snapshot} snapshot
 * @returns {Condition[]}
 */
export function assess(snapshot) {
  return snapshot.batteries.map((battery) => conditionOf(battery, snapshot)).sort((a, b) => a.rank - b.rank);
}

/**
 * @param {Battery} battery
 * @param {Snapshot} snapshot
 * @returns {Condition}
 */
function conditionOf(battery, snapshot) {
  const age = (battery.age_s ?? Infinity) + snapshot.age;
  const stale = !snapshot.live || (battery.online && age > battery.stale_after_s);
  const state = STATES.find(({ key }) => key === stateKey(battery));
  const findings = (battery.findings ?? []).map((each) => findingSentence(each, cellNoun(battery)));
  const hasBadState = state !== undefined && state.tone !== "good";
  const troubled = hasBadState || findings.length > 0;
  const { tone, label } = stale ? NOT_LIVE : (state ?? UNKNOWN);
  const problems = battery.online
    ? alarmSentences(battery.alarms ?? [], cellNoun(battery))
    : [capitalized(battery.reason ?? "offline")];
  const rank = hasBadState ? STATES.indexOf(state) : STATES.length;
  return {
    battery,
    tone,
    label,
    stale,
    troubled,
    rank,
    problems,
    findings,
    freshness: freshness(battery, age, stale),
  };
}

/** @param {Battery} battery */
function stateKey({ online, status, alarms }) {
  if (!online) return "offline";
  return alarms?.length && (status ?? "normal") === "normal" ? "warning" : status;
}

/**
 * @param {Battery} battery
 * @param {number} age
 * @param {boolean} stale
 */
function freshness(battery, age, stale) {
  if (age === Infinity) return "Never read";
  if (stale || !battery.online) return `Last read ${duration(age)} ago`;
  return age < 3 ? "Read just now" : `Read ${duration(age)} ago`;
}
