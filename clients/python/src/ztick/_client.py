import functools
import os
import ssl
from collections.abc import Callable, Iterator
from typing import Any, Concatenate, ParamSpec, TypeVar

from . import _calls as calls
from ._link import Link
from ._requests import Call, Reply, Request
from ._settings import Settings

P = ParamSpec("P")
T = TypeVar("T")


def _method(call: Callable[Concatenate[Settings, P], Call[T]]) -> Callable[Concatenate["Client", P], T]:
    @functools.wraps(call)
    def method(self: "Client", /, *args: P.args, **kwargs: P.kwargs) -> T:
        return self._link.run(call(self._settings, *args, **kwargs))

    return method


def _iterator(
    call: Callable[Concatenate[Settings, P], calls.Pages],
) -> Callable[Concatenate["Client", P], Iterator[dict[str, Any]]]:
    @functools.wraps(call)
    def method(self: "Client", /, *args: P.args, **kwargs: P.kwargs) -> Iterator[dict[str, Any]]:
        pages = call(self._settings, *args, **kwargs)
        step = calls.next_step(pages, None)
        while step is not None:
            replies: list[Reply] = []
            if isinstance(step, Request):
                replies = self._link.request(step)
            else:
                yield from step
            step = calls.next_step(pages, replies)

    return method


class Client:
    """Talks to a daemon, or to the leader of a group. It connects when needed, and threads may share it.

    `address` is `host:port`, or several with commas. It defaults to `ZTICK_ADDR`, and `token` to `ZTICK_TOKEN`.
    `ca` is the file of a private authority, and turns `tls` on. While no leader answers, a request is tried
    again for `patience` seconds.
    """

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
        self._link = Link(self._settings, patience)

    @classmethod
    def _with(cls, settings: Settings) -> "Client":
        client = cls.__new__(cls)
        client._settings, client._link = settings, Link(settings, settings.patience)
        return client

    def __enter__(self) -> "Client":
        return self

    def __exit__(self, *_: object) -> None:
        self.close()

    def close(self) -> None:
        self._link.close()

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
