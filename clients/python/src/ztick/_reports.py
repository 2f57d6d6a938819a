"""What a worker tells the daemon about a job."""

import traceback

from ._errors import NoRetry, RetryAfter
from ._job import Job
from ._words import any_text, to_json

ERROR_CHARACTERS = 1024
RESULT_BYTES = 256 * 1024


def done(job: Job, result: object = None) -> str:
    """It raises for a result that JSON cannot hold."""
    if job._knows_of_cancel:
        return stopped(job)
    if result is None:
        return f"DONE {job._token}{_whole_output(job)}"
    text = to_json(result)
    if (size := len(text.encode())) > RESULT_BYTES:
        return refused(job, f"the result has {size} bytes; the limit is {RESULT_BYTES}")
    return f"DONE {job._token}{_whole_output(job)} result={any_text(text)}"


def refused(job: Job, cause: str) -> str:
    """For a result that the daemon does not take."""
    return f"{failure(job, cause)} retry=no"


def stopped(job: Job) -> str:
    """For a job whose code has ended because it was told to."""
    if job._stop == "shutdown":
        return failure(job, "interrupted") if job._is_at_most_once else release(job)
    return failure(job, "timed out" if job._stop == "timeout" else "stopped")


def failure(job: Job, error: str) -> str:
    return f"FAIL {job._token} error={any_text(error[:ERROR_CHARACTERS])}{_whole_output(job)}"


def failed(job: Job, error: BaseException) -> str:
    job.log("".join(traceback.format_exception(error)).rstrip("\n"))
    try:
        message = str(error)
    except Exception:
        message = ""
    name = type(error).__name__
    is_ours = isinstance(error, NoRetry | RetryAfter)
    summary = (message if is_ours else f"{name}: {message}") if message else name
    retry = " retry=no" if isinstance(error, NoRetry) else ""
    if isinstance(error, RetryAfter):
        retry = f" retry_after={any_text(error.delay)}"
    return failure(job, summary) + retry


def extension(job: Job) -> str:
    tail, total = job._output
    progress = f" progress={any_text(job._progress)}" if job._progress else ""
    return f"EXTEND {job._token}{_output(tail)} output_bytes={total}{progress}"


def release(job: Job, delay: str | None = None) -> str:
    return f"RELEASE {job._token}" + (f" delay={delay}" if delay else "")


def _whole_output(job: Job) -> str:
    return _output(job._output[0] + job._footer.encode())


def _output(tail: bytes) -> str:
    return f" output={any_text(tail.decode(errors='ignore'))}" if tail else ""
