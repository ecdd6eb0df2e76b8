"""The induction motor against its equivalent circuit, which is written here from the textbook."""

import numpy as np
import pytest
from common import fault, simulate
from feeder import on_feeder, signal, voltage
from scipy.optimize import brentq

import cosim

ONE_CAGE = {"RA": 0.03, "XA": 0.1, "XM": 3.0, "R1": 0.02, "X1": 0.15, "MBASE": 80, "H": 0.5}
TWO_CAGES = ONE_CAGE | {"R1": 0.06, "X1": 0.05, "R2": 0.02, "X2": 0.12}
MOTORS = {"one cage": ONE_CAGE, "side by side": TWO_CAGES | {"IT": 1}, "in series": TWO_CAGES | {"IT": 2}}
MOTOR = {"model": "CIM5BL", "bus": 2}


def parallel(*impedances):
    return 1 / sum(1 / z for z in impedances)


def circuit(m, slip, volts):
    """The power that it draws on 100 MVA, and its torque."""
    if "R2" not in m:
        rotor = m["R1"] / slip + 1j * m["X1"]
    elif m["IT"] == 1:
        rotor = parallel(m["R1"] / slip + 1j * m["X1"], m["R2"] / slip + 1j * m["X2"])
    else:
        rotor = 1j * m["X1"] + parallel(m["R1"] / slip, m["R2"] / slip + 1j * m["X2"])
    gap = parallel(1j * m["XM"], rotor)
    current = volts / (m["RA"] + 1j * m["XA"] + gap)
    return volts * current.conjugate() * m["MBASE"] / 100, abs(current) ** 2 * gap.real


def power(run):
    return -(signal(run, "bus2.motor.pe") + 1j * signal(run, "bus2.motor.qe"))


@pytest.mark.parametrize("engine", ["fast", "andes"])
@pytest.mark.parametrize("kind", MOTORS)
def test_it_settles_where_its_equivalent_circuit_says(tmp_path, kind, engine):
    """A reactor stays on its bus. The whole steady state is solved here, from the voltage at the start."""
    m, events = MOTORS[kind], [cosim.Fault(bus=2, at=0.1, duration=10, reactance=1.0)]
    run = on_feeder(
        tmp_path, devices=[MOTOR | m], events=events, record=["bus2.*"], duration=3, engine=engine
    )
    first, load = voltage(run).iloc[0], 0.6 + 0.3j
    slip = brentq(lambda s: circuit(m, s, first)[0].real - load.real, 1e-6, 0.05)
    drawn, torque = circuit(m, slip, first)
    source = first + 0.1j * (load / first).conjugate()

    def volts(s):
        admittance = circuit(m, s, 1.0)[0].conjugate() + (load - drawn).conjugate() / first**2 - 1j
        return abs(source / (1 + 0.1j * admittance))

    last = brentq(lambda s: circuit(m, s, volts(s))[1] - torque * ((1 - s) / (1 - slip)) ** 2, 1e-6, 0.05)
    speed = signal(run, "bus2.motor.speed")
    errors = [speed.iloc[0] - (1 - slip), speed.iloc[-1] - (1 - last), voltage(run).iloc[-1] - volts(last)]
    errors.append(power(run).iloc[-1] - circuit(m, last, volts(last))[0])
    print(kind, engine, np.abs(errors))
    assert last > 1.2 * slip and np.abs(errors).max() < 1e-5


@pytest.mark.parametrize("engine", ["fast", "andes"])
def test_a_long_fault_stalls_it_and_it_then_draws_its_locked_rotor_current(tmp_path, engine):
    keys = {"devices": [MOTOR | ONE_CAGE | {"D": 0}], "record": ["bus2.*"], "duration": 3, "engine": engine}
    run = on_feeder(tmp_path, events=[fault(2, duration=0.5)], stop_when_unstable=False, **keys)
    assert signal(run, "bus2.motor.speed").iloc[-1] == 0
    assert power(run).iloc[-1] == pytest.approx(circuit(ONE_CAGE, 1, voltage(run).iloc[-1])[0], abs=1e-4)


