"""What a client can ask of the daemon. Each is written once, without I/O, for both `Client` and `AsyncClient`."""

import json
import logging
import math
import secrets
import time
from collections.abc import Generator, Iterable, Sequence
from datetime import timedelta
from typing import Any, Literal, TypedDict

from ._errors import BatchError, ZtickError
from ._flows import Write, Writing, in_waves, names, one_name
from ._requests import REPLY_TIMEOUT, Call, Reply, Request
from ._settings import Settings
from ._words import Time, duration, moment, options, to_json, word

PAGE = 1000
# Of one request for the end of a job.
LONGEST_WAIT = 60.0
WARNING_PAUSE = 60.0
NEED_IS_UNSET = Reply("conflict", "it was not sent, since a job that it needs could not be set", [])

Condition = Literal["absent", "changed", "finished", "planned", "always"]
RunIf = Literal["succeeded", "finished"]
Missed = Literal["latest", "all", "skip"]
Pages = Generator[Request | list[dict[str, Any]], list[Reply], None]
"""As a `Call`, and between its requests it yields the items that they have brought."""

log = logging.getLogger("ztick")


class _Named(TypedDict):
    id: str


class NewJob(_Named, total=False):
    """The arguments of `Client.set`."""

    at: Time
    payload: object
    every: timedelta | str
    cron: str
    tz: str
    until: Time
    jitter: timedelta | str
    missed: Missed
    priority: int
    max_delay: timedelta | str
    traceparent: str
    needs: str | Sequence[str]
    batch: str
    needs_batch: str | Sequence[str]
    run_if: RunIf
    condition: Condition


def set_job(
    settings: Settings,
    id: str,
    at: Time = "now",
    *,
    payload: object = None,
    every: timedelta | str | None = None,
    cron: str | None = None,
    tz: str | None = None,
    until: Time | None = None,
    jitter: timedelta | str | None = None,
    missed: Missed | None = None,
    priority: int | None = None,
    max_delay: timedelta | str | None = None,
    traceparent: str | None = None,
    needs: str | Sequence[str] | None = None,
    batch: str | None = None,
    needs_batch: str | Sequence[str] | None = None,
    run_if: RunIf | None = None,
    condition: Condition | None = None,
) -> Call[bool]:
    """Schedules a job, and returns once it is stored.

    `condition` says what becomes of a job of that id. Without one, a recurring job is set as with "changed",
    and so keeps its next time. Any other job replaces the old one, unless that is recurring and unfinished,
    which takes "always". The result is False if "absent", "finished" or "planned" left a job alone.
    """
    job: dict[str, Any] = {key: value for key, value in locals().items() if key != "settings"}
    return (yield from store(settings, Write.of(job, set_line(**job))))


def set_many(settings: Settings, jobs: Iterable[NewJob]) -> Call[int]:
    """As `set`, and far quicker. Returns how many were set.

    They may be in any order. If the daemon refuses some, the others are set all the same, and a `BatchError` says
    which. A job that needs a refused one, or its batch, is not sent.
    """
    # Lines that are sent again may pass others, so each id has only its last.
    writes = {}
    for job in jobs:
        try:
            writes[job["id"]] = Write.of(job, set_line(**job))
        except (TypeError, ValueError) as error:
            kind = TypeError if isinstance(error, TypeError) else ValueError
            raise kind(f"the job {job['id']!r}: {error}; nothing was stored") from error
    return sum((yield from store_many(settings, list(writes.values()))))


def get(settings: Settings, id: str) -> Call[dict[str, Any] | None]:
    """The job as the HTTP API shows it, with its attempts."""
    [reply] = yield Request([f"SHOW {word(id)}"])
    return None if reply.code == "not_found" else dict(json.loads(reply.checked().text))


def batch(settings: Settings, name: str) -> Call[dict[str, Any] | None]:
    """How many of the batch's members have each status, and the jobs that need it. None if there is no such batch."""
    [reply] = yield Request([f"BATCH {word(name)}"])
    return None if reply.code == "not_found" else dict(json.loads(reply.checked().text))


def wait(settings: Settings, id: str, timeout: timedelta | float | None = None) -> Call[dict[str, Any] | None]:
    """The job once its current run has ended, or as it is after `timeout` seconds. None if there is no such job.

    Its "result" is what the handler has returned.
    """
    job, _ = yield from wait_for_end(id, timeout)
    return job


