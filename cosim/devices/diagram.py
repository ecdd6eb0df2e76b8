"""Reading a declaration: its equations in motion, and at rest."""

from __future__ import annotations

from collections.abc import Callable, Iterable
from dataclasses import dataclass
from functools import cached_property
from typing import Any

from cosim.devices import blocks, rest, stator
from cosim.devices.inverter_roles import GIVEN, TAKEN, Terminal
from cosim.devices.roles import (
    EXCITER,
    GOVERNOR,
    INVERTER,
    INVERTER_CONTROL,
    INVERTER_ROLES,
    MACHINE,
    OMEGA0,
    PLANT_CONTROL,
    REFERENCE,
    REFERENCE_GAIN,
    SIZE,
    STABILISER,
    Machine,
    Unit,
    wire,
)
from cosim.devices.sheet import Check, Sheet, current, new_sheet
from cosim.devices.signals import (
    LIMITERS,
    ZERO,
    Rewriter,
    Signal,
    Value,
    atan2,
    cos,
    hypot,
    leaf,
    leaves,
    signal,
    sin,
    slope,
    state_leaf,
    where,
)

# The wire that each control drives, which is also the name of its method.
OUTPUT = {EXCITER: "field_voltage", GOVERNOR: "mechanical_power", STABILISER: "stabiliser"}
_TERMINAL = ("voltage", "v_d", "v_q", "i_d", "i_q", "speed", "field_current", "electrical_power")
_OF_INVERTERS = ("v_real", "v_imag", "voltage_change", "power_change")
_POWERS = ("electrical_power", "reactive_power")
# A control sees those that are worked out before it: the governor, then the stabiliser, then the exciter.
_VISIBLE = {
    MACHINE: ("i_d", "i_q", "field_voltage", "mechanical_power"),
    GOVERNOR: (*_TERMINAL, "power_change"),
    STABILISER: (*_TERMINAL, "mechanical_power"),
    EXCITER: (*_TERMINAL, "mechanical_power", "stabiliser", "voltage_change"),
    INVERTER: (*_OF_INVERTERS, *TAKEN[INVERTER]),
    INVERTER_CONTROL: (*_OF_INVERTERS, *_POWERS, *TAKEN[INVERTER_CONTROL]),
    PLANT_CONTROL: (*_OF_INVERTERS, *_POWERS),
}
# The wires that each role must give their starting values.
GOALS = {
    MACHINE: ("v_d", "v_q"),
    INVERTER: _POWERS,
    **{role: (name,) for role, name in OUTPUT.items()},
    **GIVEN,
}


@dataclass(frozen=True, eq=False)
class Bound:
    """One side of a limit, at rest. `sign` is 1 for an upper bound."""

    value: Signal
    bound: Signal
    sign: int


@dataclass(frozen=True, eq=False)
class Diagram:
    """The first three are functions of states, wires and parameters. The others need only the wires at the start.

    A machine starts from the wires `voltage`, `angle`, `electrical_power` and `reactive_power`.
    """

    values: dict[str, Signal]  # each state as it acts
    rates: dict[str, Signal]
    outputs: dict[str, Signal]  # by wire
    starts: dict[str, Signal]  # by state
    constants: dict[str, Signal]  # further parameters, which the start fixes
    rest_wires: dict[str, Signal]  # the wires that a machine fixes
    bounds: list[Bound]
    checks: list[Check]
    automatic: dict[str, Signal]

    @cached_property
    def states(self) -> list[Signal]:
        return [state_leaf(name) for name in self.rates]


def _machine_at_rest(machine: Machine) -> dict[str, Signal]:
    voltage = wire("voltage")
    active, reactive = (wire(name) / voltage for name in ("electrical_power", "reactive_power"))

    def behind(reactance: Value) -> tuple[Signal, Signal]:
        """V + (Ra + jX)·I, with V on the real axis."""
        r, x = machine.ra / SIZE, reactance / SIZE
        return voltage + r * active + x * reactive, x * active - r * reactive

    reactance = machine.rest_reactance(lambda x: hypot(*behind(x)))
    lead = atan2(*behind(reactance)[::-1])
    return {
        "delta": wire("angle") + lead,
        "v_d": voltage * sin(lead),
        "v_q": voltage * cos(lead),
        "i_d": active * sin(lead) + reactive * cos(lead),
        "i_q": active * cos(lead) - reactive * sin(lead),
        "rest_reactance": reactance / SIZE,
        "field_voltage": current().unknown(),
        "mechanical_power": current().unknown(),
    }


