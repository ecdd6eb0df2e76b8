"""RAW fields that change the result, against closed forms and the same grid written another way."""

import shutil

import numpy as np
import pytest
from common import DATA, SHARED, fault

import cosim
from cosim.errors import InputError

GRIDS = DATA / "grids"
ROUND_ROTOR = "2 'GENROU' 1 7 .04 .6 .06 4 0 1.8 1.7 .3 .5 .2 .14 .1 .3 /\n2 'SEXS' 1 .1 10 100 .05 -5 5 /\n"


def edited(folder, name, *replacements, dyr=None):
    text = (GRIDS / f"{name}.raw").read_text()
    for old, new in replacements:
        assert old in text
        text = text.replace(old, new, 1)
    folder.mkdir(exist_ok=True)
    (folder / "grid.raw").write_text(text)
    shutil.copy(GRIDS / f"{name}.dyr", folder / "grid.dyr")
    if dyr:
        (folder / "grid.dyr").write_text("1 'GENCLS' 1 0 0 /\n" + dyr)
    return folder / "grid.raw"


def noted(case, text):
    return any(text in note for note in case.all_notes)


def swing(case, engine="fast", **keys):
    keys = {"duration": 0.5, "events": [fault(2, duration=0.05, reactance=0.05)], "estimators": []} | keys
    return cosim.run(cosim.Scenario(case=case, engine=engine, **keys))


def test_a_step_up_in_the_generator_record_slows_the_swing():
    path = GRIDS / "implicit-step-up.raw"
    assert cosim.modes(path).table["frequency"].iloc[0] == pytest.approx(1.319, abs=1e-3)
    assert cosim.cct(path, bus=2, reactance=1e-5).seconds == pytest.approx(0.220, abs=1.5e-3)


@pytest.mark.parametrize("engine", ["fast", "andes"])
@pytest.mark.parametrize("is_slack", [False, True])
def test_a_step_up_in_the_record_is_as_a_transformer(tmp_path, engine, is_slack):
    kinds = [("230,3", "230,2"), ("'B2',230,2", "'B2',230,3")] * is_slack
    own = ("100,0,0.25,0,0.15,1,", "200,0,0.2,0.01,0.3,1.05,")
    inside = edited(tmp_path / "a", "implicit-step-up", own, *kinds, dyr=ROUND_ROTOR)
    start = cosim.load_case(inside).initial
    assert abs(start.voltage[1]) == pytest.approx(1.0)
    assert np.angle(start.voltage[1] / start.voltage[0]) == pytest.approx(np.arcsin(0.8 * 0.25))
    apart = edited(
        tmp_path / "b",
        "implicit-step-up",
        ("'B2',230,2,1,1,1,1,11.537", "'B2',230,1\n3,'B3',20,2"),
        (
            "2,'1',80,0,9999,-9999,1,0,100,0,0.25,0,0.15",
            f"3,'1',{100 * start.power[1].real},0,99,-99,{abs(start.voltage[2])},0,200,0,.2,0,0",
        ),
        ("0,0,1\n0 /\n", "0,0,1\n0 /\n2,3,0,'1',1,2\n.01,.3,200\n1.05\n1\n"),
        dyr=ROUND_ROTOR.replace("2 '", "3 '"),
    )
    found, expected = (swing(path, engine).data.truth.sel(state=["delta", "efd"]) for path in (inside, apart))
    assert np.nanmax(np.abs(found.values - expected.values)) < 1e-4
    assert found.generator.values.tolist() == ["gen1", "gen2"]


def test_a_unit_behind_its_step_up_keeps_its_name_and_channels(tmp_path):
    path = edited(tmp_path, "implicit-step-up", dyr=ROUND_ROTOR)
    overrides = {"bus2.p_gen_mw": 50, "bus2.v_set_pu": 1.02, "gen2.H": 5}
    for buses in ("generators", [2]):
        run = swing(path, overrides=overrides, pmu={"buses": buses}, estimators=[{"method": "robust"}])
        first = run.data.clean.isel(time=0)
        assert first.sel(channel=["bus2.vm", "gen2.p"]).values == pytest.approx([1.02, 0.5])
        assert run.metrics.query("state == 'delta'").rmse.iloc[0] < 0.02
    assert swing(path, events=[cosim.GeneratorTrip(bus=2, at=0.1)]).data.clean.sel(channel="gen2.p")[-1] == 0


