// Numbers and times as people read them.

import { h } from "./draw.js";
import { readNode } from "./reads.js";

/** @type {[string, number][]} */
const UNITS = [["y", 31_557_600_000], ["d", 86_400_000], ["h", 3_600_000], ["m", 60_000], ["s", 1000]];
/** @type {Intl.DateTimeFormatOptions} */
const WHOLE_DATE = { dateStyle: "medium", timeStyle: "long", hourCycle: "h23" };
const inOwnZone = new Intl.DateTimeFormat(undefined, WHOLE_DATE);
const briefly = new Intl.DateTimeFormat(undefined, { month: "short", day: "numeric", hour: "2-digit", minute: "2-digit", second: "2-digit", hourCycle: "h23" });

/** By the daemon's clock, which the browser's may be far from. */
export function now() {
  const { value, answeredAt } = readNode();
  return value ? Date.parse(value.now) + Date.now() - answeredAt : Date.now();
}

/** @param {number} number */
export const count = (number) => number.toLocaleString("en");

/** @param {number} number @param {string} noun */
export const counted = (number, noun) => `${count(number)} ${noun}${number === 1 ? "" : "s"}`;

/** @param {number} number */
export const bytes = (number) => (number < 2 ** 20 ? `${count(Math.ceil(number / 1024))} KiB` : `${count(Math.round(number / 2 ** 20))} MiB`);

/** @param {number} ms */
export function duration(ms) {
  const [unit, length] = UNITS.find(([name, length]) => ms >= (name === "s" ? 1 : 1.9) * length) ?? ["ms", 1];
  return `${ms < 10 ? Number(ms.toFixed(1)) : Math.round(ms / length)}${unit}`;
}

/** How long an attempt took, which is told more exactly than an age. @param {number} ms */
export const took = (ms) => (ms >= 1000 && ms < 10_000 ? `${Number((ms / 1000).toFixed(1))}s` : duration(ms));

/** @param {string} time RFC 3339. */
export function relative(time) {
  const ahead = Date.parse(time) - now();
  if (Math.abs(ahead) < 1000) return "now";
  return ahead > 0 ? `in ${duration(ahead)}` : `${duration(-ahead)} ago`;
}

/** In the browser's zone, unless another is given. @param {string | number} time @param {string} [timeZone] */
export function date(time, timeZone) {
  return (timeZone ? new Intl.DateTimeFormat(undefined, { ...WHOLE_DATE, timeZone }) : inOwnZone).format(new Date(time));
}

/** @param {string} time */
export const moment = (time) => h("time", { datetime: time, title: date(time) }, relative(time));

/** @param {string} time */
export const briefDate = (time) => h("time", { datetime: time, title: date(time) }, briefly.format(new Date(time)));

/** @param {string} time */
export const momentAndDate = (time) => [moment(time), h("span.quiet", {}, ` · ${date(time)}`)];

/** For a filter, where a duration means that long ago. @param {string} time */
export const past = (time) => (/^\d{4}-.*Z$/.test(time) && Date.parse(time) ? date(time) : /^[\d.]+[a-z]/.test(time) ? `${time} ago` : time);

/** For a filter. The page shows times in the browser's zone, so it reads a date in that too. @param {string | undefined} time */
export const withZone = (time) => (/^\d{4}([-/.]\d\d?){2}([ T]+[\d:.]+)?$/i.test(time ?? "") ? `${time}[${inOwnZone.resolvedOptions().timeZone}]` : time);

/** Begins a sentence with a message of the daemon's. @param {string} text */
export const sentence = (text) => text.replace(/^(?!ztick)./, (first) => first.toUpperCase()).replace(/\.?$/, ".");

/** Without a terminal's colours and controls. Of a line that was written over, the last version stays. @param {string} text */
export function plain(text) {
  // eslint-disable-next-line no-control-regex
  const codes = /\x1b\[[0-?]*[ -/]*(?:[@-~]|$)|\x1b\][^\x07\x1b\n]*(?:\x07|\x1b\\)?|\x1b[ -/]*[0-~]?|[\0-\x08\x0b\x0c\x0e-\x1f\x7f]/g;
  const lines = text.replace(codes, "").split("\n");
  return lines.map((line) => line.split("\r").findLast(Boolean) ?? "").join("\n");
}

/** @param {string} output */
export const lastLine = (output) => plain(output).trimEnd().split("\n").at(-1) ?? "";
