"""Clients among threads, forks, signals and event loops, and daemons that go silent."""

import asyncio
import inspect
import pickle
import signal
import ssl
import subprocess
import threading
import time
from concurrent.futures import ThreadPoolExecutor

import pytest
from conftest import finished, stat, wait_for

from ztick import AsyncClient, BatchError, Client, Worker, ZtickError, _calls


def test_a_fork_among_threads_and_a_signal_handler_can_use_the_client(z, python):
    source = """
        import os, signal, threading, ztick
        z, handled = ztick.Client(), []

        def churn():
            while True:
                z.set("thread", "+1h")

        for _ in range(4):
            threading.Thread(target=churn, daemon=True).start()
        for n in range(30):
            if not (child := os.fork()):
                os._exit(not z.set(f"child.{n}", "+1h"))
            assert os.waitpid(child, 0)[1] == 0

        def handle(*_):
            handled.append(z.set(f"signal.{len(handled)}", "+1h"))
            if len(handled) < 30:
                signal.setitimer(signal.ITIMER_REAL, 0.002)

        signal.signal(signal.SIGALRM, handle)
        signal.setitimer(signal.ITIMER_REAL, 0.002)
        while len(handled) < 30:
            assert z.set("main", "+1h", payload=1) and z.get("main")["payload"] == 1
    """
    python("main.py", main=source).succeeds()
    assert [len(list(z.jobs(prefix))) for prefix in ("child.", "signal.")] == [30, 30]


def test_threads_wait_out_their_patience_side_by_side(daemon, monkeypatch):
    daemon.kill()
    z, all_pause, sleep = Client(daemon.address, patience=0.5), threading.Barrier(8, timeout=30), time.sleep
    has_paused = threading.local()

    def pause(seconds):
        if not vars(has_paused):
            has_paused.once = all_pause.wait()
        sleep(seconds)

    monkeypatch.setattr(time, "sleep", pause)
    with ThreadPoolExecutor(8) as pool:
        errors = [future.exception() for future in [pool.submit(z.set, "a") for _ in range(8)]]
    assert [error.code for error in errors] == ["unreachable"] * 8


def test_a_bulk_on_a_silent_connection_ends(daemon, monkeypatch):
    monkeypatch.setattr(_calls, "REPLY_TIMEOUT", 0.1)

    async def main():
        async with AsyncClient(daemon.address, patience=1) as other:
            with Client(daemon.address, patience=1) as z:
                assert (z.bulk("remove", ""), await other.bulk("remove", "")) == (0, 0)
                daemon.process.send_signal(signal.SIGSTOP)
                with pytest.raises(ZtickError, match="outcome_unknown"):
                    await other.bulk("remove", "x")
                with pytest.raises(ZtickError, match="outcome_unknown"):
                    z.bulk("remove", "x")
                daemon.process.send_signal(signal.SIGCONT)
                assert z.set("a") and await other.set("b")

    asyncio.run(main())


def test_tls_against_a_plain_port_is_not_tried_again(daemon):
    with pytest.raises(ZtickError, match="does not speak TLS"):
        Client(daemon.address, tls=True).get("a")
    with pytest.raises(ZtickError, match="does not speak TLS"):
        asyncio.run(AsyncClient(daemon.address, tls=True).get("a"))


def test_a_bad_item_among_many_is_named(z):
    with pytest.raises(BatchError, match=r"the job 'b': .*\(2 failed, 2 stored\)") as refusal:
        z.set_many([{"id": "a"}, {"id": "b", "at": "soon"}, {"id": "c", "payload": "x" * 2**21}, {"id": "d"}])
    error = pickle.loads(pickle.dumps(refusal.value))
    codes = {id: cause.code for id, cause in error.errors.items()}
    assert (error.stored, codes) == (["a", "d"], {"b": "invalid_args", "c": "too_large"})
    with pytest.raises(TypeError, match=r"the job 'f': .*nothing was stored"):
        z.set_many([{"id": "e"}, {"id": "f", "payload": {1}}])
    assert [job["id"] for job in z.jobs()] == ["a", "d"]


def test_a_job_without_a_rule_gets_one_warning(z, caplog):
    z.set("matched")
    z.remove_rule("all")
    assert z.set("typo.1") and z.set_many([{"id": "typo.2"}])
    assert caplog.messages == ["no rule matches the job 'typo.1', so it cannot run until one is set"]


