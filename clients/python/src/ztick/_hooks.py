"""What an app does around enqueuing and around running its tasks."""

import contextlib
import inspect
import logging
import sys
from collections.abc import Callable, Iterator, Sequence
from typing import Any

from ._attempts import meaning
from ._enqueuing import Enqueuing
from ._errors import Snooze
from ._job import Job

Around = Callable[[Any], contextlib.AbstractContextManager[object]]
_NOTHING = contextlib.nullcontext()

log = logging.getLogger("ztick")


class Hooks:
    def __init__(self) -> None:
        self.around_enqueue: list[Around] = []
        self.around_run: list[Around] = []
        self.on_error: list[Callable[[Job, Exception], object]] = []

    def enqueuing(self, enqueuings: Sequence[Enqueuing[Any]]) -> contextlib.AbstractContextManager[object]:
        return _entered(self.around_enqueue, enqueuings) if self.around_enqueue else _NOTHING

    def running(self, job: Job) -> contextlib.AbstractContextManager[object]:
        return self._running(job) if self.around_run or self.on_error or job.traceparent else _NOTHING

    @contextlib.contextmanager
    def _running(self, job: Job) -> Iterator[None]:
        # Each job has a context of its own, so the trace is not taken off again. It then also covers the failure's log.
        if job.traceparent and "opentelemetry.trace" in sys.modules:
            from opentelemetry.context import attach
            from opentelemetry.trace.propagation.tracecontext import TraceContextTextMapPropagator

            attach(TraceContextTextMapPropagator().extract({"traceparent": job.traceparent}))
        try:
            with _entered(self.around_run, [job]):
                yield
        except Exception as error:
            if not isinstance(meaning(error), Snooze) and job._stop != "timeout":
                self.tell(job, error)
            raise

    def tell(self, job: Job, error: Exception) -> None:
        for hook in self.on_error:
            try:
                hook(job, error)
            except Exception:
                log.exception("an on_error hook has failed for the job %r", job.id)


def as_around(hook: Callable[[Any], Any]) -> Around:
    check_is_plain(hook)
    return contextlib.contextmanager(hook) if inspect.isgeneratorfunction(hook) else hook


def check_is_plain(hook: object) -> None:
    if inspect.iscoroutinefunction(hook) or inspect.isasyncgenfunction(hook):
        raise TypeError("a hook cannot be async, since it serves plain tasks too")


@contextlib.contextmanager
def _entered(hooks: list[Around], subjects: Sequence[object]) -> Iterator[None]:
    with contextlib.ExitStack() as stack:
        for subject in subjects:
            for hook in hooks:
                if (manager := hook(subject)) is None:
                    raise TypeError(f"the hook {hook!r} must yield once, or return a context manager")
                stack.enter_context(manager)
        yield
