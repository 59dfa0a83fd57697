// The first page: every alert of the channel, and the areas of those that matter now.

/** @import { Alert, Context, Page, Schemas } from "./types" */

import * as api from "./api.js";
import { actionButtons } from "./decisions.js";
import { el, faint, quoted, redraw, stack } from "./dom.js";
import { alertArea, titled } from "./map.js";
import { briefProgress } from "./progress.js";
import { tagsOf } from "./reading.js";
import { address, count, time } from "./words.js";

/** One alert's place in the list, which keeps its elements from one poll to the next. */
class Entry {
  /** @param {Alert} alert */
  constructor(alert) {
    this.alert = alert;
    const href = address(alert.channel, "alerts", alert.id);
    this.link = el("a", { id: `open-${alert.id}`, class: "stack tight", href });
    this.actions = el("div", { class: "row" });
    this.node = el("li", {}, this.link, this.actions);
  }

  /**
   * @param {Alert} alert
   * @param {Schemas["Identity"]} identity
   */
  update(alert, identity) {
    this.alert = alert;
    this.node.className = `card stack ${alert.state}`;
    redraw(this.link, alert, () => [
      tagsOf(alert),
      el("h3", {}, quoted(alert.title)),
      faint(quoted(alert.sender), alert.accepted && ` · ${time(alert.accepted)}`),
      ...briefProgress(alert),
    ]);
    // Releasing takes the alert's own page, where its text and area are seen.
    const offered = alert.actions.filter((action) => action === "cancel");
    redraw(this.actions, offered, () => actionButtons(offered, () => this.alert, identity));
  }
}

/** @type {(context: Context) => (alerts: Alert[]) => Promise<void>} */
function areaKeeper({ atlas, channel, signal }) {
  const all = L.featureGroup();
  /** @type {Map<string, L.Layer>} */
  const layers = new Map();
  atlas.show(all, signal);
  return async (alerts) => {
    const wanted = new Map(alerts.map((alert) => [`${alert.id} ${alert.state}`, alert]));
    const wasEmpty = !layers.size;
    for (const [key, layer] of layers) {
      if (!wanted.has(key) && layers.delete(key)) all.removeLayer(layer);
    }
    // A few at each poll, so that many areas do not hold the figures up.
    for (const [key, alert] of [...wanted].filter(([key]) => !layers.has(key)).slice(0, 8)) {
      const layer = titled(alertArea(await api.area(alert.id), alert.state), alert.title);
      layer.on("click", () => (location.hash = address(channel, "alerts", alert.id)));
      layers.set(key, layer);
      all.addLayer(layer);
    }
    if (wasEmpty && !signal.aborted) atlas.fit(all);
  };
}

/** @type {(listing: Schemas["Listing"]) => string} */
function summary({ alerts, total }) {
  const [held, active] = ["held", "active"].map(
    (wanted) => alerts.filter(({ state }) => state === wanted).length,
  );
  const waiting = held ? `, and ${held} held for approval` : "";
  const rest = total > alerts.length ? ` These are the first ${alerts.length} of ${total}.` : "";
  return `${active ? count(active, "alert") : "No alert"} in force${waiting}.${rest}`;
}

/** @type {(context: Context) => Page} */
export function alertsPage(context) {
  const [list, heading] = [el("ul", { class: "stack" }), el("h1")];
  const showAreas = areaKeeper(context);
  /** @type {Map<string, Entry>} */
  let entries = new Map();
  return {
    node: stack(heading, list),
    hasMap: true,
    async refresh({ listings }) {
      const listing = listings[context.channel];
      const { alerts } = listing;
      entries = new Map(alerts.map((one) => [one.id, entries.get(one.id) ?? new Entry(one)]));
      alerts.forEach((alert) => entries.get(alert.id)?.update(alert, context.identity));
      redraw(heading, summary(listing), (text) => [text]);
      redraw(list, [...entries.keys()], () => [...entries.values()].map(({ node }) => node));
      await showAreas(alerts.filter(api.isCurrent));
    },
  };
}
