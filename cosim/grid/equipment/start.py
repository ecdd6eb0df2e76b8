"""A case at rest: its power flow, and every device started on it."""

from __future__ import annotations

from collections import defaultdict
from collections.abc import Iterable, Mapping
from dataclasses import replace
from functools import cached_property

import numpy as np

from cosim.common.types import Array
from cosim.devices.fleet import Device, Fleet, terminal_wires
from cosim.devices.kinds.inverter import TURBINE
from cosim.devices.kinds.machine import MACHINE_WIRES
from cosim.devices.library import Model
from cosim.devices.roles import (
    ALL_ROLES,
    BUS_ROLES,
    DRIVE_TRAIN,
    EXCITER,
    GOVERNOR,
    INVERTER_ROLES,
    LOAD,
    MACHINE,
    SHUNT,
)
from cosim.devices.standard import steady_state, widen_limits
from cosim.errors import InputError, at, listing
from cosim.grid.equipment.attaching import load_notes
from cosim.grid.equipment.inventory import Equipment
from cosim.grid.equipment.reactive import limit_notes, shared_within_limits
from cosim.grid.equipment.wired_units import Bank, banks_of
from cosim.grid.network import powerflow
from cosim.grid.network.loads import by_parts

_MOST_ROUNDS, _BALANCED = 100, 1e-10  # and pu


def by_model(devices: Iterable[Device]) -> dict[Model, list[Device]]:
    """The declared devices."""
    groups = defaultdict(list)
    for device in devices:
        if device.declared:
            groups[device.declared].append(device)
    return groups


def measured_buses(case: Equipment, devices: list[Device], parameter: str) -> Array:
    """The index of the bus that each device names in this parameter."""
    buses = case.unit_bus[[device.generator for device in devices]]
    for position, device in enumerate(devices):
        if number := device.parameters[parameter]:
            with at(f"{case.titles[device.generator]}, {device.model}, {parameter}"):
                buses[position] = case.network.bus_index(int(number) if number % 1 == 0 else number)  # type: ignore[arg-type]
    return buses


def start_fleet(
    case: Equipment, model: Model, devices: list[Device], wires: Mapping[str, Array], voltage: Array
) -> Fleet:
    """`wires` are by device, and `voltage` is by bus. With a row for each of several runs, the fleet has them all."""
    wires, runs = dict(wires), voltage.size // voltage.shape[-1]
    for name in (name for name, parameter in model.parameters.items() if parameter.is_bus):
        buses = measured_buses(case, devices, name)
        phasor = voltage[..., buses]
        wires |= {
            f"{name}.bus": np.tile(buses, runs),
            f"{name}.real": phasor.real,
            f"{name}.imag": phasor.imag,
        }
    titles = [case.titles[device.generator] for device in devices]
    return Fleet(
        model, devices * runs, case.frequency, {n: v.ravel() for n, v in wires.items()}, titles * runs
    )


def _started(
    case: Equipment, devices: Iterable[Device], wires: Mapping[str, Array], voltage: Array
) -> list[Fleet]:
    """Role by role, each on the wires that those before it have fixed. `wires` are by unit."""
    wires, fleets, runs = {name: values.copy() for name, values in wires.items()}, [], voltage.shape[:-1]
    for model, group in by_model(sorted(devices, key=lambda device: ALL_ROLES.index(device.role))).items():
        units = np.array([device.generator for device in group])
        with at(case.name, ", "):
            fleets.append(
                start_fleet(case, model, group, {n: v[..., units] for n, v in wires.items()}, voltage)
            )
        for name in MACHINE_WIRES if model.role == MACHINE else model.diagram.rest_wires:
            fixed = fleets[-1].wire(name).reshape(*runs, -1)
            wires.setdefault(name, np.zeros((*runs, len(case.unit_bus))))[..., units] = fixed
    return fleets


def _on_generators(case: Equipment, devices: list[Device], voltage: Array, power: Array) -> list[Fleet]:
    if not devices:
        return []
    wires = terminal_wires(voltage[..., case.generator_bus], power)
    wires |= {name: np.full(power.shape, value) for name, value in TURBINE.items()}
    wires["has_drive_train"] = np.zeros(power.shape)
    wires["has_drive_train"][
        ..., [device.generator for device in case.devices if device.role == DRIVE_TRAIN]
    ] = 1
    return _started(case, devices, wires, voltage)


def _of_machines(case: Equipment) -> list[Device]:
    """The machines and their controls. Those of a plain ANDES machine are left to that engine."""
    started = {device.generator for device in case.devices if device.role == MACHINE and device.declared}
    return [device for device in case.devices if device.generator in started]


