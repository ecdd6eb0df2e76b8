"""Phasors in polar form, each part with what its own past says of it: its noise, a jump, or a frozen value."""

from __future__ import annotations

import math
from typing import Any, NamedTuple

import numpy as np

from cosim.common.compile import compiled, inlined
from cosim.common.types import Array
from cosim.errors import at
from cosim.estimation.base import Setup
from cosim.estimation.evidence import noise
from cosim.estimation.models.terminals import read_polar, wrapped
from cosim.pmu.frames import Frame

JUMP = 5.0  # standard deviations of a sample's move
SIGNIFICANT = 3.0  # and of an error that is worth a flag
LEAST_ERROR = 0.005  # of a phasor's size: a smaller error is no fault, since its transformer may have as much
LEAST_NOISE = 2e-5  # of a sample's size; no model is solved more finely
_FIRST_NOISE = 0.01  # likewise: what is allowed for until the first difference can be taken
_FIRST_TIME = 0.2  # s for which it is, at most
_LARGEST_VALUE = 1e6  # squares must stay finite
_UNLIKELY = 1e-3  # the chance of a run of repeats, below which the channel is frozen
_MOST_FREEZES = 2  # a channel that has held still more often is stored in steps
_MANY = 0.2  # of the phasors
_WILD_SHARE = 0.1  # of the samples that obey no model: those that do not follow their own past either

_PAST = np.dtype(
    [
        ("moved", float),  # from the line through the last two samples, in standard deviations of such moves
        ("density", float),  # the sample's log density, given the channel's past alone
        ("std", float),
        ("frozen", np.bool_),
        ("roughness", float),
        ("step", float),  # the least change so far
        *(
            (name, np.int64) for name in ("run", "repeats", "holds")
        ),  # a hold is a run of repeats that has ended
    ],
    align=True,
)


@inlined
def _judge_move(past: Any, times: Array, values: Array, size: float, span: float) -> None:
    """By Student's t with four degrees of freedom on the scale of its recent moves, or anywhere in `span`."""
    slope = (values[1] - values[2]) / (times[1] - times[2])
    move, scale = values[0] - values[1] - slope * (times[0] - times[1]), max(past.roughness, 6 * past.std**2)
    move = move if math.isfinite(move) else 0.0
    # No model is as precise as a good PMU's own past, and that must not count against the model.
    wide = max(scale, (LEAST_ERROR * size) ** 2)
    smooth = 0.375 / math.sqrt(wide) * (1 + move**2 / (4 * wide)) ** -2.5
    past.moved, past.density = (
        move / math.sqrt(scale),
        math.log((1 - _WILD_SHARE) * smooth + _WILD_SHARE / span),
    )
    past.roughness = 0.7 * past.roughness + 0.3 * min(move**2, 16 * scale)


@inlined
def _is_stepped(past: Any, samples: int) -> bool:
    """Whether it is stored in steps, by rounding or by a dead band. A sensor that freezes does so seldom."""
    return past.holds > _MOST_FREEZES or past.repeats > samples / 4


@inlined
def _is_frozen(past: Any, samples: int, change: float, size: float) -> bool:
    if abs(change) < 1e-12 * size:
        past.run += 1
        past.frozen = not _is_stepped(past, samples) and (
            ((past.repeats + 0.5) / (samples + 0.5)) ** past.run < _UNLIKELY
        )
        past.repeats += not past.frozen
    elif math.isfinite(change):
        past.holds, past.run, past.step = past.holds + (past.run > 0), 0, min(past.step, abs(change))
    return past.frozen


