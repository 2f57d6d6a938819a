"""Tasks inside real servers, with OpenTelemetry and under mypy."""

import json
import os
import urllib.request
from concurrent.futures import ThreadPoolExecutor

import pytest
from conftest import free_port, wait_for

SHOP = """
    import asyncio, contextlib, os
    from fastapi import FastAPI
    from ztick import App

    app = App("shop")

    @app.task
    async def double(n: int) -> int:
        return 2 * n

    # So the master has a connection when it forks.
    double.enqueue(0)

    def wsgi(environ, start_response):
        start_response("200 OK", [])
        return [b"%d" % double.enqueue(int(environ["PATH_INFO"][1:])).result(timeout=30)]

    @contextlib.asynccontextmanager
    async def lifespan(_):
        worker = asyncio.create_task(app.worker().run_async())
        yield
        worker.cancel()
        await asyncio.wait([worker])
        print("the worker has stopped")

    asgi = FastAPI(lifespan=lifespan)

    @asgi.get("/{n}")
    async def get(n: int) -> int:
        return await (await double.aenqueue(n)).aresult(timeout=30)
"""


@pytest.mark.parametrize("server", ["gunicorn", "uvicorn"])
def test_each_request_gets_its_own_result(python, server):
    port = free_port()
    if server == "gunicorn":
        program = python("-m", server, "--preload", "-w2", "--threads=4", f"-b127.0.0.1:{port}", "shop:wsgi", shop=SHOP)
        python("-m", "ztick", "worker", "shop:app")
    else:
        program = python("-m", server, f"--port={port}", "shop:asgi", shop=SHOP)
    wait_for(lambda: f"http://127.0.0.1:{port}" in program.output())
    opener = urllib.request.build_opener(urllib.request.ProxyHandler({}))
    with ThreadPoolExecutor(16) as pool:
        results = list(pool.map(lambda n: json.load(opener.open(f"http://127.0.0.1:{port}/{n}")), range(200)))
    assert results == list(range(0, 400, 2))
    program.terminate()
    program.wait(60)
    assert "Traceback" not in program.output()
    assert server == "gunicorn" or "the worker has stopped" in program.output()


def test_the_trace_of_the_enqueue_goes_on_in_the_task(python):
    source = """
        from opentelemetry.sdk.trace import TracerProvider
        from ztick import App

        app, tracer = App("shop"), TracerProvider().get_tracer("shop")

        @app.task
        def plain():
            with tracer.start_as_current_span("work") as span:
                return span.parent and [span.parent.trace_id, span.parent.span_id]

        @app.task
        async def later():
            return plain()

        if __name__ == "__main__":
            for task in (plain, later):
                with tracer.start_as_current_span("request") as span:
                    assert task.enqueue().result() == [span.context.trace_id, span.context.span_id]
                assert task.enqueue().result() is None
    """
    python("-m", "ztick", "worker", "shop", "--concurrency=1", shop=source)
    python("shop.py").succeeds()


def test_mypy_checks_an_enqueue_like_a_call(python):
    source = """
        from decimal import Decimal
        from ztick import App, AsyncClient, Client

        app = App("shop")

        @app.task
        def plain(n: int, text: str = "") -> Decimal: return Decimal(n)

        @app.task(retries=5)
        async def later(n: int) -> str: return ""

        async def main() -> None:
            a: Decimal = plain.enqueue(1, text="a").result() + plain(1)
            b: str = await (await later.using(at="+3d").aenqueue(1)).aresult() + await later(1)
            c: Decimal = app.enqueue_many([plain.prepare(1)])[0].result()
            d: bool = Client().set("a", priority=1) and await AsyncClient().set("a")
            plain.enqueue("1")  # wrong
            plain.enqueue(1, txt="a")  # wrong
            later.using(key="a").enqueue()  # wrong
            later.using(delay="3d")  # wrong
            app.task(retries="5")  # wrong
            e: int = later.enqueue(1).result()  # wrong
            Client().set("a", priority="high")  # wrong
    """
    program = python(
        "-m", "mypy", "--strict", "shop.py", env={"MYPYPATH": os.environ["PYTHONPATH"], "PYTHONPATH": ""}, shop=source
    )
    program.wait(300)
    refused = {line.split(": error")[0] for line in program.output().splitlines() if ": error" in line}
    assert refused == {f"shop.py:{n}" for n, line in enumerate(source.split("\n"), 1) if "# wrong" in line}
