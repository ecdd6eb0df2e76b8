"""The two ways that work can fail, and the wording shared by their messages."""

from __future__ import annotations

import difflib
from collections.abc import Iterable
from typing import TYPE_CHECKING

if TYPE_CHECKING:
    import cosim


class InputError(ValueError):
    """The input cannot be used. The message says where the mistake is, and what to do about it.

    >>> try:
    ...     cosim.load_case("ieee8")
    ... except cosim.InputError as error:
    ...     print(error)
    'ieee8' is neither a bundled case nor a folder. Did you mean ...
    """


class ComputationError(RuntimeError):
    """The input was valid, but the computation failed.

    >>> broken = {"type": lambda time, estimate: 1 / (time < 0.1) and None}
    >>> try:
    ...     cosim.run(cosim.Scenario(case="ieee9", engine="fast", controllers=[broken]))
    ... except cosim.ComputationError as error:
    ...     so_far = error.run
    """

    run: cosim.Run | None = None
    """A `Run` of the frames up to the failure, or `None` if there are none."""


class at:
    """Put `place` before the message of an InputError raised inside."""

    def __init__(self, place: object, joint: str = ": ") -> None:
        self._place, self._joint = place, joint

    def __enter__(self) -> None:
        pass

    def __exit__(self, _: object, error: BaseException | None, __: object) -> None:
        if isinstance(error, InputError):
            error.args = (f"{self._place}{self._joint}{error}",)
            raise error from None


def listing(items: Iterable[object], word: str = "and", most: int = 20) -> str:
    """'a, b and c', cut short after `most` items."""
    names = [str(item) for item in items]
    if len(names) > most + 1:  # "and 1 more" would be no shorter than the name
        return f"{', '.join(names[:most])} and {len(names) - most} more"
    if len(names) < 2:
        return "".join(names) or "none"
    return f"{', '.join(names[:-1])} {word} {names[-1]}"


def suggest(wrong: object, choices: Iterable[object]) -> str:
    """A sentence that offers the valid choices nearest to `wrong`."""
    names = {str(choice).lower(): str(choice) for choice in choices}
    close = difflib.get_close_matches(str(wrong).lower(), names, n=3)
    likeness = [difflib.SequenceMatcher(None, str(wrong).lower(), name).ratio() for name in close]
    close = [name for name, ratio in zip(close, likeness, strict=True) if ratio > likeness[0] - 0.2]
    if close:
        return f"Did you mean {listing((names[name] for name in close), 'or')}?"
    return f"The choices are {listing(names.values())}."
