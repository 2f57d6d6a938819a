"""The way to the leader for threads.

Each request has a connection to itself while it lasts. So there is no lock that a stuck request, a signal handler or a
fork could find taken.
"""

import contextlib
import os
import socket
import ssl
import time
from collections import deque
from typing import TypeVar

from ._requests import Call, Reply, ReplyReader, Request, Tries, tagged, unanswered
from ._settings import CONNECT_TIMEOUT, Settings, check_greeting, check_tls, host_and_port, tune

MOST_IDLE = 32
READ_BYTES = 2**16

T = TypeVar("T")


class Connection:
    def __init__(self, address: str, settings: Settings, timeout: float) -> None:
        host, port = host_and_port(address)
        self.address, self._pid, self._reader = address, os.getpid(), ReplyReader()
        self._socket = socket.create_connection((host, port), timeout)
        try:
            tune(self._socket)
            if settings.tls:
                self._socket = settings.tls.wrap_socket(self._socket, server_hostname=host)
            self._socket.sendall(settings.greeting)
            with self._socket.makefile("rb") as lines:
                check_greeting(address, lines.readline(1024))
        except BaseException as error:
            self.close()
            if isinstance(error, OSError):
                check_tls(address, error)
            raise

    def __del__(self) -> None:
        # An app's connections last as long as the app, which nobody closes.
        if hasattr(self, "_socket"):
            self.close()

    def has_ended(self) -> bool:
        """For an idle one: whether the daemon has closed it, or a fork has given it to two processes."""
        if self._pid != os.getpid():
            return True
        self._socket.settimeout(0)
        try:
            self._socket.recv(1)
        except (BlockingIOError, ssl.SSLWantReadError):
            return False
        except OSError:
            pass
        return True

    def send(self, lines: list[bytes], timeout: float) -> None:
        self._socket.settimeout(timeout)
        self._socket.sendall(tagged(b"r", lines))

    def receive(self) -> list[Reply]:
        if not (data := self._socket.recv(READ_BYTES)):
            raise ConnectionError("the connection was closed")
        return [reply for _, reply in self._reader.feed(data)]

    def end_output(self) -> None:
        # Not the method of a TLS socket, after which it could not be read.
        with contextlib.suppress(OSError):
            socket.socket.shutdown(self._socket, socket.SHUT_WR)

    def close(self) -> None:
        self._socket.close()


class Link:
    def __init__(self, settings: Settings, patience: float, connect_timeout: float = CONNECT_TIMEOUT) -> None:
        self._settings, self._patience, self._connect_timeout = settings, patience, connect_timeout
        self._idle: deque[Connection] = deque()
        self._busy: set[Connection] = set()
        self._is_interrupted = False

    def run(self, call: Call[T]) -> T:
        try:
            request = next(call)
            while True:
                request = call.send(self.request(request))
        except StopIteration as end:
            result: T = end.value
            return result

    def request(self, request: Request) -> list[Reply]:
        # A thread's earlier calls have all ended.
        if request.writing:
            return []
        tries = Tries(request, self._settings, self._patience)
        for pause, address, lines in tries:
            if pause:
                time.sleep(pause)
            tries.note(self._exchange(address, lines, request.timeout))
        return tries.replies

    def interrupt(self) -> None:
        """From any thread: a claim that waits is answered at once, and so is any later one."""
        self._is_interrupted = True
        for connection in self._busy.copy():
            connection.end_output()

    def close(self) -> None:
        while connection := self._take_idle():
            connection.close()

    def _exchange(self, address: str, lines: list[bytes], timeout: float) -> list[Reply]:
        try:
            connection = self._connection_to(address)
        except OSError as error:
            return [unanswered("unreachable", address, error)] * len(lines)
        replies: list[Reply] = []
        self._busy.add(connection)
        try:
            connection.send(lines, timeout)
            if self._is_interrupted:
                connection.end_output()
            while len(replies) < len(lines):
                replies += connection.receive()
            return replies
        except OSError as error:
            # The others are probably no better.
            self.close()
            return replies + [unanswered("outcome_unknown", address, error)] * (len(lines) - len(replies))
        finally:
            self._busy.discard(connection)
            # Replies that nobody has read would be taken for those of the next request.
            if len(replies) < len(lines) or len(self._idle) >= MOST_IDLE:
                connection.close()
            else:
                self._idle.append(connection)

    def _connection_to(self, address: str) -> Connection:
        while connection := self._take_idle():
            if connection.address == address and not connection.has_ended():
                return connection
            connection.close()
        return Connection(address, self._settings, self._connect_timeout)

    def _take_idle(self) -> Connection | None:
        try:
            return self._idle.pop()
        except IndexError:
            return None
