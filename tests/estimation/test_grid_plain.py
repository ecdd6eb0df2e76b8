"""The plain filters, and a user's own, on the `grid` model."""

from dataclasses import replace

import numpy as np
import pytest
from common import fault, metric, scenario, simulate

import cosim
from cosim.simulation import loop_of

EVENTS = [fault(7, 0.507, 0.06), cosim.LineTrip(line="5-7", at=0.567)]
FEW = {"duration": 1.5, "ambient": 0.01, "events": EVENTS, "pmu": {"buses": [4, 7]}}
WRONG = {
    "pmu": {"buses": [4, 7], "model": "field"},
    "loads": {"current": 0.3, "power": 0.3},
    "assumed": {
        "parameter_error": 0.1,
        "exact": ["xq"],
        "dispatch_error": 0.05,
        "line_error": 0.05,
        "loads": {},
    },
}


def on_grid(*methods, **keys):
    return [{"method": method, "model": "grid", **keys} for method in methods]


def errors(run, name):
    """Of δ, and their ratio to the standard deviation."""
    data = run.data.sel(estimator=name, state="delta")
    error = (data.estimate - data.truth).values
    return error, error / data.estimate_std.values


def rms(values):
    return np.sqrt(np.mean(values**2))


class Mine:
    """An EKF by forward differences, which knows only what the manual says of a model."""

    def linearised(self, function, belief):
        factor = np.linalg.cholesky(belief.covariance[0])
        values = function(belief.mean[:, None] + 1e-3 * np.vstack([0 * factor[0], factor.T]))[0]
        return values[0], 1e3 * (values[1:] - values[0]).T, factor

    def predict(self, model, belief):
        mean, slope, _ = self.linearised(model.predict, belief)
        return cosim.Gaussian(mean[None], slope @ slope.T + model.process_noise)

    def update(self, model, prior, observation):
        (expected, slope, factor), seen = self.linearised(model.observe, prior), observation.present[0]
        deviation = np.sqrt(observation.variance[0, seen])
        slope, innovation = (
            slope[seen] / deviation[:, None],
            (observation.values[0] - expected)[seen] / deviation,
        )
        left = np.linalg.inv(np.eye(len(factor)) + slope.T @ slope)
        return cosim.Gaussian(
            prior.mean + factor @ left @ slope.T @ innovation, (factor @ left @ factor.T)[None]
        )


@pytest.fixture(scope="module")
def announced():
    return simulate(**FEW, estimators=on_grid("ekf", "ukf", Mine, "open_loop"))


@pytest.mark.parametrize("name", ["ekf", "ukf", "Mine"])
def test_two_pmus_give_every_machine_through_announced_events(announced, name):
    error, ratio = errors(announced, name)
    assert rms(error) < 0.003 < rms(errors(announced, "open_loop")[0]) and 0.3 < rms(ratio) < 1.3
    assert metric(announced, name, "omega") < 4e-5 and metric(announced, name, "vm") < 0.002
    assert "Likely cause" not in " ".join(announced.notes)


@pytest.mark.parametrize("name", ["ukf", "Mine"])
def test_the_filters_agree_far_better_than_their_errors(announced, name):
    own, ekf = (errors(announced, which)[0] for which in (name, "ekf"))
    assert rms(own - ekf) < 0.3 * rms(ekf)
    misfit = announced.data.misfit.sel(estimator=[name, "ekf"]).median(["time", "generator"]).values
    assert misfit[0] == pytest.approx(misfit[1], rel=0.02)


def test_the_band_takes_in_a_wrong_model_and_a_window():
    exact = {"name": "exact", "method": "ekf", "model": "grid", "parameter_std": 0}
    run = simulate(**FEW | WRONG, estimators=[*on_grid("ekf", "ckf"), exact])
    for name in ("ekf", "ckf"):
        error, ratio = errors(run, name)
        assert rms(error) < 0.03 and np.mean(abs(ratio) < 1.96) > 0.85
    assert rms(errors(run, "exact")[1]) > 1.5 * rms(errors(run, "ekf")[1])
    assert not [note for note in run.notes if not note.startswith("exact") and "Likely cause" in note]


def test_cubature_points_beyond_any_real_machine_do_no_harm():
    """With 263 states they lie 16 standard deviations out, where an inertia would be negative."""
    keys = {"pmu": {"buses": [1, 6, 16, 20, 23, 26]}, "assumed": {"parameter_error": 0.1, "exact": ["xq"]}}
    run = simulate("ieee39", **keys, duration=0.16, estimators=on_grid("ckf"))
    assert rms(errors(run, "ckf")[0]) < 0.03


