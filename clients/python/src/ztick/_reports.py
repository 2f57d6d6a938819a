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
        return f"FAIL {job._token} error=stopped{_output(job._output[0])}"
    if result is None:
        return f"DONE {job._token}{_output(job._output[0])}"
    text = to_json(result)
    if (size := len(text.encode())) > RESULT_BYTES:
        return refused(job, f"the result has {size} bytes; the limit is {RESULT_BYTES}")
    return f"DONE {job._token}{_output(job._output[0])} result={any_text(text)}"


def refused(job: Job, cause: str) -> str:
    """For a result that the daemon does not take."""
    return f"FAIL {job._token} error={any_text(cause)}{_output(job._output[0])} retry=no"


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
    return f"FAIL {job._token} error={any_text(summary[:ERROR_CHARACTERS])}{_output(job._output[0])}{retry}"


def extension(job: Job) -> str:
    tail, total = job._output
    progress = f" progress={any_text(job._progress)}" if job._progress else ""
    return f"EXTEND {job._token}{_output(tail)} output_bytes={total}{progress}"


def release(job: Job, delay: str | None = None) -> str:
    return f"RELEASE {job._token}" + (f" delay={delay}" if delay else "")


def _output(tail: bytes) -> str:
    return f" output={any_text(tail.decode(errors='ignore'))}" if tail else ""
