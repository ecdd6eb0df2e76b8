"""Inverters: against PSS/E, stock ANDES and closed forms, and beside machines."""

import json

import numpy as np
import pandas as pd
import pytest
from bench import FIRST_UNIT, LOAD_BUS, bench, run, shaking, signals, typical, unit_with
from common import SHARED, edited_case, exhaustive, fault, metric, scenario, simulate

import cosim
from cosim.loop import Loop
from cosim.simulation import face_of, loop_of

PSSE = SHARED / "samples/psse"
with_samples = pytest.mark.skipif(not PSSE.is_dir(), reason="other people's samples")
both_engines = pytest.mark.parametrize("engine", ["fast", "andes"])
AT_103 = {"gen103.p": 1, "gen103.q": 2, "bus103.vm": 3}


def trace_errors(name, engine, event, columns, **keys):
    own = {"engine": engine, "duration": 5.0, "estimators": [], "pmu": {"buses": "all"}} | keys
    clean = (
        simulate(PSSE / "traces" / name / "case.raw", events=[event], **own).data.clean.to_pandas().drop(1.0)
    )
    trace = np.genfromtxt(PSSE / "traces" / name / "trace.csv", delimiter=",")
    return pd.Series(
        {
            c: np.abs(clean[c] - np.interp(clean.index, trace[:, 0], trace[:, k])).max()
            for c, k in columns.items()
        }
    )


@with_samples
@both_engines
@pytest.mark.parametrize(
    ("name", "line", "columns", "loads"),
    [
        ("constant_power", "101-102", {"bus102.vm": 1, "bus103.vm": 3}, {"power": 1}),
        ("inverter", "101-103", AT_103, {}),
        ("inverter_frequency", "101-103", AT_103, {}),
    ],
)
def test_psse(name, line, columns, loads, engine):
    errors = trace_errors(name, engine, cosim.LineTrip(line=line, at=1.0), columns, loads=loads)
    print(errors.to_dict())
    assert errors.max() < 3e-4


@with_samples
@both_engines
def test_psse_with_many_units(engine):
    """Powers are on each unit's rating. The frequency falls by 1%, so it matters whether torque is power over speed."""
    names = [
        " ".join(name.split()) for name in (PSSE / "traces/many_units/columns.csv").read_text().split(",")
    ]
    case, columns = (
        cosim.load_case(PSSE / "traces/many_units/case.raw"),
        {"bus102.vm": names.index("VOLT 102 [BUS 2 LV 20.000]")},
    )
    for unit, label in zip(case.generators[1:], ("EG", "ND", "RG", "S", "SG", "SH", "SW", "WG"), strict=True):
        columns |= {
            f"{unit}.{part}": names.index(f"{theirs} 102[BUS 2 LV 20.000]{label}")
            for part, theirs in (("p", "POWR"), ("q", "VARS"))
        }
    trip, duration = cosim.GeneratorTrip(bus=102, unit=7, at=1.0), 19.0 if engine == "fast" else 3.0
    errors = trace_errors("many_units", engine, trip, columns, duration=duration)
    own = errors.iloc[1:] / np.repeat(case.rating[1:], 2)
    print(
        errors.iloc[0],
        errors[["gen102_4.p", "gen102_4.q"]].max(),
        own.filter(like=".p").max(),
        own.max(),
        errors.max(),
    )
    assert errors.iloc[0] < 2e-4 and errors[["gen102_4.p", "gen102_4.q"]].max() < 3e-4 and own.max() < 0.004


@with_samples
@pytest.mark.parametrize(
    ("file", "bus", "count"),
    [("hawaii40/Hawaii40_20231026.RAW", 2, 9), exhaustive("wecc240_v34/wecc240.raw", 1401, 37)],
)
def test_public_cases_run_whole_rest_and_agree(file, bus, count):
    quiet = simulate(PSSE / file, duration=10.0, estimators=[], record="gen*")
    assert cosim.load_case(PSSE / file).is_inverter.sum() == count
    assert not [note for note in quiet.notes if "Left out" in note or "netted" in note]
    assert np.ptp(quiet.data.signal.values, axis=0).max() < 1e-9
    fast, andes = (
        simulate(PSSE / file, engine=e, events=[fault(bus)], duration=2.0, estimators=[]).data
        for e in ("fast", "andes")
    )
    print(error := float(abs(fast.truth - andes.truth).sel(state="delta").max()))
    assert error < 0.005


