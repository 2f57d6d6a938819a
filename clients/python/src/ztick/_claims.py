"""The jobs that a worker holds. One thread claims them, and another extends their leases and reports their ends."""

import logging
import math
import os
import socket
import threading
import time
from collections import deque
from collections.abc import Callable, Sequence
from datetime import timedelta

from . import _reports
from ._errors import ZtickError
from ._job import Job
from ._link import Link
from ._requests import MAY_PASS, Call, Reply, Request
from ._settings import Settings
from ._words import duration, milliseconds, options, word

# A leader that is silent for a quarter of the lease is given up, within these bounds. A claim waits as long for a job.
SHORTEST_SILENCE = 1.0
LONGEST_SILENCE = 5.0
RETRY_PAUSE = 0.2
# Between extensions, unless the lease needs them sooner. They also bring news of a cancel.
EXTEND_PAUSE = 1.0
# It claims ahead as many jobs as it has finished in this time, and releases those that then wait too long.
PACE_SPAN = 0.05
MOST_AHEAD = 2000
LONGEST_WAIT = 1.0
# The daemon counts a timeout from when it stores the claim, which may be this much earlier than the worker hears of it.
TIMEOUT_LEAD = 0.25

Preparation = Callable[[bool], Call[None]]
"""Sets a worker's rules. It is given True at the start, and False if a rule has gone since."""

log = logging.getLogger("ztick")


def claim_line(rules: Sequence[str], **given: str) -> str:
    return f"CLAIM {' also='.join(map(word, rules))}{options(**given)}"


