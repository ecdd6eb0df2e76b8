"""A case's devices, laid out in the flat arrays that the `fast` kernel steps."""

from __future__ import annotations

from functools import lru_cache
from typing import Any, NamedTuple

import numpy as np

from cosim.common.types import Array
from cosim.common.vectors import LANES
from cosim.devices import stiffness
from cosim.devices.fleet import Fleet
from cosim.devices.kernels import (
    INVERTER_COLUMNS,
    N_WIRES,
    WIRES,
    inverter_kernel,
    inverter_sensors,
    kernel_of,
    sensors,
)
from cosim.devices.kinds import KINDS
from cosim.devices.roles import MACHINE, ROLES, wire
from cosim.devices.wiring import wired
from cosim.errors import InputError, listing
from cosim.grid.equipment.case import Case
from cosim.grid.equipment.start import measured_buses
from cosim.grid.equipment.wired_units import Bank
from cosim.plant.readout import Place

_SHORTEST_STEP = 1e-5  # s
# The most that an eigenvalue times the step may be. Runge-Kutta 4 is stable up to 2.78.
_CONTROL_REACH = 1.5
_FLUX_REACH = 2.0  # a machine's is reckoned on a short-circuited bus, which is the worst case
_SWING_REACH = 0.5

GROUP = np.dtype(
    [
        (name, np.int64)
        for name in (
            "kernel",  # its address
            "count",
            "first_constant",
            "first_state",
            "end_state",
            "first_device",
            "substeps",  # in half a step; 0 for devices that are stepped with the grid
        )
    ]
)


# A sine on a set-point at this place of the board, whose value without any is `base`.
WAVE = np.dtype([("place", np.uint64), *((name, float) for name in ("base", "start", "amplitude", "omega"))])


class Devices(NamedTuple):
    """A group is the devices of one model that take the same steps. The machines' groups come first."""

    groups: Array
    machine_groups: int
    constants: Array
    units: Array  # by device
    first_inverter: int  # their groups come last, each with its controls, and then shunts and loads
    waves: Array  # of WAVE
    states: int  # how many there are


def _too_fast(case: Case, fleet: Fleet, steps: Array) -> InputError:
    device = int(steps.argmin())
    times = {name: fleet.values[name][device] for name, p in fleet.model.parameters.items() if p.unit == "s"}
    name = min((name for name in times if times[name] > 0), key=times.__getitem__, default="")
    suspects = f"its gains and {name} = {times[name]:g}" if name else "its gains"
    return InputError(
        f"{case.name}, {case.titles[fleet.units[device]]}, {fleet.model.name} needs steps of {steps[device]:.2g} s, "
        f'too short for the fast engine. Check {suspects}, or use engine = "andes".'
    )


def _longest_steps(case: Case, fleet: Fleet, enough: float) -> Array:
    """By device. A step that is longer than `enough` may be given as that."""
    least_reach = _SWING_REACH if fleet.model.role == MACHINE else _CONTROL_REACH
    if stiffness.is_slower_than(fleet, least_reach / enough):
        return np.full(len(fleet), enough)
    values = stiffness.eigenvalues(fleet)
    if fleet.model.role == MACHINE:
        rates = np.maximum(np.abs(values) / _FLUX_REACH, np.abs(values.imag) / _SWING_REACH)
    else:
        rates = np.abs(values) / _CONTROL_REACH
    steps = 1 / rates.max(axis=1, initial=1.0)
    if steps.min() < _SHORTEST_STEP / (1 if fleet.model.role == MACHINE else 10):
        raise _too_fast(case, fleet, steps)
    return steps


def _inverters_step(case: Case, bank: Bank) -> float:
    """Their controls act on the network at once, so they take the grid's steps."""
    if (steps := _CONTROL_REACH / np.maximum(bank.fastest_rates, 1.0)).min() < _SHORTEST_STEP:
        raise InputError(
            f"{case.name}, {case.titles[bank.units[steps.argmin()]]} needs steps of {steps.min():.2g} s, too short for "
            f'the fast engine. Check the gains and lags of its {listing(bank.models)}, or use engine = "andes".'
        )
    return float(steps.min())


