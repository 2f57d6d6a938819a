"""A real project, whose checks run in processes of their own."""

import pytest
from conftest import wait_for

from ztick import Client

SETTINGS = """
    import os
    SECRET_KEY, USE_TZ, TIME_ZONE = "test", "NAIVE" not in os.environ, "Asia/Tokyo"
    INSTALLED_APPS = ["ztick.django"]
    DATABASES = {"default": {"ENGINE": "django.db.backends.sqlite3", "NAME": "db"}}
    TASKS = {
        "default": {
            "BACKEND": "ztick.django.Backend",
            "QUEUES": ["default", "mail.eu", "x" * 31],
            "OPTIONS": {"rules": {"mail.eu": {"retries": 1, "backoff": "1ms", "timeout": "2s"}}},
        }
    }
"""
TASKS = """
    import asyncio, json
    from asgiref.sync import sync_to_async
    from django.db import connection
    from django.dispatch import receiver
    from django.tasks import task
    from django.tasks.signals import task_enqueued, task_finished, task_started

    @receiver([task_enqueued, task_started, task_finished])
    def note(task_result, **_):
        print("signal", task_result.task.name, task_result.status)

    @task
    def query(sql):
        was_open = connection.connection is not None
        return [was_open, *connection.cursor().execute(sql).fetchone()]

    @task
    async def later(sql):
        return await sync_to_async(query.func)(sql)

    @task(queue_name="mail.eu", takes_context=True)
    def fail(context):
        errors = [error.exception_class.__name__ for error in context.task_result.errors]
        raise json.JSONDecodeError(f"{context.attempt} {errors}", "", 0)

    @task(queue_name="mail.eu")
    async def hang():
        await asyncio.sleep(600)
"""
START = """
    import django
    django.setup()
    from datetime import timedelta
    import pytest, ztick
    from django.tasks import default_task_backend, exceptions
    from django.utils import timezone
    from shop import *

    def ended(result):
        ztick.Client().wait(result.id)
        result.refresh()
        return result
"""


@pytest.fixture
def django(python):
    def start(*arguments, env=(), **modules):
        env = {"DJANGO_SETTINGS_MODULE": "settings", **dict(env)}
        return python(*arguments, env=env, **modules)

    start("-c", "", settings=SETTINGS, shop=TASKS)
    return start


@pytest.mark.parametrize("options", [["--concurrency=1"], ["--processes=1"]])
def test_tasks_have_results_errors_and_signals(django, options):
    worker = django("-m", "django", "ztick_worker", "--name=box", *options)
    checks = """
    result = query.enqueue("SELECT 1")
    assert (result.status, result.attempts, len(result.id) < 64) == ("READY", 0, True)
    assert ended(result).return_value == [False, 1] and result.worker_ids == ["box"]
    assert result.enqueued_at <= result.started_at == result.last_attempted_at <= result.finished_at <= timezone.now()
    assert ended(asyncio.run(later.aenqueue(sql="SELECT 2"))).return_value == [False, 2]

    result = ended(fail.enqueue())
    assert (result.status, result.worker_ids) == ("FAILED", ["box", "box"])
    assert [error.exception_class for error in result.errors] == [json.JSONDecodeError] * 2
    assert "2 ['JSONDecodeError']" in result.errors[1].traceback
    """
    assert "signal query READY" in django("main.py", main=START + checks).succeeds()
    worker.terminate()
    signals = [line[7:] for line in worker.succeeds().splitlines() if line.startswith("signal")]
    runs = ["query SUCCESSFUL", "later SUCCESSFUL", "fail FAILED", "fail FAILED"]
    assert signals == [signal for run in runs for signal in (f"{run.split()[0]} RUNNING", run)]


@pytest.mark.parametrize("env", [{}, {"NAIVE": ""}])
def test_options_come_back_and_mistakes_are_refused(django, env):
    checks = """
    at = timezone.now() + timedelta(hours=1)
    id = query.using(run_after=at, priority=-5, queue_name="mail.eu").enqueue("SELECT 1").id
    result = query.get_result(id)
    assert (result.task.run_after, result.task.priority, result.task.queue_name) == (at, -5, "mail.eu")
    assert abs(ztick.Client().get(id)["execution"] / 1e9 - at.timestamp()) < 0.001 and result.args == ["SELECT 1"]
    ztick.Client().cancel(id)
    assert ended(result).errors[0].traceback == "cancelled" and result.enqueued_at < result.finished_at
    for id in ("none", "django.default..none", "django.\\n", "django." + "x" * 2000):
        with pytest.raises(exceptions.TaskResultDoesNotExist):
            query.get_result(id)
    with pytest.raises(exceptions.InvalidTask, match="1 characters too long"):
        query.using(queue_name="x" * 31)
    with pytest.raises(TypeError):
        query.enqueue(at)
    """
    django("main.py", env=env, main=START + checks).succeeds()


def test_an_older_worker_snoozes_a_task_that_it_lacks_and_an_async_one_ends_at_its_timeout(django, daemon):
    z, worker = Client(daemon.address), django("-m", "django", "ztick_worker", "--queue=mail.eu")
    z.set("django.mail%2Eeu..new", payload={"task": "shop.new"})
    z.set("django.mail%2Eeu..hang", payload={"task": "shop.hang"})
    wait_for(lambda: z.get("django.mail%2Eeu..new").get("waiting") == "snoozed")
    wait_for(lambda: "signal hang FAILED" in worker.output())
    assert "attempts" not in z.get("django.mail%2Eeu..new")


def test_a_sandbox_runs_them_inside_a_tests_transaction(django):
    tests = """
        from datetime import timedelta
        from django.db import connection
        from django.test import TestCase
        from shop import later, query
        from ztick.testing import Sandbox

        class Test(TestCase):
            def test(self):
                connection.cursor().execute("CREATE TABLE orders AS SELECT 42")
                with Sandbox() as box:
                    at = box.now + timedelta(days=3)
                    results = [task.using(run_after=at).enqueue("SELECT * FROM orders") for task in (query, later)]
                    box.advance("3d")
                    for result in results:
                        result.refresh()
                        self.assertEqual(result.return_value, [True, 42])
                self.assertEqual([one.task for one in box.enqueued], ["shop.query", "shop.later"])

            async def test_async(self):
                with Sandbox() as box:
                    results = [await task.aenqueue("SELECT 1") for task in (query, later)]
                    await box.aadvance()
                    for result in results:
                        await result.arefresh()
                        self.assertEqual(result.return_value, [True, 1])
    """
    assert "Ran 2 tests" in django("-m", "django", "test", "checks", checks=tests).succeeds()
