import { afterEach, beforeEach, expect, test, vi } from "vitest";
import { Sandbox } from "ztick/testing";

import { send } from "./mail.js";
import { app, setReminder, signUp, welcome } from "./shop.js";

vi.mock("./mail.js");

const ADA = { id: 1, name: "Ada", zone: "Asia/Tokyo" };
const texts = () => vi.mocked(send).mock.calls.map(([, text]) => text);
let box: Sandbox;

beforeEach(async () => {
  vi.resetAllMocks();
  box = await Sandbox.start(app, { at: "2030-01-01" });
});
afterEach(() => box.close());

test("a trial ends after two weeks, even after a double click", async () => {
  await Promise.all([signUp(ADA), signUp(ADA)]);
  await box.advance("30d");
  expect(texts()).toEqual([...Array<string>(14).fill("Your report"), "Your trial has ended"]);
});

test("a reminder can be edited until it has gone out", async () => {
  await setReminder(ADA, 7, new Date("2030-01-02"), "tea");
  await setReminder(ADA, 7, new Date("2030-01-03"), "coffee");
  await box.advance("3d");
  expect(await setReminder(ADA, 7, box.now, "juice")).toBe(false);
  expect(texts()).toEqual(["Reminder: coffee"]);
});

test("the welcome outlasts an outage of the mail server", async () => {
  vi.mocked(send).mockRejectedValueOnce(new Error("down")).mockResolvedValueOnce("sent");
  const handle = await welcome.enqueue(ADA);
  await box.advance("1m");
  expect([await handle.result(), box.failed.length]).toEqual(["sent", 1]);
});
