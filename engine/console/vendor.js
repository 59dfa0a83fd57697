// Writes the vendor folder from the packages that package.json pins.

import { copyFileSync, readFileSync, writeFileSync } from "node:fs";
import { gzipSync } from "node:zlib";
import polylabel from "polylabel";
import { feature } from "topojson-client";

/** @typedef {number[][][]} Polygon */

/** Land this near the antimeridian is drawn on both sides of it. */
const SEAM_DEGREES = 140;

/** @type {(degrees: number) => number} */
const rounded = (degrees) => Math.round(degrees * 1000) / 1000;

/** So that a ring which crosses the antimeridian runs on past it. @type {(ring: number[][]) => number[][]} */
function unwrapped(ring) {
  let last = ring[0][0];
  return ring.map(([east, north]) => {
    last = east + 360 * Math.round((last - east) / 360);
    return [rounded(last), rounded(north)];
  });
}

/** @type {(polygon: Polygon) => Polygon[]} */
function withCopies(polygon) {
  const reaches = (/** @type {number} */ side) =>
    polygon[0].some(([east]) => east * side > SEAM_DEGREES);
  const shifts = [0, ...[1, -1].filter(reaches).map((side) => -360 * side)];
  return shifts.map((shift) =>
    polygon.map((ring) => ring.map(([east, north]) => [rounded(east + shift), north])),
  );
}

const atlas = JSON.parse(readFileSync("node_modules/world-atlas/countries-50m.json", "utf8"));
/** @type {any} */
const world = feature(atlas, atlas.objects.countries);
const countries = [];
for (const { geometry, properties } of world.features) {
  if (properties.name === "Antarctica") continue;
  /** @type {Polygon[]} */
  const given = geometry.type === "Polygon" ? [geometry.coordinates] : geometry.coordinates;
  const polygons = given.map((rings) => rings.map(unwrapped));
  const centres = polygons.map((polygon) =>
    polylabel(/** @type {[number, number][][]} */ (polygon), 0.05),
  );
  const widest = centres.reduce((best, one) => (one.distance > best.distance ? one : best));
  countries.push({
    name: properties.name,
    label: [rounded(widest[1]), rounded(widest[0])],
    degrees: rounded(2 * widest.distance),
    polygons: polygons.flatMap(withCopies),
  });
}
writeFileSync("vendor/countries.json.gz", gzipSync(JSON.stringify(countries), { level: 9 }));
copyFileSync("node_modules/leaflet/dist/leaflet.js", "vendor/leaflet.js");
copyFileSync("node_modules/leaflet/dist/leaflet.css", "vendor/leaflet.css");
copyFileSync("node_modules/leaflet/LICENSE", "vendor/LICENSE-leaflet");