@inlined
def _remember(
    past: Any,
    learnt: Any,
    history: Array,
    time: float,
    value: float,
    stated: float,
    size: float,
    is_angle: bool,
    usual_step: float,
) -> None:
    """`history` is (3, age): times, values with angles unwrapped, and values as they came.

    `usual_step` is that of the channels of its kind, and stands in until it has taken a few steps of its own.
    """
    times, values, raw = history[0], history[1], history[2]
    past.moved, past.frozen = 0.0, False
    if math.isnan(value) and learnt.samples:
        return
    past.std = max(stated * math.sqrt(learnt.variance), LEAST_NOISE * size)
    if learnt.samples < noise.TAPS + 2:
        past.std = max(
            past.std,
            _FIRST_NOISE * size if not time > times[max(learnt.samples - 1, 0)] + _FIRST_TIME else 2 * stated,
        )
    if math.isnan(value) or _is_frozen(past, max(learnt.samples - 1, 0), value - raw[0], size):
        return
    if _is_stepped(past, learnt.samples):
        step = past.step if past.holds > _MOST_FREEZES else min(past.step, usual_step)
        past.std = max(past.std, min(step, _FIRST_NOISE * size) / math.sqrt(3))
    for age in range(len(times) - 1, 0, -1):
        times[age], values[age] = times[age - 1], values[age - 1]
    is_turned = is_angle and learnt.samples > 0
    times[0], values[0], raw[0] = time, values[1] + wrapped(value - values[1]) if is_turned else value, value
    learnt.samples += 1
    _judge_move(past, times, values, size, 2 * math.pi if is_angle else 2 * max(size, 1.0))


class Phasors(NamedTuple):
    """Each is (phasor, 2): of the magnitude, and of the angle. A frozen value is NaN."""

    values: Array
    std: Array
    correlation: Array  # of the noise, from one frame to the next
    moved: Array
    density: Array
    frozen: Array
    jumped: Array  # by phasor
    is_zero: Array  # likewise; an open branch's current is frozen at zero, and is right
    grid_jumped: bool


@inlined
def _bounded(value: float) -> float:
    return math.copysign(_LARGEST_VALUE, value) if abs(value) > _LARGEST_VALUE else value


