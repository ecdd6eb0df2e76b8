import pytest
from _venv import ROOT

import cosim

SCENARIOS = {f"{path.parts[-3]}-{path.stem}": path for path in sorted(ROOT.glob("cases/*/scenarios/*.toml"))}


@pytest.mark.parametrize("name", SCENARIOS)
def test_scenario_is_described_and_ends_as_its_name_says(name):
    assert SCENARIOS[name].read_text(encoding="utf-8").startswith("# ")
    outcome = cosim.run(name, engine="fast").data.attrs["outcome"]
    assert outcome == {"unstable": "lost_synchronism", "collapse": "voltage_collapse"}.get(
        name.rpartition("-")[2], "completed"
    )


def test_it_takes_both_the_taps_and_the_limiter_to_bring_the_radial_case_down():
    scenario = cosim.Scenario.load(SCENARIOS["radial-collapse"])
    for alone in scenario.devices:
        assert cosim.run(scenario.replace(devices=[alone], record=[])).data.vm[-1].min() > 0.85


def test_stalled_motors_hold_the_voltage_down_until_they_trip():
    data = cosim.run("radial-motor-stall").data
    voltage = data.vm.sel(bus=4).to_series()
    assert voltage[1.2:4.0].max() < 0.85 and voltage[11.0:].min() > voltage[0]
    assert (data.signal.sel(signal_name="bus4.motor_3.speed", time=slice(2, 8)) == 0).all()
