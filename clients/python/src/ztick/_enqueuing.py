"""From a call of a task to a stored job."""

import sys
from collections.abc import Iterable, Sequence
from dataclasses import dataclass
from datetime import timedelta
from typing import TYPE_CHECKING, Any, Generic, TypedDict, TypeVar

from . import _calls as calls
from . import _flows, _rules
from ._daemon import Daemon
from ._handle import Handle
from ._requests import Call
from ._words import Time

if TYPE_CHECKING:
    from ._task import Task

T = TypeVar("T")


class Options(TypedDict, total=False):
    """What `Task.using` takes."""

    at: Time | None
    priority: int | None
    key: str | int | None
    id: str | int | None
    replace: bool
    max_delay: timedelta | str | None
    cron: str | None
    every: timedelta | str | None
    tz: str | None
    until: Time | None
    needs: Handle[Any] | str | Iterable[Handle[Any] | str] | None
    batch: str | None
    needs_batch: str | Sequence[str] | None
    run_if: calls.RunIf | None
    connection: Any


@dataclass
class Enqueuing(Generic[T]):
    """A call of a task that is about to be stored. An `around_enqueue` hook may change its arguments and options."""

    task: "Task[Any, Any, T]"
    arguments: dict[str, Any]
    options: Options

    def _job(self) -> dict[str, Any]:
        """The arguments of `Client.set`."""
        job: dict[str, Any] = {name: value for name, value in self.options.items() if value is not None}
        key, id, replaces = str(job.pop("key", "")), job.pop("id", None), job.pop("replace", False)
        connection, repeats = job.pop("connection", None), "cron" in job or "every" in job
        if id == "":
            raise ValueError(f"{self.task.name}: an id cannot be empty")
        if id is None and (repeats or replaces or "max_delay" in job):
            raise ValueError(f"{self.task.name}: cron, every, replace and max_delay each need an id")
        if connection is not None and (of_flow := job.keys() & _flows.OPTIONS):
            raise ValueError(
                f"{self.task.name}: {min(of_flow)} cannot go with a transaction; enqueue a task that sets it"
            )
        if "needs" in job:
            job["needs"] = ids_of(job["needs"])
        if repeats:
            job["condition"] = "changed"
        elif id is not None and "max_delay" not in job:
            if connection is not None and not replaces:
                raise ValueError(f"{self.task.name}: a transaction replaces any job of its id, so give replace=True")
            job["condition"] = "planned" if replaces else "finished"
        job["id"] = self.task._rule.job_id(key, None if id is None else str(id))
        job["payload"] = self.task._conversion.write_arguments(self.arguments)
        return {**job, "traceparent": current_traceparent()}


def ids_of(needs: Any) -> list[str]:
    all_needs = needs if isinstance(needs, Iterable) and not isinstance(needs, str) else [needs]
    ids = [need.id if isinstance(need, Handle) else need for need in all_needs]
    if wrong := [id for id in ids if not isinstance(id, str)]:
        raise TypeError(f"needs takes handles and ids, not {wrong[0]!r}; for a batch, give its name as needs_batch")
    return ids


def store(daemon: Daemon, enqueuings: Sequence[Enqueuing[T]], are_many: bool) -> Call[list[Handle[T]]]:
    jobs = [enqueuing._job() for enqueuing in enqueuings]
    writes = [_flows.Write.of(job, calls.set_line(**job)) for job in jobs]
    rules = create_rules(daemon, [enqueuing.task._rule for enqueuing in enqueuings])
    if are_many:
        created = yield from calls.store_many(daemon.settings, writes, rules)
    else:
        created = [(yield from calls.store(daemon.settings, writes[0], rules))]
    handles = []
    for enqueuing, (id, *_), is_created in zip(enqueuings, writes, created, strict=True):
        handles.append(Handle(id, daemon, enqueuing.task._conversion.read_result, is_created))
        if daemon.sandbox and is_created:
            daemon.sandbox._note_enqueued(id, enqueuing.task.name, enqueuing.arguments, dict(enqueuing.options))
    return handles


def create_rules(daemon: Daemon, rules: list[_rules.Rule]) -> Call[None]:
    """Once in each process."""
    if unknown := {rule.id: rule for rule in rules if rule.id not in daemon.known_rules}:
        yield from _rules.create(unknown.values())
        daemon.known_rules.update(unknown)


def current_traceparent() -> str | None:
    """OpenTelemetry's, if the application has imported that."""
    if "opentelemetry.trace" not in sys.modules:
        return None
    from opentelemetry.trace.propagation.tracecontext import TraceContextTextMapPropagator

    carrier: dict[str, str] = {}
    TraceContextTextMapPropagator().inject(carrier)
    return carrier.get("traceparent")
