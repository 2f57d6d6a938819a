import os
import queue
import socket
import subprocess
import threading
from concurrent.futures import ThreadPoolExecutor
from datetime import datetime, timedelta, timezone
from http.server import BaseHTTPRequestHandler, HTTPServer

import pytest
import standardwebhooks
from conftest import finished

from ztick import Client, InvalidSignature, Worker, ZtickError, verify_webhook


def test_times_are_exact(z):
    paris = timezone(timedelta(hours=2))
    for at, nanoseconds in [
        (4_000_000_000_123_456_789, 4_000_000_000_123_456_789),
        (datetime(2090, 1, 1, 2, 0, 0, 1, paris), 3_786_912_000_000_001_000),
        ("2090-01-01T00:00:00.000000001Z", 3_786_912_000_000_000_001),
    ]:
        z.set("a", at)
        assert z.get("a")["execution"] == nanoseconds
    for delay in (timedelta(days=3), timedelta(days=3, microseconds=1), timedelta(days=-3)):
        before = datetime.now(timezone.utc)
        z.set("a", delay)
        assert 0 <= z.get("a")["execution"] / 1e9 - (before + delay).timestamp() + 0.001 < 60
    for bad in ({"at": datetime(2090, 1, 1)}, {"every": timedelta(microseconds=100_500)}, {"payload": float("nan")}):
        with pytest.raises(ValueError):
            z.set("b", **bad)
    assert z.get("b") is None


def test_jobs_are_listed_changed_and_removed(z):
    assert z.set_many({"id": f"a.{n:04}", "at": "+1h"} for n in range(2500)) == 2500
    assert (z.set("a.0000", condition="absent"), z.set("b", cron="0 9 * * *", tz="Asia/Tokyo")) == (False, True)
    assert [job["id"] for job in z.jobs("a.")] == [f"a.{n:04}" for n in range(2500)]
    assert [len(list(z.jobs("a.", limit=limit))) for limit in (1, 1000, 1001)] == [1, 1000, 1001]
    z.cancel("a.0007")
    assert [job["id"] for job in z.jobs(failing=True, since=timedelta(hours=1), order="recent")] == ["a.0007"]
    z.retry("a.0007")
    z.run("a.0008")
    assert z.get("a.0008")["waiting"] == "no_worker"
    assert (z.remove("b"), z.remove("b"), z.bulk("remove", "a.1", dry_run=True)) == (True, False, 1000)
    assert (z.bulk("remove", ""), list(z.jobs())) == (2500, [])


def test_rules_and_refusals(z):
    z.set_rule("sh", "sh.", "shell", "echo a\necho b", retries=2, backoff=timedelta(seconds=1))
    z.pause("sh")
    rule = z.rules()[1]
    assert (rule["runner"]["command"], rule["backoff"], rule["paused"]) == ("echo a\necho b", "1000ms", True)
    z.resume("sh")
    assert (z.remove_rule("sh"), z.remove_rule("sh")) == (True, False)
    for call, code in [
        (lambda: z.set_many([{"id": "bad", "at": "soon"}, {"id": "good"}]), "invalid_args"),
        (lambda: z.set("large", payload="x" * 2_000_000), "too_large"),
        (lambda: z.cancel("none"), "not_found"),
        (lambda: z.retry("good"), "conflict"),
        (Worker(z, "none", print).run, "not_found"),
    ]:
        with pytest.raises(ZtickError) as refusal:
            call()
        assert refusal.value.code == code


def test_threads_and_forks_share_a_client(z):
    def round_trip(n):
        z.set(f"a{n}", "+1h", payload=n)
        return z.get(f"a{n}")["payload"]

    with ThreadPoolExecutor(8) as pool:
        assert list(pool.map(round_trip, range(100))) == list(range(100))
    if not (child := os.fork()):
        os._exit(sum(round_trip(n) != n for n in range(100, 150)))
    assert [round_trip(n) for n in range(50)] == list(range(50))
    assert os.waitpid(child, 0)[1] == 0


def test_it_rides_out_a_restart_and_then_gives_up(daemon, z):
    daemon.kill()
    with pytest.raises(ZtickError, match=f"unreachable: no answer from {daemon.address}"):
        Client(daemon.address, patience=0.3).get("a")
    threading.Timer(0.3, daemon.start).start()
    assert z.set("a", "+1h")


def test_tls_and_tokens(start_daemon, tmp_path, monkeypatch):
    subprocess.run(
        "openssl req -x509 -newkey ec -pkeyopt ec_paramgen_curve:P-256 -nodes -keyout key -out cert "
        "-subj /CN=test -addext subjectAltName=IP:127.0.0.1",
        shell=True,
        cwd=tmp_path,
        check=True,
    )
    (tmp_path / "auth").write_text('[token.t]\nsecret = "a \\"b\\""\nnamespace = "t."\n')
    daemon = start_daemon(
        ZTICK_CONTROLLER_TLS_CERT="cert", ZTICK_CONTROLLER_TLS_KEY="key", ZTICK_CONTROLLER_AUTH_FILE="auth"
    )
    monkeypatch.setenv("ZTICK_ADDR", daemon.address)
    monkeypatch.setenv("ZTICK_TOKEN", 'a "b"')
    z = Client(ca=tmp_path / "cert")
    z.set_rule("t.", "t.")
    z.set("t.1")
    worker = Worker(z, "t.", lambda job: worker.stop(), concurrency=2)
    worker.run()
    assert z.get("t.1")["status"] == "executed"
    for client, cause in [
        (z, "namespace"),
        (Client(ca=tmp_path / "cert", token="wrong"), "auth_required: .* valid token"),
        (Client(tls=True), "cannot trust"),
        (Client(), "speaks TLS"),
    ]:
        with pytest.raises(ZtickError, match=cause):
            client.get("other")


