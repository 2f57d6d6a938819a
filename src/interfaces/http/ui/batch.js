// The page of one batch.

import { pathOf } from "./api.js";
import { h } from "./draw.js";
import { count, counted } from "./format.js";
import { dependents } from "./job.js";
import { jobList } from "./jobs.js";
import { link } from "./place.js";
import { read } from "./reads.js";
import { bar, card, facts, pageHead, status, whenRead } from "./widgets.js";

/** @param {string} name */
export function batchPage(name) {
  /** @type {import("./reads.js").Read<import("./api.js").Batch>} */
  const reply = read(pathOf("batches", name));
  const batch = reply.value;
  const state = batch && (batch.planned + batch.triggered + (batch.stopping ?? 0) > 0 ? "unfinished" : batch.failed > 0 ? "failed" : "finished");
  const neededBy = dependents(batch?.needed_by);
  return [
    pageHead("Batch", name, state && status(state)),
    h("section.card", { id: "batch", "aria-label": "Progress" }, whenRead(reply, progress, "No job is in a batch of this name, or needs one.")),
    batch && jobList(),
    neededBy && card("flow", "Flow", false, facts([["Needed by", neededBy]])),
  ];
}

/** @param {import("./api.js").Batch} batch */
function progress({ name, planned, triggered, executed, failed }) {
  const [finished, total] = [executed + failed, executed + failed + planned + triggered];
  /** @type {[string, string, number][]} */
  const parts = [["executed", "executed", executed], ["failed", "failed or cancelled", failed], ["triggered", "running", triggered], ["planned", "planned", planned]];
  const legend = parts.map(([tone, text, number]) => link({ batch: name, status: tone }, { class: `status ${tone}` }, `${count(number)} ${text}`));
  const share = total > 0 ? `${Math.floor((100 * finished) / total)}%` : "";
  return [
    h("div.top", {}, h("strong", {}, `${count(finished)} of ${counted(total, "job")} finished`), h("strong", {}, share)),
    bar("Finished jobs", [["executed", executed], ["failed", failed]], Math.max(total, 1)),
    h("div.legend", {}, legend),
  ];
}