def for_andes(model, **changes):
    values = {
        key: value
        for key, value in typical(model, **changes).items()
        if key not in ("BUSR", "BUS1", "BUS2", "CKT", "Vbias")
    }
    return values | {"idx": model}


@pytest.mark.parametrize("flags", [{}, {"PQFLAG": 1, "Imax": 1.0}])
def test_stock_andes_agrees_through_a_fault(flags, tmp_path):
    """One file, for ANDES's own models and solver and for ours.

    The values keep clear of where it differs: it does not rest with QFLAG, it divides by the unfiltered voltage,
    and Vfrz freezes its proportional path too.
    """
    from cosim.plant.andes.system import captured_log, new_system, set_up

    curves = {f"I{axis}{k}": 2.0 for axis in "pq" for k in range(1, 5)}
    tables = {
        "Bus": [{"idx": bus} for bus in (1, 2, 3)],
        "Line": [{"bus1": 1, "bus2": 2, "x": 0.1, "r": 0.01}, {"bus1": 2, "bus2": 3, "x": 0.15}],
        "PQ": [{"bus": 2, "p0": 2.0, "q0": 0.3, "vmin": 0.1}],
        "Slack": [{"idx": 1, "bus": 1, "v0": 1.02}],
        "PV": [{"idx": 3, "bus": 3, "p0": 0.8, "v0": 1.02}],
        "GENCLS": [{"bus": 1, "gen": 1, "Sn": 400, "M": 8, "D": 10, "xd1": 0.25}],
        "REGCA1": [for_andes("REGCA1", Lvplsw=0) | {"bus": 3, "gen": 3, "Sn": 100}],
        "REECA1": [for_andes("REECA1", Trv=0.001, Thld2=0, QFLAG=0, **curves, **flags) | {"reg": "REGCA1"}],
        "REPCA1": [
            for_andes("REPCA1", Fflag=0, Vfrz=0, Kc=0) | {"ree": "REECA1", "line": "Line_2", "PLflag": 0}
        ],
    }
    (tmp_path / "case.json").write_text(json.dumps(tables))
    ours = simulate(
        tmp_path / "case.json", events=[fault(2, 0.1, 0.2, reactance=0.25)], estimators=[]
    ).data.clean.to_pandas()
    system = new_system(60.0)
    for model, rows in (tables | {"Fault": [{"bus": 2, "tf": 0.1, "tc": 0.3, "xf": 0.25}]}).items():
        for row in rows:
            system.add(model, dict(row))
    with captured_log():
        assert set_up(system) and system.PFlow.run()
        system.TDS.config.tf, system.TDS.config.tstep, system.TDS.config.no_tqdm = 1.0, 0.002, 1
        assert system.TDS.run()
    ours, series = ours.drop([0.1, 0.3]), system.dae.ts
    for channel, theirs in (("gen3.p", system.REGCA1.Pe), ("gen3.q", system.REGCA1.Qe)):
        error = np.abs(ours[channel] - np.interp(ours.index, series.t, series.y[:, theirs.a[0]])).max()
        print(channel, error, np.ptp(ours[channel]))
        assert error < 0.05 * np.ptp(ours[channel])


@pytest.mark.parametrize(("voltage", "key", "rate"), [(1.03, "Iqrmax", 0.5), (0.96, "Iqrmin", -0.5)])
def test_the_rate_of_the_reactive_current_is_limited_on_the_side_where_it_starts(voltage, key, rate):
    case = bench(unit_with("REECB1") | {"REGCA1": typical("REGCA1", **{key: rate})})
    case = cosim.load_case(case, overrides={"bus11.v_set_pu": voltage})
    rates = signals(run(case, shaking(case)))["iq"].diff() * 50 / rate
    assert rates.max() == pytest.approx(1) and rates.min() < -1.5


