"""A function's arguments and its result as JSON, by its annotations. Only tasks import this, and with it pydantic."""

import contextlib
import inspect
import json
from collections.abc import Callable
from typing import Any, get_type_hints

from pydantic import ConfigDict, PydanticUserError, TypeAdapter, ValidationError
from typing_extensions import TypedDict

from ._errors import BadArgument, NoRetry
from ._reports import RESULT_BYTES
from ._values import change, unset_fields
from ._words import Json

_ANY: TypeAdapter[Any] = TypeAdapter(Any)
_VARIADIC = (inspect.Parameter.VAR_POSITIONAL, inspect.Parameter.VAR_KEYWORD)


class Conversion:
    def __init__(self, function: Callable[..., object], name: str) -> None:
        self._function, self._name, self._signature = function, name, inspect.signature(function)
        parameters = self._signature.parameters.values()
        try:
            hints = get_type_hints(function, include_extras=True)
        except NameError as error:
            raise TypeError(f"{name}: its annotations are needed when it runs, and {error}") from error
        fields = {it.name: _whole_type(it, hints.get(it.name, Any)) for it in parameters}
        for argument, annotation in fields.items():
            self._adapter(annotation, f"the argument {argument}")
        arguments = TypedDict("Arguments", fields, total=False)  # type: ignore[misc]
        arguments.__pydantic_config__ = ConfigDict(extra="forbid")  # type: ignore[attr-defined]
        self._arguments: TypeAdapter[Any] = TypeAdapter(arguments)
        self._required = {it.name for it in parameters if it.default is it.empty and it.kind not in _VARIADIC}
        # That is quicker, but a decorator may look for an argument by its place.
        self._takes_all_by_name = not hasattr(function, "__wrapped__") and all(
            it.kind in (it.POSITIONAL_OR_KEYWORD, it.KEYWORD_ONLY) for it in parameters
        )
        returned = hints.get("return", Any)
        self._result = None if returned in (Any, object, type(None)) else self._adapter(returned, "the result")

    def by_name(self, args: tuple[object, ...], kwargs: dict[str, object]) -> dict[str, Any]:
        try:
            return dict(self._signature.bind(*args, **kwargs).arguments)
        except TypeError as error:
            raise BadArgument(f"{self._name}: {error}") from None

    def write_arguments(self, arguments: dict[str, Any]) -> Json | None:
        if not self._signature.parameters and not arguments:
            return None
        # Without the unset fields of its models, a union might be read back as another of its members.
        with contextlib.suppress(ValueError, RecursionError):
            return self._write(arguments, unset_fields(arguments))
        for name, value in arguments.items():
            try:
                self._write({name: value})
            except ValueError as error:
                raise BadArgument(f"{self._name}: the argument {name} {error}") from None
        return self._write(arguments)

    def call(self, payload: str | None) -> Any:
        """Calls the function with the arguments of a job."""
        try:
            arguments = self._arguments.validate_json("{}" if payload in (None, "null") else payload or "")
        except ValidationError as error:
            raise NoRetry(f"the arguments do not fit {self._name}: {_causes(error)}") from None
        if missing := self._required.difference(arguments):
            raise NoRetry(f"the arguments do not fit {self._name}: {', '.join(sorted(missing))}: missing")
        if self._takes_all_by_name:
            return self._function(**arguments)
        bound = inspect.BoundArguments(self._signature, arguments)
        return self._function(*bound.args, **bound.kwargs)

    def write_result(self, result: object) -> object:
        if result is None and not self._result:
            return None
        if inspect.iscoroutine(result):
            result.close()
            raise NoRetry(
                f"{self._name} has returned a coroutine; make it async, or give its decorator functools.wraps"
            )
        try:
            text = _dump(self._result or _ANY, result)
            _read_back(self._result or _ANY, text)
        except ValueError as error:
            if self._result:
                raise NoRetry(f"{self._name} has run, but its result {error}") from None
            # The worker leaves it out, with a warning.
            return result
        if (size := len(text.encode())) > RESULT_BYTES:
            raise NoRetry(f"{self._name} has run, but its result has {size} bytes; the limit is {RESULT_BYTES}")
        return text

    def read_result(self, result: object) -> Any:
        return self._result.validate_json(json.dumps(result)) if self._result else result

    def _write(self, arguments: dict[str, Any], left_out: dict[Any, Any] | None = None) -> Json:
        text = _dump(self._arguments, arguments, left_out)
        arrived = _read_back(self._arguments, text)
        for name, value in () if arrived == arguments else arguments.items():
            if cause := change(value, arrived[name], name):
                raise ValueError(f"would not survive JSON: {cause}")
        return text

    def _adapter(self, annotation: Any, what: str) -> TypeAdapter[Any]:
        try:
            return TypeAdapter(annotation)
        except PydanticUserError as error:
            remedy = "use a plain value such as an id, a dataclass or a pydantic model"
            raise TypeError(f"{self._name}: {what} is a {annotation}, which JSON cannot hold; {remedy}") from error


def _whole_type(parameter: inspect.Parameter, annotation: Any) -> Any:
    if parameter.kind is parameter.VAR_POSITIONAL:
        return tuple[annotation, ...]
    return dict[str, annotation] if parameter.kind is parameter.VAR_KEYWORD else annotation


# The message of each ValueError here goes on from the value's name.
def _dump(adapter: TypeAdapter[Any], value: object, left_out: dict[Any, Any] | None = None) -> Json:
    try:
        text = adapter.dump_json(value, exclude=left_out or None, by_alias=True, round_trip=True, warnings="error")
    except (TypeError, ValueError) as error:
        raise ValueError(f"does not fit its annotation, or JSON: {' '.join(str(error).split())}") from None
    return Json(text.decode())


def _read_back(adapter: TypeAdapter[Any], text: str) -> Any:
    try:
        return adapter.validate_json(text)
    except ValidationError as error:
        raise ValueError(f"could not be read back from JSON: {_causes(error)}") from None


def _causes(error: ValidationError) -> str:
    """Without the values, which may be secret."""
    return "; ".join(": ".join(filter(None, [".".join(map(str, it["loc"])), it["msg"]])) for it in error.errors())
