"""Running handlers in a pool of processes, which can be killed, and whose crash fails one attempt alone."""

import asyncio
import contextlib
import logging
import math
import os
import queue
import signal
import socket
import subprocess
import threading
from collections.abc import Callable
from multiprocessing.connection import Connection

from . import _reports
from ._claims import Claims
from ._job import Job

LOOK_PAUSE = 0.05
# For a process that is no longer needed to run its exit handlers.
EXIT_GRACE = 3.0
# Tells a process that it is one of a pool, and which of its descriptors leads to the worker.
VARIABLE = "ZTICK_POOL_SOCKET"

log = logging.getLogger("ztick")


class Process:
    """`_pool_member` is its other end."""

    def __init__(self, command: list[str]) -> None:
        ours, theirs = socket.socketpair()
        with ours, theirs:
            # In a session of its own, Ctrl-C does not reach it, and a kill reaches what it has started.
            self._popen = subprocess.Popen(
                command,
                stdin=subprocess.DEVNULL,
                env={**os.environ, VARIABLE: str(theirs.fileno())},
                pass_fds=[theirs.fileno()],
                start_new_session=True,
            )
            ours.setblocking(True)
            self._connection = Connection(ours.detach())
        self.jobs = 0

    def send(self, kind: str, value: str = "") -> None:
        with contextlib.suppress(OSError):
            self._connection.send((kind, value))

    def receive(self) -> tuple[str, str]:
        """The next message. Its kind is empty if none has come for a moment, and "exit" once the process has ended."""
        with contextlib.suppress(EOFError, OSError):
            if self._connection.poll(LOOK_PAUSE):
                kind, value = self._connection.recv()
                return kind, value
            # A process that it has started may keep the connection open.
            if not self.has_ended():
                return "", ""
        self.end(EXIT_GRACE)
        status = self._popen.returncode
        return "exit", f"was killed by {signal.strsignal(-status)!r}" if status < 0 else f"exited with status {status}"

    def has_ended(self) -> bool:
        return self._popen.poll() is not None

    def end(self, grace: float) -> None:
        with contextlib.suppress(subprocess.TimeoutExpired):
            self._popen.wait(grace)
        with contextlib.suppress(ProcessLookupError, PermissionError):
            os.killpg(self._popen.pid, signal.SIGKILL)
        self._popen.wait()


class Pool:
    """Each process runs `command`, and then one job at a time. It is renewed after `max_jobs`."""

    def __init__(self, command: list[str], size: int, max_jobs: int | None) -> None:
        self._command, self._size, self._max_jobs = command, size, max_jobs or math.inf
        self._ready: queue.SimpleQueue[Process] = queue.SimpleQueue()
        # The lock guards these two.
        self._lock = threading.Lock()
        self._all: set[Process] = set()
        self._is_closed = False

    def open(self, claims: Claims, loop: asyncio.AbstractEventLoop, fail: Callable[[BaseException], None]) -> None:
        self._claims, self._fail = claims, fail
        for _ in range(self._size):
            threading.Thread(target=self._add, args=[None], name="ztick", daemon=True).start()

    def takes_thread(self, job: Job) -> bool:
        return True

    def run(self, job: Job) -> str:
        process = self._ready.get()
        if process.has_ended():
            self._replace(process)
            return _reports.release(job)
        # The loop below looks at `_stop` by itself.
        job._interrupt, is_told = lambda: None, False
        process.send("job", job._row)
        while not job._stop:
            if job._cancelled_at < math.inf and not is_told:
                process.send("cancel")
                is_told = True
            kind, value = process.receive()
            if kind == "log":
                job.log(value)
            elif kind == "progress":
                job._progress = value
            elif kind == "report":
                process.jobs += 1
                self._ready.put(process) if process.jobs < self._max_jobs else self._replace(process)
                return value
            elif kind == "exit":
                log.error("the job %r has failed in attempt %d: its process %s", job.id, job.attempt, value)
                self._replace(process)
                return _reports.failure(job, f"its process {value}")
        process.end(0)
        self._replace(process)
        return _reports.stopped(job)

    def note_cancelled_run(self) -> None:
        pass

    def close(self) -> None:
        with self._lock:
            self._is_closed = True
            processes = list(self._all)
        for process in processes:
            process.send("leave")
        for process in processes:
            process.end(EXIT_GRACE)

    def _replace(self, process: Process) -> None:
        """No job is claimed for its slot until the new process is ready."""
        self._claims.add_slots(-1)
        threading.Thread(target=self._add, args=[process], name="ztick", daemon=True).start()

    def _add(self, replaced: Process | None) -> None:
        try:
            if replaced:
                replaced.send("leave")
                replaced.end(EXIT_GRACE)
            with self._lock:
                self._all -= {replaced}
                if self._is_closed:
                    return
                self._all.add(process := Process(self._command))
            while not (message := process.receive())[0]:
                pass
            if message[0] == "exit" and not self._is_closed:
                raise RuntimeError(f"a process of the pool {message[1]} before it was ready")
            self._ready.put(process)
            self._claims.add_slots(1)
        except Exception as error:
            self._fail(error)
