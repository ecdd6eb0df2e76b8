"""One frame of the multiple-hypothesis filter: predict, branch, keep the likeliest, correct, and combine."""

from __future__ import annotations

import math
from typing import NamedTuple

from cosim.common.compile import by_reference, compiled, inlined, leaf
from cosim.common.rows import add, copy, dot, times
from cosim.common.types import Array
from cosim.estimation.evidence.sensors import LEAST_ERROR, SIGNIFICANT
from cosim.estimation.models.machine import LOST
from cosim.estimation.models.slots import DELTA, EFD, EQ1, OMEGA, P_REF, REPORTED, TURBINE, V_REF
from cosim.estimation.models.terminals import IM, wrapped
from cosim.estimation.robust import branching
from cosim.estimation.robust.branching import JUMPED, N_TRANSITIONS, RESET, SMOOTH, SUBTRANSIENT
from cosim.estimation.robust.correction import WIDEST_THETA_STD, correct, standard_score
from cosim.estimation.robust.fault_modes import INPUTS_MOVE, NO_FAULT, PSEUDO, STEADY, UNKNOWN_EFD, UNKNOWN_TM
from cosim.estimation.robust.hypothesis import SLOTS, Hypothesis, row_length, view
from cosim.estimation.robust.measurement import linearise, rows_view, under_mode
from cosim.estimation.robust.prediction import free_input, predict, prepare
from cosim.estimation.robust.setting import Scratch, Setting

KEPT = 6  # hypotheses a machine, at most
_ANGLE_BY_STRAIN = 0.3  # rad, about what a relative error of Xq does to δ at full load


class Banks(NamedTuple):
    """Each machine's hypotheses, best first: (machine, KEPT) and (machine, KEPT, row)."""

    tracks: Array
    rows: Array


class Tree(NamedTuple):
    """One machine's branches at one frame."""

    tracks: Array  # by parent
    priors: Array  # (parent, transition, row)
    true: Array  # (parent, transition, row): their linearisations
    rows: Array
    branches: Array  # by mode


class Result(NamedTuple):
    mean: Array  # (machine, slot)
    variance: Array
    bad: Array  # (machine, channel): the chance that it is bad
    misfit: Array
    strain: Array  # the relative error of its own model, beyond what was stated
    unexplained: Array  # (machine, 2): the recent rates of E'q and ω, less the model's


@leaf
def _grow(s: Setting, k: int, parent: int, tree: Tree, n: int, p: int, scratch: Scratch) -> None:
    """Predict one hypothesis, and score its branches."""
    track, before = tree.tracks[parent], scratch.vectors[7, :n]
    mode, rows = s.modes[track.mode], by_reference(rows_view(tree.rows, n, p))
    smooth, true = (
        by_reference(view(tree.priors[parent, SMOOTH], n, p)),
        by_reference(rows_view(tree.true[parent, SMOOTH], n, p)),
    )
    if mode.kind == UNKNOWN_EFD:
        free_input(s, k, smooth, EFD, V_REF)
    if mode.kind == UNKNOWN_TM:
        free_input(s, k, smooth, TURBINE, P_REF)
    prepare(s, k, smooth, scratch)
    predict(s, k, smooth, before, scratch)
    linearise(s, k, smooth, true, scratch)
    branching.expect(s, k, mode, smooth, true, rows, scratch)
    density, squares = branching.judge(s, k, mode, False, rows, scratch)
    if not branching.may_branch(s, k, track, squares):
        branch = tree.branches[track.mode]
        if track.score + density > branch.score:
            branch.score, branch.misfit, branch.parent, branch.transition = (
                track.score + density,
                squares,
                parent,
                SMOOTH,
            )
        return
    branching.score_modes(s, k, tree.tracks, parent, SMOOTH, 0.0, smooth, true, rows, tree.branches, scratch)
    for transition in range(JUMPED, N_TRANSITIONS):
        is_suspect = track.mode != NO_FAULT or s.machines[k].pseudo_odds > 0
        if squares < s.constants.surprise and not (transition >= RESET and is_suspect):
            continue
        copy(tree.priors[parent, transition][: row_length(n, p)], tree.priors[parent, SMOOTH])
        h, own = (
            by_reference(view(tree.priors[parent, transition], n, p)),
            by_reference(rows_view(tree.true[parent, transition], n, p)),
        )
        under_mode(s.machines[k], mode, smooth, true, rows)
        penalty = branching.take_transition(s, k, transition, track, h, before, true, rows, scratch)
        if penalty < math.inf:
            prepare(s, k, h, scratch)
            linearise(s, k, h, own, scratch)
            branching.score_modes(
                s, k, tree.tracks, parent, transition, penalty, h, own, rows, tree.branches, scratch
            )


@inlined
def _best(branches: Array) -> int:
    best = 0
    for index in range(len(branches)):
        if branches[index].score > branches[best].score:
            best = index
    return best


@inlined
def _grown(tree: Tree) -> Tree:
    """Without the branches after the last that has a score. Mostly that is the first."""
    count = len(tree.branches)
    while count > 1 and tree.branches[count - 1].score == -math.inf:
        count -= 1
    return Tree(tree.tracks, tree.priors, tree.true, tree.rows, tree.branches[:count])


