"""The table of engines. ANDES is imported only when it is asked for."""

from __future__ import annotations

from collections.abc import Sequence
from pathlib import Path

from cosim.grid.equipment.case import Case
from cosim.plant.ambient import Drift
from cosim.plant.base import Plant
from cosim.plant.readout import Place


def make_plant(
    engine: str,
    case: Case,
    drift: Drift,
    model_files: Sequence[str | Path] = (),
    signals: Sequence[Place] = (),
) -> Plant:
    case.require_dynamics()
    if engine == "fast":
        from cosim.plant.fast.plant import FastPlant

        return FastPlant(case, drift, signals)
    from cosim.plant.andes.plant import AndesPlant

    return AndesPlant(case, drift, model_files, signals)
