import shutil

import numpy as np
import pandas as pd
import pytest

from cosim.common.paths import bundled_cases
from cosim.errors import InputError
from cosim.grid.network.branches import MAX_BUSES
from cosim.reading.cases.load import load_case
from cosim.reading.cases.tables import read_case


@pytest.fixture
def folder(tmp_path):
    return shutil.copytree(bundled_cases()["ieee9"], tmp_path / "mine")


def table(folder, name):
    return pd.read_csv(folder / f"{name}.csv", dtype=str, keep_default_na=False)


def edit(folder, name, row, **cells):
    """Change cells, adding the row or the column if need be. None removes a column."""
    frame = table(folder, name)
    if row == len(frame):
        frame.loc[row] = frame.loc[row - 1]
    for column, value in cells.items():
        if value is None:
            del frame[column]
        else:
            frame.loc[row, column] = str(value)
    frame.to_csv(folder / f"{name}.csv", index=False)


@pytest.mark.parametrize(
    ("name", "row", "cells", "message"),
    [
        ("buses", 4, {"p_load_mw": "NaN"}, "line 6, column p_load_mw.*finite"),
        ("buses", 4, {"bus": 4}, "line 6, column bus.*also on line 5"),
        ("buses", 4, {"bus": 5.5}, "whole number"),
        ("buses", 0, {"type": "PV"}, "no bus is the slack"),
        ("buses", 0, {"type": "slak"}, "Did you mean slack"),
        ("buses", 1, {"type": "slack"}, "bus 1 is the slack already"),
        ("buses", 1, {"v_set_pu": ""}, "line 3, column v_set_pu.*empty"),
        ("buses", 1, {"v_set_pu": 18}, "per unit"),
        ("buses", 4, {"type": "PV", "v_set_pu": 1}, "bus 5 has no machine"),
        ("buses", 9, {"bus": 10}, "no branch joins bus 10"),
        ("branches", 0, {"x_pu": None, "xpu": 1}, "x_pu is missing.*xpu"),
        ("branches", 0, {"tap_side": None, "tapside": "to"}, "tap_side is missing.*tapside"),
        ("branches", 0, {"to_bus": 12}, "no bus 12. The nearest are 7, 8 and 9"),
        ("branches", 0, {"to_bus": 1}, "starts and ends"),
        ("branches", 0, {"x_pu": 0}, "impedance is zero"),
        ("branches", 0, {"tap": 0}, "1 for a line"),
        ("branches", 0, {"tap_side": "high"}, "from and to"),
        ("branches", 1, {"from_bus": 4, "to_bus": 1}, "line 2 has this branch too"),
        ("machines", 0, {"H": -1}, "column H"),
        ("machines", 0, {"Td10": 0}, "column Td10: must be above zero"),
        ("machines", 0, {"xd1": 1}, "exceeds xd"),
        ("machines", 1, {"gen": 1}, "also on line 2"),
        ("exciters", 0, {"gen": 7}, "no gen 7"),
        ("exciters", 0, {"bus": 2}, "gen 1 at bus 1"),
        ("exciters", 0, {"VRMIN": 6}, "exceeds VRMAX"),
        ("exciters", 0, {"TC": 1}, "needs a lag"),
        ("exciters", 0, {"SE2": 0.17}, "saturation disagree"),
        ("exciters", 0, {"sat_A": 0}, "saturation disagree"),
        ("exciters", 0, {"sat_A": "", "sat_B": "", "E2": 1.8}, "no curve"),
        ("exciters", 0, {"sat_A": None, "sat_B": None, "satA": 1}, "sat_A is missing.*satA"),
        ("governors", 0, {"R": 0}, "column R"),
        ("governors", 0, {"VMIN": 2}, "exceeds VMAX"),
    ],
)
def test_mistakes(folder, name, row, cells, message):
    edit(folder, name, row, **cells)
    with pytest.raises(InputError, match=f"{name}.csv.*{message}"):
        read_case(folder)


def test_missing_table_and_too_many_buses(folder):
    (folder / "buses.csv").write_text("bus\n" + "\n".join(map(str, range(MAX_BUSES + 1))))
    with pytest.raises(InputError, match=f"limit of {MAX_BUSES}"):
        read_case(folder)
    (folder / "buses.csv").rename(folder / "buses.xlsx")
    with pytest.raises(InputError, match="buses.csv is missing.*buses.xlsx"):
        read_case(folder)


def test_overloaded_case_does_not_converge(folder):
    edit(folder, "buses", 4, p_load_mw=9000)
    with pytest.raises(InputError, match="does not converge"):
        _ = read_case(folder).initial


def test_european_spreadsheet_with_controls_in_another_order(folder):
    edit(folder, "exciters", 0, KA=30)
    expected = read_case(folder)
    table(folder, "exciters")[::-1].to_csv(folder / "exciters.csv", index=False)
    table(folder, "governors")[::-1].to_csv(folder / "governors.csv", index=False)
    for path in folder.glob("*.csv"):
        pd.read_csv(path).to_csv(path, sep=";", decimal=",", encoding="utf-16", index=False)
    case = read_case(folder)
    np.testing.assert_array_equal(case.machines, expected.machines)
    np.testing.assert_array_equal(case.initial.states, expected.initial.states)


