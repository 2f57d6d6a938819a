// Showing, from another thread, where the main thread keeps the processor.

import { writeSync } from "node:fs";
import { Session } from "node:inspector";

export function logMainStack(): void {
  const [session, urls] = [new Session(), new Map<string, string>()];
  session.connectToMainThread();
  session.on("Debugger.scriptParsed", ({ params }) => urls.set(params.scriptId, params.url));
  session.once("Debugger.paused", ({ params }) => {
    const frames = params.callFrames.map(({ functionName, location }) => `    at ${functionName} (${urls.get(location.scriptId)}:${location.lineNumber + 1})\n`);
    session.disconnect();
    // The console of a thread goes through the main one.
    writeSync(2, `ztick: a job has timed out, and the process runs no other, since this code does not yield:\n${frames.join("")}`);
  });
  session.post("Debugger.enable");
  session.post("Debugger.pause");
}
