"""`python -m ztick`"""

import argparse
import importlib
import sys

from ._app import App
from ._command import add_worker_options, run_worker
from ._errors import ZtickError


def main() -> None:
    parser = argparse.ArgumentParser("python -m ztick", description="The daemon is at ZTICK_ADDR, with ZTICK_TOKEN.")
    commands = parser.add_subparsers(dest="command", required=True)
    worker = commands.add_parser("worker", help="run an app's tasks")
    prune = commands.add_parser("prune", help="remove the rules and schedules of tasks that the app no longer has")
    for command in (worker, prune):
        command.add_argument("app", metavar="MODULE:APP", help="such as shop.tasks:app")
    worker.add_argument("--task", action="append", metavar="NAME", help="serve only this task; it may repeat")
    add_worker_options(worker)
    prune.add_argument("--dry-run", action="store_true", help="only print them")
    options = parser.parse_args()
    app = load(options.app)
    try:
        if options.command == "worker":
            run_worker(app._client(), app._served(options.task), vars(options))
        else:
            for id in app.prune(dry_run=options.dry_run):
                print("would remove" if options.dry_run else "removed", id)
    except (ZtickError, RuntimeError, TypeError, ValueError) as error:
        sys.exit(f"ztick: {error}")


def load(path: str) -> App:
    module, _, name = path.partition(":")
    try:
        app = getattr(importlib.import_module(module), name or "app", None)
    except ModuleNotFoundError as error:
        if not f"{module}.".startswith(f"{error.name}."):
            raise
        sys.exit(f"ztick: there is no module {module!r} here; write MODULE:APP, as in shop.tasks:app")
    if not isinstance(app, App):
        sys.exit(f"ztick: the module {module!r} has no App named {name or 'app'!r}")
    return app


if __name__ == "__main__":
    main()
