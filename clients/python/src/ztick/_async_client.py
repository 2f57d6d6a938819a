import functools
import os
import ssl
from collections.abc import AsyncIterator, Callable, Coroutine
from typing import Any, Concatenate, ParamSpec, TypeVar

from . import _calls as calls
from ._async_link import AsyncLink
from ._requests import Call, Reply, Request
from ._settings import Settings

P = ParamSpec("P")
T = TypeVar("T")


def _method(
    call: Callable[Concatenate[Settings, P], Call[T]],
) -> Callable[Concatenate["AsyncClient", P], Coroutine[Any, Any, T]]:
    @functools.wraps(call)
    async def method(self: "AsyncClient", /, *args: P.args, **kwargs: P.kwargs) -> T:
        return await self._link.run(call(self._settings, *args, **kwargs))

    return method


def _iterator(
    call: Callable[Concatenate[Settings, P], calls.Pages],
) -> Callable[Concatenate["AsyncClient", P], AsyncIterator[dict[str, Any]]]:
    @functools.wraps(call)
    async def method(self: "AsyncClient", /, *args: P.args, **kwargs: P.kwargs) -> AsyncIterator[dict[str, Any]]:
        pages = call(self._settings, *args, **kwargs)
        step = calls.next_step(pages, None)
        while step is not None:
            replies: list[Reply] = []
            if isinstance(step, Request):
                replies = await self._link.request(step)
            else:
                for item in step:
                    yield item
            step = calls.next_step(pages, replies)

    return method


class AsyncClient:
    """As `Client`, on asyncio. Requests that overlap are pipelined, over one connection for each event loop."""

    def __init__(
        self,
        address: str | None = None,
        *,
        token: str | None = None,
        tls: bool | ssl.SSLContext = False,
        ca: str | os.PathLike[str] | None = None,
        patience: float = 15.0,
    ) -> None:
        self._settings = Settings(address, token, tls, ca, patience)
        self._link = AsyncLink(self._settings)

    @classmethod
    def _with(cls, settings: Settings) -> "AsyncClient":
        client = cls.__new__(cls)
        client._settings, client._link = settings, AsyncLink(settings)
        return client

    async def __aenter__(self) -> "AsyncClient":
        return self

    async def __aexit__(self, *_: object) -> None:
        await self.close()

    async def close(self) -> None:
        await self._link.close()

    set = _method(calls.set_job)
    set_many = _method(calls.set_many)
    get = _method(calls.get)
    batch = _method(calls.batch)
    wait = _method(calls.wait)
    jobs = _iterator(calls.jobs)
    remove = _method(calls.remove)
    run = _method(calls.run)
    cancel = _method(calls.cancel)
    retry = _method(calls.retry)
    pause_job = _method(calls.pause_job)
    resume_job = _method(calls.resume_job)
    bulk = _method(calls.bulk)
    set_rule = _method(calls.set_rule)
    update_rule = _method(calls.update_rule)
    rules = _method(calls.rules)
    remove_rule = _method(calls.remove_rule)
    pause = _method(calls.pause)
    resume = _method(calls.resume)
    hold = _method(calls.hold)
    unhold = _method(calls.unhold)
    history = _iterator(calls.history)
    forget = _method(calls.forget)
