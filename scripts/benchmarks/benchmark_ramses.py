"""`fast` against RAMSES, on 10 s of a fault on 39 buses and on 25 tied copies of them. Both read their files.

RAMSES is free for non-commercial use only. It needs `pip install stepss`, libopenblas0, libgfortran5 and libgomp1.
It takes steps of 20 ms with its default tolerances, by the fastest of its methods and schemes, and records only the
machines. cosim also gives every bus's voltage and frequency, and the frames of a PMU at each generator.
An error is the largest in any rotor angle from the centre of inertia, against the same tool's fine run.
"""

from __future__ import annotations

import argparse
import warnings
from collections.abc import Callable
from contextlib import chdir
from functools import partial
from itertools import count, product
from pathlib import Path
from tempfile import TemporaryDirectory
from typing import NamedTuple
from unittest.mock import patch

import numpy as np
from _tied_copies import OHMS, Copies
from _timing import best_seconds

import cosim
from cosim.common.types import Array

BUS, START, END, REACTANCE, DURATION, RATE = 16, 1.0, 1.1, 0.01, 10.0, 50
TIMES = np.arange(int(DURATION * RATE) + 1) / RATE
TURNS = 5


class Solver(NamedTuple):
    method: str
    scheme: str
    skips_converged: str
    step: float = 0.02
    tolerances: str = "1e-3 5e-4 5e-4"


FINE = Solver("TR", "IN", "F", 0.001, "1e-7 1e-7 1e-7")


class Ramses:
    """It works in the present folder."""

    def __init__(self, copies: Copies) -> None:
        import stepss

        copies.write_ramses(Path("grid.dat"))
        Path("observed.dat").write_text("SYNC *\n")
        self._stepss, self._simulator, self._files = stepss, stepss.sim(), stepss.cfg()
        self.use(FINE)
        self._files.addData("grid.dat"), self._files.addData("solver.dat"), self._files.addDst("fault.dst")
        self._files.addObs("observed.dat"), self._files.addTrj("run.trj"), self._files.addOut("log.txt")
        self._machines = [f"g{unit.bus}" for unit in copies.units()]

    def use(self, solver: Solver) -> None:
        settings = {"SCHEME": solver.scheme, "SKIP_CONV": solver.skips_converged, "OMEGA_REF": "SYN"}
        settings |= {"NEWTON_TOLER": solver.tolerances, "NB_THREADS": "1", "DISP_PROF": "F"}
        settings |= {"PLOT_STEP": f"{solver.step / 2}"}
        Path("solver.dat").write_text("".join(f"${key} {value} ;\n" for key, value in settings.items()))
        Path("fault.dst").write_text(
            f"0.0 CONTINUE SOLVER {solver.method} {solver.step} {solver.step / 20} 0. ALL\n"
            f"{START} FAULT BUS {BUS} 0. {REACTANCE * OHMS}\n{END} CLEAR BUS {BUS}\n{DURATION} STOP\n"
        )

    def run(self) -> None:
        self._simulator.execSim(self._files)

    def angles(self) -> tuple[Array, Array]:
        """Of the last run: its own instants, and (instant, machine) in radians."""
        found = self._stepss.extractor("run.trj")
        curves = [found.getSync(name).A for name in self._machines]
        return curves[0].time, np.radians([curve.value for curve in curves]).T


def our_angles(run: cosim.Run) -> tuple[Array, Array]:
    return run.data.time.values, run.data.truth.sel(state="delta").values


def error(coarse: tuple[Array, Array], fine: tuple[Array, Array], inertia: Array) -> float:
    """At the coarse run's instants."""
    apart = coarse[1] - np.column_stack([np.interp(coarse[0], fine[0], own) for own in fine[1].T])
    return float(np.abs(apart - np.average(apart, 1, inertia)[:, None]).max())


def compare(copies: Copies, tolerance: float) -> None:
    raw, ramses, edits = Path("grid.raw"), Ramses(copies), count()
    copies.write_psse(raw)
    inertia = np.array([unit.parameters["H"] * unit.mva for unit in copies.units()])
    fault = cosim.Fault(bus=BUS, at=START, duration=END - START, reactance=REACTANCE)
    fixed = cosim.Scenario(case=raw, engine="fast", duration=DURATION, events=[fault], estimators=[])
    adaptive = fixed.replace(tolerance=tolerance)
    with patch("cosim.plant.fast.plant.LONGEST_STEP", FINE.step):
        our_fine = our_angles(cosim.run(fixed))

    ramses.run()
    their_fine, trials = ramses.angles(), {}
    for solver in (Solver(*words) for words in product(("TR", "BD"), ("DE", "IN"), "TF")):
        ramses.use(solver)
        trials[solver] = best_seconds(ramses.run, 2), error(ramses.angles(), their_fine, inertia)
    ramses.use(fastest := min(trials, key=trials.__getitem__))

    def changed_file() -> None:
        raw.write_text(raw.read_text() + f"{next(edits)}\n")
        cosim.run(adaptive)

    ours: dict[str, tuple[Callable[[], object], cosim.Scenario]] = {
        "fixed steps": (partial(cosim.run, fixed), fixed),
        f"tolerance = {tolerance:g}": (partial(cosim.run, adaptive), adaptive),
        "  and a file that has changed": (changed_file, adaptive),
    }
    works = [ramses.run, *(work for work, _ in ours.values())]
    peer, *times = np.min([[best_seconds(work, 3) for work in works] for _ in range(TURNS)], axis=0)
    print(
        f"{39 * len(copies.shifts)} buses. The two fine runs are {error(our_fine, their_fine, inertia):.1e} rad apart."
    )
    least = min(own for _, own in trials.values())
    name = f"RAMSES, {' '.join(fastest[:3])}"
    print(f"  {name:30} {1e3 * peer:7.1f} ms, error {trials[fastest][1]:.1e} rad (at best {least:.1e})")
    for (name, (_, scenario)), seconds in zip(ours.items(), times, strict=True):
        own = error(our_angles(cosim.run(scenario)), our_fine, inertia)
        print(f"  {name:30} {1e3 * seconds:7.1f} ms, error {own:.1e} rad: {peer / seconds:.1f} times as fast")


if __name__ == "__main__":
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument(
        "--copies", type=int, nargs="+", default=[1, 25], help="its free licence takes up to 25"
    )
    parser.add_argument("--tolerance", type=float, default=1e-3)
    options = parser.parse_args()
    warnings.filterwarnings("ignore", module="stepss")
    for number in options.copies:
        with TemporaryDirectory() as folder, chdir(folder):
            compare(Copies(number), options.tolerance)
