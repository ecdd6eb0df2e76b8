"""The default start and process noise of a generator's states."""

from __future__ import annotations

from collections.abc import Callable

import numpy as np

from cosim.common.compile import compiled
from cosim.common.types import Array
from cosim.devices.roles import EXCITER, GOVERNOR, MACHINE
from cosim.estimation.models.slots import (
    DELTA,
    ED1,
    EFD,
    EQ1,
    FURTHER,
    I_D,
    I_Q,
    OMEGA,
    P_REF,
    RF,
    TURBINE,
    V_REF,
    VALVE,
    VR,
)
from cosim.estimation.models.stand_ins import stood_in
from cosim.estimation.models.units import Units
from cosim.grid.equipment.case import Case

_LEAST_SIZE = 0.1  # pu; a further state is doubted in proportion to its value at rest, or to this
_USUAL_CEILING = 5.0  # pu of Efd. Other exciters than the standard one may force ten times as hard.
DAMPER_TIME = 0.03  # s, a usual one


def _table(machines: Array, values: dict[int, Array | float]) -> Array:
    table = np.zeros((len(machines), FURTHER))
    for state, value in values.items():
        table[:, state] = value
    return table


def start_std(m: Array) -> Array:
    """Wide enough for a machine that is swinging gently, or a start that is plainly wrong."""
    power, feedback = 0.02 * m["rating"], np.maximum(np.abs(m["KF"] / m["TF"]), 1e-3)
    electrical = {EQ1: 0.05, ED1: 0.02, EFD: 0.1, RF: 0.1 * feedback, VR: 0.2, V_REF: 0.01}
    mechanical = {DELTA: 0.05, OMEGA: 0.002, VALVE: power, TURBINE: power, P_REF: power}
    return _table(m, electrical | mechanical | {I_D: power, I_Q: power})


def drift_std(m: Array, lacks: Callable[[str], Array]) -> Array:
    """How far each state strays from the model in a second: little, unless it `lacks` the device in some role."""
    power = 1e-4 * m["rating"]
    electrical = {EQ1: 1e-4, ED1: 1e-4, EFD: 1e-3, RF: 1e-5, VR: 1e-3, V_REF: 1e-4, I_D: 1e-4, I_Q: 1e-4}
    std = _table(m, {DELTA: 1e-4, OMEGA: 1e-5, VALVE: power, TURBINE: power, P_REF: power, **electrical})
    reduced = lacks(MACHINE)
    std[reduced, DELTA], std[reduced, OMEGA] = 1e-3, 3e-4
    std[reduced, EQ1] = std[reduced, ED1] = 0.02
    # With salient poles E'd stands for the damper's voltage, which is large and dies away quickly.
    std[reduced & (m["xq"] == m["xq1"]) & (m["Tq10"] < 0.2), ED1] = 0.3
    std[lacks(EXCITER), EFD] = 2.0
    std[:, TURBINE] += lacks(GOVERNOR) * 0.03 * m["rating"]
    return std


def jump_std(m: Array, dt: float) -> Array:
    """The error in each state after a step in which the current left a straight line by 1 pu.

    The timing of a jump is modelled to first order; this is the rest, as a tenth of the whole effect.
    """
    speed = dt / (2 * m["H"])
    regulator = m["exciter"] * m["KA"] * m["xd1"] * np.minimum(dt / m["TA"], 1.0)
    effect = {
        DELTA: m["omega0"] * speed * dt / 2,
        OMEGA: speed,
        VR: 2 * regulator,
        EFD: regulator * dt / m["TE"],
    }
    flux = {EQ1: (m["xd"] - m["xd1"]) * dt / m["Td10"], ED1: (m["xq"] - m["xq1"]) * dt / m["Tq10"]}
    return 0.1 * _table(m, effect | flux)


class Priors:
    """The same three for every slot of some units. `rest` is their state at the case's operating point."""

    def __init__(self, case: Case, units: Units, unknown_inputs: bool = False) -> None:
        m = self._machines = units.machines
        self.rest = units.at_rest(*units.case_terminals)
        size = np.maximum(np.abs(self.rest[:, FURTHER:]), _LEAST_SIZE)
        self._dampers = units.owned_by(MACHINE)[:, FURTHER:]
        self.start_std = np.hstack([start_std(m), np.where(self._dampers, 0.02, 0.01 * size)])
        self.drift_std = np.hstack(
            [
                drift_std(
                    m, lambda role: stood_in(case, role)[units.indices] | (unknown_inputs and role != MACHINE)
                ),
                1e-4 * size,
            ]
        )
        # With Xq = X'q a two-axis machine has no q-axis winding, and E'd is zero by construction.
        self.one_axis = (m["xq"] == m["xq1"]) & ~self._dampers.any(axis=1)

    def jump_std(self, dt: float) -> Array:
        flux = 0.1 * self._machines["xd1"] * min(dt / DAMPER_TIME, 1.0)
        return np.hstack([jump_std(self._machines, dt), self._dampers * flux[:, None]])


@compiled
def speed_limit(machines: Array, mean: Array, dt: float) -> Array:
    """The largest step that δ, ω, E'q and E'd can take in `dt`, even under a fault at the terminals."""
    limit = np.full(mean.shape, np.inf)
    for k, m in enumerate(machines):
        limit[k, OMEGA] = max(1.5 / min(m.xd1, m.xq1), 2 * m.rating) * dt / (2 * m.H)
        limit[k, DELTA] = m.omega0 * (abs(mean[k, OMEGA] - 1) + limit[k, OMEGA] / 2) * dt
        field = _USUAL_CEILING + (0.0 if m.exciter else abs(mean[k, EFD]))
        limit[k, EQ1] = (field + (m.xd - m.xd1) * 1.2 / m.xd1) * dt / m.Td10
        limit[k, ED1] = (1 + (m.xq - m.xq1) * 1.2 / m.xq1) * dt / m.Tq10
    return limit
