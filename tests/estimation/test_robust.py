import numpy as np
import pytest
from common import fault, metric, simulate
from study_robust import study, summarise
from verify_estimators import accuracy

import cosim

BESIDE_UKF = [{"method": "robust"}, {"method": "ukf"}]


def test_on_clean_data_it_is_as_good_as_the_ukf():
    table = accuracy(["robust", "ukf"], seeds=3)
    assert (table.loc["robust", "rmse"] < 1.1 * table.loc["ukf", "rmse"]).all()
    assert table.loc["robust", "coverage"].between(0.90, 0.99).all()


def test_it_stays_near_the_oracle_and_learns_lasting_errors():
    """Three seeds of one case, so looser than the full study in the manual."""
    table = summarise(study(["ieee39"], range(3), ["gain 20%", "phase 0.1", "spikes", "set to zero"]))
    worst = table[["robust delta", "robust omega"]].max(axis=1)
    assert worst.max() < 2 and worst.loc[:, ["gain 20%", "phase 0.1"]].mean() < 1
    assert table["recall"].min() > 0.9
    assert table.loc[(slice(None), ["gain 20%", "phase 0.1"]), "late flags"].max() == 0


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
