// How a fan-out is going: the verdict, its totals, and its latency curve.

/** @import { Alert, Schemas } from "./types" */
/** @import { Child } from "./dom.js" */

import { el, facts, faint, note, svg, table } from "./dom.js";
import { count, duration, number, share } from "./words.js";

const [WIDTH, HEIGHT, LEFT, TOP, BOTTOM] = [440, 150, 40, 8, 22];

/** @type {Partial<Record<Schemas["Verdict"], string>>} */
const REASONS = {
  queued: "Waiting their turn",
  paced: "Had another alert just now",
  proxy_busy: "The proxy is busy",
  unanswered: "No answer yet",
  unverified: "Address not yet proven",
  refused: "Refused, and tried again",
  unreachable: "Not answering",
  disconnected: "Connection is down",
};

/** @type {(shortfall: Alert["shortfall"]) => number} */
const overdueIn = (shortfall) => (shortfall?.owed ?? []).reduce((sum, it) => sum + it.overdue, 0);

/** @type {(shortfall: Schemas["Shortfall"]) => Child[]} */
function shortfalls({ owed, shortened, lost }) {
  const rows = owed.map(({ next_hop: hop, reason, subscribers, overdue }) => [
    hop,
    REASONS[reason] ?? reason,
    el("b", { class: overdue ? "bad" : "" }, number(subscribers)),
  ]);
  return [
    rows.length > 0 && table(["Next hop", "Why", "Still owed"], rows),
    lost > 0 && note("warn", `${count(lost, "subscriber")} left before confirming it.`),
    shortened > 0 && note("warn", `${count(shortened, "subscriber")} got a shorter copy.`),
  ];
}

/** @type {(totals: Schemas["Totals"]) => string} */
const toneOf = ({ matched, confirmed, failed }) =>
  confirmed >= matched ? "good" : failed ? "bad" : "warn";

/** @type {(totals: Schemas["Totals"]) => Node} */
function bar(totals) {
  const { confirmed: value, matched: max } = totals;
  return el("progress", { class: toneOf(totals), value, max, "aria-label": "Confirmed" });
}

/** For a list. @type {(alert: Alert) => Child[]} */
export function briefProgress({ totals, latency_ms: latency, recipients, shortfall }) {
  if (!totals) return [el("p", { class: "warn" }, `Not sent. ${wouldReach(recipients)}`)];
  if (!totals.matched) return [el("p", { class: "warn" }, "No deliveries are on record.")];
  const { confirmed, matched } = totals;
  const verdict = el("b", { class: toneOf(totals) }, `${share(confirmed, matched)} confirmed`);
  const within = latency ? `, within ${duration(latency.last)}` : "";
  const figures = ` · ${number(confirmed)} of ${number(matched)}${within}`;
  const overdue = overdueIn(shortfall);
  const late = overdue > 0 && el("p", { class: "bad" }, `Overdue: ${count(overdue, "subscriber")}`);
  return [bar(totals), el("p", {}, verdict, figures), late];
}

/** @type {(recipients: number | null | undefined) => string} */
export const wouldReach = (recipients) => `It would reach ${count(recipients ?? 0, "subscriber")}.`;

/** @type {(alert: Alert) => Child[]} */
export function fullProgress({ totals, latency_ms: latency, curve, recipients, shortfall }) {
  if (!totals) {
    return [note("warn", `Not sent: it waits for a second person. ${wouldReach(recipients)}`)];
  }
  const { matched, sent, confirmed, failed } = totals;
  if (!matched) return [note("warn", "No subscriber has matched since the engine started.")];
  const verdict = `${share(confirmed, matched)} confirmed`;
  const counts = {
    Matched: number(matched),
    Sent: number(sent),
    Confirmed: number(confirmed),
    Failed: number(failed),
  };
  return [
    el("p", { class: `figure ${toneOf(totals)}` }, verdict),
    bar(totals),
    confirmed < matched && faint(`Not confirmed: ${count(matched - confirmed, "subscriber")}.`),
    ...(shortfall ? shortfalls(shortfall) : []),
    facts(counts, "figures"),
    curve && plot(curve, matched),
    latency && percentiles(latency),
  ];
}

/** @type {(latency: Schemas["Percentiles"]) => Node} */
function percentiles({ p50, p90, p99, last }) {
  const [half, most, nearlyAll, all] = [p50, p90, p99, last].map(duration);
  return facts({ "50% in": half, "90% in": most, "99% in": nearlyAll, Last: all }, "figures");
}

/** @type {(curve: number[][], matched: number) => Node} */
function plot(curve, matched) {
  const [last, reached] = curve[curve.length - 1];
  const unit = 10 ** Math.floor(Math.log10(Math.max(last, 10)));
  const end = Math.ceil(last / unit) * unit;
  /** @type {(milliseconds: number) => number} */
  const x = (milliseconds) => LEFT + ((WIDTH - LEFT) * milliseconds) / end;
  /** @type {(part: number) => number} */
  const y = (part) => TOP + (HEIGHT - TOP - BOTTOM) * (1 - Math.min(part, 1));
  const corners = [[0, 0], [curve[0][0], 0], ...curve, [end, reached]];
  const line = corners.map(([at, people]) => `${x(at)},${y(people / matched)}`).join(" ");
  const levels = [0, 0.5, 1].flatMap((part) => [
    svg("line", { class: "grid", x1: LEFT, x2: WIDTH, y1: y(part), y2: y(part) }),
    svg("text", { x: LEFT - 6, y: y(part) + 4, "text-anchor": "end" }, `${part * 100}%`),
  ]);
  const times = ["start", "middle", "end"].map((anchor, at) => {
    const place = { x: x((end * at) / 2), y: HEIGHT - 5, "text-anchor": anchor };
    return svg("text", place, duration((end * at) / 2));
  });
  const label = "The share that had confirmed, over the time since the alert was accepted";
  return svg(
    "svg",
    { class: "curve", viewBox: `0 0 ${WIDTH} ${HEIGHT}`, role: "img", "aria-label": label },
    ...levels,
    ...times,
    svg("polygon", { class: "under", points: `${line} ${x(end)},${y(0)}` }),
    svg("polyline", { class: "line", points: line }),
  );
}
