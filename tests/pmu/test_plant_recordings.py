"""Recordings as plants have them: each form gives the clean file's result, or names the cause."""

import struct
from functools import cache
from pathlib import Path

import numpy as np
import pandas as pd
import pytest
from common import SHARED, edited_case, fault, simulate

import cosim
from cosim.reading.recordings.recording import read_recording

CASE = cosim.load_case("ieee9")
NAMES = ["bus1.vm", "bus1.va", "gen1.im", "gen1.ia"]
CLEAN = pd.DataFrame(
    [[1.04, 0.01, 0.73, -0.36], [1.03, 0.02, 0.74, -0.35], [1.02, 0.03, 0.75, -0.34]],
    pd.Index([0, 0.02, 0.04], name="time"),
    NAMES,
)
ROWS = CLEAN.to_csv(header=False)
GAP = CLEAN.where(CLEAN.index.to_series() != 0.02, axis=0)
STAMPS = pd.to_datetime("2024-03-05 14:30") + pd.to_timedelta(CLEAN.index, "s")


@pytest.fixture(autouse=True)
def _in_an_empty_folder(tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)


def read(source, **mapping):
    if isinstance(source, str) and "\n" in source:
        Path("pmu.csv").write_text(source)
        source = "pmu.csv"
    return read_recording(source, CASE, mapping)


def assert_same(recording, expected=CLEAN, note=""):
    assert recording.names == tuple(NAMES) and note in " ".join(recording.notes)
    np.testing.assert_allclose(recording.time, expected.index)
    np.testing.assert_allclose(recording.values, expected, atol=1e-6)


@pytest.mark.parametrize(
    ("text", "note"),
    [
        (CLEAN.reset_index().to_csv(), "column 1"),
        (CLEAN.rename_axis(None).to_csv(), "taken for the time"),
        (CLEAN.assign(Remarks=["", "1 trip, checked", ""], Operator="Ann").to_csv(), "Remarks and Operator"),
        ("time,bus1,,gen1,\n,vm,va,im,ia\ns,pu,rad,pu,rad\n" + ROWS, "Lines 1 to 3"),
        (",bus1,bus1,gen1,gen1\n,vm,va,im,ia\ntime,,,,\n" + ROWS, "Lines 1 to 3"),
        (
            f"time,{','.join(NAMES)}\nTag,101,102,103,104\nWhat,Unit voltage,Its angle,Current,Its angle\n"
            + ROWS,
            "header",
        ),
        ("Plant export,,,,\nTime,Voltage,,Current,\n,Magnitude,Angle,Magnitude,Angle\n" + ROWS, "header"),
        ("Time,VoltageMag,VoltageAng,CurrentMag,CurrentAng\n" + ROWS, ""),
    ],
)
def test_indices_comments_and_headers(text, note):
    assert_same(read(text, generator="gen1"), note=note)


@pytest.mark.parametrize(
    "mark", ["-9999", "-99999.0", "0", "Bad", "No Data", "I/O Timeout", "3.4e38", "9999"]
)
def test_marks_for_no_sample(mark):
    assert_same(read(GAP.to_csv(na_rep=mark)), GAP, "taken as missing")


def test_a_real_value_is_not_taken_for_a_mark_and_a_mapping_adds_others():
    assert read("time,gen1.im (A)\n0,9990\n0.02,9999\n0.04,10005\n").notes == ()
    assert_same(read(GAP.to_csv(na_rep="-1"), missing=-1), GAP, "-1")


@pytest.mark.parametrize(
    "codes",
    [("Good", "Bad", "good"), (0, 32768, 2048), ("0x0000", "0x2000", "0"), (192, 0, 192), (0, 49152, 64)],
)
def test_a_status_column(codes):
    assert_same(read(CLEAN.assign(Status=codes)), GAP, "Status marks as bad")


def test_a_status_of_ones_and_zeros_needs_the_mapping():
    with pytest.raises(cosim.InputError, match="column Quality: it is not clear which of 0 and 1"):
        read(frame := CLEAN.assign(Quality=[1, 0, 1]))
    assert_same(read(frame, status={"column": "Quality", "good": [1]}), GAP)
    assert_same(read(frame, ignore="Quality"))


def test_a_status_may_be_of_one_pmu():
    values = read(CLEAN.assign(**{"bus2.vm": 1.0, "bus2.status": [0, 32768, 0]})).values
    assert np.isnan(values).sum(axis=0).tolist() == [0, 0, 0, 0, 1]


def test_a_leap_second():
    stamps = [
        "2016-12-31 23:59:59.5",
        "2016-12-31 23:59:60.0",
        "2016-12-31 23:59:60.5",
        "2017-01-01 00:00:00",
    ]
    assert read("time,bus1.vm\n" + "".join(f"{s},1\n" for s in stamps)).time.tolist() == [0, 0.5, 1, 1.5]


