// Values as words of the line protocol. All that a user gives passes through here.

import type { Time } from "./types.js";

export const UNITS_MS: Record<string, number> = { ms: 1, s: 1000, m: 60_000, h: 3_600_000, d: 86_400_000, w: 604_800_000 };
export const LONGEST_TIMER_MS = 2 ** 31 - 1;

export function word(text: string): string {
  if (/\n|\p{Surrogate}/u.test(text)) {
    throw new RangeError(`only a payload can have a line break or half a character, and ${JSON.stringify(text)} is none`);
  }
  return `"${text.replace(/["\\]/g, "\\$&")}"`;
}

/** For an error or output, which take the escapes of JSON. */
export const anyText = (text: string): string => JSON.stringify(text);

export function options(given: Record<string, string | number | boolean | undefined>): string {
  let text = "";
  for (const [name, value] of Object.entries(given)) if (value !== undefined) text += ` ${name}=${word(String(value))}`;
  return text;
}

export function moment(time: Time): string {
  if (time instanceof Date) return time.toISOString();
  if (typeof time === "string" || typeof time === "bigint") return String(time);
  throw new TypeError("a time is a Date, a string, or nanoseconds in a bigint");
}

/** Of a number of milliseconds, or of a text such as "90s". */
export function milliseconds(duration: number | string): number {
  if (typeof duration === "number" && !Number.isNaN(duration)) return Math.max(0, duration);
  const text = String(duration);
  if (!/^(\d+(\.\d+)?(ms|[smhdw]))+$/.test(text)) throw new RangeError(`${text} is not a duration such as 90s or 1h30m`);
  return [...text.matchAll(/([\d.]+)([a-z]+)/g)].reduce((sum, [, number, unit]) => sum + Number(number) * UNITS_MS[unit], 0);
}

/** A misspelt option must not drop a payload, or widen a bulk command. */
export function refuse(unknown: object): void {
  for (const name in unknown) throw new TypeError(`unknown option ${name}`);
}
