import numpy as np
import pytest
from common import fault, metric, simulate
from study_topology import calm, trip

import cosim

INFERRING = {"method": "ukf", "model": "system", "topology": "infer"}
UNTOLD = {"duration": 3, "ambient": 0.01, "announce_events": False}


@pytest.mark.parametrize("line", ["15-16", "1-2", "3-18", "9-39", "26-28"])
def test_an_unannounced_trip_is_named(line):
    found = trip(line, 0)
    assert found["delay"] <= 0.2 and not found["wrong"] and found["error"] < 0.004


def test_nothing_is_invented():
    assert calm(0, 20.0)[0] == []


def test_a_fault_its_trip_and_the_reclosing_are_followed_and_stored(tmp_path):
    events = [
        fault(16, 0.507, 0.07),
        cosim.LineTrip(line="16-17", at=0.577),
        cosim.LineClose(line="16-17", at=1.803),
    ]
    estimators = [INFERRING, {"method": "ukf", "model": "system", "name": "plain"}]
    run = cosim.load(
        simulate("ieee39", events=events, estimators=estimators, **UNTOLD).save(
            tmp_path / "run", report=False
        )
    )
    assert [(found["type"], found["line"]) for found in run.inferred] == [
        ("line_trip", "16-17"),
        ("line_close", "16-17"),
    ]
    assert [found["at"] for found in run.inferred] == pytest.approx([0.577, 1.803], abs=0.045)
    assert metric(run, "ukf", "delta") < 0.004 < 0.02 < metric(run, "plain", "delta")
    assert any("line 16-17 opened" in note for note in run.notes)
    assert any(note.startswith("plain") and 'topology = "infer"' in note for note in run.notes)


@pytest.mark.parametrize(
    ("event", "kind"),
    [
        (cosim.GeneratorTrip(bus=32, at=1.005), "generator_trip"),
        (cosim.LoadStep(bus=20, at=1.005, factor=1.3), "load_step"),
    ],
)
def test_other_switchings(event, kind):
    run = simulate("ieee39", events=[event], estimators=[INFERRING], **UNTOLD)
    assert [found["type"] for found in run.inferred] == [kind] and metric(run, "ukf", "delta") < 0.005


def test_what_was_announced_is_not_found_again():
    events = [
        fault(16, 0.507, 0.07),
        cosim.LineTrip(line="16-17", at=0.577),
        cosim.LoadStep(bus=4, at=1.2, factor=1.3),
    ]
    run = simulate("ieee39", duration=2, events=events, estimators=[INFERRING])
    assert run.inferred == [] and metric(run, "ukf", "delta") < 0.002


def test_a_bad_sensor_is_not_a_switching():
    bad = [{"type": "offset", "channels": "bus33.va", "value": 0.05, "start": 1.0}]
    assert simulate("ieee39", corruptions=bad, estimators=[INFERRING], **UNTOLD).inferred == []


def test_on_the_network_model():
    estimators = [{"method": "kf", "topology": "infer"}, {"method": "kf", "name": "plain"}]
    run = simulate(
        events=[cosim.LineTrip(line="5-7", at=0.5)],
        estimators=estimators,
        pmu={"buses": "all"},
        announce_events=False,
    )
    assert run.inferred[0]["line"] == "5-7" and metric(run, "kf", "va") < metric(run, "plain", "va") / 10
    assert np.nanmedian(run.data.misfit.sel(estimator="kf")) < 2


@pytest.mark.parametrize(
    ("keys", "message"),
    [
        (
            {"estimators": [{"model": "machine", "topology": "infer"}]},
            "only the grid, system and network models",
        ),
        ({"estimators": [INFERRING], "pmu": {"buses": [1]}}, "two or more PMUs"),
    ],
)
def test_where_it_cannot_work(keys, message):
    with pytest.raises(cosim.InputError, match=message):
        simulate(**keys)
