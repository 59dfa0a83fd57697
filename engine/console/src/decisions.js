// The buttons for what an operator may do with an alert. The engine says which those are.

/** @import { Alert, Schemas } from "./types" */

import * as api from "./api.js";
import { announce, confirm } from "./dialog.js";
import { button, el, field, quoted } from "./dom.js";
import { wouldReach } from "./progress.js";
import { address } from "./words.js";

/** @type {(alert: Alert, consequence: string) => Node[]} */
const about = (alert, consequence) => [el("h3", {}, quoted(alert.title)), el("p", {}, consequence)];

/** @type {(alert: Alert, action: "release" | "reject" | "stop", done: string) => () => Promise<void>} */
const deciding = (alert, action, done) => async () => {
  const { warnings } = await api.decide(alert.id, action);
  announce(done, warnings, action === "reject" ? address(alert.channel, "alerts") : undefined);
};

/** @type {Record<Schemas["Action"], {label: string, ask: (alert: Alert, identity: Schemas["Identity"]) => Parameters<typeof confirm>[0]}>} */
const ACTIONS = {
  release: {
    label: "Release…",
    ask: (alert) => ({
      title: "Send this alert now?",
      body: about(alert, `${wouldReach(alert.recipients)} Its area is on the map.`),
      verb: "Release and send",
      warnsPeople: true,
      act: deciding(alert, "release", "Released. The alert is going out."),
    }),
  },
  reject: {
    label: "Reject…",
    ask: (alert) => ({
      title: "Drop this alert?",
      body: about(alert, "Nobody has been sent it, and nobody will be."),
      verb: "Drop it",
      act: deciding(alert, "reject", "Rejected. Nothing was sent."),
    }),
  },
  cancel: {
    label: "Cancel alert…",
    ask(alert, identity) {
      const text = el("textarea", { name: "note", rows: 2 }, identity.cancel_note);
      return {
        title: "Cancel this alert?",
        body: [
          ...about(alert, "Everyone who was sent it is told that it no longer holds."),
          field("What they are told", text),
        ],
        verb: "Send the Cancel",
        async act() {
          const { alerts, warnings } = await api.cancel(alert.id, text.value);
          const page = address(alert.channel, "alerts", alerts[0]?.id ?? alert.id);
          announce("Cancelled. This is the Cancel's own delivery.", warnings, page);
        },
      };
    },
  },
  stop: {
    label: "Stop sending…",
    ask: (alert) => ({
      title: "Send this to nobody else?",
      body: about(alert, "Those who have it already are NOT told. Only a Cancel tells them."),
      verb: "Stop it",
      act: deciding(alert, "stop", "Stopped. Those who have it have not been told."),
    }),
  },
};

/**
 * `latest` is asked at the click, since the buttons outlive many polls.
 * @type {(actions: Schemas["Action"][], latest: () => Alert, identity: Schemas["Identity"]) => Node[]}
 */
export const actionButtons = (actions, latest, identity) =>
  actions.map((action) => {
    const ask = () =>
      confirm({ ...ACTIONS[action].ask(latest(), identity), channel: latest().channel });
    const style = action === "release" ? "primary" : undefined;
    return button(ACTIONS[action].label, ask, { id: `${action}-${latest().id}`, class: style });
  });
