import numpy as np
import pandas as pd
import pytest
from common import fault, metric, simulate
from robust_runs import CONDITIONS, run
from scipy.stats import norm
from study_robust import corrupted, summarise
from verify_estimators import accuracy

import cosim
from cosim.estimation.robust.correction import thresholded

BESIDE_UKF = [{"method": "robust"}, {"method": "ukf"}]


def test_on_clean_data_it_is_as_good_as_the_ukf():
    table = accuracy(["robust", "ukf"], seeds=3)
    assert (table.loc["robust", "rmse"] < 1.1 * table.loc["ukf", "rmse"]).all()
    assert table.loc["robust", "coverage"].between(0.90, 0.995).all()


@pytest.mark.parametrize("alone", [False, True])
def test_it_stays_near_the_oracle_and_learns_lasting_errors(alone):
    """Three seeds of one case, so looser than the full study in the manual."""
    kinds = [
        f"{phasor}: {kind}"
        for phasor in ("voltage", "current")
        for kind in ("gain 20%", "phase 0.1", "spikes")
    ]
    runs = pd.DataFrame(row for seed in range(3) for row in corrupted("ieee39", "exact", seed, alone, kinds))
    table = summarise(runs, ["kind"])
    assert table[["delta ratio", "omega ratio"]].max(axis=None) < 1.5
    assert table["recall"].min() > 0.9 and runs["false flags"].max() < 0.005
    assert (~runs["back"]).sum() <= 1  # by chance, about one clean run in thirty is not


@pytest.mark.parametrize(
    "condition", ["10% off but Xq", "round rotor", "noise x5", "coloured x1", "field PMUs"]
)
@pytest.mark.parametrize("pmus", ["generators", [33]])
def test_a_wrong_model_or_noise_is_not_blamed_on_the_sensors(condition, pmus):
    changes = CONDITIONS[condition] | {"pmu": CONDITIONS[condition].get("pmu", {}) | {"buses": pmus}}
    outcome, units = run("ieee39", 0, changes, BESIDE_UKF), slice(None) if pmus == "generators" else [3]
    assert (outcome.rms(0, 0.5, units=units) < 1.3 * outcome.rms(1, 0.5, units=units)).all()
    assert np.nanmean(outcome.flags(0)[0]) < 0.02


def test_parameter_std_makes_the_band_honest():
    def held(**keys):
        runs = (run("ieee39", seed, CONDITIONS["10% off"], [keys]) for seed in range(3))
        return np.mean([np.abs(each.error[0, 25:, :, 0]) < 1.96 * each.std[0, 25:, :, 0] for each in runs])

    assert 0.85 < held(method="robust") < 0.995 and held(method="ukf") < 0.3


def test_it_runs_on_the_units_own_models():
    """Reduced to two axes, this plant's δ is 0.04 rad off."""
    outcome = run("ieee39", 0, {"case": "ieee39-detailed"}, BESIDE_UKF)
    assert max(outcome.rms(0, 0.5)[0], outcome.rms(1, 0.5)[0]) < 0.002
    assert not [note for note in outcome.loop.notes if note.startswith("e0")]


def test_a_field_that_is_forced_hard_is_not_taken_for_an_impossible_prediction():
    estimators = [*BESIDE_UKF, {"method": "gm_ukf", "model": "machine"}]
    events, ceiling = [fault(6, at=0.51, reactance=0.005)], {"VRMAX": 60, "VRMIN": -60}
    forced = simulate("kundur", duration=2.5, overrides=ceiling, events=events, estimators=estimators)
    assert forced.data.truth.sel(state="efd").max() > 40 and not forced.notes
    for name in ("robust", "gm_ukf"):
        assert metric(forced, name, "eq1") < 2 * metric(forced, "ukf", "eq1")


def test_the_network_exposes_a_drifting_clock():
    beside, alone = (
        corrupted("ieee39", "exact", 1, only, ["clock: 0.02 rad/s"])[0] for only in (False, True)
    )
    assert beside["flagged after"] < 1 and beside["worst once flagged"] < 0.015
    assert alone["worst once flagged"] > 0.03


@pytest.mark.parametrize("corruption", [{"type": "delay", "delay": 0.2}, {"type": "replay"}])
def test_the_network_exposes_a_whole_pmu_that_is_out_of_date(corruption):
    bad = corruption | {"channels": ["bus33.*", "gen33.*", "line33-*"], "start": 2.0, "end": 3.0}
    outcome = run("ieee39", 0, {"corruptions": [bad]}, BESIDE_UKF)
    flags, labels = outcome.flags(0)
    assert flags[labels].mean() > 0.5 and flags[~labels].mean() < 0.005
    assert outcome.rms(0, 2, 3, [3])[0] < outcome.rms(1, 2, 3, [3])[0] / 5


WRONG_LOADS = {"bus4.load": {"factor": 0.6}, "bus8.load": {"factor": 1.5}, "bus20.load": {"factor": 1.3}}
WRONG_LINES = {
    f"line{line}.x_pu": {"factor": factor}
    for line, factor in {
        "2-30": 1.1,
        "6-31": 0.9,
        "16-19": 1.2,
        "26-29": 0.8,
        "3-4": 1.3,
        "22-35": 0.92,
    }.items()
}


