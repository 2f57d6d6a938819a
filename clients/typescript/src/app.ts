import { randomBytes } from "node:crypto";

import { Batch } from "./batch.js";
import { Client } from "./client.js";
import { type Daemon, registry } from "./daemon.js";
import { ZtickError } from "./errors.js";
import { Handle } from "./handle.js";
import { Hooks } from "./hooks.js";
import type { Job } from "./job.js";
import { declare, escape, prune, type Rule } from "./rules.js";
import type { Enqueuing, Handler, Middleware, Prepared, Schema, TaskOptions } from "./task-types.js";
import { Task } from "./task.js";
import type { WorkerOptions } from "./types.js";
import { refuse } from "./words.js";
import { Worker } from "./worker.js";
import { checkName } from "./write-order.js";

const SIGNALS = ["SIGINT", "SIGTERM"] as const;
/** The members of a batch are stored so many at a time, so that they need not all be in memory. */
const MEMBERS_AT_ONCE = 1000;

type Members = Iterable<Prepared> | AsyncIterable<Prepared>;

/** The tasks of an application. */
export class App {
  readonly name: string;
  /** @internal */
  readonly schema: string;
  /** @internal */
  readonly hooks = new Hooks();
  readonly #tasks = new Map<string, { rule: Rule; isImplemented: boolean; run(job: Job): unknown }>();
  #daemon?: Daemon;

  /** Without a `client`, it makes one at its first request. `schema` is that of the daemon's tables, for enqueuing in a transaction. */
  constructor(name: string, client?: Client, { schema = "ztick", ...others }: { schema?: string } = {}) {
    refuse(others);
    if (!name) throw new RangeError("an app needs a name");
    this.name = name;
    this.schema = schema;
    this.#daemon = client && { client, creations: new Map() };
    registry.apps = [...registry.apps.filter((app) => app.deref()), new WeakRef(this)];
  }

