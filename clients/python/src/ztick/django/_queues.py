"""The queues of one backend, each of which is a rule, and running their jobs."""

from __future__ import annotations

import asyncio
import contextlib
import inspect
import logging
import os
import socket
import traceback
from typing import Any
from urllib.parse import unquote

from asgiref.sync import async_to_sync, sync_to_async
from django.db import close_old_connections, reset_queries
from django.tasks import TaskContext, TaskResult, TaskResultStatus
from django.tasks.base import TaskError
from django.tasks.exceptions import TaskResultDoesNotExist
from django.tasks.signals import task_finished, task_started
from django.utils import timezone
from django.utils.json import normalize_json

from .. import _calls as calls
from .._app import App
from .._attempts import is_success, meaning
from .._client import Client
from .._errors import Snooze
from .._job import Job
from .._rules import Rule, escape
from .._serving import Served
from ._results import change, fill, find_task, footer, new_result, read_time

IMPORT_PAUSE = "10s"

log = logging.getLogger("ztick")


class Queues(App):
    def __init__(self, name: str, client: Client | None, rules: dict[str, Any], alias: str, sender: type) -> None:
        super().__init__(name, client)
        self.worker_name: str | None = None
        self._rule_options, self._alias, self._sender = rules, alias, sender
        self._queues: dict[str, Rule] = {}

    def rule_of(self, queue: str) -> Rule:
        rule = Rule(f"{escape(self.name)}.{escape(queue)}", self._rule_options.get(queue, {}), {})
        return self._queues.setdefault(queue, rule)

    def result_of(self, id: str) -> TaskResult[..., Any]:
        is_ours = id.startswith(f"{escape(self.name)}.") and id.isprintable() and len(id) < 256
        job = is_ours and self._daemon.link.run(calls.get(self._daemon.settings, id))
        if not job:
            raise TaskResultDoesNotExist(id)
        result = self._new_result(id, job["payload"], job.get("priority", 0))
        fill(result, job)
        return result

    def _served(self, names: list[str] | None) -> list[Served]:
        return [
            Served(self.rule_of(queue), self._run, False, self._hooks.tell, sync_to_async)
            for queue in names or list(self._queues)
        ]

    def _new_result(self, id: str, payload: dict[str, Any], priority: int) -> TaskResult[..., Any]:
        queue, run_after = unquote(id.split(".")[1]), read_time(payload.get("run_after"))
        task = find_task(payload["task"])
        task = task.using(queue_name=queue, priority=priority, run_after=run_after, backend=self._alias)
        return new_result(task, id, payload)

    def _run(self, job: Job) -> object:
        self._tend_connections()
        try:
            with self._hooks.running(job):
                return self._attempt(job, self._begin(job))
        finally:
            self._tend_connections()

    def _tend_connections(self) -> None:
        """As around a request. In a sandbox they are the test's, with its transaction."""
        if not self._daemon.sandbox:
            reset_queries()
            close_old_connections()

    def _begin(self, job: Job) -> TaskResult[..., Any]:
        try:
            result = self._new_result(job.id, job.payload, job.priority)
        except ImportError as error:
            log.warning("the job %r waits for a worker that has its task: %s", job.id, error)
            raise Snooze(IMPORT_PAUSE) from error
        if job.attempt > 1:
            stored = self._daemon.link.run(calls.get(self._daemon.settings, job.id))
            fill(result, stored or {"status": "triggered"})
            del result.worker_ids[-1:]
        now = timezone.now()
        change(result, status=TaskResultStatus.RUNNING, started_at=result.started_at or now, last_attempted_at=now)
        result.worker_ids.append(self.worker_name or f"{socket.gethostname()}:{os.getpid()}")
        return result

    def _attempt(self, job: Job, result: TaskResult[..., Any]) -> object:
        job._footer = footer(result.worker_ids[-1])
        task_started.send(self._sender, task_result=result)
        try:
            value = normalize_json(_call(job, result))
        except BaseException as error:
            if isinstance(meaning(error), Snooze):
                raise
            if not is_success(error):
                path = f"{type(error).__module__}.{type(error).__qualname__}"
                result.errors.append(TaskError(exception_class_path=path, traceback=traceback.format_exc()))
                job._footer = footer(result.worker_ids[-1], result.errors[-1])
                self._finish(result, TaskResultStatus.FAILED, None)
                raise
            value = None
        self._finish(result, TaskResultStatus.SUCCESSFUL, value)
        return value

    def _finish(self, result: TaskResult[..., Any], status: TaskResultStatus, value: object) -> None:
        change(result, status=status, finished_at=timezone.now(), _return_value=value)
        # A receiver's error must not fail a task that has done its work.
        task_finished.send_robust(self._sender, task_result=result)


def _call(job: Job, result: TaskResult[..., Any]) -> object:
    task = result.task
    args = [TaskContext(task_result=result), *result.args] if task.takes_context else result.args
    if not inspect.iscoroutinefunction(task.func):
        return task.func(*args, **result.kwargs)

    async def interruptible() -> object:
        running, loop = asyncio.current_task(), asyncio.get_running_loop()

        def interrupt() -> None:
            with contextlib.suppress(RuntimeError):
                loop.call_soon_threadsafe(running.cancel)  # type: ignore[union-attr]

        job._interrupt = interrupt
        return await task.func(*args, **result.kwargs)

    # So its queries are made on this thread, whose connections are looked after.
    return async_to_sync(interruptible)()
