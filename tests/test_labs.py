import nbformat
import pytest
from nbclient import NotebookClient

from cosim.cli.main import main
from cosim.common.paths import bundled

LABS = bundled("docs/labs")
NAMES = sorted(path.name for path in LABS.glob("*.ipynb"))


def copy(*words):
    with pytest.raises(SystemExit) as stop:
        main(["labs", *map(str, words)])
    return stop.value.code


def exercises(path):
    return [cell.source for cell in nbformat.read(path, 4).cells if cell.source.startswith("## Exercise")]


@pytest.mark.parametrize("name", [*NAMES, *(f"answers/{name}" for name in NAMES)])
def test_notebook_runs(name, tmp_path):
    notebook = nbformat.read(LABS / name, 4)
    assert not any(cell.get("outputs") for cell in notebook.cells)
    NotebookClient(notebook, timeout=600, resources={"metadata": {"path": str(tmp_path)}}).execute()
    shown = [output.get("data", {}) for cell in notebook.cells for output in cell.get("outputs", [])]
    assert all("image/png" in data for data in shown if "<Figure" in data.get("text/plain", ""))
    assert name.startswith("answers") or any("image/png" in data for data in shown)


def test_every_exercise_has_its_answer():
    assert len(NAMES) == 11
    for name in NAMES:
        assert len(exercises(LABS / name)) >= 3
        assert exercises(LABS / name) == exercises(LABS / "answers" / name)


def test_answers_are_copied_only_on_request(tmp_path):
    folder = tmp_path / "new" / "course"
    assert copy(folder) == 0
    assert sorted(path.name for path in folder.iterdir()) == NAMES
    assert copy(folder, "--answers") == 0
    assert sorted(path.name for path in (folder / "answers").iterdir()) == NAMES


def test_work_is_replaced_only_with_force(tmp_path, capsys):
    mine = tmp_path / NAMES[0]
    mine.write_text("my work")
    assert copy(tmp_path) == 0
    assert mine.read_text() == "my work"
    assert "Copied 10 of 11" in capsys.readouterr().out
    assert copy(tmp_path, "--force") == 0
    assert mine.read_bytes() == (LABS / NAMES[0]).read_bytes()


def test_file_in_the_way_is_refused_before_anything_is_copied(tmp_path, capsys):
    (tmp_path / "answers").write_text("mine")
    assert copy(tmp_path, "--answers") == 2
    assert "is a file" in capsys.readouterr().err
    assert [path.name for path in tmp_path.iterdir()] == ["answers"]
