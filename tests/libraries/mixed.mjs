// With mixed.py. Each has a task that answers with its trace's id, and calls the other's.

import assert from "node:assert/strict";

import { trace } from "@opentelemetry/api";
import { NodeTracerProvider } from "@opentelemetry/sdk-trace-node";
import { App } from "ztick";

new NodeTracerProvider().register();
export const app = new App("mixed");
app.task("in_node", ({ price }) => [`${price * 2}`, trace.getActiveSpan().spanContext().traceId]);

if (process.argv[2] === "call") {
  await trace.getTracer("mixed").startActiveSpan("request", async (span) => {
    const handle = await app.task("in_python").enqueue({ price: "10.50" });
    assert.deepEqual(await handle.result({ timeout: "30s" }), ["21.00", span.spanContext().traceId]);
  });
}
