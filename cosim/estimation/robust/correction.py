"""The measurement update, and what a hypothesis learns from it of its parameters and its process noise."""

from __future__ import annotations

import math
from typing import Any

import numpy as np

from cosim.common.compile import inlined, leaf
from cosim.common.rows import add, add_outer, copy, dot
from cosim.common.types import Array
from cosim.common.vectors import matrix
from cosim.estimation.evidence.sensors import SIGNIFICANT
from cosim.estimation.filters.sequential import measure
from cosim.estimation.models.machine import VOLTAGE_DOUBT
from cosim.estimation.models.priors import DAMPER_TIME
from cosim.estimation.models.slots import EQ1, OMEGA
from cosim.estimation.models.terminals import IA, IM, VA, VM
from cosim.estimation.robust.fault_modes import DRIFTING
from cosim.estimation.robust.hypothesis import COLOUR, ERROR, SLOTS, Hypothesis
from cosim.estimation.robust.measurement import Rows, straighten, total_slope
from cosim.estimation.robust.prediction import CURRENT
from cosim.estimation.robust.setting import MOST_NOISE, Scratch, Setting

WIDEST_THETA_STD = 0.2  # of a parameter whose prior is refuted; beyond it a model linear in θ means nothing
_LOGISTIC = 1.702  # the normal distribution's quantile is nearly the logit over this
_CERTAIN, _LARGEST_EXPONENT = math.exp(50), 700.0  # odds, and what keeps them finite
_LARGEST_TREND = 10.0  # standard deviations; one wild frame must not add noise for seconds


@inlined
def _correct_theta(h: Hypothesis, slope: Array, innovation: float, variance: float, gain: Array) -> None:
    """By one scalar measurement of slope·θ."""
    total = measure(h.theta_covariance, slope, variance, gain)
    add(h.theta, innovation / total, gain)


@inlined
def _hold_the_voltage(s: Setting, k: int, true: Rows, rows: Rows) -> None:
    """With no voltage the model would run away. That |V| stays near its usual value is enough to hold it.

    It does so more loosely, the further the current is beyond its rating.
    """
    machine = s.machines[k]
    overload = max(true.value[IM] - machine.rating, 0.0) * s.units[k].x_d
    rows.value[VM], rows.noise[VM] = (
        machine.usual_voltage - true.value[VM],
        (VOLTAGE_DOUBT + overload) ** 2 / s.dt,
    )
    rows.by_state[VM, COLOUR + VM] = rows.by_state[VM, ERROR] = 0.0


@inlined
def _excitation(s: Setting, k: int, track: Any, h: Hypothesis) -> float:
    """The weight of this frame as evidence on θ: near 1 in a swing, and near 0 at rest.

    At rest the sensitivities are only the echo of past noise, and a filter that heeds them invents information.
    """
    c, machine, departure = s.constants, s.machines[k], 0.0
    for axis in range(2):
        departure += (h.mean[CURRENT + axis] - track.usual_current[axis]) ** 2
        track.usual_current[axis] += (h.mean[CURRENT + axis] - track.usual_current[axis]) * min(
            s.dt / c.swing_time, 1.0
        )
    track.swing = max(departure, track.swing * math.exp(-s.dt / c.swing_time))
    least = c.least_swing**2 * (machine.std[IM] ** 2 + (machine.std[VM] * machine.rating) ** 2)
    return c.evidence * track.swing**2 / (track.swing**2 + least**2)


@inlined
def standard_score(h: Hypothesis, j: int) -> float:
    """A parameter's estimate, over the standard deviation that it would have if its prior were right."""
    variance = h.prior_std[j] ** 2 - h.theta_covariance[j, j]
    return h.theta[j] / math.sqrt(variance) if variance > 1e-9 * h.prior_std[j] ** 2 else 0.0


@inlined
def _revise_prior(s: Setting, k: int, h: Hypothesis, weight: float, scratch: Scratch) -> None:
    """Let old evidence fade, and free the parameter whose prior the data refute most clearly, if they refute any."""
    c, p = s.constants, len(h.theta)
    fading, worst, most = weight * s.dt / c.parameter_time, -1, c.refutation
    for j in range(p):
        add(h.theta_covariance[j], -fading, h.theta_covariance[j])
        h.theta_covariance[j, j] += fading * h.prior_std[j] ** 2
        squared = standard_score(h, j) ** 2
        if squared > most and h.prior_std[j] < WIDEST_THETA_STD and j != s.machines[k].xq:
            worst, most = j, squared
    if worst >= 0:  # a change of prior is a measurement that θ is zero, with a negative variance
        slope = scratch.vectors[0, :p]
        slope[:] = 0.0
        slope[worst], variance = 1.0, 1 / (WIDEST_THETA_STD**-2 - h.prior_std[worst] ** -2)
        _correct_theta(h, slope, -h.theta[worst], variance, scratch.vectors[1, :p])
        h.prior_std[worst] = WIDEST_THETA_STD


