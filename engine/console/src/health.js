// The nodes, and the publishers who may send through them.

/** @import { Context, Page, Schemas } from "./types" */

import * as api from "./api.js";
import { announce, confirm } from "./dialog.js";
import { button, card, el, facts, note, quoted, redraw, stack, table } from "./dom.js";
import { count, time } from "./words.js";

const CONSEQUENCES = {
  suspend: "All its requests are refused, live ones and Cancels too. Its alerts stay in force.",
  resume: "It can warn the public again.",
};

/** @type {(proxy: Schemas["ProxyView"]) => import("./dom.js").Child[]} */
function proxy({ address, cut_off: cutOff, is_slowed: isSlowed, max_message_bytes: limit }) {
  const [tone, state] = cutOff
    ? ["bad", `out of reach, with ${count(cutOff, "subscription")}`]
    : isSlowed
      ? ["warn", "slowed down"]
      : ["good", "coping"];
  return [address, el("b", { class: tone }, state), limit ? count(limit, "byte") : "none known"];
}

/** @type {(status: Omit<Schemas["Status"], "time">) => import("./dom.js").Child[]} */
function nodes(status) {
  const rows = status.nodes.map(({ name, state, subscriptions, is_this_node: isThis }) => [
    quoted(isThis ? `${name} (this one)` : name),
    el("b", { class: state === "serving" ? "good" : "bad" }, state.replaceAll("_", " ")),
    count(subscriptions, "subscription"),
  ]);
  const proxies = (status.proxies ?? []).map(proxy);
  const about = { Domain: status.domain, Version: status.version, Started: time(status.started) };
  return [
    status.problems.length ? note("bad", "It needs attention.") : note("good", "All is well."),
    card("Nodes", table(["Node", "State", "Holds"], rows), facts(about)),
    proxies.length > 0 && card("Proxies", table(["Proxy", "State", "Size limit"], proxies)),
  ];
}

/** @type {(publisher: Schemas["PublisherView"]) => Node} */
function suspension({ name, suspended_by: suspender }) {
  const action = suspender ? "resume" : "suspend";
  const verb = suspender ? "Resume" : "Suspend";
  const done = `${name} ${suspender ? "may publish again" : "is suspended"}.`;
  const act = async () => announce(done, (await api.decideOnPublisher(name, action)).warnings);
  const body = [el("p", {}, CONSEQUENCES[action])];
  const ask = () => confirm({ title: `${verb} ${name}?`, body, verb: `${verb} it`, act });
  return button(`${verb}…`, ask, { id: `suspension-${name}`, "aria-label": `${verb} ${name}` });
}

/** @type {(context: Context) => Page} */
export function healthPage({ identity }) {
  const [cluster, publishers] = [stack(), stack()];
  /** @type {(publisher: Schemas["PublisherView"]) => import("./dom.js").Child[]} */
  const line = (publisher) => [
    quoted(publisher.name),
    quoted(publisher.senders.join(", ")),
    publisher.suspended_by
      ? el("b", { class: "bad" }, "suspended by ", quoted(publisher.suspended_by))
      : `may ${publisher.reports_only ? "report" : "publish"}`,
    identity.roles.includes("approver") && suspension(publisher),
  ];
  return {
    node: stack(el("h1", {}, "Health"), cluster, card("Publishers", publishers)),
    hasMap: false,
    async refresh({ status }) {
      redraw(cluster, { ...status, time: undefined }, nodes);
      redraw(publishers, (await api.publishers()).publishers, (all) => [
        table(["Name", "Senders", "State", ""], all.map(line)),
      ]);
    },
  };
}
