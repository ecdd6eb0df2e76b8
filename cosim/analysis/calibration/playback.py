"""How far an event is from a model, when the voltage that drives the model is as noisy as the current.

The true voltage, the first state and the instant of each jump are unknown too. For given parameters an iterated
smoother finds them, and the whitened innovations of its filter are the residuals: their squares add up to the
least weighted change to both phasors that the model would follow exactly (total least squares).
"""

from __future__ import annotations

from collections.abc import Callable
from dataclasses import dataclass

import numpy as np

from cosim.analysis.calibration import smoothing, stepping
from cosim.analysis.calibration.driven import Driven
from cosim.analysis.calibration.smoothing import Filtered, System
from cosim.analysis.calibration.stepping import AT_END, AT_START, INSTANT, N_INPUTS, Model
from cosim.analysis.calibration.unknowns import Unknowns
from cosim.common.types import Array
from cosim.estimation.models.slots import DELTA, OMEGA

N_ERRORS = 2  # columns after the parameters': the fixed errors of gain and phase between the two transformers
_INSTANT_STD = 0.3  # of a uniform instant
_LEAST_UNREST = 3e-4
_UNREST_SPEED = 0.01  # pu for a change of one rating in the power
_ANGLE_DRIFT, _UNSEEN_TURN = 0.002, 0.2  # of an integrated frequency: rad in √s, and rad at a jump
_SHARP_SLACK = 3.0  # times the usual, just after a large jump
_ABSURD = 1e6  # of a state or a slope
_OUTLYING = 25.0  # the squared error of a frame, over its variance, beyond which its weight falls
# The noises of an interval: the next voltage's, the path's between the frames, the instant's and the reference's.
_NEXT, _PATH, _WHEN, _TURN, _N_NOISES = slice(0, 2), slice(2, 4), 4, 5, 6


@dataclass(frozen=True, eq=False)
class Course:
    """What is taken to have happened."""

    states: Array  # (frame, slot)
    voltage: Array  # (frame, 2)
    instant: Array  # (interval,)
    turns: Array  # (interval,): what an integrated frequency has gained on the true angle


@dataclass(frozen=True, eq=False)
class Linear:
    """The problem about one θ and course. Its columns: the residual, and the slopes by `places` and the errors."""

    theta: Array
    places: Array
    course: Course
    system: System
    filtered: Filtered

    @property
    def white(self) -> Array:
        return self.filtered.white.reshape(-1, self.filtered.white.shape[2])


def _gained(turns: Array) -> Array:
    """(frame, 2): by a voltage's magnitude and angle."""
    return np.outer(np.append(0.0, np.cumsum(turns)), [0, 1])


