// OpenTelemetry, through what its API registers for all copies of itself. So it is no dependency.

type Carrier = { traceparent?: string };

interface Api {
  context?: { active(): unknown; with<T>(context: unknown, run: () => T): T };
  propagation?: { inject(context: unknown, carrier: Carrier, setter: object): void; extract(context: unknown, carrier: Carrier, getter: object): unknown };
}

const ACCESS = { set: Reflect.set, get: Reflect.get, keys: Object.keys };
const api = () => (globalThis as Record<symbol, Api | undefined>)[Symbol.for("opentelemetry.js.api.1")] ?? {};

export function currentTraceparent(): string | undefined {
  const [{ context, propagation }, carrier] = [api(), {} as Carrier];
  if (context) propagation?.inject(context.active(), carrier, ACCESS);
  return carrier.traceparent;
}

export function inTrace<T>(traceparent: string, run: () => T): T {
  const { context, propagation } = api();
  return context && propagation ? context.with(propagation.extract(context.active(), { traceparent }, ACCESS), run) : run();
}
