// Fetches what the views ask of the archive, and holds what the user has chosen there.

import { HttpError } from "./api.js";
import { h } from "./dom.js";
import { explain } from "./poller.js";
import { notice } from "./widgets.js";
/** @import { Child } from "./dom.js" */
/** @import { Poller } from "./poller.js" */

const REFRESH_MS = 20_000;
const RETRY_MS = 3000;
const GIVE_UP_MS = 60_000;
const MAX_ANSWERS = 12;
const FIRST_ROWS = 10;

/** @typedef {{answer?: unknown, failure?: string, dueAt: number}} Entry */

export class Archive {
  /** The trends' range. */
  range = "Day";
  /** How many rows a list shows. */
  rows = FIRST_ROWS;
  /** @type {number | undefined} Where the pointer is on the charts, from 0 at the left to 1. */
  cursor;
  search = "";

  /** @type {Map<string, Entry>} */
  #entries = new Map();
  /** @type {Map<string, string>} */
  #downloadFailures = new Map();
  #poller;
  #onChange;

  /**
   * @param {Poller} poller
   * @param {() => void} onChange
   */
  constructor(poller, onChange) {
    this.#poller = poller;
    this.#onChange = onChange;
  }

  /** @param {Partial<Pick<Archive, "range" | "rows" | "cursor" | "search">>} choices */
  choose(choices) {
    Object.assign(this, choices);
    this.#onChange();
  }

  /** Another view opens, so nothing that was fetched for the last one may show. */
  reset() {
    this.#entries.clear();
    this.#downloadFailures.clear();
    Object.assign(this, { rows: FIRST_ROWS, cursor: undefined });
  }

  /**
   * Shows a route's answer, and keeps it up to date for as long as it is shown.
   * @template Answer
   * @param {string} route
   * @param {(answer: Answer) => Child[]} view
   * @returns {Child[]}
   */
  show(route, view) {
    const entry = this.#entries.get(route) ?? { dueAt: 0 };
    // A map keeps its order, so the entry that was shown longest ago comes first.
    this.#entries.delete(route);
    this.#entries.set(route, entry);
    for (const old of [...this.#entries.keys()].slice(0, -MAX_ANSWERS)) this.#entries.delete(old);
    if (Date.now() >= entry.dueAt) void this.#fetch(route, entry);

    if (entry.failure) return [notice("warn", entry.failure)];
    return entry.answer ? view(/** @type {Answer} */ (entry.answer)) : [h("p.muted", {}, "Loading…")];
  }

  /**
   * A plain link could not send the token.
   * @param {string} route
   */
  downloadButton(route) {
    const failure = this.#downloadFailures.get(route);
    return h("button.plain", { onclick: () => void this.#download(route) }, failure ?? "Download CSV");
  }

  /**
   * @param {string} route
   * @param {Entry} entry
   */
  async #fetch(route, entry) {
    entry.dueAt = Infinity;
    try {
      const response = await this.#poller.request(route, AbortSignal.timeout(GIVE_UP_MS));
      Object.assign(entry, { answer: await response.json(), failure: "", dueAt: Date.now() + REFRESH_MS });
    } catch (error) {
      const isUnknown = error instanceof HttpError && error.status === 404;
      const failure = isUnknown
        ? "The archive does not have this."
        : `No history from the gateway. ${explain(error)}`;
      Object.assign(entry, { failure, dueAt: Date.now() + RETRY_MS });
    }
    this.#onChange();
  }

  /** @param {string} route */
  async #download(route) {
    try {
      const response = await this.#poller.request(route, AbortSignal.timeout(GIVE_UP_MS));
      const link = document.createElement("a");
      link.href = URL.createObjectURL(await response.blob());
      link.download = /"(.+)"/.exec(response.headers.get("Content-Disposition") ?? "")?.[1] ?? "history.csv";
      link.click();
      setTimeout(() => URL.revokeObjectURL(link.href), GIVE_UP_MS);
      this.#downloadFailures.delete(route);
    } catch {
      this.#downloadFailures.set(route, "Download failed. Try again");
    }
    this.#onChange();
  }
}
