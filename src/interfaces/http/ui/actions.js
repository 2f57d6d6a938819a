// What can be done to one job or rule, and to the hold.

import { Failure, asFailure, pathOf, send, withQuery, write } from "./api.js";
import { NothingChanged, action, ask } from "./dialogs.js";
import { counted, date, duration } from "./format.js";
import { node } from "./reads.js";
import { isCancelled, isOpen, isReplaced, repeats } from "./words.js";

/** @typedef {import("./api.js").Job} Job */

export const LEAVES_BATCH = "A job that needs the batch does not wait for a member that is removed, so it may start at once.";
const RUN_HAS_ENDED = "that run has ended meanwhile, and the job's next run is left as it is";

/** Those that fit the job as it is. @param {Job} job */
export function jobButtons(job) {
  const { id, status } = job;
  if (node().read_only) return [];
  const hasLeftFiles = isCancelled(job) && job.error !== "cancelled";
  const mayCancel = job.running && isCancelled(job) && status !== "triggered" ? job.running.worker : isOpen(job) || job.running;
  const verb = job.paused ? "Resume" : "Pause";
  return [
    status === "failed" && !hasLeftFiles && action("Retry", `Retry ${id}`, () => post("jobs", id, "retry", `${id} is planned again.`)),
    status !== "triggered" && !hasLeftFiles && action("Run now", `Run now: ${id}`, () => runNow(job)),
    (job.paused || (repeats(job) ? isOpen(job) : status === "planned")) &&
      action(verb, `${verb} ${id}`, () => post("jobs", id, verb.toLowerCase(), `${verb}d ${id}.`), { "data-pair": "pause" }),
    Boolean(mayCancel) && (isSkip(job) ? action("Skip", `Skip the next run of ${id}`, () => cancel(job)) : action("Cancel", `Cancel ${id}`, () => cancel(job))),
    !job.from_file && !job.is_removed && action("Remove", `Remove ${id}`, () => remove(id)),
  ];
}

/** @param {import("./api.js").RuleState} state */
export function ruleButtons({ rule: { id, paused }, from_file: isFromFile }) {
  const verb = paused ? "Resume" : "Pause";
  const toggle = () => post("rules", id, verb.toLowerCase(), `${verb}d the rule ${id}.`);
  if (node().read_only) return [];
  return [action(verb, `${verb} the rule ${id}`, toggle, { "data-pair": "pause" }), !isFromFile && action("Remove", `Remove the rule ${id}`, () => removeRule(id))];
}

/** Holds everything, or ends the hold. */
export function holdButton() {
  const { held, namespace, read_only: isReadOnly } = node();
  const [text, lines, done] = held
    ? ["End the hold", ["Jobs that are due start at once, and those past their rule's max_late expire."], "The hold has ended."]
    : ["Hold everything", ["No job starts until the hold is ended, also after a restart. Running attempts go on, and writes are taken."], "Everything is held."];
  const toggle = async () => (await ask({ title: `${text}?`, lines, yes: text })) && write(held ? "DELETE" : "POST", "hold").then(() => done);
  return !namespace && !isReadOnly && action(text, text, toggle);
}

/** A read that an action makes before it changes anything. @param {string} path @param {object} [body] */
export function look(path, body) {
  return send(path, body && { method: "POST", body: JSON.stringify(body) })
    .then(JSON.parse)
    .catch((error) => {
      const failure = asFailure(error);
      throw new NothingChanged(failure.code === "not_found" ? "it is no longer there" : failure.message);
    });
}

/** @param {"jobs" | "rules"} kind @param {string} id @param {string} verb @param {string} done */
const post = (kind, id, verb, done) => write("POST", pathOf(kind, id, `/${verb}`)).then(() => done);

/**
 * Asks about the job as it now is. If the question would be another by the time it is answered, it asks that one too.
 * @param {string} id @param {(job: Job) => Parameters<typeof ask>[0]} questionFor
 * @returns {Promise<{job: Job, chosen: Set<string>} | undefined>}
 */
async function askAbout(id, questionFor) {
  /** @type {Job} */
  let job = await look(pathOf("ui/api/jobs", id));
  for (let change = ""; ; change = "The job has changed since you were asked.") {
    const question = questionFor(job);
    const chosen = await ask({ ...question, lines: [change, ...(question.lines ?? [])] });
    if (!chosen) return undefined;
    job = await look(pathOf("ui/api/jobs", id));
    if (JSON.stringify(questionFor(job)) === JSON.stringify(question)) return { job, chosen };
  }
}