def test_a_flat_start_at_a_limit_holds_its_setpoint(tmp_path):
    start = cosim.load_case(GRIDS / "flat-start-at-limit.raw").initial
    assert (abs(start.voltage[1]), start.power[1].imag) == pytest.approx((1.05, 0.324), abs=1e-3)
    for changes in ([("1.05", "0.98")], [("1.05", "0.98"), ("2,1,1,1,1.0,0", "2,1,1,1,1.0,20")]):
        case = cosim.load_case(edited(tmp_path, "flat-start-at-limit", *changes))
        assert abs(case.initial.voltage[1]) == pytest.approx(0.98)
    assert cosim.load_case(
        edited(tmp_path, "flat-start-at-limit", ("0,100,0,1.05", "0,9,9,1.05"))
    ).initial.power[1] == pytest.approx(0.8 + 0.09j)


def test_a_solution_at_a_limit_stands(tmp_path):
    angle = np.arcsin(0.8 * 0.2)
    at_top = f"80,{(1 - np.cos(angle)) * 500:.3f},{(1 - np.cos(angle)) * 500:.3f},0"
    changes = ("2,1,1,1,1.0,0", f"2,1,1,1,1.0,{np.degrees(angle)}"), ("80,0,100,0", at_top)
    case = cosim.load_case(edited(tmp_path, "flat-start-at-limit", *changes))
    assert abs(case.initial.voltage[1]) == pytest.approx(1.0) and not noted(case, "differs")
    lowered = cosim.load_case(edited(tmp_path, "flat-start-at-limit", *changes, ("1.05", "0.99")))
    assert abs(lowered.initial.voltage[1]) == pytest.approx(0.99) and noted(lowered, "set-point for bus 2")


def test_the_power_factor_fixes_or_limits_the_reactive_power(tmp_path):
    start = cosim.load_case(GRIDS / "fixed-power-factor.raw").initial
    assert (abs(start.voltage[1]), start.power[1].imag) == pytest.approx((0.928, -0.263), abs=1e-3)
    limited = cosim.load_case(edited(tmp_path, "fixed-power-factor", ("3,-0.95", "2,0.95")))
    assert limited.reactive_range[1] == pytest.approx([-0.263, 0.263], abs=1e-3)
    assert noted(limited, "beyond a reactive limit")
    with pytest.raises(InputError, match=r"line 10 .*WPF\) is 95"):
        cosim.load_case(edited(tmp_path, "fixed-power-factor", ("-0.95", "95")))


def test_a_fixed_unit_leaves_the_voltage_to_its_neighbour(tmp_path):
    second = ("-0.95\n", "-0.95\n2,'2',0,0,99,-99,1.05\n")
    path = edited(tmp_path, "fixed-power-factor", second, dyr="2 'GENCLS' 1 4 0 /\n2 'GENCLS' 2 4 0 /")
    assert cosim.load_case(path).initial.power[1:].imag == pytest.approx([-0.263, 0.324 + 0.263], abs=1e-3)


def test_a_flat_start_regulates_another_bus_and_sizes_its_loads(tmp_path):
    changes = (
        ("1.0,0\n0 /\n0 /", "1.0,0\n3,'M',230,1\n0 /\n3,'1',1,1,1,10,5,20,10,30,-40\n0 /"),
        ("1.05,0", "1.05,3"),
        ("1,2,'1',0,0.2", "2,3,'1',0,0.1\n1,3,'1',0,0.2"),
    )
    case = cosim.load_case(edited(tmp_path, "flat-start-at-limit", *changes))
    assert abs(case.initial.voltage[2]) == pytest.approx(1.05)
    assert 100 * case.schedule.load[2] == pytest.approx(10 + 5j + (20 + 10j) * 1.05 + (30 + 40j) * 1.05**2)


