import json
import os
import signal
import socket
import subprocess
import sys
import time
from concurrent.futures import ThreadPoolExecutor
from pathlib import Path

import numpy as np
import pandas as pd
import pytest
import xarray as xr
from filelock import FileLock

import cosim
from cosim.experiments.making import plan
from cosim.experiments.spec import load_spec

SPEC = {
    "count": 48,
    "shard_size": 4,
    "keep": ["measured", "corrupted", "truth"],
    "scenario": {
        "case": "ieee9",
        "duration": 2,
        "ambient": 0.01,
        "overrides": {"load": {"factor": "$level"}, "H": {"factor": "$h"}},
    },
    "draw": {
        "level": {"choice": [0.9, 1.0, 1.1, 1.0, 9.0]},
        "h": {"uniform": [0.9, 1.1], "each": "generators"},
        "bus": {"grid": "buses"},
        "duration": {"uniform": [0.05, 0.4]},
    },
    "classes": [
        {
            "name": "fault",
            "share": 3,
            "events": [{"type": "fault", "bus": "$bus", "at": 0.2, "duration": "$duration"}],
        },
        {
            "name": "=quiet",
            "corruptions": [{"type": "scale", "channels": "gen2.im", "factor": 2, "start": 1}],
        },
    ],
    "split": {"hold_out": "bus"},
}


@pytest.fixture(scope="module")
def made(tmp_path_factory):
    folder = tmp_path_factory.mktemp("dataset")
    return folder, cosim.make_dataset(SPEC, folder, workers=1)


def assert_same(one, other):
    with cosim.open_dataset(one) as a, cosim.open_dataset(other) as b:
        xr.testing.assert_identical(a.load(), b.load())
    assert (one / "index.csv").read_bytes() == (other / "index.csv").read_bytes()


def wait_for(condition):
    for _ in range(6000):
        if condition():
            return
        time.sleep(0.01)
    raise TimeoutError


def test_labels_masks_and_failures(made):
    folder, index = made
    assert set(index["outcome"]) == {"completed", "lost_synchronism", "failed"}
    assert (index["outcome"] == "failed").equals(index["level"] == 9)
    assert index.loc[index["level"] == 9, "reason"].str.contains("power flow").all()
    assert index["bus"].value_counts().tolist() == [4] * 9 and index["h_2"].nunique() == 48
    assert index.groupby("bus")["split"].nunique().eq(1).all() and index["split"].nunique() == 3
    assert set(pd.read_csv(folder / "index.csv")["class"]) == {"fault", "'=quiet"}
    assert "power flow" in (folder / "README.md").read_text(encoding="utf-8")
    with cosim.open_dataset(folder) as data:
        assert data.measured.chunks is not None
        np.testing.assert_array_equal(data.valid, np.isfinite(data.measured).all("channel"))
        np.testing.assert_array_equal(data.valid.all("time"), index["outcome"] == "completed")
        faulted = ((data.event == 1).sum("time") * 0.02).values[
            index["stable"].fillna(False) & (index["class"] == "fault")
        ]
        np.testing.assert_allclose(faulted, index.query("stable == True")["duration"].dropna(), atol=0.02)


@pytest.mark.parametrize("outcome", ["completed", "lost_synchronism"])
def test_a_row_runs_alone_on_either_engine(made, outcome):
    folder, index = made
    row = index[index["outcome"] == outcome].iloc[0]
    scenario = cosim.dataset_scenario(folder, row["run"])
    alone, andes = cosim.run(scenario).data, cosim.run(scenario, engine="andes").data
    with cosim.open_dataset(folder) as data:
        stored = data.measured[row["run"], : len(alone.time)]
        np.testing.assert_allclose(stored, alone.measured, rtol=1e-7, atol=2e-7)  # a batch rounds differently
    assert andes.attrs["outcome"] == outcome
    assert float(alone.vm.min()) == pytest.approx(row["lowest_voltage"], rel=1e-12)


