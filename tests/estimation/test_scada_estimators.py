import numpy as np
import pytest
from common import fault, metric, scenario, simulate

import cosim
from cosim.estimation.scada.pca import principal_components

EKF = {"method": "ekf", "model": "pseudo_dynamic"}
FLOW = "scada.line4-5.p"
GRID = {"ambient": 0.05, "pmu": {"buses": [7], "rate": 5}, "scada": {"period": 0.2, "noise": 0.01}}
COVARIANCE = 1e-3 * np.array([[0.109, 0.089], [0.089, 0.073]])


def offset(channel, start, value=0.5):
    return {"type": "offset", "channels": channel, "value": value, "start": start, "end": start + 0.1}


def flags(run, name, time):
    row = run.data.flagged.sel(estimator=name).sel(time=time, method="nearest")
    return row.channel.values[row.values].tolist()


def test_the_components_are_those_printed_in_the_paper():
    printed = [[0.773, -0.634], [0.634, 0.7733]]
    np.testing.assert_allclose(principal_components(COVARIANCE)[1], printed, atol=0.005)


def test_alone_it_passes_a_swing_names_an_outlier_and_can_be_retrained():
    history = np.random.default_rng(0).multivariate_normal([1, 1], COVARIANCE, 200)
    prefilter = cosim.PcaFilter(history)
    assert not prefilter.check([1.02, 1.0163]).any()
    assert prefilter.check([1.0, 1.02]).tolist() == [False, True]
    prefilter.retrain(history + np.array([0, 0.02]))
    assert not prefilter.check([1.0, 1.02]).any()
    with pytest.raises(cosim.InputError, match="too short"):
        prefilter.retrain(history[:5])


def test_a_change_is_real_only_if_the_pmus_see_it():
    random = np.random.default_rng(0)
    history = random.normal(size=(200, 1)) + random.normal(0, 0.01, (200, 12))
    prefilter = cosim.PcaFilter(history, 0.01, phasors=[1, 2, 3] + [0] * 9)
    assert prefilter.check([0] * 9 + [1, -1, 2]).sum() == 3 and not prefilter.real_change
    assert not prefilter.check([1, -1, 2] + [0] * 9).any() and prefilter.real_change


def test_an_outlier_is_named_and_a_load_step_passes():
    run = simulate(
        **GRID,
        duration=26,
        events=[cosim.LoadStep(bus=5, factor=1.3, at=22)],
        corruptions=[offset(FLOW, 25)],
        estimators=[EKF, {"method": "pca_ekf", "prefilter": {"history": 100}}],
    )
    assert FLOW in flags(run, "pca_ekf", 25)
    assert run.data.flagged.sel(estimator="pca_ekf", time=slice(22, 24.9)).mean() < 0.01
    error = abs(run.data.estimate_va - run.data.va).sel(time=25).max("bus")
    assert error.sel(estimator="pca_ekf") < 0.5 * error.sel(estimator="ekf")


@pytest.mark.parametrize("form", ["polar", "rectangular"])
@pytest.mark.parametrize("file", ["", "measurements.csv"])
def test_it_learns_from_a_saved_run_in_front_of_another_estimator(tmp_path, file, form):
    grid = {"ambient": 0.05, "pmu": {"rate": 10, "form": form}}
    simulate(**grid, duration=20, estimators=[]).save(tmp_path / "past", report=False)
    channel = "bus2.vm" if form == "polar" else "bus2.vr"
    own = {"method": "ekf", "prefilter": {"source": tmp_path / "past" / file}}
    run = simulate(**grid, seed=1, corruptions=[offset(channel, 0.5, 0.1)], estimators=[own])
    assert channel in flags(run, "ekf", 0.5) and run.data.flagged.mean() < 0.02


def test_wls_is_exact_without_noise_once_it_has_removed_the_outlier():
    exact = {"pmu": {"buses": [7], "rate": 5, "noise": 0}, "scada": {"period": 0.2, "noise": 0}}
    own = {"method": "wls", "measurement_noise": 0.01}
    run = simulate(**exact, ambient=0.05, corruptions=[offset(FLOW, 0.4)], estimators=[own])
    assert flags(run, "wls", 0.4) == [FLOW] and run.data.flagged.sum() == 1
    assert max(metric(run, "wls", part, "max_error") for part in ("vm", "va")) < 1e-5


def test_buses_that_a_frame_leaves_unobservable_are_nan():
    lost = {"type": "dropout", "channels": "scada.*", "start": 0.1}
    run = simulate(**GRID, duration=10, corruptions=[lost], estimators=[{"method": "wls"}, EKF])
    for last in run.data.estimate_vm[:, -1]:
        assert last.bus.values[np.isfinite(last.values)].tolist() == [2, 5, 7, 8]


