import inspect
import itertools
import secrets
import weakref
from collections.abc import Callable, Coroutine, Iterable, Iterator
from datetime import timedelta
from types import FunctionType, MethodType
from typing import TYPE_CHECKING, Any, ParamSpec, Protocol, TypeVar, overload

from . import _enqueuing, _flows, _rules
from ._async_client import AsyncClient
from ._batch import Batch
from ._calls import get, set_line
from ._client import Client
from ._daemon import Daemon, in_sandbox
from ._enqueuing import Enqueuing
from ._errors import ZtickError
from ._handle import Handle
from ._hooks import Hooks, as_around, check_is_plain
from ._job import Job, current_job
from ._requests import Call
from ._serving import Served, TaskWorker
from ._task import Declaration, Task
from ._worker import Worker

if TYPE_CHECKING:
    from typing_extensions import Unpack

P = ParamSpec("P")
T = TypeVar("T")
EnqueueHook = TypeVar("EnqueueHook", bound=Callable[[Enqueuing[Any]], object])
RunHook = TypeVar("RunHook", bound=Callable[[Job], object])
ErrorHook = TypeVar("ErrorHook", bound=Callable[[Job, Exception], object])

# The members of a batch are stored so many at a time, so that they need not all be in memory.
MEMBERS_AT_ONCE = 1000

# As an ordered set.
all_apps: weakref.WeakKeyDictionary["App", None] = weakref.WeakKeyDictionary()


class Decorator(Protocol):
    @overload
    def __call__(self, function: Callable[P, Coroutine[Any, Any, T]], /) -> Task[P, Coroutine[Any, Any, T], T]: ...
    @overload
    def __call__(self, function: Callable[P, T], /) -> Task[P, T, T]: ...


class App:
    """The tasks of an application. Without a `client`, it makes one at its first request.

    `schema` is that of the daemon's tables, for enqueuing in a transaction.
    """

    def __init__(self, name: str, client: Client | AsyncClient | None = None, *, schema: str = "ztick") -> None:
        if not name:
            raise ValueError("an app needs a name")
        self.name = name
        self._own_daemon = Daemon(client._settings) if client else None
        self._schema, self._hooks = schema, Hooks()
        self._tasks: dict[str, Task[Any, Any, Any]] = {}
        all_apps[self] = None

    @overload
    def task(self, function: Callable[P, Coroutine[Any, Any, T]], /) -> Task[P, Coroutine[Any, Any, T], T]: ...
    @overload
    def task(self, function: Callable[P, T], /) -> Task[P, T, T]: ...
    @overload
    def task(self, /, **options: "Unpack[Declaration]") -> Decorator: ...
    def task(self, function: Any = None, /, **options: "Unpack[Declaration]") -> Any:
        """Makes a function a task: `@app.task`, or with options `@app.task(retries=5)`."""
        return self._add(function, options) if function else lambda function: self._add(function, options)

    def around_enqueue(self, hook: EnqueueHook) -> EnqueueHook:
        """For a function of an `Enqueuing` that yields once, or returns a context manager."""
        self._hooks.around_enqueue.append(as_around(hook))
        return hook

    def around_run(self, hook: RunHook) -> RunHook:
        """For a function of a `Job` that yields once, or returns a context manager."""
        self._hooks.around_run.append(as_around(hook))
        return hook

    def on_error(self, hook: ErrorHook) -> ErrorHook:
        """For a function that is given the job and the exception, whenever a task raises one or times out."""
        check_is_plain(hook)
        self._hooks.on_error.append(hook)
        return hook

    def enqueue_many(self, calls: Iterable[Enqueuing[T]]) -> list[Handle[T]]:
        """Takes what `Task.prepare` gives. If the daemon refuses some, a `BatchError` says which were stored."""
        enqueuings, daemon = _checked(calls), self._daemon
        with self._hooks.enqueuing(enqueuings):
            return daemon.link.run(_enqueuing.store(daemon, enqueuings, are_many=True))

    async def aenqueue_many(self, calls: Iterable[Enqueuing[T]]) -> list[Handle[T]]:
        enqueuings, daemon = _checked(calls), self._daemon
        with self._hooks.enqueuing(enqueuings):
            return await daemon.async_link.run(_enqueuing.store(daemon, enqueuings, are_many=True))

    def enqueue_batch(
        self, members: Iterable[Enqueuing[Any]], *, after: Enqueuing[T] | None = None, name: str | None = None
    ) -> Batch[T]:
        """Enqueues the members as one batch, and last `after`, which needs it. All are what `Task.prepare` gives.

        If a member is refused, this raises, and `after` is not enqueued.
        """
        name, daemon = self._batch_name(name), self._daemon
        last = _needing(after, name) if after else None
        for some in _as_members(members, name):
            daemon.link.run(_check_are_members(daemon, self.enqueue_many(some), name))
        return Batch(name, daemon, self._handle, self.enqueue_many([last])[0] if last else None)

    async def aenqueue_batch(
        self, members: Iterable[Enqueuing[Any]], *, after: Enqueuing[T] | None = None, name: str | None = None
    ) -> Batch[T]:
        name, daemon = self._batch_name(name), self._daemon
        last = _needing(after, name) if after else None
        for some in _as_members(members, name):
            await daemon.async_link.run(_check_are_members(daemon, await self.aenqueue_many(some), name))
        return Batch(name, daemon, self._handle, (await self.aenqueue_many([last]))[0] if last else None)

    def batch(self, name: str) -> Batch[Any]:
        """The batch of that name, whoever has enqueued it."""
        return Batch(_flows.one_name(name), self._daemon, self._handle, None)

    def needs(self) -> list[Handle[Any]]:
        """In a running task: the handles of the jobs that it needs, in the order that they were given."""
        return [self._handle(id) for id in current_job().needs]

    def worker(
        self,
        tasks: Iterable[Task[Any, Any, Any] | str] | None = None,
        *,
        concurrency: int = 8,
        lease: timedelta | str = "30s",
        grace: timedelta | str | None = "25s",
        name: str | None = None,
    ) -> Worker:
        """A worker for these tasks, or for all. It sets their rules and schedules when it starts."""
        names = None if tasks is None else [task if isinstance(task, str) else task.name for task in tasks]
        served = self._served(names)
        return TaskWorker(self._client(), served, concurrency=concurrency, lease=lease, grace=grace, name=name)

    def prune(self, *, dry_run: bool = False) -> list[str]:
        """Removes the rules and schedules of tasks that this app no longer has, and returns their ids."""
        if not self._tasks:
            raise ValueError(f"the app {self.name!r} has no tasks; import the modules that have them")
        with self._client() as client:
            kept = {task._rule.id for task in self._tasks.values()}
            return _rules.prune(client, _rules.escape(self.name), kept, dry_run)

    @property
    def _daemon(self) -> Daemon:
        if in_sandbox:
            return in_sandbox[-1]
        self._own_daemon = self._own_daemon or Daemon(Client()._settings)
        return self._own_daemon

    def _add(self, function: Any, options: Declaration) -> Task[Any, Any, Any]:
        if not callable(function):
            raise TypeError(f"a task's name is given as name={function!r}")
        if not isinstance(inspect.unwrap(function), FunctionType | MethodType):
            raise TypeError(f"a task is a function, and {function!r} is none")
        task: Task[Any, Any, Any] = Task(self, function, options)
        if other := self._tasks.get(task.name):
            where = f"in {other._function.__module__} and in {function.__module__}"
            raise ValueError(f"two tasks are named {task.name!r}, {where}; give one of them name=")
        self._tasks[task.name] = task
        return task

    def _batch_name(self, given: str | None) -> str:
        return f"{_rules.escape(self.name)}.batch.{secrets.token_hex(8)}" if given is None else _flows.one_name(given)

    def _handle(self, id: str) -> Handle[Any]:
        """The result of a job that is none of this app's tasks is read as plain JSON."""
        task = next((task for task in self._tasks.values() if id.startswith(f"{task._rule.id}.")), None)
        return task.handle(id) if task else Handle(id, self._daemon, lambda result: result)

    def _client(self) -> Client:
        return Client._with(self._daemon.settings)

    def _served(self, names: list[str] | None) -> list[Served]:
        if unknown := set(names or ()).difference(self._tasks):
            raise ValueError(f"the app {self.name!r} has no task {min(unknown)!r}, only {', '.join(self._tasks)}")
        tasks = [task for name, task in self._tasks.items() if names is None or name in names]
        # A bad annotation then stops the worker at its start.
        return [Served(task._rule, task._run, task._is_async, self._hooks.tell) for task in tasks if task._conversion]