/** @param {Job} seen */
async function runNow(seen) {
  const { id } = seen;
  /** @param {Job} job */
  const question = (job) => {
    if (job.status === "triggered") throw new NothingChanged("the job has started meanwhile");
    const effect = job.status !== "planned" ? "It has finished. It runs again, with a new run id." : "It will then not run at its own time.";
    return { title: `Run ${id} now?`, lines: [effect, (job.needs_status || job.needs_batch) && "It does not wait for what it needs."], yes: "Run now" };
  };
  const done = seen.paused ? `${id} is due, and runs once it is resumed.` : `${id} is due now.`;
  return (repeats(seen) || (await askAbout(id, question))) && post("jobs", id, "run", done);
}

/** It cancels the run that the page showed, and never a later one. @param {Job} seen */
async function cancel(seen) {
  const { id } = seen;
  /** @param {Job} job */
  const question = (job) => {
    const { running } = job;
    if (!isOpen(job) && !running) throw new NothingChanged("the job has finished meanwhile");
    const hasLostItsAttempt = isReplaced(seen) && !running;
    if (hasLostItsAttempt || job.execution_at !== seen.execution_at) throw new NothingChanged(RUN_HAS_ENDED);
    const what = isSkip(job) ? "Skip the next run of" : isReplaced(job) ? "Cancel the earlier attempt of" : repeats(job) ? "Cancel the current run of" : "Cancel";
    return {
      title: `${what} ${id}?`,
      lines: [
        running || job.status === "triggered" ? "It is running. Its attempt is stopped, and not retried." : `The run of ${date(job.execution_at)} will not be made.`,
        isReplaced(job) ? "The job was replaced while that attempt ran. The new job stays as it is." : repeats(job) && "Its schedule goes on.",
      ],
      choices: [Boolean(running?.worker) && { name: "force", label: "End the worker's claim at once, as for a worker that has died" }],
      yes: isSkip(job) ? "Skip it" : "Cancel it",
    };
  };
  const answer = await askAbout(id, question);
  if (!answer) return false;
  const { job, chosen } = answer;
  await write("POST", pathOf("jobs", id, "/cancel"), { run_id: job.running?.run_id ?? job.run_id, force: chosen.has("force") }).catch((error) => {
    if (error.code !== "conflict") throw error;
    throw new NothingChanged(error.message.includes("current run") ? RUN_HAS_ENDED : error.message);
  });
  return `${isSkip(job) ? "Skipped the next run of" : isReplaced(job) ? "Cancelled the earlier attempt of" : "Cancelled"} ${id}.`;
}

/** Whether a cancel would skip a run that has not begun. @param {Job} job */
const isSkip = (job) => repeats(job) && job.status === "planned" && !job.running && !job.retry_at;

/** @param {string} id */
async function remove(id) {
  const answer = await askAbout(id, (job) => ({
    title: `Remove ${id}?`,
    lines: [
      job.running && "It is running. Removing it does not stop that attempt.",
      repeats(job) && "It is a recurring job, so this deletes its schedule.",
      job.needed_by && "Other jobs need it. Those that still wait for it may fail.",
      job.batch && `It is in the batch ${job.batch}. ${LEAVES_BATCH}`,
    ],
    choices: [Boolean(job.running) && { name: "cancel", label: "Cancel the attempt too", isChosen: true }],
    yes: "Remove",
  }));
  if (!answer) return false;
  const { job: { running }, chosen } = answer;
  await write("DELETE", pathOf("jobs", id));
  if (!running) return `Removed ${id}.`;
  if (!chosen.has("cancel")) return `Removed ${id}. Its attempt goes on.`;
  return write("POST", pathOf("jobs", id, "/cancel"), { run_id: running.run_id }).then(
    () => `Removed ${id}, and cancelled its attempt.`,
    (error) => {
      if (error.code === "not_found") return `Removed ${id}. Its attempt had ended.`;
      throw new Failure(`the job is removed, but its attempt may go on, since ${error.message}`, 0);
    },
  );
}

/** @param {string} id */
async function removeRule(id) {
  /** @type {[import("./api.js").RuleState, import("./api.js").JobsPage]} */
  const [{ successor }, { by_status: jobs }] = await Promise.all([look(pathOf("ui/api/rules", id)), look(withQuery("ui/api/jobs", { rule: id }))]);
  const left = jobs.planned + jobs.triggered;
  const fate = successor === null
    ? `${left === 1 ? "is" : "are"} left without a rule. Once it is due, such a job waits ${duration(node().rule_wait_ms)} for one, and then fails.`
    : `${left === 1 ? "goes" : "go"} to ${successor ? `the rule ${successor}` : "a rule outside this token's namespace"}.`;
  const lines = [left > 0 ? `Its ${counted(left, "unfinished job")} ${fate}` : "It has no unfinished job.", jobs.triggered > 0 && "Attempts that are under way go on."];
  return (await ask({ title: `Remove the rule ${id}?`, lines, yes: "Remove" })) && write("DELETE", pathOf("rules", id)).then(() => `Removed the rule ${id}.`);
}
