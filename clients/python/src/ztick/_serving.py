"""One worker for many tasks."""

import functools
from collections.abc import Awaitable, Callable
from datetime import timedelta
from typing import Any, NamedTuple

from . import _rules
from ._client import Client
from ._job import Job
from ._threads import InProcess, Runner
from ._worker import Worker


class Served(NamedTuple):
    rule: _rules.Rule
    run: Callable[[Job], object]
    is_async: bool
    on_error: Callable[[Job, Exception], None]
    off_loop: Callable[[Callable[[], Any]], Callable[[], Awaitable[Any]]] | None = None
    """How an async test calls it, if it cannot run on an event loop's thread."""


def handler_of(served: list[Served]) -> Callable[[Job], object]:
    runs = {one.rule.id: one.run for one in served}
    return lambda job: runs[job.rule](job)


class TaskWorker(Worker):
    def __init__(
        self,
        client: Client,
        served: list[Served],
        *,
        concurrency: int,
        lease: timedelta | str,
        grace: timedelta | str | None,
        name: str | None,
        runner: Runner | None = None,
    ) -> None:
        if not served:
            raise ValueError("there are no tasks to serve; import the modules that have them")
        rules, handler = [one.rule for one in served], handler_of(served)
        ids, async_ids = [rule.id for rule in rules], {one.rule.id for one in served if one.is_async}
        super().__init__(client, ids, handler, concurrency=concurrency, lease=lease, grace=grace, name=name)
        self._runner = runner or InProcess(handler, lambda job: job.rule in async_ids, concurrency)
        self._preparation = functools.partial(_rules.declare, rules)
        self._on_errors = {one.rule.id: one.on_error for one in served}

    def _on_timeout(self, job: Job) -> None:
        self._on_errors[job.rule](job, TimeoutError("it has passed its timeout"))
