import asyncio
import contextlib
import contextvars
import enum
import functools
import threading
import uuid
import zoneinfo
from dataclasses import dataclass
from datetime import datetime, timezone
from decimal import Decimal

import asyncpg
import psycopg
import pytest
from conftest import wait_for
from pydantic import BaseModel, Field, SecretStr

from ztick import App, BadArgument, BatchError, Client, JobFailed, Snooze, ZtickError, current_job


class Size(enum.Enum):
    LARGE = "large"


@dataclass
class Order:
    id: uuid.UUID
    price: Decimal
    at: datetime
    size: Size


class Person(BaseModel):
    name: str = Field(alias="fullName")
    age: int = 0


class Employee(Person):
    salary: int


class Login(BaseModel):
    password: SecretStr


class Aliased(BaseModel):
    name: str = Field(validation_alias="n")


ORDER = Order(uuid.UUID(int=1), Decimal("10.50"), datetime(2030, 1, 1, tzinfo=timezone.utc), Size.LARGE)


@pytest.fixture
def z(daemon):
    with Client(daemon.address, token="") as client:
        yield client


@pytest.fixture
def app(z):
    return App("shop", z)


@contextlib.contextmanager
def serving(app, *tasks):
    worker = app.worker(tasks or None)
    thread = threading.Thread(target=worker.run)
    thread.start()
    try:
        yield
    finally:
        worker.stop()
        thread.join()


def test_arguments_and_results_keep_their_types_and_are_readable(app, z):
    @app.task
    def invoice(order: Order, /, person: Person | None = None, *more: Size, **extras: Decimal) -> Decimal:
        assert (order, person, more) == (ORDER, Person(fullName="Ada"), (Size.LARGE,))
        return order.price + extras["tip"]

    @app.task(name="echo.all")
    async def echo(self):
        return self

    arguments = (ORDER, Person(fullName="Ada"), Size.LARGE)
    handle = invoice.using(key="a.b%").enqueue(*arguments, tip=Decimal(1))
    assert handle.id.startswith("shop.invoice.a%2Eb%25.") and handle.created and handle.status() == "planned"
    assert z.get(handle.id)["payload"] == {
        "order": {"id": str(ORDER.id), "price": "10.50", "at": "2030-01-01T00:00:00Z", "size": "large"},
        "person": {"fullName": "Ada"},
        "more": ["large"],
        "extras": {"tip": "1"},
    }
    with pytest.raises(TimeoutError, match="no_worker"):
        handle.result(timeout=0.01)

    async def round_trip():
        return await (await echo.aenqueue(self={"n": 2**70})).aresult()

    with serving(app):
        assert handle.result() == invoice.handle(handle.id).result() == invoice(*arguments, tip=1) == Decimal("11.50")
        assert asyncio.run(round_trip()) == {"n": 2**70}
    assert [rule["pattern"] for rule in z.rules()] == ["shop.echo%2Eall.", "shop.invoice."]


@pytest.mark.parametrize(
    "annotation, value",
    [
        (Login, Login(password="hunter2")),
        (Aliased, Aliased(n="a")),
        (Person, Employee(fullName="Ada", salary=1)),
        (float, float("nan")),
        (int, "5"),
        (Order, {"id": 1}),
        (str, "\ud800"),
        (object, ORDER.at),
        (dict, {1: 2}),
        (object, threading.Lock()),
    ],
)
def test_what_would_come_out_different_is_refused_by_name(app, z, annotation, value):
    @app.task
    def task(fine: int, culprit: annotation): ...

    with pytest.raises(BadArgument, match="task: the argument culprit") as refusal:
        task.enqueue(1, value)
    assert "hunter2" not in str(refusal.value) and (list(z.jobs()), z.rules()) == ([], [])


def test_what_only_looks_different_arrives_and_a_change_is_located(app):
    class Patch(BaseModel):
        name: str | None = None
        email: str | None = None
        id: uuid.UUID = Field(default_factory=uuid.uuid4)

    @app.task
    def apply(patches: list[Patch], at: datetime, extra: dict | None = None) -> dict:
        return {"set": patches[0].model_dump(exclude_unset=True), "at": at}

    patch = Patch(name="a")
    repeated_hour = datetime(2026, 10, 25, 2, 30, tzinfo=zoneinfo.ZoneInfo("Europe/Paris"))
    with serving(app):
        result = apply.enqueue([patch], repeated_hour).result()
    assert result == {"set": {"name": "a", "id": str(patch.id)}, "at": "2026-10-25T02:30:00+02:00"}
    with pytest.raises(BadArgument, match=r"extra\.a\.0 would arrive as list and not tuple"):
        apply.enqueue([], repeated_hour, {"a": [(1, 2)]})


def test_a_plain_decorator_gets_arguments_by_place_and_hooks_run_once(app):
    events, variable = [], contextvars.ContextVar("variable")

    def locked(function):
        return functools.wraps(function)(lambda *args: function(*args))

    @app.around_run
    def hook(job):
        token = variable.set("inside")
        yield
        variable.reset(token)
        events.append("out")

    @app.task
    @locked
    async def double(n: int) -> int:
        events.append(variable.get())
        return 2 * n

    with serving(app):
        assert (double.enqueue(2).result(), events) == (4, ["inside", "out"])


