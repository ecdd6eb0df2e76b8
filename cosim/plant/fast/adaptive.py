"""The `fast` engine with steps that follow the scenario's `tolerance`."""

from __future__ import annotations

from collections.abc import Sequence
from functools import cached_property

import numpy as np

from cosim.common.types import Array
from cosim.grid.equipment.case import Case
from cosim.plant.ambient import Drift
from cosim.plant.fast import adaptive_stepping as stepping
from cosim.plant.fast.layout import Layout, layout_of
from cosim.plant.fast.plant import FastPlant
from cosim.plant.fast.stepping import Clock, Frames
from cosim.plant.readout import Place

LONGEST_STEP = 0.1  # s
# Over the fixed step that the fastest device would need, which takes it to the edge of the method's stability.
# Beyond that edge a grid at rest would ring by as much as the tolerance.
_STRETCH = 1.35
_FIRST_STEP = 0.002  # s, after a switching


class AdaptivePlant(FastPlant):
    """Every device takes the grid's steps, since a fast control's own steps would hide their error."""

    def __init__(self, case: Case, drift: Drift, places: Sequence[Place | None], tolerance: float) -> None:
        self._tolerance = tolerance
        super().__init__(case, drift, places)

    @cached_property
    def _layout(self) -> Layout:
        return layout_of(self._case, LONGEST_STEP, True)

    def reset(self, drift: Drift) -> None:
        layout, case, self.notes = self._layout, self._case, ()
        self._integration = stepping.Ahead(
            np.zeros(1, stepping.PROGRESS),
            np.zeros((stepping.N_ROWS, layout.states)),
            layout.rest[layout.states :].copy(),
            1 / (self._tolerance * np.maximum(np.abs(layout.rest[: layout.states]), 1.0)),
            np.zeros(len(case.buses) + len(case.rating), complex),
        )
        super().reset(drift)

    def _switch(self) -> None:
        super()._switch()
        self._integration.progress["step"] = _FIRST_STEP

    def _clock(self) -> Clock:
        longest = min(_STRETCH * float(self._layout.step), LONGEST_STEP, self._condition.longest_step)
        return super()._clock()._replace(longest_step=longest)

    def leg(self, times: Array, watched: Array) -> None:
        """Its steps are its own, so it joins no batch."""

    def _run(self, times: Array, out: Frames) -> int:
        until = self._prepare_network()
        made = stepping.integrate(*self._arguments(), times, out, self._integration, until)
        if (progress := self._integration.progress[0])["missed_by"]:
            self.notes = (
                f"The tolerance of {self._tolerance:g} was not met at {progress['missed_at']:.3f} s. "
                f"The rate of {self._name(progress['missed_state'])} jumps there, and one step left an error of "
                f"about {progress['missed_by'] * self._tolerance:.1g} in it.",
            )
        return made

    def _why_it_stopped(self, time: float) -> str:
        if (progress := self._integration.progress[0])["crawled"] < stepping.MOST_CRAWLED:
            return super()._why_it_stopped(time)
        return (
            f"the tolerance of {self._tolerance:g} cannot be met at {progress['end']:.3f} s: "
            f"{self._name(progress['state'])} keeps needing steps under {stepping.CRAWL:g} s. "
            "Raise `tolerance`, or remove it."
        )

    def _name(self, state: int) -> str:
        unit, role, name = self._layout.place_of(state)
        return f"{self._case.unit_names[unit]}.{role}.{name}"
