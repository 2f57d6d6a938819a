// The counts by status, and the list of jobs with its filters.

import { Pages, askForRefresh, change, pathOf } from "./api.js";
import { button, byId, confirmRemoval, el, part, row, show, status } from "./dom.js";
import { count, moment, repeats } from "./format.js";
import { openJob } from "./job.js";

const STATUSES = ["planned", "triggered", "executed", "failed"];
const TYPING_PAUSE_MS = 150;

const prefix = byId("prefix", HTMLInputElement);
const wanted = byId("status", HTMLSelectElement);
const pages = new Pages("jobs", render);

export async function refreshJobs() {
  const isFiltered = prefix.value || wanted.value;
  await pages.refresh({ prefix: prefix.value, status: wanted.value });
  part("jobs-empty").textContent = isFiltered ? "No job matches these filters." : "No jobs yet.";
}

/** @param {Record<string, number>} counts */
export function showCounts(counts) {
  /** @param {string} name */
  const card = (name) => {
    const onclick = () => {
      wanted.value = wanted.value === name ? "" : name;
      filter();
    };
    const properties = { className: "card count", ariaLabel: `Show ${name} jobs`, ariaPressed: `${wanted.value === name}` };
    const number = el("strong", { id: `count-${name}` }, count(counts[name]));
    const element = el("button", { ...properties, type: "button", onclick }, status(name), number);
    element.setAttribute("aria-describedby", number.id);
    return element;
  };
  show(part("counts"), STATUSES.map(card));
}

/** @param {import("./api.js").Job} job */
function render(job) {
  const { id } = job;
  const path = pathOf("jobs", id);
  const run = () => change("POST", pathOf("jobs", id, "/run"), `${id} is due now`);
  const remove = async () => (await confirmRemoval(`Remove the job ${id}?`)) && change("DELETE", path, `Removed ${id}`);
  return row(
    [button(id, `Open ${id}`, () => openJob(id), "link id")],
    [status(job.status)],
    [moment(job.execution_at)],
    [repeats(job) || undefined],
    [button("Run now", `Run now: ${id}`, run, "writes"), button("Remove", `Remove job ${id}`, remove, "writes")],
  );
}

function filter() {
  pages.rewind();
  askForRefresh();
}

let typingTimer = 0;
prefix.oninput = () => {
  clearTimeout(typingTimer);
  typingTimer = setTimeout(filter, TYPING_PAUSE_MS);
};
wanted.onchange = filter;
