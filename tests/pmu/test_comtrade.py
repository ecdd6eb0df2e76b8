"""COMTRADE records of each revision and type: what they mark, when their samples were taken, and by what clock."""

import struct
from pathlib import Path

import comtrade
import numpy as np
import pytest

import cosim
from cosim.reading.recordings.recording import read_recording

DATA = Path(__file__).parents[1] / "data/recordings"
CASE, UNIT = cosim.load_case("ieee9"), DATA / "unit.toml"
VM, VA = "bus1.vm,,,pu,0.0001,0,0,-32767,32767,1,1,P", "bus1.va,,,rad,0.001,0,0,-32767,32767,1,1,P"
ROWS = [(k + 1, 20000 * k, 10400 + k, 100 + 10 * k) for k in range(6)]
TIME, VALUES = np.arange(6) / 50, np.array(ROWS)[:, 2:] * [1e-4, 1e-3]
TQ = [f"TQ_CNT{bit},T{bit},,0" for bit in range(4)]
FORMS = [(1991, "ASCII"), (1991, "BINARY"), (1999, "ASCII"), (1999, "BINARY")]
FORMS += [(2013, kind) for kind in ("ASCII", "BINARY", "BINARY32", "FLOAT32")]


@pytest.fixture(autouse=True)
def _in_an_empty_folder(tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)


