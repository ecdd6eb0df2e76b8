"""What the filters have had to change in their models, told to the user as likely causes."""

from __future__ import annotations

import math
from collections.abc import Iterator

import numpy as np

from cosim.common.types import Array
from cosim.devices.roles import GOVERNOR, MACHINE
from cosim.errors import listing
from cosim.estimation.base import Setup
from cosim.estimation.evidence.sensors import SIGNIFICANT
from cosim.estimation.models.slots import P_REF, V_REF
from cosim.estimation.robust.bank import Result
from cosim.estimation.robust.filters import Filters
from cosim.estimation.verdict import AVERAGING, LASTING

# By input, Efd and then Tm: the error that makes it unknown, and the move of its set-point that is worth a note.
# Those of power are shares of the rating.
_UNKNOWN, _MOVED = (0.3, 0.03), (0.02, 0.05)
STRAINED = 0.05  # the relative error of a machine's own model, beyond what was stated, that gets a verdict
_FAR = 0.1  # a parameter's relative error that is worth a note
_INPUTS = (
    (
        "Efd",
        "voltage",
        "a change of set-point, a control that the case lacks or has wrong, or a machine that saturates otherwise. "
        "Only the last would put δ outside its band",
    ),
    ("Tm", "power", "a change of set-point, a forced oscillation, or a wrong governor or inertia"),
)


class Diagnosis:
    def __init__(self, setup: Setup, filters: Filters) -> None:
        self._filters, self._is_told, m = (
            filters,
            setup.settings.inputs == "unknown",
            filters.model.units.machines,
        )
        self._names = np.array(setup.case.generators)[filters.model.units.indices]
        self._base = np.column_stack([np.ones(len(m)), m["rating"]])
        self._least_rates = _UNKNOWN * self._base / np.column_stack([m["Td10"], 2 * m["H"]])
        self._seconds, self._first, self._usual = np.zeros((3, *self._base.shape))
        self._began = math.nan

    def follow(self, result: Result, time: float) -> None:
        self._last, self._began = result, min(time, self._began)
        if time - self._began < AVERAGING:  # the start's own error is still being corrected
            self._usual = result.mean.take((V_REF, P_REF), axis=1)
        elif (
            np.count_nonzero(is_unknown := np.abs(result.unexplained) > self._least_rates)
            and not self._is_told
        ):
            self._first[self._seconds == 0] = time
            self._seconds += self._filters.model.dt * is_unknown

    @property
    def unknown_inputs(self) -> Array:
        """(machine, 2): whether Efd, and Tm, has been one for long."""
        return self._seconds > LASTING

    @property
    def _moves(self) -> Array:
        """(machine, 2): of the set-points, or zero."""
        moves = np.nan_to_num(self._last.mean[:, [V_REF, P_REF]] - self._usual) * (not self._is_told)
        return moves * (np.abs(moves) > _MOVED * self._base)

    def _far_parameters(self) -> Iterator[tuple[float, str]]:
        """One of a control whose output or set-point was unknown is left out, since it covers for that."""
        is_bent = self.unknown_inputs | (self._moves != 0)
        for key, places in self._filters.parameters.places.items():
            role, _, name = key.partition("/")
            for k in np.flatnonzero(places >= 0).tolist():
                h, j = self._filters.best(k), places[k]
                is_covering = role != MACHINE and is_bent[k, int(role == GOVERNOR)]
                if (
                    abs(h.centre[j]) > max(_FAR, SIGNIFICANT * math.sqrt(abs(h.theta_covariance[j, j])))
                    and not is_covering
                ):
                    owner = self._names[k] + f".{role}" * (role != MACHINE)
                    yield -abs(h.centre[j]), f"{owner}.{name} ({h.centre[j]:+.0%})"

    def notes(self) -> Iterator[str]:
        if math.isnan(self._began):
            return
        fits = self._last.strain <= STRAINED  # the others get the verdict's note
        for part, (name, quantity, cause) in enumerate(_INPUTS):
            moves, is_unknown = self._moves[:, part] * fits, self.unknown_inputs[:, part] & fits
            if moved := [f"{self._names[k]} by {moves[k]:+.2g} pu" for k in np.flatnonzero(moves)]:
                yield (
                    f"the {quantity} set-point seems to have moved at {listing(moved, most=5)}. "
                    "Likely cause: a command that it was not told of, or a control that the case has wrong."
                )
            if (chosen := is_unknown & (moves == 0)).any():
                yield (
                    f"{name} of {listing(self._names[chosen].tolist(), most=5)} left its model at "
                    f"{self._first[chosen, part].min():.1f} s, and was estimated as an unknown input. "
                    f"Likely cause: {cause}."
                )
        if far := [text for _, text in sorted(self._far_parameters())]:
            yield (
                f"it has learnt that {listing(far, most=5)} {'is' if len(far) == 1 else 'are'} far from the case's. "
                "Likely cause: wrong parameters. `cosim calibrate` fits them, with intervals."
            )
