"""Linear algebra on contiguous rows of a few dozen real numbers, for inner kernels.

LLVM's own loops spend most of such a row on checks for overlap, and on the numbers left over at its end. These take
a row in blocks, of which the last overlaps the one before.
"""

from __future__ import annotations

import sys

import numpy as np

from cosim.common import loops
from cosim.common.compile import IS_TUNED, inlined, leaf
from cosim.common.runge_kutta import runge_kutta
from cosim.common.types import Array
from cosim.common.vectors import load, starting_with, store, zeros

_BLOCK = 8
_NUMBERS = (0.0,) * _BLOCK
_SHORTEST = _BLOCK if IS_TUNED else sys.maxsize  # row that is taken in blocks


@inlined
def copy(target: Array, source: Array) -> None:
    """As much of `source` as `target` holds."""
    if len(target) < _SHORTEST:
        loops.copy(target, source)
        return
    zero, last = zeros(_NUMBERS), len(target) - _BLOCK
    for first in range(0, last, _BLOCK):
        store(target, first, load(source, first, zero))
    store(target, last, load(source, last, zero))


@inlined
def add(target: Array, factor: float, source: Array) -> None:
    if len(target) < _SHORTEST:
        loops.add(target, factor, source)
        return
    zero, last = zeros(_NUMBERS), len(target) - _BLOCK
    end = load(target, last, zero) + factor * load(source, last, zero)
    for first in range(0, last, _BLOCK):
        store(target, first, load(target, first, zero) + factor * load(source, first, zero))
    store(target, last, end)


@inlined
def combine(rows: Array, target: int, head: float, a: float, i: int, b: float, j: int) -> None:
    """Row `target` becomes a·(row i) + b·(row j), but begins with `head`. It must be neither of them."""
    width = rows.shape[1]
    if width < _SHORTEST:
        for k in range(np.uint64(width)):
            rows[target, k] = a * rows[i, k] + b * rows[j, k] if k else head
        return
    zero, out, x, y = zeros(_NUMBERS), np.int64(target) * width, np.int64(i) * width, np.int64(j) * width
    for first in range(width - _BLOCK, 0, -_BLOCK):
        store(rows, out + first, a * load(rows, x + first, zero) + b * load(rows, y + first, zero))
    store(rows, out, starting_with(head, a * load(rows, x, zero) + b * load(rows, y, zero)))


@inlined
def take_runge_kutta(stage: int, h: float, start: Array, slope: Array, total: Array, x: Array) -> None:
    """`runge_kutta` for each number. `x` gets where it is next."""
    whole = len(x) - len(x) % _BLOCK if len(x) >= _SHORTEST else 0
    for k in range(0, whole, _BLOCK):
        zero = zeros(_NUMBERS)
        moved, more = runge_kutta(stage, h, load(start, k, zero), load(slope, k, zero), load(total, k, zero))
        store(x, k, moved)
        store(total, k, more)
    for k in range(np.uint64(whole), np.uint64(len(x))):
        x[k], total[k] = runge_kutta(stage, h, start[k], slope[k], total[k])


@inlined
def dot(first: Array, second: Array) -> float:
    even, odd, count = 0.0, 0.0, np.uint64(len(first) // 2)  # two sums, so that neither waits for the other
    for k in range(count):
        even += first[k] * second[k]
        odd += first[count + k] * second[count + k]
    return even + odd + (first[-1] * second[len(first) - 1] if len(first) % 2 else 0.0)


@leaf
def times(vector: Array, matrix: Array, out: Array) -> None:
    """out = vector · matrix. It is quick where the vector has zeros."""
    if len(out) < _SHORTEST:
        out[:] = 0.0
        for k in range(len(vector)):
            if vector[k] != 0:
                loops.add(out, vector[k], matrix[k])
        return
    zero, last = zeros(_NUMBERS), len(out) - _BLOCK
    for a in range(0, len(out), 4 * _BLOCK):
        a, b, c, d = min(a, last), min(a + _BLOCK, last), min(a + 2 * _BLOCK, last), min(a + 3 * _BLOCK, last)
        first = second = third = fourth = zero
        for k in range(np.uint64(len(vector))):
            if vector[k] != 0:
                factor, row = vector[k], matrix[k]
                first = first + factor * load(row, a, zero)
                second = second + factor * load(row, b, zero)
                third = third + factor * load(row, c, zero)
                fourth = fourth + factor * load(row, d, zero)
        store(out, a, first)
        store(out, b, second)
        store(out, c, third)
        store(out, d, fourth)


@leaf
def add_outer(matrix: Array, factor: float, column: Array, row: Array) -> None:
    """matrix += factor · column · row."""
    for k in range(len(column)):
        if column[k] != 0:
            add(matrix[k], factor * column[k], row)
