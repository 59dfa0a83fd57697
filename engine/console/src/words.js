// Numbers, times and channels as a person reads them.

/** @import { Channel } from "./types" */

export const CHANNELS = {
  alerts: { slug: "live", name: "Live", banner: "LIVE: what is sent here reaches the public" },
  drills: { slug: "drill", name: "Drill", banner: "DRILL: nothing here reaches the public" },
};

/** @type {(channel: Channel, ...path: string[]) => string} */
export const address = (channel, ...path) => `#${[CHANNELS[channel].slug, ...path].join("/")}`;

/** @type {(value: number) => string} */
export const number = (value) => value.toLocaleString("en");

/** @type {(value: number, noun: string) => string} */
export const count = (value, noun) => `${number(value)} ${noun}${value === 1 ? "" : "s"}`;

/** Rounded down, so 100% means everyone. @type {(some: number, all: number) => string} */
export function share(some, all) {
  const permille = all ? Math.min(Math.floor((some * 1000) / all), 1000) : 0;
  return some && !permille ? "under 0.1%" : `${permille / 10}%`;
}

/** @type {(milliseconds: number) => string} */
export const duration = (milliseconds) =>
  milliseconds < 1000
    ? `${Math.round(milliseconds)} ms`
    : `${Number((milliseconds / 1000).toFixed(1))} s`;

const TIME = new Intl.DateTimeFormat("en-GB", {
  day: "numeric",
  month: "short",
  hour: "2-digit",
  minute: "2-digit",
  second: "2-digit",
  timeZoneName: "short",
});

/** In the reader's time zone, which it names. @type {(moment: string | Date) => string} */
export function time(moment) {
  const date = new Date(moment);
  if (Number.isNaN(date.valueOf())) return String(moment);
  const year = date.getFullYear() === new Date().getFullYear() ? "" : `${date.getFullYear()}, `;
  return year + TIME.format(date);
}
