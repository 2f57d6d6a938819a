// The page of one job.

import { jobButtons } from "./actions.js";
import { Failure, pathOf, send } from "./api.js";
import { el, part, show, status } from "./dom.js";
import { duration, moment, repeats } from "./format.js";
import { go, here, link } from "./place.js";
import { describeRule } from "./rules.js";

/** @type {Record<string, string>} */
const WAITING = {
  paused: "It or its rule is paused.",
  retry: "Its next attempt is not due yet.",
  rate: "Its rule starts jobs no faster than its rate.",
  concurrency: "Its rule has as many attempts under way as it may.",
  workers: "Its rule has its share of the daemon's slots for processes, or the daemon is shutting down.",
  webhooks: "Its rule has its share of the daemon's webhooks in flight.",
  open_runs: "Its rule has its share of the daemon's open runs.",
  memory: "The daemon has no memory for more errors or results, or for more of its rule's keys.",
  held: "Everything is held.",
  quota: "Its namespace has as many attempts under way as its quota allows.",
  key: "Its key has as many attempts as its rule allows, at once or in this time.",
  needs: "A job or a batch that it needs has not finished.",
  snoozed: "Its worker has asked to get it again later.",
  workers_busy: "Its rule's workers are all busy.",
  no_worker: "No worker is asking for its rule's jobs.",
  no_rule: "No rule matches its id.",
  order: "An earlier job was turned away, and goes first.",
  previous_run: "An earlier attempt with this id has not ended.",
};

export function clearJob() {
  part("job-title").textContent = here().job || "Job";
  show(part("job-back"), [link({ ...here(), job: "" }, {}, "← Jobs")]);
  show(part("job-actions"), []);
  show(part("job-body"), []);
}

/** Returns whether an attempt is under way. */
export async function refreshJob() {
  const id = here().job;
  /** @type {import("./api.js").Job | undefined} */
  const job = await read(pathOf("jobs", id));
  /** @type {import("./api.js").Rule | undefined} */
  const rule = job?.rule ? await read(pathOf("rules", job.rule)) : undefined;
  if (id !== here().job) return false;
  const output = document.getElementById("live");
  const isAtEnd = !output || output.scrollTop + output.clientHeight >= output.scrollHeight - 4;
  show(part("job-actions"), job ? jobButtons(job) : []);
  show(part("job-body"), job ? render(job, rule) : [el("p", { className: "empty" }, "There is no job with this id.")]);
  const live = document.getElementById("live");
  if (isAtEnd) live?.scrollTo(0, live.scrollHeight);
  return Boolean(job?.running);
}

/** @param {string} path */
async function read(path) {
  try {
    return JSON.parse(await (await send("GET", path)).text(), keepDigits);
  } catch (error) {
    if (error instanceof Failure && [400, 403, 404, 413].includes(error.status)) return undefined;
    throw error;
  }
}

/**
 * Where the browser can, a payload's number that JavaScript would round stays as it was written.
 * @param {string} _key
 * @param {unknown} value
 * @param {{source?: string}} [context]
 */
function keepDigits(_key, value, context) {
  const raw = /** @type {{rawJSON?: (text: string) => unknown}} */ (JSON).rawJSON;
  return raw && context?.source && typeof value === "number" && Math.abs(value) > Number.MAX_SAFE_INTEGER
    ? raw(context.source)
    : value;
}

/** @param {import("./api.js").Job} job @param {import("./api.js").Rule} [rule] */
function render(job, rule) {
  const noRule = job.rule === null && el("span", { className: "bad" }, "None matches this id, so the job will wait for one, for a week at most.");
  /** @type {[string, import("./dom.js").Child][]} */
  const facts = [
    ["Status", status(job.paused && job.status === "planned" ? "paused" : job.status)],
    ["Waiting", job.waiting && (WAITING[job.waiting] ?? job.waiting)],
    ["Error", job.error && el("span", { className: "bad" }, job.error)],
    ["Rule", rule ? el("div", {}, el("span", { className: "id" }, rule.id), " · ", ...describeRule(rule)) : noRule],
    ["Time", moment(job.execution_at, true)],
    ["Retry", job.retry_at && job.status === "planned" && moment(job.retry_at, true)],
    ["Priority", job.priority?.toString()],
    ["Repeats", repeats(job)],
    ["Next", job.next && el("div", {}, ...job.next.map((time) => el("div", {}, moment(time, true))))],
  ];
  const list = facts.flatMap(([name, value]) => (value ? [el("dt", {}, name), el("dd", {}, value)] : []));
  // A cancel stores the attempt at once, though it may go on for a while.
  const ended = (job.attempts ?? []).filter((attempt) => attempt.started_at !== job.running?.started_at);
  const attempts = [...(job.running ? [renderRunning(job.running)] : []), ...ended.map(renderAttempt).reverse()];
  /** @param {string} text */
  const none = (text) => el("p", { className: "quiet" }, text);
  return [
    el("dl", {}, ...list),
    el("h3", {}, "Attempts"),
    el("div", {}, ...(attempts.length > 0 ? attempts : [none("None yet")])),
    el("h3", {}, "Payload"),
    job.payload === undefined ? none("None") : el("pre", { tabIndex: 0 }, JSON.stringify(job.payload, null, 2)),
    ...(job.result === undefined ? [] : [el("h3", {}, "Result"), el("pre", { tabIndex: 0 }, JSON.stringify(job.result, null, 2))]),
  ];
}

/** @param {import("./api.js").Running} running */
function renderRunning({ attempt, started_at: start, output, pid, worker, progress }) {
  return el(
    "div",
    { className: "attempt" },
    el("p", {}, status("running"), ` · attempt ${attempt}${pid ? ` · process ${pid}` : ""}${worker ? ` · held by ${worker}` : ""} · started `, moment(start)),
    progress !== undefined && renderProgress(progress),
    output && el("pre", { id: "live", tabIndex: 0 }, output),
  );
}

/** A bar if it has the numbers `done` and `total`. @param {unknown} progress */
function renderProgress(progress) {
  const { done, total } = Object(progress);
  if (typeof done !== "number" || typeof total !== "number" || total <= 0) return el("p", {}, JSON.stringify(progress));
  return el("p", {}, el("progress", { max: total, value: done, ariaLabel: "Progress" }), ` ${done} of ${total}`);
}

/** @param {import("./api.js").Attempt} attempt */
function renderAttempt({ number, rule, started_at: start, duration_ms: ms, success, error, output }) {
  const result = status(success ? "executed" : "failed");
  return el(
    "div",
    { className: "attempt" },
    el("p", {}, result, ` · attempt ${number}${rule ? ` by ${rule}` : ""} · took ${duration(ms)} · `, moment(start)),
    error && el("p", {}, error),
    output && el("pre", { tabIndex: 0 }, output),
  );
}

addEventListener("keydown", (event) => {
  if (event.key === "Escape" && here().job && !document.querySelector("dialog[open]")) go({ ...here(), job: "" });
});