def _as_members(calls: Iterable[Enqueuing[Any]], name: str) -> Iterator[list[Enqueuing[Any]]]:
    members = (Enqueuing(call.task, call.arguments, {**call.options, "batch": name}) for call in map(_prepared, calls))
    while some := list(itertools.islice(members, MEMBERS_AT_ONCE)):
        yield some


def _check_are_members(daemon: Daemon, handles: list[Handle[Any]], name: str) -> Call[None]:
    """An unfinished job with a member's id is left alone, and may be in no batch or in another."""
    for handle in handles:
        if not handle.created and ((yield from get(daemon.settings, handle.id)) or {}).get("batch") != name:
            raise ZtickError("conflict", f"the job {handle.id!r} exists already, and is not in the batch {name!r}")


def _needing(call: Enqueuing[T], name: str) -> Enqueuing[T]:
    batches = [*_flows.names(_prepared(call).options.get("needs_batch")), name]
    last = Enqueuing(call.task, call.arguments, {**call.options, "needs_batch": batches})
    # So that a mistake in it is found before any member is stored, unless a hook is yet to complete it.
    if not call.task._app._hooks.around_enqueue:
        set_line(**last._job())
    return last


def _prepared(call: Enqueuing[T]) -> Enqueuing[T]:
    if not isinstance(call, Enqueuing):
        raise TypeError(f"expected what task.prepare(...) gives, not {call!r}")
    return call


def _checked(calls: Iterable[Enqueuing[T]]) -> list[Enqueuing[T]]:
    enqueuings = list(map(_prepared, calls))
    if any(enqueuing.options.get("connection") is not None for enqueuing in enqueuings):
        raise ValueError("enqueue_many takes no connection; in a transaction, enqueue one by one")
    return enqueuings
