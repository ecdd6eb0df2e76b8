"""A corruption that is the user's own code."""

import json

import numpy as np
import pytest
from common import fault, simulate

import cosim


def hide_the_sag(time, frame, level=1.0):
    return {"bus2.vm": max(frame["bus2.vm"], level)}


class Counting:
    def __init__(self, case, every):
        self.every, self.count = every, 0

    def update(self, time, frame):
        self.count += 1
        return None if self.count % self.every else {"gen1.p": None}


def corrupted(code, pmu=None, **table):
    keys = {"estimators": [], "events": [fault(7)], "pmu": pmu or {}}
    return simulate(corruptions=[{"type": code, **table}], **keys), simulate(**keys).data


def test_it_reacts_to_the_frame_and_only_what_it_changes_is_labelled():
    run, honest = corrupted(hide_the_sag, options={"level": 0.9}, end=0.15)
    expected = (honest.channel == "bus2.vm") & (honest.measured < 0.9) & (honest.time < 0.15)
    assert expected.sum() == 3 and run.data.corrupted.equals(expected.T)
    np.testing.assert_array_equal(run.data.measured, np.where(expected.T, 0.9, honest.measured))
    assert json.loads(run.data.attrs["scenario"])["corruptions"][0]["type"] == "python:hide_the_sag"


@pytest.mark.parametrize("link", [False, True])
@pytest.mark.parametrize("channel", ["gen2.im", "gen2.p"])
def test_on_a_field_pmu_it_is_like_a_built_in_one(channel, link):
    table = {"pmu": {"model": "field"}, "start": 0.3, "link": link}
    own = corrupted(lambda time, frame: {channel: 1.1 * frame[channel]}, **table)[0].data
    assert own.equals(corrupted("scale", channels=channel, factor=1.1, **table)[0].data)


@pytest.mark.parametrize(
    ("answer", "cause"),
    [
        (lambda: 1 / 0, r"ZeroDivisionError: .*\(test_own_corruptions.py, line \d+\)"),
        (lambda: {"bus2.vn": 1.0}, "there is no channel 'bus2.vn'. Did you mean"),
        (lambda: {"bus3.vm": 1.0}, "it returned 'bus3.vm', which is not among its `channels`"),
        (lambda: {"bus2.vm": "high"}, "'bus2.vm' needs a finite number"),
        (lambda: [1.0], "it must return a dict"),
    ],
)
def test_a_failure_ends_the_run_with_its_name_its_time_and_the_frames_so_far(answer, cause):
    def attack(time, frame):
        return answer() if time > 0.49 else {}

    with pytest.raises(
        cosim.ComputationError, match=f"corruption 'attack' failed at 0.500 s: {cause}"
    ) as end:
        corrupted(attack, channels="bus2.*")
    assert end.value.run.data.sizes["time"] == 25 and "attack" in end.value.run.status


@pytest.mark.parametrize(
    ("code", "options", "message"),
    [
        (lambda frame: {}, {}, r"corruptions\[0\]: .*a function of \(time, frame\)"),
        (hide_the_sag, {"levle": 1}, "takes no 'levle'. Did you mean level"),
        (Counting, {}, "Counting needs 'every'"),
    ],
)
def test_code_that_cannot_be_called_is_refused_at_once(code, options, message):
    with pytest.raises(cosim.InputError, match=message):
        corrupted(code, options=options)


def test_one_that_changes_nothing_gets_a_note():
    assert "'hide_the_sag' changed no sample" in corrupted(hide_the_sag, options={"level": 0})[0].notes[-1]


def test_it_makes_a_dataset_on_workers(tmp_path):
    own = {"type": Counting, "options": {"every": "$every"}, "start": 0.1}
    spec = {"scenario": {"case": "ieee9", "duration": 0.4}, "count": 4, "shard_size": 2}
    spec |= {"classes": [{"name": "lossy", "corruptions": [own]}], "draw": {"every": {"grid": [3, 5]}}}
    cosim.make_dataset(spec, tmp_path, workers=2)
    data = cosim.open_dataset(tmp_path)
    assert data.corrupted.sum(["time", "channel"]).values.tolist() == [5, 3, 5, 3]
    again = cosim.run(cosim.dataset_scenario(tmp_path, 3, code=[Counting]))
    np.testing.assert_array_equal(again.data.corrupted, data.corrupted[3])
    with pytest.raises(cosim.InputError, match="your own Counting"):
        cosim.dataset_scenario(tmp_path, 3)
    assert len(cosim.make_dataset(spec, tmp_path, workers=1)) == 4


class Biased:
    def __init__(self, setup, bias=0.0, shape=float):
        self.case, self.bias = setup.case, shape(bias)

    def update(self, frame):
        estimate = cosim.Estimate(self.case)
        estimate.states[:, 1] = 1 + self.bias + frame["bus1.rocof"]
        return estimate


def test_a_comparison_sweeps_options_and_takes_a_function(tmp_path):
    keys = {"case": "ieee9", "duration": 0.6, "corruptions": [{"type": lambda t, f: {"bus1.rocof": 0.01}}]}
    keys["estimators"] = [{"method": Biased, "options": {"bias": "$bias", "shape": abs}}]
    spec = {"scenario": keys, "count": 12, "draw": {"bias": {"grid": [-0.01, 0.02]}}, "by": "bias"}
    np.testing.assert_allclose(cosim.compare(spec, tmp_path, workers=1).summary["median"], [0.02, 0.03])


def test_options_are_stored_and_are_not_for_built_in_methods():
    run = simulate(estimators=[{"method": Biased, "options": {"bias": np.array(0.1), "shape": float}}])
    stored = json.loads(run.data.attrs["scenario"])["estimators"][0]["options"]
    assert stored == {"bias": 0.1, "shape": "python:float"}
    with pytest.raises(cosim.InputError, match="options: they are for a class of your own"):
        simulate(estimators=[{"method": "ukf", "options": {"bias": 1}}])
