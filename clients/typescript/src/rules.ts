// The rules and schedules of tasks: their ids, and setting and pruning them.

import { randomUUID } from "node:crypto";

import { type Client, setLine } from "./client.js";
import { ZtickError } from "./errors.js";
import { stringify } from "./json.js";
import type { JobOptions, RuleOptions } from "./types.js";
import { word } from "./words.js";

/** A rule or a job comes from a file, the token may not change it, or there is no schedule to remove. */
const HARMLESS = ["", "conflict", "auth_denied", "not_found"];

export interface Rule {
  id: string;
  options: RuleOptions;
  schedule?: JobOptions;
}

let lastTime = 0n;

export const escape = (name: string): string => name.replaceAll("%", "%25").replaceAll(".", "%2E");

export function jobId(rule: Rule, key?: string | number, id?: string | number): string {
  for (const part of [key ?? "", id ?? ""]) {
    if (!["string", "bigint"].includes(typeof part) && !Number.isFinite(part)) throw new TypeError(`an id or a key is a string or a number, not ${String(part)}`);
  }
  if (id === "") throw new RangeError("an id cannot be empty");
  return `${rule.id}.${escape(String(key ?? ""))}.${id ?? newId()}`;
}

/** Only those that are missing. */
export function create(client: Client, rules: Rule[], patienceMs = client.patienceMs): Promise<void> {
  const json = ({ id, options }: Rule) => stringify({ ...options, pattern: `${id}.`, runner: "worker", args: [] });
  return set(client, rules.map((rule) => [rule, `RULE PUT ${word(rule.id)} if=absent ${json(rule)}`]), patienceMs);
}

/** What a worker does before it claims. It tries once. */
export async function declare(client: Client, rules: Rule[], isStart: boolean): Promise<void> {
  await create(client, rules, 0);
  const changes: [Rule, string][] = [];
  for (const rule of isStart ? rules : []) {
    if (Object.keys(rule.options).length > 0) changes.push([rule, `RULE PATCH ${word(rule.id)} ${stringify(rule.options)}`]);
    const id = `${rule.id}.%schedule`;
    changes.push([rule, rule.schedule ? setLine({ ...rule.schedule, id, condition: "changed" }) : `REMOVE ${word(id)}`]);
  }
  await set(client, changes, 0);
}

export async function prune(client: Client, app: string, kept: string[], dryRun: boolean): Promise<string[]> {
  const gone = [];
  for (const { id, pattern, runner } of await client.rules()) {
    if (id.replace(/[^.]*$/, "") !== `${app}.` || pattern !== `${id}.` || runner.type !== "worker" || kept.includes(id)) continue;
    try {
      // A patch that changes nothing tells whether the rule is from a file.
      await client.updateRule(id, {});
      const schedules = [];
      for await (const job of client.jobs(pattern)) if (job.cron ?? job.every) schedules.push(job.id);
      // The rule goes last, so that a prune that is cut short can be repeated.
      if (!dryRun) await Promise.all(schedules.map((schedule) => client.remove(schedule))).then(() => client.removeRule(id));
      gone.push(id, ...schedules);
    } catch (error) {
      if ((error as ZtickError).code !== "conflict") throw error;
    }
  }
  return gone;
}

function newId(): string {
  const now = BigInt(Date.now()) * 1_000_000n;
  lastTime = now > lastTime ? now : lastTime + 1n;
  return lastTime.toString(16).padStart(16, "0") + randomUUID().slice(0, 8);
}

async function set(client: Client, changes: [Rule, string][], patienceMs: number): Promise<void> {
  const replies = await client.request(changes.map(([, line]) => line), { patienceMs });
  for (const [index, { code, text }] of replies.entries()) {
    if (!HARMLESS.includes(code)) throw new ZtickError(code, `${changes[index][0].id}: ${text}`);
  }
}
