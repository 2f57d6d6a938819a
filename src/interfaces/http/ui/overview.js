// The first page: how things stand, and what needs a look.

import { holdButton } from "./actions.js";
import { withQuery } from "./api.js";
import { SPANS, chartCards } from "./charts.js";
import { h } from "./draw.js";
import { bytes, count, duration, moment } from "./format.js";
import { VIEWS, lastRun } from "./jobs.js";
import { here, link } from "./place.js";
import { node, read } from "./reads.js";
import { noRules, ruleFigures } from "./rules.js";
import { bar, card, figure, lines, linkTo, pageHead, table, whenRead } from "./widgets.js";
import { rhythm, whyBriefly } from "./words.js";

/** @typedef {import("./reads.js").Read<import("./api.js").JobsPage>} JobsRead */

const ROWS = 5;
/** @type {Record<string, string>} */
const QUOTAS = { jobs: "Jobs", memory_bytes: "Memory", running: "Running attempts" };

export function overviewPage() {
  /** @type {JobsRead} */
  const failing = read(withQuery("ui/api/jobs", { ...VIEWS.failing.fixed, order: "recent", span: Object.keys(SPANS).find((span) => span === here().span) ?? "1h" }));
  /** @type {JobsRead} */
  const next = read(withQuery("ui/api/jobs", { ...VIEWS.next.fixed, order: "next" }));
  /** @type {import("./reads.js").Read<import("./api.js").RulesPage>} */
  const rules = read("ui/api/rules?busiest=true");
  /** @param {import("./api.js").Job} job @returns {[string, import("./draw.js").Child[]]} */
  const failingRow = (job) => [job.id, [lines(linkTo("job", job.id), rhythm(job)), lastRun(job)]];
  /** @param {import("./api.js").Job} job @returns {[string, import("./draw.js").Child[]]} */
  const nextRow = (job) => [job.id, [lines(linkTo("job", job.id), rhythm(job)), lines(moment(job.due_at), whyBriefly(job))]];
  /** @param {import("./api.js").RuleState} state @returns {[string, import("./draw.js").Child[]]} */
  const ruleRow = (state) => [state.rule.id, [lines(linkTo("rule", state.rule.id), state.rule.paused && "paused"), ...ruleFigures(state)]];
  /** @param {string} view @param {string} text */
  const more = (view, text) => link({ view, order: view === "rules" ? "busiest" : "" }, {}, text);
  return [
    pageHead("", "Overview", false, [!node().held && holdButton()]),
    whenRead(failing, (page) => [
      figures(page),
      page.charts && h("div.charts", {}, chartCards(page.charts)),
      h(
        "div.halves.panels",
        {},
        card("failing", "Latest failures", more("failing", "All failing jobs"), table("pair", ["Id", "Last run"], page.rows.slice(0, ROWS).map(failingRow), VIEWS.failing.empty)),
        card("next", "Next to run", more("next", "All planned jobs"), whenRead(next, ({ rows }) => table("pair", ["Id", "Due"], rows.slice(0, ROWS).map(nextRow), VIEWS.next.empty))),
        card("rules", "Busiest rules", more("rules", "All rules"), whenRead(rules, ({ rows }) =>
          table("brief", ["Rule", "Backlog", "Running", "Failures, 1h"], rows.slice(0, ROWS).map(ruleRow), noRules()))),
        capacity(),
      ),
    ]),
  ];
}

/** @param {import("./api.js").JobsPage} page */
function figures({ by_view: views, by_status: statuses }) {
  return h(
    "div.figures",
    {},
    figure("Planned", count(views.next), "waiting for their turn", { view: "next" }),
    figure("Running", count(views.running), "attempts under way", { view: "running" }),
    figure("Late", count(views.late), `due for over ${duration(node().late_ms)}, not ended`, { view: "late" }, views.late > 0 ? "waiting" : ""),
    figure("Failing", count(views.failing), "their last attempt failed", { view: "failing" }, views.failing > 0 ? "failed" : ""),
    figure("Executed", count(statuses.executed), "finished, and still kept", { view: "all", status: "executed" }),
  );
}

/** The fullest quotas that the token reaches, and the daemon's memory budget. */
function capacity() {
  const { quotas, memory, namespace: own } = node();
  /** @param {string} name @param {{used: number, most: number}} use @param {(amount: number) => string} format */
  const meter = (name, { used, most }, format) => {
    const text = h("div.top", {}, h("span", {}, name), h("span.quiet", {}, `${format(used)} of ${format(most)}`));
    return h("li", { key: name }, text, bar(name, [[used >= 0.9 * most ? "failed" : "planned", Math.min(used, most)]], Math.max(most, 1)));
  };
  const meters = quotas.map((quota) => meter(`${QUOTAS[quota.name]}${quota.namespace === own ? "" : ` of ${quota.namespace}`}`, quota, quota.name === "memory_bytes" ? bytes : count));
  const all = [memory && meter("The daemon's memory budget", memory, bytes), ...meters].filter(Boolean);
  return card("quota", own ? "Quota" : "Memory and quotas", false, all.length > 0 ? h("ul.meters", {}, all) : h("p.empty", {}, "This token has no quota."));
}
