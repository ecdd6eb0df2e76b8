"""The library against the traces of PSS/E and of OpenIPSL."""

import numpy as np
import pandas as pd
import pytest
from common import SHARED, long_cases
from playback import machine_wires, play

import cosim

PSSE, OPENIPSL = SHARED / "samples" / "psse" / "traces", SHARED / "samples" / "openipsl"
pytestmark = pytest.mark.skipif(not PSSE.is_dir(), reason="the other tools' traces are absent")

ANGLE, VOLTS = 0.1, 0.0005  # degrees and pu
FOUR_BUSES = {f"V{bus}": bus for bus in (1, 2, 3, 4)}
# Each trace's columns, by position.
TRACES = {
    **dict.fromkeys(("gencls", "genrou_unsaturated", "genroe", "gensal", "gensae"), {"delta": 1}),
    **dict.fromkeys(("tgov1", "gast"), {"delta": 1, "efd": 2}),
    "esac1a": {"delta": 1, "V102": 2},
    "hygov": {"V102": 1, "delta": 2, "slip": 3},
    "sexs": {"V102": 1, "efd": 6},
    "ieeest": {"efd": 1, "V102": 2},
    "exst1": FOUR_BUSES | {"slip": 5, "efd": 6},
    "exac1": FOUR_BUSES | {"slip": 5, "ve": 6},
    "esst1a": {"V2": 1, "omega": 3, "efd": 4},
    "pss2a": {"pe": 1, "V1": 2, "omega": 3},
}


def psse_errors(name, engine):
    line, unit = ("1-4", "gen2") if "V2" in TRACES[name] else ("101-102", "gen102")
    events = [cosim.LineTrip(line=line, at=1.0)]
    if name == "pss2a":  # Vref steps to 1.04691 from V + Efd/K = 1.02153
        unit, events = "gen1", [cosim.VoltageSetpoint(bus=1, at=1.0, value=0.02538)]
    keys = {"events": events, "estimators": [], "record": [f"{unit}.*"], "engine": engine, "duration": 10.0}
    data = cosim.run(
        cosim.Scenario(case=PSSE / name / "case.raw", dynamics=PSSE / name / "case.dyr", **keys)
    ).data
    data = data.isel(
        time=abs(data.time - 1) > 1e-6
    )  # a trace has both sides of the switching at that instant
    trace, errors = np.loadtxt(PSSE / name / "trace.csv", delimiter=","), {}
    for quantity, column in TRACES[name].items():
        if quantity[0] == "V":
            ours = data.vm.sel(bus=int(quantity[1:])).values
        else:
            ours = data.signal.sel(signal_name=f"{unit}.{quantity.replace('slip', 'omega')}").values
            ours = np.degrees(ours) if quantity == "delta" else ours - (quantity == "slip")
        theirs = np.interp(data.time, trace[:, 0], trace[:, column])
        errors[quantity] = np.abs(ours - theirs).max() / (1 if quantity[0] in "Vd" else np.ptp(theirs))
    return errors


@pytest.mark.parametrize(("name", "engine"), long_cases(TRACES, ("gensal", "gast", "exac1")))
def test_psse(name, engine):
    errors = psse_errors(name, engine)
    print(name, engine, {quantity: f"{error:.2g}" for quantity, error in errors.items()})
    for quantity, error in errors.items():
        assert error < {"V": VOLTS, "d": ANGLE}.get(quantity[0], 0.05), quantity  # the others: of their range


def values(text):
    return {name: float(value) for name, value in (pair.split("=") for pair in text.split())}