@inlined
def thresholded(mean: float, variance: float, prior_std: float, chance: float) -> float:
    """The posterior median of a value that is zero by this prior `chance`, and otherwise normal about zero.

    `mean` and `variance` are its posterior's under the normal prior alone. The odds on zero are the
    Savage-Dickey ratio, and the median stays at zero until the data speak against that (Johnstone and Silverman).
    """
    std = math.sqrt(variance)
    odds = chance / (1 - chance) * prior_std / std * math.exp(-(mean**2) / (2 * variance))
    if not odds < 1:
        return 0.0
    return math.copysign(max(abs(mean) - std * math.log((1 + odds) / (1 - odds)) / _LOGISTIC, 0.0), mean)


@inlined
def _odds(squares: float, narrowing: float) -> float:
    """On an error, from the estimate's χ² and its posterior variance over its prior one."""
    return min(math.exp(min(squares / 2, _LARGEST_EXPONENT)) * math.sqrt(narrowing), _CERTAIN)


@inlined
def _chance_of_error(h: Hypothesis, scratch: Scratch) -> float:
    """That the case's parameters are off, all of them or a single one, which at first is as likely as not.

    The odds on θ = 0 are its posterior density there over its prior one (the Savage-Dickey ratio).
    """
    p, squares, narrowing, single = len(h.theta), 0.0, 1.0, 0.0
    left, spread = scratch.vectors[0, :p], matrix(scratch.matrices[0], p, p)
    copy(left, h.theta)
    for j in range(p):
        copy(spread[j], h.theta_covariance[j])
        variance = max(spread[j, j], 1e-30)
        single += _odds(left[j] ** 2 / variance, variance / h.prior_std[j] ** 2) / p
    for j in range(p):
        variance = max(spread[j, j], 1e-30)
        squares, narrowing = squares + left[j] ** 2 / variance, narrowing * variance / h.prior_std[j] ** 2
        for other in range(np.uint64(j + 1), np.uint64(p)):
            gain = spread[j, other] / variance
            left[other] -= gain * left[j]
            add(spread[other], -gain, spread[j])
    odds = (_odds(squares, narrowing) + single) / 2
    return odds / (1 + odds)


@inlined
def _move_centre(s: Setting, k: int, track: Any, h: Hypothesis) -> None:
    """Linearise about the new θ from now on.

    At rest a wrong Xq is a wrong δ, and a swing fixes it only loosely. So Xq is left as it was given until the
    data speak against that, and also if they speak against the machine's model as a whole. The band
    keeps all of its variance.
    """
    xq, pull, largest = s.machines[k].xq, 0.0, 3 * WIDEST_THETA_STD  # so that no parameter changes its sign
    for j in range(s.machines[k].own_parameters):
        allowed = SIGNIFICANT * (s.machines[k].theta_std + math.sqrt(abs(h.theta_covariance[j, j])))
        track.strain = max(track.strain, abs(h.theta[j]) - allowed)
    if xq >= 0:
        mean, variance = h.theta[xq], h.theta_covariance[xq, xq]
        kept = (
            0.0 if track.strain > 0 else thresholded(mean, variance, h.prior_std[xq], s.constants.xq_is_right)
        )
        pull = (mean - kept) / variance
    for j in range(len(h.theta)):
        centre = min(max(h.theta[j] - pull * h.theta_covariance[xq, j], -largest), largest)
        add(h.mean, centre - h.centre[j], h.sensitivity[j])
        h.centre[j] = centre