class Playback:
    """`slack` is the current, in pu, that the model is not expected to follow. `width` widens a frame's noise."""

    def __init__(self, driven: Driven, unknowns: Unknowns) -> None:
        self.driven, self.event, self._unknowns = driven, driven.event, unknowns
        self.slack, self.width = 0.0, np.ones(len(self.event.time))
        self.has_current = np.isfinite(self.event.current)
        self._looseness = np.where(self.event.is_sharp, _SHARP_SLACK, 1.0)
        drift = _ANGLE_DRIFT * np.sqrt(np.diff(self.event.time)) + _UNSEEN_TURN * self.event.jumps
        self._turn_std = drift * self.event.by_frequency

    def _stably(
        self, theta: Array, places: Array, work: Callable[[Model], tuple[Array, Array]]
    ) -> tuple[Array, Array]:
        """New values can make a model stiffer than the step that suited the given ones."""
        model = self.driven.model(self._unknowns, theta, places)
        for finer in (1, 3, 9):
            result = work(model._replace(longest_step=model.longest_step / finer))
            if (np.abs(result[0]) < _ABSURD).all():
                break
        return result

    def played(
        self,
        theta: Array,
        course: Course | None = None,
        gains: Array | None = None,
        error: Array | None = None,
    ) -> tuple[Course, Array]:
        """Plain playback of the measured voltage, and the power that it gives for each of the current's `gains`.

        From a `course` it takes the instants of the jumps, what an integrated angle missed, and the voltage where
        that is missing or bad. `error` is added to the voltage.
        """
        event, voltage, instant = self.event, self.event.polar[:, :2], np.full(len(self.event.jumps), 0.5)
        turns = course.turns * (event.near_jump > 0) if course else np.zeros(len(instant))
        if course:
            is_sound, instant = np.isfinite(event.voltage) & (self.width == 1), course.instant
            voltage = np.where(is_sound[:, None], voltage, course.voltage + _gained(course.turns))
            voltage -= _gained(turns)
        voltage, offset = (
            (voltage, np.zeros(2)) if error is None else (voltage + error, error[event.opening].mean(axis=0))
        )
        drive = self.driven.drive(voltage, instant)[0]
        starts = self.driven.starts(
            self._unknowns, theta, drive, np.ones(1) if gains is None else gains, offset
        )
        states, current = self._stably(theta, np.zeros(0), lambda model: stepping.play(model, drive, starts))
        power = voltage[:, 0] * np.exp(1j * voltage[:, 1]) * current.T.conj()
        return Course(states, voltage, instant, turns), power

    def _noises(self) -> tuple[Array, Array, Array]:
        """By frame: a root of V's covariance; the share of V's error that is in I's; and what whitens the rest."""
        event, scale = self.event, self.event.noise_scale * self.width[:, None]
        root, missing = np.linalg.cholesky(event.noise), np.isnan(event.voltage)[:, None, None]
        own = np.where(
            missing, event.voltage_doubt[:, None, None] * np.eye(2), scale[:, :2, None] * root[:2, :2]
        )
        share = np.where(
            missing,
            0.0,
            scale[:, 2:, None] * (root[2:, :2] @ np.linalg.inv(root[:2, :2])) / scale[:, None, :2],
        )
        values, vectors = np.linalg.eigh(root[2:, 2:] @ root[2:, 2:].T)
        deviation = np.sqrt(
            values * scale[:, 2:] ** 2 + (self.slack * self.width * self._looseness)[:, None] ** 2
        )
        return own, share, vectors.T * (self.has_current[:, None] / deviation)[:, :, None]

    def _start(self, theta: Array, places: Array, course: Course, root: Array) -> tuple[Array, Array]:
        """At rest on the first phasors, or as near to that as the event's opening shows."""
        states, event, count = self.driven.states, self.event, 1 + len(places)
        rest = self.driven.at_rest(self._unknowns, theta, places, course.voltage[0], event.start[1])[
            :, states
        ]
        slopes, n = rest[1:].T, len(states)
        by_voltage = np.vstack([slopes[:, -4:-2], np.eye(2)])
        start = np.zeros((n + 2, count + N_ERRORS))
        start[:n, 0], start[:n, 1:count] = rest[0] - course.states[0, states], slopes[:, :-4]
        start[:, 0] += by_voltage @ (event.polar[0, :2] - course.voltage[0])
        unrest = 3 * event.unrest + _LEAST_UNREST
        loose = unrest * np.abs(slopes[:, -4:] * [0.1, 0.0, event.rating, event.rating]).max(axis=1)
        opening = max(event.time[event.opening][-1] - event.time[0], 2 * (event.time[1] - event.time[0]))
        loose[states == OMEGA] = (
            _UNREST_SPEED * unrest + 3 * root[1, 1] / opening / self.driven.record["omega0"]
        )
        loose[states == DELTA] = unrest
        spread = np.hstack(
            [
                by_voltage @ root,
                np.pad((2 * event.power_noise + unrest * event.rating) * slopes[:, -2:], ((0, 2), (0, 0))),
                np.eye(n + 2, n) * loose,
            ]
        )
        return start, spread @ spread.T

    def linearise(self, theta: Array, places: Array, course: Course) -> Linear:
        """The state is the departure from the course: of the unit's states, and of the true voltage."""
        event, states = self.event, self.driven.states
        drive, path_doubt = self.driven.drive(course.voltage, course.instant)
        following, current = self._stably(
            theta, places, lambda model: stepping.linearise(model, drive, course.states)
        )
        n, count = len(states), 1 + len(places)
        by_input, (root, share, whiten) = following[:, :, 1 + n : 1 + n + N_INPUTS], self._noises()
        gained = _gained(course.turns)
        measured = event.polar[:, :2] - gained - course.voltage

        transition, push = (
            np.zeros((len(following), n + 2, n + 2)),
            np.zeros((len(following), n + 2, count + N_ERRORS)),
        )
        transition[:, :n] = following[:, :, 1 : 1 + n + AT_END]
        by_next = np.concatenate(
            [by_input[:, :, AT_END:INSTANT], np.broadcast_to(np.eye(2), (len(push), 2, 2))], axis=1
        )
        push[:, :n, 0] = following[:, :, 0] - course.states[1:, states]
        push[:, :n, 0] += by_input[:, :, INSTANT] * np.nan_to_num(0.5 - drive.instant)[:, None]
        push[:, :, :1] += by_next @ measured[1:, :, None]
        push[:, :n, 1:count] = following[:, :, 1 + n + N_INPUTS :]
        spread = np.zeros((len(push), n + 2, _N_NOISES))
        spread[:, :, _NEXT], spread[:, :n, _WHEN] = by_next @ root[1:], _INSTANT_STD * by_input[:, :, INSTANT]
        spread[:, :n, _PATH] = (
            by_input[:, :, AT_START:AT_END] + by_input[:, :, AT_END:INSTANT]
        ) * path_doubt[:, None]
        # A turn takes back the voltage's angle in its interval, and then advances the reference of δ as much.
        by_turn = (states == DELTA) - by_input[:, :, AT_END + 1]
        spread[:, :n, _TURN] = by_turn * self._turn_std[:, None]
        push[:, :n, 0] -= by_turn * course.turns[:, None]

        turned = current * np.exp(1j * (gained[:, 1] - event.polar[:, 3]))[:, None]
        errors = -turned[:, :1] * [1, 1j]
        seen = np.column_stack(
            [np.nan_to_num(np.abs(event.current)) - turned[:, 0], -turned[:, 1 + n + N_INPUTS :], errors]
        )
        seen, sensing = (
            np.stack([each.real, each.imag], axis=1) for each in (seen, turned[:, 1 : 1 + n + AT_END])
        )
        seen[:, :, :1] -= share @ measured[:, :, None]
        sensing[:, :, n:] -= share
        system = System(
            *self._start(theta, places, course, root[0]),
            transition,
            push,
            spread,
            whiten @ sensing,
            whiten @ seen,
        )
        return Linear(theta, places, course, system, smoothing.run_filter(system))

    def _smoothed(self, linear: Linear, theta: Array) -> tuple[Array, Array, Array]:
        weights = np.concatenate([[1.0], (theta - linear.theta)[linear.places], np.zeros(N_ERRORS)])
        return weights, *smoothing.smooth(linear.system, linear.filtered, weights)

    def course(self, linear: Linear, theta: Array) -> Course:
        """The likeliest for this θ, as far as the linear problem can tell."""
        old, (_, change, noises), n = linear.course, self._smoothed(linear, theta), len(self.driven.states)
        states = old.states.copy()
        states[:, self.driven.states] += change[:, :n]
        turns = self._turn_std * noises[:, _TURN]
        gained = _gained(turns - old.turns)
        states[:, DELTA] -= gained[:, 1]
        voltage = old.voltage + change[:, n:] - gained
        return Course(states, voltage, 0.5 + _INSTANT_STD * noises[:, _WHEN], turns)

    def reweigh(self, linear: Linear) -> None:
        """A frame that is far out gets a noise as large as its error, so that it hardly counts."""
        weights, change, noises = self._smoothed(linear, linear.theta)
        left = linear.system.seen @ weights - np.einsum("kij,kj->ki", linear.system.sensing, change)
        squares = (
            (left**2).sum(axis=1) + np.append(0.0, (noises[:, _NEXT] ** 2).sum(axis=1))
        ) * self.width**2
        self.width = np.where(squares > _OUTLYING, np.minimum(squares / _OUTLYING, np.sqrt(squares)), 1.0)

    def excess(self, linear: Linear) -> float:
        """The variance of the current, in pu², that the innovations have beyond what is allowed for, or short of it."""
        filtered, known = linear.filtered, self.has_current
        whiten = np.linalg.norm(self._noises()[2][known], axis=2)
        precision = (whiten * self._looseness[known, None] / filtered.deviation[known]) ** 2
        squares = np.minimum(filtered.white[known, :, 0] ** 2, _OUTLYING)
        return float((squares.mean() - 1) / precision.mean())
