"""How a spec's variables and classes become each run's scenario and labels."""

import json
from pathlib import Path

import pandas as pd
import pytest
from common import DATA, edited_case

import cosim
from cosim.experiments.comparing import plan
from cosim.experiments.sampling import Sampler
from cosim.experiments.spec import load_spec

HALF = {"factor": 0.5}
TWICE = {"factor": 2.0}


@pytest.fixture(autouse=True)
def here(tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)
    monkeypatch.setattr("cosim.experiments.card._plot", lambda *_: None)


def sample(scenario, **keys):
    spec = load_spec({"count": 1, "scenario": {"case": "ieee9"} | scenario} | keys)
    return Sampler(spec, spec._case()).sample(0)


def numbers(case, overrides):
    found = cosim.load_case(case, overrides=overrides)
    own = {(d.generator, d.role, name): value for d in found.devices for name, value in d.parameters.items()}
    buses = {"load": found.schedule.load, "power": found.schedule.generation, "shunt": found.network.shunt}
    return pytest.approx(
        own | {(k, name): v for name, row in buses.items() for k, v in enumerate(row)}, nan_ok=True
    )


@pytest.mark.parametrize(
    "base", [{"gen2": {"H": HALF, "KA": HALF}}, {"gen2.H": HALF, "GEN2.ka": HALF}, "base.toml"]
)
@pytest.mark.parametrize(
    "added", [{"gen2": {"KA": TWICE}}, {"gen2.KA": TWICE}, {"Gen2": {"Ka": TWICE}}, "added.toml"]
)
def test_a_class_changes_only_the_overrides_that_it_names(base, added):
    Path("base.toml").write_text("[overrides]\ngen2.H.factor = 0.5\ngen2.KA.factor = 0.5")
    Path("added.toml").write_text("[overrides.gen2]\nKA.factor = 2")
    expected = numbers("ieee9", {"gen2.H": HALF, "gen2.KA": TWICE}).expected
    for kind in ({"overrides": added}, {"scenario": {"overrides": added}}):
        keys = sample({"overrides": base}, classes=[{"name": "a"} | kind]).keys
        assert numbers("ieee9", keys["overrides"]) == expected
    classes = [{"name": "a", "scenario": {"assumed": {"overrides": added}}}]
    keys = sample({"assumed": {"overrides": base}}, classes=classes).keys
    assert numbers("ieee9", keys["assumed"]["overrides"]) == expected


def test_keys_are_matched_with_their_variables_filled_in():
    draw = {"bus": {"grid": [2]}, "table": {"grid": [{"h": TWICE}]}}
    classes = [{"name": "a", "overrides": {"gen$bus": "$table"}}]
    found = sample({"overrides": {"gen2.H": HALF, "gen2.KA": 30}}, draw=draw, classes=classes)
    assert found.keys["overrides"] == {"gen2.h": TWICE, "gen2.KA": 30}


def test_merge_takes_any_letter_case_and_replace_drops_the_table():
    scenario = cosim.Scenario(case="ieee9", overrides={"gen2.H": HALF, "KA": 30})
    assert scenario.merge(overrides={"GEN2": {"h": TWICE}}).overrides == {"GEN2.h": TWICE, "KA": 30}
    assert scenario.replace(overrides={"TA": 0.1}).overrides == {"TA": 0.1}


@pytest.mark.parametrize(
    ("case", "key", "each", "before", "after"),
    [
        ("ieee39-detailed", "stabiliser.T1", "generators", {}, {}),
        ("ieee39-detailed", "gen3[01].IEEEST.T1", "generators", {}, {}),
        ("ieee9", "gen[23].H", "generators", {}, {}),
        ("ieee9", "gen2.H", "generators", {}, {}),
        ("ieee9", "H", "generators", {"gen2.H": 3, "gen?.H": HALF}, {"gen3.H": HALF}),
        ("ieee9", "bus[56].LOAD", "loads", {}, {}),
        ("ieee9", "P_GEN_MW", "generators", {}, {}),
        ("two units", "H", "generators", {}, {}),
    ],
)
def test_each_changes_what_the_plain_override_does(tmp_path, case, key, each, before, after):
    if case == "two units":
        case = str(edited_case(tmp_path))
        table = pd.read_csv(path := Path(case, "machines.csv"))
        pd.concat([table, table.iloc[[1]].assign(gen=4)]).to_csv(path, index=False)
    overrides = before | {key: {"factor": "$x"}} | after
    found = sample({"case": case, "overrides": overrides}, draw={"x": {"uniform": [2, 2], "each": each}})
    assert numbers(case, found.keys["overrides"]) == numbers(case, before | {key: TWICE} | after).expected


