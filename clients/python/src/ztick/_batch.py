"""A batch of tasks' jobs."""

from collections.abc import Callable
from typing import Any, Generic, TypeVar

from . import _calls as calls
from ._async_client import AsyncClient
from ._client import Client
from ._daemon import Daemon
from ._handle import Handle
from ._requests import Call

T = TypeVar("T", covariant=True)
STATUSES = ("planned", "triggered", "executed", "failed")


class Batch(Generic[T]):
    """The jobs that have one `batch`. Each method has an async form, whose name starts with `a`."""

    def __init__(
        self, name: str, daemon: Daemon, handle: Callable[[str], Handle[Any]], after: Handle[T] | None
    ) -> None:
        self.name = name
        self._daemon, self._handle, self._after = daemon, handle, after

    def __repr__(self) -> str:
        return f"<Batch {self.name!r}>"

    @property
    def after(self) -> Handle[T]:
        """The job that `App.enqueue_batch` has set to run after the batch."""
        if self._after is None:
            raise AttributeError(f"the batch {self.name!r} was not enqueued here with after=")
        return self._after

    def counts(self) -> dict[str, int]:
        """How many members have each status."""
        return self._daemon.link.run(self._counts())

    def handles(self) -> list[Handle[Any]]:
        """Of the members, in the order of their ids."""
        with Client._with(self._daemon.settings) as client:
            return [self._handle(job["id"]) for job in client.jobs(batch=self.name)]

    async def acounts(self) -> dict[str, int]:
        return await self._daemon.async_link.run(self._counts())

    async def ahandles(self) -> list[Handle[Any]]:
        async with AsyncClient._with(self._daemon.settings) as client:
            return [self._handle(job["id"]) async for job in client.jobs(batch=self.name)]

    def _counts(self) -> Call[dict[str, int]]:
        batch = yield from calls.batch(self._daemon.settings, self.name)
        return {status: batch[status] if batch else 0 for status in STATUSES}
