"""What users are promised: the public surface, and stored files."""

import inspect
import shutil
import subprocess
import sys
import typing
from pathlib import Path

import netCDF4
import numpy as np
import pytest
import typer
from common import DATA

import cosim
import cosim.typing
from cosim.cli.main import app
from cosim.common.settings import Settings
from cosim.devices.library import library
from cosim.estimation.methods import METHODS, MODELS
from cosim.experiments.spec import Score, Spec
from cosim.reading.cases.unit_file import UnitFile
from cosim.reading.recordings.mapping import Mapping

LISTED = Path(__file__).with_name("public_surface.txt")
STORED = DATA / "format-1"


def arguments(function):
    shown = [p for p in inspect.signature(function).parameters.values() if p.name not in ("self", "cls")]
    return ", ".join(
        "*" * (p.kind == p.KEYWORD_ONLY) + p.name + "=" * (p.default is not p.empty) for p in shown
    )


def tables_in(annotation, found):
    if inspect.isclass(annotation) and issubclass(annotation, Settings) and annotation not in found:
        found.add(annotation)
        for field in annotation.model_fields.values():
            tables_in(field.annotation, found)
    for part in typing.get_args(annotation):
        tables_in(part, found)
    return found


def surface():
    """A line for each promise. A star marks a keyword-only argument, and = one with a default."""
    for name in set(dir(cosim)) - {"__version__"}:
        thing = getattr(cosim, name)
        plain = inspect.isclass(thing) and issubclass(thing, Settings | Exception)
        yield f"cosim.{name}" if plain else f"cosim.{name}({arguments(thing)})"
        for member, value in vars(thing).items() if inspect.isclass(thing) else ():
            if not member.startswith(("_", "model_")):
                function = getattr(value, "__func__", value)
                yield f"cosim.{name}.{member}" + (
                    f"({arguments(function)})" if inspect.isfunction(function) else ""
                )
    for name in cosim.devices.__all__:
        thing = getattr(cosim.devices, name)
        yield f"cosim.devices.{name}" + (f"({arguments(thing)})" if inspect.isfunction(thing) else "")
    yield from (f"cosim.devices.Unit.{name}" for name in vars(cosim.devices.Unit()))
    yield from (f"cosim.typing.{name}" for name in cosim.typing.__all__)
    for name, model in library().items():
        yield f"device {name}({', '.join(model.parameters)})"
    for table in tables_in(cosim.Scenario | Spec | Score | Mapping | UnitFile, set()):
        kind = getattr(table.model_fields.get("type"), "annotation", None)
        title = (
            f"type = {typing.get_args(kind)[0]}"
            if typing.get_origin(kind) is typing.Literal
            else table.__name__
        )
        yield from (f"key of {title}: {key}" for key in table.model_fields)
    for name, command in typer.main.get_command(app).commands.items():
        yield from (f"cosim {name} {option}" for parameter in command.params for option in parameter.opts)
        yield f"cosim {name}"
    yield from (f"method {name} on {model}" for name, method in METHODS.items() for model in method.models)
    yield from (f"model {name}" for name in MODELS)


def serves(new, old):
    """Whether a signature only adds optional arguments: keyword-only ones anywhere, and others at the end."""
    if "(" not in old or new.partition("(")[0] != old.partition("(")[0]:
        return new == old
    now, before = (line.partition("(")[2].rstrip(")").split(", ") for line in (new, old))
    placed, were_placed = ([name for name in names if name[:1] not in ("*", "")] for names in (now, before))
    added = set(now) - set(before)
    return (
        set(before) - {""} <= set(now)
        and placed[: len(were_placed)] == were_placed
        and all(name.endswith("=") for name in added)
    )


def test_the_public_surface_is_the_listed_one():
    listed, present = set(LISTED.read_text().splitlines()), set(surface())
    broken = [old for old in listed - present if not any(serves(new, old) for new in present)]
    assert sorted(broken) == [], "these were promised"
    assert sorted(present - listed) == [], "list these, and so promise them, or make them private"


def test_a_format_1_run_opens_whole(tmp_path):
    run = cosim.load(STORED / "run")
    assert run.status == "completed" and run.events[0]["bus"] == 7
    with netCDF4.Dataset(STORED / "run" / "run.nc") as stored:
        for name, variable in stored.variables.items():
            np.testing.assert_array_equal(run.data[name], np.ma.getdata(variable[:]))
    assert run.metrics.query("state == 'delta'")["rmse"].between(0, 0.1).all() and "errors" in run.plot()
    assert (run.save(tmp_path) / "report.html").exists()


def test_a_format_1_dataset_opens_whole_and_its_rows_run_again():
    folder = STORED / "dataset"
    with cosim.open_dataset(folder) as data:
        assert data["class"].values.tolist() == ["fault", "quiet"] * 2
        again = cosim.run(cosim.dataset_scenario(folder, 2)).data
        np.testing.assert_allclose(data.measured[2], again.measured, atol=1e-3)
    assert cosim.load_windows(folder, 3, before_event=1)[0].shape[:2] == (2, 3)


def test_a_newer_format_gets_a_clear_message(tmp_path):
    copy = shutil.copytree(STORED, tmp_path / "copy")
    with netCDF4.Dataset(copy / "run" / "run.nc", "a") as stored:
        stored.format_version = 99
    manifest = copy / "dataset" / "dataset.json"
    manifest.write_text(manifest.read_text().replace('"format_version": 1', '"format_version": 99'))
    for opener, name in ((cosim.load, "run"), (cosim.open_dataset, "dataset")):
        with pytest.raises(cosim.InputError, match="has format 99.*Upgrade cosim"):
            opener(copy / name)


def test_a_second_run_compiles_nothing():
    program = """
import andes.core.model, cosim
from numba.core import event
andes.core.model.Model.prepare = None
with event.install_recorder("numba:compile") as compiled:
    for engine in ("fast", "andes"):
        cosim.run(cosim.Scenario(case="ieee9", duration=0.1), engine=engine)
assert not compiled.buffer, compiled.buffer[0][1].data
"""
    for engine in ("fast", "andes"):
        cosim.run(cosim.Scenario(case="ieee9", duration=0.1), engine=engine)
    subprocess.run([sys.executable, "-c", program], check=True)
