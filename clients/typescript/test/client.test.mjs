import assert from "node:assert/strict";
import { execSync } from "node:child_process";
import { once } from "node:events";
import { readFileSync, writeFileSync } from "node:fs";
import { createServer } from "node:http";
import { createRequire } from "node:module";
import * as net from "node:net";
import { buffer } from "node:stream/consumers";
import { test } from "node:test";
import { inspect } from "node:util";

import { Client, InvalidSignature, verifyWebhook, Worker } from "ztick";

import { all, finished, setUp, startDaemon } from "./support.mjs";

test("import and require give the same classes", () => {
  assert.equal(createRequire(import.meta.url)("ztick").Client, Client);
});

test("times are exact", async (t) => {
  const { z } = await setUp(t);
  for (const [at, nanoseconds] of [
    [4_000_000_000_123_456_789n, 4_000_000_000_123_456_789n],
    [new Date("2090-01-01T00:00:00.001Z"), 3_786_912_000_001_000_000n],
    ["1970-01-01", 0n],
  ]) {
    await z.set("a", at);
    assert.equal((await z.get("a")).execution, nanoseconds);
  }
  await assert.rejects(z.set("b", Date.now()), TypeError);
  await assert.rejects(z.set("b", "now", { payload: [NaN] }), RangeError);
  await assert.rejects(z.set("b", "now", { to: "ada" }), /unknown option to/);
  assert.equal(await z.get("b"), undefined);
});

test("jobs are listed, changed and removed", async (t) => {
  const { z } = await setUp(t);
  const ids = Array.from({ length: 2500 }, (_, n) => `a.${String(n).padStart(4, "0")}`);
  assert.equal(await z.setMany(ids.slice(500).map((id) => ({ id, at: "+1h" }))), 2000);
  await Promise.all(ids.slice(0, 500).map((id) => z.set(id, "+1h")));
  assert.deepEqual([await z.set("a.0000", "now", { condition: "absent" }), await z.set("b", "+1h", { every: "1d" })], [false, true]);
  const listed = async (...args) => (await all(z.jobs(...args))).map((job) => job.id);
  assert.deepEqual(await listed("a."), ids);
  assert.deepEqual(await listed("a.", { limit: 1001 }), ids.slice(0, 1001));
  await z.cancel("a.0007");
  assert.deepEqual(await listed("", { failing: true, since: "1h", order: "recent" }), ["a.0007"]);
  await z.retry("a.0007");
  await z.run("a.0008");
  assert.equal((await z.get("a.0008")).waiting, "no_worker");
  await assert.rejects(z.bulk("remove", "", { dry_run: true }), TypeError);
  assert.deepEqual([await z.remove("b"), await z.remove("b"), await z.bulk("remove", "a.1", { dryRun: true })], [true, false, 1000]);
  assert.equal(await z.bulk("remove", ""), 2500);
});

test("rules and refusals", async (t) => {
  const { z } = await setUp(t);
  await z.setRule("sh", "sh.", ["shell", "echo a\necho b"], { retries: 2 });
  await z.pause("sh");
  const [, { runner, retries, paused }] = await z.rules();
  assert.deepEqual([runner.command, retries, paused], ["echo a\necho b", 2, true]);
  await z.resume("sh");
  assert.deepEqual([await z.removeRule("sh"), await z.removeRule("sh")], [true, false]);
  await assert.rejects(z.setMany([{ id: "bad", at: "soon" }, { id: "good" }]), { code: "invalid_args" });
  await assert.rejects(z.set("large", "now", { payload: "x".repeat(2_000_000) }), { code: "too_large" });
  await assert.rejects(z.cancel("none"), { code: "not_found" });
  await assert.rejects(z.retry("good"), { code: "conflict" });
  await assert.rejects(new Worker(z, "none", () => {}).run(), /no rule "none"/);
});

test("it rides out a restart, and then gives up", async (t) => {
  const { daemon, z } = await setUp(t);
  await daemon.kill();
  const setting = z.set("a", "+1h");
  await assert.rejects(new Client(daemon.address, { patienceMs: 300 }).get("a"), { code: "unreachable" });
  await daemon.start();
  await z.close();
  assert.equal(await setting, true);
});

test("TLS and tokens", async (t) => {
  const daemon = await startDaemon(t, (cwd) => {
    const key = "-newkey ec -pkeyopt ec_paramgen_curve:P-256 -nodes -keyout key";
    execSync(`openssl req -x509 ${key} -out cert -subj /CN=test -addext subjectAltName=IP:127.0.0.1 2>&1`, { cwd });
    writeFileSync(`${cwd}/auth`, '[token.t]\nsecret = "s3cret"\nnamespace = "t."\n');
    return { ZTICK_CONTROLLER_TLS_CERT: "cert", ZTICK_CONTROLLER_TLS_KEY: "key", ZTICK_CONTROLLER_AUTH_FILE: "auth" };
  });
  Object.assign(process.env, { ZTICK_ADDR: daemon.address, ZTICK_TOKEN: "s3cret" });
  const ca = readFileSync(`${daemon.folder}/cert`);
  const z = new Client(undefined, { ca });
  await z.setRule("t.", "t.");
  await z.set("t.1");
  const worker = new Worker(z, "t.", () => void worker.stop(), { concurrency: 2 });
  await worker.run();
  assert.equal((await z.get("t.1")).status, "executed");
  assert.doesNotMatch(inspect(z, { depth: 9 }), /s3cret/);
  await assert.rejects(z.get("other"), /namespace/);
  await assert.rejects(new Client(undefined, { ca, token: "wrong" }).get("t.1"), { code: "auth_required" });
  await assert.rejects(new Client(undefined, { tls: true }).get("t.1"), /give ca/);
  await assert.rejects(new Client().get("t.1"), /speaks TLS/);
});