def jobs(
    settings: Settings,
    prefix: str = "",
    *,
    batch: str | None = None,
    rule: str | None = None,
    status: str | None = None,
    failing: bool | None = None,
    cancelled: bool | None = None,
    recurring: bool | None = None,
    pending: bool | None = None,
    since: Time | None = None,
    before: Time | None = None,
    late: timedelta | str | None = None,
    order: Literal["next", "recent"] | None = None,
    limit: int | None = None,
    results: bool = False,
) -> Pages:
    """In id order, unless another is given. A timedelta means that long ago."""
    filters = _filters(batch, rule, status, failing, cancelled, recurring, pending, since, before, late)
    query = f"QUERY {word(prefix)} format=json{filters}"
    after = None
    while limit != 0:
        page = limit if order else min(limit or PAGE, PAGE)
        [reply] = yield Request([query + options(order=order, limit=page, after=after, results=results)])
        rows = [json.loads(row) for row in reply.checked().rows]
        if order or len(rows) < PAGE:
            yield rows
            return
        after = rows[-1]["id"]
        yield rows
        limit = limit and limit - PAGE


def remove(settings: Settings, id: str) -> Call[bool]:
    """False if there is no such job."""
    return (yield from _remove(f"REMOVE {word(id)}"))


def run(settings: Settings, id: str) -> Call[None]:
    """Makes the job due now, as a new run."""
    yield from ask(f"RUN {word(id)}", may_repeat=False)


def cancel(settings: Settings, id: str, *, run_id: str | None = None, force: bool = False) -> Call[None]:
    """Ends the job's current run, which must be `run_id` if that is given. `force` also ends a worker's claim."""
    yield from ask(f"CANCEL {word(id)}{options(run_id=run_id, force=force)}", may_repeat=False)


def retry(settings: Settings, id: str) -> Call[None]:
    """Runs a failed job again, with its run id."""
    yield from ask(f"RETRY {word(id)}", may_repeat=False)


def pause_job(settings: Settings, id: str) -> Call[None]:
    """Holds the job, with its history, until `resume_job`."""
    yield from ask(f"PAUSE JOB {word(id)}")


def resume_job(settings: Settings, id: str) -> Call[None]:
    yield from ask(f"RESUME JOB {word(id)}")


def bulk(
    settings: Settings,
    action: Literal["retry", "cancel", "remove"],
    prefix: str,
    *,
    batch: str | None = None,
    rule: str | None = None,
    status: str | None = None,
    failing: bool | None = None,
    cancelled: bool | None = None,
    recurring: bool | None = None,
    pending: bool | None = None,
    since: Time | None = None,
    before: Time | None = None,
    late: timedelta | str | None = None,
    limit: int | None = None,
    dry_run: bool = False,
) -> Call[int]:
    """Acts on all jobs that match, and returns their number.

    A retry leaves cancelled jobs out, or with `cancelled=True` takes only those.
    """
    filters = _filters(batch, rule, status, failing, cancelled, recurring, pending, since, before, late)
    filters += options(limit=limit, dry_run=dry_run)
    [reply] = yield _slow(settings, f"BULK {word(action)} {word(prefix)}{filters}", may_repeat=False)
    return int(reply.checked().text)


def set_rule(
    settings: Settings,
    /,
    id: str,
    pattern: str,
    runner: str = "worker",
    *args: str,
    condition: Literal["absent", "always"] = "always",
    **options: object,
) -> Call[bool]:
    """Says what runs the jobs whose id starts with `pattern`. The options are those of the HTTP API.

    The result is False if the condition "absent" left a rule alone.
    """
    if condition not in ("absent", "always"):
        raise ValueError('the condition of a rule is "absent" or "always"')
    rule = rule_json({**options, "pattern": pattern, "runner": runner, "args": args})
    [reply] = yield Request([f"RULE PUT {word(id)} if={condition} {rule}"])
    return not (condition == "absent" and reply.code == "conflict") and not reply.checked().code


