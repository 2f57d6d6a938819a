import { spawn } from "node:child_process";
import { once } from "node:events";
import { mkdtempSync, rmSync } from "node:fs";
import { createServer } from "node:net";
import { tmpdir } from "node:os";
import { join } from "node:path";
import { setTimeout as sleep } from "node:timers/promises";

import { Client, Worker } from "ztick";

export async function waitFor(condition) {
  for (const giveUpAt = Date.now() + 60_000; Date.now() < giveUpAt; await sleep(10)) {
    const result = await condition();
    if (result) return result;
  }
  throw new Error(`it never happened: ${condition}`);
}

export const finished = (z, id) =>
  waitFor(async () => {
    const job = await z.get(id);
    return ["executed", "failed"].includes(job.status) && !job.running && job;
  });

export async function all(items) {
  const list = [];
  for await (const item of items) list.push(item);
  return list;
}

/** A daemon that ends with the test. `prepare` gets its folder, and gives further settings. */
export async function startDaemon(test, prepare = () => ({}), host = "127.0.0.1") {
  const probe = createServer().listen(0, "127.0.0.1");
  await once(probe, "listening");
  const [address, folder] = [`127.0.0.1:${probe.address().port}`, mkdtempSync(join(tmpdir(), "ztick-"))];
  await once(probe.close(), "close");
  const env = { PATH: process.env.PATH, ZTICK_CONTROLLER_LISTEN: address.replace("127.0.0.1", host), ...prepare(folder) };
  let child;
  const daemon = {
    address,
    folder,
    workers: [],
    async start() {
      let log = "";
      child = spawn(process.env.TEST_ZTICK, { cwd: folder, env, stdio: ["ignore", "ignore", "pipe"] });
      child.stderr.on("data", (text) => (log += text));
      await waitFor(() => log.includes("listening on"));
    },
    kill: () => child.kill("SIGKILL") && once(child, "exit"),
  };
  test.after(async () => {
    await Promise.all(daemon.workers.map((worker) => worker.stop()));
    await daemon.kill();
    rmSync(folder, { recursive: true });
  });
  await daemon.start();
  return daemon;
}

/** With a client, the worker rule `all`, and a way to start workers for it. */
export async function setUp(test) {
  const daemon = await startDaemon(test);
  const z = new Client(daemon.address, { token: "" });
  await z.setRule("all", "");
  test.mock.method(console, "warn", () => {});
  const work = (handler, options) => {
    const worker = new Worker(z, "all", handler, options);
    daemon.workers.push(worker);
    worker.run();
    return worker;
  };
  return { daemon, z, work };
}
