"""How a run fares: whether it stays in step, and whether its voltage holds."""

from __future__ import annotations

from cosim.common.types import Array
from cosim.grid.equipment.case import Case
from cosim.grid.events.condition import Condition
from cosim.plant.collapse import Collapse
from cosim.plant.synchronism import Synchronism


class Watch:
    """With `stops`, either failure ends the run. But a linear network is as true at a low voltage, and goes on."""

    def __init__(self, case: Case, stops: bool) -> None:
        self.synchronism, self._collapse = (
            Synchronism(case, stops),
            Collapse(case, stops and not case.is_linear),
        )

    @property
    def lost_at(self) -> float | None:
        return self.synchronism.lost_at

    @property
    def collapsed_at(self) -> float | None:
        return self._collapse.at

    @property
    def is_voltage_low(self) -> bool:
        return self._collapse.is_low

    @property
    def has_stopped(self) -> bool:
        return (self.synchronism.stops and self.lost_at is not None) or (
            self._collapse.stops and self.collapsed_at is not None
        )

    def frames_kept(self, times: Array, delta: Array, voltage: Array, condition: Condition) -> int:
        """All of these, or up to the one that ends the run."""
        spread = self.synchronism.spread(delta)
        count = self.synchronism.frames_kept(spread)
        count = self._collapse.frames_kept(times[:count], voltage[:count], condition)
        self.synchronism.follow(times[:count], spread[:count])
        return count

    @property
    def ending(self) -> tuple[str, str]:
        """The outcome and the status of a run that has come to its end."""
        collapse = [str(self._collapse)] if self.collapsed_at is not None else []
        if self.lost_at is not None:
            return "lost_synchronism", "; ".join([f"lost synchronism at {self.lost_at:.3f} s", *collapse])
        return ("voltage_collapse", collapse[0]) if collapse else ("completed", "completed")