@pytest.mark.parametrize("overrides", [WRONG_LOADS, WRONG_LINES])
def test_a_network_that_is_not_the_cases_does_no_harm(overrides):
    outcome = run("ieee39", 0, {"assumed": {"overrides": overrides}}, BESIDE_UKF)
    assert outcome.rms(0, 0.5)[0] < 1.3 * outcome.rms(1, 0.5)[0] and np.nanmean(outcome.flags(0)[0]) < 0.01


@pytest.mark.parametrize(
    "pmu", [{"window": "m_class"}, {"rate": 25}, {"form": "rectangular"}, {"rates": {30: 25}}]
)
def test_other_kinds_of_pmu(pmu):
    outcome = run("ieee39", 0, {"pmu": pmu}, BESIDE_UKF)
    assert (outcome.rms(0, 0.5) < 1.5 * outcome.rms(1, 0.5)).all()
    assert outcome.loop.recorder.array("flagged").mean() < 0.001


@pytest.mark.parametrize(("case", "bus"), [("ieee9", 2), ("ieee39", 35), ("ieee68", 61)])
def test_a_fault_at_the_terminals_is_not_bad_data(case, bus):
    run = simulate(case, duration=3, events=[fault(bus, 0.513, 0.06, reactance=1e-4)], announce_events=False)
    used = run.data.channel.str.contains(r"^bus.*\.v[ma]$|^gen.*\.i[ma]$")
    assert float(run.data.flagged.sel(channel=used).mean()) < 0.01
    assert metric(run, "robust", "delta") < 0.003


def test_a_forced_prediction_is_not_blamed_on_the_data():
    forced = {
        "faults": [{"type": "prediction", "state": "gen37.eq1", "value": 0.5, "start": 1.4, "end": 1.6}]
    }
    run = simulate("ieee39", duration=2, events=[fault(16)], estimators=[e | forced for e in BESIDE_UKF])
    assert metric(run, "robust", "eq1") < min(0.002, metric(run, "ukf", "eq1") / 5)
    assert not run.data.flagged.sel(channel=["bus37.vm", "gen37.im"], time=slice(1.4, None)).any()


def test_an_unannounced_trip_is_told_from_a_current_that_reads_zero():
    zero = {"type": "set", "channels": "gen2.im", "value": 0, "start": 0.3}
    data = simulate(
        events=[cosim.GeneratorTrip(bus=3, at=0.6)], corruptions=[zero], announce_events=False
    ).data
    last = data.isel(estimator=0, time=-1)
    assert np.isnan(last.estimate.sel(generator="gen3")).all() and not last.flagged.sel(channel="gen3.im")
    assert np.isfinite(last.estimate.sel(generator="gen2")).all() and last.flagged.sel(channel="gen2.im")


def test_noise_free_steady_data_is_not_taken_for_frozen():
    run = simulate(pmu={"noise": 0}, estimators=[{"method": "robust", "measurement_noise": 0.002}])
    assert not run.data.flagged.any()


def test_detection_is_scored():
    run = simulate(
        corruptions=[{"type": "scale", "channels": "gen2.im", "factor": 1.2, "start": 0.5}],
        estimators=BESIDE_UKF,
    )
    assert (
        metric(run, "robust", "delta", "precision") > 0.9 and metric(run, "robust", "delta", "recall") > 0.9
    )
    assert np.isnan(metric(run, "ukf", "delta", "recall"))


def test_the_first_frames_are_filtered_again_once_their_noise_is_known(monkeypatch):
    def error():
        keys = {"pmu": {"noise": {"std": 2e-4, "correlation_time": 0.2}}, "assumed": {"noise": 0.002}}
        run = simulate("ieee39", estimators=[{"start_error": {"delta": 0.05, "eq1": 0.03}}], **keys)
        return metric(run, "robust", "delta")

    again = error()
    monkeypatch.setattr("cosim.estimation.robust.opening.FRAMES", 1000)
    assert again < 0.7 * error()


@pytest.mark.parametrize("seed", [1033, 1038, 1056])
def test_loads_that_drift_while_a_pmu_is_suspect_do_not_pass_for_a_second_fault_in_it(seed):
    """Its current would then be mended too vaguely to be flagged."""
    row = corrupted("ieee39", "exact", seed, kinds=["clock: 0.02 rad/s"])[0]
    assert row["recall"] > 0.7 and row["worst once flagged"] < 0.015


@pytest.mark.parametrize("seen", [0.0, 0.05, -0.11, 0.12, 0.14, -0.2])
def test_xq_takes_the_median_of_its_posterior(seen):
    """Against Bayes' rule on a grid, for one measurement of a value that is probably zero."""
    noise, prior, chance, values = 0.045, 0.1, 0.8, np.linspace(-1, 1, 20_001)
    weights = (1 - chance) * norm.pdf(values, 0, prior) * 1e-4
    weights[10_000] += chance
    below = np.cumsum(weights * norm.pdf(seen, values, noise))
    median = values[np.searchsorted(below, below[-1] / 2)]
    variance = 1 / (noise**-2 + prior**-2)
    assert thresholded(seen * variance / noise**2, variance, prior, chance) == pytest.approx(
        median, abs=0.003
    )


def test_other_wrong_parameters_do_not_bias_the_angle_through_xq():
    outcome = run("ieee68", 1002, CONDITIONS["10% off but Xq"] | {"duration": 5.0}, BESIDE_UKF[:1])
    assert np.abs(outcome.error[0, outcome.time > 4, :, 0].mean(axis=0)).max() < 0.003
