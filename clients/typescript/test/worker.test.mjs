import assert from "node:assert/strict";
import { execFileSync } from "node:child_process";
import { once } from "node:events";
import { test } from "node:test";
import { setTimeout as sleep } from "node:timers/promises";

import { NoRetry, RetryAfter } from "ztick";

import { finished, setUp, waitFor } from "./support.mjs";

const errors = async (z, id) => (await finished(z, id)).attempts.map((attempt) => attempt.error);

test("how a handler ends decides the run", async (t) => {
  const { z, work } = await setUp(t);
  await z.setRule("all", "", "worker", { retries: 1, backoff: "1ms" });
  await z.setMany(["no", "after", "error", "odd"].map((id) => ({ id })));
  await z.set("fine", 1_000_000_000_123_456_789n);
  const thrown = { no: new NoRetry("never"), after: new RetryAfter(2 * 86_400_000, "busy"), error: new TypeError("bad"), odd: null };
  work(async (job) => {
    if (job.id !== "fine") throw thrown[job.id];
    job.log(`${job.execution} ${job.executionAt.getTime()} ${job.payload}`);
  });
  assert.deepEqual(await errors(z, "no"), ["never"]);
  assert.deepEqual(await errors(z, "error"), ["TypeError: bad", "TypeError: bad"]);
  assert.deepEqual(await errors(z, "odd"), ["null", "null"]);
  assert.match((await z.get("error")).attempts[0].output, /at .*worker\.test\.mjs/);
  assert.equal((await finished(z, "fine")).attempts[0].output, "1000000000123456789 1000000000123 undefined\n");
  assert.ok(new Date((await z.get("after")).retry_at) > Date.now() + 86_400_000);
});

test("a handler that spins for three leases keeps its job, and so does one that is claimed meanwhile", async (t) => {
  const { z, work } = await setUp(t);
  await z.setMany([{ id: "a" }, { id: "b", at: "+1s" }]);
  const spin = async (job) => {
    await new Promise(setImmediate);
    for (const end = Date.now() + 6000; job.id === "a" && Date.now() < end; );
  };
  work(spin, { lease: "2s", concurrency: 2 });
  assert.deepEqual([await errors(z, "a"), await errors(z, "b")], [[undefined], [undefined]]);
});

test("a handler shows its output and sees a cancel, even if it never yields", async (t) => {
  const { z, work } = await setUp(t);
  await z.set("a");
  work(
    async (job) => {
      job.log("begun");
      if (job.id === "a") await once(job.signal, "abort");
      else await z.cancel(job.id);
      while (!job.cancelled);
      throw new Error("stopping");
    },
    { name: "box" },
  );
  await waitFor(async () => (await z.get("a")).running?.output === "begun\n");
  assert.equal((await z.get("a")).running.worker, "box");
  await z.cancel("a");
  await z.set("b");
  for (const id of ["a", "b"]) {
    const [{ error, output }] = (await finished(z, id)).attempts;
    assert.deepEqual([error, output.includes("stopping")], ["cancelled", true]);
  }
});

test("jobs claimed ahead go back when the handler slows down or the worker stops", async (t) => {
  const { z, work } = await setUp(t);
  await z.setMany(Array.from({ length: 5000 }, (_, n) => ({ id: `a${n}` })));
  let [ran, end] = [0];
  const worker = work(() => ++ran === 1500 && new Promise((resolve) => (end = resolve)));
  await waitFor(async () => end && (await z.rules())[0].running === 1);
  const stopped = worker.stop();
  end();
  await stopped;
  const count = (filters) => z.bulk("remove", "", { ...filters, dryRun: true });
  assert.deepEqual([await count({ status: "executed" }), await count({ status: "planned" }), await count({ failing: true })], [1500, 3500, 0]);
});

test("a job outlives a restart of the daemon", async (t) => {
  const { daemon, z, work } = await setUp(t);
  await z.set("a");
  work(async () => {
    await daemon.kill();
    setTimeout(daemon.start, 500);
  });
  assert.deepEqual(await errors(z, "a"), [undefined]);
});

test("it claims nothing ahead that a timeout could fail", async (t) => {
  const { z, work } = await setUp(t);
  await z.setRule("all", "", "worker", { timeout: "2s" });
  const ids = Array.from({ length: 121 }, (_, n) => `${100 + n}`);
  await z.setMany(ids.map((id) => ({ id })));
  work((job) => {
    for (const end = Date.now() + 3000; job.id === "160" && Date.now() < end; );
  });
  for (const id of ids) assert.equal((await finished(z, id)).status, id === "160" ? "failed" : "executed", id);
});

test("a handler that returns because of a cancel has not succeeded", async (t) => {
  const { z, work } = await setUp(t);
  await z.set("a");
  work((job) => once(job.signal, "abort"));
  await waitFor(async () => (await z.get("a")).running);
  await z.cancel("a");
  assert.equal((await finished(z, "a")).error, "cancelled");
  assert.throws(() => new RetryAfter("99999w"), /100 years/);
  assert.throws(() => work(() => {}, { concurency: 3 }), /unknown option/);
});

test("a job that is claimed and cancelled while a handler keeps the processor never begins", async (t) => {
  const { daemon, z, work } = await setUp(t);
  const [begun, env] = [[], { ZTICK_ADDR: daemon.address }];
  const ztick = (...args) => execFileSync(process.env.TEST_ZTICK, ["job", ...args], { env, encoding: "utf8" });
  await z.set("busy");
  const handle = async (job) => {
    begun.push(job.id);
    if (job.id !== "busy") return;
    await sleep(200);
    ztick("set", "late", "now");
    for (const end = Date.now() + 10_000; Date.now() < end && !ztick("get", "late", "--json").includes('"running"'); );
    ztick("cancel", "late");
    for (const end = Date.now() + 3000; Date.now() < end; );
  };
  work(handle, { concurrency: 2 });
  await finished(z, "busy");
  assert.deepEqual([(await finished(z, "late")).error, begun], ["cancelled", ["busy"]]);
});

test("large payloads arrive whole and once, also if the worker stops among them", async (t) => {
  const { z, work } = await setUp(t);
  const payload = (id) => ({ id, text: "x".repeat(50_000), lease_ms: 1, timeout_ms: 1 });
  await z.setMany(Array.from({ length: 400 }, (_, n) => ({ id: `j${n}`, payload: payload(`j${n}`) })));
  const seen = [];
  const take = (job) => void seen.push(job.payload.id === job.id && job.payload.text.length === 50_000 && job.id);
  const first = work((job) => void (take(job), seen.length === 50 && first.stop()), { concurrency: 200, lease: "1h" });
  await waitFor(() => seen.length >= 50);
  await first.stop();
  work(take, { concurrency: 200 });
  await waitFor(async () => seen.length >= 400 && (await z.rules())[0].running === 0);
  assert.deepEqual([seen.length, new Set(seen).size, seen.includes(false)], [400, 400, false]);
});