class Layout:
    """`rest` holds every state and then the board, which has a row of wires for each unit."""

    def __init__(self, case: Case, longest_step: float) -> None:
        fleets = sorted(case.initial.fleets, key=lambda fleet: list(KINDS).index(fleet.model.role))
        steps = {fleet: _longest_steps(case, fleet, longest_step) for fleet in fleets}
        self._banks = banks = [*case.initial.inverters, *case.initial.shunts_and_loads]
        with_the_grid = [steps[fleet].min() for fleet in fleets if fleet.model.role == MACHINE]
        self.step = min(longest_step, *with_the_grid, *(_inverters_step(case, bank) for bank in banks))
        self._parts: list[tuple[Fleet, Array, int]] = []
        for fleet in fleets:
            # Powers of two keep the groups few.
            substeps = np.where(
                steps[fleet] >= self.step,
                0,
                2 ** np.ceil(np.log2(np.maximum(self.step / 2 / steps[fleet], 1))),
            )
            self._parts += [
                (fleet, np.flatnonzero(substeps == n), int(n)) for n in sorted(set(substeps.tolist()))
            ]
        states = [fleet.states[chosen].ravel() for fleet, chosen, _ in self._parts]
        states += [bank.states.ravel() for bank in banks]
        self._first_state = np.cumsum([0, *map(len, states)])
        self.states = int(self._first_state[-1])
        self.state_unit = np.concatenate(
            [np.repeat(f.units[chosen], f.states.shape[1]) for f, chosen, _ in self._parts]
            + [np.repeat(bank.units, bank.states.shape[1]) for bank in banks]
        )
        board, self.stator = np.zeros((case.injecting, N_WIRES)), np.zeros((len(case.rating), 3))
        for bank in banks:
            board[bank.units, WIRES.index("delta")], board[bank.units, WIRES.index("speed")] = np.pi / 2, 1.0
        self.stator[case.is_inverter, 1:] = case.machines["xd1"][case.is_inverter, None]
        for fleet in (fleet for fleet in fleets if fleet.model.role == MACHINE):
            for name in (name for name in WIRES if wire(name).name in fleet.values):
                board[fleet.units, WIRES.index(name)] = fleet.wire(name)
            self.stator[fleet.units] = np.array([fleet.wire(name) for name in ("ra", "x_d", "x_q")]).T
        self.rest = np.concatenate([*states, board.ravel()])
        self.sensors = self._sensors(case, fleets)
        self.devices = self._devices()
        self._starts = {
            (unit, fleet.model.role): first + position * fleet.states.shape[1]
            for (fleet, chosen, _), first in zip(self._parts, self._first_state.tolist(), strict=False)
            for position, unit in enumerate(fleet.units[chosen].tolist())
        }
        for bank, first in zip(banks, self._first_state[len(self._parts) :].tolist(), strict=False):
            offsets = {model.role: bank.offset_of(model) for model in bank.models}
            for position, unit in enumerate(bank.units.tolist()):
                own = first + position * len(wired(*bank.models).rates)
                self._starts |= {(unit, role): own + offset for role, offset in offsets.items()}

    def _devices(self) -> Devices:
        parts: list[tuple[Any, ...]] = [
            (kernel_of(fleet.model), fleet.values, fleet.units, *rest) for fleet, *rest in self._parts
        ]
        parts += [
            (inverter_kernel(bank.models), bank.values, bank.units, np.arange(len(bank)), 0)
            for bank in self._banks
        ]
        groups, constants, units = np.zeros(len(parts), GROUP), list[Array](), list[Array]()
        for k, (kernel, values, own, chosen, substeps) in enumerate(parts):
            span = self._first_state[k : k + 2]
            groups[k] = (
                kernel.address,
                len(chosen),
                sum(map(len, constants)),
                *span,
                sum(map(len, units)),
                substeps,
            )
            constants.append(kernel.split.constants(values, len(own)).T[chosen].ravel())
            units.append(own[chosen].astype(np.int64))
        machine_groups = sum(fleet.model.role == MACHINE for fleet, *_ in self._parts)
        return Devices(
            groups,
            machine_groups,
            np.concatenate(constants),
            np.concatenate(units),
            len(self._parts),
            np.zeros(0, WAVE),
            self.states,
        )

    def groups_in_lanes(self) -> Array:
        """For a batch of runs with no inverters, in which each number is a vector."""
        groups = self.devices.groups.copy()
        groups["kernel"] = [kernel_of(fleet.model).in_lanes.address for fleet, *_ in self._parts]
        for name in ("first_constant", "first_state", "end_state"):
            groups[name] *= LANES
        return groups

    def _sensors(self, case: Case, fleets: list[Fleet]) -> Array:
        pairs = [np.zeros((0, 2), int)]
        for bank in self._banks:
            reals = list(inverter_sensors(bank.models).items())[::2]
            pairs += [
                np.column_stack([bank.units * N_WIRES + column, bank.buses_of(node)])
                for node, column in reals
            ]
        for fleet in fleets:
            for parameter, name in sensors(fleet.model).items():
                devices = [d for unit in fleet.units.tolist() if (d := case.device(unit, fleet.model.role))]
                pairs.append(
                    np.column_stack(
                        [fleet.units * N_WIRES + WIRES.index(name), measured_buses(case, devices, parameter)]
                    )
                )
        return np.concatenate(pairs).astype(np.uint32)

    def index(self, place: Place) -> int:
        """Where it is in `rest`."""
        if place.state is None:
            column = WIRES.index(place.wire) if place.role in ROLES else INVERTER_COLUMNS[place.wire]
            return self.states + place.unit * N_WIRES + column
        return self._starts[place.unit, place.role] + place.state


@lru_cache(maxsize=2 * LANES)
def layout_of(case: Case, longest_step: float) -> Layout:
    """It holds addresses, which are good only in this process. So a plant asks for it, and does not keep it."""
    return Layout(case, longest_step)
