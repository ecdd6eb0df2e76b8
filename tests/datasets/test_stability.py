"""Outages, balance, the labels of stability, the graph, and windows for a data loader."""

import json
import multiprocessing
import shutil
import threading
import warnings

import networkx as nx
import numpy as np
import pandas as pd
import pytest
import xarray as xr
from common import DATA

import cosim
from cosim.common.netcdf import locked
from cosim.experiments.sampling import Sampler
from cosim.experiments.spec import load_spec

FAULT = {"type": "fault", "bus": 7, "at": 0.1, "duration": "$duration"}
BASE = {"case": "ieee9", "duration": 2.0, "events": [FAULT]}
BALANCED = {
    "count": 42,
    "shard_size": 8,
    "balance": {"stable": 0.5},
    "scenario": BASE,
    "draw": {"duration": {"uniform": [0.02, 0.23]}},
}
OUTAGES = {
    "count": 30,
    "shard_size": 7,
    "keep": ["measured", "truth", "vm"],
    "split": {"hold_out": "outage", "test": 0.3},
    "scenario": {
        "case": "ieee9",
        "duration": 0.4,
        "outages": "$outage",
        "pmu": {"buses": {"method": "estimation", "count": 7}},
        "record": ["gen*.pe"],
        "overrides": {"H": {"factor": "$h"}},
        "events": [{"type": "fault", "line": "$line", "at": 0.1, "duration": 0.04, "position": 0.8}],
    },
    "draw": {
        "outage": {"choice": "outages"},
        "line": {"choice": "transmission_lines"},
        "h": {"uniform": [0.9, 1.1], "each": "generators"},
    },
}


@pytest.fixture(scope="module")
def balanced(tmp_path_factory):
    folder = tmp_path_factory.mktemp("balanced")
    return folder, cosim.make_dataset(BALANCED, folder, workers=1)


@pytest.fixture(scope="module")
def outaged(tmp_path_factory):
    folder = tmp_path_factory.mktemp("outaged")
    return folder, cosim.make_dataset(OUTAGES, folder, workers=1)


def by_duration(folder, durations, **scenario):
    spec = {"count": len(durations), "scenario": BASE | scenario, "draw": {"duration": {"grid": durations}}}
    return cosim.make_dataset(spec, folder, workers=1)


def test_every_outage_runs_and_is_in_one_split(outaged):
    index = outaged[1]
    assert (index.outcome == "completed").all() and (index.outage != index.line).all()
    assert {"gen2", "gen3", "4-5"} < set(index.outage) and not {"1-4", "2-7", "3-9"} & set(index.outage)
    assert (index.groupby("outage").split.nunique() == 1).all() and index.split.nunique() == 3
    assert index.fault_bus.tolist() == [int(line[-1]) for line in index.line]


def test_a_generator_that_is_out_keeps_its_place(outaged):
    folder, index = outaged
    run = index.query("outage == 'gen2'").run.iloc[0]
    alone = cosim.run(cosim.dataset_scenario(folder, run)).data
    with cosim.open_dataset(folder) as data:
        own = data.sel(run=run).load()
    for name, labels in (("measured", "channel"), ("truth", "generator"), ("signal", "signal_name")):
        np.testing.assert_allclose(own[name].sel({labels: alone[labels].values}), alone[name], atol=1e-5)
    assert own.truth.sel(generator="gen2").isnull().all() and np.isfinite(own.measured).all()
    assert not own.measured.sel(channel="gen2.p").any()


def test_the_graph_gives_the_flows_of_each_run(outaged, tmp_path):
    folder, index = outaged
    graph = cosim.load_graph(shutil.copytree(folder, tmp_path / "moved"))
    assert (graph.edge_index.dtype, graph.edge_attr.dtype) == (np.int64, np.float32)
    for run, outage in enumerate(index.outage):
        flow = cosim.power_flow("ieee9", outages=[outage])
        near, far = (flow.buses.vm * np.exp(1j * np.radians(flow.buses.va)))[graph.buses].values[
            graph.edge_index
        ]
        r, x = graph.edge_attr[:, :2].T
        sent = 100 * (near * ((near - far) / (r + 1j * x)).conj()).real * graph.closed[run]
        np.testing.assert_allclose(sent, flow.branches.p_from_mw[graph.branches], atol=1e-3)
        assert np.array(graph.generators)[graph.online[run]].tolist() == flow.generators.index.tolist()


def test_an_old_dataset_has_a_graph():
    graph = cosim.load_graph(DATA / "format-1" / "dataset")
    assert graph.closed.shape == (4, 9) and graph.closed.all()


