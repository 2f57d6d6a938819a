// The list of rules.

import { Pages, change, pathOf } from "./api.js";
import { button, confirmRemoval, el, row, status } from "./dom.js";

const pages = new Pages("rules", render);

export const refreshRules = () => pages.refresh();

/** @param {import("./api.js").Rule} rule */
function render({ id, pattern, paused, runner, ...options }) {
  const path = pathOf("rules", id);
  const verb = paused ? "Resume" : "Pause";
  const toggle = () => change("POST", pathOf("rules", id, `/${verb.toLowerCase()}`), `${verb}d ${id}`);
  const remove = async () => (await confirmRemoval(`Remove the rule ${id}?`)) && change("DELETE", path, `Removed ${id}`);
  const settings = Object.entries(options).map(
    ([name, value]) => `${name} ${typeof value === "object" ? Object.keys(value ?? {}).join(", ") : value}`,
  );
  return row(
    [el("span", { className: "id" }, id)],
    [status(paused ? "paused" : "active")],
    [pattern ? el("code", {}, pattern) : el("span", { className: "quiet" }, "every job")],
    [el("code", {}, Object.values(runner).flat().join(" ")), el("div", { className: "quiet" }, settings.join(" · "))],
    [button(verb, `Pause or resume ${id}`, toggle, `writes ${verb.toLowerCase()}`), button("Remove", `Remove rule ${id}`, remove, "writes")],
  );
}
