"""Values as words of the line protocol. All that a user gives passes through here."""

import json
import math
import re
import time
from datetime import datetime, timedelta, timezone

Time = datetime | timedelta | str | int
MILLISECOND = timedelta(milliseconds=1)
UNITS_MS = {"ms": 1, "s": 1000, "m": 60_000, "h": 3_600_000, "d": 86_400_000, "w": 604_800_000}
LONGEST_WAIT_MS = 36_525 * UNITS_MS["d"]
_EPOCH = datetime(1970, 1, 1, tzinfo=timezone.utc)
_ENCODER = json.JSONEncoder(ensure_ascii=False, allow_nan=False, separators=(",", ":"))


class Json(str):
    """A value that has been written as JSON already."""


def word(text: str) -> str:
    if "\n" in text:
        raise ValueError(f"only a payload can have a line break, and {text!r} is none")
    return '"' + text.replace("\\", "\\\\").replace('"', '\\"') + '"'


def any_text(text: str) -> str:
    """For an error or output, which take the escapes of JSON."""
    return json.dumps(text)


def to_json(value: object) -> str:
    return value if isinstance(value, Json) else _ENCODER.encode(value)


def options(**given: str | int | bool | None) -> str:
    return "".join(f" {name}={word(str(value))}" for name, value in given.items() if value is not None)


def duration(value: timedelta | str) -> str:
    if isinstance(value, str):
        return value
    _expect_timedelta(value)
    if value % MILLISECOND or value < timedelta(0):
        raise ValueError(f"a duration is a whole number of milliseconds from 0, and {value} is not")
    return f"{value // MILLISECOND}ms"


def milliseconds(value: timedelta | str) -> float:
    if not isinstance(value, str):
        _expect_timedelta(value)
        return value / MILLISECOND
    if not re.fullmatch(r"([0-9]+(\.[0-9]+)?(ms|[smhdw]))+", value):
        raise ValueError(f"{value!r} is not a duration such as 90s or 1h30m")
    return sum(float(number) * UNITS_MS[unit] for number, unit in re.findall(r"([0-9.]+)([a-z]+)", value))


def wait(value: timedelta | str) -> str:
    """Checked here, since the daemon would refuse the whole report. It is never shorter than was asked."""
    total_ms = milliseconds(value)
    if total_ms > LONGEST_WAIT_MS:
        raise ValueError(f"{value} is longer than 100 years")
    return value if isinstance(value, str) and "." not in value else f"{max(0, math.ceil(total_ms))}ms"


def _expect_timedelta(value: object) -> None:
    if not isinstance(value, timedelta):
        raise TypeError(f'a duration is a timedelta or a text such as "30s", not {value!r}')


def moment(value: Time) -> str:
    if isinstance(value, datetime):
        if value.utcoffset() is None:
            raise ValueError("a datetime needs a time zone, as datetime.now(timezone.utc) has")
        return value.astimezone(timezone.utc).isoformat()
    if isinstance(value, timedelta):
        if value >= timedelta(0) and not value % MILLISECOND:
            return "+" + duration(value)
        # The daemon counts ahead only in milliseconds, so this goes by our clock and is not rounded.
        return str(time.time_ns() + value // timedelta(microseconds=1) * 1000)
    if not isinstance(value, str | int):
        raise TypeError(f"a time is a datetime, a timedelta, a string or nanoseconds, not {value!r}")
    return str(value)


def from_nanoseconds(nanoseconds: int) -> datetime:
    return _EPOCH + timedelta(microseconds=nanoseconds // 1000)
