"""The base of everything a user can write in a scenario file, and its error messages."""

from __future__ import annotations

from collections.abc import Iterator
from contextlib import contextmanager
from functools import cache
from pathlib import Path
from typing import Annotated, Any, Literal, Self, get_args, get_origin

from pydantic import BaseModel, BeforeValidator, ConfigDict, Field, ValidationError, model_validator

from cosim.errors import InputError, suggest


def _refuse_truth_value(value: Any) -> Any:
    if isinstance(value, bool):
        raise ValueError(f"a number is needed, not {str(value).lower()}.")
    return value


def as_list(value: Any) -> Any:
    return [value] if isinstance(value, str) else value


Number = Annotated[float, BeforeValidator(_refuse_truth_value)]
Whole = Annotated[int, BeforeValidator(_refuse_truth_value)]
Positive = Annotated[Number, Field(gt=0)]
NonNegative = Annotated[Number, Field(ge=0)]
Count = Annotated[Whole, Field(ge=1)]
Patterns = Annotated[tuple[str, ...], BeforeValidator(as_list), Field(min_length=1)]
PathText = Annotated[
    str, BeforeValidator(lambda value: str(value.resolve()) if isinstance(value, Path) else value)
]


def _words(annotation: Any) -> Iterator[str]:
    """The choices that a key has, and the types of the tables that it can hold."""
    if get_origin(annotation) is Literal:
        yield from (word for word in get_args(annotation) if isinstance(word, str))
    elif get_origin(annotation) is None and "type" in getattr(annotation, "model_fields", ()):
        yield from _words(annotation.model_fields["type"].annotation)
    else:
        for part in get_args(annotation)[: 1 if get_origin(annotation) is Annotated else None]:
            yield from _words(part)


@cache
def _choices(table: Any) -> dict[str, frozenset[str]]:
    return {key: frozenset(_words(field.annotation)) for key, field in table.model_fields.items()}


def _as_chosen(value: Any, choices: frozenset[str]) -> Any:
    """A choice may be in any letter case."""
    if not choices:
        return value
    if isinstance(value, str):
        return value.lower() if value.lower() in choices else value
    if isinstance(value, list | tuple):
        return [_as_chosen(part, choices) for part in value]
    if isinstance(value, dict):
        return {
            k: _as_chosen(v, choices) if k == "type" or isinstance(v, dict) else v for k, v in value.items()
        }
    return value


class Settings(BaseModel):
    """A frozen, validated table. Mistakes raise InputError."""

    model_config = ConfigDict(frozen=True, extra="forbid", allow_inf_nan=False)

    def __init__(self, /, **values: Any) -> None:
        with _translated(values):
            super().__init__(**values)

    # Without this mark Pydantic would call __init__ for nested tables, and lose their place.
    __init__.__pydantic_base_init__ = True  # type: ignore[attr-defined]

    @model_validator(mode="before")
    @classmethod
    def _known_keys(cls, values: Any) -> Any:
        if not isinstance(values, dict):
            return values
        choices = _choices(cls)
        for key in values:
            if key not in choices:
                raise ValueError(f"unknown key '{key}'. {suggest(key, cls.model_fields)}")
        return {key: _as_chosen(value, choices[key]) for key, value in values.items()}

    def replace(self, **changes: object) -> Self:
        """Return a copy with these keys changed, and check it. A table that is given replaces the whole old one."""
        return type(self)(**{**{key: getattr(self, key) for key in self.model_fields_set}, **changes})


@contextmanager
def _translated(values: dict[str, Any]) -> Iterator[None]:
    try:
        yield
    except ValidationError as error:
        problems = error.errors()
        # A list whose only entry is wrong is also reported as too short; the entry is the news.
        news = [problem for problem in problems if problem["type"] != "too_short"] or problems
        raise InputError(
            "\n".join(dict.fromkeys(_describe(problem, values) for problem in news[:8]))
        ) from None


def _place(steps: tuple[Any, ...], values: Any, missing: bool) -> str:
    """events[0].line, leaving out the steps that Pydantic adds for the members of a union."""
    place = ""
    for index, step in enumerate(steps):
        if isinstance(values, list | tuple) and isinstance(step, int):
            place, values = f"{place}[{step}]", values[step]
        elif isinstance(values, dict) and (step in values or (missing and index == len(steps) - 1)):
            place, values = f"{place}.{step}", values.get(step)
    return place.lstrip(".")


def _describe(problem: Any, values: dict[str, Any]) -> str:
    kind, context, given = problem["type"], problem.get("ctx", {}), problem["input"]
    if kind == "missing":
        cause = "this key is required."
    elif kind == "value_error":
        cause = str(context["error"])
    elif kind == "union_tag_invalid":
        choices = context["expected_tags"].replace("'", "").split(", ")
        cause = f"unknown type '{context['tag']}'. {suggest(context['tag'], choices)}"
    elif kind == "union_tag_not_found":
        cause = "the key 'type' is required."
    elif kind == "tuple_type":
        cause = "a list is needed. In TOML, write [a, b], or double brackets around a table's name."
    elif kind in ("model_type", "model_attributes_type") and isinstance(given, tuple):
        cause = "a list of tables is needed. Put [ ] around even a single one."  # it was taken key by key
    elif kind in ("model_type", "dict_type", "model_attributes_type"):
        cause = f"a table of keys is needed, not {given!r:.60}."
    else:
        cause = f"{problem['msg'].replace('Input should', 'should')}, not {given!r:.60}."
    place = _place(problem["loc"], values, kind == "missing")
    return f"{place}: {cause}" if place else cause
