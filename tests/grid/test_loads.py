"""Loads that follow their voltage or the clock, a collapse, pole slips and reactive limits."""

import pickle

import numpy as np
import pytest
from common import DATA, edited_case, fault, scenario, simulate

import cosim
from cosim.grid.network.branches import BASE_MVA

both_engines = pytest.mark.parametrize("engine", ["fast", "andes"])
AT_5 = {"estimators": [], "pmu": {"buses": [5]}}


def drawn(run):
    """By the load at bus 5 of ieee9, over its first P and Q, and its voltage over the first."""
    clean = run.data.clean.to_pandas()
    p, q = (-clean[f"line5-4.{part}"] - clean[f"line5-7.{part}"] for part in "pq")
    return p / 1.25, q / 0.5, clean["bus5.vm"]


@both_engines
def test_each_share_follows_its_law_and_turns_to_impedance(engine):
    loads = {"current": 0.2, "power": 0.5, "q": {"current": 0.6}, "low_voltage": 0.75}
    p, q, v = drawn(
        simulate(engine=engine, loads=loads, events=[fault(7, duration=0.1)], duration=0.6, **AT_5)
    )
    u, low = v / v.iloc[0], 0.75 / v.iloc[0]
    assert u.min() < 0.5 and ((u > low) & (u < 0.95)).any()
    np.testing.assert_allclose(
        p, 0.3 * u**2 + np.where(u > low, 0.2 * u + 0.5, (0.2 * low + 0.5) * (u / low) ** 2), atol=2e-5
    )
    np.testing.assert_allclose(q, 0.4 * u**2 + 0.6 * np.where(u > low, u, u**2 / low), atol=2e-5)


@both_engines
def test_steps_ramps_profiles_and_waves_multiply(engine, tmp_path):
    (tmp_path / "loads.csv").write_text(
        "Time (s);Bus5.p_load_MW;bus6;Remarks\n0;125;1;\n0,3;150;1,1;peak\n2;116;1;\n"
    )
    events = [
        cosim.LoadStep(bus=5, at=0.1, factor=1.2, part="q"),
        cosim.LoadRamp(at=0.2, duration=0.4, factor=0.9),
        cosim.LoadRamp(bus=5, at=0.4, duration=0.3, factor=1.1, part="p"),
        cosim.LoadProfile(file=tmp_path / "loads.csv"),
        cosim.Oscillation(device="load", bus=5, at=0.11, frequency=3, amplitude=0.1, duration=0.6, part="q"),
        cosim.Oscillation(
            device="load", bus=5, at=0.305, frequency=2, amplitude=0.05, shape="square", duration=0.6
        ),
    ]
    p, q, _ = drawn(simulate(engine=engine, loads={"power": 1}, events=events, **AT_5))
    t = p.index.to_numpy()
    shared = np.interp(t, [0.2, 0.6], [1, 0.9]) * (
        1 + 0.05 * np.sign(np.sin(4 * np.pi * (t - 0.305))) * (abs(t - 0.605) < 0.3)
    )
    np.testing.assert_allclose(
        p, shared * np.interp(t, [0.4, 0.7], [1, 1.1]) * np.interp(t, [0, 0.3, 2], [1, 1.2, 0.928]), atol=2e-5
    )
    wave = 1 + 0.1 * np.sin(6 * np.pi * (t - 0.11)) * (abs(t - 0.41) < 0.3)
    np.testing.assert_allclose(q, shared * np.where(t < 0.099, 1, 1.2) * wave, atol=2e-5)


def test_a_ramp_of_an_impedance_is_the_limit_of_small_steps_and_survives_a_fork():
    keys = {"duration": 2.0, "ambient": 0.01} | AT_5
    ramp = scenario(events=[cosim.LoadRamp(bus=5, at=0.2, duration=1, factor=1.5)], **keys)
    steps = [
        cosim.LoadStep(bus=5, at=0.2 + (k + 0.5) / 200, factor=(401 + k) / (400 + k)) for k in range(200)
    ]
    whole = cosim.run(ramp).data
    np.testing.assert_allclose(
        whole.truth[..., 0], simulate(events=steps, **keys).data.truth[..., 0], atol=1e-4
    )
    simulation = cosim.Simulation(ramp)
    for _ in range(25):
        next(simulation)
    for copy in (simulation.fork(), pickle.loads(pickle.dumps(simulation))):
        np.testing.assert_array_equal(copy.run().data.truth, whole.truth)