  /** Declares a task. Without its function it can be enqueued, and gets the function from `implement`. */
  task<Payload = void, Result = unknown>(name: string, handler: Handler<Payload, Result>): Task<Payload, Result>;
  task<Input, Result = unknown, Output = Input>(name: string, options: TaskOptions & { schema: Schema<Input, Output> }, handler?: Handler<Output, Result>): Task<Input, Result, Output>;
  task<Payload = void, Result = unknown>(name: string, options?: TaskOptions & { schema?: never }, handler?: Handler<Payload, Result>): Task<Payload, Result>;
  task(name: string, options: TaskOptions | Handler<unknown, unknown> = {}, handler?: Handler<unknown, unknown>): Task {
    if (typeof options === "function" && handler === undefined) return this.task(name, {}, options);
    if (typeof options === "function") throw new TypeError(`${name}: its options come before its function`);
    if (typeof name !== "string" || !name) throw new TypeError("a task needs a name");
    if (this.#tasks.has(name)) throw new RangeError(`two tasks are named ${JSON.stringify(name)}`);
    const task = new Task<unknown>(this, name, options);
    this.#tasks.set(name, handler ? task.implement(handler) : task);
    return task;
  }

  /**
   * Enqueues the members as one batch, and last `after`, which needs it. All are what `Task.prepare` gives.
   * If a member is refused, this rejects, and `after` is not enqueued.
   */
  enqueueBatch<Result>(members: Members, options: { after: Prepared<Result>; name?: string }): Promise<Batch & { after: Handle<Result> }>;
  enqueueBatch(members: Members, options?: { name?: string }): Promise<Batch>;
  async enqueueBatch(members: Members, { after, name, ...others }: { after?: Prepared; name?: string } = {}): Promise<Batch> {
    refuse(others);
    const batch = this.batch(name ?? `${escape(this.name)}.batch.${randomBytes(8).toString("hex")}`);
    const needsBatch = after ? [prepared(after).options.needsBatch ?? [], batch.name].flat() : [];
    const join = async (member: Prepared) => {
      const { id, created } = await member.enqueueWith({ batch: batch.name });
      // An unfinished job with a member's id is left alone, and may be in no batch or in another.
      if (created || (await this.daemon.client.get(id))?.batch === batch.name) return;
      throw new ZtickError("conflict", `the job ${JSON.stringify(id)} exists already, and is not in the batch ${JSON.stringify(batch.name)}`);
    };
    const waiting: Prepared[] = [];
    for await (const member of members) if (waiting.push(prepared(member)) === MEMBERS_AT_ONCE) await Promise.all(waiting.splice(0).map(join));
    await Promise.all(waiting.map(join));
    return Object.assign(batch, after && { after: await after.enqueueWith({ needsBatch }) });
  }

  /** The batch of that name, whoever has enqueued it. */
  batch(name: string): Batch {
    return new Batch(checkName(name), this.daemon);
  }

  /** For a running task: the handles of the jobs that it needs, in the order that they were given. */
  needs<Result = unknown>(job: Job): Handle<Result>[] {
    return job.needs.map((id) => new Handle(id, this.daemon, false));
  }

  aroundEnqueue(hook: Middleware<Enqueuing>): void {
    this.hooks.aroundEnqueue.push(hook);
  }

  aroundRun(hook: Middleware<Job>): void {
    this.hooks.aroundRun.push(hook);
  }

  /** The hook is called whenever a task throws or times out. */
  onError(hook: (job: Job, error: unknown) => unknown): void {
    this.hooks.onError.push(hook);
  }

  /**
   * A worker for these `tasks`, or for all that have a function. It sets their rules and schedules when it starts, and
   * stops at SIGINT or SIGTERM. Its concurrency is 8 by default.
   */
  worker({ tasks, concurrency = 8, grace = "25s", ...options }: WorkerOptions & { tasks?: (string | { name: string })[] } = {}): Worker {
    const served = this.served(tasks?.map((task) => (typeof task === "string" ? task : task.name)));
    if (served.size === 0) throw new RangeError("there are no tasks to serve; import the modules that have their functions");
    const { client } = this.daemon;
    const worker = new TaskWorker(client, [...served.keys()], (job) => served.get(job.rule)?.run(job), { concurrency, grace, ...options });
    worker.prepare = (isStart) => declare(client, Array.from(served.values(), ({ rule }) => rule), isStart);
    return worker;
  }

  /** Removes the rules and schedules of tasks that this app no longer declares, and resolves with their ids. */
  async prune({ dryRun = false, ...others }: { dryRun?: boolean } = {}): Promise<string[]> {
    refuse(others);
    if (this.#tasks.size === 0) throw new RangeError(`the app ${JSON.stringify(this.name)} has no tasks; import the modules that have them`);
    return prune(this.daemon.client, escape(this.name), Array.from(this.#tasks.values(), ({ rule }) => rule.id), dryRun);
  }

  /** @internal */
  get daemon(): Daemon {
    return registry.sandboxes.at(-1) ?? (this.#daemon ??= { client: new Client(), creations: new Map() });
  }

  /** @internal By rule. */
  served(names?: string[]): Map<string, Served> {
    const known = [...this.#tasks].filter(([, task]) => task.isImplemented);
    const unknown = names?.find((name) => !this.#tasks.get(name)?.isImplemented);
    if (unknown !== undefined) throw new RangeError(`the app has no function for ${JSON.stringify(unknown)}, only for ${known.map(([name]) => name).join(", ")}`);
    const tasks = known.filter(([name]) => names?.includes(name) ?? true);
    return new Map(tasks.map(([, task]) => [task.rule.id, { rule: task.rule, run: (job) => this.hooks.running(job, task) }]));
  }
}

/** @internal */
export interface Served {
  rule: Rule;
  run(job: Job): unknown;
}

function prepared(call: Prepared): Prepared {
  if (typeof call?.enqueueWith !== "function") throw new TypeError("a batch takes what task.prepare(...) gives");
  return call;
}

class TaskWorker extends Worker {
  /** A second signal acts as usual. */
  override async run(): Promise<void> {
    const forget = () => SIGNALS.forEach((signal) => process.off(signal, stop));
    const stop = () => {
      forget();
      void this.stop();
    };
    SIGNALS.forEach((signal) => process.on(signal, stop));
    await super.run().finally(forget);
  }
}
