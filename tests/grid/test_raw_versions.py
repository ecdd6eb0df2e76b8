"""RAW versions, whole cases with IC = 1 and zero-impedance lines, against voltages that PSS/E stored."""

from pathlib import Path

import andes
import numpy as np
import pytest
from common import fault

import cosim
from cosim.errors import InputError
from cosim.loop import Loop
from cosim.reading.cases import draft
from cosim.reading.cases.raw import read_raw
from cosim.simulation import face_of

KUNDUR = Path(andes.__file__).parent / "cases" / "kundur" / "kundur.raw"  # version 32, solved
SAMPLES = Path(__file__).parents[3] / "shared" / "samples" / "psse"
needs_samples = pytest.mark.skipif(not SAMPLES.is_dir(), reason="the PSS/E samples are absent")

# The fields of each record, from files that PSS/E wrote. A version has those of the latest one not after it.
RATES = " ".join(f"RATE{k}" for k in range(1, 13))
OWNERS = "O1 F1 O2 F2 O3 F3 O4 F4"
FIELDS = {
    "bus": {30: "I NAME BASKV IDE GL BL AREA ZONE VM VA OWNER", 31: "I NAME BASKV IDE AREA ZONE OWNER VM VA"},
    "load": {30: "I ID STAT AREA ZONE PL QL IP IQ YP YQ OWNER"},
    "fixed": {31: "I ID STAT GL BL"},
    "droop": {36: "NAME STAT REGBUS QDB QMIN QMAX VDBLOW VDBHIGH VLOW VHIGH"},
    "generator": {
        30: "I ID PG QG QT QB VS IREG MBASE ZR ZX RT XT GTAP STAT",
        35: f"I ID PG QG QT QB VS IREG NREG MBASE ZR ZX RT XT GTAP STAT RMPCT PT PB BASLOD {OWNERS} WMOD WPF DROOP",
    },
    "ratings": {36: f"NAME DESCRIPTION {RATES}"},
    "branch": {
        30: "I J CKT R X B RATE1 RATE2 RATE3 GI BI GJ BJ STAT",
        34: f"I J CKT R X B NAME {RATES} GI BI GJ BJ STAT MET LEN",
        36: f"I J CKT R X B NAME {RATES} GI BI GJ BJ STAT BP MET LEN",
    },
    "switch": {34: f"I J CKT X {RATES} STAT NSTAT MET", 36: "I J CKT X RSETNAM STAT NSTAT MET"},
    "switched": {
        29: "I MODSW VSWHI VSWLO SWREM RMIDNT BINIT N1 B1",
        30: "I MODSW VSWHI VSWLO SWREM RMPCT RMIDNT BINIT N1 B1",
        32: "I MODSW ADJM STAT VSWHI VSWLO SWREM RMPCT RMIDNT BINIT N1 B1",
        35: "I ID MODSW ADJM STAT VSWHI VSWLO SWREM NREG RMPCT RMIDNT BINIT NAME",
    },
}
DEFAULTS = {"NAME": "'A/B, C'", "RMIDNT": "' '", "DROOP": "' '", "ID": "'1'", "CKT": "'1'", "RMPCT": 100}
DEFAULTS |= dict.fromkeys(("STAT", "NSTAT", "MET", "AREA", "ZONE", "OWNER", "N1", "IDE", "VM"), 1)


def fields(section, version):
    known = [since for since in FIELDS[section] if since <= version]
    return FIELDS[section][max(known)].split() if known else []


@pytest.fixture
def grid():
    """Kundur's grid as rows by section, with shunts that loads cancel, so that the stored voltages stand."""
    blocks = [[]]
    for line in KUNDUR.read_text().splitlines()[3:]:
        if line.split("/")[0].strip() == "0":
            blocks.append([])
        else:
            blocks[-1].append(line)
    rows = {name: [] for name in FIELDS} | {"transformer": blocks[5]}
    for name, block in zip(("bus", "load", "fixed", "generator", "branch"), blocks, strict=False):
        rows[name] = [dict(zip(fields(name, 32), line.split(","), strict=False)) for line in block]
    rows["fixed"].append({"I": 7, "GL": 20, "BL": 150})
    rows["bus"][6] |= {"GL": 20, "BL": 150}
    rows["switched"].append({"I": 8, "BINIT": -80})
    rows["load"] += [{"I": 7, "ID": "'S'", "YP": -20, "YQ": -150}, {"I": 8, "ID": "'S'", "YQ": 80}]
    rows["branch"].append({"I": 5, "J": 10, "X": 0.1, "STAT": 0})
    rows["switch"].append({"I": 6, "J": 9, "X": 1e-4, "STAT": 0})
    rows["ratings"].append({})
    return rows


