"""Calling a handler, and making a report of how it has ended."""

import asyncio
import inspect
import logging
from collections.abc import Awaitable, Callable, Coroutine
from typing import Any

from . import _reports
from ._errors import NoRetry, RetryAfter, Snooze
from ._job import CURRENT, Job

log = logging.getLogger("ztick")


class Attempts:
    def __init__(
        self, handler: Callable[[Job], object], on_failure: Callable[[Job, BaseException], None] | None = None
    ) -> None:
        self._handler, self._on_failure = handler, on_failure
        self._has_left_out_result = False
        self.is_loop_ending = False

    def begin(self, job: Job) -> str | Coroutine[Any, Any, str]:
        """The report, or for an async handler what gives it. Both steps must be taken in a context of the job's own."""
        CURRENT.set(job)
        try:
            result = self._handler(job)
        except BaseException as error:
            return self._raised(job, error)
        if result is not None and inspect.isawaitable(result):
            return self._await(job, result)
        return self._returned(job, result)

    async def _await(self, job: Job, awaitable: Awaitable[object]) -> str:
        try:
            result = await awaitable
        except asyncio.CancelledError as error:
            # When `asyncio.run` ends, it cancels all tasks at once. After this pause, the worker's own has noticed.
            await asyncio.sleep(0)
            if self.is_loop_ending:
                job._stop = job._stop or "shutdown"
            return self._raised(job, error)
        except BaseException as error:
            return self._raised(job, error)
        return self._returned(job, result)

    def _returned(self, job: Job, result: object) -> str:
        try:
            return _reports.done(job, result)
        except Exception as error:
            if not self._has_left_out_result:
                log.warning("the job %r, like any other such, succeeds without its result: %s", job.id, error)
            self._has_left_out_result = True
            return _reports.done(job)

    def _raised(self, job: Job, error: BaseException) -> str:
        error = meaning(error)
        if is_success(error):
            return _reports.done(job)
        if isinstance(error, Snooze):
            return _reports.release(job, error.delay)
        if job._stop and (job._knows_of_cancel or isinstance(error, asyncio.CancelledError)):
            return _reports.stopped(job)
        level = logging.WARNING if isinstance(error, RetryAfter) else logging.ERROR
        log.log(level, "the job %r has failed in attempt %d", job.id, job.attempt, exc_info=error)
        if self._on_failure:
            self._on_failure(job, error)
        return _reports.failed(job, error)


def is_success(error: BaseException) -> bool:
    return isinstance(error, SystemExit) and error.code in (0, None)


def meaning(error: BaseException) -> BaseException:
    """A group of errors, as a `TaskGroup` raises, stands for its first if all tell the worker the same thing."""
    members = getattr(error, "exceptions", None)
    meanings = [meaning(member) for member in members] if isinstance(members, tuple) else []
    for kind in (NoRetry, RetryAfter, Snooze):
        if meanings and all(isinstance(member, kind) for member in meanings):
            return meanings[0]
    return error


def close_loop(loop: asyncio.AbstractEventLoop) -> None:
    """As `asyncio.run` does, it first cancels what handlers have left running, such as a client's connection."""
    if tasks := asyncio.all_tasks(loop):
        for task in tasks:
            task.cancel()
        loop.run_until_complete(asyncio.wait(tasks, timeout=1))
    loop.close()
