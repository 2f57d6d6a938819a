// A receiver of webhooks. The path picks how it behaves; see `ways`.

import { once } from "node:events";
import { readFileSync } from "node:fs";
import http from "node:http";
import https from "node:https";
import { setTimeout as sleep } from "node:timers/promises";

const figures = { requests: 0, connections: 0, resumed: 0, most: 0 };
const waitingForSlot = [];
let held = 0;
let working = 0;

const read = (request) => once(request.resume(), "end");

/** Writes `piece` to the socket or the response for as long as the peer reads. */
function flood(output, piece) {
  const fill = () => {
    while (!output.destroyed && output.write(piece));
  };
  output.on("drain", fill);
  fill();
}

async function trickle(output, piece) {
  for (; !output.destroyed; await sleep(20)) output.write(piece);
}

const ways = {
  async wait(request, response, ms) {
    await read(request);
    setTimeout(() => response.end(), ms);
  },
  /** As `wait`, unless the job's id says that it hangs or is turned away. */
  async picky(request, response, ms) {
    await read(request);
    const id = request.headers["ztick-job-id"];
    if (id.includes(".refused.")) response.writeHead(429).end();
    else if (!id.includes(".hangs.")) setTimeout(() => response.end(), ms);
  },
  async slots(request, response, slots, ms) {
    await read(request);
    if (working < slots) working++;
    else await new Promise((wake) => waitingForSlot.push(wake));
    await sleep(ms);
    response.end();
    if (waitingForSlot.length > 0) waitingForSlot.shift()();
    else working--;
  },
  /** Only a connection's first request succeeds. A later one gets the status with a body that never ends, or else a reset. */
  async first(request, response, status) {
    await read(request);
    if (!request.socket.isUsed) response.end();
    else if (status) response.writeHead(status).write("and no more");
    else request.socket.resetAndDestroy();
    request.socket.isUsed = true;
  },
  /** It says how long it keeps an idle connection, and then keeps it for much longer. */
  async keeps(request, response, seconds) {
    await read(request);
    response.writeHead(200, { Connection: "keep-alive", "Keep-Alive": `timeout=${seconds}` }).end();
  },
  refuses(request) {
    const reply = "HTTP/1.1 429 Slow down\r\nRetry-After: 3600\r\nContent-Length: 5\r\n\r\nlater";
    request.socket.write(reply, () => request.socket.destroy());
  },
  /** It says yes at once, and counts the request again if all of its body then comes. */
  async eager(request, response) {
    response.flushHeaders();
    await sleep(100);
    await read(request);
    figures.requests++;
    response.end();
  },
  headers(request, response, count) {
    for (let n = 0; n < count; n++) response.setHeader(`x-header-${n}`, "1");
    response.end();
  },
  endless: (request, response, status) => flood(response.writeHead(status), "x".repeat(10_000)),
  trickles: (request, response, status) => trickle(response.writeHead(status), "x"),
  rubbish: (request) => flood(request.socket, Buffer.alloc(10_000, 0xfe)),
  "endless-head"(request) {
    request.socket.write("HTTP/1.1 200 OK\r\n");
    flood(request.socket, "x-more: 1\r\n".repeat(1000));
  },
  "trickling-head"(request) {
    request.socket.write("HTTP/1.1 200 OK\r\nx-slow: ");
    return trickle(request.socket, "x");
  },
  cut: (request) => request.socket.end("HTTP/1.1 200 OK\r\nx-half"),
};

async function receive(request, response) {
  const [, way, ...numbers] = request.url.split("/");
  figures.requests++;
  figures.most = Math.max(figures.most, ++held);
  response.once("close", () => held--);
  try {
    await ways[way](request, response, ...numbers.map(Number));
  } catch (error) {
    if (error.code !== "ECONNRESET") throw error;
  }
}

const [cert, key] = process.argv.slice(2).map((path) => readFileSync(path));
const server = cert ? https.createServer({ cert, key }, receive) : http.createServer(receive);
server.keepAliveTimeout = 60_000;
server.on("connection", () => figures.connections++);
server.on("secureConnection", (socket) => (figures.resumed += socket.isSessionReused() ? 1 : 0));
const reporter = http.createServer((request, response) => response.end(JSON.stringify(figures)));
await Promise.all([server, reporter].map((each) => once(each.listen(0, "127.0.0.1", 8192), "listening")));
console.log(`ports ${server.address().port} ${reporter.address().port}`);
