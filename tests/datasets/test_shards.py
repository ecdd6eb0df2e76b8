"""What a shard does once for all its runs must leave each as it would be alone."""

import zlib

import numpy as np
import pytest

import cosim
from cosim.common import normals
from cosim.common.random import stream
from cosim.experiments.deflating import deflated
from cosim.grid.equipment import start
from cosim.grid.network import powerflow
from cosim.plant.fast.layout import layout_of

SPEC = {
    "count": 12,
    "scenario": {
        "case": "ieee9",
        "duration": 2,
        "overrides": {"load": {"factor": "$level"}},
        "events": [{"type": "fault", "bus": 7, "at": "$at", "duration": "$length"}],
    },
    "draw": {
        "level": {"uniform": [0.8, 1.2]},
        "at": {"uniform": [0.1, 0.9]},
        "length": {"uniform": [0.05, 0.4]},
    },
}


def test_a_run_does_not_depend_on_its_shard_or_on_what_is_kept(tmp_path):
    whole = cosim.make_dataset(SPEC, tmp_path / "whole", workers=1)
    singly = cosim.make_dataset(
        SPEC | {"shard_size": 1, "keep": ["measured", "truth"]}, tmp_path / "one", workers=1
    )
    assert set(whole["outcome"]) == {"completed", "lost_synchronism"}
    assert whole.drop(columns="shard").equals(singly.drop(columns="shard"))
    with cosim.open_dataset(tmp_path / "whole") as one, cosim.open_dataset(tmp_path / "one") as other:
        np.testing.assert_array_equal(one.measured, other.measured)
        for run in range(SPEC["count"]):
            alone = cosim.run(cosim.dataset_scenario(tmp_path / "whole", run)).data.measured
            assert one.valid[run].sum() == len(alone)
            np.testing.assert_allclose(one.measured[run, : len(alone)], alone, rtol=1e-7, atol=2e-7)


@pytest.mark.parametrize(
    ("name", "more", "is_shared"),
    [("ieee39-detailed", {}, True), ("ieee9", {"TA": 0.001}, True), ("ieee9", {"VMAX": 0.7}, False)],
)
def test_devices_that_start_together_start_as_they_do_alone(name, more, is_shared):
    base = cosim.load_case(name, overrides=more)
    together, alone = (
        [cosim.load_case(base, overrides={"load": {"factor": factor}}) for factor in (0.99, 1.0, 1.01)]
        for _ in range(2)
    )
    start.start_together(case.initial for case in together)
    for one, other in zip(together, alone, strict=True):
        assert bool(one.initial.fleets[0].part_of) == is_shared != bool(other.all_notes)
        assert one.all_notes == other.all_notes
        found, wanted = layout_of(one, 0.01), layout_of(other, 0.01)
        assert found.shape == wanted.shape
        np.testing.assert_array_equal(found.rest, wanted.rest)
        np.testing.assert_array_equal(found.devices.constants, wanted.devices.constants)
        np.testing.assert_array_equal(one.initial.fleets[-1].states, other.initial.fleets[-1].states)


def test_a_run_with_a_drawn_outage_has_one_power_flow(tmp_path, monkeypatch):
    solved, newton = [], powerflow._newton
    monkeypatch.setattr(powerflow, "_newton", lambda *given: solved.append(given) or newton(*given))
    spec = SPEC | {"scenario": SPEC["scenario"] | {"outages": ["$out"]}}
    index = cosim.make_dataset(
        spec | {"draw": SPEC["draw"] | {"out": {"choice": "outages", "of": "branches"}}}, tmp_path, workers=1
    )
    assert (index["outcome"] != "failed").all()
    loads = [schedule.load.sum() for network, schedule, *_ in solved if not network.closed.all()]
    assert np.median(np.unique(loads, return_counts=True)[1]) == 1


def test_normal_samples_are_numpys_to_the_last_bit(monkeypatch):
    monkeypatch.setattr(normals, "_FIRST_BLOCKS", 0)
    assert normals._tables()
    ours, numpys = stream(0, "noise"), stream(0, "noise")
    for shape in ((500, 21), (3, 4), (10**6,), (200, 10)):
        np.testing.assert_array_equal(normals.normal(ours, 0.3, shape), numpys.standard_normal(shape) * 0.3)
    monkeypatch.setattr(normals, "_SPARE", 1.0)  # too few words
    np.testing.assert_array_equal(normals.normal(ours, 0.3, (5000,)), numpys.standard_normal(5000) * 0.3)


@pytest.mark.parametrize("shape", [(700, 124), (1, 3), (5,), (2, 40, 3, 9), (4, 0)])
def test_zlib_reads_a_chunk(shape):
    random = np.random.default_rng(0)
    bits = random.integers(2**32, size=shape, dtype=np.uint32).view(np.float32)
    for values in (
        random.normal(1, 0.002, shape).astype("f4"),
        bits,
        np.ones(shape, "f4"),
        np.ones(shape, bool),
    ):
        shuffled = values.reshape(-1).view(np.uint8).reshape(-1, values.itemsize).T.tobytes()
        assert zlib.decompress(deflated(values)) == shuffled
    assert len(deflated(np.tile(random.random(124, "f4"), (500, 1)))) < 10_000


def test_a_run_that_overflows_in_a_batch_spoils_no_other(tmp_path):
    def made(values, name):
        event = {"type": "power_setpoint", "bus": 2, "at": 0.5, "value": 0.1}
        scenario = {"case": "ieee9", "duration": 2, "overrides": {"Dt": "$value"}, "events": [event]}
        index = cosim.make_dataset(
            {"count": 3, "scenario": scenario, "draw": {"value": {"grid": values}}},
            tmp_path / name,
            workers=1,
        )
        with cosim.open_dataset(tmp_path / name) as data:
            return index, data.measured.values

    (index, measured), (_, sound) = made([0.0, 1e300, 1.0], "one"), made([0.0, 0.5, 1.0], "none")
    assert index["outcome"].tolist() == ["completed", "failed", "completed"]
    assert "overflowed" in index["reason"][1] and np.isnan(measured[1]).all()
    np.testing.assert_array_equal(measured[::2], sound[::2])