def write(rows=ROWS, year=2013, kind="ASCII", analogs=(VM, VA), digitals=(), rates=None, **keys):
    """As r.cfg with r.dat, and as r.cff."""
    keys = {"station": "plant", "hertz": 60, "digits": 6, "multiplier": 1, "quality": "0,0"} | keys
    count, rates = len(analogs), rates or ["1", f"50,{len(rows)}"]
    lines = [f"{keys['station']},pmu" + f",{year}" * (year > 1991)]
    lines += [f"{count + len(digitals)},{count}A,{len(digitals)}D"]
    lines += [f"{k},{line if year > 1991 else line.rsplit(',', 3)[0]}" for k, line in enumerate(analogs, 1)]
    lines += [f"{k},{line}" for k, line in enumerate(digitals, 1)]
    lines += [keys["hertz"], *rates, *["05/03/2024,14:30:00." + "0" * keys["digits"]] * 2, kind]
    lines += [keys["multiplier"]] * (year > 1991) + ["-5h30,-5h30", keys["quality"]] * (year > 1999)
    text = "".join(f"{line}\r\n" for line in lines).encode()
    if kind == "ASCII":
        data = "".join(",".join(map(str, row)) + "\r\n" for row in rows).encode()
    else:
        form = "<II" + {"BINARY": "h", "BINARY32": "i", "FLOAT32": "f"}[kind] * count
        words = [sum(bit << k for k, bit in enumerate(row[2 + count :])) for row in rows]
        data = b"".join(
            struct.pack(form, *row[: 2 + count]) + word.to_bytes(2 * -(-len(digitals) // 16), "little")
            for row, word in zip(rows, words, strict=True)
        )
    Path("r.cfg").write_bytes(text)
    Path("r.dat").write_bytes(data)
    mark = f"--- file type: HDR ---\r\nA trip\r\n--- file type: DAT {kind}: {len(data)} ---\r\n".encode()
    Path("r.cff").write_bytes(b"--- file type: CFG ---\r\n" + text + mark + data)


def read(*arguments, mapping=None, **keys):
    write(*arguments, **keys)
    two, one = (read_recording(name, CASE, mapping) for name in ("r.cfg", "r.cff"))
    np.testing.assert_array_equal(one.values, two.values)
    np.testing.assert_array_equal(one.time, two.time)
    return two


def check(recording, values=VALUES, time=TIME, note=""):
    np.testing.assert_allclose(recording.time, time, atol=1e-9)
    np.testing.assert_allclose(recording.values, values, atol=1e-9)
    assert note in " ".join(recording.notes)


def without(rows, columns=slice(None)):
    values = VALUES.copy()
    values[rows, columns] = np.nan
    return values


def changed(column, cells):
    return [(*row[:column], cell, *row[column + 1 :]) for row, cell in zip(ROWS, cells, strict=True)]


@pytest.mark.parametrize(("year", "kind"), FORMS)
@pytest.mark.parametrize("rates", [["1", "50,6"], ["0", "0,6"]])
def test_a_sound_record_is_read_as_the_comtrade_package_reads_it(year, kind, rates):
    analogs = [VM.replace("0.0001,0", "0.00005,0.5"), VA.replace("0.001,0", "-0.002,0.1")]
    recording = read([(*row, 0) for row in ROWS], year, kind, analogs, ["breaker,,,0"], rates)
    other = comtrade.load("r.cfg", use_double_precision=True)
    check(recording, np.transpose(other.analog), other.time, f"Time 0 is {other.start_timestamp}")


@pytest.mark.parametrize(
    ("year", "kind", "mark"),
    [
        *((year, "ASCII", mark) for year in (1991, 1999, 2013) for mark in ("", "  ", " 99999", "999999 ")),
        (1991, "BINARY", -1),
        *((year, "BINARY", -(2**15)) for year in (1991, 1999, 2013)),
        (2013, "BINARY32", -(2**31)),
        *((2013, "FLOAT32", mark) for mark in (np.nan, -3.4028234e38, 3.4028234e38)),
    ],
)
def test_missing_samples(year, kind, mark):
    rows = changed(3, [100, 110, mark, 130, 140, 150])
    check(read(rows, year, kind), without(2, 1), note="marks as missing: 1")


def test_another_revisions_mark_may_be_a_sample():
    assert read(changed(3, [-1] * 6), 1999, "BINARY").values[0, 1] == -0.001
    wide = VM.replace("0.0001", "0.00001").replace(",32767", ",200000")
    assert read(changed(2, [99999] * 6), analogs=[wide, VA]).values[0, 0] == pytest.approx(0.99999)


@pytest.mark.parametrize(
    ("stamps", "keys"),
    [
        (np.arange(6) * 20, {"multiplier": 1000}),
        (np.arange(6) * 20_000_000, {"digits": 9}),
        (np.arange(6) * 80_000, {"multiplier": 0.25, "kind": "BINARY"}),
    ],
)
@pytest.mark.parametrize("rates", [["1", "50,6"], ["0", "0,6"], ["1", "0,6"]])
def test_the_unit_of_stamps(stamps, keys, rates):
    check(recording := read(changed(1, stamps), rates=rates, **keys))
    assert len(recording.notes) == 1


def test_stamps_that_overflow():
    rows = changed(1, (2**32 - 50_000 + 20_000 * np.arange(6)) % 2**32)
    check(read(rows, kind="BINARY"))
    np.testing.assert_allclose(np.diff(read(rows, kind="BINARY", rates=["0", "0,6"]).time), 0.02)


@pytest.mark.parametrize(
    ("rows", "keys"),
    [
        (changed(1, [""] * 6), {}),
        (changed(1, [0] * 6), {}),
        (changed(1, [0, 20000, 0xFFFFFFFF, 60000, 0xFFFFFFFF, 100000]), {"kind": "BINARY"}),
        (changed(1, [0, 20900, 39500, 60000, 80400, 99800]), {}),
        (changed(1, np.arange(6) * 20), {}),
        (changed(1, np.arange(6) * 777), {"multiplier": 0}),
        (changed(0, range(6)), {}),
        (changed(0, [1] * 6), {}),
        (ROWS[::-1], {}),
    ],
)
def test_the_rate_gives_the_time_where_stamps_or_numbers_are_careless(rows, keys):
    check(read(rows, **keys))


@pytest.mark.parametrize("last", [5, 6])
@pytest.mark.parametrize("stamps", [np.arange(6) * 20000, [""] * 6])
def test_numbers_that_jump_are_a_gap(last, stamps):
    rows = changed(1, stamps)
    check(read(rows[:2] + rows[3:], rates=["1", f"50,{last}"]), without(2), note="Missing rows")


@pytest.mark.parametrize("steps", [[0, 20, 20, 40, 40, 40], [0, 20, 20, 20, 40, 40]])
def test_several_rates(steps):
    recording = read(changed(1, 1000 * np.cumsum(steps)), rates=["2", "50,3", "25,6"])
    sampled = np.isfinite(recording.values[:, 0])
    np.testing.assert_allclose(recording.time[sampled], np.cumsum(steps) / 1000)
    assert "several rates" in recording.notes[1]


@pytest.mark.parametrize(
    ("rows", "keys", "message"),
    [
        (changed(1, np.arange(6) * 40000), {}, "disagree.*0.04 s pass by the stamps, and 0.02 s"),
        (changed(1, np.arange(6) * 16667), {}, "disagree"),
        (changed(1, [0, 20000, 40000, 69000, 89000, 109000]), {}, "disagree. From row 3 to row 4"),
        (changed(1, [0, 20000, "", 160000, 180000, 200000]), {}, "disagree. From row 2 to row 4"),
        (changed(0, [1, 2, 3, 7, 8, 9]), {}, "disagree. From row 3 to row 4"),
        (changed(1, [0, 20000, "", 60000, 80000, 100000]), {"rates": ["0", "0,6"]}, "row 3 .* no time"),
        (changed(1, [0] * 6), {"rates": ["0", "0,6"]}, "no time"),
        (changed(1, range(0, 6000, 1000)), {"rates": ["0", "0,6"]}, "waveforms"),
        (ROWS, {"rates": ["2", "4800,2", "50,6"]}, "waveforms"),
        (ROWS[:5], {"rates": ["1", "50,6"], "kind": "FLOAT32"}, "promises 6 samples, and its data has 5"),
        ([*ROWS[:5], ROWS[5][:3]], {}, "r.dat, line 6: .* is not the 4 fields"),
        (changed(2, ["1,04"] * 6), {}, "r.dat, line 1: .*decimals with a point"),
        (changed(2, ["high"] * 6), {}, "r.dat, line 1: .*followed by numbers"),
        (ROWS, {"analogs": [VM.replace("0.0001", "0,0001"), VA]}, "r.cfg, line 3: .*decimal points"),
        (ROWS, {"analogs": [VM.replace("0.0001", "0,0001"), VA], "year": 1991}, "r.cfg, line 3"),
        (ROWS, {"analogs": [VM.replace("0.0001", ""), VA]}, "r.cfg, line 3"),
        (ROWS, {"analogs": ["bus1.vm,,,V,1,0,0,0,0,0,0,S", VA]}, "secondary values, and has no ratio"),
        (ROWS, {"analogs": [VM.replace(",,,", ",-m,,"), VA]}, "negative sequence"),
        (ROWS, {"analogs": [VM, VA.replace(",,,", ",AB,,")]}, "bus1.va .*line to line"),
        (ROWS, {"analogs": [VM, "gen1.p,A,,MW,0.1,0,0,0,0,1,1,P"]}, "power of phase A alone"),
        (ROWS, {"hertz": 50}, "50 Hz grid, and ieee9 runs at 60"),
    ],
)
def test_mistakes(rows, keys, message):
    with pytest.raises(cosim.InputError, match=message):
        read(rows, **keys)


def test_a_skewed_channel_is_moved_to_its_rows_time():
    """An angle that turns by 20 rad/s through π, sampled 5 ms late; and a magnitude sampled 10 µs early."""
    angle = np.angle(np.exp(1j * (2.2 + 20 * (TIME + 0.005))))
    analogs = [VM.replace(",0,0,", ",0,-10,"), VA.replace("0.001,0,0", "1,0,5000")]
    recording = read(changed(3, angle), analogs=analogs)
    np.testing.assert_allclose(np.exp(1j * recording.values[1:, 1]), np.exp(1j * (2.2 + 20 * TIME[1:])))
    np.testing.assert_allclose(recording.values[:, 0], VALUES[:, 0], atol=1e-7)
    assert np.isnan(recording.values[0, 1]) and "by 5000 µs" in recording.notes[-1]


@pytest.mark.parametrize("kind", ["ASCII", "BINARY"])
def test_the_time_quality_of_each_row(kind):
    codes = [0, 5, 6, 15, 0, 8]
    rows = [(*row, *(code >> bit & 1 for bit in range(4))) for row, code in zip(ROWS, codes, strict=True)]
    check(read(rows, kind=kind, digitals=TQ), without([2, 3, 5], 1), note="had failed in 3 of 6 rows")
    check(read(rows, kind=kind, digitals=TQ, mapping={"ignore": "Time quality"}), note="angles were used")


def test_the_time_quality_of_the_whole_record():
    for quality in ("F,0", "b,0", "1111,0", "6,3"):
        check(read(quality=quality), without(slice(None), 1), note="angles were not used")
    check(read(quality="4,0"), note="up to 1e-06 s off")
    check(read(quality="0,1"), note="leap second")


@pytest.mark.parametrize("joint", ":_")
def test_each_stations_status(joint):
    """The second row has lost its clock and the fourth is 100 µs off. A trigger's reason or 10 µs does no harm."""
    words = [0x0003, 0x2000, 0x00C0, 0x0100, 0, 0]
    digitals = [f"{name}{joint}BIT{bit},S{bit:X},,0" for name in ("far", "own") for bit in range(16)]
    rows = [
        (*r, 7, *[1] * 16, *(w >> bit & 1 for bit in range(16))) for r, w in zip(ROWS, words, strict=True)
    ]
    mapping = {"ignore": "*", "columns": {"own:bus1.vm": "bus1.vm", "own:bus1.va": "bus1.va"}}
    analogs = [f"own:{VM}", f"own:{VA}", f"far:{VM}"]
    check(read(rows, 2013, "BINARY", analogs, digitals, mapping=mapping), without([1, 3]))


@pytest.mark.parametrize("year", [1991, 1999])
def test_commas_in_names(year):
    analogs = [VM.replace("bus1.vm", "Unit, 1"), VA.replace(",,,", ",,Bay 3, north,")]
    mapping = {"columns": {"Unit, 1": "bus1.vm"}}
    rows = changed(3, [100, 110, -1, 130, 140, 150])
    recording = read(rows, year, "BINARY", analogs, station="Dam, unit 1", mapping=mapping)
    assert recording.values[0].tolist() == [1.04, 0.1] and np.isnan(recording.values[2, 1]) == (year == 1991)


@pytest.mark.filterwarnings("ignore:.*read as cp1252")
@pytest.mark.parametrize("encoding", ["utf-8-sig", "utf-16", "cp1252"])
def test_encodings(encoding):
    write(station="Itaipú", analogs=[VM, VA.replace("rad,0.001", f"°,{np.degrees(0.001)}")])
    for path in map(Path, ("r.cfg", "r.dat", "r.cff")):
        path.write_bytes(path.read_bytes().decode().encode(encoding))
    check(read_recording("r.cfg", CASE))
    check(read_recording("r.cff", CASE))


@pytest.mark.parametrize(("unit", "gain"), [("°", np.degrees(0.001)), ("", 0.001)])
def test_a_transformers_ratio_scales_no_angle(unit, gain):
    analogs = ["bus1.vm,m,,V,0.011,0,0,,,16500,110,s", f"bus1.va,a,,{unit},{gain},0,0,,,16500,110,S"]
    check(read(analogs=analogs), note="secondary to primary values: 1")


def test_samples_beyond_their_range_are_noted():
    check(read(analogs=[VM, VA.replace(",32767", ",120")]), note="stated range were kept, in bus1.va")


@pytest.mark.parametrize(
    "fields", ["Am Aa Bm Ba Cm Ca", "A A B B C C", "1m 1a 2m 2a 3m 3a", "RM RA SM SA TM TA"]
)
def test_the_phase_field(fields):
    """Phase A alone is 6% high, which raises the positive sequence by 2%."""
    units, volts = ["kV", "deg"] * 3, 16.5 / 3**0.5
    analogs = [
        f"{'V' if len(f) > 1 else 'bus1.v' + 'ma'[k % 2]},{f},,{units[k]},1,0,0,,,1,1,P"
        for k, f in enumerate(fields.split())
    ]
    rows = [(*row[:2], 1.06 * volts, 10, volts, -110, volts, 130) for row in ROWS]
    mapping = {"generator": 1}
    check(read(rows, analogs=analogs, mapping=mapping), [[1.02, np.radians(10)]] * 6, note="three phases")


def test_records_with_lost_samples_give_the_whole_ones_values():
    case = cosim.load_case(UNIT)
    whole = read_recording(DATA / "comma-in-station.cfg", case)
    assert whole.values[0].tolist() == pytest.approx([1, 0.1602, 1.6048, 0.0804])
    for name, lost in (("blank-sample", slice(20, 21)), ("stamps-jump", slice(80, 90))):
        values = whole.values.copy()
        values[lost] = np.nan
        check(read_recording(DATA / f"{name}.cfg", case), values, whole.time)
    assert cosim.calibrate(DATA / "stamps-jump.cfg", UNIT, validate=True).status == "valid"


def test_a_padded_mark_and_a_failed_clock():
    padded, failed = (read_recording(DATA / f"{n}.cfg", CASE) for n in ("padded-no-sample", "clock-failed"))
    assert np.argwhere(np.isnan(padded.values)).tolist() == [[10, 1]]
    assert np.isnan(failed.values).sum(axis=0).tolist() == [0, 30] and "had failed" in failed.notes[-1]


def test_nothing_is_estimated_or_fitted_when_no_angle_can_be_trusted():
    Path("r.cfg").write_text((DATA / "blank-sample.cfg").read_text().removesuffix("0,0\n") + "F,0\n")
    Path("r.dat").write_bytes((DATA / "blank-sample.dat").read_bytes())
    for work in (cosim.estimate, cosim.calibrate):
        with pytest.raises(cosim.InputError, match="clock had failed.*time quality"):
            work("r.cfg", UNIT)
