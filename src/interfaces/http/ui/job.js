// The page of one job.

import { jobButtons } from "./actions.js";
import { pathOf } from "./api.js";
import { h } from "./draw.js";
import { count, date, moment, momentAndDate, took } from "./format.js";
import { entryPlace, historyCard, readHistory } from "./history.js";
import { progressBar } from "./jobs.js";
import { memberAsStored } from "./json.js";
import { link } from "./place.js";
import { node, read } from "./reads.js";
import { OUTPUT_BYTES, card, empty, facts, fills, linkTo, output, pageHead, status, whenRead } from "./widgets.js";
import { isCancelled, isReplaced, outcomeOf, repeats, rhythm, stateOf, whyItWaits } from "./words.js";

/** @typedef {import("./api.js").Job} Job */

const LIVE_PAUSE_MS = 500;
const STRIP_ATTEMPTS = 48;
/** The daemon names no more of the jobs that need another. */
const MOST_DEPENDENTS = 20;

/** @param {string} id */
export function jobPage(id) {
  /** @type {import("./reads.js").Read<Job>} */
  const reply = read(pathOf("ui/api/jobs", id));
  const job = reply.value;
  if (job?.running) reply.pauseMs = LIVE_PAUSE_MS;
  const isReadable = !reply.failure || reply.failure.code === "not_found" || reply.isStale;
  const history = isReadable && historyCard({ id });
  const head = pageHead("Job", id, job && status(stateOf(job)), job && jobButtons(job));
  if (!job) {
    const absent = `There is no job with this id${node().has_history ? " now. If there was one, its history is below" : ""}.`;
    return [head, h("section.card", { id: "job", "aria-label": "The job" }, whenRead(reply, () => false, absent)), history];
  }
  /** @param {string} name */
  const json = (name) => {
    const text = memberAsStored(reply.text, name.toLowerCase());
    return text !== undefined && card(name.toLowerCase(), name, false, h("div.scroller.from-top", { tabindex: 0, role: "group", "aria-label": name }, h("pre", {}, text)));
  };
  const side = [card("job", "Details", false, details(job)), flow(job)];
  const main = [repeats(job) && strip(job), card("attempts", "Attempts", false, attempts(job, reply.text)), json("Result"), json("Payload")];
  return [head, h("div.columns", { key: "columns" }, h("div.stack", {}, side), h("div.stack", {}, main)), history];
}

/** @param {string[] | undefined} ids */
export function dependents(ids) {
  const more = ids?.length === MOST_DEPENDENTS && h("li.quiet", {}, "and perhaps more");
  return ids && ids.length > 0 && h("ul", {}, ids.map((id) => h("li", { key: id }, linkTo("job", id))), more);
}

/** @param {Job} job */
function details(job) {
  const coming = job.next?.filter((time) => time !== job.execution_at).slice(0, 3) ?? [];
  return facts([
    ["Waiting", whyItWaits(job)],
    ["Attempt", (job.is_removed || isReplaced(job)) && `The job was ${job.is_removed ? "removed" : "replaced"} while this attempt ran, and the attempt has not ended.`],
    ["Paused", job.paused && job.status !== "planned" && "It starts no further attempt until it is resumed."],
    [isCancelled(job) ? "Last run" : "Error", job.error && h(isCancelled(job) ? "span" : "span.bad", {}, job.error)],
    ["Rule", job.rule ? linkTo("rule", job.rule) : job.rule === null ? h("span.bad", {}, "None matches this id") : "One outside this token's namespace"],
    ["Due", momentAndDate(job.execution_at)],
    ["Next attempt", job.retry_at && momentAndDate(job.retry_at)],
    ["With jitter", job.jitter && job.status === "planned" && !job.retry_at && momentAndDate(job.due_at)],
    ["Repeats", rhythm(job)],
    ["Then", coming.length > 0 && h("ul", {}, coming.map((time) => h("li", {}, momentAndDate(time))))],
    ["Priority", `${job.priority ?? 0}`],
    ["Run id", h("code", {}, job.run_id)],
  ]);
}

