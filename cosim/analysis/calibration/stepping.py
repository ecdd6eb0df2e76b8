"""A unit driven by its terminal voltage: its course, and its linearisation about a given one."""

from __future__ import annotations

import math
from typing import NamedTuple

import numpy as np

from cosim.common.compile import compiled, leaf
from cosim.common.runge_kutta import steps_of
from cosim.common.types import Array
from cosim.devices import playback
from cosim.devices.playback import BEND, CHANGE, DRIVE, DURATION, EVERYTHING, Tables

# The columns of derivatives after the states': by |V| and its angle at the start of a step, by the same at its end,
# and by the instant.
AT_START, AT_END, INSTANT, N_INPUTS = 0, 2, 4, 5
_SHARP_STEP = 0.004  # s, about a jump, where limits are met


class Drive(NamedTuple):
    """The voltage's course. All but the first have a row for each interval."""

    voltage: Array  # (frame, 2): the magnitude and the unwrapped angle
    steps: Array  # s
    instant: Array  # of a jump, as a share of its interval; NaN if there is none
    shape: Array  # (interval, 2, 2): by part, the bend; or the changes that the slopes before and after a jump make
    is_sharp: Array


class Model(NamedTuple):
    tables: Tables
    constants: Array  # (1 + parameter, constant): with their derivatives
    states: Array  # the slots that are states
    longest_step: float


@leaf
def _advance(model: Model, drive: Drive, k: int, work: Array, inputs: int) -> None:
    """Take the loaded unit across interval k. `inputs` is the first of those columns, or 0 if there are only points."""
    longest = min(model.longest_step, _SHARP_STEP) if drive.is_sharp[k] else model.longest_step
    instant, points = drive.instant[k], 1 if inputs else work.shape[1]
    is_jump = not math.isnan(instant)
    for is_after in range(1 + is_jump):
        share, by_instant = (1 - instant, -1.0) if is_after else (instant, 1.0) if is_jump else (1.0, 0.0)
        work[DRIVE : DURATION + 1] = 0.0
        work[DURATION, :points] = share * drive.steps[k]
        for part in range(2):
            start, end, shape = (
                drive.voltage[k, part],
                drive.voltage[k + 1, part],
                drive.shape[k, part, is_after],
            )
            work[DRIVE + part, :points] = end - shape * share if is_after else start
            work[CHANGE + part, :points] = shape * share if is_jump else end - start - shape
            work[BEND + part, :points] = 0.0 if is_jump else 2 * shape
            if inputs:
                by_value, by_change = work[DRIVE + part, inputs:], work[CHANGE + part, inputs:]
                by_value[(AT_END if is_after else AT_START) + part] = 1.0
                by_value[INSTANT], by_change[INSTANT] = shape * is_after, shape * by_instant
                by_change[AT_START + part], by_change[AT_END + part] = is_jump - 1.0, 1.0 - is_jump
                work[DURATION, inputs + INSTANT] = by_instant * drive.steps[k]
        playback.play(model.tables, 0, work, inputs > 0, steps_of(longest, drive.steps[k]))


@leaf
def _draw_current(model: Model, voltage: Array, work: Array, inputs: int, current: Array) -> None:
    """At this voltage. It works the unit out, so that it can be stored."""
    for part in range(2):
        work[DRIVE + part] = 0.0
        work[DRIVE + part, : 1 if inputs else work.shape[1]] = voltage[part]
        if inputs:
            work[DRIVE + part, inputs + AT_START + part] = 1.0
    playback.work_out(model.tables, 0, work, inputs > 0, EVERYTHING)
    real, imaginary = work[model.tables.units[0].i_real], work[model.tables.units[0].i_imag]
    for column in range(len(current)):
        current[column] = complex(real[column], imaginary[column])


@compiled
def play(model: Model, drive: Drive, starts: Array) -> tuple[Array, Array]:
    """From each of the `starts`, (point, slot): the first's course, (frame, slot), and the currents, (frame, point)."""
    tables, count, frames = model.tables, len(starts), len(drive.voltage)
    work, points = np.empty((tables.height, count)), starts.copy()
    course, currents = np.empty((frames, starts.shape[1])), np.empty((frames, count), np.complex128)
    playback.set_constants(tables, 0, model.constants[0], work, False)
    playback.load(tables, 0, points, work, False)
    for k in range(frames):
        if k:
            _advance(model, drive, k - 1, work, 0)
        _draw_current(model, drive.voltage[k], work, 0, currents[k])
        if k:
            playback.store(tables, 0, points, work, False)
        for slot in range(points.shape[1]):
            course[k, slot] = points[0, slot]
    return course, currents


@compiled
def linearise(model: Model, drive: Drive, course: Array) -> tuple[Array, Array]:
    """The next state, (interval, state, column), and the current, (frame, column), about each frame of a course.

    Column 0 is the value. Its derivatives follow: by each state, by each of the N_INPUTS, and by each parameter.
    """
    tables, n, frames = model.tables, len(model.states), len(course)
    inputs, count = 1 + n, n + N_INPUTS + len(model.constants)
    work, seeds = np.empty((tables.height, count)), np.zeros((count, course.shape[1]))
    following, currents = np.empty((frames - 1, n, count)), np.empty((frames, count), np.complex128)
    playback.set_constants(tables, 0, model.constants[0], work, True)
    playback.seed_constants(tables, 0, model.constants[1:], work)
    for j in range(n):
        seeds[1 + j, model.states[j]] = 1.0
    points = seeds.copy()
    for k in range(frames):
        for slot in range(course.shape[1]):
            seeds[0, slot] = course[k, slot]
        playback.load(tables, 0, seeds, work, True)
        _draw_current(model, drive.voltage[k], work, inputs, currents[k])
        if k + 1 < frames:
            _advance(model, drive, k, work, inputs)
            playback.work_out(tables, 0, work, True, playback.MOTION)
            playback.store(tables, 0, points, work, True)
            for row in range(n):
                for column in range(count):
                    following[k, row, column] = points[column, model.states[row]]
    return following, currents
