// Asking before something is done, and saying afterwards what was.

/** @import { Channel } from "./types" */
/** @import { Child } from "./dom.js" */

import { attempt, button, el, field, fill, form, note, part, row } from "./dom.js";
import { CHANNELS } from "./words.js";

const LIVE_WORD = "LIVE";

/**
 * A button that warns the public works only once a word has been typed, which no drill asks for.
 * @type {(channel: Channel, control: HTMLButtonElement) => Child}
 */
export function safetyCatch(channel, control) {
  if (channel === "drills") return null;
  const check = () => (control.disabled = word.value.trim().toUpperCase() !== LIVE_WORD);
  const word = el("input", { name: "word", autocomplete: "off", input: check });
  check();
  return field(`This is not a drill. Type ${LIVE_WORD} to go on.`, word);
}

/**
 * @param {object} question
 * @param {string} question.title
 * @param {Child[]} question.body
 * @param {string} question.verb
 * @param {Channel} [question.channel]
 * @param {boolean} [question.warnsPeople]
 * @param {() => Promise<void>} question.act
 */
export function confirm({ title, body, verb, channel, warnsPeople, act }) {
  const [yes, errors] = [el("button", { class: "primary" }, verb), el("div", { role: "alert" })];
  const submit = () => attempt(yes, errors, () => act().then(() => dialog.close()));
  const word = channel && warnsPeople && safetyCatch(channel, yes);
  const back = button("Back", () => dialog.close(), { autofocus: !word });
  /** @type {EventListener} */
  const stayIfBusy = (event) => {
    if (yes.ariaBusy) event.preventDefault();
  };
  const dialog = el(
    "dialog",
    { "aria-label": title, close: () => dialog.remove(), cancel: stayIfBusy },
    channel && el("p", { class: "banner" }, CHANNELS[channel].banner),
    form(submit, el("h1", {}, title), ...body, word, errors, row(yes, back)),
  );
  document.body.append(dialog);
  dialog.showModal();
}

/** Stays until a page other than `at` is opened. @type {(done: string, warnings: string[], at?: string) => void} */
export function announce(done, warnings, at = location.hash) {
  part("notice").dataset.at = location.hash = at;
  fill(part("notice"), note("good", done), ...warnings.map((text) => note("warn", text)));
}

export function dropOldAnnouncement() {
  if (part("notice").dataset.at !== location.hash) fill(part("notice"));
}