def test_a_bias_moves_the_plants_order_and_a_branch_gets_a_note():
    unit = unit_with("REPCA1", BUS1=2) | {"REECA1": typical("REECA1", VFLAG=0, Vbias=1.0)}
    result = run(bench({name: values for name, values in unit.items() if name != "REECB1"}), duration=0.1)
    assert signals(result)["shaped"].iloc[-1] == pytest.approx(0.03)
    assert any("in place of that branch's" in note for note in result.notes)


def alone(folder):
    """One grid-forming inverter of 200 MVA, and a load of 90 MW."""
    case = edited_case(folder, "smib")
    (case / "machines.csv").unlink()
    (case / "buses.csv").write_text(
        "bus,type,base_kv,v_set_pu,p_load_mw,q_load_mvar,g_shunt_mw,b_shunt_mvar,p_gen_mw\n"
        "1,slack,20,1,0,0,0,0,0\n2,PQ,230,,90,10,0,0,0\n3,PQ,230,,0,0,0,0,0\n"
    )
    pd.DataFrame([{"gen": 1, "bus": 1, "model": "GFMDROOP", "mva_base": 200} | typical("GFMDROOP")]).to_csv(
        case / "inverters.csv", index=False
    )
    return case


@both_engines
def test_a_grid_forming_inverter_alone_keeps_its_droops_and_its_current_limit(engine, tmp_path):
    events = [fault(2, 0.1, 0.1), cosim.LoadStep(bus=2, at=0.5, factor=1.3)]
    result = simulate(alone(tmp_path), engine=engine, events=events, duration=3.5)
    clean = result.data.clean.to_pandas()
    change = clean.iloc[-1] - clean.iloc[0]
    assert result.status == "completed" and change["gen1.p"] > 0.2
    assert change["bus1.freq"] == pytest.approx(-60 * 0.02 * change["gen1.p"] / 2, rel=1e-3)
    assert change["bus1.vm"] == pytest.approx(-0.05 * change["gen1.q"] / 2, rel=1e-3)
    np.testing.assert_allclose(clean["gen1.im"][0.1:0.19], 1.5 * 2, rtol=1e-5)
    assert (result.save(tmp_path / "out") / "report.html").exists()


def test_with_a_fixed_voltage_it_swings_as_a_classical_machine():
    values = {"Kpv": 0, "Kiv": 0, "Imax": 99, "Kpp": 0, "Kip": 0, "Tpf": 0.1, "XL": 0.3}
    cases = bench(unit_with("GFMDROOP", **values)), bench({"GENCLS": {"H": 0.1 / 0.04, "D": 1 / 0.02}})
    inverter, machine = (
        run(cosim.load_case(c, overrides={"ra": 0}), shaking(c)).data.truth[:, 1, :2] for c in cases
    )
    assert np.ptp(machine.values[:, 1]) > 0.005
    np.testing.assert_allclose(inverter, machine, atol=2e-5)


def test_an_overload_is_shed_and_the_plant_follows_its_droop():
    case = bench(unit_with("GFMDROOP", Pmax=0.78), unit_with("REPCA1"))
    result = run(case, [cosim.LoadStep(bus=LOAD_BUS, at=0.1, factor=1.1)], duration=60)
    slip = float(result.data.truth.sel(generator="gen1", state="omega")[-1]) - 1
    assert signals(result)["pe"].iloc[-1] == pytest.approx(0.78, abs=1e-4)
    assert signals(result, FIRST_UNIT + 1)["pe"].iloc[-1] == pytest.approx(
        0.75 - 20 * (slip + 0.0006), abs=1e-4
    )


@pytest.mark.parametrize("name", ["REECB1", "REPCA1", "GFMDROOP"])
def test_a_power_set_point_is_delivered(name):
    stiff = cosim.load_case(bench(unit_with(name), mva=300), overrides={"gen1.D": 1e6, "gen1.H": 1e5})
    power = signals(run(stiff, [cosim.PowerSetpoint(bus=FIRST_UNIT, at=0.0, value=-0.15)], duration=20))["pe"]
    assert power.iloc[-1] - power.iloc[0] == pytest.approx(-0.05, abs=2e-4)


