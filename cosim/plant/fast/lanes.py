"""Arrays that have a batch's runs as their last axis. An index counts whole vectors, as if the array were flat."""

from __future__ import annotations

from typing import Any

from cosim.common.compile import inlined
from cosim.common.types import Array
from cosim.common.vectors import LANES, load, store, zeros

Pair = tuple[Any, Any]  # the real and imaginary parts of a complex number in each lane
_A_VECTOR = (0.0,) * LANES


@inlined
def filled(number: float) -> Any:
    return zeros(_A_VECTOR) + number


@inlined
def get(array: Array, index: int) -> Any:
    return load(array, index * LANES, zeros(_A_VECTOR))


@inlined
def put(array: Array, index: int, vector: Any) -> None:
    store(array, index * LANES, vector)


@inlined
def get_pair(array: Array, index: int) -> Pair:
    return get(array, index), get(array, index + 1)


@inlined
def put_pair(array: Array, index: int, pair: Pair) -> None:
    put(array, index, pair[0])
    put(array, index + 1, pair[1])


@inlined
def plus(a: Pair, b: Pair) -> Pair:
    return a[0] + b[0], a[1] + b[1]


@inlined
def minus(a: Pair, b: Pair) -> Pair:
    return a[0] - b[0], a[1] - b[1]


@inlined
def times(a: Pair, b: Pair) -> Pair:
    return a[0] * b[0] - a[1] * b[1], a[0] * b[1] + a[1] * b[0]
