"""`topology = "infer"` where branches look alike, and where events are announced."""

import shutil

import numpy as np
import pytest
from common import fault, metric, simulate

import cosim
from cosim.common.paths import bundled_cases

TOLD = {"method": "ukf", "model": "system", "name": "told"}
INFERRING = TOLD | {"topology": "infer", "name": "inferring"}


def reclosed(line, circuit=1, **keys):
    keys = {"position": 0.3, "at": 0.5, "duration": 0.06, "trip": True, "reclose": 0.5} | keys
    return cosim.Fault(line=line, circuit=circuit, **keys)


def untold(case, *events, **keys):
    return simulate(case, duration=1.4, events=events, estimators=[INFERRING], announce_events=False, **keys)


def named(run, *keys):
    return [tuple(found.get(key) for key in ("type", "line", *keys)) for found in run.inferred]


@pytest.mark.parametrize("seed", range(3))
@pytest.mark.parametrize("line", ["7-8", "8-9"])
def test_one_of_two_equal_circuits_is_told_from_the_pair_in_series_with_them(line, seed):
    run = untold("kundur", cosim.LineTrip(line=line, circuit=2, at=0.5), seed=seed)
    assert named(run, "at") == [("line_trip", line, 0.5)]
    assert any(f"hardly tell it from line {line} (circuit 2)" in note for note in run.notes)
    assert metric(run, "inferring", "delta", "coverage") > 0.9


@pytest.mark.parametrize("keys", [{}, {"kind": "line_ground", "position": 0.5, "duration": 0.12}])
def test_a_circuit_that_opens_after_its_fault_is_not_taken_for_the_loads_at_its_ends(keys):
    run = untold("kundur", event := reclosed("7-8", 2, **keys))
    assert named(run) == [("line_trip", "7-8"), ("line_close", "7-8")]
    assert [found["at"] - event.duration for found in run.inferred] == pytest.approx([0.5, 1.0])
    assert metric(run, "inferring", "delta") < 0.002


@pytest.mark.parametrize("circuit", [1, 2])
def test_unequal_circuits_are_told_apart(tmp_path, circuit):
    table = shutil.copytree(bundled_cases()["kundur"], tmp_path / "unequal") / "branches.csv"
    table.write_text(table.read_text().replace("7,8,2,line,0.011,0.11,", "7,8,2,line,0.016,0.16,"))
    run = untold(table.parent, reclosed("7-8", circuit))
    assert named(run, "circuit") == [("line_trip", "7-8", circuit), ("line_close", "7-8", circuit)]


def test_two_lines_that_open_together():
    run = untold("ieee39", *(cosim.LineTrip(line=line, at=0.507) for line in ("4-5", "16-17")))
    assert named(run) == [("line_trip", "4-5"), ("line_trip", "16-17")]


def test_a_faulted_line_is_not_taken_to_be_open_already():
    run = untold("ieee39", reclosed("2-3"))
    assert named(run, "at") == [("line_trip", "2-3", 0.56), ("line_close", "2-3", 1.06)]
    assert metric(run, "inferring", "delta") < 0.004


@pytest.mark.parametrize(
    ("case", "events"),
    [
        ("ieee39", [reclosed("16-17")]),
        ("kundur", [reclosed("7-8", 2, kind="line_ground")]),
        ("ieee9", [fault(7, 0.503, 0.01), cosim.LoadStep(bus=5, factor=1.5, at=0.8)]),
    ],
)
def test_inferring_what_is_announced_changes_nothing(case, events):
    run = simulate(case, duration=1.3, events=events, estimators=[TOLD, INFERRING])
    assert run.inferred == []
    np.testing.assert_array_equal(*run.data.estimate.values)
