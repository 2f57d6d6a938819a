// The library inside real programs: bundled, beside a second copy, and with handlers that hang or crash.

import assert from "node:assert/strict";
import { execFileSync, spawn } from "node:child_process";
import { once } from "node:events";
import { rmSync } from "node:fs";
import { join } from "node:path";
import { test } from "node:test";
import { setTimeout as sleep } from "node:timers/promises";

import { buildSync } from "esbuild";
import { Client, Worker } from "ztick";

import * as second from "../dist/esm/index.js";
import { all, finished, setUp, startDaemon, startNode, startPostgres, waitFor, writeProgram } from "./support.mjs";

const COMMAND = join(process.cwd(), "dist/command.js");

test("what JSON would lose is refused with its path", async (t) => {
  const { z } = await setUp(t);
  const circle = {};
  circle.self = circle;
  for (const [value, cause] of [
    [Promise.resolve(), /payload\.items\[1\] is a Promise, .*await it/],
    [new Map(), /is a Map/],
    [new Error("x"), /is a Error/],
    [() => {}, /is a function/],
    [undefined, /is undefined/],
    [new Date(NaN), /invalid Date/],
    [circle, /holds itself/],
  ]) {
    await assert.rejects(z.set("a", "now", { payload: { items: [1, value] } }), cause);
  }
  await z.set("a", "now", { payload: { at: new Date(0), absent: undefined, large: 2n ** 70n } });
  const job = JSON.parse(JSON.stringify(await z.get("a")));
  assert.deepEqual([job.payload, typeof job.execution], [{ at: "1970-01-01T00:00:00.000Z", large: `${2n ** 70n}` }, "string"]);
});

test("a bad item among many is named, and a job without a rule gets one warning", async (t) => {
  const { z, logged } = await setUp(t);
  await z.removeRule("all");
  const error = await z.setMany([{ id: "a" }, { id: "b", at: "soon" }, { id: "c" }]).catch((error) => error);
  assert.deepEqual([error.stored, [...error.errors.keys()], error.code], [["a", "c"], ["b"], "invalid_args"]);
  await assert.rejects(z.setMany([{ id: "d" }, { id: "e", payload: new Set() }]), /the job "e": payload is a Set.*nothing was stored/);
  assert.deepEqual(logged, [["warn", 'ztick: no rule matches the job "a", so it cannot run until one is set']]);
});

test("a name with two addresses keeps no process alive, and both are named", async (t) => {
  const daemon = await startDaemon(t);
  const main = `
    require("node:dns").lookup = (_, __, found) => setImmediate(found, null, [{ address: "127.0.0.2", family: 4 }, { address: "127.0.0.1", family: 4 }]);
    const { Client } = require("ztick");
    new Client(process.env.ZTICK_ADDR.replace("127.0.0.1", "localhost"), { patienceMs: 0 }).get("a").then(console.log, (error) => console.log(error.message));`;
  writeProgram(daemon, { "main.cjs": main });
  const first = startNode(t, daemon, "main.cjs");
  assert.deepEqual([await first.ended, first.output], [0, "undefined\n"]);
  await assert.rejects(new Client(daemon.address, { tls: true }).get("a"), { code: "misconfigured", message: /does not speak TLS/ });
  await daemon.kill();
  const again = startNode(t, daemon, "main.cjs");
  await again.ended;
  assert.match(again.output, /127\.0\.0\.2.*127\.0\.0\.1/);
  await daemon.start();
});

test("a bulk on a silent connection ends", async (t) => {
  const daemon = await startDaemon(t);
  const z = new Client(daemon.address, { patienceMs: 1000 });
  await z.bulk("remove", "");
  daemon.signal("SIGSTOP");
  await assert.rejects(z.bulk("remove", ""), { code: "outcome_unknown" });
  daemon.signal("SIGCONT");
  assert.equal(await z.get("a"), undefined);
});

for (const format of ["cjs", "esm"]) {
  test(`a worker runs from a bundle in the format ${format}`, async (t) => {
    const { daemon, z } = await setUp(t);
    const shop = `
      import { App, NoRetry } from "ztick";
      export const app = new App("shop");
      app.task("no", { retries: 5 }, () => { throw new NoRetry("never"); });
      app.task("other", () => {});`;
    writeProgram(daemon, { "shop.mjs": shop });
    const outfile = format === "cjs" ? "bundle.cjs" : "bundle.mjs";
    buildSync({ absWorkingDir: daemon.folder, entryPoints: ["shop.mjs"], bundle: true, minify: true, platform: "node", format, outfile });
    rmSync(join(daemon.folder, "node_modules/ztick"));
    const worker = startNode(t, daemon, COMMAND, outfile, "--task=no", "--concurrency=2");
    await waitFor(async () => (await z.rules()).length === 2);
    await z.set("shop.no..1");
    assert.deepEqual((await finished(z, "shop.no..1")).attempts.map(({ error }) => error), ["never"]);
    worker.child.kill("SIGTERM");
    assert.equal(await worker.ended, 0);
    assert.match(worker.output, /serving shop\.no, 2 at a time/);

    await z.setRule("shop.old", "shop.old.");
    for (const [args, status, output] of [[["--prune"], 0, /^removed shop\.old\n$/], [["--task=nope"], 1, /no function for "nope"/], [["--lease=3"], 1, /not a duration/]]) {
      const program = startNode(t, daemon, COMMAND, outfile, ...args);
      assert.equal(await program.ended, status);
      assert.match(program.output, output);
    }
  });
}

