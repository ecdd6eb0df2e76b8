"""What an estimator is given, and what it gives back."""

from __future__ import annotations

from dataclasses import dataclass, field, replace
from typing import Protocol

import numpy as np

from cosim.common.arrays import unknown
from cosim.common.types import Array
from cosim.devices.states import N_STATES, STATES
from cosim.errors import InputError, suggest
from cosim.estimation.settings import Estimator
from cosim.grid.equipment.case import Case
from cosim.pmu.channels import Channels
from cosim.pmu.frames import Frame
from cosim.pmu.noise import NoiseSpecification
from cosim.pmu.window import half_length

# A unit, a role, a state or else a wire, a factor, and a parameter if it is neither.
Source = tuple[int, str, str, str, float, str]


@dataclass(frozen=True, eq=False)
class Setup:
    """All that an estimator knows before the first frame."""

    case: Case
    channels: Channels
    noise: NoiseSpecification
    rate: float  # frames a second
    settings: Estimator
    random: np.random.Generator
    notes: list[str] = field(default_factory=list)  # for the user; they are stored with the run
    parameter_std: float = 0.0  # how far it should doubt the case's parameters
    window: str = "none"  # the PMUs'
    accuracy_class: float = 0.0  # of their transformers
    line_std: float = 0.0  # how far it should doubt each branch's impedance, as a share of it
    dispatch_std: float = 0.0  # and each load and each unit's power
    signals: tuple[Source, ...] = ()  # what the run records
    exact: tuple[str, ...] = ()  # the parameters that `parameter_std` is not for, in lower case
    is_recording: bool = False  # then the PMUs have transformers of a class that nobody has stated

    def without_notes(self) -> Setup:
        """For building something whose notes are not wanted."""
        return replace(self, notes=[])

    @property
    def window_length(self) -> float:
        """In seconds."""
        return 0.0 if self.window == "none" else 2 * half_length(self.window, self.rate, self.case.frequency)


class GridState:
    """Machine states and bus voltages at one instant: `state["gen34", "omega"]`, `state["bus16", "vm"]`."""

    def __init__(self, case: Case, states: Array | None = None, voltage: Array | None = None) -> None:
        self._case = case
        self.states = unknown((len(case.machines), N_STATES)) if states is None else states
        self.voltage = unknown(2 * len(case.buses)).view(complex) if voltage is None else voltage

    def _position(self, key: tuple[str, str]) -> tuple[int, int]:
        generator, state = key
        for name, choices in ((generator, self._case.generators), (state, STATES)):
            if name not in choices:
                raise InputError(f"{self._case.name} has no '{name}'. {suggest(name, choices)}")
        return self._case.generators.index(generator), STATES.index(state)

    def __getitem__(self, key: tuple[str, str]) -> float:
        place, quantity = key
        if place.startswith("bus") and place[3:].isdigit() and quantity in ("vm", "va"):
            voltage = self.voltage[self._case.network.bus_index(int(place[3:]))]
            return float(np.abs(voltage) if quantity == "vm" else np.angle(voltage))
        return float(self.states[self._position(key)])

    def __setitem__(self, key: tuple[str, str], value: float) -> None:
        self.states[self._position(key)] = value


class Estimate(GridState):
    """One frame's estimate. It starts as all NaN, which means not estimated.

    `states` and `std` are (generator, state), `voltage` is a phasor a bus, and `flagged`, for an
    estimator that judges its data, marks the channels that it distrusts. `misfit` is, by generator,
    the squared innovation over its expected size.

    >>> estimate = cosim.Estimate(cosim.load_case("ieee9"))
    >>> estimate["gen2", "omega"] = 1.001
    """

    def __init__(self, case: Case) -> None:
        super().__init__(case)
        self.std = unknown(self.states.shape)
        self.flagged: Array | None = None
        self.misfit: Array | None = None
        self.strained: Array | None = None  # by generator: it fits only by bending its model far
        self.confirmed: Array | None = None  # by generator: the network bears out its current
        self.further: Array | None = None  # (generator, slot): the states beyond the nine, for `damping`
        # By unit, role and name: the rate of each state of every device, on its own base, were Vs zero.
        self.rates: dict[tuple[int, str, str], float] | None = None
        self.extras: dict[str, tuple[str, Array]] = {}  # more to record: a name, its dimension and values


class Tracker(Protocol):
    """An estimator at work. It is built from a Setup and then given each frame in turn."""

    def update(self, frame: Frame) -> Estimate: ...


class Diverged(ArithmeticError):
    """The estimator's numbers no longer mean anything."""
