"""Commands to the controls of an ANDES System. Plain models differ in which reference they read, and in its gain."""

from __future__ import annotations

from typing import Any

import numpy as np
from andes.shared import matrix

from cosim.common.types import Array
from cosim.errors import InputError
from cosim.grid.equipment.case import Case
from cosim.plant.andes.declared import Declared

_NUDGE = 1e-4


def _delivered(system: Any, model: Any, reference: str) -> Array:
    """By device: how far a governor's output settles for a unit change of this reference, at a fixed speed."""
    dae, values = system.dae, getattr(model, reference).v

    def residuals() -> Array:
        system.TDS.fg_update(system.exist.pflow_tds)
        return np.concatenate([dae.f, dae.g])

    initial = values.copy()
    values += _NUDGE
    moved = residuals()
    values[:] = initial
    push, gains = (moved - residuals()) / _NUDGE, np.zeros(model.n)
    for k in range(model.n):
        x, y = ([int(variable.a[k]) for variable in own.values()] for own in (model.states, model.algebs))
        blocks = [[(dae.fx, x, x), (dae.fy, x, y)], [(dae.gx, y, x), (dae.gy, y, y)]]
        own = np.block(
            [[np.array(matrix(part[r, c])).reshape(len(r), len(c)) for part, r, c in row] for row in blocks]
        )
        change = np.linalg.lstsq(own, -push[[*x, *(dae.n + row for row in y)]], rcond=None)[0]
        gains[k] = change[len(x) + list(model.algebs).index("pout")]
    return gains


def _plain_reference(system: Any, model: Any) -> tuple[str, Array]:
    """The reference to write to, and by how much for each device. Zero where it has no effect."""
    equations = " ".join(variable.e_str or "" for variable in model.cache.all_vars.values())
    for name in ("vref0",) if model.group == "Exciter" else ("pref0", "paux0"):
        if name in equations and hasattr(model, name):
            gains = np.ones(model.n) if model.group == "Exciter" else _delivered(system, model, name)
            if (obeys := np.abs(gains) > 1e-6).any():
                return name, obeys / np.where(obeys, gains, 1.0)
    return "", np.zeros(model.n)


class SetPoints:
    """Those of every control in one of ANDES's groups, for a System at rest."""

    def __init__(self, system: Any, case: Case, group: str, command: str) -> None:
        models, self._command = [model for model in system.groups[group].models.values() if model.n], command
        self._declared = [model for model in models if isinstance(model, Declared)]
        self._plain, self._deaf = [], dict[int, str]()
        for model in models:
            units = np.array(model.syn.v)
            if isinstance(model, Declared):
                obeys, title = model.fleet.obeys, model.declared.name
            else:
                name, scale = _plain_reference(system, model)
                obeys, title = scale != 0, model.class_name
                self._plain += [(model, name, units, getattr(model, name).v.copy(), scale)] if name else []
            self._deaf |= {
                unit: f"{case.titles[unit]} cannot follow a set-point: its {title}" for unit in units[~obeys]
            }

    def offset(self, change: Array) -> None:
        for unit in (unit for unit in self._deaf if change[unit]):
            raise InputError(f"{self._deaf[unit]} reads no reference that has a lasting effect.")
        for model in self._declared:
            model.command(self._command, change)
        for model, name, units, initial, scale in self._plain:
            getattr(model, name).v[:] = initial + change[units] * scale
