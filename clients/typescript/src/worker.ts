import { once } from "node:events";
import { hostname } from "node:os";
import { setTimeout as sleep } from "node:timers/promises";
import { isMainThread, MessageChannel, receiveMessageOnPort, Worker as Thread } from "node:worker_threads";

import type { Client } from "./client.js";
import { isRetryAfter, isSnooze, ZtickError } from "./errors.js";
import { Attempt, type Holder, type Job } from "./job.js";
import { mayPass } from "./link.js";
import { source } from "./thread-source.js";
import type { News, Order, Setup } from "./thread.js";
import type { WorkerOptions } from "./types.js";
import { LONGEST_TIMER_MS, milliseconds, options, refuse, word } from "./words.js";

/** It claims ahead as many jobs as it has finished in about this time, and releases those that then wait too long. */
const PACE_SPAN_MS = 50;
const MOST_AHEAD = 2000;
const LONGEST_WAIT_MS = 1000;
const MOST_IN_A_CLAIM = 1000;
/** Reports wait for the end of the event loop's turn, but not for handlers that take longer than this. */
const REPORT_PAUSE_MS = 2;
/** A handler that goes on for this long after it was told to end is stuck. */
const STUCK_AFTER_MS = 1000;
/** The daemon counts a timeout from when it stores the claim, which may be this much earlier than the worker hears of it. */
const TIMEOUT_LEAD_MS = 250;
const RETRY_PAUSE_MS = 200;

/**
 * Claims the due jobs of a rule whose runner is `worker`, or of several, and calls `handler` for each.
 * What a handler returns is the result, and one that throws has failed.
 */
