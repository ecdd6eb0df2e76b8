"""The generators' reactive limits at the operating point."""

from __future__ import annotations

import numpy as np

from cosim.common.types import Array
from cosim.errors import listing
from cosim.grid.equipment.inventory import Equipment
from cosim.grid.network.branches import BASE_MVA
from cosim.grid.network.powerflow import SLACK

_SLIGHT = 1e-3  # pu; files round their values
_MOST_NAMED = 1000


def shared_within_limits(case: Equipment, reactive: Array) -> Array:
    """By unit: what one cannot give goes to the others at its bus, by their ratings."""
    if case.reactive_range is None:
        return reactive
    bus = case.plant_bus
    for _ in range(np.bincount(bus).max(initial=1) - 1):
        held = np.clip(reactive, *case.reactive_range.T)
        spare = np.bincount(bus, reactive - held)[bus]
        room = case.rating * (held != np.where(spare > 0, *case.reactive_range.T[::-1]))
        total = np.bincount(bus, room)[bus]
        reactive = np.where(total > 0, held + spare * room / np.where(total > 0, total, 1.0), reactive)
    return reactive


def limit_notes(case: Equipment, reactive: Array) -> list[str]:
    if case.reactive_range is None or not np.isfinite(case.reactive_range).any():
        return [f"{case.name} gives no reactive limits, so none is enforced."] * case.reactive_limits

    def named(units: Array, text: str) -> str:
        values = zip(
            np.flatnonzero(units), reactive[units] * BASE_MVA, nearest[units] * BASE_MVA, strict=True
        )
        return listing((case.generators[k] + text.format(*both) for k, *both in values), most=_MOST_NAMED)

    least, most = case.reactive_range.T
    nearest = np.where(np.abs(reactive - least) < np.abs(reactive - most), least, most)
    beyond = ((reactive < least - _SLIGHT) | (reactive > most + _SLIGHT)) & ~case.infinite
    notes, is_slack = [], case.schedule.kind[case.plant_bus] == SLACK
    if case.reactive_limits and (held := np.abs(reactive - nearest) < 1e-7).any():
        notes.append(f"The power flow holds these at a reactive limit: {named(held, ' ({:.5g} Mvar)')}.")
    if beyond.any():
        advice = "Set reactive_limits = true to hold them there." * (
            not case.reactive_limits and not is_slack[beyond].all()
        )
        notes.append(
            f"These start beyond a reactive limit: {named(beyond, ' ({:.5g} Mvar, limit {:.5g})')}. "
            f"{advice or 'The slack bus is never held to one.'}"
        )
    return notes