def test_mistakes_are_named_at_once(app, z):
    def one(n: int): ...

    def odd(lock: threading.Thread): ...

    task = app.task(one)
    for mistake, cause in [
        (task.enqueue, "missing a required argument: 'n'"),
        (lambda: task.enqueue(1, m=2), "'m'"),
        (lambda: app.task(one), "two tasks are named 'one'"),
        (lambda: app.task(retry=5)(odd), "unknown option retry"),
        (lambda: app.task(cron="@daily")(odd), "takes no arguments"),
        (lambda: app.task(odd).enqueue(None), "the argument lock"),
        (lambda: task.using(delay=5), "unknown option delay"),
        (lambda: task.using(cron="@daily").enqueue(1), "need an id"),
        (lambda: task.using(max_delay="1m").enqueue(1), "need an id"),
        (lambda: task.using(at="soon").enqueue(1), "not a time"),
        (lambda: app.task(name="two", retries=-1)(one).enqueue(1), "shop.two: retries"),
        (lambda: app.worker(["three"]), "no task 'three'"),
        (lambda: app.task(name="p")(functools.partial(one, 1)), "a task is a function"),
        (current_job, "no job is running"),
    ]:
        with pytest.raises((TypeError, ValueError, LookupError, ZtickError), match=cause):
            mistake()
    assert list(z.jobs()) == []


def test_ids_make_jobs_unique_and_handles_change_them(app, z):
    @app.task(priority=3)
    def remind(text: str) -> str:
        return text

    later = remind.using(id="a.1", at="+1h")
    assert [later.enqueue(text).created for text in ("tea", "juice")] == [True, False]
    handle = later.using(replace=True).enqueue("coffee")
    assert (handle.id, handle.created, remind.handle("a.1").id) == ("shop.remind..a.1", True, "shop.remind..a.1")
    assert handle.reschedule("now") and z.get(handle.id)["priority"] == 3
    with serving(app):
        assert handle.result() == "coffee"
    assert (handle.reschedule("now"), handle.cancel(), later.using(replace=True).enqueue("x").created) == (False,) * 3
    assert later.enqueue("again").created and handle.cancel()
    with pytest.raises(JobFailed, match="cancelled"):
        handle.result()
    assert (handle.remove(), handle.remove(), handle.status(), handle.reschedule("now")) == (True, False, None, False)
    with pytest.raises(ZtickError, match="not_found"):
        handle.result()

    debounced = [later.using(max_delay="1m").enqueue(text) for text in "ab"][1]
    nightly = remind.using(id=7, cron="30 2 * * *", tz="Asia/Tokyo")
    first = z.get(nightly.enqueue("a").id)["execution"]
    assert z.get(debounced.id)["payload"] == {"text": "b"}
    assert [z.get(nightly.enqueue("b").id)[name] for name in ("execution", "payload")] == [first, {"text": "b"}]


def test_many_at_once_say_which_were_stored(app):
    @app.task
    def double(n: int) -> int:
        return 2 * n

    handles = app.enqueue_many(double.prepare(n) for n in range(1500))
    assert [handle.id for handle in handles] == sorted({handle.id for handle in handles})
    with pytest.raises(BatchError) as refusal:
        asyncio.run(app.aenqueue_many(double.using(id=at, at=at).prepare(1) for at in ("now", "soon", "+1h")))
    assert refusal.value.stored == ["shop.double..now", "shop.double..+1h"]
    with serving(app):
        assert [handle.result() for handle in handles] == list(range(0, 3000, 2))


def test_failures_reach_the_handle_the_hooks_and_the_log(app, z, caplog):
    events, may_end = [], threading.Event()

    @app.around_enqueue
    def add_tenant(enqueuing):
        enqueuing.options["key"] = "acme"
        yield
        events.append("enqueued")

    @app.around_run
    def note(job):
        events.append(job.attempt)
        yield

    app.on_error(lambda job, error: 1 / 0)
    app.on_error(lambda job, error: events.append(type(error)))

    @app.task(retries=1, backoff="1ms")
    def fail(n: int) -> int:
        if len(events) == 2:
            raise Snooze("1ms")
        current_job().progress({"done": n})
        may_end.wait()
        raise KeyError(n)

    handle = fail.enqueue(7)
    with serving(app):
        assert wait_for(handle.progress) == {"done": 7}
        may_end.set()
        with pytest.raises(JobFailed) as failure:
            handle.result()
    assert (failure.value.error, "raise KeyError(n)" in failure.value.trace) == ("KeyError: 7", True)
    assert handle.id.startswith("shop.fail.acme.") and events == ["enqueued", 1, 1, KeyError, 2, KeyError]
    logged = [(record.levelname, record.exc_info[0]) for record in caplog.records]
    assert logged == [("ERROR", ZeroDivisionError), ("ERROR", KeyError)] * 2


