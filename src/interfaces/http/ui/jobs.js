// The lists of jobs, with their filters.

import { jobButtons } from "./actions.js";
import { withQuery } from "./api.js";
import { bulkButton } from "./bulk.js";
import { h } from "./draw.js";
import { count, lastLine, moment, past, withZone } from "./format.js";
import { here, link } from "./place.js";
import { node, read } from "./reads.js";
import { MOST_RANKED_PAGES, bar, chip, choice, lines, linkTo, pageHead, pager, prefixBox, status, table, whenRead } from "./widgets.js";
import { isCancelled, isReplaced, rhythm, stateOf, whyBriefly } from "./words.js";

/**
 * @typedef {import("./api.js").Job} Job
 * @typedef {import("./api.js").Query} Filters
 * @typedef {{name: string, which: string, empty: string, fixed: Filters, order?: string, controls: string[],
 *   verbs: import("./bulk.js").Verb[]}} JobsView `controls` are the filters that have a control in it.
 */

/** The filters that hold for all the views, and so for the counts on their tabs. */
const SHARED = ["prefix", "rule", "batch", "recurring"];
/** Each filter in words. @type {Record<string, (value: string) => string>} */
export const FILTERS = {
  prefix: (prefix) => `id starts with “${prefix}”`,
  rule: (rule) => `rule ${rule}`,
  batch: (batch) => `batch ${batch}`,
  recurring: (is) => (is === "true" ? "recurring" : "not recurring"),
  status: (name) => (name === "triggered" ? "running" : name),
  failing: (is) => (is === "true" ? "last run failed" : "last run did not fail"),
  cancelled: (is) => (is === "true" ? "cancelled" : "not cancelled"),
  pending: (is) => (is === "true" ? "due and waiting to start" : "not waiting to start"),
  since: (time) => `last ran ${past(time)} or later`,
  before: (time) => `last ran earlier than ${past(time)}`,
  late: (time) => `due for ${time} or longer`,
};
/** @type {Record<string, JobsView>} */
export const VIEWS = {
  all: { name: "All", which: "", empty: "No jobs yet.", fixed: {}, controls: ["status", "cancelled", "since"], verbs: ["Retry", "Cancel", "Remove"] },
  running: { name: "Running", which: "running", empty: "Nothing is running.", fixed: { status: "triggered" }, controls: [], verbs: ["Cancel"] },
  failing: {
    name: "Failing",
    which: "the last attempt failed",
    empty: "Nothing is failing.",
    fixed: { failing: "true", cancelled: "false" },
    order: "recent",
    controls: ["since"],
    verbs: ["Retry", "Cancel", "Remove"],
  },
  late: { name: "Late", which: "", empty: "Nothing is late.", fixed: {}, controls: ["late"], verbs: ["Cancel", "Remove"] },
  next: { name: "Planned", which: "planned", empty: "Nothing is planned.", fixed: { status: "planned" }, order: "next", controls: [], verbs: ["Cancel", "Remove"] },
};

export const jobsPage = () => [pageHead("", "Jobs"), jobList()];

/** The list that the URL asks for. */
export function jobList() {
  const place = here();
  const key = Object.hasOwn(VIEWS, place.view ?? "") ? (place.view ?? "") : "all";
  const view = VIEWS[key];
  const usualLate = `${node().late_ms / 60_000}m`;
  const names = key === "running" ? SHARED : Object.keys(FILTERS).filter((name) => !(name in view.fixed));
  const chosen = Object.fromEntries(names.flatMap((name) => (place[name] ? [[name, spelling(name, place[name])]] : [])));
  /** @type {Filters} */
  const given = key === "late" ? { late: usualLate, ...chosen } : chosen;
  const filters = { ...given, ...view.fixed, since: withZone(given.since), before: withZone(given.before) };
  const query = { ...filters, attempts: key === "running" ? "true" : "" };
  /** @type {import("./reads.js").Read<import("./api.js").JobsPage>} */
  const page = read(withQuery("ui/api/jobs", { ...query, order: view.order, page: place.page }));

  /** @type {Record<string, import("./draw.js").Child>} */
  const controls = {
    status: choice("status", "Status", { "": "Any status", planned: "planned", triggered: "running", executed: "executed", failed: "failed" }),
    cancelled: choice("cancelled", "Cancelled", { "": "With cancelled", true: "Only cancelled", false: "Not cancelled" }),
    since: choice("since", "Last run", { "": "Any last run", "15m": "Ran in the last 15m", "1h": "Ran in the last hour", "24h": "Ran in the last 24h" }, (time) => `Ran since ${past(time)}`),
    late: choice("late", "How late", { [usualLate]: `Due for over ${usualLate}`, "0s": "Due at all", "10m": "Due for over 10m", "1h": "Due for over 1h", "1d": "Due for over 1d" }, (time) => `Due for over ${time}`),
  };
  const kinds = choice("recurring", "Kind", { "": "Any kind", false: "Run once", true: "Recurring" });
  const chips = Object.entries(chosen).filter(([name]) => !["prefix", "batch", "recurring", ...view.controls].includes(name));
  const which = [view.which, ...Object.entries(given).map(([name, value]) => FILTERS[name](value ?? ""))].filter(Boolean).join("; ");
  const { namespace } = node();
  const isOutside = place.prefix && !place.prefix.startsWith(namespace) && !namespace.startsWith(place.prefix);
  const ifEmpty = isOutside ? `This token sees only ids that start with “${namespace}”.` : Object.keys(chosen).some((name) => name !== "batch") || (key === "all" && chosen.batch) ? "No job matches these filters." : view.empty;
  return h(
    "section.card.flush",
    { key: "jobs", id: "jobs", "aria-label": "List of jobs" },
    tabs(key, page.value?.by_view),
    h("div.filters", {}, prefixBox("Id starts with"), kinds, view.controls.map((name) => controls[name]), chips.map(([name, value]) => chip(name, FILTERS[name](value)))),
    h(
      "div.tools",
      {},
      h("div.buttons", {}, !node().read_only && view.verbs.map((verb) => bulkButton(verb, query, which))),
      pager(page.value?.total, "jobs", view.order || key === "running" ? MOST_RANKED_PAGES : Infinity),
    ),
    whenRead(page, ({ rows }) =>
      key === "running"
        ? table("jobs", ["Id", "Attempt", "Started", "Progress and output", ""], rows.map(runningRow), ifEmpty)
        : table("jobs", ["Id", "State", "Due", "Last run", ""], rows.map(jobRow), ifEmpty)),
  );
}

