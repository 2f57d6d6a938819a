// Requests to the daemon. Paths are relative, so the page also works behind a proxy that adds a prefix.

/**
 * @typedef {{number: number, rule?: string, started_at: string, duration_ms: number, success: boolean,
 *   error?: string, output: string}} Attempt
 * @typedef {{run_id?: string, attempt: number, started_at: string, output: string, output_bytes: number, pid?: number,
 *   worker?: string, progress?: unknown}} Running
 * @typedef {{id: string, status: string, execution_at: string, run_id?: string, every?: string, cron?: string, tz?: string,
 *   until?: string, jitter?: string, missed?: string, paused?: boolean, from_file?: boolean, next?: string[],
 *   retry_at?: string, error?: string, attempts?: Attempt[], priority?: number, last_run_at?: string, rule?: string | null,
 *   waiting?: string, running?: Running, batch?: string, needs_status?: Record<string, string>,
 *   needs_batch?: string | string[], run_if?: string, needed_by?: string[], due_at: string, is_removed: boolean}} Job
 * @typedef {{succeeded: number, failed: number, median_ms: number | null, worst_ms: number | null}} Step
 * @typedef {{timeline: number[], timeline_step_ms: number, overdue: number, next_at: string | null, recent: Step[],
 *   recent_step_ms: number, median_ms: number | null}} Charts
 * @typedef {{rows: Job[], total: number, recurring: number, from_files: number, triggered: number, in_batches: number,
 *   by_status: Record<string, number>, by_view: Record<string, number>, charts: Charts | null}} JobsPage
 * @typedef {{name: string, planned: number, triggered: number, executed: number, failed: number, stopping?: number,
 *   needed_by: string[]}} Batch
 * @typedef {{id: string, pattern: string, paused: boolean, runner: Record<string, string | string[]>, pending: number,
 *   running: number, limit?: number, limited_by?: string, claimers?: number,
 *   workers?: {name: string, running: number, last_seen_at: string}[],
 *   keys?: {key: string, pending: number, running: number}[], [option: string]: unknown}} Rule
 * @typedef {{option: string, name: string, help: string, kind: string, separator: string | null}} OptionField
 * @typedef {{rule: Rule, from_file: boolean, recent_failures: number, failures_since: string, last_success_at: string | null,
 *   oldest_due_at: string | null, hidden_by: string | null, successor: string | null, fields?: OptionField[]}} RuleState
 * @typedef {{rows: RuleState[], total: number}} RulesPage
 * @typedef {{cursor: string, at: string, event: string, id: string, rule?: string, run_id?: string, execution_at?: string,
 *   attempt?: number, started_at?: string, duration_ms?: number, worker?: string, error?: string, reason?: string,
 *   output?: string, by?: string, address?: string, from?: string, until?: string, time_before?: string,
 *   time_after?: string, changed?: string[], pattern?: string, count?: number}} Entry
 * @typedef {{entries: Entry[], older: string | null, successes_since: string, others_since: string}} HistoryPage
 * @typedef {{now: string, uptime_ms: number, is_in_group: boolean, leads: boolean, leader: {address: string, url: string | null} | null,
 *   problem: {cause: string, stops: string} | null, held: boolean, namespace: string, read_only: boolean,
 *   quotas: {namespace: string, name: string, used: number, most: number}[], memory: {used: number, most: number} | null,
 *   has_history: boolean, late_ms: number, rule_wait_ms: number}} NodeState
 * @typedef {Record<string, string | undefined>} Query
 */

const TOKEN_KEY = "ztick-token";
const PATIENCE_MS = 20_000;

export class Failure extends Error {
  /** @param {string} message @param {number} status 0 without a reply. @param {string} [code] Only ztick's own replies have one. */
  constructor(message, status, code) {
    super(message);
    this.status = status;
    this.code = code;
    /** The daemon has no tokens, and does not trust this browser without one. */
    this.lacksTokens = false;
  }

  /** Whether a write that failed like this may have been made all the same. */
  get leavesDoubt() {
    return this.code ? this.code === "outcome_unknown" : this.status === 0 || this.status >= 500;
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
 * Resolves to the text of the reply, and otherwise throws a `Failure`.
 * @param {string} path
 * @param {{method?: string, body?: string, headers?: Record<string, string>, signal?: AbortSignal}} [request]
 */
export async function send(path, { headers = {}, signal = AbortSignal.timeout(PATIENCE_MS), ...request } = {}) {
  const secret = token.get();
  // A header holds bytes, one to a character.
  if (secret) headers = { ...headers, Authorization: `Bearer ${String.fromCharCode(...new TextEncoder().encode(secret))}` };
  const [response, text] = await fetch(path, { ...request, headers, signal })
    .then(async (response) => /** @type {const} */ ([response, await response.text()]))
    .catch(() => Promise.reject(new Failure(signal.aborted ? "ztick does not answer" : "ztick cannot be reached", 0)));
  const reply = response.ok ? {} : parseOrEmpty(text);
  // A node that does not lead describes itself with 503.
  if (response.ok || "leads" in reply) return text;
  const failure = new Failure(reply.error ?? `a proxy answers with status ${response.status} in ztick's place`, response.status, reply.code);
  failure.lacksTokens = Boolean(response.headers.get("WWW-Authenticate")?.includes('tokens="none"'));
  throw failure;
}

/**
 * Makes a change. If the browser sends the request again by itself, the daemon tells that by `ui_once`.
 * @param {string} method @param {string} path @param {object} [body]
 */
export function write(method, path, body, patienceMs = PATIENCE_MS) {
  const request = { method, body: body && JSON.stringify(body), signal: AbortSignal.timeout(patienceMs) };
  return send(`${path}${path.includes("?") ? "&" : "?"}ui_once=${randomWord()}`, request);
}

export const randomWord = () => crypto.getRandomValues(new Uint32Array(4)).join("-");

/** Empty values are left out. @param {string} path @param {Query} query */
export function withQuery(path, query) {
  const text = `${new URLSearchParams(Object.entries(query).flatMap(([name, value]) => (value ? [[name, value]] : [])))}`;
  return text ? `${path}?${text}` : path;
}

/**
 * The id is in the query, since in the path a browser or a proxy would turn `a//b` or `a/../b` into another one.
 * @param {"jobs" | "rules" | "batches" | "ui/api/jobs" | "ui/api/rules"} kind @param {string} id @param {string} [action] With its slash.
 */
export const pathOf = (kind, id, action = "") => withQuery(`${kind}/-${action}`, { id });

/** @param {unknown} error */
export const asFailure = (error) => (error instanceof Failure ? error : new Failure("the reply is not one of ztick's", 0));

/** @param {string} text */
function parseOrEmpty(text) {
  try {
    return Object(JSON.parse(text));
  } catch {
    return {};
  }
}