def test_several_outages_and_a_line_that_opens_leave_one_grid():
    trip = {"type": "line_trip", "line": "$line", "at": 0.1}
    draw = {"out": {"choice": "outages", "k": 3, "of": "branches"}, "line": {"choice": "lines"}}
    spec = load_spec(
        {"count": 25, "draw": draw, "scenario": {"case": "ieee39", "outages": ["$out"], "events": [trip]}}
    )
    case = spec._case()
    sampler = Sampler(spec, case)
    for values in (sampler.sample(run).values for run in range(spec.count)):
        gone = {*values["out"].split(","), values["line"]}
        grid = nx.Graph([name.split("-") for name, _ in case.network.branch_names if name not in gone])
        assert len(gone) == 4 and len(grid) == 39 and nx.is_connected(grid)


def test_an_outage_is_nothing_that_is_out_already_or_that_the_run_needs():
    forged = {"type": "scale", "channels": ["line5-4.im"], "factor": 1.2}
    scenario = {"case": "ieee9", "outages": ["gen3", "$out"], "corruptions": [forged]}
    scenario["controllers"] = [{"type": "agc", "buses": [2]}]
    spec = load_spec({"count": 40, "draw": {"out": {"choice": "outages"}}, "scenario": scenario})
    sampler = Sampler(spec, spec._case())
    drawn = {sampler.sample(run).values["out"] for run in range(spec.count)}
    assert len(drawn) >= 3 and not drawn & {"gen3", "gen2", "4-5"}


def test_a_balance_has_its_share_and_its_weights_give_the_rate_back(balanced):
    folder, index = balanced
    assert index.stable.mean() == 0.5 and index.weight.mean() == pytest.approx(1)
    rate = (cosim.cct("ieee9", 7).seconds - 0.02) / 0.21
    assert (index.stable * index.weight).mean() == pytest.approx(rate, abs=0.1) and rate > 0.7
    drawn = round(21 / (1 - (index.stable * index.weight).mean()))
    assert f"{drawn} runs were drawn for these 42" in (folder / "README.md").read_text(encoding="utf-8")
    scenario = cosim.dataset_scenario(folder, 17)
    assert scenario.events[0].duration == index.duration[17] and scenario.seed == index.seed[17]


def test_a_balance_is_the_same_on_two_workers_and_after_a_resume(balanced, tmp_path):
    cosim.make_dataset(BALANCED, tmp_path, workers=2)
    (tmp_path / "shard-00002.nc").unlink()
    pd.testing.assert_frame_equal(cosim.make_dataset(BALANCED, tmp_path, workers=1), balanced[1])
    with cosim.open_dataset(tmp_path) as one, cosim.open_dataset(balanced[0]) as other:
        xr.testing.assert_identical(one.load(), other.load())


def test_a_slow_grid_and_failed_draws_do_not_stop_a_balance(tmp_path):
    draw = {"level": {"grid": [1] * 7 + [9]}, "duration": {"grid": [0.05, 0.5]}}
    scenario = BASE | {"duration": 1.0, "overrides": {"load": {"factor": "$level"}}}
    keys = {"count": 24, "shard_size": 4, "balance": {"outcome": {"lost_synchronism": 0.25}}}
    index = cosim.make_dataset(keys | {"scenario": scenario, "draw": draw}, tmp_path, workers=1)
    assert index.outcome.value_counts().to_dict() == {"completed": 18, "lost_synchronism": 6}
    assert "does not converge" in (tmp_path / "README.md").read_text(encoding="utf-8")


def test_a_balance_out_of_reach_stops_early_and_keeps_its_runs(tmp_path):
    spec = BALANCED | {"count": 4000, "scenario": BASE | {"duration": 0.3}}
    spec["draw"] = {"duration": {"uniform": [0.02, 0.1]}}
    for _ in range(2):
        with pytest.raises(
            cosim.InputError, match=r"only 0 of 500 draws .* Widen draw.duration.* above 0.1.* 8 runs"
        ):
            cosim.make_dataset(spec, tmp_path, workers=1)
    assert cosim.load_windows(tmp_path, 16, label="stable")[1].tolist() == [True] * 8
    assert "stopped early" in (tmp_path / "README.md").read_text(encoding="utf-8")


@pytest.mark.parametrize(("case", "bus"), [("ieee9", 7), ("ieee39", 16)])
def test_the_margin_falls_steadily_and_crosses_zero_at_the_clearing_time(tmp_path, case, bus):
    critical = cosim.cct(case, bus).seconds
    durations = [*np.linspace(0.02, critical - 0.002, 8), *np.linspace(critical + 0.002, 1.8 * critical, 8)]
    index = by_duration(
        tmp_path, list(map(float, durations)), case=case, duration=5, events=[FAULT | {"bus": bus}]
    )
    assert (np.diff(index.margin) < 0).all() and (index.margin > 0).tolist() == [True] * 8 + [False] * 8
    spread = np.degrees(index.peak_angle_spread[:8])
    np.testing.assert_allclose(index.margin[:8], (360 - spread) / (360 + spread))


