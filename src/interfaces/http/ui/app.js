// The frame around every view: the header, signing in, and what is wrong with the daemon.

import { holdButton } from "./actions.js";
import { token } from "./api.js";
import { batchPage } from "./batch.js";
import { closeDialogs, field, newsView, tell } from "./dialogs.js";
import { draw, h, redraw } from "./draw.js";
import { duration, sentence } from "./format.js";
import { entryPage, historyPage } from "./history.js";
import { jobPage } from "./job.js";
import { FILTERS, jobsPage } from "./jobs.js";
import { overviewPage } from "./overview.js";
import { go, here, link, returnToSpot } from "./place.js";
import { allReads, forgetAll, readNode, usingReads } from "./reads.js";
import { rulePage } from "./rule.js";
import { ruleDrafts } from "./rule_form.js";
import { rulesPage } from "./rules.js";
import { clearSchedule, openSchedule } from "./schedule.js";
import { pageHead, status, whenRead } from "./widgets.js";

/**
 * @typedef {import("./api.js").NodeState} NodeState
 * @typedef {{section: string, title: string, show: () => import("./draw.js").Child}} Page
 */

/** The last view stays for this long while the next one loads, so that the page does not flicker. */
const ARRIVAL_MS = 250;
/** What follows from each kind of outage. @type {Record<string, string>} */
const STOPS = {
  starts: "No job starts.",
  outcomes: "No job runs to its end, since no outcome can be stored. Workers get no jobs, and writes are refused.",
  writes: "New jobs are refused. Those that are stored still run.",
};

const root = /** @type {HTMLElement} */ (document.getElementById("app"));
/** Set while a token is asked for. @type {{mistake: string} | undefined} */
let signIn;
/** Set until the view that the URL asks for has loaded. @type {{at: number} | undefined} */
let arrival = { at: performance.now() };
let shownPage = "";
let isDrawingDue = false;

/** @returns {Page} */
function pageHere() {
  const place = here();
  const { view, job, rule, batch, entry } = place;
  if (job) return { section: "Jobs", title: `Job ${job}`, show: () => jobPage(job) };
  if (batch) return { section: "Jobs", title: `Batch ${batch}`, show: () => batchPage(batch) };
  if (entry) return { section: "History", title: `Entry ${entry}`, show: () => entryPage(entry) };
  if (rule && !view) return { section: "Rules", title: `Rule ${rule}`, show: () => rulePage(rule) };
  if (view === "rules") return { section: "Rules", title: "Rules", show: rulesPage };
  if (view === "history") return { section: "History", title: "History", show: historyPage };
  // A list keeps its `view` when its last filter is dropped.
  if (!view && Object.keys(FILTERS).some((name) => place[name])) history.replaceState(history.state, "", `ui?view=all&${location.search.slice(1)}`);
  return here().view ? { section: "Jobs", title: "Jobs", show: jobsPage } : { section: "Overview", title: "Overview", show: overviewPage };
}

function drawPage() {
  isDrawingDue = false;
  const refusal = allReads().find((read) => read.failure?.status === 401)?.failure;
  if (refusal) askForToken(refusal.lacksTokens ? refusal.message : token.get() ? "that token is not valid" : "");
  const page = pageHere();
  const view = usingReads(() => (signIn ? signInView(signIn.mistake) : signedInView(page)));
  const isLoading = allReads().some((read) => read.isLoading);
  if (arrival && isLoading && performance.now() < arrival.at + ARRIVAL_MS) return void setTimeout(redraw, ARRIVAL_MS);
  draw(root, view);
  document.title = `${page.title} · ztick`;
  if (refusal) document.getElementById("token")?.focus();
  if (!arrival || signIn || !readNode().value) return;
  const isNewPage = shownPage !== page.title;
  if (isNewPage && shownPage) {
    scrollTo(0, 0);
    root.querySelector("h1")?.focus({ preventScroll: true });
  }
  shownPage = page.title;
  if (isLoading) return;
  returnToSpot();
  arrival = undefined;
}

/** @param {Page} page */
function signedInView(page) {
  const reply = readNode();
  const content = whenRead(reply, (state) => (state.leader ? standby(state.leader) : page.show()));
  const stale = allReads().find((read) => read.isStale);
  const state = reply.isStale ? undefined : reply.value;
  const main = h(stale ? "main.stale" : "main", { key: page.title, id: "main" }, content);
  return [header(page.section, reply.value, reply.isStale), main, h("aside.notices", { "aria-label": "Notices" }, newsView(), banners(state, stale))];
}