def test_a_daemon_that_trusts_nobody_is_not_tried_again(start_daemon):
    daemon = start_daemon(host="0.0.0.0")
    z = Client(daemon.address, token="", patience=3600)
    for call in (lambda: z.set("a"), Worker(z, "all", print).run):
        with pytest.raises(ZtickError, match="ZTICK_CONTROLLER_TOKEN") as refusal:
            call()
        assert refusal.value.code == "auth_required"


def test_a_set_whose_reply_was_lost_takes_effect_once(daemon, z):
    z.set_rule("once", "once", "shell", "echo run >>runs")
    host, port = daemon.address.split(":")

    def relay(server):
        for loses_reply in (True, False):
            with server.accept()[0] as client, socket.create_connection((host, int(port))) as onward:
                requests, replies = client.makefile("rb"), onward.makefile("rb")
                onward.sendall(requests.readline())
                client.sendall(replies.readline())
                onward.sendall(requests.readline())
                reply = replies.readline()
                if loses_reply:
                    finished(z, "once")
                    client.shutdown(socket.SHUT_RDWR)
                else:
                    client.sendall(reply)

    with socket.create_server(("127.0.0.1", 0)) as server, ThreadPoolExecutor(1) as pool:
        relaying = pool.submit(relay, server)
        assert Client(f"127.0.0.1:{server.getsockname()[1]}", token="").set("once")
        relaying.result()
    finished(z, "once")
    assert (daemon.folder / "runs").read_text() == "run\n"
    for _ in range(2):
        z.set("once")
        finished(z, "once")
    assert (daemon.folder / "runs").read_text() == "run\n" * 3


def test_the_daemons_webhooks_verify_and_altered_ones_do_not(z):
    old, other = "whsec_dGhlIG9sZCBrZXksIG9mIDI0IGJ5dGVz", "whsec_YW5vdGhlciBrZXksIG9mIDI0IGJ5dGVz"
    newer = "whsec_dGhlIG5ld2VyIGtleSwgd2l0aCBwYWRkaW5nLg=="
    requests = queue.Queue()

    class Receiver(BaseHTTPRequestHandler):
        def do_POST(self):
            requests.put((self.headers, self.rfile.read(int(self.headers["content-length"]))))
            self.send_response(204)
            self.end_headers()

    with HTTPServer(("127.0.0.1", 0), Receiver) as server:
        url = f"http://127.0.0.1:{server.server_port}/"
        z.set_rule("hook", "hook.", "http", "POST", url, secret=[old, newer])
        z.set("hook.1", payload="é")
        server.handle_request()
    headers, body = requests.get()
    verify_webhook(old, headers, body)
    verify_webhook(newer.rstrip("="), dict(headers), body.decode())
    # As docs/runners.md says for a body that is not JSON.
    standardwebhooks.Webhook(old).verify(body, dict(headers), json_parse=False)
    for arguments, options in [
        ((other, headers, body), {}),
        ((old, headers, body + b" "), {}),
        ((old, {}, body), {}),
        ((old, headers, body), {"tolerance": -1}),
    ]:
        with pytest.raises(InvalidSignature):
            verify_webhook(*arguments, **options)
    assert finished(z, "hook.1")["status"] == "executed"


def test_a_recurring_job_keeps_its_time_unless_told_otherwise(z):
    assert z.set("a", "+1h", every="1d")
    first = z.get("a")["execution"]
    assert z.set("a", every="1d", payload=1, jitter=timedelta(minutes=5), missed="all")
    z.pause_job("a")
    job = z.get("a")
    assert [job[name] for name in ("execution", "payload", "jitter", "missed", "paused")] == [
        first,
        1,
        "5m",
        "all",
        True,
    ]
    z.resume_job("a")
    assert "paused" not in z.get("a")
    assert (z.set("a", condition="finished"), z.set("a", "+2h", every="1d", condition="always")) == (False, True)
    assert z.get("a")["execution"] > first
    with pytest.raises(ZtickError, match="conflict"):
        z.set("a", "+1h")
    assert z.set("a", "+1h", condition="always")
    assert "every" not in z.get("a")


def test_setting_a_job_that_comes_from_a_file_raises(start_daemon, tmp_path):
    (tmp_path / "jobs.toml").write_text("[[job]]\nid = 'a'\ncron = '@daily'")
    with Client(start_daemon(ZTICK_RULES_DIR=".").address, token="") as z, pytest.raises(ZtickError, match="a file"):
        z.set("a", every="1h")


def test_the_history_is_paged_followed_and_erased(z):
    z.set_many({"id": f"h.{n}", "at": "2020-01-01"} for n in range(1200))
    z.hold()
    assert z.get("h.1")["waiting"] == "held"
    assert len(list(z.jobs("h.", late=timedelta(days=1)))) == 1200
    assert len(list(z.jobs("h.", recurring=False, pending=True))) == 1200
    assert z.bulk("remove", "h.", rule="none") == 0
    z.unhold()
    z.bulk("remove", "h.")
    entries = list(z.history(prefix="h.", since=timedelta(hours=1)))
    assert {entry["event"] for entry in entries} == {"removed"} and len(entries) == 1200
    assert list(z.history(newer=entries[-1]["cursor"])) == entries[-2::-1]
    assert list(z.history(prefix="h.", limit=1100)) == entries[:1100]
    assert z.forget("h.") == 1200
    assert list(z.history("h.1")) == []
