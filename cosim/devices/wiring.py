"""A unit made of models: their diagrams, wired into one."""

from __future__ import annotations

from dataclasses import dataclass
from functools import cache, cached_property

from cosim.devices import stator
from cosim.devices.kinds import KINDS
from cosim.devices.kinds.inverter import TAKEN, TOLD, TURBINE
from cosim.devices.library import Model
from cosim.devices.roles import ALL_ROLES, INVERTER, INVERTER_CONTROL, MACHINE, wire
from cosim.devices.signals import ZERO, Signal, cos, leaf, leaves, sin, substitute

# The wires that are read by a model which comes before the one that drives them.
_HELD = ("field_voltage", "mechanical_power", *TAKEN[INVERTER], *TOLD, "speed_reference", "rotor_change")


def in_role(role: str, node: Signal) -> Signal:
    """A device's own parameter, state or measured bus voltage, as the unit calls it."""
    return leaf(node.op, f"{role}/{node.name}")


def terminal_current(machine: dict[str, Signal], real: Signal, imaginary: Signal) -> dict[str, Signal]:
    """From a machine's outputs and its bus voltage: the current in the rotor's frame and in the network's."""
    s, c = sin(machine["delta"]), cos(machine["delta"])
    source = (machine[name] for name in ("ra", "x_d", "x_q", "e_d", "e_q"))
    i_d, i_q = stator.terminal_current(*source, real * s - imaginary * c, real * c + imaginary * s)  # type: ignore[call-arg]
    return {"i_d": i_d, "i_q": i_q, "i_real": i_d * s + i_q * c, "i_imag": i_q * s - i_d * c}


@dataclass(frozen=True, eq=False)
class WiredUnit:
    """A process model. Its inputs are the wires that no device drives: the current, and the set-points.

    Without an exciter the field voltage is one too, and without a governor the mechanical power.
    An inverter's inputs are its voltage and the set-points, and a load's or a shunt's its voltage and its scales.
    """

    rates: dict[Signal, Signal]  # by state
    values: dict[Signal, Signal]  # each state as it acts
    wires: dict[str, Signal]

    @cached_property
    def state_names(self) -> list[tuple[str, str]]:
        """Each state's role, and its name in its model."""
        return [state.name.partition("/.")[::2] for state in self.rates]

    @cached_property
    def sensors(self) -> list[Signal]:
        """The wires that carry the voltages of buses that its devices name."""
        return [
            node for node in leaves([*self.rates.values(), *self.wires.values()], "input") if "." in node.name
        ]

    def substituted(self, changes: dict[Signal, Signal]) -> WiredUnit:
        parts: list[dict] = [self.rates, self.values, self.wires]
        done = iter(substitute([value for part in parts for value in part.values()], changes))
        return WiredUnit(*({key: next(done) for key in part} for part in parts))

    def driven_by_voltage(self) -> WiredUnit:
        """With the wires v_real and v_imag as the input in place of the current."""
        if "i_real" in self.wires:
            return self
        current = terminal_current(self.wires, wire("v_real"), wire("v_imag"))
        unit = self.substituted({wire(name): current[name] for name in ("i_d", "i_q")})
        return WiredUnit(unit.rates, unit.values, unit.wires | current)


@cache
def wired(*models: Model) -> WiredUnit:
    rates: dict[Signal, Signal] = {}
    values: dict[Signal, Signal] = {}
    wires = {"stabiliser": ZERO, "limiter": ZERO}
    for model in sorted(models, key=lambda model: list(KINDS).index(model.role)):
        diagram = model.diagram
        roots = [*diagram.rates.values(), *diagram.values.values(), *diagram.outputs.values()]
        own = [
            node
            for node in leaves(roots, "state", "parameter", "input")
            if node.op != "input" or "." in node.name
        ]
        changes = {node: in_role(model.role, node) for node in own} | {
            wire(name): value for name, value in wires.items()
        }
        done = iter(substitute(roots, changes))
        states = [in_role(model.role, state) for state in diagram.states]
        rates |= {state: next(done) for state in states}
        values |= {state: next(done) for state in states}
        wires |= {name: next(done) for name in diagram.outputs}
    unit = WiredUnit(rates, values, wires).substituted(
        {wire(name): wires[name] for name in _HELD if name in wires}
    )
    undriven = map(wire, (*TAKEN[INVERTER], *TAKEN[INVERTER_CONTROL], *TURBINE))
    return unit.substituted({node: leaf("parameter", node.name) for node in undriven})


@cache
def at_rest(*models: Model) -> dict[Signal, Signal]:
    """A wired unit's states, constants and wires, where it rests. A control that reads a bus is given the unit's.

    They follow from the wires `magnitude` and `angle` of its voltage, `i_real` and `i_imag`, and `speed`.
    """
    size, angle, real, imaginary = map(wire, ("magnitude", "angle", "i_real", "i_imag"))
    voltage, rest = (size * cos(angle), size * sin(angle)), {wire("voltage"): size}
    rest[wire("electrical_power")] = voltage[0] * real + voltage[1] * imaginary
    rest[wire("reactive_power")] = voltage[1] * real - voltage[0] * imaginary
    for model in sorted(models, key=lambda model: ALL_ROLES.index(model.role)):
        diagram = model.diagram
        found = dict(zip(diagram.states, diagram.starts.values(), strict=True))
        found |= {leaf("parameter", name): value for name, value in diagram.constants.items()}
        found |= {wire(name): value for name, value in diagram.rest_wires.items()}
        if model.role == MACHINE:  # its controls start from its outputs, but at the given speed
            names = [name for name in diagram.outputs if name != "speed"]
            outputs = substitute((diagram.outputs[name] for name in names), found)
            found |= dict(zip(map(wire, names), outputs, strict=True))
        changes = {node: in_role(model.role, node) for node in leaves(found.values(), "parameter")} | rest
        changes |= {
            n: voltage[n.name.endswith("imag")] for n in leaves(found.values(), "input") if "." in n.name
        }
        for node, value in zip(found, substitute(found.values(), changes), strict=True):
            rest[node if node.op == "input" else in_role(model.role, node)] = value
    return rest
