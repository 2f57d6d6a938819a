// Asking before a change, and saying how it went.

import { asFailure } from "./api.js";
import { draw, h, redraw } from "./draw.js";
import { sentence } from "./format.js";
import { refreshAll } from "./reads.js";

/**
 * @typedef {import("./draw.js").Child} Child
 * @typedef {{name: string, label: string, isChosen?: boolean}} Choice
 */

const NEWS_MS = 6000;

/** The names of the actions that are under way. @type {Set<string>} */
const underWay = new Set();
/** @type {{text: string, tone: string} | undefined} */
let news;
let newsTimer = 0;
/** Where the last action began. Its question is not asked once the user has gone elsewhere. */
let actedAt = "";

/** @param {"confirm" | "schedule" | "rule-form"} id */
export const dialog = (id) => /** @type {HTMLDialogElement} */ (document.getElementById(id));

export const closeDialogs = () => document.querySelectorAll("dialog").forEach((each) => each.close());

/**
 * A button that does one thing at a time. It stays switched off until the page shows what has come of it.
 * @param {string} text
 * @param {string} name Unique on the page. It begins with the text, and names the button to a screen reader.
 * @param {() => Promise<string | false | undefined>} act Resolves to what it has done, if anything.
 * @param {import("./draw.js").Props} [props]
 */
export function action(text, name, act, props = {}) {
  const onclick = async () => {
    underWay.add(name);
    actedAt = location.href;
    redraw();
    await act().then((done) => done && tell(done), (error) => tellFailure(name, error));
    await refreshAll();
    underWay.delete(name);
    redraw();
  };
  return h("button", { key: name, type: "button", "aria-label": name, "aria-disabled": underWay.has(name) && "true", onclick, ...props }, text);
}

/**
 * Resolves to the names of the choices that were ticked, or to `undefined` if the user went back.
 * @param {{title: string, lines?: Child[], choices?: (Choice | false)[], yes: string | ((chosen: Set<string>) => string | false)}} question
 *   `yes` is the text of the button that agrees, or `false` while there is nothing to agree to.
 * @returns {Promise<Set<string> | undefined>}
 */
export async function ask({ title, lines = [], choices = [], yes }) {
  if (actedAt !== location.href || document.querySelector("dialog[open]")) return undefined;
  const [box, offered] = [dialog("confirm"), choices.filter((choice) => choice !== false)];
  const chosen = new Set(offered.filter((choice) => choice.isChosen).map((choice) => choice.name));
  /** @param {Choice} choice */
  const tickBox = ({ name, label }) => {
    const onchange = () => (chosen.delete(name) || chosen.add(name), show());
    return h("label.tick", {}, h("input", { type: "checkbox", name, checked: chosen.has(name), onchange }), label);
  };
  const show = () => {
    const agrees = typeof yes === "string" ? yes : yes(chosen);
    const back = h("button", { type: "button", autofocus: true, onclick: () => box.close() }, agrees || offered.length > 0 ? "Go back" : "Close");
    const agree = h("button.danger", { type: "button", disabled: !agrees, onclick: () => box.close("yes") }, agrees || "Go on");
    const buttons = h("div.buttons", {}, back, (Boolean(agrees) || offered.length > 0) && agree);
    draw(box, h("h2", { id: "confirm-title" }, title), lines.map((line) => line && h("p", {}, line)), offered.map(tickBox), buttons);
  };
  box.replaceChildren();
  show();
  box.returnValue = "";
  box.showModal();
  await new Promise((resolve) => box.addEventListener("close", resolve, { once: true }));
  return box.returnValue === "yes" ? chosen : undefined;
}

/** Good news goes by itself. @param {string} text @param {"good" | "bad" | "unsure"} [tone] */
export function tell(text, tone = "good") {
  news = text ? { text, tone } : undefined;
  clearTimeout(newsTimer);
  if (news && tone === "good") newsTimer = setTimeout(() => tell(""), NEWS_MS);
  redraw();
}

/** @param {string} name Of the action. @param {unknown} error */
function tellFailure(name, error) {
  if (error instanceof NothingChanged) return tell(`Nothing was changed. ${sentence(error.message)}`, "bad");
  const failure = asFailure(error);
  if (failure.leavesDoubt) tell(`The outcome of “${name}” is unknown: ${failure.message}. Look at what the page shows before you try again.`, "unsure");
  else tell(`“${name}” was refused: ${failure.message}.`, "bad");
}

/** Ends an action before it has sent any write. */
export class NothingChanged extends Error {}

export function newsView() {
  const dismiss = h("button", { type: "button", onclick: () => tell("") }, "Dismiss");
  return h("div", { id: "news", role: "status" }, news && h(`div.banner.news.${news.tone}`, {}, h("p", {}, news.text), news.tone !== "good" && dismiss));
}

/** Puts the focus on the field that has a mistake, and that mistake in sight. @param {HTMLDialogElement} box */
export function goToMistake(box) {
  const control = box.querySelector(/** @type {"input"} */ ("[aria-invalid]"));
  control?.focus({ preventScroll: true });
  control?.parentElement?.scrollIntoView({ block: "nearest" });
}

/**
 * A field of a form, with its mistake beside it.
 * @param {{id: string, label: string, hint?: string, mistake?: string | false, isWide?: boolean}} field
 * @param {import("./draw.js").View} control
 */
export function field({ id, label, hint, mistake, isWide }, control) {
  const props = { autocomplete: "off", ...control.props, id, spellcheck: "false", "aria-invalid": mistake && "true", "aria-describedby": `${id}-note` };
  const note = h(mistake ? "small.mistake" : "small", { id: `${id}-note` }, mistake ? sentence(mistake) : hint);
  return h(isWide ? "div.field.wide" : "div.field", { key: id }, h("label", { for: id }, label), { ...control, props }, note);
}
