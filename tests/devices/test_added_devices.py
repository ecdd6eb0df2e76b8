"""[[devices]], loads that follow the frequency, and a kind of device that the library lacks."""

import json
import pickle

import numpy as np
import pytest
from common import fault, scenario, simulate
from feeder import feeder, on_feeder, signal, voltage

import cosim

FREQUENCY = {"buses": [5], "rate": 5}
BRAKE = '''
from cosim.devices import Parameter, Seconds, Shunt, lag


class Brake(Shunt):
    """A braking resistor, which draws more as the frequency at its bus rises."""

    G0 = Parameter("conductance at rest", 0.2)
    K = Parameter("its rise for each pu of frequency", 30)
    T = Seconds("lag of its thyristors", 0.05)

    def current(self, bus):
        conductance = lag("conductance", self.G0 + self.K * bus.frequency, self.T, non_windup=(0, 2))
        return bus.admittance(conductance)
'''


def deviation(run):
    return run.data.clean.sel(channel="bus5.freq").values[-1] / 60 - 1


@pytest.fixture(scope="module")
def brake(tmp_path_factory):
    path = tmp_path_factory.mktemp("own") / "brake.py"
    path.write_text(BRAKE)
    return [path]


def test_a_users_own_kind_of_device_runs_on_both_engines_and_is_recorded(brake):
    keys = {"devices": [{"model": "Brake", "bus": 7}], "record": ["bus7.brake.*"], "estimators": []}
    fast, andes = (
        cosim.run(scenario(events=[fault(7)], engine=engine, **keys), models=brake)
        for engine in ("fast", "andes")
    )
    conductance = signal(fast, "bus7.brake.conductance")
    assert np.ptp(conductance[:0.09]) < 1e-9 and conductance.max() > 0.35
    np.testing.assert_allclose(signal(fast, "bus7.brake.pe"), -conductance * voltage(fast, 7) ** 2, atol=1e-8)
    np.testing.assert_allclose(signal(andes, "bus7.brake.conductance"), conductance, atol=0.01)
    np.testing.assert_allclose(andes.data.vm, fast.data.vm, atol=5e-4)


def test_it_shows_in_the_modes(brake):
    """With no gain its lag is an eigenvalue. With one, it damps the swing of the machine beside it."""
    idle = cosim.modes("ieee9", devices=[{"model": "Brake", "bus": 7, "K": 0, "T": 0.07}], models=brake)
    acting = cosim.modes(
        cosim.Simulation(scenario(devices=[{"model": "Brake", "bus": 7}]), models=brake).case
    )
    assert np.abs(idle.eigenvalues + 1 / 0.07).min() < 1e-9
    swing = acting.table.query("swing_share > 0.3").frequency.idxmin()
    assert acting.participation.loc[swing, "bus7.brake.conductance"] > 0.005
    assert acting.table.damping_ratio[swing] > 1.5 * idle.table.query("swing_share > 0.3").damping_ratio.min()


def test_a_dyr_record_can_name_it(tmp_path, brake):
    keys = feeder(tmp_path, records="2 'Brake' 1 0.3 0 0.05 /") | {"record": ["bus2.*"], "engine": "fast"}
    run = cosim.run(cosim.Scenario(**keys, duration=0.1), models=brake)
    np.testing.assert_allclose(signal(run, "bus2.brake.pe"), -0.3 * voltage(run) ** 2, atol=1e-8)


@pytest.mark.parametrize("engine", ["fast", "andes"])
def test_a_static_load_follows_its_formula_in_voltage_and_frequency(engine):
    load = {
        "model": "IEELBL",
        "bus": 5,
        "a1": 0.5,
        "a2": 0.5,
        "a3": 0,
        "n1": 1.3,
        "n2": 0.4,
        "a7": 2,
        "a8": -3,
    }
    load |= {"a4": 1, "a5": 0, "a6": 0, "n4": 3.5}
    events = [cosim.LoadStep(bus=6, at=0.1, factor=1.8)]
    run = simulate(
        devices=[load],
        events=events,
        record=["bus5.*"],
        estimators=[],
        duration=3,
        engine=engine,
        pmu=FREQUENCY,
    )
    v, df = voltage(run, 5).iloc[-1] / voltage(run, 5).iloc[0], deviation(run)
    assert df < -0.003
    assert -signal(run, "bus5.load.pe").iloc[-1] == pytest.approx(
        1.25 * (v**1.3 + v**0.4) / 2 * (1 + 2 * df), abs=2e-4
    )
    assert -signal(run, "bus5.load.qe").iloc[-1] == pytest.approx(0.5 * v**3.5 * (1 - 3 * df), abs=2e-4)


def test_with_no_governors_the_loads_alone_stop_the_fall_of_frequency():
    """At rest again, the loads and the losses together take what the turbines still give."""
    keys = {"overrides": {"governors": False, "D": 0}, "record": ["bus*.load.pe"], "pmu": FREQUENCY}
    events = [cosim.LoadStep(bus=6, at=1, factor=1.05)]
    run = simulate(loads={"frequency": 2, "power": 1}, events=events, estimators=[], duration=80, **keys)
    assert -deviation(run) == pytest.approx(0.045 / (2 * 3.195), rel=0.03)


