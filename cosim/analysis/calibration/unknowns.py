"""The parameters of a unit that can be fitted, each as the logarithm θ of a factor on its value."""

from __future__ import annotations

from collections.abc import Sequence
from dataclasses import dataclass, replace
from fnmatch import fnmatchcase

import numpy as np

from cosim.devices.fleet import Device
from cosim.devices.library import Model
from cosim.devices.parameters import Parameter
from cosim.devices.roles import MACHINE, ROLES, SYSTEM_MVA
from cosim.errors import InputError, suggest
from cosim.grid.equipment.case import Case
from cosim.grid.equipment.unit_overrides import override_name
from cosim.grid.equipment.wrong_parameters import ordered_pairs

DOUBT = 0.2  # of a value that was given
TYPICAL_DOUBT, TYPICAL_CONTROL_DOUBT = (
    0.25,
    0.7,
)  # of one that is only typical; controls differ far more than machines
_WIDEST, _WIDEST_CONTROL = 3.0, 10.0  # the factors by which they may move
_BY_DEFINITION = ("E1", "E2")  # where saturation is quoted
_LEAST_GAP = 0.03  # between two values that must stay in order


@dataclass(frozen=True, eq=False)
class Quantity:
    """One parameter. `place` is its position in θ, which equal reactances share, or -1 with the reason `why`."""

    device: Device
    name: str
    key: str  # its name in overrides, after the generator's
    place: int
    why: str = ""

    @property
    def model(self) -> Model:
        assert self.device.declared is not None
        return self.device.declared

    @property
    def parameter(self) -> Parameter:
        return self.model.parameters[self.name]

    def shown(self, factor: float = 1.0) -> float:
        """As overrides take it: a machine's on 100 MVA, and a control's on its own base."""
        value = self.device.parameters[self.name] * factor
        return (
            self.parameter.rebased(value, self.device.mva, SYSTEM_MVA)
            if self.device.role == MACHINE
            else value
        )

    def matches(self, pattern: str) -> bool:
        names = (
            self.key,
            self.name,
            self.device.role,
            *(f"{owner}.{self.name}" for owner in (self.device.role, self.device.model)),
        )
        return any(fnmatchcase(name.lower(), pattern.lower()) for name in names)


def quantities_of(case: Case, unit: int) -> list[Quantity]:
    devices = [device for role in ROLES if (device := case.device(unit, role))]
    return [
        Quantity(device, name, override_name(devices, device, name), -1)
        for device in devices
        for name, p in (device.declared.parameters.items() if device.declared else ())
        if p.is_used and not (p.choices or p.is_bus)
    ]


def check_patterns(quantities: Sequence[Quantity], option: str, patterns: Sequence[str]) -> None:
    for pattern in patterns:
        if not any(quantity.matches(pattern) for quantity in quantities):
            keys = dict.fromkeys(name for q in quantities for name in (q.key, q.device.role))
            raise InputError(f"{option}: there is no parameter '{pattern:.40}'. {suggest(pattern, keys)}")


class Unknowns:
    """By place: `doubt` is the prior deviation of θ, and `free` says whether it may move.

    One that may not is still doubted, and widens the others' intervals, unless the user fixed it.
    """

    def __init__(
        self,
        case: Case,
        unit: int,
        fit: Sequence[str],
        fix: Sequence[str],
        doubt: float | None,
        moved: dict[tuple[str, str], float],
    ) -> None:
        typical = case.description.typical if case.description else ()
        self.quantities: list[Quantity] = []
        self.leaders: list[Quantity] = []
        every = quantities_of(case, unit)
        for quantity in every:
            twins = [other for other in every if self._are_tied(quantity, other)]
            if any(other.matches(pattern) for other in twins for pattern in fix):
                quantity = replace(quantity, why="fixed")
            elif quantity.shown() == 0:
                quantity = replace(quantity, why="zero; give it a value to fit it")
            elif quantity.name in _BY_DEFINITION or moved.get((quantity.device.role, quantity.name), 1) <= 0:
                quantity = replace(quantity, why="set by definition, or by the operating point")
            else:
                place = next(
                    (q.place for q in self.leaders if self._are_tied(quantity, q)), len(self.leaders)
                )
                quantity = replace(quantity, place=place)
                self.leaders += [quantity] * (place == len(self.leaders))
            self.quantities.append(quantity)
        self.is_chosen, self.free = bool(fit), np.full(len(self.leaders), not fit)
        self.free[[q.place for q in self.quantities if q.place >= 0 and any(map(q.matches, fit))]] = True
        self.of_machine = np.array([q.device.role == MACHINE for q in self.leaders], bool)
        is_typical = np.array([(q.device.role, q.name) in typical for q in self.leaders], bool)
        usual = np.where(is_typical, np.where(self.of_machine, TYPICAL_DOUBT, TYPICAL_CONTROL_DOUBT), DOUBT)
        self.doubt = usual if doubt is None else np.full(len(usual), doubt)
        self.widest = np.log(np.where(self.of_machine, _WIDEST, _WIDEST_CONTROL))
        self.is_time = np.array([q.parameter.unit in ("s", "s²") for q in self.leaders], bool)
        # A limit that the start has widened acts only beyond that, so its search begins there.
        self.start = np.log([moved.get((q.device.role, q.name), 1.0) for q in self.leaders]) * self.free
        self.start = (self.start + _LEAST_GAP * np.sign(self.start)).clip(-self.widest, self.widest)
        self._order()

    @staticmethod
    def _are_tied(a: Quantity, b: Quantity) -> bool:
        """Equal by construction, as Xq and X'q are without a q-axis winding."""
        if a.device is not b.device or a.device.parameters[a.name] != a.device.parameters[b.name]:
            return False
        return a.name == b.name or a.device.role == MACHINE and a.name[0] == b.name[0] == "x"

    def _order(self) -> None:
        """`order` · θ must stay below `room`, for each pair of values that no real device has the other way round."""
        rows, room = [], []
        for low in self.quantities:
            pairs = set(ordered_pairs(low.model))
            for high in (q for q in self.quantities if q.device is low.device and q.place != low.place):
                a, b = (q.device.parameters[q.name] for q in (low, high))
                if 0 < a < b and {(low.name, high.name), (high.name, low.name)} & pairs:
                    rows.append([(k == low.place) - (k == high.place) for k in range(len(self.leaders))])
                    room.append(max(np.log(b / a) - _LEAST_GAP, np.log(b / a) / 2))
        self.order, self.room = np.array(rows, float).reshape(len(room), len(self.leaders)), np.array(room)

    def place_of(self, name: str) -> int:
        """That of one of the machine's parameters, or -1."""
        return next((q.place for q in self.quantities if q.name == name and q.device.role == MACHINE), -1)
