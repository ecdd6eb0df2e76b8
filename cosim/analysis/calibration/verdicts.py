"""Whether a model follows an event, and if not, the likely cause."""

from __future__ import annotations

from dataclasses import dataclass, replace
from functools import cached_property

import numpy as np

from cosim.analysis.calibration.driven import Driven
from cosim.analysis.calibration.events import AFTER_JUMP, LEAST_SWING, Event
from cosim.analysis.calibration.fitting import Fit
from cosim.analysis.calibration.playback import Course, Playback
from cosim.analysis.calibration.unknowns import Unknowns
from cosim.common.random import stream
from cosim.common.types import Array
from cosim.devices.roles import EXCITER, STABILISER
from cosim.errors import InputError, listing
from cosim.grid.equipment.case import Case
from cosim.grid.network.branches import BASE_MVA

# The share of the swing of P and Q that playback leaves unexplained, beyond what the noise accounts for.
CLOSE, ROUGH = 0.05, 0.3
MOST_BAD = 0.1  # of the frames
_OVERLOAD = 2.5  # times the rating
_SURPRISING = 3.0  # prior deviations
_AGREEMENT = 0.6
_ENOUGH_RATE = 19.0  # frames a second
_DRAWS, _LUCK = 3, 3.0  # of noise; and the factor on their mean square that one draw can reach
_GAINS = np.geomspace(1 / 30, 30, 61)
OTHER_CAUSES = (
    "a control that the model lacks or that was changed during the event, another unit's or a line's data, "
    "channels that are not aligned in time, or much bad data"
)
_REVERSED = "a reversed current. Give sign = -1 to its angle, or to P and Q, in a mapping file"


def _wrong_base(factor: float) -> str:
    return (
        f"a wrong base: the current and powers look {factor:.2g} times as large as this unit's should. "
        f"Check their units, the unit's MVA and kV, and that per-unit values are on {BASE_MVA:g} MVA"
    )


def check_start(case: Case, unit: int, event: Event) -> None:
    """Refuse what no generator gives at rest."""
    voltage, current, _ = event.start
    power, usual = voltage * current.conjugate(), case.initial.power[unit]
    if not 0.7 < abs(voltage) < 1.3:
        raise InputError(
            f"it starts at {abs(voltage):.3g} pu of voltage. Likely cause: a wrong base, or a start inside the event. "
            "Check the unit and the kV, or begin earlier."
        )
    if abs(current) > _OVERLOAD * max(event.rating, abs(usual)):
        raise InputError(
            f"it starts at {abs(power) * BASE_MVA:.4g} MVA. Likely cause: {_wrong_base(abs(power / usual))}."
        )
    if power.real < -0.05 * event.rating and usual.real > 0:
        raise InputError(
            f"{-power.real * BASE_MVA:.4g} MW flow into the generator. Likely cause: {_REVERSED}."
        )


def nothing_happens(event: Event) -> str:
    return (
        "it holds no disturbance, so nothing can be learnt from it. "
        f"P and Q move by {event.swing.max() * BASE_MVA:.2g} MVA, and must by {LEAST_SWING:.0%} of the unit's "
        f"{event.rating * BASE_MVA:.4g} MVA and by five times their noise"
    )


@dataclass(frozen=True, eq=False)
class Comparison:
    """One event played into the model before and after. Powers are complex, in pu."""

    playback: Playback
    is_held_out: bool
    before: Array
    after: Array
    noise: float  # the mean square that the noise alone may leave

    @staticmethod
    def of(playback: Playback, course: Course, theta: Array, is_held_out: bool) -> Comparison:
        before, after = (playback.played(each, course)[1][0] for each in (0 * theta, theta))
        # Playback integrates the voltage's noise. How far that takes it shows when as much is added again.
        random, root = stream(0, "playback"), np.linalg.cholesky(playback.event.noise[:2, :2])
        draws = random.standard_normal((_DRAWS, len(after), 2)) @ root.T
        drift = np.median(
            [np.mean(np.abs(playback.played(theta, course, error=e)[1] - after) ** 2) for e in draws]
        )
        noise = playback.event.power_noise**2 + _LUCK * np.nan_to_num(drift)
        return Comparison(playback, is_held_out, before, after, noise)

    @property
    def event(self) -> Event:
        return self.playback.event

    @property
    def is_bad(self) -> Array:
        return self.playback.width > 1

    def rms(self, played: Array) -> tuple[float, float]:
        """Of P and of Q, over every frame that has them."""
        error = (played - self.event.power)[np.isfinite(self.event.power)]
        p, q = np.nan_to_num(np.sqrt([np.mean(error.real**2), np.mean(error.imag**2)]), nan=np.inf)
        return float(p), float(q)

    @cached_property
    def unexplained(self) -> float:
        event = self.event
        used = np.isfinite(event.power) & ~(self.is_bad & (self.is_bad.mean() <= MOST_BAD))
        used &= ~(event.is_sharp & (event.agreement < _AGREEMENT))
        left = np.nan_to_num(np.mean(np.abs(self.after - event.power)[used] ** 2), nan=np.inf) - self.noise
        return float(np.sqrt(max(left, 0.0) / np.mean(event.swing[used] ** 2)))

    @property
    def grade(self) -> int:
        """0 if it follows closely, 1 if roughly, and 2 if not."""
        share = self.unexplained
        return int(share > CLOSE) + int(share > ROUGH)


