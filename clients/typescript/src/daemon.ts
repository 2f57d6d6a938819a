// The daemon, as the tasks of an app use it.

import type { App } from "./app.js";
import type { Client } from "./client.js";
import type { Enqueuing } from "./task-types.js";

export interface Daemon {
  client: Client;
  /** By rule: this process's try at creating it. */
  creations: Map<string, Promise<void>>;
  sandbox?: { advance(): Promise<void>; enqueued: (Enqueuing & { id: string })[] };
}

interface Registry {
  apps: WeakRef<App>[];
  /** While there is one, every app uses the last. So no job of a test can reach a real daemon. */
  sandboxes: Daemon[];
}

/** For all copies of this package. */
export const registry = ((globalThis as Record<symbol, Registry | undefined>)[Symbol.for("ztick.registry")] ??= { apps: [], sandboxes: [] });
