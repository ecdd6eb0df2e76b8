"""Large grids made from the bundled ones."""

from dataclasses import replace

import numpy as np

import cosim
from cosim.grid.network.branches import Network
from cosim.grid.network.powerflow import PV, SLACK, Schedule, solve

_TIE = {"circuit": 1, "impedance": 0.01j, "start_shunt": 0, "end_shunt": 0, "tap": 1, "closed": True}


def chain(name, copies):
    """Copies tied at their first buses. The ties carry nothing, and only the first copy has machines."""
    case = cosim.load_case(name)
    one, size = case.network, len(case.buses)
    shifts = size * np.arange(copies)[:, None]
    network = Network(
        name="chain",
        buses=(one.buses + 100 * np.arange(copies)[:, None]).ravel(),
        start=np.append(one.start + shifts, shifts[:-1]),
        end=np.append(one.end + shifts, shifts[1:]),
        **{key: np.tile(getattr(one, key), copies) for key in ("base_kv", "shunt")},
        **{
            key: np.append(np.tile(getattr(one, key), copies), [tie] * (copies - 1))
            for key, tie in _TIE.items()
        },
    )
    kind, (voltage, generation) = np.tile(case.schedule.kind, copies), solve(one, case.schedule)
    kind[size:][kind[size:] == SLACK] = PV
    schedule = Schedule(kind, *(np.tile(part, copies) for part in (voltage, case.schedule.load, generation)))
    return replace(case, network=network, schedule=schedule)