def test_in_a_bolted_fault_it_slows_as_its_load_alone_would_make_it(tmp_path):
    keys = {"devices": [MOTOR | ONE_CAGE | {"D": 0, "H": 2}], "record": ["bus2.*"], "duration": 1}
    run = on_feeder(tmp_path, events=[fault(2, duration=1)], stop_when_unstable=False, **keys)
    speed = signal(run, "bus2.motor.speed")
    torque = circuit(ONE_CAGE, 1 - speed.iloc[0], voltage(run).iloc[0])[1]
    assert (speed[0.5] - speed[1.0]) / 0.5 == pytest.approx(torque / (2 * 2), rel=1e-3)


@pytest.mark.parametrize(("cycles", "trips"), [(5, False), (7, True)])
def test_its_relay_trips_it_only_after_its_time(tmp_path, cycles, trips):
    motor, events = MOTOR | ONE_CAGE | {"VI": 0.6, "TI": 6, "TB": 12}, [fault(2, duration=cycles / 60)]
    drawn = power(on_feeder(tmp_path, devices=[motor], events=events, record=["bus2.*"], duration=2)).abs()
    assert drawn[0.38] > 0.5 and (drawn[0.44:] < 1e-9).all() == trips == (drawn[2.0] < 0.5)


def test_a_dyr_record_takes_the_load_that_it_names(tmp_path):
    record = "2 'CIM5BL' 2 2 .03 .1 3 .06 .05 .02 .12 1 0 1.2 0 80 0 .5 0 0 0 2 0 /"
    keys = {"events": [fault(2)], "record": ["bus2.*"], "duration": 1}
    from_file = on_feeder(tmp_path, [(20, 10), (60, 30)], record, **keys)
    by_key = on_feeder(tmp_path, [(80, 40)], devices=[MOTOR | MOTORS["in series"] | {"share": 0.75}], **keys)
    assert power(from_file).iloc[0].real == pytest.approx(0.6)
    np.testing.assert_allclose(from_file.data.signal, by_key.data.signal, atol=1e-9)


def test_a_share_of_every_load_can_be_a_motor_and_the_power_flow_stays():
    plain, run = simulate(), simulate(loads={"motor": 0.3}, record=["bus*.motor.pe"])
    np.testing.assert_allclose(run.data.vm, plain.data.vm, atol=1e-9)
    np.testing.assert_allclose(run.data.signal[-1], [-0.3 * 1.25, -0.3 * 0.9, -0.3 * 1.0], atol=1e-9)


def test_an_override_reaches_one_motor():
    keys = {"loads": {"motor": 0.3}, "record": ["bus*.motor.speed"], "events": [fault(7)], "estimators": []}
    usual, heavy = (simulate(overrides=o, **keys).data.signal.min("time") for o in ({}, {"bus5.motor.H": 7}))
    assert 1 - heavy[0] < 0.5 * (1 - usual[0]) and abs(heavy[1] - usual[1]) < 0.1 * (1 - usual[1])


def test_a_motor_on_a_dark_bus_draws_nothing_and_runs_down():
    events = [cosim.LineTrip(line=line, at=0.1) for line in ("4-5", "5-7")]
    run = simulate(loads={"motor": 0.3}, record=["bus5.*"], events=events, estimators=[])
    assert signal(run, "bus5.motor.pe").iloc[-1] == 0 and signal(run, "bus5.motor.speed").iloc[-1] < 0.8


def test_one_beyond_its_pull_out_torque_is_refused(tmp_path):
    with pytest.raises(cosim.InputError, match="bus2.motor.*pull-out torque"):
        on_feeder(tmp_path, devices=[MOTOR | ONE_CAGE | {"MBASE": 20}])
