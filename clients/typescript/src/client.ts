import { randomUUID } from "node:crypto";

import { checked, type Reply, type Settings } from "./connection.js";
import { parse, stringify } from "./json.js";
import { Link, type Manner } from "./link.js";
import type { ClientOptions, Filters, HistoryEntry, HistoryFilters, JobInfo, JobOptions, NewJob, RuleChanges, RuleInfo, RuleOptions, Time } from "./types.js";
import { milliseconds, moment, options, refuse, word } from "./words.js";

const REPLY_TIMEOUT_MS = 10_000;
/** The most that a timer takes. */
const FOR_EVER_MS = 2 ** 31 - 1;
const PAGE = 1000;
/** Of one request for the end of a job. */
const LONGEST_WAIT_MS = 60_000;

/** Talks to a daemon, or to the leader of a group. It connects when needed, and pipelines requests that overlap. */
export class Client {
  /** @internal */
  readonly settings: () => Settings;
  /** @internal */
  readonly patienceMs: number;
  readonly #link: Link;
  readonly #underWay = new Set<Promise<unknown>>();

  /** `address` is `host:port`, or several with commas. It defaults to `ZTICK_ADDR`. */
  constructor(address?: string, { token = process.env.ZTICK_TOKEN ?? "", tls, ca, patienceMs = 15_000 }: ClientOptions = {}) {
    const addresses = (address || process.env.ZTICK_ADDR || "127.0.0.1:5678").replace(/[, ]+$/, "").split(",").map((part) => part.trim());
    const bad = addresses.find((part) => !(Number(/^[^/\s]+:(\d+)$/.exec(part)?.[1]) < 65_536));
    if (bad !== undefined) throw new RangeError(`"${bad}" is not an address such as 127.0.0.1:5678`);
    if (token.trim().includes("\n")) throw new RangeError("a token is one line");
    const pem = ca === undefined ? undefined : Buffer.from(ca).toString();
    if (pem?.includes("-----BEGIN") === false) throw new RangeError("ca is the text of a certificate, not the name of its file");
    // A function, so that logging the client does not show the token.
    this.settings = () => ({ addresses, token: token.trim(), tls: Boolean(tls || pem), ca: pem });
    this.patienceMs = patienceMs;
    this.#link = new Link(this.settings());
  }

  /** Schedules a job. It resolves once the job is stored, with false if the condition "absent", "finished" or "planned" left one alone. */
  async set(id: string, at: Time = "now", options: JobOptions = {}): Promise<boolean> {
    return (await this.setMany([{ ...options, id, at }])) === 1;
  }

