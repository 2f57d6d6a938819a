import functools
import threading
import time
from concurrent.futures import ThreadPoolExecutor
from datetime import timedelta

import pytest
from conftest import wait_for

from ztick import Snooze, Worker, ZtickError


def test_what_a_handler_returns_is_the_result(z, work, caplog):
    async def later(job):
        return job.payload

    deep = functools.reduce(lambda inner, _: [inner], range(70), 1)
    returned = {"set": {1}, "nan": float("nan"), "none": None, "large": "x" * 2_000_000, "deep": deep}
    z.set_rule("all", "", retries=3)
    z.set_many({"id": id} for id in returned)
    z.set("fine", payload={"text": 'é "\n\\', "n": 2**70})
    work(lambda job: later(job) if job.id == "fine" else returned[job.id])
    assert z.wait("fine")["result"] == {"text": 'é "\n\\', "n": 2**70}
    for id in ("set", "nan", "none"):
        assert (z.wait(id)["status"], "result" in z.get(id)) == ("executed", False)
    assert caplog.text.count("without its result") == 1
    for id in ("large", "deep"):
        job = z.wait(id)
        assert (job["status"], len(job["attempts"]), job["error"][:10]) == ("failed", 1, "the result")
    assert ["result" in job for results in (False, True) for job in z.jobs("fine", results=results)] == [False, True]


def test_waits_hold_up_no_other_thread_and_outlast_a_restart(z, daemon, work):
    z.set("a", "+1h")
    z.set("often", "+1h", every="1h")
    assert (z.wait("none"), z.wait("a", timedelta(milliseconds=20))["status"]) == (None, "planned")
    with ThreadPoolExecutor() as pool:
        waits = [pool.submit(z.wait, id) for id in ("a", "a", "often")]
        time.sleep(0.2)
        daemon.kill()
        daemon.start()
        work(lambda job: job.id)
        z.run("a")
        assert [wait.result()["result"] for wait in waits[:2]] == ["a", "a"]
        z.set("often", every="100ms")
        assert waits[2].result()["result"] == "often"


def test_progress_a_snooze_and_a_forced_cancel(z, work):
    runs, may_end = [], threading.Event()

    def handle(job):
        runs.append((job.run_id, job.attempt))
        if len(runs) == 1:
            raise Snooze("50ms")
        with pytest.raises(ValueError, match="1024 bytes"):
            job.progress("x" * 1024)
        job.progress({"done": 3, "total": 10})
        may_end.wait()

    z.set("a")
    work(handle)
    try:
        assert wait_for(lambda: z.get("a").get("running", {}).get("progress")) == {"done": 3, "total": 10}
        assert runs == [(z.get("a")["run_id"], 1)] * 2
        with pytest.raises(ZtickError, match="conflict"):
            z.cancel("a", run_id="0" * 32)
        z.cancel("a", run_id=runs[0][0], force=True)
        assert "running" not in z.get("a")
    finally:
        may_end.set()


def test_a_worker_of_several_rules_takes_the_highest_priority_first(z):
    assert [z.set_rule("b", "b.", condition="absent", retries=n) for n in (1, 2)] == [True, False]
    z.update_rule("b", retries=None, max_late=timedelta(days=1))
    assert (z.rules()[1].get("retries"), z.rules()[1]["max_late"]) == (None, "86400000ms")
    z.set_many([{"id": "a.1"}, {"id": "b.1", "priority": 5}, {"id": "a.2", "priority": 7}])
    z.set("b.2", "+1h", max_delay="1ms", priority=-1)
    seen = []

    def handle(job):
        seen.append((job.id, job.rule, job.priority))
        if len(seen) == 4:
            worker.stop()

    worker = Worker(z, ["all", "b"], handle)
    worker.run()
    assert seen == [("a.2", "all", 7), ("b.1", "b", 5), ("a.1", "all", 0), ("b.2", "b", -1)]
    assert not z.set("a.1", condition="planned")
    with pytest.raises(ZtickError, match="no rule 'typo'"):
        Worker(z, ["all", "typo"], handle).run()
