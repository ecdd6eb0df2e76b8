"""Every field of a RAW file: where each version keeps it, and what becomes of it.

The reader can get at a field only by a name that is `USED` here, and it makes its notes from the `NOTED` ones.
The names are those of PSS/E's headings, without the number of a winding or the letter of a converter.
"""

from __future__ import annotations

from dataclasses import dataclass
from functools import cache

from cosim.reading.cases.fields import Record

USED, HARMLESS, NOTED = "used", "harmless", "noted"


def _numbered(pattern: str, count: int) -> str:
    return " ".join(pattern.replace("#", str(k)) for k in range(1, count + 1))


_RATES, _OWNERS = _numbered("RATE#", 12), _numbered("O# F#", 4)
_STEPS, _SWITCHED_STEPS = _numbered("N# B#", 8), _numbered("S# N# B#", 8)
_UNIT = "MBASE ZR ZX RT XT GTAP STAT RMPCT PT PB"
_TAP = "RMA RMI VMA VMI NTP TAB CR CX CNXA"
_BRIDGE = "IP NB ANMX ANMN RC XC EBAS TR TAP TMX TMN STP IC"
_VSC = "IBUS TYPE MODE DCSET ACSET ALOSS BLOSS MINLOSS SMAX IMAX PWF MAXQ MINQ VSREG"
_FACTS = "NAME I J MODE PDES QDES VSET SHMX TRMX VTMN VTMX VSMX IMX LINX RMPCT OWNER SET1 SET2 VSREF FCREG"
_MOTOR = "H A B D E RA XA XM R1 X1 R2 X2 X3 E1 SE1 E2 SE2 IA1 IA2 XAMULT"

# The columns of each kind of line. A version has those of the latest one that is not after it.
COLUMNS: dict[str, dict[int, str]] = {
    "case": {30: "IC SBASE REV XFRRAT NXFRAT BASFRQ"},
    "bus": {
        30: "I NAME BASKV IDE GL BL AREA ZONE VM VA OWNER",
        31: "I NAME BASKV IDE AREA ZONE OWNER VM VA NVHI NVLO EVHI EVLO",
    },
    "load": {
        30: "I ID STAT AREA ZONE PL QL IP IQ YP YQ OWNER SCALE INTRPT",
        34: "I ID STAT AREA ZONE PL QL IP IQ YP YQ OWNER SCALE INTRPT DGENP DGENQ DGENF LOADTYPE",
    },
    "fixed shunt": {31: "I ID STAT GL BL"},
    "voltage droop": {36: "NAME STAT REGBUS QDB QMIN QMAX VDBLOW VDBHIGH VLOW VHIGH"},
    "generator": {
        30: f"I ID PG QG QT QB VS IREG {_UNIT} {_OWNERS} WMOD WPF",
        34: f"I ID PG QG QT QB VS IREG {_UNIT} {_OWNERS} WMOD WPF NREG",
        35: f"I ID PG QG QT QB VS IREG NREG {_UNIT} BASLOD {_OWNERS} WMOD WPF",
        36: f"I ID PG QG QT QB VS IREG NREG {_UNIT} BASLOD {_OWNERS} WMOD WPF DROOPNAME",
    },
    "rating set": {36: f"NAME DESCRIPTION {_RATES}"},
    "branch": {
        30: f"I J CKT R X B RATE1 RATE2 RATE3 GI BI GJ BJ STAT LEN {_OWNERS}",
        31: f"I J CKT R X B RATE1 RATE2 RATE3 GI BI GJ BJ STAT MET LEN {_OWNERS}",
        34: f"I J CKT R X B NAME {_RATES} GI BI GJ BJ STAT MET LEN {_OWNERS}",
        36: f"I J CKT R X B NAME {_RATES} GI BI GJ BJ STAT BP MET LEN {_OWNERS}",
    },
    "switching device": {
        34: f"I J CKT X {_RATES} STAT NSTAT MET STYPE NAME",
        36: "I J CKT X RSETNAM STAT NSTAT MET STYPE NAME",
    },
    "transformer": {
        30: f"I J K CKT CW CZ CM MAG1 MAG2 NMETR NAME STAT {_OWNERS} VECGRP",
        34: f"I J K CKT CW CZ CM MAG1 MAG2 NMETR NAME STAT {_OWNERS} VECGRP ZCOD",
    },
    "transformer impedance": {30: "R1-2 X1-2 SBASE1-2 R2-3 X2-3 SBASE2-3 R3-1 X3-1 SBASE3-1 VMSTAR ANSTAR"},
    "winding": {
        30: f"WINDV NOMV ANG RATE1 RATE2 RATE3 COD CONT {_TAP}",
        34: f"WINDV NOMV ANG {_RATES} COD CONT {_TAP} NOD",
        35: f"WINDV NOMV ANG {_RATES} COD CONT NOD {_TAP}",
    },
    "area": {30: "AREA ISW PDES PTOL NAME"},
    "two-terminal DC line": {30: "NAME MDC RDC SETVL VSCHD VCMOD RCOMP DELTI METER DCVMIN CCCITMX CCCACC"},
    "converter": {
        30: f"{_BRIDGE} IF IT ID XCAP",
        34: f"{_BRIDGE} IF IT ID XCAP ND",
        35: f"{_BRIDGE} ND IF IT ID XCAP",
    },
    "VSC DC line": {30: f"NAME MDC RDC {_OWNERS}"},
    "VSC converter": {30: f"{_VSC} RMPCT", 34: f"{_VSC} RMPCT NREG", 35: f"{_VSC} NREG RMPCT"},
    "impedance correction": {30: "I T F", 34: "I T F IMF"},  # and so on, for each point
    "multi-terminal DC line": {30: "NAME NCONV NDCBS NDCLN MDC VCONV VCMOD VCONVN"},
    "multi-terminal converter": {30: "IB N ANGMX ANGMN RC XC EBAS TR TAP TPMX TPMN TSTP SETVL DCPF MARG CNVCOD"},
    "DC bus": {30: "IDC IB AREA ZONE NAME IDC2 RGRND OWNER"},
    "DC link": {30: "IDC JDC DCCKT RDC LDC", 31: "IDC JDC DCCKT MET RDC LDC"},
    "multi-section line": {30: f"I J ID {_numbered('DUM#', 9)}", 31: f"I J ID MET {_numbered('DUM#', 9)}"},
    "zone": {30: "ZONE NAME"},
    "transfer": {30: "ARFROM ARTO TRID PTRAN"},
    "owner": {30: "OWNER NAME"},
    "FACTS device": {30: f"{_FACTS} MNAME", 34: f"{_FACTS} MNAME NREG", 35: f"{_FACTS} NREG MNAME"},
    "switched shunt": {
        30: f"I MODSW VSWHI VSWLO SWREG RMPCT RMIDNT BINIT {_STEPS}",
        32: f"I MODSW ADJM STAT VSWHI VSWLO SWREG RMPCT RMIDNT BINIT {_STEPS}",
        34: f"I MODSW ADJM STAT VSWHI VSWLO SWREG RMPCT RMIDNT BINIT {_STEPS} NREG",
        35: f"I ID MODSW ADJM STAT VSWHI VSWLO SWREG NREG RMPCT RMIDNT BINIT {_SWITCHED_STEPS}",
        36: f"I ID MODSW ADJM STAT VSWHI VSWLO SWREG NREG RMPCT RMIDNT BINIT NAME {_SWITCHED_STEPS}",
    },
    "GNE device": {31: "NAME MODEL NTERM"},  # and then its buses and its model's own data
    "induction machine": {33: f"I ID STAT SCODE DCODE AREA ZONE OWNER TCODE BCODE MBASE RATEKV PCODE PSET {_MOTOR}"},
}  # fmt: skip

