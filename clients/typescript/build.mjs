// Makes dist/ for Node, which is CommonJS, and dist/esm/ for bundlers, whose ES modules could not `require` Node's own.

import { execFileSync } from "node:child_process";
import { readdirSync, rmSync, writeFileSync } from "node:fs";

import { buildSync } from "esbuild";

rmSync("dist", { recursive: true, force: true });
execFileSync(process.execPath, ["node_modules/typescript/bin/tsc"], { stdio: "inherit" });
const common = { platform: "node", target: "node20" };
const entryPoints = readdirSync("src").flatMap((name) => (name.endsWith(".d.ts") ? [] : [`src/${name}`]));
buildSync({ ...common, entryPoints, format: "esm", outdir: "dist/esm" });
writeFileSync("dist/esm/package.json", '{ "type": "module" }\n');

const [thread] = buildSync({ ...common, entryPoints: ["src/thread.ts"], bundle: true, write: false }).outputFiles;
writeFileSync("dist/thread-source.js", `exports.source = ${JSON.stringify(thread.text)};\n`);
writeFileSync("dist/esm/thread-source.js", `export const source = ${JSON.stringify(thread.text)};\n`);
