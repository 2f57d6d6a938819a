import asyncio
import gc
import os
import threading
from datetime import datetime, timedelta, timezone

import pytest

from ztick import App, Client, JobFailed, Snooze, current_job
from ztick.testing import Enqueued, Sandbox

START = datetime(2030, 1, 1, tzinfo=timezone.utc)


def test_tasks_run_in_this_thread_each_at_its_time():
    app, runs = App("shop", Client("127.0.0.1:1")), []

    @app.task(every="1d")
    def daily():
        runs.append(("daily", box.now - START))

    @app.task(retries=1, backoff="1h", rate="1/m")
    async def remind(text: str) -> str:
        assert threading.current_thread() is threading.main_thread()
        runs.append((text, box.now - START))
        if len(runs) == 2:
            raise Snooze("2h")
        if text == "bad":
            raise KeyError(current_job().attempt)
        return text

    with Sandbox(app, at=START) as box:
        handle = remind.using(at="+3h", id="a").enqueue("tea")
        assert box.enqueued == [Enqueued(handle.id, "remind", {"text": "tea"}, {"at": "+3h", "id": "a"})]
        with pytest.raises(TimeoutError):
            handle.result()
        box.advance("2d")
        assert handle.result(timeout=0) == "tea" and Client().get(handle.id)
        assert [(name, at / timedelta(hours=1)) for name, at in runs] == [
            ("daily", 0),
            ("tea", 3),
            ("tea", 5),
            ("daily", 24),
            ("daily", 48),
        ]
        handles = [remind.enqueue(text) for text in ("bad", "a", "b")]
        box.advance(timedelta(seconds=90))
        assert [handle.status() for handle in handles] == ["planned", "executed", "planned"]
        box.advance(START + timedelta(days=3))
        with pytest.raises(JobFailed, match="KeyError: 2"):
            handles[0].result()
        assert [(one.id, one.attempt, one.error.args) for one in box.failed] == [
            (handles[0].id, n, (n,)) for n in (1, 2)
        ]
    assert "ZTICK_ADDR" not in os.environ


def test_an_async_test_runs_them_on_its_loop():
    app = App("shop")

    @app.task
    async def loop_id() -> int:
        return id(asyncio.get_running_loop())

    async def main():
        with Sandbox(app) as box:
            handle = await loop_id.using(at="+1d").aenqueue()
            with pytest.raises(TypeError, match="await aadvance"):
                box.advance("1d")
            await box.aadvance("1d")
            assert await handle.aresult() == await (await loop_id.aenqueue()).aresult() == await loop_id()

    asyncio.run(main())


def test_what_is_meant_for_the_test_reaches_it():
    app = App("shop")
    with Sandbox(app) as box:
        app.task(name="late")(lambda: pytest.fail("from the task")).enqueue()
        with pytest.raises(pytest.fail.Exception, match="from the task"):
            box.advance()
    with pytest.raises(RuntimeError, match="sandbox"):
        Sandbox(at="soon")


def test_a_task_that_hangs_times_out_and_nothing_is_left_open(caplog):
    app, batch = App("shop"), [1]

    @app.task(timeout="100ms")
    async def hang(numbers: list[int]):
        await hang.using(at="+1d").aenqueue([])
        await asyncio.Event().wait()

    with Sandbox(app) as box:
        handle = hang.enqueue(batch)
        batch.clear()
        with pytest.raises(JobFailed, match="timed out"):
            handle.result()
    assert (box.enqueued[0].arguments, [type(one.error) for one in box.failed]) == ({"numbers": [1]}, [TimeoutError])
    del box, handle
    gc.collect()
    assert "Task was destroyed" not in caplog.text
