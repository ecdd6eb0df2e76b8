"""A user's own function or class in a scenario: naming it, building it, and saying where it failed."""

from __future__ import annotations

import copy
import inspect
import os
import traceback
from collections.abc import Callable, Iterator
from contextlib import contextmanager
from pathlib import Path
from typing import Annotated, Any

import numpy as np
from pydantic import BeforeValidator, PlainSerializer
from pydantic_core import to_jsonable_python

from cosim.common import interrupts
from cosim.errors import ComputationError, InputError, suggest

MARK = "python:"  # before the name that stands for code where a scenario is stored
CODE = "a Python function or class"
_LIBRARIES = tuple(f"{Path(file).parents[1]}{os.sep}" for file in (__file__, np.__file__))
_MOST_STORED = 1000  # numbers of an array among the options


def code_name(value: Any) -> str:
    return value if isinstance(value, str) else getattr(value, "__name__", type(value).__name__)


def _name_or_code(value: Any) -> Any:
    if not (isinstance(value, str) or callable(value)):
        raise ValueError(f"a name is needed (or, from Python, a class), not {value!r:.60}.")
    return value.lower() if isinstance(value, str) else value


def _stored(value: Any) -> Any:
    if isinstance(value, np.ndarray | np.generic) and value.size <= _MOST_STORED:
        return value.tolist()
    return MARK + code_name(value)


# Only a Python caller can give code; a stored scenario keeps just its name.
NameOrCode = Annotated[
    str | Callable[..., Any],
    BeforeValidator(_name_or_code),
    PlainSerializer(lambda value: value if isinstance(value, str) else _stored(value)),
]
OwnCode = Annotated[Callable[..., Any], PlainSerializer(_stored)]
Options = Annotated[
    dict[str, Any],
    PlainSerializer(lambda options: to_jsonable_python(options, fallback=_stored), when_used="json"),
]


def kind_of(table: Any) -> Any:
    """A table's `type`, to tell the members of a union apart."""
    kind = table.get("type") if isinstance(table, dict) else getattr(table, "type", None)
    return CODE if callable(kind) else kind


def cause_of(error: Exception) -> str:
    """With the last line of the user's own code on the way to it."""
    frames = [f for f in traceback.extract_tb(error.__traceback__) if not f.filename.startswith(_LIBRARIES)]
    place = f" ({Path(frames[-1].filename).name}, line {frames[-1].lineno})" if frames else ""
    return f"{type(error).__name__}: {error}{place}"


@contextmanager
def reported(title: str, time: float) -> Iterator[None]:
    """An exception inside ends the run, with this name and time."""
    try:
        yield
    except Exception as error:
        interrupts.check()
        cause = str(error) if isinstance(error, InputError) else cause_of(error)
        raise ComputationError(f"{title} failed at {time:.3f} s: {cause}") from error


def check_call(code: Callable[..., Any], arguments: tuple[str, ...], options: dict[str, Any]) -> None:
    """Refuse code that cannot be called with these arguments, and the options as keywords."""
    try:
        signature = inspect.signature(code)
    except ValueError:  # compiled code may have no signature to check
        return
    name, every = code_name(code), list(signature.parameters.values())
    try:
        taken = signature.bind_partial(*arguments).arguments
    except TypeError:
        form = f"__init__({', '.join(('self', *arguments))})"
        form = f"a class with {form}" if isinstance(code, type) else f"a function of ({', '.join(arguments)})"
        count = ("no argument", "one argument", "two arguments")[len(arguments)]
        verb = "built from" if isinstance(code, type) else "called with"
        raise InputError(f"{name} is {verb} {count}. Give {form}.") from None
    free = [p for p in every if p.name not in taken and p.kind in (p.POSITIONAL_OR_KEYWORD, p.KEYWORD_ONLY)]
    names, takes_any = [p.name for p in free], any(p.kind == p.VAR_KEYWORD for p in every)
    for key in (key for key in options if key in taken or not (key in names or takes_any)):
        raise InputError(f"options: {name} takes no '{key}'. " + suggest(key, names) * bool(names))
    for key in (p.name for p in free if p.default is p.empty and p.name not in options):
        raise InputError(f"options: {name} needs '{key}'. Give it as options = {{ {key} = ... }}.")


class Callback:
    """A function of the time and one more argument, or a class that is built from the case and has that as `update`."""

    def __init__(
        self, code: Callable[..., Any], options: dict[str, Any], case: Any, argument: str, title: str
    ) -> None:
        self._title = title
        self._options = options = copy.deepcopy(options)  # so that one run cannot change the next one's
        if isinstance(code, type):
            check_call(code, ("case",), options)
            try:
                code, self._options = code(case, **options), {}
            except InputError:
                raise
            except Exception as error:
                interrupts.check()
                raise ComputationError(f"{title} failed to start: {cause_of(error)}") from error
        self._code = code
        if not callable(self._function):
            raise InputError(f"{code_name(code)} needs a method update(self, time, {argument}).")
        check_call(self._function, ("time", argument), self._options)

    @property
    def _function(self) -> Any:
        return getattr(self._code, "update", self._code)

    def __call__(self, time: float, given: Any, check: Callable[[Any], Any]) -> Any:
        """Its answer, as `check` passes it on."""
        with reported(self._title, time):
            return check(self._function(time, given, **self._options))