@pytest.mark.parametrize("engine", ["fast", "andes"])
@pytest.mark.parametrize("powers", [(40, 40), (130, -50), (30, -30)])
def test_opposed_units_start_at_their_own_outputs(tmp_path, engine, powers):
    angle = np.arcsin(sum(powers) / 400)
    reactive = (1 - np.cos(angle)) * 400 + 25
    changes = ("40,33.082", f"{powers[0]},{reactive}"), ("40,-25", f"{powers[1]},-25")
    path = edited(tmp_path, "opposed-mvar", *changes, ("11.537", str(np.degrees(angle))))
    data = swing(path, engine, duration=0.1, events=[]).data
    found = data.clean.sel(channel=["gen2.p", "gen2_2.p", "gen2.q", "gen2_2.q"]).values
    assert np.abs(100 * found - [*powers, reactive, -25]).max() < 1e-3
    if powers == (40, 40):
        assert np.degrees(data.truth.sel(state="delta").values[0, 1:]) == pytest.approx(
            [35.1, 61.3], abs=0.05
        )


@pytest.mark.parametrize(
    "changes",
    [
        [],
        [("1,-40,2.0,0,1.0,40,2.0", "1,-40,9,10,1.5,0,0")],  # beyond the last point
        [("-3,0", "0,0")],  # a fixed phase shifter
        [("1,-40,2.0,0,1.0,40,2.0", "1,0.9,1,1.1,2"), ("-3,0", "1,0")],  # by the ratio
    ],
)
def test_impedance_correction(tmp_path, changes):
    case = cosim.load_case(edited(tmp_path, "impedance-correction", *changes))
    assert case.initial.voltage[1] == pytest.approx(0.93434 * np.exp(-1j * np.radians(34.8842)), abs=1e-5)
    assert not noted(case, "differs") and not noted(case, "table")


def test_a_complex_table_of_two_lines_and_a_missing_one(tmp_path):
    table = "1," + ",".join(f"{t},1,0" for t in range(-50, 1, 10)) + "\n40,2,.2,0,0,0\n2,.9,5,0,1.1,5,0"
    changes = ("100, 33", "100, 34"), ("1,-40,2.0,0,1.0,40,2.0", table), ("0 /\n1,2,0", "0 /\n0 /\n1,2,0")
    case = cosim.load_case(edited(tmp_path, "impedance-correction", *changes, ("20,0,0,0", "20" + ",0" * 12)))
    assert case.network.impedance[0] == pytest.approx(0.2j * (1.5 + 0.1j))
    assert noted(cosim.load_case(edited(tmp_path, "impedance-correction", ("33,1,", "33,7,"))), "table 7")


@pytest.mark.parametrize("order", ["1,5,200,500,0,0", "1,5,-199.2,500,0,0", "2,5,398.4,502,0,5"])
@pytest.mark.parametrize("is_flat", [False, True])
def test_a_dc_line_keeps_its_power(tmp_path, order, is_flat):
    flat = [(",5.7392", ",0"), (",-5.7392", ",0")] * is_flat
    path = edited(tmp_path, "dc-line", ("1,5,200,500,0,0", order), *flat)
    with pytest.raises(InputError, match="1 two-terminal DC line"):
        cosim.load_case(path)
    case = cosim.load_case(path, skip_unsupported=True)
    voltage = case.initial.voltage
    assert 1000 * np.sin(np.angle(voltage[1:] / voltage[0])) == pytest.approx([100, -100], abs=0.02)
    assert noted(case, "two-terminal DC line 200.0 MW")
    if is_flat:  # cos φ = 502 kV over 1.35 · 2 · 0.9 · 230 kV
        assert 100 * case.schedule.load[1].imag == pytest.approx(98.1, abs=0.3)


def test_a_changed_dc_order_beats_the_stored_voltages(tmp_path):
    case = cosim.load_case(edited(tmp_path, "dc-line", ("5,200", "5,100")), skip_unsupported=True)
    assert case.schedule.load[1].real == pytest.approx(1.0) and noted(
        case, "do not solve the file's own data"
    )


def test_a_skipped_model_is_noted_with_its_plant(tmp_path):
    path = edited(tmp_path, "implicit-step-up", dyr=ROUND_ROTOR + "2 'PSS4B' 1 0 /")
    assert noted(cosim.load_case(path, skip_unsupported=True), "PSS4B 80.0 MW")


