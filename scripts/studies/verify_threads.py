"""Opening, saving and loading from six threads at once must not crash, and must give what one thread gets."""

from __future__ import annotations

import argparse
import gc
import tempfile
import time
from concurrent.futures import ThreadPoolExecutor
from functools import partial
from pathlib import Path
from typing import Any

import matplotlib
import numpy as np
import xarray as xr

import cosim

THREADS = 6
_KEYS: dict[str, Any] = {"case": "ieee9", "engine": "fast", "duration": 0.4}
_FAULT = {"type": "fault", "bus": "$bus", "at": 0.2, "duration": 0.05}
_DATASET = {
    "count": 4,
    "shard_size": 2,
    "scenario": _KEYS | {"events": [_FAULT]},
    "draw": {"bus": {"grid": "buses"}},
}
_COMPARISON = {"count": 6, "score": {"start": 0.1}, "scenario": _KEYS | {"estimators": [{"method": "ekf"}]}}


def _run(seed: int) -> cosim.Run:
    return cosim.run(cosim.Scenario(seed=seed, estimators=[], **_KEYS))


def _scores(folder: Path) -> list[float]:
    return cosim.compare(_COMPARISON, folder, workers=1, force=True).scores["error"].tolist()


def _style() -> dict[str, Any]:
    return {key: matplotlib.rcParams[key] for key in matplotlib.rcParams if key != "backend"}


class Expected:
    """What a single thread gets."""

    def __init__(self, folder: Path) -> None:
        self.runs = [_run(seed) for seed in range(THREADS)]
        self.runs[0].save(folder / "shared", report=False)
        cosim.make_dataset(_DATASET, folder / "dataset", workers=1)
        self.lazy = cosim.open_dataset(folder / "dataset")
        self.dataset = self.lazy.compute()
        self.windows = cosim.load_windows(folder / "dataset", 10)[0]
        self.scores = _scores(folder / "comparison")


def work(folder: Path, expected: Expected, rounds: int, thread: int) -> None:
    own, left_open = folder / f"thread{thread}", []
    for number in range(rounds):
        turn = number + thread
        _run(thread).save(own / "run", force=True, report=turn % THREADS == 0)
        xr.testing.assert_identical(cosim.load(own / "run").data, expected.runs[thread].data)
        cosim.load(folder / "shared").save(folder / "shared", force=True, report=False)
        xr.testing.assert_identical(cosim.load(folder / "shared").data, expected.runs[0].data)

        left_open.append(cosim.open_dataset(folder / "dataset"))
        for data in (left_open[0], expected.lazy):
            np.testing.assert_array_equal(data["measured"], expected.dataset["measured"])
        np.testing.assert_array_equal(cosim.load_windows(folder / "dataset", 10)[0], expected.windows)
        if turn % 3 == 0:
            left_open.pop(turn % len(left_open)).close()
        elif turn % 3 == 1:
            del left_open[turn % len(left_open)]
            gc.collect(1)

        if number % 20 == 0 and thread % 2:
            np.testing.assert_array_equal(_scores(own / "comparison"), expected.scores)
        elif number % 20 == 0:
            cosim.make_dataset(_DATASET, own / f"dataset{number}", workers=1)
            xr.testing.assert_equal(cosim.open_dataset(own / f"dataset{number}").load(), expected.dataset)


if __name__ == "__main__":
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--rounds", type=int, default=200, help="for each thread")
    rounds, start = parser.parse_args().rounds, time.perf_counter()
    with tempfile.TemporaryDirectory() as scratch, ThreadPoolExecutor(THREADS) as pool:
        expected, style = Expected(Path(scratch)), _style()
        list(pool.map(partial(work, Path(scratch), expected, rounds), range(THREADS)))
    assert _style() == style, "Matplotlib's settings have changed"
    print(
        f"{rounds} rounds in each of {THREADS} threads gave equal results, in {time.perf_counter() - start:.0f} s"
    )
