"""Taking SIGINT and SIGTERM for a while, without passing that on to the children of a fork."""

import contextlib
import os
import signal
import threading
from collections.abc import Callable, Iterator
from typing import Any

STOPPING = (signal.SIGINT, signal.SIGTERM)

# The handlers to go back to.
_usual: dict[signal.Signals, Any] = {}
_forking = threading.local()


@contextlib.contextmanager
def catching(stop: Callable[[], None]) -> Iterator[None]:
    """In the main thread, the first signal calls `stop`. A second acts as usual."""
    if threading.current_thread() is not threading.main_thread():
        yield
        return

    def take_signal(*_: object) -> None:
        _restore()
        stop()

    for number in STOPPING:
        _usual[number] = signal.getsignal(number) or signal.SIG_DFL
        signal.signal(number, take_signal)
    try:
        yield
    finally:
        _restore()


def _restore() -> None:
    for number, handler in _usual.copy().items():
        signal.signal(number, handler)
    _usual.clear()


def _before_fork() -> None:
    # A signal that reached the child before it has its handlers back would be lost.
    _forking.mask = signal.pthread_sigmask(signal.SIG_BLOCK, STOPPING) if _usual else None


def _after_fork() -> None:
    if _forking.mask is not None:
        signal.pthread_sigmask(signal.SIG_SETMASK, _forking.mask)


def _in_child() -> None:
    _restore()
    _after_fork()


if hasattr(os, "register_at_fork"):
    os.register_at_fork(before=_before_fork, after_in_parent=_after_fork, after_in_child=_in_child)