def test_windows(made):
    folder, index = made
    x, y = cosim.load_windows(folder, 4, label="bus", split="train", channels="bus*.vm", before_event=2)
    expected = index.query("split == 'train' and outcome != 'failed'")["bus"].dropna()
    assert y.tolist() == expected.tolist() and x.shape == (len(y), 4, 3)
    assert (x[:, 1].min(axis=1) > 0.98).all() and (x[:, 2].min(axis=1) < 0.8).all()
    x, y = cosim.load_windows(folder, 50, label="corrupted")
    assert x.shape == y.shape and np.isfinite(x).all() and y.any()


def test_two_workers_give_the_same_data_after_the_job_is_killed_and_resumed(made, tmp_path):
    program = "import cosim, json, sys; cosim.make_dataset(json.loads(sys.argv[1]), sys.argv[2], workers=2)"
    job = subprocess.Popen(
        [sys.executable, "-c", program, json.dumps(SPEC), tmp_path], stderr=subprocess.DEVNULL
    )
    wait_for(lambda: any(tmp_path.glob("shard-*.nc")))
    job.kill()
    job.wait()
    with pytest.raises(cosim.InputError, match="again to finish"):
        cosim.open_dataset(tmp_path)
    kept = {path: path.stat().st_mtime_ns for path in tmp_path.glob("shard-*.nc")}
    cosim.make_dataset(SPEC, tmp_path, workers=2)
    assert kept == {path: path.stat().st_mtime_ns for path in kept}
    assert_same(made[0], tmp_path)


def test_a_killed_local_worker_is_reported_and_the_job_resumes(made, tmp_path):
    import multiprocessing

    from cosim.experiments.making import build

    def kill(*_):
        for worker in multiprocessing.active_children()[:1]:
            os.kill(worker.pid, signal.SIGTERM)

    with pytest.raises(cosim.ComputationError, match="again to resume"):
        build(plan(load_spec(SPEC)), tmp_path, 2, None, kill)
    cosim.make_dataset(SPEC, tmp_path, workers=1)
    assert_same(made[0], tmp_path)


def test_dask_gives_the_same_data_although_a_worker_is_killed(made, tmp_path):
    from cosim.experiments.making import build

    with socket.create_server(("127.0.0.1", 0)) as probe:
        port = probe.getsockname()[1]
    address, dask = f"tcp://127.0.0.1:{port}", [sys.executable, "-m", "dask"]
    local = ["--host", "127.0.0.1", "--no-dashboard", "--dashboard-address", "127.0.0.1:0"]
    worker = [*dask, "worker", address, *local, "--nthreads", "1", "--no-nanny"]
    commands = [[*dask, "scheduler", "--port", str(port), *local], worker, worker]
    processes = [subprocess.Popen(command, cwd=tmp_path, stderr=subprocess.DEVNULL) for command in commands]
    try:
        build(plan(load_spec(SPEC)), tmp_path / "out", None, address, lambda *_: processes[1].kill())
    finally:
        for process in processes:
            process.kill()
            process.wait()
    assert_same(made[0], tmp_path / "out")


@pytest.mark.filterwarnings("ignore:Port 8787")
def test_a_cluster_may_start_empty_grow_and_have_threads(made, tmp_path):
    from distributed import Client, LocalCluster

    options = {"host": "127.0.0.1", "protocol": "tcp://", "dashboard_address": None, "processes": False}
    with LocalCluster(n_workers=0, threads_per_worker=3, **options) as cluster, Client(cluster) as client:
        with ThreadPoolExecutor(1) as pool, pytest.warns(UserWarning, match="no workers yet"):
            job = pool.submit(cosim.make_dataset, SPEC, tmp_path, scheduler=cluster.scheduler_address)
            wait_for(lambda: job.done() or cluster.scheduler.tasks)
            cluster.scale(2)
            job.result()
        assert all(client.run(lambda dask_worker: dask_worker.state.executed_count).values())
    assert_same(made[0], tmp_path)


