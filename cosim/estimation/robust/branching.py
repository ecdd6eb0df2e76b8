"""The branches of a hypothesis at one frame: what the grid did in the step, and the fault mode of the samples."""

from __future__ import annotations

import math
from typing import Any

import numpy as np

from cosim.common.compile import inlined, leaf
from cosim.common.rows import copy
from cosim.common.types import Array
from cosim.common.vectors import matrix
from cosim.estimation.evidence.sensors import JUMP, LEAST_ERROR, SIGNIFICANT
from cosim.estimation.models.slots import DELTA, EQ1
from cosim.estimation.models.terminals import IA, IM, VA, VM, to_rotor
from cosim.estimation.robust.fault_modes import DRIFTING, NO_FAULT, PSEUDO, STEADY, UNKNOWN_EFD, UNKNOWN_TM
from cosim.estimation.robust.hypothesis import COLOUR, DRIFT, ERROR, SLOTS, Hypothesis, forget
from cosim.estimation.robust.measurement import Rows, expected_spread, likelihood, under_mode
from cosim.estimation.robust.prediction import CURRENT, add_jump
from cosim.estimation.robust.setting import MOST_NOISE, RESET_NOISE, Scratch, Setting

# The transitions of the state in a step:
(
    SMOOTH,
    JUMPED,  # the current did
    MISMATCHED,  # and E'q did not follow as the model says: X'd or Efd is another
    SUBTRANSIENT,  # and the voltage has an error besides, which dies away as a damper's does
    FIELD,  # the current was smooth, and Efd was not the model's
    RESET,  # the state is not where the filter believed
    TURNED,  # δ has followed a drifting clock, which the network now shows
    N_TRANSITIONS,
) = range(8)
_LARGEST_JUMP = 30.0  # rated currents
_LONGEST_UNSEEN = 10.0  # frames

# The best branch that ends in each mode.
BRANCH = np.dtype([("score", float), ("misfit", float), ("parent", np.int64), ("transition", np.int64)])


@inlined
def _innovation(rows: Rows, row: int) -> float:
    return rows.value[row] if math.isfinite(rows.value[row]) else 0.0


@inlined
def _implied_jump(
    s: Setting, k: int, mode: Any, h: Hypothesis, true: Rows, rows: Rows
) -> tuple[float, float]:
    """In Id and Iq: by the current if that is trusted, and otherwise by the voltage through the stator."""
    unit, delta = s.units[k], h.mean[SLOTS + DELTA]
    by_current = math.isfinite(rows.value[IM] + rows.value[IA]) and not (mode.outlier[IM] or mode.outlier[IA])
    row = IM if by_current else VM
    size = true.value[row] + _innovation(rows, row) / (1 + h.mean[ERROR] * mode.wrong[row])
    d, q = to_rotor(size, true.value[row + 1] + _innovation(rows, row + 1), delta)
    if by_current:
        return d - h.mean[CURRENT], q - h.mean[CURRENT + 1]
    was_d, was_q = to_rotor(true.value[VM], true.value[VA], delta)
    return (was_q - q) / unit.x_d, (d - was_d) / unit.x_q


@leaf
def take_transition(
    s: Setting,
    k: int,
    transition: int,
    track: Any,
    h: Hypothesis,
    before: Array,
    true: Rows,
    rows: Rows,
    scratch: Scratch,
) -> float:
    """Change a smooth prediction into one that took this transition. Returns its penalty."""
    c, mode, traits = s.constants, s.modes[track.mode], s.by_state[k]
    if transition <= SUBTRANSIENT:
        jump_d, jump_q = _implied_jump(s, k, mode, h, true, rows)
        size = math.hypot(jump_d, jump_q)
        if not size < _LARGEST_JUMP * s.machines[k].rating:
            return math.inf
        add_jump(s, k, h, before, jump_d, jump_q, min(1 + track.unseen, _LONGEST_UNSEEN), scratch)
        penalty = c.next_jump_penalty if track.since_jump < c.transient_time + s.window else c.jump_penalty
        if transition == JUMPED:
            return penalty
        machine, row = s.machines[k], SLOTS + EQ1
        variance = (c.mismatch * machine.reactances[0] * size) ** 2
        h.covariance[row, row] += variance
        h.added_noise[row] = min(
            h.added_noise[row] + variance * s.dt / c.transient_time, traits[MOST_NOISE, row]
        )
        if transition == MISMATCHED:
            return penalty + c.model_penalty
        for channel in (VM, VA):
            variance = (2 * c.mismatch * machine.reactances[1] * jump_q / machine.std[channel]) ** 2
            h.covariance[COLOUR + channel, COLOUR + channel] += variance
            h.added_noise[COLOUR + channel] += variance
        return penalty + 1.5 * c.model_penalty
    along, across = _innovation(rows, VM), _innovation(rows, VA)
    if transition == FIELD:  # E'q takes up the voltage's innovation, now and until the added noise fades
        size = min(along**2 + across**2, 4 * traits[MOST_NOISE, SLOTS + EQ1])
        # A wrong exciter shows after an event. In a calm grid, the first such frame is as rare as a jump.
        is_first = h.added_noise[SLOTS + EQ1] < size / 100 and track.since_jump > 10 * c.swing_time
        h.covariance[SLOTS + EQ1, SLOTS + EQ1] += size
        h.added_noise[SLOTS + EQ1] += size
        return c.jump_penalty if is_first else c.model_penalty
    is_shown = s.machines[k].pseudo_odds > 0 and mode.kind != PSEUDO
    if transition == TURNED:
        h.covariance[SLOTS + DELTA, SLOTS + DELTA] += across**2
        return 0.0 if is_shown else math.inf
    scale = max(across**2 / traits[RESET_NOISE, SLOTS + DELTA], 1.0)
    for row in range(len(h.mean)):
        h.covariance[row, row] += traits[RESET_NOISE, row] * (
            scale if row == SLOTS + DELTA else min(scale, 10.0)
        )
    # A filter that has lacked data, or has followed a drift that the network now shows, may well be elsewhere.
    is_adrift = track.unseen > 0 or is_shown
    return c.reset_penalty + (c.model_penalty - c.reset_penalty) * (1.0 if is_adrift else track.trouble)


