"""What every model of the library must do. A new file in models/ is tested here with no further word."""

from contextlib import suppress
from functools import cache
from itertools import combinations

import numpy as np
import pytest
from bench import FIRST_UNIT, LOAD_BUS, bench, place, run, shaking, signals, typical, unit_with

import cosim
from cosim.devices.library import library
from cosim.devices.roles import BUS_ROLES, INVERTER_ROLES, WIND_ROLES
from cosim.devices.validity import parameters_in
from cosim.errors import InputError

every_model = pytest.mark.parametrize("name", library())
OUTPUTS = {"machine": ["delta", "vt"], "exciter": ["efd"], "governor": ["tm"], "stabiliser": ["vs"]}
OUTPUTS |= dict.fromkeys((*INVERTER_ROLES, *BUS_ROLES), ["pe", "qe"])
OUTPUTS |= dict.fromkeys(WIND_ROLES, ["pe", "wg"])
OUTPUTS |= {"limiter": ["voel"], "tap_changer": ["ratio"]}
COMMANDS = {"exciter": cosim.VoltageSetpoint, "governor": cosim.PowerSetpoint}

# Parameters that act only beside another value than the typical one.
ON_VOLTAGE = {"MODE": 5, "MODE2": 5}
ELECTRICAL = dict.fromkeys(("Tp", "QMax", "QMin"), {"PFFLAG": 1}) | {
    "Tiq": {"QFLAG": 0},
    "dPmax": {"dPmax": 0.1},
    "dbd1": {"Vup": 1.04, "dbd1": -0.005},
    "Iql1": {"Vup": 1.04, "dbd1": -0.005, "Iql1": -0.01},
}
HOT = {"IFDLIM": 2.2, "HEAT": 0.1}
QUICK_TAPS = {"DELAY": 0.2, "NEXT": 0.1}
NEEDS = {
    "REGCA1": dict.fromkeys(("Volim", "Khv"), {"Volim": 1.04})
    | {
        "Iolim": {"Volim": 1.04, "Khv": 20, "Iolim": 0.2},
        "Iqrmax": {"Iqrmax": 0.5},
        "Iqrmin": {"Iqrmin": -0.5},
    },
    "REECB1": ELECTRICAL,
    "REECA1": ELECTRICAL
    | {"Iqfrz": {"Thld": 0.1}, "Vbias": {"VFLAG": 0, "Vbias": 0.8}}
    | dict.fromkeys(("Thld2", "Vp1", "Ip1", "Vp2", "Ip2"), {"Thld2": 0.3, "Vup": 2, "Ip1": 0.1, "Ip2": 0.2})
    | dict.fromkeys(("Vq3", "Iq3", "Vq4", "Iq4"), {"Iq2": 0.4, "Iq3": 0.35, "Iq4": 0.3})
    | dict.fromkeys(("Vp4", "Ip4"), {"Ip3": 0.8, "Ip4": 0.75}),
    "REPCA1": dict.fromkeys(("Rc", "Xc"), {"VCFlag": 1})
    | {"femax": {"femax": 0.05}, "femin": {"femin": -0.05}},
    "GGOV1": {"Tdgov": {"Kdgov": 1.0}}
    | dict.fromkeys(("Tfload", "Kpload", "Kiload", "Tsa", "Tsb"), {"Ldref": 0.76})
    | dict.fromkeys(("Ka", "Ta"), {"Aset": 0.001}),
    "GAST": dict.fromkeys(("KT", "T3"), {"AT": 0.76}),
    "EXAC2": {"KL": {"VLR": 3.5}},
    "ESST1A": {"KC": {"VRMAX": 3}},
    "EXST1": {"KC": {"VRMAX": 3}},
    "ESAC6A": dict.fromkeys(("KH", "VHMAX", "TH", "TJ"), {"VFELIM": 2.0}),
    "SCRX": {"RC_RFD": {"K": 20000, "EMIN": -500}},
    "OEL": dict.fromkeys(("IFDLIM", "HEAT", "KI"), HOT) | {"VLOW": HOT | {"VLOW": 1e-4}},
    "CSVGN1": {"T2": {"T4": 0.5}},
    "CIM5BL": dict.fromkeys(("IT", "R2", "X2"), {"R2": 0.08, "X2": 0.06})
    | dict.fromkeys(("VI", "TI", "TB"), {"VI": 0.6, "TI": 2, "TB": 2})
    | {"MBASE": {"MBASE": 40}},
    "OLTC": dict.fromkeys(("VSET", "BAND", "STEP", "DELAY", "NEXT"), QUICK_TAPS)
    | {"RMIN": QUICK_TAPS | {"RMIN": 0.7, "VSET": 1.5, "STEP": 0.1}}
    | {"RMAX": QUICK_TAPS | {"VSET": 0.5, "STEP": 0.1}},
    "IEEEST": {"BUSR": {"MODE": 5}},
    "ST2CUT": dict.fromkeys(("BUSR", "BUSR2"), ON_VOLTAGE),
    "PSS2A": dict.fromkeys(("BUSR", "BUSR2"), ON_VOLTAGE) | {"N": {"M": 1}},
    "PSS2B": dict.fromkeys(("BUSR", "BUSR2"), ON_VOLTAGE) | {"N": {"M": 1}},
    "WTTQA1": {"TFLAG": {"TFLAG": 0}, "TRATE": {"TRATE": 90}},
}
NEEDS["CIM5AL"] = NEEDS["CIM5BL"]
# Those that act only beside another model, or from another voltage at the terminals.
BESIDE = {"Iqrmax": "REECB1", "Iqrmin": "REECB1", "Vbias": "REPCA1", "VOS": "IEEEST", "PFLAG": "WTDTA1"}
FIRST_VOLTAGE = {"Iqrmin": 0.96}


