"""Compressing a run's array as HDF5 would. ISA-L makes the same format ten times as fast as the NetCDF library does."""

from __future__ import annotations

import struct
from typing import Any

import numpy as np

from cosim.common.compile import compiled
from cosim.common.types import Array

_ZLIB_HEADER, _LONGEST_BLOCK = b"\x78\x01", 2**16 - 1
_SAMPLED = 7  # one row in so many
_FEW_REPEATS = (
    0.15,
    0.15,
    0.4,
    0.4,
)  # by plane: with a smaller share, deflating saves about a tenth of it or less


@compiled
def _shuffle(words: Array, planes: Array) -> int:
    """The first byte of every word, then the second, and so on. Returns how many of these planes are noise.

    It counts from the first. In noise, few bytes repeat the one in the last column or in the last row.
    """
    flat, width = words.ravel(), words.shape[1]
    first, second, third, fourth = planes[0], planes[1], planes[2], planes[3]
    for k in range(len(flat)):
        word = flat[k]
        first[k], second[k], third[k], fourth[k] = word & 255, word >> 8 & 255, word >> 16 & 255, word >> 24
    for plane in range(len(planes)):
        repeats = tried = 0
        for row in range(width, len(flat), _SAMPLED * width):
            own, beside, above = planes[plane, row:], planes[plane, row - 1 :], planes[plane, row - width :]
            for k in range(width):
                repeats += (own[k] == beside[k]) | (own[k] == above[k])
            tried += width
        if repeats >= _FEW_REPEATS[plane] * tried:
            return plane
    return len(planes)


def deflated(values: Array, repeats_columns: bool = False) -> bytes:
    """A run's chunk, as HDF5's shuffle and deflate filters would leave it. The values are of one byte or of four.

    Nothing can shorten noise, so it goes in the stream as it is (RFC 1950, and RFC 1951, section 3.2.4).
    Equal columns that are far apart would be taken for noise, so the caller must say if it `repeats_columns`.
    """
    from isal import isal_zlib

    if values.itemsize == 1 or not values.size:
        return isal_zlib.compress(values.tobytes(), 1)
    planes, parts = np.empty((values.itemsize, values.size), np.uint8), list[Any]([_ZLIB_HEADER])
    noisy = _shuffle(values.view(np.uint32).reshape(len(values), -1), planes) * (not repeats_columns)
    noise = planes[:noisy].reshape(-1)
    for first in range(0, len(noise), _LONGEST_BLOCK):
        block = noise[first : first + _LONGEST_BLOCK]
        parts += [struct.pack("<BHH", 0, len(block), _LONGEST_BLOCK - len(block)), block]
    rest = isal_zlib.compress(planes[noisy:].reshape(-1).data, 1, wbits=-15)
    return b"".join([*parts, rest, struct.pack(">I", isal_zlib.adler32(planes.data))])
