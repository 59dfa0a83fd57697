// An alert's area: drawn on the map, typed, or chosen from the gazetteer.

/** @import { Context, Place, Schemas } from "./types" */
/** @import { Atlas } from "./map.js" */

import { button, choice, el, faint, field, fill, quoted, row, stack } from "./dom.js";
import { outline } from "./map.js";

const STYLE = { className: "sketch", weight: 2, fillOpacity: 0.12, interactive: false };
const LISTED_REGIONS = 8;

/**
 * @typedef {object} Tool
 * @property {HTMLElement} node
 * @property {(point: L.LatLng) => void} [pick]
 * @property {() => L.Layer[]} draw
 * @property {() => Place} place Like `draw`, it throws if what was typed cannot be read.
 */

/** @type {(point: L.LatLng) => string} */
const written = (point) => [point.lat, point.wrap().lng].map((part) => part.toFixed(4)).join(",");

/** A mistyped corner is an error. Leaving it out would change the area. @type {(text: string) => L.LatLng[]} */
function readPoints(text) {
  const pairs = text.replace(/\s*,\s*/g, ",").split(/\s+/);
  let lastEast = 0;
  return pairs.filter(Boolean).map((pair, at) => {
    const [north, east] = pair.split(",").map(Number);
    const isPair = /^-?[\d.]+,-?[\d.]+$/.test(pair);
    if (!(isPair && Math.abs(north) <= 90 && Math.abs(east) <= 180)) {
      throw new Error(`"${pair}" is not a latitude and a longitude, like 50.1,8.7`);
    }
    // Each edge takes the short way round the Earth, as it does in the engine.
    lastEast = at ? east + 360 * Math.round((lastEast - east) / 360) : east;
    return L.latLng(north, lastEast);
  });
}

/** @type {(point: L.LatLng) => L.Layer} */
const dot = (point) => L.circleMarker(point, { ...STYLE, radius: 4, fillOpacity: 1 });

/** @type {(changed: () => void) => Tool} */
function polygonTool(changed) {
  const corners = el("textarea", { name: "corners", rows: 2, input: changed });
  /** @type {(text: string) => void} */
  const set = (text) => {
    corners.value = text.trim();
    changed();
  };
  const undo = button("Undo corner", () => set(corners.value.replace(/\S+\s*$/, "")));
  const clear = button("Clear", () => set(""));
  return {
    node: stack(
      faint("Click each corner on the map. By keyboard: move the map with the arrows, and Enter."),
      field("Corners, as latitude,longitude", corners),
      row(undo, clear),
    ),
    pick: (point) => set(`${corners.value} ${written(point)}`),
    draw() {
      const points = readPoints(corners.value);
      return [L.polygon(points, STYLE), ...points.map(dot)];
    },
    place() {
      const points = readPoints(corners.value).map(written);
      if (new Set(points).size < 3) throw new Error("The area needs at least three corners.");
      return { polygon: (points.at(-1) === points[0] ? points : [...points, points[0]]).join(" ") };
    },
  };
}

/** @type {(changed: () => void) => Tool} */
function circleTool(changed) {
  const centre = el("input", { name: "centre", input: changed });
  const radius = el("input", { name: "radius", inputmode: "decimal", value: 5, input: changed });
  const read = () => {
    const [points, kilometres] = [readPoints(centre.value), Number(radius.value)];
    if (points.length !== 1) throw new Error("The circle needs one centre.");
    if (!(kilometres > 0 && kilometres < 10_000)) {
      throw new Error("The radius must be a number of kilometres, like 2.5");
    }
    return { point: points[0], kilometres };
  };
  return {
    node: stack(
      faint("Click the centre on the map."),
      row(field("Centre", centre), field("Radius in km", radius)),
    ),
    pick(point) {
      centre.value = written(point);
      changed();
    },
    draw() {
      const { point, kilometres } = read();
      return [L.circle(point, { ...STYLE, radius: kilometres * 1000 }), dot(point)];
    },
    place: () => ({ circle: `${written(read().point)} ${read().kilometres}` }),
  };
}

/** @type {(changed: () => void, atlas: Atlas) => Tool} */
function regionsTool(changed, atlas) {
  /** @type {Set<Schemas["Region"]>} */
  const chosen = new Set();
  /** @type {(region: Schemas["Region"]) => Node} */
  const option = (region) => {
    const change = () => {
      if (!chosen.delete(region)) chosen.add(region);
      changed();
    };
    const box = el("input", { type: "checkbox", checked: chosen.has(region), change });
    return choice(box, quoted(`${region.name} (${region.geocode?.join(" ")})`));
  };
  const find = () => {
    const wanted = search.value.trim().toLowerCase();
    const found = atlas.regions.filter(
      ({ name, geocode }) => geocode && `${name} ${geocode[1]}`.toLowerCase().includes(wanted),
    );
    const shown = [...new Set([...chosen, ...found.slice(0, LISTED_REGIONS)])];
    fill(list, ...shown.map(option), !found.length && faint("The gazetteer has no such geocode."));
  };
  const [search, list] = [el("input", { type: "search", input: find }), el("div")];
  void atlas.loaded.then(find);
  return {
    node: stack(field("Find a region", search), list),
    draw: () => [...chosen].map(({ area }) => outline(area, STYLE)),
    place() {
      if (!chosen.size) throw new Error("Choose at least one region.");
      return { geocodes: [...chosen].map(({ geocode }) => geocode ?? []) };
    },
  };
}

export class Sketch {
  layer = L.featureGroup();
  #slot = el("div");
  #tool;

  /** @param {Atlas} atlas */
  constructor(atlas) {
    const changed = () => this.#draw();
    const tools = {
      Polygon: polygonTool(changed),
      Circle: circleTool(changed),
      Regions: regionsTool(changed, atlas),
    };
    const options = Object.entries(tools).map(([name, tool], at) => {
      const change = () => this.#use(tool);
      const radio = { type: "radio", name: "tool", value: name, checked: !at, change };
      return choice(el("input", radio), name);
    });
    this.node = stack(row(...options), this.#slot);
    this.#tool = tools.Polygon;
    this.#use(this.#tool);
  }

  place() {
    return this.#tool.place();
  }

  /** The map takes corners until the signal is aborted. @param {Pick<Context, "atlas" | "signal">} context */
  attach({ atlas, signal }) {
    const { map } = atlas;
    const frame = map.getContainer();
    /** @type {L.LeafletMouseEventHandlerFn} */
    const click = ({ latlng }) => this.#tool.pick?.(latlng);
    /** @type {(event: KeyboardEvent) => void} */
    const press = ({ key, target }) => {
      if (key === "Enter" && target === frame) this.#tool.pick?.(map.getCenter());
    };
    atlas.show(this.layer, signal);
    map.on("click", click).doubleClickZoom.disable();
    frame.addEventListener("keydown", press, { signal });
    frame.classList.add("drawing");
    signal.addEventListener("abort", () => {
      map.off("click", click).doubleClickZoom.enable();
      frame.classList.remove("drawing");
    });
  }

  /** @param {Tool} tool */
  #use(tool) {
    this.#tool = tool;
    fill(this.#slot, tool.node);
    this.#draw();
  }

  #draw() {
    this.layer.clearLayers();
    this.#slot.dispatchEvent(new Event("change", { bubbles: true }));
    try {
      this.#tool.draw().forEach((layer) => this.layer.addLayer(layer));
    } catch {
      // It is half typed. The preview names the fault, if it stays.
    }
  }
}
