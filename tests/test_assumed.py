"""What estimators and controllers are told, apart from what the plant is."""

import re
from dataclasses import replace

import numpy as np
import pandas as pd
import pytest
from bench import bench, typical
from common import edited_case, fault, metric, scenario, simulate

import cosim
from cosim.devices.library import library
from cosim.devices.roles import INVERTER_ROLES
from cosim.grid.equipment.wrong_flow import with_wrong_flow
from cosim.grid.equipment.wrong_parameters import with_wrong_parameters
from cosim.grid.network.powerflow import SLACK


def setup_of(case="ieee9", **keys):
    seen = []

    class Spy:
        def __init__(self, setup):
            seen.append(setup)

        update = print

    cosim.Simulation(scenario(case, estimators=[{"method": Spy}], **keys))
    return seen[0]


def test_the_plant_and_its_random_numbers_are_left_alone():
    keys = {"duration": 3, "events": [fault(7)], "ambient": 0.01, "estimators": [{"method": "ukf"}]}
    right, wrong = simulate(**keys), simulate(assumed={"parameter_error": 0.1, "noise": 0.01}, **keys)
    np.testing.assert_array_equal(wrong.data.measured, right.data.measured)
    np.testing.assert_array_equal(wrong.data.inertia, right.data.inertia)
    assert metric(wrong, "ukf", "delta") > 5 * metric(right, "ukf", "delta")


def test_errors_have_the_stated_size_and_follow_the_seed():
    true = cosim.load_case("ieee39").machines
    drawn = np.array(
        [
            setup_of("ieee39", seed=seed, assumed={"parameter_error": 0.1, "exact": "Xq"}).case.machines
            for seed in range(40)
        ]
    )
    for name in ("H", "xd", "xd1", "Td10", "KA", "TE", "R", "T3"):
        assert np.sqrt(np.mean((drawn[name] / true[name] - 1) ** 2)) == pytest.approx(0.1, rel=0.12), name
    assert (drawn["xq"] == true["xq"]).all() and abs(np.mean(drawn["H"] / true["H"]) - 1) < 0.015
    again = setup_of("ieee39", seed=3, assumed={"parameter_error": 0.1, "exact": "xq"}).case.machines
    assert (again == drawn[3]).all()


@pytest.mark.parametrize("spread", [0.1, 0.5])
def test_drawn_parameters_stay_physical_on_every_model(spread):
    others = [name for name, model in library().items() if model.role != "machine"]
    machines = [name for name in library() if name not in others]
    exciter = {"SEXS": typical("SEXS")}
    units = [{name: typical(name)} for name in machines]
    units += [
        {"GENROU": typical("GENROU")}
        | (exciter if library()[name].role == "stabiliser" else {})
        | {name: typical(name)}
        for name in others
        if library()[name].role not in INVERTER_ROLES
    ]
    for case in (bench(*units), cosim.load_case("ieee39"), cosim.load_case("smib")):
        for seed in range(25):
            wrong = with_wrong_parameters(case, spread, (), seed)
            assert wrong.initial.fleets
            m, true = wrong.machines, case.machines
            for larger, smaller in (("xd", "xd1"), ("xq", "xq1"), ("xd", "xq"), ("VRMAX", "VRMIN")):
                assert (np.sign(m[larger] - m[smaller]) == np.sign(true[larger] - true[smaller])).all()
            for ours, theirs in zip(wrong.devices, case.devices, strict=True):
                assert (np.sign([*ours.parameters.values()]) == np.sign([*theirs.parameters.values()])).all()
            assert (wrong.infinite == case.infinite).all()


def rms(ratios):
    return np.sqrt(np.mean(np.abs(np.array(ratios) - 1) ** 2))


def test_lines_loads_and_dispatch_are_off_by_the_stated_size_and_make_a_power_flow():
    true, told = cosim.load_case("ieee39"), {"line_error": 0.03, "dispatch_error": 0.06}
    setups = [setup_of("ieee39", seed=seed, assumed=told) for seed in range(30)]
    assert (setups[0].line_std, setups[0].dispatch_std, setup_of().line_std) == (0.03, 0.06, 0)
    cases, loaded = [setup.case for setup in setups], true.schedule.load != 0
    lines = [case.network.impedance / true.network.impedance for case in cases]
    loads = [case.schedule.load[loaded] / true.schedule.load[loaded] for case in cases]
    scheduled = true.schedule.kind[true.plant_bus] != SLACK
    units = [(case.initial.power.real / true.initial.power.real)[scheduled] for case in cases]
    assert [rms(lines), rms(loads), rms(units)] == pytest.approx([0.03, 0.06, 0.06], rel=0.12)
    assert np.abs(np.imag(lines)).max() < 1e-12 and np.abs(np.imag(loads)).max() < 1e-12
    case, voltage = cases[0], cases[0].initial.voltage
    balance = voltage * (case.network.admittance() @ voltage).conj() + case.schedule.load
    np.subtract.at(balance, case.generator_bus, case.initial.power)
    assert np.abs(balance).max() < 1e-8


