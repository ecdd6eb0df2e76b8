"""The parameters that each machine's filter learns, as relative errors θ, and how its model depends on them."""

from __future__ import annotations

import numpy as np

from cosim.common.types import Array
from cosim.devices.playback import constants_of
from cosim.devices.roles import MACHINE
from cosim.estimation.models.units import Units, phasor_values
from cosim.estimation.robust.setting import SLOPE

# Reactances that are equal are so by construction, as Xq and X'q are without a q-axis winding. They share an error.
_REACTANCES = ("xq", "xd", "xq1", "xd1", "xq2", "xd2")


class Parameters:
    """Every parameter that is a quantity and is not zero. `counts` and `xq`, its place or -1, are by unit.

    The first `of_machines` are the machine's own. `places` has each one's, or -1, by its name.
    """

    def __init__(self, units: Units) -> None:
        self._units, self.places = units, dict[str, Array]()
        self.counts = np.zeros(len(units.indices), int)
        for model, rows in units.fleets:
            names = [n for n, p in model.parameters.items() if p.is_used and not (p.choices or p.is_bus)]
            tied = [f"{MACHINE}/{name}" for name in _REACTANCES if name in names and model.role == MACHINE]
            for key in dict.fromkeys([*tied, *(f"{model.role}/{name}" for name in names)]):
                value, place = units.values[key][rows], np.full(len(rows), -1)
                for earlier in tied[: tied.index(key)] if key in tied else ():
                    place = np.where(units.values[earlier][rows] == value, self.places[earlier][rows], place)
                is_own = (place < 0) & (value != 0) & np.isfinite(value)
                places = self.places.setdefault(key, np.full(len(self.counts), -1))
                places[rows] = np.where(is_own, self.counts[rows], place)
                self.counts[rows] += is_own
        own = [places for key, places in self.places.items() if key.startswith(f"{MACHINE}/")]
        self.of_machines = np.max(own, axis=0) + 1
        self.most, self.xq = int(self.counts.max()), self.places.get(f"{MACHINE}/xq", -1)

    def seeds(self) -> dict[str, Array]:
        """Each parameter's derivatives by θ."""
        values, columns = self._units.values, np.arange(self.most)
        return {
            key: np.where(own[:, None] == columns, values[key][:, None], 0.0)
            for key, own in self.places.items()
        }

    def of_constants(self) -> Array:
        """(unit, entry): the derivatives of the playback's constants. Few are not zero, and only those are listed."""
        slopes = constants_of(self._units.kinds, False, self._units.values, self.seeds(), self.most)[:, 1:]
        units, parameters, constants = slopes.nonzero()
        places = np.arange(len(units)) - np.searchsorted(units, units)
        entries = np.zeros((len(slopes), places.max(initial=-1) + 1), SLOPE)
        entries[units, places] = np.rec.fromarrays(
            [parameters, constants, slopes[units, parameters, constants]], SLOPE
        )
        return entries

    def of_rest(self, voltage: Array, current: Array) -> Array:
        """(unit, parameter, slot): the derivatives of the state at rest with these terminal phasors."""
        values = self._units.values | phasor_values(voltage, current)
        return self._units.rest_slopes(values, self.seeds(), self.most)[:, 1:]