@pytest.mark.parametrize(
    "frame",
    [
        CLEAN,
        CLEAN.reset_index(),
        CLEAN.set_axis(STAMPS.rename(None)),
        CLEAN.set_axis(STAMPS.tz_localize("Europe/Oslo")),
        CLEAN.set_axis(pd.to_timedelta(CLEAN.index, "s")),
        CLEAN.set_axis(pd.MultiIndex.from_tuples([name.split(".") for name in NAMES]), axis=1),
    ],
)
def test_data_frames(frame):
    assert_same(read(frame))


def test_workbooks():
    with pd.ExcelWriter("pmu.xlsx") as book:
        pd.DataFrame({"About": ["unit 1"]}).to_excel(book, sheet_name="Cover")
        GAP.set_axis(STAMPS).to_excel(book, sheet_name="Event", startrow=2, startcol=1)
    assert_same(read("pmu.xlsx"), GAP)
    with pd.ExcelWriter("pmu.xlsx", mode="a", engine="openpyxl") as book:
        CLEAN.to_excel(book, sheet_name="Other")
    with pytest.raises(cosim.InputError, match="Event and Other all hold"):
        read("pmu.xlsx")
    assert_same(read("pmu.xlsx", sheet="Other"))
    Path("pmu.xlsx").write_bytes(Path("pmu.xlsx").read_bytes()[:900])
    with pytest.raises(cosim.InputError, match="cut short"):
        read("pmu.xlsx")


def comtrade(kind, rate=50, rows=3):
    """The voltage is in secondary kilovolts, and STAT's top bit is set in the second row."""
    channels = [("V", "Pm", "kV", 16.5e-6, 150, "S"), ("V", "Pa", "Rads", 1e-4, 150, "S")]
    channels += [("I", "Pm", "pu", 1e-4, 1, "P"), ("I", "Pa", "rad", 1e-4, 1, "P")]
    counts = np.round(CLEAN.values / [1.5e-4, 1e-4, 1e-4, 1e-4]).astype(int)
    lines = [
        f"{k},{n},{ph},,{u},{a},0,0,-32767,32767,{r},1,{s}"
        for k, (n, ph, u, a, r, s) in enumerate(channels, 1)
    ]
    lines = ["plant,1,1999", "5,4A,1D", *lines, "1,PMU:DTVLD,SF,,0", "60", "1", f"{rate},3"]
    text = "\r\n".join([*lines, *["05/03/2024,14:30:00.000000"] * 2, kind, "1", ""])
    records = [(k + 1, 20000 * k, *row, int(k == 1)) for k, row in enumerate(counts[:rows])]
    if kind == "ASCII":
        return text.encode(), "".join(",".join(map(str, record)) + "\r\n" for record in records).encode()
    return text.encode(), b"".join(struct.pack("<II4hH", *record) for record in records)


@pytest.mark.parametrize("kind", ["ASCII", "BINARY"])
def test_comtrade(kind):
    configuration, data = comtrade(kind)
    Path("e.cfg").write_bytes(configuration)
    Path("E.DAT").write_bytes(data)
    marks = b"--- file type: CFG ---\r\n", f"--- file type: DAT {kind} ---\r\n".encode()
    Path("e.cff").write_bytes(marks[0] + configuration + marks[1] + data)
    for name in ("e.cfg", "E.DAT", "e.cff"):
        np.testing.assert_allclose(read(name, generator="gen1").values, GAP, atol=1e-4)
    Path("E.DAT").write_bytes(comtrade(kind, rows=2)[1])
    with pytest.raises(cosim.InputError, match="promises 3 samples, and its data has 2"):
        read("e.cfg")
    Path("e.cff").write_bytes(marks[0] + comtrade(kind, rate=1200)[0] + marks[1] + data)
    with pytest.raises(cosim.InputError, match="holds waveforms"):
        read("e.cff")


@cache
def simulated():
    events = [cosim.LoadStep(bus=8, at=0.2, factor=1.3), fault(8, at=0.5)]
    return simulate(
        "ieee39", events=events, pmu={"noise": 0, "buses": [6, 10, 31, 32]}
    ).data.measured.to_pandas()


@pytest.mark.parametrize(
    ("unit", "names", "within"),
    [
        (32, "bus32.vm bus32.va gen32.p gen32.q", 1e-9),
        (32, "bus10.vm bus10.va line10-32.im line10-32.ia", 1e-9),
        (32, "bus10.vm bus10.va gen32.p gen32.q", 1e-6),
        (31, "bus6.vm bus6.va line6-31.p line6-31.q", 1e-9),  # with a load at its terminal
        (31, "bus31.vm bus31.va line31-6.im line31-6.ia", 1e-9),
    ],
)
def test_the_terminal_is_worked_out_as_the_plant_has_it(unit, names, within):
    run = cosim.estimate(simulated()[names.split()], "ieee39", estimators=[{"method": "ukf"}])
    terminal = [f"bus{unit}.vm", f"bus{unit}.va", f"gen{unit}.im", f"gen{unit}.ia"]
    np.testing.assert_allclose(run.data.measured.sel(channel=terminal), simulated()[terminal], atol=within)
    assert any("worked out" in note for note in run.notes)


