"""Estimators and calibration on grids that have limiters, motors, compensators and tap changers."""

import numpy as np
import pytest
from common import fault, metric, simulate

import cosim

# Steps of 5%, which make a model of the untapped network plainly wrong.
TAPS = [{"model": "OLTC", "line": "3-4", "DELAY": 0.3, "NEXT": 0.3, "STEP": 0.05, "RMIN": 0.75}]
LIMITER = [{"model": "OEL", "generator": "gen2", "IFDLIM": 2.1, "HEAT": 0.05, "KI": 0.5}]
TRIP = [cosim.LineTrip(line="1-3", circuit=2, at=0.5)]


def named(*pairs):
    return [{"name": f"{method} {model}", "method": method, "model": model} for method, model in pairs]


def rms(run, estimator, state):
    error = (run.data.estimate.sel(estimator=estimator) - run.data.truth).sel(generator="gen2", state=state)
    return float(np.sqrt((error[error.time > 1.5] ** 2).mean()))


def test_a_limiter_is_part_of_the_estimators_model():
    estimators = named(
        ("open_loop", "machine"), ("open_loop", "system"), ("ukf", "machine"), ("robust", "machine")
    )
    keys = {
        "duration": 4,
        "events": TRIP,
        "devices": LIMITER,
        "estimators": estimators,
        "pmu": {"noise": 2e-4},
    }
    run = simulate("radial", record=["gen2.voel"], **keys)
    without = simulate("radial", assumed={"overrides": {"gen2.IFDLIM": 99}}, **keys)
    assert run.data.signal.min() < -0.01
    for name in (estimator["name"] for estimator in estimators):
        assert rms(run, name, "eq1") < min(0.003, rms(without, name, "eq1") / 2), name


def test_announced_tap_moves_reach_every_model_of_the_network():
    models = [
        ("kf", "network"),
        ("two_stage", "network"),
        ("wls", "pseudo_dynamic"),
        ("ekf", "pseudo_dynamic"),
    ]
    estimators = named(*models, ("ukf", "system"), ("robust", "machine"))
    pmu = {"buses": "all", "noise": 5e-4}
    run = simulate("radial", duration=3, events=TRIP, devices=TAPS, estimators=estimators, pmu=pmu)
    assert sum(event["type"] == "tap_move" for event in run.events) >= 1
    late = run.data.sel(time=slice(2.5, None))
    assert np.abs(late.estimate_vm[:-1] - late.vm).max() < 0.003
    assert late.flagged.fillna(0).mean(["time", "channel"]).max() < 0.02
    assert rms(run, "robust machine", "delta") < 0.003


def test_infer_says_that_it_knows_no_tap_moves():
    estimators = [{"method": "kf", "topology": "infer"}]
    run = simulate("radial", duration=0.2, devices=TAPS, estimators=estimators, pmu={"buses": "all"})
    assert any("cannot infer a move of a tap" in note for note in run.notes)


def test_motors_and_compensators_count_as_admittances_in_the_system_model():
    keys = {"loads": {"motor": 0.3}, "devices": [{"model": "CSVGN1", "bus": 5}], "duration": 1.5}
    estimators = named(("open_loop", "system"), ("ukf", "machine"), ("robust", "machine"))
    run = simulate("ieee9", estimators=estimators, **keys)
    assert metric(run, "open_loop system", "delta") < 0.002
    assert any("loads and shunts for impedances" in note for note in run.notes)
    run = simulate("ieee9", estimators=estimators[1:], events=[fault(7, 0.5)], **keys)
    assert max(metric(run, estimator["name"], "delta") for estimator in estimators[1:]) < 0.005


def test_calibration_plays_a_limiter_back_and_fits_it(tmp_path):
    run = simulate("radial", duration=5, events=TRIP, devices=LIMITER, estimators=[], pmu={"noise": 1e-4})
    run.data.measured.to_pandas()[["bus2.vm", "bus2.va", "gen2.im", "gen2.ia"]].to_csv(tmp_path / "pmu.csv")
    case = cosim.load_case("radial", devices=[LIMITER[0] | {"KI": 0.4}])
    table = cosim.calibrate(tmp_path / "pmu.csv", case, fit=["limiter.KI"]).parameters
    assert table[table.fitted].after.item() == pytest.approx(0.5, rel=0.03)
