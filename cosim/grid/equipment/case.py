"""A power system, ready to simulate."""

from __future__ import annotations

from dataclasses import dataclass, replace
from functools import cached_property

from cosim.grid.equipment.attaching import with_loads
from cosim.grid.equipment.inventory import Equipment
from cosim.grid.equipment.start import OperatingPoint
from cosim.grid.network.loads import Loads


@dataclass(frozen=True, eq=False)
class Case(Equipment):
    """A power system, as `load_case` returns it. These attributes are public:

    - `name`, and the nominal `frequency` in Hz.
    - `buses`, an array of the bus numbers.
    - `generators`, their names, such as `"gen30"`, and `"gen30_2"` for a second one at that bus.
    - `machines`, their parameters on 100 MVA, in the same order. For example, `machines["H"]` has the inertias.
    """

    def operated(self, loads: Loads, reactive_limits: bool) -> Case:
        """Itself, with all that it has worked out, if these are its own.

        :meta private:
        """
        case = self if loads == self.loads else with_loads(self, loads)
        return (
            case
            if reactive_limits == case.reactive_limits
            else replace(case, reactive_limits=reactive_limits)
        )

    @property
    def all_notes(self) -> list[str]:
        """Those of its files, and those of starting its devices.

        :meta private:
        """
        return [*self.notes, *self.initial.notes]

    @cached_property
    def initial(self) -> OperatingPoint:
        return OperatingPoint(self)
