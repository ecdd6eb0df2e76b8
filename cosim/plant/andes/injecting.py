"""Inverters, shunts, and loads that are not impedances, as ANDES models. Each adds to its bus's balance of power."""

from __future__ import annotations

from functools import cache
from typing import Any

import numpy as np
from andes.core import Algeb, ExtAlgeb, IdxParam, ModelData

from cosim.common.types import Array
from cosim.devices.kinds.bus import SCALES
from cosim.devices.library import Model
from cosim.devices.programs import Program
from cosim.devices.roles import BUS_ROLES, wire
from cosim.devices.signals import Signal, cos, leaf, maximum, sin
from cosim.devices.wiring import wired
from cosim.grid.equipment.case import Case
from cosim.grid.equipment.wired_units import Bank
from cosim.grid.network.loads import admittance_factor, lowest_voltage, shares_of
from cosim.plant.andes.declared import COMMANDS, NUMERIC, ONLINE, Equations, Evaluated, variable

GROUP = "Undefined"  # ANDES's group that asks nothing of its models
SHOWN = (
    "speed",
    "voltage",
    "electrical_power",
    "reactive_power",
    "i_real",
    "i_imag",
    "active_current",
    "reactive_current",
)


def state_name(role: str, state: str) -> str:
    return f"x_{role}_{state}"


def _meter(sensor: Signal) -> str:
    """The name of its bus among the model's parameters."""
    return sensor.name.rpartition(".")[0].replace("/<", "_")


@cache
def _inverter_equations(models: tuple[Model, ...]) -> Equations:
    unit = wired(*models)
    states = [state_name(*state.name.split("/.")) for state in unit.rates]
    renamed = dict(zip(unit.rates, map(variable, states), strict=True))
    places = {wire("v_real"): "", wire("v_imag"): ""} | {
        sensor: f"{_meter(sensor)}_" for sensor in unit.sensors
    }
    for node, bus in places.items():
        renamed[node] = variable(f"{bus}v") * (cos if node.name.endswith("real") else sin)(
            variable(f"{bus}a")
        )
    balances = {name: unit.wires[name] - variable(name) for name in SHOWN if name in unit.wires}
    balances |= {"a": -ONLINE * unit.wires["electrical_power"], "v": -ONLINE * unit.wires["reactive_power"]}
    return Equations(
        states,
        unit.rates.values(),
        unit.values.values(),
        balances,
        renamed,
        list(map(wire, (*COMMANDS, *SCALES))),
    )


@cache
def _current(models: tuple[Model, ...]) -> Program:
    return Program([wired(*models).wires[name] for name in ("i_real", "i_imag")])


class _AtBus(ModelData, Evaluated):
    def _connect(self, system: Any, config: Any) -> None:
        self.bus = IdxParam(model="Bus", mandatory=True)
        self._declare(system, config, GROUP)
        self.a, self.v = (ExtAlgeb(model="Bus", src=name, indexer=self.bus, e_str=NUMERIC) for name in "av")


class Inverters(_AtBus):
    """The units of one bank: inverters with their controls, shunts or loads."""

    models: tuple[Model, ...]
    bank: Bank

    def __init__(self, system: Any, config: Any) -> None:
        ModelData.__init__(self)
        if self.models[0].role not in BUS_ROLES:
            self.gen = IdxParam(model="StaticGen", mandatory=True, replaces=True)
        meters = dict.fromkeys(map(_meter, wired(*self.models).sensors))
        for meter in meters:
            setattr(self, meter, IdxParam(mandatory=True))
        self._connect(system, config)
        for meter, part in ((meter, part) for meter in meters for part in "va"):
            setattr(self, f"{meter}_{part}", ExtAlgeb(model="Bus", src=part, indexer=getattr(self, meter)))
        for name in (name for name in SHOWN if name in self.equations.rows):
            setattr(self, name, Algeb(e_str=NUMERIC))

    @property
    def equations(self) -> Equations:
        return _inverter_equations(self.models)

    def v_numeric(self, **_: Any) -> None:
        self._take(self.bank.values, self.bank.states, self.bank.units)
        for name in (name for name in SHOWN if name in self.equations.rows):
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
def inverter_class(models: tuple[Model, ...]) -> type:
    return type("_".join(["cosim", *(model.name for model in models)]), (Inverters,), {"models": models})


def add_inverters(system: Any, case: Case, bank: Bank) -> None:
    name = inverter_class(bank.models).__name__
    meters = {_meter(sensor): bank.buses_of(sensor).tolist() for sensor in wired(*bank.models).sensors}
    for position, unit in enumerate(bank.units.tolist()):
        bus = int(case.unit_bus[unit])
        links = {"idx": unit, "bus": bus} | ({"gen": bus} if unit < len(case.rating) else {})
        system.add(name, links | {key: own[position] for key, own in meters.items()})
    system.models[name].bank = bank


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
    return Equations([], [], [], {"a": g * p * v * v, "v": -b * q * v * v}, {}, [g, b])


class VoltageLoads(_AtBus):
    """One at every bus."""

    case: Case

    def __init__(self, system: Any, config: Any) -> None:
        ModelData.__init__(self)
        self._connect(system, config)

    @property
    def equations(self) -> Equations:
        return _load_equations()

    def v_numeric(self, **_: Any) -> None:
        start, (current, power) = self.case.initial, shares_of(self.case.loads)
        values: dict[str, Any] = {
            "first": np.abs(start.voltage),
            "lowest": lowest_voltage(self.case.loads, start.voltage),
        }
        values |= {
            "current_p": current.real,
            "current_q": current.imag,
            "power_p": power.real,
            "power_q": power.imag,
        }
        self._take(values, np.zeros((self.n, 0)), np.arange(self.n))
        self.set_admittance(start.own_load)

    def set_admittance(self, admittance: Array) -> None:
        self._known |= {"g": admittance.real, "b": admittance.imag}


def add_loads(system: Any, case: Case) -> None:
    for bus in range(len(case.buses)):
        system.add(VoltageLoads.__name__, {"idx": f"load {bus}", "bus": bus})
    system.VoltageLoads.case = case
