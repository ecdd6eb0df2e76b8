"""Co-simulation of power-system dynamics, PMUs, state estimators and controllers.

The names here are the public interface. Each is imported on first use, so that importing
`cosim` loads no numerical library.
"""

from __future__ import annotations

import sys as _sys
from importlib import import_module as _import_module
from typing import Any as _Any

__version__ = "0.1.0"

_HOMES = {
    "errors": ("InputError", "ComputationError"),
    "grid.events.switching": ("LineTrip", "LineClose", "GeneratorTrip", "LoadStep"),
    "grid.events.faults": ("Fault",),
    "grid.events.variations": ("LoadRamp", "Oscillation"),
    "reading.profiles": ("LoadProfile",),
    "grid.network.loads": ("Loads",),
    "grid.events.commands": ("StabilisingSignal", "VoltageSetpoint", "PowerSetpoint", "LoadShed"),
    "reading.cases.load": ("load_case",),
    "analysis.flow": ("power_flow", "pv_curve"),
    "analysis.linear_model": ("linearise",),
    "analysis.modes": ("modes",),
    "environment": ("GridEnv",),
    "pmu.settings": ("Pmu", "Scada"),
    "analysis.placement.sites": ("place", "expected_error"),
    "estimation.settings": ("Estimator",),
    "estimation.base": ("Estimate",),
    "estimation.filters.base": ("Gaussian",),
    "estimation.scada.pca": ("PcaFilter",),
    "results.run": ("Run", "load"),
    "assumed": ("Assumed",),
    "scenario": ("Scenario",),
    "simulation": ("Simulation", "run"),
    "experiments.making": ("make_dataset",),
    "experiments.reading": ("open_dataset", "dataset_scenario"),
    "experiments.windows": ("load_windows", "iter_windows"),
    "experiments.graph": ("load_graph",),
    "experiments.comparing": ("compare",),
    "analysis.clearing": ("cct", "rank_faults"),
    "analysis.state_space": ("state_space",),
    "estimating": ("estimate",),
    "analysis.calibration.calibrating": ("calibrate",),
    "analysis.calibration.result": ("Calibration",),
}
# GridEnv needs an extra, so `import *` leaves it out.
__all__ = sorted(name for names in _HOMES.values() for name in names if name != "GridEnv")


def __getattr__(name: str) -> _Any:
    for home, names in _HOMES.items():
        if name in names:
            return getattr(_import_module(f"cosim.{home}"), name)
    raise AttributeError(f"module 'cosim' has no attribute '{name}'")


def __dir__() -> list[str]:
    return [*__all__, "GridEnv", "__version__"]


if "gymnasium" in _sys.modules:
    _import_module("cosim.common.registering").register()
