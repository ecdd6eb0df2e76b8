"""Whether a recording ten times as long takes ten times the time to read and to estimate from."""

from __future__ import annotations

import tempfile
from collections.abc import Callable
from functools import partial
from pathlib import Path

import pandas as pd
from _timing import best_seconds

import cosim
from cosim.reading.cases.load import load_case
from cosim.reading.recordings.recording import read_recording

RATE, SHORT = 60, 10  # frames a second; seconds


def untidy(table: pd.DataFrame) -> pd.DataFrame:
    """Day-first stamps rounded to the millisecond, with rows lost, repeated and shuffled."""
    moments = (pd.Timestamp("2024-03-25 14:30") + pd.to_timedelta(table.time, unit="s")).dt.round("ms")
    kept = table.assign(time=moments.dt.strftime("%d.%m.%Y %H:%M:%S,%f")).sample(frac=0.98, random_state=0)
    return pd.concat([kept, kept[::50]])


def main() -> None:
    scenario = cosim.Scenario(
        case="ieee9", duration=10 * SHORT, ambient=0.01, pmu={"rate": RATE}, estimators=[]
    )
    table = cosim.Simulation(scenario, engine="fast").run().data.measured.to_pandas().reset_index()
    works: dict[str, Callable[..., object]] = {
        "read": partial(read_recording, case=load_case("ieee9")),
        "estimate": partial(cosim.estimate, case="ieee9"),
    }
    print(f"ieee9, {table.shape[1] - 1} channels: CPU seconds for {SHORT} s and {10 * SHORT} s of recording")
    with tempfile.TemporaryDirectory() as folder:
        for form in ("clean", "untidy"):
            paths = Path(folder, "short.csv"), Path(folder, "long.csv")
            for path, rows in zip(paths, (table[: SHORT * RATE], table[:-1]), strict=True):
                if form == "clean":
                    rows.to_csv(path, index=False)
                else:
                    untidy(rows).to_csv(path, index=False, sep=";", decimal=",", encoding="utf-16")
            for name, work in works.items():
                short, long = (best_seconds(partial(work, path)) for path in paths)
                print(f"{form:7} {name:9} {short:7.3f} {long:7.3f}   ratio {long / short:.1f}")


if __name__ == "__main__":
    main()