# The parameters of PowerDynamics.jl's tests, which made these traces.
ROUND_1 = values(
    "Td10=5 Td20=.07 Tq10=.9 Tq20=.09 H=4.28 xd=1.84 xq=1.75 xd1=.41 xq1=.6 xd2=.2 xl=.12 S10=.11 S12=.39"
)
ROUND_2 = values(
    "Td10=5 Td20=.05 Tq10=.7 Tq20=.1 H=4 xd=1.41 xq=1.35 xd1=.3 xq1=.6 xd2=.2 xl=.12 S10=.1 S12=.5"
)
CONTROLS = {
    "ESST1A": "VOS=1 TR=.1 VIMAX=.3 VIMIN=-.3 TC=2 TB=10 TC1=.08 TB1=.083 KA=300 TA=.1 VAMAX=7 VAMIN=-7 VRMAX=5.2 "
    "VRMIN=-5.2 KC=.38 KF=1 TF=1 KLR=1 ILR=0",
    "ESST4B": "TR=.3 KPR=2.97 KIR=2.97 VRMAX=1 VRMIN=-.87 TA=.01 KPM=1 KIM=.2 VMMAX=1 VMMIN=-.87 KG=.1 KP=6.73 KI=.1 "
    "VBMAX=8.41 KC=.1 XL=0 THETAP=0",
    "GGOV1": "Rselect=0 Flag=0 R=0 Tpelec=1 maxerr=.05 minerr=-.05 Kpgov=10 Kigov=2 Kdgov=0 Tdgov=1 Vmax=1 Vmin=.15 "
    "Tact=.5 Kturb=1.5 Wfnl=.2 Tb=.1 Tc=0 Teng=0 Tfload=3 Kpload=2 Kiload=.67 Ldref=1 Dm=0 Ropen=.1 Rclose=-.1 Kimw=0 "
    "Aset=.1 Ka=10 Ta=.1 Trate=0 db=0 Tsa=4 Tsb=5",
    "HYGOV": "R=.05 RT=.3 Tr=5 Tf=.05 Tg=.5 VELM=.02 GMAX=.415 GMIN=0 Tw=1.25 At=1.2 Dturb=.2 qNL=.08",
    "IEEEG1": "K=20 T1=.15 T2=0 T3=.2 UO=.1 UC=-.1 PMAX=.903 PMIN=0 T4=.25 K1=.25 T5=7.5 K3=.25 T6=.4 K5=.5 "
    "T7=9999 K7=0",
    "IEEET1": "TR=.02 KA=200 TA=.001 VRMAX=2 VRMIN=-2 KE=.1 TE=.55 KF=.06 TF=1 E1=2.85 SE1=.3 E2=3.8 SE2=.6",
    "SCRX": "TA_TB=.1 TB=1 K=100 TE=.005 EMIN=-10 EMAX=10 CSWITCH=0 RC_RFD=0",
}


def recording(name):
    table = pd.read_csv(OPENIPSL / f"{name}.csv.gz").dropna(axis=1, how="all")
    table.columns = [column.partition(".")[2] if column.startswith("gEN") else column for column in table]
    table["time"] += 1e-9 * table.groupby("time").cumcount()  # both sides of a switching have one stamp
    return table


def recorded_inputs(name, table, efd):
    wires = {"voltage": table["Vt"], "speed": 1 + table["w"]}
    if "XADIFD" in table:
        wires["field_current"] = table["XADIFD"]
    if name == "GGOV1":
        wires["electrical_power"] = table["P"]
    if machine := {"ESST1A": ("GENROE", ROUND_1), "ESST4B": ("GENROU", ROUND_2)}.get(name):
        wires |= machine_wires(*machine, table["time"], table["Vt"], table["P"] + 1j * table["Q"], efd)
    return wires


@pytest.mark.parametrize("name", CONTROLS)
def test_openipsl(name):
    """Two exciters need the field current, which was not recorded. Our machine gives it, from the terminals."""
    table = recording(name)
    output = table[
        next(column for column in table if column.upper().startswith((f"{name}.EFD", f"{name}.PMECH")))
    ]
    ours = play(name, values(CONTROLS[name]), table["time"], recorded_inputs(name, table, output), output[0])
    error = np.abs(ours - output).max() / np.ptp(output)
    print(name, f"{error:.2%} of the range, at {table['time'][np.abs(ours - output).argmax()]:.2f} s")
    assert error < 0.03
