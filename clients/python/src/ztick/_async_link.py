"""The way to the leader for asyncio. The requests of one event loop share a connection, and are pipelined."""

import asyncio
import contextlib
import itertools
from typing import NamedTuple, TypeVar

from ._errors import ZtickError
from ._flows import Name, Writing
from ._requests import Call, Reply, ReplyReader, Request, Tries, tagged, unanswered
from ._settings import CONNECT_TIMEOUT, Settings, check_greeting, check_tls, host_and_port, tune

T = TypeVar("T")


class _Exchange(NamedTuple):
    expected: int
    replies: list[Reply]
    done: asyncio.Future[None]


class Connection(asyncio.Protocol):
    def __init__(self, address: str, settings: Settings) -> None:
        self._address, self._loop = address, asyncio.get_running_loop()
        self._reader, self._tags = ReplyReader(), itertools.count()
        self._exchanges: dict[str, _Exchange] = {}
        self._transport: asyncio.Transport | None = None
        self._greeting = b""
        self._heard_at = 0.0
        self._is_open = False
        self._open_or_ended, self._ended = asyncio.Event(), asyncio.Event()
        self.failure: OSError | ZtickError | None = None
        """Why it has ended."""
        # `asyncio.run` cancels this task when it ends, which closes the connection.
        self.keeper = self._loop.create_task(self._keep(settings), name="ztick")

    async def exchange(self, lines: list[bytes], timeout: float) -> list[Reply]:
        await self._open_or_ended.wait()
        if isinstance(self.failure, ZtickError):
            raise self.failure
        if self.failure:
            return [unanswered("unreachable", self._address, self.failure)] * len(lines)
        assert self._transport
        tag = str(next(self._tags))
        self._exchanges[tag] = _, replies, done = _Exchange(len(lines), [], self._loop.create_future())
        self._transport.write(tagged(tag.encode(), lines))
        timer: asyncio.TimerHandle

        def check_silence() -> None:
            nonlocal timer
            if (left := self._heard_at + timeout - self._loop.time()) > 0:
                timer = self._loop.call_later(left, check_silence)
            else:
                self.end(TimeoutError("timed out"))

        timer = self._loop.call_later(timeout, check_silence)
        try:
            await done
        finally:
            timer.cancel()
            del self._exchanges[tag]
        return replies

    def data_received(self, data: bytes) -> None:
        self._heard_at = self._loop.time()
        if not self._is_open:
            self._greeting += data
            if b"\n" in data or len(self._greeting) > 1024:
                self._take_greeting()
            return
        for tag, reply in self._reader.feed(data):
            if exchange := self._exchanges.get(tag):
                exchange.replies.append(reply)
                if len(exchange.replies) == exchange.expected and not exchange.done.done():
                    exchange.done.set_result(None)

    def connection_lost(self, error: Exception | None) -> None:
        if self._greeting and not self._is_open:
            self._take_greeting()
        self.end(ConnectionError(error or "the connection was closed"))

    def end(self, failure: OSError | ZtickError) -> None:
        self.failure = self.failure or failure
        if self._transport:
            self._transport.abort()
        self._open_or_ended.set()
        self._ended.set()
        for expected, replies, done in self._exchanges.values():
            if not done.done():
                replies += [unanswered("outcome_unknown", self._address, self.failure)] * (expected - len(replies))
                done.set_result(None)

    def _take_greeting(self) -> None:
        try:
            check_greeting(self._address, self._greeting)
        except (OSError, ZtickError) as error:
            return self.end(error)
        self._is_open = True
        self._open_or_ended.set()

    async def _keep(self, settings: Settings) -> None:
        try:
            await asyncio.wait_for(self._open(settings), CONNECT_TIMEOUT)
            await self._ended.wait()
        except asyncio.TimeoutError:
            self.end(TimeoutError("timed out"))
        except (OSError, ZtickError) as error:
            self.end(error)
        finally:
            self.end(ConnectionError("the client was closed"))

    async def _open(self, settings: Settings) -> None:
        host, port = host_and_port(self._address)
        try:
            self._transport, _ = await self._loop.create_connection(lambda: self, host, port, ssl=settings.tls)
        except OSError as error:
            check_tls(self._address, error)
            raise
        tune(self._transport.get_extra_info("socket"))
        self._transport.write(settings.greeting)
        await self._open_or_ended.wait()


class AsyncLink:
    def __init__(self, settings: Settings) -> None:
        self._settings = settings
        # By event loop, address, and whether they are for slow requests.
        self._connections: dict[tuple[asyncio.AbstractEventLoop, str, bool], Connection] = {}
        # For each job and batch that calls under way set: whether all of those succeed.
        self._writes: dict[tuple[asyncio.AbstractEventLoop, Name], asyncio.Future[bool]] = {}

    async def run(self, call: Call[T]) -> T:
        with contextlib.ExitStack() as ending:
            try:
                request = next(call)
                if request.writing:
                    await self._take_turn(request.writing, ending)
                    request = call.send([])
                while True:
                    request = call.send(await self.request(request))
            except StopIteration as end:
                result: T = end.value
        return result

    async def _take_turn(self, writing: Writing, ending: contextlib.ExitStack) -> None:
        """Waits for the earlier calls that set what these jobs need. Later calls wait for this one until `ending`."""
        loop = asyncio.get_running_loop()
        needs = {need for write in writing.writes for need in write.needs}
        earlier = {need: self._writes[loop, need] for need in needs if (loop, need) in self._writes}
        own = {name: loop.create_future() for write in writing.writes for name in write.gives}
        for name, is_set in own.items():
            self._note((loop, name), is_set)

        @ending.callback
        def end() -> None:
            for name, is_set in own.items():
                is_set.set_result(writing.has_ended and name not in writing.unset)

        writing.unset.update([need for need, is_set in earlier.items() if not await asyncio.shield(is_set)])

    def _note(self, key: tuple[asyncio.AbstractEventLoop, Name], is_set: asyncio.Future[bool]) -> None:
        if key in self._writes:
            is_set = asyncio.ensure_future(_both(self._writes[key], is_set))
        self._writes[key] = is_set
        is_set.add_done_callback(lambda done: self._writes.pop(key) if self._writes.get(key) is done else None)

    async def request(self, request: Request) -> list[Reply]:
        tries = Tries(request, self._settings, self._settings.patience)
        for pause, address, lines in tries:
            if pause:
                await asyncio.sleep(pause)
            tries.note(await self._connection_to(address, request.is_slow).exchange(lines, request.timeout))
        return tries.replies

    async def close(self) -> None:
        for (loop, *_), connection in self._connections.copy().items():
            if loop is asyncio.get_running_loop():
                connection.end(ConnectionError("the client was closed"))
                connection.keeper.cancel()
                await asyncio.wait([connection.keeper])

    def _connection_to(self, address: str, is_slow: bool) -> Connection:
        key = (asyncio.get_running_loop(), address, is_slow)
        connection = self._connections.get(key)
        if not connection or connection.failure:
            for other, old in self._connections.copy().items():
                if old.failure or other[0].is_closed():
                    self._connections.pop(other, None)
            connection = self._connections[key] = Connection(address, self._settings)
        return connection


async def _both(earlier: asyncio.Future[bool], later: asyncio.Future[bool]) -> bool:
    return await asyncio.shield(earlier) & await asyncio.shield(later)
