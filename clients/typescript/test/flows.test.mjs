import assert from "node:assert/strict";
import { readFileSync } from "node:fs";
import { dirname } from "node:path";
import { test } from "node:test";
import { setTimeout as sleep } from "node:timers/promises";

import { App } from "ztick";
import { Sandbox } from "ztick/testing";

import { all, setUp, startDaemon, startNode, writeProgram } from "./support.mjs";

process.env.PATH = `${dirname(process.env.TEST_ZTICK)}:${process.env.PATH}`;

test("the guide is true with a worker and in the sandbox", async (t) => {
  const daemon = await startDaemon(t);
  const [declarations, uses] = readFileSync("../../docs/flows.md", "utf8").split("```js\n").slice(1).map((block) => block.split("```")[0]);
  const start = `import assert from "node:assert/strict"; import { Sandbox } from "ztick/testing"; process.env.PATH = ${JSON.stringify(process.env.PATH)};`;
  const [worker, sandbox] = ["const it = app.worker(); it.run();", "const it = await Sandbox.start(app);"].map((it) => [start, declarations, it, uses].join("\n"));
  writeProgram(daemon, { "worker.mjs": `${worker}await it.stop();`, "sandbox.mjs": `${sandbox}await it.close();` });
  for (const name of ["worker.mjs", "sandbox.mjs"]) {
    const program = startNode(t, daemon, name);
    assert.equal(await program.ended, 0, program.output);
  }
});

test("the sandbox follows a failure to the clean-up at its end", async (t) => {
  const app = new App("shop");
  const step = app.task("step", () => Promise.reject(new Error("no")));
  const cleanUp = app.task("cleanUp", (_, job) => app.needs(job)[0].result().catch((error) => error.message));
  const box = await Sandbox.start(app);
  t.after(() => box.close());
  let last = await step.enqueue();
  for (let n = 0; n < 200; n++) last = await step.enqueue(undefined, { needs: last });
  const end = await cleanUp.enqueue(undefined, { needs: [last], runIf: "finished" });
  assert.ok((await cleanUp.enqueue(undefined, { needs: [], runIf: "finished", at: "+1h" })).created);
  assert.ok(await end.reschedule("now"));
  assert.match(await end.result(), /not run, since it needs/);
  assert.equal(box.failed.length, 1);
});

test("a missing need is an error whatever the condition", async (t) => {
  const { z } = await setUp(t);
  await assert.rejects(z.set("b", "now", { needs: "a", condition: "absent" }), /does not exist/);
  const task = new App("shop", z).task("task");
  await assert.rejects(task.enqueue(undefined, { id: "b", needs: "a" }), /does not exist/);
  await assert.rejects(task.enqueue(undefined, { batch: "x", connection: {} }), /cannot go with a transaction/);
  await assert.rejects(task.enqueue(undefined, { needs: Promise.resolve() }), /must be awaited/);
});

test("a job is not sent if a member of its batch is refused", async (t) => {
  const { z } = await setUp(t);
  const jobs = [
    { id: "row.1", batch: "rows" },
    { id: "row.2", batch: "rows", at: "never" },
    { id: "report", needsBatch: "rows" },
    { id: "mail", needs: ["report"] },
    { id: "other", needs: ["row.1"] },
  ];
  const error = await z.setMany(jobs).catch((error) => error);
  assert.deepEqual([[...error.errors.keys()], error.stored], [["row.2", "report", "mail"], ["row.1", "other"]]);
  assert.deepEqual([(await z.batch("rows")).needed_by, await z.batch("none")], [[], undefined]);
  assert.equal(await z.bulk("remove", ""), 2);
  await Promise.allSettled(jobs.map(({ id, at, ...options }) => z.set(id, at, options)));
  assert.deepEqual((await all(z.jobs())).map(({ id }) => id), ["other", "row.1"]);
});

test("a mistake with a batch is an error, and no job is left out", async (t) => {
  const { z } = await setUp(t);
  const app = new App("shop", z);
  const row = app.task("row");
  await assert.rejects(app.enqueueBatch([row.prepare(1)], { after: row }), /what task.prepare/);
  await assert.rejects(app.enqueueBatch([row]), /what task.prepare/);
  await assert.rejects(row.enqueue(1, { batch: app.batch("b") }), /by its name/);
  await assert.rejects(z.setMany([{ id: "a", needs: "b" }, { id: "b", needs: "a" }]), /circle/);
  assert.throws(() => app.batch(undefined), /by its name/);
  assert.deepEqual(await all(z.jobs()), []);
  const options = {};
  const members = [1, 2, 3].map((id) => row.prepare(id, Object.assign(options, { id })));
  for (let n = 0; n < 2; n++) assert.equal((await (await app.enqueueBatch(members, { name: "first" })).counts()).planned, 3);
  await assert.rejects(app.enqueueBatch(members, { name: "second" }), /not in the batch "second"/);
});

test("jobs wait for what they need in any order and across overlapping calls", async (t) => {
  const { z } = await setUp(t);
  const many = (count, prefix, options) => Array.from({ length: count }, (_, n) => ({ id: `${prefix}.${n}`, ...options }));
  const jobs = [...many(2000, "last", { needsBatch: "k" }), ...many(8000, "c", { needs: "b", batch: "k" }), { id: "b", needs: "a" }, { id: "a" }];
  assert.equal(await z.setMany(jobs), 10_002);
  assert.equal((await z.get("last.0")).waiting, "needs");
  const [some, dependent] = await Promise.allSettled([z.setMany([{ id: "good" }, { id: "bad", at: "never" }]), z.set("next", "now", { needs: "good" })]);
  assert.deepEqual([[...some.reason.errors.keys()], dependent.value], [["bad"], true]);
  const app = new App("shop", z);
  const [fresh, known] = [app.task("fresh"), app.task("known")];
  await known.enqueue();
  const [, waiter] = await Promise.all([fresh.enqueueMany([{ payload: 1, batch: "new" }]), known.enqueue(1, { needsBatch: "new" })]);
  assert.equal((await z.get(waiter.id)).waiting, "needs");
});

test("a slow hook does not let a job pass the members of its batch", async (t) => {
  const { z } = await setUp(t);
  const app = new App("shop", z);
  app.aroundEnqueue((call, next) => sleep(call.options.batch ? 100 : 0).then(next));
  const [, report] = await app.task("task").enqueueMany([{ payload: 1, batch: "rows" }, { payload: 2, needsBatch: "rows" }]);
  assert.equal((await z.get(report.id)).waiting, "needs");
});