def update_rule(settings: Settings, /, id: str, **changes: object) -> Call[None]:
    """Changes only these fields of the rule, and keeps its secrets. None takes one away."""
    yield from ask(f"RULE PATCH {word(id)} {rule_json(changes)}")


def rules(settings: Settings) -> Call[list[dict[str, Any]]]:
    return [json.loads(row) for row in (yield from ask("LISTRULES format=json")).rows]


def remove_rule(settings: Settings, id: str) -> Call[bool]:
    """False if there is no such rule."""
    return (yield from _remove(f"REMOVERULE {word(id)}"))


def pause(settings: Settings, rule: str) -> Call[None]:
    yield from ask(f"PAUSE {word(rule)}")


def resume(settings: Settings, rule: str) -> Call[None]:
    yield from ask(f"RESUME {word(rule)}")


def hold(settings: Settings) -> Call[None]:
    """Stops all starts and claims until `unhold`."""
    yield from ask("HOLD")


def unhold(settings: Settings) -> Call[None]:
    yield from ask("UNHOLD")


def history(
    settings: Settings,
    id: str | None = None,
    *,
    prefix: str = "",
    rule: str | None = None,
    event: str | None = None,
    failed: bool | None = None,
    by: str | None = None,
    since: Time | None = None,
    before: Time | None = None,
    newer: str | None = None,
    limit: int | None = None,
) -> Pages:
    """The entries of the history, the latest first. A timedelta means that long ago.

    With `newer`, which is the `cursor` of an entry, it gives what has come since, the oldest first.
    """
    filters = options(id=id, rule=rule, event=event, failed=failed, by=by, since=_past(since), before=_past(before))
    older = None
    while limit != 0:
        page = options(limit=min(limit or PAGE, PAGE), older=older, newer=newer)
        [reply] = yield _slow(settings, f"HISTORY {word(prefix)}{filters}{page}")
        yield [json.loads(row) for row in reply.checked().rows]
        end = json.loads(reply.text)
        if not reply.rows or (newer is None and end["older"] is None):
            return
        older, newer = (end["older"], None) if newer is None else (None, end["newer"])
        limit = limit and limit - len(reply.rows)


def forget(settings: Settings, prefix: str) -> Call[int]:
    """Erases the history's entries whose id starts with `prefix`, and returns their number."""
    [reply] = yield _slow(settings, f"FORGET {word(prefix)}")
    return int(reply.checked().text)


def next_step(pages: Pages, replies: list[Reply] | None) -> Request | list[dict[str, Any]] | None:
    """Takes None at the start, and gives None at the end."""
    try:
        return next(pages) if replies is None else pages.send(replies)
    except StopIteration:
        return None


def ask(line: str, may_repeat: bool = True) -> Call[Reply]:
    """It raises for a refusal."""
    [reply] = yield Request([line], may_repeat=may_repeat)
    return reply.checked()


def store(settings: Settings, write: Write, first: Call[None] | None = None) -> Call[bool]:
    """False if the job's condition has left another alone. `first` is done before it is sent."""
    [stored], errors = yield from _store_all(settings, [write], first)
    if errors:
        raise errors[write.id]
    return stored


def store_many(settings: Settings, writes: Sequence[Write], first: Call[None] | None = None) -> Call[list[bool]]:
    stored, errors = yield from _store_all(settings, writes, first)
    if errors:
        raise BatchError(errors, [write.id for write, is_stored in zip(writes, stored, strict=True) if is_stored])
    return stored


def _store_all(
    settings: Settings, writes: Sequence[Write], first: Call[None] | None
) -> Call[tuple[list[bool], dict[str, ZtickError]]]:
    waves, writing, stored, errors = in_waves(writes), Writing(writes), [False] * len(writes), {}
    yield Request([], writing=writing)
    if first:
        yield from first
    for wave in waves:
        sent = [place for place in wave if writing.unset.isdisjoint(writes[place].needs)]
        replies = dict(zip(sent, (yield Request([writes[place].line for place in sent])), strict=True))
        for place in wave:
            try:
                stored[place] = _was_stored(settings, writes[place], replies.get(place, NEED_IS_UNSET))
            except ZtickError as error:
                errors[writes[place].id] = error
                writing.unset.update(writes[place].gives)
    writing.has_ended = True
    return stored, errors


