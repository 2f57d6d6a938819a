"""Sending jobs in an order that keeps a flow right, even if some lines have to be sent again."""

from collections.abc import Iterable, Mapping, Sequence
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


def names(given: str | Sequence[str] | None) -> Sequence[str]:
    if given is None or isinstance(given, str):
        return [] if given is None else [given]
    if not isinstance(given, Sequence) or not all(isinstance(name, str) for name in given):
        raise TypeError(f"what a job needs is a string or a list of strings, not {given!r}")
    return given


def in_waves(writes: Sequence[Write]) -> Iterable[Sequence[int]]:
    """The places of the writes, in groups. Each group must be acknowledged before the next is sent."""
    if not any(write.needs for write in writes):
        return [range(len(writes))]
    waves: dict[int, list[int]] = {0: []}
    last_waves: dict[Name, int] = {}
    for place, write in enumerate(writes):
        wave = max((last_waves.get(need, 0) + 1 for need in write.needs), default=0)
        waves.setdefault(wave, []).append(place)
        for name in write.gives:
            last_waves[name] = max(wave, last_waves.get(name, 0))
    return [waves[wave] for wave in sorted(waves)]
