"""The compensator, the tap changer and the over-excitation limiter, against closed forms and PSS/E."""

import numpy as np
import pytest
from common import SHARED, exhaustive, simulate
from feeder import LEAKAGE, SOURCE, feeder, on_feeder, signal, voltage
from scipy.optimize import brentq

import cosim

both_engines = pytest.mark.parametrize("engine", ["fast", "andes"])
TRACE = SHARED / "samples" / "psse" / "traces" / "csvgn1"
LOAD = 0.6 + 0.3j
SVC = {"model": "CSVGN1", "bus": 2, "K": 20, "CBASE": 30}
TAPS = {"model": "OLTC", "line": "1-2", "DELAY": 0.5, "NEXT": 0.2, "BAND": 0.008}


def feeder_voltage(first, factor, susceptance=0.0, ratio=1.0):
    """With the load's admittance times `factor`. The ratio is on the side of the source."""
    source = abs(first + 1j * (SOURCE + LEAKAGE) * (LOAD / first).conjugate())
    admittance = factor * LOAD.conjugate() / first**2 + 1j * susceptance
    return abs(source / ratio / (1 + 1j * (SOURCE / ratio**2 + LEAKAGE) * admittance))


def step(factor, at=0.1):
    return cosim.LoadStep(bus=2, at=at, factor=factor)


@both_engines
@pytest.mark.parametrize("factor", [1.5, 3.0])
def test_a_compensator_settles_on_its_slope_or_as_a_capacitor(tmp_path, engine, factor):
    volts = voltage(on_feeder(tmp_path, devices=[SVC], events=[step(factor)], duration=3, engine=engine))
    first = volts.iloc[0]

    def susceptance(v):
        return min(0.6 * 20 * (first - v), 0.3)

    last = brentq(lambda v: feeder_voltage(first, factor, susceptance(v)) - v, 0.5, 1.2)
    assert (susceptance(last) == 0.3) == (factor == 3.0)
    assert volts.iloc[-1] == pytest.approx(last, abs=1e-6)


@both_engines
@pytest.mark.skipif(not TRACE.is_dir(), reason="PSS/E's trace is absent")
def test_the_compensator_follows_psse(engine):
    svc = {"model": "CSVGN1", "bus": 3, "K": 20, "T1": 0, "T2": 1, "T3": 0.154833, "T4": 1, "T5": 0.005167}
    keys = {"devices": [svc | {"RMIN": 0, "VMAX": 1, "VMIN": 0, "CBASE": 60, "mva": 500}], "estimators": []}
    keys |= {"events": [step(400 / 455, at=0.005)], "duration": 0.07, "pmu": {"rate": 240}, "engine": engine}
    data = cosim.run(cosim.Scenario(case=TRACE / "case.raw", dynamics=TRACE / "case.dyr", **keys)).data
    trace = np.loadtxt(TRACE / "trace.csv", delimiter=",")
    errors = [data.vm.sel(bus=bus) - np.interp(data.time, trace[:, 0], trace[:, bus]) for bus in (1, 2, 3)]
    print(engine, np.abs(errors).max(axis=1))
    assert np.abs(errors).max() < 0.001 < 0.2 * np.ptp(trace[:, 3])


def test_a_compensator_can_hold_a_voltage_from_the_start(tmp_path):
    run = on_feeder(tmp_path, devices=[SVC | {"voltage": 1.04}], record=["bus2.svc.qe"], duration=1)
    np.testing.assert_allclose(voltage(run), 1.04, atol=1e-9)
    angle = np.arcsin(0.6 * LEAKAGE / (1.05 * 1.04))
    needed = 0.3 - (1.05 * 1.04 * np.cos(angle) - 1.04**2) / LEAKAGE
    np.testing.assert_allclose(0.6 * signal(run, "bus2.svc.qe"), needed, atol=1e-8)


