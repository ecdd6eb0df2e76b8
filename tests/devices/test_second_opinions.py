"""The library against models that were written apart from it: stock ANDES, two by hand, and transfer functions."""

from dataclasses import replace
from functools import cache
from pathlib import Path

import numpy as np
import pytest
from bench import FIRST_UNIT, bench, run, shaking, signals, typical, unit_with
from common import edited_case, fault, simulate
from playback import frequency_response

import cosim
from cosim.devices.library import library
from cosim.reading.cases.catalogue import models, own_name

HERE = Path(__file__).parent
WIDE = {"VRMAX": 99, "VRMIN": -99}
# The values keep clear of what ANDES has wrong: see the manual's table of models.
STOCK = {
    "GENCLS": {},
    "GENROU": {},
    "ESDC2A": WIDE | {"TR": 0},
    "EXDC2": WIDE,
    "IEEEX1": WIDE,
    "IEEET1": {},
    "SEXS": {},
    "EXST1": WIDE,
    "ESST3A": {"KI": 0, "XL": 0, "KC": 0, "VBMAX": 99},
    "EXAC1": {"TR": 0},
    "EXAC2": {"TR": 0, "KL": 1, "VLR": 999, "VAMAX": 999, "VAMIN": -999},
    "EXAC4": WIDE,
    "TGOV1": {},
    "IEEEG1": {},
    "IEESGO": {},
    "GAST": {},
    "IEEEST": {},
    "ST2CUT": {},
}


def as_stock(device):
    if device.generator == 0 or device.model not in STOCK or device.role != ROLE_OF_UNIT[device.generator]:
        return device
    ours = {theirs: own_name(device.declared, theirs) for theirs in models()[device.model].params}
    values = {
        theirs: device.parameters[name] for theirs, name in ours.items() if name and "busr" not in theirs
    }
    if device.role == "machine":
        values |= {"M": 2 * device.parameters["H"], "Sn": device.mva}
    return replace(device, parameters=values, declared=None)


ROLE_OF_UNIT = {unit: library()[name].role for unit, name in enumerate(STOCK, 1)}


@cache
def ours_and_stock():
    case = bench(*(unit_with(name, **changes) for name, changes in STOCK.items()))
    stock = replace(case, devices=tuple(map(as_stock, case.devices)))
    assert sum(device.declared is None for device in stock.devices) == len(STOCK)
    return [run(each, shaking(case, depth=0.3), "andes", duration=2.5) for each in (case, stock)]


@pytest.mark.parametrize("name", STOCK)
def test_stock_andes_agrees(name):
    unit = 1 + list(STOCK).index(name)
    ours, stock = (signals(result, FIRST_UNIT + unit - 1) for result in ours_and_stock())
    for which in {"machine": ["id", "iq"], "exciter": ["efd"], "governor": ["tm"], "stabiliser": ["vs"]}[
        ROLE_OF_UNIT[unit]
    ]:
        error = np.abs(ours[which] - stock[which]).max() / np.ptp(ours[which])
        print(name, which, f"{error:.2%}")
        assert error < 0.01


def test_the_hand_written_unit_agrees(tmp_path):
    keys = {"TR": 0.03, "TB": 1.0, "TC": 0.4, "VRMAX": 3.5}
    ours = simulate(edited_case(tmp_path / "a", exciters=keys), events=[fault(7)], estimators=[]).data.truth
    theirs = edited_case(
        tmp_path / "b", machines={"model": "HandTwoAxis"}, exciters=keys | {"model": "HandDC1A"}
    )
    scenario = cosim.Scenario(case=theirs, events=[fault(7)], estimators=[], duration=1.0)
    result = cosim.run(scenario, models=list(HERE.glob("hand_written_*.py")))
    assert float(ours.sel(state="vr").max()) == 3.5
    np.testing.assert_allclose(result.data.truth[..., :5], ours[..., :5], atol=1e-3)
    np.testing.assert_allclose(result.data.truth[..., 7:], ours[..., 7:], atol=1e-4)
    assert "HandDC1A is a plain ANDES model. It runs as written, and we have not checked it." in result.notes


def test_esdc1a_is_dc1a_without_saturation():
    case = bench(unit_with("DC1A", sat_A=0, VRMAX=3), unit_with("ESDC1A", SE1=0, SE2=0, VRMAX=3))
    first, second = (signals(run(case, shaking(case)), bus) for bus in (FIRST_UNIT, FIRST_UNIT + 1))
    assert first["vr"].max() == 3
    np.testing.assert_allclose(second["efd"], first["efd"], atol=1e-12)


S = 2j * np.pi * np.array([0.02, 0.3, 1.0, 4.0])


