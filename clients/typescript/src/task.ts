import type { App } from "./app.js";
import { setLine } from "./client.js";
import type { Daemon } from "./daemon.js";
import { BatchError, NoRetry } from "./errors.js";
import { Handle } from "./handle.js";
import { type Job, RESULT_BYTES } from "./job.js";
import { parse, show, stringify, Written } from "./json.js";
import { create, escape, jobId, type Rule } from "./rules.js";
import type { AsJson, EnqueueOptions, Enqueuing, Handler, Prepared, Schema, TaskOptions } from "./task-types.js";
import { currentTraceparent } from "./traces.js";
import { setInTransaction } from "./transactions.js";
import type { NewJob } from "./types.js";
import { refuse } from "./words.js";
import type { Links } from "./write-order.js";

const RULE_OPTIONS = "retries backoff max_backoff timeout concurrency key_concurrency rate key_rate max_late delivery on_failure on_success".split(" ");

/** A function that a worker calls later. It is enqueued with an `Input`, of which its schema makes an `Output`. */
export class Task<Input = unknown, Result = unknown, Output = Input> {
  readonly name: string;
  /** @internal */
  readonly rule: Rule;
  readonly #app: App;
  readonly #schema?: Schema<Input, Output>;
  readonly #priority?: number;
  #handler?: Handler<Output, Result>;

  /** @internal */
  constructor(app: App, name: string, given: TaskOptions & { schema?: Schema<Input, Output> }) {
    const { schema, priority, cron, every, tz, until, jitter, missed, ...options } = given;
    for (const option in options) if (!RULE_OPTIONS.includes(option)) throw new TypeError(`${name}: unknown option ${option}`);
    const repeats = (cron ?? every) !== undefined;
    if (!repeats && (tz ?? until ?? jitter ?? missed) !== undefined) throw new TypeError(`${name}: a schedule has either cron or every`);
    if (schema && !schema["~standard"]) throw new TypeError(`${name}: schema is not a Standard Schema, such as zod's or valibot's`);
    this.name = name;
    this.rule = { id: `${escape(app.name)}.${escape(name)}`, options, schedule: repeats ? { cron, every, tz, until, jitter, missed, priority } : undefined };
    this.#app = app;
    this.#schema = schema;
    this.#priority = priority;
  }

