// `npm run check` writes openapi.d.ts from the engine's own description.
import type { components } from "../openapi";
import type { Atlas } from "./map.js";

export type Schemas = components["schemas"];
export type Alert = Schemas["Listed"];
export type Channel = Schemas["Channel"];

/** What a page is opened with. */
export interface Context {
  channel: Channel;
  identity: Schemas["Identity"];
  atlas: Atlas;
  /** Aborted when the page is left. */
  signal: AbortSignal;
}

/** What is fetched every second, whichever page is open. */
export interface News {
  status: Schemas["Status"];
  listings: Record<Channel, Schemas["Listing"]>;
}

export interface Page {
  node: HTMLElement;
  hasMap: boolean;
  refresh?: (news: News) => void | Promise<void>;
}

/** As CAP wants it. */
export interface Place {
  polygon?: string;
  circle?: string;
  geocodes?: string[][];
}
