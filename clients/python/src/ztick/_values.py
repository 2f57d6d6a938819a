"""Looking into a task's arguments, for what JSON would change about them."""

import dataclasses
from datetime import datetime
from typing import Any, Literal, get_origin

from pydantic import BaseModel


def change(sent: object, arrived: object, path: str) -> str | None:
    """Says where two values differ that are not equal, unless that does not matter."""
    if type(sent) is not type(arrived):
        if sent == arrived:
            return None
        return f"{path} would arrive as {type(arrived).__name__} and not {type(sent).__name__}; annotate it"
    if isinstance(sent, datetime) and isinstance(arrived, datetime):
        # In an hour that the clock repeats, times in two zones are never equal.
        return None if sent.isoformat() == arrived.isoformat() else f"{path} would arrive as another time"
    parts, others = _parts(sent), _parts(arrived)
    if parts is None or others is None:
        return None if sent == arrived else f"{path} would arrive as another {type(sent).__name__}"
    if parts.keys() != others.keys():
        return f"{path} would arrive with other keys"
    changes = (change(part, others[key], f"{path}.{key}") for key, part in parts.items())
    return next(filter(None, changes), None)


def unset_fields(value: object) -> dict[Any, Any]:
    """What to leave out of the JSON, so that unset fields arrive unset. A default that is computed stays in."""
    inner = {key: unset_fields(part) for key, part in (_parts(value) or {}).items() if type(part) not in (str, int)}
    unset: dict[Any, Any] = {key: fields for key, fields in inner.items() if fields}
    if isinstance(value, BaseModel):
        for name, field in type(value).model_fields.items():
            # A literal may tell the members of a union apart.
            is_plain = field.default_factory is None and get_origin(field.annotation) is not Literal
            if name not in value.model_fields_set and is_plain and getattr(value, name, None) == field.default:
                unset[name] = True
    return unset


def _parts(value: object) -> dict[Any, Any] | None:
    if isinstance(value, dict):
        return value
    if isinstance(value, list | tuple):
        return dict(enumerate(value))
    if isinstance(value, BaseModel):
        return {**dict(value), **(value.__pydantic_private__ or {})}
    if dataclasses.is_dataclass(value):
        return {field.name: getattr(value, field.name) for field in dataclasses.fields(value)}
    return None
