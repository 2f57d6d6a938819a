// The way to the leader: one connection, which is made again whenever that may help.

import { setTimeout as sleep } from "node:timers/promises";

import { Connection, type Reply, type Settings } from "./connection.js";

const MAY_PASS = ["standby", "unavailable", "outcome_unknown", "unreachable"];
const RETRY_PAUSE_MS = 100;

export interface Manner {
  /** For how long a line whose failure may pass is sent again, from the first such failure. */
  patienceMs: number;
  /** For each reply. */
  timeoutMs: number;
  /** If false, a line that may have been carried out is not sent again. */
  mayRepeat?: boolean;
}

export const mayPass = (reply: { code: string }): boolean => reply.code !== "" && MAY_PASS.includes(reply.code);

export class Link {
  readonly #settings: Settings;
  #addresses: string[];
  #connection?: Connection;

  constructor(settings: Settings) {
    this.#settings = settings;
    this.#addresses = [...settings.addresses];
  }

  async request(lines: string[], { patienceMs, timeoutMs, mayRepeat = true }: Manner): Promise<Reply[]> {
    const replies = await this.#exchange(lines, timeoutMs);
    const [giveUpAt, doubtful] = [performance.now() + patienceMs, new Set<number>()];
    while (replies.some(mayPass)) {
      const failed = [...replies.keys()].filter((index) => mayPass(replies[index]));
      for (const index of failed) if (replies[index].code === "outcome_unknown") doubtful.add(index);
      if (performance.now() >= giveUpAt || (doubtful.size > 0 && !mayRepeat)) {
        // An earlier try may have been carried out, whatever stopped the last.
        for (const index of failed) if (doubtful.has(index)) replies[index] = { ...replies[index], code: "outcome_unknown" };
        break;
      }
      await sleep(RETRY_PAUSE_MS);
      const again = await this.#exchange(failed.map((index) => lines[index]), timeoutMs);
      failed.forEach((index, at) => (replies[index] = again[at]));
    }
    return replies;
  }

  endWaits(): void {
    this.#connection?.endWaits();
  }

  /** What was sent is still answered, and a claim at once. */
  close(): void {
    this.#connection?.end();
    this.#connection = undefined;
  }

  async #exchange(lines: string[], timeoutMs: number): Promise<Reply[]> {
    if (lines.length === 0) return [];
    if (!this.#connection?.isUsable) this.#connection = new Connection(this.#addresses[0], this.#settings);
    const connection = this.#connection;
    const replies = lines[0].startsWith("WAIT ") ? [await connection.wait(lines[0], timeoutMs)] : await connection.send(lines, timeoutMs);
    // The daemon closes a connection after a line that is too long.
    const failure = replies.find((reply) => mayPass(reply) || reply.code === "too_large");
    if (failure && connection === this.#connection) {
      this.close();
      const leader = failure.code === "standby" ? [failure.text.split(" ")[0]] : [];
      this.#addresses = [...new Set([...leader, ...this.#addresses.slice(1), this.#addresses[0]])];
    }
    return replies;
  }
}