@leaf
def _drop_the_lost(tree: Tree, n: int, p: int, margin: float) -> None:
    """A branch that ignores the samples until it has lost δ predicts nothing. It yields to any that is near it."""
    branches, held, top = tree.branches, -math.inf, tree.branches[_best(tree.branches)].score
    for turn in range(2):
        for index in range(NO_FAULT + 1, len(branches)):
            branch = branches[index]
            if branch.score > top - margin:
                h = by_reference(view(tree.priors[branch.parent, branch.transition], n, p))
                if h.covariance[SLOTS + DELTA, SLOTS + DELTA] < LOST**2:
                    held = max(held, branch.score)
                elif turn and held > -math.inf:
                    branch.score = -math.inf


@inlined
def _drop_idle_inputs(s: Setting, branches: Array) -> None:
    """An unknown input that has only lost ground since it began would only linger. It can begin again."""
    least = branches[_best(branches)].score - INPUTS_MOVE - 1
    for index in range(len(branches)):
        if branches[index].score < least and UNKNOWN_EFD <= s.modes[index].kind <= UNKNOWN_TM:
            branches[index].score = -math.inf


@leaf
def _prune(s: Setting, k: int, tree: Tree, banks: Banks, n: int, p: int, scratch: Scratch) -> None:
    """The likeliest branches become the machine's hypotheses, and take in the frame.

    That all is well is always among them, so that no sensor is blamed for longer than the data go on saying so.
    """
    machine, rows, top = (
        s.machines[k],
        by_reference(rows_view(tree.rows, n, p)),
        tree.branches[_best(tree.branches)].score,
    )
    machine.hypotheses, healthy = 0, tree.branches[NO_FAULT]
    if healthy.score > -math.inf:
        healthy.score = max(healthy.score, top - s.constants.margin)
    while machine.hypotheses < KEPT:
        index = (
            NO_FAULT if machine.hypotheses == KEPT - 1 and healthy.score > -math.inf else _best(tree.branches)
        )
        branch, mode = tree.branches[index], s.modes[index]
        if not branch.score >= top - s.constants.margin > -math.inf:
            return
        row = banks.rows[k, machine.hypotheses]
        copy(row[: row_length(n, p)], tree.priors[branch.parent, branch.transition])
        banks.tracks[k, machine.hypotheses] = tree.tracks[branch.parent]
        track, h = banks.tracks[k, machine.hypotheses], by_reference(view(row, n, p))
        true = by_reference(rows_view(tree.true[branch.parent, branch.transition], n, p))
        is_new = mode.fault != s.modes[track.mode].fault
        if is_new:
            under_mode(machine, s.modes[NO_FAULT], h, true, rows)
            branching.begin_error(s, k, mode, h, true, rows)
        track.mode, track.score, track.misfit = index, branch.score - top, branch.misfit
        track.credit = machine.pseudo_odds if mode.kind == PSEUDO else 0.0
        track.since_jump = 0.0 if JUMPED <= branch.transition <= SUBTRANSIENT else track.since_jump + s.dt
        if branch.transition == SUBTRANSIENT:
            track.strain = max(track.strain, WIDEST_THETA_STD - machine.theta_std)
        under_mode(machine, mode, h, true, rows)
        correct(s, k, track, h, true, rows, is_new and mode.kind >= STEADY, scratch)
        branching.note_gaps(s, k, track)
        machine.hypotheses += 1
        branch.score = -math.inf


@inlined
def _variance(h: Hypothesis, state: int, scratch: Scratch) -> float:
    """Of one state about its mean, whatever θ is."""
    p, offset = len(h.theta), 0.0
    slope, spread = scratch.vectors[0, :p], scratch.vectors[1, :p]
    for j in range(p):
        slope[j] = h.sensitivity[j, state]
        offset += slope[j] * (h.theta[j] - h.centre[j])
    times(slope, h.theta_covariance, spread)
    return abs(h.covariance[state, state]) + dot(slope, spread) + offset**2


@inlined
def _clear(out: Result, k: int) -> None:
    out.mean[k] = out.variance[k] = out.misfit[k] = math.nan
    out.bad[k] = out.unexplained[k] = out.strain[k] = 0.0