def role(name):
    return library()[name].role


def override(name, key):
    return f"{place(name)}.{name}.{key}" if place(name).startswith("gen") else f"{place(name)}.{key}"


def outputs(name, result):
    return signals(result, place(name))[OUTPUTS[role(name)]].to_numpy()


@every_model
def test_every_parameter_has_a_typical_value(name):
    parameters = library()[name].parameters
    assert [key for key, p in parameters.items() if p.typical is None and p.in_record] == [], "give these one"


@every_model
def test_it_rests_with_no_event_and_needs_no_note(name):
    result = run(bench(unit_with(name)), duration=10.0)
    assert np.ptp(result.data.signal.values, axis=0).max() < 1e-8
    assert [note for note in result.notes if name in note] == []


@every_model
def test_it_is_the_same_in_per_unit_at_100_and_900_mva(name):
    cases = [bench(unit_with(name), mva=mva) for mva in (100, 900)]
    small, large = (run(case, shaking(case)).data.signal.to_pandas() for case in cases)
    if role(name) == "load":  # it has no base but the system's
        large[[f"{place(name)}.pe", f"{place(name)}.qe"]] /= 9
    assert np.ptp(small.to_numpy(), axis=0).max() > 0.1
    np.testing.assert_allclose(large, small, atol=1e-7)


def harder(name):
    """For an inverter: dips of every depth, a high voltage, and a change of set-point."""
    if role(name) not in INVERTER_ROLES:
        return []
    dips = [
        cosim.Fault(bus=LOAD_BUS, at=0.35 * k, duration=0.15, reactance=x)
        for k, x in enumerate((0.2, 0.6, 0.01), 2)
    ]
    command = [cosim.PowerSetpoint(bus=FIRST_UNIT, at=at, value=v) for at, v in ((0.0, 0.1), (1.8, -0.5))]
    return [*dips, cosim.LoadStep(bus=LOAD_BUS, at=2.3, factor=0.01), *command * (name != "REGCA1")]


def results_with(name, key):
    """The result as a function of this parameter, and its usual value. An override must reach it."""
    unit = unit_with(name, **NEEDS.get(name, {}).get(key, {}))
    case = bench(unit | ({BESIDE[key]: typical(BESIDE[key])} if key in BESIDE else {}))
    start = {f"bus{FIRST_UNIT}.v_set_pu": FIRST_VOLTAGE[key]} if key in FIRST_VOLTAGE else {}
    drop = [cosim.VoltageSetpoint(bus=FIRST_UNIT, at=1.5, value=-0.2)] if role(name) == "exciter" else []

    def result(value):
        changed = cosim.load_case(case, overrides=start | {override(name, key): value})
        return outputs(name, run(changed, [*shaking(case), *drop, *harder(name)]))

    return result, case.device(case.unit_names.index(place(name)), role(name)).parameters[key]


def differ(first, second):
    return first.shape != second.shape or np.abs(first - second).max() > 1e-7


