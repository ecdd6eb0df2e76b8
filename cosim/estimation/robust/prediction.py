"""The time update. The terminal current is a smooth unknown, so that both phasors are measurements."""

from __future__ import annotations

import numpy as np

from cosim.common.compile import inlined, leaf
from cosim.common.rows import add, copy
from cosim.common.runge_kutta import steps_of
from cosim.common.types import Array
from cosim.common.vectors import matrix
from cosim.devices import playback
from cosim.estimation.filters.sequential import propagate
from cosim.estimation.models.slots import DELTA, I_D, I_Q
from cosim.estimation.robust.hypothesis import BEND, COLOUR, DRIFT, ERROR, RATE, SLOTS, Hypothesis
from cosim.estimation.robust.setting import (
    FORCED_FACTOR,
    FORCED_OFFSET,
    JUMP_NOISE,
    MOST_NOISE,
    PROCESS_NOISE,
    Scratch,
    Setting,
)

CURRENT = SLOTS + I_D


@inlined
def _first_by_theta(h: Hypothesis) -> int:
    """Of the points. Noise and errors do not reach the machine, and get none."""
    return 1 + len(h.mean) - (SLOTS - COLOUR)


@inlined
def _room(s: Setting, h: Hypothesis, count: int, scratch: Scratch) -> tuple[Array, Array]:
    """For this many points, and their work."""
    return matrix(scratch.points, count, len(h.mean)), matrix(scratch.work, s.tables.height, count)


@leaf
def _set_constants(
    s: Setting, k: int, h: Hypothesis, work: Array, has_slopes: bool, scratch: Scratch
) -> None:
    """Those at the hypothesis's centre."""
    copy(scratch.constants, s.tables.constants[k])
    for entry in s.by_parameter[k]:
        scratch.constants[entry.constant] += entry.slope * h.centre[entry.parameter]
    playback.set_constants(s.tables, k, scratch.constants, work, has_slopes)


@leaf
def prepare(s: Setting, k: int, h: Hypothesis, scratch: Scratch) -> None:
    """Put the constants and their derivatives in the work, for `predict` and `linearise`. `add_jump` spoils them."""
    first = _first_by_theta(h)
    work = _room(s, h, first + len(h.theta), scratch)[1]
    _set_constants(s, k, h, work, True, scratch)
    for entry in s.by_parameter[k]:
        work[s.tables.units[k].variables + entry.constant, first + entry.parameter] += entry.slope


@leaf
def seed(s: Setting, h: Hypothesis, scratch: Scratch, follow: bool) -> tuple[Array, Array]:
    """Points that hold the mean, its derivatives by each state, and those by θ, which the state may `follow`.

    They come with their work.
    """
    first = _first_by_theta(h)
    points, work = _room(s, h, first + len(h.theta), scratch)
    scratch.points[: first * len(h.mean) if follow else points.size] = 0.0
    copy(points[0], h.mean)
    for point in range(1, first):
        points[point, state_of(point)] = 1.0
    for j in range(len(h.theta) if follow else 0):
        copy(points[first + j], h.sensitivity[j])
    return points, work


@inlined
def state_of(point: int) -> int:
    return point - 1 if point <= COLOUR else point - 1 + SLOTS - COLOUR


@inlined
def _swing_frequency(s: Setting) -> float:
    """Slow frames cannot follow a fast oscillation, and a model of one would ring."""
    return min(s.constants.swing_frequency, s.constants.most_turn / max(s.dt, 1e-9))


@leaf
def _advance(s: Setting, k: int, points: Array, work: Array, has_slopes: bool) -> None:
    """What is not played back is linear, so it holds for points and for derivatives alike."""
    dt, c, pitch = s.dt, s.constants, _swing_frequency(s)
    playback.load(s.tables, k, points[:, SLOTS:], work, has_slopes)
    for j in range(len(points)):
        x = points[j]
        work[playback.DURATION, j] = 0.0 if has_slopes and j else dt
        for axis in range(2):
            work[playback.CHANGE + axis, j] = x[RATE + axis] * dt
            work[playback.BEND + axis, j] = x[BEND + axis] * dt**2
            x[RATE + axis] += x[BEND + axis] * dt
            pulled = x[BEND + axis] - pitch**2 * x[RATE + axis] * dt
            x[BEND + axis] = pulled / (1 + 2 * c.swing_damping * pitch * dt)
            x[ERROR + axis] += x[DRIFT + axis] * dt
        for channel in range(4):
            x[COLOUR + channel] *= s.machines[k].correlation[channel]
    playback.play(s.tables, k, work, has_slopes, steps_of(s.units[k].longest_step, dt))
    playback.work_out(s.tables, k, work, has_slopes, playback.ACTING)
    playback.store(s.tables, k, points[:, SLOTS:], work, has_slopes)


@leaf
def _propagate(s: Setting, k: int, h: Hypothesis, points: Array, scratch: Scratch) -> None:
    """P = F·P·Fᵀ, and the new sensitivities, from the points as they have moved."""
    n, first = len(h.mean), len(points) - len(h.theta)
    slopes, product = matrix(scratch.matrices[0], n, n), matrix(scratch.matrices[1], n, n)
    scratch.matrices[0, : n * n] = 0.0
    for point in range(1, first):
        moved, state = points[point], np.uint64(state_of(point))
        for row in range(np.uint64(n)):
            slopes[row, state] = moved[row]
    for channel in range(4):
        slopes[COLOUR + channel, COLOUR + channel] = s.machines[k].correlation[channel]
    for part in range(2):
        slopes[ERROR + part, ERROR + part] = slopes[DRIFT + part, DRIFT + part] = 1.0
        slopes[ERROR + part, DRIFT + part] = s.dt
    propagate(h.covariance, slopes, product)
    for j in range(len(h.theta)):
        copy(h.sensitivity[j], points[first + j])


