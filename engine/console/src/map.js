// The map: a base that stays, and layers that belong to the open page.

/** @import { Channel, Schemas } from "./types" */

import * as api from "./api.js";
import { choice, el, fill, quoted } from "./dom.js";
import { number } from "./words.js";

const DENSITY_INTERVAL_MS = 30_000;
/** A country is named once it is about this many pixels across. */
const LABEL_PIXELS = 55;
const LAND = { color: "#aab5bf", weight: 1, fillColor: "#fbfaf7", fillOpacity: 1 };
const REGION = { color: "#8793a0", weight: 0.7, fill: false };

/** @type {(rings: number[][][]) => L.LatLng[][]} */
const ringsOf = (rings) => rings.map((ring) => ring.map(([lng, lat]) => L.latLng(lat, lng)));

/** @type {(shape: Schemas["Shape"], options: L.PolylineOptions) => L.FeatureGroup} */
export const outline = (shape, options) =>
  L.featureGroup(shape.coordinates.map((rings) => L.polygon(ringsOf(rings), options)));

/** @type {(shape: Schemas["Shape"], state?: string) => L.FeatureGroup} */
export const alertArea = (shape, state = "") =>
  outline(shape, { className: `area ${state}`, weight: 2.5, fillOpacity: 0.16 });

export class Atlas {
  /** Everyone on the channel, or 0 until that is known. */
  subscribers = 0;
  /** @type {Schemas["Region"][]} */
  regions = [];
  #crowd = L.featureGroup();
  #scale = el("span");
  #counted = { channel: "", at: 0 };
  #isPlaced = false;
  /** Kept in view when the screen turns, until the map is moved. @type {(() => void) | undefined} */
  #refit;

  /** @param {HTMLElement} node @param {Schemas["Identity"]["tiles"]} tiles */
  constructor(node, tiles) {
    const still = { zoomAnimation: false, fadeAnimation: false };
    this.map = L.map(node, { center: [25, 10], zoom: 2, minZoom: 1, zoomSnap: 0.25, ...still });
    this.map.attributionControl.setPrefix(false).addAttribution("Natural Earth");
    new ResizeObserver(() => (this.#refit ? this.#refit() : this.map.invalidateSize())).observe(
      node,
    );
    this.map.on("movestart", () => (this.#refit = undefined));
    L.control.scale({ imperial: false }).addTo(this.map);
    // Tiles lie over the outline, which so shows wherever they fail.
    this.ground = this.#canvas("ground", 100);
    this.middle = this.#canvas("middle", 300);
    this.map.createPane("names").style.zIndex = "150";
    if (tiles) {
      // Leaflet takes an attribution as HTML.
      const attribution = el("span", {}, tiles.attribution).innerHTML;
      L.tileLayer(tiles.url, { attribution }).addTo(this.map);
    }
    this.#addLegend();
    this.loaded = Promise.allSettled([this.#addCountries(), this.#addRegions()]);
  }

  /** Shows a layer until the page is left. @param {L.Layer} layer @param {AbortSignal} signal */
  show(layer, signal) {
    if (signal.aborted) return;
    layer.addTo(this.map);
    signal.addEventListener("abort", () => layer.remove());
  }

  /** With enough around it to tell where it is. @param {L.FeatureGroup} layer */
  fit(layer, maxZoom = 10) {
    const bounds = layer.getBounds();
    this.map.invalidateSize();
    if (!bounds.isValid() || !this.map.getSize().y) return;
    this.map.fitBounds(bounds.pad(0.12), { maxZoom, animate: false });
    this.#refit = () => this.fit(layer, maxZoom);
    this.#isPlaced = true;
  }

  /** @param {Channel} channel */
  async countCrowd(channel) {
    const isSame = this.#counted.channel === channel;
    if (isSame && Date.now() - this.#counted.at < DENSITY_INTERVAL_MS) return;
    if (!isSame) this.#drawCrowd({ degrees: 1, squares: [], subscribers: 0, unasked_nodes: [] });
    this.#counted = { channel, at: Date.now() };
    const density = await api.density(channel);
    if (this.#counted.channel === channel) this.#drawCrowd(density);
  }

  /** @param {Schemas["Density"]} density */
  #drawCrowd({ degrees, squares, subscribers }) {
    const most = squares.reduce((most, [, , people]) => Math.max(most, people), 20);
    this.subscribers = subscribers;
    this.#crowd.clearLayers();
    for (const [column, row, people] of squares) {
      const corner = L.latLng(row * degrees, column * degrees);
      const bounds = L.latLngBounds(corner, [corner.lat + degrees, corner.lng + degrees]);
      const fillOpacity = 0.12 + (0.7 * Math.log(people / 10)) / Math.log(most / 10);
      const style = { ...this.middle, stroke: false, color: "#35506b", fillOpacity };
      this.#crowd.addLayer(L.rectangle(bounds, style));
    }
    const scale = squares.length ? ["10", el("span", { class: "scale" }), number(most)] : [];
    fill(this.#scale, ...scale);
    if (!this.#isPlaced) this.fit(this.#crowd);
  }

  /** @param {string} pane @param {number} level */
  #canvas(pane, level) {
    this.map.createPane(pane).style.zIndex = String(level);
    return { renderer: L.canvas({ pane }), interactive: false };
  }

  #addLegend() {
    const toggle = () => (box.checked ? this.#crowd.addTo(this.map) : this.#crowd.remove());
    const box = el("input", { type: "checkbox", checked: true, change: toggle });
    const node = el("div", { class: "legend" }, choice(box, "Subscribers", this.#scale));
    const legend = new L.Control({ position: "topright" });
    this.#scale.className = "row";
    L.DomEvent.disableClickPropagation(node);
    legend.onAdd = () => node;
    legend.addTo(this.map);
    toggle();
  }

  async #addCountries() {
    /** @type {{name: string, label: [number, number], degrees: number, polygons: number[][][][]}[]} */
    const countries = await (await fetch("vendor/countries.json")).json();
    const labels = countries.map(({ name, label, degrees, polygons }) => {
      L.polygon(polygons.map(ringsOf), { ...this.ground, ...LAND }).addTo(this.map);
      const icon = L.divIcon({
        className: "country",
        html: el("span", {}, name),
        iconSize: [0, 0],
      });
      const options = { icon, pane: "names", interactive: false, keyboard: false };
      return { degrees, marker: L.marker(label, options) };
    });
    const name = () => {
      const pixelsPerDegree = (256 * 2 ** this.map.getZoom()) / 360;
      for (const { degrees, marker } of labels) {
        if (degrees * pixelsPerDegree > LABEL_PIXELS) marker.addTo(this.map);
        else marker.remove();
      }
    };
    this.map.on("zoomend", name);
    name();
  }

  async #addRegions() {
    this.regions = (await api.gazetteer()).regions;
    const style = { ...this.middle, ...REGION };
    const all = L.featureGroup(this.regions.map(({ area }) => outline(area, style)));
    all.addTo(this.map);
    if (!this.#isPlaced) this.fit(all);
  }
}

/** Leaflet takes a string as HTML. @type {<T extends L.Layer>(layer: T, text: string) => T} */
export const titled = (layer, text) =>
  layer.bindTooltip(el("span", {}, quoted(text)), { sticky: true });