def acts(name, parameter):
    """Every value of a flag must give a result of its own."""
    result, value = results_with(name, parameter.name)
    if parameter.choices:
        return all(differ(*pair) for pair in combinations(map(result, parameter.choices), 2))
    others = [1.2 * value, 0.5 * value] if value else [0.05, -0.05, 1.05, 0.95]
    usual = result(value)
    for other in [LOAD_BUS] if parameter.is_bus else others:
        with suppress(InputError):
            if differ(result(other), usual):
                return True
    return False


def is_accounted_for(name, parameter):
    """An unused field must be in no equation, and have either its reason or a note that reaches the user."""
    diagram = library()[name].diagram
    if any(p is parameter for p in parameters_in(*diagram.rates.values(), *diagram.outputs.values())):
        return False
    if not parameter.note:
        return bool(parameter.harmless)
    case = cosim.load_case(bench(unit_with(name)), overrides={override(name, parameter.name): 1})
    return not parameter.harmless and any(
        f"{parameter.name} = 1: {parameter.note}" in note for note in case.initial.notes
    )


@every_model
def test_every_parameter_changes_some_result_or_is_declared_not_to(name):
    """Limits have their own test, below."""
    left_over = [
        key
        for key, parameter in library()[name].parameters.items()
        if not parameter.is_limit and not (acts if parameter.is_used else is_accounted_for)(name, parameter)
    ]
    assert left_over == [], (
        "if one acts only beside other values, give those in NEEDS. "
        "If it has no effect, declare it Unused, with why that is harmless or with a note."
    )


@pytest.mark.parametrize(
    "name", [name for name in library() if role(name) == "stabiliser" and "MODE" in typical(name)]
)
def test_every_input_of_a_stabiliser_acts(name):
    """The unit has no governor, so accelerating power is the opposite of electrical power."""
    found = {}
    for code in filter(None, library()[name].parameters["MODE"].choices):
        alone = {"MODE2": 0} if "MODE2" in typical(name) else {}
        case = bench(unit_with(name, MODE=code, **alone) | {"SEXS": typical("SEXS", K=1e-6)})  # an open loop
        found[code] = outputs(name, run(case, shaking(case, depth=50)[:1], duration=0.2))
    assert all(np.ptp(signal) > 1e-8 for signal in found.values())
    np.testing.assert_allclose(found[4], -found[3], atol=1e-3 * np.ptp(found[3]))


def limits(name):
    return [(name, key) for key, parameter in library()[name].parameters.items() if parameter.is_limit]


@pytest.mark.parametrize(("name", "key"), [pair for name in library() for pair in limits(name)])
def test_every_limit_can_be_reached_and_holds(name, key):
    """Put at the starting point, it leaves a push one way without effect. The other way is free if it has a partner."""
    partner, values = library()[name].parameters[key].partner, typical(name)
    inside = -50 if partner is None or values[key] > values[partner.name] else 50
    tight = dict.fromkeys([key, *([partner.name] if partner is not None else [])], inside)
    case = bench(unit_with(name, **tight))
    assert any(f"starts outside {key} of its {name}" in note for note in case.initial.notes)
    if role(name) in INVERTER_ROLES:
        case, loose = (
            bench(unit_with(name, **NEEDS.get(name, {}).get(key, {}) | own)) for own in (tight, {})
        )
        assert np.ptp(outputs(name, run(case)), axis=0).max() < 1e-9
        held, free = (outputs(name, run(each, [*shaking(each), *harder(name)])) for each in (case, loose))
        assert np.abs(held - free).max() > 1e-4
        return
    if key[:3] in ("VS1", "VS2"):  # it is on an input, which the washouts follow
        own = signals(run(case, shaking(case)))[{"1": "washout1", "2": "washout3"}[key[2]]]
        assert (-np.sign(inside) * own).max() < 1e-12 < own.abs().max()
        return
    if role(name) == "stabiliser":
        output = -np.sign(inside) * outputs(name, run(case, shaking(case)))
        assert output.max() < 1e-12 and (partner is None or output.min() < -1e-3)
        return

    def response(case, value):
        output = outputs(name, run(case, [COMMANDS[role(name)](bus=FIRST_UNIT, at=0.1, value=value)]))
        return np.abs(output - output[0]).max()

    push = -np.sign(inside) * 0.02
    if key == "VGMAX":  # it holds a feedback, so the output is the freer for it
        assert response(case, push) > 1.5 * response(bench(unit_with(name)), push)
    else:
        assert response(case, push) < 1e-8
        assert partner is None or response(case, -push) > 1e-3


