"""The limits and flags that no trace reaches: each model alone, against its diagram stepped by other code."""

from itertools import product

import numpy as np
import pytest
import stepped
from bench import typical
from playback import integrate, started

from cosim.devices.kinds import KINDS

TIMES = np.arange(0, 4.001, 0.02)


def course(*corners):
    """Straight between these values, which are half a second apart. The last is held."""
    return lambda time: np.interp(time, 0.5 * np.arange(len(corners)), corners)


def pulses(first, *changes):
    """Each change is a time and a new value, which is reached in 4 ms."""
    times, values = [0], [first]
    for time, value in changes:
        times, values = [*times, time, time + 0.004], [*values, values[-1], value]
    return lambda time: np.interp(time, times, values)


def compare(name, diagram, values, inputs, within=0.012, wires=None):
    """The largest difference must be `within` this share of each output's range. Returns our outputs.

    What differs is mostly the 10 ms that our switches take, and falls tenfold with 1 ms.
    """
    wires = inputs | (wires or {})
    fleet = started(name, values, {key: float(each(0.0)) for key, each in wires.items()})
    outputs = [fleet.model.diagram.outputs[key] for key in KINDS[fleet.model.role].holds]
    ours = integrate(
        fleet, TIMES, lambda time, _: {key: each(time) for key, each in wires.items()}, outputs, step=0.004
    )
    theirs = stepped.stepped(diagram, values, inputs, TIMES)
    errors = np.abs(ours - theirs).max(axis=1) / np.maximum(np.ptp(theirs, axis=1), 1e-6)
    print(name, errors)
    assert errors.max() < within
    return ours


VOLTAGE = pulses(1.0, (0.2, 0.6), (0.8, 1.02), (1.6, 1.25), (2.8, 0.99))
EXCITED = {
    "voltage": VOLTAGE,
    "v_d": lambda time: 0.6 * VOLTAGE(time),
    "v_q": lambda time: 0.8 * VOLTAGE(time),
    "i_d": course(0.6, 1.8, 0.9, 0.2, 0.6),
    "i_q": course(0.5, 0.2, 0.7, 0.5),
    "field_current": course(2.0, 3.5, 2.5, 1.5, 1.0, 2.0),
    "field_voltage": course(2.0),
    "stabiliser": course(0, 0, 0, 0, 0, 0, 0.1, -0.1, 0),
}
LINEAR = {"SE1": 0, "SE2": 0, "KC": 0}
AC6A = LINEAR | {"VAMAX": 12, "VAMIN": -12, "VRMAX": 14, "VRMIN": -8, "VFELIM": 4}


@pytest.mark.parametrize(
    ("name", "changes"),
    [
        ("ESAC6A", AC6A | {"TB": 0.14, "TC": 0.9}),
        ("ESAC6A", AC6A | {"TB": 1.5, "TC": 0.3}),
        ("ESAC6A", AC6A | {"TB": 0.5, "TC": 0}),
        ("ESAC6A", AC6A | {"TB": 0, "TC": 0, "TR": 0, "TH": 0, "TJ": 0}),
        ("EXAC2", LINEAR | {"VLR": 4.5, "KL": 1, "KB": 10, "VRMAX": 20, "VRMIN": -15}),
        ("IEEET2", {"SE1": 0, "SE2": 0}),
        ("ESST3A", {"KC": 0, "VGMAX": 3}),
        ("ESST4B", {"KC": 0}),
        ("ESST4B", {"KC": 0, "VMMAX": 0.6, "VMMIN": -0.2, "KIM": 3, "TA": 0}),
        ("EXPIC1", LINEAR | {"VRMAX": 0.9, "EFDMAX": 4, "EFDMIN": -3}),
        ("EXPIC1", LINEAR | {"TE": 0, "KP": 0, "KI": 0, "VR1": 4, "VRMAX": 5, "TF2": 0}),
        ("ESST1A", {"VOS": 1, "VIMAX": 0.2, "VAMIN": -4}),
        ("ESST1A", {"VOS": 2, "VIMAX": 0.2, "VAMIN": -4}),
    ],
)
def test_an_exciter_through_its_limits(name, changes):
    inputs = EXCITED | ({} if name == "ESST1A" else {"stabiliser": course(0)})
    compare(
        name,
        getattr(stepped, name.lower()),
        typical(name, **changes),
        inputs,
        0.025 if name == "ESST4B" else 0.012,
    )


def test_a_dc_exciter_has_no_floor():
    inputs = EXCITED | {"stabiliser": course(0)}
    assert compare("ESDC2A", stepped.esdc2a, typical("ESDC2A", SE1=0, SE2=0), inputs).min() < -1


GOVERNED = {
    "speed": course(1, 0.99, 0.985, 0.985, 1.0, 1.012, 1.01, 0.995),
    "electrical_power": course(0.75, 0.9, 0.85, 0.7, 0.6, 0.75),
    "mechanical_power": course(0.75),
}
FREE = {"Aset": 1, "Ropen": 1, "Rclose": -1, "Ldref": 2}


