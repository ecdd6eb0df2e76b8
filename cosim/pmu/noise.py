"""The noise specification: which distribution each channel has, and how large its errors are."""

from __future__ import annotations

import math
from typing import Annotated, Any

import numpy as np
from pydantic import BeforeValidator

from cosim.common.compile import compiled, inlined
from cosim.common.types import Array
from cosim.errors import suggest
from cosim.pmu.channels import QUANTITIES, Channels
from cosim.pmu.distributions import Distribution, Gaussian

DEFAULT_NOISE = 0.002
_BY_OWN_SIZE = ("vm", "im", "omega", "tm", "efd")
_BY_PAIR_SIZE = ("vr", "vi", "ir", "ii", "p", "q")
_LEAST_DEVIATION = 1e-5  # a filter cannot work with R = 0
_LEAST_SIZE = 0.01  # pu


def _by_quantity(value: Any) -> Any:
    if not isinstance(value, dict) or "type" in value or "std" in value:
        return {"default": value}
    for key in value:
        if key != "default" and key not in QUANTITIES:
            raise ValueError(f"unknown quantity '{key}'. {suggest(key, ('default', *QUANTITIES))}")
    return value


# A number, one distribution, or a table of either by quantity.
Noise = Annotated[dict[str, Distribution], BeforeValidator(_by_quantity)]


# What a channel's noise is a fraction of: 1, its own size, or else that of the phasor that it makes with a partner.
_UNIT, _OWN = -2, -1


@inlined
def _size(values: Array, column: int, basis: int) -> float:
    if basis == _UNIT:
        return 1.0
    own, other = values[column], 0.0 if basis == _OWN or math.isnan(values[basis]) else values[basis]
    return math.sqrt(own * own + other * other) if other else abs(own)


@compiled
def _sizes(values: Array, bases: Array, out: Array) -> None:
    for row in range(len(values)):
        for column in range(len(bases)):
            out[row, column] = _size(values[row], column, bases[column])


@compiled
def _add(draws: Array, columns: Array, bases: Array, is_angle: Array, values: Array, out: Array) -> None:
    """The channels are of one quantity. The usual kinds get loops of their own, with no branch."""
    basis, turns = bases[columns[0]], is_angle[columns[0]]
    for k in range(len(columns)):
        basis = basis if bases[columns[k]] == basis else 0
    for row in range(np.uint64(len(values))):
        given, drawn, noisy = values[row], draws[row], out[row]
        if basis == _UNIT and turns:
            for k in range(np.uint64(len(columns))):
                angle = given[np.uint64(columns[k])] + drawn[k]
                noisy[np.uint64(columns[k])] = angle - math.tau * np.ceil(angle / math.tau - 0.5)
        elif basis < 0:
            for k in range(np.uint64(len(columns))):
                value = given[np.uint64(columns[k])]
                noisy[np.uint64(columns[k])] = value + drawn[k] * (abs(value) if basis == _OWN else 1.0)
        else:
            for k, column in enumerate(columns):
                noisy[column] = given[column] + drawn[k] * _size(given, column, bases[column])


class NoiseSpecification:
    """What a data sheet would say of these channels. The meter draws from it; filters take R from it."""

    def __init__(self, channels: Channels, pmu: Noise, scada: Noise | None = None) -> None:
        self.groups: dict[str, tuple[Distribution, Array]] = {}
        self._spread, relative = np.zeros(len(channels)), np.zeros(len(channels), bool)
        for device, table, members in (
            ("pmu", pmu, ~channels.is_scada),
            ("scada", scada or {}, channels.is_scada),
        ):
            for quantity in dict.fromkeys(channels.quantity[members].tolist()):
                distribution = table.get(quantity) or table.get("default") or Gaussian(std=DEFAULT_NOISE)
                columns = np.flatnonzero(members & (channels.quantity == quantity))
                self.groups[f"{device}.{quantity}"] = distribution, columns
                self._spread[columns], relative[columns] = distribution.spread, not distribution.absolute
        self._least_spread = np.maximum(self._spread, _LEAST_DEVIATION)
        is_paired = np.isin(channels.quantity, _BY_PAIR_SIZE)
        self._own, self._is_angle = relative & np.isin(channels.quantity, _BY_OWN_SIZE), channels.is_angle
        self._bases = np.where(
            self._own, _OWN, np.where(relative & is_paired, np.maximum(channels.partner, _OWN), _UNIT)
        )

    def __len__(self) -> int:
        return len(self._bases)

    def size(self, values: Array) -> Array:
        """What each channel's noise is a fraction of: its magnitude, its phasor's, or 1."""
        rows = np.array(values, float, order="C").reshape(-1, len(self._bases))
        sizes = np.empty(rows.shape)
        _sizes(rows, self._bases, sizes)
        return sizes.reshape(values.shape)

    def add(self, draws: Array, columns: Array, values: Array, out: Array) -> None:
        """Put a group's columns of `values` in `out`, with the noise that was drawn for them. Each is by frame."""
        _add(np.ascontiguousarray(draws), columns, self._bases, self._is_angle, values, out)

    def deviation(self, values: Array) -> Array:
        """The standard deviation of each sample, judged from the samples themselves."""
        return self._least_spread * np.fmax(self.size(values), _LEAST_SIZE)

    def polar_deviation(self, values: Array, columns: Array) -> Array:
        """The same for the `values` of these `columns`, which are magnitudes and angles."""
        sizes = np.where(self._own.take(columns), np.abs(values), 1.0)
        return self._least_spread.take(columns) * np.fmax(sizes, _LEAST_SIZE)
