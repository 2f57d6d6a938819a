"""A worker's life: its threads, what it does about jobs that do not end, and stopping."""

import asyncio
import contextlib
import inspect
import logging
import math
import threading
import time
from collections import deque
from collections.abc import Callable, Sequence
from datetime import timedelta

from . import _signals
from ._async_client import AsyncClient
from ._attempts import close_loop
from ._claims import Claims, Preparation
from ._client import Client
from ._job import Job
from ._threads import InProcess, Runner
from ._words import milliseconds

LOOK_PAUSE = 0.05
# Code that can be interrupted has this long to notice a cancel by itself.
CANCEL_GRACE = 5.0
# Code that goes on for this long after it was told to end is stuck.
STUCK_AFTER = 1.0
# With so many stuck, or twice its concurrency if that is more, a worker gives up.
MOST_STUCK = 16

log = logging.getLogger("ztick")


class Worker:
    """Claims the due jobs of a rule whose runner is `worker`, or of several, and calls `handler` for each.

    What a handler returns is the result, and one that raises has failed. It may be `async`. Once the worker is told to
    stop, handlers have `grace` to end, or without that as long as they take.
    """

    def __init__(
        self,
        client: Client | AsyncClient,
        rule: str | Sequence[str],
        handler: Callable[[Job], object],
        *,
        concurrency: int = 1,
        lease: timedelta | str = "30s",
        grace: timedelta | str | None = None,
        name: str | None = None,
    ) -> None:
        if inspect.isgeneratorfunction(handler) or inspect.isasyncgenfunction(handler):
            raise TypeError("a handler cannot yield, since calling it would then run nothing")
        is_async = inspect.iscoroutinefunction(handler)
        self._claims = Claims(client._settings, [rule] if isinstance(rule, str) else list(rule), lease, name)
        self._runner: Runner = InProcess(handler, lambda _: is_async, concurrency)
        self._preparation: Preparation | None = None
        self._grace = math.inf if grace is None else milliseconds(grace) / 1000
        self._grace_ends_at = math.inf
        self._most_stuck = max(MOST_STUCK, 2 * concurrency)
        self._stuck: set[Job] = set()
        # An item for each thread that waits for a job.
        self._idle: deque[None] = deque()
        self._failure: BaseException | None = None

    def run(self) -> None:
        """Works until `stop`, or in the main thread until SIGINT or SIGTERM. A second signal acts as usual."""
        loop, has_ended = asyncio.new_event_loop(), threading.Event()
        _start(_turn, loop)
        try:
            with _signals.catching(self.stop):
                _start(self._work, loop, has_ended.set)
                has_ended.wait()
        except BaseException:
            self._hurry()
            has_ended.wait(2 * STUCK_AFTER)
            raise
        finally:
            loop.call_soon_threadsafe(loop.stop)
        if self._failure:
            raise self._failure

    async def run_async(self) -> None:
        """As `run`, with `async` handlers on the caller's loop. It takes no signals; cancelling it is a `stop`."""
        loop, has_ended = asyncio.get_running_loop(), asyncio.Event()
        _start(self._work, loop, lambda: loop.call_soon_threadsafe(has_ended.set))
        cancel = None
        while not has_ended.is_set():
            try:
                await has_ended.wait()
            except asyncio.CancelledError as error:
                self._runner.note_cancelled_run()
                self._hurry() if cancel else self.stop()
                cancel = error
        if failure := self._failure or cancel:
            raise failure

    def stop(self) -> None:
        """From any thread. Jobs that have begun are finished and the others released, and then `run` returns."""
        self._grace_ends_at = min(self._grace_ends_at, time.monotonic() + self._grace)
        self._claims.stop()

    def _hurry(self) -> None:
        self._grace_ends_at = -math.inf
        self.stop()

    def _fail(self, error: BaseException) -> None:
        self._failure = self._failure or error
        self.stop()

    def _guarded(self, task: Callable[..., object], *args: object) -> None:
        try:
            task(*args)
        except BaseException as error:
            self._fail(error)

    def _work(self, loop: asyncio.AbstractEventLoop, on_end: Callable[[], object]) -> None:
        try:
            self._runner.open(self._claims, loop, self._fail)
            self._add_thread()
            _start(self._guarded, self._watch)
            reporter = _start(self._guarded, self._claims.report)
            self._guarded(self._claims.fetch, self._preparation)
            reporter.join()
        except BaseException as error:
            self._fail(error)
        finally:
            self._runner.close()
            on_end()

    def _add_thread(self) -> None:
        self._idle.append(None)
        try:
            _start(self._guarded, self._serve)
        except RuntimeError:
            self._idle.pop()
            raise

    def _serve(self) -> None:
        while job := self._claims.begin():
            self._idle.pop()
            # One thread is kept in reserve, unless the system has no more.
            if not self._idle and self._runner.takes_thread(job):
                with contextlib.suppress(RuntimeError):
                    self._add_thread()
            try:
                report = self._runner.run(job)
            except BaseException:
                self._claims.end(job, None)
                raise
            self._idle.append(None)
            if report:
                self._claims.end(job, report, begins_next=True)

    def _watch(self) -> None:
        while (jobs := self._claims.running()) is not None:
            now = time.monotonic()
            for job in jobs:
                if job._stop is None:
                    self._stop_if_due(job, now)
                elif now > job._stopped_at + STUCK_AFTER and self._claims.end(job, None):
                    self._note_stuck(job)
            time.sleep(LOOK_PAUSE)

    def _stop_if_due(self, job: Job, now: float) -> None:
        if now >= job._times_out_at:
            job._stop = "timeout"
            log.error("the job %r has timed out in attempt %d\n%s", job.id, job.attempt, job._where())
            _start(self._on_timeout, job)
        elif now >= self._grace_ends_at:
            job._stop = "shutdown"
        elif job._interrupt and now >= job._cancelled_at + CANCEL_GRACE:
            job._stop = "cancel"
        else:
            return
        job._stopped_at = now
        job._note_cancel()
        if job._interrupt:
            job._interrupt()

    def _on_timeout(self, job: Job) -> None:
        """For tasks. It is called on a thread of its own."""

    def _note_stuck(self, job: Job) -> None:
        log.error("the job %r is stuck, and no longer counts towards the concurrency\n%s", job.id, job._where())
        self._stuck = {other for other in self._stuck if not other._has_ended} | {job}
        if len(self._stuck) >= self._most_stuck:
            self._fail(RuntimeError(f"{len(self._stuck)} jobs are stuck, and only a restart can end them"))


def _start(task: Callable[..., object], *args: object) -> threading.Thread:
    thread = threading.Thread(target=task, args=args, name="ztick", daemon=True)
    thread.start()
    return thread


def _turn(loop: asyncio.AbstractEventLoop) -> None:
    while not loop.is_closed():
        # A task that a handler has started may raise these, which leave the loop before they reach the handler.
        with contextlib.suppress(SystemExit, KeyboardInterrupt):
            loop.run_forever()
            close_loop(loop)
