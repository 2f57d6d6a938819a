"""One process of a pool. `_processes` is its other end."""

import asyncio
import contextlib
import contextvars
import os
import queue
import signal
import sys
import threading
from collections.abc import Callable
from multiprocessing.connection import Connection

from . import _signals
from ._attempts import Attempts, close_loop
from ._job import Job

Tell = Callable[[str, str], None]


class _RelayedJob(Job):
    def __init__(self, row: str, tell: Tell) -> None:
        super().__init__(row)
        self._tell = tell

    def log(self, line: str) -> None:
        super().log(line)
        self._tell("log", str(line))

    def progress(self, value: object) -> None:
        super().progress(value)
        self._tell("progress", self._progress or "")


def serve(descriptor: int, handler: Callable[[Job], object]) -> None:
    os.set_inheritable(descriptor, False)
    connection, lock = Connection(descriptor), threading.Lock()
    jobs: queue.SimpleQueue[Job | None] = queue.SimpleQueue()

    def tell(kind: str, value: str) -> None:
        with lock:
            connection.send((kind, value))

    def listen() -> None:
        job = None
        with contextlib.suppress(EOFError, OSError):
            while True:
                kind, row = connection.recv()
                if kind == "cancel" and job:
                    job._note_cancel()
                else:
                    jobs.put(job := _RelayedJob(row, tell) if kind == "job" else None)
        # The worker has died, so its job will be offered again.
        os.killpg(0, signal.SIGKILL)

    threading.Thread(target=listen, name="ztick", daemon=True).start()
    attempts, loop, pid = Attempts(handler), asyncio.new_event_loop(), os.getpid()
    # A service manager signals every process, and only the worker should act on that.
    with _signals.catching(lambda: None):
        tell("ready", "")
        while job := jobs.get():
            context = contextvars.Context()
            begun = context.run(attempts.begin, job)
            report = begun if isinstance(begun, str) else context.run(loop.run_until_complete, begun)
            if os.getpid() != pid:
                return
            sys.stdout.flush()
            tell("report", report)
    close_loop(loop)
