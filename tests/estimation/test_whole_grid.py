"""`robust` on the `grid` model, against the plant's truth. It is told of no event unless a test says so."""

import pickle

import grid_runs
import numpy as np
import pytest

import cosim
from cosim.errors import InputError
from cosim.pmu.frames import Frame
from cosim.simulation import loop_of

SITES = [1, 6, 16, 20, 23, 26]  # those of pca; none is at a generator
EVENTS = [cosim.Fault(bus=14, at=0.507, duration=0.07), cosim.LineTrip(line="4-14", at=0.577)]
ALL_WRONG = {
    "pmu": {"model": "field"},
    "loads": {"current": 0.3, "power": 0.3},
    "assumed": {"parameter_error": 0.1, "exact": ["xq"], "dispatch_error": 0.05, "loads": {}},
}


def scenario(**changes):
    keys = {"engine": "fast", "duration": 1.6, "ambient": 0.01, "announce_events": False, "events": EVENTS}
    return cosim.Scenario(case="ieee39", pmu={"buses": SITES}, **keys).merge(**changes)


def errors(run, state="delta", start=0.5, estimator=0):
    """The RMS error, and the share of the time that the 95% band holds the truth."""
    data = run.data.isel(estimator=estimator).sel(state=state, time=slice(start, None))
    is_running = np.isfinite(data.truth.values)
    error = np.abs(data.estimate - data.truth).values[is_running]
    return np.sqrt(np.mean(error**2)), np.mean(error <= 1.96 * data.estimate_std.values[is_running])


def named(run):
    return [(f["type"], f.get("generator") or f.get("bus") or f["line"]) for f in run.inferred]


def noted(run, words):
    return any(words in note for note in run.notes)


@pytest.fixture(scope="module")
def exact():
    return cosim.run(scenario())


def test_the_default_follows_every_machine_and_bus_from_six_substations(exact):
    assert errors(exact)[0] < 0.005 and errors(exact, "omega")[0] < 4e-5
    assert errors(exact)[1] > 0.85
    assert np.abs(exact.data.estimate_vm[0] - exact.data.vm).max() < 0.01


def test_each_event_is_named_with_the_first_frame_that_shows_it(exact):
    found = exact.inferred
    assert [(f["type"], f["at"]) for f in found] == [
        ("fault", 0.52),
        ("fault_cleared", 0.58),
        ("line_trip", 0.58),
    ]
    assert (found[0]["bus"], found[2]["line"]) == (14, "4-14")


def test_smoothing_lowers_the_error_and_narrows_the_band_but_leaves_the_last_frame():
    run = cosim.run(
        scenario(estimators=[{}, {"name": "smooth", "smooth": True}], assumed={"dispatch_error": 0.05})
    )
    for state in ("delta", "omega"):
        error, held = errors(run, state, start=0, estimator=1)
        assert error < 0.9 * errors(run, state, start=0)[0] and held > 0.7
    filtered, smoothed = run.data.estimate_std.sel(state="delta").values
    assert (smoothed[:20] < filtered[:20]).all()
    np.testing.assert_allclose(*run.data.estimate[:, -1, :, :2], atol=1e-9)


def test_a_long_run_is_smoothed_in_stretches_and_an_early_result_stays_as_it_was(monkeypatch):
    drawn = scenario(case="ieee9", pmu={"buses": [4, 7]}, events=[], estimators=[{"smooth": True}])
    whole = cosim.run(drawn)
    monkeypatch.setattr("cosim.estimation.grid.smoothing._MOST_BYTES", 0)
    simulation = cosim.Simulation(drawn)
    for _ in range(30):
        next(simulation)
    early = simulation.result()
    kept = early.data.estimate.values.copy()
    stretched = simulation.run()
    np.testing.assert_array_equal(early.data.estimate, kept)
    ratio = (stretched.data.estimate_std / whole.data.estimate_std).sel(state="delta")
    assert 1.01 < ratio.max() < 3 and ratio.min() > 0.999


def test_everything_wrong_at_once():
    run = cosim.run(scenario(**ALL_WRONG))
    assert errors(run)[0] < 0.02 and errors(run, "omega")[0] < 1.5e-4
    assert errors(run)[1] > 0.85 and errors(run, "rf")[1] > 0.75
    assert named(run) == [("fault", 14), ("fault_cleared", 14), ("line_trip", "4-14")]
    # The window shows the fault at 0.5 s, before it has begun.
    assert np.abs(run.data.estimate_vm[0] - run.data.vm).max() < 0.1
    assert not run.data.flagged.any()


def test_a_parameter_that_is_named_exact_is_doubted_only_on_request():
    estimators = [{}, {"name": "doubting", "parameter_std": 0.1}]
    run = cosim.run(scenario(estimators=estimators, events=[], duration=0.1, **ALL_WRONG))
    told, doubting = run.data.estimate_std.sel(state="delta").isel(time=-1).median("generator")
    assert doubting > 2 * told