def lead_lag(lead, lag):
    return (1 + S * lead) / (1 + S * lag)


def washout(time):
    return S * time / (1 + S * time) if time else 1


@pytest.mark.parametrize("name", ["PSS2A", "PSS2B"])
@pytest.mark.parametrize(("m", "n"), [(5, 1), (2, 4), (0, 1)])
def test_a_stabiliser_with_two_inputs_has_its_transfer_function(name, m, n):
    p = typical(name, M=m, N=n)
    ramp = ((1 + S * p["T8"]) / (1 + S * p["T9"]) ** m) ** n if m else 1
    tail = p["KS1"] * lead_lag(p["T1"], p["T2"]) * lead_lag(p["T3"], p["T4"])
    tail *= lead_lag(p.get("T10", 0), p.get("T11", 0))
    first = washout(p["TW1"]) * washout(p["TW2"]) / (1 + S * p["T6"])
    second = washout(p["TW3"]) * washout(p["TW4"]) * p["KS2"] / (1 + S * p["T7"])
    case = bench(unit_with(name, M=m, N=n))
    np.testing.assert_allclose(frequency_response(case, name, "speed", S), first * ramp * tail)
    np.testing.assert_allclose(
        frequency_response(case, name, "electrical_power", S),
        second * (p["KS3"] * ramp - 1) * tail,
        atol=1e-12,
    )


def test_stab2a_has_its_transfer_function():
    p = typical("STAB2A", K2=1.2, K5=0.8)
    expected = -((p["K2"] * washout(p["T2"])) ** 3) * (p["K3"] / (1 + S * p["T3"]) + p["K4"])
    found = frequency_response(bench(unit_with("STAB2A", **p)), "STAB2A", "electrical_power", S)
    np.testing.assert_allclose(found, expected * (p["K5"] / (1 + S * p["T5"])) ** 2)


@pytest.mark.parametrize("zeros", [(), ("TA",), ("TF2",), ("TA", "TF2", "TR")])
def test_ieeet2_has_its_transfer_function(zeros):
    p = typical("IEEET2", SE1=0, SE2=0, **dict.fromkeys(zeros, 0))
    regulator, feedback = p["KA"] / (1 + S * p["TA"]), S * p["KF"] / (1 + S * p["TF1"]) / (1 + S * p["TF2"])
    expected = -regulator / (1 + regulator * feedback) / (p["KE"] + S * p["TE"]) / (1 + S * p["TR"])
    found = frequency_response(bench(unit_with("IEEET2", **p)), "IEEET2", "voltage", S)
    np.testing.assert_allclose(found, expected)


@pytest.mark.parametrize("zeros", [(), ("A3", "A4"), ("A1", "A2"), ("A2", "A4"), ("A2", "A3", "A4", "A6")])
def test_ieeests_filter_with_stages_absent(zeros):
    p = typical("IEEEST", **dict.fromkeys(zeros, 0))
    expected = (
        np.polyval([p["A6"], p["A5"], 1], S)
        / np.polyval([p["A2"], p["A1"], 1], S)
        / np.polyval([p["A4"], p["A3"], 1], S)
    )
    expected *= p["KS"] * lead_lag(p["T1"], p["T2"]) * lead_lag(p["T3"], p["T4"]) * washout(p["T6"])
    np.testing.assert_allclose(
        frequency_response(bench(unit_with("IEEEST", **p)), "IEEEST", "speed", S), expected
    )


@pytest.mark.parametrize("mode", [2, 5, 6])
def test_a_stabiliser_measures_another_bus(mode):
    """With no dynamics of its own, it shows its input: the load bus's frequency, voltage or the rate of that."""
    plain = dict.fromkeys(("A1", "A2", "A3", "A4", "A5", "A6", "T1", "T2", "T3", "T4", "T5", "T6"), 0)
    case = bench(unit_with("IEEEST", MODE=mode, BUSR=2, KS=1e-3, **plain))
    result = run(case, [cosim.LoadStep(bus=2, at=0.1, factor=1.1)], pmu={"buses": [2], "rate": 200})
    voltage, frequency = (result.data.clean.sel(channel=f"bus2.{name}").values for name in ("vm", "freq"))
    expected = {2: frequency / 60 - 1, 5: voltage - voltage[0], 6: np.gradient(voltage, 0.005)}[mode]
    late = 0 if mode == 5 else 4  # frames: the meter's lag
    found = 1e3 * signals(result)["vs"].to_numpy()[100 + late :]
    np.testing.assert_allclose(found, expected[100:][: len(found)], atol=0.02 * np.abs(found).max())
