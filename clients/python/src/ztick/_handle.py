from collections.abc import Callable
from datetime import timedelta
from typing import Any, Generic, Literal, TypeVar

from . import _calls as calls
from . import _flows
from ._daemon import Daemon
from ._errors import JobFailed, ZtickError
from ._requests import Call
from ._words import Time

T = TypeVar("T", covariant=True)
Status = Literal["planned", "triggered", "executed", "failed"]
KEPT_OPTIONS = ("payload", "priority", "traceparent", *_flows.OPTIONS)
ENDED = ("executed", "failed")


class Handle(Generic[T]):
    """One job of a task. Each method has an async form, whose name starts with `a`."""

    def __init__(self, id: str, daemon: Daemon, read_result: Callable[[object], T], created: bool = False) -> None:
        self.id = id
        self.created = created
        """False if enqueuing has left a job of this id alone, and for a handle from `Task.handle`."""
        self._daemon, self._read_result = daemon, read_result

    def __repr__(self) -> str:
        return f"<Handle {self.id!r}>"

    def result(self, timeout: timedelta | float | None = None) -> T:
        """Waits for the job to end, or for `timeout` seconds. It raises `JobFailed` or `TimeoutError`."""
        if (sandbox := self._daemon.sandbox) and timeout != 0 and self.status() not in ENDED:
            sandbox.advance()
            timeout = 0
        return self._daemon.link.run(self._result(timeout))

    def status(self) -> Status | None:
        """None if there is no such job."""
        return self._daemon.link.run(self._status())

    def progress(self) -> Any:
        """What the running attempt has last said of its progress, or None."""
        return self._daemon.link.run(self._progress())

    def cancel(self) -> bool:
        """Ends the job's current run. False if it has finished, or there is no such job."""
        return self._daemon.link.run(self._cancel())

    def remove(self) -> bool:
        """Deletes the job, with its schedule. False if there is no such job."""
        return self._daemon.link.run(calls.remove(self._daemon.settings, self.id))

    def reschedule(self, at: Time) -> bool:
        """For a job that runs once. False if it has started, or there is no such job."""
        return self._daemon.link.run(self._reschedule(at))

    async def aresult(self, timeout: timedelta | float | None = None) -> T:
        if (sandbox := self._daemon.sandbox) and timeout != 0 and await self.astatus() not in ENDED:
            await sandbox.aadvance()
            timeout = 0
        return await self._daemon.async_link.run(self._result(timeout))

    async def astatus(self) -> Status | None:
        return await self._daemon.async_link.run(self._status())

    async def aprogress(self) -> Any:
        return await self._daemon.async_link.run(self._progress())

    async def acancel(self) -> bool:
        return await self._daemon.async_link.run(self._cancel())

    async def aremove(self) -> bool:
        return await self._daemon.async_link.run(calls.remove(self._daemon.settings, self.id))

    async def areschedule(self, at: Time) -> bool:
        return await self._daemon.async_link.run(self._reschedule(at))

    def _result(self, timeout: timedelta | float | None) -> Call[T]:
        job, has_ended = yield from calls.wait_for_end(self.id, timeout)
        if job is None:
            raise ZtickError("not_found", f"there is no job {self.id!r}")
        if not has_ended:
            why = f"waiting: {job['waiting']}" if "waiting" in job else f"{job['status']} for {job['execution_at']}"
            raise TimeoutError(f"the job {self.id!r} has not ended ({why})")
        if "error" in job:
            raise JobFailed(self.id, job["error"], (job.get("attempts") or [{}])[-1].get("output", ""))
        return self._read_result(job.get("result"))

    def _job(self) -> Call[dict[str, Any] | None]:
        """Unlike `get`, a wait sees a job that a transaction has only just set."""
        return calls.wait(self._daemon.settings, self.id, 0)

    def _status(self) -> Call[Status | None]:
        job = yield from self._job()
        return job["status"] if job else None

    def _progress(self) -> Call[Any]:
        job = yield from self._job()
        return (job or {}).get("running", {}).get("progress")

    def _cancel(self) -> Call[bool]:
        try:
            yield from calls.cancel(self._daemon.settings, self.id)
        except ZtickError as error:
            if error.code not in ("conflict", "not_found"):
                raise
            return False
        return True

    def _reschedule(self, at: Time) -> Call[bool]:
        job = yield from self._job()
        if job is None:
            return False
        if "cron" in job or "every" in job:
            raise ValueError(f"the job {self.id!r} repeats; to change its schedule, enqueue it again")
        kept = {name: job[name] for name in KEPT_OPTIONS if name in job}
        return (yield from calls.set_job(self._daemon.settings, self.id, at, condition="planned", **kept))
