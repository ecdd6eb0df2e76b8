"""Commands to the controls of an ANDES System. Plain models differ in which reference they read, and in its gain."""

from __future__ import annotations

from typing import Any

import numpy as np
from andes.shared import matrix

from cosim.common.types import Array
from cosim.errors import InputError
from cosim.grid.equipment.case import Case
from cosim.plant.andes.declared import COMMANDS, Declared
from cosim.plant.andes.injecting import Injectors
from cosim.plant.andes.system import models_of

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
    """Those of every generator, for a System at rest."""

    def __init__(self, system: Any, case: Case) -> None:
        self._ours = [m for m in models_of(system, Injectors) if m.units[0] < len(case.rating)]
        self._plain, self._deaf = [], dict[tuple[str, int], str]()
        for group, command in zip(("Exciter", "TurbineGov"), COMMANDS, strict=True):
            for model in (model for model in system.groups[group].models.values() if model.n):
                units = np.array(model.syn.v)
                if isinstance(model, Declared):
                    obeys, title = model.fleet.obeys, model.declared.name
                    self._ours.append(model)
                else:
                    name, scale = _plain_reference(system, model)
                    obeys, title = scale != 0, model.class_name
                    if name:
                        self._plain.append(
                            (command, model, name, units, getattr(model, name).v.copy(), scale)
                        )
                for unit in units[~obeys]:
                    self._deaf[command, unit] = f"{case.titles[unit]} cannot follow a set-point: its {title}"

    def offset(self, changes: dict[str, Array]) -> None:
        """By command and generator."""
        for (command, unit), refusal in self._deaf.items():
            if changes[command][unit]:
                raise InputError(f"{refusal} reads no reference that has a lasting effect.")
        for model in self._ours:
            model.command(changes)
        for command, model, name, units, initial, scale in self._plain:
            getattr(model, name).v[:] = initial + changes[command][units] * scale