test("a daemon that trusts nobody is not tried again", async (t) => {
  const daemon = await startDaemon(t, undefined, "0.0.0.0");
  const z = new Client(daemon.address, { token: "", patienceMs: 3_600_000 });
  const refusal = { code: "auth_required", message: /ZTICK_CONTROLLER_TOKEN/ };
  await assert.rejects(z.set("a"), refusal);
  await assert.rejects(new Worker(z, "all", () => {}).run(), refusal);
});

test("a set whose reply was lost takes effect once", async (t) => {
  const { daemon, z } = await setUp(t);
  await z.setRule("once", "once", ["shell", "echo run >>runs"]);
  let connections = 0;
  const relay = net.createServer((client) => {
    const losesReply = ++connections === 1;
    const onward = net.connect(Number(daemon.address.split(":")[1]), "127.0.0.1");
    client.pipe(onward).on("data", async (reply) => {
      if (!losesReply || !reply.includes("r OK")) return client.write(reply);
      await finished(z, "once");
      client.end();
    });
  });
  await once(relay.listen(0, "127.0.0.1"), "listening");
  const relayed = new Client(`127.0.0.1:${relay.address().port}`, { token: "" });
  assert.equal(await relayed.set("once"), true);
  await relayed.close();
  relay.close();
  const runs = async () => (await finished(z, "once")) && readFileSync(`${daemon.folder}/runs`, "utf8");
  assert.deepEqual([connections, await runs()], [2, "run\n"]);
  for (const expected of [2, 3]) {
    await z.set("once");
    assert.equal(await runs(), "run\n".repeat(expected));
  }
});

test("the daemon's webhooks verify, and altered ones do not", async (t) => {
  const { z } = await setUp(t);
  const server = createServer().listen(0, "127.0.0.1");
  await once(server, "listening");
  const runner = ["http", "POST", `http://127.0.0.1:${server.address().port}/`];
  const [old, other] = ["whsec_dGhlIG9sZCBrZXksIG9mIDI0IGJ5dGVz", "whsec_YW5vdGhlciBrZXksIG9mIDI0IGJ5dGVz"];
  const newer = "whsec_dGhlIG5ld2VyIGtleSwgd2l0aCBwYWRkaW5nLg==";
  await z.setRule("hook", "hook.", runner, { secret: [old, newer] });
  const [[request, response]] = await Promise.all([once(server, "request"), z.set("hook.1", "now", { payload: "é" })]);
  const [headers, body] = [request.headers, await buffer(request)];
  response.end();
  server.close().closeAllConnections();
  verifyWebhook(old, headers, body);
  verifyWebhook(newer.replaceAll("=", ""), new Headers(headers), body.toString());
  assert.throws(() => verifyWebhook(other, headers, body), InvalidSignature);
  assert.throws(() => verifyWebhook(old, headers, `${body} `), InvalidSignature);
  assert.throws(() => verifyWebhook(old, {}, body), InvalidSignature);
  assert.throws(() => verifyWebhook(old, headers, body, { toleranceMs: -1 }), InvalidSignature);
});

test("a recurring job keeps its time unless told otherwise", async (t) => {
  const { z } = await setUp(t);
  await z.set("a", "+1h", { every: "1d" });
  const first = (await z.get("a")).execution;
  assert.ok(await z.set("a", "now", { every: "1d", payload: 1, jitter: "5m", missed: "all" }));
  await z.pauseJob("a");
  const { execution, payload, jitter, missed, paused } = await z.get("a");
  assert.deepEqual([execution, payload, jitter, missed, paused], [first, 1, "5m", "all", true]);
  await z.resumeJob("a");
  assert.equal((await z.get("a")).paused, undefined);
  assert.equal(await z.set("a", "now", { condition: "finished" }), false);
  await z.set("a", "+2h", { every: "1d", condition: "always" });
  assert.ok((await z.get("a")).execution > first);
  await assert.rejects(z.set("a", "+1h"), { code: "conflict" });
  assert.ok(await z.set("a", "+1h", { condition: "always" }));
  assert.equal((await z.get("a")).every, undefined);
});

test("the history is paged, followed and erased", async (t) => {
  const { z } = await setUp(t);
  await z.setMany(Array.from({ length: 1200 }, (_, n) => ({ id: `h.${n}`, at: "2020-01-01" })));
  await z.hold();
  assert.equal((await z.get("h.1")).waiting, "held");
  assert.equal((await all(z.jobs("h.", { late: "1d" }))).length, 1200);
  assert.equal((await all(z.jobs("h.", { recurring: false, pending: true }))).length, 1200);
  assert.equal(await z.bulk("remove", "h.", { rule: "none" }), 0);
  await z.unhold();
  await z.bulk("remove", "h.");
  const entries = await all(z.history({ prefix: "h.", event: "removed", since: "1h" }));
  assert.equal(entries.length, 1200);
  assert.deepEqual(await all(z.history({ newer: entries.at(-1).cursor })), entries.slice(0, -1).reverse());
  assert.deepEqual(await all(z.history({ prefix: "h.", limit: 1100 })), entries.slice(0, 1100));
  assert.equal(await z.forget("h."), 1200);
  assert.deepEqual(await all(z.history({ id: "h.1" })), []);
});
