"""`python -m ztick`, with threads and with processes."""

import os
import signal

import pytest
from conftest import finished, wait_for

from ztick import Client

SHOP = """
    import asyncio, os, subprocess, time
    from ztick import App, current_job

    app = App("shop")

    @app.task
    async def pid():
        return os.getpid()

    @app.task
    def crash():
        current_job().log("last words")
        os.abort()

    @app.task
    def hang():
        current_job().progress([os.getpid(), subprocess.Popen(["sleep", "600"]).pid])
        time.sleep(600)

    @app.task(timeout="500ms")
    def slow():
        time.sleep(600)

    @app.task
    def heed():
        current_job().progress(1)
        while not current_job().cancelled:
            time.sleep(0.01)
        current_job().log("seen")
"""


@pytest.fixture
def z(daemon):
    with Client(daemon.address, token="") as client:
        yield client


def progress(z, id):
    return wait_for(lambda: z.get(id).get("running", {}).get("progress"))


def have_ended(pids):
    def state(pid):
        try:
            with open(f"/proc/{pid}/stat") as file:
                return file.read().split()[2]
        except OSError:
            return "Z"

    return wait_for(lambda: {state(pid) for pid in pids} == {"Z"})


def test_a_worker_serves_some_tasks_and_stops_at_sigterm(z, python):
    worker = python("-m", "ztick", "worker", "shop:app", "--task", "pid", "--concurrency", 2, shop=SHOP)
    z.set("shop.pid..1")
    assert finished(z, "shop.pid..1")["result"] == worker.pid
    worker.terminate()
    assert "serving shop.pid, 2 at a time" in worker.succeeds()
    z.set_rule("shop.old", "shop.old.")
    assert python("-m", "ztick", "prune", "shop").succeeds() == "removed shop.old\n"


def test_a_pool_fails_a_crash_alone_kills_what_will_not_end_and_is_renewed(z, python):
    worker = python("-m", "ztick", "worker", "shop:app", "--processes", 3, "--max-jobs", 2, shop=SHOP)
    z.set_many({"id": f"shop.{task}..1"} for task in ("hang", "heed", "crash", "slow"))
    pids = progress(z, "shop.hang..1")
    progress(z, "shop.heed..1")
    z.cancel("shop.hang..1")
    z.cancel("shop.heed..1")
    z.set_many({"id": f"shop.pid..{n}"} for n in range(8))
    results = [finished(z, f"shop.pid..{n}")["result"] for n in range(8)]
    assert max(map(results.count, results)) <= 2 and worker.pid not in results
    [crash], [heed], [slow] = (finished(z, f"shop.{task}..1")["attempts"] for task in ("crash", "heed", "slow"))
    assert (crash["error"], crash["output"]) == ("its process was killed by 'Aborted'", "last words\n")
    assert (heed["output"], slow["error"][:9]) == ("seen\n", "timed out")
    assert finished(z, "shop.hang..1")["error"] == "cancelled" and have_ended(pids)


@pytest.mark.parametrize("ending", [signal.SIGTERM, signal.SIGKILL])
def test_a_pool_ends_with_its_worker(z, python, ending):
    worker = python("-m", "ztick", "worker", "shop:app", "--processes", 1, "--grace", "200ms", shop=SHOP)
    z.set("shop.hang..1")
    pids = progress(z, "shop.hang..1")
    # As a service manager does.
    os.kill(pids[0], signal.SIGTERM)
    worker.send_signal(ending)
    assert have_ended(pids)
    if ending == signal.SIGTERM:
        worker.succeeds()
        assert (z.get("shop.hang..1")["status"], "attempts" in z.get("shop.hang..1")) == ("planned", False)


def test_mistakes_end_it_with_their_cause(python):
    broken = SHOP + "\n    assert 'ZTICK_POOL_SOCKET' not in os.environ"
    for arguments, cause in [
        (["shopp:app"], "there is no module 'shopp'"),
        (["shop:pid"], "no App named 'pid'"),
        (["shop", "--task", "pit"], "no task 'pit', only pid, crash"),
        (["shop", "--max-jobs", "1"], "only with --processes"),
        (["shop", "--lease", "30"], "not a duration"),
        (["shop", "--processes", "1"], "exited with status 1 before it was ready"),
    ]:
        program = python("-m", "ztick", "worker", *arguments, shop=broken)
        assert program.wait(60) != 0 and cause in program.output()
