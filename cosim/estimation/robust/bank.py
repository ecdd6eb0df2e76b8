"""One frame of the multiple-hypothesis filter: predict, branch, keep the likeliest, correct, and combine."""

from __future__ import annotations

import math
from typing import NamedTuple

from cosim.common.compile import by_reference, compiled, inlined, leaf
from cosim.common.loops import copy
from cosim.common.types import Array
from cosim.estimation.evidence.sensors import LEAST_ERROR
from cosim.estimation.filters.sequential import dot, times
from cosim.estimation.models.slots import DELTA, REPORTED
from cosim.estimation.models.terminals import IM, wrapped
from cosim.estimation.robust import branching
from cosim.estimation.robust.branching import JARRED, JUMPED, N_COURSES, SMOOTH
from cosim.estimation.robust.correction import correct
from cosim.estimation.robust.hypothesis import SLOTS, Hypothesis, row_length, view
from cosim.estimation.robust.measurement import as_told, linearise, rows_view
from cosim.estimation.robust.prediction import predict
from cosim.estimation.robust.setting import Scratch, Setting
from cosim.estimation.robust.stories import REPLACED, SOUND, STEADY

KEPT = 6  # hypotheses a machine, at most


class Banks(NamedTuple):
    """Each machine's hypotheses, best first: (machine, KEPT) and (machine, KEPT, row)."""

    accounts: Array
    rows: Array


class Tree(NamedTuple):
    """One machine's branches at one frame."""

    accounts: Array  # by parent
    priors: Array  # (parent, course, row)
    true: Array  # (parent, course, row): their linearisations
    told: Array
    branches: Array  # by story


class Result(NamedTuple):
    mean: Array  # (machine, slot)
    variance: Array
    doubt: Array  # (machine, channel): the chance that it is bad
    misfit: Array
    strained: Array


@leaf
def _grow(s: Setting, k: int, parent: int, tree: Tree, n: int, p: int, scratch: Scratch) -> None:
    """Predict one hypothesis, and offer its branches."""
    account, before = tree.accounts[parent], scratch.vectors[7, :n]
    story, told = s.stories[account.story], by_reference(rows_view(tree.told, n, p))
    smooth, true = (
        by_reference(view(tree.priors[parent, SMOOTH], n, p)),
        by_reference(rows_view(tree.true[parent, SMOOTH], n, p)),
    )
    predict(s, k, smooth, before, scratch)
    linearise(s, k, smooth, true, scratch)
    branching.expect(s, k, story, smooth, true, told, scratch)
    density, squares = branching.judge(s, k, story, False, told, scratch)
    if not branching.may_branch(s, k, account, squares):
        branch = tree.branches[SOUND]
        if account.score + density > branch.score:
            branch.score, branch.misfit, branch.parent, branch.course = (
                account.score + density,
                squares,
                parent,
                SMOOTH,
            )
        return
    branching.offer_stories(
        s, k, tree.accounts, parent, SMOOTH, 0.0, smooth, true, told, tree.branches, scratch
    )
    for course in range(JUMPED, N_COURSES):
        is_in_doubt = account.story != SOUND or s.machines[k].offer_odds > 0
        if squares < s.constants.surprise and not (course >= branching.JOLTED and is_in_doubt):
            continue
        copy(tree.priors[parent, course][: row_length(n, p)], tree.priors[parent, SMOOTH])
        h, own = (
            by_reference(view(tree.priors[parent, course], n, p)),
            by_reference(rows_view(tree.true[parent, course], n, p)),
        )
        as_told(s.machines[k], story, smooth, true, told)
        cost = branching.take_course(s, k, course, account, h, before, true, told, scratch)
        if cost < math.inf:
            linearise(s, k, h, own, scratch)
            branching.offer_stories(
                s, k, tree.accounts, parent, course, cost, h, own, told, tree.branches, scratch
            )


@inlined
def _best(branches: Array) -> int:
    best = 0
    for index in range(len(branches)):
        if branches[index].score > branches[best].score:
            best = index
    return best