test("a worker that npm has started stops when its shell ends", async (t) => {
  const { daemon, z } = await setUp(t);
  writeProgram(daemon, { "shop.cjs": 'exports.app = new (require("ztick").App)("shop"); exports.app.task("a", () => {});' });
  const env = { ZTICK_ADDR: daemon.address, npm_command: "exec" };
  const shell = spawn("/bin/sh", ["-c", '"$0" "$1" shop.cjs; :', process.execPath, COMMAND], { cwd: daemon.folder, env });
  await waitFor(async () => (await z.rules())[1]?.claimers);
  shell.kill("SIGTERM");
  await once(shell.stderr.resume(), "close");
  assert.equal((await z.rules())[1].claimers ?? 0, 0);
});

test("the errors of a second copy are recognised", async (t) => {
  const { z, work } = await setUp(t);
  const thrown = { no: new second.NoRetry("never"), after: new second.RetryAfter("1d"), snooze: new second.Snooze("1d") };
  await z.setRule("all", "", "worker", { retries: 1, backoff: "1ms" });
  await z.setMany(Object.keys(thrown).map((id) => ({ id })));
  work((job) => Promise.reject(thrown[job.id]));
  await waitFor(async () => (await z.get("snooze")).waiting === "snoozed");
  assert.deepEqual([(await finished(z, "no")).attempts.length, (await z.get("after")).error], [1, "retry after 1d"]);
});

test("a job that kills its worker fails alone", async (t) => {
  const { daemon, z } = await setUp(t);
  const main = `
    import { Client, Worker } from "ztick";
    await new Worker(new Client(), "all", (job) => job.id === "300" && process.kill(process.pid, "SIGKILL"), { lease: "500ms" }).run();`;
  writeProgram(daemon, { "main.mjs": main });
  await z.setMany(Array.from({ length: 400 }, (_, n) => ({ id: `${100 + n}` })));
  let worker;
  await waitFor(async () => {
    if (worker?.child.signalCode !== null) worker = startNode(t, daemon, "main.mjs");
    return (await all(z.jobs())).every(({ status }) => ["executed", "failed"].includes(status));
  });
  assert.deepEqual((await all(z.jobs("", { status: "failed" }))).map(({ id }) => id), ["300"]);
});

test("a handler that hangs loses its slot, and stopping is bounded", async (t) => {
  const { z, work, logged } = await setUp(t);
  await z.setRule("all", "", "worker", { timeout: "300ms" });
  await z.setMany([{ id: "hangs", priority: 2 }, { id: "heeds", priority: 1 }, { id: "fine" }]);
  const worker = work(async (job) => {
    job.log("calling the bank");
    if (job.id !== "fine") await (job.id === "heeds" ? once(job.signal, "abort") : new Promise(() => {}));
  });
  assert.equal((await finished(z, "fine")).status, "executed");
  await worker.stop();
  assert.deepEqual(logged.map(([, text]) => text.slice(15, 80)), [
    '"hangs" has timed out in attempt 1',
    '"hangs" is stuck in an await after it logged "calling the bank", ',
    '"heeds" has timed out in attempt 1',
  ]);
});

test("a handler that keeps the processor past its timeout is shown", async (t) => {
  const { daemon, z } = await setUp(t);
  const main = `import { Client, Worker } from "ztick";
    function spin() { for (;;); }
    await new Worker(new Client(), "all", spin).run();`;
  writeProgram(daemon, { "main.mjs": main });
  await z.setRule("all", "", "worker", { timeout: "100ms" });
  await z.set("a");
  const worker = startNode(t, daemon, "main.mjs");
  await waitFor(() => /does not yield:\n +at spin .*main\.mjs:2/.test(worker.output));
});

test("after its grace, only code that has stopped is given back", async (t) => {
  const { z } = await setUp(t);
  await z.setRule("once", "once", "worker", { delivery: "at_most_once" });
  await z.setMany(["deaf", "heeds", "once"].map((id) => ({ id })));
  let begun = 0;
  const handle = ({ id, signal }) => ++begun && (id === "deaf" ? new Promise(() => {}) : sleep(600_000, 0, { signal }));
  const worker = new Worker(z, ["all", "once"], handle, { concurrency: 3, grace: "100ms" });
  worker.run();
  await waitFor(() => begun === 3);
  await worker.stop();
  const jobs = (await all(z.jobs())).map(({ status, error }) => [status, error]);
  assert.deepEqual(jobs, [["triggered", undefined], ["planned", undefined], ["failed", "interrupted"]]);
});

test("a job is not repeated when the leader freezes", async (t) => {
  t.mock.method(console, "warn", () => {});
  const database = { ZTICK_DATABASE_PERSISTENCE: "postgres", ZTICK_DATABASE_URL: await startPostgres(t), ZTICK_DATABASE_LEASE: "2s" };
  const leader = await startDaemon(t, () => database);
  await new Client(leader.address).setRule("all", "");
  const standby = await startDaemon(t, () => database);
  const z = new Client(`${leader.address},${standby.address}`);
  const handle = async () => {
    leader.signal("SIGSTOP");
    await waitFor(() => JSON.parse(execFileSync(process.env.TEST_ZTICK, ["stat", "--json", "--addr", standby.address])).role === "leader");
    await sleep(6000);
  };
  await z.set("a");
  const worker = new Worker(z, "all", () => handle().then(() => void worker.stop()), { lease: "5s" });
  await worker.run();
  assert.deepEqual((await finished(new Client(standby.address), "a")).attempts.map(({ success }) => success), [true]);
});
