// Sending jobs in an order that keeps a flow right, even if writes overlap or have to be sent again.

import { ZtickError } from "./errors.js";
import type { JobOptions } from "./types.js";

/** @internal */
export type Links = Pick<JobOptions, "needs" | "batch" | "needsBatch"> & { id?: string };

/** @internal */
export const hasNeeds = (job: Links): boolean => job.needs !== undefined || job.needsBatch !== undefined;

/** @internal */
export class WriteOrder {
  /** By job and by batch: the writes under way that set it or its members. */
  readonly #underWay = new Map<string, Set<Promise<unknown>>>();

  /** Calls `write`, which sets these jobs, once the earlier writes of what they need have succeeded. */
  run<T>(jobs: Links[], write: () => Promise<T>): Promise<T> {
    const needs = jobs.filter(hasNeeds).flatMap(({ needs, needsBatch }) => [...keys("job", needs), ...keys("batch", needsBatch)]);
    const earlier = needs.flatMap((key) => [...(this.#underWay.get(key) ?? [])]);
    const done = earlier.length === 0 ? write() : Promise.all(earlier).then(write, refuseToSend);
    const given = new Set<string>();
    for (const { id, batch } of jobs) {
      if (id !== undefined) given.add(`job ${id}`);
      if (batch !== undefined) given.add(`batch ${batch}`);
    }
    for (const key of given) this.#underWay.set(key, (this.#underWay.get(key) ?? new Set()).add(done));
    const forget = () => {
      for (const key of given) {
        const writes = this.#underWay.get(key)!;
        if (writes.delete(done) && writes.size === 0) this.#underWay.delete(key);
      }
    };
    done.then(forget, forget);
    return done;
  }

  /** Once the writes that are under way now have ended. */
  async settled(): Promise<void> {
    await Promise.allSettled(new Set([...this.#underWay.values()].flatMap((writes) => [...writes])));
  }
}

const keys = (kind: string, names: string | readonly string[] = []): string[] => [names].flat().map((name) => `${kind} ${name}`);

function refuseToSend(cause: unknown): never {
  throw Object.assign(new ZtickError("conflict", "it was not sent, since a job that it needs could not be set"), { cause });
}
