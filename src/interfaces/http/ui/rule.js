// The page of one rule.

import { ruleButtons } from "./actions.js";
import { pathOf } from "./api.js";
import { h } from "./draw.js";
import { count, date, moment, relative } from "./format.js";
import { historyCard } from "./history.js";
import { link } from "./place.js";
import { node, read } from "./reads.js";
import { labelOf, openRuleForm, textOf } from "./rule_form.js";
import { lacksWorkers, placesOf, ruleStatus, runnerText } from "./rules.js";
import { card, facts, figure, lines, linkTo, pageHead, table, whenRead } from "./widgets.js";
import { LIMITED_BY } from "./words.js";

/** @typedef {import("./api.js").RuleState} RuleState */

/** @param {string} id */
export function rulePage(id) {
  /** @type {import("./reads.js").Read<RuleState>} */
  const reply = read(pathOf("ui/api/rules", id));
  const state = reply.value;
  const history = (!reply.failure || reply.failure.code === "not_found" || reply.isStale) && historyCard({ rule: id });
  if (!state) {
    return [pageHead("Rule", id), h("section.card", { id: "rule", "aria-label": "The rule" }, whenRead(reply, () => false, "There is no rule with this id.")), history];
  }
  const edit = !node().read_only && !state.from_file && h("button", { key: "edit", id: "edit", type: "button", onclick: () => openRuleForm(state) }, "Change options");
  const others = [state.rule.workers && workers(state.rule), state.rule.keys && keys(state.rule)].filter(Boolean);
  const cards = [card("rule", "Definition", link({ view: "all", rule: id }, {}, "All its jobs"), definition(state)), others.length > 0 && h("div.stack", {}, others)];
  return [pageHead("Rule", id, ruleStatus(state), [edit, ...ruleButtons(state)]), figures(state), h(others.length > 0 ? "div.halves" : "div.stack", { key: "cards" }, cards), history];
}

/** @param {RuleState} state */
function figures(state) {
  const { rule, recent_failures: failures, last_success_at: lastSuccess, oldest_due_at: oldest } = state;
  const places = placesOf(state);
  const age = rule.pending > 0 && oldest ? `the oldest was due ${relative(oldest)}` : "due and waiting to start";
  const why = rule.limit === undefined ? "as many as its workers take" : (LIMITED_BY[rule.limited_by ?? ""] ?? rule.limited_by);
  return h(
    "div.figures",
    { key: "figures" },
    figure("Backlog", count(rule.pending), age, places.backlog, rule.pending > 0 ? "waiting" : ""),
    figure("Running", count(rule.running), "attempts under way", places.running),
    figure("Limit", rule.limit === undefined ? "none" : count(rule.limit), why, false, ["down", "overload"].includes(rule.limited_by ?? "") ? "failed" : ""),
    figure("Failures", count(failures), "failed, cancelled or missed, in about an hour", failures > 0 && places.failures, failures > 0 ? "failed" : ""),
    figure("Last success", lastSuccess ? moment(lastSuccess) : "none", lastSuccess && date(lastSuccess)),
  );
}

/** @param {RuleState} state */
function definition({ rule, fields = [], hidden_by: hiddenBy, from_file: isFromFile }) {
  /** @type {[string, import("./draw.js").Child][]} */
  const options = fields.map((field) => [labelOf(field), textOf(rule, field) && h("code.lines", {}, textOf(rule, field))]);
  return facts([
    ["Hidden", hiddenBy !== null && [hiddenBy ? linkTo("rule", hiddenBy) : "Another rule", " has the same pattern and a smaller id, so it gets the jobs."]],
    ["Jobs", rule.pattern ? ["Those whose id starts with ", h("code", {}, rule.pattern)] : "All that no other rule matches"],
    ["Runner", h("code.lines", {}, runnerText(rule))],
    ...options,
    ["Source", isFromFile && "A rule file, so it is changed there"],
  ]);
}

/** @param {import("./api.js").Rule} rule */
function workers(rule) {
  const { workers = [], claimers = 0 } = rule;
  /** @type {[string, import("./draw.js").Child[]][]} */
  const rows = workers.map(({ name, running, last_seen_at: seen }) => [name, [lines(h("code", {}, name)), count(running), moment(seen)]]);
  const asking = h(lacksWorkers(rule) ? "span.bad" : "span.quiet", {}, claimers > 0 ? "asking for jobs now" : "none is asking now");
  return card("workers", "Workers", asking, table("brief", ["Name", "Running", "Last seen"], rows, "No worker has asked for its jobs lately."));
}

/** @param {import("./api.js").Rule} rule */
function keys({ id, pattern, keys = [] }) {
  /** @type {[string, import("./draw.js").Child[]][]} */
  const rows = keys.map(({ key, pending, running }) => {
    // A key ends where the last character of the pattern comes again. A single job's key may also end with its id.
    const place = { view: "next", rule: id, pending: "true", prefix: `${pattern}${key}${[...pattern].at(-1)}` };
    return [key, [lines(pending > 1 && key ? link(place, { class: "id" }, key) : h("code", {}, key || "(empty)")), count(pending), count(running)]];
  });
  return card("keys", "Fullest keys", false, table("brief", ["Key", "Backlog", "Running"], rows, "No key has a job that is due."));
}
