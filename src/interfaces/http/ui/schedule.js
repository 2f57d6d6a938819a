// The form that schedules a job. The daemon reads it as it is typed, and the form says which instant that comes to.

import { asFailure, pathOf, randomWord, send, withQuery } from "./api.js";
import { dialog, field, goToMistake, tell } from "./dialogs.js";
import { draw, h } from "./draw.js";
import { date, relative, sentence } from "./format.js";
import { node, refreshAll } from "./reads.js";

/**
 * @typedef {{field: string, mistake: string}} Mistake `field` is empty if no field is at fault.
 * @typedef {{fields: Record<string, unknown>, at: string, runs_at_once: number, later_runs: string[]}} Plan
 */

const ZONES = Intl.supportedValuesOf("timeZone");
const blank = () => ({ id: "", time: "+1m", zone: Intl.DateTimeFormat().resolvedOptions().timeZone, repeat: "", jitter: "", missed: "", priority: "", payload: "" });

/** What has been typed. It outlasts a closing of the form. @type {Record<string, string>} */
let typed = blank();
let replaces = false;
/** Of the last reading, with the zone that it was read in. @type {{reply: Plan | Mistake, zone: string} | undefined} */
let reading;
/** Of the last try at scheduling. @type {Mistake | undefined} */
let mistake;
/** With it the daemon takes the same job once, however often it is sent. */
let writeKey = randomWord();
let isSending = false;

export function openSchedule() {
  typed.id ||= node().namespace;
  mistake = undefined;
  show();
  dialog("schedule").showModal();
  readForm().catch(() => {});
}

export function clearSchedule() {
  [typed, replaces, reading, writeKey] = [blank(), false, undefined, randomWord()];
  dialog("schedule").close();
  dialog("schedule").replaceChildren();
}

function show() {
  /** @param {string} name @param {string} label @param {string} hint @param {import("./draw.js").View} [control] */
  const ask = (name, label, hint, control = h("input", { type: "text" })) => {
    /** @param {Event & {target: HTMLInputElement}} event */
    const oninput = ({ target }) => {
      typed[name] = target.value;
      if (mistake?.field === name) mistake = undefined;
      if (name !== "id" && name !== "payload") readForm().catch(() => {});
      show();
    };
    const about = { id: `new-${name}`, label, hint, mistake: mistake?.field === name && mistake.mistake, isWide: name === "id" || name === "payload" };
    return field(about, { ...control, props: { ...control.props, value: typed[name], [control.tag === "select" ? "onchange" : "oninput"]: oninput } });
  };
  const missed = Object.entries({ "": "Become one run", all: "Are each run", skip: "Are skipped" }).map(([value, text]) => h("option", { value }, text));
  const fields = [
    ask("id", "Id", "It is run by the rule whose pattern it starts with"),
    ask("time", "Time", "now, +90s or 2030-04-10 09:00"),
    ask("zone", "Zone", "Of that date, and of what repeats", h("input", { type: "text", list: "zones" })),
    ask("repeat", "Repeat", "Optional: 1h, or a cron expression"),
    ask("priority", "Priority", "Optional: from -100 to 100"),
    typed.repeat.trim() && [ask("jitter", "Jitter", "Optional: starts up to this much later"), ask("missed", "Missed runs", "", h("select", {}, missed))],
    h("p.plan", { key: "plan", id: "plan", role: "status" }, planText()),
    ask("payload", "Payload", "Optional JSON. A text goes in \"quotes\"", h("textarea", { rows: 3 })),
  ];
  const replace = h("input", { id: "new-replace", type: "checkbox", checked: replaces, onchange: () => ((replaces = !replaces), show()) });
  const trouble = h("p.mistake", { id: "schedule-error", role: "alert" }, mistake?.field === "" && sentence(mistake.mistake));
  draw(dialog("schedule"), h(
    "form",
    { onsubmit: submit },
    h("h2", { id: "schedule-title" }, "Schedule a job"),
    h("div.fields", {}, fields),
    h("datalist", { id: "zones" }, ZONES.map((value) => h("option", { value }))),
    h("label.tick", {}, replace, "Replace any job that has this id"),
    h("div.buttons", {}, trouble, h("button", { type: "button", onclick: clearSchedule }, "Discard"), h("button.primary", { type: "submit" }, "Schedule")),
  ));
}

