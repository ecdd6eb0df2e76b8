"""A folder never gives results that were made from something else."""

import importlib
import json
import re
import shutil
import sys
from pathlib import Path

import numpy as np
import pandas as pd
import pytest
from common import DATA, edited_case

import cosim
from cosim.experiments import comparing, making
from cosim.experiments.spec import load_spec

pytestmark = pytest.mark.filterwarnings("error::cosim.experiments.making.MadeAgain")

FAULT = {"type": "fault", "bus": 5, "kind": "line_ground", "at": 0.04, "duration": 0.1}
MODEL = """import numpy as np
from cosim.devices import *
from own_gains import GAIN

SCALE = float(np.loadtxt("scale.txt"))


class MINE(Exciter):
    def field_voltage(self, unit):
        return lag("efd", 25 * GAIN * SCALE * unit.voltage_error, 0.2)
"""


@pytest.fixture(autouse=True)
def here(tmp_path, monkeypatch):
    """An empty folder to work in and import from. Figures are most of a small job's time."""
    monkeypatch.chdir(tmp_path)
    monkeypatch.syspath_prepend(tmp_path)
    monkeypatch.setattr(sys, "dont_write_bytecode", True)
    monkeypatch.setattr("cosim.experiments.card._plot", lambda *_: None)
    monkeypatch.setattr("matplotlib.figure.Figure.savefig", lambda _, path, **__: path.touch())
    yield
    sys.modules.pop("own_gains", None)


def spec(more=None, **scenario):
    keys = {"case": "ieee9", "duration": 0.2, "events": [FAULT]} | scenario
    return {"count": 2, "shard_size": 1, "scenario": keys} | (more or {})


def make(keys, folder="out", **options):
    return cosim.make_dataset(keys, folder, workers=1, **options)


def edit(path, old, new):
    """As between two sessions of Python."""
    assert old in (text := Path(path).read_text())
    Path(path).write_text(text.replace(old, new))
    sys.modules.pop("own_gains", None)
    importlib.invalidate_caches()


def contents(folder):
    return {str(path.relative_to(folder)): path.read_bytes() for path in Path(folder).rglob("[!.]*.*")}


def stamps(folder="out"):
    return {path: path.stat().st_mtime_ns for path in Path(folder).glob("shard-*")}


def assert_refused(keys, change, named, **options):
    make(keys, **options)
    Path("out/shard-00001.nc").unlink()
    before = contents("out")
    change()
    with pytest.raises(cosim.InputError, match=re.escape(named)):
        make(keys, **options)
    assert contents("out") == before


def profile(name, last=1.02):
    Path(name).write_text(f"time,factor\n0,1\n2,{last}\n")


EVENT = {"type": "load_profile", "file": "p2.csv"}


@pytest.mark.parametrize(
    "keys",
    [
        spec(events=[EVENT]),
        spec({"classes": [{"name": "a"}, {"name": "b", "events": [EVENT]}]}),
        spec({"draw": {"k": {"grid": [1, 2]}}}, events=[EVENT | {"file": "p$k.csv"}]),
        spec({"draw": {"event": {"grid": [FAULT, EVENT]}}}, events=["$event"]),
    ],
    ids=["scenario", "class", "part of a name", "whole event"],
)
def test_an_edited_profile_is_named(keys):
    profile("p1.csv"), profile("p2.csv")
    assert_refused(keys, lambda: profile("p2.csv", 1.3), "p2.csv changed")
    with pytest.raises(cosim.InputError, match="p2.csv changed"):
        cosim.dataset_scenario("out", 1)


def test_a_file_that_is_edited_while_the_job_runs_stops_it():
    profile("p2.csv")
    job = making.plan(load_spec(spec(events=[EVENT])))
    with pytest.raises(cosim.InputError, match="p2.csv is not as it was"):
        making.build(job, Path("out"), 1, None, lambda *_: profile("p2.csv", 1.3))
    assert [path.name for path in stamps()] == ["shard-00000.nc"]