def start_together(points: Iterable[OperatingPoint]) -> None:
    """Work out their `fleets` at once, where they have the same devices. The numbers are those that each gets alone.

    A fleet that has anything to say of its devices is left for each point to start, since it must say so of each.
    """
    groups = defaultdict(list)
    for point in (point for point in points if "fleets" not in vars(point)):
        case = point._case
        groups[id(case.devices), id(case.generator_bus), id(case.buses)].append(point)
    for group in (group for group in groups.values() if len(group) > 1):
        case, voltage, power = group[0]._case, [p.voltage for p in group], [p.power for p in group]
        try:
            fleets = _on_generators(case, _of_machines(case), np.array(voltage), np.array(power))
        except InputError:
            continue
        if not any(fleet.notes for fleet in fleets):
            for point, *parts in zip(group, *(fleet.parts(len(group)) for fleet in fleets), strict=True):
                point.fleets = parts


def _at_terminals(case: Equipment, voltage: Array, power: Array) -> tuple[Array, Array]:
    """The power flow gives a unit's output beyond its own step-up transformer, whose losses the unit also makes."""
    network, units = case.network, np.flatnonzero(case.plant_bus != case.generator_bus)
    high, low = case.plant_bus[units], case.generator_bus[units]
    branch_to = np.zeros(len(voltage), int)
    branch_to[network.end] = np.arange(len(network.end))  # no other branch ends at such terminals
    ss, se, es, ee = (part[branch_to[low]] for part in network.two_port)
    voltage[low] = (-(power[units] / voltage[high]).conj() - ss * voltage[high]) / se
    power[units] = voltage[low] * (es * voltage[high] + ee * voltage[low]).conj()
    return voltage, power


def tapped_branches(case: Equipment, devices: Iterable[Device]) -> Array:
    return np.array([case.network.branch_index(*d.site.line) for d in devices if d.site and d.site.line], int)


def _taken_over(case: Equipment, generation: Array) -> tuple[Array, Array]:
    """By unit: the part of its bus's generation that a shunt stands for, and of its load that a load does."""
    parts = np.zeros((3, len(case.unit_bus)), complex)
    for device in case.at_buses:
        if site := device.site:
            parts[:, device.generator] = site.generation_share, site.offset, site.load_share
    share, offset, load_share = parts
    given = by_parts(generation[case.unit_bus], share) + offset
    return given, by_parts(case.schedule.load[case.unit_bus], load_share)


