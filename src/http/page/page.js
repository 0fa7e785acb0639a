// The status page: picks the view for the address, and redraws it as answers come and time passes.

import { Archive } from "./archive.js";
import { batteryView } from "./battery.js";
import { assess } from "./condition.js";
import { h, patch, present } from "./dom.js";
import { gatewayView, linkSummary } from "./gateway.js";
import { overview, row } from "./overview.js";
import { packView, packsView } from "./packs.js";
import { Poller } from "./poller.js";
import { recordView } from "./records.js";
import { badge, icon, notice } from "./widgets.js";
import { duration } from "./words.js";
/** @import { Snapshot } from "./poller.js" */

/** Data ages without any answer, so drawing cannot wait for one. */
const REDRAW_MS = 500;

const app = /** @type {HTMLElement} */ (document.getElementById("app"));
const poller = new Poller(draw);
const archive = new Archive(poller, draw);
const search = {
  text: "",
  /** @param {string} text */
  set(text) {
    search.text = text;
    draw();
  },
};
let wasOnOverview = false;
let placeInOverview = 0;

/** The view and its subject, from an address such as `#/battery/slot-1`. */
function address() {
  const [, view = "", subject = ""] =
    /^#\/(gateway|packs?|record|battery)(?:\/(.+))?$/.exec(location.hash) ?? [];
  try {
    return { view, subject: decodeURIComponent(subject) };
  } catch {
    return { view, subject };
  }
}

function draw() {
  try {
    const snapshot = poller.snapshot();
    patch(app, [masthead(snapshot), h("main", {}, present(content(snapshot)))]);
    const state = snapshot && !snapshot.live && "Not live";
    document.title = present([state, poller.selected, snapshot?.gateway.gateway, "cellbridge"]).join(" · ");
  } catch (error) {
    // Left as it was, the last picture would pass for live.
    patch(app, [h("main", {}, notice("bad", `This page cannot show the gateway's answer: ${error}`))]);
  }
}

/** @param {Snapshot | undefined} snapshot */
function masthead(snapshot) {
  /** @type {(href: string, label: string, current: boolean) => import("./dom.js").View} */
  const tab = (href, label, current) => h("a", { href, "aria-current": current && "page" }, label);
  const { view } = address();
  const [onPacks, onGateway] = [view.startsWith("pack"), view === "gateway"];
  const tabs = [
    tab("#/", "Batteries", !onPacks && !onGateway),
    snapshot?.gateway.archive && tab("#/packs", "Packs", onPacks),
    tab("#/gateway", "Gateway", onGateway),
  ];
  const state = snapshot?.live ? badge("good", "Live") : badge("old", "Not live");
  return h(
    "header.masthead",
    {},
    h(
      "div.strip",
      {},
      icon("logo"),
      h("b.site", {}, snapshot?.gateway.gateway ?? "cellbridge"),
      snapshot && [h("nav", { "aria-label": "Views" }, tabs), state],
    ),
    outageBanner(snapshot),
  );
}

/** @param {Snapshot | undefined} snapshot */
function outageBanner(snapshot) {
  if (snapshot ? snapshot.live : !poller.failure) return undefined;
  const title = poller.failure ? "No contact with the gateway." : "Waiting for the gateway.";
  const age = snapshot && `What you see is ${duration(snapshot.age)} old.`;
  // Only the title is an alert, or a screen reader would announce every second.
  return h(
    "p.outage",
    {},
    h("b", { role: "alert" }, title),
    ` ${present([poller.failure, age, "Still trying."]).join(" ")}`,
  );
}

/**
 * @param {Snapshot | undefined} snapshot
 * @returns {import("./dom.js").Child[]}
 */
function content(snapshot) {
  if (poller.locked !== "no") return [tokenForm()];
  if (!snapshot) return [h("p.empty", {}, "Connecting to the gateway…")];
  const { view, subject } = address();
  if (view === "gateway") return [gatewayView(snapshot)];
  if (view === "packs") return packsView(snapshot.batteries, archive);
  if (view === "pack") return packView(subject, snapshot.batteries, archive);
  if (view === "record") return recordView(subject, snapshot.batteries, archive);

  const conditions = assess(snapshot);
  const [first] = conditions;
  if (first && conditions.length === 1) return [linkSummary(snapshot), batteryView(first, snapshot, archive)];
  if (poller.selected === undefined) return overview(conditions, snapshot, search);

  const shown = conditions.find(({ battery }) => battery.battery === poller.selected);
  const list = conditions.map((each) => row(each, each === shown));
  return [
    h("a.return", { href: "#/" }, icon("back"), "All batteries"),
    h(
      "div.split",
      { key: "split" },
      h("nav.rows", { "aria-label": "Batteries" }, list),
      shown
        ? batteryView(shown, snapshot, archive)
        : h("p.empty", {}, `No battery is named “${poller.selected}”.`),
    ),
  ];
}

function tokenForm() {
  /** @param {Event} event */
  const onsubmit = (event) => {
    event.preventDefault();
    poller.unlock(/** @type {HTMLInputElement} */ (document.getElementById("token")).value.trim());
  };
  return h(
    "form.panel.token",
    { onsubmit },
    h("h1", {}, "This gateway needs a token"),
    h("p.muted", {}, "It is http.token in the gateway's config. This tab keeps it until you close it."),
    h("label", { for: "token" }, "Token"),
    h("input", { id: "token", type: "password", autocomplete: "current-password", required: true }),
    h("button", {}, "Show the batteries"),
    h(
      "div",
      { role: "alert" },
      poller.locked === "refused" && notice("bad", "The gateway refused that token"),
    ),
  );
}

function followAddress() {
  if (wasOnOverview) placeInOverview = scrollY;
  const { view, subject } = address();
  poller.selected = view === "battery" && subject ? subject : undefined;
  archive.reset();
  draw();
  app.querySelector(".split [aria-current]")?.scrollIntoView({ block: "nearest" });
  wasOnOverview = view === "";
  scrollTo(0, wasOnOverview ? placeInOverview : 0);
  void poller.poll();
}

// The browser would restore its place before the list is drawn again, so `followAddress` does it.
history.scrollRestoration = "manual";
addEventListener("hashchange", followAddress);
addEventListener("resize", draw);
document.addEventListener("visibilitychange", () => (document.hidden ? poller.pause() : void poller.poll()));
setInterval(() => document.hidden || draw(), REDRAW_MS);
followAddress();
