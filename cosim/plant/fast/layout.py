"""A case's devices, laid out in the flat arrays that the `fast` kernel steps."""

from __future__ import annotations

import copy
from functools import cached_property, lru_cache
from typing import NamedTuple

import numpy as np

from cosim.common.types import Array
from cosim.common.vectors import LANES
from cosim.devices import stiffness
from cosim.devices.fleet import Fleet, sensed_buses
from cosim.devices.kernels import (
    INJECTOR_COLUMNS,
    N_WIRES,
    WIRES,
    Kernel,
    injector_kernel,
    kernel_of,
)
from cosim.devices.kinds import KINDS
from cosim.devices.roles import MACHINE, ROLES, SHUNT, wire
from cosim.errors import InputError, listing
from cosim.grid.equipment.case import Case
from cosim.grid.equipment.wired_units import Bank
from cosim.plant.readout import Place

_SHORTEST_STEP = 1e-5  # s
# The most that an eigenvalue times the step may be. Runge-Kutta 4 is stable up to 2.78.
_CONTROL_REACH = 1.5
_FLUX_REACH = 2.0  # a machine's is reckoned on a short-circuited bus, which is the worst case
_SWING_REACH = 0.5
_SHUNT_REACH = 0.5  # a compensator's loop rings, and crosses its whole range within a few steps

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
    first_injector: int  # the groups of inverters, shunts and loads come last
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


def _injectors_step(case: Case, bank: Bank) -> float:
    """Their controls act on the network at once, so they take the grid's steps."""
    reach = _SHUNT_REACH if bank.models[0].role == SHUNT else _CONTROL_REACH
    if (steps := reach / np.maximum(bank.fastest_rates, 1.0)).min() < _SHORTEST_STEP:
        raise InputError(
            f"{case.name}, {case.titles[bank.units[steps.argmin()]]} needs steps of {steps.min():.2g} s, too short for "
            f'the fast engine. Check the gains and lags of its {listing(bank.models)}, or use engine = "andes".'
        )
    return float(steps.min())


class _Group(NamedTuple):
    """The `chosen` of a fleet's devices, or of a bank's units."""

    kernel: Kernel
    members: Fleet | Bank
    chosen: Array
    substeps: int = 0


def _grouped(case: Case, longest_step: float, all_together: bool) -> tuple[float, list[_Group]]:
    """The grid's step, and the groups in the order in which they are worked out."""
    fleets = sorted(case.initial.fleets, key=lambda fleet: list(KINDS).index(fleet.model.role))
    steps = {fleet: _longest_steps(case, fleet, longest_step) for fleet in fleets}
    banks, least = case.initial.injectors, {fleet: min(own.tolist()) for fleet, own in steps.items()}
    with_the_grid = [least[fleet] for fleet in fleets if all_together or fleet.model.role == MACHINE]
    step, groups = min(longest_step, *with_the_grid, *(_injectors_step(case, bank) for bank in banks)), []
    for fleet, own in steps.items():
        if least[fleet] >= step:
            groups.append(_Group(kernel_of(fleet.model), fleet, np.arange(len(fleet))))
            continue
        # Powers of two keep the groups few.
        substeps = np.where(own >= step, 0, 2 ** np.ceil(np.log2(np.maximum(step / 2 / own, 1))))
        for count in sorted(set(substeps.tolist())):
            groups.append(
                _Group(kernel_of(fleet.model), fleet, np.flatnonzero(substeps == count), int(count))
            )
    return step, groups + [_Group(injector_kernel(bank.models), bank, np.arange(len(bank))) for bank in banks]


