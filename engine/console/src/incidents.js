// What sensors have reported.

/** @import { Context, Page, Schemas } from "./types" */

import * as api from "./api.js";
import { el, facts, faint, quoted, redraw, stack } from "./dom.js";
import { titled } from "./map.js";
import { folded, tags } from "./reading.js";
import { count, time } from "./words.js";

/** @typedef {Schemas["IncidentView"]} Incident */

/** Where it was last reported to be. @type {(incident: Incident) => L.LatLng | undefined} */
function placeOf({ reports }) {
  for (const { location } of reports) {
    const { latitude, longitude } = location ?? {};
    if (typeof latitude === "number" && typeof longitude === "number") {
      return L.latLng(latitude, longitude);
    }
  }
}

/** @type {(incident: Incident) => string} */
const titleOf = ({ reports, incident }) => reports.find(({ event }) => event)?.event ?? incident;

/** @type {(incident: Incident, channel: Context["channel"]) => Node} */
function entry(incident, channel) {
  const [{ reports, state }, place] = [incident, placeOf(incident)];
  const isEscalated = reports.some((report) => report.is_escalated);
  return el(
    "li",
    { class: `card stack tight ${state === "open" ? "active" : ""}` },
    tags(channel, state, reports[0].severity, isEscalated ? "escalated" : null),
    el("h3", {}, quoted(titleOf(incident))),
    facts({
      Sensor: incident.sender,
      Incident: incident.incident,
      Place: place && `${place.lat}, ${place.lng}`,
      Latest: `${time(reports[0].received)}, of ${count(reports.length, "report")}`,
    }),
    folded("Latest report", [reports[0].document, reports[0].location?.pidf].join("\n")),
  );
}

/** @type {(context: Context) => Page} */
export function incidentsPage({ atlas, channel, signal }) {
  const [list, marks] = [el("ul", { class: "stack" }), L.featureGroup()];
  atlas.show(marks, signal);

  /** @type {(incidents: Incident[]) => Node[]} */
  function draw(incidents) {
    const wasEmpty = !marks.getLayers().length;
    marks.clearLayers();
    for (const incident of incidents.filter(({ state }) => state === "open")) {
      const [place, style] = [placeOf(incident), { className: "sketch", fillOpacity: 0.6 }];
      if (place) marks.addLayer(titled(L.circleMarker(place, style), titleOf(incident)));
    }
    if (wasEmpty) atlas.fit(marks, 7);
    const none = el("li", {}, faint("No sensor has reported on this channel."));
    return incidents.length ? incidents.map((incident) => entry(incident, channel)) : [none];
  }

  /** @type {(incident: Incident) => boolean} */
  const isWanted = ({ reports }) =>
    reports.some(({ status }) => status === "Actual") === (channel === "alerts");
  return {
    node: stack(el("h1", {}, "Sensors’ incidents"), list),
    hasMap: true,
    async refresh() {
      const { incidents } = await api.incidents();
      if (!signal.aborted) redraw(list, incidents.filter(isWanted), draw);
    },
  };
}
