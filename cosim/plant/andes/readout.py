"""Where the places that a run reads are in an ANDES System."""

from __future__ import annotations

from collections.abc import Sequence
from typing import Any

import numpy as np

from cosim.common.types import Array
from cosim.devices.roles import INVERTER, MACHINE, ROLES
from cosim.grid.equipment.case import Case
from cosim.plant.andes import injecting
from cosim.plant.andes.declared import GROUPS, ON_MACHINE, OWN_OUTPUT, state_name
from cosim.plant.readout import Place

_OF_MACHINE = ON_MACHINE | {"delta": "delta", "voltage": "v"}


class Readout:
    def __init__(self, system: Any, case: Case, places: Sequence[Place | None]) -> None:
        self._system, self._case = system, case
        self._addresses = np.array([self._address(place) if place else -1 for place in places])
        self._scale = np.array([place.scale if place else 1.0 for place in places])
        self._owner = np.array([place.unit if place else 0 for place in places])
        wires = {MACHINE: ("i_d", "i_q", "delta"), INVERTER: ("i_real", "i_imag", "i_real")}
        roles = [INVERTER if is_inverter else MACHINE for is_inverter in case.is_inverter]
        self._stator = np.array(
            [
                [self._address(Place(k, role, wire=name)) for name in wires[role]]
                for k, role in enumerate(roles)
            ]
        ).T

    def _find(self, place: Place) -> tuple[Any, str]:
        """The model, and the name of its variable."""
        if place.role not in ROLES:
            group, name = injecting.GROUP, place.wire
        elif place.state or place.wire in OWN_OUTPUT:
            group, name = GROUPS[place.role], OWN_OUTPUT.get(place.wire, "")
        else:
            group, name = GROUPS[MACHINE], _OF_MACHINE[place.wire]
        model = self._system.groups[group].idx2model(place.unit)
        return model, state_name(place.role, place.state) if place.state else name

    def _address(self, place: Place) -> int:
        """In the states and then the algebraic variables, or -1 where a plain model has no such variable."""
        model, name = self._find(place)
        if (variable := model.cache.all_vars.get(name)) is None:
            return -1
        return int(variable.a[model.idx2uid(place.unit)]) + (
            self._system.dae.n if variable.v_code == "y" else 0
        )

    def read(self, online: Array) -> tuple[Array, Array]:
        """The places' values, and each generator's current. `online` is by unit."""
        values = np.concatenate([self._system.dae.x, self._system.dae.y, [np.nan]])
        i_d, i_q, delta = values[self._stator]
        read = np.where(online[self._owner], values[self._addresses] * self._scale, np.nan)
        current = np.where(self._case.is_inverter, i_d + 1j * i_q, (i_q - 1j * i_d) * np.exp(1j * delta))
        return read, current * online[: len(current)]
