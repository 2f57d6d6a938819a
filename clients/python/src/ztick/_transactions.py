"""Setting a job in the application's own transaction, where PostgreSQL is the store."""

import contextlib
from datetime import datetime, timedelta
from typing import Any

from ._words import duration, from_nanoseconds, milliseconds, moment, to_json


def set_job(connection: Any, schema: str, job: dict[str, Any]) -> None:
    """For a connection of psycopg or Django."""
    with contextlib.closing(connection.cursor()) as cursor:
        cursor.execute(_query(schema.replace("%", "%%"), *["%s"] * 5), _values(job))


async def aset_job(connection: Any, schema: str, job: dict[str, Any]) -> None:
    """For a connection of asyncpg, or an async one of psycopg."""
    if hasattr(connection, "fetchval"):
        await connection.fetchval(_query(schema, "$1", "$2", "$3", "$4", "$5"), *_values(job))
    else:
        await connection.execute(_query(schema.replace("%", "%%"), *["%s"] * 5), _values(job))


def _query(schema: str, id: str, start: str, delay: str, payload: str, options: str) -> str:
    at = f"coalesce({start}::text::timestamptz, clock_timestamp()) + {delay}::float8 * interval '1 millisecond'"
    quoted = '"' + schema.replace('"', '""') + '"'
    return f"SELECT {quoted}.set_job({id}::text, {at}, {payload}::text, {options}::text::jsonb)"


def _values(job: dict[str, Any]) -> tuple[str, str | None, float, str | None, str]:
    options = {name: value for name, value in job.items() if value is not None}
    id, at, payload = options.pop("id"), options.pop("at", "now"), options.pop("payload", None)
    options.pop("condition", None)
    for name in options.keys() & {"every", "max_delay"}:
        options[name] = duration(options[name])
    if "until" in options:
        options["until"] = moment(options["until"])
    return id, *_start_and_delay(at), payload and str(payload), to_json(options)


def _start_and_delay(at: object) -> tuple[str | None, float]:
    if isinstance(at, timedelta) or (isinstance(at, str) and at.startswith("+")):
        return None, milliseconds(at if isinstance(at, timedelta) else at[1:])
    if isinstance(at, datetime | int):
        return moment(at if isinstance(at, datetime) else from_nanoseconds(at + 999)), 0.0
    if at != "now":
        raise ValueError(f'in a transaction, a time is a datetime, a timedelta or a text such as "+3d", not {at!r}')
    return None, 0.0
