"""`fast` against pydae, which compiles a grid to C, on 10 s of the 39-bus case.

It needs `pip install pydae-bps`, a C compiler and libsuitesparse-dev. pydae has no DC1A, so it gets SEXS.
The fault is through 0.05 pu on both, since pydae finds no solution after a much closer one. It makes no PMU frames.
"""

from __future__ import annotations

from contextlib import chdir
from functools import partial
from pathlib import Path
from typing import Any

import numpy as np
from _timing import best_seconds

import cosim
from cosim.common.paths import cache_folder
from cosim.grid.equipment.case import Case

BUS, START, DURATION, REACTANCE = 16, 0.1, 0.06, 0.05
_NAMES = {"X_d": "xd", "X_q": "xq", "X1d": "xd1", "X1q": "xq1", "T1d0": "Td10", "T1q0": "Tq10", "H": "H"}


def machine(case: Case, unit: int) -> dict[str, Any]:
    own, bus = case.machines[unit], case.generator_bus[unit]
    exciter = {"type": "sexs", "K_a": 50.0, "T_a": 1.0, "T_b": 10.0, "T_e": 0.1, "E_min": -6.0, "E_max": 6.0}
    governor = {"R": own["R"], "T_1": own["T1"], "T_2": own["T2"], "T_3": own["T3"], "D_t": 0.0}
    governor |= {"type": "tgov1", "V_max": own["VMAX"], "V_min": 0.0, "p_c": case.initial.power[unit].real}
    return {theirs: float(own[ours]) for theirs, ours in _NAMES.items()} | {
        **{"bus": str(case.buses[bus]), "type": "milano4ord", "S_n": 100e6, "F_n": case.frequency},
        **{"R_a": 0.0, "D": 0.0, "K_sec": 0.0, "K_delta": 0.01 * (unit == 0)},
        "avr": exciter | {"v_ref": abs(case.initial.voltage[bus])},
        "gov": governor,
    }


def description(case: Case) -> dict[str, Any]:
    network, names = case.network, [str(bus) for bus in case.buses]
    branches: dict[str, list[Any]] = {"lines": [], "transformers": []}
    for k, impedance in enumerate(network.impedance):
        ends = {"bus_j": names[network.start[k]], "bus_k": names[network.end[k]], "S_mva": 100.0}
        sizes = {"R_pu": impedance.real, "X_pu": impedance.imag, "Bs_pu": 2 * network.start_shunt[k].imag}
        branches["lines" if network.tap[k] == 1 else "transformers"].append(
            ends | sizes | {"tap_m": network.tap[k].real}
        )
    loads = case.initial.load_admittance
    return branches | {
        "system": {"name": "grid", "S_base": 100e6, "K_p_agc": 0.0, "K_i_agc": 0.0, "K_xif": 0.01},
        "buses": [{"name": name, "P_W": 0.0, "Q_var": 0.0, "U_kV": 345.0} for name in names],
        "shunts": [
            {"bus": names[k], "R_pu": (1 / loads[k]).real, "X_pu": (1 / loads[k]).imag, "S_mva": 100.0}
            for k in np.flatnonzero(loads)
        ],
        "syns": [machine(case, unit) for unit in range(len(case.rating))],
    }


def guess(case: Case) -> dict[str, float]:
    values: dict[str, float] = {}
    for bus, voltage in zip(case.buses, case.initial.voltage, strict=True):
        values |= {f"V_{bus}": abs(voltage), f"theta_{bus}": np.angle(voltage)}
    for unit, bus in enumerate(case.buses[case.generator_bus]):
        (delta, _, eq1, ed1, efd, *_), power = case.initial.states[unit], case.initial.power[unit]
        current = (
            1j * (power / case.initial.voltage[case.generator_bus[unit]]).conjugate() * np.exp(-1j * delta)
        )
        own = {"delta": delta, "e1q": eq1, "e1d": ed1, "v_f": efd, "i_d": current.real, "i_q": current.imag}
        values |= {
            f"{name}_{bus}": v
            for name, v in (own | {"p_g": power.real, "q_g": power.imag, "p_m": power.real}).items()
        }
    return values


def simulate(model: Any, start: dict[str, float], sound: float) -> None:
    if not model.ini({f"b_shunt_{BUS}": sound}, start):
        raise RuntimeError("pydae found no steady state")
    model.run(START, {})
    model.run(START + DURATION, {f"b_shunt_{BUS}": sound - 1 / REACTANCE})
    model.run(10.0, {f"b_shunt_{BUS}": sound})


def main() -> None:
    from pydae.bps import BpsBuilder
    from pydae.core import Builder, Model

    case = cosim.load_case("ieee39")
    if not Path("build").exists():  # it takes minutes
        grid = BpsBuilder(description(case))
        grid.uz_jacs = False
        grid.construct("grid")
        Builder(grid.sys_dict, target="cffi", sparse=True).build()
    model = Model("grid")
    model.itol = 1e-6  # as for plain ANDES
    theirs = partial(simulate, model, guess(case), model.get_value(f"b_shunt_{BUS}"))
    fault = cosim.Fault(bus=BUS, at=START, duration=DURATION, reactance=REACTANCE)
    ours = partial(cosim.run, cosim.Scenario(case="ieee39", engine="fast", events=[fault], estimators=()))
    fast, peer = np.min([(best_seconds(ours, 10), best_seconds(theirs, 3)) for _ in range(6)], axis=0)
    model.post()
    if not np.isfinite(model.get_values(f"V_{BUS}")).all():
        raise RuntimeError("pydae found no solution")
    lowest = model.get_values(f"V_{BUS}").min(), ours().data.vm.sel(bus=BUS).min().item()
    print(f"fast takes {1e3 * fast:.1f} ms and pydae {1e3 * peer:.0f} ms: {peer / fast:.1f} times as long")
    print("The faulted bus falls to {:.3f} pu in pydae, and {:.3f} pu in fast".format(*lowest))


if __name__ == "__main__":
    (folder := cache_folder() / "pydae").mkdir(parents=True, exist_ok=True)
    with chdir(folder):
        main()
