"""A pickled simulation resumes only on the models that it began with."""

import importlib
import pickle
import subprocess
import sys
from pathlib import Path

import numpy as np
import pytest
from common import edited_case, fault, scenario

import cosim
from cosim.devices.library import forget_modules, library

MODEL = """from cosim.devices import *
from own_blocks import sensed


class MINE(Exciter):
    KA = Parameter("gain", default=25)

    def field_voltage(self, unit):
        return lag("efd", self.KA * sensed(unit.voltage_error), 0.2)
"""
HELPER = "from cosim.devices import lag\n\n\ndef sensed(x):\n    return lag('sensed', x, 0.02)\n"


@pytest.fixture(autouse=True)
def here(tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)
    monkeypatch.syspath_prepend(tmp_path)
    monkeypatch.setattr(sys, "dont_write_bytecode", True)
    Path("own_blocks.py").write_text(HELPER)
    yield
    sys.modules.pop("own_blocks", None)


def begun(case, engine, models=()):
    keys = {"engine": engine, "duration": 0.1, "estimators": [], "events": [fault(7, 0.02, 0.04)]}
    simulation = cosim.Simulation(scenario(case, **keys), models=models)
    next(simulation), next(simulation)
    return simulation


def load_after(saved, file, old, new):
    """As a new session of Python would, with this edit."""
    assert old in (text := Path(file).read_text())
    Path(file).write_text(text.replace(old, new))
    sys.modules.pop("own_blocks", None)
    importlib.invalidate_caches()
    forget_modules()
    try:
        return pickle.loads(saved)
    finally:
        Path(file).write_text(text)


@pytest.mark.parametrize("engine", ["fast", "andes"])
def test_an_edit_to_a_model_is_refused_unless_it_changes_nothing(tmp_path, engine):
    Path("mine.py").write_text(MODEL)
    (grid := edited_case(tmp_path)).joinpath("exciters.csv").write_text("gen,model\n2,MINE\n")
    simulation = begun(grid, engine, ["mine.py"])
    saved = pickle.dumps(simulation)
    for edit in [
        ("mine.py", "sensed(unit.voltage_error)", "unit.voltage_error"),
        ("mine.py", "0.2", "0.21"),
        ("mine.py", "default=25", "default=30"),
        ("mine.py", "    KA =", '    KB = Parameter("new", default=1)\n    KA ='),
        ("mine.py", "MINE", "OTHER"),
        ("own_blocks.py", "0.02", "0.03"),
    ]:
        with pytest.raises(cosim.InputError, match="mine.py: the model MINE.* has changed"):
            load_after(saved, *edit)
    resumed = load_after(saved, "mine.py", "class", "# A comment\nclass")
    np.testing.assert_array_equal(resumed.run().data.truth, simulation.run().data.truth)


def test_a_plain_andes_model_is_known_by_its_file_and_its_imports(tmp_path):
    source = Path(__file__).parent / "devices" / "hand_written_dc1a.py"
    Path("mine.py").write_text(source.read_text() + "\nimport own_blocks\n")
    saved = pickle.dumps(begun(edited_case(tmp_path, exciters={"model": "HandDC1A"}), "andes", ["mine.py"]))
    for file, old in (("mine.py", "40.0"), ("own_blocks.py", "0.02")):
        with pytest.raises(cosim.InputError, match=f"{file} has changed"):
            load_after(saved, file, old, "1.0")
    assert pickle.loads(saved).run().status == "completed"


def test_a_change_to_the_library_or_to_cosim_is_refused(monkeypatch):
    saved = pickle.dumps(begun("ieee9", "fast"))
    monkeypatch.setattr("cosim.checkpoints.cosim_digest", lambda: "another")
    with pytest.raises(cosim.InputError, match="cosim, or its library of models, has changed"):
        pickle.loads(saved)
    monkeypatch.setattr(library()["DC1A"], "digest", library()["SEXS"].digest)
    with pytest.raises(cosim.InputError, match="the library: the model DC1A"):
        pickle.loads(saved)


def test_every_model_of_the_library_has_the_same_digest_in_another_process():
    program = "import pickle, sys; pickle.load(sys.stdin.buffer)"
    subprocess.run(
        [sys.executable, "-c", program], input=pickle.dumps([*library().values()][::-1]), check=True
    )
