// Sets jobs through openapi-fetch, with the types that openapi-typescript has generated. Takes the daemon's URL.
import assert from "node:assert/strict";
import createClient from "openapi-fetch";

/** @type {import("openapi-fetch").Client<import("./generated.js").paths>} */
const client = createClient({ baseUrl: process.argv[2] });
const params = { path: { id: "typescript.1" } };

const { data: job } = await client.PUT("/jobs/{id}", { params, body: { execution: "+1h", payload: { n: 1 } } });
assert.deepEqual([job?.status, job?.payload], ["planned", { n: 1 }]);
const { data: batch } = await client.POST("/jobs", { body: [{ id: "typescript.2", execution: "+1h" }] });
assert.equal(batch?.count, 1);

// @ts-expect-error A time is no boolean.
const { error } = await client.PUT("/jobs/{id}", { params, body: { execution: true } });
assert.equal(error?.code, "invalid_args");
// @ts-expect-error There is no such status.
assert.ok(job?.status !== "lost");
