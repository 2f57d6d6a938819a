from typing import Any

from django.core.management.base import BaseCommand, CommandError, CommandParser
from django.db import connections
from django.tasks import task_backends

from ztick._command import add_worker_options, run_worker
from ztick._errors import ZtickError
from ztick.django import Backend


class Command(BaseCommand):
    help = "Runs the tasks of a backend that is ztick."

    def add_arguments(self, parser: CommandParser) -> None:
        parser.add_argument("--backend", default="default", help="its name in the setting TASKS")
        parser.add_argument("--queue", action="append", metavar="NAME", help="serve only this queue; it may repeat")
        add_worker_options(parser)

    def handle(self, *args: str, **options: Any) -> None:
        alias = options["backend"]
        backend = task_backends[alias]
        if not isinstance(backend, Backend):
            raise CommandError(f'TASKS["{alias}"]["BACKEND"] is not "ztick.django.Backend"')
        queues = options["queue"] or sorted(backend.queues)
        if not queues:
            raise CommandError("QUEUES is empty, so name each queue with --queue")
        if backend.queues and (unknown := set(queues) - backend.queues):
            raise CommandError(f"there is no queue {min(unknown)!r} in QUEUES")
        connections.close_all()
        backend.app.worker_name = options["name"]
        try:
            run_worker(backend.app._client(), backend.app._served(queues), options)
        except (ZtickError, RuntimeError, ValueError) as error:
            raise CommandError(error) from error
