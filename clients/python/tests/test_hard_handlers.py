"""Handlers that hang, crash, fork or are cancelled."""

import asyncio
import contextvars
import signal
import sys
import threading
from concurrent.futures import ThreadPoolExecutor

import pytest
from conftest import finished, wait_for

from ztick import NoRetry, Worker, current_job


def test_a_job_that_kills_its_worker_fails_alone(z, python):
    source = """
        import os, ztick
        ztick.Worker(ztick.Client(), "all", lambda job: job.id == "200" and os._exit(9), lease="500ms").run()
    """
    z.set_many({"id": f"{n:03}"} for n in range(400))
    worker = python("main.py", main=source)

    def is_over():
        nonlocal worker
        worker = worker if worker.poll() is None else python("main.py")
        return all(job["status"] in ("executed", "failed") for job in z.jobs())

    wait_for(is_over)
    assert [job["id"] for job in z.jobs(status="failed")] == ["200"]


def test_a_handler_that_hangs_loses_its_slot_and_is_shown(z, work, caplog):
    never = threading.Event()

    async def hangs_async():
        await asyncio.Event().wait()

    def handle(job):
        return {"plain": never.wait, "async": hangs_async, "fine": str}[job.id]()

    z.set_rule("all", "", timeout="300ms")
    z.set_many([{"id": "plain", "priority": 2}, {"id": "async", "priority": 1}, {"id": "fine"}])
    worker = work(handle)
    assert [finished(z, id)["status"] for id in ("plain", "async", "fine")] == ["failed", "failed", "executed"]
    worker.stop()
    worker.thread.join()
    never.set()
    first_lines = [message.split("\n")[0] for message in caplog.messages]
    assert first_lines == [
        "the job 'plain' has timed out in attempt 1",
        "the job 'plain' is stuck, and no longer counts towards the concurrency",
        "the job 'async' has timed out in attempt 1",
    ]
    assert "in handle" in caplog.messages[1] and "in hangs_async" in caplog.messages[2]


def test_a_worker_gives_up_once_too_many_are_stuck(z):
    never = threading.Event()
    z.set_rule("all", "", timeout="100ms")
    z.set_many({"id": str(n)} for n in range(16))
    with pytest.raises(RuntimeError, match="16 jobs are stuck"):
        Worker(z, "all", lambda job: never.wait(), concurrency=8).run()
    never.set()


def test_after_its_grace_only_code_that_has_stopped_is_given_back(z, work):
    never = threading.Event()

    def handle(job):
        if job.id == "deaf":
            return never.wait()
        return wait_for(lambda: job.cancelled) if job.id == "heeding" else asyncio.sleep(3600)

    z.set_many({"id": id} for id in ("async", "deaf", "heeding"))
    worker = work(handle, concurrency=3, grace="100ms")
    wait_for(lambda: len(worker._claims.running()) == 3)
    worker.stop()
    worker.thread.join()
    never.set()
    jobs = [(job["status"], "error" in job) for job in z.jobs()]
    assert jobs == [("planned", False), ("triggered", False), ("planned", False)]


@pytest.mark.parametrize("ending", ["return", "Ctrl-C", "Ctrl-C twice"])
def test_async_handlers_that_are_cancelled_with_their_loop_are_given_back(z, python, ending):
    source = """
        import asyncio, sys, ztick
        begun = []

        async def handle(job):
            begun.append(job)
            print("begun", len(begun))
            await asyncio.sleep(3600)

        async def main():
            task = asyncio.create_task(worker.run_async())
            while len(begun) < 2 or sys.argv[1] != "return":
                await asyncio.sleep(0.01)

        worker = ztick.Worker(ztick.Client(), ["all", "once"], handle, concurrency=2)
        worker.run() if "twice" in sys.argv[1] else asyncio.run(main())
    """
    z.set_rule("once", "once", delivery="at_most_once")
    z.set_many([{"id": "a"}, {"id": "once"}])
    program = python("main.py", ending, main=source)
    wait_for(lambda: "begun 2" in program.output())
    if ending != "return":
        program.send_signal(signal.SIGINT)
    if "twice" in ending:
        with pytest.raises(Exception, match="timed out"):
            program.wait(0.5)
        program.send_signal(signal.SIGINT)
    program.wait(60)
    jobs = [(job["status"], job.get("error")) for job in z.jobs()]
    assert jobs == [("planned", None), ("failed", "interrupted")]


def test_run_async_takes_no_thread_of_the_application_and_few_of_its_own(z):
    async def main():
        asyncio.get_running_loop().set_default_executor(ThreadPoolExecutor(1))
        begun, all_begun, before = [], asyncio.Event(), threading.active_count()

        async def handle(job):
            begun.append(await asyncio.to_thread(threading.active_count))
            if len(begun) == 200:
                all_begun.set()
                worker.stop()
            await all_begun.wait()

        worker = Worker(z, "all", handle, concurrency=200)
        await worker.run_async()
        assert max(begun) <= before + 5

    z.set_many({"id": str(n)} for n in range(200))
    asyncio.run(main())
    assert {job["status"] for job in z.jobs()} == {"executed"}


def test_a_pool_inside_a_handler_can_be_ended(z, python):
    source = """
        import multiprocessing, time, ztick

        def handle(job):
            for _ in range(10):
                with multiprocessing.get_context("fork").Pool(2) as pool:
                    pool.map_async(time.sleep, [3600] * 2)
            worker.stop()

        worker = ztick.Worker(ztick.Client(), "all", handle)
        worker.run()
    """
    z.set("a")
    python("main.py", main=source).succeeds()
    assert z.get("a")["status"] == "executed"


def test_unusual_endings_and_a_fresh_context(z, work):
    variable = contextvars.ContextVar("variable", default="fresh")

    async def fail(error):
        raise error

    async def group(errors):
        async with asyncio.TaskGroup() as tasks:
            for error in errors:
                tasks.create_task(fail(error))

    def leak():
        seen = [variable.get(), current_job().id]
        variable.set("leaked")
        return seen

    handlers = {
        "exit": lambda: sys.exit(0),
        "own": lambda: fail(asyncio.CancelledError()),
        "leak1": leak,
        "leak2": leak,
    }
    expected = {"exit": [None], "own": ["CancelledError"] * 2}
    if sys.version_info >= (3, 11):
        handlers |= {"group": lambda: group([NoRetry("no")] * 2), "mixed": lambda: group([NoRetry(), KeyError()])}
        expected |= {"group": ["no"], "mixed": ["ExceptionGroup"] * 2}
    z.set_rule("all", "", retries=1, backoff="1ms")
    z.set_many({"id": id} for id in handlers)
    work(lambda job: handlers[job.id]())
    for id, errors in expected.items():
        assert [one.get("error", "").split(":")[0] or None for one in finished(z, id)["attempts"]] == errors
    assert [finished(z, id)["result"] for id in ("leak1", "leak2")] == [["fresh", "leak1"], ["fresh", "leak2"]]


def test_quick_jobs_of_one_rule_make_it_hold_none_of_another_that_waiting_could_fail(z):
    z.set_rule("once", "once.", delivery="at_most_once")
    z.set_many([*({"id": str(n), "priority": 1} for n in range(300)), *({"id": f"once.{n}"} for n in range(20))])

    def handle(job):
        if job.rule == "once":
            wait_for(lambda: z.rules()[1]["running"] == 1)
            assert not worker._claims._waiting
            worker.stop()

    worker = Worker(z, ["all", "once"], handle)
    worker.run()
    assert list(z.jobs(failing=True)) == []
