"""The reference filters of IEEE C37.118.1, each centred on its frame's stamp."""

from __future__ import annotations

import math

import numpy as np

from cosim.common.types import Array
from cosim.errors import InputError

_SAMPLES_A_CYCLE = 4  # of the plant, at the least
_LEAST_M_RATE = (
    0.1  # frames a second; the plant must run half a window past the last frame, 50 s at this rate
)
_MOST_BYTES = 2**30  # of the samples in a window
# The M class filter, by nominal frequency: frames a second, the reference frequency in Hz, and the length in cycles.
_M_CLASS = {
    50: ((10, 1.779, 806 / 16), (25, 4.355, 338 / 16), (50, 7.75, 142 / 16), (100, 14.1, 66 / 16)),
    60: (
        *((10, 1.78, 968 / 16), (12, 2.125, 816 / 16), (15, 2.64, 662 / 16), (20, 3.5, 502 / 16)),
        *((30, 5.02, 306 / 16), (60, 8.19, 164 / 16), (120, 16.25, 70 / 16)),
    ),
}


def _m_class(rate: float, frequency: float) -> tuple[float, float]:
    """The cut-off in Hz, and half the length in seconds. Rates that the standard lacks are interpolated."""
    nominal = min(_M_CLASS, key=lambda listed: abs(listed - frequency))
    rates, references, cycles = np.array(_M_CLASS[nominal]).T
    cut_off, frames = (
        np.interp(math.log(rate), np.log(rates), by_rate)
        for by_rate in (2 * references / rates, cycles / nominal * rates)
    )
    return cut_off * rate, frames / rate / 2


def half_length(kind: str, rate: float, frequency: float) -> float:
    """In seconds."""
    return 1 / frequency if kind == "p_class" else _m_class(rate, frequency)[1]


def weights(kind: str, rate: float, frequency: float, spacing: float) -> Array:
    """For samples `spacing` seconds apart. P class is a triangle two cycles long, and M class a windowed sinc."""
    half = half_length(kind, rate, frequency)
    reach = math.ceil(half / spacing - 1e-9)
    share = np.abs(np.arange(-reach, reach + 1)) * spacing / half
    if kind == "p_class":
        shape = np.maximum(1 - share, 0)
    else:
        cut_off = _m_class(rate, frequency)[0]
        shape = (
            np.sinc(2 * cut_off * half * share) * (0.54 + 0.46 * np.cos(np.pi * share)) * (share < 1 + 1e-9)
        )
    return shape / shape.sum()


def p_class_gain(deviation: Array, frequency: float) -> Array:
    """What the standard multiplies a P class magnitude by, to undo the triangle's droop off nominal frequency."""
    return 1 / np.cos(np.pi * 1.625 * np.clip(np.nan_to_num(deviation) / frequency, -0.2, 0.2) / 2)


def _check_size(kind: str, rate: float, rates: Array, frequency: float, signals: int) -> None:
    """An M class window lasts about ten frames of its PMU, and holds every sample of so many complex signals."""
    slowest = float(rates.min())
    length, key = 2 * half_length(kind, slowest, frequency), "rates" if slowest < rate else "rate"
    cause = f"pmu.{key}: at {slowest:g} frames a second the window would be {length:,.0f} s long"
    if kind == "m_class" and slowest < _LEAST_M_RATE * (1 - 1e-9):
        raise InputError(
            f'{cause}. M class needs a rate of {_LEAST_M_RATE:g} or more. Raise it, or use "p_class".'
        )
    if (size := 16 * signals * length * _SAMPLES_A_CYCLE * frequency) > _MOST_BYTES:
        raise InputError(
            f"{cause}, and take {size / 2**30:.1f} GiB on this grid. The limit is {_MOST_BYTES / 2**30:g} GiB. "
            'Raise the rate, or use fewer PMUs or "p_class".'
        )


class Window:
    """The windows of all the PMUs, whose `rates` are by bus. A frame is complete when the longest has closed."""

    def __init__(self, kind: str, rate: float, rates: Array, frequency: float, signals: int) -> None:
        _check_size(kind, rate, rates, frequency, signals)
        self.samples = math.ceil(_SAMPLES_A_CYCLE * frequency / rate - 1e-9)  # the plant's, in each frame
        distinct, self._kind_of = np.unique(rates, return_inverse=True)
        own = [weights(kind, each, frequency, 1 / (rate * self.samples)) for each in distinct]
        self.reach = max(map(len, own)) // 2  # samples after the stamp
        self._weights = np.array([np.pad(each, self.reach - len(each) // 2) for each in own]).T
        self._tails: dict[str, Array] = {}

    def average(self, name: str, samples: Array, closing: slice, bus: Array | None) -> Array:
        """At each stamp whose window closes at one of these samples. The signal was constant before its first.

        `bus` is that of each column. With none, the signal is only held back until its frame is complete.
        """
        span = 2 * self.reach
        signal = np.concatenate([self._tails.get(name, np.repeat(samples[:1], span, axis=0)), samples])
        self._tails[name] = signal[len(signal) - span :]
        if bus is None:
            return signal[self.reach : self.reach + len(samples)][closing]
        total = np.zeros_like(samples[closing])
        for age, weight in enumerate(self._weights[:, self._kind_of[bus]] if len(total) else ()):
            total += weight * signal[age : age + len(samples)][closing]
        return total