@inlined
def _add_integrated(
    h: Hypothesis, chain: tuple[int, int, int], length: int, density: float, dt: float
) -> None:
    """White noise drives the last of the first `length` states, each of which is the derivative of the one before."""
    for i in range(length):
        for j in range(length):
            first, second = length - 1 - i, length - 1 - j  # how often each is integrated
            order = first + second + 1
            h.covariance[chain[i], chain[j]] += density * dt**order / (order * max(first, 1) * max(second, 1))


@inlined
def _add_process_noise(s: Setting, k: int, h: Hypothesis, before: Array) -> None:
    c, machine, traits = s.constants, s.machines[k], s.by_state[k]
    for row in range(len(h.mean)):
        h.covariance[row, row] += traits[PROCESS_NOISE, row] + h.added_noise[row]
    for row in range(SLOTS + DELTA + 1, len(h.mean)):
        h.covariance[row, row] += (c.step_error * (h.mean[row] - before[row])) ** 2
    for channel in range(4):
        h.covariance[COLOUR + channel, COLOUR + channel] += 1 - machine.correlation[channel] ** 2
    jerk, pitch = 0.0, _swing_frequency(s)
    for axis in range(2):
        jerk += (pitch**2 * h.mean[RATE + axis]) ** 2 + (pitch * h.mean[BEND + axis]) ** 2
    for axis in range(2):
        _add_integrated(h, (CURRENT + axis, RATE + axis, BEND + axis), 3, jerk / 2 * c.transient_time, s.dt)
        _add_integrated(
            h, (CURRENT + axis, RATE + axis, BEND + axis), 2, (c.wander * machine.rating) ** 2, s.dt
        )


@inlined
def free_input(s: Setting, k: int, h: Hypothesis, own: int, set_point: int) -> None:
    for slot in (own, set_point):
        row = SLOTS + slot
        h.covariance[row, row] += s.constants.unknown_input**2 * s.by_state[k, MOST_NOISE, row]


@inlined
def _distrust_the_impossible(s: Setting, k: int, h: Hypothesis, before: Array) -> None:
    """A state predicted to move faster than a machine can stays where it was, less certainly."""
    for row in range(SLOTS, len(h.mean)):
        limit = s.speed_limit[k, row - SLOTS]
        if abs(h.mean[row] - before[row]) > 2 * limit:
            h.mean[row] = before[row]
            h.covariance[row, row] += (limit / 10) ** 2


@leaf
def predict(s: Setting, k: int, h: Hypothesis, before: Array, scratch: Scratch) -> None:
    """Move machine k's hypothesis on by a step, on a current that does not jump. `before` gets its old mean."""
    copy(before, h.mean)
    points, work = seed(s, h, scratch, True)
    _advance(s, k, points, work, True)
    _propagate(s, k, h, points, scratch)
    for row in range(len(h.mean)):
        h.mean[row] = points[0, row] * s.by_state[k, FORCED_FACTOR, row] + s.by_state[k, FORCED_OFFSET, row]
    _distrust_the_impossible(s, k, h, before)
    _add_process_noise(s, k, h, before)


@leaf
def add_jump(
    s: Setting,
    k: int,
    h: Hypothesis,
    before: Array,
    jump_d: float,
    jump_q: float,
    steps: float,
    scratch: Scratch,
) -> None:
    """Turn a prediction into one in which the current jumped by about this much, at some instant of the last `steps`.

    A jump at a uniformly random instant has half the effect of one at the start, with a variance of 1/12.
    """
    n, size = len(h.mean), jump_d**2 + jump_q**2
    points, work = _room(s, h, 2, scratch)
    _set_constants(s, k, h, work, False, scratch)
    copy(points[0], before)
    copy(points[1], before)
    points[1, SLOTS + I_D] += jump_d
    points[1, SLOTS + I_Q] += jump_q
    _advance(s, k, points, work, False)
    effect = points[1]
    add(effect, -1.0, points[0])
    effect[CURRENT] = effect[CURRENT + 1] = 0.0
    for row in range(SLOTS, n):
        effect[row] *= steps**2 if row == SLOTS + DELTA else steps
    add(h.mean, 0.5, effect)
    # A current that was moving fast already has been smeared by a window, which leaves no instant in doubt.
    earlier = (before[RATE] ** 2 + before[RATE + 1] ** 2) * (s.dt / s.constants.smear) ** 2
    sharpness = size / (size + earlier + 1e-30)
    h.mean[SLOTS + DELTA] -= effect[SLOTS + DELTA] / 6  # it is a second integral, so a third reaches it
    unmodelled = 1 - (1 - s.constants.sharp_share) * sharpness
    for row in range(n):
        add(h.covariance[row], sharpness * effect[row] / 12, effect)
        h.covariance[row, row] += s.by_state[k, JUMP_NOISE, row] * size * steps**2 * unmodelled
    h.mean[CURRENT] += jump_d
    h.mean[CURRENT + 1] += jump_q
    # 1/s, at which it may move on. With dampers it goes further, as the reactance grows from X"q to X'q.
    pace = (
        s.constants.jump_pace * (2 - min(s.units[k].x_q / s.machines[k].reactances[1], 1.0)) / max(s.dt, 1e-3)
    )
    for axis in range(2):
        h.covariance[CURRENT + axis, CURRENT + axis] += size
        h.covariance[RATE + axis, RATE + axis] += size * pace**2
        h.covariance[BEND + axis, BEND + axis] += size * (pace * s.constants.swing_frequency) ** 2
