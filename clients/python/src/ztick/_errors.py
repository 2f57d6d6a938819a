from datetime import timedelta

from ._words import wait


class ZtickError(Exception):
    """The daemon has refused a request, or could not be reached in time.

    `code` is one of the line protocol's, or else `not_found`, `unreachable` or `misconfigured`.
    """

    def __init__(self, code: str, message: str) -> None:
        super().__init__(code, message)
        self.code = code
        self.message = message

    def __str__(self) -> str:
        return f"{self.code}: {self.message}"


class BatchError(ZtickError):
    """Some of many jobs were not set. `errors` has the cause by id, and `stored` the ids of those that were."""

    def __init__(self, errors: dict[str, ZtickError], stored: list[str]) -> None:
        id, first = next(iter(errors.items()))
        super().__init__(first.code, f"the job {id!r}: {first.message} ({len(errors)} failed, {len(stored)} stored)")
        self.args = (errors, stored)
        self.errors = errors
        self.stored = stored


class BadArgument(TypeError, ValueError):
    """The arguments do not fit the task, or would reach it changed. Nothing was stored."""


class JobFailed(Exception):
    """The job has failed for good, or was cancelled. `trace` is the output of its last attempt, with the traceback."""

    def __init__(self, id: str, error: str, trace: str) -> None:
        super().__init__(id, error, trace)
        self.id = id
        self.error = error
        self.trace = trace

    def __str__(self) -> str:
        return f"the job {self.id!r} has failed: {self.error}\n{self.trace}".rstrip()


class NoRetry(Exception):
    """Raised by a handler: the run fails at once, whatever retries its rule has left."""


class RetryAfter(Exception):
    """Raised by a handler: if the rule has a retry left, it comes after `delay` instead of the backoff."""

    def __init__(self, delay: timedelta | str, message: str = "") -> None:
        self.delay = wait(delay)
        super().__init__(self.delay, message)

    def __str__(self) -> str:
        return self.args[1] or f"retry after {self.delay}"


class Snooze(Exception):
    """Raised by a handler: the job is due again after `delay`, and this attempt does not count."""

    def __init__(self, delay: timedelta | str) -> None:
        self.delay = wait(delay)
        super().__init__(self.delay)


class InvalidSignature(Exception):
    """A webhook is not from a ztick that has the secret, or is too old."""