def write(folder, rows, version=33, header=None, options="GENERAL, THRSHZ=0.0001, PQBRAK=0.7", shunts=None):
    def block(name, form=version):
        return [
            ",".join(str((DEFAULTS | row).get(key, 0)) for key in fields(name, form)) for row in rows[name]
        ]

    blocks = [[options]] * (version >= 34)
    blocks += [block(name) for name in FIELDS if name != "switched" and fields(name, version)]
    switched = block("switched", shunts or version)
    blocks += [rows["transformer"], [], [], []]
    blocks += [switched, *[[]] * 7] if version == 30 else [*[[]] * 7, switched]
    lines = [header or f"0, 100.0, {version}, 0, 0, 60.0", "", ""]
    lines += [line for records in blocks for line in (*records, "0 / end")]
    path = folder / "grid.raw"
    path.write_text("\n".join(lines) + "\n")
    return path


def assert_solved_as_stored(case, tolerance=1e-4):
    stored = read_raw(KUNDUR).buses
    expected = [stored[number % 100].voltage for number in case.buses.tolist()]
    assert np.abs(case.initial.voltage - expected).max() < tolerance


def noted(case, text):
    return sum(text in note for note in case.notes)


@pytest.mark.parametrize("version", range(30, 37))
def test_every_version_gives_the_stored_voltages(tmp_path, grid, version):
    case = cosim.load_case(write(tmp_path, grid, version))
    assert_solved_as_stored(case)
    assert not case.notes


def test_version_36_droop_and_bypass(tmp_path, grid):
    grid["droop"] = [{"NAME": "'D'"}, {"NAME": "'OFF'", "STAT": 0}]
    grid["generator"][1] |= {"DROOP": "'D'", "VS": 1.05}
    grid["branch"][-1]["BP"] = 1
    case = cosim.load_case(write(tmp_path, grid, 36))
    assert_solved_as_stored(case)
    assert noted(case, "Branch 5-10 is marked as bypassed") == len(case.notes) == 1
    grid["generator"][1]["DROOP"] = "'OFF'"
    assert abs(cosim.load_case(write(tmp_path, grid, 36)).initial.voltage[1]) == pytest.approx(1.05)


def short_names(grid):
    grid["switched"].clear()
    grid["load"].pop()
    for bus in grid["bus"]:
        bus["NAME"] = "'12345678'"


@pytest.mark.parametrize("evidence", ["comment", "shunt", "name"])
def test_version_30_is_recognised(tmp_path, grid, evidence):
    short_names(grid)
    if evidence == "shunt":
        grid["switched"].append({"I": 8})
    if evidence == "name":
        grid["bus"][3]["NAME"] = "'SHORT       '"
    case = cosim.load_case(write(tmp_path, grid, 30, "0, 100.0" + " / PSS/E-30.0" * (evidence == "comment")))
    assert_solved_as_stored(case)
    assert noted(case, "laid out as version 30") and noted(case, "60 Hz is used")


def test_what_may_be_older_is_refused(tmp_path, grid):
    short_names(grid)
    path = write(tmp_path, grid, 30, "0, 100.0")
    with pytest.raises(InputError, match="line 1: .*nothing in it tells version 30 from 29.*third field"):
        cosim.load_case(path)
    path.write_text(path.read_text().removesuffix("0 / end\n"))
    with pytest.raises(InputError, match="15 sections where version 30 has 16"):
        cosim.load_case(path)


