"""NumPy's own normal samples, in under half its time. It branches on each one's sign, which no processor can predict.

The method is the ziggurat of Marsaglia and Tsang (2000), fed with the generator's words as NumPy feeds it.
"""

from __future__ import annotations

import math
from functools import cache
from itertools import count

import numpy as np

from cosim.common.compile import IS_PYTHON, compiled, inlined
from cosim.common.types import Array

_LAYERS, _PLACES = 256, 2**52  # from its lowest bit, a word has a layer, a sign, and a place across the layer
_FEWEST = 2000  # samples that are worth the detour
_FIRST_BLOCKS = 100  # are left to NumPy, so that a single run compiles nothing here
_SPARE = 1.05  # words a sample; it takes 1.022 on average
_blocks = count()


@inlined
def _uniform(word: int) -> float:
    return (np.uint64(word) >> np.uint64(11)) * 2.0**-53


@compiled
def _sample(words: Array, widths: Array, inner: Array, heights: Array, scale: float, out: Array) -> int:
    """Returns how many words it used, or 0 if there were too few."""
    used, made, edge = 0, 0, widths[-1] * _PLACES
    while made < len(out):
        if used + 2 > len(words):
            return 0
        word = words[np.uint64(used)]
        layer, place = word & (_LAYERS - 1), (word >> 9) & (_PLACES - 1)
        size, sign, used = place * widths[layer], word >> 7 & 2, used + 1
        if place >= inner[layer] and layer:  # in the wedge, and kept if it is under the bell
            height, used = (heights[layer - 1] - heights[layer]) * _uniform(words[used]), used + 1
            if not height + heights[layer] < math.exp(-0.5 * size * size):
                continue
        elif place >= inner[layer]:  # in the tail
            beyond, height = 1.0, 0.0
            while not height + height > beyond * beyond:
                if used + 2 > len(words):
                    return 0
                beyond = -(1 / edge) * math.log1p(-_uniform(words[used]))
                height, used = -math.log1p(-_uniform(words[used + 1])), used + 2
            size, sign = edge + beyond, place >> 7 & 2
        out[np.uint64(made)], made = size * (1 - sign) * scale, made + 1
    return used


def _drawn(random: np.random.Generator, size: int, scale: float, tables: tuple[Array, ...]) -> Array:
    words, out = random.bit_generator.random_raw(int(size * _SPARE)), np.empty(size)
    used = _sample(words.view(np.int64), *tables, scale, out)
    random.bit_generator.advance(used - len(words))  # type: ignore[attr-defined]
    return out if used else random.standard_normal(size) * scale


@cache
def _tables() -> tuple[Array, ...] | None:
    """None if they do not give NumPy's samples, as they would not if it changed its method."""
    probe, widths = np.random.Generator(bits := np.random.SFC64(0)), np.empty(_LAYERS)
    for layer in range(_LAYERS):  # the next word of an SFC64 is the sum of its state, so this gives place 1
        bits.state = {**bits.state, "state": {"state": np.array([layer + 2**9, 0, 0, 0], np.uint64)}}
        widths[layer] = probe.standard_normal()
    inner, heights = np.round(np.roll(widths, 1) / widths * _PLACES), np.exp(-0.5 * (widths * _PLACES) ** 2)
    inner[1], heights[0] = 0, 1  # the top layer is all wedge
    tables = widths, inner.astype(np.int64), heights
    ours, numpys = (np.random.Generator(np.random.PCG64(0)) for _ in range(2))
    return tables if np.array_equal(_drawn(ours, 10**5, 1.0, tables), numpys.standard_normal(10**5)) else None


def normal(random: np.random.Generator, scale: float, shape: tuple[int, ...]) -> Array:
    """As `random.standard_normal(shape) * scale`, for a `stream`."""
    size = math.prod(shape)
    if size < _FEWEST or IS_PYTHON or next(_blocks) < _FIRST_BLOCKS or not (tables := _tables()):
        return random.standard_normal(shape) * scale
    return _drawn(random, size, float(scale), tables).reshape(shape)
