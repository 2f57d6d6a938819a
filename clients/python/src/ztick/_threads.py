"""Running handlers in the worker's own process: plain ones on its threads, and async ones on an event loop."""

import asyncio
import contextvars
import functools
import sys
import threading
import traceback
from collections.abc import Callable, Coroutine
from typing import Any, Protocol

from . import _reports
from ._attempts import Attempts
from ._claims import Claims
from ._job import Job


class Runner(Protocol):
    """What runs the code of a worker's jobs."""

    def open(self, claims: Claims, loop: asyncio.AbstractEventLoop, fail: Callable[[BaseException], None]) -> None:
        """It gives `claims` its slots. `fail` stops the worker with that error."""

    def takes_thread(self, job: Job) -> bool:
        """Whether `run` may last as long as the job."""

    def run(self, job: Job) -> str | None:
        """The report, or None if it will end the job itself."""

    def note_cancelled_run(self) -> None:
        """`run_async` has been cancelled, perhaps with every task of its loop."""

    def close(self) -> None: ...


class InProcess:
    def __init__(self, handler: Callable[[Job], object], is_async: Callable[[Job], bool], concurrency: int) -> None:
        if concurrency < 1:
            raise ValueError("concurrency is at least 1")
        self._attempts, self._is_async, self._concurrency = Attempts(handler), is_async, concurrency
        # A loop keeps only weak references.
        self._tasks: set[asyncio.Task[str]] = set()

    def open(self, claims: Claims, loop: asyncio.AbstractEventLoop, fail: Callable[[BaseException], None]) -> None:
        self._claims, self._loop = claims, loop
        claims.add_slots(self._concurrency)

    def takes_thread(self, job: Job) -> bool:
        return not self._is_async(job)

    def run(self, job: Job) -> str | None:
        job._where = functools.partial(_stack_of_thread, threading.get_ident())
        context = contextvars.Context()
        begun = context.run(self._attempts.begin, job)
        if isinstance(begun, str):
            return begun
        self._loop.call_soon_threadsafe(self._start, job, begun, context=context)
        return None

    def note_cancelled_run(self) -> None:
        self._attempts.is_loop_ending = True

    def close(self) -> None:
        pass

    def _start(self, job: Job, begun: Coroutine[Any, Any, str]) -> None:
        task = self._loop.create_task(begun, name=job.id)
        self._tasks.add(task)
        task.add_done_callback(functools.partial(self._finish, job))
        job._interrupt = functools.partial(self._loop.call_soon_threadsafe, task.cancel)
        job._where = functools.partial(_stack_of_coroutine, begun, threading.get_ident())
        if job._stop:
            job._interrupt()

    def _finish(self, job: Job, task: asyncio.Task[str]) -> None:
        self._tasks.remove(task)
        if task.cancelled():
            job._stop = job._stop or "shutdown"
        self._claims.end(job, _reports.stopped(job) if task.cancelled() else task.result())


def _stack_of_thread(thread: int) -> str:
    frame = sys._current_frames().get(thread)
    return "".join(traceback.format_stack(frame)) if frame else ""


def _stack_of_coroutine(coroutine: Any, loop_thread: int) -> str:
    if coroutine.cr_running:
        return _stack_of_thread(loop_thread)
    frames = []
    while frame := getattr(coroutine, "cr_frame", None):
        frames.append((frame, frame.f_lineno))
        coroutine = coroutine.cr_await
    return "".join(traceback.StackSummary.extract(iter(frames)).format())
