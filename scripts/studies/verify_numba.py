"""Do the same work with tuned kernels, on plain Numba and with no compiling, and compare the results.

Words choose the jobs whose names contain them. It exits with an error if a job fails or its results differ.
"""

from __future__ import annotations

import argparse
import os
import pickle
import subprocess
import sys
import tempfile
import traceback
import warnings
from collections.abc import Callable, Iterator
from contextlib import redirect_stdout
from functools import partial
from pathlib import Path
from typing import Any

import numpy as np

import cosim
from cosim.common.types import Array
from cosim.estimation.methods import METHODS

MODES = {"tuned": {}, "plain": {"COSIM_PLAIN_NUMBA": "1"}, "python": {"NUMBA_DISABLE_JIT": "1"}}
# Of a plant's states in their own units; of anything fitted, in its standard deviations.
TOLERANCES = {"truth": 1e-9, "fitted": 0.01}
Results = dict[str, Array]


def run(case: str, bus: int, **keys: Any) -> Results:
    fault = cosim.Fault(bus=bus, at=0.05, duration=0.04, reactance=0.02)
    usual: dict[str, Any] = {"engine": "fast", "duration": 0.2, "events": [fault], "estimators": []}
    data = cosim.run(cosim.Scenario(case=case, **usual | keys)).data
    if not keys.get("estimators"):
        return {"truth": data.truth.values}
    assert set(data.estimator_status.values) == {"ok"}, data.estimator_status.values
    errors = (data.estimate - data.truth) / data.estimate_std, (data.estimate_vm - data.vm) / 0.01
    return {"fitted": np.concatenate([error.values.ravel() for error in errors])}


def estimator(method: str, model: str, **own: Any) -> Results:
    own |= {"method": method, "model": model}
    lost = {"type": "packet_loss", "channels": "*", "probability": 0.05, "start": 0.1}
    keys: dict[str, Any] = {"pmu": {"buses": "all", "machine_signals": True}, "corruptions": [lost]}
    if model == "pseudo_dynamic":
        keys |= {"scada": {"period": 0.02}, "duration": 0.8}
        own["prefilter"] = method == "pca_ekf" and {"history": 30}
    return run("ieee9", 8, estimators=[own], **keys)


def unannounced() -> Results:
    events = [cosim.Fault(bus=7, at=0.3, duration=0.06), cosim.LineTrip(line="5-7", at=0.36)]
    gone = {"type": "dropout", "channels": "bus2.vm", "start": 0.5}
    estimators = [{"method": "robust"}, {"method": "ukf", "model": "system", "topology": "infer"}]
    keys = {"duration": 0.8, "announce_events": False, "pmu": {"buses": "all"}, "corruptions": [gone]}
    return run("ieee9", 7, events=events, estimators=estimators, **keys)


def demo(engine: str, duration: float) -> Results:
    scenario = cosim.Scenario.load("ieee39-fault-trip").replace(duration=duration, estimators=[])
    return {"truth": cosim.run(scenario, engine=engine).data.truth.values}


def calibration() -> Results:
    Path("unit.toml").write_text('kind = "hydro"\nmva = 250\nkv = 15\n', encoding="utf-8")
    fault = cosim.Fault(bus=1, at=0.5, duration=0.08, reactance=0.05)
    keys: dict[str, Any] = {
        "events": [fault],
        "overrides": {"gen1.H": {"factor": 1.2}},
        "pmu": {"noise": 0.0002},
    }
    scenario = cosim.Scenario(case="unit.toml", engine="fast", duration=1.5, estimators=[], **keys)
    measured = cosim.run(scenario).data.measured.to_pandas()[["bus1.vm", "bus1.va", "gen1.p", "gen1.q"]]
    table = cosim.calibrate(measured, "unit.toml", fit=["H"]).parameters
    return {"fitted": table.select_dtypes("number").to_numpy(float) / 0.01}


def dataset() -> Results:
    fault = {"type": "fault", "bus": "$bus", "at": 0.1, "duration": 0.05}
    spec = {
        "count": 4,
        "keep": ["truth"],
        "scenario": {"case": "ieee9", "duration": 2.0},
        "draw": {"bus": {"choice": [5, 6, 8]}},
        "classes": [{"name": "fault", "events": [fault]}],
    }
    cosim.make_dataset(spec, "dataset", workers=1)
    return {"fitted": cosim.open_dataset("dataset").truth.values / 1e-4}  # they are kept as 32-bit floats


