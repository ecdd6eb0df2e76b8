"""Steps that follow a tolerance: against SciPy on the swing equation, and against short fixed steps."""

import pickle
from itertools import islice

import numpy as np
import pytest
from common import edited_case, fault, scenario, simulate
from scipy.integrate import solve_ivp

import cosim
from cosim.simulation import loop_of

RELAY = """from cosim.devices import *


class RELAY(Exciter):
    K = Parameter("rate")

    def field_voltage(self, unit):
        efd = state("efd")
        derivative(efd, self.K * where(unit.slip > 1e-4, where(efd > 2, -1, 1), 0))
        return efd
"""


def angles(run):
    return run.data.truth.sel(state="delta").values


def on_fast(name, **keys):
    return cosim.Scenario.load(name).replace(engine="fast", estimators=[], **keys)


def fine(chosen, monkeypatch):
    with monkeypatch.context() as patch:
        patch.setattr("cosim.plant.fast.plant.LONGEST_STEP", 2e-4)
        return cosim.run(chosen).data


def swing(times, start, voltages):
    """The machine of `smib` after one of its lines has opened: H = 5 s, and 0.9 pu through these reactances."""
    most = voltages / (0.3 + 0.15 + 0.5 + 0.0001)

    def rates(_, x):
        return 120 * np.pi * x[1], (0.9 - most * np.sin(x[0])) / 10

    return solve_ivp(rates, (0, times[-1]), (start, 0), "DOP853", times, rtol=1e-12, atol=1e-13).y[0]


@pytest.mark.parametrize("tolerance", [1e-5, 1e-7, 1e-9])
def test_a_swing_is_as_accurate_as_was_asked(tolerance):
    trip = cosim.LineTrip(line="2-3", circuit=2, at=0)
    run = simulate("smib", events=[trip], duration=3.0, estimators=[], tolerance=tolerance, pmu={"rate": 240})
    delta, eq1 = angles(run), run.data.truth.sel(state="eq1").values[0]
    exact = swing(run.data.time.values, delta[0, 0] - delta[0, 1], eq1.prod())
    assert np.ptp(exact) > 0.2
    assert tolerance / 10 < np.abs(delta[:, 0] - delta[:, 1] - exact).max() < 20 * tolerance


@pytest.mark.parametrize(
    ("name", "keys"),
    [
        ("ieee9-fault", {"duration": 2.0}),  # regulators reach their limits and leave them
        ("ieee39-detailed-fault-trip", {"duration": 2.0, "ambient": 0.02}),
        ("ieee39-inverters-fault", {"duration": 1.5}),
        ("radial-motor-stall", {"duration": 2.0}),
        ("kundur-forced", {"duration": 3.0}),
    ],
)
def test_it_comes_to_what_short_fixed_steps_give(name, keys, monkeypatch):
    exact, run = fine(on_fast(name, **keys), monkeypatch), cosim.run(on_fast(name, tolerance=1e-7, **keys))
    np.testing.assert_allclose(run.data.truth[..., :4], exact.truth[..., :4], atol=4e-5)
    np.testing.assert_allclose(run.data.vm, exact.vm, atol=1e-5)
    frequency = [own.clean.sel(channel=own.channel.str.endswith(".freq")) for own in (run.data, exact)]
    np.testing.assert_allclose(*frequency, atol=2e-3)
    assert not any("tolerance" in note for note in run.notes)


def test_steps_are_short_at_a_switching_and_long_in_a_quiet_tail():
    chosen = scenario(events=[fault(7, 0.5)], duration=20.0, estimators=[], tolerance=1e-6, pmu={"rate": 200})
    simulation, lengths = cosim.Simulation(chosen), {}
    for step in simulation:
        progress = loop_of(simulation).plant._integration.progress[0]
        lengths[round(step.time, 3)] = progress["end"] - progress["start"]
    assert lengths[0.505] < 0.01 and lengths[20.0] > 0.025