def test_a_governors_wrong_limit_does_not_forbid_the_true_power():
    """This seed draws a VMAX for gen2 that is below what it gives."""
    run = cosim.run(scenario(case="ieee9", events=[], duration=1.0, **ALL_WRONG).merge(pmu={"buses": [7, 9]}))
    assert run.data.estimate.sel(generator="gen2", state="valve")[0, -1] == pytest.approx(1.63, abs=0.02)


def test_the_band_is_wider_for_a_machine_that_the_pmus_hardly_see():
    run = cosim.run(scenario(pmu={"buses": [19, 20, 22]}, events=[], duration=0.5))
    std = run.data.estimate_std.isel(estimator=0, time=-1).sel(state="delta")
    assert std.sel(generator="gen38") > 10 * std.sel(generator="gen34")
    assert noted(run, "the channels say little of gen30")


@pytest.mark.parametrize(
    ("events", "expected"),
    [
        ([cosim.GeneratorTrip(bus=32, at=0.5)], [("generator_trip", "gen32")]),
        ([cosim.LoadStep(bus=20, at=0.5, factor=0.5)], [("load_step", 20)]),
        (
            [cosim.LineTrip(line="21-22", at=0.3), cosim.LineClose(line="21-22", at=0.7)],
            [("line_trip", "21-22"), ("line_close", "21-22")],
        ),
    ],
    ids=["unit", "load", "line"],
)
def test_other_events_are_found(events, expected):
    run = cosim.run(scenario(events=events, duration=1.1))
    assert named(run) == expected
    assert errors(run)[0] < 0.01


def test_an_announced_event_is_not_named_again():
    run = cosim.run(scenario(announce_events=True, pmu={"model": "field"}, duration=1.0))
    assert run.inferred == [] and errors(run)[0] < 0.015


@pytest.mark.parametrize(
    ("corruption", "cause"),
    [
        ({"type": "scale", "factor": 1.2, "channels": "line16-*.im"}, "a bad sensor"),
        ({"type": "gps_loss", "drift": 0.05, "channels": "bus16.*"}, "a bad sensor or clock"),
        ({"type": "offset", "value": np.pi, "channels": "line16-15.ia", "start": 0.0}, "a reversed current"),
    ],
    ids=["forged", "drifting", "reversed"],
)
def test_a_bad_pmu_is_flagged_and_no_other(corruption, cause):
    run = cosim.run(scenario(corruptions=[{"start": 0.2} | corruption], pmu={"model": "field"}, duration=2.0))
    flagged = run.data.channel.values[run.data.flagged[0, -1].values]
    assert len(flagged) and all(name.startswith(("bus16.", "line16-")) for name in flagged)
    assert errors(run, start=1.5)[0] < 0.02 and errors(run, start=1.5)[1] > 0.85
    assert noted(run, cause)


def test_a_silent_pmu_only_widens_the_band():
    silence = {"type": "dropout", "channels": ["bus26.*", "line26-*"], "start": 0.4}
    run = cosim.run(scenario(corruptions=[silence], events=[], duration=1.5))
    heard = cosim.run(scenario(events=[], duration=1.5))
    ratio = (run.data.estimate_std / heard.data.estimate_std).sel(state="omega", generator="gen38")[0]
    assert ratio.sel(time=0.38) == pytest.approx(1) and ratio.sel(time=1.5) > 1.2
    assert not run.data.flagged.any() and not run.inferred and errors(run)[1] > 0.85


def test_more_noise_than_stated_is_no_event_and_gets_a_verdict():
    run = cosim.run(
        scenario(case="ieee9", pmu={"buses": [4, 7], "noise": 0.01}, assumed={"noise": 0.002}, events=[])
    )
    assert not run.inferred and run.data.flagged.mean() < 0.05
    assert noted(run, "does not fit") and errors(run)[1] > 0.85


def test_one_voltage_gives_a_verdict_and_a_band_that_holds():
    run = cosim.run(scenario(estimators=[{"channels": "bus16.v?"}], events=[], duration=0.6, **ALL_WRONG))
    assert noted(run, "too few PMUs") and errors(run, start=0)[1] > 0.85


def test_channels_of_another_grid_give_a_verdict_and_a_wide_band():
    """The right grid with its PMUs' currents mixed up is as foreign as any."""
    drawn, random = scenario(events=[], duration=0.8), np.random.default_rng(0)
    simulation = cosim.Simulation(drawn)
    clean = cosim.run(drawn).data
    (running,) = loop_of(simulation).estimators
    names = clean.channel.values
    lines = [name[:-3] for name in names if name.startswith("line") and name.endswith(".im")]
    swapped = dict(zip(lines, random.permutation(lines), strict=True))
    sources = [
        ".".join([swapped.get(place, place), part]) for place, part in (name.split(".") for name in names)
    ]
    for time, values in zip(clean.time.values, clean.measured.sel(channel=sources).values, strict=True):
        estimate = running.update(Frame(float(time), values, loop_of(simulation).channels))
    assert any("another grid" in note for note in running.notes)
    assert (np.abs(estimate.states - clean.truth[-1].values)[:, 0] < 3 * estimate.std[:, 0]).all()


