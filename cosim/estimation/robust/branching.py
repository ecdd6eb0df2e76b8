"""The branches of a hypothesis at one frame: what the grid did in the step, and the story of the samples."""

from __future__ import annotations

import math
from typing import Any

import numpy as np

from cosim.common.compile import inlined, leaf
from cosim.common.loops import copy
from cosim.common.types import Array
from cosim.estimation.evidence.sensors import JUMP, LEAST_ERROR
from cosim.estimation.models.slots import DELTA
from cosim.estimation.models.terminals import IA, IM, VA, VM, to_rotor
from cosim.estimation.robust.hypothesis import DRIFT, ERROR, SLOTS, Hypothesis, forget
from cosim.estimation.robust.measurement import Rows, as_told, expected_spread, likelihood
from cosim.estimation.robust.prediction import CURRENT, add_jump
from cosim.estimation.robust.setting import JAR, JOLT, LOOSEST, Scratch, Setting
from cosim.estimation.robust.stories import DRIFTING, NONE, REPLACED, SOUND, STEADY

# What happened in the step: nothing sudden; the current jumped; it did, behind other reactances than the
# model's; the state is not where the filter believed;
# or both angles took a new reference.
SMOOTH, JUMPED, JARRED, JOLTED, TURNED, N_COURSES = range(6)
_LARGEST_JUMP = 30.0  # rated currents
_LONGEST_UNSEEN = 10.0  # frames
_SIGNIFICANT = 2.5  # standard deviations of the noise
_UNEASY = 9.0  # the squared persistence beyond which a drift is entertained

# The best branch that ends in each story.
BRANCH = np.dtype([("score", float), ("misfit", float), ("parent", np.int64), ("course", np.int64)])


@inlined
def _innovation(rows: Rows, row: int) -> float:
    return rows.value[row] if math.isfinite(rows.value[row]) else 0.0


@inlined
def _implied_jump(
    s: Setting, k: int, story: Any, h: Hypothesis, true: Rows, told: Rows
) -> tuple[float, float]:
    """In Id and Iq: by the current if that is trusted, and otherwise by the voltage through the stator."""
    unit, delta = s.units[k], h.mean[SLOTS + DELTA]
    by_current = math.isfinite(told.value[IM] + told.value[IA]) and not (story.junk[IM] or story.junk[IA])
    row = IM if by_current else VM
    size = true.value[row] + _innovation(told, row) / (1 + h.mean[ERROR] * story.wrong[row])
    d, q = to_rotor(size, true.value[row + 1] + _innovation(told, row + 1), delta)
    if by_current:
        return d - h.mean[CURRENT], q - h.mean[CURRENT + 1]
    was_d, was_q = to_rotor(true.value[VM], true.value[VA], delta)
    return (was_q - q) / unit.x_d, (d - was_d) / unit.x_q


@leaf
def take_course(
    s: Setting,
    k: int,
    course: int,
    account: Any,
    h: Hypothesis,
    before: Array,
    true: Rows,
    told: Rows,
    scratch: Scratch,
) -> float:
    """Change a smooth prediction into one that took another course. Returns the cost of that."""
    c, story = s.constants, s.stories[account.story]
    is_urged = (
        s.machines[k].offer_odds > 0 and story.kind != REPLACED
    )  # it may have followed a drift for a while
    if course in (JUMPED, JARRED):
        jump_d, jump_q = _implied_jump(s, k, story, h, true, told)
        if not math.hypot(jump_d, jump_q) < _LARGEST_JUMP * s.machines[k].rating:
            return math.inf
        add_jump(s, k, h, before, jump_d, jump_q, min(1 + account.unseen, _LONGEST_UNSEEN), scratch)
        cost = c.next_jump_cost if account.since_jump < c.jump_time + s.window else c.jump_cost
        if course == JUMPED:
            return cost
        for row in range(len(h.mean)):
            h.covariance[row, row] += s.by_state[k, JAR, row] * (jump_d**2 + jump_q**2)
            extra = c.jar_looseness * s.by_state[k, JAR, row] * (jump_d**2 + jump_q**2)
            h.looseness[row] = min(h.looseness[row] + extra, s.by_state[k, LOOSEST, row])
        return cost + c.jar_cost
    if course == TURNED:
        h.covariance[SLOTS + DELTA, SLOTS + DELTA] += _innovation(told, VA) ** 2
        return c.turn_cost * (1 - is_urged)
    scale = max(_innovation(told, VA) ** 2 / s.by_state[k, JOLT, SLOTS + DELTA], 1.0)
    for row in range(len(h.mean)):
        h.covariance[row, row] += s.by_state[k, JOLT, row] * (
            scale if row == SLOTS + DELTA else min(scale, 10.0)
        )
    return c.jolt_cost + (c.troubled_jolt_cost - c.jolt_cost) * (1.0 if is_urged else account.trouble)


