// The last look before an alert goes out: the area as the ENGINE read it, and how many live there.

/** @import { Context, Schemas } from "./types" */

import * as api from "./api.js";
import { announce, safetyCatch } from "./dialog.js";
import { attempt, button, card, choice, el, faint, form, note, row, stack } from "./dom.js";
import { alertArea } from "./map.js";
import { doubts, extent, message, tags } from "./reading.js";
import { address, count, share } from "./words.js";

/**
 * @param {Context} context
 * @param {{cap: Blob, receipt: Schemas["Receipt"], back: () => void, onSending?: () => void, onSent?: () => void}} step
 */
export function preview({ atlas, channel, signal }, { cap, receipt, back, onSending, onSent }) {
  const { previews, is_held: mustBeHeld } = receipt;
  const recipients = receipt.recipients ?? 0;
  const area = {
    type: "MultiPolygon",
    coordinates: previews.flatMap((one) => one.area.coordinates),
  };
  const layer = alertArea(area);
  atlas.show(layer, signal);
  atlas.fit(layer);

  const types = new Set(previews.map(({ reading }) => reading.type));
  const noun = types.size === 1 && types.has("Cancel") ? "Cancel" : "alert";
  const people = count(recipients, "subscriber");
  const [go, errors] = [el("button", { class: "primary" }), el("div", { role: "alert" })];
  const name = () => {
    const verb = channel === "drills" ? "Send drill" : `Send LIVE ${noun}`;
    go.textContent = hold.checked ? "Submit for approval" : `${verb} to ${people}`;
  };
  const ticked = { checked: mustBeHeld, disabled: mustBeHeld };
  const hold = el("input", { type: "checkbox", name: "hold", ...ticked, change: name });
  name();

  async function send() {
    onSending?.();
    const { alerts, is_held, warnings } = await api.publish(cap, { channel, hold: hold.checked });
    const isOut = alerts.some(({ state, type }) => state === "active" || type !== "Alert");
    const outcome = isOut ? "It has been accepted." : "It is not in force, and is not sent.";
    const done = is_held ? "Held. An approver must release it." : outcome;
    onSent?.();
    const only = alerts.length === 1 ? [alerts[0].id] : [];
    announce(done, warnings, address(channel, "alerts", ...only));
  }

  const ofAll = atlas.subscribers > 0 && `${share(recipients, atlas.subscribers)} of this channel`;
  const shown = previews.flatMap(({ reading }) => [
    ...reading.reach,
    ...reading.repairs,
    ...reading.departures,
  ]);
  const others = receipt.warnings.filter((text) => !shown.some((said) => text.includes(said)));
  return stack(
    tags(channel, ...types),
    el("h1", { tabindex: -1 }, "Check before it goes out"),
    card(
      "It would reach",
      el("p", { class: "figure" }, people),
      faint([ofAll, extent(area)].filter(Boolean).join(" · ")),
      !recipients && note("warn", "Nobody matches now. Is the area right?"),
      ...previews.flatMap(({ reading }) => doubts(reading)),
      ...others.map((text) => note("warn", text)),
    ),
    ...previews.map(message),
    form(
      () => attempt(go, errors, send),
      !types.has("Cancel") &&
        choice(
          hold,
          `A second person ${mustBeHeld ? "must release one this large" : "releases it"}`,
        ),
      safetyCatch(channel, go),
      errors,
      row(go, button("Back", back)),
    ),
  );
}