def test_scada_and_one_pmu_together_beat_that_pmu_alone():
    drawn = scenario(pmu={"buses": [16]}, events=[], duration=0.6, assumed={"dispatch_error": 0.1})
    alone, both = (errors(cosim.run(own)) for own in (drawn, drawn.replace(scada={"period": 0.2})))
    assert both[0] < 0.5 * alone[0] and both[1] > 0.85


def test_inverters_without_a_pmu_are_followed_through_a_fault():
    run = cosim.run(scenario(case="ieee39-inverters", record=["gen3[257].pe", "gen3[257].qe"], duration=1.2))
    error = (run.data.estimate_signal[0] - run.data.signal).sel(time=slice(0.577, None))
    assert np.sqrt((error**2).mean("time", skipna=False)).max() < 0.02
    assert np.ptp(run.data.signal.values, axis=0).min() > 0.1


def test_a_deep_fault_beside_an_inverter_is_not_followed_by_an_invented_change_of_load():
    drawn = grid_runs.scenario("ieee39-inverters", "exact", 2014, duration=1.5)
    run = cosim.run(drawn.replace(record=["gen3[257].pe", "gen3[257].qe"]))
    error = (run.data.estimate_signal[0] - run.data.signal).sel(time=slice(drawn.events[1].at, None))
    assert np.sqrt((error**2).mean("time", skipna=False)).max() < 0.02
    assert [found["type"] for found in run.inferred] == ["fault", "fault_cleared", "line_trip"]


def test_the_state_of_a_bypassed_block_is_not_passed_off_as_estimated():
    data = cosim.run(
        scenario(case="ieee39-inverters", record="gen35.regulated", events=[], duration=0.1)
    ).data
    assert np.isnan(data.estimate_signal).all()


def test_motors_are_estimated():
    events = [cosim.Fault(bus=5, at=0.307, duration=0.05)]
    keys = {"pmu": {"buses": [4, 7]}, "loads": {"motor": 0.3}, "record": ["bus5.*.speed"], "duration": 1.0}
    data = cosim.run(scenario(case="ieee9", events=events, **keys)).data
    assert np.abs(data.estimate_signal[0] - data.signal).values.max() < 0.15 * np.ptp(data.signal.values)


def test_damping_does_no_harm_when_a_trip_moves_the_operating_point():
    """Steered towards the angles from before the trip, this grid loses synchronism."""
    events = [cosim.Fault(bus=1, at=0.2, duration=0.06), cosim.LineTrip(line="1-39", at=0.26)]
    drawn = scenario(events=events, duration=4.0)
    free, damped = (
        cosim.run(own)
        for own in (drawn.replace(estimators=[]), drawn.replace(controllers=[{"type": "damping"}]))
    )
    spread = [
        run.data.truth.sel(state="omega", time=slice(2, None)).var("generator").sum()
        for run in (free, damped)
    ]
    assert damped.data.attrs["outcome"] == "completed" and spread[1] < 0.2 * spread[0]


def test_a_pickled_simulation_goes_on_as_the_first():
    simulation = cosim.Simulation(scenario(duration=0.7, estimators=[{"smooth": True}]))
    for _ in range(28):
        next(simulation)
    twin = pickle.loads(pickle.dumps(simulation))
    np.testing.assert_allclose(twin.run().data.estimate, simulation.run().data.estimate, atol=1e-7)


def test_the_default_stays_with_single_machines_where_it_can_and_points_to_the_grid():
    run = cosim.run(scenario(pmu={"buses": [30, 31]}, events=[], duration=0.1))
    assert np.isnan(run.data.estimate[0, -1, 2:]).all() and noted(run, 'model = "grid"')


def test_a_grid_that_is_too_large_is_refused_with_what_to_use(monkeypatch):
    monkeypatch.setattr("cosim.estimation.grid.unknowns.MAX_BUSES", 30)
    with pytest.raises(InputError, match=r'up to 30 buses, and ieee39 has 39\. Use model = "machine"'):
        cosim.Simulation(scenario())


def test_only_the_grid_model_is_smoothed():
    with pytest.raises(InputError, match="smooth: only the grid model"):
        cosim.Simulation(scenario(estimators=[{"method": "ukf", "model": "system", "smooth": True}]))


def test_a_hypothesis_that_trails_may_still_explain_a_clearing():
    """The window shows a sliver of the clearing first, which passes for a line that opens during the fault."""
    drawn = grid_runs.scenario("ieee39", "all-wrong", 2011, 1.5).replace(controllers=[{"type": "damping"}])
    assert [found["line"] for found in cosim.run(drawn).inferred if found["type"] == "line_trip"] == ["26-29"]


def test_damping_keeps_a_machine_in_step_that_is_far_out_on_its_first_swing():
    drawn = grid_runs.scenario("ieee39", "exact", 4, 3.0).replace(controllers=[{"type": "damping"}])
    assert cosim.run(drawn).data.attrs["outcome"] == "completed"