def test_the_async_client_has_every_method_and_needs_no_thread(daemon, z):
    def methods(kind):
        return {name: inspect.signature(it) for name, it in vars(kind).items() if not name.startswith("_")}

    assert methods(AsyncClient) == methods(Client)
    client, threads = AsyncClient(daemon.address, token=""), threading.active_count()

    async def main(prefix):
        await client.set(f"{prefix}.awaited", "+1h")
        waiting = asyncio.ensure_future(client.wait(f"{prefix}.awaited"))
        assert all(await asyncio.gather(*(client.set(f"{prefix}.{n}", "+1h", payload=n) for n in range(2500))))
        abandoned = asyncio.ensure_future(client.get(f"{prefix}.0"))
        await asyncio.sleep(0)
        abandoned.cancel()
        jobs = await asyncio.gather(*(client.get(f"{prefix}.{n}") for n in range(2500)))
        assert [job["payload"] for job in jobs] == list(range(2500))
        assert len([job async for job in client.jobs(f"{prefix}.")]) == 2501
        assert stat(daemon)["connections"] == 3
        assert threading.active_count() == threads
        daemon.kill()
        daemon.start()
        assert await client.get(f"{prefix}.1")
        await client.cancel(f"{prefix}.awaited")
        assert (await waiting)["error"] == "cancelled"
        assert z.get(f"{prefix}.1")

    asyncio.run(main("a"))
    asyncio.run(main("b"))


@pytest.mark.parametrize("key_usage", ["", "-addext keyUsage=keyCertSign,digitalSignature"])
def test_strict_checks_take_the_manuals_authority_and_give_the_remedy_for_another(start_daemon, tmp_path, key_usage):
    new = "openssl req -x509 -newkey ec -pkeyopt ec_paramgen_curve:P-256 -nodes"
    script = f"""{new} -keyout ca.key -out ca -subj /CN=authority {key_usage}
        {new} -keyout key -out cert -subj /CN=test -CA ca -CAkey ca.key \
            -addext subjectAltName=IP:127.0.0.1 -addext basicConstraints=CA:FALSE"""
    subprocess.run(["sh", "-ec", script], cwd=tmp_path, check=True)
    daemon = start_daemon(ZTICK_CONTROLLER_TLS_CERT="cert", ZTICK_CONTROLLER_TLS_KEY="key")
    context = ssl.create_default_context(cafile=tmp_path / "ca")
    # The default since Python 3.13.
    context.verify_flags |= ssl.VERIFY_X509_STRICT
    for get in (Client(daemon.address, tls=context).get, AsyncClient(daemon.address, tls=context).get):
        try:
            result = get("a")
            assert (result and asyncio.run(result)) is None and key_usage
        except ZtickError as error:
            assert "-addext keyUsage=keyCertSign" in str(error) and not key_usage
    with pytest.raises(ZtickError, match="speaks TLS"):
        asyncio.run(AsyncClient(daemon.address).get("a"))


@pytest.mark.parametrize("kind", ["library", "ztick work"])
def test_a_job_is_not_repeated_when_the_leader_freezes(postgres, start_daemon, tmp_path, kind):
    database = {"ZTICK_DATABASE_PERSISTENCE": "postgres", "ZTICK_DATABASE_URL": postgres, "ZTICK_DATABASE_LEASE": "2s"}
    leader = start_daemon(tmp_path / "leader", **database)
    Client(leader.address).set_rule("all", "")
    standby = start_daemon(tmp_path / "standby", **database)
    addresses, script = f"{leader.address},{standby.address}", "echo run >>runs; until [ -e end ]; do sleep 0.1; done"
    if kind == "library":
        worker = Worker(
            Client(addresses), "all", lambda _: subprocess.call(script, shell=True, cwd=tmp_path), lease="5s"
        )
        threading.Thread(target=worker.run, daemon=True).start()
    else:
        command = ["ztick", "work", "all", "--lease=5s", "--addr", addresses, "--", "sh", "-c", script]
        worker = subprocess.Popen(command, cwd=tmp_path)
    try:
        Client(leader.address).set("a")
        wait_for((tmp_path / "runs").exists)
        leader.process.send_signal(signal.SIGSTOP)
        z = Client(standby.address, patience=60)
        wait_for(lambda: stat(standby)["role"] == "leader")
        time.sleep(6)
        (tmp_path / "end").touch()
        assert [attempt["success"] for attempt in finished(z, "a")["attempts"]] == [True]
    finally:
        (tmp_path / "end").touch()
        worker.stop() if kind == "library" else worker.kill()