def test_matpower_keeps_a_dc_line(tmp_path):
    (tmp_path / "c.m").write_text(
        "mpc.baseMVA = 100;\nmpc.bus = [1 3 0 0 0 0 1 1 0 230; 2 1 50 0 0 0 1 1 0 230];\n"
        "mpc.gen = [1 0 0 99 -99 1 100 1];\nmpc.branch = [1 2 0 .1 0 0 0 0 0 0 1];\n"
        "mpc.dcline = [1 2 1 30 0 0 0 1 1 0 99 0 0 0 0 1 .1; 1 2 0 30 0 0 0 1 1 0 99 0 0 0 0 0 0];"
    )
    case = cosim.load_case(tmp_path / "c.m", skip_unsupported=True)
    assert case.schedule.load == pytest.approx([0.3, 0.24]) and noted(case, "1 DC line")


@pytest.mark.parametrize(
    "name", ["'L'ISLE'", "'L'ISLE D'OR'", "'JONES' BAY '", "'JONES''", "'O'NEIL, 2'", "'L’ISLE'"]
)
def test_an_apostrophe_in_a_name(tmp_path, name):
    case = cosim.load_case(edited(tmp_path, "apostrophe", ("'L'ISLE'", name)))
    assert abs(case.initial.voltage[1]) == pytest.approx(0.9886, abs=1e-4)


@pytest.mark.parametrize("titles", ["", "\n", "A title\n", "9 bus 230 1 kV\n\n"])
@pytest.mark.parametrize("separator", [",", "\t", " "])
def test_missing_titles(tmp_path, titles, separator):
    head, _, _, data = (GRIDS / "apostrophe.raw").read_text().split("\n", 3)
    (tmp_path / "g.raw").write_text(f"{head}\n{titles}{data.replace(',', separator)}")
    assert abs(cosim.load_case(tmp_path / "g.raw").initial.voltage) == pytest.approx([1, 0.9886], abs=1e-4)


def test_a_swing_bus_is_chosen(tmp_path):
    marked = cosim.load_case(GRIDS / "opposed-mvar.raw")
    case = cosim.load_case(edited(tmp_path, "opposed-mvar", ("230,3", "230,2")))
    assert case.initial.voltage == pytest.approx(marked.initial.voltage)
    assert noted(case, "bus 1 is taken as one: it has the infinite bus")
    (tmp_path / "grid.dyr").unlink()
    assert noted(cosim.load_case(tmp_path / "grid.raw"), "bus 2 is taken as one: it has the largest plant")


def test_a_slack_with_no_model_is_netted_on_both_engines(tmp_path):
    path = edited(tmp_path, "implicit-step-up")
    (tmp_path / "grid.dyr").write_text(ROUND_ROTOR)
    fast, slow = (swing(path, engine).data.truth.sel(state="omega").values for engine in ("fast", "andes"))
    assert np.abs(fast - slow).max() < 1e-5 < np.ptp(fast) / 50


def test_stored_voltages_of_another_grid_are_no_obstacle(tmp_path):
    case = cosim.load_case(edited(tmp_path, "apostrophe", ("230,1,1,1,1,1,0", "230,1,1,1,1,0.4,170")))
    assert abs(case.initial.voltage[1]) == pytest.approx(0.9886, abs=1e-4)


@pytest.mark.skipif(not SHARED.is_dir(), reason="the PSS/E samples are absent")
def test_dc_lines_of_a_solved_sample_follow_from_their_data(tmp_path):
    """With its stored angles taken away, the converters' own equations must give PSS/E's powers."""
    path = SHARED / "samples/psse/v35_change_flag/IEEE_14_v35_3_nudox.raw"
    stored = cosim.load_case(path, skip_unsupported=True)
    lines = [line.split(",") for line in path.read_text().split("\n")]
    flat = [
        [*f[:8], "0", *f[9:]] if len(f) == 13 and f[1].startswith("'") and "." in f[2] else f for f in lines
    ]
    (tmp_path / "flat.raw").write_text("\n".join(map(",".join, flat)))
    case = cosim.load_case(tmp_path / "flat.raw", skip_unsupported=True)
    assert noted(case, "estimated") and not noted(case, "as stored")
    assert 100 * case.schedule.load.real == pytest.approx(100 * stored.schedule.load.real, abs=0.25)
