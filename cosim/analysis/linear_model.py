"""A case as dx/dt = A·x + B·u and y = C·x + D·u, with inputs and outputs that have names."""

from __future__ import annotations

from collections.abc import Iterable, Sequence
from dataclasses import dataclass
from fnmatch import fnmatchcase
from pathlib import Path
from typing import TYPE_CHECKING, Any

import numpy as np

from cosim.common.types import Array, Floats
from cosim.devices.kinds.bus import SCALES
from cosim.devices.roles import EXCITER, GOVERNOR, LOAD
from cosim.devices.states import STATES
from cosim.errors import InputError, listing, suggest
from cosim.grid.equations import CURRENT, INPUT, Equations, Variable
from cosim.grid.equipment.case import Case
from cosim.grid.events.commands import obeys
from cosim.grid.linear import Linear, linearise_with
from cosim.grid.network.loads import Loads, loads_of
from cosim.plant.readout import Place, recorded
from cosim.pmu.channels import Channels, pmu_channels, wrap
from cosim.pmu.quantities import PHASOR_QUANTITIES, Phasors
from cosim.reading.cases.load import load_case, prepared
from cosim.results.view import nine_of

if TYPE_CHECKING:
    from control import StateSpace

_SET_POINTS = {
    "voltage_setpoint": (EXCITER, "voltage_change"),
    "stabilising_signal": (EXCITER, "voltage_change"),
    "power_setpoint": (GOVERNOR, "power_change"),
}
_NUDGE = 1e-6  # pu, of the largest phasor's change


@dataclass(frozen=True, eq=False)
class LinearModel:
    """The result of `linearise`: dx/dt = A·x + B·u and y = C·x + D·u.

    Every variable is a deviation from the operating point, and time is in seconds.
    """

    A: Floats
    """The state matrix, of shape (states, states)."""
    B: Floats
    """The input matrix, of shape (states, inputs)."""
    C: Floats
    """The output matrix, of shape (outputs, states)."""
    D: Floats
    """The feedthrough matrix, of shape (outputs, inputs)."""
    states: list[str]
    """The names of the states, x, in order."""
    inputs: list[str]
    """The names of the inputs, u, in order."""
    outputs: list[str]
    """The names of the outputs, y, in order."""
    notes: tuple[str, ...] = ()
    """Sentences that say what was assumed, changed or left out."""

    def to_control(self) -> StateSpace:
        """Return it as a system of python-control, whose names have an underscore in place of each dot."""
        try:
            import control
        except ImportError:
            raise InputError(
                'to_control needs python-control. In a clone of cosim, run: pip install ".[control]"'
            ) from None
        names = {
            key: [n.replace(".", "_") for n in getattr(self, key)] for key in ("states", "inputs", "outputs")
        }
        return control.ss(self.A, self.B, self.C, self.D, **names)

    def __repr__(self) -> str:
        inputs, outputs = (listing(names, most=3) for names in (self.inputs, self.outputs))
        return f"<LinearModel of {len(self.states)} states, from {inputs} to {outputs}>"


def _chosen(patterns: Any, every: Iterable[str], kind: str, case: Case) -> list[str]:
    """In the order asked for."""
    patterns, every, found = [patterns] if isinstance(patterns, str) else patterns, list(every), []
    if not isinstance(patterns, list | tuple) or not all(isinstance(pattern, str) for pattern in patterns):
        raise InputError(f"{kind}s: a list of names is needed, not {patterns!r:.60}.")
    for pattern in patterns:
        if not (fits := [name for name in every if fnmatchcase(name.lower(), pattern.strip().lower())]):
            own = [name for name in every if name.startswith(f"{pattern.partition('.')[0].lower()}.")]
            raise InputError(
                f"{kind}s: {case.name} has no {kind} '{pattern}'. {suggest(pattern, own or every)}"
            )
        found += fits
    return list(dict.fromkeys(found))


def _inputs(case: Case) -> dict[str, list[Variable]]:
    """Each with the inputs of the equations that it moves."""
    found = {
        f"{generator}.{name}": [Variable(INPUT, unit, "", own)]
        for unit, generator in enumerate(case.generators)
        for name, (role, own) in _SET_POINTS.items()
        if obeys(case, unit, role)
    }
    loads = [
        (device.generator, case.unit_bus[device.generator]) for device in case.at_buses if device.role == LOAD
    ]
    for unit, bus in (*loads, *enumerate(np.flatnonzero(case.initial.own_load), case.injecting)):
        for name, scales in (("load", SCALES), ("load_p", SCALES[:1]), ("load_q", SCALES[1:])):
            found.setdefault(f"bus{case.buses[bus]}.{name}", []).extend(
                Variable(INPUT, unit, "", s) for s in scales
            )
    return found


