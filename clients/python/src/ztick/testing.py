"""Testing tasks against the real daemon, on a clock that the test moves."""

import asyncio
import contextlib
import contextvars
import copy
import functools
import os
import shutil
import subprocess
import sysconfig
from collections.abc import Coroutine, Iterator
from dataclasses import dataclass
from datetime import datetime, timedelta
from time import monotonic
from typing import Any

from . import _rules
from ._app import App, all_apps
from ._attempts import Attempts, close_loop
from ._calls import ask
from ._claims import claim_line
from ._client import Client
from ._daemon import Daemon, in_sandbox
from ._job import Job
from ._requests import Request
from ._serving import Served
from ._words import Time, any_text, from_nanoseconds, milliseconds, moment, word

__all__ = ["Enqueued", "Failed", "Sandbox"]


@dataclass(frozen=True)
class Enqueued:
    id: str
    task: str
    arguments: dict[str, Any]
    options: dict[str, Any]


@dataclass(frozen=True)
class Failed:
    id: str
    attempt: int
    error: BaseException


class Sandbox:
    """Starts `ztick sandbox`. Until it is closed, every app enqueues there, and so does any new `Client()`.

    It runs the tasks of `apps`, or without any those of all apps. Its clock starts `at` that time.
    """

    def __init__(self, *apps: App, at: Time = "now") -> None:
        self.enqueued: list[Enqueued] = []
        """Each enqueue that has stored a job, in order."""
        self.failed: list[Failed] = []
        """Each attempt that has raised, in order."""
        self._apps = apps
        self._served: dict[str, Served] = {}
        self._attempts = Attempts(lambda job: self._served[job.rule].run(job), self._note_failure)
        with contextlib.ExitStack() as stack:
            command = [_find_program(), "sandbox", f"--at={moment(at)}"]
            process = stack.enter_context(subprocess.Popen(command, stdout=subprocess.PIPE, text=True))
            stack.callback(process.kill)
            assert process.stdout
            self.address: str = process.stdout.readline().strip()
            if not self.address:
                raise RuntimeError(f"`{' '.join(command)}` has failed; see its standard error")
            self.client = stack.enter_context(Client(self.address, token="", patience=0))
            self._daemon = Daemon(self.client._settings, self)
            stack.callback(self._daemon.link.close)
            self._loop = asyncio.new_event_loop()
            stack.callback(close_loop, self._loop)
            in_sandbox.append(self._daemon)
            stack.callback(in_sandbox.remove, self._daemon)
            stack.callback(_set_address, os.environ.get("ZTICK_ADDR"))
            _set_address(self.address)
            self._declare()
            self._cleanup = stack.pop_all()

    def __enter__(self) -> "Sandbox":
        return self

    def __exit__(self, *_: object) -> None:
        self.close()

    def close(self) -> None:
        self._cleanup.close()

    @property
    def now(self) -> datetime:
        return from_nanoseconds(self._move("now"))

    def advance(self, time: timedelta | str | datetime = "0s") -> None:
        """Moves the clock by a duration, or to a time. On the way it runs each task as it falls due, in this thread."""
        with contextlib.suppress(RuntimeError):
            if asyncio.get_running_loop() and any(one.is_async for one in self._served.values()):
                raise TypeError("async tasks cannot run while this call holds up the event loop; await aadvance")
        for job in self._due_jobs(time):
            context = contextvars.copy_context()
            begun = context.run(self._attempts.begin, job)
            self._report(
                job,
                begun if isinstance(begun, str) else context.run(self._loop.run_until_complete, _in_time(job, begun)),
            )

    async def aadvance(self, time: timedelta | str | datetime = "0s") -> None:
        """As `advance`, with async tasks on the test's own loop."""
        for job in self._due_jobs(time):
            context, off_loop = contextvars.copy_context(), self._served[job.rule].off_loop
            begin = functools.partial(context.run, functools.partial(self._attempts.begin, job))
            begun = await off_loop(begin)() if off_loop else begin()
            self._report(
                job, begun if isinstance(begun, str) else await context.run(asyncio.create_task, _in_time(job, begun))
            )

    def _due_jobs(self, time: timedelta | str | datetime) -> Iterator[Job]:
        if isinstance(time, datetime):
            target = moment(time)
        elif isinstance(time, timedelta) and time < timedelta(0):
            raise ValueError("the clock does not go back")
        else:
            span = time.removeprefix("+") if isinstance(time, str) else time
            target = str(self._move("now") + round(milliseconds(span) * 1000) * 1000)
        now, before = self._move("now"), None
        while now != before:
            self._declare()
            before = now
            while self._served and (rows := self._ask(claim_line(list(self._served), lease="1d", worker="sandbox"))):
                yield Job(rows[0])
                self._declare()
                # This waits until the jobs that need that one have been let go, or have failed.
                self._move("now")
            now = self._move(target)

    def _move(self, target: str) -> int:
        """As far towards `target` as nothing happens. Returns the time."""
        return int(self._daemon.link.run(ask(f"ADVANCE {word(target)} step=true")).text)

    def _ask(self, line: str) -> list[str]:
        return self._daemon.link.run(ask(line)).rows

    def _report(self, job: Job, line: str) -> None:
        if job._stop or (line.startswith("DONE") and monotonic() > job._times_out_at):
            error = TimeoutError("it has passed its timeout")
            self.failed.append(Failed(job.id, job.attempt, error))
            self._served[job.rule].on_error(job, error)
        [reply] = self._daemon.link.request(Request([line]))
        if reply.code in ("too_large", "invalid_args"):
            self._ask(f"FAIL {job._token} error={any_text(reply.text)} retry=no")
        elif reply.code != "lost":
            reply.checked()

    def _declare(self) -> None:
        """Also takes in the tasks that have been defined since."""
        served = {one.rule.id: one for app in self._apps or list(all_apps) for one in app._served(None)}
        if new := [one.rule for id, one in served.items() if id not in self._served]:
            self._daemon.link.run(_rules.declare(new, is_start=True))
        self._served.update(served)

    def _note_enqueued(self, id: str, task: str, arguments: dict[str, Any], options: dict[str, Any]) -> None:
        self.enqueued.append(Enqueued(id, task, copy.deepcopy(arguments), options))

    def _note_failure(self, job: Job, error: BaseException) -> None:
        # Ctrl-C and the likes of `pytest.fail` are for the test.
        if not isinstance(error, Exception | SystemExit | asyncio.CancelledError):
            raise error
        self.failed.append(Failed(job.id, job.attempt, error))


async def _in_time(job: Job, attempt: Coroutine[Any, Any, str]) -> str:
    task = asyncio.create_task(attempt)
    await asyncio.wait([task], timeout=min(job._times_out_at - monotonic(), 1e9))
    if not task.done():
        job._stop = "timeout"
        task.cancel()
    return await task


def _find_program() -> str:
    """The wheel `ztick-server` puts it among the environment's scripts."""
    program = shutil.which("ztick", path=sysconfig.get_path("scripts")) or shutil.which("ztick")
    if not program:
        raise RuntimeError("the sandbox needs the program ztick; install the wheel ztick-server, or put it on PATH")
    return program


def _set_address(address: str | None) -> None:
    os.environ.pop("ZTICK_ADDR", None)
    os.environ.update({"ZTICK_ADDR": address} if address else {})
