// A worker's talk with the daemon. It has a thread of its own, so that a handler which never yields costs no lease.

import { setTimeout as sleep } from "node:timers/promises";
import { type MessagePort, workerData } from "node:worker_threads";

import type { Reply, Settings } from "./connection.js";
import { Link, mayPass } from "./link.js";
import { anyText } from "./words.js";

/** @internal */
export interface Setup {
  port: MessagePort;
  /** Apart from `port`, so that a handler can look at it without starting other jobs. */
  stops: MessagePort;
  settings: Settings;
  claim: string;
  patienceMs: number;
}

/** @internal Each `wanted` is answered by `rows`. Lines are joined, since one string is far quicker to pass than many. */
export type Order = { wanted?: number; reports?: string; output?: [string, string]; stop?: true; end?: true };
/** @internal */
export type News = { rows?: string; refusal?: Reply; warning?: string };

const CLAIM_WAIT_MS = 10_000;
const REPLY_TIMEOUT_MS = 5000;
const RETRY_PAUSE_MS = 200;
/** Between extensions, unless the lease needs them sooner. They also bring news of a cancel. */
const EXTEND_PAUSE_MS = 1000;

const { port, stops, settings, claim, patienceMs } = workerData as Setup;
const [claims, updates] = [new Link(settings), new Link(settings)];
/** By token: the words that give its output and progress so far. */
const held = new Map<string, string>();
const reporting = new Set<Promise<void>>();
let pauseMs = EXTEND_PAUSE_MS;
let isExtending = false;
let isCutOff = false;
let isStopping = false;
let giveUpAt = Infinity;

const tell = (news: News) => port.postMessage(news);

/** One try, and a pause if another is needed. */
async function send(link: Link, lines: string[], timeoutMs: number): Promise<Reply[]> {
  const replies = await link.request(lines, { patienceMs: 0, timeoutMs });
  const failure = replies.find(mayPass);
  if (failure && !isCutOff && !isStopping) tell({ warning: `${failure.text}; trying again` });
  isCutOff = Boolean(failure);
  if (failure) await sleep(Math.min(RETRY_PAUSE_MS, pauseMs));
  return replies;
}

async function fetch(wanted: number): Promise<void> {
  const [reply] = await send(claims, [`${claim} wait=${CLAIM_WAIT_MS}ms max=${wanted}`], CLAIM_WAIT_MS + REPLY_TIMEOUT_MS);
  tell({ rows: reply.rows.join("\n"), refusal: reply.code && !mayPass(reply) ? reply : undefined });
  if (reply.rows.length === 0) return;
  for (const row of reply.rows) held.set(/"token":"([^"]*)"/.exec(row)?.[1] ?? "", "");
  pauseMs = Math.min(EXTEND_PAUSE_MS, (JSON.parse(reply.rows[0]) as { lease_ms: number }).lease_ms / 4);
  if (!isExtending) void extend();
}

async function extend(): Promise<void> {
  for (isExtending = true; held.size > 0; ) {
    await sleep(pauseMs, undefined, { ref: false });
    const all = [...held];
    const replies = await send(updates, all.map(([token, output]) => `EXTEND ${token}${output}`), REPLY_TIMEOUT_MS);
    for (const [index, [token]] of all.entries()) {
      if (["cancelled", "lost"].includes(replies[index].code) && held.delete(token)) stops.postMessage(token);
    }
  }
  isExtending = false;
}

async function report(lines: string[]): Promise<void> {
  for (const line of lines) held.delete(line.split(" ", 2)[1]);
  while (lines.length > 0) {
    const replies = await send(updates, lines, REPLY_TIMEOUT_MS);
    const goesOn = performance.now() < giveUpAt;
    const again: string[] = [];
    const refused = replies.filter((reply, index) => {
      if (!reply.code) return false;
      const [verb, token] = lines[index].split(" ", 2);
      if (goesOn && mayPass(reply)) again.push(lines[index]);
      else if (verb === "DONE" && ["too_large", "invalid_args"].includes(reply.code)) again.push(`FAIL ${token} retry=no error=${anyText(reply.text)}`);
      else return true;
    });
    if (refused.length > 0) tell({ warning: `the end of ${refused.length} of its jobs may not be recorded: ${refused[0].text}` });
    lines = again;
  }
}

async function end(): Promise<void> {
  giveUpAt = performance.now() + patienceMs;
  await Promise.all(reporting);
  held.clear();
  updates.close();
  port.close();
}

port.on("message", (order: Order) => {
  if (order.output && held.has(order.output[0])) held.set(...order.output);
  if (order.reports) {
    const sending = report(order.reports.split("\n")).finally(() => reporting.delete(sending));
    reporting.add(sending);
  }
  if (order.wanted) void fetch(order.wanted);
  if (order.stop) {
    isStopping = true;
    claims.close();
  }
  if (order.end) void end();
});