def _signals(case: Case) -> dict[str, Place]:
    """What `record` can name, but that a run's nine states are as in the run."""
    nine = {
        f"{generator}.{state}": place
        for unit, generator in enumerate(case.generators)
        for state, place in zip(STATES, nine_of(case, unit), strict=True)
        if place and not case.infinite[unit]
    }
    return {
        name: place for name, place in recorded(case, ["*"]).items() if place.unit < case.injecting
    } | nine


def _of_channels(case: Case, equations: Equations, linear: Linear, channels: Channels) -> Array:
    """By central differences of the phasors, along their exact derivatives."""
    start, count, phasors = case.initial, len(case.rating), Phasors(case, channels)
    voltage, (real, imaginary) = (
        linear.voltages,
        (linear.wires[equations.wire_rows(n)[:count] - equations.states] for n in CURRENT),
    )
    current, rest = real + 1j * imaginary, (start.power / start.voltage[case.generator_bus]).conj()
    nudges, ends = _NUDGE / np.abs(np.vstack([voltage, current])).max(axis=0, initial=1e-9), []
    for sign in (1, -1):
        moved, generated = (
            own + sign * (change * nudges).T for own, change in ((start.voltage, voltage), (rest, current))
        )
        ends.append(phasors.values(moved, phasors.currents(moved, generated, case.network.closed)))
    change = ends[0] - ends[1]
    return np.where(channels.is_angle, wrap(change), change).T / (2 * nudges)


def _of_place(place: Place, equations: Equations, linear: Linear) -> Array:
    if place.wire:
        return place.scale * linear.wires[equations.wire_rows(place.wire)[place.unit] - equations.states]
    wanted = place.unit, (place.role, place.state)
    is_it = np.array([own == wanted for own in zip(linear.unit.tolist(), linear.owners, strict=True)])
    return np.pad(place.scale * is_it / linear.scale, (0, linear.b.shape[1]))


def linearise(
    case: str | Path | Case,
    inputs: str | Sequence[str] | None = None,
    outputs: str | Sequence[str] | None = None,
    *,
    loads: Loads | dict[str, Any] | None = None,
    reactive_limits: bool = False,
    overrides: dict[str, Any] | None = None,
    outages: Sequence[str] = (),
    models: Sequence[str | Path] = (),
    devices: Sequence[dict[str, Any]] = (),
) -> LinearModel:
    """Linearise a case at its operating point, leaving out limits and dead bands.

    `loads`, `reactive_limits`, `overrides`, `devices` and `outages` change the case as those keys of a `Scenario`
    do. `case` and `models` are as in `load_case`.

    :param inputs: Names or patterns, such as `"gen2.power_setpoint"` or `"bus7.load"`. By default they are all the
        voltage set-points.
    :param outputs: Names or patterns of states, signals or PMU channels, such as `"gen2.omega"` or `"bus7.vm"`. By
        default they are all the speeds.

    >>> cosim.linearise("ieee9", inputs=["gen2.voltage_setpoint"], outputs=["gen2.omega"]).B.shape
    (27, 1)
    """
    grid = prepared(
        load_case(case, models=models), devices, loads_of(loads), reactive_limits, overrides, models, outages
    )
    grid.require_dynamics()
    grid.require_declared("linear analysis")
    every, signals = _inputs(grid), _signals(grid)
    forms = (pmu_channels(grid, tuple(range(len(grid.buses))), form) for form in ("polar", "rectangular"))
    channels = {
        c.name: c for form in forms for c in form if c.quantity in PHASOR_QUANTITIES and c.name not in signals
    }
    usual = (
        [name for name in every if name.endswith(".voltage_setpoint")],
        [n for n in signals if n.endswith(".omega")],
    )
    inputs = _chosen(usual[0] if inputs is None else inputs, every, "input", grid)
    outputs = _chosen(usual[1] if outputs is None else outputs, [*signals, *channels], "output", grid)
    wires = sorted({signals[name].wire for name in outputs if name in signals} - {"", *CURRENT})
    equations = Equations(grid, wires, limits=False)
    linear = linearise_with(grid, equations, [every[name] for name in inputs], has_outputs=True)
    rows = {name: _of_place(signals[name], equations, linear) for name in outputs if name in signals}
    if measured := Channels(channels[name] for name in outputs if name in channels):
        rows |= dict(zip(measured.names, _of_channels(grid, equations, linear, measured), strict=True))
    c, d = np.hsplit(
        np.reshape([rows[name] for name in outputs], (len(outputs), sum(linear.b.shape))), [len(linear.a)]
    )
    return LinearModel(linear.a, linear.b, c, d, linear.names, inputs, outputs, tuple(grid.all_notes))
