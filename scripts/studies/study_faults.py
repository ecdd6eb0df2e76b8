"""Public PSS/E cases at rest, and through a 50 ms fault at each of 20 random buses.

A run that ends early is made again with a tenth of the step.
"""

import argparse
import time
from collections import Counter
from pathlib import Path
from unittest.mock import patch

import numpy as np

import cosim
from cosim.grid.equipment.case import Case
from cosim.loop import Loop
from cosim.plant.fast import plant
from cosim.plant.fast.layout import layout_of
from cosim.simulation import face_of

SAMPLES = Path(__file__).resolve().parents[3] / "shared" / "samples" / "psse"
CASES = ("nordic44", "australia14", "texas2024", "texas7k")


def load(folder: Path) -> Case:
    files = {path.suffix.lower(): path for path in folder.iterdir()}
    return cosim.load_case(files[".raw"], dynamics=files[".dyr"], skip_unsupported=True)


def run(case: Case, duration: float, events: list[cosim.Fault]) -> cosim.Run:
    pmu = {"buses": [int(case.buses[0])]}
    scenario = cosim.Scenario(
        case=case.name, engine="fast", duration=duration, events=events, pmu=pmu, estimators=[]
    )
    return face_of(Loop(scenario, case)).run()


def ending(case: Case, duration: float, bus: int) -> str:
    try:
        return run(case, duration, [cosim.Fault(bus=bus, at=0.1, duration=0.05)]).status
    except cosim.ComputationError as error:
        return str(error)


def study(folder: Path, seed: int, duration: float) -> None:
    case, began = load(folder), time.process_time()
    quiet, step = run(case, duration, []), layout_of(case, plant.LONGEST_STEP).step
    print(
        f"{folder.name}: {len(case.buses)} buses, {case.is_inverter.sum()} inverters, steps of {step:.2g} s"
    )
    for note in quiet.notes:
        if note.startswith(("Left out", "Not used")):
            print(f"  {note}")
    print(f"  At rest the voltages move by {np.ptp(quiet.data.vm.values, axis=0).max():.1g} pu.")
    endings = Counter[bool]()
    for bus in np.random.default_rng(seed).choice(case.buses, 20, replace=False).tolist():
        status = ending(case, duration, bus)
        endings[status == "completed"] += 1
        if status != "completed":
            with patch.object(plant, "LONGEST_STEP", step / 10):
                print(f"  Bus {bus}: {status}\n    With a tenth of the step: {ending(case, duration, bus)}")
    print(
        f"  {endings[True]} of 20 faults run to the end, in {time.process_time() - began:.0f} s.", flush=True
    )


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("folders", nargs="*", type=Path, help="each with one RAW file and one DYR file")
    parser.add_argument("--seed", type=int, default=0)
    parser.add_argument("--duration", type=float, default=2.0)
    arguments = parser.parse_args()
    for folder in arguments.folders or [SAMPLES / name for name in CASES]:
        study(folder, arguments.seed, arguments.duration)


if __name__ == "__main__":
    main()
