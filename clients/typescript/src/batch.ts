import type { Daemon } from "./daemon.js";
import { Handle } from "./handle.js";
import type { Status } from "./types.js";

/** The jobs that have one `batch`. */
export class Batch {
  readonly name: string;
  readonly #daemon: Daemon;

  /** @internal */
  constructor(name: string, daemon: Daemon) {
    this.name = name;
    this.#daemon = daemon;
  }

  /** How many members have each status. */
  async counts(): Promise<Record<Status, number>> {
    const { planned = 0, triggered = 0, executed = 0, failed = 0 } = (await this.#daemon.client.batch(this.name)) ?? {};
    return { planned, triggered, executed, failed };
  }

  /** Of the members, in the order of their ids. */
  async handles(): Promise<Handle[]> {
    const handles = [];
    for await (const { id } of this.#daemon.client.jobs("", { batch: this.name })) handles.push(new Handle(id, this.#daemon, false));
    return handles;
  }
}
