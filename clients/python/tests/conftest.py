import os
import socket
import subprocess
import threading
import time

import pytest

from ztick import Client, Worker


def wait_for(condition):
    give_up_at = time.monotonic() + 60
    while not (result := condition()):
        assert time.monotonic() < give_up_at, "it never happened"
        time.sleep(0.01)
    return result


class Daemon:
    def __init__(self, folder, host="127.0.0.1", **settings):
        with socket.create_server(("127.0.0.1", 0)) as probe:
            port = probe.getsockname()[1]
        self.address = f"127.0.0.1:{port}"
        self.folder = folder
        self.env = {"PATH": os.environ["PATH"], "ZTICK_CONTROLLER_LISTEN": f"{host}:{port}", **settings}
        self.start()

    def start(self):
        log = self.folder / "log"
        with log.open("w") as stderr:
            self.process = subprocess.Popen([os.environ["TEST_ZTICK"]], cwd=self.folder, env=self.env, stderr=stderr)
        wait_for(lambda: "listening on" in log.read_text())

    def kill(self):
        self.process.kill()
        self.process.wait()


@pytest.fixture
def start_daemon(tmp_path):
    daemons = []

    def start(**settings):
        daemons.append(Daemon(tmp_path, **settings))
        return daemons[-1]

    yield start
    for daemon in daemons:
        daemon.kill()


@pytest.fixture
def daemon(start_daemon):
    return start_daemon()


@pytest.fixture
def z(daemon):
    with Client(daemon.address, token="") as client:
        client.set_rule("all", "")
        yield client


@pytest.fixture
def work(z):
    """Starts a worker of the rule `all`. Its `thread` ends when its `run` does."""
    workers = []

    def start(handler, **options):
        worker = Worker(z, "all", handler, **options)
        worker.thread = threading.Thread(target=worker.run)
        worker.thread.start()
        workers.append(worker)
        return worker

    yield start
    for worker in workers:
        worker.stop()
        worker.thread.join()


def finished(z, id):
    return wait_for(lambda: (job := z.get(id))["status"] in ("executed", "failed") and "running" not in job and job)
