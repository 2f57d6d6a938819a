"""Sending jobs in an order that keeps a flow right, even if some lines have to be sent again."""

import graphlib
from collections.abc import Mapping, Sequence
from typing import Any, NamedTuple

Name = tuple[str, str]
"""A job's id after "job", or a batch's name after "batch"."""

OPTIONS = ("needs", "batch", "needs_batch", "run_if")


class Write(NamedTuple):
    """One job to be set."""

    id: str
    line: str
    batch: str | None = None
    needs: tuple[Name, ...] = ()

    @classmethod
    def of(cls, job: Mapping[str, Any], line: str) -> "Write":
        if job.get("needs") is None and job.get("needs_batch") is None:
            return cls(job["id"], line, job.get("batch"))
        jobs, batches = names(job.get("needs")), names(job.get("needs_batch"))
        return cls(job["id"], line, job.get("batch"), (*(("job", id) for id in jobs), *(("batch", b) for b in batches)))

    @property
    def gives(self) -> tuple[Name, ...]:
        """What other jobs may need of it."""
        return (("job", self.id), ("batch", self.batch)) if self.batch else (("job", self.id),)


class Writing:
    """The jobs of one call, and how far it has come with them."""

    def __init__(self, writes: Sequence[Write]) -> None:
        self.writes = writes
        self.unset: set[Name] = set()
        """The jobs, and the batches of jobs, that this call or an earlier one that it overlaps could not set."""
        self.has_ended = False
        """Each job has been set, or is in `unset`."""


def one_name(given: object) -> str:
    if not isinstance(given, str):
        raise TypeError(f"the name of a batch or the id of a job is a string, not {given!r}")
    return given


def names(given: str | Sequence[str] | None) -> Sequence[str]:
    if given is None:
        return []
    return [one_name(one) for one in given] if isinstance(given, list | tuple) else [one_name(given)]


def in_waves(writes: Sequence[Write]) -> list[list[int]]:
    """The places of the writes, in groups. Each group must be acknowledged before the next is sent."""
    if not any(write.needs for write in writes):
        return [list(range(len(writes)))]
    sorter: graphlib.TopologicalSorter[int | Name] = graphlib.TopologicalSorter()
    last_of_id: dict[str, int] = {}
    for place, write in enumerate(writes):
        sorter.add(place, *write.needs, *([last_of_id[write.id]] if write.id in last_of_id else []))
        last_of_id[write.id] = place
        for given in write.gives:
            sorter.add(given, place)
    try:
        sorter.prepare()
    except graphlib.CycleError as error:
        id = next(writes[node].id for node in error.args[1] if isinstance(node, int))
        raise ValueError(f"the job {id!r} would wait for itself; nothing was stored") from None
    waves = []
    while ready := sorter.get_ready():
        waves.append(sorted(node for node in ready if isinstance(node, int)))
        sorter.done(*ready)
    return [wave for wave in waves if wave]
