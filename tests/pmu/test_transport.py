"""Latency, jitter and the concentrator."""

import math

import numpy as np
import pytest
import study_delay
from common import fault, scenario, simulate

import cosim

SITES = ["bus1.vm", "bus2.vm", "bus3.vm"]


def carried(transport, **keys):
    return simulate(transport=transport, **({"estimators": []} | keys))


def test_the_share_of_late_samples_is_the_exponentials():
    data = carried({"latency": {"default": 0.03, 2: 0.05}, "jitter": 0.02, "wait": 0.07}, duration=200).data
    late = np.isnan(data.measured.sel(channel=SITES)).mean("time").values
    expected = np.exp(-np.array([2, 1, 2]))
    assert (np.abs(late - expected) < 3 * np.sqrt(expected * (1 - expected) / data.sizes["time"])).all()
    np.testing.assert_array_equal(np.isnan(data.measured), data.delay > 0.07)
    np.testing.assert_array_equal(np.isnan(data.measured), data.corrupted)
    np.testing.assert_array_equal(*(data.delay.sel(channel=name) for name in ("bus2.vm", "gen2.p")))


@pytest.mark.parametrize("wait", [None, 0.08])
def test_a_frame_is_passed_on_in_order_when_it_is_whole_or_its_wait_is_over(wait):
    data = carried({"latency": 0.01, "jitter": 0.03, "wait": wait}, pmu={"window": "p_class"}).data
    whole = data.time + 1 / 60 + np.minimum(data.delay.max("channel"), wait or math.inf)
    np.testing.assert_allclose(data.arrival, np.maximum.accumulate(whole.values), atol=4e-3)
    assert (data.arrival > whole + 0.005).any()


def test_it_changes_no_sample_that_arrives():
    keys = {"events": [fault(7)], "ambient": 0.01, "estimators": [{"method": "ukf"}]}
    plain, delayed = simulate(**keys).data, carried({"latency": 0.1, "jitter": 0.05}, **keys).data
    assert set(delayed) - set(plain) == {"delay", "arrival"}
    assert plain.equals(delayed.drop_vars(["delay", "arrival"]))


def test_stepping_gives_the_same_delays():
    chosen = scenario(transport={"jitter": 0.02, "wait": 0.03}, estimators=[])
    simulation = cosim.Simulation(chosen)
    list(simulation)
    assert simulation.result().data.equals(cosim.run(chosen).data)


def test_a_lost_packet_costs_the_whole_wait_and_a_slow_pmu_or_scada_none():
    lost = {"type": "dropout", "channels": ["bus1.*", "gen1.*", "line1-*"], "start": 0.5, "end": 0.51}
    keys = {"corruptions": [lost], "scada": {"period": 0.1}, "pmu": {"rates": {3: 10}}}
    data = carried({"latency": {"default": 0.01, "bus3": 0.2}, "wait": 0.015}, **keys).data
    waited = (data.arrival - data.time).sel(time=[0.48, 0.5, 0.52, 0.6])
    np.testing.assert_allclose(waited, [0.01, 0.015, 0.01, 0.015])
    assert np.isnan(data.delay.sel(time=0.5, channel="bus1.vm"))
    assert np.isfinite(data.measured.sel(channel="scada.bus3.vm")).sum() == 11
    alone = carried({"latency": 0.01, "wait": 0.015}, corruptions=[lost]).data
    assert (alone.arrival - alone.time).sel(time=0.5) == pytest.approx(0.015)


def test_a_command_counts_from_the_arrival():
    def shed(time, estimate):
        return cosim.LoadShed(bus=5, fraction=0.1) if abs(time - 0.2) < 1e-9 else None

    controllers = [{"type": shed, "delay": 0.05}]
    run = carried({"latency": 0.1, "jitter": 0.02}, estimators=[{"method": "ukf"}], controllers=controllers)
    assert run.events[0]["at"] == pytest.approx(run.data.arrival.sel(time=0.2).item() + 0.05, abs=1e-9)


def test_a_wait_that_loses_most_samples_gets_a_note():
    assert "from bus 2: 100%" in carried({"latency": {2: 0.1}, "wait": 0.05}).notes[-1]
    assert "from every PMU: 61%" in carried({"jitter": 0.1, "wait": 0.05}).notes[-1]
    run = carried({"latency": 0.05, "wait": 0.05})
    assert not run.notes and np.isfinite(run.data.measured).all()


def test_it_is_saved_and_kept_in_datasets(tmp_path):
    keys = {"case": "ieee9", "duration": 0.2, "transport": {"latency": {"default": "$lag", "1": 0.0}}}
    spec = {"scenario": keys, "count": 2, "draw": {"lag": {"grid": [0.01, 0.02]}}, "keep": ["delay"]}
    cosim.make_dataset(spec, tmp_path / "set", workers=1)
    delay = cosim.open_dataset(tmp_path / "set").delay.sel(channel=SITES[:2]).max("time")
    np.testing.assert_allclose(delay, [[0, 0.01], [0, 0.02]])
    run = cosim.run(cosim.dataset_scenario(tmp_path / "set", 1))
    assert cosim.load(run.save(tmp_path / "run", report=False)).data.arrival.equals(run.data.arrival)


@pytest.mark.parametrize(
    ("transport", "message"),
    [
        ({"latency": {5: 0.1}}, "transport.latency: there is no PMU at bus 5"),
        ({"latency": {"defualt": 0.1}}, "neither a bus number"),
        ({"latency": 30}, "less than or equal to 10"),
        ({"jitter": -1}, "transport.jitter"),
    ],
)
def test_mistakes(transport, message):
    with pytest.raises(cosim.InputError, match=message):
        carried(transport)


def test_damping_turns_unstable_near_the_linear_loops_delay_margin():
    margin = study_delay.least(lambda latency: study_delay.growth("ieee9", latency) > 0)
    assert not study_delay.hunts("ieee9", 0.8 * margin, 20) and study_delay.hunts("ieee9", 1.2 * margin, 20)


def test_damping_says_that_it_is_not_told_of_the_latency():
    for keys, count in (({}, 1), ({"latency": 0.1}, 0)):
        run = simulate(transport={"latency": 0.1}, controllers=[{"type": "damping", **keys}], duration=0.1)
        assert sum("not told of the transport" in note for note in run.notes) == count
