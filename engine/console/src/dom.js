// Building blocks. Strings become text nodes here, so nothing in an alert can become markup.

/** @typedef {Node | string | null | undefined | false} Child */
/** @typedef {Record<string, string | number | boolean | undefined | EventListener>} Attributes */

/** @type {<E extends Element>(node: E, attributes: Attributes, children: Child[]) => E} */
function dress(node, attributes, children) {
  for (const [name, value] of Object.entries(attributes)) {
    if (typeof value === "function") node.addEventListener(name, value);
    else if (value === true) node.setAttribute(name, "");
    else if (value !== false && value !== undefined) node.setAttribute(name, String(value));
  }
  fill(node, ...children);
  return node;
}

/**
 * An attribute whose value is a function listens for the event of that name.
 * @type {<K extends keyof HTMLElementTagNameMap>(tag: K, attributes?: Attributes, ...children: Child[]) => HTMLElementTagNameMap[K]}
 */
export const el = (tag, attributes = {}, ...children) =>
  dress(document.createElement(tag), attributes, children);

/** @type {(tag: keyof SVGElementTagNameMap, attributes: Attributes, ...children: Child[]) => SVGElement} */
export const svg = (tag, attributes, ...children) =>
  dress(document.createElementNS("http://www.w3.org/2000/svg", tag), attributes, children);

/** @type {(node: Element, ...children: Child[]) => void} */
export function fill(node, ...children) {
  node.replaceChildren(...children.flatMap((child) => child || []));
}

/** @type {(id: string) => HTMLElement} */
export function part(id) {
  const node = document.getElementById(id);
  if (!node) throw new Error(`the page has no #${id}`);
  return node;
}

/** @type {WeakMap<Element, string>} */
const drawnFrom = new WeakMap();

/**
 * Only if the data has changed, so that polling disturbs no focus, selection or click.
 * @type {<T>(node: Element, data: T, draw: (data: T) => Child[]) => void}
 */
export function redraw(node, data, draw) {
  const key = JSON.stringify(data);
  if (drawnFrom.get(node) === key) return;
  const focused = node.contains(document.activeElement) && document.activeElement?.id;
  drawnFrom.set(node, key);
  fill(node, ...draw(data));
  if (focused) document.getElementById(focused)?.focus();
}

/** Somebody else's words, whose direction cannot reorder ours. @type {(text: string) => Node} */
export const quoted = (text) => el("bdi", {}, text);

/** @type {(...children: Child[]) => HTMLElement} */
export const stack = (...children) => el("div", { class: "stack" }, ...children);

/** @type {(...children: Child[]) => HTMLElement} */
export const row = (...children) => el("div", { class: "row" }, ...children);

/** @type {(...children: Child[]) => HTMLElement} */
export const faint = (...children) => el("p", { class: "faint" }, ...children);

/** @type {(title: string, ...children: Child[]) => HTMLElement} */
export const card = (title, ...children) =>
  el("section", { class: "card stack" }, el("h2", {}, title), ...children);

/** @type {(tone: "good" | "warn" | "bad", text: string) => HTMLElement} */
export const note = (tone, text) => el("p", { class: `note ${tone}` }, quoted(text));

/** @type {(label: string, control: HTMLElement) => HTMLElement} */
export const field = (label, control) => el("label", {}, label, control);

/** @type {(control: HTMLElement, ...label: Child[]) => HTMLElement} */
export const choice = (control, ...label) => el("label", { class: "choice" }, control, ...label);

/** @type {(label: string, act: () => void, attributes?: Attributes) => HTMLButtonElement} */
export function button(label, act, attributes = {}) {
  const click = () => node.ariaBusy || act();
  const node = el("button", { type: "button", click, ...attributes }, label);
  return node;
}

/** @type {(submit: () => void, ...children: Child[]) => HTMLFormElement} */
export function form(submit, ...children) {
  /** @type {EventListener} */
  const stay = (event) => {
    event.preventDefault();
    submit();
  };
  return el("form", { class: "stack", submit: stay }, ...children);
}

/** Empty values are left out. @type {(values: Record<string, string | null | undefined>, layout?: "facts" | "figures") => HTMLElement} */
export function facts(values, layout = "facts") {
  const pairs = Object.entries(values).flatMap(([name, value]) =>
    value ? [el("dt", {}, name), el("dd", {}, quoted(value))] : [],
  );
  return el("dl", { class: layout }, ...pairs);
}

/** @type {(headings: string[], rows: Child[][]) => HTMLElement} */
export function table(headings, rows) {
  const head = el("tr", {}, ...headings.map((heading) => el("th", { scope: "col" }, heading)));
  const body = rows.map((cells) => el("tr", {}, ...cells.map((cell) => el("td", {}, cell))));
  const whole = el("table", {}, el("thead", {}, head), el("tbody", {}, ...body));
  return el("div", { class: "scroll" }, whole);
}

/** @type {(error: unknown) => string} */
export const causeOf = (error) => (error instanceof Error ? error.message : String(error));

/**
 * Runs what a button asks for, once at a time, and shows in `errors` why it failed.
 * @type {(control: HTMLButtonElement, errors: HTMLElement, work: () => Promise<void>) => Promise<void>}
 */
export async function attempt(control, errors, work) {
  if (control.ariaBusy) return;
  // What is on its way cannot be called back, and no button may suggest so.
  const locked = [control, ...(control.form?.querySelectorAll("button") ?? [])];
  locked.forEach((one) => (one.ariaBusy = "true"));
  fill(errors);
  try {
    await work();
  } catch (error) {
    const place = errors.isConnected ? errors : part("notice");
    fill(place, note("bad", causeOf(error)));
    place.scrollIntoView({ block: "nearest" });
  } finally {
    locked.forEach((one) => (one.ariaBusy = null));
  }
}
