import glob
import json
import os
import signal
import socket
import subprocess
import sys
import tempfile
import textwrap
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


def free_port():
    with socket.create_server(("127.0.0.1", 0)) as probe:
        return probe.getsockname()[1]


class Daemon:
    def __init__(self, folder, host="127.0.0.1", **settings):
        port = free_port()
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

    def start(folder=tmp_path, **settings):
        folder.mkdir(exist_ok=True)
        daemons.append(Daemon(folder, **settings))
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


class Program(subprocess.Popen):
    def output(self):
        return self.log.read_text()

    def succeeds(self):
        assert self.wait(60) == 0, self.output()
        return self.output()


@pytest.fixture
def python(tmp_path, daemon):
    """Starts Python with these arguments beside the daemon's files, having written each keyword's module there."""
    programs = []

    def start(*arguments, env=(), **modules):
        for name, source in modules.items():
            (tmp_path / f"{name}.py").write_text(textwrap.dedent(source))
        log, env = tmp_path / f"output{len(programs)}", {**os.environ, "ZTICK_ADDR": daemon.address, **dict(env)}
        with log.open("w") as output:
            command = [sys.executable, "-u", *map(str, arguments)]
            program = Program(command, cwd=tmp_path, env=env, stdout=output, stderr=output, start_new_session=True)
        program.log = log
        programs.append(program)
        return program

    # A shell ignores SIGINT for a program in the background, and the children would inherit that.
    signal.signal(signal.SIGINT, signal.default_int_handler)
    yield start
    for program in programs:
        if program.poll() is None:
            os.killpg(program.pid, signal.SIGKILL)
        program.wait()
        print(program.output()[-3000:])


@pytest.fixture(autouse=True)
def ztick_on_path(monkeypatch):
    monkeypatch.setenv("PATH", os.path.dirname(os.environ["TEST_ZTICK"]), prepend=os.pathsep)


@pytest.fixture
def postgres():
    """The URL of a new server."""
    programs = os.path.dirname(max(glob.glob("/usr/lib/postgresql/*/bin/initdb")))
    user, port = "postgres" if os.geteuid() == 0 else None, free_port()
    with tempfile.TemporaryDirectory() as folder:
        os.chmod(folder, 0o777)
        common = {"cwd": folder, "user": user, "stdout": subprocess.DEVNULL}
        subprocess.run([f"{programs}/initdb", "--no-sync", "-Ddata", "-Uadmin", "-Atrust"], check=True, **common)
        with subprocess.Popen([f"{programs}/postgres", "-Ddata", f"-p{port}", f"-k{folder}"], **common) as server:
            wait_for(lambda: subprocess.call([f"{programs}/pg_isready", "-h127.0.0.1", f"-p{port}"], **common) == 0)
            yield f"postgres://admin@127.0.0.1:{port}/postgres"
            server.send_signal(signal.SIGQUIT)


def stat(daemon):
    return json.loads(subprocess.check_output(["ztick", "stat", "--json", "--addr", daemon.address]))


def finished(z, id):
    return wait_for(lambda: (job := z.get(id))["status"] in ("executed", "failed") and "running" not in job and job)
