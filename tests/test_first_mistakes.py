"""Slips that a new user makes get a message that says what to do."""

import shutil

import pandas as pd
import pytest

import cosim
from cosim.cli.main import main
from cosim.common.paths import bundled_cases

FAULT = {"type": "fault", "bus": 7, "at": 0.2, "duration": 0.05}


@pytest.fixture(scope="module")
def folder(tmp_path_factory):
    folder = tmp_path_factory.mktemp("slips")
    classes = [{"name": "fault", "events": [FAULT]}, {"name": "quiet"}]
    spec = {"count": 4, "scenario": {"case": "ieee9", "duration": 0.5}, "classes": classes}
    cosim.make_dataset(spec, folder, workers=1)
    return folder


@pytest.mark.parametrize(("before", "kept"), [(2, 2), (30, 0)])
def test_runs_that_give_no_window_are_counted(folder, before, kept):
    with pytest.warns(UserWarning, match=f"^{4 - kept} labelled runs give no window"):
        _, labels = cosim.load_windows(folder, 5, before_event=before)
    assert list(labels) == ["fault"] * kept


def test_seconds_in_place_of_frames(folder):
    with pytest.raises(cosim.InputError, match="before_event: a whole number of frames"):
        cosim.load_windows(folder, 5, before_event=0.1)


def test_a_channel_without_a_pmu(folder):
    with pytest.raises(cosim.InputError, match=r"Did you mean bus[123]\.vm"):
        cosim.load_windows(folder, 5, channels=["bus7.vm"])


def test_an_interrupted_dataset_says_how_to_resume(monkeypatch, capsys, tmp_path):
    def interrupt(*_):
        raise KeyboardInterrupt

    monkeypatch.setattr("cosim.experiments.making.build", interrupt)
    with pytest.raises(SystemExit) as stop:
        main(["dataset", "ieee39-faults", "-o", str(tmp_path)])
    assert stop.value.code == 130
    assert "The same command resumes it" in capsys.readouterr().err


def test_an_estimator_that_takes_no_setup():
    class Mine:
        def update(self, frame): ...

    scenario = cosim.Scenario(case="ieee9", engine="fast", duration=0.1, estimators=[{"method": Mine}])
    with pytest.raises(cosim.InputError, match=r"estimators\[0\].*__init__\(self, setup\)"):
        cosim.run(scenario)


def test_a_dict_in_place_of_a_scenario():
    with pytest.raises(cosim.InputError, match=r"Scenario\(\*\*keys\)"):
        cosim.run({"case": "ieee9"})


def test_an_event_outside_a_list():
    with pytest.raises(cosim.InputError, match=r"^events: a list of tables is needed.*one\.$"):
        cosim.Scenario(case="ieee9", events=cosim.Fault(**FAULT))


def test_choices_take_any_case():
    def keys(spell):
        fault = {"type": spell("fault"), "kind": spell("line_ground"), "bus": 7, "at": 0.1, "duration": 0.1}
        pmu = {
            "form": spell("polar"),
            "buses": spell("all"),
            "noise": {"vm": {"type": spell("gaussian"), "std": 0.1}},
        }
        estimators = [{"method": spell("ukf"), "model": spell("machine"), "name": "FAST"}]
        return {
            "case": "ieee9",
            "engine": spell("fast"),
            "events": [fault],
            "pmu": pmu,
            "estimators": estimators,
        }

    shouted = cosim.Scenario(**keys(str.upper))
    assert shouted == cosim.Scenario(**keys(str)) and shouted.estimators[0].name == "FAST"


def test_run_takes_set_after_the_files_overrides_and_names_a_guessed_encoding(command, tmp_path):
    text = '# Наброс нагрузки\ncase = "ieee9"\nduration = 0.1\nestimators = []\noverrides = { "gen2.H" = 9, H = 5 }'
    (tmp_path / "a.toml").write_text(text, encoding="cp1251")
    status, printed = command(
        "run", "a.toml", "--engine", "Fast", "--set", "gen2.H=x0.5", "-o", "o", "--no-report"
    )
    assert status == 0 and "note: a.toml is not UTF-8, and was read as cp1251" in printed
    assert cosim.load("o").data.inertia.values.tolist() == [5, 2.5, 5]


def test_an_empty_rating_gets_a_note(tmp_path):
    shutil.copytree(bundled_cases()["ieee9"], tmp_path / "case")
    table = pd.read_csv(file := tmp_path / "case/machines.csv", comment="#")
    table.assign(rating_mva=table["rating_mva"].where(table.index > 0)).to_csv(file, index=False)
    assert any("gen 1 has no rating_mva" in note for note in cosim.load_case(tmp_path / "case").notes)


def test_a_psse_file_given_as_a_scenario_and_its_folder_as_a_case(tmp_path):
    (raw := tmp_path / "grid.RAW").write_text("0, 100.0, 33\n")
    with pytest.raises(cosim.InputError, match="grid.RAW is part of a case. Write a scenario"):
        cosim.run(raw)
    with pytest.raises(cosim.InputError, match="name its file: .*grid.RAW"):
        cosim.load_case(tmp_path)
