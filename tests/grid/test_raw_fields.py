"""The table of RAW fields says what the reader does: each field is changed in turn, in a file that has them all."""

import copy
from pathlib import Path

import numpy as np
import pytest

import cosim
from cosim.reading.cases.raw_fields import COLUMNS, HARMLESS, NOTED, USED, every_name, names, outcome
from cosim.reading.cases.raw_layout import SECTIONS


def row(kind, text):
    return kind, dict(pair.split("=") for pair in text.split())


def winding(table):
    return row("winding", f"WINDV=1.02 NOMV=225 ANG=2 COD=3 CONT=3 TAB={table}")


def bridge(bus):
    return row("converter", f"IP={bus} NB=2 ANMX=25 ANMN=15 RC=.5 XC=10 EBAS=230 TR=.9 TAP={1 + bus / 60}")


# Loads and ratios are off any solution, so that the notes on adjustments are made.
DEVICES = {
    "bus": [
        [row("bus", f"I={k} BASKV=230 IDE={kind} VM=1.01 VA={-k} GL=1 BL=1")]
        for k, kind in enumerate((3, 2, 1, 1, 2, 2, 2, 2, 1), 1)
    ],
    "load": [[row("load", "I=3 ID=1 STAT=1 PL=40 QL=5 IP=4 IQ=1 YP=3 YQ=1 DGENP=5 DGENQ=1 DGENF=1")]],
    "fixed shunt": [[row("fixed shunt", "I=3 STAT=1 GL=1 BL=5")]],
    "voltage droop": [[row("voltage droop", "NAME=D STAT=1 REGBUS=3")]],
    "generator": [
        [
            row(
                "generator",
                f"I={bus} ID=1 PG=20 QG=3 QT=90 QB=-90 VS=1.02 MBASE=100 ZX=.2 GTAP=1 STAT=1 {more}",
            )
        ]
        for bus, more in (
            (1, ""),
            (2, "RT=.01 XT=.1"),
            (5, "WMOD=3 WPF=.9"),
            (6, "IREG=9"),
            (7, "IREG=9"),
            (8, "DROOPNAME=D"),
            (1, "ID=2"),
        )
    ],
    "rating set": [[row("rating set", "NAME=R")]],
    "branch": [
        [row("branch", f"I={i} J={j} CKT={circuit} R=.01 X=.1 B=.02 STAT=1 MET=1")]
        for i, j, circuit in (
            (1, 2, 1),
            (1, 2, 2),
            (2, 3, 1),
            (3, 4, 1),
            (4, 5, 1),
            (6, 9, 1),
            (7, 9, 1),
            (8, 9, 1),
            (1, 9, 1),
        )
    ],
    "switching device": [[row("switching device", "I=3 J=4 CKT=2 X=.05 STAT=1")]],
    "transformer": [
        [
            row("transformer", f"I=1 J=3 K={k} CKT={circuit} CW=3 CZ=2 CM=1 MAG1=.001 MAG2=-.01 STAT=1"),
            row(
                "transformer impedance",
                "R1-2=.01 X1-2=.2 SBASE1-2=90 R2-3=.01 X2-3=.25 SBASE2-3=90 R3-1=.01 X3-1=.3 SBASE3-1=90",
            ),
            *(winding(int(n == 0)) for n in range(3 if k else 2)),
        ]
        for k, circuit in ((4, 1), (0, 1), (0, 2))
    ],
    "area": [[row("area", "AREA=1 ISW=1 PDES=10")]],
    "two-terminal DC line": [
        [row("two-terminal DC line", "NAME=A MDC=1 RDC=5 SETVL=20 VSCHD=500"), bridge(2), bridge(9)]
    ],
    "VSC DC line": [
        [
            row("VSC DC line", "NAME=B MDC=1 RDC=5"),
            row("VSC converter", "IBUS=3 TYPE=1 MODE=2 DCSET=300 ACSET=.9 ALOSS=100 BLOSS=1"),
            row("VSC converter", "IBUS=9 TYPE=2 MODE=1 DCSET=10 ACSET=1 ALOSS=100 MINLOSS=200"),
        ]
    ],
    "impedance correction": [[row("impedance correction", "I=1 T=-30 F=1.5 IMF=.1")]],
    "multi-terminal DC line": [
        [
            row("multi-terminal DC line", "NAME=C NCONV=4 NDCBS=1 NDCLN=1 MDC=1 VCONV=3 VCONVN=4"),
            *(
                row("multi-terminal converter", text)
                for text in (
                    "IB=3 SETVL=400 CNVCOD=1",
                    "IB=9 SETVL=5 CNVCOD=1",
                    "IB=4 SETVL=400 CNVCOD=-1",
                    "IB=2 SETVL=7 CNVCOD=-1",
                )
            ),
            row("DC bus", "IDC=1"),
            row("DC link", "IDC=1 JDC=2"),
        ]
    ],
    "multi-section line": [[row("multi-section line", "I=2 J=4 DUM1=3")]],
    "zone": [[row("zone", "ZONE=1")]],
    "transfer": [[row("transfer", "ARFROM=1 ARTO=2")]],
    "owner": [[row("owner", "OWNER=1")]],
    "FACTS device": [[row("FACTS device", "NAME=F I=3 J=4 MODE=1 PDES=5 QDES=1")]],
    "switched shunt": [[row("switched shunt", "I=4 MODSW=1 STAT=1 BINIT=5 RMIDNT=X")]],
    "GNE device": [[row("GNE device", "NAME=G MODEL=M NTERM=1,8,0,0,0\\n1")]],
    "induction machine": [[row("induction machine", "I=4 ID=1 STAT=1 PSET=3")]],
}
DYNAMICS = (
    "".join(f"{unit} 4 0 /\n" for unit in (*(f"{b} 'GENCLS' 1" for b in (1, 2, 5, 6, 7, 8)), "1 'GENCLS' 2"))
    + "3 'IEELBL' 1 1 0 0 1 0 0 0 0 1 0 0 1 0 0 /"
)


