// The list of rules.

import { ruleButtons } from "./actions.js";
import { withQuery } from "./api.js";
import { h } from "./draw.js";
import { count, moment } from "./format.js";
import { here, link } from "./place.js";
import { node, read } from "./reads.js";
import { MOST_RANKED_PAGES, choice, lines, linkTo, pageHead, pager, prefixBox, status, table, whenRead } from "./widgets.js";

/** @typedef {import("./api.js").RuleState} RuleState */

export function rulesPage() {
  const { prefix, page, order } = here();
  /** @type {import("./reads.js").Read<import("./api.js").RulesPage>} */
  const reply = read(withQuery("ui/api/rules", { prefix, page, busiest: order && "true" }));
  const heads = ["Rule", "State", "Runner", "Backlog", "Running", "Failures, 1h", "Last success", ""];
  return [
    pageHead("", "Rules"),
    h(
      "section.card.flush",
      { id: "rules", "aria-label": "List of rules" },
      h("div.filters", {}, prefixBox("Id starts with"), choice("order", "Order", { "": "By id", busiest: "Failing and busiest first" }), pager(reply.value?.total, "rules", order ? MOST_RANKED_PAGES : Infinity)),
      whenRead(reply, ({ rows }) => table("rules", heads, rows.map(row), prefix ? "No rule's id starts with that." : noRules())),
    ),
  ];
}

export function noRules() {
  if (node().namespace) return "This token sees no rule. One outside its namespace may still run its jobs.";
  return ["No rules yet, so due jobs wait. Add one with ", h("code", {}, "ztick rule set greet hello. shell 'echo hi'")];
}

/** The lists that hold exactly what a rule's figures count. @param {RuleState} state */
export function placesOf({ rule: { id }, failures_since: since }) {
  return {
    backlog: { view: "next", rule: id, pending: "true" },
    running: { view: "running", rule: id },
    failures: node().has_history && { view: "history", rule: id, failed: "true", since },
  };
}

/** Its backlog, its running jobs and its recent failures, as cells. @param {RuleState} state */
export function ruleFigures(state) {
  const { rule, recent_failures: failures } = state;
  const places = placesOf(state);
  /** @param {number} number @param {string} name @param {import("./place.js").Place | false} place */
  const figure = (number, name, place) =>
    number > 0 && place ? link(place, { class: name === "failures" && "bad", "aria-label": `${count(number)} ${name}: ${rule.id}` }, count(number)) : h(number > 0 ? "span" : "span.quiet", {}, count(number));
  const oldest = rule.pending > 0 && state.oldest_due_at && ["due ", moment(state.oldest_due_at)];
  return [lines(figure(rule.pending, "waiting", places.backlog), oldest), figure(rule.running, "running", places.running), figure(failures, "failures", places.failures)];
}

/** @param {RuleState} state */
export const ruleStatus = ({ rule, hidden_by: hiddenBy }) => status(hiddenBy !== null ? "hidden" : rule.paused ? "paused" : "active");

/** Whether its jobs wait, and no worker asks for them or works on one. @param {import("./api.js").Rule} rule */
export const lacksWorkers = (rule) => !rule.paused && rule.pending > 0 && rule.running === 0 && rule.claimers === 0 && rule.workers?.length === 0;

/** @param {import("./api.js").Rule} rule */
export const runnerText = ({ runner: { type, ...fields } }) => [type, ...Object.values(fields).flat()].join(" ");

/** @param {RuleState} state @returns {[string, import("./draw.js").Child[]]} */
function row(state) {
  const { rule, last_success_at: lastSuccess } = state;
  return [rule.id, [
    lines(linkTo("rule", rule.id), rule.pattern ? ["pattern ", h("code", {}, rule.pattern)] : "every job"),
    lines(ruleStatus(state), lacksWorkers(rule) && h("span.bad", {}, "no worker is asking")),
    lines(h("code", {}, runnerText(rule).slice(0, 200)), state.from_file && "from a file"),
    ...ruleFigures(state),
    lastSuccess ? moment(lastSuccess) : h("span.quiet", {}, "none"),
    h("div.actions", { steady: "buttons" }, ruleButtons(state)),
  ]];
}