class OperatingPoint:
    """`voltage` and the three admittances are by bus, and `power` by generator. The rest is worked out on demand.

    `own_load` is the load that has no model, and `netted` the generation. `load_admittance` has those that do too.
    """

    voltage: Array
    schedule: powerflow.Schedule  # with what the shunts draw at rest among its loads

    def __init__(self, case: Equipment) -> None:
        self._case, self._bus_fleets = case, list[Fleet]()
        self._of_shunts: Array | float = 0.0  # by bus, the generation that is a compensator's
        generation, injected = self._solve()
        self.generation, at_bus = generation, generation[case.plant_bus]
        self.power = at_bus.real * case.share.real + 1j * at_bus.imag * case.share.imag
        if case.offset is not None:
            self.power += case.offset
        if case.reactive_limits:
            self.power.imag = shared_within_limits(case, self.power.imag)
        self.scheduled_power = self.power.copy()  # beyond any step-up transformer of the unit's own
        # Generation that no machine accounts for is netted against the load.
        netted = generation - self._of_shunts
        np.subtract.at(netted, case.plant_bus, self.power)
        if case.high_side is not None:
            self.voltage, self.power = _at_terminals(case, self.voltage.copy(), self.power)
        netted[np.abs(netted) < 1e-8] = 0
        square = np.abs(self.voltage) ** 2
        self.own_load, self.netted = np.conj([case.schedule.load + injected[LOAD], -netted]) / square
        self.load_admittance = self.own_load + self.netted
        if case.at_buses:
            self.load_admittance -= np.conj(injected[LOAD] + injected[SHUNT]) / square

    def _solve(self) -> tuple[Array, dict[str, Array]]:
        """By bus: the generation, and what the shunts and the loads inject.

        What a shunt draws at rest may depend on the voltage, so the power flow is solved until the two agree.
        """
        case, schedule = self._case, self._case.schedule
        for _ in range(_MOST_ROUNDS):
            with at(case.name):
                self.voltage, generation = powerflow.remembered[case.reactive_limits](case.network, schedule)
            self.schedule, injected = (
                schedule,
                {role: np.zeros(len(generation), complex) for role in BUS_ROLES},
            )
            if not case.at_buses:
                return generation, injected
            given, drawn = _taken_over(case, generation)
            wires = terminal_wires(self.voltage[case.unit_bus], given - drawn)
            self._bus_fleets = _started(case, case.at_buses, wires, self.voltage)
            scheduled = np.zeros(len(generation), complex)
            np.add.at(scheduled, case.unit_bus, given)
            for fleet in self._bus_fleets:
                power = fleet.wire("electrical_power") + 1j * fleet.wire("reactive_power")
                np.add.at(injected[fleet.model.role], case.unit_bus[fleet.units], power)
            load = case.schedule.load - (injected[SHUNT] - scheduled)
            if np.abs(load - schedule.load).max() < _BALANCED:
                self._of_shunts = scheduled
                return generation, injected
            schedule = replace(schedule, load=load)
        names = listing((case.titles[d.generator] for d in case.at_buses if d.role == SHUNT), most=5)
        raise InputError(f"{case.name}: the power flow does not settle with what {names} draws at rest.")

    @cached_property
    def fleets(self) -> list[Fleet]:
        """The machines, and then their controls."""
        return _on_generators(self._case, _of_machines(self._case), self.voltage, self.power)

    @cached_property
    def _injector_fleets(self) -> list[Fleet]:
        inverters = [device for device in self._case.devices if device.role in INVERTER_ROLES]
        return _on_generators(self._case, inverters, self.voltage, self.power) + self._bus_fleets

    @cached_property
    def injectors(self) -> list[Bank]:
        """The units that turn their bus's voltage into a current: the inverters, and then the shunts and loads."""
        return banks_of(self._case, self.voltage, self._injector_fleets)

    @cached_property
    def tap_fleets(self) -> list[Fleet]:
        case, devices = self._case, self._case.attached[len(self._case.at_buses) :]
        if not devices:
            return []
        branches, (ratio, raising) = tapped_branches(case, devices), np.zeros((2, len(case.unit_bus)))
        ratio[case.injecting :] = np.abs(case.network.tap[branches])
        is_at_start = case.network.start[branches] == case.unit_bus[case.injecting :]
        raising[case.injecting :] = np.where(is_at_start, 1, -1)
        wires = {"voltage": np.abs(self.voltage[case.unit_bus]), "ratio": ratio, "raising": raising}
        return _started(case, devices, wires, self.voltage)

    @cached_property
    def sudden_admittance(self) -> Array:
        """By shunt and load that has a model."""
        admittance = np.zeros(self._case.injecting, complex)
        for bank in (bank for bank in self.injectors if bank.models[0].role in BUS_ROLES):
            admittance[bank.units] = bank.admittance
        return admittance[len(self.power) :]

    @cached_property
    def deaf(self) -> set[tuple[int, str]]:
        """The unit and role of each device that does not follow a change of set-point."""
        return {
            (unit, fleet.model.role) for fleet in self.fleets for unit in fleet.units[~fleet.obeys].tolist()
        } | {
            (unit, role)
            for bank in self.injectors
            for role, command in ((EXCITER, "voltage_change"), (GOVERNOR, "power_change"))
            for unit in bank.units[~bank.reads(command)].tolist()
        }

    @property
    def limit_notes(self) -> list[str]:
        return limit_notes(self._case, self.scheduled_power.imag)

    @cached_property
    def notes(self) -> tuple[str, ...]:
        fleets = (*self.fleets, *self._injector_fleets, *self.tap_fleets)
        started = (note for fleet in fleets for note in fleet.notes)
        return *self.limit_notes, *load_notes(self._case), *started

    @cached_property
    def _standard(self) -> tuple[Array, Array, Array, Array]:
        case, machines = self._case, self._case.machines.copy()
        for fleet in self.fleets:
            if fleet.model.role == MACHINE:  # saturation lowers Xq, which sets the rotor angle at rest
                machines["xq"][fleet.units] = fleet.wire("rest_reactance")
                reduced = fleet.units[case.departs(MACHINE)[fleet.units]]
                machines["xq1"][reduced] = np.minimum(machines["xq1"], machines["xq"])[reduced]
        terminal = self.voltage[case.generator_bus]
        states, v_ref, p_ref = steady_state(machines, terminal, (self.power / terminal).conj())
        widen_limits(machines, states)
        return machines, states, v_ref, p_ref

    @property
    def machines(self) -> Array:
        """The case's standard records, fitted to this point. The next three are theirs too."""
        return self._standard[0]

    @property
    def states(self) -> Array:
        return self._standard[1]

    @property
    def v_ref(self) -> Array:
        return self._standard[2]

    @property
    def p_ref(self) -> Array:
        return self._standard[3]