def test_each_error_has_its_own_random_numbers():
    told = {"parameter_error": 0.1, "line_error": 0.05, "dispatch_error": 0.05}
    together = setup_of(assumed=told).case
    parameters, lines, dispatch = (setup_of(assumed={key: size}).case for key, size in told.items())
    assert (together.machines == parameters.machines).all()
    assert (together.network.impedance == lines.network.impedance).all()
    assert (together.schedule.load == dispatch.schedule.load).all()


def test_units_at_one_bus_have_errors_of_their_own():
    case = cosim.load_case("ieee9")
    twins = replace(
        case, generator_bus=case.generator_bus[[0, 1, 1]], share=np.array([1, 0.7, 0.3]) * (1 + 1j)
    )
    drawn = [with_wrong_flow(twins, 0, 0.05, seed)[0].initial for seed in range(60)]
    ratios = np.array([start.power.real[1:] / twins.initial.power.real[1:] for start in drawn])
    assert [rms(own) for own in ratios.T] == pytest.approx([0.05, 0.05], rel=0.25)
    assert abs(np.corrcoef(ratios.T)[0, 1]) < 0.4
    assert not any(start.netted[case.generator_bus[1]] for start in drawn)


def test_a_draw_with_no_power_flow_is_made_again_and_in_the_end_refused(monkeypatch):
    keys = {"duration": 0.1, "overrides": {"load": {"factor": 2.2}}, "assumed": {"dispatch_error": 0.3}}
    runs = (simulate(seed=seed, estimators=[{"method": "ekf"}], **keys) for seed in range(20))
    again = next(run for run in runs if "The assumed case is draw" in str(run.notes))
    monkeypatch.setattr("cosim.grid.equipment.wrong_flow._DRAWS", 1)
    with pytest.raises(cosim.InputError, match=r"assumed\.dispatch_error: .* lower this.*does not converge"):
        simulate(seed=int(again.data.attrs["seed"]), **keys)


def test_the_loads_that_are_told():
    keys = {"loads": {"power": 0.3, "motor": 0.2}, "devices": [{"model": "CIM5BL", "bus": 5, "share": 0.5}]}
    assert len(setup_of(**keys).case.attached) == 4
    assert setup_of(assumed={"loads": {}}, **keys).case.is_linear
    motors = setup_of(assumed={"loads": {"motor": 0.4}}, **keys).case.attached
    assert [device.site.load_share.real for device in motors] == [0.4] * 3
    assert "that loads are impedances;" in simulate(duration=0.1, assumed={"loads": {}}).told
    mixed = {"loads": {"current": 0.3, "power": 0.2, "q": {}}}
    line = simulate(duration=0.1, assumed=mixed).told
    assert "are 30% constant current and 20% constant power in P, and impedances in Q;" in line


def test_another_description_keeps_the_devices_at_buses_and_a_note_names_the_rest():
    devices = [{"model": "SEXS", "generator": "gen2"}, {"model": "CSVGN1", "bus": 5, "voltage": 1.02}]
    keys = {"devices": devices, "overrides": {"bus5.v_set_pu": 1.01}, "assumed": {"case": "ieee9"}}
    case = setup_of(**keys).case
    assert [device.model for device in case.attached] == ["CSVGN1"] and not case.departures
    assert abs(case.initial.voltage[case.network.bus_index(5)]) == pytest.approx(1.01)
    assert "not told of the scenario's SEXS" in str(simulate(duration=0.1, **keys).notes)


def test_announcements_and_controllers_work_on_a_wrong_flow():
    keys = {
        "duration": 2,
        "events": [fault(7), cosim.LineTrip(line="5-7", at=0.18)],
        "controllers": [{"type": "damping"}],
    }
    keys["estimators"] = [{"method": "ukf", "model": "system"}]
    run = simulate(assumed={"line_error": 0.01, "dispatch_error": 0.02}, **keys)
    assert metric(run, "ukf", "delta") < 0.05
    assert "1% (RMS) in each branch's impedance, of 2% (RMS) in each load and each unit's power" in run.told


