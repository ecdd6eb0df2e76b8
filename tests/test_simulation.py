import numpy as np
import pytest
import xarray as xr
from common import fault, scenario, simulate

import cosim


@pytest.mark.parametrize("engine", ["fast", "andes"])
def test_changing_the_future_changes_no_earlier_estimate(engine):
    keys = {"engine": engine, "ambient": 0.02}
    one = simulate(events=[fault(7)], duration=0.8, **keys).data
    other = simulate(events=[fault(7), fault(5, 0.61)], duration=1.0, **keys).data
    xr.testing.assert_equal(one.sel(time=slice(0, 0.6)), other.sel(time=slice(0, 0.6)))
    assert not one.estimate.sel(time=0.62).equals(other.estimate.sel(time=0.62))


def test_the_seed_decides_the_numbers():
    first, again, other = (simulate(seed=seed, ambient=0.01).data for seed in (1, 1, 2))
    xr.testing.assert_equal(first, again)
    assert not first.truth.equals(other.truth) and not first.measured.equals(other.measured)


def test_adding_an_estimator_changes_no_noise():
    alone, beside = simulate(estimators=[]), simulate(estimators=[{"method": "ekf"}, {"method": "ckf"}])
    xr.testing.assert_equal(alone.data.measured, beside.data.measured)


@pytest.mark.parametrize("ambient", [0, 0.02])
def test_stepping_gives_the_same_numbers_as_running(ambient):
    chosen = scenario(events=[fault(7, 0.113)], ambient=ambient, duration=6, pmu={"rate": 60})
    simulation = cosim.Simulation(chosen)
    steps = list(simulation)
    whole = cosim.run(chosen).data
    xr.testing.assert_equal(simulation.result().data, whole)
    assert [step.time for step in steps] == pytest.approx(np.arange(361) / 60)
    last, name = steps[-1], str(whole.estimator.values[0])
    assert last.truth["gen2", "delta"] == whole.truth.sel(generator="gen2", state="delta")[-1]
    assert last.estimates[name]["gen2", "omega"] == whole.estimate.sel(generator="gen2", state="omega")[0, -1]
    assert last.frame["bus1.vm"] == whole.measured.sel(channel="bus1.vm")[-1]


def test_apply_acts_like_an_event_in_the_scenario():
    simulation = cosim.Simulation(scenario())
    for step in simulation:
        if step.time == 0.2:
            simulation.apply(cosim.Fault(bus=7, duration=0.05))
    planned = simulate(events=[fault(7, 0.2, 0.05)])
    np.testing.assert_allclose(simulation.result().data.truth, planned.data.truth, atol=1e-12)
    with pytest.raises(cosim.InputError, match="outside the rest of the run"):
        simulation.apply(cosim.LineTrip(line="5-7", at=0.1))


def test_a_frame_stamped_at_a_switching_shows_the_network_after_it():
    vm = simulate(duration=0.4, events=[fault(7, 0.1, 0.2)]).data.vm.sel(
        bus=7
    )  # 0.1 + 0.2 is not 0.3 in binary
    assert (vm < 0.1).values.nonzero()[0].tolist() == list(range(5, 15))


@pytest.mark.parametrize("announce", [True, False])
def test_frames_carry_switchings_only_when_announced(announce):
    steps = cosim.Simulation(scenario(events=[fault(7, 0.11)], announce_events=announce))
    heard = [change.time for step in steps for change in step.frame.changes]
    assert heard == ([0.11, 0.19] if announce else [])