def between_scans(*events, **keys):
    """Each bus's error, (estimator, time, bus), with six PMUs that see 24 buses, and scans at 0, 1 and 2 s."""
    grid = {"pmu": {"buses": [1, 6, 16, 20, 23, 26], "rate": 25}, "scada": {}, "announce_events": False}
    run = simulate("ieee39", **{**grid, "estimators": [EKF], **keys}, duration=2, ambient=0.01, events=events)
    data = run.data
    return np.maximum(
        abs(data.estimate_vm - data.vm), abs((data.estimate_va - data.va + 3) % (2 * np.pi) - 3)
    ), run


def test_a_still_grid_is_known_between_scans():
    error, run = between_scans()
    assert (error < 0.01).all() and not run.notes


@pytest.mark.parametrize(
    ("event", "announced"),
    [
        (fault(16, 1.1, 0.06), False),
        (fault(16, 1.1, 0.06), True),
        (fault(12, 1.1, 0.06), False),
        (cosim.GeneratorTrip(bus=38, at=1.1), False),
        (cosim.LoadStep(bus=29, factor=0.2, at=1.1), False),
    ],
)
def test_after_an_event_a_bus_that_no_pmu_sees_is_nan_until_the_next_scan(event, announced):
    error, _ = between_scans(event, announce_events=announced)
    assert error.max() < 0.05 and error.sel(time=1.8, bus=38).isnull()
    assert error.sel(bus=[6, 11, 16, 29]).notnull().all() and error.sel(time=[1.08, 2.0]).notnull().all()


@pytest.mark.parametrize("line", ["16-17", "28-29"])
def test_a_line_whose_flow_has_vanished_is_taken_to_be_open(line):
    """The first has a PMU at one end, which no longer sees the other."""
    error, run = between_scans(cosim.LineTrip(line=line, at=1.1), estimators=[EKF, {"method": "wls"}])
    assert error.max() < 0.05 and (error.sel(time=2.0) < 0.01).all()
    assert f"wls: line {line} carried nothing at 2.000 s, so it was taken to be open." in run.notes


def test_a_line_that_carries_again_is_closed_and_one_dead_meter_opens_none():
    events = [cosim.LineTrip(line="8-9", at=0.1), cosim.LineClose(line="8-9", at=0.5)]
    dead = {"type": "scale", "channels": "scada.line4-5.*", "factor": 0.0, "start": 1.0}
    keys = {"announce_events": False, "corruptions": [dead], "estimators": [{"method": "wls"}]}
    run = simulate(**GRID, **keys, duration=1.4, events=events)
    assert (abs(run.data.estimate_va - run.data.va) < 0.01).all()
    assert [note for note in run.notes if "open" in note] == [
        "wls: line 8-9 carried nothing at 0.200 s, so it was taken to be open."
    ]


@pytest.mark.parametrize(
    ("keys", "message"),
    [
        ({"pmu": {"buses": [7]}, "estimators": [{"method": "wls"}]}, "buses 1, 3, 4, 6 and 9 unobservable"),
        ({"pmu": {"buses": [4, 7]}, "estimators": [EKF]}, "buses 3 and 9 unobservable"),
        ({**GRID, "estimators": [{"method": "pca_ekf"}]}, "200 SCADA scans, and this run has 6"),
        ({"estimators": [{"prefilter": True}]}, "200 frames, and this run has 51"),
        ({"estimators": [{"prefilter": {"source": "nowhere"}}]}, "nowhere does not exist"),
    ],
)
def test_refused_before_the_run(keys, message):
    with pytest.raises(cosim.InputError, match=message):
        cosim.Simulation(scenario(**keys))


@pytest.mark.parametrize("announced", [True, False])
def test_the_pattern_is_learnt_again_after_a_line_trip(announced):
    run = simulate(
        **GRID,
        duration=32,
        announce_events=announced,
        events=[cosim.LineTrip(line="8-9", at=14)],
        corruptions=[offset(FLOW, 31)],
        estimators=[{"method": "pca_ekf", "prefilter": {"history": 60}}],
    )
    assert "left the pre-filter's pattern" in str(run.data.attrs["notes"])
    assert FLOW in flags(run, "pca_ekf", 31) and run.data.flagged.mean() < 0.02


def test_a_history_with_gaps_and_retraining_flag_few_good_samples():
    run = simulate(
        **GRID,
        duration=36,
        corruptions=[
            {"type": "packet_loss", "channels": "*", "probability": 0.05, "end": 34},
            offset(FLOW, 35),
        ],
        estimators=[{"method": "pca_ekf", "prefilter": {"history": 100, "retrain": 40}}],
    )
    assert FLOW in flags(run, "pca_ekf", 35) and run.data.flagged[:, 100:].mean() < 0.01
