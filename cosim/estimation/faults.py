"""Faults in an estimator's own model, for studying how it copes with them."""

from __future__ import annotations

from collections.abc import Iterator
from dataclasses import dataclass
from fnmatch import fnmatchcase

import numpy as np

from cosim.common.types import Array
from cosim.devices.parameters import Parameter, Seconds
from cosim.devices.roles import MACHINE, SIZE, SYSTEM_MVA
from cosim.devices.standard import FIELDS
from cosim.errors import InputError, at, listing, suggest
from cosim.estimation.base import Setup
from cosim.estimation.models.units import Units
from cosim.estimation.settings import ForcedPrediction, ModelFault, WrongParameter, matching_states
from cosim.grid.equipment.unit_overrides import parameter_names, split_owner

_USUAL_ROLE = {name: role for role, names in FIELDS.items() for name in names}


@dataclass(frozen=True, eq=False)
class _Placed:
    fault: ModelFault
    where: Array
    base: Array | float = 1.0  # what 1 on 100 MVA is in the values

    def acts(self, time: float) -> bool:
        return self.fault.start - 1e-9 <= time < (self.fault.end or np.inf) - 1e-9

    def changed(self, values: Array) -> Array:
        fault = self.fault
        given = values if fault.value is None else fault.value * self.base
        return np.where(self.where, given * fault.factor + fault.offset * self.base, values)


class ModelFaults:
    """`names` are the model's states, and `machines` the standard records of its generators, the `units`.

    The model works on its `devices`, or without any on the machines' part of those records.
    """

    def __init__(
        self, setup: Setup, names: Array, machines: Array | None, units: Array | None, devices: Units | None
    ) -> None:
        self._case, self._machines, self._devices = setup.case, machines, devices
        self._generators = np.array(setup.case.generators)[[] if units is None else units]
        self._predictions: list[_Placed] = []
        self._parameters: list[tuple[str, _Placed]] = []
        for index, fault in enumerate(() if setup.settings.oracle else setup.settings.faults):
            with at(f"faults[{index}]", "."):
                idle = (
                    self._force(fault, names)
                    if isinstance(fault, ForcedPrediction)
                    else self._misstate(fault)
                )
                setup.notes.extend(f"faults[{index}] does nothing {where}." for where in idle)
        self._right = {key: self._values(key).copy() for key, _ in self._parameters}
        self._acting, self.forces = [False] * len(self._parameters), bool(self._predictions)

    def _values(self, key: str) -> Array:
        """Of a device's parameter, like exciter/KA, or of a field of the records."""
        return self._devices.values[key] if "/" in key else self._machines[key]  # type: ignore[index, union-attr]

    def _force(self, fault: ForcedPrediction, names: Array) -> Iterator[str]:
        """It yields where, and why, the fault cannot act. So does the next."""
        self._predictions.append(_Placed(fault, where := matching_states(fault.state, names, "state")))
        if self._devices:
            lacking = self._devices.names[~self._devices.is_used]
            if idle := [name for name in names[where].tolist() if name in lacking]:
                yield f"to {listing(idle, most=5)}: the unit's models have no such state"

    def _owners(self, owner: str, name: str) -> Iterator[tuple[str, Parameter, Array]]:
        """Each role with a model that has this parameter, and which units have that model."""
        for model, rows in self._devices.fleets if self._devices else ():
            if (spelt := model.spelling(name)) and owner in ("", model.role, model.name.lower()):
                yield model.role, model.parameters[spelt], np.isin(np.arange(len(self._generators)), rows)

    def _misstate(self, fault: WrongParameter) -> Iterator[str]:
        pattern, _, name = fault.parameter.lower().rpartition(".")
        (pattern, owner), known = split_owner(self._case, pattern), parameter_names(self._case.devices)
        if name not in known:
            raise InputError(f"parameter: a generator has no '{name}'. {suggest(name, known.values())}")
        generators, owners = self._generators.tolist(), list(self._owners(owner, name))
        where = np.array([fnmatchcase(generator, pattern or "*") for generator in generators], bool)
        if not where.any():
            raise InputError(
                f"parameter: the model has no generator '{pattern}'. {suggest(pattern, generators)}"
            )
        # Where several roles have a name, the standard unit's keeps its meaning, as in overrides.
        field, usual = next(((n, role) for n, role in _USUAL_ROLE.items() if n.lower() == name), ("", ""))
        roles = list(dict.fromkeys(role for role, _, has in owners if (has & where).any()))
        if len(roles) > 1 and usual not in roles:
            raise InputError(
                f"parameter: both the {roles[0]} and the {roles[1]} have {known[name]}. Write {roles[0]}.{known[name]}."
            )
        role = roles[0] if len(roles) == 1 else usual
        reached, moved = np.zeros((2, len(where)), bool)
        for _, parameter, has in (own for own in owners if own[0] == role and own[1].is_used):
            if parameter.choices or parameter.is_bus:
                raise InputError(
                    f"parameter: {parameter.name} is not a quantity. Set it in [assumed] overrides."
                )
            right, size = (self._values(f"{role}/{each}") for each in (parameter.name, SIZE.name))
            base = parameter.rebased(1.0, SYSTEM_MVA, SYSTEM_MVA * size)  # type: ignore[arg-type]
            # A time constant of zero leaves a block out, and the filter has no state for it.
            placed = _Placed(fault, where & has & ~((right == 0) & isinstance(parameter, Seconds)), base)
            self._parameters.append((f"{role}/{parameter.name}", placed))
            reached |= where & has
            moved |= placed.where & (placed.changed(right) != right)
        if not self._devices and usual == MACHINE and owner in ("", MACHINE):
            right = self._values(field)
            reached, moved = where, _Placed(fault, where).changed(right) != right
        if field and role == usual:
            self._parameters.append((field, _Placed(fault, moved)))
        for idle, cause in (
            (where & ~reached, f"this estimator's model has no {known[name]} there"),
            (reached & ~moved, f"{known[name]} is already that there, or its block is absent"),
        ):
            if idle.any():
                yield f"to {listing(self._generators[idle], most=5)}: {cause}"

    def set_parameters(self, time: float) -> None:
        if (acting := [placed.acts(time) for _, placed in self._parameters]) == self._acting:
            return
        self._acting = acting
        for key, right in self._right.items():
            self._values(key)[:] = right
        for key, placed in (each for each, acts in zip(self._parameters, acting, strict=True) if acts):
            self._values(key)[:] = placed.changed(self._values(key))
        if self._devices:
            self._devices.refresh()

    def forced(self, time: float, prediction: Array) -> Array:
        for placed in self._predictions:
            if placed.acts(time):
                prediction = placed.changed(prediction)
        return prediction
