"""What an editor shows of the public interface: a type and a docstring for everything."""

import ast
import doctest
import inspect
import re
import subprocess
import sys
import textwrap
from pathlib import Path

import pytest

import cosim
import cosim.devices
import cosim.typing
from cosim.common.settings import Settings
from cosim.scenario import _Changes

PUBLIC = {
    f"{module.__name__}.{name}": getattr(module, name)
    for module, names in (
        (cosim, [*cosim.__all__, "GridEnv"]),
        (cosim.typing, cosim.typing.__all__),
        (cosim.devices, cosim.devices.__all__),
    )
    for name in names
}
# Only some of their members are public, and their own docstrings say which.
PARTLY_PUBLIC = {"cosim.typing.Case", "cosim.devices.Parameter"}
# Nothing but a dict of free-form keys may hold Any.
LOOSE = re.compile(r"(?<!dict\[str, )\bAny\b")


def source_of(thing):
    return ast.parse(textwrap.dedent(inspect.getsource(thing))).body[0]


def members(thing):
    """Each public function or field, with the statement after it, as the source has them."""
    if not inspect.isclass(thing):
        yield source_of(thing), None
        return
    for owner in (owner for owner in thing.__mro__ if owner.__module__.startswith("cosim.")):
        body = source_of(owner).body
        for node, following in zip(body, [*body[1:], None], strict=True):
            for own in node.body if isinstance(node, ast.If) else [node]:
                if isinstance(own, ast.FunctionDef | ast.AnnAssign) and not name_of(own).startswith("_"):
                    yield own, following


def name_of(node):
    return node.name if isinstance(node, ast.FunctionDef) else node.target.id


def constructor(thing):
    """The one that a type checker sees, if the class writes it out."""
    found = [n for n in ast.walk(source_of(thing)) if isinstance(n, ast.FunctionDef) and n.name == "__init__"]
    return found[0] if found else None


def annotations(node):
    if isinstance(node, ast.AnnAssign):
        return [node.annotation]
    arguments = [own for own in ast.walk(node.args) if isinstance(own, ast.arg)]
    return [node.returns, *(own.annotation for own in arguments if own.arg not in ("self", "cls"))]


@pytest.mark.parametrize("name", sorted(PUBLIC.keys() - {"cosim.typing.Case"}))
def test_no_signature_has_a_bare_any(name):
    thing = PUBLIC[name]
    nodes = [node for node, _ in members(thing)]
    if inspect.isclass(thing) and not name.startswith("cosim.typing.") and constructor(thing):
        nodes.append(constructor(thing))
    loose = [
        name_of(node)
        for node in nodes
        if any(own is None or LOOSE.search(ast.unparse(own)) for own in annotations(node))
    ]
    assert loose == []


@pytest.mark.parametrize("name", sorted(PUBLIC))
def test_every_member_has_a_docstring(name):
    """A field's is the string below it. One that is declared again needs only one."""
    thing, bare, described = PUBLIC[name], set(), set()
    assert ast.get_docstring(source_of(thing))
    if name in PARTLY_PUBLIC or (inspect.isclass(thing) and issubclass(thing, cosim.devices.Parameter)):
        return
    for node, following in members(thing):
        if isinstance(node, ast.FunctionDef):
            (described if ast.get_docstring(node) else bare).add(node.name)
        elif "ClassVar" not in ast.unparse(node.annotation):
            (described if isinstance(following, ast.Expr) else bare).add(name_of(node))
    assert bare - described == set()


def test_a_type_checker_knows_exactly_the_keys_of_each_table():
    tables = [own for own in PUBLIC.values() if inspect.isclass(own) and issubclass(own, Settings)]
    written = {table: constructor(table) for table in tables if table is not cosim.Scenario}
    for table, node in written.items():
        if node:
            is_required = zip(node.args.kwonlyargs, node.args.kw_defaults, strict=True)
            assert {own.arg: default is None for own, default in is_required} == {
                key: field.is_required() for key, field in table.model_fields.items()
            }, table
    assert _Changes.__optional_keys__ == cosim.Scenario.model_fields.keys()


def test_options_are_those_that_are_taken():
    from cosim.analysis.placement.sites import Placement, _Options
    from cosim.experiments.windows import _Cutting

    assert _Options.__optional_keys__ == Placement.model_fields.keys() - {"method"}
    for function in (cosim.load_windows, cosim.iter_windows):
        named = {"folder", "frames", "coordinates", "part"}
        assert _Cutting.__optional_keys__ == inspect.signature(function).parameters.keys() - named


USES = """
from pathlib import Path
from typing import assert_type

import numpy as np
import xarray as xr
from numpy.typing import NDArray

import cosim

cosim.Pmu(buses=[2, 6], noise=0.01, rates={30: 25})
cosim.Scada(channels="bus*.vm", noise={"vm": 0.01})
cosim.Loads(q={"current": 0.5})
cosim.Assumed(case=Path("grid"), exact="xq", noise="unknown", loads={})
cosim.Estimator(channels=["bus*"], prefilter=True, process_noise=0.01, faults=[{"type": "parameter"}])
cosim.LoadProfile(file=Path("load.csv"))
assert_type(cosim.load_windows("runs", 5)[0], NDArray[np.float32])
assert_type(next(cosim.iter_windows("runs", 5, coordinates=True))[0], xr.DataArray)
assert_type(cosim.compare("spec.toml", "out").notes, list[str])
assert_type(cosim.state_space("ieee9-fault").P0, NDArray[np.float64])

# Strict checking fails on each of these comments unless its line is refused.
cosim.Scenario(case="ieee9").merge(duraton=1)  # type: ignore[call-arg]
cosim.place("ieee39", count="six")  # type: ignore[arg-type]
cosim.Fault(bus=7)  # type: ignore[call-arg]
"""


def test_the_examples_pass_a_strict_type_check(tmp_path):
    root = Path(cosim.__file__).parents[1]
    (tmp_path / "uses.py").write_text(USES, encoding="utf-8")
    for name, thing in (PUBLIC | {"cosim.typing": cosim.typing}).items():
        if code := "".join(own.source for own in doctest.DocTestParser().get_examples(thing.__doc__)):
            file = tmp_path / f"{name.replace('.', '_')}_{int(inspect.isclass(thing))}.py"
            file.write_text(f"import numpy as np\nimport cosim\n{code}", encoding="utf-8")
    check = [sys.executable, "-m", "mypy", "--strict", "--follow-imports=silent"]
    check += ["--cache-dir", root / ".mypy_cache" / "manual", *tmp_path.glob("*.py")]
    checked = subprocess.run(check, cwd=root, capture_output=True, text=True)
    assert checked.returncode == 0, checked.stdout + checked.stderr