@pytest.mark.parametrize(
    ("keys", "message"),
    [
        ({"version": 30, "header": "0, 100.0 / PSS/E-29.0"}, "is RAW version 29, by the comment"),
        ({"header": "0, 100.0, 37"}, "is RAW version 37. Versions 30 to 36"),
        ({"header": "0, 100.0"}, "no RAW version, and its buses do not have"),
        ({"version": 30, "header": "0, 100.0", "shunts": 29}, "its switched shunts do not have"),
        ({"version": 30, "shunts": 29}, r"switched shunt data\): .* columns of version 29"),
        ({"version": 31, "shunts": 32}, "columns of version 32"),
        ({"header": "0, 100.0, 30"}, r"bus data\): .* columns of a later one"),
        ({"version": 35, "header": "0, 100.0, 36"}, "a generator stands where"),
        ({"version": 35, "options": "GENERAL, THRSHZ=small"}, "line 4 .*THRSHZ is 'SMALL'"),
        ({"header": "Exported on Monday"}, "starts with a line like"),
    ],
)
def test_a_wrong_version_is_never_read(tmp_path, grid, keys, message):
    with pytest.raises(InputError, match=message):
        cosim.load_case(write(tmp_path, grid, **keys))


@pytest.mark.parametrize("lines", [("0,.1", "1e-200"), ("0,1e200", "1")])
def test_absurd_exponents(tmp_path, grid, lines):
    grid["transformer"] += ["5,6,0,'1',1,3", *lines, "1"]
    with pytest.raises(InputError, match=r"transformer data\): .* exponent"):
        cosim.load_case(write(tmp_path, grid))


def test_whole_case_marked_as_changes(tmp_path, grid):
    case = cosim.load_case(write(tmp_path, grid, header="1, 100.0, 33"))
    assert_solved_as_stored(case)
    assert noted(case, "IC = 1")


@pytest.mark.parametrize(
    ("emptied", "evidence"),
    [
        (["bus"], "uses bus 7 without defining it"),
        (["generator"], "no generator"),
        (["branch", "transformer"], "no branch"),
        (["transformer"], "no branch reaches bus 2, 3 and 4"),
    ],
)
def test_true_change_file(tmp_path, grid, emptied, evidence):
    with pytest.raises(InputError, match=f"changes to another case .*{evidence}"):
        cosim.load_case(write(tmp_path, grid | {name: [] for name in emptied}, header="1, 100.0, 33"))


def add_tied_bus(grid, number, x=0.0, **keys):
    """Bus 107 or 207 is tied to bus 7."""
    grid["bus"].append(grid["bus"][number % 100 - 1] | {"I": number} | keys)
    grid["branch"].append({"I": number % 100, "J": number, "X": x})


def split_plant(grid, bus, x=0.0, kind=2, **keys):
    """Moves 40% of a plant to a new bus, tied to the old."""
    add_tied_bus(grid, 100 + bus, x, IDE=kind)
    whole = grid["generator"][bus - 1]
    parts = [{key: float(whole[key]) * part for key in ("PG", "QG", "MBASE")} for part in (0.4, 0.6)]
    grid["generator"].append(whole | parts[0] | {"I": 100 + bus} | keys)
    whole |= parts[1]


def add_ring(grid, x):
    """A loop of ties that carries a load, with stored voltages far apart."""
    add_tied_bus(grid, 107, x, VM=0.9)
    add_tied_bus(grid, 207, x, VM=1.0, VA=0.0)
    grid["branch"].append({"I": 107, "J": 207, "X": x})
    grid["load"][0]["I"] = 107


def with_machines(path, grid):
    path.with_suffix(".dyr").write_text(
        "".join(f"{unit['I']} 'GENCLS' 1 6 1 /\n" for unit in grid["generator"])
    )
    return path


@pytest.mark.parametrize("x", [0.0, 1e-12, 1e-7, 1e-5])
def test_loop_of_ties(tmp_path, grid, x):
    add_ring(grid, x)
    case = cosim.load_case(write(tmp_path, grid))
    assert_solved_as_stored(case, 2e-4)
    assert noted(case, "7-107, 7-207 and 107-207 has no impedance") == (x < 1e-9)


