// Sending jobs in an order that keeps a flow right, even if writes overlap or have to be sent again.

import { ZtickError } from "./errors.js";
import type { JobOptions } from "./types.js";

/** @internal */
export type Links = Pick<JobOptions, "needs" | "batch" | "needsBatch"> & { id?: string };

/** @internal */
export const hasNeeds = (job: Links): boolean => job.needs !== undefined || job.needsBatch !== undefined;

/** @internal */
export class WriteOrder {
  /** For each job and batch that writes under way set: whether all of those succeed. */
  readonly #underWay = new Map<string, Promise<boolean>>();

  /** Calls `write`, which sets the job, once the earlier writes of what it needs have succeeded. */
  run<T>(job: Links, write: () => Promise<T>): Promise<T> {
    const earlier = neededKeys(job).flatMap((key) => this.#underWay.get(key) ?? []);
    // An earlier write of the same id that has been held back must not come last.
    const held = this.#underWay.get(`held ${job.id}`);
    const isFree = earlier.length === 0 && !held;
    const done = isFree ? write() : Promise.all([Promise.all(earlier), held]).then(([areSet]) => (areSet.every(Boolean) ? write() : refuseToSend()));
    const keys = givenKeys(job).concat(isFree || job.id === undefined ? [] : `held ${job.id}`);
    const isSet = done.then(() => true, () => false);
    for (const key of keys) {
      const all = this.#underWay.get(key)?.then(async (areSet) => (await isSet) && areSet) ?? isSet;
      this.#underWay.set(key, all);
      void all.then(() => this.#underWay.get(key) === all && this.#underWay.delete(key));
    }
    return done;
  }

  /** As `run` for each, in an order in which no job comes before one that it needs. The promises are in the order given. */
  runAll<T>(jobs: Links[], write: (place: number) => Promise<T>): Promise<T>[] {
    const promises = new Array<Promise<T>>(jobs.length);
    for (const place of jobs.some(hasNeeds) ? inOrder(jobs) : jobs.keys()) promises[place] = this.run(jobs[place], () => write(place));
    return promises;
  }

  /** Once the writes that are under way now have ended. */
  async settled(): Promise<void> {
    await Promise.all(this.#underWay.values());
  }
}

/** @internal */
export function checkName(given: unknown): string {
  if (typeof given === "string") return given;
  throw new TypeError("a batch is given by its name, and a needed job by its id or its handle, which must be awaited");
}

const keys = (kind: string, names: string | readonly string[] = []): string[] => [names].flat().map((name) => `${kind} ${name}`);
const neededKeys = (job: Links): string[] => (hasNeeds(job) ? [...keys("job", job.needs), ...keys("batch", job.needsBatch)] : []);

function givenKeys({ id, batch }: Links): string[] {
  const given = id === undefined ? [] : [`job ${id}`];
  return batch === undefined ? given : [...given, `batch ${batch}`];
}

/** The places of the jobs. Each comes after all that it needs among them, and after an earlier one with its id. */
function inOrder(jobs: Links[]): number[] {
  type Node = number | string;
  const [followers, awaited, lastOfId] = [new Map<Node, Node[]>(), new Map<Node, number>(), new Map<string, number>()];
  const link = (first: Node, then: Node) => {
    (followers.get(first) ?? followers.set(first, []).get(first)!).push(then);
    awaited.set(then, (awaited.get(then) ?? 0) + 1);
  };
  jobs.forEach((job, place) => givenKeys(job).forEach((key) => link(place, key)));
  jobs.forEach((job, place) => {
    for (const key of neededKeys(job)) if (awaited.has(key)) link(key, place);
    if (job.id === undefined) return;
    if (lastOfId.has(job.id)) link(lastOfId.get(job.id)!, place);
    lastOfId.set(job.id, place);
  });
  const ready: Node[] = [...jobs.keys()].filter((place) => !awaited.has(place));
  for (const node of ready) for (const next of followers.get(node) ?? []) if (awaited.set(next, awaited.get(next)! - 1).get(next) === 0) ready.push(next);
  const places = ready.filter((node) => typeof node === "number");
  if (places.length < jobs.length) throw new RangeError("some of the jobs would wait for each other in a circle; nothing was stored");
  return places;
}

function refuseToSend(): never {
  throw new ZtickError("conflict", "it was not sent, since a job that it needs could not be set");
}
