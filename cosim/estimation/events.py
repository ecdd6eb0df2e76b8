"""The events that estimators find by themselves: their kinds, their prior, and their names."""

from __future__ import annotations

from typing import Any

from cosim.grid.network.branches import Network

FAULT, CLEARING, LINE_TRIP, LINE_CLOSE = "fault", "fault_cleared", "line_trip", "line_close"
UNIT_TRIP, LOAD_STEP, UNEXPLAINED = "generator_trip", "load_step", "unexplained"
# The negative log prior of an event of one kind in a given frame, anywhere. Each place has its share of that.
EVENT_PENALTY = 10.0


def line_named(network: Network, branch: int) -> tuple[dict[str, Any], str]:
    """Its keys in a record of `run.inferred`, and its name in a note."""
    line = f"{network.buses[network.start[branch]]}-{network.buses[network.end[branch]]}"
    circuit = int(network.circuit[branch])
    return {"line": line, "circuit": circuit}, f"line {line}" + f" (circuit {circuit})" * (circuit != 1)