def test_frequency_stands_for_the_angle():
    time = np.arange(100) / 50
    columns = {"V": 1.04, "Frequency": 60 + 0.1 * np.cos(3 * time), "P": 0.7, "Q": 0.2}
    frame = pd.DataFrame(columns, pd.Index(time, name="time"))
    run = cosim.estimate(frame, "ieee9", estimators=[{"method": "ukf"}], mapping={"generator": 1})
    np.testing.assert_allclose(
        run.data.measured.sel(channel="bus1.va"), 0.2 * np.pi * np.sin(3 * time) / 3, atol=1e-4
    )


def test_noise_by_quantity(command):
    CLEAN.to_csv("pmu.csv")
    words = "estimate", "pmu.csv", "--case", "ieee9", "--method", "ukf", "--no-report", "--force", "--noise"
    assert (
        "0.0002 on vm, 0.001 on im and 0.003" in command(*words, "vm=0.0002,im=0.001", "--noise", "0.003")[1]
    )
    assert [command(*words, text)[0] for text in ("0,002", "vm=0,002", "vn=0.1", "loud", "0.002")] == [
        2,
        2,
        2,
        2,
        0,
    ]


UNIT = 'kind = "hydro"\nmva = 200\nkv = 13.8\n'


def test_a_unit_is_described_on_its_own_rating_and_keeps_its_reactances_in_order():
    Path("unit.toml").write_text(UNIT + "[machine]\nH = 3\nXD1 = 0.15\n")
    case = cosim.load_case("unit.toml")
    given = case.device(0, "machine").parameters
    assert case.machines["H"][0] == 6 and given["xl"] < given["xd2"] < given["xd1"] == 0.15
    assert "typical values" in case.notes[0]
    assert (
        np.ptp(simulate("unit.toml", estimators=[]).data.truth.sel(state="delta", generator="gen1").values)
        < 1e-6
    )


@pytest.mark.parametrize(
    ("text", "message"),
    [
        (UNIT + "[machine]\nTq10 = 0.4\n", "machine: GENSAL has no parameter 'Tq10'"),
        (UNIT + '[exciter]\nmodel = "HYGOV"\n', "exciter: 'HYGOV' is not a model"),
        (UNIT + "[machine]\nH = -3\n", "H = -3: it must be above zero"),
        (UNIT + "[stabiliser]\nKS = 3\n", "stabiliser: its values need a model"),
        (UNIT + "[transformer]\nx = 0.1\nkv = 230\n", "transformer.pmu: this key is required"),
        ('case = "ieee9"\n', "this is a scenario"),
    ],
)
def test_mistakes_in_a_unit(text, message):
    Path("unit.toml").write_text(text)
    with pytest.raises(cosim.InputError, match=f"unit.toml, .*{message}"):
        cosim.load_case("unit.toml")


def test_a_salient_pole_machine_needs_no_q_axis_time_constant(tmp_path):
    machines = cosim.load_case(edited_case(tmp_path, machines={"xq1": "", "Tq10": 0})).machines
    assert (machines["xq1"] == machines["xq"]).all()


def test_files_with_a_comment_an_index_and_a_mark():
    for name, note in (("extra-column", "Remarks"), ("pandas-index", "column 1"), ("sentinel", "-9999")):
        recording = read(Path(__file__).parents[1] / f"data/recordings/{name}.csv")
        assert recording.names == tuple(NAMES) and note in " ".join(recording.notes)
        assert np.nanmax(np.abs(recording.values[:, 0] - 1.04)) < 0.01


@pytest.mark.skipif(not SHARED.exists(), reason="other people's samples")
def test_a_pmus_export_in_volts_and_degrees():
    Path("line.toml").write_text('kind = "steam"\nmva = 150\nkv = 345\n')
    export, case = SHARED / "samples/recordings/line_345kv/recording.csv", cosim.load_case("line.toml")
    with pytest.raises(cosim.InputError, match="CurrentMag.*amperes.*VoltageMag like kilovolts or volts"):
        read_recording(export, case)
    recording = read_recording(
        export, case, {"units": {"vm": "V phase", "im": "A", "va": "deg", "ia": "deg"}}
    )
    assert np.nanmean(recording.values[:, recording.names.index("bus1.vm")]) == pytest.approx(
        1.008, abs=0.001
    )