@compiled
def _look(
    pasts: Array,
    noises: Array,
    history: Array,
    time: float,
    stated: Array,
    spacings: Array,
    gains: Array,
    blur: int,
    out: Phasors,
) -> bool:
    """`out` comes with the values. Returns whether so many phasors jumped that the grid did.

    A jump lasts `blur` more samples.
    """
    jumps, currents, steps = 0, 0, np.full(noise.N_KINDS, math.inf)
    for k in range(len(pasts)):
        if _is_stepped(pasts[k], noises[k].samples):
            steps[noises[k].kind] = min(steps[noises[k].kind], pasts[k].step)
    for phasor in range(len(stated)):
        out.is_zero[phasor] = out.values[phasor, 0] == 0
        for part in range(2):
            k, value = 2 * phasor + part, _bounded(out.values[phasor, part])
            past, size = pasts[k], 1.0 if part else abs(value) if abs(value) > 0.01 else 0.01
            std, step = _bounded(stated[phasor, part]), steps[noises[k].kind]
            _remember(past, noises[k], history[k], time, value, std, size, part == 1, step)
            out.values[phasor, part], out.frozen[phasor, part] = (
                math.nan if past.frozen else value,
                past.frozen,
            )
            out.std[phasor, part], out.moved[phasor, part] = past.std, past.moved
            out.density[phasor, part] = past.density
        out.jumped[phasor] = max(abs(out.moved[phasor, 1]), abs(out.moved[phasor, 0])) > JUMP
        jumps += out.jumped[phasor]
        currents += out.jumped[phasor] and noises[2 * phasor].kind < 2
    # The grid cannot move voltages alone.
    grid_jumped = jumps >= max(_MANY * len(stated), min(4, len(stated))) and currents > 0.2 * jumps
    for k in range(len(pasts)):
        calm, std = noises[k].calm, _bounded(stated[k // 2, k % 2])
        if history[k, 0, 0] == time:
            calm[0] = 1 - blur if grid_jumped else calm[0] + 1
            calm[1] = 1 - blur if grid_jumped or abs(pasts[k].moved) > JUMP else calm[1] + 1
            noise.take_sample(noises[k], history[k, 0], history[k, 1], std, spacings, gains)
    return grid_jumped


def phasor_columns(setup: Setup) -> Array:
    """(phasor, 2): the PMUs' phasors that have both parts among the estimator's channels, polar if it has a choice."""
    channels = setup.channels
    usable = ~channels.is_scada
    if setup.settings.channels:
        with at("channels"):
            usable = usable & np.isin(np.arange(len(channels)), channels.match(setup.settings.channels))
    usable = usable & (channels.partner >= 0) & usable[channels.partner]
    firsts = [
        np.flatnonzero(usable & np.isin(channels.quantity, form)) for form in (("vr", "ir"), ("vm", "im"))
    ]
    chosen = np.array(
        sorted({channels[column].place: column for column in np.concatenate(firsts)}.values()), int
    )
    return np.column_stack([chosen, channels.partner[chosen]])


class Sensors:
    """`columns` is (phasor, 2): the channels of its two parts, in either form."""

    def __init__(self, setup: Setup, columns: Array) -> None:
        self.columns, self._stated = columns, setup.noise
        quantity = setup.channels.quantity[columns[:, 0]]
        self.rectangular, self.is_voltage = np.isin(quantity, ("vr", "ir")), np.isin(quantity, ("vm", "vr"))
        self._blur = 1 + math.ceil(setup.window_length * setup.rate)
        self._spacings, self._gains, self._correlations = noise.spectra(setup.rate)
        self._pasts, self._noises = np.zeros(columns.size, _PAST), np.zeros(columns.size, noise.CHANNEL)
        self._history = np.full((columns.size, 3, (noise.TAPS - 1) * self._spacings[-1] + 1), np.nan)
        colour = np.zeros(len(setup.channels), int)
        for distribution, members in setup.noise.groups.values():
            colour[members] = noise.nearest_colour(distribution.correlation_time or 0.0)
        learnt, self._pasts["step"] = self._noises, np.inf
        learnt["stated_colour"] = colour[columns].ravel()
        learnt["kind"] = (2 * self.is_voltage[:, None] + [0, 1]).ravel()
        learnt["level"], learnt["variance"] = self._gains[learnt["stated_colour"], 0], 1.0

    def over_stated(self, phasors: Array) -> float | None:
        """The median of these phasors' learnt standard deviations over the stated ones, once enough is known."""
        learnt = self._noises.reshape(-1, 2)[phasors].ravel()
        known = learnt["variance"][learnt["count"][:, 0] >= 25]
        return float(np.sqrt(np.median(known))) if known.size else None

    def look(self, frame: Frame) -> Phasors:
        values, stated = read_polar(frame, self._stated, self.columns, self.rectangular)
        phasors = Phasors(
            values,
            std=np.empty(values.shape),
            correlation=np.empty(values.shape),
            moved=np.empty(values.shape),
            density=np.empty(values.shape),
            frozen=np.empty(values.shape, bool),
            jumped=np.empty(len(values), bool),
            is_zero=np.empty(len(values), bool),
            grid_jumped=False,
        )
        state, spectra = (self._pasts, self._noises, self._history), (self._spacings, self._gains)
        grid_jumped = _look(*state, frame.time, stated, *spectra, self._blur, phasors)
        noise.fit(self._noises, self._gains, self._correlations, phasors.correlation.reshape(-1))
        return phasors._replace(grid_jumped=True) if grid_jumped else phasors

    def channel_flags(self, flags: Array, frame: Frame) -> Array:
        """From (phasor, 2) to a flag for each channel. A rectangular part holds both magnitude and angle."""
        flagged = np.zeros(len(frame.values), bool)
        if not np.count_nonzero(flags):
            return flagged
        flagged[self.columns[flags | (flags.any(axis=1) & self.rectangular)[:, None]]] = True
        return flagged & np.isfinite(frame.values)
