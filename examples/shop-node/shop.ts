// A shop's background work. README.md says how to run it.

import { z } from "zod";
import { App } from "ztick";

import { send } from "./mail.js";

export const app = new App("shop");

const Customer = z.object({ id: z.number(), name: z.string(), zone: z.string() });
type Customer = z.infer<typeof Customer>;

export const welcome = app.task("welcome", { retries: 5, timeout: "2m", schema: Customer }, ({ name }) => send(name, `Welcome, ${name}`));

const nightlyReport = app.task("nightly-report", { retries: 3, concurrency: 4, schema: Customer }, ({ name }) => send(name, "Your report"));

const remind = app.task("remind", { retries: 5 }, ({ to, text }: { to: string; text: string }) => send(to, `Reminder: ${text}`));

const endTrial = app.task("end-trial", { retries: 5, schema: Customer }, async ({ id, name }) => {
  await nightlyReport.handle(id).remove();
  await send(name, "Your trial has ended");
});

/** Each job has the customer's id, so a double click makes no second one. */
export async function signUp(customer: Customer): Promise<void> {
  await endTrial.enqueue(customer, { id: customer.id, at: "+14d" });
  await nightlyReport.enqueue(customer, { id: customer.id, cron: "30 2 * * *", tz: customer.zone });
}

/** Also edits one. False if it has gone out already. */
export async function setReminder(customer: Customer, id: number, at: Date, text: string): Promise<boolean> {
  return (await remind.enqueue({ to: customer.name, text }, { key: customer.id, id, at, replace: true })).created;
}
