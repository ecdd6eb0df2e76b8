"""A declared model as an ANDES model.

It keeps the variables of ANDES's own group, so plain ANDES models can be its machine or its controls. Its equations
and their derivatives are evaluated from the diagram, through ANDES's numerical hooks. A state acts through its
limited value, and `hold` stops it winding up after each step, so Newton's method meets no discontinuity.
"""

from __future__ import annotations

import re
from collections.abc import Callable, Iterable, Mapping
from functools import cache
from typing import Any

import numpy as np
from andes.core import Algeb, ExtAlgeb, ExtParam, ExtService, ExtState, IdxParam, ModelData, NumParam, State
from andes.core.model import Model as AndesModel
from andes.models.synchronous.genbase import GENBaseData

from cosim.common.types import Array
from cosim.devices.fleet import Fleet, terminal_wires
from cosim.devices.kinds.bus import SCALES
from cosim.devices.kinds.machine import OUTPUT
from cosim.devices.library import Model
from cosim.devices.programs import Program, Split
from cosim.devices.roles import EXCITER, GOVERNOR, LIMITER, MACHINE, STABILISER, wire
from cosim.devices.signals import Signal, cos, jacobian, leaf, leaves, sin, substitute

GROUPS = {
    MACHINE: "SynGen",
    EXCITER: "Exciter",
    GOVERNOR: "TurbineGov",
    STABILISER: "PSS",
    LIMITER: "Experimental",
}
# Each wire, by the name of the machine's variable that carries it.
ON_MACHINE = {
    "v_d": "vd", "v_q": "vq", "i_d": "Id", "i_q": "Iq", "speed": "omega", "field_current": "XadIfd",
    "electrical_power": "Pe", "field_voltage": "vf", "mechanical_power": "tm",
}  # fmt: skip
OWN_OUTPUT = {EXCITER: "vout", GOVERNOR: "pout", STABILISER: "vsout", LIMITER: "vlout"}
_EXCITER_INPUTS = {STABILISER: "vi", LIMITER: "vl"}
MACHINE_STATES = {"delta": "delta", "omega": "omega", "eq1": "e1q", "ed1": "e1d"}
SHOWN_PARAMETERS = ("xd", "xq", "xq1", "Td10", "Tq10")  # for plain controls to read, on 100 MVA
COMMANDS = ("voltage_change", "power_change")
_GIVEN = tuple(map(wire, (*COMMANDS, *SCALES)))  # by the plant
ONLINE = leaf("input", "ue")
NUMERIC = "0"  # ANDES collects the residual only of a variable that has an equation in text


def class_name(model: Model) -> str:
    return f"cosim_{model.name}"


def state_name(role: str, state: str) -> str:
    return MACHINE_STATES[state] if role == MACHINE and state in MACHINE_STATES else f"x_{role}_{state}"


def meter(sensor: Signal) -> str:
    """The name under which an ANDES model knows the bus whose voltage this wire carries."""
    return re.sub(r"\W+", "_", f"at {sensor.name.rpartition('.')[0]}")


def variable(name: str) -> Signal:
    return leaf("input", name)


def _at_start(name: str) -> Signal:
    return leaf("parameter", wire(name).name)


def _machine_equations(outputs: dict[str, Signal]) -> dict[str, Signal]:
    """What must be zero, by variable. `a` and `v` are the bus's balances of power, to which these are added."""
    v, angle, v_d, v_q, i_d, i_q = map(variable, ("v", "a", "vd", "vq", "Id", "Iq"))
    active, reactive, lead = v_d * i_d + v_q * i_q, v_q * i_d - v_d * i_q, outputs["delta"] - angle
    given = {"vd": v * sin(lead), "vq": v * cos(lead), "Pe": active, "Qe": reactive, "te": outputs["torque"]}
    given |= {
        "psid": v_q + outputs["ra"] * i_q,
        "psiq": -v_d - outputs["ra"] * i_d,
        "XadIfd": outputs["field_current"],
    }
    given |= {"vf": _at_start("field_voltage"), "tm": _at_start("mechanical_power")}
    return {name: value - variable(name) for name, value in given.items()} | {
        "Id": ONLINE * (outputs["v_q"] - v_q) - (1 - ONLINE) * i_d,
        "Iq": ONLINE * (v_d - outputs["v_d"]) - (1 - ONLINE) * i_q,
        "a": -ONLINE * active,
        "v": -ONLINE * reactive,
    }


def _control_equations(role: str, output: Signal) -> dict[str, Signal]:
    """`driven` is the variable of the next device, to which the change of the output is added."""
    own = variable(OWN_OUTPUT[role])
    equations = {OWN_OUTPUT[role]: output - own, "driven": ONLINE * (own - _at_start(OUTPUT[role]))}
    return equations | {name: -variable(name) for name in _EXCITER_INPUTS.values() if role == EXCITER}


