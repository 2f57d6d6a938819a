// What the state of a job or a rule is called, and why it is so.

import { count, date, duration, sentence } from "./format.js";
import { link } from "./place.js";
import { node } from "./reads.js";
import { linkTo } from "./widgets.js";

/** @typedef {import("./api.js").Job} Job */

/** Why a job waits, in a few words. @type {Record<string, string>} */
const BRIEFLY = {
  held: "everything is held",
  paused: "its rule is paused",
  needs: "needs not finished",
  previous_run: "an attempt still runs",
  concurrency: "rule at its limit",
  rate: "rule at its rate",
  key: "key at its limit",
  workers: "no slot is free",
  webhooks: "too many webhooks",
  open_runs: "too many open runs",
  memory: "no memory is free",
  quota: "quota reached",
  workers_busy: "workers are busy",
  no_worker: "no worker is asking",
  no_rule: "no rule matches",
  order: "behind an earlier job",
};

/** Each follows "Its rule", and the rule's id. @type {Record<string, string>} */
const OF_RULE = {
  paused: " is paused.",
  concurrency: " has as many attempts under way as its limit allows.",
  rate: " starts jobs no faster than its rate.",
  key: " allows no more attempts for this job's key, at once or in this time.",
  workers: " has its share of the daemon's slots for processes.",
  webhooks: " has its share of the daemon's webhooks in flight.",
  open_runs: " has its share of the daemon's open runs.",
  workers_busy: " has workers, and they are all busy with other jobs.",
  no_worker: " has no worker that asks for its jobs.",
  order: " keeps its jobs in order, and an earlier one that was turned away goes first.",
};

/** Where a rule's present limit comes from. @type {Record<string, string>} */
export const LIMITED_BY = {
  concurrency: "set by its concurrency",
  default: "the default for its runner",
  receiver: "what its receiver has been found to take",
  overload: "lowered, since its receiver is overloaded",
  down: "a trickle, since its receiver is down",
  workers: "its share of the slots for processes",
  webhooks: "its share of the webhooks in flight",
  open_runs: "its share of the open runs",
  quota: "set by its namespace's quota",
};

/** @param {Job} job */
export const repeats = (job) => Boolean(job.every || job.cron);

/** @param {Job} job */
export const isOpen = (job) => job.status === "planned" || job.status === "triggered";

/** Whether its last run was ended on purpose. @param {Job} job */
export const isCancelled = ({ error }) => error === "cancelled" || error === "cancelled: the job is in no file any more";

/** How an attempt with this error has ended. @param {string | undefined} error */
export const outcomeOf = (error) => (error === undefined ? "succeeded" : error === "cancelled" ? "cancelled" : "failed");

/** Whether the attempt under way is that of an earlier job with its id. @param {Job} job */
export const isReplaced = (job) => Boolean(job.running) && job.status !== "triggered" && !isCancelled(job);

/** @param {Job} job */
export function stateOf(job) {
  if (job.is_removed) return "removed";
  if (job.status === "triggered") return "running";
  if (job.running && isCancelled(job)) return "stopping";
  if (job.status !== "planned") return isCancelled(job) && job.status === "failed" ? "cancelled" : job.status;
  if (job.paused) return "paused";
  if (job.waiting === "retry" && job.error) return "retrying";
  if (job.waiting === "snoozed") return "snoozed";
  return job.waiting && job.waiting !== "retry" ? "waiting" : "planned";
}

/** What a list says under the job's state. @param {Job} job */
export function whyBriefly(job) {
  if (job.is_removed || isReplaced(job)) return "an attempt still runs";
  if (job.paused) return "the job is paused";
  return stateOf(job) === "waiting" && (BRIEFLY[job.waiting ?? ""] ?? job.waiting);
}

/** The one reason for which the job has not started. @param {Job} job @returns {import("./draw.js").Child} */
export function whyItWaits(job) {
  const { problem, has_history: hasHistory, namespace, rule_wait_ms: ruleWaitMs } = node();
  if (job.paused && job.status === "planned") return "The job is paused.";
  if (job.waiting && problem?.stops === "starts") return `No job starts. ${sentence(problem.cause)}`;
  switch (job.waiting) {
    case undefined:
      return undefined;
    case "held":
      return ["Everything is held.", hasHistory && !namespace && [" The ", link({ view: "history", event: "held,unheld" }, {}, "history"), " says by whom."]];
    case "needs":
      return whatItWaitsFor(job);
    case "retry":
      return "Its next attempt is not due yet.";
    case "snoozed":
      return "Its worker has asked to get it again later.";
    case "previous_run":
      return "An earlier attempt with this id has not ended.";
    case "no_rule":
      return ["None of the ", link({ view: "rules" }, {}, "rules"), ` matches its id. It fails once it has waited ${duration(ruleWaitMs)} for one.`];
    case "memory":
      return ["The daemon has no ", link({}, {}, "memory"), " for more errors or results, or for more of its rule's keys."];
    case "quota":
      return ["Its namespace has as many attempts under way as its ", link({}, {}, "quota"), " allows."];
    default:
      return ["Its rule", job.rule && [" ", linkTo("rule", job.rule)], OF_RULE[job.waiting] ?? ` holds it back: ${job.waiting}.`];
  }
}

/** @param {Job} job */
function whatItWaitsFor({ needs_status: needs = {}, needs_batch: batches = [] }) {
  const [first, ...others] = Object.keys(needs).filter((id) => needs[id] === "planned" || needs[id] === "triggered");
  if (first) return ["It needs ", linkTo("job", first), others.length > 0 ? ` and ${count(others.length)} more, which have` : ", which has", " not finished."];
  const [batch, ...more] = [batches].flat();
  return batch && more.length === 0 ? ["It needs the batch ", linkTo("batch", batch), ", which has not finished."] : "What it needs has not all finished.";
}

/** @param {Job} job */
export function rhythm({ every, cron, tz, until, jitter, missed, from_file: isFromFile }) {
  const beat = [every && `every ${every}`, cron, tz, until && `until ${date(until)}`].filter(Boolean).join(" ");
  return [beat, jitter && `jitter ${jitter}`, missed && `missed: ${missed}`, isFromFile && "from a file"].filter(Boolean).join(" · ");
}
