// The audit record of the node that serves this page.

/** @import { Context, Page, Schemas } from "./types" */

import * as api from "./api.js";
import { attempt, button, el, faint, fill, quoted, row, stack, table } from "./dom.js";
import { address, duration, time } from "./words.js";

/** @type {(entry: Record<string, unknown>, channel: Context["channel"]) => Node[]} */
function cells({ time: at, event, id, alert, operator, publisher, ...rest }, channel) {
  const name = quoted(String(alert ?? id ?? ""));
  const { cause, latency_ms: latency, ...figures } = rest;
  const last = /** @type {Schemas["Percentiles"] | undefined} */ (latency)?.last;
  const counts = Object.entries(figures).map(([key, value]) => `${key} ${value}`);
  const details = [cause, ...counts, last && `the last in ${duration(last)}`].filter(Boolean);
  return [
    el("time", {}, time(String(at))),
    el("b", {}, String(event)),
    quoted(String(operator ?? publisher ?? "")),
    el(
      "div",
      {},
      id ? el("a", { href: address(channel, "alerts", String(id)) }, name) : name,
      faint(quoted(details.join(" · "))),
    ),
  ];
}

/** @type {(context: Context) => Page} */
export function auditPage({ channel }) {
  const [list, errors] = [el("div", { class: "card" }), el("div", { role: "alert" })];
  /** @type {Schemas["Audit"]} */
  let shown = { entries: [] };

  /** @type {(before?: number) => Promise<void>} */
  async function load(before) {
    const page = await api.audit(before);
    shown = { ...page, entries: [...(before ? shown.entries : []), ...page.entries] };
    const rows = shown.entries.map((entry) => cells(entry, channel));
    fill(list, rows.length ? table(["Time", "Event", "By", "Alert"], rows) : "Nothing yet.");
    more.hidden = !shown.before;
  }

  const earlier = () => attempt(more, errors, () => load(shown.before ?? undefined));
  const more = button("Show earlier", earlier, { hidden: true });
  const again = button("Reload", () => attempt(again, errors, load));
  again.click();
  const title = el("div", { class: "row apart" }, el("h1", {}, "Audit record"), again);
  const scope = faint("Both channels, as this node recorded them.");
  return { node: stack(title, scope, errors, list, row(more)), hasMap: false };
}