def radial(folder):
    """A load of 50 MW at the end of 0.4 pu from an infinite bus. The most is 125 MW, at 0.707 pu."""
    case = edited_case(folder, "smib")
    (case / "buses.csv").write_text(
        "bus,type,base_kv,v_set_pu,p_load_mw,q_load_mvar,g_shunt_mw,b_shunt_mvar,p_gen_mw\n"
        "1,PQ,20,,50,0,0,0,0\n2,PQ,230,,0,0,0,0,0\n3,slack,230,1,0,0,0,0,0\n"
    )
    header, _, source = (case / "machines.csv").read_text().splitlines()
    (case / "machines.csv").write_text(f"{header}\n{source}\n")
    return case


@both_engines
def test_past_the_nose_the_voltage_collapses_and_before_it_stays_on_the_upper_branch(engine, tmp_path):
    events = [
        fault(2, 0.4, 0.05),
        cosim.LoadRamp(bus=1, at=0.0, duration=0.3, factor=2.4),
        cosim.LoadRamp(bus=1, at=0.6, duration=1, factor=1.1),
    ]
    run = simulate(
        radial(tmp_path),
        engine=engine,
        loads={"power": 1, "low_voltage": 0.4},
        events=events,
        duration=3,
        estimators=[],
    )
    nose, attributes = 0.6 + 10 * (1.25 / 1.2 - 1), run.data.attrs
    assert attributes["outcome"] == "voltage_collapse" and attributes["collapsed_at"] == pytest.approx(
        nose, abs=0.021
    )
    assert "voltage collapse at 1.020 s (below 0.7 pu for 1 s, lowest at bus 1)" in run.status
    voltage = run.data.vm.sel(bus=1, time=slice(0.46, 0.99))
    power = 1.2 * np.interp(voltage.time, [0.6, 1.6], [1, 1.1])
    np.testing.assert_allclose(voltage, np.sqrt(0.5 + np.sqrt(0.25 - (0.4001 * power) ** 2)), atol=2e-4)
    assert run.data.time[-1] == pytest.approx(2.02) and run.data.vm.sel(bus=1)[-1] < 0.4


def test_a_collapse_goes_on_if_asked_or_with_impedances_and_one_that_ends_is_none(tmp_path):
    keys, heavy = (
        {"case": radial(tmp_path), "duration": 2.0, "estimators": []},
        cosim.LoadStep(bus=1, at=0.2, factor=9),
    )
    for more in ({}, {"loads": {"power": 1}, "stop_when_unstable": False}):
        run = simulate(events=[heavy], **keys, **more)
        assert run.data.attrs["collapsed_at"] == pytest.approx(0.2) and run.data.time[-1] == 2
    assert simulate(events=[heavy, heavy.replace(at=1.5, factor=0.1)], **keys).status == "completed"
    assert simulate(events=[fault(1, duration=1.5)], loads={"power": 1}, **keys).status == "completed"


@both_engines
def test_a_run_goes_on_through_pole_slips_and_keeps_its_energy(engine):
    """Undamped, H·ω0·slip² - Pm·δ - Pmax·cos δ is constant."""
    keys = {"events": [fault(2, duration=0.5)], "engine": engine, "estimators": [], "duration": 3.0}
    stopped, run = (simulate("smib", stop_when_unstable=stops, **keys) for stops in (True, False))
    assert (
        run.status == stopped.status
        and run.data.attrs["outcome"] == "lost_synchronism"
        and run.data.time[-1] == 3
    )
    own, bus = (run.data.truth.sel(generator=name) for name in ("gen1", "gen3"))
    delta, slip = own.sel(state="delta") - bus.sel(state="delta"), own.sel(state="omega") - 1
    most = float(own.sel(state="eq1")[0] * bus.sel(state="eq1")[0]) / 0.7001
    energy = (5 * 120 * np.pi * slip**2 - 0.9 * delta - most * np.cos(delta)).sel(time=slice(0.62, None))
    assert delta[-1] > 100 and np.ptp(energy.values) < 0.02


def test_modes_know_the_loads():
    loads, events = {"current": 0.3, "power": 0.6}, [cosim.VoltageSetpoint(bus=2, at=0.0, value=1e-4)]
    from scipy.linalg import expm

    from cosim.grid.linear import linearise

    linear = linearise(cosim.Simulation(scenario(loads=loads)).case)
    n, data = len(linear.a), simulate(loads=loads, events=events, duration=2.0, estimators=[]).data
    predicted = expm(2 * np.block([[linear.a, linear.b[:, 1:2]], [np.zeros((1, n + 1))]]))[:n, n] * 1e-4
    moved = (data.truth[-1] - data.truth[0]).values[linear.unit, linear.state]
    np.testing.assert_allclose(moved, predicted, rtol=0.01, atol=1e-8)


