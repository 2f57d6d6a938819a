// What the page has read from the daemon, and how old that is. A read is kept fresh for as long as the page uses it.

import { asFailure, send } from "./api.js";
import { redraw } from "./draw.js";

const USUAL_PAUSE_MS = 2000;
/** A request that takes longer makes the page stale, and is sent again with twice the patience. */
const LEAST_PATIENCE_MS = 3000;
const MOST_PATIENCE_MS = 60_000;
/** With many jobs a reply takes long to work out. Each read then takes no more than this share of the daemon's time. */
const BUSY_SHARE = 0.04;
/** A search of the history does not say how much work it was, so the time until its reply stands for that. */
const SEARCH_SHARE = 0.1;
const NODE = "ui/api/node";

/** @type {Map<string, Read<any>>} */
const reads = new Map();
/** The paths that the drawing under way has used. @type {Set<string>} */
let used = new Set();

/** @template T */
export class Read {
  /** The last reply, which is kept while the daemon cannot be reached. @type {T | undefined} */
  value;
  text = "";
  /** Of the last request. @type {import("./api.js").Failure | undefined} */
  failure;
  /** When the last reply came, by the browser's clock. */
  answeredAt = 0;
  pauseMs = USUAL_PAUSE_MS;
  #path;
  #patienceMs = LEAST_PATIENCE_MS;
  #timer = 0;
  /** @type {AbortController | undefined} */
  #request;

  /** @param {string} path */
  constructor(path) {
    this.#path = path;
    this.ask();
  }

  get isLoading() {
    return this.value === undefined && !this.failure;
  }

  /** A refusal such as 404 is an answer, and so is not stale. */
  get isStale() {
    return Boolean(this.failure && (this.failure.status === 0 || this.failure.status >= 500));
  }

  /** A request that is under way is given up, since its reply may be older than a change. */
  async ask() {
    this.stop();
    const [request, start, wasStale] = [(this.#request = new AbortController()), Date.now(), this.isStale];
    this.#timer = setTimeout(() => request.abort(), this.#patienceMs);
    const reply = await send(this.#path, { signal: request.signal })
      .then((text) => ({ text, value: JSON.parse(text), failure: undefined }))
      .catch((error) => ({ text: "", value: undefined, failure: asFailure(error) }));
    if (request !== this.#request) return;
    clearTimeout(this.#timer);
    this.failure = reply.failure;
    if (!this.isStale) Object.assign(this, reply, { answeredAt: Date.now() });
    this.#patienceMs = Math.min(Math.max(LEAST_PATIENCE_MS, 2 * (Date.now() - start)), MOST_PATIENCE_MS);
    const restMs = reply.value?.entries ? (Date.now() - start) / SEARCH_SHARE : (reply.value?.busy_ms ?? 0) / BUSY_SHARE;
    if (!document.hidden) this.#timer = setTimeout(() => this.ask(), request.signal.aborted ? 0 : Math.max(this.pauseMs, restMs));
    // The daemon is back, so nothing needs to wait out its patience.
    if (wasStale && !this.isStale && this.#path === NODE) reads.forEach((other) => other.isStale && other.ask());
    redraw();
  }

  stop() {
    clearTimeout(this.#timer);
    this.#request?.abort();
    this.#request = undefined;
  }
}

/**
 * For use while the page is drawn.
 * @param {string} path @param {number} [pauseMs] Between a reply and the next request.
 * @returns {Read<any>}
 */
export function read(path, pauseMs = USUAL_PAUSE_MS) {
  const known = reads.get(path) ?? new Read(path);
  known.pauseMs = pauseMs;
  reads.set(path, known);
  used.add(path);
  return known;
}

/** @returns {Read<import("./api.js").NodeState>} */
export const readNode = () => read(NODE, 1000);

/** No view is drawn before this is known. */
export const node = () => /** @type {import("./api.js").NodeState} */ (readNode().value);

/**
 * Ends the reads that `describe` does not use.
 * @template T
 * @param {() => T} describe
 */
export function usingReads(describe) {
  used = new Set();
  const description = describe();
  for (const [path, unused] of reads) {
    if (used.has(path)) continue;
    unused.stop();
    reads.delete(path);
  }
  return description;
}

export const allReads = () => [...reads.values()];

export const refreshAll = () => Promise.all(allReads().map((each) => each.ask()));

export const forgetAll = () => usingReads(() => {});

document.addEventListener("visibilitychange", () => document.hidden || refreshAll());