def _errors_by_gain(case: Case, unit: int, event: Event, unknowns: Unknowns, gains: Array) -> Array:
    """Of plain playback, over the swing, had the current been each of `gains` times as large."""
    try:
        playback = Playback(Driven(case, unit, event), unknowns)
    except InputError:
        return np.full(len(gains), np.inf)
    error = np.abs(playback.played(unknowns.start, gains=gains)[1] / gains[:, None] - event.power)
    return np.nan_to_num(error[:, np.isfinite(event.power)].mean(axis=1) / event.swing.mean(), nan=np.inf)


def cause_of_misfit(case: Case, unit: int, event: Event, unknowns: Unknowns) -> str | None:
    """If the given model would follow a current of another size or sign. Screening may have hidden that."""
    gains, mirrored = np.concatenate([[1.0], _GAINS, -_GAINS]), event.power / event.voltage.conj()
    errors = _errors_by_gain(case, unit, event, unknowns, gains)
    other = _errors_by_gain(case, unit, replace(event, current=mirrored), unknowns, np.ones(1))[0]
    gain, least = gains[errors.argmin()], min(errors.min(), other)
    if not least < min(0.6 * errors[0], 0.7):
        return None
    if other == least:
        return "Q with the opposite sign. Give it sign = -1 in a mapping file"
    return _REVERSED if gain < 0 else _wrong_base(1 / gain) if abs(np.log(gain)) > 0.3 else None


def hints(comparison: Comparison, is_free: bool) -> list[str]:
    """On a model that does not follow closely: where the residual is, and what the unit may have that it lacks."""
    event, roles, notes = comparison.event, comparison.playback.driven.roles, []
    squares = np.nan_to_num(np.abs(comparison.after - event.power) ** 2)
    if event.agreement < _AGREEMENT and (share := squares[event.is_sharp].sum() / squares.sum()) > 0.1:
        notes.append(
            f"for {AFTER_JUMP:g} s after each switching, the voltage does not move with the current as any machine's "
            f"would: the best reactance explains {event.agreement:.0%} of its changes. The channels were probably "
            f"filtered differently, or are not aligned in time. Those frames hold {share:.0%} of the squared residual, "
            "and are not in the share above."
        )
    if (rate := 1 / np.median(np.diff(event.time))) < _ENOUGH_RATE:
        notes.append(f"at {rate:.3g} frames a second, a fault can hide between two. Use a faster recording.")
    if event.by_frequency:
        notes.append("its angle was integrated from the frequency, whose lag alone can leave a residual.")
    if not is_free:
        notes.append("a fit with every parameter free shows whether other values would do.")
    elif EXCITER in roles and STABILISER not in roles:
        notes.insert(0, "its model has no stabiliser. If the unit has one, add it.")
    return notes


def common_shift(fit: Fit, unknowns: Unknowns) -> str | None:
    """A current k times too large is fitted perfectly by k times the inertia, and reactances k times smaller."""
    places = [unknowns.place_of(name) for name in ("H", "xd1", "xq")]
    shifts = [
        sign * fit.theta[k] for k, sign in zip(places, (1, -1, -1), strict=True) if k >= 0 and fit.fitted[k]
    ]
    least = 0.2 + unknowns.doubt[places].mean() / 2
    if len(shifts) > 1 and abs(np.sign(shifts).sum()) == len(shifts) and np.abs(shifts).min() > least:
        return _wrong_base(float(np.exp(np.median(shifts))))
    return None


def remarks(fit: Fit, unknowns: Unknowns, rating: float) -> list[str]:
    """On values that a good fit should not be trusted for."""
    notes, leaders = [], unknowns.leaders
    if far := [
        leaders[k].key
        for k in np.flatnonzero(
            np.abs(fit.theta) > np.minimum(_SURPRISING * unknowns.doubt, 0.99 * unknowns.widest)
        )
    ]:
        notes.append(f"{listing(far)} moved far more than expected, and may be making up for something else.")
    places = {k for name in ("xd1", "xq1", "xd2") if (k := unknowns.place_of(name)) >= 0 and fit.fitted[k]}
    added = np.array([(leaders[k].shown(np.exp(fit.theta[k])) - leaders[k].shown()) * rating for k in places])
    if len(added) > 1 and added.min() > 0.05 and fit.theta[list(places)].max() > 0.25:
        notes.append(
            f"the reactances all grew by at least {added.min():.2f} pu on the unit's rating. "
            "If the PMU is beyond its transformer, give --high-side."
        )
    return notes
