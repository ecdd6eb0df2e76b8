"""Reading a declaration: its equations in motion, and at rest."""

from __future__ import annotations

from collections.abc import Callable, Iterable
from dataclasses import dataclass, replace
from functools import cached_property
from typing import Any

from cosim.devices import rest
from cosim.devices.kinds import KINDS
from cosim.devices.roles import QUIET_WIRES, REFERENCE, REFERENCE_GAIN, wire
from cosim.devices.sheet import Check, Root, Sheet, new_sheet
from cosim.devices.signals import LIMITERS, ZERO, Rewriter, Signal, leaf, leaves, slope, state_leaf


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
    roots: list[Root]  # the constants that no closed form gives

    @cached_property
    def states(self) -> list[Signal]:
        return [state_leaf(name) for name in self.rates]


def _resting(
    sheet: Sheet, wires: dict[Signal, Signal], equations: Iterable[Signal]
) -> Callable[[Signal], Signal]:
    """What takes a signal to its value at rest, given the `equations` that the start must meet."""
    known = {
        state_leaf(name): sheet.unknown() if s.start is None else s.start for name, s in sheet.states.items()
    }
    known |= {wire(name): ZERO for name in QUIET_WIRES}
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
        if name not in KINDS[role].reads and "." not in name:
            raise TypeError(
                f"a model of {'an' if role[0] in 'aeiou' else 'a'} {role} cannot use the unit's {name}."
            )


def draw(declaration: Any) -> Diagram:
    with new_sheet() as sheet:
        outputs, wires, goals = KINDS[declaration.role].draw(declaration)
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
        roots=[replace(root, residual=at_rest(root.residual)) for root in sheet.roots],
    )
    _check_wires(declaration.role, [*diagram.rates.values(), *diagram.outputs.values()])
    return diagram
