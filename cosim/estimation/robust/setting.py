"""What the bank's kernels are given: the method's constants, each machine's traits, and one frame's samples."""

from __future__ import annotations

from typing import NamedTuple

import numpy as np

from cosim.common.types import Array
from cosim.devices.playback import Tables


class Constants(NamedTuple):
    """They were set on the conditions of scripts/studies/study_robust.py, with seeds that it does not report."""

    # The current between jumps: a damped oscillation that noise drives.
    swing_frequency: float = 9.0  # rad/s
    most_turn: float = 0.4  # rad of it in one step
    swing_damping: float = 0.3
    jerk_time: float = 0.15  # s for which the oscillation mispredicts in one direction
    wander: float = 0.025  # of its rate, in rated currents a second in √s
    jump_pace: float = 0.25  # of a jump, by which the current may move again in the next step
    jump_bend: float = 9.0  # 1/s, at which that pace may change
    unseen_path: float = (
        100.0  # times a jump's process noise, for the doubt in a current that is not measured
    )
    freedom: float = (
        12.0  # of the Student's t that stories are judged by, since the noise is known only roughly
    )
    # Costs, as in `stories`.
    jump_cost: float = 7.0
    next_jump_cost: float = 3.0  # within `jump_time` of the last
    jump_time: float = 0.1  # s, beyond the PMU's window
    jar_cost: float = 4.0  # more, if the voltage did not follow as the reactances say
    jar_looseness: float = 0.1  # of that jump's variance, which each frame after it gets too
    jolt_cost: float = 22.0  # the state is not where the filter believes
    troubled_jolt_cost: float = (
        3.0  # the same, in a filter that has lacked data, distrusted it or fitted it badly
    )
    troubled_onset_cost: float = 6.0  # more, for such a filter to find a new error in a sensor
    trouble_onset: float = 0.3  # s in which it becomes one
    trouble_time: float = 0.7  # s in which that fades
    troubling_unease: float = 12.0
    turn_cost: float = 14.0  # both angles have a new reference
    vouched_cost: float = 12.0  # of blaming a channel that the network bears out
    still_vouched_cost: float = 2.0  # a frame, of going on with that
    offer_interest: float = (
        0.1  # the share of the network's odds on its offer that counts again in each frame
    )
    junk_cost: float = 1.0  # a frame, of each channel that is junk
    blind_cost: float = (
        0.3  # more for the voltage's, without which the machine is nearly blind and any story fits
    )
    second_fault_cost: float = 3.0  # more while the other phasor is blamed too
    caught_credit: float = 1.5  # less for a phasor that has just jumped while the other did not
    caught_time: float = 5.0  # s in which that fades
    event_cost: float = 10.0  # of blaming a sensor just as both phasors jump
    event_time: float = 0.15  # s in which that fades
    idle_cost: float = 0.3  # a frame, of an error that is no larger than the noise
    surprise: float = 12.0  # the squared innovation below which a sound filter does not branch
    margin: float = 14.0  # the log odds against a hypothesis at which it is dropped
    benefit_of_doubt: float = 12.0  # and the most that there can be against all being well
    drift_rate: float = 0.05  # of a drifting error, a second
    # Learning the process noise.
    step_error: float = 0.004  # of each state's predicted change
    persistence_time: float = 0.15  # s over which corrections are averaged
    chance: float = 7.0  # the squared persistence that chance accounts for
    loosening: float = 0.07  # of the corrections' variance, for each unit beyond that
    looseness_time: float = 0.6  # s in which it fades
    # Learning the parameters.
    least_swing: float = 15.0  # standard deviations of the current's noise; below it they are left alone
    evidence: float = 0.7  # the weight of a frame in a full swing; linearising overstates what it shows
    swing_time: float = 0.5  # s
    parameter_time: float = 20.0  # s of swinging in which what was learnt fades
    doubt_when_loosest: float = (
        0.2  # of every parameter, once a machine's state needs all the noise that it may have
    )
    angle_doubt: float = (
        0.3  # rad in the band for each unit of that, since the fault may not be in a parameter
    )
    prior_weight: float = 1.0  # the number of parameters that the stated doubt counts for
    strain: float = 2.5  # times the stated doubt, beyond which the model is said not to fit
    least_strain: float = 0.05  # and the least doubt at which it is
    xq_is_right: float = 0.8  # the prior chance of that


# Rows of Traits.by_state.
(
    PROCESS_NOISE,  # a variance for this step
    JUMP_NOISE,  # more, for each pu² of a jump in the current
    LOOSEST,  # the most that may be learnt, or zero
    JAR,  # and more again, if the reactances were not the model's
    JOLT,
    FORCED_FACTOR,  # what `faults` do to the prediction
    FORCED_OFFSET,
    N_TRAITS,
) = range(8)

MACHINE = np.dtype(
    [
        ("parameters", np.int64),
        ("xq", np.int64),  # its place among them, or -1
        ("hypotheses", np.int64),
        *((name, float) for name in ("rating", "usual_voltage", "theta_std", "transformer_std")),
        # This frame's samples, by channel.
        *((name, float, 4) for name in ("value", "std", "correlation", "density", "moved")),
        ("event", float),  # 1 when both phasors have just jumped, and fading
        ("caught", float, 2),  # by phasor: 1 when it has just jumped alone, and fading
        ("vouched", np.uint8, 4),
        # The current as the network would mend it, if `offer_std` is not zero, and the log odds that it gives that.
        *((name, float, 2) for name in ("offer", "offer_std")),
        ("offer_odds", float),
    ],
    align=True,
)


class Setting(NamedTuple):
    constants: Constants
    tables: Tables
    units: Array  # their records
    machines: Array
    by_state: Array  # (machine, N_TRAITS, state)
    speed_limit: Array  # (machine, slot)
    by_parameter: Array  # (machine, parameter, constant): the derivatives of the constants by θ
    stories: Array
    costs: Array
    dt: float
    window: float  # s from the start of a PMU's window to its end


class Scratch(NamedTuple):
    """Flat arrays, large enough for any machine."""

    work: Array
    constants: Array  # at the centre
    points: Array
    spread: Array  # (4, 4): the innovations' covariance
    matrices: Array  # (2, state²)
    vectors: Array  # (some, state or parameter)
