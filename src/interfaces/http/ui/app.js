// Signing in, and keeping the page fresh.

import { Failure, askForRefresh, messageOf, send, token } from "./api.js";
import { showCharts } from "./charts.js";
import { byId, part } from "./dom.js";
import { setClock } from "./format.js";
import { openSchedule, refreshJob } from "./job.js";
import { refreshJobs, showCounts } from "./jobs.js";
import { refreshRules } from "./rules.js";

const REFRESH_MS = 2000;
/** With many jobs a refresh takes longer, and the page then takes no more than this share of the daemon's time. */
const BUSY_SHARE = 0.1;

const span = byId("span", HTMLSelectElement);
const secret = byId("token", HTMLInputElement);
let namespace = "";
let timer = 0;
let refreshes = 0;

async function refresh() {
  clearTimeout(timer);
  const [mine, start] = [++refreshes, performance.now()];
  const results = await Promise.allSettled([refreshOverview(mine), refreshJobs(), refreshRules(), refreshJob()]);
  if (mine !== refreshes) return;
  const error = results.find((result) => result.status === "rejected")?.reason;
  if (error instanceof Failure && error.status === 401) return askForToken();
  part("trouble").hidden = !error;
  part("trouble").textContent = error ? `${messageOf(error)}. Trying again…` : "";
  part("main").classList.toggle("stale", Boolean(error));
  const pause = error ? REFRESH_MS : Math.max(REFRESH_MS, (performance.now() - start) / BUSY_SHARE);
  if (!document.hidden) timer = setTimeout(refresh, pause);
}

/** @param {number} mine */
async function refreshOverview(mine) {
  /** @type {import("./api.js").Overview} */
  const overview = await (await send("GET", `ui/api/overview?span=${span.value}`)).json();
  if (mine !== refreshes) return;
  namespace = overview.namespace;
  setClock(overview.now_ms);
  showCounts(overview.counts);
  showCharts(overview);
  const scope = [namespace && `namespace ${namespace}`, overview.read_only && "read-only"];
  part("scope").textContent = scope.filter(Boolean).join(" · ");
  document.body.classList.toggle("read-only", overview.read_only);
  showSignedIn(true);
}

function askForToken() {
  part("sign-in-error").textContent = token.get() ? "That token is not valid." : "";
  token.forget();
  document.querySelectorAll("dialog").forEach((dialog) => dialog.close());
  part("trouble").hidden = true;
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
document.addEventListener("visibilitychange", () => document.hidden || refresh());
refresh();
