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
    with pytest.raises(TypeError, match="is a string, not 7"):
        z.set("b", needs=[7])


def test_a_mistake_with_a_batch_is_an_error_and_no_job_is_left_out(z):
    app = App("shop", z)

    @app.task
    def row(n: int) -> None: ...

    for mistake, cause in [
        (lambda: app.enqueue_batch([row.prepare(1)], after=row), "what task.prepare"),
        (lambda: app.enqueue_batch([row.prepare(1)], after=row.prepare("one")), "n"),
        (lambda: app.enqueue_batch([row]), "what task.prepare"),
        (lambda: row.using(batch=app.batch("b")).enqueue(1), "is a string"),
        (lambda: row.using(needs=app.batch("b")), "needs_batch"),
        (lambda: app.batch(None), "is a string"),
        (lambda: z.set_many([{"id": "a", "needs": "b"}, {"id": "b", "needs": "a"}]), "wait for itself"),
    ]:
        with pytest.raises((TypeError, ValueError), match=cause):
            mistake()
    assert not list(z.jobs())
    for _ in range(2):
        app.enqueue_batch([row.using(id="x").prepare(1)], name="first")
    with pytest.raises(ZtickError, match="not in the batch 'second'"):
        app.enqueue_batch([row.using(id="x").prepare(1)], name="second")


def test_jobs_wait_for_what_they_need_in_any_order_and_across_overlapping_calls(z, daemon):
    chain = [{"id": "last", "needs_batch": "k"}, {"id": "c", "needs": "b", "batch": "k"}, {"id": "b", "needs": "a"}]
    assert z.set_many([*chain, {"id": "a"}]) == 4 and z.get("last")["waiting"] == "needs"
    z.bulk("remove", "")
    app = App("shop", z)
    new, known = (app.task(name=name)(lambda: None) for name in ("new", "known"))
    known.enqueue()

    async def overlapping():
        async with AsyncClient(daemon.address, token="") as client:
            many = client.set_many([{"id": "a"}, {"id": "bad", "at": "never"}, *chain[1:]])
            results = await asyncio.gather(many, client.set(**chain[0]), return_exceptions=True)
        assert list(results[0].errors) == ["bad"] and results[1] is True
        await asyncio.gather(new.using(id=1).aenqueue(), known.using(needs=new.handle(1)).aenqueue())

    asyncio.run(overlapping())
    assert z.get("last")["waiting"] == "needs"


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
