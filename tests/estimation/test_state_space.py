"""`cosim.state_space`, and the bound that is built on it."""

import numpy as np
import pytest
import study_open_bench
from common import fault, scenario, simulate
from filterpy.kalman import KalmanFilter
from scipy.linalg import expm

import cosim
from cosim.experiments import bounds
from cosim.experiments.spec import Score
from cosim.loop import start

MODELS = ("machine", "system", "grid")
EVENTS = [
    fault(7, 0.107, 0.05),
    cosim.LoadStep(bus=5, at=0.21, factor=1.2),
    cosim.VoltageSetpoint(bus=2, at=0.25, value=0.02),
    cosim.LineTrip(line="5-7", at=0.3),
]
DOUBTS = {"assumed": {"parameter_error": 0.05, "line_error": 0.05}, "pmu": {"model": "field"}}


def nine(space, data):
    names = [f"{generator}.{state}" for generator in data.generator.values for state in data.state.values]
    return [space.states.index(name) for name in names], data.truth.values.reshape(len(data.time), -1)


@pytest.mark.parametrize("model", ["system", "grid"])
def test_f_and_h_alone_follow_the_plant_through_announced_events(model):
    chosen = scenario(events=EVENTS, duration=0.6, estimators=[])
    data, space = cosim.run(chosen, engine="andes").data, cosim.state_space(chosen, model)
    (places, truth), x = nine(space, data), space.x0
    for time, states, z in zip(data.time.values, truth, data.clean.sel(channel=space.channels), strict=True):
        x = space.at(time).f(x)
        np.testing.assert_allclose(x[places].reshape(3, 9)[:, :4], states.reshape(3, 9)[:, :4], atol=1e-3)
        np.testing.assert_allclose(x[places], states, atol=0.05)
        assert np.abs(space.residual(z, space.at(time).h(x))).max() < 3e-3


def test_it_keeps_an_unannounced_event_secret():
    space = cosim.state_space(scenario(events=EVENTS[:1], announce_events=False))
    np.testing.assert_allclose(space.at(0.12).f(space.x0), space.x0, atol=1e-9)


@pytest.mark.parametrize(
    ("case", "model", "keys"),
    [
        *(("ieee9", model, {"events": EVENTS}) for model in MODELS),
        ("ieee9", "grid", DOUBTS | {"events": EVENTS, "loads": {"power": 0.3, "motor": 0.2}}),
        ("ieee9", "grid", {"pmu": {"form": "rectangular", "machine_signals": True}, "scada": {}}),
        ("ieee39-detailed", "grid", {}),
    ],
)
def test_batches_and_jacobians(case, model, keys):
    space = cosim.state_space(scenario(case, **keys), model)
    assert len(set(space.states)) == len(space.x0) and space.R.shape == (len(space.channels),) * 2
    np.testing.assert_allclose(space.f(space.x0), space.x0, atol=1e-5)
    now, random = space.at(0.22), np.random.default_rng(0)
    x = space.x0 + 1e-3 * random.standard_normal((2, 2, len(space.x0)))
    along = 1e-6 * random.standard_normal(len(space.x0))
    for function, slopes in ((now.f, now.F), (now.h, now.H)):
        np.testing.assert_allclose(function(x)[1, 1], function(x[1, 1]), atol=1e-9)
        change = (function(x[0, 0] + along) - function(x[0, 0] - along)) / 2
        np.testing.assert_allclose(slopes(x[0])[0] @ along, change, rtol=1e-4, atol=1e-10)


def test_points_far_apart_are_each_solved_and_a_hopeless_one_is_nan():
    space = cosim.state_space(scenario(loads={"power": 0.5}))
    x = np.tile(space.x0, (3, 1))
    x[1, [k for k, name in enumerate(space.states) if name.endswith("delta")]] += 2.0
    x[2, 0] = np.nan
    turn = space.residual(*space.h(x)[1::-1])
    np.testing.assert_allclose(turn, [2.0 * name.endswith("a") for name in space.channels], atol=1e-8)
    assert np.isnan(space.f(x)[2]).all()


@pytest.mark.parametrize("model", MODELS)
def test_a_textbook_ekf_is_as_good_as_ours(model):
    rows = [study_open_bench.ekf("ieee9", model, seed, 1.5)[0] for seed in range(3)]
    assert max(np.median([row[state] for row in rows]) for state in ("delta", "omega")) < 1.2


def test_an_estimator_lends_its_tuning():
    tuned = {"method": "ukf", "model": "system", "process_noise": {"omega": 1e-3}, "channels": "bus*"}
    space = cosim.state_space(scenario(estimators=[{"method": "robust"}, tuned]), "system")
    assert np.diag(space.Q)[space.states.index("gen2.omega")] == pytest.approx(1e-6)
    assert all(name.startswith("bus") for name in space.channels)