def test_two_units_on_their_own_bases_equal_one(folder):
    whole = load_case("ieee9")
    edit(folder, "machines", 2, mva_base=75, rating_mva=96)
    edit(folder, "machines", 3, gen="extra", mva_base=25, rating_mva=32)
    case = read_case(folder)
    assert case.generators[2:] == ("gen3", "gen3_2")
    np.testing.assert_allclose(case.initial.power[2:], whole.initial.power[2] * np.array([0.75, 0.25]))
    np.testing.assert_allclose(case.initial.states[2:, :5], whole.initial.states[[2, 2], :5])
    assert case.machines["H"][2:].sum() == pytest.approx(3.01)
    assert case.machines["exciter"].tolist() == case.machines["governor"].tolist() == [1, 1, 1, 0]


def test_governor_is_put_on_the_system_base():
    unit = load_case("ieee9").machines[1]
    assert (unit["R"], unit["VMAX"], unit["T3"]) == pytest.approx((0.05 / 1.92, 1.92, 7.2))


@pytest.mark.parametrize(("side", "ratios"), [("from", (1.05, 1)), ("to", (1, 1.05))])
def test_tap_side(folder, side, ratios):
    edit(folder, "branches", 0, tap=1.05, tap_side=side)
    matrix, series = read_case(folder).network.admittance(), 1 / 0.0576j
    assert matrix[0, 0] == pytest.approx(series / ratios[0] ** 2)
    assert matrix[0, 3] == pytest.approx(-series / 1.05)


def test_saturation_from_two_points(folder):
    edit(folder, "exciters", 0, sat_A="", sat_B="")
    edit(folder, "exciters", 1, sat_A="", sat_B="", SE1=0, SE2=0)
    machines = read_case(folder).machines
    assert (machines["sat_A"][0], machines["sat_B"][0]) == pytest.approx((0.0039, 1.555), rel=1e-4)
    assert machines["sat_A"][1] == 0


def test_infinite_bus(folder):
    edit(folder, "machines", 0, H=0, Td10=0, xd="")
    case = read_case(folder)
    unit = case.machines[0]
    assert case.infinite.tolist() == [True, False, False]
    assert unit["xd"] == unit["xq"] == unit["xq1"] == 0.0608
    assert unit["exciter"] == unit["governor"] == 0
    assert "infinite bus" in case.notes[0]


def test_other_models_become_devices(folder):
    edit(folder, "machines", 1, model="GENCLS", mva_base=200, xd="", xq="", xq1="", Td10="", Tq10="")
    edit(folder, "exciters", 0, model="EXST1", KC=0.2)
    edit(folder, "governors", 2, model="IEEEG1", K=20)
    case = read_case(folder)
    machine, exciter, governor = (
        case.device(1, "machine"),
        case.device(0, "exciter"),
        case.device(2, "governor"),
    )
    assert [device.model for device in (machine, exciter, governor)] == ["GENCLS", "EXST1", "IEEEG1"]
    assert (machine.parameters, machine.mva) == (
        {"H": 6.4, "D": 0, "ra": 0, "xd1": 0.1198, "BYSPEED": 0},
        200,
    )
    assert (exciter.parameters["KC"], governor.parameters["K"], governor.mva) == (0.2, 20, 128)
    assert any("does not give all of IEEEG1, so it takes ANDES's defaults" in note for note in case.notes)
    assert case.machines["exciter"].tolist() == [0, 0, 1] and "GENCLS has no field winding" in str(case.notes)
    assert case.machines["governor"].tolist() == [1, 1, 0]


def test_what_is_not_read_is_noted(folder):
    (folder / "governors.csv").rename(folder / "governor.csv")
    edit(folder, "branches", 0, status=0)
    case = read_case(folder)
    assert not case.machines["governor"].any()
    assert "governor.csv is not read" in case.notes[0] and "status" in case.notes[1]


def test_column_names_typed_as_words(folder):
    for name in ("buses", "branches", "machines", "exciters", "governors"):
        frame = table(folder, name).rename(columns=lambda column: column.replace("_", " ").title())
        frame.to_csv(folder / f"{name}.csv", index=False)
    np.testing.assert_array_equal(read_case(folder).machines, load_case("ieee9").machines)


def test_frequency(folder):
    (folder / "case.toml").write_text("frequency = 50")
    case = read_case(folder)
    assert (case.frequency, case.machines["omega0"][0]) == pytest.approx((50, 100 * np.pi))
    for text in ("frequency = nan", "frequency = true", "frequncy = 50"):
        (folder / "case.toml").write_text(text)
        with pytest.raises(InputError, match="case.toml.*frequency"):
            read_case(folder)
