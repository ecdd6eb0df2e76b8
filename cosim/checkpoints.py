"""What a pickled simulation checks before it resumes. Its arrays fit only the code and the models that made them."""

from __future__ import annotations

from collections.abc import Sequence
from pathlib import Path
from typing import Any

from cosim.common.digests import cosim_digest, file_digest, python_files
from cosim.devices.library import andes_classes, listed, read_module
from cosim.errors import InputError
from cosim.grid.equipment.case import Case

_ADVICE = "Put it back as it was, or run the simulation again from its start."


def _plain_models(files: Sequence[str | Path]) -> dict[str, str]:
    """A plain ANDES model has no diagram to compare, so its source files stand for it."""
    plain = (Path(file).resolve() for file in listed(files) if andes_classes(read_module(file)))
    return {str(source): file_digest(source) for file in plain for source in python_files(file)}


class Seal:
    """The first thing in a loop's pickle, so that it refuses before any state is restored."""

    def __init__(self, case: Case, files: Sequence[str | Path]) -> None:
        self._case, self._cosim = case, cosim_digest()
        self._sources = {} if case.is_declared else _plain_models(files)

    def __deepcopy__(self, memo: dict[int, Any]) -> Seal:
        return self

    def __getstate__(self) -> tuple[Any, ...]:
        """Each of the case's declared models checks itself as it is loaded."""
        return self._case, self._cosim, self._sources

    def __setstate__(self, state: tuple[Any, ...]) -> None:
        self._case, self._cosim, self._sources = state
        for source, stored in self._sources.items():
            if file_digest(source) != stored:
                raise InputError(f"{source} has changed since this simulation began. {_ADVICE}")
        if self._cosim != cosim_digest():
            raise InputError(
                f"cosim, or its library of models, has changed since this simulation began. {_ADVICE}"
            )