@leaf
def _combine(s: Setting, k: int, banks: Banks, n: int, p: int, out: Result, scratch: Scratch) -> None:
    """The hypotheses' weighted mean. Its variance is the best one's, and their scatter."""
    machine, best, total = s.machines[k], by_reference(view(banks.rows[k, 0], n, p)), 0.0
    for j in range(machine.hypotheses):
        total += math.exp(banks.tracks[k, j].score)
    copy(out.mean[k, : n - SLOTS], best.mean[SLOTS:])
    for j in range(p):  # what was learnt counts as far as the case is likely to be wrong
        unlearnt = (banks.tracks[k, 0].case_is_wrong - 1) * best.centre[j]
        add(out.mean[k, : n - SLOTS], unlearnt, best.sensitivity[j, SLOTS:])
    for slot in range(n - SLOTS):
        out.variance[k, slot] = _variance(best, SLOTS + slot, scratch) if slot < REPORTED else 0.0
    out.strain[k] = banks.tracks[k, 0].strain
    # What it has taken for a wrong Xq may be another error of the model.
    bent = out.strain[k] + (abs(best.centre[machine.xq]) if machine.xq >= 0 else 0.0)
    out.variance[k, DELTA] += (_ANGLE_BY_STRAIN * bent) ** 2 + machine.transformer_std**2
    # A wrong X'q makes δ seem to swing with the current, and an unknown Tm can always account for that.
    error = out.strain[k] + s.constants.mismatch * (s.modes[banks.tracks[k, 0].mode].kind == UNKNOWN_TM)
    swinging = (error * machine.reactances[1]) ** 2 * banks.tracks[k, 0].swing / 2
    out.variance[k, DELTA] += swinging
    out.variance[k, OMEGA] += swinging * (s.constants.swing_frequency / machine.rated_speed) ** 2
    # What E'q has taken up is an error of Efd.
    out.variance[k, EFD] += (machine.field_time * banks.tracks[k, 0].unexplained[0]) ** 2
    copy(out.unexplained[k], banks.tracks[k, 0].unexplained)
    for j in range(machine.hypotheses):
        track, h = banks.tracks[k, j], by_reference(view(banks.rows[k, j], n, p))
        weight, mode = math.exp(track.score) / total, s.modes[track.mode]
        for slot in range(n - SLOTS):
            apart = h.mean[SLOTS + slot] - best.mean[SLOTS + slot]
            out.mean[k, slot] += weight * apart
            out.variance[k, slot] += weight * apart**2
        for row in range(4):
            is_bad = mode.outlier[row] > 0 or (mode.wrong[row] > 0 and branching.is_evident(machine, h, row))
            if mode.kind == PSEUDO and row >= IM:
                is_bad |= abs(wrapped(machine.pseudo[row - IM] - machine.value[row])) > max(
                    SIGNIFICANT * machine.pseudo_std[row - IM],
                    LEAST_ERROR * (machine.pseudo[0] if row == IM else 1.0),
                )
            out.bad[k, row] += weight * is_bad
    mode, used = s.modes[banks.tracks[k, 0].mode], 0
    for row in range(4):
        used += math.isfinite(machine.value[row]) and not mode.outlier[row]
    out.misfit[k] = banks.tracks[k, 0].misfit / used if used else math.nan


@inlined
def _doubt_the_mirror(h: Hypothesis) -> None:
    """δ + π with every flux reversed fits the phasors as well as δ does. A filter that ends there has lost δ."""
    if h.mean[SLOTS + EQ1] < 0:
        h.covariance[SLOTS + DELTA, SLOTS + DELTA] += LOST**2


@leaf
def _pool_xq(s: Setting, banks: Banks) -> None:
    """An error of the model that all machines share, such as saturation, shows too faintly in any one Xq.

    So their standard scores are summed (Stouffer). If that refutes the priors, no machine's model is trusted.
    """
    total, count = 0.0, 0
    for k in range(len(s.machines)):
        machine = s.machines[k]
        if machine.hypotheses and machine.xq >= 0:
            h = by_reference(view(banks.rows[k, 0], SLOTS + s.units[k].width, machine.parameters))
            score = standard_score(h, machine.xq)
            total, count = total + min(max(score, -SIGNIFICANT), SIGNIFICANT), count + 1
    if total**2 > s.constants.refutation * count:
        for k in range(len(s.machines)):
            for j in range(s.machines[k].hypotheses):
                track = banks.tracks[k, j]
                track.strain = max(track.strain, WIDEST_THETA_STD - s.machines[k].theta_std)


@leaf
def _step(s: Setting, banks: Banks, tree: Tree, out: Result, scratch: Scratch) -> None:
    for k in range(len(s.machines)):
        machine = s.machines[k]
        n, p = SLOTS + s.units[k].width, machine.parameters
        branching.note_lone_jumps(s, k)
        _clear(out, k)
        for index in range(len(tree.branches)):
            tree.branches[index].score = -math.inf
        for parent in range(machine.hypotheses):
            tree.tracks[parent] = banks.tracks[k, parent]
            copy(tree.priors[parent, SMOOTH][: row_length(n, p)], banks.rows[k, parent])
            _grow(s, k, parent, tree, n, p, scratch)
        grown = by_reference(_grown(tree))
        _drop_the_lost(grown, n, p, s.constants.margin)
        _drop_idle_inputs(s, grown.branches)
        _prune(s, k, grown, banks, n, p, scratch)
        if machine.hypotheses:
            _doubt_the_mirror(by_reference(view(banks.rows[k, 0], n, p)))
            _combine(s, k, banks, n, p, out, scratch)
    _pool_xq(s, banks)


@compiled
def step(s: Setting, banks: Banks, tree: Tree, out: Result, scratch: Scratch) -> None:
    """A machine is left with no hypothesis if none can be computed."""
    _step(by_reference(s), by_reference(banks), by_reference(tree), by_reference(out), by_reference(scratch))