JOBS: dict[str, Callable[[], Results]] = {
    "demo on fast": partial(demo, "fast", 10.0),
    "demo on andes": partial(demo, "andes", 10.0),
    "plant, dense": partial(run, "ieee9", 8, ambient=0.01),
    "plant, sparse": partial(run, "ieee39-detailed", 16, ambient=0.01),
    "plant, nonlinear": partial(run, "ieee9", 8, loads={"power": 0.3, "frequency": 1.5}),
    "plant, inverters": partial(run, "ieee39-inverters", 16),
    "plant, motors": partial(run, "radial", 3, loads={"motor": 0.2}, devices=[{"model": "CSVGN1", "bus": 3}]),
    "plant, forced": partial(
        run,
        "ieee9",
        8,
        events=[cosim.Oscillation(device="governor", bus=2, at=0.1, frequency=1.0, amplitude=0.01)],
    ),
    **{
        f"{name} on {model}": partial(estimator, name, model)
        for name, method in METHODS.items()
        for model in (method.models if name in ("ekf", "ukf") else method.models[:1])
    },
    **{
        f"{m}, printed": partial(estimator, m, METHODS[m].models[0], variant="printed")
        for m in ("gm_ukf", "arckf")
    },
    "unannounced events": unannounced,
    "calibration": calibration,
    "dataset": dataset,
}


def results_in(mode: str, names: list[str], prelude: str = "") -> Iterator[Results | str]:
    """From a process of its own, which first runs the `prelude`. A job that fails gives its traceback."""
    switches = {name: "0" for own in MODES.values() for name in own} | MODES[mode]
    paths = {"PYTHONPATH": os.pathsep.join(os.path.abspath(path) for path in sys.path)}
    command = [sys.executable, "-c", f"{prelude}\nimport verify_numba\nverify_numba.work({names})"]
    with (
        tempfile.TemporaryDirectory() as folder,
        subprocess.Popen(
            command, cwd=folder, env=os.environ | switches | paths, stdout=subprocess.PIPE
        ) as job,
    ):
        assert job.stdout
        for _ in names:
            yield pickle.load(job.stdout)
    assert job.returncode == 0


def attempt(name: str) -> Results | str:
    try:
        with warnings.catch_warnings(action="error", category=RuntimeWarning), redirect_stdout(sys.stderr):
            return JOBS[name]()
    except Exception:
        return traceback.format_exc()


def work(names: list[str]) -> None:
    for name in names:
        pickle.dump(attempt(name), sys.stdout.buffer)
        sys.stdout.flush()


def compared(ours: Results | str, theirs: Results | str) -> tuple[bool, str]:
    """Whether they agree, and by how much they differ."""
    if isinstance(ours, str) or isinstance(theirs, str):
        return False, ours if isinstance(ours, str) else str(theirs)
    ((kind, values),) = ours.items()
    if not np.array_equal(np.isfinite(values), np.isfinite(theirs[kind])):
        return False, "other values are missing"
    worst = np.abs(values - theirs[kind])[np.isfinite(values)].max()
    return worst <= TOLERANCES[kind], f"{worst:.1e}"


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("words", nargs="*", default=[""])
    parser.add_argument("--mode", choices=["plain", "python"], help="only this one")
    options = parser.parse_args()
    names = [name for name in JOBS if any(word in name for word in options.words)]
    modes = [options.mode] if options.mode else ["plain", "python"]
    failures = 0
    for name, tuned, *others in zip(
        names, *(results_in(mode, names) for mode in ["tuned", *modes]), strict=True
    ):
        for mode, results in zip(modes, others, strict=True):
            agrees, difference = compared(tuned, results)
            print(f"{mode:7}{name:28}{difference}{'' if agrees else '  DIFFERS'}", flush=True)
            failures += not agrees
    sys.exit(f"{failures} results differ." if failures else 0)


if __name__ == "__main__":
    main()
