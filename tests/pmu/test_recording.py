import numpy as np
import pandas as pd
import pytest

from cosim.errors import InputError
from cosim.grid.load import load_case
from cosim.pmu.recording import read_recording


@pytest.fixture
def read(tmp_path):
    def read(text):
        (tmp_path / "pmu.csv").write_text(text)
        return read_recording(tmp_path / "pmu.csv", load_case("ieee9"))

    return read


@pytest.mark.parametrize("dialect", [{}, {"sep": ";", "decimal": ","}, {"sep": "\t", "na_rep": "NA"}])
def test_floats_round_trip_exactly(read, dialect):
    random = np.random.default_rng(0)
    values = random.normal(size=(500, 3)) * 10.0 ** random.integers(-20, 20, (500, 3))
    values[random.random(values.shape) < 0.1] = np.nan
    names, time = ("gen2.ia", "bus1.vm", "line4-5.p"), np.arange(500) / 120
    recording = read(pd.DataFrame(values, pd.Index(time, name="time"), names).to_csv(**dialect))
    np.testing.assert_array_equal(recording.values, values)
    np.testing.assert_array_equal(recording.time, time)
    assert (recording.names, recording.notes) == (names, ())


def test_order_repeats_and_missing_samples(read):
    recording = read("Bus1.VM,Time,bus1.va\n3,0.2,inf\n1,0,NaN\n2,0.1,\n1,0,\n")
    assert recording.names == ("bus1.vm", "bus1.va")
    assert recording.time.tolist() == [0, 0.1, 0.2]
    np.testing.assert_array_equal(recording.values, [[1, np.nan], [2, np.nan], [3, np.nan]])
    assert len(recording.notes) == 3


@pytest.mark.parametrize(
    ("text", "message"),
    [
        ("time,bus1.vn\n0,1\n", "line 1: ieee9 has no channel 'bus1.vn'.*bus1.vm"),
        ("tme,bus1.vm\n0,1\n", "time is missing.*tme"),
        ("time\n0\n", "no channels"),
        ("time,bus1.vm\n", "no rows"),
        ("time,bus1.vm\n0,1\n,1\n", "line 3, column time"),
        ("time,bus1.vm\n0,1\n1,1\n0,2\n", "line 4, column bus1.vm: line 2 has the same time"),
        ("time,bus1.vm\n0,1\n0,\n", "same time"),
        ("time,bus1.vm\n0,1.5\n0.1,bad\n", "line 3, column bus1.vm: 'bad'"),
        ("time,bus1.vm,bus1.va\n0,1,0\n0.1,1.0", "line 3: the row ends before the column bus1.va"),
        ("time;bus1.vm\n0.5;1.5\n1;1.104\n2;0,5\n", "line 3, column bus1.vm: '1.104' is ambiguous"),
    ],
)
def test_mistakes(read, text, message):
    with pytest.raises(InputError, match=f"pmu.csv.*{message}"):
        read(text)


def test_sample_limit(read, monkeypatch):
    monkeypatch.setattr("cosim.pmu.recording.MAX_RECORDING_SAMPLES", 2)
    with pytest.raises(InputError, match="limit of 2 samples"):
        read("time,bus1.vm\n0,1\n1,1\n2,1\n")
