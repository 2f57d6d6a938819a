"""What `python -m ztick worker` and `manage.py ztick_worker` share."""

import argparse
import logging
import os
import sys
from typing import Any

from . import _pool_member, _processes
from ._client import Client
from ._serving import Served, TaskWorker, handler_of
from ._words import wait

log = logging.getLogger("ztick")


def add_worker_options(parser: argparse.ArgumentParser) -> None:
    size = parser.add_mutually_exclusive_group()
    size.add_argument("--concurrency", type=count, metavar="N", help="jobs at once, in this process (default: 8)")
    size.add_argument("--processes", type=count, metavar="N", help="jobs at once, each in a process of a pool")
    parser.add_argument("--max-jobs", type=count, metavar="N", help="renew a process of the pool after so many jobs")
    for name, default, help in [
        ("--lease", "30s", "how long the daemon waits for a sign of life before it offers a job again"),
        ("--grace", "25s", "how long running jobs have to end, after SIGTERM or Ctrl-C"),
    ]:
        parser.add_argument(name, type=duration, default=default, metavar="D", help=f"{help} (default: {default})")
    parser.add_argument("--name", help="what the daemon shows as the holder of a job (default: HOST:PID)")


def run_worker(client: Client, served: list[Served], options: dict[str, Any]) -> None:
    # It changes nothing if the application has set up its logging.
    logging.basicConfig(format="%(asctime)s %(levelname)s %(name)s: %(message)s", level=logging.INFO)
    if descriptor := os.environ.pop(_processes.VARIABLE, None):
        return _pool_member.serve(int(descriptor), handler_of(served))
    processes, pool = options["processes"], None
    if processes:
        # Each starts as this process did, and so ends up in the branch above.
        pool = _processes.Pool([sys.executable, *sys.orig_argv[1:]], processes, options["max_jobs"])
    elif options["max_jobs"]:
        raise ValueError("--max-jobs goes only with --processes")
    concurrency = processes or options["concurrency"] or 8
    lease, grace, name = options["lease"], options["grace"], options["name"]
    worker = TaskWorker(client, served, concurrency=concurrency, lease=lease, grace=grace, name=name, runner=pool)
    log.info("serving %s, %d at a time", ", ".join(one.rule.id for one in served), concurrency)
    worker.run()


def count(text: str) -> int:
    if int(text) < 1:
        raise argparse.ArgumentTypeError("it is at least 1")
    return int(text)


def duration(text: str) -> str:
    try:
        return wait(text)
    except ValueError as error:
        raise argparse.ArgumentTypeError(str(error)) from None
