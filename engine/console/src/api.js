// The engine's API, and this tab's session.

/** @import { Schemas } from "./types" */

const PATIENCE_MS = 25_000;
const TOKEN = "capcast.token";

/** Fires "ended" when the engine no longer takes the token. */
export const session = new EventTarget();

export class Refusal extends Error {
  /** @param {number} status @param {string} detail */
  constructor(status, detail) {
    super(detail.charAt(0).toUpperCase() + detail.slice(1));
    this.status = status;
  }
}

/**
 * @param {string} method
 * @param {string} path
 * @param {Record<string, string | number | boolean | undefined>} query
 * @param {Blob} [body]
 */
async function call(method, path, query = {}, body) {
  const given = Object.entries(query).filter(([, value]) => value !== undefined);
  const search = new URLSearchParams(given.map(([name, value]) => [name, String(value)]));
  const token = sessionStorage.getItem(TOKEN);
  const response = await fetch(`api/v1/${path}?${search}`, {
    method,
    body,
    headers: token ? { Authorization: `Bearer ${token}` } : {},
    signal: AbortSignal.timeout(PATIENCE_MS),
  }).catch(() => {
    const doubt = " It may have taken the request all the same. Trying again is safe.";
    throw new Error(`The engine did not answer.${method === "GET" ? "" : doubt}`);
  });
  if (response.ok) return response.status === 204 ? undefined : response.json();
  if (response.status === 401 && token && token === sessionStorage.getItem(TOKEN)) {
    sessionStorage.removeItem(TOKEN);
    session.dispatchEvent(new Event("ended"));
  }
  const problem = await response.json().catch(() => ({}));
  throw new Refusal(response.status, problem.detail ?? `the answer was ${response.status}`);
}

/** @type {(value: object) => Blob} */
const json = (value) => new Blob([JSON.stringify(value)], { type: "application/json" });

/** @type {(id: string, rest?: string) => string} */
const alertPath = (id, rest = "") => `alerts/${encodeURIComponent(id)}${rest}`;

export const hasSession = () => sessionStorage.getItem(TOKEN) !== null;

/** @type {(name: string, password: string) => Promise<void>} */
export async function logIn(name, password) {
  const { token } = await call("POST", "session", {}, json({ name, password }));
  sessionStorage.setItem(TOKEN, token);
}

export const logOut = () => call("DELETE", "session").finally(() => sessionStorage.clear());

/** @type {() => Promise<Schemas["Identity"]>} */
export const identity = () => call("GET", "session");

let clockLead = 0;

/** By the engine's clock, since this machine's may be wrong. */
export const now = () => new Date(Date.now() + clockLead);

/** @type {() => Promise<Schemas["Status"]>} */
export async function status() {
  const answer = await call("GET", "status");
  clockLead = Date.parse(answer.time) - Date.now();
  return answer;
}

/** @type {(channel: Schemas["Channel"]) => Promise<Schemas["Listing"]>} */
export async function alerts(channel) {
  const first = await call("GET", "alerts", { channel });
  // Only alerts that are over may be cut off.
  const isCutShort = first.total > first.alerts.length && isCurrent(first.alerts.at(-1));
  return isCutShort ? call("GET", "alerts", { channel, limit: first.total }) : first;
}

/** @type {(alert: Schemas["Listed"]) => boolean} */
export const isCurrent = ({ state }) => state === "held" || state === "active";

/** @type {(id: string) => Promise<Schemas["Listed"]>} */
export const alert = (id) => call("GET", alertPath(id));

/** @type {(id: string) => Promise<Schemas["Content"]>} */
export const content = (id) => call("GET", alertPath(id, "/content"));

/** @type {(id: string) => Promise<Schemas["Shape"]>} */
export const area = (id) => call("GET", alertPath(id, "/area"));

/** @type {(id: string, subscriber: string) => Promise<Schemas["Explanation"]>} */
export const why = (id, subscriber) => call("GET", alertPath(id, "/why"), { subscriber });

/** @type {(cap: Blob, options: {channel: Schemas["Channel"], dry_run?: boolean, hold?: boolean}) => Promise<Schemas["Receipt"]>} */
export const publish = (cap, options) =>
  call("POST", "alerts", options, new Blob([cap], { type: "application/cap+xml" }));

/** @type {(id: string, note: string) => Promise<Schemas["Receipt"]>} */
export const cancel = (id, note) => call("POST", alertPath(id, "/cancel"), {}, json({ note }));

/** @type {(id: string, action: "release" | "reject" | "stop") => Promise<Schemas["Done"]>} */
export const decide = (id, action) => call("POST", alertPath(id, `/${action}`));

/** @type {() => Promise<Schemas["Publishers"]>} */
export const publishers = () => call("GET", "publishers");

/** @type {(name: string, action: "suspend" | "resume") => Promise<Schemas["Done"]>} */
export const decideOnPublisher = (name, action) =>
  call("POST", `publishers/${encodeURIComponent(name)}/${action}`);

/** @type {() => Promise<Schemas["Incidents"]>} */
export const incidents = () => call("GET", "incidents");

/** @type {(before?: number) => Promise<Schemas["Audit"]>} */
export const audit = (before) => call("GET", "audit", { before });

/** @type {(channel: Schemas["Channel"]) => Promise<Schemas["Density"]>} */
export const density = (channel) => call("GET", "map/density", { channel });

/** @type {() => Promise<Schemas["Regions"]>} */
export const gazetteer = () => call("GET", "map/gazetteer");