def test_mistakes():
    with pytest.raises(cosim.InputError, match="Did you mean system"):
        cosim.state_space(scenario(), "sytem")
    with pytest.raises(cosim.InputError, match="must hold the 27 states"):
        cosim.state_space(scenario(), "system").f(np.zeros(5))


@pytest.mark.parametrize(
    ("model", "state", "said"),
    [("machine", "efd", "no exciter at gen1"), ("system", "gen2.vr", "no effect on gen2,")],
)
def test_tuning_of_a_state_that_a_unit_lacks_gets_a_note(model, state, said):
    tuned = [{"method": "ukf", "model": model, "process_noise": {state: 0.01}}]
    assert said in simulate(estimators=tuned, overrides={"exciters": False}, duration=0.1).notes[-1]
    assert not simulate(estimators=tuned, duration=0.1).notes


def linear_filter(space, deviation):
    """The Kalman filter of the grid at rest, with a frame at each knot of the loads' drift.

    Its state is the machines', and each load's multiple at this knot. It is built from the rates, by expm.
    """
    moving = [k for k, name in enumerate(space.states) if name.startswith("gen") and "change" not in name]
    loads = np.array([[name.startswith(f"load{bus}.") for bus in (5, 6, 8)] for name in space.states], float)
    own, n, kept = np.hstack([np.eye(len(loads))[:, moving], loads]), len(moving), np.exp(-0.1 / 2)
    rates = ((space.F(space.x0) - np.eye(len(loads))) / space.dt @ own)[moving]
    whole = np.zeros((n + 6, n + 6))
    whole[:n, : n + 3], whole[n : n + 3, n + 3 :] = rates, np.eye(3) / 0.1
    step = expm(0.1 * whole)[: n + 3]
    kalman = KalmanFilter(n + 3, len(space.channels))
    kalman.F = step[:, : n + 3] + step[:, n + 3 :] @ np.eye(3, n + 3, n) * (kept - 1)
    kalman.Q = step[:, n + 3 :] @ step[:, n + 3 :].T * deviation**2 * (1 - kept**2)
    kalman.x = np.zeros(n + 3)
    kalman.H, kalman.R, kalman.P = space.H(space.x0) @ own, space.R, np.zeros((n + 3, n + 3))
    return kalman, [space.states[k] for k in moving]


def test_on_a_linear_case_the_bound_is_the_kalman_filters_covariance_and_its_error():
    channels = [{"method": "ekf", "model": "grid", "channels": ["*.v[ma]", "*.i[ma]"]}]
    pmu = {"rate": 10, "noise": {"default": 2e-4, "p": 1e3, "q": 1e3}}
    chosen = scenario(duration=60, ambient=0.001, pmu=pmu, estimators=channels)
    fine = chosen.model_copy(update={"pmu": chosen.pmu.model_copy(update={"rate": 1e6})})
    space, loop = cosim.state_space(fine), start(chosen.replace(estimators=[]))
    bound, (kalman, names) = bounds.bound_of(loop), linear_filter(space, 0.001)
    loop.finish()
    data, found = loop.result().data, bounds.scored(bound, loop, Score(start=0.05))["states"]
    means, covariances, *_ = kalman.batch_filter(
        space.residual(data.measured.sel(channel=space.channels)[1:], space.h(space.x0))
    )
    for state in ("delta", "omega", "efd"):
        own, truth = [names.index(f"gen{k}.{state}") for k in (1, 2, 3)], data.truth.sel(state=state).values
        assert found[state][0] == pytest.approx(np.sqrt(covariances[:, own, own].mean()), rel=0.01)
        error = means[:, own] - (truth[1:] - truth[0])
        assert np.sqrt(np.mean(error**2)) == pytest.approx(found[state][0], rel=0.15)


def test_a_comparison_shows_the_bound_below_its_estimators(tmp_path):
    entered = [{"method": "ekf", "model": "grid"}, {"method": "ukf"}]
    keys = {"case": "ieee9", "duration": 1, "ambient": 0.01, "estimators": entered}
    classes = [
        {"name": "fault", "events": [{"type": "fault", "bus": 7, "at": 0.3, "duration": 0.05}]},
        {"name": "coloured", "scenario": {"pmu": {"noise": {"std": 0.002, "correlation_time": 0.1}}}},
        {"name": "doubted", "scenario": {"assumed": {"parameter_error": 0.1}}},
    ]
    spec = {"scenario": keys, "count": 18, "classes": classes, "by": "class", "bound": True}
    found = cosim.compare(spec, tmp_path, workers=1)
    summary = found.summary.set_index(["estimator", "state", "class"]).sort_index()
    least = summary.loc["bound", "median"]
    for name in ("ekf", "ukf"):
        assert (summary.loc[name, "high"] > least[summary.loc[name].index]).all()
    assert least["delta", "doubted"] > 30 * least["delta", "coloured"] > 30 * least["delta", "fault"]
    assert summary.loc[("ekf", "delta", "doubted"), "median"] < 3 * least["delta", "doubted"]
    assert "| bound |" in found.table() and not found.notes