@pytest.mark.parametrize(
    ("text", "table", "message"),
    [
        ("loads = { current = 0.6, power = 0.5 }", "", "loads: current and power add up to 1.1"),
        ("[loads.q]\ncurrent = 1\npower = 0.1", "", "loads.q: current and power add up"),
        ("", "time,bus5\n0,1\n0.5,1.1", "runs from 0 to 0.5 s, and must cover 0 to 1 s"),
        ("", "time,bus5\n0.1,1\n2,1.1", "runs from 0.1 to 2 s"),
        ("", "time,bus5\n0,125\n2,130", "column bus5: it runs from 125 to 130"),
        ("", "time,bus4\n0,1\n2,1", "column bus4: bus: ieee9 has no load at bus 4"),
        ("", "time,bus5,bus5.q\n0,1,1\n2,1,1", "an earlier column sets this load too"),
        ("", "time,factor\n0,1\n2,1\n1,1", "line 4, column time: it is not after that of line 3"),
        ("", "time,demand\n0,1\n2,1", "column demand: call it factor"),
        ("", "time,factor\n0,1\n2,", "line 3, column factor: the cell is empty"),
    ],
)
def test_what_is_refused(text, table, message, command, tmp_path):
    (folder := tmp_path / "study").mkdir()
    (folder / "p.csv").write_text(table)
    events = 'events = [{ type = "load_profile", file = "p.csv" }]' * bool(table)
    (folder / "a.toml").write_text(f'case = "ieee9"\nduration = 1\n{events}\n{text}')
    status, printed = command("run", "study/a.toml")
    assert status == 2 and message in printed and "a.toml" in printed, printed


@both_engines
def test_a_unit_beyond_its_reactive_limit_is_named_or_held(engine):
    given = cosim.Scenario.load(DATA / "devices/reactive-limit.toml").replace(engine=engine)
    assert any(
        "beyond a reactive limit: gen11 (" in note and "limit 5)" in note for note in cosim.run(given).notes
    )
    run = cosim.run(given.replace(reactive_limits=True))
    half = 0.5 + 0.05 * 0.35  # of 1 + 2QX
    np.testing.assert_allclose(
        run.data.vm.sel(bus=11), np.sqrt(half + np.sqrt(half**2 - 0.35**2 * (0.8**2 + 0.05**2))), atol=1e-7
    )
    np.testing.assert_allclose(run.data.clean.sel(channel="gen11.q"), 0.05, atol=1e-7)
    assert any("holds these at a reactive limit: gen11 (5 Mvar)" in note for note in run.notes)


@pytest.mark.parametrize("seed", range(5))
def test_each_unit_holds_its_voltage_or_is_at_the_limit_that_stops_it(seed, tmp_path):
    usual = cosim.load_case("ieee39").initial.power.imag * BASE_MVA
    middle = usual + np.random.default_rng(seed).normal(0, 30, 10)
    folder = edited_case(tmp_path, "ieee39", machines={"q_min_mvar": middle - 15, "q_max_mvar": middle + 15})
    case = cosim.Simulation(scenario(folder, reactive_limits=True)).case
    start, is_pv = case.initial, case.buses[case.generator_bus] != 31
    off, error = (
        (start.power.imag * BASE_MVA - middle)[is_pv],
        (abs(start.voltage) - abs(case.schedule.voltage))[case.generator_bus][is_pv],
    )
    assert (abs(off) < 15 + 1e-5).all() and (abs(error) > 1e-4).any()
    assert ((abs(error) < 1e-9) | (abs(off + 15 * np.sign(error)) < 1e-5)).all()


@both_engines
def test_units_at_one_bus_take_over_what_one_cannot_give(engine, tmp_path):
    case = edited_case(tmp_path, "smib")
    header, unit, source = (case / "machines.csv").read_text().splitlines()
    (case / "machines.csv").write_text(f"{header},q_max_mvar\n{unit},4\n3{unit[1:]},99\n{source},\n")
    free, held = (
        simulate(case, engine=engine, reactive_limits=on, duration=0.1, estimators=[]).data.clean
        for on in (False, True)
    )
    half = float(free.sel(channel="gen1.q")[0])
    np.testing.assert_allclose(
        held.sel(channel=["gen1.q", "gen1_2.q"]), [[0.04, 2 * half - 0.04]] * 6, atol=1e-6
    )
