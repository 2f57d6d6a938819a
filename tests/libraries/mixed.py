"""With mixed.mjs. Each has a task that answers with its trace's id, and calls the other's."""

from decimal import Decimal

from opentelemetry import trace
from opentelemetry.sdk.trace import TracerProvider

from ztick import App

app = App("mixed")


@app.task
def in_python(price: Decimal) -> tuple[Decimal, str]:
    return price * 2, f"{trace.get_current_span().get_span_context().trace_id:032x}"


@app.task
def in_node(price: Decimal) -> tuple[Decimal, str]:
    raise NotImplementedError("its worker is mixed.mjs")


if __name__ == "__main__":
    with TracerProvider().get_tracer("mixed").start_as_current_span("request") as span:
        result = in_node.enqueue(Decimal("1.5")).result(timeout=30)
    assert result == (Decimal(3), f"{span.get_span_context().trace_id:032x}"), result
