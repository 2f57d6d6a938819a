// Retrying, cancelling or removing all the jobs of a list.

import { LEAVES_BATCH, look } from "./actions.js";
import { withQuery, write } from "./api.js";
import { action, ask, tell } from "./dialogs.js";
import { count, counted } from "./format.js";

/**
 * @typedef {import("./api.js").Query} Filters
 * @typedef {"Retry" | "Cancel" | "Remove"} Verb
 * @typedef {{once: number, recurring: number, list: import("./api.js").JobsPage}} Found
 *   How many jobs the command would take of those that run once and of the recurring ones, and the whole list.
 */

const DONE = { Retry: "Retried", Cancel: "Cancelled", Remove: "Removed" };
const PATIENCE_MS = 600_000;

/** @param {Verb} verb @param {Filters} filters Those of the list. @param {string} which The same, in words. */
export const bulkButton = (verb, filters, which) => action(`${verb} all…`, `${verb} all`, () => changeAll(verb, filters, which));

/** @param {Verb} verb @param {Filters} filters @param {string} which */
async function changeAll(verb, filters, which) {
  const path = `bulk/${verb.toLowerCase()}`;
  const given = { prefix: "", ...Object.fromEntries(Object.entries(filters).filter(([name, value]) => value && name !== "attempts")) };
  /** @param {boolean} recurring @returns {Promise<number>} */
  const dryRun = async (recurring) => (filters.recurring === `${!recurring}` ? 0 : (await look(path, { ...given, recurring, dry_run: true })).count);
  /** @returns {Promise<Found>} */
  const find = async () => {
    const [once, recurring, list] = await Promise.all([dryRun(false), dryRun(true), look(withQuery("ui/api/jobs", filters))]);
    return { once, recurring, list };
  };
  let [found, change] = [await find(), ""];
  // A list of running jobs is there to stop them, and a retry only takes recurring jobs whose schedule has ended.
  let takesRecurring = verb === "Retry" || filters.recurring === "true" || (verb === "Cancel" && filters.status === "triggered");
  for (;;) {
    const chosen = await ask(question(verb, found, { which, change, takesRecurring, listsAttempts: Boolean(filters.attempts) }));
    if (!chosen) return false;
    if (verb !== "Retry" && found.recurring > 0) takesRecurring = chosen.has("recurring");
    const agreed = taken(found, takesRecurring);
    found = chosen.has("any") ? found : await find();
    if (taken(found, takesRecurring) !== agreed) {
      change = `The number has changed from ${count(agreed)} to ${count(taken(found, takesRecurring))} since you were asked.`;
      continue;
    }
    tell("Working on it…", "unsure");
    const body = { ...given, ...(takesRecurring ? {} : { recurring: false }), ...(chosen.has("any") ? {} : { limit: agreed }) };
    return `${DONE[verb]} ${counted(JSON.parse(await write("POST", path, body, PATIENCE_MS)).count, "job")}.`;
  }
}

/** @param {Found} found @param {boolean} takesRecurring */
const taken = ({ once, recurring }, takesRecurring) => once + (takesRecurring ? recurring : 0);

/** @param {Verb} verb @param {Found} found @param {{which: string, change: string, takesRecurring: boolean, listsAttempts: boolean}} circumstances */
function question(verb, found, { which, change, takesRecurring, listsAttempts }) {
  const { once, recurring, list } = found;
  const recurringLeft = list.recurring - recurring;
  const othersLeft = list.total - list.recurring - once;
  /** @param {number} number @param {string} noun @param {string} why */
  const leftOut = (number, noun, why) => number > 0 && `${counted(number, noun)} ${number === 1 ? "is" : "are"} left out: ${why}.`;
  const some = counted(recurring, "recurring job");
  const words = {
    Retry: {
      lines: [
        leftOut(recurringLeft, "recurring job", "as long as its schedule lasts, such a job runs again at its next time, or at once with its Run now"),
        leftOut(othersLeft, "other job", "only a job that has failed for good is retried, and a cancelled one only from a list of cancelled jobs"),
      ],
      choice: "",
    },
    Cancel: {
      lines: listsAttempts
        ? [leftOut(list.total - once - recurring, "attempt", "its job was cancelled, removed or replaced, or has another rule by now. Use the Cancel in its row")]
        : [leftOut(recurringLeft, "recurring job", "its run was cancelled already, or its schedule has ended"), leftOut(othersLeft, "finished job", "there is nothing to cancel")],
      choice: `Include ${some}: a run that is under way is stopped, and otherwise the next run is skipped`,
    },
    Remove: {
      lines: [
        list.from_files > 0 && `${counted(list.from_files, "recurring job")} from a rule file cannot be removed here. Change the file instead.`,
        list.triggered > 0 && `${count(list.triggered)} of the jobs ${list.triggered === 1 ? "is" : "are"} running. Removing a job does not stop its attempt, so cancel those first.`,
        list.in_batches > 0 && `${count(list.in_batches)} of the jobs ${list.in_batches === 1 ? "is" : "are"} in a batch. ${LEAVES_BATCH}`,
      ],
      choice: `Include ${some}: the schedule of each is deleted`,
    },
  }[verb];
  const offersRecurring = verb !== "Retry" && recurring > 0;
  /** @param {Set<string>} chosen */
  const yes = (chosen) => {
    const number = taken(found, !offersRecurring || chosen.has("recurring"));
    return number > 0 && (chosen.has("any") ? `${verb} all` : `${verb} ${counted(number, "job")}`);
  };
  return {
    title: once + recurring === 0 ? `There is nothing to ${verb.toLowerCase()}` : offersRecurring ? `${verb} these jobs?` : `${verb} ${counted(once + recurring, "job")}?`,
    lines: [change, `The list has ${counted(list.total, "job")} on all its pages.${which && ` Its filters are: ${which}.`}`, ...words.lines],
    choices: [
      offersRecurring && { name: "recurring", label: words.choice, isChosen: takesRecurring },
      Boolean(change) && once + recurring > 0 && { name: "any", label: "Take all that match by then, whatever their number" },
    ],
    yes,
  };
}
