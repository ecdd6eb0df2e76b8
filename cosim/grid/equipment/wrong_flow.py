"""A case whose lines, loads and dispatch are known only roughly."""

from __future__ import annotations

from dataclasses import replace

import numpy as np

from cosim.common.random import stream
from cosim.errors import InputError
from cosim.grid.equipment.case import Case
from cosim.grid.equipment.wrong_parameters import relative_errors
from cosim.grid.network.powerflow import SLACK

_DRAWS = 20


def _with_wrong_lines(case: Case, spread: float, random: np.random.Generator) -> Case:
    impedance = case.network.impedance
    factors = 1 + relative_errors(random, spread, len(impedance))
    return replace(case, network=replace(case.network, impedance=impedance * factors))


def _with_wrong_dispatch(case: Case, spread: float, random: np.random.Generator) -> Case:
    """The slack bus takes up the difference."""
    schedule, bus = case.schedule, case.plant_bus
    load = schedule.load * (1 + relative_errors(random, spread, len(case.buses)))
    offset = np.zeros(len(bus), complex) if case.offset is None else case.offset
    power = schedule.generation.real[bus] * case.share.real + offset.real
    change = power * relative_errors(random, spread, len(bus)) * (schedule.kind[bus] != SLACK)
    by_bus = np.bincount(bus, change, len(load))
    return replace(
        case,
        schedule=replace(schedule, load=load, generation=schedule.generation + by_bus),
        offset=offset + change - by_bus[bus] * case.share.real,  # units at one bus have errors of their own
    )


def with_wrong_flow(case: Case, line_error: float, dispatch_error: float, seed: int) -> tuple[Case, int]:
    """And how many draws were set aside. Nobody plans on a case that cannot start, so such a one is drawn again."""
    for_lines, for_dispatch = stream(seed, "assumed", "lines"), stream(seed, "assumed", "dispatch")
    for set_aside in range(_DRAWS):
        wrong = _with_wrong_lines(case, line_error, for_lines) if line_error else case
        wrong = _with_wrong_dispatch(wrong, dispatch_error, for_dispatch) if dispatch_error else wrong
        try:
            _ = wrong.initial.notes
        except InputError as error:
            cause = error
        else:
            return wrong, set_aside
    raise InputError(f"the case cannot start with any of {_DRAWS} draws, so lower this. In the last, {cause}")