class Claims:
    def __init__(self, settings: Settings, rules: Sequence[str], lease: timedelta | str, name: str | None) -> None:
        if not rules:
            raise ValueError("a worker needs a rule")
        quarter = milliseconds(lease) / 4000
        self._silence = min(max(quarter, SHORTEST_SILENCE), LONGEST_SILENCE)
        self._extend_pause = min(quarter, EXTEND_PAUSE)
        self._rules, self._lease, self._name, self._patience = rules, duration(lease), name, settings.patience
        self._claims, self._updates = (Link(settings, 0, self._silence) for _ in range(2))
        self._is_cut_off = False
        # The lock guards all that follows.
        self._lock = threading.RLock()
        self._has_room, self._has_jobs, self._has_news = (threading.Condition(self._lock) for _ in range(3))
        self._is_stopping = self._has_claimed_all = False
        self._slots = 0
        self._waiting: deque[Job] = deque()
        self._running: set[Job] = set()
        self._reports: list[tuple[Job, str]] = []
        self._finished: deque[float] = deque(maxlen=MOST_AHEAD)

    def add_slots(self, count: int) -> None:
        """Changes how many jobs may run at once."""
        with self._lock:
            self._slots += count
            self._has_room.notify()
            self._has_jobs.notify()

    def begin(self) -> Job | None:
        """Waits for a job that may run now. None once the worker stops."""
        with self._lock:
            while not self._is_stopping:
                if not self._waiting or len(self._running) >= self._slots:
                    self._has_jobs.wait()
                elif (job := self._waiting.popleft())._cancelled_at < math.inf:
                    self._release(job)
                else:
                    self._running.add(job)
                    if self._waiting and len(self._running) < self._slots:
                        self._has_jobs.notify()
                    return job
        return None

    def end(self, job: Job, report: str | None, begins_next: bool = False) -> bool:
        """Frees the job's slot. Without a report, it is left to its lease. False if it had been ended already."""
        with self._lock:
            job._has_ended |= report is not None
            if job not in self._running:
                return False
            self._running.remove(job)
            # Whoever waits has been woken for an earlier report already.
            if not self._reports:
                self._has_news.notify_all()
            if report:
                self._reports.append((job, report))
            if job._must_begin:
                self._finished.clear()
            else:
                self._finished.append(time.monotonic())
            self._has_room.notify()
            if not begins_next:
                self._has_jobs.notify()
            return True

    def running(self) -> list[Job] | None:
        """The jobs that run, as soon as any job is held. None once none ever will be."""
        with self._lock:
            self._has_news.wait_for(lambda: self._waiting or self._running or self._has_claimed_all)
            return list(self._running) if self._waiting or self._running else None

    def stop(self) -> None:
        """Claims no more, and releases the jobs that have not begun."""
        with self._lock:
            self._is_stopping = True
            self._release_waiting(math.inf)
            self._has_room.notify()
            self._has_jobs.notify_all()
        self._claims.interrupt()

    def fetch(self, preparation: Preparation | None) -> None:
        """The thread that claims."""
        name = self._name or f"{socket.gethostname()}:{os.getpid()}"
        claim = claim_line(self._rules, wait=f"{self._silence * 1000:.0f}ms", lease=self._lease, worker=name)
        try:
            is_just_prepared = preparation and self._prepare(preparation, True)
            while wanted := self._await_room():
                [reply] = self._send(self._claims, [f"{claim} max={min(wanted, 1000)}"], 2 * self._silence)
                if reply.code == "not_found" and preparation and not is_just_prepared:
                    is_just_prepared = self._prepare(preparation, False)
                elif reply.code == "not_found" and len(self._rules) == 1:
                    raise ZtickError(reply.code, f"there is no rule {self._rules[0]!r}")
                elif reply.code not in MAY_PASS:
                    is_just_prepared = False
                    self._take([Job(row) for row in reply.checked().rows])
        finally:
            self._claims.close()
            with self._lock:
                self._has_claimed_all = True
                self._has_news.notify_all()

    def report(self) -> None:
        """The thread that extends and reports."""
        extended_at = answered_at = time.monotonic()
        while True:
            with self._lock:
                while not self._reports:
                    left = extended_at + self._extend_pause - time.monotonic()
                    if not (self._waiting or self._running):
                        if self._has_claimed_all:
                            return self._updates.close()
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
            replies = self._send(self._updates, lines, self._silence)
            for job, reply in zip(held, replies, strict=False):
                if reply.code == "lost" and time.monotonic() > job._times_out_at - TIMEOUT_LEAD:
                    job._times_out_at = -math.inf
                elif reply.code in ("cancelled", "lost"):
                    job._note_cancel()
            if not self._is_cut_off:
                answered_at = time.monotonic()
            gives_up = self._is_stopping and not self._running and time.monotonic() > answered_at + self._patience
            self._settle(reports, replies[len(held) :], gives_up)

    def _prepare(self, preparation: Preparation, is_start: bool) -> bool:
        while not self._is_stopping:
            try:
                self._claims.run(preparation(is_start))
                return True
            except ZtickError as error:
                if error.code not in MAY_PASS:
                    raise
                self._note_outage(error.message)
        return False

    def _await_room(self) -> int:
        """How many jobs to ask for, or 0 once it stops."""
        with self._lock:
            while not self._is_stopping:
                while self._finished and self._finished[0] < time.monotonic() - PACE_SPAN:
                    self._finished.popleft()
                wanted = self._slots + len(self._finished) - len(self._waiting) - len(self._running)
                if wanted > 0 and self._slots:
                    return wanted
                self._has_room.wait()
        return 0

    def _take(self, jobs: list[Job]) -> None:
        with self._lock:
            for job in jobs:
                # Another rule's quick jobs may have made it claim ahead.
                if job._must_begin and len(self._waiting) + len(self._running) >= self._slots:
                    self._finished.clear()
                    self._release(job)
                else:
                    self._waiting.append(job)
            if self._is_stopping:
                self._release_waiting(math.inf)
            self._has_jobs.notify()
            self._has_news.notify_all()

    def _settle(self, reports: list[tuple[Job, str]], replies: list[Reply], gives_up: bool) -> None:
        for (job, line), (code, text, _) in zip(reports, replies, strict=True):
            if code in MAY_PASS and not gives_up:
                with self._lock:
                    self._reports.append((job, line))
            elif code in ("too_large", "invalid_args") and line.startswith("DONE"):
                with self._lock:
                    self._reports.append((job, _reports.refused(job, text)))
            elif code and job._stop != "timeout":
                log.warning("the end of the job %r may not be recorded: %s", job.id, text)

    def _release_waiting(self, claimed_before: float) -> None:
        while self._waiting and self._waiting[0]._claimed_at < claimed_before:
            self._release(self._waiting.popleft())

    def _release(self, job: Job) -> None:
        self._reports.append((job, _reports.release(job)))
        self._has_news.notify_all()
        self._has_room.notify()

    def _send(self, link: Link, lines: list[str], timeout: float) -> list[Reply]:
        """One try, and a pause if another is needed."""
        replies = link.request(Request(lines, timeout))
        if cause := next((reply.text for reply in replies if reply.code in MAY_PASS), None):
            self._note_outage(cause)
        else:
            self._is_cut_off = False
        return replies

    def _note_outage(self, cause: str) -> None:
        if not self._is_cut_off and not self._is_stopping:
            log.warning("%s; trying again", cause)
        self._is_cut_off = True
        time.sleep(min(RETRY_PAUSE, self._extend_pause))