def contents(folder, version, devices):
    """The numbers of the case, and its notes; or the refusal."""

    def line(kind, values):
        text = ",".join(values.get(name, "0") for name in names(kind, version)).replace("\\n", "\n")
        return text + ",30,1.1" + ",0" * (version >= 34) if kind == "impedance correction" else text

    lines = [line(*devices["case"][0][0]), "", ""]
    for section in SECTIONS[version]:
        lines += [*(line(*each) for group in devices.get(section, ()) for each in group), "0 /"]
    (folder / "all.raw").write_text("\n".join(lines))
    (folder / "all.dyr").write_text(DYNAMICS)
    try:
        case = cosim.load_case(folder / "all.raw", skip_unsupported=True)
        network = [value for value in vars(case.network).values() if isinstance(value, np.ndarray)]
        start = case.initial.voltage, case.initial.power, case.reactive_range, case.rating, case.frequency
        parameters = [list(device.parameters.values()) for device in case.devices]
        return np.concatenate(
            [np.ravel(part) for part in (*network, *start, *parameters)]
        ).tobytes(), case.notes
    except cosim.InputError as error:
        return None, (str(error),)


def changed(devices, kind, name):
    """The file with that field changed, in each record that has it."""
    for section, groups in devices.items():
        for g, group in enumerate(groups):
            for k in (k for k, (own, _) in enumerate(group) if own == kind):
                edited = copy.deepcopy(devices)
                values = edited[section][g][k][1]
                old = values.get(name, "0")
                values[name] = {"0": "1", "1": "0" if name in ("STAT", "DGENF", "MDC") else "2"}.get(old) or (
                    f"{float(old) + 1:g}" if old.strip("-.").replace(".", "").isdigit() else "2"
                )
                if name == "CNVCOD":
                    values[name] = str(-int(old))
                yield edited


def test_no_field_is_left_over():
    outcomes = [outcome(kind, name)[0] for kind in COLUMNS for name in every_name(kind)]
    manual = (Path(__file__).parents[2] / "docs" / "grids.md").read_text(encoding="utf-8")
    for each in (USED, HARMLESS, NOTED):
        assert f"| {each.capitalize()} | {outcomes.count(each)} |" in manual
    with pytest.raises(KeyError):
        outcome("bus", "NEW")


@pytest.mark.parametrize("kind", COLUMNS)
def test_each_field_does_what_the_table_says(tmp_path, kind):
    for version in (36, 30):
        header = row("case", f"IC=0 SBASE=100 REV={version} BASFRQ=60")
        devices = DEVICES | {"case": [[header]]}
        numbers, notes = contents(tmp_path, version, devices)
        assert numbers, notes
        for name in (n for n in names(kind, version) if version == 36 or n not in names(kind, 36)):
            results = (contents(tmp_path, version, edited) for edited in changed(devices, kind, name))
            if outcome(kind, name)[0] == USED:
                assert any(result != (numbers, notes) for result in results), name
            else:
                assert next(results)[0] == numbers, name


def test_the_noted_fields_have_their_notes(tmp_path):
    devices = copy.deepcopy(DEVICES) | {"case": [[row("case", "SBASE=100 REV=36")]]}
    devices["branch"][0][0][1]["BP"] = "1"
    devices["zone"][0][0][1]["NAME"] = "Z,7"
    devices["substation"] = [[row("zone", "ZONE=1")]]
    notes = " ".join(contents(tmp_path, 36, devices)[1])
    for text in (
        *("droop controls D", "regulate bus 9", "tap controls", "area 1", "switched shunts at bus 4"),
        *("1-2 is marked as bypassed", "more fields than", "substations' nodes"),
        *("two-terminal DC line 20.0 MW", "VSC DC line 10.3 MW", "multi-terminal DC line 7.0 MW"),
        *("FACTS device 5.0 MW", "1 GNE device", "induction machine 3.0 MW"),
    ):
        assert text in notes
