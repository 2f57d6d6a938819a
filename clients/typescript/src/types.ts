/** A Date, nanoseconds since 1970, or a text such as "now", "+90s" or "2030-04-10T12:00:00Z". */
export type Time = Date | bigint | string;
export type Status = "planned" | "triggered" | "executed" | "failed";

export interface ClientOptions {
  /** Defaults to `ZTICK_TOKEN`. */
  token?: string;
  tls?: boolean;
  /** The certificate of a private authority, in PEM. It turns `tls` on. */
  ca?: string | Uint8Array;
  /** For how long a request is tried again while no leader answers. Defaults to 15,000. */
  patienceMs?: number;
}

export interface JobOptions {
  /** Anything that JSON holds, and bigints. */
  payload?: unknown;
  every?: string;
  cron?: string;
  tz?: string;
  until?: Time;
  jitter?: string;
  missed?: "latest" | "all" | "skip";
  /** From -100 to 100. Among a rule's due jobs the higher goes first. */
  priority?: number;
  /** However often the job is set again before it starts, it runs within this time of the first. */
  maxDelay?: string;
  /** A W3C trace context. */
  traceparent?: string;
  /** The ids of the jobs that must finish first. */
  needs?: string | readonly string[];
  /** The batch that the job is a member of. */
  batch?: string;
  /** The batches that must have no unfinished member. */
  needsBatch?: string | readonly string[];
  /** With "finished", the job runs even if something that it needs has failed. */
  runIf?: "succeeded" | "finished";
  /**
   * What becomes of a job of that id. Without one, a recurring job is set as with "changed", and so keeps its next time.
   * Any other job replaces the old one, unless that is recurring and unfinished, which takes "always".
   */
  condition?: "absent" | "changed" | "finished" | "planned" | "always";
}

export interface NewJob extends JobOptions {
  id: string;
  at?: Time;
}

export interface Filters {
  batch?: string;
  /** Only the jobs that this rule matches. */
  rule?: string;
  status?: Status;
  failing?: boolean;
  recurring?: boolean;
  /** Only jobs that are due and wait for their rule to start them, or only the others. */
  pending?: boolean;
  /** Only jobs that were cancelled, or only the others. A bulk retry takes only the others unless this is true. */
  cancelled?: boolean;
  /** A text such as "2h" means that long ago. */
  since?: Time;
  before?: Time;
  /** Only jobs whose current run was due so long ago and has not ended, as in "10m". */
  late?: string;
  limit?: number;
}

export interface HistoryFilters {
  id?: string;
  prefix?: string;
  rule?: string;
  /** One event, or several with commas. */
  event?: string;
  failed?: boolean;
  by?: string;
  /** A text such as "2h" means that long ago. */
  since?: Time;
  before?: Time;
  /** The `cursor` of an entry. */
  newer?: string;
  limit?: number;
}

/** As the HTTP API shows it. Its event decides which of the further fields it has. */
export interface HistoryEntry {
  cursor: string;
  at: string;
  event: string;
  id: string;
  rule?: string;
  run_id?: string;
  execution_at?: string;
  attempt?: number;
  started_at?: string;
  duration_ms?: number;
  worker?: string;
  error?: string;
  output?: string;
  reason?: string;
  by?: string;
  address?: string;
  time_before?: string;
  time_after?: string;
  from?: string;
  until?: string;
  pattern?: string;
  changed?: string[];
  count?: number;
}

export interface WorkerOptions {
  /** Jobs at once. Defaults to 1. */
  concurrency?: number;
  /** How long the daemon waits for a sign of life before it offers a job again. Defaults to "30s". */
  lease?: string;
  /** For how long handlers may go on once the worker is told to stop. By default as long as they take, and for tasks "25s". */
  grace?: string;
  /** What the daemon shows as the holder of a job. Defaults to the host's name and the process id. */
  name?: string;
}

/** A job as the HTTP API shows it. A listing leaves out `rule`, `run_id`, `waiting`, `running`, `needs_status`, `needed_by`, `next` and `attempts`. */
export interface JobInfo {
  id: string;
  status: Status;
  execution: bigint;
  execution_at: string;
  payload?: unknown;
  every?: string;
  cron?: string;
  tz?: string;
  until?: string;
  jitter?: string;
  missed?: "all" | "skip";
  priority?: number;
  max_delay?: string;
  traceparent?: string;
  needs?: string[];
  batch?: string;
  needs_batch?: string[];
  run_if?: "finished";
  needs_status?: Record<string, Status | "missing">;
  /** The first jobs that need it. */
  needed_by?: string[];
  run_id?: string;
  /** What the handler has returned from its last run. */
  result?: unknown;
  paused?: boolean;
  from_file?: boolean;
  next?: string[];
  error?: string;
  retry_at?: string;
  last_run_at?: string;
  rule?: string | null;
  /** Why a due job has not started, as in "no_rule", "no_worker" or "order". */
  waiting?: string;
  running?: { attempt: number; started_at: string; output: string; pid?: number; worker?: string; progress?: unknown };
  attempts?: { number: number; rule?: string; started_at: string; duration_ms: number; success: boolean; error?: string; output: string }[];
}

/** How many members have each status, and the first jobs that need the batch. */
export interface BatchInfo extends Record<Status, number> {
  name: string;
  /** Cancelled members whose attempt has not ended. */
  stopping?: number;
  needed_by: string[];
}

/** Named as in the HTTP API. */
export interface RuleOptions {
  retries?: number;
  backoff?: string;
  max_backoff?: string;
  timeout?: string;
  concurrency?: number;
  key_concurrency?: number;
  /** Starts per period for each key, as in "10/s". */
  key_rate?: string;
  rate?: string;
  max_late?: string;
  delivery?: "at_least_once" | "at_most_once";
  body?: "json" | "payload" | "id";
  headers?: Record<string, string>;
  secret?: string | string[];
  env?: Record<string, string>;
  cwd?: string;
  no_retry?: number[];
  on_failure?: string;
  on_success?: string;
  reach?: "public" | "any";
}

/** The fields to change. With null one is taken away, and so is a single header or variable. */
export type RuleChanges = { [Name in Exclude<keyof RuleOptions, "headers" | "env">]?: RuleOptions[Name] | null } & {
  headers?: Record<string, string | null> | null;
  env?: Record<string, string | null> | null;
  pattern?: string;
  runner?: Record<string, string | string[]>;
};

export interface RuleInfo extends RuleOptions {
  id: string;
  pattern: string;
  runner: { type: string } & Record<string, string | string[]>;
  paused: boolean;
  pending: number;
  running: number;
  claimers?: number;
  workers?: { name: string; running: number; last_seen_at: string }[];
}
