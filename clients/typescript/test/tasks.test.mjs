import assert from "node:assert/strict";
import { spawnSync } from "node:child_process";
import { once } from "node:events";
import { readFileSync, writeFileSync } from "node:fs";
import { dirname, join } from "node:path";
import { test } from "node:test";
import { setTimeout as sleep } from "node:timers/promises";

import { trace } from "@opentelemetry/api";
import { NodeTracerProvider } from "@opentelemetry/sdk-trace-node";
import pg from "pg";
import * as v from "valibot";
import { App, Client, Snooze } from "ztick";
import { Sandbox } from "ztick/testing";
import { z as zod } from "zod";

import { all, setUp, startDaemon, startNode, startPostgres, waitFor, writeProgram } from "./support.mjs";

process.env.PATH = `${dirname(process.env.TEST_ZTICK)}:${process.env.PATH}`;

async function setUpApp(t) {
  const { daemon, z, logged } = await setUp(t);
  await z.removeRule("all");
  const app = new App("shop", z);
  return { daemon, z, logged, app, serve: (options) => serve(daemon, app, options) };
}

function serve(daemon, app, options) {
  const worker = app.worker(options);
  daemon.workers.push(worker);
  worker.run();
  return worker;
}

test("a schema's input is stored, and its output reaches the function", async (t) => {
  const { z, app, serve } = await setUpApp(t);
  const byZod = app.task("by.zod", { schema: zod.object({ at: zod.coerce.date(), n: zod.number().default(7) }) }, ({ at, n }) => at.getTime() + n);
  const positive = v.pipeAsync(v.number(), v.checkAsync(async (n) => n > 0, "not positive"));
  const byValibot = app.task("valibot", { schema: v.objectAsync({ list: v.arrayAsync(positive) }), retries: 3 }, async ({ list }) => list);
  const handle = await byZod.enqueue({ at: new Date(5) }, { key: "a.b%" });
  assert.match(handle.id, /^shop\.by%2Ezod\.a%2Eb%25\.[0-9a-f]{24}$/);
  assert.deepEqual((await z.get(handle.id)).payload, { at: "1970-01-01T00:00:00.005Z" });
  await assert.rejects(handle.result({ timeout: 10 }), { code: "timeout", message: /no_worker/ });
  await assert.rejects(byValibot.enqueue({ list: [1, -1] }), /payload\.list\[1\]: not positive/);
  await assert.rejects(app.task("date", { schema: zod.date() }).enqueue(new Date()), /read back from JSON.*expected date/);
  serve();
  assert.equal(await byZod.handle(handle.id).result(), 12);
  assert.deepEqual(await (await byValibot.enqueue({ list: [1] })).result(), [1]);
  await z.set("shop.valibot..old", "now", { payload: { items: [] } });
  await assert.rejects(byValibot.handle("old").result(), { name: "JobFailed", error: /does not fit valibot: payload\.list/ });
  assert.deepEqual([(await z.get("shop.valibot..old")).attempts.length, (await z.rules()).length], [1, 2]);
});

test("mistakes are named, and nothing is stored", async (t) => {
  const { z, app } = await setUpApp(t);
  const task = app.task("a", () => {});
  for (const [mistake, cause] of [
    [() => task.enqueue({ order: { at: new Date() } }), /payload\.order\.at is a Date/],
    [() => task.enqueue([new (class Order {})()]), /payload\[0\] is a Order/],
    [() => task.enqueue(5n), /would arrive as a number/],
    [() => task.enqueue(1, { delay: 5 }), /unknown option delay/],
    [() => task.enqueue(1, { cron: "@daily" }), /need an id/],
    [() => task.enqueueMany([{ payload: 1 }, { payload: new Map() }]), /item 1: payload is a Map/],
    [() => task.enqueueMany([{ id: 1 }]), /an object with a payload/],
    [() => task.enqueue(1, { id: {} }), /a string or a number/],
    [() => app.task("a"), /two tasks/],
    [() => app.task("b", { attempts: 3 }), /unknown option attempts/],
    [() => app.task("c", () => {}, { retries: 1 }), /options come before/],
    [() => app.task("d", { retries: -1 }).enqueue(), /shop\.d: retries/],
    [() => app.worker({ tasks: ["d"] }), /no function for "d"/],
  ]) {
    await assert.rejects(async () => mistake(), cause);
  }
  assert.deepEqual(await all(z.jobs()), []);
});

