"""A worker's threads: one claims, one reports and extends, and the others run the handler."""

import asyncio
import inspect
import logging
import os
import signal
import socket
import threading
import time
from collections import deque
from collections.abc import Awaitable, Callable, Sequence
from datetime import timedelta

from . import _reports
from ._client import Client
from ._errors import Snooze, ZtickError
from ._job import Job
from ._link import MAY_PASS, Link, Reply
from ._words import duration, options, word

CLAIM_WAIT = 10
REPLY_TIMEOUT = 5.0
RETRY_PAUSE = 0.2
# Between extensions, unless the lease needs them sooner. They also bring news of a cancel.
EXTEND_PAUSE = 1.0
# It claims ahead as many jobs as it has finished in this time, and releases those that then wait too long.
PACE_SPAN = 0.05
MOST_AHEAD = 1000
LONGEST_WAIT = 1.0

log = logging.getLogger("ztick")


class Worker:
    """Claims the due jobs of a rule whose runner is `worker`, or of several, and calls `handler` for each.

    What a handler returns is the result, and one that raises has failed. It may be `async`.
    """

    def __init__(
        self,
        client: Client,
        rule: str | Sequence[str],
        handler: Callable[[Job], object],
        *,
        concurrency: int = 1,
        lease: timedelta | str = "30s",
        name: str | None = None,
    ) -> None:
        if concurrency < 1:
            raise ValueError("concurrency is at least 1")
        if inspect.isgeneratorfunction(handler) or inspect.isasyncgenfunction(handler):
            raise TypeError("a handler cannot yield, since calling it would then run nothing")
        name = name or f"{socket.gethostname()}:{os.getpid()}"
        rules = " also=".join(map(word, [rule] if isinstance(rule, str) else rule))
        if not rules:
            raise ValueError("a worker needs a rule")
        self._claim = f"CLAIM {rules}{options(wait=f'{CLAIM_WAIT}s', lease=duration(lease), worker=name)}"
        self._rule, self._handler, self._concurrency = rule, handler, concurrency
        self._patience = client._patience
        self._claims, self._updates = Link(client._settings), Link(client._settings)
        self._loop: asyncio.AbstractEventLoop | None = None
        self._failure: BaseException | None = None
        self._is_stopping = self._is_cut_off = self._has_claimed_all = self._has_left_out_result = False
        self._extend_pause = EXTEND_PAUSE
        # The lock guards all that follows.
        self._lock = threading.RLock()
        self._has_room, self._has_jobs, self._has_news = (threading.Condition(self._lock) for _ in range(3))
        self._waiting: deque[Job] = deque()
        self._running: set[Job] = set()
        self._reports: list[tuple[Job, str]] = []
        self._finished: deque[float] = deque(maxlen=MOST_AHEAD)

    def run(self) -> None:
        """Works until `stop`, or in the main thread until SIGINT or SIGTERM. A second signal acts as usual."""
        is_main = threading.current_thread() is threading.main_thread()
        usual = {number: signal.getsignal(number) for number in (signal.SIGINT, signal.SIGTERM) if is_main}

        def restore() -> None:
            for number, handler in usual.items():
                signal.signal(number, handler)

        def take_signal(*_: object) -> None:
            restore()
            self.stop()

        for number in usual:
            signal.signal(number, take_signal)
        loop = self._loop = asyncio.new_event_loop()
        turning = _start(loop.run_forever)
        try:
            self._work()
        finally:
            restore()
            loop.call_soon_threadsafe(loop.stop)
        turning.join()
        loop.close()

    async def run_async(self) -> None:
        """As `run`, with `async` handlers on the caller's loop. It takes no signals; cancelling it is a `stop`."""
        self._loop = asyncio.get_running_loop()
        work = asyncio.ensure_future(asyncio.to_thread(self._work))
        try:
            await asyncio.shield(work)
        finally:
            self.stop()
            await work

    def stop(self) -> None:
        """From any thread. Jobs that have begun are finished and the others released, and then `run` returns."""
        with self._lock:
            self._is_stopping = True
            self._release_waiting(float("inf"))
            self._has_room.notify()
            self._has_jobs.notify_all()
        self._claims.interrupt()

    def _work(self) -> None:
        threads = []
        try:
            for task in [self._report, *[self._handle] * self._concurrency, self._fetch]:
                threads.append(_start(self._guarded, task))
        except RuntimeError:
            self._has_claimed_all = True
            self.stop()
            raise
        for thread in threads:
            thread.join()
        self._claims.close()
        self._updates.close()
        if self._failure:
            raise self._failure

    def _guarded(self, task: Callable[[], None]) -> None:
        try:
            task()
        except BaseException as error:
            self._failure = self._failure or error
            self.stop()

    def _fetch(self) -> None:
        try:
            while wanted := self._await_room():
                line = f"{self._claim} max={min(wanted, 1000)}"
                [reply] = self._send(self._claims, [line], CLAIM_WAIT + REPLY_TIMEOUT)
                if reply.code == "not_found" and " also=" not in self._claim:
                    raise ZtickError(reply.code, f"there is no rule {self._rule!r}")
                if reply.code not in MAY_PASS and reply.checked().rows:
                    self._take([Job(row) for row in reply.rows])
        finally:
            with self._lock:
                self._has_claimed_all = True
                self._has_news.notify()

    def _await_room(self) -> int:
        """How many jobs to ask for, or 0 once it stops."""
        with self._lock:
            while not self._is_stopping:
                while self._finished and self._finished[0] < time.monotonic() - PACE_SPAN:
                    self._finished.popleft()
                wanted = self._concurrency + len(self._finished) - len(self._waiting) - len(self._running)
                if wanted > 0:
                    return wanted
                self._has_room.wait()
        return 0

    def _take(self, jobs: list[Job]) -> None:
        with self._lock:
            self._extend_pause = min(EXTEND_PAUSE, jobs[0]._lease / 4)
            self._waiting.extend(jobs)
            if self._is_stopping:
                self._release_waiting(float("inf"))
            self._has_jobs.notify(len(jobs))
            self._has_news.notify()

    def _handle(self) -> None:
        while True:
            with self._lock:
                self._has_jobs.wait_for(lambda: self._waiting or self._is_stopping)
                if not self._waiting:
                    return
                job = self._waiting.popleft()
                self._running.add(job)
            report = _reports.release(job) if job._is_cancelled else self._attempt(job)
            with self._lock:
                self._running.remove(job)
                self._reports.append((job, report))
                if job._must_begin:
                    self._finished.clear()
                else:
                    self._finished.append(time.monotonic())
                self._has_news.notify()
                self._has_room.notify()

    def _attempt(self, job: Job) -> str:
        try:
            result = self._handler(job)
            if inspect.isawaitable(result) and self._loop:
                result, error = asyncio.run_coroutine_threadsafe(_outcome_of(result), self._loop).result()
                if error:
                    raise error
        except Snooze as snooze:
            return _reports.release(job, snooze.delay)
        except BaseException as error:
            report = _reports.failed(job, error)
            log.warning("the job %r has failed", job.id, exc_info=True)
            return report
        try:
            return _reports.done(job, result)
        except Exception as error:
            if not self._has_left_out_result:
                log.warning("the job %r, like any other such, succeeds without its result: %s", job.id, error)
            self._has_left_out_result = True
            return _reports.done(job)

    def _report(self) -> None:
        extended_at = answered_at = time.monotonic()
        while True:
            with self._lock:
                while not self._reports:
                    left = extended_at + self._extend_pause - time.monotonic()
                    if not (self._waiting or self._running):
                        if self._has_claimed_all:
                            return
                        self._has_news.wait()
                        extended_at = answered_at = time.monotonic()
                    elif left > 0:
                        self._has_news.wait(left)
                    else:
                        break
                held = []
                if time.monotonic() >= extended_at + self._extend_pause:
                    extended_at = time.monotonic()
                    self._release_waiting(extended_at - LONGEST_WAIT)
                    held = [*self._running, *self._waiting]
                reports, self._reports = self._reports, []
            lines = [*map(_reports.extension, held), *(line for _, line in reports)]
            replies = self._send(self._updates, lines, REPLY_TIMEOUT)
            for job, reply in zip(held, replies, strict=False):
                job._is_cancelled |= reply.code in ("cancelled", "lost")
            if not self._is_cut_off:
                answered_at = time.monotonic()
            gives_up = self._is_stopping and not self._running and time.monotonic() > answered_at + self._patience
            self._settle(reports, replies[len(held) :], gives_up)

    def _settle(self, reports: list[tuple[Job, str]], replies: list[Reply], gives_up: bool) -> None:
        for (job, line), (code, text, _) in zip(reports, replies, strict=True):
            if code in MAY_PASS and not gives_up:
                with self._lock:
                    self._reports.append((job, line))
            elif code in ("too_large", "invalid_args") and line.startswith("DONE"):
                with self._lock:
                    self._reports.append((job, _reports.refused(job, text)))
            elif code:
                log.warning("the end of the job %r may not be recorded: %s", job.id, text)

    def _release_waiting(self, claimed_before: float) -> None:
        while self._waiting and self._waiting[0]._claimed_at < claimed_before:
            job = self._waiting.popleft()
            self._reports.append((job, _reports.release(job)))
        self._has_news.notify()

    def _send(self, link: Link, lines: list[str], timeout: float) -> list[Reply]:
        """One try, and a pause if another is needed."""
        replies = link.request(lines, patience=0, timeout=timeout)
        cause = next((reply.text for reply in replies if reply.code in MAY_PASS), None)
        if cause and not self._is_cut_off and not self._is_stopping:
            log.warning("%s; trying again", cause)
        self._is_cut_off = bool(cause)
        if cause:
            time.sleep(min(RETRY_PAUSE, self._extend_pause))
        return replies


def _start(task: Callable[..., None], *args: object) -> threading.Thread:
    thread = threading.Thread(target=task, args=args, name="ztick", daemon=True)
    thread.start()
    return thread


async def _outcome_of(result: Awaitable[object]) -> tuple[object, BaseException | None]:
    """An error is returned rather than raised, since SystemExit would end the loop."""
    try:
        return await result, None
    except BaseException as error:
        return None, error
