import { signUp, welcome } from "./shop.js";

const ada = { id: 1, name: "Ada", zone: "Europe/London" };
await signUp(ada);
const handle = await welcome.enqueue(ada);
console.log("the worker says:", await handle.result({ timeout: "30s" }));
