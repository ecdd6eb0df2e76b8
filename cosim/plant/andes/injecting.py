"""Inverters, shunts, and loads that are not impedances, as ANDES models. Each adds to its bus's balance of power."""

from __future__ import annotations

from functools import cache
from typing import Any

import numpy as np
from andes.core import Algeb, IdxParam, ModelData

from cosim.common.types import Array
from cosim.devices.fleet import sensed_buses
from cosim.devices.kernels import INJECTOR_COLUMNS
from cosim.devices.kinds.bus import SCALES
from cosim.devices.library import Model
from cosim.devices.programs import Program
from cosim.devices.roles import BUS_ROLES, wire
from cosim.devices.signals import leaf, maximum
from cosim.devices.wiring import wired
from cosim.grid.equipment.case import Case
from cosim.grid.equipment.wired_units import Bank
from cosim.grid.network.loads import admittance_factor, load_values
from cosim.plant.andes.declared import NUMERIC, ONLINE, Equations, Evaluated, rectangular, variable

GROUP = "Undefined"  # ANDES's group that asks nothing of its models


@cache
def _injector_equations(models: tuple[Model, ...]) -> Equations:
    unit = wired(*models)
    balances = {name: unit.wires[name] - variable(name) for name in INJECTOR_COLUMNS if name in unit.wires}
    balances |= {"a": -ONLINE * unit.wires["electrical_power"], "v": -ONLINE * unit.wires["reactive_power"]}
    return Equations(
        unit.state_names, unit.rates, unit.values.values(), balances, rectangular(wire("v_").name, "")
    )


@cache
def _current(models: tuple[Model, ...]) -> Program:
    return Program([wired(*models).wires[name] for name in ("i_real", "i_imag")])


class Injectors(ModelData, Evaluated):
    """The units of one bank: inverters with their controls, shunts or loads."""

    models: tuple[Model, ...]
    bank: Bank

    def __init__(self, system: Any, config: Any) -> None:
        ModelData.__init__(self)
        if self.models[0].role not in BUS_ROLES:
            self.gen = IdxParam(model="StaticGen", mandatory=True, replaces=True)
        self._declare(system, config, GROUP)
        for name in (name for name in INJECTOR_COLUMNS if name in self.equations.rows):
            setattr(self, name, Algeb(e_str=NUMERIC))

    @property
    def equations(self) -> Equations:
        return _injector_equations(self.models)

    def v_numeric(self, **_: Any) -> None:
        self._take(self.bank.values, self.bank.states, self.bank.units)
        for name in (name for name in INJECTOR_COLUMNS if name in self.equations.rows):
            getattr(self, name).v[:] = self.bank.values[wire(name).name]

    def current_at(self, voltage: Array) -> Array:
        """By device, with the states as they are. `voltage` is by bus."""
        names, own = zip(wired(*self.models).rates, self.equations.states, strict=True), voltage[self.bus.v]
        values = self.bank.values | {state.name: getattr(self, name).v for state, name in names}
        values |= {wire(name).name: self._known[wire(name).name] for name in SCALES}
        values |= {wire("v_real").name: own.real, wire("v_imag").name: own.imag}
        real, imaginary = _current(self.models)(values, self.n)
        return (real + 1j * imaginary) * self.ue.v


@cache
def injector_class(models: tuple[Model, ...]) -> type:
    return type("_".join(["cosim", *(model.name for model in models)]), (Injectors,), {"models": models})


def add_injectors(system: Any, case: Case, bank: Bank) -> None:
    model = system.models[injector_class(bank.models).__name__]
    meters = {name: sensed_buses(bank.values, own).tolist() for name, own in model.equations.sensors.items()}
    for position, unit in enumerate(bank.units.tolist()):
        bus = int(case.unit_bus[unit])
        links = {"idx": unit, "bus": bus} | ({"gen": bus} if unit < len(case.rating) else {})
        system.add(model.class_name, links | {name: own[position] for name, own in meters.items()})
    model.bank = bank


@cache
def _load_equations() -> Equations:
    """What a load draws beyond the power of its impedance, whose admittance is g + jb."""
    given = {
        name: leaf("parameter", name)
        for name in ("first", "lowest", "current_p", "power_p", "current_q", "power_q")
    }
    v, g, b = map(variable, "vgb")
    ratio = given["first"] / maximum(abs(v), given["lowest"])
    p, q = (admittance_factor(given[f"current_{part}"], given[f"power_{part}"], ratio) - 1 for part in "pq")
    return Equations([], {}, [], {"a": g * p * v * v, "v": -b * q * v * v}, {}, [g, b])


class VoltageLoads(ModelData, Evaluated):
    """One at every bus."""

    case: Case

    def __init__(self, system: Any, config: Any) -> None:
        ModelData.__init__(self)
        self._declare(system, config, GROUP)

    @property
    def equations(self) -> Equations:
        return _load_equations()

    def v_numeric(self, **_: Any) -> None:
        start = self.case.initial
        values = load_values(self.case.loads, start.voltage)
        self._take(values, np.zeros((self.n, 0)), np.arange(self.n))
        self.set_admittance(start.own_load)

    def set_admittance(self, admittance: Array) -> None:
        self._known |= {"g": admittance.real, "b": admittance.imag}


def add_loads(system: Any, case: Case) -> None:
    for bus in range(len(case.buses)):
        system.add(VoltageLoads.__name__, {"idx": f"load {bus}", "bus": bus})
    system.VoltageLoads.case = case
