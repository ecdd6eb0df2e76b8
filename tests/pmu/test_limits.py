"""A limit holds in whatever unit or key the value arrives."""

import tracemalloc

import numpy as np
import pytest
from common import fault, scenario, simulate

import cosim


def following(folder, column, value):
    (folder / "loads.csv").write_text(f"time,bus5.{column}\n0,{value}\n1,{value}\n")
    return simulate(duration=0.1, estimators=[], events=[cosim.LoadProfile(file=folder / "loads.csv")])


@pytest.mark.parametrize(
    ("column", "value", "message"),
    [
        ("p_load_mw", 125_000, "is 125 MW, so it may be from -1250 to 1250"),
        ("p_load_mw", 1251, "from -1250 to 1250"),
        ("p_load_mw", -1251, "from -1250 to 1250"),
        ("q_load_mvar", 501, "is 50 Mvar, so it may be from -500 to 500"),
        ("q_load_mvar", -50_000, "from -500 to 500"),
    ],
)
def test_a_profile_in_mw_has_the_limit_of_one_in_multiples(tmp_path, column, value, message):
    with pytest.raises(cosim.InputError, match=f"loads.csv, column bus5.{column}.*{message}"):
        following(tmp_path, column, value)


def test_a_profile_may_reach_the_limit_and_change_its_sign(tmp_path):
    in_mw, in_multiples = following(tmp_path, "p_load_mw", 1250), following(tmp_path, "p", 10)
    np.testing.assert_allclose(in_mw.data.vm, in_multiples.data.vm)
    assert following(tmp_path, "q_load_mvar", -20).data.vm.sel(bus=5)[-1] > 1.03
    assert following(tmp_path, "p_load_mw", -20).data.truth.sel(state="omega")[-1].min() > 1


def test_steps_together_have_the_limit_of_one():
    def stepping(*factors):
        steps = [cosim.LoadStep(bus=5, factor=factor, at=0.1) for factor in factors]
        return cosim.Simulation(scenario(events=steps, estimators=[]))

    stepping(0.1, 100, 10)
    with pytest.raises(cosim.InputError, match=r"events\[1\].factor.*400 times"):
        stepping(20, 20)


@pytest.mark.parametrize(
    ("keys", "message"),
    [
        ({"pmu": {"rate": 0.001, "window": "m_class"}}, r"pmu.rate: .* 10,083 s long. M class needs"),
        ({"pmu": {"rate": 1, "rates": {1: 0.005}, "window": "m_class"}}, "pmu.rates: at 0.005 frames"),
        ({"pmu": {"rate": 1e-320, "model": "field"}}, "pmu.rate: .* at least 1e-05"),
        ({"pmu": {"rates": {1: 1e-320}}}, "pmu.rates.1: .* at least 1e-05"),
        ({"scada": {"period": 1e-320}}, "scada.period"),
        ({"corruptions": [{"type": "delay", "channels": "*", "delay": 1e20}]}, r"corruptions\[0\].delay"),
    ],
)
def test_times_out_of_all_proportion_are_refused(keys, message):
    with pytest.raises(cosim.InputError, match=message):
        cosim.Simulation(scenario(estimators=[], **keys))


def test_a_window_is_limited_by_the_size_of_the_grid(monkeypatch):
    monkeypatch.setattr("cosim.pmu.window._MOST_BYTES", 2**25)
    slow = {"pmu": {"rate": 0.1, "window": "m_class"}, "estimators": []}
    cosim.Simulation(scenario("ieee9", **slow))
    with pytest.raises(cosim.InputError, match="GiB on this grid"):
        cosim.Simulation(scenario("ieee39", **slow))


def test_few_frames_far_apart_take_little_memory_and_keep_their_values():
    keys = {"events": [fault(7, 99.5)], "estimators": [], "pmu": {"rate": 0.01, "window": "p_class"}}
    often = simulate(duration=100, **keys | {"pmu": {"rate": 10, "window": "p_class"}}).data
    tracemalloc.start()
    try:
        seldom = simulate(duration=700, **keys).data
        peak = tracemalloc.get_traced_memory()[1]
    finally:
        tracemalloc.stop()
    assert peak < 60e6
    voltages = {"time": 100.0, "channel": ["bus1.vm", "bus2.va"]}
    np.testing.assert_allclose(seldom.clean.sel(voltages), often.clean.sel(voltages), atol=1e-9)
