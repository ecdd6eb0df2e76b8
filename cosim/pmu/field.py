"""What a real PMU adds to the phasors: its transformers' errors, its noise, and the channels that it works out."""

from __future__ import annotations

import math
from collections.abc import Sequence
from typing import Any

import numpy as np

from cosim.common.random import stream
from cosim.common.types import Array
from cosim.pmu.channels import CURRENT_PARTS, VOLTAGE_PARTS, Channels, wrap
from cosim.pmu.distributions import Gaussian
from cosim.pmu.noise import Noise

DERIVED = ("p", "q", "freq", "rocof")
# IEC 61869 at rated values: an accuracy class is its limit of ratio error in per cent. These are its limits of
# phase error in minutes, for a voltage transformer and for a current transformer.
PHASE_LIMITS = {0.0: (0, 0), 0.1: (5, 5), 0.2: (10, 10), 0.5: (20, 30), 1.0: (40, 60)}
# A phasor's noise: its size, and its correlation time in seconds. The manual says which recordings they are from.
_NOISE = dict.fromkeys(("vm", "va", "vr", "vi"), (1e-4, 0.2)) | dict.fromkeys(
    ("im", "ia", "ir", "ii"), (1.1e-3, 0.04)
)


def field_noise(given: Noise) -> Noise:
    """The noise of every part of a phasor. What is `given` keeps the usual colour unless it states one."""
    table = dict(given)
    for quantity, (size, memory) in _NOISE.items():
        own = given.get(quantity) or given.get("default") or Gaussian(std=size)
        table[quantity] = (
            own if "correlation_time" in own.model_fields_set else own.replace(correlation_time=memory)
        )
    return table


def with_derived(phasors: Noise, rate: float) -> Noise:
    """With about the noise that the derived channels come to have, for filters to take their R from."""
    angle = phasors["va"]
    kept = math.exp(-1 / (rate * angle.correlation_time)) if rate * angle.correlation_time else 0.0
    power = math.sqrt(sum(phasors[part].spread ** 2 for part in ("vm", "va", "im", "ia")) / 2)
    frequency = angle.spread * rate / (2 * math.pi) * math.sqrt(2 * (1 - kept))
    sizes = {"p": power, "q": power, "freq": frequency, "rocof": frequency * rate * math.sqrt(3 - kept)}
    return phasors | {quantity: Gaussian(std=size) for quantity, size in sizes.items()}


def transformer_gains(places: Sequence[str], accuracy_class: float, seed: int) -> Array:
    """For each phasor, such as bus30 or gen30, a fixed gain drawn evenly within the class's limits."""
    gains = np.ones(len(places), complex)
    for k, place in enumerate(places):
        ratio, phase = stream(seed, "transformer", place).uniform(-1, 1, 2)
        minutes = PHASE_LIMITS[accuracy_class][not place.startswith("bus")]
        gains[k] = (1 + ratio * accuracy_class / 100) * np.exp(1j * phase * math.radians(minutes / 60))
    return gains


class Deriver:
    """Works out P, Q, frequency and ROCOF from the phasors in one stream of frames.

    `stride` is, by channel, the number of frames from one of its samples to the next.
    """

    def __init__(self, channels: Channels, form: str, rate: float, stride: Array, frequency: float) -> None:
        self._polar, self._frequency = form == "polar", frequency
        self._p, self._freq = (
            np.flatnonzero((channels.quantity == q) & ~channels.is_scada) for q in ("p", "freq")
        )
        self._q, self._rocof = (
            channels.partner[self._p],
            channels.find(f"{channels[column].place}.rocof" for column in self._freq),
        )
        self._voltage, self._current = (
            channels.find(
                f"{channels[column].place}.{part}" for column in columns for part in parts[form]
            ).reshape(-1, 2)
            for columns, parts in ((self._freq, VOLTAGE_PARTS), (self._p, CURRENT_PARTS))
        )
        position: dict[int, int] = {channels[column].bus: k for k, column in enumerate(self._freq)}
        self._pmu: Array = np.array([position[channels[column].bus] for column in self._p], int)
        self._stride, self._rate = stride[self._freq], rate / stride[self._freq]
        self.columns = np.concatenate([self._p, self._q, self._freq, self._rocof])
        self._earlier: dict[str, Array] = {}

    def following(self, named: Array) -> Array:
        """The derived columns that a change of the `named` columns carries through to."""
        voltage: Any = np.isin(self._voltage, named)
        current = np.isin(self._current, named)
        power, angle = (
            voltage.any(axis=1)[self._pmu] | current.any(axis=1),
            voltage[:, int(self._polar) :].any(axis=1),
        )
        return self.columns[np.concatenate([power, power, angle, angle])]

    def _phasors(self, values: Array, columns: Array) -> Array:
        first, second = values[:, columns[:, 0]], values[:, columns[:, 1]]
        return first * np.exp(1j * second) if self._polar else first + 1j * second

    def _change(self, name: str, values: Array) -> Array:
        """Since each PMU's last sample. Before the first there was no change."""
        most = int(self._stride.max(initial=1))
        both = np.concatenate([self._earlier.get(name, np.repeat(values[:1], most, axis=0)), values])
        self._earlier[name] = both[len(both) - most :]
        return values - np.take_along_axis(
            both, most - self._stride + np.arange(len(values))[:, None], axis=0
        )

    def fill(self, values: Array) -> None:
        voltage = self._phasors(values, self._voltage)
        power = np.multiply(voltage[:, self._pmu], self._phasors(values, self._current).conj())
        angle = np.where(
            voltage == 0, np.nan, values[:, self._voltage[:, 1]] if self._polar else np.angle(voltage)
        )
        deviation = wrap(self._change("angle", angle)) * self._rate / (2 * np.pi)
        rocof = self._change("frequency", deviation) * self._rate
        values[:, self.columns] = np.hstack([power.real, power.imag, self._frequency + deviation, rocof])
