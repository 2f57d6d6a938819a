from __future__ import annotations

import json
from typing import Any

from django.core.exceptions import ImproperlyConfigured
from django.tasks import Task, TaskResult
from django.tasks.backends.base import BaseTaskBackend
from django.tasks.exceptions import InvalidTask
from django.tasks.signals import task_enqueued
from django.utils import timezone
from django.utils.json import normalize_json

from .. import _calls as calls
from .._client import Client
from .._enqueuing import create_rules, current_traceparent
from .._flows import Write
from .._words import Json, to_json
from ._queues import Queues
from ._results import find_task, new_result

# Django promises its users that a result's id is shorter.
ID_CHARACTERS = 64
CLIENT_OPTIONS = ("address", "token", "tls", "ca", "patience")

# Django makes a backend for each thread, and these are for all of them.
_apps: dict[str, Queues] = {}


class Backend(BaseTaskBackend):
    supports_defer = supports_async_task = supports_get_result = supports_priority = True

    def __init__(self, alias: str, params: dict[str, Any]) -> None:
        super().__init__(alias, params)
        if unknown := self.options.keys() - {*CLIENT_OPTIONS, "name", "rules"}:
            known = ", ".join(CLIENT_OPTIONS)
            raise ImproperlyConfigured(f"ztick has no option {min(unknown)!r}; use {known}, name or rules")
        rules = self.options.get("rules", {})
        if self.queues and (unknown := rules.keys() - self.queues):
            raise ImproperlyConfigured(f"ztick's option rules names {min(unknown)!r}, which is not in QUEUES")
        if (key := repr((alias, params))) not in _apps:
            given = {name: self.options[name] for name in CLIENT_OPTIONS if name in self.options}
            name = self.options.get("name", "django" if alias == "default" else f"django-{alias}")
            _apps.setdefault(key, Queues(name, Client(**given) if given else None, rules, alias, type(self)))
        self.app = _apps[key]
        """For `Sandbox`, and for the hooks `around_run` and `on_error`."""

    def validate_task(self, task: Task[..., Any]) -> None:
        super().validate_task(task)
        if (excess := len(self.app.rule_of(task.queue_name).job_id()) + 1 - ID_CHARACTERS) > 0:
            raise InvalidTask(f"The name of the queue {task.queue_name!r} is {excess} characters too long for an id.")

    def enqueue(self, task: Task[Any, Any], args: Any, kwargs: dict[str, Any]) -> TaskResult[Any, Any]:
        self.validate_task(task)
        try:
            find_task(task.module_path)
        except ImportError as error:
            raise InvalidTask(f"No worker could find this task: {error}") from error
        # Without USE_TZ, it is in the zone of the process, which Django has set to TIME_ZONE.
        at = task.run_after and task.run_after.astimezone()
        call = {"task": task.module_path, "args": normalize_json(args), "kwargs": normalize_json(kwargs)}
        times = {"enqueued_at": timezone.now().astimezone().isoformat(), "run_after": at and at.isoformat()}
        payload = Json(to_json({**call, **times}))
        rule, daemon = self.app.rule_of(task.queue_name), self.app._daemon
        id, priority = rule.job_id(), int(task.priority) or None
        line = calls.set_line(id, at or "now", payload, priority=priority, traceparent=current_traceparent())
        daemon.link.run(create_rules(daemon, [rule]))
        daemon.link.run(calls.store(daemon.settings, Write(id, line)))
        if daemon.sandbox:
            options = {"at": at, "priority": priority}
            daemon.sandbox._note_enqueued(id, task.module_path, {"args": args, "kwargs": kwargs}, options)
        result = new_result(task, id, json.loads(payload))
        task_enqueued.send(type(self), task_result=result)
        return result

    def get_result(self, result_id: str) -> TaskResult[..., Any]:
        return self.app.result_of(result_id)
