"""Learning each channel's noise from its own samples.

A sixth difference takes out a swing and leaves the noise. Its power at three spacings samples the noise's
spectrum, to which a first-order Gauss-Markov process is fitted by Whittle's likelihood. No model of the grid
enters, so a wrong one cannot pass for noise. Powers are in units of the stated variance.
"""

from __future__ import annotations

import math
from typing import Any

import numpy as np

from cosim.common.compile import compiled, inlined, leaf
from cosim.common.types import Array

TAPS, BANDS = 7, 3
_CORRELATION_TIMES = (0.0, 0.02, 0.04, 0.08, 0.2)  # s; a slower error is left to the filters' process noise
_FASTEST_SWING = 2 * math.pi * 2.2  # rad/s, with its harmonics
_SECOND_GAIN, _SIXTH_GAIN = 6, 924  # of plain differences, on white noise's variance
_SAMPLES_A_FREEDOM = 3.3  # neighbouring sixth differences are correlated
_MEMORY = 250  # samples
_FIRST_SAMPLES = 3  # are taken whatever their size
_OUTLYING = 12.0  # times the power expected: a jump, not noise
_LONGEST_DISBELIEF = 50  # samples in a row that are outlying, after which the noise has really grown
_QUIET, _LONGEST_QUIET = 1 / 30, 10  # likewise for noise that has shrunk
_STATED_WEIGHT = 7.0  # the samples that the stated size counts for, and over which it fades
_PEERS_WEIGHT = 30.0  # the samples that the channels of the same kind count for, at most
_STATED_ODDS, _PEERS_ODDS = 3.0, 10.0  # the log odds that each can lend to a colour

CHANNEL = np.dtype(
    [
        ("power", float, BANDS),
        ("count", float, BANDS),
        ("level", float),  # the power in the first band, with what the peers and the stated size add
        ("variance", float),
        ("stated_colour", np.int64),
        (
            "kind",
            np.int64,
        ),  # channels of one kind are peers; two kinds make a phasor, whose parts share a colour
        ("outlying", np.int64),
        ("quiet", np.int64),
        ("samples", np.int64),
        ("calm", np.int64, 2),  # samples since the grid jumped, and since this channel did
    ],
    align=True,
)
N_KINDS = 4


@inlined
def _difference(times: Array, values: Array, spacing: int) -> float:
    """The divided difference of the latest samples, scaled so that white noise keeps its variance."""
    total = norm = 0.0
    for i in range(TAPS):
        product = 1.0
        for j in range(TAPS):
            product *= times[i * spacing] - times[j * spacing] if j != i else 1.0
        total += values[i * spacing] / product
        norm += 1 / product**2
    return total / math.sqrt(norm)


@inlined
def _may_leak(times: Array, values: Array, spacing: int, level: float, most: float) -> bool:
    """Whether a swing could be left in that difference, judged by a curvature that is too large for noise."""
    curvature = 0.0
    for i in range(1, TAPS - 1):
        curvature += (
            values[(i - 1) * spacing] - 2 * values[i * spacing] + values[(i + 1) * spacing]
        ) ** 2 / (TAPS - 2)
    turn = min(_FASTEST_SWING * (times[2 * spacing] - times[4 * spacing]) / 2, 2.0)
    return curvature * turn**8 / _SIXTH_GAIN > level / 4 and curvature / _SECOND_GAIN > 4 * most


@inlined
def _has_changed(channel: Any, power: float) -> bool:
    """Whether the samples have contradicted the level for so long that learning must start again."""
    channel.outlying = channel.outlying + 1 if power > _OUTLYING * channel.level else 0
    channel.quiet = channel.quiet + 1 if power < _QUIET * channel.power[0] else 0
    patience = 3 * channel.count[0] + 2
    return channel.outlying > min(patience, _LONGEST_DISBELIEF) or channel.quiet > min(
        patience, _LONGEST_QUIET
    )


@leaf
def take_sample(channel: Any, times: Array, values: Array, std: float, spacings: Array, gains: Array) -> None:
    """`times` and `values` are those of the samples that have arrived, newest first."""
    for band in range(BANDS):
        spacing = spacings[band]
        if channel.calm[min(band, 1)] <= (TAPS - 1) * spacing:
            return
        power = (_difference(times, values, spacing) / std) ** 2
        if band == 0 and channel.count[0] >= _FIRST_SAMPLES and _has_changed(channel, power):
            channel.count[:] = 0
            channel.outlying = channel.quiet = 0
        most = (
            channel.level * gains[-1, band] / gains[-1, 0] if channel.count[0] >= _FIRST_SAMPLES else math.inf
        )
        if power < _OUTLYING * most and not (
            band
            and _may_leak(
                times, values, spacing, max(channel.level, channel.power[band]) * std**2, most * std**2
            )
        ):
            channel.count[band] = min(channel.count[band] + 1, _MEMORY)
            channel.power[band] += (power - channel.power[band]) / channel.count[band]