def test_it_follows_announced_changes_of_units_loads_and_set_points():
    events = [
        cosim.LoadStep(bus=5, factor=0.7, at=0.2),
        {"type": "voltage_setpoint", "bus": 2, "value": 0.03, "at": 0.41},
        cosim.GeneratorTrip(bus=3, at=0.7),
    ]
    run = simulate(**FEW | {"events": events}, estimators=on_grid("ukf"))
    assert metric(run, "ukf", "delta", "max_error") < 0.02 and "Likely cause" not in " ".join(run.notes)
    assert np.isnan(run.data.estimate.sel(generator="gen3")[0, -1]).all()


@pytest.mark.parametrize("event", [fault(7, 0.6), cosim.LineTrip(line="5-7", at=0.6)])
def test_an_event_that_is_not_announced_gives_a_verdict_that_points_to_robust(event):
    run = simulate(**FEW | {"events": [event]}, announce_events=False, estimators=on_grid("ekf"))
    assert 'not told of (try method = "robust")' in " ".join(run.notes)


def test_so_does_a_filter_that_diverges_at_once():
    class Wild(Mine):
        def update(self, model, prior, observation):
            return replace(prior, mean=prior.mean * np.nan)

    (note,) = simulate(duration=0.1, estimators=on_grid(Wild)).notes
    assert "it diverged at 0.000 s" in note and 'try method = "robust"' in note


def test_points_follow_the_curved_equations_and_not_their_tangent():
    """Turning every rotor turns every phasor, and leaves the size of each."""
    simulation = cosim.Simulation(
        scenario(pmu={"buses": [4, 7], "form": "rectangular"}, estimators=on_grid("ekf"))
    )
    steps = iter(simulation)
    frame = [next(steps) for _ in range(3)][-1].frame
    tracker = loop_of(simulation).estimators[0].tracker
    model, mean = tracker.model, tracker.belief.mean
    turn = 0.2 * np.char.endswith(model.names, ".delta")
    values = model.observe(np.stack([mean, mean + turn], axis=1))[0]
    names = [frame.channels.names[k] for k in model.columns[0]]
    before, after = values[:, names.index("bus4.vr")] + 1j * values[:, names.index("bus4.vi")]
    assert after / before == pytest.approx(np.exp(0.2j), abs=1e-5)


def test_too_few_channels_give_a_verdict_and_a_wide_band():
    run = simulate(**FEW | {"events": [], "duration": 0.2}, estimators=on_grid("ekf", channels="bus4.vm"))
    assert "too few PMUs" in run.notes[0] and (run.data.estimate_std.sel(state="delta") > 0.02).all()


def test_damping_works_on_it():
    def swing(**keys):
        run = simulate(**FEW | {"duration": 3, "events": [fault(7, 0.2, 0.06)]}, **keys)
        return float(run.data.truth.sel(state="omega", time=slice(1.5, None)).var("generator").mean())

    assert swing(estimators=on_grid("ekf"), controllers=[{"type": "damping"}]) < 0.7 * swing(estimators=[])


@pytest.mark.parametrize(("members", "is_noted"), [(200, True), (1000, False)])
def test_a_small_ensemble_gets_a_note(members, is_noted):
    run = simulate(duration=0.04, estimators=on_grid("enkf", members=members))
    assert ("members are few" in " ".join(run.notes)) == is_noted


@pytest.mark.parametrize(
    ("keys", "message"),
    [
        ({"topology": "infer"}, 'only method = "robust" finds events'),
        ({"smooth": True, "method": "enkf"}, "too rough to smooth with"),
        ({"faults": [{"type": "parameter", "parameter": "gen2.H", "factor": 2}]}, "grid model takes none"),
        ({"start_error": {"dleta": 0.1}}, "no state 'dleta'"),
    ],
)
def test_refused_before_the_run(keys, message):
    with pytest.raises(cosim.InputError, match=message):
        cosim.Simulation(scenario(estimators=on_grid("ukf", **keys)))


@pytest.mark.parametrize("method", ["ekf", "ukf"])
def test_a_plain_filter_is_smoothed(method):
    estimators = [*on_grid(method), *on_grid(method, name="smooth", smooth=True)]
    run = simulate(**FEW, estimators=estimators, assumed={"dispatch_error": 0.05})
    (filtered, _), (smoothed, ratio) = errors(run, method), errors(run, "smooth")
    assert rms(smoothed) < 0.8 * rms(filtered) and rms(ratio) < 2
