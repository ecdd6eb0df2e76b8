"""What ANDES knows of its models, and its names for the library's parameters. Only `models` imports ANDES."""

from __future__ import annotations

from functools import cache
from typing import Any

from cosim.devices.library import Model
from cosim.devices.roles import (
    EXCITER,
    GOVERNOR,
    INVERTER,
    INVERTER_CONTROL,
    MACHINE,
    PLANT_CONTROL,
    STABILISER,
)

# Parents first.
GROUPS = {"SynGen": MACHINE, "Exciter": EXCITER, "TurbineGov": GOVERNOR, "PSS": STABILISER}
GROUPS |= {"RenGen": INVERTER, "RenExciter": INVERTER_CONTROL, "RenPlant": PLANT_CONTROL}
_RENAMED = {
    "SEXS": {"TATB": "TA_TB"},
    "EXDC2": {"KF1": "KF"},
    "IEEEX1": {"KF1": "KF"},
    "ESST1A": {"UELc": "UEL", "VOSc": "VOS"},
    "REECA1": {"Vref1": "Vbias"},
    "HYGOV": {"r": "RT", "Dt": "Dturb"},
}


@cache
def models() -> dict[str, Any]:
    from cosim.plant.andes.system import captured_log, new_system

    with captured_log():
        return dict(new_system(60.0).models)


def own_name(model: Model, name: str) -> str | None:
    """The parameter that a column means, in our spelling or in ANDES's."""
    renamed = _RENAMED.get(model.name, {}) if model.is_bundled else {}
    loosely = {theirs.lower(): ours for theirs, ours in renamed.items()}
    return renamed.get(name) or model.spelling(name) or loosely.get(name.lower())


def andes_defaults(model: Model) -> dict[str, float]:
    """For a table that names a model which ANDES has too, and leaves columns out."""
    theirs = models()[model.name].params if model.is_bundled and model.name in models() else {}
    named = {own_name(model, name): parameter.default for name, parameter in theirs.items()}
    return {name: float(value) for name, value in named.items() if name and isinstance(value, int | float)}