@inlined
def _adapt_noise(s: Setting, k: int, track: Any, h: Hypothesis, change: Array, variance: Array) -> None:
    """A right filter's corrections are white. Where they have a trend, that state gets more process noise."""
    c, most = s.constants, s.by_state[k, MOST_NOISE]
    kept, fade = math.exp(-s.dt / c.transient_time), math.exp(-s.dt / c.swing_time)
    track.worst_trend = 0.0
    for row in (VM, VA):
        h.added_noise[COLOUR + row] *= math.exp(-s.dt / DAMPER_TIME)
    for row in range(len(h.mean)):
        if most[row] > 0 and variance[row] > 0:
            trend = kept * h.trend[row] + math.sqrt((1 - kept**2) / variance[row]) * change[row]
            h.trend[row] = min(max(trend, -_LARGEST_TREND), _LARGEST_TREND)
            more = c.noise_gain * max(h.trend[row] ** 2 - c.chance, 0.0) * variance[row]
            h.added_noise[row] = min(fade * h.added_noise[row] + more, most[row])
            if row >= SLOTS:
                # A trend is blamed on a sensor or on the model. With both, any state would fit.
                h.added_noise[row] *= s.modes[track.mode].kind != DRIFTING
                track.worst_trend = max(track.worst_trend, h.trend[row] ** 2)
    for part, slot in enumerate((EQ1, OMEGA)):
        track.unexplained[part] = fade * track.unexplained[part] + change[SLOTS + slot] / c.swing_time
    track.strain = max(track.strain - WIDEST_THETA_STD * s.dt / c.parameter_time, 0.0)


@inlined
def _add_forcing_noise(s: Setting, k: int, h: Hypothesis, voltage: float) -> None:
    """Exciters differ most when a fault drives them to their ceilings, and too briefly for that to be learnt."""
    c, machine, row = s.constants, s.machines[k], SLOTS + EQ1
    depth = (max(machine.usual_voltage - voltage, 0.0) / c.deep_dip) ** 4
    h.covariance[row, row] += (c.ceiling * depth / (1 + depth) * s.dt / machine.field_time) ** 2


@leaf
def correct(
    s: Setting, k: int, track: Any, h: Hypothesis, true: Rows, rows: Rows, is_new: bool, scratch: Scratch
) -> None:
    """Take in the channels one at a time, which is exact because their noises are independent."""
    n, p, mode = len(h.mean), len(h.theta), s.modes[track.mode]
    outlier = mode.outlier
    gain, change, variance = scratch.vectors[2, :n], scratch.vectors[3, :n], scratch.vectors[4, :n]
    slope, theta_gain = scratch.vectors[0, :p], scratch.vectors[1, :p]
    straighten(rows.value, rows.expected, mode.wrong if is_new else outlier)
    for row in range(4):
        rows.value[row] = math.nan if outlier[row] else rows.value[row]
    weight = _excitation(s, k, track, h)
    if math.isnan(rows.value[VM]) and math.isnan(rows.value[VA]) and s.dt > 0:
        _hold_the_voltage(s, k, true, rows)
        weight = 0.0
    model_error = (s.constants.fidelity * s.units[k].x_d) ** 2 * track.swing
    # The step was linearised about the predicted current. Far from that it says little of θ, and the
    # voltage has an error that would otherwise be taken for one of δ and ω.
    unforeseen = rows.value[IM] ** 2 + (true.value[IM] * rows.value[IA]) ** 2
    if unforeseen > 0 and not is_new:
        model_error += s.units[k].x_d ** 2 * unforeseen
        along = (s.constants.fidelity * s.units[k].x_d) ** 2 * unforeseen
        rows.noise[VM] += along
        rows.noise[VA] += along / max(true.value[VM] ** 2, along)
    change[:] = 0.0
    variance[:] = 0.0
    for row in (IM, IA, VM, VA):
        if math.isnan(rows.value[row]):
            continue
        total = measure(h.covariance, rows.by_state[row], rows.noise[row], gain)
        innovation = rows.value[row] - dot(rows.by_state[row], change)
        total_slope(h, rows, row, slope)
        if weight > 1e-3:
            unexplained = innovation - dot(slope, h.theta) + dot(slope, h.centre)
            _correct_theta(h, slope, unexplained, total / weight + model_error, theta_gain)
        add(change, innovation / total, gain)
        for state in range(np.uint64(n)):
            variance[state] += gain[state] ** 2 / total
        add_outer(h.sensitivity, -1 / total, slope, gain)
    add(h.mean, 1.0, change)
    _adapt_noise(s, k, track, h, change, variance)
    _add_forcing_noise(s, k, h, true.value[VM])
    if weight > 1e-3:
        _revise_prior(s, k, h, weight, scratch)
        _move_centre(s, k, track, h)
        track.case_is_wrong = _chance_of_error(h, scratch)
