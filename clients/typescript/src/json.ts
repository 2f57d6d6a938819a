// JSON in which an integer that a number would round is a bigint.

import { randomUUID } from "node:crypto";

/** Starts the string that stands in for a bigint. No data can have it by design or by chance. */
const MARK = randomUUID();
const STRING_OR_NUMBER = /"[^"\\]*(?:\\.[^"\\]*)*"|-?\d[\d.eE+-]*/g;
/** Spelled out, it lets the engine skip ahead, which is several times as fast as `\d{16}`. */
const MANY_DIGITS = new RegExp("\\d".repeat(16));
const DEEPEST = 256;
const MARKED = new RegExp(`"${MARK}([-+.e\\d]+)"`, "g");

export function parse(text: string): unknown {
  if (!MANY_DIGITS.test(text)) return JSON.parse(text);
  const mark = (token: string) => (/^-?\d+$/.test(token) && !Number.isSafeInteger(Number(token)) ? `"${MARK}${token}"` : token);
  return JSON.parse(text.replace(STRING_OR_NUMBER, mark), (_, value: unknown) =>
    typeof value === "string" && value.startsWith(MARK) ? BigInt(value.slice(MARK.length)) : value,
  );
}

/** A value that has been written as JSON already. */
export class Written {
  constructor(readonly json: string) {}
}

/**
 * It throws for a value that JSON would lose, with its path from `name`. A `toJSON` and the fields of a class's instance
 * are taken, unless the value must be read back `exactly`.
 */
export function stringify(value: unknown, name = "the value", exactly = false): string {
  if (value instanceof Written) return value.json;
  if (!check(value, [name], exactly)) return JSON.stringify(value);
  const mark = (_: string, item: unknown) => (typeof item === "bigint" ? `${MARK}${item}` : isLarge(item) ? `${MARK}${item.toExponential()}` : item);
  return JSON.stringify(value, mark).replace(MARKED, "$1");
}

/** A number that is written with an exponent, since its digits would be read as a bigint. */
const isLarge = (value: unknown): value is number => Number.isInteger(value) && !Number.isSafeInteger(value);

/** Returns whether it has a bigint or a large number. */
function check(value: unknown, path: (string | number)[], exactly: boolean): boolean {
  switch (typeof value) {
    case "string":
    case "boolean":
      return false;
    case "number":
      if (!Number.isFinite(value)) throw new RangeError(`${show(path)} is ${value}, which JSON cannot hold`);
      return isLarge(value);
    case "bigint":
      if (exactly && Number.isSafeInteger(Number(value))) throw altered(path, "a bigint that would arrive as a number");
      return true;
    case "object":
      return value !== null && checkObject(value, path, exactly);
    default:
      throw new TypeError(`${show(path)} is ${value === undefined ? "undefined" : `a ${typeof value}`}, which JSON cannot hold`);
  }
}

function checkObject(value: object, path: (string | number)[], exactly: boolean): boolean {
  if (path.length > DEEPEST) throw new TypeError(`${show(path.slice(0, 5))}... holds itself, or is nested too deeply`);
  const prototype = Object.getPrototypeOf(value) as object | null;
  // By its depth, since a test's sandbox may have an Object of its own.
  const isPlain = Array.isArray(value) || prototype === null || Object.getPrototypeOf(prototype) === null;
  const { toJSON } = value as { toJSON?: unknown };
  if (exactly && (!isPlain || typeof toJSON === "function")) throw altered(path, `a ${value.constructor.name}, which would arrive as plain JSON`);
  if (value instanceof Date && Number.isNaN(value.getTime())) throw new RangeError(`${show(path)} is an invalid Date`);
  const json: unknown = typeof toJSON === "function" ? toJSON.call(value) : value;
  if (json !== value) return check(json, path, exactly);
  if (!isPlain && Object.prototype.toString.call(value) !== "[object Object]") {
    const hint = value instanceof Promise ? "; await it" : "";
    throw new TypeError(`${show(path)} is a ${value.constructor.name}, which JSON cannot hold${hint}`);
  }
  let hasLarge = false;
  for (const key of Array.isArray(value) ? value.keys() : Object.keys(value)) {
    const item = (value as Record<string, unknown>)[key];
    if (item === undefined && typeof key === "string") continue;
    path.push(key);
    hasLarge = check(item, path, exactly) || hasLarge;
    path.pop();
  }
  return hasLarge;
}

function altered(path: (string | number)[], what: string): TypeError {
  return new TypeError(`${show(path)} is ${what}; convert it, or give the task a schema that converts it back`);
}

export function show([name, ...keys]: PropertyKey[]): string {
  return String(name) + keys.map((key) => (typeof key === "number" ? `[${key}]` : `.${String(key)}`)).join("");
}
