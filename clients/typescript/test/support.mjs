import { spawn, spawnSync } from "node:child_process";
import { once } from "node:events";
import { chmodSync, mkdtempSync, readdirSync, rmSync, writeFileSync, mkdirSync, symlinkSync } from "node:fs";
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

async function freePort() {
  const probe = createServer().listen(0, "127.0.0.1");
  await once(probe, "listening");
  const { port } = probe.address();
  await once(probe.close(), "close");
  return port;
}

/** The URL of a server that ends with the test. */
export async function startPostgres(test) {
  const programs = `/usr/lib/postgresql/${readdirSync("/usr/lib/postgresql").sort().at(-1)}/bin`;
  const [port, cwd] = [await freePort(), mkdtempSync(join(tmpdir(), "ztick-"))];
  const manner = { cwd, stdio: "ignore", uid: process.getuid() || Number(spawnSync("id", ["-u", "postgres"]).stdout) };
  chmodSync(cwd, 0o777);
  spawnSync(`${programs}/initdb`, ["--no-sync", "-Ddata", "-Uadmin", "-Atrust"], manner);
  const server = spawn(`${programs}/postgres`, ["-Ddata", `-p${port}`, `-k${cwd}`], manner);
  test.after(() => server.kill("SIGQUIT") && once(server, "exit").then(() => rmSync(cwd, { recursive: true })));
  await waitFor(() => spawnSync(`${programs}/pg_isready`, ["-h127.0.0.1", `-p${port}`]).status === 0);
  return `postgres://admin@127.0.0.1:${port}/postgres`;
}

/** Writes files beside the daemon's, where they can import this package. */
export function writeProgram(daemon, files) {
  mkdirSync(join(daemon.folder, "node_modules"));
  symlinkSync(process.cwd(), join(daemon.folder, "node_modules/ztick"));
  for (const [name, text] of Object.entries(files)) writeFileSync(join(daemon.folder, name), text);
}

/** Starts Node in the daemon's folder. `ended` resolves with its exit status. */
export function startNode(test, daemon, ...args) {
  const child = spawn(process.execPath, args, { cwd: daemon.folder, env: { ZTICK_ADDR: daemon.address } });
  const program = { child, output: "", ended: once(child, "close").then(([status]) => status) };
  for (const stream of [child.stdout, child.stderr]) stream.on("data", (text) => (program.output += text));
  test.after(() => child.kill("SIGKILL"));
  return program;
}

/** A daemon that ends with the test. `prepare` gets its folder, and gives further settings. */
export async function startDaemon(test, prepare = () => ({}), host = "127.0.0.1") {
  const [address, folder] = [`127.0.0.1:${await freePort()}`, mkdtempSync(join(tmpdir(), "ztick-"))];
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
    signal: (name) => child.kill(name),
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
  const logged = [];
  for (const level of ["warn", "error"]) test.mock.method(console, level, (...words) => logged.push([level, ...words]));
  const work = (handler, options) => {
    const worker = new Worker(z, "all", handler, options);
    daemon.workers.push(worker);
    worker.run();
    return worker;
  };
  return { daemon, z, work, logged };
}
