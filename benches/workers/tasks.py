"""python tasks.py <ztick|celery|dramatiq> <address> prints tasks run a second, and tasks enqueued a second one by one.

The backlog is enqueued first. Then the queue's own worker command starts, and imports this module.
"""

import os
import signal
import subprocess
import sys
import tempfile
import time
from pathlib import Path
from typing import Any

if __name__ == "__main__":
    notes = tempfile.NamedTemporaryFile()  # noqa: SIM115
    os.environ.update(QUEUE=sys.argv[1], ADDRESS=sys.argv[2], NOTES=notes.name)
QUEUE, ADDRESS, NOTES = os.environ["QUEUE"], os.environ["ADDRESS"], Path(os.environ["NOTES"])
ONE_BY_ONE = 5000
TASKS = 100_000 if QUEUE == "ztick" else ONE_BY_ONE
TEXT = "x" * 89


def work(n: int, text: str) -> None:
    if n in (0, TASKS - 1):
        with NOTES.open("a") as file:
            print(time.time(), file=file)


app: Any
if QUEUE == "ztick":
    import ztick

    app = ztick.App("bench", ztick.Client(ADDRESS))
    task = app.task(work)
    enqueue, command = task.enqueue, "ztick worker tasks:app --concurrency 8"
elif QUEUE == "celery":
    import celery

    app = celery.Celery("tasks", broker=f"redis://{ADDRESS}")
    app.conf.update(task_acks_late=True, task_ignore_result=True, worker_prefetch_multiplier=64)
    enqueue, command = app.task(name="work")(work).delay, "celery -A tasks worker --concurrency 2"
else:
    import dramatiq
    import dramatiq.brokers.redis

    dramatiq.set_broker(dramatiq.brokers.redis.RedisBroker(url=f"redis://{ADDRESS}"))
    enqueue, command = dramatiq.actor(work).send, "dramatiq tasks --processes 2 --threads 8"

if __name__ == "__main__":
    enqueue(0, TEXT)
    start = time.monotonic()
    for n in range(1, ONE_BY_ONE):
        enqueue(n, TEXT)
    enqueue_rate = (ONE_BY_ONE - 1) / (time.monotonic() - start)
    if TASKS > ONE_BY_ONE:
        app.enqueue_many(task.prepare(n, TEXT) for n in range(ONE_BY_ONE, TASKS))
    worker = subprocess.Popen([sys.executable, "-m", *command.split()], stdout=sys.stderr, start_new_session=True)
    try:
        while len(times := NOTES.read_text().split()) < 2:
            assert worker.poll() is None and time.monotonic() < start + 300, "the worker has not run every task"
            time.sleep(0.1)
        worker.terminate()
        worker.wait(60)
    finally:
        if worker.poll() is None:
            os.killpg(worker.pid, signal.SIGKILL)
    print(TASKS / (float(times[1]) - float(times[0])), enqueue_rate)