export class Worker<Payload = unknown> {
  /** @internal Sets its rules. It is given true at the start, and false if a rule has gone since. */
  prepare?: (isStart: boolean) => Promise<void>;
  readonly #client: Client;
  readonly #rules: string[];
  readonly #handler: (job: Job<Payload>) => unknown;
  readonly #concurrency: number;
  readonly #claim: string;
  readonly #leaseMs: number;
  readonly #graceMs: number;
  readonly #orders = new MessageChannel();
  readonly #stops = new MessageChannel();
  readonly #holder: Holder = {
    takeNews: () => {
      for (let news; (news = receiveMessageOnPort(this.#stops.port1)); ) this.#abort(news.message as string);
    },
    sendOutput: (token, words) => this.#order({ output: [token, words] }),
  };
  /** Jobs that have not begun, by the claim that brought them. The next of each is its last. */
  #waiting: { jobs: Attempt<Payload>[]; claimedAt: number }[] = [];
  #waitingCount = 0;
  readonly #running = new Set<Attempt<Payload>>();
  /** Tokens that were stopped while a claim was under way, whose rows may come after that news. */
  #stoppedEarly: string[] = [];
  #reports: string[] = [];
  #reportedAt = 0;
  #willFlush = false;
  #releasing?: NodeJS.Timeout;
  /** Jobs finished lately: each counts for less as time passes. */
  #pace = 0;
  #isClaiming = false;
  #isStopping = false;
  #isJustPrepared = false;
  #graceTimer?: NodeJS.Timeout;
  #hasLeftOutResult = false;
  #failure?: Error;
  #ended?: Promise<void>;

  constructor(client: Client, rule: string | string[], handler: (job: Job<Payload>) => unknown, given: WorkerOptions = {}) {
    const { concurrency = 1, lease = "30s", grace, name = `${hostname()}:${process.pid}`, ...others } = given;
    refuse(others);
    if (!Number.isInteger(concurrency) || concurrency < 1) throw new RangeError("concurrency is a whole number from 1");
    this.#client = client;
    this.#rules = [rule].flat();
    if (this.#rules.length === 0) throw new RangeError("a worker needs a rule");
    this.#handler = handler;
    this.#concurrency = concurrency;
    this.#leaseMs = milliseconds(lease);
    this.#graceMs = milliseconds(grace ?? Infinity);
    this.#claim = `CLAIM ${this.#rules.map(word).join(" also=")}${options({ lease, worker: name })}`;
  }

  /** Works until `stop`. It rejects only for what waiting cannot mend, such as a missing rule or a bad token. */
  run(): Promise<void> {
    return (this.#ended ??= this.#work());
  }

  /** Jobs that have begun are finished, and the others released. It resolves when that is done, so a handler must not await it. */
  async stop(): Promise<void> {
    this.#isStopping = true;
    if (this.#graceMs <= LONGEST_TIMER_MS) {
      this.#graceTimer ??= setTimeout(() => this.#running.forEach((job) => job.stop !== "timeout" && this.#interrupt(job, "shutdown")), this.#graceMs).unref();
    }
    this.#order({ stop: true });
    this.#release(Infinity);
    this.#flushSoon();
    await this.#ended?.catch(() => {});
  }

  async #work(): Promise<void> {
    const [port, stops] = [this.#orders.port2, this.#stops.port2];
    const [settings, { patienceMs }] = [this.#client.settings(), this.#client];
    const workerData: Setup = { port, stops, settings, claim: this.#claim, leaseMs: this.#leaseMs, patienceMs, runsInMainThread: isMainThread };
    const thread = new Thread(source, { eval: true, workerData, transferList: [port, stops], execArgv: [] });
    this.#stops.port1.on("message", (token: string) => this.#abort(token));
    this.#orders.port1.on("message", (news: News) => this.#take(news));
    void this.#prepareAndClaim(true);
    try {
      await once(thread, "exit");
    } finally {
      clearTimeout(this.#releasing);
      clearTimeout(this.#graceTimer);
      this.#stops.port1.close();
    }
    if (this.#failure) throw this.#failure;
  }

  async #prepareAndClaim(isStart: boolean): Promise<void> {
    this.#isClaiming = true;
    for (let tries = 0; this.prepare && !this.#isStopping && !this.#isJustPrepared; tries++) {
      try {
        await this.prepare(isStart);
        this.#isJustPrepared = true;
      } catch (error) {
        if (!(error instanceof ZtickError && mayPass(error))) this.#fail(error as Error);
        else if (tries === 0) console.warn(`ztick: ${error.message}; trying again`);
        await sleep(RETRY_PAUSE_MS);
      }
    }
    this.#isClaiming = false;
    this.#flush();
  }

  #fail(error: Error): void {
    this.#failure = error;
    void this.stop();
  }

  #take({ rows, hasMore = false, refusal, warning }: News): void {
    if (warning) console.warn(`ztick: ${warning}`);
    if (refusal?.code === "not_found" && this.prepare && !this.#isJustPrepared) return void this.#prepareAndClaim(false);
    this.#isJustPrepared = false;
    if (refusal) {
      const isBare = refusal.code === "not_found" && new Set(this.#rules).size === 1;
      this.#fail(new ZtickError(refusal.code, isBare ? `there is no rule "${this.#rules[0]}"` : refusal.text));
    }
    if (rows === undefined) return;
    this.#isClaiming = hasMore;
    if (rows.length > 0) {
      const jobs: Attempt<Payload>[] = [];
      for (const row of rows) {
        const job = new Attempt<Payload>(row, this.#holder);
        // Another rule's quick jobs may have made it claim ahead.
        if (job.mustBegin && this.#running.size + this.#waitingCount + jobs.length >= this.#concurrency) {
          this.#reports.push(`RELEASE ${job.token}`);
          this.#pace = 0;
        } else {
          jobs.push(job);
        }
      }
      if (jobs.length > 0) this.#waiting.push({ jobs: jobs.reverse(), claimedAt: performance.now() });
      this.#waitingCount += jobs.length;
    }
    for (const token of this.#stoppedEarly.splice(0)) this.#abort(token);
    this.#holder.takeNews();
    if (this.#isStopping) this.#release(Infinity);
    this.#begin();
  }

  #begin(): void {
    // Each loop has taken its first job by the time that it returns.
    while (this.#waitingCount > 0 && this.#running.size < this.#concurrency) void this.#handleWaiting();
    this.#flushSoon();
  }

  async #handleWaiting(): Promise<void> {
    for (let job; this.#running.size < this.#concurrency && (job = this.#next()); ) {
      this.#running.add(job);
      if (job.timesOutAt < Infinity) this.#watchTimeout(job);
      let report;
      try {
        report = this.#done(job, await this.#handler(job));
      } catch (error) {
        report = job.failed(error);
        const log = isRetryAfter(error) ? console.warn : console.error;
        if (!isSnooze(error) && !job.hasHeededStop) log(`ztick: the job ${JSON.stringify(job.id)} has failed in attempt ${job.attempt}:`, error);
      }
      clearTimeout(job.timer);
      if (!this.#running.delete(job)) return;
      this.#reports.push(report);
      this.#pace = job.mustBegin ? 0 : this.#pace + 1;
      if (performance.now() - this.#reportedAt < REPORT_PAUSE_MS) {
        this.#flushSoon();
      } else {
        this.#holder.takeNews();
        this.#flush();
      }
    }
  }

  #done(job: Attempt<Payload>, result: unknown): string {
    try {
      return job.done(result);
    } catch (error) {
      if (!this.#hasLeftOutResult) console.warn(`ztick: the job ${JSON.stringify(job.id)}, like any other such, succeeds without its result:`, error);
      this.#hasLeftOutResult = true;
      return job.done();
    }
  }

  #next(): Attempt<Payload> | undefined {
    const job = this.#waiting.at(0)?.jobs.pop();
    if (job) this.#waitingCount -= 1;
    if (this.#waiting.at(0)?.jobs.length === 0) this.#waiting.shift();
    return job;
  }

  #abort(token: string): void {
    // It also tells the other thread that this one is alive.
    this.#order({ drop: token });
    for (const job of this.#running) {
      if (job.token !== token) continue;
      if (job.stop === undefined) return performance.now() > job.timesOutAt - TIMEOUT_LEAD_MS ? this.#timeOut(job) : job.abort("cancel");
      return;
    }
    if (this.#isClaiming) this.#stoppedEarly.push(token);
    for (const { jobs } of this.#waiting) {
      const index = jobs.findIndex((job) => job.token === token);
      if (index >= 0) this.#handBack(jobs.splice(index, 1));
    }
    this.#waiting = this.#waiting.filter(({ jobs }) => jobs.length > 0);
  }

  #watchTimeout(job: Attempt<Payload>): void {
    const leftMs = job.timesOutAt - performance.now();
    if (leftMs <= LONGEST_TIMER_MS) job.timer = setTimeout(() => this.#timeOut(job), Math.max(leftMs, 0));
  }

  #timeOut(job: Attempt<Payload>): void {
    console.error(`ztick: the job ${JSON.stringify(job.id)} has timed out in attempt ${job.attempt}`);
    this.#interrupt(job, "timeout");
  }

  /** Tells the handler to end. If it does not, its job is left to the lease. */
  #interrupt(job: Attempt<Payload>, stop: "timeout" | "shutdown"): void {
    clearTimeout(job.timer);
    job.timer = setTimeout(() => {
      const where = job.lastLine === undefined ? "before its first job.log" : `after it logged ${JSON.stringify(job.lastLine)}`;
      console.error(`ztick: the job ${JSON.stringify(job.id)} is stuck in an await ${where}, and no longer counts towards the concurrency`);
      this.#running.delete(job);
      this.#order({ drop: job.token });
      this.#begin();
    }, STUCK_AFTER_MS);
    job.abort(stop);
  }

  #release(claimedBefore: number): void {
    while (this.#waiting.length > 0 && this.#waiting[0].claimedAt < claimedBefore) this.#handBack(this.#waiting.shift()?.jobs ?? []);
  }

  #handBack(jobs: Attempt<Payload>[]): void {
    this.#reports.push(...jobs.map((job) => `RELEASE ${job.token}`));
    this.#waitingCount -= jobs.length;
    this.#flushSoon();
  }

  #flushSoon(): void {
    if (this.#willFlush) return;
    this.#willFlush = true;
    setImmediate(() => {
      this.#willFlush = false;
      this.#flush();
    });
  }

  /** Sends the reports, and asks for as many jobs as it has room for. */
  #flush(): void {
    const now = performance.now();
    this.#release(now - LONGEST_WAIT_MS);
    this.#pace = Math.min(MOST_AHEAD, this.#pace * Math.exp((this.#reportedAt - now) / PACE_SPAN_MS));
    this.#reportedAt = now;
    const held = this.#running.size + this.#waitingCount;
    const room = this.#isClaiming || this.#isStopping ? 0 : this.#concurrency + Math.floor(this.#pace) - held;
    const wanted = Math.max(0, Math.min(room, MOST_IN_A_CLAIM));
    this.#isClaiming ||= wanted > 0;
    const end = (this.#isStopping && !this.#isClaiming && held === 0) || undefined;
    if (wanted > 0 || this.#reports.length > 0 || end) this.#order({ wanted, reports: this.#reports.join("\n"), end });
    this.#reports = [];
    if (this.#waitingCount > 0) {
      this.#releasing ??= setTimeout(() => {
        this.#releasing = undefined;
        this.#flush();
      }, LONGEST_WAIT_MS / 4);
    }
  }

  #order(order: Order): void {
    this.#orders.port1.postMessage(order);
  }
}