  /** As `set`, pipelined. Resolves with how many were set. If one is refused, the others are set all the same. */
  async setMany(jobs: Iterable<NewJob>): Promise<number> {
    // Lines that are sent again may pass others, so each id has only its last.
    const lines = [...new Map(Array.from(jobs, (job) => [job.id, setLine(job)])).values()];
    const isLeftAlone = (reply: Reply, index: number) => reply.code === "conflict" && / if="(absent|finished|planned)"$/.test(lines[index]);
    return (await this.#request(lines)).filter((reply, index) => !isLeftAlone(reply, index)).map(checked).length;
  }

  /** The job with its attempts. */
  async get(id: string): Promise<JobInfo | undefined> {
    const [reply] = await this.#request([`SHOW ${word(id)}`]);
    return reply.code === "not_found" ? undefined : readJob(checked(reply).text);
  }

  /**
   * The job once its current run has ended, or as it is after `timeout`, which is milliseconds or a text such as "30s".
   * Its `result` is what the handler has returned. Any number of waits share the client's connection.
   */
  async wait(id: string, { timeout = Infinity, ...others }: { timeout?: number | string } = {}): Promise<JobInfo | undefined> {
    refuse(others);
    const giveUpAt = performance.now() + milliseconds(timeout);
    for (let runId; ; ) {
      const start = performance.now();
      const waitMs = Math.ceil(Math.min(Math.max(giveUpAt - start, 0), LONGEST_WAIT_MS));
      const manner = { patienceMs: this.patienceMs, timeoutMs: waitMs + REPLY_TIMEOUT_MS };
      const [reply] = await this.#link.request([`WAIT ${word(id)} wait=${waitMs}ms`], manner);
      if (reply.code === "not_found") return undefined;
      const job = readJob(checked(reply).text);
      // Only the end of a run makes the daemon answer early. One may also end between two requests.
      const hasGoneOn = job.next && runId !== undefined && runId !== job.run_id;
      const hasEnded = ["executed", "failed"].includes(job.status) || performance.now() < start + waitMs * 0.99;
      if (hasEnded || hasGoneOn || performance.now() >= giveUpAt) return job;
      runId = job.run_id;
    }
  }

  /** In id order, unless another is given. */
  async *jobs(prefix = "", { order, limit, results, ...filters }: Filters & { order?: "next" | "recent"; results?: boolean } = {}): AsyncGenerator<JobInfo> {
    const query = `QUERY ${word(prefix)} format=json${filterWords(filters)}`;
    let after: string | undefined;
    for (let left = limit ?? Infinity; left > 0; left -= PAGE) {
      const { rows } = await this.#ask(query + options({ order, limit: order ? limit : Math.min(left, PAGE), after, results }));
      for (const job of rows.map(readJob)) {
        after = job.id;
        yield job;
      }
      if (order || rows.length < PAGE) return;
    }
  }

  /** False if there is no such job. */
  async remove(id: string): Promise<boolean> {
    return this.#remove(`REMOVE ${word(id)}`);
  }

  /** Makes the job due now, as a new run. */
  async run(id: string): Promise<void> {
    await this.#ask(`RUN ${word(id)}`, { mayRepeat: false });
  }

  /** Ends the job's current run, which must be `runId` if that is given. `force` also ends a worker's claim at once. */
  async cancel(id: string, { runId, force, ...others }: { runId?: string; force?: boolean } = {}): Promise<void> {
    refuse(others);
    await this.#ask(`CANCEL ${word(id)}${options({ run_id: runId, force })}`, { mayRepeat: false });
  }

  /** Runs a failed job again, with its run id. */
  async retry(id: string): Promise<void> {
    await this.#ask(`RETRY ${word(id)}`, { mayRepeat: false });
  }

  /** Holds the job, with its history, until `resumeJob`. */
  async pauseJob(id: string): Promise<void> {
    await this.#ask(`PAUSE JOB ${word(id)}`);
  }

  async resumeJob(id: string): Promise<void> {
    await this.#ask(`RESUME JOB ${word(id)}`);
  }

  /** Acts on all jobs that match, and resolves with their number. */
  async bulk(action: "retry" | "cancel" | "remove", prefix: string, { dryRun, ...filters }: Filters & { dryRun?: boolean } = {}): Promise<number> {
    const line = `BULK ${word(action)} ${word(prefix)}${filterWords(filters)}${options({ dry_run: dryRun })}`;
    return Number((await this.#ask(line, { mayRepeat: false, timeoutMs: FOR_EVER_MS })).text);
  }

  /**
   * Says what runs the jobs whose id starts with `pattern`. A runner with arguments is a list, as in `["shell", "make"]`.
   * It resolves with false if the condition "absent" left a rule alone.
   */
  async setRule(id: string, pattern: string, runner: string | string[] = "worker", given: RuleOptions & { condition?: "absent" } = {}): Promise<boolean> {
    const [[kind, ...args], { condition, ...options }] = [[runner].flat(), given];
    if (condition !== undefined && condition !== "absent") throw new RangeError('the only condition of a rule is "absent"');
    const [reply] = await this.#request([`RULE PUT ${word(id)} if=${condition ?? "always"} ${stringify({ ...options, pattern, runner: kind, args })}`]);
    return !(condition && reply.code === "conflict") && !checked(reply).code;
  }

  /** Changes only these fields of the rule, and keeps its secrets. */
  async updateRule(id: string, changes: RuleChanges): Promise<void> {
    await this.#ask(`RULE PATCH ${word(id)} ${stringify(changes)}`);
  }

  async rules(): Promise<RuleInfo[]> {
    return (await this.#ask("LISTRULES format=json")).rows.map((row) => JSON.parse(row) as RuleInfo);
  }

  /** False if there is no such rule. */
  async removeRule(id: string): Promise<boolean> {
    return this.#remove(`REMOVERULE ${word(id)}`);
  }

  async pause(rule: string): Promise<void> {
    await this.#ask(`PAUSE ${word(rule)}`);
  }

  async resume(rule: string): Promise<void> {
    await this.#ask(`RESUME ${word(rule)}`);
  }

  /** Stops all starts and claims until `unhold`. */
  async hold(): Promise<void> {
    await this.#ask("HOLD");
  }

  async unhold(): Promise<void> {
    await this.#ask("UNHOLD");
  }

  /** The entries of the history, the latest first. With `newer` it gives what has come since, the oldest first. */
  async *history({ prefix = "", id, rule, event, failed, by, since, before, newer, limit, ...others }: HistoryFilters = {}): AsyncGenerator<HistoryEntry> {
    refuse(others);
    const search = `HISTORY ${word(prefix)}${options({ id, rule, event, failed, by })}${spanWords(since, before)}`;
    let from: { older?: string; newer?: string } = { newer };
    for (let left = limit ?? Infinity; left > 0; ) {
      const { rows, text } = await this.#ask(search + options({ ...from, limit: Math.min(left, PAGE) }), { timeoutMs: FOR_EVER_MS });
      yield* rows.map((row) => JSON.parse(row) as HistoryEntry);
      const end = JSON.parse(text) as { older: string | null; newer: string };
      if (newer !== undefined && rows.length > 0) from = { newer: end.newer };
      else if (end.older !== null) from = { older: end.older };
      else return;
      left -= rows.length;
    }
  }

  /** Erases the history's entries whose id starts with `prefix`, and resolves with their number. */
  async forget(prefix: string): Promise<number> {
    return Number((await this.#ask(`FORGET ${word(prefix)}`, { timeoutMs: FOR_EVER_MS })).text);
  }

  /** Once the requests under way are answered. Waits are rejected with the code `closed`. */
  async close(): Promise<void> {
    await Promise.allSettled(this.#underWay);
    this.#link.endWaits();
    this.#link.close();
  }

  async #request(lines: string[], manner?: Partial<Manner>): Promise<Reply[]> {
    const request = this.#link.request(lines, { patienceMs: this.patienceMs, timeoutMs: REPLY_TIMEOUT_MS, ...manner });
    this.#underWay.add(request);
    return request.finally(() => this.#underWay.delete(request));
  }

  async #ask(line: string, manner?: Partial<Manner>): Promise<Reply> {
    return checked((await this.#request([line], manner))[0]);
  }

  async #remove(line: string): Promise<boolean> {
    const [reply] = await this.#request([line]);
    return reply.code !== "not_found" && !checked(reply).code;
  }
}

/** The line has a write id of its own, so the daemon carries it out once however often it is sent. */
function setLine({ id, at = "now", payload, every, cron, tz, until, jitter, missed, priority, maxDelay, traceparent, condition, ...others }: NewJob): string {
  refuse(others);
  const json = payload === undefined ? undefined : stringify(payload);
  const given = { json, every, cron, tz, until: until === undefined ? undefined : moment(until), jitter, missed };
  const further = { priority, max_delay: maxDelay, traceparent, write_id: randomUUID(), if: condition };
  return `SET ${word(id)} ${word(moment(at))}${options(given)}${options(further)}`;
}

function filterWords({ status, failing, cancelled, since, before, late, limit, ...others }: Filters): string {
  refuse(others);
  return options({ status, failing, cancelled, late, limit }) + spanWords(since, before);
}

function spanWords(since?: Time, before?: Time): string {
  const [from, to] = [since, before].map((time) => (time === undefined ? undefined : moment(time)));
  return options({ since: from, before: to });
}

function readJob(json: string): JobInfo {
  const job = parse(json) as JobInfo;
  return { ...job, execution: BigInt(job.execution) };
}