test("ids make jobs unique, and handles change them", async (t) => {
  const { z, app, serve } = await setUpApp(t);
  const remind = app.task("remind", { priority: 3 });
  const later = { id: "a.1", at: "+1h" };
  assert.deepEqual((await Promise.all(["tea", "juice"].map((text) => remind.enqueue(text, later)))).map(({ created }) => created), [true, false]);
  const handle = await remind.enqueue("coffee", { ...later, replace: true });
  assert.deepEqual([handle.id, await handle.reschedule("now"), (await z.get(handle.id)).priority], ["shop.remind..a.1", true, 3]);
  remind.implement((text) => (text === "map" ? new Map() : text));
  serve();
  assert.equal(await handle.result(), "coffee");
  assert.deepEqual([await handle.reschedule("now"), await handle.cancel(), await handle.remove(), await handle.status()], [false, false, true, undefined]);
  await assert.rejects((await remind.enqueue("map")).result(), { error: "remind has run, but its result is a Map, which JSON cannot hold" });

  const nightly = { id: 7, cron: "30 2 * * *", tz: "Asia/Tokyo" };
  const { execution } = await z.get((await remind.enqueue("a", nightly)).id);
  const edited = await z.get((await remind.enqueue("b", nightly)).id);
  assert.deepEqual([edited.execution, edited.payload], [execution, "b"]);

  const handles = await remind.enqueueMany(Array.from({ length: 1500 }, (_, payload) => ({ payload })));
  assert.deepEqual(await Promise.all(handles.map((one) => one.result())), [...handles.keys()]);
  await assert.rejects(remind.enqueueMany(["now", "soon"].map((at) => ({ payload: 1, id: at, at }))), { stored: ["shop.remind..now"] });
});

test("hooks and the log see each attempt, in the trace of the enqueue", async (t) => {
  const { app, serve, logged } = await setUpApp(t);
  const [events, tracer] = [[], trace.getTracer("shop")];
  new NodeTracerProvider().register();
  app.aroundEnqueue(async (enqueuing, next) => {
    enqueuing.options.key = "acme";
    await next();
    events.push("enqueued");
  });
  // It forgets to await.
  app.aroundRun((job, next) => void next());
  app.onError((job, error) => events.push(error.message));
  const task = app.task("fail", { retries: 1, backoff: "1ms" }, async (_, job) => {
    await null;
    if (events.push(trace.getActiveSpan().spanContext().spanId) === 2) throw new Snooze(1);
    throw new TypeError(`attempt ${job.attempt}`);
  });
  const [span, handle] = await tracer.startActiveSpan("request", async (span) => [span.spanContext().spanId, await task.enqueue()]);
  serve();
  await assert.rejects(handle.result(), { id: /^shop\.fail\.acme\./, error: "TypeError: attempt 2", trace: /tasks\.test\.mjs/ });
  assert.deepEqual(events, ["enqueued", span, span, "attempt 1", span, "attempt 2"]);
  assert.deepEqual(logged.map(([level, , error]) => [level, error.message]), [["error", "attempt 1"], ["error", "attempt 2"]]);
});

test("a deploy changes only what it declares, and prune removes what is gone", async (t) => {
  const { daemon, z } = await setUpApp(t);
  const deploy = async (tasks) => {
    const app = new App("shop", z);
    for (const [name, options] of Object.entries(tasks)) app.task(name, options, () => {});
    await daemon.kill();
    const worker = serve(daemon, app);
    await daemon.start();
    await waitFor(async () => (await z.rules())[0]?.claimers);
    await worker.stop();
    return app;
  };
  await deploy({ a: { retries: 1, cron: "0 0 29 2 *" }, b: { cron: "0 0 29 2 *" } });
  await z.updateRule("shop.a", { rate: "5/s" });
  const app = await deploy({ a: { retries: 2 } });
  const gone = ["shop.b", "shop.b.%schedule"];
  assert.deepEqual([await app.prune({ dryRun: true }), await app.prune(), await all(z.jobs())], [gone, gone, []]);
  assert.deepEqual((await z.rules()).map(({ id, retries, rate }) => [id, retries, rate]), [["shop.a", 2, "5/s"]]);
  serve(daemon, app);
  await waitFor(async () => (await z.rules())[0].claimers);
  await z.removeRule("shop.a");
  await z.set("shop.a..1");
  assert.equal((await z.wait("shop.a..1")).status, "executed");
});

