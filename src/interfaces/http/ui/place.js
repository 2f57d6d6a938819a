// What the page shows is in its URL, so that it can be shared, reloaded and gone back to.

import { withQuery } from "./api.js";
import { h } from "./draw.js";

/** @typedef {import("./api.js").Query} Place */

/** @returns {Place} */
export const here = () => Object.fromEntries([...new URLSearchParams(location.search)].filter(([, value]) => value));

/** @param {Place} place @param {boolean} [isStep] Whether Back should return to the place before. */
export function go(place, isStep = true) {
  if (isStep) rememberSpot();
  history[isStep ? "pushState" : "replaceState"](null, "", withQuery("ui", place));
  dispatchEvent(new Event("popstate"));
}

/** Changes some filters of the view, which then starts at its first page. @param {Place} filters */
export const refine = (filters, isStep = true) => go({ ...here(), page: "", older: "", ...filters }, isStep);

/** @param {Place} place @param {import("./draw.js").Props} props @param {import("./draw.js").Children} children */
export function link(place, props, ...children) {
  /** @param {MouseEvent} event */
  const onclick = (event) => {
    if (event.ctrlKey || event.metaKey || event.shiftKey || event.altKey) return;
    event.preventDefault();
    if (event.detail <= 1) go(place);
  };
  return h("a", { ...props, href: withQuery("ui", place), onclick }, ...children);
}

/** Puts the scroll position and the focus where they were when this place was left. Returns false for a new place. */
export function returnToSpot() {
  /** @type {{top: number, href: string | null} | null} */
  const spot = history.state;
  if (!spot) return false;
  [...document.querySelectorAll("a")].find((it) => it.getAttribute("href") === spot.href)?.focus({ preventScroll: true });
  scrollTo(0, spot.top);
  return true;
}

function rememberSpot() {
  history.replaceState({ top: scrollY, href: document.activeElement?.getAttribute("href") ?? null }, "");
}

history.scrollRestoration = "manual";
addEventListener("beforeunload", rememberSpot);
