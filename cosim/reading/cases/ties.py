"""Buses joined by lines of no impedance.

PSS/E solves such buses as one. Here each keeps its number and each tie stays a branch of tiny reactance,
so that it can be measured and tripped. Across 1e-5 pu a difference of 0.001 pu drives 100 pu of current.
Tied buses must therefore start the power flow at one voltage, and only one of them may hold it.
"""

from __future__ import annotations

from collections import defaultdict
from collections.abc import Iterator

import numpy as np

from cosim.common.types import Array
from cosim.errors import listing
from cosim.grid.network.powerflow import PQ, SLACK, Schedule
from cosim.reading.cases.draft import JUMPER, Draft

_UNSOLVED = 1 + 0j  # the voltage of a bus that was added after the case was last solved
_SAME_VOLTAGE = 1e-4  # pu; well above the rounding of a stored voltage


def _groups(draft: Draft, index: dict[int, int]) -> Iterator[tuple[Array, Array]]:
    """The positions of each set of tied buses, and their voltages as ratios of the first one's."""
    links = defaultdict[int, list[tuple[int, complex]]](list)
    for branch in draft.branches:
        is_tie = branch.tie or abs(branch.impedance) < abs(JUMPER)
        if is_tie and branch.closed and branch.start in index and branch.end in index:
            links[index[branch.start]].append((index[branch.end], 1 / branch.tap))
            links[index[branch.end]].append((index[branch.start], branch.tap))
    for first in sorted(links):
        ratios, waiting = {first: 1 + 0j}, [first]
        while waiting:
            bus = waiting.pop()
            for other, step in links.pop(bus, ()):
                if other not in ratios:
                    ratios[other] = ratios[bus] * step
                    waiting.append(other)
        if len(ratios) > 1:
            yield np.array(list(ratios)), np.array(list(ratios.values()))


def _leader(kind: Array, held: Array, stored: float, rating: Array) -> int:
    """The slack, or else the bus whose setpoint the stored solution met, or else the largest plant."""
    miss = np.abs(held - stored)
    miss[miss < _SAME_VOLTAGE] = 0.0
    return int(np.lexsort((-rating, miss, -kind))[0])


def join_tied_buses(schedule: Schedule, draft: Draft, index: dict[int, int]) -> None:
    """Changes the schedule's kinds and voltages in place."""
    numbers, rating = np.array(list(index)), np.zeros(len(index))
    stored = np.array([draft.buses[number].voltage for number in index])
    for unit in draft.units:
        rating[index[unit.bus]] += unit.mva
    released, overruled = list[int](), list[int]()
    for buses, ratios in _groups(draft, index):
        solved = stored[buses] != _UNSOLVED
        common = (stored[buses] / ratios)[solved if solved.any() else slice(None)].mean() or _UNSOLVED
        kind, wanted = schedule.kind[buses], schedule.voltage[buses] / ratios
        if (holding := kind != PQ).any():
            leader = _leader(kind, np.abs(wanted), abs(common), rating[buses])
            common = wanted[leader] if kind[leader] == SLACK else abs(wanted[leader]) * common / abs(common)
            followers = holding & (buses != buses[leader])
            differing = np.abs(np.abs(wanted) - abs(common)) > _SAME_VOLTAGE
            overruled += numbers[buses[followers & differing]].tolist()
            # With no reactive outputs to go by, each plant may as well hold the common voltage.
            if not schedule.generation[buses].imag.any():
                followers &= kind == SLACK
            schedule.kind[buses[followers]] = PQ
            released += numbers[buses[followers]].tolist()
        schedule.voltage[buses] = common * ratios
    if overruled:
        draft.notes.append(
            f"The voltage setpoint at bus {listing(overruled)} is not used: "
            "a line of no impedance ties it to a bus that holds another."
        )
    if released:
        draft.notes.append(
            f"Generators at bus {listing(released)} start at the MW and Mvar in the file: "
            "a line of no impedance ties them to another bus that holds the voltage."
        )
