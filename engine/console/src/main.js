// Logging in, the frame around every page, and the poll that keeps them current.

/** @import { Channel, Context, News, Page, Schemas } from "./types" */

import { alertsPage } from "./alerts.js";
import * as api from "./api.js";
import { auditPage } from "./audit.js";
import { composePage } from "./compose.js";
import { detailPage } from "./detail.js";
import { dropOldAnnouncement } from "./dialog.js";
import { causeOf, el, fill, part, quoted, redraw } from "./dom.js";
import { healthPage } from "./health.js";
import { incidentsPage } from "./incidents.js";
import { Atlas } from "./map.js";
import { CHANNELS, address, time } from "./words.js";

const POLL_MS = 1000;
/** An engine that hangs gives no error, and old figures must not pass for current ones. */
const STALE_MS = 5000;
const TABS = [
  { slug: "alerts", name: "Alerts", open: alertsPage },
  { slug: "send", name: "Send", open: composePage },
  { slug: "incidents", name: "Incidents", open: incidentsPage },
  { slug: "health", name: "Health", open: healthPage },
  { slug: "audit", name: "Audit", open: auditPage },
];

/** @type {Pick<Context, "identity" | "atlas"> | undefined} */
let loggedIn;
let visit = new AbortController();
/** @type {{status?: Schemas["Status"], at: number, error?: string}} */
const heard = { at: Date.now() };

function whereabouts() {
  const [slug, page, id] = location.hash.slice(1).split("/");
  /** @type {Channel} */
  const channel = slug === CHANNELS.drills.slug ? "drills" : "alerts";
  return { channel, tab: TABS.find((tab) => tab.slug === page) ?? TABS[0], id };
}

/** @type {(listings?: News["listings"]) => void} */
function drawNavigation(listings) {
  const { channel, tab } = whereabouts();
  const channels = /** @type {Channel[]} */ (["alerts", "drills"]).map((one) => {
    const held = listings?.[one].alerts.filter(({ state }) => state === "held").length ?? 0;
    const current = one === channel && "true";
    return { ...CHANNELS[one], href: address(one, tab.slug), current, held };
  });
  redraw(part("channels"), channels, () =>
    channels.map(({ slug, name, href, current, held }) => {
      const badge = held > 0 && el("span", { class: "count" }, `${held} held`);
      return el("a", { id: `to-${slug}`, class: slug, href, "aria-current": current }, name, badge);
    }),
  );
  const maySend = loggedIn?.identity.roles.includes("publisher");
  redraw(part("tabs"), [channel, tab.slug, maySend], () =>
    TABS.filter(({ slug }) => maySend || slug !== "send").map(({ slug, name }) => {
      const current = slug === tab.slug && "page";
      const link = { id: `to-${slug}`, href: address(channel, slug), "aria-current": current };
      return el("a", link, name);
    }),
  );
  const held = channels.reduce((sum, one) => sum + one.held, 0);
  document.title = `${held ? `(${held} held) ` : ""}${CHANNELS[channel].name} · capcast`;
}

function drawProblems() {
  const isStale = Date.now() - heard.at > STALE_MS && !document.hidden;
  const stale = `This page is out of date, since ${time(new Date(heard.at))}. ${heard.error ?? ""}`;
  const problems = [...(isStale ? [stale] : []), ...(heard.status?.problems ?? [])];
  part("console").classList.toggle("stale", isStale);
  redraw(part("problems"), problems, () => problems.map((text) => el("p", {}, quoted(text))));
}

/** @type {(context: Context, page: Page) => Promise<void>} */
async function poll({ atlas, channel, signal }, page) {
  while (!signal.aborted) {
    try {
      const asked = /** @type {const} */ ([api.alerts("alerts"), api.alerts("drills")]);
      const learnt = api.status().then((status) => (heard.status = status));
      const [status, alerts, drills] = await Promise.all([learnt, ...asked]);
      if (signal.aborted) return;
      redraw(part("domain"), status.domain, (domain) => [domain]);
      drawNavigation({ alerts, drills });
      await page.refresh?.({ status, listings: { alerts, drills } });
      Object.assign(heard, { at: Date.now(), error: undefined });
      // The shards count only between fan-outs, and the page does not wait for that.
      if (page.hasMap) atlas.countCrowd(channel).catch(console.warn);
    } catch (error) {
      heard.error = causeOf(error);
    }
    drawProblems();
    await new Promise((resolve) => setTimeout(resolve, POLL_MS));
  }
}

function openPage() {
  visit.abort();
  visit = new AbortController();
  document.querySelector("dialog")?.close();
  if (!loggedIn || !api.hasSession()) return;
  const { channel, tab, id } = whereabouts();
  const context = { ...loggedIn, channel, signal: visit.signal };
  const page = id ? detailPage(context, id) : tab.open(context);
  document.body.className = CHANNELS[channel].slug;
  fill(part("banner"), CHANNELS[channel].banner);
  fill(part("page"), page.node);
  part("map").hidden = !page.hasMap;
  part("panel").scrollTo(0, 0);
  window.scrollTo(0, 0);
  if (!document.activeElement?.closest("nav")) part("panel").focus({ preventScroll: true });
  dropOldAnnouncement();
  drawNavigation();
  void poll(context, page);
}

/** @type {(cause: string) => void} */
function showLogin(cause) {
  visit.abort();
  document.querySelector("dialog")?.close();
  document.body.className = "";
  [part("login").hidden, part("console").hidden] = [false, true];
  fill(part("login-error"), cause);
  part("login").querySelector("input")?.focus();
}

async function enter() {
  const identity = await api.identity();
  // A draft outlasts a session that ends, but is not handed to the next person.
  if (loggedIn && loggedIn.identity.name !== identity.name) return location.reload();
  await api.status();
  [part("login").hidden, part("console").hidden] = [true, false];
  loggedIn = { identity, atlas: loggedIn?.atlas ?? new Atlas(part("map"), identity.tiles) };
  fill(part("logout"), `Log out ${identity.name}`);
  heard.at = Date.now();
  openPage();
}

part("login").addEventListener("submit", (event) => {
  event.preventDefault();
  const form = /** @type {HTMLFormElement} */ (event.target);
  const [name, password] = [...new FormData(form).values()].map(String);
  api
    .logIn(name.trim(), password)
    .then(() => form.reset())
    .then(enter)
    .catch((error) => fill(part("login-error"), causeOf(error)));
});
part("logout").addEventListener("click", () => api.logOut().finally(() => location.reload()));
api.session.addEventListener("ended", () => showLogin("The session has ended. Log in again."));
window.addEventListener("hashchange", openPage);
// A hidden tab is seldom polled.
document.addEventListener("visibilitychange", drawProblems);
setInterval(drawProblems, POLL_MS);

if (api.hasSession()) enter().catch((error) => showLogin(causeOf(error)));
else showLogin("");
