// Testing tasks against the real daemon, on a clock that the test moves.

import { AsyncLocalStorage } from "node:async_hooks";
import { type ChildProcess, spawn } from "node:child_process";
import { createRequire } from "node:module";
import { join } from "node:path";
// Not the global ones, which a test may have faked.
import { clearInterval, clearTimeout, setInterval, setTimeout } from "node:timers";

import type { App, Served } from "./app.js";
import { Client } from "./client.js";
import { checked, type Reply } from "./connection.js";
import { type Daemon, registry } from "./daemon.js";
import { isSnooze } from "./errors.js";
import { Attempt } from "./job.js";
import { declare } from "./rules.js";
import type { Enqueuing } from "./task-types.js";
import type { Time } from "./types.js";
import { anyText, LONGEST_TIMER_MS, milliseconds, moment, refuse, word } from "./words.js";

const EXTEND_PAUSE_MS = 20;

/** A `ztick sandbox`. Until it is closed, every app enqueues there, and so does any new `Client()`. */
export class Sandbox {
  /** Each enqueue that has stored a job, in order. */
  readonly enqueued: (Enqueuing & { id: string })[] = [];
  /** Each attempt that has thrown, in order. */
  readonly failed: { id: string; attempt: number; error: unknown }[] = [];
  readonly client: Client;
  readonly #apps?: App[];
  readonly #process: ChildProcess;
  readonly #daemon: Daemon;
  readonly #usualAddress = process.env.ZTICK_ADDR;
  readonly #served = new Map<string, Served>();
  readonly #inTask = new AsyncLocalStorage<true>();
  #lastAdvance: Promise<unknown> = Promise.resolve();
  #now = 0n;

  /** It runs the tasks of `apps`, or without any those of all apps. Its clock starts `at` that time. */
  static async start(apps?: App | App[], { at = new Date(), ...others }: { at?: Time } = {}): Promise<Sandbox> {
    refuse(others);
    const child = spawn(findProgram(), ["sandbox", `--at=${moment(at)}`], { stdio: ["ignore", "pipe", "inherit"] });
    const address = await new Promise<string>((resolve, reject) => {
      child.stdout.once("data", (line) => resolve(String(line).trim()));
      child.on("close", () => reject(new Error("`ztick sandbox` has failed; see its standard error")));
      child.on("error", (cause) => reject(new Error("the sandbox needs the program ztick; install the package ztick-server, or put it on PATH", { cause })));
    });
    // It ends with this process.
    child.stdout.destroy();
    child.unref();
    const box = new Sandbox(address, child, apps && [apps].flat());
    try {
      await box.#move("now");
      await box.#declare();
    } catch (error) {
      await box.close();
      throw error;
    }
    return box;
  }

  private constructor(
    readonly address: string,
    child: ChildProcess,
    apps?: App[],
  ) {
    this.client = new Client(address, { token: "", patienceMs: 0 });
    this.#apps = apps;
    this.#process = child;
    this.#daemon = { client: this.client, creations: new Map(), sandbox: this };
    registry.sandboxes.push(this.#daemon);
    process.env.ZTICK_ADDR = address;
  }

  get now(): Date {
    return new Date(Number(this.#now / 1_000_000n));
  }

  /** Moves the clock by a duration, or to a time. On the way it runs each task as it falls due, one at a time. */
  advance(time: string | number | Date = 0): Promise<void> {
    // Calls take turns, except that of a task which waits for another's result.
    if (this.#inTask.getStore()) return this.#advance(time);
    const advance = this.#lastAdvance.then(() => this.#inTask.run(true, () => this.#advance(time)));
    this.#lastAdvance = advance.catch(() => {});
    return advance;
  }

  async #advance(time: string | number | Date): Promise<void> {
    const spanMs = time instanceof Date ? time.getTime() - this.now.getTime() : milliseconds(typeof time === "string" ? time.replace(/^\+/, "") : time);
    const target = this.#now + BigInt(Math.round(spanMs * 1000)) * 1000n;
    await this.#move("now");
    for (let before; before !== this.#now; ) {
      while (await this.#runNext());
      before = this.#now;
      await this.#move(String(target));
    }
  }

  async close(): Promise<void> {
    if (!registry.sandboxes.includes(this.#daemon)) return;
    registry.sandboxes = registry.sandboxes.filter((daemon) => daemon !== this.#daemon);
    if (this.#usualAddress === undefined) delete process.env.ZTICK_ADDR;
    else process.env.ZTICK_ADDR = this.#usualAddress;
    await this.client.close();
    this.#process.kill("SIGKILL");
  }

  async #runNext(): Promise<boolean> {
    await this.#declare();
    if (this.#served.size === 0) return false;
    const [row] = checked(await this.#ask(`CLAIM ${[...this.#served.keys()].map(word).join(" also=")} lease=1d worker=sandbox`)).rows;
    if (row === undefined) return false;
    const extend = async (news = "") => (await this.#ask(`EXTEND ${job.token}${news}`)).code === "cancelled" && job.abort("cancel");
    const job: Attempt<unknown> = new Attempt(row, { takeNews() {}, sendOutput: (_, news) => void extend(news) });
    const extending = setInterval(() => void extend(), EXTEND_PAUSE_MS).unref();
    const timeout = new Promise((_, reject) => {
      const end = () => {
        reject(new Error("it has passed its timeout"));
        job.abort("timeout");
      };
      job.timer = setTimeout(end, Math.min(job.timesOutAt - performance.now(), LONGEST_TIMER_MS));
    });
    let report;
    try {
      report = job.done(await Promise.race([this.#served.get(job.rule)?.run(job), timeout]));
    } catch (error) {
      report = job.failed(error);
      if (!isSnooze(error)) this.failed.push({ id: job.id, attempt: job.attempt, error });
    }
    clearTimeout(job.timer);
    clearInterval(extending);
    const reply = await this.#ask(report);
    if (["too_large", "invalid_args"].includes(reply.code)) await this.#ask(`FAIL ${job.token} retry=no error=${anyText(reply.text)}`);
    // This waits until the jobs that need that one have been let go, or have failed.
    await this.#move("now");
    return true;
  }

  /** Also takes in the tasks that have been declared since. */
  async #declare(): Promise<void> {
    const served = new Map((this.#apps ?? registry.apps.map((app) => app.deref())).flatMap((app) => [...(app?.served() ?? [])]));
    await declare(this.client, [...served.values()].flatMap(({ rule }) => (this.#served.has(rule.id) ? [] : [rule])), true);
    served.forEach((task, rule) => this.#served.set(rule, task));
  }

  /** As far towards `target` as nothing happens. */
  async #move(target: string): Promise<void> {
    this.#now = BigInt(checked(await this.#ask(`ADVANCE ${target} step=true`)).text);
  }

  async #ask(line: string): Promise<Reply> {
    return (await this.client.request([line]))[0];
  }
}

function findProgram(): string {
  try {
    return createRequire(join(process.cwd(), "package.json")).resolve("ztick-server/ztick");
  } catch {
    return "ztick";
  }
}