@inlined
def _onset_variance(machine: Any, story: Any, innovation: Array, row: int) -> float:
    """Of a new error. Its size has no scale of its own, so that of the innovation stands in."""
    return (innovation[row] ** 2 if story.kind == STEADY else 0.0) + (3 * machine.std[row]) ** 2


@leaf
def begin_error(s: Setting, k: int, story: Any, h: Hypothesis, true: Rows, sound: Rows) -> None:
    """Set the error states for a story whose fault is new. `sound` are the rows without any."""
    for state in range(ERROR, SLOTS):
        forget(h, state, 0.0)
    for row in range(4):
        if story.wrong[row]:
            part, size = row % 2, 1.0 if row % 2 else true.value[row]
            h.covariance[ERROR + part, ERROR + part] = (
                _onset_variance(s.machines[k], story, sound.value, row) / size**2
            )
            h.covariance[DRIFT + part, DRIFT + part] = s.constants.drift_rate**2 * (story.kind == DRIFTING)


@inlined
def is_evident(machine: Any, h: Hypothesis, row: int) -> bool:
    """Whether the error that a hypothesis puts on this channel stands out from its noise."""
    size = 1.0 if row % 2 else abs(machine.value[row])
    return abs(h.mean[ERROR + row % 2]) * size > max(_SIGNIFICANT * machine.std[row], LEAST_ERROR * size)


