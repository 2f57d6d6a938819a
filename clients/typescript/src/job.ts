import { inspect } from "node:util";

import { isNoRetry, isRetryAfter, isSnooze, NoRetry } from "./errors.js";
import { parse, stringify } from "./json.js";
import { anyText } from "./words.js";

const OUTPUT_CHARACTERS = 4096;
const ERROR_CHARACTERS = 1024;
const PROGRESS_BYTES = 1024;
export const RESULT_BYTES = 256 * 1024;
const PAYLOAD = ',"payload":';

/** One attempt, as a handler gets it. */
export interface Job<Payload = unknown> {
  readonly id: string;
  readonly rule: string;
  readonly priority: number;
  /** An integer that a number would round is a bigint. */
  readonly payload: Payload;
  readonly payloadJson: string | undefined;
  /** The time that it was scheduled for, in nanoseconds since 1970. */
  readonly execution: bigint;
  /** The same to the millisecond, which is all that a Date holds. */
  readonly executionAt: Date;
  /** The same for every attempt of the run. */
  readonly runId: string;
  readonly attempt: number;
  readonly traceparent: string | undefined;
  /** The ids of the jobs that it has waited for, in the order that they were given. */
  readonly needs: readonly string[];
  readonly needsBatch: readonly string[];
  readonly batch: string | undefined;
  /** Aborts if the run is cancelled, times out or loses its lease, and at the end of a stopping worker's grace. A handler that then returns has not succeeded. */
  readonly signal: AbortSignal;
  /** The same, and it also changes for a handler that never yields. */
  readonly cancelled: boolean;
  /** Adds a line to the attempt's output, of which the daemon shows and keeps the last 4 KiB. */
  log(line: string): void;
  /** Shows up to 1 KiB of JSON as the job's `running.progress`. `{ done: 3, total: 10 }` is drawn as a bar. */
  progress(value: unknown): void;
}

/** @internal What a job needs of its worker. */
export interface Holder {
  takeNews(): void;
  sendOutput(token: string, words: string): void;
}

/** @internal Why a job's code should end. */
export type Stop = "cancel" | "timeout" | "shutdown";

const REASONS: Record<Stop, string> = {
  cancel: "the run is cancelled, or its lease is lost",
  timeout: "the attempt has timed out",
  shutdown: "the worker is stopping",
};

interface Row {
  token: string;
  job_id: string;
  rule: string;
  priority?: number;
  execution_at: string;
  run_id: string;
  attempt: number;
  timeout_ms?: number;
  at_most_once?: true;
  traceparent?: string;
  needs?: string[];
  needs_batch?: string[];
  batch?: string;
}

/** @internal */
export class Attempt<Payload> implements Job<Payload> {
  readonly id: string;
  readonly runId: string;
  readonly attempt: number;
  readonly traceparent: string | undefined;
  readonly payloadJson: string | undefined;
  /** Its worker's, for its timeout and for giving it up. */
  timer?: NodeJS.Timeout;
  /** By `performance.now()`. */
  readonly timesOutAt: number = Infinity;
  stop?: Stop;
  onTimeout?: (error: Error) => void;
  readonly #row: Row;
  readonly #head: string;
  readonly #holder: Holder;
  #payload?: Payload;
  #controller?: AbortController;
  /** The handler has its signal, or has seen that it is cancelled. */
  #listens = false;
  #output = "";
  #outputBytes = 0;
  #progressWord = "";