def rectangular(stem: str, bus: str) -> dict[Signal, Signal]:
    """The wires of a voltage's two parts, whose names begin with `stem`, from ANDES's magnitude and angle."""
    size, angle = variable(f"{bus}v"), variable(f"{bus}a")
    return {variable(f"{stem}real"): size * cos(angle), variable(f"{stem}imag"): size * sin(angle)}


class Equations:
    """A model in ANDES's variables, which `renamed` puts in place of its wires. Those `outside` are not variables.

    `rates` and `values` are by state, and `names` are the role and name of each.
    """

    def __init__(
        self,
        names: Iterable[tuple[str, str]],
        rates: dict[Signal, Signal],
        values: Iterable[Signal],
        balances: dict[str, Signal],
        renamed: dict[Signal, Signal],
        outside: Iterable[Signal] = _GIVEN,
    ) -> None:
        states = [state_name(*name) for name in names]
        held = {name: value for name, value in zip(states, values, strict=True) if value.op != "state"}
        self.states, self.rows, self.held = states, [*states, *balances], list(held)
        roots = [*(ONLINE * rate for rate in rates.values()), *balances.values(), *held.values()]
        self.sensors = {meter(node): node for node in leaves(roots, "input") if "." in node.name}
        renamed = renamed | dict(zip(rates, map(variable, states), strict=True))
        for bus, node in self.sensors.items():
            renamed |= rectangular(node.name.rpartition(".")[0] + ".", f"{bus}_")
        roots = substitute(roots, renamed)
        variables = [node for node in leaves(roots, "input") if node not in {ONLINE, *outside}]
        self.variables = [node.name for node in variables]
        entries = jacobian(roots[: len(self.rows)], variables)
        self.entries = [(self.rows[row], self.variables[column]) for row, column in entries]
        split = Split([*roots, *entries.values()])
        self.constants = split.constants
        self.values, self.slopes = Program(split.roots[: len(roots)]), Program(split.roots[len(roots) :])


@cache
def _equations(model: Model) -> Equations:
    diagram = model.diagram
    variables = ON_MACHINE | _EXCITER_INPUTS | {"voltage": "v"}
    renamed = {wire(name): variable(theirs) for name, theirs in variables.items()}
    if model.role == MACHINE:
        balances = _machine_equations(diagram.outputs)
    else:
        balances = _control_equations(model.role, diagram.outputs[OUTPUT[model.role]])
    rates = dict(zip(diagram.states, diagram.rates.values(), strict=True))
    return Equations(
        ((model.role, name) for name in diagram.rates), rates, diagram.values.values(), balances, renamed
    )


class Evaluated(AndesModel):
    """A model whose `equations` are ours."""

    @property
    def equations(self) -> Equations:
        raise NotImplementedError

    def _declare(self, system: Any, config: Any, group: str) -> None:
        """With its states, and the voltage at its own bus and at those that it measures."""
        for name in ("bus", *self.equations.sensors):
            if name not in self.params:
                setattr(self, name, IdxParam(mandatory=True))
        AndesModel.__init__(self, system, config)
        self.group = group
        self.flags.update({"tds": True, "j_setup": True})
        self.calls.clear_ijv()
        for name in self.equations.states:
            setattr(self, name, State(e_str=NUMERIC))
        for part in "av":
            adds = NUMERIC if part in self.equations.rows else None
            setattr(self, part, ExtAlgeb(model="Bus", src=part, indexer=self.bus, e_str=adds))
            for bus in self.equations.sensors:
                setattr(self, f"{bus}_{part}", ExtAlgeb(model="Bus", src=part, indexer=getattr(self, bus)))

    def _take(self, values: Mapping[str, Array], states: Array, units: Array) -> None:
        self.units = units
        self._known = {f"#{k}": row for k, row in enumerate(self.equations.constants(values, self.n))}
        self._known |= {node.name: np.full(self.n, 1.0 * (node.name[1:] in SCALES)) for node in _GIVEN}
        for name, own in zip(self.equations.states, states.T, strict=True):
            getattr(self, name).v[:] = own

    def command(self, wires: Mapping[str, Array]) -> None:
        """Set these, which are by unit."""
        self._known |= {wire(name).name: values[self.units] for name, values in wires.items()}

    def _evaluate(self, program: Program) -> Array:
        variables = {name: getattr(self, name).v for name in ("ue", *self.equations.variables)}
        return program(self._known | variables, self.n)

    def f_update(self) -> None:
        """The algebraic equations too, since they share most of the work."""
        equations = self.equations
        self._last = self._evaluate(equations.values)
        for name, row in zip(equations.rows, self._last, strict=False):
            own = getattr(self, name)
            own.e[:] = own.e + row if own.e_inplace else row

    def g_update(self) -> None:
        pass

    def hold(self) -> None:
        """Make each state what it acted as, when the equations were last evaluated."""
        equations = self.equations
        for name, row in zip(equations.held, self._last[len(equations.rows) :], strict=True):
            own = getattr(self, name)
            self.system.dae.x[own.a] = own.v[:] = row

    def j_setup(self) -> None:
        """One triplet for each of ANDES's four matrices."""
        entries = [(getattr(self, row), getattr(self, column)) for row, column in self.equations.entries]
        self._parts: dict[str, list[int]] = {}
        for position, (row, column) in enumerate(entries):
            self._parts.setdefault(row.e_code + column.v_code, []).append(position)
        for matrix, positions in self._parts.items():
            rows, columns = (np.concatenate([entries[k][side].a for k in positions]) for side in (0, 1))
            self.triplets.append_ijv(matrix, rows, columns, np.zeros(len(rows)))

    def j_update(self) -> None:
        slopes = self._evaluate(self.equations.slopes)
        for matrix, positions in self._parts.items():
            self.triplets.vjac[matrix][0][:] = slopes[positions].ravel()


