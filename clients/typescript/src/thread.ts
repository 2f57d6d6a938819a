// A worker's talk with the daemon. It has a thread of its own, so that a handler which never yields costs no lease.

import { setTimeout as sleep } from "node:timers/promises";
import { type MessagePort, workerData } from "node:worker_threads";

import type { Reply, Settings } from "./connection.js";
import { Link, mayPass } from "./link.js";
import { logMainStack } from "./main-stack.js";
import { anyText } from "./words.js";

/** @internal */
export interface Setup {
  port: MessagePort;
  /** Apart from `port`, so that a handler can look at it without starting other jobs. */
  stops: MessagePort;
  settings: Settings;
  claim: string;
  leaseMs: number;
  patienceMs: number;
  runsInMainThread: boolean;
}

/** @internal Each `wanted` is answered by `rows`, and by further ones after `hasMore`. Reports are joined, since one string is far quicker to pass than many. */
export type Order = { wanted?: number; reports?: string; output?: [string, string]; drop?: string; stop?: true; end?: true };
/** @internal */
export type News = { rows?: readonly string[]; hasMore?: boolean; refusal?: Reply; warning?: string };

/** A leader that is silent for a quarter of the lease is given up, within these bounds. A claim waits as long for a job. */
const SHORTEST_SILENCE_MS = 1000;
const LONGEST_SILENCE_MS = 5000;
/** A handler that has not yielded for this long after its timeout is shown. */
const BLOCKED_AFTER_MS = 2000;
/** The daemon adds no job to a reply of about this length. */
const FULL_REPLY = 1 << 20;
const RETRY_PAUSE_MS = 200;
/** Between extensions, unless the lease needs them sooner. They also bring news of a cancel. */
const EXTEND_PAUSE_MS = 1000;

const { port, stops, settings, claim, leaseMs, patienceMs, runsInMainThread } = workerData as Setup;
const silenceMs = Math.round(Math.min(Math.max(leaseMs / 4, SHORTEST_SILENCE_MS), LONGEST_SILENCE_MS));
const pauseMs = Math.min(EXTEND_PAUSE_MS, leaseMs / 4);
const [claims, updates] = [0, 1].map(() => new Link({ ...settings, connectTimeoutMs: silenceMs }));
/** By token: the words that give its output and progress so far. */
const held = new Map<string, string>();
/** The tokens that are held and have a timeout. */
const timed = new Set<string>();
const reporting = new Set<Promise<void>>();
/** Until the other thread shows that it is alive. */
let blockTimer: NodeJS.Timeout | undefined;
let openClaims = 0;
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

async function fetch(wanted: number, waitMs = silenceMs): Promise<void> {
  openClaims += 1;
  const [reply] = await send(claims, [`${claim} wait=${waitMs}ms max=${wanted}`], 2 * silenceMs);
  openClaims -= 1;
  const { rows } = reply;
  const left = wanted - rows.length;
  if (left > 0 && !isStopping && rows.reduce((length, row) => length + row.length, 0) >= FULL_REPLY) {
    // With two claims on their way, the daemon stores one while the reply to the other is read.
    const half = openClaims === 0 && left > rows.length ? left >> 1 : 0;
    for (const part of [left - half, half]) if (part > 0) void fetch(part, 0);
  }
  tell({ rows, hasMore: openClaims > 0, refusal: reply.code && !mayPass(reply) && openClaims === 0 ? reply : undefined });
  if (rows.length === 0) return;
  for (const row of rows) {
    // Both patterns match before the payload, which may be long.
    const token = /"token":"([^"]*)"/.exec(row)?.[1] ?? "";
    held.set(token, "");
    if (/"lease_ms":\d+(,"timeout_ms")?/.exec(row)?.[1]) timed.add(token);
  }
  if (!isExtending) void extend();
}

async function extend(): Promise<void> {
  for (isExtending = true; held.size > 0; ) {
    await sleep(pauseMs, undefined, { ref: false });
    const all = [...held];
    const replies = await send(updates, all.map(([token, output]) => `EXTEND ${token}${output}`), silenceMs);
    for (const [index, [token]] of all.entries()) {
      const { code } = replies[index];
      if (code === "lost" && timed.has(token) && runsInMainThread) blockTimer ??= setTimeout(logMainStack, BLOCKED_AFTER_MS).unref();
      if (["cancelled", "lost"].includes(code) && drop(token)) stops.postMessage(token);
    }
  }
  isExtending = false;
}

function drop(token: string): boolean {
  timed.delete(token);
  return held.delete(token);
}

async function report(lines: string[]): Promise<void> {
  for (const line of lines) drop(line.split(" ", 2)[1]);
  while (lines.length > 0) {
    const replies = await send(updates, lines, silenceMs);
    const goesOn = performance.now() < giveUpAt;
    const again: string[] = [];
    const refused = replies.filter((reply, index) => {
      if (!reply.code) return false;
      const [verb, token] = lines[index].split(" ", 2);
      if (goesOn && mayPass(reply)) again.push(lines[index]);
      else if (verb === "DONE" && ["too_large", "invalid_args"].includes(reply.code)) again.push(`FAIL ${token} retry=no error=${anyText(reply.text)}`);
      // The daemon has ended such an attempt by itself.
      else return !lines[index].startsWith(`FAIL ${token} error="timed out"`);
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
  if (order.drop) {
    drop(order.drop);
    clearTimeout(blockTimer);
    blockTimer = undefined;
  }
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
