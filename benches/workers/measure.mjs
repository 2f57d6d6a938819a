// node measure.mjs <rate|flows|lateness|round-trip> <queue> <address> prints one figure: jobs or flows a second, or median milliseconds.
// The variables JOBS and PAYLOAD_BYTES change the size of `rate`.

import * as queues from "./queues.mjs";

const [measure, name, address] = process.argv.slice(2);
const queue = await queues[name](address);
const now = () => performance.timeOrigin + performance.now();

/** Adds jobs that are due at these times, and gives when each was handled and when all was stored. */
async function run(times) {
  const jobs = times.map((due, n) => ({ id: `job.${String(n).padStart(20, "0")}`, due }));
  for (let start = 0; start < jobs.length; start += 1000) await queue.add(jobs.slice(start, start + 1000));
  const handled = [];
  let end;
  const all = new Promise((resolve) => (end = resolve));
  const stored = await queue.work(() => void (handled.push(now()) === jobs.length && end()));
  if (now() > times[0] - 300) throw new Error("the jobs fell due before the worker was ready");
  await all;
  await stored();
  return [handled, now()];
}

if (measure === "rate") {
  const jobs = Number(process.env.JOBS ?? 100_000);
  const due = Date.now() + (name === "bullmq" ? 20_000 : Math.max(8000, jobs / 20));
  const [handled, end] = await run(Array(jobs).fill(due));
  console.log((handled.length * 1000) / (end - due));
} else if (measure === "flows") {
  const [flows, children] = [10_000, 10];
  let [left, end] = [flows * (children + 1)];
  const all = new Promise((resolve) => (end = resolve));
  const stored = await queue.work(() => void (--left === 0 && end()));
  const start = now();
  for (let first = 0; first < flows; first += 100) {
    const ids = Array.from({ length: 100 }, (_, n) => `job.${first + n}`);
    await queue.addFlows(ids.map((id) => ({ id, children: Array.from({ length: children }, (_, n) => `${id}.${n}`) })));
  }
  await all;
  await stored();
  console.log((flows * 1000) / (now() - start));
} else if (measure === "round-trip") {
  await queue.work((payload) => payload);
  const times = [];
  for (let n = 0; n < 501; n++) {
    await new Promise((resolve) => setTimeout(resolve, 2));
    const start = now();
    if ((await queue.call(`job.${n}`)).text !== queues.PAYLOAD.text) throw new Error("the result is not the payload");
    times.push(now() - start);
  }
  console.log(times.sort((a, b) => a - b)[250]);
} else {
  const first = Date.now() + 2000;
  const times = Array.from({ length: 41 }, (_, n) => first + n * 73);
  const [handled] = await run(times);
  console.log(handled.map((at, n) => at - times[n]).sort((a, b) => a - b)[20]);
}
process.exit();
