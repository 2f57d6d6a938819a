"""A job as Django's `TaskResult`."""

from __future__ import annotations

import re
from datetime import datetime
from typing import Any

from django.conf import settings
from django.tasks import Task, TaskResult, TaskResultStatus
from django.tasks.base import TaskError
from django.utils.module_loading import import_string

STATUSES = {
    "planned": TaskResultStatus.READY,
    "triggered": TaskResultStatus.RUNNING,
    "executed": TaskResultStatus.SUCCESSFUL,
    "failed": TaskResultStatus.FAILED,
}
# Ends the output of an attempt, since the daemon keeps neither of these with it.
FOOTER = re.compile(r"\[ran on (?P<worker>.*?)(, and raised (?P<error>\S+))?\]\n\Z")
# For an attempt or a run that has ended without an exception of the task's.
OTHER_ERROR = "ztick.JobFailed"
UNKNOWN_WORKER = "unknown"


def footer(worker: str, error: TaskError | None = None) -> str:
    return f"[ran on {worker}{f', and raised {error.exception_class_path}' if error else ''}]\n"


def find_task(path: str) -> Task[..., Any]:
    if not isinstance(task := import_string(path), Task):
        raise ImportError(f"{path} is not a task; put @task on the function itself")
    return task


def new_result(task: Task[..., Any], id: str, payload: dict[str, Any]) -> TaskResult[..., Any]:
    return TaskResult(
        task=task,
        id=id,
        status=TaskResultStatus.READY,
        enqueued_at=read_time(payload.get("enqueued_at")),
        started_at=None,
        last_attempted_at=None,
        finished_at=None,
        args=payload.get("args", []),
        kwargs=payload.get("kwargs", {}),
        backend=task.backend,
        errors=[],
        worker_ids=[],
    )


def fill(result: TaskResult[..., Any], job: dict[str, Any]) -> None:
    """Adds what has become of the job."""
    attempts, running = job.get("attempts", []), job.get("running")
    # A job keeps only its last attempts.
    result.worker_ids.extend([UNKNOWN_WORKER] * (attempts[0]["number"] - 1 if attempts else 0))
    for attempt in attempts:
        found = FOOTER.search(attempt["output"])
        result.worker_ids.append(found["worker"] if found else UNKNOWN_WORKER)
        if found and found["error"] and "error" in attempt:
            result.errors.append(
                TaskError(exception_class_path=found["error"], traceback=found.string[: found.start()])
            )
        elif "error" in attempt:
            result.errors.append(TaskError(exception_class_path=OTHER_ERROR, traceback=attempt["error"]))
    if running:
        result.worker_ids.append(running.get("worker", UNKNOWN_WORKER))
    if job["status"] == "failed" and not result.errors:
        result.errors.append(TaskError(exception_class_path=OTHER_ERROR, traceback=job["error"]))
    starts = [read_time(attempt["started_at"]) for attempt in [*attempts, *filter(None, [running])]] or [None]
    change(result, status=STATUSES[job["status"]], started_at=starts[0], last_attempted_at=starts[-1])
    if result.is_finished:
        change(result, finished_at=read_time(job.get("last_run_at")), _return_value=job.get("result"))


def change(result: TaskResult[..., Any], **fields: object) -> None:
    """It is frozen for all but backends."""
    for name, value in fields.items():
        object.__setattr__(result, name, value)


def read_time(text: str | None) -> datetime | None:
    if not text:
        return None
    time = datetime.fromisoformat(text)
    return time if settings.USE_TZ else time.astimezone().replace(tzinfo=None)