@pytest.mark.parametrize("name", [name for name in library() if role(name) in COMMANDS])
@pytest.mark.parametrize("mva", [100, 900])
def test_set_points_act(name, mva):
    """The power that is asked for is delivered in full, once the grid's frequency is allowed for."""
    case = bench(unit_with(name), mva=mva)
    if role(name) == "exciter":
        voltage = signals(
            run(case, [cosim.VoltageSetpoint(bus=FIRST_UNIT, at=0.0, value=0.02)], duration=60)
        )["vt"]
        assert 0.012 < voltage.iloc[-1] - voltage.iloc[0] < 0.0201
        return
    stiff = cosim.load_case(
        case, overrides={"gen1.D": 1e4 * mva, "gen1.H": 1e3 * mva, "gen11.D": 0.1 * mva, "Tq10": 0.2}
    )
    command = cosim.PowerSetpoint(bus=FIRST_UNIT, at=0.0, value=-0.05 * mva / 100)
    power = signals(run(stiff, [command], duration=400, pmu={"buses": [1], "rate": 1}))["tm"]
    assert power.iloc[-1] - power.iloc[0] == pytest.approx(-0.05, abs=2e-4)


@pytest.mark.parametrize("name", [name for name in library() if role(name) == "exciter"])
def test_a_stabiliser_acts_as_a_set_point_does(name):
    """Its signal, played back as commands, has the same effect."""
    plain, stabilised = bench(unit_with(name)), bench(unit_with(name) | {"IEEEST": typical("IEEEST")})
    without, found = (signals(run(case, shaking(case)[:2], duration=1.0)) for case in (plain, stabilised))
    copied = [
        cosim.VoltageSetpoint(bus=FIRST_UNIT, at=t, value=vs)
        for t, vs in found["vs"].shift(-1).add(found["vs"]).div(2).dropna().items()
    ]
    commanded = signals(run(plain, [*shaking(plain)[:2], *copied], duration=1.0))
    assert (commanded - found)["eq1"].abs().max() < 0.15 * (without - found)["eq1"].abs().max()


@cache
def on_both_engines(kind):
    """All the models of one role on one grid, since the ANDES engine is slow."""
    names = [name for name in library() if role(name) == kind]
    case = bench(*map(unit_with, names), mva=300)
    command = cosim.PowerSetpoint if kind in WIND_ROLES else COMMANDS.get(kind)
    commands = [command(bus=FIRST_UNIT + k, at=1.0, value=0.05) for k in range(len(names)) if command]
    results = [run(case, [*shaking(case), *commands], engine, duration=2.5) for engine in ("fast", "andes")]
    return {
        name: [signals(result, place(name, FIRST_UNIT + k)) for result in results]
        for k, name in enumerate(names)
    }


@every_model
def test_the_engines_agree(name):
    fast, andes = on_both_engines(role(name))[name]
    errors = (fast - andes).abs().max()
    volts = 1e-3 if role(name) == "shunt" else 5e-4  # its loop rings fast for the trapezoidal rule's 5 ms
    assert np.ptp(andes[:0.09].to_numpy(), axis=0).max() < 1e-7
    assert errors.get("delta", 0) < 0.002 and errors.get("vt", 0) < volts
    assert (errors <= 0.03 * (fast.max() - fast.min()) + 1e-6).all(), errors


@every_model
def test_its_modes_predict_a_small_disturbance(name):
    """The swing of the rotor after a very short, shallow fault is made of the linear model's eigenvalues."""
    from scipy.linalg import expm

    from cosim.grid.linear import linearise

    case = bench(unit_with(name))
    linear = linearise(case)
    result = run(case, [cosim.Fault(bus=LOAD_BUS, at=0.02, duration=0.02, reactance=50)], duration=2.0)
    table = result.data.signal.to_pandas()
    moved = table[linear.names] - table[linear.names].iloc[0]
    scale = linear.scale
    predicted = expm(linear.a * 1.5) @ (moved.loc[0.5].to_numpy() * scale) / scale
    curved = 1e-5 * moved.columns.str.endswith("_real")  # the cosine of a small angle
    assert (np.abs(predicted - moved.loc[2.0]) <= 0.02 * moved.abs().max() + 1e-12 + curved).all()
