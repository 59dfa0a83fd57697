// Writes a CAP 1.2 alert from the form's values.

/** @import { Channel, Place } from "./types" */

const NAMESPACE = "urn:oasis:names:tc:emergency:cap:1.2";
const HOUR_MS = 3_600_000;

/** @type {(date: Date) => string} */
const stamp = (date) => `${date.toISOString().slice(0, 19)}-00:00`;

/** Pasted text may hold characters that XML cannot. @type {(text: string) => string} */
const xmlText = (text) =>
  text.replace(/[^\t\n\r\x20-\uD7FF\uE000-\uFFFD\u{10000}-\u{10FFFF}]/gu, " ");

function newIdentifier() {
  const bytes = [...crypto.getRandomValues(new Uint8Array(8))];
  return `console-${bytes.map((byte) => byte.toString(16).padStart(2, "0")).join("")}`;
}

/** @type {(values: FormData, place: Place, channel: Channel, now: Date) => Blob} */
export function writeAlert(values, place, channel, now) {
  const xml = document.implementation.createDocument(NAMESPACE, null);
  /** @type {(name: string, ...content: (Element | string | undefined)[]) => Element | undefined} */
  const element = (name, ...content) => {
    const node = xml.createElementNS(NAMESPACE, name);
    node.append(...content.flatMap((part) => part || []));
    return node.hasChildNodes() ? node : undefined;
  };
  /** @type {(name: string) => string} */
  const value = (name) => xmlText(String(values.get(name) ?? "")).trim();
  /** @type {(...names: string[]) => (Element | undefined)[]} */
  const given = (...names) => names.map((name) => element(name, value(name)));

  const isDrill = channel === "drills";
  const geocodes = (place.geocodes ?? []).map(([name, code]) =>
    element("geocode", element("valueName", name), element("value", code)),
  );
  const shapes = [element("polygon", place.polygon), element("circle", place.circle)];
  const info = element(
    "info",
    ...given("language", "category", "event", "urgency", "severity", "certainty"),
    element("expires", stamp(new Date(now.valueOf() + Number(value("hours")) * HOUR_MS))),
    ...given("headline", "description", "instruction"),
    element("area", ...given("areaDesc"), ...shapes, ...geocodes),
  );
  const alert = element(
    "alert",
    element("identifier", newIdentifier()),
    ...given("sender"),
    element("sent", stamp(now)),
    element("status", isDrill ? "Exercise" : "Actual"),
    element("msgType", "Alert"),
    element("scope", "Public"),
    info,
  );
  xml.append(alert ?? "");
  const text = new XMLSerializer().serializeToString(xml);
  return new Blob(['<?xml version="1.0" encoding="UTF-8"?>\n', text]);
}