def _machine_outputs(machine: Machine, unit: Unit, rest_angle: Signal) -> dict[str, Signal]:
    """The swing equation and the stator, around the machine's own windings."""
    delta, omega = blocks.state("delta", start=rest_angle), blocks.state("omega", start=1)
    e_d, e_q, x_d, x_q, field_current = map(signal, machine.windings(unit))
    torque = e_d * unit.i_d + e_q * unit.i_q + (x_q - x_d) * unit.i_d * unit.i_q
    blocks.derivative(delta, OMEGA0 * (omega - 1))
    driving = unit.mechanical_power - machine.D * (omega - 1)
    lost = where(getattr(machine, "BYSPEED", 0), driving * (1 - 1 / omega), 0)
    blocks.derivative(
        omega, (unit.mechanical_power - torque - machine.D * (omega - 1) - lost) / (2 * machine.H)
    )
    v_d, v_q = stator.terminal_voltage(machine.ra, x_d, x_q, e_d, e_q, unit.i_d, unit.i_q)
    source = {"delta": delta, "speed": omega, "e_d": e_d, "e_q": e_q}
    impedances = {"ra": machine.ra / SIZE, "x_d": x_d / SIZE, "x_q": x_q / SIZE}
    if leaves(impedances.values(), "state", "input") or {wire("i_d"), wire("i_q")} & set(
        leaves([e_d, e_q], "input")
    ):
        raise TypeError("in Windings, the reactances must be constant, and the voltages free of the current.")
    terminal = {"v_d": v_d, "v_q": v_q, "voltage": hypot(v_d, v_q), "field_current": field_current}
    powers = {"electrical_power": v_d * wire("i_d") + v_q * wire("i_q"), "torque": torque * SIZE}
    return source | impedances | terminal | powers


def _inverter_wires(declaration: Any) -> tuple[dict[str, Signal], dict[str, Signal]]:
    """Those that it fixes at rest, and its outputs. Its states say where they start."""
    unit = Terminal(declaration.role)
    if declaration.role != INVERTER:
        outputs = dict(zip(GIVEN[declaration.role], declaration.orders(unit), strict=True))
        return unit.rest_orders, outputs
    real, imaginary, speed = declaration.current(unit)
    real, imaginary, size, angle = real * SIZE, imaginary * SIZE, wire("voltage"), wire("angle")
    outputs = {"i_real": real, "i_imag": imaginary, "voltage": unit.voltage}
    outputs["electrical_power"] = unit.real * real + unit.imaginary * imaginary
    outputs["reactive_power"] = unit.imaginary * real - unit.real * imaginary
    wires = unit.rest_orders | {"v_real": size * cos(angle), "v_imag": size * sin(angle)}
    return wires, outputs | ({} if speed is None else {"speed": speed})


def _resting(
    sheet: Sheet, wires: dict[Signal, Signal], equations: Iterable[Signal]
) -> Callable[[Signal], Signal]:
    """What takes a signal to its value at rest, given the `equations` that the start must meet."""
    known = {
        state_leaf(name): sheet.unknown() if s.start is None else s.start for name, s in sheet.states.items()
    }
    known |= {wire(name): ZERO for name in ("stabiliser", "voltage_change", "power_change")}
    known |= wires | {REFERENCE: sheet.unknown()}
    transparent = (*LIMITERS, "start")
    unsolved = Rewriter(lambda node: node.args[0] if node.op in transparent else known.get(node))
    balances = [s.rate if s.balance is None else s.balance for s in sheet.states.values()]
    loops = [loop - value for loop, value in sheet.loops.items() if value is not None]
    solution = Rewriter(
        rest.solve([unsolved(e) for e in (*equations, *loops, *balances) if e is not None]).get
    )
    for name in sheet.states:
        if leaves([solution(unsolved(state_leaf(name)))], "unknown"):
            raise TypeError(
                f"no linear equation gives the steady state of '{name}'. Give start=... to the state or integrator "
                "that it follows, in terms of unit.initial_field_voltage or unit.initial_power."
            )
    # A device with no set-point leaves its reference unknown, and does not need it.
    return lambda node: Rewriter(lambda part: ZERO if part.op == "unknown" else None)(
        solution(unsolved(node))
    )