@pytest.mark.parametrize("x", [0.0, 1e-4])
@pytest.mark.parametrize(("bus", "kind", "setpoint"), [(2, 2, 1.0), (2, 2, 1.03), (1, 2, 1.03), (1, 3, 1.0)])
def test_tied_plants_keep_their_outputs(tmp_path, grid, x, bus, kind, setpoint):
    split_plant(grid, bus, x, kind, VS=setpoint)
    case = cosim.load_case(with_machines(write(tmp_path, grid), grid))
    assert_solved_as_stored(case, 5e-4)
    stored = [complex(float(unit["PG"]), float(unit["QG"])) / 100 for unit in grid["generator"]]
    assert case.initial.power[-1] == pytest.approx(stored[-1])
    assert noted(case, f"bus {100 + bus} start at the MW and Mvar")
    assert noted(case, f"setpoint at bus {100 + bus} is not used") == (setpoint != 1)


def test_the_files_threshold_says_what_is_a_tie(tmp_path, grid):
    split_plant(grid, 2, 2e-4)
    assert not noted(cosim.load_case(write(tmp_path, grid, 35)), "bus 102")
    assert noted(cosim.load_case(write(tmp_path, grid, 35, options="GENERAL, THRSHZ = 2.9E-4")), "bus 102")


def test_transformer_of_no_impedance(tmp_path, grid):
    grid["bus"].append({"I": 107, "BASKV": 230})
    grid["transformer"] += ["7,107,0,'1'", "0,0", "1.1,0,30", "1"]
    voltage = cosim.load_case(write(tmp_path, grid)).initial.voltage
    assert voltage[6] / voltage[-1] == pytest.approx(1.1 * np.exp(1j * np.pi / 6))


def swings(path, engine, *events):
    case = cosim.load_case(path)
    scenario = cosim.Scenario(case="grid", engine=engine, duration=0.6, events=list(events), estimators=[])
    return face_of(Loop(scenario, case)).run().data.truth.sel(state="delta").values


@pytest.mark.parametrize("engine", ["fast", "andes"])
@pytest.mark.parametrize("x", [1e-8, 1e-7])
def test_fault_and_trip_among_ties_are_as_on_one_bus(tmp_path, grid, engine, x):
    path = with_machines(write(tmp_path, grid), grid)
    expected = swings(path, engine, fault(7, 0.1, 0.05))
    grid["generator"][1]["QG"] = 100 * cosim.load_case(path).initial.power[1].imag  # the file's is stale
    add_ring(grid, x)
    split_plant(grid, 2, x, VS=1.03)
    path, trip = with_machines(write(tmp_path, grid), grid), cosim.LineTrip(line="7-107", at=0.15)
    found = swings(path, engine, fault(207, 0.1, 0.05), trip)
    assert np.abs(found - expected[:, [0, 1, 2, 3, 1]]).max() < 2e-3 < np.ptp(expected, axis=0).min() / 50


def test_large_file_has_few_notes(tmp_path, grid, monkeypatch):
    monkeypatch.setattr(draft, "MAX_BUSES", 20_000)
    for number in range(11, 9_011):
        grid["bus"].append({"I": number})
        grid["generator"].append({"I": number})
        grid["transformer"] += [f"5,6,{number}", "0,.2,100,0,.3,100,0,.4,100", "1", "1", "1"]
    found = read_raw(write(tmp_path, grid))
    assert max(found.buses) == len(found.buses) == 18_010
    assert len(found.notes) == 2 and max(map(len, found.notes)) < 300


@needs_samples
def test_samples():
    whole = cosim.load_case(SAMPLES / "v35_change_flag/IEEE_14_v35_3_nudox.raw", skip_unsupported=True)
    assert noted(whole, "IC = 1") and len(whole.initial.voltage) == 20
    assert not noted(whole, "differs from the voltages")  # it has two DC lines of each kind
    path = SAMPLES / "v30/synthetic_data_v30.raw"  # it has no slack, and its generators are at load buses
    with pytest.raises(InputError, match="1 two-terminal DC line, 1 VSC DC line and 1 FACTS device"):
        cosim.load_case(path)
    case = cosim.load_case(path, skip_unsupported=True)
    assert case.network.shunt[2] == pytest.approx(0.26j)
    assert noted(case, "bus -112") and noted(case, "no slack bus")
    assert len(cosim.place(path).buses) == 1
