// Keeps the latest report, and knows how old it is.

import { HttpError, fetchReport, request as requestRoute } from "./api.js";
/** @import { Report } from "./api.js" */

const POLL_MS = 1000;
const FASTEST_POLL_MS = 200;
const GIVE_UP_MS = 4000;
const REPORT_STALE_AFTER_S = 5;
const TOKEN_KEY = "cellbridge-token";

/**
 * @typedef {Report & {age: number, live: boolean}} Snapshot
 *   `age` is in seconds; `live` is whether the report may still be shown as current
 */

/**
 * The monotonic clock stands still while a phone sleeps, and the wall clock can be set back.
 * The longer of their two answers is never too short.
 * @returns {() => number} seconds since this call
 */
function stopwatch() {
  const [monotonic, wall] = [performance.now(), Date.now()];
  return () => Math.max(performance.now() - monotonic, Date.now() - wall) / 1000;
}

export class Poller {
  /** Why the last poll failed; empty if it did not. */
  failure = "";
  /** @type {"no" | "asked" | "refused"} */
  locked = "no";
  /** @type {string | undefined} */
  selected;

  /** @type {{report: Report, age: () => number} | undefined} */
  #latest;
  #paused = false;
  #token = withStorage((storage) => storage.getItem(TOKEN_KEY)) ?? "";
  #request = new AbortController();
  #timer = 0;
  #onChange;

  /** @param {() => void} onChange */
  constructor(onChange) {
    this.#onChange = onChange;
  }

  /** @returns {Snapshot | undefined} */
  snapshot() {
    if (!this.#latest) return undefined;
    const age = this.#latest.age();
    const live = !this.failure && !this.#paused && age <= REPORT_STALE_AFTER_S;
    return { ...this.#latest.report, age, live };
  }

  /** @param {string} token */
  unlock(token) {
    this.#token = token;
    withStorage((storage) => storage.setItem(TOKEN_KEY, token));
    void this.poll();
  }

  /**
   * Asks for another route, with the same token.
   * @param {string} route
   * @param {AbortSignal} signal
   */
  request(route, signal) {
    return requestRoute(route, this.#token, signal);
  }

  /** Stops until the next `poll`. What is held stops being live at once, as a hidden page cannot redraw. */
  pause() {
    this.#cancel();
    this.#paused = true;
    this.#onChange();
  }

  /** Polls now, in place of any request under way, and goes on polling. */
  async poll() {
    this.#cancel();
    const request = this.#request;
    const giveUp = setTimeout(() => request.abort(), GIVE_UP_MS);
    // Timed from the question: an answer may be held up on its way.
    const age = stopwatch();
    const outcome = await fetchReport(this.selected, this.#token, request.signal).then(
      (report) => ({ report }),
      (/** @type {unknown} */ error) => ({ error }),
    );
    clearTimeout(giveUp);
    if (request !== this.#request) return;

    this.#paused = false;
    if ("report" in outcome) {
      this.#latest = { report: outcome.report, age };
      this.failure = "";
      this.locked = "no";
    } else if (outcome.error instanceof HttpError && outcome.error.status === 401) {
      this.#lock();
      this.#onChange();
      return;
    } else {
      this.failure = explain(outcome.error);
    }
    this.#timer = setTimeout(() => void this.poll(), this.#nextPollMs());
    this.#onChange();
  }

  #cancel() {
    clearTimeout(this.#timer);
    this.#request.abort();
    this.#request = new AbortController();
  }

  #lock() {
    if (this.#token) this.locked = "refused";
    else if (this.locked === "no") this.locked = "asked";
    this.#token = "";
    withStorage((storage) => storage.removeItem(TOKEN_KEY));
    this.#latest = undefined;
    this.failure = "";
  }

  /** Asks again before a reading runs out, so that a short `stale_after` does not flicker. */
  #nextPollMs() {
    const snapshot = this.snapshot();
    if (!snapshot?.live) return POLL_MS;
    const halfLivesMs = snapshot.batteries
      .filter((battery) => battery.online)
      .map((battery) => ((battery.stale_after_s - (battery.age_s ?? 0) - snapshot.age) * 1000) / 2);
    return Math.max(FASTEST_POLL_MS, Math.min(POLL_MS, ...halfLivesMs));
  }
}

/** @param {unknown} error */
export function explain(error) {
  if (error instanceof HttpError) return `The answer was ${error.message}.`;
  if (error instanceof SyntaxError) return "Something else answered in its place.";
  if (error instanceof DOMException && error.name === "AbortError") return "It did not answer in time.";
  return "It cannot be reached.";
}

/**
 * A browser that blocks storage throws on any use of it. The token then lasts until the page is reloaded.
 * @template T
 * @param {(storage: Storage) => T} action
 */
function withStorage(action) {
  try {
    return action(sessionStorage);
  } catch {
    return undefined;
  }
}