@inlined
def _cost_now(s: Setting, k: int, account: Any, h: Hypothesis, old: Any, new: Any) -> float:
    """What this frame adds to the table's cost of passing from one story to another."""
    c, machine, is_new, cost = s.constants, s.machines[k], new.fault != old.fault, account.credit
    if new.kind == REPLACED:
        if not machine.offer_std[0] > 0:
            return math.inf
        cost -= machine.offer_odds * (1 + c.offer_interest)
        for row in range(
            IM, IA + 1 if machine.offer_odds > 0 else 0
        ):  # it is to be judged by how well it fits, and not by how precise it is
            cost -= (
                math.log(machine.offer_std[row - IM] / machine.std[row])
                if math.isfinite(machine.value[row]) and not new.junk[row]
                else 0.0
            )
    if is_new and new.kind == STEADY and old.kind == NONE:
        cost += c.troubled_onset_cost * account.trouble
    cost += (
        c.event_cost
        * machine.event
        * ((is_new and new.kind >= STEADY) or (new.has_junk and not old.has_junk))
    )
    if is_new and new.kind == DRIFTING and account.unease < _UNEASY:
        return math.inf
    for row in range(4):
        is_blamed = new.junk[row] or (is_new and new.wrong[row])
        if is_blamed and math.isnan(machine.value[row]) and not (new.junk[row] and old.junk[row]):
            return math.inf
        if new.junk[row] and math.isfinite(machine.value[row]):
            cost += c.junk_cost + c.blind_cost * (row < IM) - c.caught_credit * machine.caught[row // 2]
            cost += c.second_fault_cost * (
                new.wrong[VM if row >= IM else IM] or new.wrong[VA if row >= IM else IA]
            )
        if machine.vouched[row] and (new.junk[row] or new.wrong[row]):
            cost += c.vouched_cost if is_blamed and not old.junk[row] else c.still_vouched_cost
        if new.wrong[row] and not is_new and not is_evident(machine, h, row):
            cost += c.idle_cost
    return cost


@leaf
def expect(s: Setting, k: int, story: Any, h: Hypothesis, true: Rows, told: Rows, scratch: Scratch) -> None:
    """Fill `told`, and `scratch.spread`, for the fault in this story."""
    as_told(s.machines[k], story, h, true, told)
    expected_spread(h, told, scratch.spread, scratch)


@leaf
def judge(s: Setting, k: int, story: Any, is_new: bool, told: Rows, scratch: Scratch) -> tuple[float, float]:
    """A story's log density, and its squared innovation. If its error `is_new`, `told` is that of no fault."""
    spread = scratch.matrices[0, :16].reshape((4, 4))
    for row in range(4):
        copy(spread[row], scratch.spread[row])
        if is_new and story.wrong[row]:
            spread[row, row] += _onset_variance(s.machines[k], story, told.value, row)
    blamed = story.wrong if is_new else story.junk
    return likelihood(s.machines[k], story.junk, blamed, told, spread, s.constants.freedom, scratch)


@leaf
def offer_stories(
    s: Setting,
    k: int,
    accounts: Array,
    parent: int,
    course: int,
    cost: float,
    h: Hypothesis,
    true: Rows,
    told: Rows,
    branches: Array,
    scratch: Scratch,
) -> None:
    """Score every story that may follow on this course, and keep each that beats the best so far."""
    account, stories = accounts[parent], s.stories
    old, told_of = stories[account.story], -1
    for index in range(len(stories)):
        new, total = stories[index], cost + s.costs[account.story, index]
        if total < math.inf:
            total += _cost_now(s, k, account, h, old, new)
        total += s.constants.turn_cost * (course == TURNED and cost == 0 and new.kind != REPLACED)
        if not total < math.inf or (course >= JARRED and new.kind >= STEADY):
            continue
        is_new = new.kind >= STEADY and new.fault != old.fault
        basis = stories[SOUND] if is_new else new
        if basis.fault != told_of:
            expect(s, k, basis, h, true, told, scratch)
            told_of = basis.fault
        density, squares = judge(s, k, new, is_new, told, scratch)
        if account.score - total + density > branches[index].score:
            branch = branches[index]
            branch.score, branch.misfit, branch.parent, branch.course = (
                account.score - total + density,
                squares,
                parent,
                course,
            )


@inlined
def note_lone_jumps(s: Setting, k: int) -> None:
    """A real event moves both phasors."""
    machine = s.machines[k]
    moves = math.hypot(machine.moved[VM], machine.moved[VA]), math.hypot(machine.moved[IM], machine.moved[IA])
    is_event = min(moves) > JUMP
    machine.event = 1.0 if is_event else machine.event * math.exp(-s.dt / (s.constants.event_time + s.window))
    for phasor in range(2):
        is_alone = moves[phasor] > JUMP and moves[1 - phasor] < JUMP / 2 and machine.event < 0.1
        machine.caught[phasor] = (
            1.0 if is_alone else machine.caught[phasor] * math.exp(-s.dt / s.constants.caught_time)
        )


@inlined
def note_trouble(s: Setting, k: int, account: Any) -> None:
    c, story, is_troubled = (
        s.constants,
        s.stories[account.story],
        account.unease > s.constants.troubling_unease,
    )
    for row in range(4):
        is_troubled |= story.junk[row] > 0 or story.wrong[row] > 0 or math.isnan(s.machines[k].value[row])
    is_unseen = (
        math.isnan(s.machines[k].value[VA]) and math.isnan(s.machines[k].value[IA]) and story.kind != REPLACED
    )
    account.unseen = account.unseen + 1 if is_unseen else 0.0
    account.trouble += (is_troubled - account.trouble) * min(
        s.dt / (c.trouble_onset if is_troubled else c.trouble_time), 1.0
    )


@inlined
def may_branch(s: Setting, k: int, account: Any, squares: float) -> bool:
    """Whether any story but its own could come near. Mostly none can, and the bank is one filter."""
    is_offered = s.machines[k].offer_std[0] > 0
    return (
        account.story != SOUND
        or is_offered
        or account.unease >= _UNEASY
        or not squares < s.constants.surprise
    )