def test_a_power_set_point_stops_at_the_plants_limit():
    command = [cosim.PowerSetpoint(bus=FIRST_UNIT, at=0.0, value=0.15)]
    stiff = cosim.load_case(bench(unit_with("REPCA1", Pmax=0.8)), overrides={"gen1.D": 1e6, "gen1.H": 1e5})
    assert signals(run(stiff, command, duration=5))["pe"].iloc[-1] == pytest.approx(0.8, abs=1e-4)


def test_crossed_limits_of_the_support_are_taken_the_other_way_round():
    case = bench(unit_with("REECB1", Iqh1=0.3, Iql1=-0.2), unit_with("REECB1", Iqh1=-0.2, Iql1=0.3))
    result = run(case, shaking(case))
    np.testing.assert_allclose(signals(result), signals(result, FIRST_UNIT + 1), atol=1e-9)
    assert any(note.startswith("gen12, REECB1") and "are crossed" in note for note in result.notes)


@pytest.mark.parametrize("name", ["REECA1", "REECB1"])
def test_the_voltage_loop_holds_a_remote_bus(name):
    case = bench(unit_with(name, BUSR=LOAD_BUS, VFLAG=0, Kqv=0))
    result = run(case, [cosim.LoadStep(bus=LOAD_BUS, at=0.1, factor=1.1)], duration=6)
    remote, own = (result.data.vm.sel(bus=bus).values for bus in (LOAD_BUS, FIRST_UNIT))
    assert remote[-1] == pytest.approx(remote[0], abs=1e-5) and own[-1] > own[0] + 0.005


def test_a_voltage_set_point_needs_a_voltage_loop():
    command = [cosim.VoltageSetpoint(bus=FIRST_UNIT, at=0.0, value=0.02)]
    own = signals(run(bench(unit_with("REPCA1")), command, duration=40))
    assert (own["vt"] + 0.04 * own["qe"]).diff().sum() == pytest.approx(0.02, abs=1e-4)
    with pytest.raises(cosim.InputError, match="gen11 is an inverter that reads no such set-point"):
        run(bench(unit_with("REPCA1", RefFlag=0)), command)


@pytest.mark.parametrize("priority", [0, 1])
def test_the_current_is_limited_with_its_priority_and_the_two_controls_are_alike(priority):
    flat = {f"{part}{axis}{k}": 0 for part in "VI" for axis in "pq" for k in range(1, 5)}
    shared = {"PQFLAG": priority, "Kqv": 5, "Vdip": 0.95, "Vup": 1.1, "dbd1": -0.1, "dbd2": 0.1, "QFLAG": 0}
    case = bench(unit_with("REECB1", **shared), unit_with("REECA1", Thld2=0, **shared, **flat))
    result = run(case, shaking(case, depth=0.1)[:1], duration=0.2)
    first, second = (
        signals(result, unit)[["ipcmd", "iqcmd"]].loc[0.1:0.19] for unit in (FIRST_UNIT, FIRST_UNIT + 1)
    )
    np.testing.assert_allclose(first, second, atol=1e-9)
    ip, iq = first.iloc[-1]
    assert np.hypot(ip, iq) == pytest.approx(1.2, abs=0.01) and (ip > iq) == priority


def test_the_curves_and_timers_of_reeca1():
    case = bench(unit_with("REECA1", Thld=0.3, Iqfrz=0.2, Thld2=0.2, QFLAG=0, Kqv=10, Iqh1=2, Vup=2, Imax=2))
    own = signals(run(case, shaking(case, depth=0.02)[:1], duration=1.0))
    during = own.loc[0.18]
    assert during["iqcmd"] == pytest.approx(np.interp(during["transducer"], [0.1, 0.5], [0.8, 1.1]))
    assert during["ipcmd"] == pytest.approx(np.interp(during["transducer"], [0.2, 0.5], [0.3, 0.8]))
    assert own.loc[0.34, "ipcmd"] == pytest.approx(during["ipcmd"], abs=0.03) and own.loc[0.48, "ipcmd"] > 0.6
    assert (own["iqcmd"] - own["direct"]).loc[[0.44, 0.6]].tolist() == pytest.approx([0.2, 0], abs=1e-3)


