import numpy as np
import pytest
from common import fault, metric, simulate

import cosim

SWITCHING = [fault(16, 0.513), cosim.LineTrip(line="15-16", at=0.593)]


def test_system_follows_announced_switchings_with_pmus_at_only_some_buses():
    estimators = [
        {"method": m, "model": "system", "start_error": {"delta": 0.02}} for m in ("ukf", "open_loop")
    ]
    run = simulate(
        "ieee39",
        duration=3,
        ambient=0.01,
        events=SWITCHING,
        pmu={"buses": [2, 10, 19, 22]},
        estimators=estimators,
    )
    assert metric(run, "ukf", "delta", "availability") == 1
    assert metric(run, "ukf", "delta") < min(0.006, metric(run, "open_loop", "delta") / 3)


def test_the_exact_system_model_reproduces_the_plant():
    exact = {"method": "open_loop", "model": "system"}
    run = simulate(
        "ieee39", duration=2, events=SWITCHING, pmu={"noise": 0}, estimators=[exact], engine="andes"
    )
    assert metric(run, "open_loop", "delta", "max_error") < 0.005


@pytest.mark.parametrize("form", ["polar", "rectangular"])
def test_machine4_tracks_its_four_states(form):
    pmu = {"machine_signals": True, "form": form}
    run = simulate(
        "ieee39", duration=2, events=SWITCHING, pmu=pmu, estimators=[{"method": "ckf", "model": "machine4"}]
    )
    assert run.metrics["state"].tolist() == ["delta", "omega", "eq1", "ed1"]
    assert metric(run, "ckf", "delta") < 0.002


@pytest.mark.parametrize(
    "wrong",
    [
        {"type": "parameter", "parameter": "gen2.xd1", "factor": 1.5},
        {"type": "prediction", "state": "gen2.eq1", "value": 0.5},
    ],
)
def test_a_model_fault_harms_one_machine_in_its_window_and_spares_the_oracle(wrong):
    faulty = {"method": "ukf", "faults": [wrong | {"start": 0.5, "end": 0.7}]}
    data = simulate(estimators=[faulty, faulty | {"oracle": True}, {"name": "sound", "method": "ukf"}]).data
    harm = abs(data.estimate.sel(estimator="ukf") - data.estimate.sel(estimator="sound")).max("state")
    assert float(harm.sel(time=slice(0, 0.49)).max()) == 0 == float(harm.sel(generator="gen1").max())
    assert float(harm.sel(time=0.6, generator="gen2")) > 0.01
    np.testing.assert_array_equal(data.estimate.sel(estimator="oracle"), data.estimate.sel(estimator="sound"))


def test_users_set_the_start_q_and_r():
    tuned = {
        "method": "open_loop",
        "model": "system",
        "start": {"gen2": {"eq1": 0.9}},
        "start_std": 1e-6,
        "process_noise": {"*": 0, "rf": 0.5},
    }
    data = simulate(duration=0.02, estimators=[tuned]).data.isel(estimator=0).sel(generator="gen2")
    assert float(data.estimate.sel(state="eq1")[0]) == pytest.approx(0.9)
    assert data.estimate_std.sel(state="rf").values == pytest.approx([1e-6, 0.5], rel=1e-3)
    std = simulate(
        estimators=[{"method": "ukf"}, {"name": "b", "method": "ukf", "measurement_noise": 0.02}]
    ).data.estimate_std
    assert float(std[1, -1, 0, 0]) > 3 * float(std[0, -1, 0, 0])


@pytest.mark.parametrize(
    ("estimator", "message"),
    [
        ({"method": "ckf", "model": "machine4"}, "Add machine_signals = true"),
        ({"method": "robust", "model": "system"}, "robust cannot run on the system model. It takes machine."),
        ({"start_error": {"dleta": 1}}, "start_error: the model has no state 'dleta'. Did you mean delta"),
        ({"faults": [{"type": "parameter", "parameter": "gen9.H", "factor": 2}]}, "no generator 'gen9'"),
    ],
)
def test_what_cannot_run_is_refused_with_what_to_do(estimator, message):
    with pytest.raises(cosim.InputError, match=message):
        simulate(estimators=[estimator])


def test_one_estimator_diverges_and_the_others_go_on():
    huge = {"type": "set", "channels": "gen2.im", "value": 1e200, "start": 0.6, "end": 0.7}
    run = simulate(corruptions=[huge], estimators=[{"method": "ukf"}, {"method": "robust"}])
    assert run.data.estimator_status.values.tolist() == ["diverged at 0.600 s", "ok"]
    assert np.isnan(metric(run, "ukf", "delta")) and metric(run, "robust", "delta") < 0.005


def test_an_exception_in_a_users_estimator_keeps_the_frames():
    class Broken:
        def __init__(self, setup):
            self.case = setup.case

        def update(self, frame):
            return cosim.Estimate(self.case) if frame.time < 0.1 else frame["nonsense"]

    with pytest.raises(cosim.ComputationError, match="estimator 'Broken' failed at 0.100 s") as failure:
        simulate(estimators=[{"method": Broken}])
    assert failure.value.run.data.sizes["time"] == 5