@pytest.mark.parametrize("whose", ["plant", "assumed", "drawn"])
def test_any_number_of_a_case_counts(tmp_path, whose):
    grid = str(edited_case(tmp_path))
    keys = {
        "plant": spec(case=grid),
        "assumed": spec(assumed={"case": grid}),
        "drawn": spec({"draw": {"told": {"grid": [{}, {"case": grid}]}}}, assumed="$told"),
    }[whose]
    table = pd.read_csv(path := Path(grid, "branches.csv"))
    zero_sequence = table.assign(r0_pu=8 * table.r_pu, x0_pu=8 * table.x_pu)
    assert_refused(keys, lambda: zero_sequence.to_csv(path, index=False), "branches.csv changed")


def test_an_edited_overrides_file_is_refused_by_its_key():
    Path("o.toml").write_text("[overrides]\ngen2.H = 5\n")
    assert_refused(spec(overrides="o.toml"), lambda: edit("o.toml", "5", "6"), "scenario.overrides.gen2.H")


def test_another_history_for_a_prefilter_is_named():
    def save(seed):
        keys = {"case": "ieee9", "engine": "fast", "duration": 1, "ambient": 0.01, "estimators": []}
        cosim.run(cosim.Scenario(**keys), seed=seed).save("history", force=True, report=False)

    save(0)
    estimators = [{"method": "ukf", "prefilter": {"source": "history"}}]
    assert_refused(spec(estimators=estimators), lambda: save(1), "run.nc")


@pytest.fixture
def own_model(tmp_path):
    Path("mine.py").write_text(MODEL)
    Path("own_gains.py").write_text("GAIN = 1.0\n")
    Path("scale.txt").write_text("1.0")
    importlib.invalidate_caches()
    (grid := edited_case(tmp_path)).joinpath("exciters.csv").write_text("gen,model\n2,MINE\n")
    return spec(case=str(grid))


@pytest.mark.parametrize(
    ("file", "old", "named"),
    [
        ("mine.py", "25", "MINE (mine.py changed"),
        ("own_gains.py", "1.0", "MINE (own_gains.py changed"),
        ("scale.txt", "1.0", "MINE (something that mine.py loads"),
    ],
)
def test_an_edited_model_is_named(own_model, file, old, named):
    assert_refused(own_model, lambda: edit(file, old, "3.0"), named, models=["mine.py"])


def test_a_plain_andes_model_is_never_trusted(tmp_path):
    source = (DATA.parent / "devices" / "hand_written_dc1a.py").read_text()
    Path("mine.py").write_text(source.replace("40.0", 'float(__import__("numpy").loadtxt("gain.txt"))'))
    Path("gain.txt").write_text("40")
    (grid := edited_case(tmp_path)).joinpath("exciters.csv").write_text("gen,model\n2,HandDC1A\n")
    keys = spec({"count": 1}, case=str(grid), engine="andes")
    first = make(keys, models=["mine.py"])
    edit("gain.txt", "40", "4")
    with pytest.warns(UserWarning, match="HandDC1A"):
        assert not make(keys, models=["mine.py"]).equals(first)


def test_a_moved_case_costs_no_run_and_a_new_comment_loses_none(own_model, monkeypatch):
    first, before = make(own_model, models=["mine.py"]), stamps()
    edit("mine.py", "class", "# A comment\nclass")
    assert make(own_model, models=["mine.py"]).equals(first)
    own_model["scenario"]["case"] = shutil.move("grid", "elsewhere")
    monkeypatch.setattr(making, "make_shard", lambda *_: pytest.fail("a shard was made again"))
    assert make(own_model, models=["mine.py"]).equals(first) and stamps() == before


def test_overrides_in_another_order_are_another_dataset():
    overrides = {"H": 4, "gen2.H": 8}
    first = make(spec(overrides=overrides))
    with pytest.warns(UserWarning, match="another order"):
        second = make(spec(overrides=dict(reversed(overrides.items()))))
    assert second.equals(make(spec(overrides={"H": 4}), "fresh")) and not second.equals(first)