def wait_for_end(id: str, timeout: timedelta | float | None) -> Call[tuple[dict[str, Any] | None, bool]]:
    """As `wait`, and says whether the run has ended."""
    seconds = timeout.total_seconds() if isinstance(timeout, timedelta) else timeout
    give_up_at, run_id = time.monotonic() + (math.inf if seconds is None else seconds), None
    while True:
        start = time.monotonic()
        wait = min(max(give_up_at - start, 0), LONGEST_WAIT)
        [reply] = yield Request([f"WAIT {word(id)} wait={math.ceil(wait * 1000)}ms"], wait + REPLY_TIMEOUT)
        if reply.code == "not_found":
            return None, False
        job = json.loads(reply.checked().text)
        # Only the end of a run makes the daemon answer early. One may also end between two requests.
        has_gone_on = "next" in job and run_id not in (None, job["run_id"])
        has_ended = job["status"] in ("executed", "failed") or time.monotonic() < start + wait * 0.99 or has_gone_on
        if has_ended or time.monotonic() >= give_up_at:
            return job, has_ended
        run_id = job["run_id"]


def _was_stored(settings: Settings, write: Write, reply: Reply) -> bool:
    if reply.is_left_alone:
        return False
    if reply.checked().text == "no_rule" and time.monotonic() > settings.warned_at + WARNING_PAUSE:
        settings.warned_at = time.monotonic()
        log.warning("no rule matches the job %r, so it cannot run until one is set", write.id)
    return True


def _slow(settings: Settings, line: str, may_repeat: bool = True) -> Request:
    return Request([line], max(settings.patience, REPLY_TIMEOUT), may_repeat, is_slow=True)


def _remove(line: str) -> Call[bool]:
    [reply] = yield Request([line])
    return reply.code != "not_found" and not reply.checked().code


def set_line(
    id: str,
    at: Time = "now",
    payload: object = None,
    every: timedelta | str | None = None,
    cron: str | None = None,
    tz: str | None = None,
    until: Time | None = None,
    jitter: timedelta | str | None = None,
    missed: Missed | None = None,
    priority: int | None = None,
    max_delay: timedelta | str | None = None,
    traceparent: str | None = None,
    needs: str | Sequence[str] | None = None,
    batch: str | None = None,
    needs_batch: str | Sequence[str] | None = None,
    run_if: RunIf | None = None,
    condition: Condition | None = None,
) -> str:
    """The line has a write id of its own, so the daemon carries it out once however often it is sent."""
    given = options(
        json=None if payload is None else to_json(payload),
        every=None if every is None else duration(every),
        cron=cron,
        tz=tz,
        until=None if until is None else moment(until),
        jitter=None if jitter is None else duration(jitter),
        missed=missed,
        priority=priority,
        max_delay=None if max_delay is None else duration(max_delay),
        traceparent=traceparent,
        batch=None if batch is None else one_name(batch),
        # A join of an empty list is a plain job, which the daemon gives no `run_if`.
        run_if=None if (needs, needs_batch) != (None, None) and not (needs or needs_batch) else run_if,
        # From the system, since a fork or a seed would make `random` repeat itself.
        write_id=secrets.token_hex(8),
        **{"if": condition},
    )
    for option, values in (("needs", needs), ("needs_batch", needs_batch)):
        if values is not None:
            given += "".join(f" {option}={word(value)}" for value in names(values))
    return f"SET {word(id)} {word(moment(at))} warn=true{given}"


def rule_json(fields: dict[str, object]) -> str:
    return to_json({name: duration(value) if isinstance(value, timedelta) else value for name, value in fields.items()})


def _filters(
    batch: str | None,
    rule: str | None,
    status: str | None,
    failing: bool | None,
    cancelled: bool | None,
    recurring: bool | None,
    pending: bool | None,
    since: Time | None,
    before: Time | None,
    late: timedelta | str | None,
) -> str:
    times = options(since=_past(since), before=_past(before), late=None if late is None else duration(late))
    flags = options(failing=failing, cancelled=cancelled, recurring=recurring, pending=pending)
    return options(batch=batch, rule=rule, status=status) + flags + times


def _past(when: Time | None) -> str | None:
    return None if when is None else moment(-when if isinstance(when, timedelta) else when)
