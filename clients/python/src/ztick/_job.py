import json
import math
import time
from collections.abc import Callable
from contextvars import ContextVar
from datetime import datetime
from functools import cached_property
from typing import Any, Literal

from ._words import from_nanoseconds, to_json

OUTPUT_BYTES = 4096
PROGRESS_BYTES = 1024
CURRENT: ContextVar["Job"] = ContextVar("ztick.job")


class Job:
    """One attempt, as a handler gets it."""

    def __init__(self, row: str) -> None:
        # The payload comes last. It is read only if the handler asks, so that no payload can stop the worker.
        head, has_payload, payload = row.partition(',"payload":')
        fields = json.loads(head + "}" if has_payload else head)
        self.id: str = fields["job_id"]
        self.rule: str = fields["rule"]
        self.priority: int = fields.get("priority", 0)
        self.execution: int = fields["execution"]
        """The time that it was scheduled for, in nanoseconds since 1970."""
        self.run_id: str = fields["run_id"]
        """The same for every attempt of the run."""
        self.attempt: int = fields["attempt"]
        self.traceparent: str | None = fields.get("traceparent")
        self.needs: list[str] = fields.get("needs", [])
        """The ids of the jobs that it has waited for, in the order that they were given."""
        self.needs_batch: list[str] = fields.get("needs_batch", [])
        self.batch: str | None = fields.get("batch")
        self.payload_json: str | None = payload[:-1] if has_payload else None
        self._row = row
        self._token: str = fields["token"]
        self._is_at_most_once = "at_most_once" in fields
        # Whether waiting in the worker could fail it.
        self._must_begin = "timeout_ms" in fields or self._is_at_most_once
        self._output = (b"", 0)
        # The last line of the output, after any traceback.
        self._footer = ""
        self._progress: str | None = None
        self._knows_of_cancel = self._has_ended = False
        # By the monotonic clock.
        self._claimed_at = time.monotonic()
        self._times_out_at = self._claimed_at + fields.get("timeout_ms", math.inf) / 1000
        self._cancelled_at = self._stopped_at = math.inf
        # Why the worker wants its code to end at once.
        self._stop: Literal["timeout", "cancel", "shutdown"] | None = None
        # From whatever runs its code: how to end that, if it can be ended, and how to tell where it is.
        self._interrupt: Callable[[], object] | None = None
        self._where: Callable[[], str] = str

    def __repr__(self) -> str:
        return f"<Job {self.id!r}, attempt {self.attempt}>"

    @property
    def cancelled(self) -> bool:
        """Becomes True if the run is cancelled, times out or loses its lease. The handler should then return."""
        self._knows_of_cancel = self._cancelled_at < math.inf
        return self._knows_of_cancel

    @cached_property
    def payload(self) -> Any:
        return None if self.payload_json is None else json.loads(self.payload_json)

    @property
    def execution_at(self) -> datetime:
        """`execution`, to the microsecond, which is all that a datetime holds."""
        return from_nanoseconds(self.execution)

    def log(self, line: str) -> None:
        """Adds a line to the attempt's output, of which the daemon shows and keeps the last 4 KiB."""
        (tail, total), added = self._output, f"{line}\n".encode(errors="replace")
        self._output = ((tail + added)[-OUTPUT_BYTES:], total + len(added))

    def progress(self, value: object) -> None:
        """Shows up to 1 KiB of JSON as the job's `running.progress`. `{"done": 3, "total": 10}` is drawn as a bar."""
        text = to_json(value)
        if len(text.encode()) > PROGRESS_BYTES:
            raise ValueError(f"a progress has at most {PROGRESS_BYTES} bytes of JSON")
        self._progress = text

    def _note_cancel(self) -> None:
        self._cancelled_at = min(self._cancelled_at, time.monotonic())


def current_job() -> Job:
    """The job that this code runs for. It raises `LookupError` outside of one, as in a plain call of a task."""
    try:
        return CURRENT.get()
    except LookupError:
        raise LookupError("no job is running here; enqueue the task, or test it in ztick.testing.Sandbox") from None