def test_a_record_for_all_loads_leaves_those_with_their_own(tmp_path):
    records = "0 'IEELAL' * 1 0 0 1 0 0 0 0 1 0 0 1 0 0 /\n2 'IEELBL' 2 1 0 0 1 0 0 0 0 0 0 0 0 0 0 /"
    events = [cosim.Fault(bus=2, at=0.1, duration=1, reactance=1)]
    run = on_feeder(
        tmp_path, [(20, 10), (60, 30)], records, events=events, record=["bus2.*.pe"], duration=0.5
    )
    dip = voltage(run).iloc[-1] / voltage(run).iloc[0]
    np.testing.assert_allclose(sorted(-run.data.signal.values[-1]), [0.2 * dip, 0.6], atol=1e-8)


def test_a_model_takes_the_place_of_a_generators_own_and_typical_values_get_a_note():
    run = simulate(devices=[{"model": "sexs", "generator": "gen2", "k": 80}], record=["gen2.exciter.*"])
    assert "gen2.vr" not in run.data.signal_name
    assert any("SEXS at gen2 has typical values" in note and "K = " not in note for note in run.notes)


def test_a_machine_can_be_replaced_and_a_default_follows_the_parameter_that_it_names():
    case = cosim.load_case("ieee9", devices=[{"model": "GENROU", "generator": "gen2", "xd2": 0.21}])
    assert case.device(1, "machine").parameters["xq2"] == 0.21 and case.initial.fleets


MIXED = {
    "loads": {"motor": 0.2, "frequency": 1},
    "devices": [
        {"model": "CSVGN1", "bus": 8},
        {"model": "OLTC", "line": "2-7", "DELAY": 0.2, "NEXT": 0.1, "VSET": 1.05},
        {"model": "OEL", "generator": "gen3"},
    ],
    "events": [fault(7)],
    "estimators": [],
    "record": ["bus*", "line*"],
}


def test_a_pickled_simulation_goes_on_with_its_devices_and_timers():
    simulation = cosim.Simulation(scenario(**MIXED))
    for _ in range(17):
        next(simulation)
    resumed, whole = pickle.loads(pickle.dumps(simulation)).run(), simulate(**MIXED)
    assert np.ptp(signal(whole, "line2-7.oltc.ratio")) > 0.02
    np.testing.assert_allclose(resumed.data.signal, whole.data.signal, atol=1e-7)


def test_a_saved_run_keeps_its_devices(tmp_path):
    (run := simulate(**MIXED)).save(tmp_path / "run", report=False)
    stored = cosim.Scenario(**json.loads(cosim.load(tmp_path / "run").data.attrs["scenario"]))
    np.testing.assert_array_equal(cosim.run(stored).data.signal, run.data.signal)


def test_a_dataset_can_draw_a_devices_parameter(tmp_path):
    devices = [{"model": "CSVGN1", "bus": 8, "K": "$gain"}]
    base = {"case": "ieee9", "engine": "fast", "duration": 0.5, "devices": devices, "loads": {"motor": 0.2}}
    events = [{"type": "load_step", "bus": 8, "at": 0.1, "factor": 1.5}]
    spec = {"count": 4, "scenario": base | {"events": events}, "draw": {"gain": {"grid": [1, 10, 30, 50]}}}
    cosim.make_dataset(spec, tmp_path / "set", workers=1)
    stored = cosim.open_dataset(tmp_path / "set").vm.sel(bus=8)[:, -1].values
    alone = cosim.run(cosim.dataset_scenario(tmp_path / "set", 3))
    assert (np.diff(stored) > 0).all() and stored[3] == pytest.approx(voltage(alone, 8).iloc[-1], abs=1e-6)


@pytest.mark.parametrize(
    ("table", "message"),
    [
        ({"model": "CSVGN", "bus": 5}, r"devices\[0\].model: there is no model 'CSVGN'.*CSVGN1"),
        ({"bus": 5}, r"devices\[0\].*model"),
        ({"model": "CSVGN1"}, r"devices\[0\].bus: this key is required"),
        ({"model": "CSVGN1", "bus": 55}, r"devices\[0\].bus: .*no bus 55"),
        ({"model": "CSVGN1", "bus": 5, "KK": 5}, r"devices\[0\].KK: CSVGN1 has no such parameter"),
        ({"model": "CSVGN1", "bus": 5, "K": "high"}, "K: a number is needed"),
        ({"model": "CSVGN1", "bus": 5, "K": -1}, "K"),
        ({"model": "CSVGN1", "line": "4-5"}, "line: CSVGN1 has no use for this key"),
        ({"model": "CSVGN1", "bus": 2, "voltage": 1.0}, "bus 2 is held already"),
        ({"model": "CIM5BL", "bus": 4}, "no active load at bus 4"),
        ({"model": "CIM5BL", "bus": 5, "share": 1.5}, "share"),
        ({"model": "OLTC", "line": "4-5"}, "4-5 is a line, and only a transformer has taps"),
        ({"model": "OLTC", "line": "2-7", "bus": 2}, "holds the voltage of bus 2"),
        ({"model": "OLTC", "line": "2-7", "RMAX": 0.95}, "line2-7.oltc.*outside this range"),
        ({"model": "OEL", "bus": 5}, "no generator at bus 5"),
        ({"model": "OEL", "generator": "gen2", "IFDLIM": 1}, "gen2.*above its limit from the start"),
        ({"model": "REECA1", "generator": "gen2"}, "gen2 cannot have REECA1"),
    ],
)
def test_a_device_that_cannot_be_there_is_refused_with_the_place_and_the_cause(table, message):
    with pytest.raises(cosim.InputError, match=message):
        simulate(devices=[table])