@leaf
def _prune(s: Setting, k: int, tree: Tree, banks: Banks, n: int, p: int, scratch: Scratch) -> None:
    """The likeliest branches become the machine's hypotheses, and take in the frame.

    That all is well is always among them, so that no sensor is blamed for longer than the data go on saying so.
    """
    machine, told, top = (
        s.machines[k],
        by_reference(rows_view(tree.told, n, p)),
        tree.branches[_best(tree.branches)].score,
    )
    machine.hypotheses, sound = 0, tree.branches[SOUND]
    if sound.score > -math.inf:
        sound.score = max(sound.score, top - s.constants.benefit_of_doubt)
    while machine.hypotheses < KEPT:
        index = SOUND if machine.hypotheses == KEPT - 1 and sound.score > -math.inf else _best(tree.branches)
        branch, story = tree.branches[index], s.stories[index]
        if not branch.score > top - s.constants.margin:
            return
        row = banks.rows[k, machine.hypotheses]
        copy(row[: row_length(n, p)], tree.priors[branch.parent, branch.course])
        banks.accounts[k, machine.hypotheses] = tree.accounts[branch.parent]
        account, h = banks.accounts[k, machine.hypotheses], by_reference(view(row, n, p))
        true = by_reference(rows_view(tree.true[branch.parent, branch.course], n, p))
        is_new = story.fault != s.stories[account.story].fault
        if is_new:
            as_told(machine, s.stories[SOUND], h, true, told)
            branching.begin_error(s, k, story, h, true, told)
        account.story, account.score, account.misfit = index, branch.score - top, branch.misfit
        account.credit = machine.offer_odds if story.kind == REPLACED else 0.0
        account.since_jump = 0.0 if branch.course in (JUMPED, JARRED) else account.since_jump + s.dt
        as_told(machine, story, h, true, told)
        correct(s, k, account, h, true, told, is_new and story.kind >= STEADY, scratch)
        branching.note_trouble(s, k, account)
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


@leaf
def _combine(s: Setting, k: int, banks: Banks, n: int, p: int, out: Result, scratch: Scratch) -> None:
    """The hypotheses' weighted mean. Its variance is the best one's, and their scatter."""
    machine, best, total = s.machines[k], by_reference(view(banks.rows[k, 0], n, p)), 0.0
    for j in range(machine.hypotheses):
        total += math.exp(banks.accounts[k, j].score)
    for slot in range(n - SLOTS):
        out.mean[k, slot] = best.mean[SLOTS + slot]
        out.variance[k, slot] = _variance(best, SLOTS + slot, scratch) if slot < REPORTED else 0.0
    unforeseen = banks.accounts[k, 0].doubt - machine.theta_std
    out.variance[k, DELTA] += (s.constants.angle_doubt * unforeseen) ** 2 + machine.transformer_std**2
    for j in range(machine.hypotheses):
        account, h = banks.accounts[k, j], by_reference(view(banks.rows[k, j], n, p))
        weight, story = math.exp(account.score) / total, s.stories[account.story]
        for slot in range(n - SLOTS):
            apart = h.mean[SLOTS + slot] - best.mean[SLOTS + slot]
            out.mean[k, slot] += weight * apart
            out.variance[k, slot] += weight * apart**2
        for row in range(4):
            is_bad = story.junk[row] > 0 or (story.wrong[row] > 0 and branching.is_evident(machine, h, row))
            if story.kind == REPLACED and row >= IM:
                is_bad |= abs(wrapped(machine.offer[row - IM] - machine.value[row])) > max(
                    4 * machine.offer_std[row - IM], LEAST_ERROR * (machine.offer[0] if row == IM else 1.0)
                )
            out.doubt[k, row] += weight * is_bad
    out.strained[k] = banks.accounts[k, 0].theta_std > max(
        s.constants.strain * machine.theta_std, s.constants.least_strain
    )
    story, used = s.stories[banks.accounts[k, 0].story], 0
    for row in range(4):
        used += math.isfinite(machine.value[row]) and not story.junk[row]
    out.misfit[k] = banks.accounts[k, 0].misfit / used if used else math.nan


@leaf
def _step(s: Setting, banks: Banks, tree: Tree, out: Result, scratch: Scratch) -> None:
    for k in range(len(s.machines)):
        machine = s.machines[k]
        n, p = SLOTS + s.units[k].width, machine.parameters
        branching.note_lone_jumps(s, k)
        for index in range(len(tree.branches)):
            tree.branches[index].score = -math.inf
        for parent in range(machine.hypotheses):
            tree.accounts[parent] = banks.accounts[k, parent]
            copy(tree.priors[parent, SMOOTH][: row_length(n, p)], banks.rows[k, parent])
            _grow(s, k, parent, tree, n, p, scratch)
        _prune(s, k, tree, banks, n, p, scratch)
        if machine.hypotheses:
            _combine(s, k, banks, n, p, out, scratch)


@compiled
def step(s: Setting, banks: Banks, tree: Tree, out: Result, scratch: Scratch) -> None:
    """A machine is left with no hypothesis if none can be computed."""
    _step(by_reference(s), by_reference(banks), by_reference(tree), by_reference(out), by_reference(scratch))