def test_a_full_disk_leaves_only_whole_shards(tmp_path, monkeypatch):
    def fsync(_):
        if (tmp_path / "shard-00001.nc").exists():
            raise OSError(28, "No space left on device")

    monkeypatch.setattr(os, "fsync", fsync)
    with pytest.raises(cosim.ComputationError, match="No space left"):
        cosim.make_dataset(SPEC, tmp_path, workers=1)
    assert {path.name for path in tmp_path.iterdir()} - {".lock"} == {
        "dataset.json",
        "shard-00000.nc",
        "shard-00001.nc",
    }


def test_a_folder_in_use_or_with_other_contents_is_refused(made, tmp_path):
    with pytest.raises(cosim.InputError, match="another seed"):
        cosim.make_dataset(SPEC | {"seed": 1}, made[0])
    with FileLock(made[0] / ".lock"), pytest.raises(cosim.InputError, match="another job"):
        cosim.make_dataset(SPEC, made[0])
    (tmp_path / "README.md").write_text("mine")
    with pytest.raises(cosim.InputError, match="holds other files"):
        cosim.make_dataset(SPEC, tmp_path)


@pytest.mark.parametrize(
    ("old", "new", "message"),
    [
        ('"$reactance" }]', '"$reactence" }]', "$reactence is not drawn. Did you mean reactance?"),
        ('"fault", bus = "$bus"', '"fault", buss = "$bus"', "class 'fault', events[0]: unknown key 'buss'"),
        ("duration = 10.0", 'duration = "$start"', "which all runs share"),
        ("load = {", "laod = {", "Did you mean load"),
    ],
)
def test_a_mistake_in_a_spec_is_refused_before_any_run(command, old, new, message):
    from cosim.common.paths import bundled_files

    Path("spec.toml").write_text(bundled_files("datasets")["ieee39-faults"].read_text().replace(old, new))
    status, printed = command("dataset", "spec.toml", "-o", "out")
    assert status == 2 and message in printed and not Path("out").exists()


def test_the_bundled_faults_teach_a_classifier_and_shuffled_labels_do_not(command):
    from example_fault_location import accuracies

    status, printed = command("dataset", "ieee39-faults", "-o", "out", "--workers", 1)
    assert status == 0 and " 0 failed" in printed and len(list(Path("out").glob("*.nc"))) == 8
    scores = accuracies(Path("out"))
    assert scores["true labels"] > 0.7 and scores["shuffled labels"] < 0.15


def test_the_bundled_bad_data_spec_with_an_estimator(tmp_path):
    spec = load_spec("ieee68-bad-data").model_dump(exclude_none=True) | {"count": 6}
    spec["scenario"]["estimators"] = [{}]
    cosim.make_dataset(spec, tmp_path)
    with cosim.open_dataset(tmp_path) as data:
        assert data.corrupted.any(["time", "channel"]).values.tolist() == [False] * 2 + [True] * 4
        assert (data.flagged & data.corrupted)[2].any()


def test_a_scenario_is_not_taken_for_a_spec(tmp_path):
    with pytest.raises(cosim.InputError, match="looks like a scenario"):
        cosim.make_dataset({"case": "ieee9"}, tmp_path)


def test_taps_move_in_a_dataset_and_leave_the_label_to_the_disturbance(tmp_path):
    scenario = cosim.Scenario.load("radial-collapse").replace(duration=40.0)
    cosim.make_dataset({"count": 1, "scenario": scenario}, tmp_path / "taps", workers=1)
    with cosim.open_dataset(tmp_path / "taps") as data:
        assert np.ptp(data["signal"].sel(signal_name="line3-4.oltc.ratio").values) > 0
        assert data["event"].flag_meanings.split()[int(data["event"][0, -1])] == "line_trip"
