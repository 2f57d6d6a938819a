import type { Daemon } from "./daemon.js";
import { JobFailed, ZtickError } from "./errors.js";
import type { JobInfo, Status, Time } from "./types.js";
import { milliseconds, refuse } from "./words.js";

/** One job of a task. */
export class Handle<Result = unknown> {
  readonly #daemon: Daemon;

  /** @internal */
  constructor(id: string, daemon: Daemon, created: boolean) {
    this.id = id;
    this.created = created;
    this.#daemon = daemon;
  }

  readonly id: string;
  /** False if enqueuing has left a job of this id alone, and for a handle from `Task.handle`. */
  readonly created: boolean;

  /** Waits for the job to end. It rejects with `JobFailed`, or after `timeout` with the code `timeout`. */
  async result({ timeout = Infinity, ...others }: { timeout?: number | string } = {}): Promise<Result> {
    refuse(others);
    const { client, sandbox } = this.#daemon;
    if (sandbox && milliseconds(timeout) > 0 && !["executed", "failed"].includes((await this.status()) ?? "")) await sandbox.advance();
    const { job, hasEnded } = (await client.waitForEnd(this.id, sandbox ? 0 : timeout)) ?? {};
    if (!job) throw new ZtickError("not_found", `there is no job ${JSON.stringify(this.id)}`);
    if (!hasEnded) {
      const why = job.waiting ? `waiting: ${job.waiting}` : `${job.status} for ${job.execution_at}`;
      throw new ZtickError("timeout", `the job ${JSON.stringify(this.id)} has not ended (${why})`);
    }
    if (job.error !== undefined) throw new JobFailed(this.id, job.error, job.attempts?.at(-1)?.output ?? "");
    return job.result as Result;
  }

  /** Undefined if there is no such job. */
  async status(): Promise<Status | undefined> {
    return (await this.#job())?.status;
  }

  /** What the running attempt has last said of its progress. */
  async progress(): Promise<unknown> {
    return (await this.#job())?.running?.progress;
  }

  /** Ends the job's current run. False if it has finished, or there is no such job. */
  async cancel(): Promise<boolean> {
    try {
      await this.#daemon.client.cancel(this.id);
      return true;
    } catch (error) {
      if (["conflict", "not_found"].includes((error as ZtickError).code)) return false;
      throw error;
    }
  }

  /** Deletes the job, with its schedule. False if there is no such job. */
  remove(): Promise<boolean> {
    return this.#daemon.client.remove(this.id);
  }

  /** For a job that runs once. False if it has started, or there is no such job. */
  async reschedule(at: Time): Promise<boolean> {
    const job = await this.#job();
    if (!job) return false;
    if (job.cron ?? job.every) throw new RangeError(`the job ${JSON.stringify(this.id)} repeats; to change its schedule, enqueue it again`);
    const { payload, priority, traceparent, needs, batch, needs_batch: needsBatch, run_if: runIf } = job;
    return this.#daemon.client.set(this.id, at, { payload, priority, traceparent, needs, batch, needsBatch, runIf, condition: "planned" });
  }

  /** Unlike `get`, a wait sees a job that a transaction has only just set. */
  #job(): Promise<JobInfo | undefined> {
    return this.#daemon.client.wait(this.id, { timeout: 0 });
  }
}