@both_engines
def test_one_that_is_tripped_or_cut_off_gives_nothing(engine):
    events = [
        cosim.GeneratorTrip(bus=37, at=0.1),
        cosim.LineTrip(line="10-32", at=0.2),
        cosim.LineClose(line="10-32", at=0.3),
    ]
    clean = simulate(
        "ieee39-inverters", engine=engine, events=events, duration=0.4, estimators=[]
    ).data.clean.to_pandas()
    assert clean.loc[0.08, "gen37.p"] == pytest.approx(5.4) and not clean.loc[0.1:, "gen37.im"].any()
    assert (
        not clean.loc[0.2:, "gen32.im"].any()
        and clean.loc[0.24, "bus32.vm"] == 0 < clean.loc[0.3, "bus32.vm"]
    )


@both_engines
def test_a_fork_and_a_plant_that_is_used_again_give_the_same(engine):
    events = [cosim.GeneratorTrip(bus=35, at=0.04), cosim.Fault(line="16-17", at=0.06, duration=0.1)]
    keys = {"engine": engine, "events": events, "duration": 0.12, "estimators": [], "loads": {"power": 0.5}}
    simulation = cosim.Simulation(scenario("ieee39-inverters", **keys))
    for _ in range(5):
        next(simulation)
    fork, whole, loop = simulation.fork(), simulation.run().data.vm, loop_of(simulation)
    np.testing.assert_allclose(fork.run().data.vm, whole, atol=1e-9)
    np.testing.assert_allclose(
        face_of(Loop(loop.scenario, loop.case, loop.plant)).run().data.vm, whole, atol=1e-6
    )


def test_estimators_and_damping_work_beside_them():
    keys = {"events": [fault(16)], "duration": 6.0, "loads": {"power": 0.3}, "announce_events": False}
    free = simulate("ieee39-inverters", estimators=[{"method": "robust"}, {"method": "ukf"}], **keys)
    assert (
        max(metric(free, name, "delta") for name in ("robust", "ukf")) < 0.003
        and free.data.flagged.mean() < 0.01
    )
    damped = simulate(
        "ieee39-inverters", estimators=[{"method": "ukf"}], controllers=[{"type": "damping"}], **keys
    )
    before, after = (
        float(r.data.truth.sel(state="omega", time=slice(4, None)).var("generator").mean())
        for r in (free, damped)
    )
    assert after < before / 2
    with pytest.raises(cosim.InputError, match="the system model has no inverters"):
        simulate("ieee39-inverters", estimators=[{"method": "ukf", "model": "system"}])


def test_a_grid_that_nothing_forms_is_refused(tmp_path):
    case = alone(tmp_path)
    pd.DataFrame([{"gen": 1, "bus": 1, "model": "REGCA1", "mva_base": 200} | typical("REGCA1")]).to_csv(
        case / "inverters.csv", index=False
    )
    with pytest.raises(cosim.InputError, match="gen1 can only follow a voltage"):
        simulate(case)


@both_engines
@pytest.mark.parametrize(("reactance", "depth"), [(0.9, 0.2), (1.0, 0.1), (1.0, 0.4)])
def test_a_weak_grid_is_solved_where_the_active_current_falls_with_the_voltage(reactance, depth, engine):
    """A plain iteration circles round these solutions. The inverter's currents and the line's drop must agree."""
    case = bench(unit_with("REGCA1", Lvplsw=0, Lvpnt0=0.6))
    case = cosim.load_case(case, overrides={"line2-11.x_pu": reactance})
    result = run(case, [fault(LOAD_BUS, 0.02, 0.03, reactance=depth)], engine, duration=0.06)
    own, data = signals(result).loc[0.04], result.data.sel(time=0.04)
    near, far = (
        complex(data.vm.sel(bus=b) * np.exp(1j * data.va.sel(bus=b))) for b in (FIRST_UNIT, LOAD_BUS)
    )
    current = complex(own["ip"] * (abs(near) - 0.6) / 0.2, -own["iq"]) * near / abs(near)
    assert result.status == "completed" and 0.6 < abs(near) < 0.8
    assert near - far == pytest.approx(1j * reactance * current, abs=1e-5)
