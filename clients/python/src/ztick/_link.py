"""The way to the leader: one connection, which is made again whenever that may help."""

import contextlib
import os
import socket
import ssl
import threading
import time
from dataclasses import dataclass
from typing import NamedTuple

from ._errors import ZtickError

MAY_PASS = ("standby", "unavailable", "outcome_unknown", "unreachable")
# Starts the greeting of a daemon that has no tokens, and does not trust this client without one.
DISTRUSTED = b"- ERROR auth_required "
CONNECT_TIMEOUT = 3.0
RETRY_PAUSE = 0.1
# Requests that are sent before their replies are read. With many more, both sides could wait to write.
PIPELINED = 1000


@dataclass(frozen=True)
class Settings:
    addresses: tuple[str, ...]
    greeting: bytes
    tls: ssl.SSLContext | None


class Reply(NamedTuple):
    """`code` is empty for `OK`, and `text` is what follows either."""

    code: str
    text: str
    rows: list[str]

    def checked(self) -> "Reply":
        if self.code:
            raise ZtickError(self.code, self.text)
        return self


class Connection:
    def __init__(self, address: str, settings: Settings) -> None:
        host, _, port = address.rpartition(":")
        host = host.strip("[]")
        self.pid = os.getpid()
        self.socket = socket.create_connection((host, int(port)), CONNECT_TIMEOUT)
        self.socket.setsockopt(socket.IPPROTO_TCP, socket.TCP_NODELAY, 1)
        if settings.tls:
            try:
                self.socket = settings.tls.wrap_socket(self.socket, server_hostname=host)
            except ssl.SSLCertVerificationError as error:
                raise ZtickError("misconfigured", f"cannot trust {address}: {error}; give ca") from error
            except ssl.SSLError as error:
                if error.reason == "WRONG_VERSION_NUMBER":
                    raise ZtickError("misconfigured", f"{address} does not speak TLS") from error
                raise
        self.reader = self.socket.makefile("rb")
        try:
            self.socket.sendall(settings.greeting)
            _check_greeting(address, self.reader.readline(1024))
        except BaseException:
            self.close()
            raise

    def has_ended(self) -> bool:
        """For an idle one: whether the daemon has closed it, or a fork has given it to two processes."""
        if self.pid != os.getpid():
            return True
        self.socket.settimeout(0)
        try:
            self.socket.recv(1)
        except (BlockingIOError, ssl.SSLWantReadError):
            return False
        except OSError:
            pass
        return True

    def read_reply(self) -> Reply:
        rows: list[str] = []
        while (line := self.reader.readline()).endswith(b"\n"):
            if line == b"r OK\n":
                return Reply("", "", rows)
            text = line[2:-1].decode(errors="replace")
            first, _, rest = text.partition(" ")
            if first == "OK":
                return Reply("", rest, rows)
            if first == "ERROR":
                code, _, message = rest.partition(" ")
                return Reply(code or "not_found", message or "nothing has that id", rows)
            rows.append(text)
        raise ConnectionError("the connection was closed")

    def end_output(self) -> None:
        # Not the method of a TLS socket, after which it could not be read.
        with contextlib.suppress(OSError):
            socket.socket.shutdown(self.socket, socket.SHUT_WR)

    def close(self) -> None:
        self.reader.close()
        self.socket.close()


class Link:
    def __init__(self, settings: Settings) -> None:
        self._settings = settings
        self._addresses = list(settings.addresses)
        self._connection: Connection | None = None
        self._lock = threading.Lock()
        self._pid = os.getpid()
        self._is_interrupted = False

    def request(
        self, lines: list[str], *, patience: float, timeout: float | None, may_repeat: bool = True
    ) -> list[Reply]:
        """A line whose failure may pass is sent again, for `patience` seconds from the first such failure.

        `timeout` is for each reply. Without `may_repeat`, one that may have been carried out is not sent again.
        """
        encoded = [f"r {line}\n".encode() for line in lines]
        if self._pid != os.getpid():
            # A thread that did not survive the fork may have held it.
            self._lock, self._pid = threading.Lock(), os.getpid()
        replies: list[Reply] = []
        with self._lock:
            for start in range(0, len(encoded), PIPELINED):
                part = self._insist(encoded[start : start + PIPELINED], patience, timeout, may_repeat)
                replies += part
                if any(reply.code in MAY_PASS for reply in part):
                    return replies + [Reply("unreachable", "it was not sent", [])] * (len(lines) - len(replies))
        return replies

    def interrupt(self) -> None:
        """From any thread: a claim that waits is answered at once, and so is any later one."""
        self._is_interrupted = True
        if connection := self._connection:
            connection.end_output()

    def close(self) -> None:
        connection, self._connection = self._connection, None
        if connection:
            connection.close()

    def _insist(self, lines: list[bytes], patience: float, timeout: float | None, may_repeat: bool) -> list[Reply]:
        replies = self._exchange(lines, timeout)
        give_up_at = time.monotonic() + patience
        doubtful: set[int] = set()
        while failed := [index for index, reply in enumerate(replies) if reply.code in MAY_PASS]:
            code, text, _ = replies[failed[-1]]
            self._move_on(text.split(" ")[0] if code == "standby" else None)
            if time.monotonic() >= give_up_at or (code == "outcome_unknown" and not may_repeat):
                break
            time.sleep(RETRY_PAUSE)
            doubtful.update(index for index in failed if replies[index].code == "outcome_unknown")
            for index, reply in zip(failed, self._exchange([lines[i] for i in failed], timeout), strict=True):
                replies[index] = reply
        # An earlier try may have been carried out, whatever stopped the last.
        for index in doubtful.intersection(failed):
            replies[index] = replies[index]._replace(code="outcome_unknown")
        return replies

    def _exchange(self, lines: list[bytes], timeout: float | None) -> list[Reply]:
        replies: list[Reply] = []
        address, code = self._addresses[0], "unreachable"
        try:
            if self._connection and self._connection.has_ended():
                self.close()
            connection = self._connection = self._connection or Connection(address, self._settings)
            code = "outcome_unknown"
            connection.socket.settimeout(timeout)
            connection.socket.sendall(b"".join(lines))
            if self._is_interrupted:
                connection.end_output()
            replies.extend(connection.read_reply() for _ in lines)
            # The daemon closes a connection after a line that is too long.
            if replies[-1].code == "too_large":
                self.close()
        except OSError as error:
            replies += [Reply(code, f"no answer from {address}: {error}", [])] * (len(lines) - len(replies))
        except BaseException:
            # Replies that nobody has read would be taken for those of the next request.
            self.close()
            raise
        return replies

    def _move_on(self, leader: str | None) -> None:
        self.close()
        self._addresses.append(self._addresses.pop(0))
        if leader:
            self._addresses = [leader, *(address for address in self._addresses if address != leader)]


def _check_greeting(address: str, line: bytes) -> None:
    if line == b"ERROR\n":
        raise ZtickError("auth_required", f"{address} needs a valid token; give token, or set ZTICK_TOKEN")
    if line.startswith(DISTRUSTED):
        cause = line.removeprefix(DISTRUSTED).decode(errors="replace").strip()
        raise ZtickError("auth_required", f"cannot use {address}: {cause}")
    if not line or line.startswith(b"- ERROR unavailable"):
        raise ConnectionError(line.decode(errors="replace").strip() or "the connection was closed")
    if line.startswith(b"\x15\x03"):
        raise ZtickError("misconfigured", f"{address} speaks TLS; give tls=True, or ca")
    if line != b"OK\n":
        raise ZtickError("misconfigured", f"{address} does not speak ztick's line protocol")
