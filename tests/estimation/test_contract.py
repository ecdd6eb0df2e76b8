"""What every method must do on every model that it accepts. A new line in METHODS is tested here."""

from types import SimpleNamespace

import numpy as np
import pytest
from common import fault, scenario, simulate

import cosim
from cosim.estimation.filters.base import Observation
from cosim.estimation.methods import METHODS
from cosim.simulation import loop_of

PAIRS = [(name, model) for name, method in METHODS.items() for model in method.models]
PMU = {"buses": "all", "machine_signals": True}


def keys(method, model, **more):
    if model == "pseudo_dynamic":
        own = {"method": method, "model": model, "prefilter": method == "pca_ekf" and {"history": 30}}
        return {"pmu": PMU, "scada": {"period": 0.02}, "estimators": [own], **more}
    return {"pmu": PMU, "estimators": [{"method": method, "model": model}], **more}


def estimated(data):
    """Everything that the estimator gives: (time, quantity)."""
    values = np.hstack([data.estimate[0].values.reshape(len(data.time), -1), data.estimate_vm[0].values])
    given = np.isfinite(values[-1])
    assert data.estimator_status.values.tolist() == ["ok"] and given.any()
    return values[:, given]


@pytest.mark.parametrize(("method", "model"), PAIRS)
def test_output_is_finite_with_a_valid_covariance_when_samples_are_missing(method, model):
    missing = [
        {"type": "packet_loss", "channels": "*", "probability": 0.2, "start": 0.1},
        {"type": "dropout", "channels": "*", "start": 0.6, "end": 0.7},
        {"type": "dropout", "channels": "bus2.vm", "start": 0.8},
    ]
    simulation = cosim.Simulation(
        scenario(**keys(method, model, events=[fault(8, 0.3, 0.04)], corruptions=missing))
    )
    for _ in simulation:
        if belief := getattr(loop_of(simulation).estimators[0].tracker, "belief", None):
            scale = np.maximum(belief.std, 1e-12)
            correlation = belief.covariance / scale[:, :, None] / scale[:, None, :]
            np.testing.assert_allclose(correlation, correlation.mT, atol=1e-6)
            assert np.linalg.eigvalsh(correlation).min() > -1e-6
    data = simulation.result().data
    # Without the machines' equations, nothing says what the grid does while no meter reports.
    is_blind = np.isnan(data.measured.values).all(axis=1) & (model == "pseudo_dynamic")
    assert method == "wls" or (np.isfinite(estimated(data)) != is_blind[:, None]).all()
    assert ((data.estimate_std > 0) == np.isfinite(data.estimate)).all()


# A machine driven by a given current is unstable, and one frame does not give a grid's frequency: those
# yardsticks drift away by design. On the slow grid model, each kind of filter runs once.
WRAPPING = [
    (method, model)
    for method, model in PAIRS
    if (method, model) != ("open_loop", "machine4")
    and (model != "grid" or method in ("robust", "ukf", "enkf"))
]


@pytest.mark.parametrize(("method", "model"), WRAPPING)
def test_angles_wrap_many_times_off_nominal_frequency(method, model):
    run = simulate(**keys(method, model, duration=8, events=[cosim.LoadStep(bus=5, factor=0.7, at=0.1)]))
    assert float(run.data.truth.sel(state="delta")[-1].min()) > 2 * np.pi
    worst = run.metrics.set_index("state")["max_error"].reindex(["delta", "va"]).max()
    assert run.metrics["status"].eq("ok").all() and worst < 0.3


def angle_error(method, model, own=(), **more):
    """While the loads drift unseen. An estimator that has a state starts with it wrong."""
    chosen = keys(method, model, duration=3, ambient=0.02, announce_events=False, **more)
    wrong = {"delta": 0.05, "eq1": 0.03} if model in ("machine", "machine4", "system") else {}
    chosen["estimators"][0] |= {"start_error": wrong, **dict(own)}
    errors = simulate(**chosen).metrics.set_index("state")["rmse_settled"].reindex(["delta", "va"]).dropna()
    return next(iter(errors), np.inf)


@pytest.mark.parametrize(("method", "model"), PAIRS)
def test_the_update_makes_the_estimate_follow_the_data(method, model):
    assert (angle_error(method, model) < 0.004) == (method != "open_loop")


PLAIN = {"network": "kf", "pseudo_dynamic": "ekf"}
ROBUST = (
    "robust",
    "huber_ukf",
    "gm_iekf",
    "gm_ukf",
    "arckf",
    "naive_rkf",
    "innova",
    "two_stage",
    "pca_ekf",
    "wls",
)


@pytest.mark.parametrize(("method", "model"), [pair for pair in PAIRS if pair[0] in ROBUST])
def test_a_robust_update_withstands_what_the_plain_one_does_not(method, model):
    channel, share = ("scada.line4-5.p", 0.4) if model == "pseudo_dynamic" else ("bus2.va", 0.1)
    bad = {
        "corruptions": [
            {"type": "spikes", "channels": channel, "value": 1.0, "probability": share, "start": 1.0}
        ]
    }
    few = {"pmu": {"buses": [7]}} if model == "pseudo_dynamic" else {}  # or the PMUs would outweigh SCADA
    bad |= few
    clean, found = angle_error(method, model, **few), angle_error(method, model, **bad)
    assert found < 2 * clean and angle_error(PLAIN.get(model, "ukf"), model, **bad) > 2.5 * found


@pytest.mark.parametrize("method", ["enkf", "eakf"])
def test_an_ensembles_update_is_only_as_good_as_its_members(method):
    assert angle_error(method, "system", {"members": 5}) != pytest.approx(
        angle_error(method, "system"), rel=0.5
    )


@pytest.mark.parametrize("method", ["iekf", "gm_iekf"])
def test_an_iterated_update_finds_the_mode_of_a_curved_problem(method):
    """exp(x) is measured almost exactly, a whole standard deviation from the prior."""
    filter = loop_of(cosim.Simulation(scenario(estimators=[{"method": method}]))).estimators[0].tracker.filter
    prior, observation = (
        cosim.Gaussian(np.zeros((1, 1)), np.eye(1)[None]),
        Observation(np.e * np.ones((1, 1)), 1e-6 * np.ones((1, 1))),
    )
    assert filter.update(SimpleNamespace(observe=np.exp), prior, observation).mean[0, 0] == pytest.approx(
        1, abs=0.001
    )