@inlined
def _onset_variance(machine: Any, mode: Any, innovation: Array, row: int) -> float:
    """Of a new error. Its size has no scale of its own, so that of the innovation stands in."""
    return (innovation[row] ** 2 if mode.kind == STEADY else 0.0) + (3 * machine.std[row]) ** 2


@leaf
def begin_error(s: Setting, k: int, mode: Any, h: Hypothesis, true: Rows, healthy: Rows) -> None:
    """Set the error states for a mode whose fault is new. `healthy` are the rows without any."""
    for state in range(ERROR, SLOTS):
        forget(h, state, 0.0)
    for row in range(4):
        if mode.wrong[row]:
            part, size = row % 2, 1.0 if row % 2 else true.value[row]
            h.covariance[ERROR + part, ERROR + part] = (
                _onset_variance(s.machines[k], mode, healthy.value, row) / size**2
            )
            h.covariance[DRIFT + part, DRIFT + part] = s.constants.drift_rate**2 * (mode.kind == DRIFTING)


@inlined
def is_evident(machine: Any, h: Hypothesis, row: int) -> bool:
    """Whether the error that a hypothesis puts on this channel stands out from its noise."""
    size = 1.0 if row % 2 else abs(machine.value[row])
    return abs(h.mean[ERROR + row % 2]) * size > max(SIGNIFICANT * machine.std[row], LEAST_ERROR * size)