_USED = {
    "case": "IC SBASE REV BASFRQ",
    "bus": "I BASKV IDE GL BL VM VA",
    "load": "I ID STAT PL QL IP IQ YP YQ DGENP DGENQ DGENF",
    "fixed shunt": "I STAT GL BL",
    "voltage droop": "NAME STAT",
    "generator": "I ID PG QG QT QB VS IREG MBASE ZR ZX RT XT GTAP STAT WMOD WPF DROOPNAME",
    "branch": "I J CKT R X B RATE1 GI BI GJ BJ STAT",
    "switching device": "I J CKT X RATE1 STAT",
    "transformer": "I J K CKT CW CZ CM MAG1 MAG2 STAT ZCOD",
    "transformer impedance": "R1-2 X1-2 SBASE1-2 R2-3 X2-3 SBASE2-3 R3-1 X3-1 SBASE3-1",
    "winding": "WINDV NOMV ANG RATE1 COD TAB",
    "two-terminal DC line": "MDC RDC SETVL VSCHD RCOMP",
    "converter": "IP NB RC XC EBAS TR TAP ANMN",
    "VSC DC line": "MDC RDC",
    "VSC converter": "IBUS TYPE MODE DCSET ACSET ALOSS BLOSS MINLOSS",
    "impedance correction": "I T F IMF",
    "multi-terminal DC line": "NCONV NDCBS NDCLN MDC VCONV VCONVN",
    "multi-terminal converter": "IB SETVL CNVCOD",
    "FACTS device": "I J MODE PDES QDES",
    "switched shunt": "I STAT BINIT",
    "GNE device": "NTERM",
    "induction machine": "I STAT PSET",
}