def test_a_run_that_ends_in_its_first_swing_is_not_decided(tmp_path):
    short, long = (by_duration(tmp_path / str(end), [0.1, 0.26], duration=end) for end in (0.5, 4))
    assert short.stable.all() and not short.decided.any()
    assert long.stable.tolist() == [True, False] and long.decided.all()


def test_the_voltage_recovers_when_the_trace_does(tmp_path):
    index = cosim.make_dataset({"count": 1, "scenario": "radial-motor-stall"}, tmp_path, workers=1)
    run = cosim.run("radial-motor-stall")
    voltage, (fault,) = run.data.vm.sel(bus=4), cosim.Scenario.load("radial-motor-stall").events
    back = float(voltage.time[voltage < 0.9 * voltage[0]][-1] - fault.at - fault.duration)
    assert 1 < back < index.voltage_recovery_time[0] < back + 0.11


def test_a_variable_keeps_a_labels_name(tmp_path):
    fault = FAULT | {"bus": "$fault_bus", "duration": "$margin"}
    draw = {"fault_bus": {"grid": [7]}, "margin": {"grid": [0.05]}}
    index = cosim.make_dataset({"count": 1, "scenario": BASE | {"events": [fault]}, "draw": draw}, tmp_path)
    assert (index.margin[0], index.fault_bus_label[0]) == (0.05, 7) and index.margin_label[0] > 0.5


def test_notes_reach_the_index_and_the_card(outaged):
    folder, index = outaged
    assert index.notes.str.contains("is the slack").tolist() == (index.outage == "gen1").tolist()
    assert "is the slack" in (folder / "README.md").read_text(encoding="utf-8")


def test_runs_that_give_no_window_are_counted_every_time_and_can_be_padded(balanced):
    folder, index = balanced
    with warnings.catch_warnings(record=True) as heard:
        warnings.simplefilter("default")
        for _ in range(2):
            x, y = cosim.load_windows(folder, 90, label="stable", before_event=1)
    assert len(heard) == 2 and f"{42 - len(y)} are unstable" in str(heard[1].message) and len(y) < 42
    x, y = cosim.load_windows(folder, 90, label="stable", before_event=1, pad=True)
    assert y.tolist() == index.stable.tolist() and np.isnan(x[~y, -1]).any() and np.isfinite(x[y]).all()


def _share(folder, part):
    return list(cosim.iter_windows(folder, 10, label="run", part=(part, 2)))


def test_forked_workers_share_the_windows_out(balanced):
    """The parent has read the dataset, and another thread has the lock when it forks."""
    x, y = cosim.load_windows(balanced[0], 10, label="run")
    taken = threading.Event()

    def hold():
        with locked():
            taken.set()
            threading.Event().wait(0.3)

    threading.Thread(target=hold).start()
    taken.wait()
    with multiprocessing.get_context("fork").Pool(2) as pool:
        parts = pool.starmap_async(_share, [(balanced[0], 0), (balanced[0], 1)]).get(120)
    windows, runs = map(np.concatenate, zip(*parts[0], *parts[1], strict=True))
    np.testing.assert_array_equal(windows[np.argsort(runs, kind="stable")], x)


def test_a_training_set_shares_no_run_with_a_comparison(tmp_path):
    class Learnt:
        def __init__(self, setup):
            self.case = setup.case

        def update(self, frame):
            estimate = cosim.Estimate(self.case)
            estimate.states[:, 1] = 1
            return estimate

    spec = {"count": 6, "scenario": BASE | {"duration": 0.6}, "draw": BALANCED["draw"]}
    for name, keys, is_shared in (("old", spec, True), ("new", spec | {"training": True}, False)):
        index = cosim.make_dataset(keys, tmp_path / name, workers=1)
        found = cosim.compare(keys, tmp_path / f"{name}-scores", estimators=[Learnt], workers=1)
        for column in ("seed", "duration"):
            assert index[column].isin(found.results[column]).tolist() == [is_shared] * 6
        card = (tmp_path / name / "README.md").read_text(encoding="utf-8")
        assert [("training = true" in text) for text in (card, json.dumps(found.notes))] == [is_shared] * 2


@pytest.mark.parametrize(
    ("keys", "message"),
    [
        ({"balance": {"stable": 50}}, "balance.stable"),
        ({"balance": {"stabel": 0.5}}, "stable"),
        ({"balance": {"outcome": {"lost": 0.5}}}, "no 'lost'"),
        ({"balance": {"stable": 0.5, "decided": 1}}, "give one of"),
        ({"draw": {"duration": {"uniform": [0.1, 0.2], "k": 2}}}, "`k` and `of`"),
        (
            OUTAGES | {"draw": OUTAGES["draw"] | {"outage": {"choice": "outages", "k": 6}}},
            "none of the 300 outages",
        ),
    ],
)
def test_mistakes(tmp_path, keys, message):
    with pytest.raises(cosim.InputError, match=message):
        cosim.make_dataset(BALANCED | keys, tmp_path / "out")
