"""Modal analysis."""

from __future__ import annotations

from collections.abc import Sequence
from dataclasses import dataclass
from pathlib import Path
from typing import TYPE_CHECKING, Any

import numpy as np
import pandas as pd
from scipy.linalg import eig

from cosim.common.types import Complexes
from cosim.devices.states import DELTA, OMEGA
from cosim.errors import InputError
from cosim.grid.equipment.case import Case
from cosim.grid.linear import linearise
from cosim.grid.network.loads import Loads, loads_of
from cosim.reading.cases.load import load_case, prepared

if TYPE_CHECKING:
    from matplotlib.figure import Figure

_OSCILLATES = 5e-3  # rad/s; the double zero of an undamped grid splits by less than this


@dataclass(frozen=True, eq=False)
class Modes:
    """The result of `modes`. Each table has a row for each oscillatory mode, with the least damped first."""

    eigenvalues: Complexes
    """All the eigenvalues, in 1/s, with the largest real part first."""
    table: pd.DataFrame
    """Each mode's `frequency` in Hz, `damping_ratio`, `real` and `imaginary` parts, and `leading_state`.

    `swing_share` is the participation of the rotor angles and speeds, which is high in an electromechanical mode.
    """
    participation: pd.DataFrame
    """The participation factors, with a column for each state. Each row adds up to 1."""
    shapes: pd.DataFrame
    """The mode shapes: each generator's speed as a complex number, scaled so that the largest is 1."""
    notes: tuple[str, ...] = ()
    """Sentences that say what was assumed, changed or left out."""

    def plot(self, count: int = 6) -> Figure:
        """Draw the eigenvalues in the s-plane, and the shapes of the `count` slowest rotor oscillations."""
        from cosim.figures.mode_plot import mode_figure

        return mode_figure(self.eigenvalues, self._swings, self.shapes, count)

    def compass(self, mode: int | None = None) -> Figure:
        """Draw a mode's shape as arrows. `mode` is a row of `table`, by default the least damped rotor oscillation."""
        from cosim.figures.mode_plot import compass_figure

        if not self.shapes.size:
            raise InputError(
                "compass: this case has no oscillation of a rotor, so there is no shape to draw."
            )
        if mode is None:
            mode = int((self._swings if len(self._swings) else self.table).index[0])
        if (
            isinstance(mode, bool)
            or not isinstance(mode, int | np.integer)
            or not 0 <= mode < len(self.table)
        ):
            raise InputError(
                f"compass: mode is a row of the table, from 0 to {len(self.table) - 1}, not {mode!r:.40}."
            )
        return compass_figure(self.table.iloc[mode], self.shapes.iloc[mode], mode in self._swings.index)

    @property
    def _swings(self) -> pd.DataFrame:
        return self.table[self.table["swing_share"] > 0.3]


def modes(
    case: str | Path | Case,
    *,
    constant_power: bool = False,
    loads: Loads | dict[str, Any] | None = None,
    reactive_limits: bool = False,
    overrides: dict[str, Any] | None = None,
    models: Sequence[str | Path] = (),
    devices: Sequence[dict[str, Any]] = (),
    outages: Sequence[str] = (),
) -> Modes:
    """Find the small-signal modes of a case at its operating point.

    Loads are constant impedances by default. `constant_power` is short for `loads={"power": 1}`.

    `loads`, `reactive_limits`, `overrides`, `devices` and `outages` change the case as those keys of a `Scenario`
    do. `case` and `models` are as in `load_case`.

    >>> len(cosim.modes("ieee9").table.query("swing_share > 0.3 and frequency > 0.5"))
    2
    """
    if constant_power and loads:
        raise InputError("constant_power is short for loads = { power = 1 }. Give one of the two.")
    loads = loads_of({"power": 1.0} if constant_power else loads)
    case = prepared(
        load_case(case, models=models), devices, loads, reactive_limits, overrides, models, outages
    )
    case.require_dynamics()
    linear = linearise(case)
    values, left, right = eig(linear.a, left=True)
    damping = -values.real / np.maximum(np.abs(values), 1e-12)
    chosen = np.flatnonzero(values.imag > _OSCILLATES)
    chosen = chosen[np.argsort(damping[chosen])]
    shares = np.abs(left.conj() * right)[:, chosen].T
    participation = pd.DataFrame(shares / shares.sum(axis=1, keepdims=True), columns=linear.names)
    # A grid-forming inverter's speed is no state, so it is taken from its angle.
    angles = np.flatnonzero((linear.state == DELTA) & np.isin(linear.unit, np.flatnonzero(case.is_inverter)))
    turning = np.append(np.flatnonzero(linear.state == OMEGA), angles)
    speeds = right[turning][:, chosen].T
    speeds[:, len(turning) - len(angles) :] *= values[chosen, None] / (2 * np.pi * case.frequency)
    if len(turning):
        speeds /= np.take_along_axis(speeds, np.abs(speeds).argmax(axis=1)[:, None], axis=1) + 1e-300
    columns = {"frequency": values.imag[chosen] / (2 * np.pi), "damping_ratio": damping[chosen]}
    columns |= {"real": values.real[chosen], "imaginary": values.imag[chosen]}
    columns["swing_share"] = participation.to_numpy()[:, np.isin(linear.state, (DELTA, OMEGA))].sum(axis=1)
    table = pd.DataFrame(columns).assign(leading_state=participation.idxmax(axis=1))
    shapes = pd.DataFrame(speeds, columns=np.array(case.generators)[linear.unit[turning]])
    return Modes(values[np.argsort(-values.real)], table, participation, shapes, tuple(case.all_notes))
