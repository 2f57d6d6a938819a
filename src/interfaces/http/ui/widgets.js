// The pieces that several views are made of.

import { h } from "./draw.js";
import { count, plain, sentence } from "./format.js";
import { go, here, link, refine } from "./place.js";

/**
 * @typedef {import("./draw.js").Child} Child
 * @typedef {import("./draw.js").Children} Children
 * @typedef {import("./place.js").Place} Place
 */

export const PAGE_ROWS = 20;
/** A list that is not in id order has no more pages than this. */
export const MOST_RANKED_PAGES = 50;
/** How much of the end of its output an attempt keeps. */
export const OUTPUT_BYTES = 4096;

/** @param {string} name Also its class, which gives it its colour. */
export const status = (name) => h(`span.status.${name}`, {}, name);

/** @param {"job" | "rule" | "batch"} kind @param {string} id */
export const linkTo = (kind, id) => link({ [kind]: id }, { class: "id", title: id }, id);

/** @param {Children} children */
export const empty = (...children) => h("p.empty", {}, ...children);

/** @param {string} kind What the page is about. @param {string} title @param {Child} [state] @param {Children} [buttons] */
export function pageHead(kind, title, state, buttons = []) {
  const name = h("div.name", {}, kind && h("span.kind", {}, kind), h("h1", { tabindex: -1 }, title), state);
  return h("div.head", {}, name, h("div.actions", { id: "page-actions", steady: "buttons" }, buttons));
}

/** @param {string} id @param {string} title @param {Child} aside Beside the title. @param {Children} children */
export function card(id, title, aside, ...children) {
  const top = h("div.top", {}, h("h2", { id: `${id}-title` }, title), aside);
  return h("section.card", { key: id, id, "aria-labelledby": `${id}-title` }, top, ...children);
}

/** @param {string} name @param {Child} value @param {Child} note @param {Place | false} [place] Lists what it counts. */
export function figure(name, value, note, place, tone = "") {
  const props = { class: `figure ${tone}`, id: `figure-${name.toLowerCase().replace(/\W.*/, "")}` };
  const parts = [h("span.label", {}, name), h("strong", {}, value), h("span.note", {}, note)];
  return place ? link(place, props, parts) : h("div", props, parts);
}

/** Those without a value are left out. @param {[string, Child][]} pairs */
export const facts = (pairs) => h("dl", {}, pairs.map(([name, value]) => value && h("div", { key: name }, h("dt", {}, name), h("dd", {}, value))));

/**
 * Shows what has been read, or else that it is loading or why it cannot be.
 * @template T
 * @param {import("./reads.js").Read<T>} read @param {(value: T) => Child} show @param {string} [ifAbsent] For a 404.
 * @returns {Child}
 */
export function whenRead({ value, failure }, show, ifAbsent) {
  if (value !== undefined) return show(value);
  if (!failure) return empty("Loading…");
  return empty(failure.code === "not_found" && ifAbsent ? ifAbsent : `This cannot be shown. ${sentence(failure.message)}`);
}

/**
 * @param {string} kind Its class, which gives the columns their widths.
 * @param {string[]} heads
 * @param {[string, Child[]][]} rows Each with its key and its cells.
 * @param {Child} ifEmpty
 */
export function table(kind, heads, rows, ifEmpty) {
  const head = h("tr", {}, heads.map((name) => h("th", { scope: "col" }, name || h("span.unseen", {}, "Actions"))));
  const body = rows.map(([key, cells]) => h("tr", { key }, cells.map((cell, place) => h("td", { "data-head": heads[place] }, cell))));
  // Another place has other rows, however steady these are.
  const content = [h("thead", {}, head), h("tbody", { key: location.search, steady: "rows" }, body)];
  const held = h("p.held", {}, "This list has changed. It stays in place while the pointer is on one of its links or buttons.");
  return h("div.list", {}, h(`table.${kind}`, { onkeydown: stepThroughRows }, content), rows.length === 0 && empty(ifEmpty), held);
}

/** A cell of two lines, each cut to the cell's width. @param {Child} first @param {Child} [second] */
export const lines = (first, second) => [h("div.line", {}, first), second && h("div.line.quiet", {}, second)];

