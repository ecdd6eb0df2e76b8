"""The [pmu] table of a scenario."""

from __future__ import annotations

from typing import Annotated, Any, Literal

import numpy as np
from pydantic import BeforeValidator, Field

from cosim._settings import Positive, Settings
from cosim.errors import at, suggest
from cosim.grid.case import Case
from cosim.pmu.channels import Channels, pmu_channels
from cosim.pmu.noise import DEFAULT_NOISE, Noise

MAX_RATE = 240
_NAMED_SETS = ("generators", "all")


def _buses(value: Any) -> Any:
    if isinstance(value, str):
        if value not in _NAMED_SETS:
            raise ValueError(
                f"'{value}' is not a set of buses. {suggest(value, _NAMED_SETS)} A list is fine too."
            )
        return value
    listed = isinstance(value, list | tuple | range | np.ndarray) and len(value) > 0
    if not listed or any(isinstance(bus, bool) or not isinstance(bus, int | np.integer) for bus in value):
        raise ValueError(f'a list of bus numbers, "generators" or "all" is needed, not {value!r:.60}.')
    return tuple(dict.fromkeys(int(bus) for bus in value))


class Pmu(Settings):
    rate: Annotated[Positive, Field(le=MAX_RATE)] = 50.0
    buses: Annotated[str | tuple[int, ...], BeforeValidator(_buses)] = "generators"
    noise: Noise = Field(default=DEFAULT_NOISE, validate_default=True)  # type: ignore[assignment]
    form: Literal["polar", "rectangular"] = "polar"
    machine_signals: bool = False
    window: Literal["none", "p_class"] = "none"


def pmu_sites(pmu: Pmu, case: Case) -> tuple[int, ...]:
    """The indices of the buses that have a PMU."""
    if pmu.buses == "all":
        return tuple(range(len(case.buses)))
    if isinstance(pmu.buses, str):
        return tuple(np.unique(case.generator_bus).tolist())
    with at("pmu.buses"):
        return tuple(case.network.bus_index(bus) for bus in pmu.buses)


def measured_channels(pmu: Pmu, case: Case) -> Channels:
    return pmu_channels(case, pmu_sites(pmu, case), pmu.form, pmu.machine_signals)
