"""One compiled loop that evaluates any list of operations, so that no model has to be compiled to start."""

from __future__ import annotations

import math

import numpy as np

from cosim.common.compile import compiled, inlined, leaf
from cosim.common.types import Array
from cosim.devices.signals import OPERATIONS

CODES = {name: code for code, name in enumerate(OPERATIONS)}
ADD, SUBTRACT, MULTIPLY, DIVIDE, POWER = map(CODES.get, ("add", "subtract", "multiply", "divide", "power"))
LESS, EQUAL, WHERE, MINIMUM, MAXIMUM = map(CODES.get, ("less", "equal", "where", "minimum", "maximum"))
LIMIT, STOPPED, DEADBAND = map(CODES.get, ("limit", "stopped", "deadband"))
SQRT, EXP, LOG, SIN, COS, ATAN2 = map(CODES.get, ("sqrt", "exp", "log", "sin", "cos", "atan2"))
TARGET = 4  # a step is its code, the slots of three arguments, and that of its result
_COLUMNS = 64  # at a time, so that the slots stay in the cache


@inlined
def operate(code: int, a: float, b: float, c: float) -> float:
    if code == MULTIPLY:
        return a * b
    if code in (ADD, SUBTRACT):
        return a + b if code == ADD else a - b
    if code in (DIVIDE, POWER):
        return a / b if code == DIVIDE else a**b
    if code == WHERE:
        return b if a != 0 else c
    if code in (LESS, EQUAL):
        return 1.0 * (a < b if code == LESS else a == b)
    if code in (MINIMUM, MAXIMUM):
        return np.minimum(a, b) if code == MINIMUM else np.maximum(a, b)
    if code in (LIMIT, STOPPED):
        return np.minimum(np.maximum(a, b), c)
    if code == DEADBAND:
        return a - np.minimum(np.maximum(a, -b), b)
    if code in (SIN, COS):
        return math.sin(a) if code == SIN else math.cos(a)
    if code in (EXP, LOG):
        return math.exp(a) if code == EXP else math.log(a)
    return math.sqrt(a) if code == SQRT else math.atan2(a, b)


@inlined
def _throughout(code: int, step: Array, slots: Array) -> None:
    out, a, b, c = slots[step[TARGET]], slots[step[1]], slots[step[2]], slots[step[3]]
    for k in range(np.uint64(len(out))):
        out[k] = operate(code, a[k], b[k], c[k])


@leaf
def evaluate(steps: Array, slots: Array) -> None:
    """Carry out the steps in every column. Each common operation gets a loop of its own, which vectorises."""
    for step in steps:
        code = step[0]
        if code == MULTIPLY:
            _throughout(MULTIPLY, step, slots)
        elif code == ADD:
            _throughout(ADD, step, slots)
        elif code == SUBTRACT:
            _throughout(SUBTRACT, step, slots)
        elif code in (LIMIT, STOPPED):
            _throughout(LIMIT, step, slots)
        elif code in (MINIMUM, MAXIMUM):
            _throughout(MINIMUM if code == MINIMUM else MAXIMUM, step, slots)
        elif code in (WHERE, LESS):
            _throughout(WHERE if code == WHERE else LESS, step, slots)
        elif code in (DIVIDE, SQRT):
            _throughout(DIVIDE if code == DIVIDE else SQRT, step, slots)
        else:
            _throughout(code, step, slots)


@compiled
def interpret(numbers: Array, inputs: Array, steps: Array, roots: Array, results: Array) -> None:
    """The slots are the rows of `inputs`, the numbers, and then a step each."""
    first = len(inputs) + len(numbers)
    slots = np.empty((first + len(steps), min(_COLUMNS, results.shape[1])))
    for start in range(0, results.shape[1], _COLUMNS):
        width = min(_COLUMNS, results.shape[1] - start)
        for row in range(first):
            for k in range(width):
                slots[row, k] = inputs[row, start + k] if row < len(inputs) else numbers[row - len(inputs)]
        evaluate(steps, slots)
        for row in range(len(roots)):
            for k in range(width):
                results[row, start + k] = slots[roots[row], k]
