"""Tasks, a client and a worker for ztick, the durable job scheduler."""

from ._app import App
from ._async_client import AsyncClient
from ._batch import Batch
from ._calls import NewJob
from ._client import Client
from ._enqueuing import Enqueuing
from ._errors import BadArgument, BatchError, InvalidSignature, JobFailed, NoRetry, RetryAfter, Snooze, ZtickError
from ._handle import Handle
from ._job import Job, current_job
from ._task import Task
from ._webhooks import verify_webhook
from ._worker import Worker

__all__ = [
    "App",
    "AsyncClient",
    "BadArgument",
    "Batch",
    "BatchError",
    "Client",
    "Enqueuing",
    "Handle",
    "InvalidSignature",
    "Job",
    "JobFailed",
    "NewJob",
    "NoRetry",
    "RetryAfter",
    "Snooze",
    "Task",
    "Worker",
    "ZtickError",
    "current_job",
    "verify_webhook",
]
