// Setting a job in the application's own transaction, where PostgreSQL is the store.

import { stringify } from "./json.js";
import type { EnqueueOptions } from "./task-types.js";
import type { NewJob } from "./types.js";
import { milliseconds, moment } from "./words.js";

export async function setInTransaction(connection: NonNullable<EnqueueOptions["connection"]>, schema: string, job: NewJob): Promise<void> {
  const { id, at = "now", payload, every, cron, tz, until, priority, maxDelay, traceparent } = job;
  const isDelay = typeof at === "string" && at.startsWith("+");
  if (!(at instanceof Date || isDelay || at === "now")) throw new RangeError(`in a transaction, a time is a Date or a text such as "+3d", not ${at}`);
  const options = { every, cron, tz, until: until === undefined ? undefined : moment(until), priority, max_delay: maxDelay, traceparent };
  const time = "coalesce($2::timestamptz, clock_timestamp()) + $3::float8 * interval '1 millisecond'";
  await connection.query(`SELECT "${schema.replaceAll('"', '""')}".set_job($1::text, ${time}, $4::text, $5::jsonb)`, [
    id,
    at instanceof Date ? moment(at) : null,
    isDelay ? milliseconds(at.slice(1)) : 0,
    payload === undefined ? null : stringify(payload),
    stringify(options),
  ]);
}
