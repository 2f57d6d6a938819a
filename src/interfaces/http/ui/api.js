// Requests to the daemon. Paths are relative, so the page also works behind a proxy that adds a prefix.

import { button, el, part, show, toast } from "./dom.js";

/**
 * @typedef {{number: number, rule: string, started_at: string, duration_ms: number, success: boolean,
 *   error?: string, output: string}} Attempt
 * @typedef {{id: string, status: string, execution_at: string, payload?: unknown, every?: string, cron?: string,
 *   tz?: string, until?: string, next?: string[], retry_at?: string, error?: string, attempts?: Attempt[]}} Job
 * @typedef {{id: string, pattern: string, paused: boolean, runner: Record<string, string | string[]>}} Rule
 * @typedef {{succeeded: number, failed: number, median_ms: number | null, worst_ms: number | null}} Step
 * @typedef {{namespace: string, read_only: boolean, now_ms: number, counts: Record<string, number>,
 *   overdue: number, next_ms: number | null, timeline: number[], timeline_step_ms: number, recent: Step[],
 *   recent_step_ms: number}} Overview
 */

const TOKEN_KEY = "ztick-token";
const PATIENCE_MS = 30_000;
const PAGE_ROWS = 20;

export class Failure extends Error {
  /** @param {string} message @param {number} status 0 if there was no reply. */
  constructor(message, status) {
    super(message);
    this.status = status;
  }
}

/** Kept only for as long as the tab. */
export const token = {
  get: () => sessionStorage.getItem(TOKEN_KEY),
  /** @param {string} secret */
  set: (secret) => sessionStorage.setItem(TOKEN_KEY, secret),
  forget: () => sessionStorage.removeItem(TOKEN_KEY),
};

/**
 * @param {string} method
 * @param {string} path
 * @param {string} [body]
 * @param {Record<string, string>} [headers]
 */
export async function send(method, path, body, headers = {}) {
  const secret = token.get();
  // A header holds bytes, one to a character.
  if (secret) headers.Authorization = `Bearer ${String.fromCharCode(...new TextEncoder().encode(secret))}`;
  const response = await fetch(path, { method, body, headers, signal: AbortSignal.timeout(PATIENCE_MS) }).catch(() => {
    throw new Failure("ztick cannot be reached", 0);
  });
  if (response.ok) return response;
  const reply = await response.json().catch(() => ({}));
  throw new Failure(reply.error ?? `status ${response.status}`, response.status);
}

/**
 * The id is in the query, since in the path a browser or a proxy would turn `a//b` or `a/../b` into another one.
 * @param {"jobs" | "rules"} kind @param {string} id @param {string} [action] With its slash.
 */
export const pathOf = (kind, id, action = "") => `${kind}/-${action}?id=${encodeURIComponent(id)}`;

/** @param {unknown} error */
export const messageOf = (error) => (error instanceof Error ? error.message : String(error));

export function askForRefresh() {
  dispatchEvent(new Event("refresh"));
}

/**
 * Makes a change, and says how it went.
 * @param {string} method
 * @param {string} path
 * @param {string} done
 */
export async function change(method, path, done) {
  toast(await send(method, path).then(() => done, (error) => `Refused: ${messageOf(error)}`));
  askForRefresh();
}

/**
 * One page of a listing at a time, so that its length does not matter.
 * @template {{id: string}} Row
 */
export class Pages {
  /** The id that each page so far comes after. */
  #starts = [""];
  #shown = { starts: [""], last: "" };
  #requests = 0;

  /** @param {"jobs" | "rules"} kind @param {(row: Row) => Node} render */
  constructor(kind, render) {
    this.kind = kind;
    this.render = render;
  }

  rewind() {
    this.#starts = [""];
  }

  /** @param {Record<string, string>} filters */
  async refresh(filters = {}) {
    const given = Object.entries({ ...filters, after: this.#starts.at(-1) ?? "" }).filter(([, value]) => value);
    const request = ++this.#requests;
    const response = await send("GET", `${this.kind}?${new URLSearchParams([...given, ["limit", `${PAGE_ROWS}`]])}`);
    /** @type {Row[]} */
    const rows = await response.json();
    if (request !== this.#requests) return;
    const starts = this.#starts;
    if (rows.length === 0 && starts.length > 1) return this.#turnTo(starts.slice(0, -1));
    show(part(this.kind), rows.map(this.render));
    part(`${this.kind}-empty`).hidden = rows.length > 0;

    this.#shown = { starts, last: rows.at(-1)?.id ?? "" };
    const previous = button("Previous", `Previous ${this.kind}`, () => this.#turnTo(this.#shown.starts.slice(0, -1)));
    const next = button("Next", `Next ${this.kind}`, () => this.#turnTo([...this.#shown.starts, this.#shown.last]));
    previous.disabled = starts.length === 1;
    next.disabled = !response.headers.has("Link");
    const page = el("span", { className: "quiet" }, `Page ${starts.length}`);
    show(part(`${this.kind}-pages`), previous.disabled && next.disabled ? [] : [page, previous, next]);
  }

  /** @param {string[]} starts */
  #turnTo(starts) {
    this.#starts = starts;
    askForRefresh();
  }
}
