"""What a run keeps of its devices: nine states for each generator, and the signals that its scenario records."""

from __future__ import annotations

from collections.abc import Sequence

import numpy as np

from cosim.common.types import Array
from cosim.devices.roles import EXCITER, GOVERNOR, MACHINE, SYSTEM_MVA, TAP_CHANGER
from cosim.devices.standard import MODELS
from cosim.devices.states import N_STATES
from cosim.grid.equipment.case import Case
from cosim.grid.equipment.inventory import kept
from cosim.grid.equipment.start import tapped_branches
from cosim.grid.events.condition import Condition
from cosim.plant.base import Snapshots
from cosim.plant.readout import Place, recorded, rotor_of, state_place


def nine_of(case: Case, unit: int) -> list[Place | None]:
    """The last four are states of DC1A and TGOV1, on 100 MVA. Other controls have other states."""
    (delta, omega, efd, _), machine = rotor_of(case, unit), case.device(unit, MACHINE)
    exciter, governor = (
        d if (d := case.device(unit, role)) and d.model == MODELS[role] else None
        for role in (EXCITER, GOVERNOR)
    )
    size = governor.mva / SYSTEM_MVA if governor else 1.0
    places = [delta, omega, state_place(machine, "eq1"), state_place(machine, "ed1"), efd]
    places += [state_place(exciter, name) for name in ("rf", "vr")]
    return places + [state_place(governor, name, size) for name in ("valve", "turbine")]


class View:
    """The plant reads its `places`. `names` are those of the signals that fit the `patterns`.

    Of the nine states it has the first `states`.
    """

    def __init__(self, case: Case, patterns: Sequence[str], states: int = N_STATES) -> None:
        self._states, units = states, range(len(case.rating))
        signals = recorded(case, patterns)
        self._case, self.names, self.signals = case, list(signals), list(signals.values())
        self.places = [
            *kept(case, ("states", states), lambda: [p for k in units for p in nine_of(case, k)[:states]])
        ]
        moving = [place for place in self.signals if not place.parameter]
        self.places += [place for place in moving if place.role != TAP_CHANGER]
        # The taps come last among the signals, but for the parameters.
        self._taps = tapped_branches(case, filter(None, (case.device(p.unit, TAP_CHANGER) for p in moving)))
        owners = ((case.device(p.unit, p.role), p.parameter) for p in self.signals if p.parameter)
        self._parameters = [device.parameters[name] for device, name in owners if device]

    def arrays(self, truth: Snapshots, condition: Condition) -> dict[str, Array]:
        """A run's `truth`, and its `signal` if it has any."""
        frames, end = len(truth.time), len(self._case.rating) * self._states
        arrays = {"truth": truth.signals[:, :end].reshape(frames, -1, self._states)}
        if self.names:
            held = np.append(np.abs(condition.network(self._case).tap[self._taps]), self._parameters)
            arrays["signal"] = np.hstack(
                [truth.signals[:, end : len(self.places)], np.tile(held, (frames, 1))]
            )
        return arrays
