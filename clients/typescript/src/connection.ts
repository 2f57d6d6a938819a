// One socket, on which requests are pipelined.

import * as net from "node:net";
import * as tls from "node:tls";

import { ZtickError } from "./errors.js";

const CONNECT_TIMEOUT_MS = 3000;
const KEEPALIVE_MS = 5000;
/** Starts the greeting of a daemon that has no tokens, and does not trust this client without one. */
const DISTRUSTED = "- ERROR auth_required ";

export interface Settings {
  addresses: string[];
  token: string;
  tls: boolean;
  ca?: string;
  connectTimeoutMs?: number;
}

/** `code` is empty for `OK`, and `text` is what follows either. */
export interface Reply {
  code: string;
  text: string;
  rows: readonly string[];
}

interface Batch {
  lines: string[];
  replies: Reply[];
  timeoutMs: number;
  resolve: (replies: Reply[]) => void;
}

const OK: Reply = { code: "", text: "", rows: [] };

export function checked(reply: Reply): Reply {
  if (reply.code) throw new ZtickError(reply.code, reply.text);
  return reply;
}

export class Connection {
  readonly #socket: net.Socket;
  readonly #connectTimeoutMs: number;
  readonly #batches: Batch[] = [];
  /** Requests whose reply may come at any time, by request id. */
  readonly #waits = new Map<string, { line: string; end: (reply: Reply) => void }>();
  #lastWait = 0;
  #isGreeted = false;
  #isEnding = false;
  #failure?: Reply;
  #partial = "";
  #rows: string[] = [];
  #timer?: NodeJS.Timeout;