/** @param {string} section @param {NodeState | undefined} state @param {boolean} isStale */
function header(section, state, isStale) {
  const sections = Object.entries({ Overview: "", Jobs: "all", Rules: "rules", History: "history" });
  const links = sections.map(([name, view]) => link({ view }, { id: `to-${name.toLowerCase()}`, "aria-current": name === section && "page" }, name));
  const role = state?.is_in_group && !isStale && (state.leads ? !state.problem && "leader" : state.leader && "standby");
  const scope = [state?.namespace && `namespace ${state.namespace}`, state?.read_only && "read-only"].filter(Boolean).join(" · ");
  const about = h("div.about", {}, h("span", { id: "role" }, role && status(role)), h("span.quiet.line", { id: "scope" }, scope));
  const buttons = [
    token.get() && h("button", { key: "out", id: "sign-out", type: "button", onclick: () => askForToken("") }, "Sign out"),
    state && !state.read_only && h("button.primary", { key: "new", id: "schedule-open", type: "button", onclick: openSchedule }, "Schedule a job"),
  ];
  return h("header", {}, brand(), h("nav", { "aria-label": "Sections" }, links), about, h("div.actions", { steady: "buttons" }, buttons));
}

const brand = () => h("span.brand", {}, h("img", { src: "ui/icon.svg", alt: "", width: 26, height: 26 }), "ztick");

/** @param {NodeState | undefined} state Only if it is fresh. @param {import("./reads.js").Read<unknown>} [stale] */
function banners(state, stale) {
  const problem = state && !state.leader && state.problem;
  const age = stale?.answeredAt ? ` What this page shows is ${duration(Math.max(1000, Date.now() - stale.answeredAt))} old.` : "";
  /** @param {string} id @param {string} tone @param {import("./draw.js").Children} children */
  const banner = (id, tone, ...children) => h(`div.banner.${tone}`, { key: id, id }, children);
  /** @param {string} text */
  const alert = (text) => h("strong", { role: "alert" }, text);
  return [
    problem && banner("problem", "bad", h("p", {}, alert(STOPS[problem.stops]), " ", sentence(problem.cause.replace(/; try again$/, "")), age)),
    !problem && stale && banner("stale", "bad", h("p", {}, alert(sentence(stale.failure?.message ?? "")), age, " Trying again…")),
    state?.held && banner("held", "unsure", h("p", {}, alert("Everything is held."), " No job starts until the hold is ended."), holdButton()),
  ];
}

/** @param {NonNullable<NodeState["leader"]>} leader */
function standby({ address, url }) {
  const way = url && /^https?:\/\//.test(url)
    ? ["Open ", h("a", { href: `${url}/ui${location.search}` }, `the leader's dashboard at ${url}`), "."]
    : `The leader takes the line protocol at ${address}. It has no dashboard that other machines can reach, or does not name it in http.advertise.`;
  return [pageHead("", "This node stands by"), h("section.card", { id: "standby", "aria-label": "The leader" }, h("p.empty", {}, "The jobs are with the leader. ", way))];
}

/** @param {string} mistake */
function signInView(mistake) {
  /** @param {Event} event */
  const onsubmit = (event) => {
    event.preventDefault();
    token.set(/** @type {HTMLInputElement} */ (document.getElementById("token")).value.trim());
    signIn = undefined;
    // What the last token saw or typed is not shown to this one.
    root.replaceChildren();
    arrive();
  };
  const secret = field({ id: "token", label: "Secret", mistake }, h("input", { type: "password", required: true, autocomplete: "current-password" }));
  const form = h("form.card", { id: "sign-in", onsubmit }, h("h1", {}, "This ztick needs a token"), secret, h("button.primary", { type: "submit" }, "Sign in"));
  return [h("header", {}, brand()), h("main", { key: "sign-in" }, form)];
}

/** @param {string} mistake */
function askForToken(mistake) {
  signIn = { mistake };
  token.forget();
  forgetAll();
  closeDialogs();
  clearSchedule();
  ruleDrafts.clear();
  tell("");
}

function arrive() {
  arrival = { at: performance.now() };
  closeDialogs();
  drawPage();
}

addEventListener("popstate", arrive);
addEventListener("redraw", () => {
  if (!isDrawingDue) queueMicrotask(drawPage);
  isDrawingDue = true;
});
addEventListener("keydown", (event) => {
  if (event.key !== "/" || signIn || (event.target instanceof Element && event.target.closest("input, textarea, dialog"))) return;
  event.preventDefault();
  if (!document.getElementById("prefix")) {
    go({ view: "all" });
    // What is typed next must find the box, so the view is shown before it has loaded.
    arrival = { at: -Infinity };
    drawPage();
  }
  document.getElementById("prefix")?.focus();
});
// Ages go on while nothing is read.
setInterval(() => document.hidden || redraw(), 1000);
drawPage();
