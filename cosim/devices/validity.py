"""Which values a model can be computed with."""

from __future__ import annotations

from collections.abc import Iterator, Mapping
from functools import cache

import numpy as np

from cosim.common.types import Array
from cosim.devices.library import Model
from cosim.devices.parameters import Parameter
from cosim.devices.programs import Program
from cosim.devices.sheet import Check
from cosim.devices.signals import Signal, leaves
from cosim.errors import listing

Values = Mapping[str, Array]


def parameters_in(*roots: Signal) -> list[Parameter]:
    return [node for node in leaves(roots, "parameter") if isinstance(node, Parameter)]


def quoted(parameters: list[Parameter], values: Values, device: int) -> str:
    return listing((f"{p.name} = {values[p.name][device]:g}" for p in parameters), most=8)


def _declared_checks(parameter: Parameter) -> Iterator[Check]:
    if parameter.positive:
        yield Check(parameter <= 0, "it must be above zero", True)
    elif parameter.unit == "s":
        yield Check(parameter < 0, "a time constant cannot be negative", True)
    if parameter.note:
        yield Check(parameter != 0, parameter.note, False)
    if parameter.choices:
        allowed = sum(
            (parameter == choice for choice in parameter.choices[1:]), parameter == parameter.choices[0]
        )
        yield Check(~allowed, f"it must be {listing(sorted(parameter.choices), 'or')}", True)


def _crossed_limits(model: Model) -> Iterator[Check]:
    """Which of a pair is the upper limit shows in how the diagram uses them."""
    sides = {p: side.sign for side in model.diagram.bounds for p in parameters_in(side.bound) if p.is_limit}
    for upper, sign in sides.items():
        lower = getattr(upper, "partner", None)
        if sign > 0 and lower is not None and sides.get(lower) == -1:
            yield Check(
                lower > upper,
                "the limits are crossed. Are they swapped in the data, or is the model's pair not (low, high)?",
                True,
            )


@cache
def _checks(model: Model, at_start: bool) -> tuple[list[Check], Program]:
    """Those that need the starting point, or those that do not."""
    declared = [check for parameter in model.parameters.values() for check in _declared_checks(parameter)]
    checks = [*declared, *_crossed_limits(model), *model.diagram.checks]
    checks = [
        c for c in checks if c.condition.number != 0 and bool(leaves([c.condition], "input")) == at_start
    ]
    return checks, Program(check.condition for check in checks)


def findings(model: Model, values: Values, at_start: bool = False) -> Iterator[tuple[Check, Array, str]]:
    """Each check that some devices meet, their positions, and what to say of the first of them."""
    checks, program = _checks(model, at_start)
    if not checks:
        return
    met = program(values, len(values[":size"])) > 0
    for row in np.flatnonzero(met.any(axis=1)):
        check, devices = checks[row], np.flatnonzero(met[row])
        involved = parameters_in(check.condition)
        text = f"{quoted(involved, values, devices[0])}: {check.text}" if involved else check.text
        yield check, devices, text if text.endswith("?") else f"{text.rstrip('.')}."
