// What an alert says, and what the engine has made of its area.

/** @import { Alert, Channel, Schemas } from "./types" */
/** @import { Child } from "./dom.js" */

import { card, el, facts, faint, note, quoted, row } from "./dom.js";
import { CHANNELS, count, number, time } from "./words.js";

const EARTH_RADIUS_KM = 6371;
const SOURCES = {
  shapes: "",
  geocodes: "It has no polygon or circle. It goes to the WHOLE of each region that it names.",
  none: "It has no area that the engine can place.",
};

/** @type {(channel: Channel, ...words: (string | null | undefined)[]) => Node} */
export function tags(channel, ...words) {
  const { slug, name } = CHANNELS[channel];
  /** @type {(word: string, style: string) => Node} */
  const tag = (word, style) => el("span", { class: `tag ${style}` }, word);
  const rest = words.map((word) => word && tag(word, word === "held" ? word : ""));
  return row(tag(name, slug), ...rest);
}

/** @type {(alert: Alert) => Node} */
export function tagsOf({ channel, state, type, severity }) {
  const isPlainCancel = type === "Cancel" && state === "ended";
  return tags(channel, isPlainCancel ? null : state, type === "Alert" ? null : type, severity);
}

/** On a sphere. @type {(ring: number[][]) => number} */
function squareKilometres(ring) {
  const points = ring.map((point) => point.map((degrees) => (degrees * Math.PI) / 180));
  const strips = points.slice(1).map(([east, north], at) => {
    const [lastEast, lastNorth] = points[at];
    return ((east - lastEast) * (Math.sin(north) + Math.sin(lastNorth))) / 2;
  });
  return Math.abs(strips.reduce((sum, strip) => sum + strip, 0)) * EARTH_RADIUS_KM ** 2;
}

/** @type {(shape: Schemas["Shape"]) => string} */
export function extent({ coordinates: polygons }) {
  if (!polygons.length) return "";
  const signed = polygons.flatMap((rings) =>
    rings.map((ring, at) => (at ? -1 : 1) * squareKilometres(ring)),
  );
  const sum = signed.reduce((sum, part) => sum + part, 0);
  const size = `${number(Number(sum.toPrecision(3)))} km²`;
  // Parts may overlap.
  return polygons.length > 1 ? `up to ${size}, in ${count(polygons.length, "part")}` : size;
}

/** A map with no tiles says little about a small area. @type {(reading: Schemas["Reading"]) => string} */
function centre({ resolved_areas: areas }) {
  const [west, south, east, north] = areas.find(({ bounds }) => bounds)?.bounds ?? [];
  if (west === undefined) return "";
  const { lat, lng } = L.latLng((south + north) / 2, (west + east) / 2).wrap();
  /** @type {(degrees: number, sides: string) => string} */
  const named = (degrees, sides) =>
    `${Math.abs(degrees).toFixed(2)}° ${sides[Number(degrees < 0)]}`;
  return `${named(lat, "NS")}, ${named(lng, "EW")}`;
}

/** What a person should know before they send it. @type {(reading: Schemas["Reading"]) => Node[]} */
export function doubts({ resolved_areas: areas, reach, type }) {
  const sources = type === "Cancel" ? [] : areas.map(({ source }) => source);
  const texts = Object.entries(SOURCES).flatMap(([source, text]) =>
    text && sources.includes(source) ? [text] : [],
  );
  return [...texts, ...reach].map((text) => note("warn", text));
}

/** @type {(info: Schemas["InfoView"]) => Child[]} */
const infoParts = (info) => [
  el("h3", {}, quoted(info.headline || info.event)),
  info.description && el("p", {}, quoted(info.description)),
  info.instruction && el("p", {}, el("b", {}, quoted(info.instruction))),
  facts({
    Event: info.event,
    Danger: [info.severity, info.urgency, info.certainty].join(", "),
    Where: info.areas.join("; "),
    Language: info.language,
  }),
];

/** @type {(title: string, text: string) => Node} */
export const folded = (title, text) =>
  el("details", {}, el("summary", {}, title), el("pre", {}, text));

/** @type {(content: Schemas["Content"]) => Node} */
export function message({ reading, area, document }) {
  const remarks = [...reading.repairs, ...reading.departures];
  return card(
    "Message",
    reading.note && el("p", {}, quoted(reading.note)),
    ...reading.infos.flatMap(infoParts),
    facts({
      Area: extent(area),
      Around: centre(reading),
      Status: `${reading.status}, ${reading.scope}`,
      Sender: reading.sender,
      Sent: time(reading.sent),
      Until: reading.type === "Cancel" ? "" : time(reading.active_until),
      Replaces: reading.references.join("\n"),
    }),
    !reading.infos.length && !reading.note && faint("It has no text."),
    remarks.length > 0 && folded(count(remarks.length, "flaw"), remarks.join("\n")),
    folded("CAP document", document),
  );
}
