// All batteries at a glance, problems first.

import { axisFor, known } from "./chart.js";
import { h, present } from "./dom.js";
import { linkSummary } from "./gateway.js";
import { badge, facts, icon, meter } from "./widgets.js";
import { capitalized, cellNoun, count, displayName, measure, spread } from "./words.js";
/** @import { Battery } from "./api.js" */
/** @import { Condition } from "./condition.js" */
/** @import { Snapshot } from "./poller.js" */

/** A larger group is drawn as rows, and a larger site gets a search box. */
const MAX_CARDS = 12;
const MAX_PROBLEMS_ON_CARD = 2;

/** @param {Battery} battery */
const linkTo = (battery) => `#/battery/${battery.battery}`;

/**
 * @param {Condition[]} conditions
 * @param {Snapshot} snapshot
 * @param {{text: string, set: (text: string) => void}} search
 */
export function overview(conditions, snapshot, search) {
  const wanted = search.text.trim().toLowerCase();
  const found = conditions.filter(({ battery }) =>
    [battery.battery, battery.label, battery.serial, battery.port].some((text) =>
      text?.toLowerCase().includes(wanted),
    ),
  );
  const [troubled, calm] = [found.filter((each) => each.troubled), found.filter((each) => !each.troubled)];
  return [
    h(
      "div.summary",
      { key: "summary" },
      h("div", {}, h("h1", {}, headline(conditions, snapshot)), tally(conditions)),
      linkSummary(snapshot),
    ),
    (conditions.length > MAX_CARDS || wanted !== "") && searchBox(search),
    group(snapshot.live ? "Need attention" : "Needed attention", troubled),
    group(snapshot.live ? "No problem reported" : "Had reported no problem", calm),
    wanted !== "" && found.length === 0 && h("p.empty", {}, `No battery matches “${search.text}”.`),
  ];
}

/**
 * @param {Condition[]} conditions
 * @param {Snapshot} snapshot
 */
function headline(conditions, snapshot) {
  const all = count(conditions.length, "battery", "batteries");
  const troubled = conditions.filter((each) => each.troubled).length;
  if (conditions.length === 0) return "No batteries are configured";
  if (!snapshot.live) return `${all}, as last seen`;
  if (troubled > 0) return `${troubled} of ${all} ${troubled === 1 ? "needs" : "need"} attention`;
  return conditions.every(({ tone }) => tone === "good") ? `All ${all} are normal` : all;
}

/** @param {Condition[]} conditions */
function tally(conditions) {
  const badges = [...new Map(conditions.map(({ label, tone }) => [label, tone]))].map(([label, tone]) => {
    const amount = conditions.filter((each) => each.label === label).length;
    return badge(tone, `${amount} ${label.toLowerCase()}`);
  });
  return h("p.tally", {}, badges);
}

/** @param {{text: string, set: (text: string) => void}} search */
function searchBox({ text, set }) {
  return h("input.search", {
    key: "search",
    type: "search",
    value: text,
    placeholder: "Find a name, serial or port",
    "aria-label": "Find a battery",
    autocapitalize: "off",
    oninput: (event) => set(/** @type {HTMLInputElement} */ (event.target).value),
  });
}

/**
 * @param {string} title
 * @param {Condition[]} conditions
 */
function group(title, conditions) {
  if (conditions.length === 0) return undefined;
  const list =
    conditions.length > MAX_CARDS
      ? h(
          "div.rows",
          {},
          conditions.map((each) => row(each, false)),
        )
      : h("div.cards", {}, conditions.map(card));
  return h("section.group", { key: title, "aria-label": title }, h("h2", {}, title), list);
}

/** @param {Condition} condition */
const problemsOf = ({ problems, findings }) => [...problems, ...findings.map((text) => `Finding · ${text}`)];

/** @param {Condition} condition */
function card(condition) {
  const { battery, tone, label, stale, freshness } = condition;
  const problems = problemsOf(condition);
  const more = problems.length - MAX_PROBLEMS_ON_CARD;
  const shown = present([...problems.slice(0, MAX_PROBLEMS_ON_CARD), more > 0 && `and ${more} more`]);
  return h(
    "a.card",
    { key: battery.battery, href: linkTo(battery), class: stale ? "old stale" : tone },
    h("header", {}, h("h3.name", {}, displayName(battery)), badge(tone, label)),
    h("bdi.origin", {}, battery.serial ?? battery.port),
    shown.length > 0 &&
      h(
        "ul.problems",
        {},
        shown.map((problem) => h("li", {}, problem)),
      ),
    battery.online && cardReadings(battery),
    (stale || !battery.online) && h("p.age", {}, freshness),
  );
}

/** @param {Battery} battery */
function cardReadings(battery) {
  const { soc_percent: soc, cell_voltages_v: cells } = battery;
  const voltage = measure(battery.voltage_v, "V", 1);
  return h(
    "div.readings",
    {},
    h(
      "div.lead",
      {},
      h("b", {}, measure(soc, "%") ?? voltage),
      soc === undefined
        ? cells?.length !== undefined && cells.length > 0 && outline(cells)
        : meter(soc / 100),
    ),
    facts("brief", [
      soc === undefined
        ? [`${capitalized(cellNoun(battery))}s`, battery.cell_count?.toString()]
        : ["Voltage", voltage],
      ["Current", measure(battery.current_a, "A", 1)],
      ["Spread", spread(battery)],
      ["Hottest", measure(battery.cell_temperature_max_c, "°C")],
    ]),
  );
}

/**
 * The cells in miniature, for a battery that has no state of charge to show.
 * @param {(number | null)[]} cells
 */
function outline(cells) {
  const { level } = axisFor(known(cells), 0.5, 6);
  const d = cells
    .map((volts, index) => (volts === null ? "" : `M${index + 0.5} 1V${(1 - level(volts)).toFixed(2)}`))
    .join("");
  const props = { viewBox: `0 0 ${cells.length} 1`, preserveAspectRatio: "none", "aria-hidden": "true" };
  return h("svg.outline", props, h("path", { d }));
}

/**
 * A battery in one line, or two if something is wrong.
 * @param {Condition} condition
 * @param {boolean} current whether this is the battery on show
 */
export function row(condition, current) {
  const { battery, tone, label, stale, troubled } = condition;
  const problems = problemsOf(condition);
  const figures = present([measure(battery.voltage_v, "V", 1), measure(battery.soc_percent, "%")]);
  return h(
    "a.row",
    {
      key: battery.battery,
      href: linkTo(battery),
      class: stale ? "old stale" : tone,
      "aria-current": current && "page",
    },
    icon(tone),
    h("b.name", {}, displayName(battery)),
    h(
      "span.figures",
      {},
      figures.map((text) => h("span", {}, text)),
    ),
    h("bdi", { class: tone === "good" && !troubled ? "unseen" : "why" }, [label, ...problems].join(" · ")),
  );
}
