"""The rules and schedules of tasks: their ids, and setting and pruning them."""

import logging
import secrets
import time
from collections.abc import Collection, Iterable
from typing import Any, NamedTuple

from . import _calls as calls
from ._client import Client
from ._errors import ZtickError
from ._requests import Call, Request
from ._words import word

SCHEDULE = "%schedule"
# A rule or a job comes from a file, or the token may not change it.
NOT_OURS = ("conflict", "auth_denied")

log = logging.getLogger("ztick")


class Rule(NamedTuple):
    id: str
    options: dict[str, object]
    schedule: dict[str, Any]
    """The options of its recurring job, if it has one."""

    def job_id(self, key: str = "", id: str | None = None) -> str:
        return f"{self.id}.{escape(key)}.{id or f'{time.time_ns():016x}{secrets.token_hex(4)}'}"

    def creation(self) -> str:
        rule = calls.rule_json({**self.options, "pattern": f"{self.id}.", "runner": "worker", "args": []})
        return f"RULE PUT {word(self.id)} if=absent {rule}"


def escape(name: str) -> str:
    return name.replace("%", "%25").replace(".", "%2E")


def create(rules: Iterable[Rule]) -> Call[None]:
    """Only those that are missing."""
    return _set([(rule, rule.creation()) for rule in rules])


def declare(rules: Collection[Rule], is_start: bool) -> Call[None]:
    """What a worker does before it claims."""
    yield from create(rules)
    if not is_start:
        return
    changes = []
    for rule in rules:
        if rule.options:
            changes.append((rule, f"RULE PATCH {word(rule.id)} {calls.rule_json(rule.options)}"))
        id = f"{rule.id}.{SCHEDULE}"
        line = calls.set_line(id, condition="changed", **rule.schedule) if rule.schedule else f"REMOVE {word(id)}"
        changes.append((rule, line))
    yield from _set(changes)


def prune(client: Client, app: str, kept: Collection[str], dry_run: bool) -> list[str]:
    gone = []
    for rule in client.rules():
        id, runner = rule["id"], rule["runner"]["type"]
        if id.rpartition(".")[0] != app or rule["pattern"] != f"{id}." or runner != "worker" or id in kept:
            continue
        try:
            schedules = [job["id"] for job in client.jobs(f"{id}.") if "cron" in job or "every" in job]
            # A patch that changes nothing tells whether the rule is from a file.
            client.update_rule(id)
            # The rule goes last, so that a prune that is cut short can be repeated.
            if not dry_run:
                for schedule in schedules:
                    client.remove(schedule)
                client.remove_rule(id)
            gone += [id, *schedules]
        except ZtickError as error:
            if error.code != "conflict":
                raise
    return gone


def _set(changes: list[tuple[Rule, str]]) -> Call[None]:
    replies = yield Request([line for _, line in changes])
    for (rule, _), (code, text, _) in zip(changes, replies, strict=True):
        if code in NOT_OURS:
            log.debug("%s is left as it is: %s", rule.id, text)
        elif code and code != "not_found":
            raise ZtickError(code, f"{rule.id}: {text}")