@pytest.mark.parametrize(
    "changes",
    [
        *(FREE | {"Rselect": code, "Flag": code % 2, "Kdgov": 3, "Tdgov": 0.3} for code in (1, 0, -1, -2)),
        FREE | {"Ldref": 0.8, "Dm": -2, "Kdgov": 3, "Tfload": 0.5},
        FREE | {"Aset": 0.005, "Dm": 0.5},
        FREE | {"Kimw": 0.1, "Trate": 120, "db": 0.002, "maxerr": 0.008, "Teng": 0.1, "Tc": 0.05},
        {"Aset": 1, "Vmax": 0.8, "Vmin": 0.65, "Ropen": 0.05},
    ],
)
def test_ggov1_with_each_droop_and_each_limiter_in_charge(changes):
    compare("GGOV1", stepped.ggov1, typical("GGOV1", **changes), GOVERNED)


INVERTING = {
    "voltage": pulses(1.0, (0.4, 0.97), (1.0, 0.6), (1.4, 1.02), (2.4, 1.2), (2.7, 0.93)),
    "remote": pulses(1.03, (0.4, 1.01), (1.0, 0.65), (1.4, 1.04), (2.4, 1.1), (2.7, 1.02)),
    "electrical_power": course(0.8, 0.8, 0.6, 0.5, 0.9),
    "reactive_power": course(0.2, 0.25, 0.4, 0.1, 0.0, 0.2),
}
BUSES = {
    "v_real": INVERTING["voltage"],
    "BUSR.real": INVERTING["remote"],
    **dict.fromkeys(("v_imag", "BUSR.imag", "angle", "has_drive_train"), course(0)),
    "generator_speed": course(1),
}
NO_CURVES = {f"{part}{axis}{k}": 0 for part in "VI" for axis in "pq" for k in range(1, 5)} | {"Thld2": 0}


@pytest.mark.parametrize("name", ["REECA1", "REECB1"])
@pytest.mark.parametrize(
    ("power_factor", "outer", "closed", "priority"),
    [flags for flags in product((0, 1), repeat=4) if flags[:3] != (1, 0, 1) and flags[1:3] != (0, 0)],
)
def test_an_electrical_control_with_each_set_of_flags(name, power_factor, outer, closed, priority):
    flags = {"PFFLAG": power_factor, "VFLAG": outer, "QFLAG": closed, "PQFLAG": priority}
    values = typical(name, BUSR=2, dPmax=0.3, Kvi=10, **flags, **(NO_CURVES if name == "REECA1" else {}))
    orders = {
        "active_order": course(0.8, 0.8, 0.7, 0.7, 1.1),
        "reactive_order": course(0.2, 0.2, 0.3, 0.3, 0.6, 0.1) if outer else course(1.03, 1.03, 1.15, 1.0),
    }
    currents = {"active_current": course(0.8), "reactive_current": course(0.2)}
    compare(name, stepped.reec, values, INVERTING | orders, 0.04, BUSES | currents)


@pytest.mark.parametrize(("voltage", "compensated", "active"), [(1, 1, 1), (1, 0, 0), (0, 0, 1)])
def test_the_plant_control_with_each_set_of_flags(voltage, compensated, active):
    flags = {"RefFlag": voltage, "VCFlag": compensated, "Fflag": active}
    changes = {"Rc": 0.02, "Xc": 0.1, "dbd1": -0.005, "dbd2": 0.01, "Tft": 0.05, "Qmax": 0.3, "femax": 0.2}
    orders = {"active_order": course(0.8), "reactive_order": course(0.2)}
    compare("REPCA1", stepped.repca1, typical("REPCA1", **flags, **changes), INVERTING, wires=BUSES | orders)


TURNING = {
    "electrical_power": course(0.7, 0.7, 0.3, 0.1, 0.9, 0.75),
    "active_order": course(0.7, 0.8, 0.8, 0.5, 0.5, 0.9),
    "power_order": course(0.7, 0.7, 0.9, 0.9, 0.4, 0.8),
    "generator_speed": course(1, 1.05, 1.1, 1.0, 0.85, 0.9, 1),
    "turbine_speed": course(1, 1.02, 1.15, 1.15, 1.1, 0.9, 0.85, 0.9),
    "speed_reference": course(0.93, 0.93, 0.9),
    "dip": pulses(0, (0.2, 1), (0.7, 0)),
    "pitch": course(3),
}


@pytest.mark.parametrize(
    ("name", "changes"),
    [
        ("WTTQA1", {"Twref": 1, "Temax": 1, "Temin": 0.5}),
        ("WTTQA1", {"Twref": 1, "Temax": 1, "TFLAG": 0, "Kpp": 3, "Tp": 0, "TRATE": 120}),
        ("WTPTA1", {"TetaMin": 0, "TetaMax": 12}),
        ("WTPTA1", {"RTetaMax": 100, "RTetaMin": -100, "Kpw": 20, "Kcc": 0.5}),
    ],
)
def test_a_wind_turbines_control_through_its_limits(name, changes):
    compare(name, getattr(stepped, name.lower()), typical(name, **changes), TURNING)
