#!/usr/bin/env node
// `ztick-worker`

import { pathToFileURL } from "node:url";
import { parseArgs } from "node:util";

import type { App } from "./app.js";

const USAGE = `Usage: ztick-worker FILE [options]

Runs the tasks of the App that FILE exports. The daemon is at ZTICK_ADDR, with ZTICK_TOKEN.

  --concurrency N   jobs at once (default: 8)
  --task NAME       serve only this task; it may repeat
  --lease D         how long the daemon waits for a sign of life before it offers a job again (default: 30s)
  --grace D         how long running jobs have to end, after SIGTERM or Ctrl-C (default: 25s)
  --name NAME       what the daemon shows as the holder of a job (default: HOST:PID)
  --prune           only remove the rules and schedules of tasks that the app no longer has
  --dry-run         with --prune, only print them`;

const text = { type: "string" } as const;
const flag = { type: "boolean" } as const;
const OPTIONS = { concurrency: text, task: { ...text, multiple: true }, lease: text, grace: text, name: text, prune: flag, "dry-run": flag, help: flag } as const;

async function main(): Promise<void> {
  const { values, positionals } = parseArgs({ options: OPTIONS, allowPositionals: true });
  if (values.help) return console.log(USAGE);
  if (positionals.length !== 1) throw new Error(`give one file\n\n${USAGE}`);
  if (values["dry-run"] && !values.prune) throw new Error("--dry-run goes only with --prune");
  const app = await load(positionals[0]);
  if (values.prune) {
    for (const id of await app.prune({ dryRun: values["dry-run"] })) console.log(values["dry-run"] ? "would remove" : "removed", id);
    return;
  }
  const { concurrency = "8", task: tasks, lease, grace, name } = values;
  const worker = app.worker({ concurrency: Number(concurrency), tasks, lease, grace, name });
  console.error(`ztick: serving ${[...app.served(tasks).keys()].join(", ")}, ${concurrency} at a time`);
  // npm starts it through a shell, which ends at SIGTERM without passing that on.
  const parent = process.ppid;
  if (process.env.npm_command) setInterval(() => process.ppid !== parent && void worker.stop(), 200);
  await worker.run();
}

async function load(file: string): Promise<App> {
  const exported = await import(pathToFileURL(file).href).catch((error: unknown) => {
    console.error(error);
    throw new Error(`cannot load ${file}`);
  }) as { default?: object };
  // By its shape, since a bundle has a copy of the class.
  const isApp = (value: unknown): value is App => typeof (value as App | undefined)?.served === "function";
  const apps = new Set([exported, exported.default ?? {}].flatMap((module) => Object.values<unknown>(module as Record<string, unknown>)).filter(isApp));
  if (apps.size !== 1) throw new Error(`${file} must export one App, and exports ${apps.size}`);
  return [...apps][0];
}

// The application's own connections and timers must not keep it alive.
main().then(
  () => process.stdout.write("", () => process.exit(0)),
  (error: Error) => process.stderr.write(`ztick: ${error.message}\n`, () => process.exit(1)),
);
