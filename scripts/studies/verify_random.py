"""Random scenarios that mix every kind of event. No engine may crash, and they must agree where the grid holds."""

from __future__ import annotations

import argparse
import tempfile
from multiprocessing import Pool
from pathlib import Path
from typing import Any

import numpy as np
import pandas as pd

import cosim
from cosim.common.random import stream
from cosim.grid.equipment.case import Case

CASES = ("ieee9", "kundur", "ieee39-inverters", "ieee39")
KINDS = (
    *("bus fault", "line fault", "line_trip", "generator_trip", "load_step", "load_shed", "load_ramp"),
    *("load_profile", "oscillation", "voltage_setpoint", "power_setpoint", "stabilising_signal"),
)
FAULTS = ("three_phase", "line_ground", "line_line", "double_line_ground")
DURATION = 3.0


class Draw:
    """The events of one scenario. No line is named twice, since a second event may find it open."""

    def __init__(self, case: Case, seed: int, folder: Path) -> None:
        self.random, self._file = stream(seed, "random scenario"), folder / f"profile{seed}.csv"
        network = case.network
        ends = zip(case.buses[network.start], case.buses[network.end], network.circuit.tolist(), strict=True)
        lines = [{"line": f"{a}-{b}", "circuit": circuit} for a, b, circuit in ends]
        self._lines = [lines[k] for k in self.random.permutation(np.flatnonzero(~network.is_transformer))]
        self._buses, self._loads = (
            case.buses,
            case.buses[(case.schedule.load.real > 0) & (case.schedule.load.imag != 0)],
        )
        self._units, self._machines = (
            case.buses[case.generator_bus[which]] for which in (~case.infinite, case.has_rotor)
        )

    def _one(self, options: Any) -> Any:
        return np.asarray(options)[self.random.integers(len(options))].item()

    def _fault(self) -> dict[str, Any]:
        keys = {"type": "fault", "kind": self._one(FAULTS), "duration": self.random.uniform(0.03, 0.16)}
        return keys | {
            "resistance": self._one([0.0, 0.002, 0.02]),
            "reactance": self._one([1e-4, 1e-3, 0.03]),
        }

    def _oscillation(self) -> dict[str, Any]:
        device = self._one(["governor", "exciter", "load"])
        keys = {"device": device, "bus": self._one(self._loads if device == "load" else self._machines)}
        keys |= {"frequency": self.random.uniform(0.2, 4), "shape": self._one(["sine", "square"])}
        return keys | {
            "amplitude": {"governor": 0.3, "exciter": 0.03, "load": 0.1}[device],
            "duration": self.random.uniform(0.5, 3),
        }

    def _profile(self) -> dict[str, Any]:
        times = np.linspace(0, DURATION, 8)
        table = {"time": times, f"bus{self._one(self._loads)}": self.random.uniform(0.8, 1.2, len(times))}
        pd.DataFrame(table).to_csv(self._file, index=False)
        return {"file": str(self._file)}

    def event(self, kind: str) -> dict[str, Any]:
        uniform, trip = self.random.uniform, self._one([False, True])
        load = {
            "bus": self._one(self._loads),
            "factor": uniform(0.5, 1.8),
            "part": self._one(["both", "p", "q"]),
        }
        switching = {
            "trip": trip,
            "reclose": uniform(0.2, 0.6) if trip and self._one([False, True]) else None,
        }
        makers: dict[str, Any] = {
            "bus fault": lambda: self._fault() | {"bus": self._one(self._buses)},
            "line fault": lambda: (
                self._fault()
                | self._lines.pop()
                | switching
                | {"position": self._one([0, 1, uniform(), uniform()])}
            ),
            "line_trip": self._lines.pop,
            "generator_trip": lambda: {"bus": self._one(self._units)},
            "load_step": lambda: load,
            "load_shed": lambda: {"fraction": uniform(0, 0.1)},
            "load_ramp": lambda: load | {"duration": uniform(0.3, 3)},
            "load_profile": self._profile,
            "oscillation": self._oscillation,
        }
        keys = makers.get(kind, lambda: {"bus": self._one(self._machines), "value": uniform(-0.05, 0.05)})()
        return {"type": kind, "at": round(uniform(0, 2), self._one([1, 4]))} | keys


def scenario(seed: int, folder: Path) -> cosim.Scenario:
    name = CASES[seed % len(CASES)]
    draw = Draw(cosim.load_case(name), seed, folder)
    random = draw.random
    kinds = [KINDS[seed // len(CASES) % len(KINDS)], *random.choice(KINDS, 3).tolist()]
    current, power, _ = (
        random.dirichlet([1, 1, 1]) if random.random() < 0.6 else [(0, 0, 1), (0, 1, 0)][random.integers(2)]
    )
    keys: dict[str, Any] = {
        "events": [draw.event(kind) for kind in kinds],
        "loads": {"current": current, "power": power},
        "ambient": 0.01 * random.integers(2),
        "stop_when_unstable": bool(random.integers(2)),
    }
    return cosim.Scenario(case=name, duration=DURATION, seed=seed, estimators=(), **keys)


def compare(seed: int) -> dict[str, Any]:
    """An error in either engine is reported in its outcome."""
    row: dict[str, Any] = {"seed": seed, "case": CASES[seed % len(CASES)]}
    with tempfile.TemporaryDirectory() as folder:
        own, runs = scenario(seed, Path(folder)), []
        for engine in ("fast", "andes"):
            try:
                runs.append(cosim.run(own, engine=engine).data)
                row[engine] = runs[-1].attrs["outcome"]
            except cosim.ComputationError as error:
                row[engine] = f"failed: {error}"
    if row["fast"] == row["andes"] == "completed":
        row["angle"] = float(abs(runs[0].truth - runs[1].truth).sel(state="delta").max())
        row["voltage"] = float(abs(runs[0].vm - runs[1].vm).max())
        row["lowest"] = float(runs[0].vm.where(runs[0].vm > 0)[-25:].min())
    return row


if __name__ == "__main__":
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--seeds", type=int, default=100)
    parser.add_argument("--first-seed", type=int, default=0)
    options = parser.parse_args()
    with Pool() as pool:
        table = pd.DataFrame(
            pool.map(compare, range(options.first_seed, options.first_seed + options.seeds), 1)
        )
    print(table.groupby(["fast", "andes"]).size().to_string())
    print(table[["angle", "voltage"]].quantile(np.array([0.5, 0.9, 1])).to_string())
    print(
        table[
            (table["fast"] != table["andes"]) | (table["angle"] > 0.005) | (table["voltage"] > 0.005)
        ].to_string()
    )
