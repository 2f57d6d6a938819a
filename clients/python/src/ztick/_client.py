import json
import math
import os
import re
import secrets
import ssl
import time
from collections import deque
from collections.abc import Iterable, Iterator
from datetime import timedelta
from typing import Any, Literal, TypedDict

from ._link import Link, Reply, Settings
from ._words import Time, duration, moment, options, to_json, word

REPLY_TIMEOUT = 10.0
PAGE = 1000
# Of one request for the end of a job.
LONGEST_WAIT = 60.0

Condition = Literal["absent", "changed", "finished", "planned", "always"]
Missed = Literal["latest", "all", "skip"]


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
    condition: Condition


class Client:
    """Talks to a daemon, or to the leader of a group. It connects when needed, and threads may share it.

    `address` is `host:port`, or several with commas. It defaults to `ZTICK_ADDR`, and `token` to `ZTICK_TOKEN`.
    `ca` is the file of a private authority, and turns `tls` on. While no leader answers, a request is tried
    again for `patience` seconds.
    """

    def __init__(
        self,
        address: str | None = None,
        *,
        token: str | None = None,
        tls: bool | ssl.SSLContext = False,
        ca: str | os.PathLike[str] | None = None,
        patience: float = 15.0,
    ) -> None:
        address = address or os.environ.get("ZTICK_ADDR") or "127.0.0.1:5678"
        addresses = tuple(part.strip() for part in address.rstrip(", ").split(","))
        for part in addresses:
            if not re.fullmatch(r"[^/\s]+:[0-9]{1,5}", part):
                raise ValueError(f"{part!r} is not an address such as 127.0.0.1:5678")
        token = (os.environ.get("ZTICK_TOKEN", "") if token is None else token).strip()
        if "\n" in token:
            raise ValueError("a token is one line")
        if not isinstance(tls, ssl.SSLContext) and (tls or ca):
            tls = ssl.create_default_context(cafile=ca)
        self._settings = Settings(addresses, f"AUTH {token}\n".encode(), tls or None)
        self._link = Link(self._settings)
        self._patience = patience
        # Each wait has a connection to itself, so that it holds up no other thread.
        self._idle_waits: deque[Link] = deque()

    def __enter__(self) -> "Client":
        return self

    def __exit__(self, *_: object) -> None:
        self.close()

    def close(self) -> None:
        self._link.close()
        for link in self._idle_waits.copy():
            link.close()

    def set(
        self,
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
        condition: Condition | None = None,
    ) -> bool:
        """Schedules a job, and returns once it is stored.

        `condition` says what becomes of a job of that id. Without one, a recurring job is set as with "changed",
        and so keeps its next time. Any other job replaces the old one, unless that is recurring and unfinished,
        which takes "always". The result is False if "absent", "finished" or "planned" left a job alone.
        """
        line = _set_line(
            id, at, payload, every, cron, tz, until, jitter, missed, priority, max_delay, traceparent, condition
        )
        return self._set([line]) == 1

    def set_many(self, jobs: Iterable[NewJob]) -> int:
        """As `set`, and far quicker. Returns how many were set. If one is refused, the others are set all the same."""
        # Lines that are sent again may pass others, so each id has only its last.
        return self._set(list({job["id"]: _set_line(**job) for job in jobs}.values()))

    def get(self, id: str) -> dict[str, Any] | None:
        """The job as the HTTP API shows it, with its attempts."""
        reply = self._ask(f"SHOW {word(id)}")
        return None if reply.code == "not_found" else dict(json.loads(reply.checked().text))

    def wait(self, id: str, timeout: timedelta | float | None = None) -> dict[str, Any] | None:
        """The job once its current run has ended, or as it is after `timeout` seconds. None if there is no such job.

        Its "result" is what the handler has returned.
        """
        seconds = timeout.total_seconds() if isinstance(timeout, timedelta) else timeout
        give_up_at, run_id = time.monotonic() + (math.inf if seconds is None else seconds), None
        try:
            link = self._idle_waits.pop()
        except IndexError:
            link = Link(self._settings)
        try:
            while True:
                start = time.monotonic()
                wait = min(max(give_up_at - start, 0), LONGEST_WAIT)
                line = f"WAIT {word(id)} wait={math.ceil(wait * 1000)}ms"
                [reply] = link.request([line], patience=self._patience, timeout=wait + REPLY_TIMEOUT)
                if reply.code == "not_found":
                    return None
                job = dict(json.loads(reply.checked().text))
                # Only the end of a run makes the daemon answer early. One may also end between two requests.
                has_gone_on = "next" in job and run_id not in (None, job["run_id"])
                has_ended = job["status"] in ("executed", "failed") or time.monotonic() < start + wait * 0.99
                if has_ended or has_gone_on or time.monotonic() >= give_up_at:
                    return job
                run_id = job["run_id"]
        finally:
            self._idle_waits.append(link)

    def jobs(
        self,
        prefix: str = "",
        *,
        status: str | None = None,
        failing: bool | None = None,
        cancelled: bool | None = None,
        since: Time | None = None,
        before: Time | None = None,
        late: timedelta | str | None = None,
        order: Literal["next", "recent"] | None = None,
        limit: int | None = None,
        results: bool = False,
    ) -> Iterator[dict[str, Any]]:
        """In id order, unless another is given. A timedelta means that long ago."""
        query = f"QUERY {word(prefix)} format=json{_filters(status, failing, cancelled, since, before, late)}"
        after = None
        while limit != 0:
            page = limit if order else min(limit or PAGE, PAGE)
            rows = self._ask(query + options(order=order, limit=page, after=after, results=results)).checked().rows
            for job in map(json.loads, rows):
                after = job["id"]
                yield job
            if order or len(rows) < PAGE:
                return
            limit = limit and limit - PAGE

    def remove(self, id: str) -> bool:
        """False if there is no such job."""
        return self._remove(f"REMOVE {word(id)}")

    def run(self, id: str) -> None:
        """Makes the job due now, as a new run."""
        self._ask(f"RUN {word(id)}", may_repeat=False).checked()

    def cancel(self, id: str, *, run_id: str | None = None, force: bool = False) -> None:
        """Ends the job's current run, which must be `run_id` if that is given. `force` also ends a worker's claim."""
        self._ask(f"CANCEL {word(id)}{options(run_id=run_id, force=force)}", may_repeat=False).checked()

    def retry(self, id: str) -> None:
        """Runs a failed job again, with its run id."""
        self._ask(f"RETRY {word(id)}", may_repeat=False).checked()

    def pause_job(self, id: str) -> None:
        """Holds the job, with its history, until `resume_job`."""
        self._ask(f"PAUSE JOB {word(id)}").checked()

    def resume_job(self, id: str) -> None:
        self._ask(f"RESUME JOB {word(id)}").checked()

    def bulk(
        self,
        action: Literal["retry", "cancel", "remove"],
        prefix: str,
        *,
        status: str | None = None,
        failing: bool | None = None,
        cancelled: bool | None = None,
        since: Time | None = None,
        before: Time | None = None,
        late: timedelta | str | None = None,
        limit: int | None = None,
        dry_run: bool = False,
    ) -> int:
        """Acts on all jobs that match, and returns their number.

        A retry leaves cancelled jobs out, or with `cancelled=True` takes only those.
        """
        filters = _filters(status, failing, cancelled, since, before, late) + options(limit=limit, dry_run=dry_run)
        reply = self._ask(f"BULK {word(action)} {word(prefix)}{filters}", may_repeat=False, timeout=None)
        return int(reply.checked().text)

    def set_rule(
        self,
        id: str,
        pattern: str,
        runner: str = "worker",
        *args: str,
        condition: Literal["absent", "always"] = "always",
        **options: object,
    ) -> bool:
        """Says what runs the jobs whose id starts with `pattern`. The options are those of the HTTP API.

        The result is False if the condition "absent" left a rule alone.
        """
        if condition not in ("absent", "always"):
            raise ValueError('the condition of a rule is "absent" or "always"')
        rule = _rule_json({**options, "pattern": pattern, "runner": runner, "args": args})
        reply = self._ask(f"RULE PUT {word(id)} if={condition} {rule}")
        return not (condition == "absent" and reply.code == "conflict") and not reply.checked().code

    def update_rule(self, id: str, **changes: object) -> None:
        """Changes only these fields of the rule, and keeps its secrets. None takes one away."""
        self._ask(f"RULE PATCH {word(id)} {_rule_json(changes)}").checked()

    def rules(self) -> list[dict[str, Any]]:
        return [json.loads(row) for row in self._ask("LISTRULES format=json").checked().rows]

    def remove_rule(self, id: str) -> bool:
        """False if there is no such rule."""
        return self._remove(f"REMOVERULE {word(id)}")

    def pause(self, rule: str) -> None:
        self._ask(f"PAUSE {word(rule)}").checked()

    def resume(self, rule: str) -> None:
        self._ask(f"RESUME {word(rule)}").checked()

    def hold(self) -> None:
        """Stops all starts and claims until `unhold`."""
        self._ask("HOLD").checked()

    def unhold(self) -> None:
        self._ask("UNHOLD").checked()

    def history(
        self,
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
    ) -> Iterator[dict[str, Any]]:
        """The entries of the history, the latest first. A timedelta means that long ago.

        With `newer`, which is the `cursor` of an entry, it gives what has come since, the oldest first.
        """
        filters = options(id=id, rule=rule, event=event, failed=failed, by=by, since=_past(since), before=_past(before))
        older = None
        while limit != 0:
            page = options(limit=min(limit or PAGE, PAGE), older=older, newer=newer)
            reply = self._ask(f"HISTORY {word(prefix)}{filters}{page}", timeout=None).checked()
            yield from map(json.loads, reply.rows)
            end = json.loads(reply.text)
            if not reply.rows or (newer is None and end["older"] is None):
                return
            older, newer = (end["older"], None) if newer is None else (None, end["newer"])
            limit = limit and limit - len(reply.rows)

    def forget(self, prefix: str) -> int:
        """Erases the history's entries whose id starts with `prefix`, and returns their number."""
        return int(self._ask(f"FORGET {word(prefix)}", timeout=None).checked().text)

    def _ask(self, line: str, may_repeat: bool = True, timeout: float | None = REPLY_TIMEOUT) -> Reply:
        return self._link.request([line], patience=self._patience, timeout=timeout, may_repeat=may_repeat)[0]

    def _set(self, lines: list[str]) -> int:
        replies = self._link.request(lines, patience=self._patience, timeout=REPLY_TIMEOUT)
        may_be_left = (line.endswith((' if="absent"', ' if="finished"', ' if="planned"')) for line in lines)
        pairs = zip(replies, may_be_left, strict=True)
        return len([reply.checked() for reply, may in pairs if not (may and reply.code == "conflict")])

    def _remove(self, line: str) -> bool:
        reply = self._ask(line)
        return reply.code != "not_found" and not reply.checked().code


def _set_line(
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
        # From the system, since a fork or a seed would make `random` repeat itself.
        write_id=secrets.token_hex(8),
        **{"if": condition},
    )
    return f"SET {word(id)} {word(moment(at))}{given}"


def _rule_json(fields: dict[str, object]) -> str:
    return to_json({name: duration(value) if isinstance(value, timedelta) else value for name, value in fields.items()})


def _filters(
    status: str | None,
    failing: bool | None,
    cancelled: bool | None,
    since: Time | None,
    before: Time | None,
    late: timedelta | str | None,
) -> str:
    times = options(since=_past(since), before=_past(before), late=None if late is None else duration(late))
    return options(status=status, failing=failing, cancelled=cancelled) + times


def _past(when: Time | None) -> str | None:
    return None if when is None else moment(-when if isinstance(when, timedelta) else when)
