// What can be done to one job, and to all that the filters match.

import { askForRefresh, change, messageOf, pathOf, send } from "./api.js";
import { button, confirm, toast } from "./dom.js";
import { counted } from "./format.js";

/** @typedef {Pick<import("./api.js").Job, "id" | "status" | "every" | "cron" | "running" | "paused" | "from_file">} Subject */

const DONE = { Retry: "Retried", Cancel: "Cancelled", Remove: "Removed" };
/** @param {string} time A duration means that long ago. */
const past = (time) => (/^\d+[a-z]/.test(time) ? `${time} ago` : time);
/** @type {Record<string, (value: string) => string>} */
const FILTERS = {
  prefix: (prefix) => `whose id starts with “${prefix}”`,
  status: (status) => `that is ${status}`,
  failing: () => "whose last run failed",
  since: (time) => `that last ran ${past(time)} or later`,
  before: (time) => `that last ran earlier than ${past(time)}`,
};

/** @param {Subject} job */
export function cancelButton({ id, every, cron, running, status }) {
  const isRunning = running || status === "triggered";
  const note = isRunning ? "Its attempt is stopped, and not retried." : "That run will not be made.";
  const question = every || cron ? `Cancel the ${isRunning ? "current" : "next"} run of ${id}?` : `Cancel ${id}?`;
  const cancel = async () =>
    (await confirm(question, "Cancel it", note)) && change("POST", pathOf("jobs", id, "/cancel"), `Cancelled ${id}`);
  return button("Cancel", `Cancel ${id}`, cancel, "writes");
}

/** Those that fit the job as it is. @param {Subject} job */
export function jobButtons(job) {
  const { id, status } = job;
  const repeats = job.every || job.cron;
  const consequence = status === "planned" ? "It will then not run at its own time." : "It runs again, with a new run id.";
  const run = async () =>
    (repeats || (await confirm(`Run ${id} now?`, "Run now", consequence))) &&
    change("POST", pathOf("jobs", id, "/run"), `${id} is due now`);
  const retry = () => change("POST", pathOf("jobs", id, "/retry"), `${id} is being retried`);
  const remove = async () =>
    (await confirm(`Remove the job ${id}?`, "Remove")) && change("DELETE", pathOf("jobs", id), `Removed ${id}`);
  const verb = job.paused ? "Resume" : "Pause";
  const pause = () => change("POST", pathOf("jobs", id, `/${verb.toLowerCase()}`), `${verb}d ${id}`);
  const isOpen = status === "planned" || status === "triggered";
  const buttons = [
    status === "failed" && button("Retry", `Retry ${id}`, retry, "writes"),
    Boolean(job.paused || (isOpen && repeats)) && button(verb, `${verb} job ${id}`, pause, "writes"),
    isOpen && cancelButton(job),
    status !== "triggered" && button("Run now", `Run now: ${id}`, run, "writes"),
    !job.from_file && button("Remove", `Remove job ${id}`, remove, "writes"),
  ].filter((fits) => fits !== false);
  // A refresh keeps a button that looks the same, and what this one asks depends on these.
  buttons.forEach((each) => (each.dataset.about = `${status} ${Boolean(repeats)}`));
  return buttons;
}

/** @param {keyof DONE} verb @param {Record<string, string>} filters With a prefix. */
export async function changeAll(verb, filters) {
  const given = Object.fromEntries(Object.entries(filters).filter(([name, value]) => value || name === "prefix"));
  /** @param {object} more @returns {Promise<number>} */
  const ask = async (more) =>
    (await (await send("POST", `bulk/${verb.toLowerCase()}`, JSON.stringify({ ...given, ...more }))).json()).count;
  const which = { Retry: "failed ", Cancel: "unfinished ", Remove: "" }[verb];
  try {
    const found = await ask({ dry_run: true });
    const described = Object.entries(given).flatMap(([name, value]) => (value ? [FILTERS[name](value)] : []));
    const note = `That is every ${which}job ${described.length > 0 ? described.join(", and ") : "that this page can see"}${verb === "Retry" ? ", except the cancelled ones" : ""}.`;
    if (found === 0) {
      toast(`No ${which}job matches these filters`);
    } else if (await confirm(`${verb} ${counted(found, "job")}?`, `${verb} ${counted(found, "job")}`, note)) {
      // No more are taken than were agreed to.
      toast(`${DONE[verb]} ${counted(await ask({ limit: found }), "job")}`);
    }
  } catch (error) {
    toast(`Refused: ${messageOf(error)}`);
  }
  askForRefresh();
}