@pytest.mark.parametrize("case", ["ieee9", "ieee68", "ieee39-detailed", "ieee39-inverters"])
def test_a_loose_tolerance_leaves_a_grid_at_rest(case):
    truth = simulate(case, duration=20.0, estimators=[], tolerance=0.01).data.truth
    assert np.nanmax(np.abs(truth - truth[0])) < 1e-6


def test_the_frames_do_not_move_the_steps():
    slow, quick = (
        simulate(events=[fault(7)], estimators=[], tolerance=1e-4, pmu={"rate": r}) for r in (10, 200)
    )
    np.testing.assert_allclose(slow.data.truth, quick.data.truth[::20], atol=1e-12)


@pytest.mark.parametrize("case", ["ieee9", "ieee39-inverters"])
def test_blocks_single_frames_forks_and_checkpoints_agree(case):
    chosen = scenario(
        case, events=[fault(7, 0.11)], estimators=[], ambient=0.01, tolerance=1e-4, duration=0.6
    )
    simulation = cosim.Simulation(chosen)
    list(islice(simulation, 13))
    for other in (simulation.fork(), pickle.loads(pickle.dumps(simulation)), simulation):
        np.testing.assert_array_equal(other.run().data.truth, cosim.run(chosen).data.truth)


def test_a_command_acts_from_its_own_time_though_the_steps_have_gone_beyond_it(monkeypatch):
    step = cosim.LoadStep(bus=5, factor=1.3, at=0.26)
    simulation = cosim.Simulation(scenario(estimators=[], tolerance=1e-6))
    list(islice(simulation, 14))
    simulation.apply(step)
    exact = fine(scenario(events=[step], estimators=[]), monkeypatch)
    np.testing.assert_allclose(simulation.run().data.truth, exact.truth, atol=3e-5)


def test_a_jump_of_the_voltages_is_crossed_and_owned_up_to():
    fixed, run = (cosim.run(on_fast("kundur-collapse", tolerance=own)) for own in (None, 1e-7))
    assert run.data.attrs["collapsed_at"] == pytest.approx(fixed.data.attrs["collapsed_at"], abs=0.021)
    assert any(note.startswith("The tolerance of 1e-07 was not met at") for note in run.notes)


def test_a_relay_that_chatters_cannot_meet_it_and_is_named(tmp_path):
    folder, models = edited_case(tmp_path), [tmp_path / "relay.py"]
    (folder / "exciters.csv").write_text("gen,model,K\n2,RELAY,50\n")
    models[0].write_text(RELAY)
    with pytest.raises(
        cosim.ComputationError, match=r"1e-06 cannot be met at 0\.1.*gen2\.exciter\.efd"
    ) as caught:
        cosim.run(scenario(folder, events=[fault(7)], estimators=[], tolerance=1e-6), models=models)
    assert caught.value.run.data.sizes["time"] >= 5


def test_the_andes_engine_says_that_it_keeps_its_steps():
    with pytest.raises(cosim.InputError, match='^tolerance: .*engine = "fast"'):
        simulate(engine="andes", tolerance=1e-4)


@pytest.mark.parametrize("tolerance", [0, -1e-3, 1e-14, 1.0, float("nan"), True, "tight"])
def test_one_that_means_nothing_is_refused(tolerance):
    with pytest.raises(cosim.InputError, match="^tolerance: "):
        scenario(tolerance=tolerance)


def test_a_datasets_run_is_the_one_that_its_scenario_gives(tmp_path):
    keys = {"case": "ieee9", "duration": 0.5, "tolerance": 1e-3, "events": [fault(7).model_dump()]}
    cosim.make_dataset({"count": 4, "scenario": keys, "keep": ["truth"]}, tmp_path / "set", workers=1)
    alone = cosim.run(cosim.dataset_scenario(tmp_path / "set", 3)).data.truth
    np.testing.assert_array_equal(cosim.open_dataset(tmp_path / "set").truth[3], alone.astype("f4"))