function planText() {
  if (!reading) return undefined;
  if ("mistake" in reading.reply) return `The ${reading.reply.field} is not valid yet.`;
  const { reply: { at, fields, runs_at_once: atOnce, later_runs: later }, zone } = reading;
  /** The browser may not know a zone that the daemon knows. @param {string} time */
  const inZone = (time) => {
    try {
      return date(time, zone);
    } catch {
      return date(time, "UTC");
    }
  };
  const instant = at.replace(/\.\d+Z$/, "Z");
  const coming = later.filter((time) => time !== at);
  return [
    "It is set for ",
    h("strong", {}, inZone(at)),
    `, ${relative(at)}. That is ${instant}.`,
    atOnce > 0 && (atOnce === 1 ? " It runs at once." : ` It runs at once for each time that has passed: ${atOnce >= 100 ? "100 or more" : atOnce} runs.`),
    coming.length > 0 && ` ${atOnce > 0 || coming.length < later.length ? "Then" : "It first runs"}: ${coming.map(inZone).join("; ")}.`,
    typeof fields.jitter === "string" && ` Each start comes up to ${fields.jitter} later.`,
  ];
}

/** @returns {Promise<Plan | Mistake>} */
async function readForm() {
  const pathNow = () => withQuery("ui/api/plan", { ...typed, id: "", payload: "" });
  const [path, zone] = [pathNow(), typed.zone.trim()];
  let reply;
  try {
    return (reply = JSON.parse(await send(path)));
  } finally {
    if (path === pathNow() && dialog("schedule").open) {
      reading = reply && { reply, zone };
      show();
    }
  }
}

/** @param {Event} event */
async function submit(event) {
  event.preventDefault();
  if (isSending) return;
  isSending = true;
  const id = typed.id.trim();
  const outcome = await schedule(id);
  mistake = "mistake" in outcome ? outcome : undefined;
  isSending = false;
  if (mistake) {
    show();
    goToMistake(dialog("schedule"));
    if (!dialog("schedule").open) tell(`Scheduling ${id} has failed: ${mistake.mistake}.`, "bad");
  } else {
    clearSchedule();
    const lacksRule = "rule" in outcome && outcome.rule === null;
    tell(`Scheduled ${id}.${lacksRule ? " No rule matches its id, so it cannot run until one does." : ""}`, lacksRule ? "unsure" : "good");
  }
  refreshAll();
}

/** @param {string} id @returns {Promise<Mistake | {rule?: string | null}>} */
async function schedule(id) {
  const [payload, condition] = [typed.payload.trim(), replaces ? "always" : "absent"];
  if (!id) return { field: "id", mistake: "give the job an id" };
  const plan = await readForm().catch((error) => ({ field: "", mistake: `nothing was stored, since ${asFailure(error).message}` }));
  if ("mistake" in plan) return plan;
  try {
    JSON.parse(payload || "null");
  } catch {
    return { field: "payload", mistake: 'this is not JSON. Write an object such as {"to": "ada"}, a number, or a text in "quotes"' };
  }
  // The payload goes as it was typed, since parsing would alter its numbers.
  const body = `${JSON.stringify(plan.fields).slice(0, -1)}${payload && `,"payload":${payload}`}}`;
  const request = { method: "PUT", body, headers: { "Idempotency-Key": writeKey } };
  return send(`${pathOf("jobs", id)}&if=${condition}`, request).then((job) => JSON.parse(job || "{}"), mistakeOf);
}

/** @param {unknown} error @returns {Mistake} */
function mistakeOf(error) {
  const { leavesDoubt, status, message } = asFailure(error);
  if (leavesDoubt) return { field: "", mistake: `it is unknown whether the job was stored, since ${message}. Pressing Schedule again is safe` };
  if (status === 412) return { field: "id", mistake: "a job has this id already. Choose another, or tick Replace below" };
  return { field: /^(the|an) (job|id)\b/.test(message) ? "id" : message.startsWith("the payload") ? "payload" : "", mistake: message };
}
