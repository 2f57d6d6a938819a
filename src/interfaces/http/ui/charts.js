// The timeline, throughput and lateness.

import { h } from "./draw.js";
import { count, counted, date, duration, now, relative } from "./format.js";
import { node } from "./reads.js";
import { card, choice } from "./widgets.js";

/** @typedef {{title: string, parts: Record<string, number>}} Column Its parts are stacked, and named by their tone. */

export const SPANS = { "1h": "1 hour", "5m": "5 minutes", "24h": "24 hours", "30d": "30 days" };

/** @param {import("./api.js").Charts} charts */
export function chartCards(charts) {
  const { recent, recent_step_ms: stepMs, median_ms: typical } = charts;
  const spanMs = recent.length * stepMs;
  const axis = [`${duration(spanMs)} ago`, "now"];
  const lately = `${node().is_in_group ? "on this node " : ""}${node().uptime_ms < spanMs ? "since the daemon started" : `in the last ${duration(spanMs)}`}`;
  /** @param {number} place */
  const when = (place) => `${duration((recent.length - place) * stepMs)} ago`;

  const failed = sum(recent.map((step) => step.failed));
  const attempts = sum(recent.map((step) => step.succeeded)) + failed;
  const throughput = recent.map(({ succeeded, failed }, place) => ({
    title: `${when(place)}: ${count(succeeded)} succeeded, ${count(failed)} failed or cancelled, in ${duration(stepMs)}`,
    parts: { executed: succeeded, failed },
  }));
  const worst = Math.max(...recent.map((step) => step.worst_ms ?? 0));
  const lateness = recent.map(({ median_ms: median, worst_ms: worst }, place) => ({
    title: median === null ? when(place) : `${when(place)}: median ${duration(median)}, worst ${duration(worst ?? 0)}`,
    parts: { running: median ?? 0, faint: (worst ?? 0) - (median ?? 0) },
  }));
  return [
    card("timeline", "Coming up", choice("span", "How far ahead", SPANS, () => SPANS["1h"]), timeline(charts)),
    card("throughput", "Throughput", false, chart(throughput, {
      axis,
      scale: count,
      note: attempts > 0 ? `${counted(attempts, "attempt")}, ${count(failed)} failed or cancelled` : "",
      ifEmpty: `No attempt has ended ${lately}`,
    })),
    card("lateness", "Lateness", false, chart(lateness, {
      axis,
      scale: duration,
      note: typical === null ? "" : `typically ${duration(typical)}, at worst ${duration(worst)}`,
      ifEmpty: typical === null ? `No start has been measured ${lately}` : "No job has started late",
    })),
  ];
}

/** @param {import("./api.js").Charts} charts */
function timeline({ timeline, timeline_step_ms: stepMs, next_at: next, overdue }) {
  const spanMs = timeline.length * stepMs;
  const columns = timeline.map((planned, place) => ({ title: planned > 0 ? `${counted(planned, "job")} from ${date(now() + place * stepMs)}` : "", parts: { planned } }));
  const notes = [overdue > 0 && `${count(overdue)} due and waiting`, sum(timeline) > 0 && `${count(sum(timeline))} in this span`, next && `next due ${relative(next)}`];
  return chart(columns, {
    axis: ["now", ...[1, 2, 3].map((third) => `+${duration((spanMs * third) / 3)}`)],
    scale: count,
    note: notes.filter(Boolean).join(" · "),
    ifEmpty: `No ${overdue > 0 ? "further " : ""}job falls due in the next ${duration(spanMs)}`,
  });
}

/** @param {Column[]} columns @param {{axis: string[], scale: (value: number) => string, note: string, ifEmpty: string}} labels */
function chart(columns, { axis, scale, note, ifEmpty }) {
  const top = Math.max(...columns.map((column) => sum(Object.values(column.parts))));
  /** @param {[string, number]} part */
  const piece = ([tone, value]) => value > 0 && h(`div.${tone}`, { style: { height: `${(100 * value) / top}%` } });
  const plot = top > 0 ? columns.map(({ title, parts }) => h("div.column", { title }, Object.entries(parts).map(piece))) : h("p.empty", {}, ifEmpty);
  /** @param {string} text */
  const label = (text) => h("span", {}, text);
  return [
    h("p.note.line", {}, note),
    h(
      "div.chart",
      {},
      h("div.scale", { "aria-hidden": "true" }, top > 0 && [scale(top), "0"].map(label)),
      h("div.plot", { role: "img", "aria-label": top > 0 ? note : ifEmpty }, plot),
      h("div.axis", { "aria-hidden": "true" }, axis.map(label)),
    ),
  ];
}

/** @param {number[]} numbers */
const sum = (numbers) => numbers.reduce((total, number) => total + number, 0);