/** What it needs, and what needs it. @param {Job} job */
function flow({ batch, needs_status: needs, needs_batch: batches, run_if: runIf, needed_by: neededBy }) {
  const needed = Object.entries(needs ?? {}).map(([id, state]) => h("li", { key: id }, linkTo("job", id), " ", status(state === "triggered" ? "running" : state)));
  return (batch || needs || batches || neededBy) && card("flow", "Flow", false, facts([
    ["Needs", needs && h("ul", {}, needed)],
    ["Needs batch", batches && h("ul", {}, [batches].flat().map((name) => h("li", { key: name }, linkTo("batch", name))))],
    ["Runs", (needs || batches) && (runIf === "finished" ? "Once those have finished, however they end" : "Once those have succeeded")],
    ["In batch", batch && linkTo("batch", batch)],
    ["Needed by", dependents(neededBy)],
  ]));
}

/** The recent attempts and missed runs of a recurring job, the oldest first. @param {Job} job */
function strip(job) {
  const fromHistory = node().has_history ? readHistory({ id: job.id, event: "attempt,missed", limit: `${STRIP_ATTEMPTS}` }).value?.entries.toReversed() : undefined;
  /** @type {{at: string, event?: string, cursor?: string, id?: string, duration_ms?: number, error?: string}[]} */
  const runs = fromHistory ?? job.attempts?.map((attempt) => ({ ...attempt, at: attempt.started_at })) ?? [];
  const times = runs.flatMap((run) => run.duration_ms ?? []).sort((one, other) => one - other);
  const longest = times.at(-1) ?? 0;
  /** @param {(typeof runs)[0]} run */
  const outcome = ({ event, error }) => (event === "missed" ? "missed" : outcomeOf(error));
  const marks = runs.map((run) => {
    const text = `${date(run.at)}: ${outcome(run)}${run.duration_ms === undefined ? "" : ` after ${took(run.duration_ms)}`}`;
    const column = h("div", { style: { height: `${12 + (88 * (run.duration_ms ?? 0)) / (longest || 1)}%` } });
    // The history below leads to the same entries by keyboard.
    const props = { key: run.cursor ?? run.at, class: outcome(run), title: text, "aria-label": text, tabindex: -1 };
    return run.cursor ? link(entryPlace(run.cursor, job.id), props, column) : h("span", { ...props, role: "img", tabindex: false }, column);
  });
  const tally = ["succeeded", "failed", "missed", "cancelled"].flatMap((name) => {
    const number = runs.filter((run) => outcome(run) === name).length;
    return number > 0 ? [`${count(number)} ${name}`] : [];
  });
  const speed = times.length > 0 && ` · typically ${took(times[Math.floor(times.length / 2)])}, at most ${took(longest)}`;
  const summary = h("span.quiet", {}, tally.join(", "), speed);
  return card("strip", "Recent runs", summary, runs.length > 0 ? h("div.strip", { steady: "rows" }, marks) : empty("It has not run yet."));
}

/** The latest first. @param {Job} job @param {string} json */
function attempts({ running, attempts = [] }, json) {
  // A cancel stores the attempt at once, though it may go on for a while.
  const ended = attempts.filter((attempt) => attempt.started_at !== running?.started_at).toReversed();
  if (!running && ended.length === 0) return empty("The job has no attempt to show.");
  return [running && runningAttempt(running, json), ended.map((attempt, place) => endedAttempt(attempt, place === 0))];
}

/** @param {import("./api.js").Running} running @param {string} json */
function runningAttempt({ attempt, started_at: start, output: text, output_bytes: printed, pid, worker, progress }, json) {
  const about = [`attempt ${attempt}`, pid && `process ${pid}`, worker && `held by ${worker}`].filter(Boolean).join(" · ");
  const done = progress !== undefined && (progressBar(progress) || h("pre", {}, memberAsStored(json, "running", "progress")));
  const summary = h("summary", {}, status("running"), h("span", {}, about), h("span.quiet", {}, "started ", moment(start)));
  const isCut = printed > new TextEncoder().encode(text).length;
  return h("details.attempt", { key: start, id: "live", startsOpen: true }, summary, done, text ? output(text, isCut) : h("p.quiet", {}, "No output yet."));
}

/** @param {import("./api.js").Attempt} attempt @param {boolean} startsOpen */
function endedAttempt({ number, started_at: start, duration_ms: ms, error, output: text }, startsOpen) {
  const outcome = status(outcomeOf(error));
  const summary = h("summary", {}, outcome, h("span", {}, `attempt ${number} · took ${took(ms)}`), h("span.quiet", {}, momentAndDate(start)));
  const printed = text ? output(text, fills(text, OUTPUT_BYTES)) : h("p.quiet", {}, "No output.");
  return h("details.attempt", { key: start, startsOpen }, summary, error && h("p.bad", {}, error), printed);
}
