"""A corruption that is the user's own function of the time and the frame."""

from __future__ import annotations

import math
from collections.abc import Mapping
from numbers import Real
from typing import Any

import numpy as np

from cosim.common.types import Array
from cosim.common.users_code import Callback
from cosim.errors import InputError, at
from cosim.grid.equipment.case import Case
from cosim.pmu.channels import Channels
from cosim.pmu.corruptions import Function
from cosim.pmu.frames import Frame, received


class Script:
    """It is asked once a frame, and takes one frame at a time."""

    def __init__(self, corruption: Function, case: Case, channels: Channels) -> None:
        self._corruption, self._channels, self._title = (
            corruption,
            channels,
            f"corruption '{corruption.label}'",
        )
        self._callback = Callback(corruption.type, corruption.options, case, "frame", self._title)
        with at("channels"):
            self._allowed = set(channels.match(corruption.channels).tolist())
        self._answer: dict[int, float] = {}
        self._was_asked = self._has_acted = False

    def ask(self, times: Array, values: Array) -> None:
        """It is shown these values. Only those that it changes count as its answer."""
        self._answer = {}
        if self._corruption._is_on(times).item():
            frame = Frame(times.item(), received(values[0]), self._channels)
            answer = self._callback(frame.time, frame, self._checked)
            self._answer = {
                column: value
                for column, value in answer.items()
                if value != frame.values[column] and not math.isnan(frame.values[column])
            }
            self._was_asked, self._has_acted = True, self._has_acted or bool(self._answer)

    def _checked(self, answer: Any) -> dict[int, float]:
        if answer is not None and not isinstance(answer, Mapping):
            raise InputError(
                f'it must return a dict such as {{"bus16.vm": 1.05}}, or None, not {answer!r:.60}.'
            )
        values = {}
        for name, value in (answer or {}).items():
            column = self._channels.column(name.lower() if isinstance(name, str) else repr(name))
            if column not in self._allowed:
                raise InputError(f"it returned '{name}', which is not among its `channels`.")
            if value is not None and (not isinstance(value, Real) or math.isinf(value)):
                raise InputError(f"'{name}' needs a finite number, or NaN to drop it, not {value!r:.60}.")
            values[column] = math.nan if value is None else float(value)
        return values

    def change(self, columns: Array, measured: Array, due: Array, corrupted: Array) -> None:
        """Carry out the answer for these columns, in place."""
        if self._answer:
            for column in np.intersect1d(columns, list(self._answer)).tolist():
                measured[0, column], corrupted[0, column] = self._answer[column], True

    @property
    def notes(self) -> list[str]:
        is_idle = self._was_asked and not self._has_acted
        return [f"The {self._title} changed no sample, so it has no effect."] * is_idle