def _board_and_stators(case: Case, machines: list[Fleet], runs: int) -> tuple[Array, Array]:
    """By run and unit: its wires at rest, and its Ra, Xd and Xq. An injector's frame is the network's."""
    board, stator = np.zeros((runs, case.injecting, N_WIRES)), np.zeros((runs, len(case.rating), 3))
    board[..., WIRES.index("delta")], board[..., WIRES.index("speed")] = np.pi / 2, 1.0
    stator[..., 1:] = case.machines["xd1"][:, None]
    for fleet in machines:
        run = np.arange(runs).repeat(len(fleet) // runs)
        for name in (name for name in WIRES if wire(name).name in fleet.values):
            board[run, fleet.units, WIRES.index(name)] = fleet.wire(name)
        stator[run, fleet.units] = np.array([fleet.wire(name) for name in ("ra", "x_d", "x_q")]).T
    return board, stator


class Layout:
    """`rest` holds every state and then the board, which has a row of wires for each unit.

    The groups' fleets may hold the devices of several `runs`. It is laid out for them all, and `of_run` picks one.
    """

    rest: Array
    stator: Array
    is_salient: bool

    def __init__(self, case: Case, step: float, groups: list[_Group], runs: int = 1) -> None:
        self.step, self._groups = step, groups
        rows, constants, units, states, owners = [], list[Array](), list[Array](), [], []
        sensors, self.states = [np.zeros((0, 2), int)], 0
        for kernel, members, chosen, substeps in groups:
            own, names, first = members.units[chosen], members.state_names, self.states
            self.states += len(own) * len(names)
            places = sum(part.shape[1] for part in constants), first, self.states, sum(map(len, units))
            rows.append((kernel.address, len(own), *places, substeps))
            in_all = np.arange(len(members)).reshape(runs, -1)[:, chosen]
            constants.append(kernel.split.constants(members.values, len(members)).T[in_all].reshape(runs, -1))
            units.append(own.astype(np.int64))
            states.append(members.states[in_all].reshape(runs, -1))
            owners.append(np.repeat(own, len(names)))
            for node, column in kernel.sensors.items():
                sensors.append(
                    np.column_stack([own * N_WIRES + column, sensed_buses(members.values, node)[chosen]])
                )
        self.state_unit, self.sensors = np.concatenate(owners), np.concatenate(sensors).astype(np.uint32)
        machines = [
            g.members for g in groups if isinstance(g.members, Fleet) and g.members.model.role == MACHINE
        ]
        board, stator = _board_and_stators(case, machines, runs)
        self._by_run = np.hstack(constants), np.hstack([*states, board.reshape(runs, -1)]), stator
        self.devices = Devices(
            np.array(rows, GROUP),
            len(machines),
            np.zeros(0),
            np.concatenate(units),
            len(rows) - len(case.initial.injectors),
            np.zeros(0, WAVE),
            self.states,
        )

    def of_run(self, run: int) -> Layout:
        own = copy.copy(self)
        constants, own.rest, own.stator = (values[run].copy() for values in self._by_run)
        own.devices = self.devices._replace(constants=constants)
        own.is_salient = bool((own.stator[:, 1] != own.stator[:, 2]).any())
        return own

    @cached_property
    def shape(self) -> tuple[bytes, bytes]:
        """Layouts with the same one have every number in the same place."""
        return self.devices.groups.tobytes(), self.devices.units.tobytes()

    @cached_property
    def _first_state(self) -> dict[tuple[int, str], tuple[int, list[tuple[str, str]]]]:
        """By unit and role, with the roles and names of the states from there on."""
        return {
            (unit, role): (first + k * len(members.state_names), members.state_names)
            for (_, members, chosen, _), first in zip(
                self._groups, self.devices.groups["first_state"].tolist(), strict=True
            )
            for k, unit in enumerate(members.units[chosen].tolist())
            for role in {role for role, _ in members.state_names}
        }

    def groups_in_lanes(self) -> Array:
        """For a batch of runs, in which each number is a vector."""
        groups = self.devices.groups.copy()
        groups["kernel"] = [group.kernel.in_lanes.address for group in self._groups]
        for name in ("first_constant", "first_state", "end_state"):
            groups[name] *= LANES
        return groups

    def place_of(self, state: int) -> tuple[int, str, str]:
        """The unit, role and name of a state."""
        return next(
            (unit, *names[state - first])
            for (unit, _), (first, names) in self._first_state.items()
            if 0 <= state - first < len(names)
        )

    def index(self, place: Place) -> int:
        """Where it is in `rest`."""
        if place.state:
            first, names = self._first_state[place.unit, place.role]
            return first + names.index((place.role, place.state))
        column = WIRES.index(place.wire) if place.role in ROLES else INJECTOR_COLUMNS[place.wire]
        return self.states + place.unit * N_WIRES + column


@lru_cache(maxsize=1)
def _layouts_of(_machines: Fleet) -> dict[object, Layout]:
    """Of the runs that were started together with these, by their step and their groups."""
    return {}


@lru_cache(maxsize=8)
def layout_of(case: Case, longest_step: float, all_together: bool = False) -> Layout:
    """With `all_together`, no control takes shorter steps of its own.

    It holds addresses, which are good only in this process. So a plant leaves it out of its pickle.
    """
    step, groups = _grouped(case, longest_step, all_together)
    parts = [
        group.members.part_of
        for group in groups
        if isinstance(group.members, Fleet) and group.members.part_of
    ]
    if len(parts) < len(groups):
        return Layout(case, step, groups).of_run(0)
    (whole, run), key = parts[0], (step, *((group.chosen.tobytes(), group.substeps) for group in groups))
    if key not in (known := _layouts_of(whole)):
        wholes = [group._replace(members=own) for group, (own, _) in zip(groups, parts, strict=True)]
        known[key] = Layout(case, step, wholes, len(whole) // len(groups[0].members))
    return known[key].of_run(run)
