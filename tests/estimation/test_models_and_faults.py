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