/** For a list whose page is in the URL. @param {number | undefined} known How many rows it has. @param {string} noun In the plural. */
export function pager(known, noun, mostPages = Infinity) {
  const [page, total] = [Number(here().page ?? 1), known ?? 0];
  const last = known === undefined ? page : Math.max(1, Math.min(Math.ceil(total / PAGE_ROWS), mostPages));
  // A page that has lost all its rows is left, once they are no longer held under the pointer.
  if (page > last) queueMicrotask(() => document.querySelector("tbody[data-held]") || go({ ...here(), page: last > 1 ? `${last}` : "" }, false));
  const range = total > PAGE_ROWS && page <= last ? `${count((page - 1) * PAGE_ROWS + 1)}–${count(Math.min(page * PAGE_ROWS, total))} of ` : "";
  /** @param {string} text @param {number} to */
  const turn = (text, to) => turnButton(text, `${text} page of ${noun}`, to >= 1 && to <= last && { page: to > 1 ? `${to}` : "" });
  const counter = h("span.quiet", { id: "total" }, known !== undefined && `${range}${count(total)} ${total === 1 ? noun.slice(0, -1) : noun}`);
  const isCutOff = page === mostPages && total > page * PAGE_ROWS;
  const cutOff = isCutOff && h("span.quiet.line", {}, "This order goes no further. Narrow it with a filter.");
  return h("nav.pager", { "aria-label": "Pages" }, cutOff, counter, turn("Previous", page - 1), turn("Next", page + 1));
}

/** @param {string} text @param {string} label @param {Place | false} change */
export function turnButton(text, label, change) {
  const onclick = () => go({ ...here(), ...change });
  return h("button", { type: "button", "aria-label": label, "aria-disabled": !change && "true", "data-repeats": true, onclick }, text);
}

/** A box for the filter `prefix`. @param {string} label */
export function prefixBox(label) {
  /** @param {Event & {target: HTMLInputElement}} event */
  const oninput = (event) => refine({ prefix: event.target.value.trim() }, false);
  /** The down arrow leads into the list, and Enter opens the row that has exactly this id. @param {KeyboardEvent} event */
  const onkeydown = (event) => {
    const first = document.querySelector(/** @type {"a"} */ ("tbody a"));
    if (event.key === "Enter" && first && first.title === here().prefix) first.click();
    else if (event.key === "ArrowDown" && first) first.focus();
    else return;
    event.preventDefault();
  };
  const props = { onkeydown, id: "prefix", type: "search", spellcheck: "false", autocomplete: "off", "aria-keyshortcuts": "/" };
  return h("input", { ...props, placeholder: `${label}…`, "aria-label": label, value: here().prefix ?? "", oninput });
}

/**
 * A choice among the values of one parameter of the URL. A value that is not among them is added.
 * @param {string} name @param {string} label @param {Record<string, string>} options Texts by value, of which the first is the default.
 * @param {(value: string) => string} [describe] The text for another value.
 */
export function choice(name, label, options, describe = (value) => value) {
  const [usual] = Object.keys(options);
  const value = here()[name] ?? usual;
  /** @param {Event & {target: HTMLSelectElement}} event */
  const onchange = ({ target }) => refine({ [name]: target.value === usual ? "" : target.value });
  const all = [...Object.entries(options), ...(Object.hasOwn(options, value) ? [] : [[value, describe(value)]])];
  return h("select", { key: name, id: name, "aria-label": label, value, onchange }, all.map(([value, text]) => h("option", { key: value, value }, text)));
}

/** Shows a filter that has no control of its own. @param {string} name @param {string} text */
export function chip(name, text) {
  const props = { key: name, type: "button", "aria-label": `${text}: drop this filter`, onclick: () => refine({ [name]: "" }) };
  return h("button.chip", props, text, h("span", { "aria-hidden": "true" }, " ×"));
}

/**
 * It opens at its end, and stays there as more comes.
 * @param {string} text @param {boolean} isCut Whether its start is missing.
 */
export function output(text, isCut) {
  // The cut may have gone through a line, or a colour's code.
  const whole = isCut ? text.replace(/^[^\n]{0,200}\n/, "") : text;
  const note = isCut && h("p.cut", {}, "The start of this output was cut. Only its end is kept.");
  return h("div.output", {}, note, h("div.scroller", { tabindex: 0, role: "group", "aria-label": "Output" }, h("pre", {}, plain(whole).trimEnd())));
}

/** A cut at `mostBytes` leaves out a character that it goes through. @param {string} text @param {number} mostBytes */
export const fills = (text, mostBytes) => new TextEncoder().encode(text).length > mostBytes - 4;

/** @param {string} label @param {[string, number][]} parts Each with the class that gives it its colour. @param {number} whole */
export function bar(label, parts, whole) {
  const pieces = parts.map(([tone, size]) => size > 0 && h(`div.${tone}`, { style: { width: `${(100 * size) / whole}%` } }));
  const done = Math.min(parts.reduce((sum, [, size]) => sum + size, 0), whole);
  return h("div.bar", { role: "progressbar", "aria-label": label, "aria-valuemax": whole, "aria-valuenow": done }, pieces);
}

/** The arrow keys lead from row to row. @param {KeyboardEvent & {target: Element}} event */
function stepThroughRows(event) {
  const row = event.target.closest("tr");
  const next = { ArrowDown: row?.nextElementSibling, ArrowUp: row?.previousElementSibling }[event.key]?.querySelector("a");
  if (!next) return;
  event.preventDefault();
  next.focus();
}