  /** Gives a task its function, if it was declared without one. */
  implement(handler: Handler<Output, Result>): this {
    if (typeof handler !== "function") throw new TypeError(`${this.name}: its options come before its function`);
    if (this.#handler) throw new Error(`${this.name} has a function already`);
    this.#handler = handler;
    return this;
  }

  /** Resolves once the job is stored. */
  async enqueue(payload: Input, options: EnqueueOptions = {}): Promise<Handle<AsJson<Result>>> {
    const enqueuing = this.#enqueuing(payload, options);
    return this.#app.daemon.client.enqueues.run(this.#links(enqueuing.options), () => this.#store(enqueuing));
  }

  /** For `App.enqueueBatch`. It copies the payload and the options, so they may be changed for the next one. */
  prepare(payload: Input, given: EnqueueOptions = {}): Prepared<AsJson<Result>> {
    const [copy, options] = [(payload === undefined ? undefined : parse(stringify(payload, "payload", !this.#schema))) as Input, { ...given, needs: idsOf(given.needs) }];
    return { options, enqueueWith: (further) => this.enqueue(copy, { ...options, ...further }) };
  }

  /** Pipelined, and in any order. If only some are stored, a `BatchError` says which. */
  async enqueueMany(items: Iterable<EnqueueOptions & { payload: Input }>): Promise<Handle<AsJson<Result>>[]> {
    const [checked, links] = [[] as [Enqueuing, NewJob | undefined][], [] as Links[]];
    const naming = (place: number, error: unknown) => Object.assign(error as Error, { message: `item ${place}: ${(error as Error).message}; nothing was stored` });
    const checks: Promise<void>[] = [];
    for (const item of items) {
      const place = checked.length;
      try {
        if (!Object.hasOwn(Object(item) as object, "payload")) throw new TypeError("an item is an object with a payload, and any options");
        const { payload, ...options } = item;
        checked.push([this.#enqueuing(payload, options), undefined]);
        links.push(this.#links(options));
      } catch (error) {
        await Promise.allSettled(checks);
        throw naming(place, error);
      }
      // A hook may yet complete it.
      if (this.#app.hooks.aroundEnqueue.length > 0) continue;
      const check = this.#job(checked[place][0]).then((job) => void setLine((checked[place][1] = job)));
      checks.push(check.catch((error) => Promise.reject(naming(place, error))));
    }
    const allChecked = Promise.all(checks);
    allChecked.catch(() => {});
    const outcomes = await Promise.allSettled(this.#app.daemon.client.enqueues.runAll(links, (place) => allChecked.then(() => this.#store(...checked[place]))));
    await allChecked;
    const handles = outcomes.flatMap((outcome) => (outcome.status === "fulfilled" ? [outcome.value] : []));
    const errors = new Map<string, Error>();
    outcomes.forEach((outcome, index) => outcome.status === "rejected" && errors.set(checked[index][1]?.id ?? `item ${index}`, outcome.reason as Error));
    if (errors.size > 0) throw new BatchError(errors, handles.flatMap(({ id, created }) => (created ? [id] : [])));
    return handles;
  }

  /** Takes a handle's `id`, or the `id` and `key` that were given to `enqueue`. */
  handle(id: string | number, { key }: { key?: string | number } = {}): Handle<AsJson<Result>> {
    return new Handle(String(id).startsWith(`${this.rule.id}.`) ? String(id) : jobId(this.rule, key, id), this.#app.daemon, false);
  }

  /** @internal */
  get isImplemented(): boolean {
    return this.#handler !== undefined;
  }

  /** @internal */
  run(job: Job): unknown {
    if (!this.#schema) return this.#call(job.payload as Output, job);
    return this.#validated(job.payload, (cause) => new NoRetry(`the payload does not fit ${this.name}: ${cause}`)).then((payload) => this.#call(payload, job));
  }

  #call(payload: Output, job: Job): unknown {
    const result = this.#handler?.(payload, job);
    return typeof (result as PromiseLike<Result> | undefined)?.then === "function" ? (result as PromiseLike<Result>).then(this.#written) : this.#written(result);
  }

  readonly #written = (result: unknown): Written | undefined => {
    try {
      return result === undefined ? undefined : new Written(withinLimit(stringify(result, "result")));
    } catch (error) {
      throw new NoRetry(`${this.name} has run, but its ${(error as Error).message}`);
    }
  };

  async #validated(payload: unknown, refusal: (cause: string) => Error): Promise<Output> {
    const validation = await this.#schema!["~standard"].validate(payload);
    if (!validation.issues) return validation.value;
    const keyOf = (step: PropertyKey | { key: PropertyKey }) => (typeof step === "object" ? step.key : step);
    throw refusal(validation.issues.map(({ path = [], message }) => `${show(["payload", ...path.map(keyOf)])}: ${message}`).join("; "));
  }

  /** Hooks get a copy of the payload, since its owner may change it while they wait. */
  #enqueuing(payload: unknown, options: EnqueueOptions): Enqueuing {
    const isCopied = payload !== undefined && this.#app.hooks.aroundEnqueue.length > 0;
    return { task: this.name, payload: isCopied ? parse(stringify(payload, "payload", !this.#schema)) : payload, options: { ...options } };
  }

  #links({ id, key, needs, batch, needsBatch }: EnqueueOptions): Links {
    return { id: (id ?? undefined) === undefined ? undefined : jobId(this.rule, key, id), needs: idsOf(needs), batch, needsBatch };
  }

  async #job({ payload, options }: Enqueuing): Promise<NewJob> {
    const { at, priority = this.#priority, key, id: givenId, replace, maxDelay, cron, every, tz, until, needs, batch, needsBatch, runIf, connection, ...others } = options;
    refuse(others);
    const id = givenId ?? undefined;
    const repeats = (cron ?? every) !== undefined;
    if (id === undefined && (repeats || replace || maxDelay)) throw new RangeError(`${this.name}: cron, every, replace and maxDelay each need an id`);
    const isUnique = id !== undefined && !repeats && !maxDelay;
    if (isUnique && connection && !replace) throw new RangeError(`${this.name}: a transaction replaces any job of its id, so give replace: true`);
    if (connection && (needs ?? batch ?? needsBatch ?? runIf) !== undefined) throw new RangeError(`${this.name}: needs and batches cannot go with a transaction; enqueue a task that sets them`);
    const condition = repeats ? "changed" : isUnique ? (replace ? "planned" : "finished") : undefined;
    const json = payload === undefined ? undefined : stringify(payload, "payload", !this.#schema);
    const job: NewJob = { id: jobId(this.rule, key, id), at, priority, maxDelay, cron, every, tz, until, needs: idsOf(needs), batch, needsBatch, runIf, condition, traceparent: currentTraceparent() };
    if (this.#schema) await this.#validated(json && parse(json), (cause) => new TypeError(`the payload, read back from JSON, does not fit ${this.name}: ${cause}`));
    return { ...job, payload: json && new Written(json) };
  }

  async #store(enqueuing: Enqueuing, checked?: NewJob): Promise<Handle<AsJson<Result>>> {
    const { daemon, hooks, schema } = this.#app;
    return hooks.enqueuing(enqueuing, async () => {
      const [job, { connection }] = [checked ?? (await this.#job(enqueuing)), enqueuing.options];
      if (connection && !daemon.sandbox) return setInTransaction(connection, schema, job).then(() => new Handle(job.id, daemon, true));
      await this.#createRule(daemon);
      const created = await daemon.client.set(job.id, job.at, job);
      if (created) daemon.sandbox?.enqueued.push({ id: job.id, ...enqueuing, payload: job.payload && parse(stringify(job.payload)) });
      return new Handle(job.id, daemon, created);
    });
  }

  /** Once in each process. */
  #createRule({ client, creations }: Daemon): Promise<void> {
    const known = creations.get(this.rule.id);
    if (known) return known;
    const creation = create(client, [this.rule]);
    creations.set(this.rule.id, creation);
    creation.catch(() => creations.delete(this.rule.id));
    return creation;
  }
}

function idsOf(needs: EnqueueOptions["needs"]): string[] | undefined {
  // A promise, for one, has no id, and is refused with the line.
  return needs === undefined ? undefined : [needs].flat().map((need) => (typeof need === "string" ? need : need?.id));
}

function withinLimit(result: string): string {
  const bytes = Buffer.byteLength(result);
  if (bytes > RESULT_BYTES) throw new RangeError(`result has ${bytes} bytes; the limit is ${RESULT_BYTES}`);
  return result;
}
