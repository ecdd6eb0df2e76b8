"""What a server plays: a simulation, or a recording."""

from __future__ import annotations

import math
from collections.abc import Iterator
from dataclasses import dataclass

import numpy as np

from cosim.common.types import Array
from cosim.errors import InputError, at
from cosim.grid.equipment.case import Case
from cosim.pmu.channels import catalogue
from cosim.pmu.corruptions import GpsLoss
from cosim.reading.recordings.recording import Recording
from cosim.simulation import Simulation, loop_of
from cosim.streaming.outgoing import LostClock, Outgoing


@dataclass(frozen=True)
class Programme:
    """`frames` gives each one's time from the first, values, and lost clocks by bus index."""

    title: str
    outgoing: Outgoing
    frames: Iterator[tuple[float, Array, dict[int, LostClock]]]
    latency: float = 0.0  # s from a frame's stamp to the end of its window


def of_simulation(simulation: Simulation) -> Programme:
    scenario, case, loop = simulation.scenario, simulation.case, loop_of(simulation)
    losses = [
        (loss, {loop.channels[column].bus for column in loop.channels.match(loss.channels)})
        for loss in scenario.corruptions
        if isinstance(loss, GpsLoss)
    ]

    def lost(time: float) -> dict[int, LostClock]:
        return {
            bus: LostClock(since, abs(loss.offset + loss.drift * since) / (2 * math.pi * case.frequency))
            for loss, buses in losses
            if (since := time - loss.start) > -1e-9 and time < (loss.end or math.inf) - 1e-9
            for bus in buses
        }

    with at("pmu"):
        outgoing = Outgoing(case, loop.channels, scenario.pmu.rate)
    frames = ((step.time, step.frame.values, lost(step.time)) for step in simulation)
    return Programme(f"simulated data for {case.name}", outgoing, frames, loop.latency)


def of_recording(recording: Recording, case: Case) -> Programme:
    if len(time := recording.time - recording.time[0]) < 2:
        raise InputError("a stream needs two rows or more, to show its rate.")
    rate, every = 1 / float(np.median(np.diff(time))), catalogue(case)
    outgoing = Outgoing(case, every.subset(every.find(recording.names)), rate)
    if np.abs(time * rate - np.round(time * rate)).max() > 0.05:
        raise InputError("its rows are not evenly spaced, as a stream's frames must be.")
    frames = (
        (moment, values, dict[int, LostClock]())
        for moment, values in zip(time, recording.values, strict=True)
    )
    return Programme(f"recorded data for {case.name}", outgoing, frames)
