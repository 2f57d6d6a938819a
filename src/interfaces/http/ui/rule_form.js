// The form that changes a rule's options. It sends only what was changed, so the rule keeps its secrets.

import { asFailure, pathOf, write } from "./api.js";
import { dialog, field, goToMistake, tell } from "./dialogs.js";
import { draw, h } from "./draw.js";
import { sentence } from "./format.js";
import { refreshAll } from "./reads.js";

/**
 * @typedef {import("./api.js").Rule} Rule
 * @typedef {import("./api.js").OptionField} OptionField
 */

/**
 * What has been typed and not saved, by the rule's id and the field's name. Each text has the rule as it was when the
 * typing began, so that saving it does not undo what others have changed since.
 * @type {Map<string, Record<string, {text: string, from: Rule}>>}
 */
export const ruleDrafts = new Map();

/** @param {OptionField} field */
export const labelOf = ({ name }) => (name === "cwd" ? "Folder" : name === "env" ? "Variables" : name[0].toUpperCase() + name.slice(1).replaceAll("_", " "));

/** An option as it is typed. Secrets are masked. @param {Rule} rule @param {OptionField} field */
export function textOf(rule, { name, kind, separator }) {
  const value = rule[name] ?? [];
  if (kind === "pairs") return Object.entries(value).map((pair) => pair.join(separator ?? "")).join("\n");
  return [value].flat().join(kind === "lines" ? "\n" : ",");
}

/** @param {import("./api.js").RuleState} state */
export function openRuleForm({ rule, fields = [] }) {
  const box = dialog("rule-form");
  const typed = ruleDrafts.get(rule.id) ?? {};
  ruleDrafts.set(rule.id, typed);
  /** @type {{at?: OptionField, text: string} | undefined} */
  let mistake;
  let isSaving = false;
  const advice = `An empty field has its default.${Object.keys(typed).length > 0 ? " What you typed earlier is back, and is not saved yet." : ""}`;

  /** @param {OptionField} it */
  const control = (it) => {
    const hasLines = it.kind === "pairs" || it.kind === "lines";
    /** @param {Event & {target: HTMLInputElement}} event */
    const oninput = ({ target }) => (typed[it.name] = { text: target.value, from: typed[it.name]?.from ?? rule });
    const props = { value: typed[it.name]?.text ?? textOf(rule, it), oninput };
    const hint = it.help.replace("; may repeat", `; one on each line. ${it.kind === "pairs" ? "A line with *** keeps its value" : "Leave it as it is to keep them, or give them all anew"}`);
    const about = { id: `option-${it.option}`, label: labelOf(it), hint, mistake: mistake?.at === it && mistake.text, isWide: hasLines };
    return field(about, hasLines ? h("textarea", { ...props, rows: 2 }) : h("input", { ...props, type: "text" }));
  };
  /** @param {Event} event */
  const save = async (event) => {
    event.preventDefault();
    if (isSaving) return;
    isSaving = true;
    const changed = fields.filter((it) => it.name in typed && typed[it.name].text.trim() !== textOf(typed[it.name].from, it));
    try {
      const patch = Object.fromEntries(changed.map((it) => [it.name, valueOf(typed[it.name].from, it, typed[it.name].text)]));
      if (changed.length > 0) await write("PATCH", pathOf("rules", rule.id), patch);
      discard();
      tell(changed.length > 0 ? `Changed the rule ${rule.id}.` : "No option was changed.");
    } catch (error) {
      mistake = error instanceof Mistake ? error : mistakeOf(error, fields);
      show();
      goToMistake(box);
    }
    isSaving = false;
    refreshAll();
  };
  const discard = () => {
    ruleDrafts.delete(rule.id);
    box.close();
  };
  const show = () => {
    const trouble = h("p.mistake", { id: "rule-form-error", role: "alert" }, mistake && !mistake.at && sentence(mistake.text));
    const buttons = h("div.buttons", {}, trouble, h("button", { type: "button", onclick: discard }, "Discard"), h("button.primary", { type: "submit" }, "Save"));
    const title = h("h2", { id: "rule-form-title" }, `Options of ${rule.id}`);
    draw(box, h("form", { onsubmit: save }, title, h("p.quiet", {}, advice), h("div.fields", {}, fields.map(control)), buttons));
  };
  box.replaceChildren();
  show();
  box.showModal();
}

class Mistake extends Error {
  /** @param {OptionField} at @param {string} text */
  constructor(at, text) {
    super(text);
    this.at = at;
    this.text = text;
  }
}

/** For a merge patch, in which `null` removes. @param {Rule} rule @param {OptionField} field @param {string} typed */
function valueOf(rule, field, typed) {
  const lines = typed.split("\n").map((line) => line.trim()).filter(Boolean);
  if (lines.length === 0 && field.kind !== "pairs") return null;
  if (field.kind === "number" && !/^\d+$/.test(lines[0])) throw new Mistake(field, "write a whole number");
  if (field.kind !== "pairs") return field.kind === "lines" ? lines : field.kind === "number" ? Number(lines[0]) : lines[0];
  const separator = field.separator?.trim() ?? "";
  const old = new Map(Object.entries(rule[field.name] ?? {}));
  const changes = new Map([...old.keys()].map((name) => [name, /** @type {string | null} */ (null)]));
  for (const line of lines) {
    const at = line.indexOf(separator);
    if (at < 1) throw new Mistake(field, `each line needs a name, ${separator} and a value`);
    const [name, value] = [line.slice(0, at).trim(), line.slice(at + 1).trim()];
    if (old.get(name) === value) changes.delete(name);
    else changes.set(name, value);
  }
  return Object.fromEntries(changes);
}

/** The daemon's message begins with the option that it is about. @param {unknown} error @param {OptionField[]} fields */
function mistakeOf(error, fields) {
  const failure = asFailure(error);
  if (failure.leavesDoubt) return { text: `it is unknown whether the change was made, since ${failure.message}. Saving again is safe` };
  const [, first] = /^(\w*)/.exec(failure.message) ?? [];
  const at = fields.find(({ option, name }) => first === option || first === name);
  return { at, text: at ? failure.message.replace(/^\w+: /, "") : failure.message };
}