def test_a_mistake_in_a_users_constructor_is_reported_by_its_line():
    class Misspelt:
        def __init__(self, setup):
            self.xq = setup.case.machines["Xq"]

    with pytest.raises(
        cosim.ComputationError, match=r"'Misspelt' failed to start: .*Xq \(test_models.*line \d+"
    ):
        simulate(estimators=[{"method": Misspelt}])


def test_a_slip_given_for_the_speed_is_explained():
    class Slip:
        def __init__(self, setup):
            self.estimate = cosim.Estimate(setup.case)
            self.estimate["gen2", "omega"] = 0.001

        def update(self, frame):
            return self.estimate

    (note,) = simulate(estimators=[{"method": Slip}]).notes
    assert note.startswith("Slip: its omega left 0.5 to 1.5")


def with_faults(case, method, *faults, **keys):
    """The largest change that each fault makes to the estimates, and the notes on it."""
    wrong = [
        method | {"name": f"e{k}", "faults": [{"type": "parameter"} | own]} for k, own in enumerate(faults)
    ]
    run = simulate(case, duration=0.8, events=[fault(16, 0.2)], estimators=[method, *wrong], **keys)
    change = np.nanmax(np.abs(run.data.estimate[1:].values - run.data.estimate[0].values), axis=(1, 2, 3))
    return change, [" ".join(n for n in run.notes if n.startswith(f"{e['name']}: faults[0]")) for e in wrong]


@pytest.mark.parametrize(
    "method", [{"method": "ukf"}, {"method": "robust"}, {"method": "ekf", "model": "system"}]
)
def test_a_fault_acts_on_the_units_own_models_or_gets_a_note(method):
    acting = [
        {"parameter": name, "factor": 1.5} for name in ("gen34.KA", "gen34.Td20", "gen34.stabiliser.T1")
    ]
    idle = {
        "has no KE": {"parameter": "gen34.KE", "factor": 2},
        "D is already that": {"parameter": "gen34.D", "factor": 2},
        "no such state": {"type": "prediction", "state": "gen34.rf", "value": 1},
    }
    change, notes = with_faults("ieee39-detailed", method, *acting, *idle.values())
    assert change[:3].min() > 1e-4 and not any(notes[:3])
    assert change[3:].max() < 1e-9 and all(cause in note for cause, note in zip(idle, notes[3:], strict=True))


def test_a_fault_is_the_same_as_assuming_the_wrong_value():
    keys = {"duration": 1, "events": [fault(16, 0.2)]}
    faults = [{"type": "parameter", "parameter": "gen34.Td20", "value": 0.06}]
    faulty = simulate("ieee39-detailed", estimators=[{"method": "ukf", "faults": faults}], **keys)
    told = simulate(
        "ieee39-detailed", estimators=[{"method": "ukf"}], assumed={"overrides": {"gen34.Td20": 0.06}}, **keys
    )
    np.testing.assert_allclose(faulty.data.estimate, told.data.estimate, atol=1e-6)


def test_machine4_says_that_it_has_no_exciter():
    faults = [{"parameter": name, "factor": 2} for name in ("H", "KA")]
    keys = {"pmu": {"machine_signals": True}}
    change, notes = with_faults("ieee39", {"method": "ckf", "model": "machine4"}, *faults, **keys)
    assert change[0] > 1e-5 and not notes[0] and change[1] == 0 and "has no KA" in notes[1]


def test_an_assumed_override_that_an_estimator_has_no_model_of_gets_a_note():
    estimators = [{"method": "ukf"}, {"method": "arckf"}, {"method": "kf"}]
    keys = {"pmu": {"machine_signals": True, "buses": "all"}, "loads": {"motor": 0.2}, "duration": 0.1}
    overrides = {"gen2.KA": 30, "gen2.H": 5, "motor.H": 1, "governors": False}
    notes = simulate("ieee9", estimators=estimators, assumed={"overrides": overrides}, **keys).notes
    found = {(words[0], words[3]) for words in map(str.split, notes) if words[1] == "[assumed]"}
    idle = {"ukf": ["motor.H"], "arckf": ["motor.H", "gen2.KA"], "kf": ["motor.H", "gen2.KA", "gen2.H"]}
    assert found == {(f"{name}:", f"{key},") for name, own in idle.items() for key in own}


def test_a_held_torque_can_be_forced_but_a_set_point_without_its_governor_cannot():
    faults = [{"type": "prediction", "state": f"gen34.{name}", "value": 1} for name in ("turbine", "p_ref")]
    change, notes = with_faults("ieee39", {"method": "ukf"}, *faults, overrides={"governors": False})
    assert change[0] > 1e-4 and not notes[0] and change[1] < 1e-9 and "no such state" in notes[1]
