"""Requests, their replies, and when they are sent again. Nothing here does I/O."""

import math
import time
from collections.abc import Generator, Iterator
from typing import NamedTuple, TypeVar

from ._errors import ZtickError
from ._flows import Writing
from ._settings import Settings

MAY_PASS = ("standby", "unavailable", "outcome_unknown", "unreachable")
REPLY_TIMEOUT = 10.0
RETRY_PAUSE = 0.1
# Lines that are sent before their replies are read. With many more, both sides could wait to write.
PIPELINED = 1000
# The daemon closes the connection after a longer line. This leaves room for the request id.
LINE_BYTES = 2**20 - 32

T = TypeVar("T")


class Request(NamedTuple):
    lines: list[str]
    timeout: float = REPLY_TIMEOUT
    """For how long the daemon may be silent."""
    may_repeat: bool = True
    """Whether a line is sent again that may have been carried out."""
    is_slow: bool = False
    """It takes as long as there are jobs, and so should hold up no other request."""
    writing: Writing | None = None
    """A call that sets jobs begins with this and no lines. It is answered once the earlier calls that it needs are."""


class Reply(NamedTuple):
    """`code` is empty for `OK`, and `text` is what follows either."""

    code: str
    text: str
    rows: list[str]

    @property
    def is_left_alone(self) -> bool:
        """Whether it says only that the condition of a write has kept the job that was there."""
        return self.code == "conflict" and self.text.endswith((" exists already", " not finished", " started already"))

    def checked(self) -> "Reply":
        if self.code:
            raise ZtickError(self.code, self.text)
        return self


Call = Generator[Request, list[Reply], T]
"""A conversation with the daemon, which a `Link` or an `AsyncLink` carries out. It is sent a reply for each line."""

OK = Reply("", "", [])
NOT_SENT = Reply("unreachable", "it was not sent", [])
TOO_LONG = Reply("too_large", "the request is longer than the limit of 1 MiB", [])


class ReplyReader:
    def __init__(self) -> None:
        self._unfinished = b""
        self._rows: dict[str, list[str]] = {}

    def feed(self, data: bytes) -> Iterator[tuple[str, Reply]]:
        """The replies that `data` completes, each with its request id."""
        *lines, self._unfinished = (self._unfinished + data).split(b"\n")
        for line in lines:
            tag, _, text = line.decode(errors="replace").partition(" ")
            if text == "OK" and not self._rows:
                yield tag, OK
            elif text.startswith("OK"):
                yield tag, Reply("", text[3:], self._rows.pop(tag, []))
            elif text.startswith("ERROR"):
                code, _, message = text[6:].partition(" ")
                yield tag, Reply(code or "not_found", message or "nothing has that id", self._rows.pop(tag, []))
            else:
                self._rows.setdefault(tag, []).append(text)


class Tries:
    """A line whose failure may pass is sent again, for `patience` seconds from the first such failure.

    Iterating gives each try: the pause before it, the address and the lines. `note` takes what has come of it.
    """

    def __init__(self, request: Request, settings: Settings, patience: float) -> None:
        self._lines = [line.encode() for line in request.lines]
        self._may_repeat, self._settings, self._patience = request.may_repeat, settings, patience
        self._sent: list[int] = []
        self.replies = [TOO_LONG if len(line) > LINE_BYTES else NOT_SENT for line in self._lines]

    def __iter__(self) -> Iterator[tuple[float, str, list[bytes]]]:
        unsent = [index for index, reply in enumerate(self.replies) if reply is NOT_SENT]
        for start in range(0, len(unsent), PIPELINED):
            self._sent, pause, give_up_at = unsent[start : start + PIPELINED], 0.0, math.inf
            while True:
                address = self._settings.addresses[0]
                yield pause, address, [self._lines[index] for index in self._sent]
                if not self._sent:
                    break
                code, text, _ = self._last_failure
                self._settings.move_on(address, text.split(" ")[0] if code == "standby" else None)
                pause, give_up_at = RETRY_PAUSE, min(give_up_at, time.monotonic() + self._patience)
                if time.monotonic() >= give_up_at or (code == "outcome_unknown" and not self._may_repeat):
                    return

    def note(self, replies: list[Reply]) -> None:
        failed = []
        for index, reply in zip(self._sent, replies, strict=True):
            if reply.code in MAY_PASS:
                failed.append(index)
                self._last_failure = reply
                # An earlier try may have been carried out, whatever has stopped this one.
                if self.replies[index].code == "outcome_unknown":
                    reply = reply._replace(code="outcome_unknown")
            self.replies[index] = reply
        self._sent = failed


def tagged(tag: bytes, lines: list[bytes]) -> bytes:
    return b"".join([b"%b %b\n" % (tag, line) for line in lines])


def unanswered(code: str, address: str, error: Exception) -> Reply:
    return Reply(code, f"no answer from {address}: {error}", [])