/** The state of a job's last run, with its error. @param {Job} job */
export function lastRun(job) {
  const cause = isCancelled(job) ? (job.status === "planned" ? "skipped or cancelled" : job.error) : job.error && h("span.bad", { title: job.error }, job.error);
  return lines(job.last_run_at ? moment(job.last_run_at) : h("span.quiet", {}, "none"), cause);
}

/** A bar, if the progress has the numbers `done` and `total`. @param {unknown} progress */
export function progressBar(progress) {
  const { done, total } = Object(progress);
  const isCounted = typeof done === "number" && typeof total === "number" && total > 0 && done >= 0;
  return isCounted && h("div.progress", {}, bar("Progress", [["running", Math.min(done, total)]], total), `${count(done)} of ${count(total)}`);
}

/** The API's spelling of a filter's value. @param {string} name @param {string} value */
function spelling(name, value) {
  if (!["recurring", "status", "failing", "cancelled", "pending"].includes(name)) return value;
  return value.toLowerCase().replace(/^running$/, "triggered");
}

/** @param {string} current @param {Record<string, number>} [counts] */
function tabs(current, counts) {
  const shared = Object.fromEntries(SHARED.map((name) => [name, here()[name]]));
  const links = Object.entries(VIEWS).map(([view, { name }]) => {
    const badge = h(`span.badge.${counts?.[view] ? view : "none"}`, {}, counts ? count(counts[view]) : "");
    return link({ view, ...shared }, { id: `tab-${view}`, "aria-current": view === current && "page" }, name, " ", badge);
  });
  return h("nav.tabs", { "aria-label": "Views of jobs" }, links);
}

/** @param {Job} job @returns {[string, import("./draw.js").Child[]]} */
function jobRow(job) {
  const about = [rhythm(job), job.priority && `priority ${job.priority}`].filter(Boolean).join(" · ");
  const due = lines(moment(job.status === "planned" ? job.due_at : job.execution_at), job.retry_at && job.error && "next attempt");
  return [job.id, [lines(linkTo("job", job.id), about), lines(status(stateOf(job)), stateOf(job) !== "paused" && whyBriefly(job)), due, lastRun(job), buttons(job)]];
}

/** @param {Job} job @returns {[string, import("./draw.js").Child[]]} */
function runningRow(job) {
  const { attempt = 0, worker, started_at: start, output = "", progress } = job.running ?? {};
  const line = output && h("code", {}, lastLine(output));
  const done = progress !== undefined && (progressBar(progress) || h("code", {}, JSON.stringify(progress)));
  const notes = [job.is_removed && "job removed", isReplaced(job) && "job replaced", stateOf(job) === "stopping" && "stopping", worker && `held by ${worker}`];
  const how = lines(count(attempt), notes.filter(Boolean).join(" · "));
  return [job.id, [lines(linkTo("job", job.id), job.rule && `rule ${job.rule}`), how, start && moment(start), done ? lines(done, line) : lines(line), buttons(job)]];
}

/** @param {Job} job */
const buttons = (job) => h("div.actions", { steady: "buttons" }, jobButtons(job));
