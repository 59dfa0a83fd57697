// One alert: its delivery, its text, and why a subscriber did or did not get it.

/** @import { Alert, Context, Page } from "./types" */

import * as api from "./api.js";
import { actionButtons } from "./decisions.js";
import { attempt, card, el, faint, field, fill, form, note } from "./dom.js";
import { quoted, redraw, row, stack } from "./dom.js";
import { alertArea } from "./map.js";
import { fullProgress } from "./progress.js";
import { doubts, message, tagsOf } from "./reading.js";
import { address, time } from "./words.js";

/** @type {(id: string) => HTMLElement} */
function inquiry(id) {
  const who = el("input", { name: "subscriber", required: true, autocapitalize: "off" });
  const [ask, answer] = [el("button", {}, "Ask"), el("div", { class: "stack", role: "status" })];
  const explain = async () => {
    const { dialogs, unasked_nodes: silent } = await api.why(id, who.value);
    fill(
      answer,
      ...dialogs.map(({ verdict, text }) => note(verdict === "confirmed" ? "good" : "warn", text)),
      !dialogs.length && note("warn", "Nobody of that name is subscribed now."),
      silent.length > 0 && note("bad", `No answer from ${silent.join(", ")}.`),
    );
  };
  const question = row(field("Their SIP address, or Call-ID", who), ask);
  const submit = () => attempt(ask, answer, explain);
  return card("Did a subscriber get it?", form(submit, question, answer));
}

/** @type {(alert: Alert) => Node[]} */
function heading(alert) {
  const author = alert.submitted_by ?? alert.publisher;
  return [
    tagsOf(alert),
    el("h1", {}, quoted(alert.title)),
    faint("From ", quoted(author), alert.accepted && ` · ${time(alert.accepted)}`),
  ];
}

/** @type {(context: Context, id: string) => Page} */
export function detailPage({ atlas, channel, identity, signal }, id) {
  const [head, warnings, progress, text] = [stack(), stack(), stack(), stack()];
  const [actions, why] = [row(), inquiry(id)];
  const node = stack();
  /** @type {Alert} */
  let latest;
  let hasContent = false;

  async function showContent() {
    const [content, area] = await Promise.all([api.content(id), api.area(id)]);
    if (signal.aborted) return;
    const layer = alertArea(area);
    atlas.show(layer, signal);
    atlas.fit(layer);
    fill(warnings, ...doubts(content.reading));
    fill(text, message({ ...content, area }));
    hasContent = true;
  }

  async function show() {
    latest = await api.alert(id);
    if (signal.aborted) return;
    // A link must not show a live alert under the drills' banner.
    if (latest.channel !== channel) return location.replace(address(latest.channel, "alerts", id));
    redraw(node, "found", () => [head, actions, warnings, card("Delivery", progress), text, why]);
    redraw(head, [latest.state, latest.accepted], () => heading(latest));
    redraw(progress, latest, fullProgress);
    why.hidden = latest.state === "held" || !latest.is_kept;
    try {
      if (!hasContent && latest.is_kept) await showContent();
    } finally {
      // Nobody is offered to release what they have not been shown.
      const offered = latest.actions.filter((action) => hasContent || action !== "release");
      redraw(actions, offered, () => actionButtons(offered, () => latest, identity));
    }
  }

  /** @type {(error: unknown) => void} */
  function sayIfGone(error) {
    if (!(error instanceof api.Refusal && error.status === 404)) throw error;
    const causes = "It may have been rejected or withdrawn, or be long over.";
    redraw(node, "gone", () => [note("warn", `The engine has no such alert. ${causes}`)]);
  }

  return { node, hasMap: true, refresh: () => show().catch(sayIfGone) };
}