@inlined
def _whittle(channel: Any, gains: Array, log_gains: Array) -> float:
    """The log likelihood of a colour with these gains by band, at the size that suits it best."""
    count = size = logs = 0.0
    for band in range(BANDS):
        count += channel.count[band]
        size += channel.count[band] * channel.power[band] / gains[band]
        logs += channel.count[band] * log_gains[band]
    return -(logs + count * math.log(size / count + 1e-30)) / (2 * _SAMPLES_A_FREEDOM) if count else 0.0


@compiled
def _pool_levels(channels: Array, gains: Array) -> None:
    """A channel with few samples leans on the stated size, and on its peers as far as it is like them."""
    counts, logs, sums = np.full(N_KINDS, 1e-9), np.zeros(N_KINDS), np.zeros(N_KINDS)
    for channel in channels:
        counts[channel.kind] += channel.count[0]
        logs[channel.kind] += channel.count[0] * math.log(channel.power[0] + 1e-30)
    for channel in channels:  # one noisy channel must not raise all the others
        sums[channel.kind] += channel.count[0] * min(
            channel.power[0], 8 * math.exp(logs[channel.kind] / counts[channel.kind])
        )
    for channel in channels:
        own, usual = channel.count[0], sums[channel.kind] / counts[channel.kind] + 1e-30
        unlike = math.log(channel.power[0] / usual + 1e-30) ** 4 * min(own / _PEERS_WEIGHT, 1.0)
        peers = min((counts[channel.kind] - own) / 2, _PEERS_WEIGHT) / (1 + unlike)
        belied = min(4 * usual / gains[channel.stated_colour, 0], 1.0)
        stated = _STATED_WEIGHT * math.exp(-own / _STATED_WEIGHT) * belied
        total = own * channel.power[0] + peers * usual + stated * gains[channel.stated_colour, 0]
        if own:
            channel.level = total / (own + peers + stated) * (1 + _SAMPLES_A_FREEDOM / (own + peers))


@compiled
def fit(channels: Array, gains: Array, correlations: Array, out: Array) -> None:
    """Set each channel's variance. `out` gets its correlation from one frame to the next."""
    _pool_levels(channels, gains)
    own, pooled = np.empty((len(channels), len(gains))), np.zeros((N_KINDS // 2, len(gains)))
    log_gains = np.empty(BANDS)
    for colour in range(len(gains)):
        for band in range(BANDS):
            log_gains[band] = math.log(gains[colour, band])
        for k, channel in enumerate(channels):
            own[k, colour] = _whittle(channel, gains[colour], log_gains)
            pooled[channel.kind // 2, colour] += own[k, colour]
    for k, channel in enumerate(channels):
        peers, best, best_odds = pooled[channel.kind // 2], 0, -math.inf
        top = peers[0]
        for peer in peers:  # Numba is slow to compile an array's own max
            top = max(top, peer)
        for colour in range(len(gains)):
            odds = (
                own[k, colour]
                + max(peers[colour] - top, -_PEERS_ODDS)
                + _STATED_ODDS * (colour == channel.stated_colour)
            )
            if odds > best_odds:
                best, best_odds = colour, odds
        channel.variance, out[k] = channel.level / gains[best, 0], correlations[best]


def spectra(rate: float) -> tuple[Array, Array, Array]:
    """The bands' spacings in samples; their gains for unit noise, (colour, band); and each colour's correlation."""
    spacings = np.array([1, 2, 4]) if rate < 75 else np.array([1, round(rate / 25), 2 * round(rate / 25)])
    correlations = np.exp(-1 / (rate * np.maximum(_CORRELATION_TIMES, 1e-9)))
    taps = np.array([(-1) ** k * math.comb(TAPS - 1, k) for k in range(TAPS)], float)
    lags = np.abs(np.subtract.outer(np.arange(TAPS), np.arange(TAPS)))
    gains = [
        [taps @ rho ** (lags * spacing) @ taps / (taps @ taps) for spacing in spacings]
        for rho in correlations
    ]
    return spacings, np.array(gains), correlations


def nearest_colour(correlation_time: float) -> int:
    return int(np.abs(np.array(_CORRELATION_TIMES) - correlation_time).argmin())
