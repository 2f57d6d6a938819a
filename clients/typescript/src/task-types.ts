import type { Handle } from "./handle.js";
import type { Job } from "./job.js";
import type { JobOptions, RuleOptions, Time } from "./types.js";

/** A Standard Schema, such as zod's or valibot's. */
export interface Schema<Input, Output> {
  readonly "~standard": {
    readonly validate: (value: unknown) => Validation<Output> | Promise<Validation<Output>>;
    readonly types?: { readonly input: Input; readonly output: Output };
  };
}

export type Validation<Output> =
  | { readonly value: Output; readonly issues?: undefined }
  | { readonly issues: readonly { readonly message: string; readonly path?: readonly (PropertyKey | { readonly key: PropertyKey })[] }[] };

export type Handler<Payload, Result> = (payload: Payload, job: Job) => Result | PromiseLike<Result>;

/** What is left of a value after JSON. A `Date`, for one, is a string, and a small bigint a number. */
export type AsJson<T> = T extends bigint ? number | bigint : T extends { toJSON(): infer Json } ? Json : T extends object ? { [Key in keyof T]: AsJson<T[Key]> } : T;

/** The options of its rule, its own schedule, and a priority for each job that is given no other. */
export type TaskOptions = Omit<RuleOptions, "body" | "headers" | "secret" | "env" | "cwd" | "no_retry" | "reach"> &
  Pick<JobOptions, "cron" | "every" | "tz" | "until" | "jitter" | "missed" | "priority">;

export interface EnqueueOptions extends Pick<JobOptions, "priority" | "maxDelay" | "cron" | "every" | "tz" | "until" | "batch" | "needsBatch" | "runIf"> {
  at?: Time;
  /** The jobs that must finish first, as handles or ids. */
  needs?: Need | readonly Need[];
  /** Such as a customer. Under `key_concurrency` or `key_rate`, keys take turns. */
  key?: string | number;
  /** While a job with this id and key has not finished, another enqueue changes nothing. */
  id?: string | number;
  /** With `id`: replaces that job, unless it has started or finished. */
  replace?: boolean;
  /** A client of node-postgres, in whose transaction the job is set. */
  connection?: { query(text: string, values: unknown[]): Promise<unknown> };
}

export type Need = Handle | string;

/** A call of a task that has not been enqueued yet. `Task.prepare` gives it, for `App.enqueueBatch`. */
export interface Prepared<Result = unknown> {
  readonly options: EnqueueOptions;
  /** These options go over the ones that it was prepared with. */
  enqueueWith(options: EnqueueOptions): Promise<Handle<Result>>;
}

/** A job that is about to be stored. An `aroundEnqueue` hook may change its payload and options. */
export interface Enqueuing {
  readonly task: string;
  payload: unknown;
  options: EnqueueOptions;
}

/** It calls `next` once, and awaits that. */
export type Middleware<Subject> = (subject: Subject, next: () => Promise<void>) => unknown;
