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
    wander: float = 0.025  # of its rate, in rated currents a second in √s
    jump_pace: float = 0.2  # of a jump, by which the current may move again in the next step
    smear: float = 0.1  # of a jump: a current that moved so far in the step before comes through a window
    sharp_share: float = 0.1  # of a jump's noise, that is left when its timing is a state
    mismatch: float = 0.25  # of X'd: its error behind a jump that does not fit
    transient_time: float = 0.12  # s: the length of a fault, and of any error's trend
    swing_time: float = 0.5  # s in which a swing, and the process noise that it called for, are forgotten
    # A penalty is a negative log prior: an event with a penalty of 7 has a chance of e⁻⁷ in each frame.
    jump_penalty: float = 7.0
    next_jump_penalty: float = 3.0  # within `transient_time` of the last
    model_penalty: float = 3.5  # the field, or the reactances behind a jump, are not the model's
    reset_penalty: float = 22.0  # the state is not where a filter that has fitted well believes
    consistent_penalty: float = 12.0  # a channel is bad, though the network bears it out
    event_penalty: float = 10.0  # a channel goes bad just as both phasors jump
    outlier_penalty: float = 2.0  # in each frame, for each channel that is an outlier
    lone_jump_credit: float = 2.3  # less, for a phasor that has jumped while the other did not
    lone_jump_time: float = 5.0  # s in which that fades
    idle_penalty: float = 0.3  # in each frame, for an error that is no larger than the noise
    parity_weight: float = 0.1  # the share of the network's log odds that counts again in each frame
    drift_rate: float = 0.05  # of a drifting error, a second
    drift_penalty: float = 0.15  # in each frame; a change of set-point fits a drift well, and is commoner
    # The tests.
    freedom: float = (
        12.0  # of the Student's t that modes are judged by, since the noise is known only roughly
    )
    surprise: float = 12.0  # the χ² beyond which a filter branches
    refutation: float = 18.0  # and beyond which a parameter's prior is refuted
    margin: float = 13.0  # the log odds against a hypothesis at which it is dropped
    # Learning the process noise.
    step_error: float = 0.004  # of each state's predicted change
    chance: float = 8.0  # the squared trend that chance accounts for
    noise_gain: float = 0.15  # of the corrections' variance, for each unit beyond that
    unknown_input: float = 5.0  # the noise of an unknown input, over the most that can be learnt so
    ceiling: float = 3.0  # pu: how far any exciter's Efd may be from the model's in a fault
    deep_dip: float = 0.2  # pu of voltage, at which half of that is allowed for
    # Learning the parameters.
    least_swing: float = 15.0  # standard deviations of the current's noise; below it they are left alone
    evidence: float = 0.5  # the weight of a frame in a full swing; linearising overstates what it shows
    fidelity: float = 0.012  # the error of any model's voltage, as a share of X'd times the current's swing
    parameter_time: float = 20.0  # s of swinging in which what was learnt fades
    xq_is_right: float = 0.9  # the prior chance of that


# Rows of Setting.by_state.
(
    PROCESS_NOISE,  # a variance for this step
    JUMP_NOISE,  # more, for each pu² of a jump in the current
    MOST_NOISE,  # the most that may be added, or zero
    RESET_NOISE,
    FORCED_FACTOR,  # what `faults` do to the prediction
    FORCED_OFFSET,
    N_TRAITS,
) = range(7)

MACHINE = np.dtype(
    [
        ("parameters", np.int64),
        ("own_parameters", np.int64),  # the first so many are the machine's, and the rest its controls'
        ("xq", np.int64),  # its place among them, or -1
        ("hypotheses", np.int64),
        *(
            (name, float)
            for name in (
                "rating",
                "rated_speed",
                "usual_voltage",
                "field_time",
                "theta_std",
                "transformer_std",
            )
        ),
        ("reactances", float, 2),  # X'd and X'q
        # This frame's samples, by channel.
        *((name, float, 4) for name in ("value", "std", "correlation", "density", "moved")),
        ("event", float),  # 1 when both phasors have just jumped, and fading
        ("lone_jump", float, 2),  # by phasor: 1 when it has just jumped alone, and fading
        ("consistent", np.uint8, 4),  # with the network
        # The current as the network reconstructs it, unless `pseudo_std` is zero, and its log odds for that.
        *((name, float, 2) for name in ("pseudo", "pseudo_std")),
        ("pseudo_odds", float),
    ],
    align=True,
)


SLOPE = np.dtype([("parameter", np.int64), ("constant", np.int64), ("slope", float)])


class Setting(NamedTuple):
    constants: Constants
    tables: Tables
    units: Array  # their records
    machines: Array
    by_state: Array  # (machine, N_TRAITS, state)
    speed_limit: Array  # (machine, slot)
    by_parameter: Array  # (machine, entry): the derivatives of the constants by θ, as SLOPE
    modes: Array
    penalties: Array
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