def _of_another_cosim(manifest):
    manifest["made_from"]["cosim"] = "another"


@pytest.mark.parametrize("age", [_of_another_cosim, lambda manifest: manifest.pop("made_from")])
def test_another_cosims_runs_are_kept_only_if_they_come_out_the_same(monkeypatch, age):
    def make_older():
        age(manifest := json.loads(Path("out/dataset.json").read_text()))
        Path("out/dataset.json").write_text(json.dumps(manifest))

    first, before = make(spec()), stamps()
    make_older()
    assert make(spec()).equals(first) and stamps() == before

    make_older()
    old = contents("out")
    monkeypatch.setattr("cosim.plant.fast.plant.LONGEST_STEP", 0.002)
    with pytest.warns(UserWarning, match="cosim's code is not what made them.*earlier-1"):
        corrected = make(spec())
    assert corrected.equals(make(spec(), "fresh")) and not corrected.equals(first)
    assert contents("out/earlier-1") == old
    cosim.open_dataset("out/earlier-1").close()


def test_cosims_digest_follows_its_library(tmp_path, monkeypatch):
    from cosim.common import digests

    monkeypatch.setattr(digests, "bundled", lambda _: tmp_path)
    found = set()
    for text in (b"GAIN = 1\n", b"GAIN = 1\r\n", b"GAIN = 2\n"):
        Path("model.py").write_bytes(text)
        found.add(digests.cosim_digest.__wrapped__())
    assert len(found) == 2


def test_a_finished_format_1_dataset_is_found_done():
    folder = shutil.copytree(DATA / "format-1" / "dataset", Path("out"))
    before = stamps()
    index = make(json.loads((folder / "dataset.json").read_text())["spec"])
    assert len(index) == 4 and stamps() == before


class Learnt:
    """Its weights matter only in the runs with a fault at bus 9, which come last."""

    def __init__(self, setup):
        self.case, self.bias = setup.case, np.load("weights.npy")

    def update(self, frame):
        estimate = cosim.Estimate(self.case)
        estimate.states[:, 1] = 1 + self.bias * (frame["bus9.vm"] < 0.1)
        return estimate


def comparison(**scenario):
    fault = {"type": "fault", "bus": "$bus", "at": 0.04, "duration": 0.05}
    more = {"count": 6, "draw": {"bus": {"grid": [4, 5, 6, 7, 8, 9]}}, "score": {"start": 0}}
    return spec(more, events=[fault], pmu={"buses": "all"}, **scenario)


def test_an_estimator_whose_weights_changed_gets_new_scores_and_the_old_are_kept():
    def scores():
        found = cosim.compare(comparison(), "out", estimators=[Learnt], workers=1)
        return found.results["Learnt.omega"], " ".join(found.notes)

    np.save("weights.npy", 0.0)
    first, _ = scores()
    again, notes = scores()
    assert again.equals(first) and "earlier" not in notes and not Path("out/earlier-1").exists()

    old = contents("out")
    np.save("weights.npy", 0.1)
    second, notes = scores()
    assert second[:5].equals(first[:5]) and second[5] > 0.04 > first[5]
    assert "(Learnt)" in notes and "earlier-1" in notes and contents("out/earlier-1") == old
    assert pd.read_csv("out/results.csv")["Learnt.omega"].tolist() == pytest.approx(second.tolist())


def test_a_comparison_of_built_in_methods_is_not_run_twice_unless_an_input_changes(tmp_path, monkeypatch):
    keys = comparison(estimators=[{"method": "ukf"}], assumed={"case": str(edited_case(tmp_path))})
    first = cosim.compare(keys, "out", workers=1)
    monkeypatch.setattr(comparing, "make_trials", lambda *_: pytest.fail("a shard was made again"))
    assert cosim.compare(keys, "out", workers=1).results.equals(first.results)
    pd.read_csv("grid/exciters.csv").assign(KA=33).to_csv("grid/exciters.csv", index=False)
    with pytest.raises(cosim.InputError, match="assumed case .*exciters.csv changed"):
        cosim.compare(keys, "out", workers=1)