def _check_complete(sheet: Sheet) -> None:
    for name, entry in sheet.states.items():
        if entry.rate is None:
            raise TypeError(f"the state '{name}' has no derivative(...).")
    if any(value is None for value in sheet.loops.values()):
        raise TypeError("a Feedback is never closed. Call its close(signal).")


def _check_wires(role: str, roots: Iterable[Signal]) -> None:
    for name in (node.name[1:] for node in leaves(roots, "input")):
        if name not in _VISIBLE[role] and "." not in name:
            raise TypeError(
                f"a model of {'an' if role == EXCITER else 'a'} {role} cannot use the unit's {name}."
            )


def draw(declaration: Any) -> Diagram:
    role, unit = declaration.role, Unit()
    with new_sheet() as sheet:
        if role == MACHINE:
            wires = _machine_at_rest(declaration)
            outputs = _machine_outputs(declaration, unit, wires["delta"])
            goals = [outputs[name] - wires[name] for name in GOALS[role]]
        elif role in INVERTER_ROLES:
            (wires, outputs), goals = _inverter_wires(declaration), []
        else:
            method = "signal" if role == STABILISER else OUTPUT[role]
            if (returned := getattr(declaration, method)(unit)) is None:
                raise TypeError(f"{method} must return its signal.")
            output = signal(returned)
            wires, outputs = {}, {OUTPUT[role]: output * SIZE if role == GOVERNOR else output}
            goals = [outputs[OUTPUT[role]] - wire(OUTPUT[role])]
    _check_complete(sheet)
    at_rest = _resting(sheet, {wire(name): value for name, value in wires.items()}, goals)
    constants = {REFERENCE.name: at_rest(REFERENCE)}
    # A change of set-point asks for the reference that would hold the unit at rest at that power.
    powers = (slope(at_rest(REFERENCE), wire(name)) for name in ("mechanical_power", "electrical_power"))
    constants[REFERENCE_GAIN.name] = sum(powers, ZERO)

    def hold(node: Signal) -> Signal | None:
        if node.op != "start":
            return None
        constants[name := f":start{len(constants)}"] = at_rest(node)
        return leaf("parameter", name)

    held = Rewriter(hold)
    rates = {name: held(entry.rate) for name, entry in sheet.states.items() if entry.rate is not None}
    loops = {loop: value for loop, value in sheet.loops.items() if value is not None}
    moving = Rewriter(rest.close_loops({loop: held(value) for loop, value in loops.items()}).get)
    given = (entry.rate for entry in sheet.states.values() if entry.rate is not None)
    limits = leaves([*outputs.values(), *given, *loops.values()], "limit")
    diagram = Diagram(
        values={name: moving(held(entry.value)) for name, entry in sheet.states.items()},
        rates={name: moving(rate) for name, rate in rates.items()},
        outputs={name: moving(held(value)) for name, value in outputs.items()},
        starts={name: at_rest(state_leaf(name)) for name in sheet.states},
        constants=constants,
        rest_wires={name: at_rest(value) for name, value in wires.items()},
        bounds=[
            Bound(at_rest(node.args[0]), at_rest(bound), sign)
            for node in limits
            for bound, sign in zip(node.args[1:], (-1, 1), strict=True)
            if abs(bound.number) != float("inf")
        ],
        checks=[Check(at_rest(check.condition), check.text, check.refuses) for check in sheet.checks],
        automatic={name: at_rest(value) for name, value in sheet.automatic.items()},
    )
    _check_wires(role, [*diagram.rates.values(), *diagram.outputs.values()])
    return diagram