# These are harmless wherever they are not used.
_HARMLESS = {
    "a name or a label": "NAME ID DESCRIPTION LOADTYPE STYPE NSTAT LEN",
    "for accounting": f"AREA ZONE OWNER {_OWNERS} MET NMETR METER ARFROM ARTO TRID PTRAN",
    "a rating or a limit that is only monitored": f"{_RATES} RSETNAM XFRRAT NXFRAT NVHI NVLO EVHI EVLO PT PB",
    "for PSS/E's scaling and dispatch": "SCALE INTRPT BASLOD",
    "a node within a bus": "NREG NOD ND",
    "a first guess, which is worked out again": "VMSTAR ANSTAR",
    "a label, since ANG has the phase shift": "VECGRP",
}
_GROUPING = "it only groups branches, which are switched one by one here"


@dataclass(frozen=True)
class Remark:
    """The note that covers a line's other fields. It is made if the field `when` is one of `values`.

    An `adjustment` acts only while PSS/E solves a power flow. So it is noted only if the file is not solved.
    """

    text: str
    when: str = ""
    values: tuple[int, ...] | None = None  # by default, any but 0
    adjustment: bool = True
    subject: str = ""  # the fields that say which device it is; by default, the line in the file


REMARKS = {
    "voltage droop": Remark("the voltage droop controls {}", "REGBUS", subject="NAME"),
    "generator": Remark("the shares (RMPCT) of the plants that regulate bus {}"),  # made where several do
    "winding": Remark("the tap controls of the windings on line {}", "COD", (1, 2, 3, 4, 5)),
    "area": Remark("the interchange of area {}", "ISW", subject="AREA"),
    "switched shunt": Remark("the controls of the switched shunts at bus {}", "MODSW", subject="I"),
    "branch": Remark("Branch {} is marked as bypassed (BP = 1), but keeps its impedance.", "BP", (1,), False, "I J"),
}  # fmt: skip

# These are refused. Under `skip_unsupported` each is noted with the power that is kept in its place.
_NOT_SIMULATED = (
    *("two-terminal DC line", "converter", "VSC DC line", "VSC converter", "FACTS device", "GNE device"),
    *("multi-terminal DC line", "multi-terminal converter", "DC bus", "DC link", "induction machine"),
)
_REMARKED = {
    "voltage droop": "REGBUS QDB QMIN QMAX VDBLOW VDBHIGH VLOW VHIGH",
    "generator": "RMPCT",
    "winding": "CONT RMA RMI VMA VMI NTP CR CX CNXA",
    "area": "ISW PDES PTOL",
    "switched shunt": f"MODSW ADJM VSWHI VSWLO SWREG RMPCT RMIDNT {_SWITCHED_STEPS}",
    "branch": "BP",
}


def outcome(kind: str, name: str) -> tuple[str, str]:
    """USED, HARMLESS or NOTED, and the reason. A field that is none of these raises KeyError."""
    if name in _USED.get(kind, "").split():
        return USED, ""
    if name in _REMARKED.get(kind, "").split():
        return NOTED, "if the file is not solved" if REMARKS[kind].adjustment else "if it is set"
    if kind == "multi-section line":
        return HARMLESS, _GROUPING
    for reason, names in _HARMLESS.items():
        if name in names.split():
            return HARMLESS, reason
    if kind in _NOT_SIMULATED:
        return NOTED, "with its device, which is not simulated"
    raise KeyError(f"nothing says what becomes of {name} in a {kind} record")


def every_name(kind: str) -> list[str]:
    """In any version."""
    return list(dict.fromkeys(" ".join(COLUMNS[kind].values()).split()))


@cache
def names(kind: str, version: int) -> list[str]:
    since = [first for first in COLUMNS[kind] if first <= version]
    return COLUMNS[kind][max(since)].split() if since else []


@cache
def _used_columns(kind: str, version: int) -> dict[str, int | None]:
    own = names(kind, version)
    used = (name for name in every_name(kind) if outcome(kind, name)[0] == USED)
    return {name: own.index(name) if name in own else None for name in used}


def named(record: Record, kind: str, version: int) -> Record:
    """The record, with its used fields under their names."""
    return Record(record.line, record.fields, _used_columns(kind, version))


def remarked(record: Record, kind: str, version: int) -> object:
    """What the remark on this kind of line should name, or None if the record calls for none."""
    remark, own = REMARKS[kind], names(kind, version)
    if remark.when not in own or not record.is_number(column := own.index(remark.when)):
        return None
    value = record.number(column)
    if not (value in remark.values if remark.values else value):
        return None
    # PSS/E's own heading lacks BP, and so may a file. MET, which is 1 or 2, then stands in its place.
    if remark.when == "BP" and record.text(column + 1) not in ("1", "2"):
        return None
    return "-".join(record.text(own.index(name)) for name in remark.subject.split()) or record.line


def has_more(record: Record, kind: str, version: int) -> bool:
    """Whether it has values after the last that its version defines."""
    if kind in ("impedance correction", "GNE device"):
        return False
    further = range(len(names(kind, version)), len(record.fields))
    return any(record.number(k) if record.is_number(k) else record.text(k) for k in further)