def test_the_error_hook_sees_a_timeout_and_a_result_that_is_too_large(app):
    errors, shared = [], []
    app.on_error(lambda job, error: errors.append(type(error).__name__))

    @app.task(timeout="500ms")
    async def work(sizes: list[int]) -> str:
        return "x" * sizes[0] if sizes else await asyncio.sleep(600)

    def calls():
        yield work.prepare(shared)
        shared.append(300_000)
        yield work.prepare(shared)

    app.enqueue_many(calls())
    with serving(app):
        wait_for(lambda: len(errors) == 2)
    assert sorted(errors) == ["NoRetry", "TimeoutError"]


def test_what_no_longer_fits_fails_for_good(app, z):
    @app.task(retries=5)
    def half(n: int) -> int:
        return n / 2

    @app.task
    def unused(n): ...

    payloads = {
        "n: missing": {},
        "m: Extra": {"n": 1, "m": 1},
        "n: Input": {"n": "x"},
        "object": [1],
        "result": {"n": 1},
    }
    with serving(app, half):
        for cause, payload in payloads.items():
            z.set(f"shop.half..{cause}", payload=payload)
            with pytest.raises(JobFailed) as failure:
                half.handle(cause).result()
            assert cause in failure.value.error and len(z.get(failure.value.id)["attempts"]) == 1
    assert [rule["id"] for rule in z.rules()] == ["shop.half"]


def test_a_deploy_changes_only_what_it_declares_and_prune_removes_what_is_gone(start_daemon, tmp_path):
    (tmp_path / "rules.toml").write_text("[[rule]]\nid = 'shop.filed'\npattern = 'shop.filed.'\nrunner = 'worker'")
    z = Client(start_daemon(ZTICK_RULES_DIR=".").address, token="")

    def deploy(**tasks):
        app = App("shop", z)
        for name, options in tasks.items():
            app.task(name=name, **options)(lambda: None)
        with serving(app):
            wait_for(lambda: sum(rule.get("claimers", 0) for rule in z.rules()) == len(tasks))
        return app

    def state():
        rules = {rule["id"][5:]: (rule.get("retries"), rule.get("rate")) for rule in z.rules()}
        return rules, [job["id"][5:] for job in z.jobs()]

    daily = {"cron": "0 0 29 2 *"}
    old = deploy(a={"retries": 1, **daily}, b=daily, filed={"retries": 9})
    z.update_rule("shop.a", rate="5/s")
    old._tasks["b"].using(id="acme", **daily).enqueue()
    old._tasks["b"].using(id="once", at="+1h").enqueue()
    new = deploy(a={"retries": 2})
    rules = {"a": (2, "5/s"), "b": (None, None), "filed": (None, None)}
    assert state() == (rules, ["b.%schedule", "b..acme", "b..once"])
    gone = ["shop.b", "shop.b.%schedule", "shop.b..acme"]
    assert new.prune(dry_run=True) == new.prune() == gone
    assert state() == ({"a": (2, "5/s"), "filed": (None, None)}, ["b..once"])


def test_a_worker_waits_for_the_daemon_and_outlives_its_rule(app, z, daemon):
    task = app.task(name="a")(lambda: 1)
    daemon.kill()
    with serving(app):
        daemon.start()
        wait_for(z.rules)
        assert task.enqueue().result() == 1
        z.remove_rule("shop.a")
        assert task.enqueue().result() == 1


def test_an_enqueue_in_a_transaction_counts_only_if_that_commits(postgres, start_daemon):
    z = Client(start_daemon(ZTICK_DATABASE_PERSISTENCE="postgres", ZTICK_DATABASE_URL=postgres).address, token="")
    app = App("shop", z)

    @app.task
    def echo(text: str) -> str:
        return text

    async def enqueue_async():
        async with await psycopg.AsyncConnection.connect(postgres) as one:
            first = await echo.using(connection=one, at="+10ms").aenqueue("psycopg")
        other = await asyncpg.connect(postgres)
        second = await echo.using(connection=other, at=ORDER.at.replace(year=2020)).aenqueue("asyncpg")
        await other.close()
        return [await first.aresult(), await second.aresult()]

    with serving(app), psycopg.connect(postgres) as connection:
        wait_for(z.rules)
        within = echo.using(connection=connection)
        dropped = within.enqueue("never")
        connection.rollback()
        kept = within.using(priority=5).enqueue("it's 100% \\ é")
        nightly = within.using(id="acme", cron="30 2 * * *", tz="Asia/Tokyo", until="2090-01-01").enqueue("report")
        with pytest.raises(ValueError, match="replace=True"):
            within.using(id="a").enqueue("unique")
        connection.commit()
        assert kept.result() == "it's 100% \\ é"
        assert asyncio.run(enqueue_async()) == ["psycopg", "asyncpg"]
        # A wait takes only the calls for its own job. The others come with the daemon's next reading of the inbox.
        assert wait_for(lambda: z.get(nightly.id))["tz"] == "Asia/Tokyo"
        assert dropped.status() is None
