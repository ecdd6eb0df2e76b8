"""Records of Fortran-style fields, as PSS/E and MATPOWER write them."""

from __future__ import annotations

import math
import re
from collections.abc import Mapping
from dataclasses import dataclass, field

from cosim.errors import InputError

# Programs do not escape an apostrophe in a name, so what follows it must show that the name goes on.
_QUOTED = (
    r"'(?:[^',/]|(?<=\S)'){0,80}'(?=\s*(?:[,/]|$))",  # up to the next comma, as in 'JONES' BAY',
    r"'(?:[^']|(?<=[^\W\d])'(?=[^\W\d])){0,80}'",  # between letters, as in 'L'ISLE'
    r"'[^']*'",
    r'"[^"]*"',
)
_TOKEN = re.compile("|".join((*_QUOTED, r"""[,/]|[^\s,/'"]+""")))
_NUMBER = re.compile(r"[+-]?(\d+(\.\d*)?|\.\d+)([ED][+-]?\d+)?", re.ASCII | re.IGNORECASE)
_LARGEST = 1e20  # of a base, voltage or ratio; these are squared and divided by

Key = int | str  # a field's place, from 0, or its name


def split(line: str) -> tuple[list[str], bool]:
    """The fields before any slash, and whether there was one. Two commas enclose an empty field."""
    fields, expected = list[str](), True
    for token in _TOKEN.findall(re.sub("[‘’]", "'", line)):
        if token == "/":
            return fields, True
        if token != ",":
            fields.append(token.strip("'\"").strip())
        elif expected:
            fields.append("")
        expected = token == ","
    return fields, False


@dataclass(frozen=True)
class Record:
    """`columns` has the place of each name that may be read: None where this version of the format lacks it."""

    line: int
    fields: list[str]
    columns: Mapping[str, int | None] = field(default_factory=dict)

    def _given(self, key: Key) -> str:
        column = self.columns[key] if isinstance(key, str) else key
        return self.fields[column] if column is not None and column < len(self.fields) else ""

    def _fault(self, key: Key, cause: str) -> InputError:
        if isinstance(key, str):
            return InputError(f"field {(self.columns[key] or 0) + 1} ({key}) {cause}")
        return InputError(f"field {key + 1} {cause}")

    def text(self, key: Key, default: str = "") -> str:
        return self._given(key).upper() or default

    def is_number(self, key: Key) -> bool:
        return bool(_NUMBER.fullmatch(self.text(key)))

    def number(self, key: Key, default: float | None = None) -> float:
        text = self.text(key)
        if not text and default is not None:
            return default
        if _NUMBER.fullmatch(text) and math.isfinite(value := float(text.replace("D", "E"))):
            return value
        found = f"is '{self._given(key):.40}'" if text else "is missing"
        raise self._fault(key, f"{found}. It must be a number, like -1.25.")

    def rating(self, key: Key) -> float:
        """It is only shown, so one that cannot be read is none: zero."""
        return self.number(key) if self.is_number(key) else 0.0

    def whole(self, key: Key, default: int | None = None) -> int:
        value = self.number(key, default)
        if value != int(value):
            raise self._fault(key, f"is {value:g}. It must be a whole number.")
        return int(value)

    def code(self, key: Key, allowed: range, default: int = 1) -> int:
        if (value := self.whole(key, default)) not in allowed:
            raise self._fault(key, f"is {value}. It must be {allowed[0]} to {allowed[-1]}.")
        return value

    def on(self, key: Key) -> bool:
        """A status, which is in service unless given."""
        return bool(self.code(key, range(2)))

    def positive(self, key: Key, default: float | None = None) -> float:
        """Zero also stands for the default."""
        value = self.number(key, default) or default or 0.0
        if value <= 0:
            raise self._fault(key, f"is {value:g}. It must be above zero.")
        if not 1 / _LARGEST < value < _LARGEST:
            raise self._fault(key, f"is {value:g}, which no grid has. Check its exponent.")
        return value

    def power_factor(self, key: Key) -> float:
        """As the ratio of Q to P. A negative one makes their signs differ."""
        if not 1e-3 <= abs(value := self.number(key, 1.0)) <= 1:
            raise self._fault(key, f"is {value:g}. A power factor must be from -1 to 1, and not 0.")
        return math.sqrt(1 - value**2) / value

    def pair(self, real: Key, imaginary: Key | None = None) -> complex:
        """By default, the imaginary part is in the next place."""
        imaginary = int(real) + 1 if imaginary is None else imaginary
        return complex(self.number(real, 0.0), self.number(imaginary, 0.0))
