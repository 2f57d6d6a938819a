// Requests to the daemon. Paths are relative, so the page also works behind a proxy that adds a prefix.

import { toast } from "./dom.js";

/**
 * @typedef {{number: number, rule?: string, started_at: string, duration_ms: number, success: boolean,
 *   error?: string, output: string}} Attempt
 * @typedef {{attempt: number, started_at: string, output: string, pid?: number, worker?: string, progress?: unknown}} Running
 * @typedef {{id: string, status: string, execution_at: string, payload?: unknown, every?: string, cron?: string,
 *   tz?: string, until?: string, jitter?: string, missed?: string, paused?: boolean, from_file?: boolean,
 *   next?: string[], retry_at?: string, error?: string, attempts?: Attempt[], priority?: number, result?: unknown,
 *   last_run_at?: string, rule?: string | null, waiting?: string, running?: Running}} Job
 * @typedef {{id: string, pattern: string, paused: boolean, runner: Record<string, string | string[]>,
 *   pending: number, running: number, claimers?: number, recent_failures?: number, last_success_at?: string, from_file?: boolean}} Rule
 * @typedef {{succeeded: number, failed: number, median_ms: number | null, worst_ms: number | null}} Step
 * @typedef {{namespace: string, read_only: boolean, now_ms: number, counts: Record<string, number>,
 *   overdue: number, next_ms: number | null, timeline: number[], timeline_step_ms: number, recent: Step[],
 *   recent_step_ms: number, failing: number, median_ms: number | null}} Overview
 */

const TOKEN_KEY = "ztick-token";
const PATIENCE_MS = 30_000;

export class Failure extends Error {
  /** @param {string} message @param {Response} [response] If there was one. */
  constructor(message, response) {
    super(message);
    this.status = response?.status ?? 0;
    /** The daemon has no tokens, and does not trust this browser without one. */
    this.lacksTokens = Boolean(response?.headers.get("WWW-Authenticate")?.includes('tokens="none"'));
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
    throw new Failure("ztick cannot be reached");
  });
  if (response.ok) return response;
  const reply = await response.json().catch(() => ({}));
  throw new Failure(reply.error ?? `status ${response.status}`, response);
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