test("an enqueue in a transaction counts only if that commits", async (t) => {
  const url = await startPostgres(t);
  const daemon = await startDaemon(t, () => ({ ZTICK_DATABASE_PERSISTENCE: "postgres", ZTICK_DATABASE_URL: url }));
  const app = new App("shop", new Client(daemon.address));
  const [echo, connection] = [app.task("echo", (payload) => payload), new pg.Client(url)];
  await app.worker({ tasks: [echo] }).prepare(true);
  await connection.connect();
  await connection.query("BEGIN");
  const dropped = await echo.enqueue("never", { connection });
  await connection.query("ROLLBACK; BEGIN");
  const kept = await echo.enqueue({ text: "it's \\ é" }, { connection, at: "+10ms", priority: 5 });
  const nightly = await echo.enqueue(1, { connection, id: "acme", cron: "30 2 * * *", at: new Date("2090-01-01") });
  await connection.query("COMMIT");
  await connection.end();
  const worker = serve(daemon, app);
  assert.deepEqual(await kept.result(), { text: "it's \\ é" });
  // A wait takes only the calls for its own job. The others come with the daemon's next reading of the inbox.
  assert.deepEqual([await waitFor(() => nightly.status()), await dropped.status()], ["planned", undefined]);
  await worker.stop();
});

test("a sandbox runs each task at its time", async () => {
  const [app, runs, at] = [new App("box", new Client("127.0.0.1:1")), [], new Date("2030-01-01")];
  const note = (name) => runs.push([name, (box.now - at) / 3_600_000]);
  app.task("daily", { every: "1d" }, () => note("daily"));
  const remind = app.task("remind", (text) => (note(text) === 2 ? Promise.reject(new Snooze("2h")) : text));
  const hang = app.task("hang", { timeout: "50ms" }, () => new Promise(() => {}));
  const box = await Sandbox.start(app, { at });
  const handle = await remind.enqueue("tea", { at: "+3h", id: "a" });
  await assert.rejects(handle.result(), { code: "timeout" });
  await box.advance("1d");
  assert.deepEqual(runs, [["daily", 0], ["tea", 3], ["tea", 5], ["daily", 24]]);
  assert.deepEqual(box.enqueued, [{ id: "box.remind..a", task: "remind", payload: "tea", options: { at: "+3h", id: "a" } }]);
  assert.equal(await handle.result({ timeout: 0 }), "tea");
  await assert.rejects((await hang.enqueue()).result(), { name: "JobFailed" });
  assert.deepEqual(box.failed.map(({ error }) => error.message), ["it has passed its timeout"]);
  await box.close();
  assert.equal(process.env.ZTICK_ADDR, undefined);
});

test("results, hooks and cancels that overlap are right in a sandbox", async () => {
  const [app, errors, shared] = [new App("overlap"), [], {}];
  app.aroundEnqueue(({ payload }, next) => (payload.n === 3 ? Promise.reject(new Error("no")) : next()));
  app.onError((job, error) => errors.push(error.message));
  const echo = app.task("echo", { concurrency: 1 }, ({ n }) => sleep(5, n));
  const outer = app.task("outer", async (payload) => (await echo.enqueue(payload)).result());
  const waits = app.task("waits", { timeout: "1s" }, (_, job) => job.progress(1) ?? once(job.signal, "abort"));
  const box = await Sandbox.start(app);
  function* items(numbers) {
    for (shared.n of numbers) yield { payload: shared, id: null };
  }
  const handles = [...(await echo.enqueueMany(items([0, 1, 2]))), await outer.enqueue({ n: 2 ** 60 })];
  assert.deepEqual(await Promise.all(handles.map((handle) => handle.result())), [0, 1, 2, 2 ** 60]);
  const refusal = await echo.enqueueMany(items([3, 4])).catch((error) => error);
  assert.deepEqual([[...refusal.errors.keys()], refusal.stored.length], [["item 0"], 1]);

  const [cancelled] = [await waits.enqueue({}), await waits.enqueue({})];
  const advance = box.advance();
  await waitFor(() => cancelled.progress());
  await cancelled.cancel();
  await advance;
  assert.deepEqual(errors, ["the attempt has timed out"]);
  await box.close();
});

