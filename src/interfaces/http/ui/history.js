// The history: its own view, its latest entries on other pages, and the page of one entry.

import { withQuery } from "./api.js";
import { h } from "./draw.js";
import { briefDate, count, date, lastLine, momentAndDate, past, relative, took, withZone } from "./format.js";
import { here, link, refine } from "./place.js";
import { node, read } from "./reads.js";
import { OUTPUT_BYTES, PAGE_ROWS, card, chip, choice, empty, facts, fills, lines, linkTo, output, pageHead, prefixBox, status, table, turnButton, whenRead } from "./widgets.js";
import { outcomeOf } from "./words.js";

/** @typedef {import("./api.js").Entry} Entry */

const FILTERS = ["id", "prefix", "rule", "event", "failed", "by", "since", "before"];
const EVENTS = {
  "": "Any event",
  attempt: "Attempts",
  missed: "Missed runs",
  "replaced,removed,cancelled,retried,run,paused,resumed,refused": "Changes to jobs",
  "rule_set,rule_removed,rule_paused,rule_resumed": "Changes to rules",
  "held,unheld": "Holds",
  gap: "Gaps",
};
const PAUSE_MS = 4000;
const LATEST_ENTRIES = 8;
/** How much of the end of a successful attempt's output an entry keeps. */
const SUCCESS_OUTPUT_BYTES = 256;
const IS_OFF = "The history is turned off, by history.retain = 0 in the config.";

/** @param {import("./api.js").Query} query @returns {import("./reads.js").Read<import("./api.js").HistoryPage>} */
export const readHistory = (query) => read(withQuery("history", query), PAUSE_MS);

/** @param {string} cursor @param {string} id */
export const entryPlace = (cursor, id) => ({ view: "history", id, entry: cursor });

export function historyPage() {
  const place = here();
  if (!node().has_history) return [pageHead("", "History"), h("section.card", { id: "history", "aria-label": "Entries" }, empty(IS_OFF))];
  const filters = Object.fromEntries(FILTERS.map((name) => [name, place[name]]));
  const page = readHistory({ ...filters, since: withZone(place.since), before: withZone(place.before), older: place.older, limit: `${PAGE_ROWS}` });
  const { older, others_since: since, successes_since: successesSince } = page.value ?? {};
  const controls = [
    prefixBox("Id starts with"),
    choice("event", "Event", EVENTS),
    choice("failed", "Outcome", { "": "Any outcome", true: "Only failures", false: "No failures" }),
    choice("since", "Since", { "": "Any time", "1h": "In the last hour", "24h": "In the last 24h", "7d": "In the last 7 days" }, (time) => `Since ${past(time)}`),
    textFilter("before", "Before", "Before: 12h"),
    textFilter("rule", "Rule", "Rule"),
    textFilter("by", "Changed by", "Changed by"),
    place.id && chip("id", `id ${place.id}`),
  ];
  const reach = since && successesSince && `It reaches back to ${date(since)}${successesSince > since ? `, and for successes to ${date(successesSince)}` : ""}.`;
  const turns = [turnButton("Latest", "Latest entries", Boolean(place.older) && { older: "" }), turnButton("Older", "Older entries", Boolean(older) && { older: older ?? "" })];
  const ifEmpty = Object.values(filters).some(Boolean) || place.older ? "No entry matches these filters." : "Nothing has run or been changed yet.";
  return [
    pageHead("", "History"),
    h(
      "section.card.flush",
      { id: "history", "aria-label": "Entries" },
      h("div.filters", {}, controls),
      h("div.tools", {}, h("span.quiet.line", {}, reach), h("nav.pager", { "aria-label": "Pages" }, turns)),
      whenRead(page, ({ entries }) => entryTable(entries, true, ifEmpty)),
    ),
  ];
}

/** The latest entries of one job or rule. @param {{id: string} | {rule: string}} filter */
export function historyCard(filter) {
  if (!node().has_history) return card("history", "History", false, empty(IS_OFF));
  const place = { view: "history", ...filter };
  const links = h("span.links", {}, link({ ...place, failed: "true" }, {}, "Only failures"), link(place, {}, "All entries"));
  const page = readHistory({ ...filter, limit: `${LATEST_ENTRIES}` });
  return card("history", "History", links, whenRead(page, ({ entries }) => entryTable(entries, "rule" in filter, "The history has no entry for it.")));
}