  constructor(
    readonly address: string,
    settings: Settings,
  ) {
    const colon = address.lastIndexOf(":");
    const [host, port] = [address.slice(0, colon).replace(/^\[|\]$/g, ""), Number(address.slice(colon + 1))];
    const servername = net.isIP(host) ? undefined : host;
    const socket = settings.tls ? tls.connect({ host, port, servername, ca: settings.ca }) : net.connect({ host, port });
    this.#socket = socket.setEncoding("utf8");
    this.#connectTimeoutMs = settings.connectTimeoutMs ?? CONNECT_TIMEOUT_MS;
    // Only a timer keeps the process alive, and only while a reply is awaited. Until it has connected, a socket may
    // start again for another of the name's addresses, and forget all this.
    socket.on("connect", () => socket.unref().setNoDelay().setKeepAlive(true, KEEPALIVE_MS));
    socket.write(`AUTH ${settings.token}\n`);
    socket.on("data", (text: string) => this.#read(text));
    socket.on("close", () => this.#fail("the connection was closed"));
    socket.on("error", (error: Error) => {
      if (socket instanceof tls.TLSSocket && socket.authorizationError) return this.#fail(`${error.message}; give ca`, "misconfigured");
      if (/wrong version number|packet length too long/.test(error.message)) return this.#fail("it does not speak TLS", "misconfigured");
      this.#fail(error instanceof AggregateError ? (error.errors as Error[]).map(({ message }) => message).join(", ") : error.message);
    });
  }

  get isUsable(): boolean {
    return !this.#failure && !this.#isEnding;
  }

  /** It never rejects: a line without an answer gets `unreachable` or `outcome_unknown`. */
  send(lines: string[], timeoutMs: number): Promise<Reply[]> {
    return new Promise((resolve) => {
      if (this.#batches.push({ lines, replies: [], timeoutMs, resolve }) === 1) this.#watch();
      if (this.#isGreeted) this.#write(lines);
    });
  }

  /** As `send`, for a WAIT. */
  wait(line: string, timeoutMs: number): Promise<Reply> {
    return new Promise((resolve) => {
      const tag = `w${++this.#lastWait}`;
      // The reply may have come while this thread was busy, so the socket is read first.
      const timer = setTimeout(() => setImmediate(() => this.#waits.has(tag) && this.#fail("it timed out")), timeoutMs);
      const end = (reply: Reply) => {
        clearTimeout(timer);
        this.#waits.delete(tag);
        resolve(reply);
      };
      this.#waits.set(tag, { line, end });
      if (this.#isGreeted) this.#write([line], tag);
      else if (!this.#timer) this.#watch();
    });
  }

  /** The waits get the code `closed`. */
  endWaits(): void {
    for (const { end } of this.#waits.values()) end({ code: "closed", text: "the client was closed", rows: [] });
  }

  /** What was sent is still answered, and a claim at once. */
  end(): void {
    this.#isEnding = true;
    if (this.#batches.length + this.#waits.size === 0) this.#socket.destroy();
    else if (this.#isGreeted) this.#socket.end();
  }

  #write(lines: string[], tag = "r"): void {
    this.#socket.cork();
    this.#socket.write(`${tag} ${lines.join("\nr ")}\n`);
    process.nextTick(() => this.#socket.uncork());
  }

  #read(text: string): void {
    if (!this.#isGreeted && text.startsWith("\x15\x03")) return this.#fail("it speaks TLS; give tls or ca", "misconfigured");
    const lines = text.split("\n");
    lines[0] = this.#partial + lines[0];
    this.#partial = lines.pop() ?? "";
    for (const line of lines) {
      if (this.#failure) return;
      if (!this.#isGreeted) this.#greet(line);
      else if (line.startsWith("w")) this.#waits.get(line.split(" ", 1)[0])?.end(readReply(line.slice(line.indexOf(" ") + 1), []));
      else this.#take(line.slice(2));
    }
    this.#watch();
  }

  #greet(line: string): void {
    if (line === "ERROR") return this.#fail("it needs a valid token; give token, or set ZTICK_TOKEN", "auth_required");
    if (line.startsWith(DISTRUSTED)) return this.#fail(line.slice(DISTRUSTED.length), "auth_required");
    if (line.startsWith("- ERROR unavailable")) return this.#fail(line);
    if (line !== "OK") return this.#fail("it does not speak ztick's line protocol", "misconfigured");
    this.#isGreeted = true;
    for (const batch of this.#batches) this.#write(batch.lines);
    for (const [tag, wait] of this.#waits) this.#write([wait.line], tag);
    if (this.#isEnding) this.end();
  }

  #take(line: string): void {
    if (!line.startsWith("OK") && !line.startsWith("ERROR")) {
      this.#rows.push(line);
      return;
    }
    const reply = line === "OK" && this.#rows.length === 0 ? OK : readReply(line, this.#rows);
    if (reply !== OK) this.#rows = [];
    const batch = this.#batches.at(0);
    if (batch && batch.replies.push(reply) === batch.lines.length) {
      this.#batches.shift();
      batch.resolve(batch.replies);
    }
  }

  /** Gives the next reply its time. */
  #watch(): void {
    clearTimeout(this.#timer);
    this.#timer = undefined;
    if (this.#batches.length === 0 && (this.#isGreeted || this.#waits.size === 0)) return;
    // The reply may have come while this thread was busy, so the socket is read first.
    const expire = () => setImmediate(() => this.#timer === timer && this.#fail("it timed out"));
    const timer = (this.#timer = setTimeout(expire, this.#isGreeted ? this.#batches[0].timeoutMs : this.#connectTimeoutMs));
  }

  #fail(cause: string, code = this.#isGreeted ? "outcome_unknown" : "unreachable"): void {
    const failure = (this.#failure ??= { code, text: `${["auth_required", "misconfigured"].includes(code) ? "cannot use" : "no answer from"} ${this.address}: ${cause}`, rows: [] });
    this.#socket.destroy();
    for (const { lines, replies, resolve } of this.#batches.splice(0)) resolve(lines.map((_, index) => replies[index] ?? failure));
    for (const { end } of this.#waits.values()) end(failure);
    this.#watch();
  }
}

/** Of a line that starts with OK or ERROR. */
function readReply(line: string, rows: string[]): Reply {
  if (line.startsWith("OK")) return { code: "", text: line.slice(3), rows };
  const [, code = "not_found", ...words] = line.split(" ");
  return { code, text: words.join(" ") || "nothing has that id", rows: [] };
}
