"""What an estimator is given, and what it gives back."""

from __future__ import annotations

from dataclasses import dataclass, field, replace
from typing import Protocol

import numpy as np

from cosim.common.arrays import unknown
from cosim.common.types import Array, Booleans, Complexes, Floats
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
    """What an estimator is told before the first frame. An estimator class of your own is built from it."""

    case: Case
    """The grid as it is assumed to be, which may differ from the true one."""
    channels: Channels
    """The channels of every frame. `channels.names` lists their names, in order."""
    noise: NoiseSpecification
    """The stated noise. `noise.deviation(frame.values)` is each sample's standard deviation."""
    rate: float
    """The number of frames a second."""
    settings: Estimator
    """This estimator's table in the scenario."""
    random: np.random.Generator
    """Its own random numbers, which follow from the scenario's seed."""
    notes: list[str] = field(default_factory=list)
    """Append a sentence here to have it stored among the notes of the run."""
    parameter_std: float = 0.0
    """The relative standard deviation of the errors in the case's parameters."""
    window: str = "none"
    """The PMUs' window, as in `Pmu.window`."""
    accuracy_class: float = 0.0
    """The accuracy class of the PMUs' transformers, or 0 if they are exact."""
    line_std: float = 0.0
    """The relative standard deviation of the error in each branch's impedance."""
    dispatch_std: float = 0.0
    """The relative standard deviation of the error in each load and in each generator's power."""
    signals: tuple[Source, ...] = ()
    """Where in the model each recorded signal is. Only the built-in estimators use it.

    :meta private:
    """
    exact: tuple[str, ...] = ()
    """The parameters that `parameter_std` does not apply to, in lower case."""
    is_recording: bool = False
    """Whether the frames are recorded ones, whose transformers are of an unknown class."""

    def without_notes(self) -> Setup:
        """For building something whose notes are not wanted.

        :meta private:
        """
        return replace(self, notes=[])

    @property
    def window_length(self) -> float:
        """The length of the PMUs' window, in seconds."""
        return 0.0 if self.window == "none" else 2 * half_length(self.window, self.rate, self.case.frequency)


class GridState:
    """The states of the generators and the voltages of the buses at one instant.

    Read one value by its names, as in `state["gen34", "omega"]`, `state["bus16", "vm"]` or `state["bus16", "va"]`.
    """

    states: Floats
    """A row for each generator, and a column for each of the nine states.

    They are `delta`, in rad, and `omega`, `eq1`, `ed1`, `efd`, `rf`, `vr`, `valve` and `turbine`, in pu.
    """
    voltage: Complexes
    """The voltage phasor of each bus, in pu."""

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
    """What an estimator returns for one frame. Every value starts as NaN, which means that it is not estimated.

    Read or set a generator's state by its names, as in `estimate["gen34", "omega"]`, or use the arrays `states` and
    `voltage`. `estimate["bus16", "vm"]` reads a bus's voltage.

    >>> estimate = cosim.Estimate(cosim.load_case("ieee9"))
    >>> estimate["gen2", "omega"] = 1.001
    """

    std: Floats
    """The standard deviation of each of `states`, in the same shape and units."""
    flagged: Booleans | None
    """True for each channel that the estimator takes for bad data. It is `None` if the estimator does not judge."""
    misfit: Floats | None
    """For each generator, the squared innovation over its expected size. It is near 1 if the model fits."""

    def __init__(self, case: Case) -> None:
        super().__init__(case)
        self.std = unknown(self.states.shape)
        self.flagged = None
        self.misfit = None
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
