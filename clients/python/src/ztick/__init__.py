"""Client and worker for ztick, the durable job scheduler."""

from ._client import Client, NewJob
from ._errors import InvalidSignature, NoRetry, RetryAfter, Snooze, ZtickError
from ._job import Job
from ._webhooks import verify_webhook
from ._worker import Worker

__all__ = [
    "Client",
    "InvalidSignature",
    "Job",
    "NewJob",
    "NoRetry",
    "RetryAfter",
    "Snooze",
    "Worker",
    "ZtickError",
    "verify_webhook",
]