/** @param {string} cursor */
export function entryPage(cursor) {
  const absent = empty("The history has no such entry, or no longer.");
  const page = /^\d+$/.test(cursor) && readHistory({ id: here().id, older: `${BigInt(cursor) + 1n}`, limit: "1" });
  const entry = page ? page.value?.entries.find((it) => it.cursor === cursor) : undefined;
  if (!entry) return [pageHead("History", "Entry"), h("section.card", { id: "entry", "aria-label": "The entry" }, page ? whenRead(page, () => absent) : absent)];
  const { at, execution_at: due, started_at: start, duration_ms: ms, error, output: text, from, until, time_before: before, time_after: after } = entry;
  const details = facts([
    [entry.event.startsWith("rule_") ? "Rule" : "Job", subject(entry)],
    ["When", momentAndDate(at)],
    ["Error", error && h("span.bad", {}, error)],
    ["Reason", entry.reason],
    ["Run by", entry.event === "attempt" && entry.rule && linkTo("rule", entry.rule)],
    ["Due", due && date(due)],
    ["Attempt", start && `${entry.attempt}, started ${date(start)}, took ${took(ms ?? 0)}`],
    ["Worker", entry.worker],
    ["By", entry.by && author(entry)],
    ["Changed", entry.changed?.join(", ")],
    ["Pattern", entry.pattern],
    ["Was due", before && date(before)],
    ["Then due", after && date(after)],
    ["From", from && date(from)],
    ["Until", until && date(until)],
    ["Count", entry.count !== undefined && count(entry.count)],
    ["Run id", entry.run_id && h("code", {}, entry.run_id)],
  ]);
  const printed = text !== undefined && card("output", "Output", false, text ? output(text, fills(text, error ? OUTPUT_BYTES : SUCCESS_OUTPUT_BYTES)) : empty("No output."));
  return [pageHead("History", entry.id || "Entry", outcome(entry)), card("entry", "Details", false, details), printed];
}

/** It applies once it is typed in full. @param {string} name @param {string} label @param {string} placeholder */
function textFilter(name, label, placeholder) {
  const value = here()[name] ?? "";
  /** @param {Event & {target: HTMLInputElement}} event */
  const onchange = ({ target }) => refine({ [name]: target.value.trim() });
  return h("input.short", { id: name, type: "text", "aria-label": label, placeholder, spellcheck: "false", autocomplete: "off", value, appliesOnChange: true, onchange });
}

/** @param {Entry[]} entries @param {boolean} hasIds @param {string} ifEmpty */
function entryTable(entries, hasIds, ifEmpty) {
  /** @param {Entry} entry @returns {[string, import("./draw.js").Child[]]} */
  const row = (entry) => {
    const when = lines(link(entryPlace(entry.cursor, entry.id), {}, briefDate(entry.at)), relative(entry.at));
    return [entry.cursor, [when, outcome(entry), ...(hasIds ? [lines(subject(entry), entry.event === "attempt" && entry.rule && `rule ${entry.rule}`)] : []), summary(entry)]];
  };
  return table(hasIds ? "entries.with-ids" : "entries", ["When", "Event", ...(hasIds ? ["Id"] : []), "Detail"], entries.map(row), ifEmpty);
}

/** @param {Entry} entry */
function outcome({ event, error }) {
  if (event === "attempt") return status(outcomeOf(error));
  return event === "missed" || event === "gap" ? status(event) : h("span.status.change", {}, event === "run" ? "run now" : event.replace("_", " "));
}

/** @param {Entry} entry */
function subject({ event, id }) {
  if (event === "forgot") return id && h("code", {}, `${id}…`);
  return id && linkTo(event.startsWith("rule_") ? "rule" : "job", id);
}

/** @param {Entry} entry */
const author = ({ by, address }) => `${by}${address ? ` from ${address}` : ""}`;

/** @param {Entry} entry */
function summary(entry) {
  const { event, attempt, duration_ms: ms, error, output: text, reason, changed, from, until } = entry;
  if (event === "attempt") {
    const how = `attempt ${attempt} took ${took(ms ?? 0)}`;
    return lines(error ? [h("span.bad", { title: error }, error), h("span.quiet", {}, ` · ${how}`)] : how, text && h("code", {}, lastLine(text)));
  }
  const span = until && `${from ? `from ${date(from)} ` : ""}until ${date(until)}`;
  const said = [entry.by && `by ${author(entry)}`, reason, (entry.count ?? 1) !== 1 && `${count(entry.count ?? 0)} in all`].filter(Boolean).join(" · ");
  return lines(said, span || (changed && `changed: ${changed.join(", ")}`));
}
