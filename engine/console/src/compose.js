// Writing or uploading an alert. Nothing is sent from here: the only way on is the preview.

/** @import { Channel, Context, Page } from "./types" */

import * as api from "./api.js";
import { writeAlert } from "./cap.js";
import { attempt, button, card, el, field, fill, form, note, row, stack } from "./dom.js";
import { preview } from "./preview.js";
import { Sketch } from "./sketch.js";

const CATEGORIES = {
  Met: "Weather",
  Geo: "Earthquake, landslide",
  Fire: "Fire",
  Safety: "Public safety",
  Security: "Security",
  Rescue: "Rescue",
  Health: "Health",
  Env: "Pollution",
  Transport: "Transport",
  Infra: "Utilities",
  CBRNE: "Chemical, nuclear, explosive",
  Other: "Other",
};

/** A draft survives a look at another page, but never moves to the other channel. @type {Map<Channel, ReturnType<typeof newDraft>>} */
const drafts = new Map();

/** @type {(label: string, name: string, attributes?: import("./dom.js").Attributes) => Node} */
const line = (label, name, attributes) =>
  field(label, el("input", { name, required: true, autocomplete: "off", ...attributes }));

/** Nothing is chosen beforehand, so nothing goes out by default. @type {(label: string, name: string, options: string[][]) => Node} */
function menu(label, name, options) {
  const all = [[""], ...options].map(([value, text]) => el("option", { value }, text ?? value));
  return field(label, el("select", { name, required: true }, ...all));
}

/** @type {(context: Context) => {sketch: Sketch, fields: Node[], tried: Map<string, Blob>}} */
function newDraft({ atlas, identity }) {
  const sketch = new Sketch(atlas);
  const sender = identity.senders.find((pattern) => !pattern.includes("*"));
  const area = card("Area", sketch.node, line("Its name, as people know it", "areaDesc"));
  const text = card(
    "Message",
    row(menu("Category", "category", Object.entries(CATEGORIES)), line("Event", "event")),
    row(
      menu("Severity", "severity", [["Extreme"], ["Severe"], ["Moderate"], ["Minor"]]),
      menu("Urgency", "urgency", [["Immediate"], ["Expected"], ["Future"]]),
      menu("Certainty", "certainty", [["Observed"], ["Likely"], ["Possible"]]),
    ),
    line("Headline", "headline", { maxlength: 160 }),
    field("What is happening", el("textarea", { name: "description", rows: 2 })),
    field("What people should do", el("textarea", { name: "instruction", rows: 2 })),
    row(
      line("Hours in force", "hours", {
        type: "number",
        value: 2,
        min: 0.1,
        max: 720,
        step: "any",
      }),
      line("Language", "language", { value: navigator.language }),
    ),
    line("Sender", "sender", { value: sender, placeholder: identity.senders.join(", ") }),
  );
  return { sketch, fields: [area, text], tried: new Map() };
}

/** @type {(context: Context) => Page} */
export function composePage(context) {
  const { channel, identity, signal } = context;
  const node = el("div");
  if (!identity.roles.includes("publisher")) {
    return { node: note("warn", "Sending takes the role publisher."), hasMap: true };
  }
  const draft = drafts.get(channel) ?? newDraft(context);
  drafts.set(channel, draft);

  let step = new AbortController();
  /** The context for one step, whose layers go when the next begins. */
  function nextStep() {
    step.abort();
    step = new AbortController();
    node.closest("#panel")?.scrollTo(0, 0);
    window.scrollTo(0, 0);
    return { ...context, signal: AbortSignal.any([signal, step.signal]) };
  }

  /** @type {(cap: Blob, hooks?: {onSending: () => void, onSent: () => void}) => Promise<void>} */
  async function showPreview(cap, hooks) {
    const receipt = await api.publish(cap, { channel, dry_run: true });
    if (signal.aborted) return;
    fill(node, preview(nextStep(), { cap, receipt, back: edit, ...hooks }));
    node.querySelector("h1")?.focus({ preventScroll: true });
  }

  function edit() {
    const [errors, fileErrors] = [el("div", { role: "alert" }), el("div", { role: "alert" })];
    const go = el("button", { class: "primary" }, "Preview");
    const write = async () => {
      const [values, place] = [new FormData(fields), draft.sketch.place()];
      const key = JSON.stringify([[...values], place]);
      // If the answer was lost, the same document is a repeat, and a new one would be a second alert.
      const cap = draft.tried.get(key) ?? writeAlert(values, place, channel, api.now());
      const onSending = () => (draft.tried = new Map([[key, cap]]));
      await showPreview(cap, { onSending, onSent: () => drafts.delete(channel) });
    };
    const fields = form(() => attempt(go, errors, write), ...draft.fields, errors, row(go));
    fields.addEventListener("change", () => fill(errors));
    // The bytes are copied, so what is sent is what was previewed even if the file changes.
    const read = async () => {
      const bytes = await file.files?.[0]?.arrayBuffer();
      file.value = "";
      if (bytes) await showPreview(new Blob([bytes]));
    };
    const change = () => attempt(upload, fileErrors, read);
    const file = el("input", { type: "file", hidden: true, change });
    const upload = button("Upload CAP…", () => file.click());
    const title = el("h1", {}, channel === "drills" ? "New drill" : "New live alert");
    fill(node, stack(el("div", { class: "row apart" }, title, upload, file), fileErrors, fields));
    draft.sketch.attach(nextStep());
  }

  edit();
  return { node, hasMap: true };
}
