"""The measurement update, and what a hypothesis learns from it of its parameters and its process noise."""

from __future__ import annotations

import math
from typing import Any

from cosim.common.compile import inlined, leaf
from cosim.common.loops import add
from cosim.common.types import Array
from cosim.estimation.filters.sequential import dot, measure
from cosim.estimation.models.slots import ED1, OMEGA
from cosim.estimation.models.terminals import IA, IM, VA, VM
from cosim.estimation.robust.hypothesis import COLOUR, ERROR, SLOTS, Hypothesis
from cosim.estimation.robust.measurement import Rows, straighten, total_slope
from cosim.estimation.robust.prediction import CURRENT
from cosim.estimation.robust.setting import LOOSEST, Scratch, Setting

WIDEST_THETA_STD = 0.3  # beyond it a model linear in θ means nothing
_LARGEST_THETA = 0.6  # so that no parameter changes its sign
_LOGISTIC = 1.702  # the normal distribution's quantile is nearly the logit over this
_VOLTAGE_DOUBT = 0.02  # pu·√s
_LARGEST_PERSISTENCE = 10.0  # standard deviations; one wild frame must not loosen the filter for seconds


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
        (_VOLTAGE_DOUBT + overload) ** 2 / s.dt,
    )
    rows.by_state[VM, COLOUR + VM] = rows.by_state[VM, ERROR] = 0.0


@inlined
def _excitation(s: Setting, k: int, account: Any, h: Hypothesis) -> float:
    """The weight of this frame as evidence on θ: near 1 in a swing, and near 0 at rest.

    At rest the sensitivities are only the echo of past noise, and a filter that heeds them invents information.
    """
    c, machine, departure = s.constants, s.machines[k], 0.0
    for axis in range(2):
        departure += (h.mean[CURRENT + axis] - account.usual_current[axis]) ** 2
        account.usual_current[axis] += (h.mean[CURRENT + axis] - account.usual_current[axis]) * min(
            s.dt / c.swing_time, 1.0
        )
    noise = machine.std[IM] ** 2 + (machine.std[VM] * machine.rating) ** 2
    account.swing = max(departure / noise, account.swing * math.exp(-s.dt / c.swing_time))
    return c.evidence * account.swing**2 / (account.swing**2 + c.least_swing**4)


@inlined
def _revise_prior(s: Setting, k: int, account: Any, h: Hypothesis, weight: float, scratch: Scratch) -> None:
    """Widen θ's prior to the errors that the data have shown, by MacKay's fixed point, and let old evidence fade."""
    c, p, stated, std = s.constants, len(h.theta), account.doubt, account.theta_std
    fading, determined = weight * s.dt / c.parameter_time, float(p)
    for j in range(p):
        add(h.theta_covariance[j], -fading, h.theta_covariance[j])
        h.theta_covariance[j, j] += fading * std**2
        determined -= h.theta_covariance[j, j] / std**2
    wanted = math.sqrt((dot(h.theta, h.theta) + c.prior_weight * stated**2) / (determined + c.prior_weight))
    wanted = min(max(wanted, stated), WIDEST_THETA_STD, 2 * std)
    if not 0.8 < wanted / std < 1.25:
        account.theta_std, slope = wanted, scratch.vectors[0, :p]
        slope[:] = 0.0
        for j in range(p):  # a change of prior is a measurement that θ is zero, of either sign of variance
            slope[j] = 1.0
            _correct_theta(h, slope, -h.theta[j], 1 / (wanted**-2 - std**-2), scratch.vectors[1, :p])
            slope[j] = 0.0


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
def _move_centre(s: Setting, k: int, account: Any, h: Hypothesis) -> None:
    """Linearise about the new θ from now on.

    At rest a wrong Xq is a wrong δ, and a swing fixes it only loosely. So Xq is left as it was given until the
    data speak against that. The band keeps all of the doubt.
    """
    xq, pull = s.machines[k].xq, 0.0
    if xq >= 0:
        mean, variance = h.theta[xq], h.theta_covariance[xq, xq]
        pull = (mean - thresholded(mean, variance, account.theta_std, s.constants.xq_is_right)) / variance
    for j in range(len(h.theta)):
        centre = min(max(h.theta[j] - pull * h.theta_covariance[xq, j], -_LARGEST_THETA), _LARGEST_THETA)
        add(h.mean, centre - h.centre[j], h.sensitivity[j])
        h.centre[j] = centre


@inlined
def _loosen(s: Setting, k: int, account: Any, h: Hypothesis, change: Array, variance: Array) -> None:
    """A right filter's corrections are white. Where they lean one way, that state gets more process noise."""
    c, loosest = s.constants, s.by_state[k, LOOSEST]
    kept, fade = math.exp(-s.dt / c.persistence_time), math.exp(-s.dt / c.looseness_time)
    account.unease = 0.0
    account.doubt = max(account.doubt * math.exp(-s.dt / c.parameter_time), s.machines[k].theta_std)
    for row in range(len(h.mean)):
        if loosest[row] > 0 and variance[row] > 0:
            lean = kept * h.persistence[row] + math.sqrt((1 - kept**2) / variance[row]) * change[row]
            h.persistence[row] = min(max(lean, -_LARGEST_PERSISTENCE), _LARGEST_PERSISTENCE)
            excess = max(h.persistence[row] ** 2 - c.chance, 0.0)
            h.looseness[row] = min(
                fade * h.looseness[row] + c.loosening * excess * variance[row], loosest[row]
            )
            if SLOTS + OMEGA <= row <= SLOTS + ED1:
                account.doubt = max(
                    account.doubt, c.doubt_when_loosest * math.sqrt(h.looseness[row] / loosest[row])
                )
            if row >= SLOTS:
                account.unease = max(account.unease, h.persistence[row] ** 2)


@leaf
def correct(
    s: Setting, k: int, account: Any, h: Hypothesis, true: Rows, rows: Rows, is_new: bool, scratch: Scratch
) -> None:
    """Take in the channels one at a time, which is exact because their noises are independent."""
    n, p, story = len(h.mean), len(h.theta), s.stories[account.story]
    junk = story.junk
    gain, change, variance = scratch.vectors[2, :n], scratch.vectors[3, :n], scratch.vectors[4, :n]
    slope, theta_gain = scratch.vectors[0, :p], scratch.vectors[1, :p]
    straighten(rows.value, rows.expected, story.wrong if is_new else junk)
    for row in range(4):
        rows.value[row] = math.nan if junk[row] else rows.value[row]
    weight = _excitation(s, k, account, h)
    if math.isnan(rows.value[VM]) and math.isnan(rows.value[VA]) and s.dt > 0:
        _hold_the_voltage(s, k, true, rows)
        weight = 0.0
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
            _correct_theta(h, slope, unexplained, total / weight, theta_gain)
        add(change, innovation / total, gain)
        for state in range(n):
            variance[state] += gain[state] ** 2 / total
        for j in range(p):
            add(h.sensitivity[j], -slope[j] / total, gain)
    add(h.mean, 1.0, change)
    _loosen(s, k, account, h, change, variance)
    if weight > 1e-3:
        _revise_prior(s, k, account, h, weight, scratch)
        _move_centre(s, k, account, h)