  constructor(text: string, holder: Holder) {
    // The payload comes last, and is read only if the handler asks.
    const cut = text.indexOf(PAYLOAD);
    this.#head = cut < 0 ? text : `${text.slice(0, cut)}}`;
    this.payloadJson = cut < 0 ? undefined : text.slice(cut + PAYLOAD.length, -1);
    const row = (this.#row = JSON.parse(this.#head) as Row);
    this.id = row.job_id;
    this.runId = row.run_id;
    this.attempt = row.attempt;
    this.traceparent = row.traceparent;
    this.#holder = holder;
    if (row.timeout_ms) this.timesOutAt = performance.now() + row.timeout_ms;
  }

  get token(): string {
    return this.#row.token;
  }

  get rule(): string {
    return this.#row.rule;
  }

  get priority(): number {
    return this.#row.priority ?? 0;
  }

  get needs(): readonly string[] {
    return this.#row.needs ?? [];
  }

  get needsBatch(): readonly string[] {
    return this.#row.needs_batch ?? [];
  }

  get batch(): string | undefined {
    return this.#row.batch;
  }

  /** Whether waiting in the worker could fail it. */
  get mustBegin(): boolean {
    return Boolean(this.#row.timeout_ms ?? this.#row.at_most_once);
  }

  get payload(): Payload {
    return (this.#payload ??= (this.payloadJson && parse(this.payloadJson)) as Payload);
  }

  get execution(): bigint {
    return BigInt((parse(this.#head) as { execution: number | bigint }).execution);
  }

  get executionAt(): Date {
    return new Date(this.#row.execution_at);
  }

  get signal(): AbortSignal {
    this.#listens = true;
    return (this.#controller ??= new AbortController()).signal;
  }

  get cancelled(): boolean {
    this.#holder.takeNews();
    const isCancelled = this.#controller?.signal.aborted ?? false;
    this.#listens ||= isCancelled;
    return isCancelled;
  }

  log(line: string): void {
    this.#add(line);
    this.#sendNews();
  }

  progress(value: unknown): void {
    const json = stringify(value, "progress");
    if (Buffer.byteLength(json) > PROGRESS_BYTES) throw new RangeError(`a progress has at most ${PROGRESS_BYTES} bytes of JSON`);
    this.#progressWord = ` progress=${anyText(json)}`;
    this.#sendNews();
  }

  abort(stop: Stop): void {
    const error = new Error(REASONS[stop]);
    this.stop = stop;
    (this.#controller ??= new AbortController()).abort(error);
    if (stop === "timeout") this.onTimeout?.(error);
  }

  /** What it has last said of itself. */
  get lastLine(): string | undefined {
    return this.#output.split("\n").at(-2);
  }

  /** Whether its handler may have ended because it was told to. */
  get hasHeededStop(): boolean {
    return this.#listens && this.stop !== undefined;
  }

  /** The line for a handler that has returned. It throws for a result that JSON cannot hold. */
  done(result?: unknown): string {
    if (this.hasHeededStop) return this.#stopped();
    if (result === undefined) return `DONE ${this.token}${this.#outputWord()}`;
    const json = stringify(result, "result");
    const bytes = Buffer.byteLength(json);
    if (bytes > RESULT_BYTES) return this.failed(new NoRetry(`the result has ${bytes} bytes; the limit is ${RESULT_BYTES}`));
    return `DONE ${this.token}${this.#outputWord()} result=${anyText(json)}`;
  }

  /** The line for a handler that has thrown. */
  failed(error: unknown): string {
    if (isSnooze(error)) return `RELEASE ${this.token} delay=${anyText(error.delay)}`;
    this.#add(inspect(error));
    if (this.hasHeededStop) return this.#stopped();
    const retry = isRetryAfter(error) ? ` retry_after=${anyText(error.delay)}` : isNoRetry(error) ? " retry=no" : "";
    const summary = error instanceof Error ? (retry && error.message) || `${error.name}: ${error.message}` : inspect(error);
    return this.#failure(summary.slice(0, ERROR_CHARACTERS)) + retry;
  }

  #stopped(): string {
    if (this.stop === "shutdown") return this.#row.at_most_once ? this.#failure("interrupted") : `RELEASE ${this.token}`;
    return this.#failure(this.stop === "timeout" ? "timed out" : "stopped");
  }

  #failure(error: string): string {
    return `FAIL ${this.token} error=${anyText(error)}${this.#outputWord()}`;
  }

  #sendNews(): void {
    this.#holder.sendOutput(this.token, `${this.#outputWord()} output_bytes=${this.#outputBytes}${this.#progressWord}`);
  }

  #add(line: string): void {
    this.#output = `${this.#output}${line}\n`.slice(-OUTPUT_CHARACTERS);
    this.#outputBytes += Buffer.byteLength(`${line}\n`);
  }

  #outputWord(): string {
    return this.#output && ` output=${anyText(this.#output)}`;
  }
}
