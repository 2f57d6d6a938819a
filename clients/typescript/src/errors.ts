import { milliseconds, UNITS_MS } from "./words.js";

/** The daemon has refused a request, or could not be reached in time. */
export class ZtickError extends Error {
  override name = "ZtickError";

  /** `code` is one of the line protocol's, or else `not_found`, `timeout`, `unreachable` or `misconfigured`. */
  constructor(
    readonly code: string,
    message: string,
  ) {
    super(message);
  }
}

/** Some of many jobs were not set. `errors` has the cause by id, and `stored` the ids of those that were. */
export class BatchError extends ZtickError {
  override name = "BatchError";

  constructor(
    readonly errors: Map<string, Error>,
    readonly stored: string[],
  ) {
    const [[id, first]] = errors;
    super(first instanceof ZtickError ? first.code : "invalid_args", `the job ${JSON.stringify(id)}: ${first.message} (${errors.size} failed, ${stored.length} stored)`);
  }
}

/** The job has failed for good, or was cancelled. `trace` is the output of its last attempt, with the stack. */
export class JobFailed extends Error {
  override name = "JobFailed";

  constructor(
    readonly id: string,
    readonly error: string,
    readonly trace: string,
  ) {
    super(`the job ${JSON.stringify(id)} has failed: ${error}`);
  }
}

/** Thrown by a handler: the run fails at once, whatever retries its rule has left. */
export class NoRetry extends Error {
  override name = "NoRetry";
}

/** Thrown by a handler: if the rule has a retry left, it comes after `delay` instead of the backoff. */
export class RetryAfter extends Error {
  override name = "RetryAfter";
  readonly delay: string;

  /** `delay` is milliseconds, or a text such as "90s". */
  constructor(delay: number | string, message?: string) {
    const text = checkedDelay(delay);
    super(message ?? `retry after ${text}`);
    this.delay = text;
  }
}

/** Thrown by a handler: the job is due again after `delay`, and this attempt does not count. */
export class Snooze extends Error {
  override name = "Snooze";
  readonly delay: string;

  /** `delay` is milliseconds, or a text such as "90s". */
  constructor(delay: number | string) {
    const text = checkedDelay(delay);
    super(`snooze for ${text}`);
    this.delay = text;
  }
}

/** A webhook is not from a ztick that has the secret, or is too old. */
export class InvalidSignature extends Error {
  override name = "InvalidSignature";
}

// Each also goes by the name, since the error may come from another copy of this package.
export const isNoRetry = (error: unknown): error is NoRetry => error instanceof NoRetry || nameOf(error) === "NoRetry";
export const isRetryAfter = (error: unknown): error is RetryAfter => error instanceof RetryAfter || nameOf(error) === "RetryAfter";
export const isSnooze = (error: unknown): error is Snooze => error instanceof Snooze || nameOf(error) === "Snooze";

const nameOf = (error: unknown) => (error as { name?: unknown } | null | undefined)?.name;

/** Checked here, since the daemon would refuse the whole report. */
function checkedDelay(delay: number | string): string {
  const totalMs = milliseconds(delay);
  if (totalMs > 36_525 * UNITS_MS.d) throw new RangeError(`${delay} is longer than 100 years`);
  return typeof delay === "number" || delay.includes(".") ? `${Math.ceil(totalMs)}ms` : delay;
}