class Declared(Evaluated):
    """`start` is given before the System is set up. It makes the fleet from the wires that ANDES has by then."""

    declared: Model
    start: Callable[[dict[str, Array]], Fleet] | None
    fleet: Fleet

    @property
    def equations(self) -> Equations:
        return _equations(self.declared)

    def _begin(self, wires: dict[str, Array]) -> Fleet:
        assert self.start
        self.fleet, self.start = self.start(wires), None
        self._take(self.fleet.values, self.fleet.states, self.fleet.units)
        return self.fleet


class _Machine(GENBaseData, Declared):
    def __init__(self, system: Any, config: Any) -> None:
        GENBaseData.__init__(self)
        for name in (*SHOWN_PARAMETERS, "xd2", "xq2"):
            setattr(self, name, NumParam(default=0.0))
        self._declare(system, config, GROUPS[self.declared.role])
        for name in ("Id", "Iq", "vd", "vq", "tm", "te", "vf", "XadIfd", "Pe", "Qe", "psid", "psiq"):
            setattr(self, name, Algeb(e_str=NUMERIC))
        self.subidx = ExtParam(model="StaticGen", src="subidx", indexer=self.gen, export=False, vtype=str)
        self.p0s, self.q0s = (
            ExtService(model="StaticGen", src=name, indexer=self.gen) for name in ("p", "q")
        )

    def v_numeric(self, **_: Any) -> None:
        power = self.p0s.v * self.gammap.v + 1j * self.q0s.v * self.gammaq.v
        wires = terminal_wires(self.v.v * np.exp(1j * self.a.v), power) | {"angle": self.a.v.copy()}
        fleet = self._begin(wires)
        for name, theirs in (
            ON_MACHINE | {"torque": "te", "reactive_power": "Qe", "ra": "ra", "x_d": "xd2", "x_q": "xq2"}
        ).items():
            getattr(self, theirs).v[:] = fleet.wire(name)
        self.psid.v[:], self.psiq.v[:] = self.vq.v + self.ra.v * self.Iq.v, -self.vd.v - self.ra.v * self.Id.v


class _Control(ModelData, Declared):
    def __init__(self, system: Any, config: Any) -> None:
        ModelData.__init__(self)
        role, equations = self.declared.role, self.equations
        self.syn = IdxParam(model="SynGen", mandatory=True, status_parent=role not in _EXCITER_INPUTS)
        if role in _EXCITER_INPUTS:
            self.avr = IdxParam(model="Exciter", mandatory=True, status_parent=True)
        self._declare(system, config, GROUPS[self.declared.role])
        for name in (name for name in ON_MACHINE.values() if name in equations.variables):
            kind = ExtState if name == "omega" else ExtAlgeb
            setattr(self, name, kind(model="SynGen", src=name, indexer=self.syn))
        for name in (OWN_OUTPUT[role], *(_EXCITER_INPUTS.values() if role == EXCITER else ())):
            setattr(self, name, Algeb(e_str=NUMERIC))
        if role in _EXCITER_INPUTS:
            self.driven = ExtAlgeb(
                model="Exciter", src=_EXCITER_INPUTS[role], indexer=self.avr, e_str=NUMERIC
            )
        else:
            self.driven = ExtAlgeb(
                model="SynGen", src=ON_MACHINE[OUTPUT[role]], indexer=self.syn, e_str=NUMERIC
            )

    def v_numeric(self, **_: Any) -> None:
        machines, role = self.system.SynGen, self.declared.role
        wires = {name: np.array(machines.get(theirs, self.syn.v, "v")) for name, theirs in ON_MACHINE.items()}
        fleet = self._begin(wires | {"voltage": self.v.v.copy()})
        getattr(self, OWN_OUTPUT[role]).v[:] = fleet.wire(OUTPUT[role])


@cache
def andes_class(model: Model) -> type:
    return type(class_name(model), (_Machine if model.role == MACHINE else _Control,), {"declared": model})
