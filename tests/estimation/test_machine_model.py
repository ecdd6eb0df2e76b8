import numpy as np
import pytest
from common import fault, metric, simulate
from verify_estimators import accuracy

import cosim


def test_accuracy_through_an_unannounced_fault_between_frames():
    table = accuracy(["open_loop", "ukf"], seeds=10)
    assert table.loc[("ukf", "delta"), "rmse"] <= 0.0012 < table.loc[("open_loop", "delta"), "rmse"] / 5
    assert table.loc[("ukf", "omega"), "rmse"] <= 7e-5
    assert table.loc["ukf", "coverage"].between(0.90, 0.99).all()


@pytest.mark.parametrize(
    "pmu", [{"rate": 15}, {"rate": 240}, {"form": "rectangular"}, {"noise": 0}, {"noise": 0.01}]
)
def test_defaults_need_no_tuning(pmu):
    run = simulate(duration=4, events=[fault(7, 1.013, 0.12)], pmu=pmu, estimators=[{"method": "ukf"}])
    assert metric(run, "ukf", "delta") < 0.01
    assert metric(run, "ukf", "delta", "coverage") > 0.8


def test_machines_without_a_pmu_and_tripped_machines_are_not_estimated():
    run = simulate(pmu={"buses": [1, 3]}, events=[cosim.GeneratorTrip(bus=3, at=0.5)])
    omega = run.data.estimate.sel(state="omega")[0]
    assert np.isfinite(omega.sel(generator="gen1")).all() and np.isnan(omega.sel(generator="gen2")).all()
    assert np.isnan(omega.sel(generator="gen3")).values.tolist() == (run.data.time >= 0.5).values.tolist()
    assert "gen2 not estimated" in run.notes[0]


def test_the_band_stays_honest_when_frames_are_too_slow_for_the_swing():
    run = simulate(
        duration=4, events=[fault(7, 1.013, 0.12)], pmu={"rate": 10}, estimators=[{"method": "ukf"}]
    )
    assert metric(run, "ukf", "delta", "coverage") > 0.9
