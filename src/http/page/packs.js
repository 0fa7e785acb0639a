// Every pack that has been seen, and one pack's visits and records in whichever slot.

import { h } from "./dom.js";
import { moreButton, recordList } from "./records.js";
import { facts, icon, panel } from "./widgets.js";
import { count, dateAndTime, displayName, duration } from "./words.js";
/** @import { Battery, Pack, PackPage } from "./api.js" */
/** @import { Archive } from "./archive.js" */

const MAX_LISTED = 200;

/**
 * @param {Battery[]} batteries
 * @param {string} name
 */
function slotName(batteries, name) {
  const battery = batteries.find((each) => each.battery === name);
  return battery ? displayName(battery) : name;
}

/**
 * @param {Battery[]} batteries
 * @param {Archive} archive
 */
export function packsView(batteries, archive) {
  /** @param {Event} event */
  const oninput = (event) => archive.choose({ search: /** @type {HTMLInputElement} */ (event.target).value });
  const search = h("input", {
    type: "search",
    "aria-label": "Find a serial",
    placeholder: "Find a serial",
    value: archive.search,
    oninput,
  });
  const list = archive.show("packs", (/** @type {Pack[]} */ packs) => {
    if (packs.length === 0) return [h("p.muted", {}, "No battery has reported a serial yet.")];
    const wanted = archive.search.trim().toLowerCase();
    const found = packs.filter(({ serial }) => serial.toLowerCase().includes(wanted));
    const items = found
      .slice(0, MAX_LISTED)
      .map(({ serial, battery, last_seen: seen, visit_count: visits }) => {
        const where = `Last in ${slotName(batteries, battery)}; ${count(visits, "visit")}`;
        const parts = [
          icon("pack"),
          h("b", {}, serial),
          h("time", { datetime: seen }, dateAndTime(seen)),
          h("bdi", {}, where),
        ];
        return h("li", { key: serial }, h("a", { href: `#/pack/${encodeURIComponent(serial)}` }, parts));
      });
    return [
      h("p.muted", {}, `${items.length} of ${count(packs.length, "pack")}`),
      h("ol.entries", {}, items),
    ];
  });
  return [h("h1", {}, "Packs"), h("section.panel", { "aria-label": "Packs" }, search, list)];
}

/**
 * @param {string} serial
 * @param {Battery[]} batteries
 * @param {Archive} archive
 */
export function packView(serial, batteries, archive) {
  const route = `packs/${encodeURIComponent(serial)}`;
  const panels = archive.show(`${route}?limit=${archive.rows}`, (/** @type {PackPage} */ pack) => {
    const visits = pack.visits.map(({ battery, start, end }) => {
      const stay = `Stayed ${duration((Date.parse(end) - Date.parse(start)) / 1000)}`;
      const parts = [
        icon("pack"),
        h("b", {}, slotName(batteries, battery)),
        h("time", { datetime: start }, dateAndTime(start)),
        h("bdi", {}, stay),
      ];
      return h("li", {}, h("a", { href: `#/battery/${battery}` }, parts));
    });
    const about = facts("brief", [
      ["First seen", dateAndTime(pack.first_seen)],
      ["Last seen", dateAndTime(pack.last_seen)],
      ["Visits", pack.visit_count.toLocaleString("en")],
    ]);
    return [
      about,
      h(
        "div.columns",
        {},
        panel("Visits", undefined, h("ol.entries", {}, visits), moreButton(visits.length, archive)),
        panel(
          "Charges and discharges",
          archive.downloadButton(`${route}?format=csv`),
          recordList(pack.records, "cell", archive),
        ),
      ),
    ];
  });
  return [
    h("a.return", { href: "#/packs" }, icon("back"), "All packs"),
    h("h1", {}, h("bdi", {}, serial)),
    ...panels,
  ];
}
