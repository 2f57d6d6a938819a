import asyncio
from pathlib import Path

import pytest

from ztick import App, AsyncClient, BatchError, JobFailed, ZtickError, current_job
from ztick.testing import Sandbox

GUIDE = (Path(__file__).parents[3] / "docs/flows.md").read_text()
DECLARATIONS, *USES = [block.split("```")[0] for block in GUIDE.split("```python\n")[1:]]


def test_the_recipes_are_true_with_a_worker(python):
    python("-m", "ztick", "worker", "shop:app", "--processes", 2, shop=DECLARATIONS)
    python("main.py", main="\n".join(["from shop import *", *USES])).succeeds()


def test_the_recipes_are_true_in_the_sandbox():
    names = {}
    exec(DECLARATIONS, names)
    with Sandbox(names["app"]):
        exec("\n".join(USES), names)


def test_the_sandbox_follows_a_failure_to_the_clean_up_at_its_end():
    app = App("shop")

    @app.task
    def step(n: int) -> None:
        raise KeyError(n)

    @app.task
    async def clean_up() -> str:
        with pytest.raises(JobFailed, match="not run, since it needs"):
            await app.needs()[0].aresult()
        return "clean"

    with Sandbox(app) as box:
        last = step.enqueue(0)
        for n in range(1, 200):
            last = step.using(needs=iter([last])).enqueue(n)
        end = clean_up.using(needs=last, run_if="finished").enqueue()
        assert clean_up.using(needs=[], run_if="finished", at="+1h").enqueue().created
        assert end.reschedule("now") and box.client.get(end.id)["needs"] == [last.id]
        assert end.result() == "clean" and len(box.failed) == 1


def test_a_running_member_adds_more_and_the_batch_waits_for_those():
    app = App("shop")

    @app.task
    async def crawl(depth: int) -> None:
        for _ in range(2 if depth else 0):
            await crawl.using(batch=current_job().batch).aenqueue(depth - 1)

    @app.task
    async def count() -> int:
        return len(await app.batch(current_job().needs_batch[0]).ahandles())

    async def main():
        batch = await app.aenqueue_batch([crawl.prepare(3)], after=count.prepare())
        assert batch.name.startswith("shop.batch.") and await batch.after.aresult() == 15

    with Sandbox(app):
        asyncio.run(main())


def test_a_missing_need_is_an_error_whatever_the_condition(z):
    with pytest.raises(ZtickError, match="does not exist"):
        z.set("b", needs="a", condition="absent")
    task = App("shop", z).task(name="task")(lambda: None)
    with pytest.raises(ZtickError, match="does not exist"):
        task.using(id="b", needs="a").enqueue()
    with pytest.raises(ValueError, match="batch cannot go with a transaction"):
        task.using(batch="x", connection=object()).enqueue()
    with pytest.raises(TypeError, match="list of strings"):
        z.set("b", needs=[7])


def test_a_job_is_not_sent_if_a_member_of_its_batch_is_refused(z, daemon):
    jobs = [
        {"id": "row.1", "batch": "rows"},
        {"id": "row.2", "batch": "rows", "at": "never"},
        {"id": "report", "needs_batch": "rows"},
        {"id": "mail", "needs": ["report"]},
        {"id": "other", "needs": ["row.1"]},
    ]
    with pytest.raises(BatchError) as caught:
        z.set_many(jobs)
    assert (list(caught.value.errors), caught.value.stored) == (["row.2", "report", "mail"], ["row.1", "other"])
    assert z.batch("rows")["needed_by"] == [] and z.batch("none") is None
    assert [job["id"] for job in z.jobs(batch="rows")] == ["row.1"] and z.bulk("remove", "") == 2

    async def overlapping():
        async with AsyncClient(daemon.address, token="") as client:
            return await asyncio.gather(*[client.set(**job) for job in jobs], return_exceptions=True)

    assert [result is True for result in asyncio.run(overlapping())] == [True, False, False, False, True]
    assert [job["id"] for job in z.jobs()] == ["other", "row.1"]
