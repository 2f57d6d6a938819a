// What an app does around enqueuing and around running its tasks.

import { isSnooze } from "./errors.js";
import type { Attempt, Job } from "./job.js";
import type { Enqueuing, Middleware } from "./task-types.js";
import { inTrace } from "./traces.js";

export class Hooks {
  readonly aroundEnqueue: Middleware<Enqueuing>[] = [];
  readonly aroundRun: Middleware<Job>[] = [];
  readonly onError: ((job: Job, error: unknown) => unknown)[] = [];

  enqueuing<T>(enqueuing: Enqueuing, store: () => Promise<T>): Promise<T> {
    return this.aroundEnqueue.length === 0 ? store() : through(this.aroundEnqueue, enqueuing, store);
  }

  running(job: Job, task: { run(job: Job): unknown }): unknown {
    if (job.traceparent) return inTrace(job.traceparent, () => this.#run(job, task));
    return this.aroundRun.length + this.onError.length === 0 ? task.run(job) : this.#run(job, task);
  }

  async #run(job: Job, task: { run(job: Job): unknown }): Promise<unknown> {
    const attempt = job as Attempt<unknown>;
    attempt.onTimeout = (error) => void this.#tell(job, error);
    try {
      return await through(this.aroundRun, job, () => task.run(job));
    } catch (error) {
      if (!isSnooze(error) && attempt.stop !== "timeout" && !attempt.hasHeededStop) await this.#tell(job, error);
      throw error;
    }
  }

  async #tell(job: Job, error: unknown): Promise<void> {
    for (const hook of this.onError) {
      try {
        await hook(job, error);
      } catch (fault) {
        console.error(`ztick: an onError hook has failed for the job ${JSON.stringify(job.id)}:`, fault);
      }
    }
  }
}

/** What `work` gives or throws counts, even if a hook forgets to await it, or swallows its error. */
async function through<Subject, T>([hook, ...inner]: Middleware<Subject>[], subject: Subject, work: () => T | Promise<T>): Promise<T> {
  if (!hook) return work();
  let outcome: Promise<T> | undefined;
  await hook(subject, () => {
    const ended = (outcome ??= through(inner, subject, work)).then(() => {});
    ended.catch(() => {});
    return ended;
  });
  if (!outcome) throw new Error("a hook has returned without calling next");
  return outcome;
}
