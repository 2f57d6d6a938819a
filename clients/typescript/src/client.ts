import { randomUUID } from "node:crypto";

import { checked, type Reply, type Settings } from "./connection.js";
import { BatchError, ZtickError } from "./errors.js";
import { parse, stringify } from "./json.js";
import { Link, type Manner } from "./link.js";
import type { BatchInfo, ClientOptions, Filters, HistoryEntry, HistoryFilters, JobInfo, JobOptions, NewJob, RuleChanges, RuleInfo, RuleOptions, Time } from "./types.js";
import { LONGEST_TIMER_MS, milliseconds, moment, options, refuse, word } from "./words.js";
import { checkName, hasNeeds, WriteOrder } from "./write-order.js";

const REPLY_TIMEOUT_MS = 10_000;
const WARNING_PAUSE_MS = 60_000;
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
  /** For requests that take as long as there are jobs, so that they hold up no other. */
  readonly #slowLink: Link;
  readonly #underWay = new Set<Promise<unknown>>();
  /** @internal Of tasks' enqueues, which may take their time before they come to `set`. */
  readonly enqueues = new WriteOrder();
  readonly #order = new WriteOrder();
  #warnedAt = -Infinity;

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
    this.#slowLink = new Link(this.settings());
  }

  /** Schedules a job. It resolves once the job is stored, with false if the condition "absent", "finished" or "planned" left one alone. */
  async set(id: string, at: Time = "now", options: JobOptions = {}): Promise<boolean> {
    const job = { ...options, id, at };
    const line = setLine(job);
    return this.#order.run(job, async () => this.#wasStored(id, (await this.request([line]))[0]));
  }

  /**
   * As `set`, pipelined. Resolves with how many were set. If some are refused, the others are set all the same, and a `BatchError` says which.
   * They may be in any order. A job that needs a refused one, or its batch, is not sent.
   */
  async setMany(jobs: Iterable<NewJob>): Promise<number> {
    // Lines that are sent again may pass others, so each id has only its last.
    const byId = new Map(Array.from(jobs, (job) => [job.id, { job, line: naming(`the job ${JSON.stringify(job.id)}`, () => setLine(job)) }]));
    const writes = [...byId.values()];
    // The lines that need not wait go in one request, which is far quicker.
    let lines: string[] | undefined = [];
    let send!: (replies: Promise<Reply[]>) => void;
    const replies = new Promise<Reply[]>((resolve) => (send = resolve));
    const promises = this.#order.runAll(writes.map(({ job }) => job), async (place) => {
      const [{ job, line }, at] = [writes[place], lines?.push(writes[place].line)];
      return this.#wasStored(job.id, at ? (await replies)[at - 1] : (await this.request([line]))[0]);
    });
    send(this.request(lines));
    lines = undefined;
    const [errors, stored] = [new Map<string, ZtickError>(), [] as string[]];
    (await Promise.allSettled(promises)).forEach((outcome, place) => {
      if (outcome.status === "rejected") errors.set(writes[place].job.id, outcome.reason as ZtickError);
      else if (outcome.value) stored.push(writes[place].job.id);
    });
    // What keeps the whole request from being made, such as a wrong token, is thrown as it is.
    await replies;
    if (errors.size > 0) throw new BatchError(errors, stored);
    return stored.length;
  }

  /** Undefined if there is no such batch. */
  async batch(name: string): Promise<BatchInfo | undefined> {
    const [reply] = await this.request([`BATCH ${word(name)}`]);
    return reply.code === "not_found" ? undefined : (JSON.parse(checked(reply).text) as BatchInfo);
  }

  /** The job with its attempts. */
  async get(id: string): Promise<JobInfo | undefined> {
    const [reply] = await this.request([`SHOW ${word(id)}`]);
    return reply.code === "not_found" ? undefined : readJob(checked(reply).text);
  }

  /**
   * The job once its current run has ended, or as it is after `timeout`, which is milliseconds or a text such as "30s".
   * Its `result` is what the handler has returned. Any number of waits share the client's connection.
   */
  async wait(id: string, { timeout = Infinity, ...others }: { timeout?: number | string } = {}): Promise<JobInfo | undefined> {
    refuse(others);
    return (await this.waitForEnd(id, timeout))?.job;
  }

  /** @internal */
  async waitForEnd(id: string, timeout: number | string): Promise<{ job: JobInfo; hasEnded: boolean } | undefined> {
    const giveUpAt = performance.now() + milliseconds(timeout);
    for (let runId; ; ) {
      const start = performance.now();
      const waitMs = Math.ceil(Math.min(Math.max(giveUpAt - start, 0), LONGEST_WAIT_MS));
      const manner = { patienceMs: this.patienceMs, timeoutMs: waitMs + REPLY_TIMEOUT_MS };
      const [reply] = await this.#link.request([`WAIT ${word(id)} wait=${waitMs}ms`], manner);
      if (reply.code === "not_found") return undefined;
      const job = readJob(checked(reply).text);
      // Only the end of a run makes the daemon answer early. One may also end between two requests.
      const hasGoneOn = job.next !== undefined && runId !== undefined && runId !== job.run_id;
      const hasEnded = ["executed", "failed"].includes(job.status) || performance.now() < start + waitMs * 0.99 || hasGoneOn;
      if (hasEnded || performance.now() >= giveUpAt) return { job, hasEnded };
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
    return Number((await this.#askSlow(line, false)).text);
  }

  /**
   * Says what runs the jobs whose id starts with `pattern`. A runner with arguments is a list, as in `["shell", "make"]`.
   * It resolves with false if the condition "absent" left a rule alone.
   */
  async setRule(id: string, pattern: string, runner: string | string[] = "worker", given: RuleOptions & { condition?: "absent" } = {}): Promise<boolean> {
    const [[kind, ...args], { condition, ...options }] = [[runner].flat(), given];
    if (condition !== undefined && condition !== "absent") throw new RangeError('the only condition of a rule is "absent"');
    const [reply] = await this.request([`RULE PUT ${word(id)} if=${condition ?? "always"} ${stringify({ ...options, pattern, runner: kind, args })}`]);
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
      const { rows, text } = await this.#askSlow(search + options({ ...from, limit: Math.min(left, PAGE) }));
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
    return Number((await this.#askSlow(`FORGET ${word(prefix)}`)).text);
  }

  /** Once the requests under way are answered. Waits are rejected with the code `closed`. */
  async close(): Promise<void> {
    await this.#order.settled();
    await Promise.allSettled(this.#underWay);
    this.#link.endWaits();
    this.#link.close();
    this.#slowLink.close();
  }

  /** @internal */
  async request(lines: string[], manner?: Partial<Manner>, link = this.#link): Promise<Reply[]> {
    const request = link.request(lines, { patienceMs: this.patienceMs, timeoutMs: REPLY_TIMEOUT_MS, ...manner });
    this.#underWay.add(request);
    return request.finally(() => this.#underWay.delete(request));
  }

  async #ask(line: string, manner?: Partial<Manner>): Promise<Reply> {
    return checked((await this.request([line], manner))[0]);
  }

  async #askSlow(line: string, mayRepeat = true): Promise<Reply> {
    const timeoutMs = Math.min(Math.max(this.patienceMs, REPLY_TIMEOUT_MS), LONGEST_TIMER_MS);
    return checked((await this.request([line], { mayRepeat, timeoutMs }, this.#slowLink))[0]);
  }

  #wasStored(id: string, reply: Reply): boolean {
    // The condition has kept the job that was there.
    if (reply.code === "conflict" && / (exists already|has not finished|has started already)$/.test(reply.text)) return false;
    if (checked(reply).text === "no_rule" && performance.now() > this.#warnedAt + WARNING_PAUSE_MS) {
      this.#warnedAt = performance.now();
      console.warn(`ztick: no rule matches the job ${JSON.stringify(id)}, so it cannot run until one is set`);
    }
    return true;
  }

  async #remove(line: string): Promise<boolean> {
    const [reply] = await this.request([line]);
    return reply.code !== "not_found" && !checked(reply).code;
  }
}

/** Puts the item of a batch into the message of its error. */
function naming<T>(item: string, prepare: () => T): T {
  try {
    return prepare();
  } catch (error) {
    if (error instanceof Error) error.message = `${item}: ${error.message}; nothing was stored`;
    throw error;
  }
}

/** @internal The line has a write id of its own, so the daemon carries it out once however often it is sent. */
export function setLine(job: NewJob): string {
  const { id, at = "now", payload, every, cron, tz, until, jitter, missed, priority, maxDelay, traceparent, needs, batch, needsBatch, runIf, condition, ...others } = job;
  refuse(others);
  const json = payload === undefined ? undefined : stringify(payload, "payload");
  const given = { json, every, cron, tz, until: until === undefined ? undefined : moment(until), jitter, missed };
  const needed = repeated("needs", needs) + repeated("needs_batch", needsBatch);
  // A join of an empty list is a plain job, which the daemon gives no `run_if`.
  const flow = { batch: batch === undefined ? undefined : checkName(batch), run_if: hasNeeds(job) && !needed ? undefined : runIf };
  const further = { priority, max_delay: maxDelay, traceparent, ...flow, write_id: randomUUID(), if: condition };
  return `SET ${word(id)} ${word(moment(at))} warn=true${options(given)}${needed}${options(further)}`;
}

function repeated(option: string, names?: string | readonly string[]): string {
  return names === undefined ? "" : [names].flat().map((name) => ` ${option}=${word(checkName(name))}`).join("");
}

function filterWords(filters: Filters): string {
  const { batch, rule, status, failing, cancelled, recurring, pending, since, before, late, limit, ...others } = filters;
  refuse(others);
  return options({ batch, rule, status, failing, cancelled, recurring, pending, late, limit }) + spanWords(since, before);
}

function spanWords(since?: Time, before?: Time): string {
  const [from, to] = [since, before].map((time) => (time === undefined ? undefined : moment(time)));
  return options({ since: from, before: to });
}

function readJob(json: string): JobInfo {
  const job = parse(json) as JobInfo;
  return Object.defineProperty({ ...job, execution: BigInt(job.execution) }, "toJSON", { value: withoutBigints });
}

/** So that `JSON.stringify` takes a job. It writes a bigint as a string of its digits. */
function withoutBigints(this: JobInfo): unknown {
  return JSON.parse(JSON.stringify({ ...this }, (_, item: unknown) => (typeof item === "bigint" ? String(item) : item)));
}
