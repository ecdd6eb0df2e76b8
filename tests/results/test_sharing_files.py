"""Files that are open twice, or used from several threads. What could crash runs in a process of its own."""

import logging
import os
import pickle
import shutil
import subprocess
import sys
import threading
from pathlib import Path

import numpy as np
import pytest
import verify_threads
import xarray as xr

import cosim

STORED = Path(__file__).parents[1] / "data" / "format-1"

OPEN_ELSEWHERE = """
import sys, cosim, xarray as xr
from pathlib import Path
stored = Path(sys.argv[1])
theirs = [xr.open_dataset(path) for path in stored.rglob("*.nc")]
first = cosim.open_dataset(stored / "dataset")
for _ in range(3):
    cosim.load(stored / "run"), cosim.load_windows(stored / "dataset", 2)
first.to_netcdf("copy.nc")
xr.testing.assert_equal(xr.load_dataset("copy.nc").measured, first.measured)
"""


def passes(folder, *arguments):
    done = subprocess.run(
        [sys.executable, *map(str, arguments)], cwd=folder, capture_output=True, text=True, timeout=900
    )
    assert done.returncode == 0, done.stderr


def test_six_threads_get_what_one_does(tmp_path):
    passes(tmp_path, verify_threads.__file__, "--rounds", 2)


def test_files_that_xarray_has_open_too(tmp_path):
    passes(tmp_path, "-c", OPEN_ELSEWHERE, STORED)


@pytest.fixture
def dataset(tmp_path):
    return Path(shutil.copytree(STORED / "dataset", tmp_path / "dataset"))


def test_a_dataset_has_what_xarray_reads_after_closing_pickling_and_moving(dataset, monkeypatch):
    monkeypatch.chdir(dataset)
    with cosim.open_dataset(".") as data:
        monkeypatch.chdir(dataset.parent)
    data, shard = pickle.loads(pickle.dumps(data)), xr.load_dataset(min(dataset.glob("*.nc")))
    for name, variable in shard.variables.items():
        own = data.sel(run=shard["run"].values)[name].variable
        assert own.dtype == variable.dtype or own.dtype.kind == "U", name
        xr.testing.assert_identical(own.to_base_variable(), variable.to_base_variable())
    np.testing.assert_array_equal(data["measured"][0, [2, 0], 1], shard["measured"][0, [2, 0], 1])


@pytest.mark.parametrize("change", [Path.unlink, lambda path: os.utime(path, (0, 0))])
def test_a_shard_that_changes_under_an_open_dataset_is_refused(dataset, change):
    data = cosim.open_dataset(dataset)
    change(min(dataset.glob("*.nc")))
    with pytest.raises(cosim.InputError, match="has changed or gone since it was opened"):
        data["measured"].load()


@pytest.mark.skipif(not Path("/proc/self/fd").is_dir(), reason="open files are counted in /proc")
@pytest.mark.parametrize("kept", [0, 5, -1])
def test_a_damaged_file_is_refused_and_not_left_open(tmp_path, kept):
    (path := tmp_path / "run.nc").write_bytes((STORED / "run" / "run.nc").read_bytes()[:kept])
    with pytest.raises(cosim.InputError, match="damaged"):
        cosim.load(path)
    assert path.resolve() not in [link.resolve() for link in Path("/proc/self/fd").iterdir()]


def test_each_thread_gets_its_own_messages_from_andes():
    from cosim.plant.andes.system import captured_log

    logger, began, may_end, theirs = logging.getLogger("andes"), threading.Event(), threading.Event(), []

    def other():
        with captured_log() as log:
            began.set()
            may_end.wait()
            logger.warning("theirs")
        theirs.extend(log)

    before, thread = (logger.handlers, logger.propagate, logger.level), threading.Thread(target=other)
    thread.start()
    began.wait()
    with captured_log() as ours:
        may_end.set()
        thread.join()
        logger.warning("ours")
    assert (ours, theirs) == (["ours"], ["theirs"])
    assert (logger.handlers, logger.propagate, logger.level) == before
