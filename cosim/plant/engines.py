"""The table of engines. ANDES is imported only when it is asked for."""

from __future__ import annotations

from collections.abc import Sequence
from pathlib import Path

from cosim.errors import InputError
from cosim.grid.equipment.case import Case
from cosim.grid.equipment.inventory import kept
from cosim.plant.ambient import Drift
from cosim.plant.base import Plant
from cosim.plant.readout import Place, rotor_of


def make_plant(
    engine: str,
    case: Case,
    drift: Drift,
    model_files: Sequence[str | Path] = (),
    signals: Sequence[Place | None] = (),
    tolerance: float | None = None,
) -> Plant:
    case.require_dynamics()
    rotors = kept(
        case, "rotors", lambda: [p for unit in range(len(case.rating)) for p in rotor_of(case, unit)]
    )
    places = [*rotors, *signals]
    if tolerance:
        if engine != "fast":
            raise InputError(
                'tolerance: the ANDES engine keeps fixed steps. Give engine = "fast", or remove this key.'
            )
        from cosim.plant.fast.adaptive import AdaptivePlant

        return AdaptivePlant(case, drift, places, tolerance)
    if engine == "fast":
        from cosim.plant.fast.plant import FastPlant

        return FastPlant(case, drift, places)
    from cosim.plant.andes.plant import AndesPlant

    return AndesPlant(case, drift, model_files, places)
