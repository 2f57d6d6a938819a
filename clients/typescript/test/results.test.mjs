import assert from "node:assert/strict";
import { test } from "node:test";

import { Snooze, Worker } from "ztick";

import { all, setUp, waitFor } from "./support.mjs";

test("what a handler returns is the result", async (t) => {
  const { z, work } = await setUp(t);
  const circle = {};
  circle.circle = circle;
  const deep = Array(70).fill().reduce((inner) => [inner], 1);
  const returned = { fine: { text: 'é "\n\\', n: 2n ** 70n }, circle, nan: NaN, none: undefined, large: "x".repeat(2e6), deep };
  await z.setRule("all", "", "worker", { retries: 3 });
  await z.setMany(Object.keys(returned).map((id) => ({ id })));
  work((job) => returned[job.id]);
  const [fine, ...others] = await Promise.all(Object.keys(returned).map((id) => z.wait(id)));
  assert.deepEqual(fine.result, returned.fine);
  const gist = (job) => [job.status, "result" in job, job.attempts.length, job.error?.slice(0, 10)].join();
  assert.deepEqual(others.map(gist), [...Array(3).fill("executed,false,1,"), ...Array(2).fill("failed,false,1,the result")]);
  assert.equal(console.warn.mock.calls.filter((call) => call.arguments[0].includes("without its result")).length, 1);
  assert.deepEqual((await all(z.jobs("fine", { results: true })))[0].result, returned.fine);
});

test("thousands of waits share a connection, outlast a restart, and end with their client", async (t) => {
  const { daemon, z, work } = await setUp(t);
  const ids = Array.from({ length: 3000 }, (_, n) => `a.${n}`);
  await z.setMany([...ids.map((id) => ({ id })), { id: "far", at: "+1h" }]);
  const waits = Promise.all(ids.map((id) => z.wait(id)));
  assert.deepEqual([await z.wait("none"), (await z.wait("far", { timeout: "20ms" })).status], [undefined, "planned"]);
  await daemon.kill();
  await daemon.start();
  work((job) => job.id, { concurrency: 100 });
  assert.deepEqual((await waits).map((job) => job.result), ids);
  await Promise.all([assert.rejects(z.wait("far"), { code: "closed" }), z.close()]);
});

test("progress, a snooze and a forced cancel", async (t) => {
  const { z, work } = await setUp(t);
  const runs = [];
  await z.set("a");
  work(async (job) => {
    if (runs.push([job.runId, job.attempt]) === 1) throw new Snooze(50);
    assert.throws(() => job.progress("x".repeat(1024)), /1024 bytes/);
    job.progress({ done: 3, total: 10 });
    await new Promise((resolve) => job.signal.addEventListener("abort", resolve));
  });
  assert.deepEqual(await waitFor(async () => (await z.get("a")).running?.progress), { done: 3, total: 10 });
  assert.deepEqual(runs, Array(2).fill([(await z.get("a")).run_id, 1]));
  await assert.rejects(z.cancel("a", { runId: "0".repeat(32) }), { code: "conflict" });
  await z.cancel("a", { runId: runs[0][0], force: true });
  assert.equal((await z.get("a")).running, undefined);
});

test("a worker of several rules takes the highest priority first", async (t) => {
  const { z } = await setUp(t);
  for (const isSet of [true, false]) assert.equal(await z.setRule("b", "b.", "worker", { condition: "absent", retries: 1 }), isSet);
  await z.updateRule("b", { retries: null, max_late: "1d" });
  assert.deepEqual((await z.rules()).map((rule) => [rule.retries, rule.max_late])[1], [undefined, "1d"]);
  await z.setMany([{ id: "a.1" }, { id: "b.1", priority: 5 }, { id: "a.2", priority: 7 }, { id: "b.2", at: "+1h", maxDelay: "1ms", priority: -1 }]);
  const seen = [];
  const worker = new Worker(z, ["all", "b"], (job) => void (seen.push(`${job.id} ${job.rule} ${job.priority}`) === 4 && worker.stop()));
  await worker.run();
  assert.deepEqual(seen, ["a.2 all 7", "b.1 b 5", "a.1 all 0", "b.2 b -1"]);
  assert.equal(await z.set("a.1", "now", { condition: "planned" }), false);
  await assert.rejects(new Worker(z, ["all", "typo"], () => {}).run(), /no rule 'typo'/);
});
