import asyncio
import contextlib
import contextvars
import copy
import functools
import inspect
from collections.abc import Awaitable, Callable
from datetime import timedelta
from typing import TYPE_CHECKING, Any, Generic, ParamSpec, TypedDict, TypeVar

from . import _enqueuing, _rules, _transactions
from ._enqueuing import Enqueuing, Options
from ._handle import Handle
from ._job import Job
from ._words import Time

if TYPE_CHECKING:
    from typing_extensions import Unpack

    from ._app import App
    from ._conversion import Conversion

P = ParamSpec("P")
R = TypeVar("R")
T = TypeVar("T")


class Schedule(TypedDict, total=False):
    cron: str
    every: timedelta | str
    tz: str
    until: Time
    jitter: timedelta | str
    missed: str


class Declaration(Schedule, total=False):
    """What `App.task` takes: a name, a schedule, a usual priority, and the options of a rule."""

    name: str
    priority: int
    retries: int
    backoff: timedelta | str
    max_backoff: timedelta | str
    timeout: timedelta | str
    concurrency: int
    key_concurrency: int
    rate: str
    key_rate: str
    max_late: timedelta | str
    delivery: str
    on_failure: str
    on_success: str


class Task(Generic[P, R, T]):
    """A function that can also be called later, in a worker. It returns `R`, which if it is async gives `T`."""

    def __init__(self, app: "App", function: Callable[P, R], declaration: Declaration) -> None:
        functools.update_wrapper(self, function, updated=())
        options: dict[str, Any] = {name: value for name, value in declaration.items() if value is not None}
        self.name: str = options.pop("name", None) or function.__name__
        _check_names(self.name, options, Declaration)
        if inspect.isgeneratorfunction(function) or inspect.isasyncgenfunction(function):
            raise TypeError(f"{self.name}: a task cannot yield, since calling it would then run nothing")
        self._options = Options(priority=options.pop("priority")) if "priority" in options else Options()
        schedule = {name: options.pop(name) for name in Schedule.__annotations__ if name in options}
        if schedule:
            _check_schedule(self.name, function, schedule)
        self._app, self._function, self._is_async = app, function, inspect.iscoroutinefunction(function)
        # A plain decorator may run the async function itself, or return its coroutine.
        self._wraps_async = inspect.iscoroutinefunction(inspect.unwrap(function))
        id = f"{_rules.escape(app.name)}.{_rules.escape(self.name)}"
        self._rule = _rules.Rule(id, options, schedule and {**schedule, **self._options})
        # Made at the first use, when the annotations can be looked up. The copies from `using` share it.
        self._conversions: list[Conversion] = []

    def __repr__(self) -> str:
        return f"<Task {self._rule.id}>"

    def __call__(self, /, *args: P.args, **kwargs: P.kwargs) -> R:
        return self._function(*args, **kwargs)

    def using(self, **options: "Unpack[Options]") -> "Task[P, R, T]":
        """A copy that enqueues with these options."""
        _check_names(self.name, options, Options)
        changed = copy.copy(self)
        changed._options = {**self._options, **options}
        # An iterator would be empty at the second enqueue.
        if options.get("needs") is not None:
            changed._options["needs"] = _enqueuing.ids_of(options["needs"])
        return changed

    def enqueue(self, /, *args: P.args, **kwargs: P.kwargs) -> Handle[T]:
        """Returns once the job is stored."""
        enqueuing, daemon = self._enqueuing(args, kwargs), self._app._daemon
        with self._app._hooks.enqueuing([enqueuing]):
            if (connection := enqueuing.options.get("connection")) is None or daemon.sandbox:
                return daemon.link.run(_enqueuing.store(daemon, [enqueuing], are_many=False))[0]
            job = enqueuing._job()
            _transactions.set_job(connection, self._app._schema, job)
            return Handle(job["id"], daemon, self._conversion.read_result, created=True)

    async def aenqueue(self, /, *args: P.args, **kwargs: P.kwargs) -> Handle[T]:
        enqueuing, daemon = self._enqueuing(args, kwargs), self._app._daemon
        with self._app._hooks.enqueuing([enqueuing]):
            if (connection := enqueuing.options.get("connection")) is None or daemon.sandbox:
                return (await daemon.async_link.run(_enqueuing.store(daemon, [enqueuing], are_many=False)))[0]
            job = enqueuing._job()
            await _transactions.aset_job(connection, self._app._schema, job)
            return Handle(job["id"], daemon, self._conversion.read_result, created=True)

    def prepare(self, /, *args: P.args, **kwargs: P.kwargs) -> Enqueuing[T]:
        """For `App.enqueue_many`. It copies the arguments, so they may be changed for the next one."""
        enqueuing = self._enqueuing(args, kwargs)
        # What cannot be copied is refused later, with its name.
        with contextlib.suppress(TypeError):
            enqueuing.arguments = copy.deepcopy(enqueuing.arguments)
        return enqueuing

    def handle(self, id: str | int, *, key: str | int = "") -> Handle[T]:
        """Takes a handle's `id`, or the `id` and `key` that were given to `using`."""
        id = str(id)
        if not id:
            raise ValueError(f"{self.name}: an id cannot be empty")
        whole = id if id.startswith(f"{self._rule.id}.") else self._rule.job_id(str(key), id)
        return Handle(whole, self._app._daemon, self._conversion.read_result)

    @property
    def _conversion(self) -> "Conversion":
        if not self._conversions:
            from ._conversion import Conversion

            self._conversions.append(Conversion(self._function, self.name))
        return self._conversions[0]

    def _enqueuing(self, args: tuple[object, ...], kwargs: dict[str, object]) -> Enqueuing[T]:
        return Enqueuing(self, self._conversion.by_name(args, kwargs), self._options.copy())

    def _run(self, job: Job) -> object:
        if self._is_async:
            return self._run_async(job)
        if not self._wraps_async:
            with self._app._hooks.running(job):
                return self._conversion.write_result(self._conversion.call(job.payload_json))
        with contextlib.ExitStack() as hooks:
            # The hooks are left in the context in which they were entered, even if that is on the event loop.
            context, running = contextvars.copy_context(), self._app._hooks.running(job)
            context.run(running.__enter__)
            hooks.push(lambda *ending: context.run(running.__exit__, *ending))
            result = context.run(self._conversion.call, job.payload_json)
            if inspect.isawaitable(result):
                return self._finish(hooks.pop_all(), context, result)
            return self._conversion.write_result(result)
        return None

    async def _run_async(self, job: Job) -> object:
        with self._app._hooks.running(job):
            return self._conversion.write_result(await self._conversion.call(job.payload_json))

    async def _finish(
        self, hooks: contextlib.ExitStack, context: contextvars.Context, rest: Awaitable[object]
    ) -> object:
        with hooks:
            return self._conversion.write_result(await context.run(asyncio.ensure_future, rest))
        return None


def _check_names(task: str, given: Any, kind: type) -> None:
    if unknown := given.keys() - kind.__annotations__.keys():
        raise TypeError(f"{task}: unknown option {min(unknown)}; use {', '.join(kind.__annotations__)}")


def _check_schedule(task: str, function: Callable[..., object], schedule: dict[str, Any]) -> None:
    if ("cron" in schedule) == ("every" in schedule):
        raise TypeError(f"{task}: a schedule has either cron or every")
    try:
        inspect.signature(function).bind()
    except TypeError:
        remedy = "for a schedule with arguments, enqueue it with using(id=..., cron=...)"
        raise TypeError(f"{task}: a task with a schedule takes no arguments; {remedy}") from None
