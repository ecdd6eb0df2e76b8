"""A wind turbine's drive train, rotor and controls, wired to an inverter: against closed forms."""

import numpy as np
import pytest
from bench import FIRST_UNIT, LOAD_BUS, bench, run, shaking, signals, typical, unit_with
from scipy.integrate import cumulative_trapezoid

import cosim

DIP = [cosim.Fault(bus=LOAD_BUS, at=0.1, duration=0.1, reactance=0.05)]
FINE = {"buses": [1], "rate": 200}
STIFF = {"gen1.D": 1e6, "gen1.H": 1e5}


def with_shaft(flag=0, **changes):
    return unit_with("REECA1", PFLAG=flag) | {"WTDTA1": typical("WTDTA1", **changes)}


@pytest.mark.parametrize("share", [0.85, 0])
def test_the_masses_and_the_shaft_store_the_energy_that_the_grid_does_not_take(share):
    own = signals(run(bench(with_shaft(DAMP=0, Dshaft=0, Htfrac=share)), DIP, duration=1.0, pmu=FINE))
    turbine, generator = 5 * share, 5 * (1 - share)
    stored = generator * own["wg"] ** 2 + turbine * (own["wg"] + own["shaft_speed"]) ** 2
    if share:
        stored += own["shaft_torque"] ** 2 / (4 * turbine * generator / 5 * (2 * np.pi * 1.8) ** 2)
    given = cumulative_trapezoid(0.75 - own["pe"], own.index, initial=0)
    assert given.max() > 0.05
    np.testing.assert_allclose(stored - stored.iloc[0], given, atol=0.002)


def test_the_shaft_rings_at_its_frequency_and_pflag_passes_that_to_the_grid():
    case = cosim.load_case(bench(with_shaft(0, Dshaft=0), with_shaft(1, Dshaft=0)), overrides=STIFF)
    result = run(case, DIP, duration=8.0, pmu=FINE)
    plain, following = (signals(result, unit).loc[3:] for unit in (FIRST_UNIT, FIRST_UNIT + 1))
    crossings = plain.index[1:][np.diff(np.sign(plain["shaft_speed"])) != 0]
    assert 0.5 / np.diff(crossings).mean() == pytest.approx(1.8, rel=1e-3)
    assert np.ptp(plain["order"]) < 1e-9 and np.ptp(following["order"]) > 0.005
    lagging = following["order"] + 0.02 * np.gradient(following["order"], 0.005)
    np.testing.assert_allclose(lagging, 0.75 * following["wg"], atol=2e-4)


@pytest.mark.parametrize("plant", [{}, {"REPCA1": typical("REPCA1")}])
def test_a_curtailed_turbine_settles_on_its_curve_at_the_pitch_that_spills_the_rest(plant):
    unit = unit_with("WTTQA1", Twref=5) | {"WTDTA1": typical("WTDTA1", DAMP=0)} | plant
    case = cosim.load_case(bench(unit, mva=300), overrides=STIFF)
    command = [cosim.PowerSetpoint(bus=FIRST_UNIT, at=0.0, value=-0.75)]
    first, last = signals(run(case, command, duration=150, pmu={"buses": [1], "rate": 1})).iloc[[0, -1]].iloc
    assert (first["wg"], first["pitch"]) == pytest.approx((0.86 + 0.14 * 0.75, 5))
    assert (last["pe"], last["wg"]) == pytest.approx((0.5, 0.79), abs=1e-4)
    assert 0.007 * last["pitch"] * (last["pitch"] - 5) == pytest.approx(0.25, abs=1e-3)


def test_with_no_drive_train_the_speed_is_held_and_a_note_says_so():
    whole = unit_with("WTARA1") | {"REECA1": typical("REECA1", PFLAG=1)}
    unit = {name: values for name, values in whole.items() if name not in ("REECB1", "WTDTA1")}
    case = bench(unit, unit | {"WTDTA1": typical("WTDTA1", H=1e9)})
    result = run(case, shaking(case))
    without, heavy = signals(result), signals(result, FIRST_UNIT + 1)
    np.testing.assert_allclose(without, heavy[without.columns], atol=1e-6)
    noted = [note.partition(":")[0] for note in result.notes if "no drive train" in note]
    assert noted == ["gen11, REECA1", "gen11, WTARA1"] and "gen12" not in " ".join(result.notes)


def test_a_turbine_needs_an_electrical_control():
    case = bench({name: typical(name) for name in ("REGCA1", "WTTQA1")})
    assert any("WTTQA1" in note and "has no electrical control" in note for note in case.notes)