@inlined
def _penalty_now(s: Setting, k: int, track: Any, h: Hypothesis, old: Any, new: Any) -> float:
    """What this frame adds to the table's penalty for passing from one mode to another."""
    c, machine, is_new, penalty = s.constants, s.machines[k], new.fault != old.fault, track.credit
    if new.kind == PSEUDO:
        if not machine.pseudo_std[0] > 0:
            return math.inf
        penalty -= machine.pseudo_odds * (1 + c.parity_weight)
        # It is to be judged by how well it fits, and not by how precise it is.
        for row in range(IM, IA + 1 if machine.pseudo_odds > 0 else 0):
            if math.isfinite(machine.value[row]) and not new.outlier[row]:
                penalty -= math.log(machine.pseudo_std[row - IM] / machine.std[row])
    if (is_new and new.kind >= STEADY) or (new.has_outlier and not old.has_outlier):
        penalty += c.event_penalty * machine.event
    if is_new and new.kind == DRIFTING and track.worst_trend < c.chance:
        return math.inf
    penalty += c.drift_penalty * (new.kind == DRIFTING)
    for row in range(4):
        is_blamed = new.outlier[row] or (is_new and new.wrong[row])
        if is_blamed and math.isnan(machine.value[row]) and not (new.outlier[row] and old.outlier[row]):
            return math.inf
        if new.outlier[row] and math.isfinite(machine.value[row]):
            penalty += c.outlier_penalty - c.lone_jump_credit * machine.lone_jump[row // 2]
        # A phasor's own jump outweighs the network, which several bad PMUs can deceive.
        if (
            is_blamed
            and not old.outlier[row]
            and machine.consistent[row]
            and machine.lone_jump[row // 2] < 0.5
        ):
            penalty += c.consistent_penalty
        if new.wrong[row] and not is_new and not is_evident(machine, h, row):
            penalty += c.idle_penalty
    return penalty


@leaf
def expect(s: Setting, k: int, mode: Any, h: Hypothesis, true: Rows, rows: Rows, scratch: Scratch) -> None:
    """Fill `rows`, and `scratch.spread`, for the fault in this mode."""
    under_mode(s.machines[k], mode, h, true, rows)
    expected_spread(h, rows, scratch.spread, scratch)


@leaf
def judge(s: Setting, k: int, mode: Any, is_new: bool, rows: Rows, scratch: Scratch) -> tuple[float, float]:
    """A mode's log density, and its squared innovation. If its error `is_new`, `rows` is that of no fault."""
    spread = matrix(scratch.matrices[0], 4, 4)
    for row in range(4):
        copy(spread[row], scratch.spread[row])
        if is_new and mode.wrong[row]:
            spread[row, row] += _onset_variance(s.machines[k], mode, rows.value, row)
    blamed = mode.wrong if is_new else mode.outlier
    return likelihood(s.machines[k], mode.outlier, blamed, rows, spread, s.constants.freedom, scratch)


@leaf
def score_modes(
    s: Setting,
    k: int,
    tracks: Array,
    parent: int,
    transition: int,
    penalty: float,
    h: Hypothesis,
    true: Rows,
    rows: Rows,
    branches: Array,
    scratch: Scratch,
) -> None:
    """Score every mode that may follow on this transition, and keep each that beats the best so far."""
    track, modes = tracks[parent], s.modes
    old, rows_of = modes[track.mode], -1
    for index in range(len(modes)):
        new, total = modes[index], penalty + s.penalties[track.mode, index]
        if transition == TURNED and new.kind != PSEUDO:
            continue
        if total < math.inf:
            total += _penalty_now(s, k, track, h, old, new)
        if not total < math.inf or (transition >= MISMATCHED and new.kind >= STEADY):
            continue
        is_new = new.kind >= STEADY and new.fault != old.fault
        basis = modes[NO_FAULT] if is_new else new
        if basis.fault != rows_of:
            expect(s, k, basis, h, true, rows, scratch)
            rows_of = basis.fault
        density, squares = judge(s, k, new, is_new, rows, scratch)
        if track.score - total + density > branches[index].score:
            branch = branches[index]
            branch.score, branch.misfit, branch.parent, branch.transition = (
                track.score - total + density,
                squares,
                parent,
                transition,
            )


@inlined
def note_lone_jumps(s: Setting, k: int) -> None:
    """A real event moves both phasors, though a small one moves the voltage by less than its noise."""
    machine = s.machines[k]
    moves = math.hypot(machine.moved[VM], machine.moved[VA]), math.hypot(machine.moved[IM], machine.moved[IA])
    is_event = min(moves) > JUMP
    machine.event = 1.0 if is_event else machine.event * math.exp(-s.dt / (s.constants.swing_time + s.window))
    current = math.hypot(
        machine.moved[IM] * machine.std[IM], machine.moved[IA] * machine.std[IA] * machine.value[IM]
    )
    is_hidden = machine.reactances[0] * current < (moves[0] + JUMP / 2) * machine.std[VM]
    for phasor in range(2):
        is_alone = moves[phasor] > JUMP and moves[1 - phasor] < JUMP / 2 and not (phasor and is_hidden)
        faded = machine.lone_jump[phasor] * math.exp(-s.dt / s.constants.lone_jump_time)
        machine.lone_jump[phasor] = max(faded, is_alone * (1 - machine.event) ** 2)


@inlined
def note_gaps(s: Setting, k: int, track: Any) -> None:
    values, mode = s.machines[k].value, s.modes[track.mode]
    is_unseen = math.isnan(values[VA]) and math.isnan(values[IA]) and mode.kind != PSEUDO
    track.unseen = track.unseen + 1 if is_unseen else 0.0
    is_troubled = (
        track.mode != NO_FAULT or track.worst_trend > s.constants.surprise or math.isnan(values.sum())
    )
    track.trouble += (is_troubled - track.trouble) * min(s.dt / s.constants.swing_time, 1.0)


@inlined
def may_branch(s: Setting, k: int, track: Any, squares: float) -> bool:
    """Whether any mode but its own could come near. Mostly none can, and the bank is one filter."""
    has_pseudo, mode = s.machines[k].pseudo_std[0] > 0, s.modes[track.mode]
    if track.score < 0 and UNKNOWN_EFD <= mode.kind <= UNKNOWN_TM and not mode.has_outlier:
        return not squares < s.constants.surprise  # while it trails, the leader tries the others
    return (
        track.mode != NO_FAULT
        or has_pseudo
        or track.worst_trend >= s.constants.chance
        or not squares < s.constants.surprise
    )
