// Signing in, and keeping the page fresh.

import { Failure, askForRefresh, messageOf, send, token } from "./api.js";
import { showCharts } from "./charts.js";
import { byId, part, show, status } from "./dom.js";
import { setClock } from "./format.js";
import { clearJob, refreshJob } from "./job.js";
import { placeJobs, refreshJobs, showCounts } from "./jobs.js";
import { here } from "./place.js";
import { explainNoRules, refreshRules } from "./rules.js";
import { openSchedule } from "./schedule.js";

const REFRESH_MS = 2000;
/** On the page of a job that is running. */
const LIVE_REFRESH_MS = 500;
/** With many jobs a refresh takes longer, and the page then takes no more than this share of the daemon's time. */
const BUSY_SHARE = 0.1;

const span = byId("span", HTMLSelectElement);
const secret = byId("token", HTMLInputElement);
let namespace = "";
let hasOverview = false;
let timer = 0;
let refreshes = 0;

async function refresh() {
  clearTimeout(timer);
  const [mine, start] = [++refreshes, performance.now()];
  let isLive = false;
  const error = await refreshRole()
    .then(async (leads) => {
      // A job's page needs the overview only for the clock and the token's scope.
      if (leads && here().job) [isLive] = await Promise.all([refreshJob(), hasOverview || refreshOverview(mine)]);
      else if (leads) await Promise.all([refreshOverview(mine), refreshJobs(), refreshRules()]);
      if (leads && mine === refreshes) showSignedIn(true);
    })
    .catch((reason) => reason);
  if (mine !== refreshes) return;
  if (error instanceof Failure && error.status === 401) return askForToken(error);
  part("trouble").hidden = !error;
  part("trouble").textContent = error ? `${messageOf(error)}${error instanceof Failure && error.status === 400 ? "" : ". Trying again…"}` : "";
  part("main").classList.toggle("stale", Boolean(error));
  const pause = error ? REFRESH_MS : Math.max(isLive ? LIVE_REFRESH_MS : REFRESH_MS, (performance.now() - start) / BUSY_SHARE);
  if (!document.hidden) timer = setTimeout(refresh, pause);
}

/** Returns whether this node leads. */
async function refreshRole() {
  /** @type {{role: string, leader: string, persistence: string, held: number}} */
  const { role, leader, persistence, held } = await (await send("GET", "stats")).json();
  show(part("role"), persistence === "postgres" ? [status(role)] : []);
  part("held").hidden = !held;
  const leads = role === "leader";
  part("standby").hidden = leads;
  if (!leads) {
    showSignedIn(true);
    part("main").hidden = part("schedule-open").hidden = true;
    part("standby").textContent =
      leader === "-"
        ? "This node stands by, and knows of no leader. It may be cut off from PostgreSQL; see its log."
        : `This node stands by. The jobs are with the leader, whose line protocol is at ${leader}.`;
  }
  return leads;
}

/** @param {number} mine */
async function refreshOverview(mine) {
  /** @type {import("./api.js").Overview} */
  const overview = await (await send("GET", `ui/api/overview?span=${span.value}`)).json();
  if (mine !== refreshes) return;
  namespace = overview.namespace;
  setClock(overview.now_ms);
  hasOverview = true;
  showCounts(overview);
  explainNoRules(namespace);
  showCharts(overview);
  const scope = [namespace && `namespace ${namespace}`, overview.read_only && "read-only"];
  part("scope").textContent = scope.filter(Boolean).join(" · ");
  document.body.classList.toggle("read-only", overview.read_only);
  showSignedIn(true);
}

function arrive() {
  const { job } = here();
  if (part("job").hidden === Boolean(job)) scrollTo(0, 0);
  part("job").hidden = !job;
  part("overview").hidden = Boolean(job);
  document.title = job ? `${job} · ztick` : "ztick";
  clearJob();
  if (!job) placeJobs();
  refresh();
}

/** @param {Failure} refusal */
function askForToken(refusal) {
  const aboutToken = token.get() ? "That token is not valid." : "";
  part("sign-in-error").textContent = refusal.lacksTokens ? `Refused: ${refusal.message}.` : aboutToken;
  token.forget();
  hasOverview = false;
  document.querySelectorAll("dialog").forEach((dialog) => dialog.close());
  part("trouble").hidden = part("standby").hidden = part("held").hidden = true;
  showSignedIn(false);
  secret.focus();
}

/** @param {boolean} isSignedIn */
function showSignedIn(isSignedIn) {
  part("sign-in").hidden = isSignedIn;
  part("main").hidden = part("schedule-open").hidden = !isSignedIn;
  part("sign-out").hidden = !token.get();
}

part("sign-in").onsubmit = (event) => {
  event.preventDefault();
  token.set(secret.value.trim());
  secret.value = "";
  refresh();
};
part("sign-out").onclick = () => {
  token.forget();
  location.reload();
};
part("schedule-open").onclick = () => openSchedule(namespace);
span.onchange = askForRefresh;
addEventListener("refresh", refresh);
addEventListener("popstate", arrive);
document.addEventListener("visibilitychange", () => document.hidden || refresh());
arrive();
