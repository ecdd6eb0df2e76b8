import numpy as np
import pytest
from common import fault, simulate

SWING = {"duration": 3, "events": [fault(7, 0.6, 0.08)], "ambient": 0.01}
ANOTHER_MACHINE = {"overrides": {"gen2.H": {"factor": 2}, "gen2.xd1": {"factor": 0.5}}}


def mean_misfit(run):
    return float(run.data.misfit.sel(time=slice(1, None)).mean())


@pytest.mark.parametrize(
    "estimator",
    [
        *(
            {"method": method, "model": "machine"}
            for method in ("robust", "ukf", "ekf", "gm_ukf", "enkf", "eakf")
        ),
        *({"method": method} for method in ("kf", "innova", "wls")),
    ],
    ids=lambda estimator: estimator["method"],
)
def test_misfit_is_near_one_when_the_model_fits(estimator):
    run = simulate(duration=3, estimators=[estimator], pmu={"buses": "all"}, ambient=0.01)
    assert 0.7 < mean_misfit(run) < 1.5 and run.notes == []


@pytest.mark.parametrize("method", ["ukf", "kf"])
def test_misfit_grows_with_the_square_of_the_noise(method):
    run = simulate(
        duration=3,
        estimators=[{"method": method}],
        pmu={"buses": "all", "noise": 0.006},
        assumed={"noise": 0.002},
    )
    assert mean_misfit(run) == pytest.approx(9, rel=0.25)
    assert "does not fit" in run.notes[0] and "a noise of" in run.notes[0]


@pytest.mark.parametrize("method", ["robust", "ukf"])
def test_another_machines_data_is_named(method):
    *learnt, note = simulate(estimators=[{"method": method}], assumed=ANOTHER_MACHINE, **SWING).notes
    assert all("gen2." in own and "calibrate" in own for own in learnt)
    assert "does not fit at gen2 from" in note and "another machine's data" in note


@pytest.mark.parametrize("method", ["robust", "ukf"])
@pytest.mark.parametrize("buses", ["generators", [2]])
def test_a_reversed_current_is_named_and_its_band_is_wide(method, buses):
    reverse = {"type": "offset", "channels": "gen2.ia", "value": np.pi}
    run = simulate(estimators=[{"method": method}], corruptions=[reverse], pmu={"buses": buses})
    assert any("gen2" in note and "reversed current" in note for note in run.notes)
    assert run.data.estimate_std.sel(generator="gen2", state="delta").min() > 1


@pytest.mark.parametrize(
    ("estimator", "words"),
    [
        ({"method": "robust", "measurement_noise": 1e-9}, "learnt a noise about"),
        ({"method": "robust", "measurement_noise": 0.5}, "learnt a noise about 0.00"),
        ({"method": "robust", "parameter_std": 10}, "10% is 0.1"),
        ({"method": "ukf", "measurement_noise": 0.2}, "far less noise"),
        ({"method": "ukf", "parameter_std": 0.1}, "only robust heeds"),
    ],
)
def test_absurd_settings(estimator, words):
    run = simulate(duration=3, estimators=[estimator])
    assert any(words in note for note in run.notes)
    if estimator["method"] == "robust":
        assert run.metrics.set_index("state").loc["delta", "coverage"] > 0.9


def test_much_flagged_data_is_named():
    (note,) = simulate(
        corruptions=[{"type": "scale", "channels": "gen3.im", "factor": 1.2, "start": 1}], **SWING
    ).notes
    assert "much data is flagged at gen3 (gen3.im) from 1.00 to 3.00 s." in note


def test_a_controller_can_hold_off_meanwhile():
    def signal(**keys):
        controllers = [{"type": "damping", **keys}]
        run = simulate(
            estimators=[{"method": "ukf"}], controllers=controllers, assumed=ANOTHER_MACHINE, **SWING
        )
        return np.abs(run.data.stabilising_signal).max("generator"), run.notes

    (usual, _), (held, notes) = signal(), signal(hold_on_misfit=True)
    assert (usual.sel(time=slice(1, 1.5)) > 0).all() and (held.sel(time=slice(1, 1.5)) == 0).all()
    assert (held.sel(time=slice(0.1, 0.5)) > 0).all() and any("damping held off" in note for note in notes)
