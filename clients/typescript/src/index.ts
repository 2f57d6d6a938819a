export { Client } from "./client.js";
export { InvalidSignature, NoRetry, RetryAfter, Snooze, ZtickError } from "./errors.js";
export type { Job } from "./job.js";
export type * from "./types.js";
export { verifyWebhook } from "./webhooks.js";
export { Worker } from "./worker.js";