def test_another_description_may_list_the_grid_in_another_order(tmp_path):
    folder = edited_case(tmp_path, "ieee39")
    for name in ("buses", "branches", "machines"):
        table = pd.read_csv(folder / f"{name}.csv")[::-1]
        if name == "branches":
            table = table.rename(columns={"from_bus": "to_bus", "to_bus": "from_bus"})
            table["tap_side"] = np.where(table.get("tap_side", "from") == "to", "from", "to")
        table.to_csv(folder / f"{name}.csv", index=False)
    keys = {
        "events": [fault(16), cosim.LineTrip(line="15-16", at=0.18)],
        "overrides": {"load": {"factor": 0.9}},
    }
    keys["estimators"] = [{"method": "ekf", "model": "system"}]
    same, other = (
        simulate("ieee39", assumed=assumed, **keys).data.estimate for assumed in ({}, {"case": folder})
    )
    np.testing.assert_allclose(other, same, atol=1e-6)


def test_overrides_of_the_plants_units_are_not_passed_on_to_another_description():
    keys = {"overrides": {"H": {"factor": 2}}}
    true = cosim.load_case("ieee9").machines["H"]
    assert (setup_of(**keys).case.machines["H"] == 2 * true).all()
    assert (setup_of(assumed={"case": "ieee9"}, **keys).case.machines["H"] == true).all()
    assert not setup_of(assumed={"overrides": {"governors": False}}).case.machines["governor"].any()


@pytest.mark.parametrize(
    ("noise", "expected"), [(None, 0.01), ("unknown", 0.002), (0.03, 0.03), ({"va": 0.05}, 0.05)]
)
def test_the_noise_that_is_told(noise, expected):
    setup = setup_of(pmu={"noise": 0.01}, assumed={"noise": noise})
    assert setup.noise.deviation(np.ones(len(setup.channels)))[setup.channels.column("bus1.va")] == expected


def test_controllers_are_built_on_the_assumed_case():
    built = []

    class Own:
        def __init__(self, case):
            built.append(case.machines["H"][0])

        def update(self, time, estimate):
            return None

    simulate(duration=0.1, assumed={"overrides": {"H": 7}}, controllers=[{"type": Own}])
    assert built == [7]


def test_the_table_and_the_report_say_what_was_told(command, tmp_path):
    (tmp_path / "s.toml").write_text(
        'case = "ieee9"\nengine = "fast"\nduration = 1\nannounce_events = false\n'
        '[assumed]\nparameter_error = 0.1\nexact = ["xq"]\nnoise = "unknown"\n'
    )
    status, printed = command("run", "s.toml", "-o", "out")
    line = cosim.load("out").told
    assert status == 0 and line in printed.splitlines()
    assert "10% (RMS) in every parameter but xq; no noise level" in line and "no switching" in line
    assert "10% (RMS) in every parameter but xq" in (tmp_path / "out" / "report.html").read_text(
        encoding="utf-8"
    )
    assert "exact parameters; the true noise; every switching" in simulate(duration=0.1).told


@pytest.mark.parametrize(
    ("keys", "message"),
    [
        ('case = "ieee39"', "assumed.case: ieee39 is another grid than ieee9: ieee39 has bus 10, 11"),
        ('noise = "unkown"', "assumed.noise: should be 'unknown'"),
        ("parameter_error = 10", "assumed.parameter_error: should be less than or equal to 0.5"),
        ('parameter_error = 0.1\nexact = ["xw"]', "assumed.exact: there is no parameter 'xw'"),
        ("line_error = 5", "assumed.line_error: should be less than or equal to 0.5"),
        ("dispatch_error = -0.1", "assumed.dispatch_error: should be greater than or equal to 0"),
        ("loads = { current = 0.7, power = 0.7 }", "assumed.loads.*add up to 1.4"),
        ("overrides = { H = -1 }", "assumed.overrides.*H = -1"),
    ],
)
def test_bad_input(command, tmp_path, keys, message):

    (tmp_path / "s.toml").write_text(f'case = "ieee9"\nengine = "fast"\n[assumed]\n{keys}\n')
    status, printed = command("run", "s.toml")
    assert status == 2 and re.search(message, printed), printed


def test_merge_changes_one_key_where_replace_resets_the_rest():
    first = scenario(pmu={"rate": 30, "buses": "all"}, overrides={"KA": 30}, seed=4)
    assert first.replace(pmu={"noise": 0.01}).pmu.rate == 50
    second = first.merge(pmu={"noise": 0.01}, overrides={"TE": 1}, scada={"period": 2}, duration=2)
    assert (second.pmu.rate, second.pmu.buses, second.pmu.noise["default"].std) == (30, "all", 0.01)
    assert (second.overrides, second.scada.period, second.duration, second.seed) == (
        {"KA": 30, "TE": 1},
        2,
        2,
        4,
    )
