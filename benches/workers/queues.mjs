// Job queues behind one face. Each `work` starts a worker, and gives a way to wait until its outcomes are stored.

import { randomBytes } from "node:crypto";
import { setTimeout as sleep } from "node:timers/promises";

const PAYLOAD_BYTES = Number(process.env.PAYLOAD_BYTES ?? 100);
/** It has that many bytes as JSON, and is random, so that no store can compress it away. */
export const PAYLOAD = { text: randomBytes(PAYLOAD_BYTES).toString("base64").slice(0, PAYLOAD_BYTES - 11) };

async function until(condition) {
  while (!(await condition())) await sleep(2);
}

/** A job is triggered until its outcome is stored. A rule's `running` falls earlier, as soon as the worker reports. */
async function hasStoredAll(z) {
  const [{ rows }] = await z.request(["STAT"]);
  return rows.includes("jobs_triggered 0");
}

export async function ztick(address) {
  const { Client, Worker } = await import("../../clients/typescript/dist/index.js");
  const z = new Client(address);
  await z.setRule("job", "job.");
  return {
    add: (jobs) => z.setMany(jobs.map(({ id, due }) => ({ id, at: new Date(due), payload: PAYLOAD }))),
    addFlows: (flows) => z.setMany(flows.flatMap(({ id, children }) => [...children.map((id) => ({ id, payload: PAYLOAD })), { id, payload: PAYLOAD, needs: children }])),
    call: (id) => z.set(id, "now", { payload: PAYLOAD }).then(() => z.wait(id)).then((job) => job.result),
    work(handle) {
      const worker = new Worker(z, "job", (job) => handle(job.payload), { concurrency: 100 });
      worker.run();
      return () => until(() => hasStoredAll(z));
    },
  };
}

export async function tasks(address) {
  const { App, Client } = await import("../../clients/typescript/dist/index.js");
  const z = new Client(address);
  const app = new App("bench", z);
  const task = app.task("job");
  return {
    add: (jobs) => task.enqueueMany(jobs.map(({ due }) => ({ at: new Date(due), payload: PAYLOAD }))),
    work(handle) {
      task.implement(handle);
      app.worker({ concurrency: 100 }).run();
      return () => until(() => hasStoredAll(z));
    },
  };
}

export async function graphile(connectionString) {
  const { Logger, makeWorkerUtils, run } = await import("graphile-worker");
  const logger = new Logger(() => () => {});
  const utils = await makeWorkerUtils({ connectionString, logger });
  await utils.migrate();
  const sql = (text) => utils.withPgClient((client) => client.query(text));
  return {
    add: (jobs) => utils.addJobs(jobs.map(({ due }) => ({ identifier: "job", payload: PAYLOAD, runAt: new Date(due) }))),
    async work(handle) {
      await sql("VACUUM ANALYZE");
      const worker = { connectionString, concurrentJobs: 24, maxPoolSize: 25, pollInterval: 50, localQueue: { size: 500 } };
      const preset = { worker: { ...worker, completeJobBatchDelay: 0, failJobBatchDelay: 0 } };
      await run({ preset, logger, taskList: { job: handle }, crontab: "" });
      return () => until(async () => (await sql("SELECT FROM graphile_worker._private_jobs LIMIT 1")).rowCount === 0);
    },
  };
}

export async function bullmq(address) {
  const { FlowProducer, Queue, QueueEvents, Worker } = await import("bullmq");
  const [host, port] = address.split(":");
  const connection = { host, port: Number(port) };
  const queue = new Queue("job", { connection });
  const delayed = ({ due }, timestamp = Date.now()) => ({ name: "job", data: PAYLOAD, opts: { timestamp, delay: due - timestamp } });
  const node = () => ({ name: "job", queueName: "job", data: PAYLOAD });
  let events, producer;
  return {
    async call() {
      // From the start of the stream, or else it could miss the end of the first job.
      events ??= new QueueEvents("job", { connection, lastEventId: "0" });
      return (await queue.add("job", PAYLOAD)).waitUntilFinished(events, 10_000);
    },
    addFlows: (flows) => (producer ??= new FlowProducer({ connection })).addBulk(flows.map(({ children }) => ({ ...node(), children: children.map(node) }))),
    add: (jobs) => queue.addBulk(jobs.map((job) => delayed(job))),
    work(handle) {
      new Worker("job", async (job) => handle(job.data), { connection, concurrency: 100 });
      return () => until(async () => (await queue.getActiveCount()) === 0);
    },
  };
}
