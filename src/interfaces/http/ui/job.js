// The dialogs of one job: what it holds, and scheduling a new one.

import { Failure, askForRefresh, messageOf, pathOf, send } from "./api.js";
import { byId, el, part, show, status, toast } from "./dom.js";
import { duration, moment, repeats } from "./format.js";

const details = byId("job", HTMLDialogElement);
const schedule = byId("schedule", HTMLDialogElement);
const form = byId("schedule-form", HTMLFormElement);
let shownId = "";

/** @param {string} id */
export function openJob(id) {
  shownId = id;
  part("job-title").textContent = id;
  show(part("job-body"), [el("p", { className: "empty" }, "Loading…")]);
  details.showModal();
  refreshJob();
}

export async function refreshJob() {
  if (!details.open) return;
  const id = shownId;
  const parts = await send("GET", pathOf("jobs", id))
    .then(async (response) => render(JSON.parse(await response.text(), keepDigits)))
    .catch((error) => {
      const isGone = error instanceof Failure && error.status === 404;
      return [el("p", { className: "empty" }, isGone ? "This job is gone." : messageOf(error))];
    });
  if (id === shownId) show(part("job-body"), parts);
}

/**
 * Where the browser can, a payload's number that JavaScript would round stays as it was written.
 * @param {string} _key
 * @param {unknown} value
 * @param {{source?: string}} [context]
 */
function keepDigits(_key, value, context) {
  const raw = /** @type {{rawJSON?: (text: string) => unknown}} */ (JSON).rawJSON;
  return raw && context?.source && typeof value === "number" && Math.abs(value) > Number.MAX_SAFE_INTEGER
    ? raw(context.source)
    : value;
}

/** @param {import("./api.js").Job} job */
function render(job) {
  /** @type {[string, import("./dom.js").Child][]} */
  const facts = [
    ["Status", status(job.status)],
    ["Time", moment(job.execution_at, true)],
    ["Repeats", repeats(job)],
    ["Next", job.next && el("div", {}, ...job.next.map((time) => el("div", {}, moment(time, true))))],
    ["Retry", job.retry_at && moment(job.retry_at, true)],
    ["Error", job.error],
  ];
  const list = facts.flatMap(([name, value]) => (value ? [el("dt", {}, name), el("dd", {}, value)] : []));
  const attempts = (job.attempts ?? []).map(renderAttempt).reverse();
  /** @param {string} text */
  const none = (text) => el("p", { className: "quiet" }, text);
  return [
    el("dl", {}, ...list),
    el("h3", {}, "Payload"),
    job.payload === undefined ? none("None") : el("pre", { tabIndex: 0 }, JSON.stringify(job.payload, null, 2)),
    el("h3", {}, "Attempts"),
    el("div", {}, ...(attempts.length > 0 ? attempts : [none("None yet")])),
  ];
}

/** @param {import("./api.js").Attempt} attempt */
function renderAttempt({ number, rule, started_at: start, duration_ms: ms, success, error, output }) {
  const result = status(success ? "executed" : "failed");
  return el(
    "div",
    { className: "attempt" },
    el("p", {}, result, ` · attempt ${number} by ${rule} · took ${duration(ms)} · `, moment(start)),
    error && el("p", {}, error),
    output && el("pre", { tabIndex: 0 }, output),
  );
}

/** @param {string} namespace */
export function openSchedule(namespace) {
  form.reset();
  byId("new-id", HTMLInputElement).value = namespace;
  part("schedule-error").textContent = "";
  schedule.showModal();
}

async function submit() {
  const [id, execution, repeat, tz] = ["id", "time", "repeat", "zone"].map((name) =>
    byId(`new-${name}`, HTMLInputElement).value.trim(),
  );
  const payload = byId("new-payload", HTMLTextAreaElement).value.trim();
  const rhythm = /[\s@]/.test(repeat) ? "cron" : "every";
  let body = JSON.stringify({ execution, [rhythm]: repeat || undefined, tz: tz || undefined });
  if (payload) {
    try {
      JSON.parse(payload);
    } catch (error) {
      throw new Error(`the payload is not JSON: ${messageOf(error)}`, { cause: error });
    }
    // As it was typed, since parsing would round large numbers.
    body = `${body.slice(0, -1)},"payload":${payload}}`;
  }
  const replaces = byId("new-replace", HTMLInputElement).checked;
  await send("PUT", pathOf("jobs", id), body, replaces ? {} : { "If-None-Match": "*" });
  schedule.close();
  toast(`Scheduled ${id}`);
  askForRefresh();
}

form.addEventListener("submit", (event) => {
  event.preventDefault();
  submit().catch((error) => (part("schedule-error").textContent = messageOf(error)));
});
part("schedule-cancel").onclick = () => schedule.close();