test("the compiler refuses a wrong payload, and a wrong use of a result", async (t) => {
  const daemon = await startDaemon(t);
  const source = `
    import { App } from "ztick";
    import { Sandbox } from "ztick/testing";
    import { z } from "${join(process.cwd(), "node_modules/zod/index.js")}";
    import * as v from "${join(process.cwd(), "node_modules/valibot/dist/index.mjs")}";

    const app = new App("shop");
    const plain = app.task("plain", async (order: { id: number }, job) => ({ n: order.id + job.attempt, at: new Date() }));
    const byZod = app.task("zod", { retries: 5, schema: z.string().transform(Number) }, (n) => n.toFixed());
    const byValibot = app.task("valibot", { schema: v.object({ id: v.number() }) }, ({ id }) => id);
    const declared = app.task<{ id: number }, boolean>("declared", { timeout: "1m" });
    const nightly = app.task("nightly", { cron: "@daily" }, () => {});

    export const result: { n: number; at: string } = await (await plain.enqueue({ id: 1 }, { at: "+3d" })).result();
    export const text: string = await (await byZod.enqueue("1")).result();
    export const ids: number[] = await Promise.all((await byValibot.enqueueMany([{ payload: { id: 1 } }])).map((one) => one.result()));
    await nightly.enqueue();
    await app.worker({ tasks: [plain, declared.implement(({ id }) => id > 0)] }).run();
    await (await Sandbox.start(app)).advance("1d");

    await plain.enqueue({ id: "1" }); // wrong
    await plain.enqueue(); // wrong
    await plain.enqueue(Promise.resolve({ id: 1 })); // wrong
    await plain.enqueue({ id: 1 }, { delay: 5 }); // wrong
    await byZod.enqueue(1); // wrong
    await byValibot.enqueueMany([{ payload: {} }]); // wrong
    (await plain.handle("a").result()).at.getTime(); // wrong
    (await byZod.handle("a").result()).toFixed(); // wrong
    declared.implement(() => "yes"); // wrong
    app.task("x", { schema: z.string() }, (n: number) => n); // wrong`;
  writeProgram(daemon, { "main.mts": source });
  const options = ["--noEmit", "--strict", "--skipLibCheck", "--module", "nodenext", "--target", "es2022", "--typeRoots", join(process.cwd(), "node_modules/@types")];
  const { stdout } = spawnSync(join(process.cwd(), "node_modules/.bin/tsc"), [...options, "main.mts"], { cwd: daemon.folder, encoding: "utf8" });
  const refused = new Set(Array.from(stdout.matchAll(/^\S*\((\d+),/gm), ([, line]) => Number(line)));
  assert.deepEqual([...refused], source.split("\n").flatMap((line, index) => (line.endsWith("// wrong") ? [index + 1] : [])), stdout);
});

test("the examples of the manual are true", async (t) => {
  const daemon = await startDaemon(t);
  const [declarations, ...uses] = readFileSync("../../docs/tasks-typescript.md", "utf8").split("```js\n").slice(1).map((block) => block.split("```")[0]);
  writeProgram(daemon, { "shop.mjs": declarations.replace('"zod"', `"${join(process.cwd(), "node_modules/zod/index.js")}"`) });
  const start = `import assert from "node:assert/strict"; import { app, total } from "./shop.mjs"; process.env.PATH = ${JSON.stringify(process.env.PATH)};`;
  writeFileSync(join(daemon.folder, "main.mjs"), [start, ...uses].join("\n"));
  startNode(t, daemon, join(process.cwd(), "dist/command.js"), "shop.mjs");
  const main = startNode(t, daemon, "main.mjs");
  assert.equal(await main.ended, 0, main.output);
});