def test_each_follows_a_class_to_its_own_case_and_refuses_lines():
    scenario = {"case": "ieee9", "duration": 0.6, "overrides": {"H": "$x"}, "estimators": [{"method": "ukf"}]}
    keys = {"count": 6, "draw": {"x": {"uniform": [20, 30], "each": "generators"}}}
    trials, *_ = plan(
        keys | {"scenario": scenario, "classes": [{"name": "a", "scenario": {"case": "ieee39"}}]}
    )
    found = trials.sampler.sample(0)
    assert found.keys["overrides"]["gen34.H"] == found.row["x_34"] and "x_1" not in found.row
    with pytest.raises(cosim.InputError, match="overrides.x_pu: .*generators or of buses"):
        sample({"overrides": {"x_pu": {"factor": "$x"}}}, draw=keys["draw"])


def test_generators_are_drawn_by_the_bus_in_their_name_beyond_a_step_up():
    path = DATA / "grids" / "implicit-step-up.raw"
    spec = load_spec({"count": 1, "scenario": {"case": str(path), "dynamics": str(path.with_suffix(".dyr"))}})
    case = spec._case()
    drawn = {f"gen{bus}" for bus in Sampler(spec, case).options("generators")}
    assert drawn == {
        name for name, has_rotor in zip(case.generators, case.has_rotor, strict=True) if has_rotor
    }


def test_labels_do_not_depend_on_spelling():
    def labels(folder, spelt, yes):
        wave = {"type": spelt("oscillation"), "device": "load", "bus": 5, "frequency": 1, "amplitude": 0.1}
        fault = {"type": "$kind", "line": "5-7", "duration": 0.04, "trip": yes}
        classes = [
            {"name": "a", "events": [wave | {"at": 0.1}]},
            {"name": "b", "corruptions": [{"type": spelt("dropout"), "channels": "gen1.im", "start": 0.1}]},
            {"name": "c", "events": [fault | {"at": 0.12}]},
        ]
        keys = {"count": 3, "draw": {"kind": {"grid": [spelt("fault")]}}, "classes": classes}
        cosim.make_dataset(keys | {"scenario": {"case": "ieee9", "duration": 0.3}}, folder, workers=1)
        return cosim.load_windows(folder, 5, label="contents")[1].tolist()

    expected = ["none", *["oscillation"] * 2, "none", *["dropout"] * 2, "none", "fault+line_trip", "none"]
    assert labels("lower", str.lower, True) == expected == labels("upper", str.upper, "yes")


def test_variables_of_any_kind_give_a_dataset_that_opens():
    grids = {
        "channels": [["gen1.im", "gen1.ia"], "gen2.im"],
        "end": [None, 0.08],
        "noise": [{"default": 0.002}, 0.001],
        "loads": [{}, {"power": 0.1}],
        "level": [1, "1.0"],
        "announce": [True, False],
    }
    dropout = {"type": "dropout", "channels": "$channels", "start": 0.04, "end": "$end"}
    varied = {"pmu": {"noise": "$noise"}, "loads": "$loads", "announce_events": "$announce"}
    step = {"type": "load_step", "bus": 5, "at": 0.02, "factor": "$level"}
    keys = {
        "count": 12,
        "shard_size": 5,
        "split": {"hold_out": "level", "test": 0.5, "validation": 0},
        "draw": {name: {"choice": values} for name, values in grids.items()},
        "scenario": {"case": "ieee9", "duration": 0.1},
        "classes": [
            {"name": "a", "share": 8, "corruptions": [dropout], "events": [step], "scenario": varied},
            {"name": "b"},
        ],
    }
    index = cosim.make_dataset(keys, "out", workers=1)
    assert (index["outcome"] == "completed").all()
    with cosim.open_dataset("out") as data:
        assert set(data["channels"].values) == {json.dumps(grids["channels"][0]), "gen2.im", ""}
        assert set(data["loads"].values) == {"{}", '{"power": 0.1}', ""}
        assert set(data["noise"].values) == {'{"default": 0.002}', "0.001", ""}
    assert len(cosim.load_windows("out", 6, label="channels")[1]) == 11
    assert set(cosim.load_windows("out", 6, label="contents")[1]) == {"none", "dropout+load_step"}


def test_a_value_is_one_group_whatever_else_is_in_its_shard():
    fault = {"type": "fault", "bus": "$bus", "at": 0.02, "duration": 0.02}
    keys = {"count": 6, "shard_size": 2, "draw": {"bus": {"grid": [5, 5, 5, "7"]}}}
    keys["classes"] = [{"name": "a", "share": 3, "events": [fault]}, {"name": "b"}]
    cosim.make_dataset(keys | {"scenario": {"case": "ieee9", "duration": 0.1}}, "out", workers=1)
    with cosim.open_dataset("out") as data:
        assert data["run_bus"].values.tolist() == ["5", "5", "5", "", "7", "5"]


def test_a_drawn_frame_rate_is_not_stored_on_anothers_times():
    keys = {"count": 2, "draw": {"pmu": {"grid": [{"rate": 50}, {"rate": 25}]}}}
    index = cosim.make_dataset(keys | {"scenario": {"case": "ieee9", "duration": 0.1, "pmu": "$pmu"}}, "out")
    assert index["outcome"].tolist() == ["completed", "failed"] and "frame rate" in index["reason"][1]