def test_a_dyr_record_makes_a_generator_a_compensator(tmp_path):
    keys = feeder(tmp_path, records="2 'CSVGN1' 1 20 0 0 0.15 0 0.02 0 1 0 30 /")
    raw = keys["case"].read_text().replace("'LOAD',20,1", "'LOAD',20,2")
    keys["case"].write_text(raw.replace(f",{SOURCE}\n", f",{SOURCE}\n2,'1',0,0,1e5,-1e5,1.04,0,60,0,1\n"))
    common = {"events": [step(1.2)], "duration": 1, "engine": "fast"}
    read = voltage(cosim.run(cosim.Scenario(**keys, **common)))
    added = voltage(on_feeder(tmp_path, devices=[SVC | {"voltage": 1.04}], **common))
    assert np.ptp(read) > 0.005
    np.testing.assert_allclose(read, added, atol=1e-8)


def test_a_compensator_beyond_its_range_is_refused(tmp_path):
    with pytest.raises(cosim.InputError, match="bus2.svc.*CBASE = 30.*more Mvar than its range"):
        on_feeder(tmp_path, devices=[SVC | {"voltage": 1.1}])


@both_engines
def test_taps_move_after_their_delays_until_the_voltage_is_in_its_band(tmp_path, engine):
    run = on_feeder(tmp_path, devices=[TAPS], events=[step(2)], record=["line*"], duration=2, engine=engine)
    ratio, volts = signal(run, "line1-2.oltc.ratio"), voltage(run)
    first, moves = volts.iloc[0], ratio.index[ratio.diff().abs() > 1e-9]
    needed = next(k for k in range(15) if feeder_voltage(first, 2, ratio=1 - 0.01 * k) > first - 0.008)
    assert needed > 2 and len(moves) == needed
    np.testing.assert_allclose(moves, 0.6 + 0.2 * np.arange(needed), atol=0.021)
    np.testing.assert_allclose(
        volts[0.1:], [feeder_voltage(first, 2, ratio=r) for r in ratio[0.1:]], atol=1e-6
    )


def test_a_tap_stops_at_the_end_of_its_range(tmp_path):
    run = on_feeder(tmp_path, devices=[TAPS | {"RMIN": 0.98}], events=[step(3)], record=["line*"], duration=2)
    assert signal(run, "line1-2.oltc.ratio").min() == pytest.approx(0.98)


def test_a_dip_that_is_shorter_than_the_delay_moves_nothing(tmp_path):
    events = [step(2), step(0.5, at=0.5), step(2, at=0.6), step(0.5, at=1.0)]
    run = on_feeder(tmp_path, devices=[TAPS], events=events, record=["line*"], duration=2)
    assert (signal(run, "line1-2.oltc.ratio") == 1).all()


def test_taps_move_alike_in_a_whole_run_and_frame_by_frame(tmp_path):
    scenario = cosim.Scenario(**feeder(tmp_path), devices=[TAPS], events=[step(2)], duration=2, engine="fast")
    whole, simulation = cosim.run(scenario), cosim.Simulation(scenario)
    for _ in simulation:
        pass
    np.testing.assert_allclose(simulation.run().data.vm, whole.data.vm, atol=1e-12)


@pytest.mark.parametrize("engine", ["fast", exhaustive("andes")])
def test_the_limiter_waits_for_its_heat_and_then_holds_the_field_current(engine):
    limiter = {"model": "OEL", "generator": "gen2", "IFDLIM": 1.9, "HEAT": 0.5, "KI": 0.2}
    keys = {
        "devices": [limiter],
        "record": ["gen2.*"],
        "estimators": [],
        "engine": engine,
        "pmu": {"rate": 10},
    }
    run = simulate(events=[cosim.VoltageSetpoint(bus=2, at=0, value=0.08)], duration=16, **keys)
    current, cut = signal(run, "gen2.ifd"), -signal(run, "gen2.voel")
    heat = (current - 1.9).clip(lower=0).rolling(2).mean().cumsum() * 0.1
    assert cut.index[cut > 0][0] == pytest.approx(heat.index[heat > 0.5][0], abs=0.11)
    assert current.max() > 2 and current.iloc[-1] == pytest.approx(1.9, abs=0.01)
