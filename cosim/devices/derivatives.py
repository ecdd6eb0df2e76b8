"""Exact derivatives of any program, by carrying them through its operations (forward-mode differentiation).

One compiled loop serves every model. A kernel generated for the Jacobian of one detailed unit has thousands of
lines, and takes Numba minutes.
"""

from __future__ import annotations

import math

from cosim.common.compile import compiled, inlined, leaf
from cosim.common.rows import combine
from cosim.common.types import Array
from cosim.devices import interpreter as op


@inlined
def _partials(code: int, a: float, b: float, value: float) -> tuple[float, float]:
    """Of an operation by its two arguments."""
    if code == op.MULTIPLY:
        return b, a
    if code in (op.ADD, op.SUBTRACT):
        return 1.0, 1.0 if code == op.ADD else -1.0
    if code == op.DIVIDE:
        return 1 / b, -value / b
    if code == op.POWER:
        return b * a ** (b - 1), value * math.log(a) if a > 0 else 0.0
    if code == op.DEADBAND:
        return (1.0, -1.0) if a > b else (1.0, 1.0) if a <= -b else (0.0, 0.0)
    if code in (op.SIN, op.COS):
        return math.cos(a) if code == op.SIN else -math.sin(a), 0.0
    if code in (op.EXP, op.LOG, op.SQRT):
        return value if code == op.EXP else 1 / a if code == op.LOG else 0.5 / value, 0.0
    if code == op.ATAN2:
        return b / (a * a + b * b), -a / (a * a + b * b)
    return 0.0, 0.0  # a condition


@inlined
def _chosen(code: int, a: float, b: float, c: float) -> int:
    """Which argument an operation passes on, or -1. At a tie the derivative is the one from below."""
    if code == op.WHERE:
        return 1 if a != 0 else 2
    if code in (op.LIMIT, op.STOPPED):
        return 2 if max(a, b) > c else 1 if a <= b else 0
    if code in (op.MINIMUM, op.MAXIMUM):
        return 1 if (b < a if code == op.MINIMUM else b >= a) else 0
    return -1


@leaf
def differentiate(steps: Array, slots: Array) -> None:
    """As `interpreter.evaluate`, but only column 0 holds values. The others are their derivatives by anything."""
    for step in range(len(steps)):
        code, i, j, row = steps[step, 0], steps[step, 1], steps[step, 2], steps[step, op.TARGET]
        a, b, c = slots[i, 0], slots[j, 0], slots[steps[step, 3], 0]
        value, chosen = op.operate(code, a, b, c), _chosen(code, a, b, c)
        if chosen >= 0:
            i = j = steps[step, 1 + chosen]
            by_a, by_b = 1.0, 0.0
        else:
            by_a, by_b = _partials(code, a, b, value)
        if not math.isfinite(by_a + by_b):  # as at the root of zero, or beside an infinite limit
            by_a, by_b = by_a if math.isfinite(by_a) else 0.0, by_b if math.isfinite(by_b) else 0.0
        combine(slots, row, value, by_a, i, by_b, j)


@compiled
def differentiate_each(steps: Array, slots: Array) -> None:
    """For (device, slot, column)."""
    for device in range(len(slots)):
        differentiate(steps, slots[device])
