"""Short rows of numbers, for kernels whose loops are too short for LLVM to vectorise.

They add, subtract, multiply and divide, with each other and with plain numbers. They are arrays, unless kernels are
tuned. Then they stay in `registers`, and a vector's length is part of its type.
"""

from __future__ import annotations

import math
from typing import Any

import numpy as np

from cosim.common.compile import IS_TUNED, inlined
from cosim.common.types import Array

_REGISTER = 4  # numbers in the narrowest
LANES = 8  # runs in a batch


def padded(count: int, length: int = _REGISTER) -> int:
    """The least multiple of `length` that holds so many."""
    return -(-count // length) * length


def aligned(*shape: int) -> Array:
    """Zeros that start on a cache line, so that no register's worth lies across two."""
    size = math.prod(shape)
    spare = np.zeros(size + 8)
    first = -spare.ctypes.data % 64 // 8
    return spare[first : first + size].reshape(shape)


@inlined
def zeros(numbers: tuple[float, ...]) -> Any:
    """As long as this tuple, which must fill whole registers."""
    return np.zeros(len(numbers))


@inlined
def load(array: Array, first: int, like: Any) -> Any:
    """This and `store` count through a contiguous array as if it were flat."""
    return array.ravel()[first : first + len(like)].copy()


@inlined
def store(array: Array, first: int, vector: Any) -> None:
    flat = array.ravel()
    for k in range(len(vector)):
        flat[first + k] = vector[k]


@inlined
def matrix(numbers: Array, rows: int, columns: int) -> Array:
    """A view of the first so many."""
    return numbers[: rows * columns].reshape((rows, columns))


@inlined
def starting_with(number: float, vector: Any) -> Any:
    """The vector, with this in place of its first."""
    changed = vector.copy()
    changed[0] = number
    return changed


if IS_TUNED:
    from cosim.common.registers import load, matrix, starting_with, store, zeros  # type: ignore[assignment]  # noqa: F401, F811

_ROUNDER = 1.5 * 2.0**52  # a sum with it keeps no fraction
_TURN = float(round(math.tau * 2**24)) / 2**24  # short, so that its multiples are exact
_REST_OF_TURN = math.tau - _TURN + 2.4492935982947064e-16  # the last is what 2π loses as a double
_SINE, _COSINE = (tuple((-1) ** k / math.factorial(2 * k + odd) for k in range(11, -1, -1)) for odd in (1, 0))


@inlined
def sin_cos(angle: Any) -> tuple[Any, Any]:
    """To 1e-15, by Taylor's series of the half angle."""
    turns = angle * (1 / math.tau) + _ROUNDER - _ROUNDER
    half = (angle - turns * _TURN - turns * _REST_OF_TURN) * 0.5
    square, sine, cosine = half * half, half * 0.0, half * 0.0
    for k in range(len(_SINE)):
        sine, cosine = sine * square + _SINE[k], cosine * square + _COSINE[k]
    sine *= half
    return 2.0 * sine * cosine, (cosine - sine) * (cosine + sine)
