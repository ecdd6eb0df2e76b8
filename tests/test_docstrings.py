"""Every public name has a docstring with an example, which runs."""

import doctest
import re
from pathlib import Path

import numpy as np
import pytest

import cosim
import cosim.devices


@pytest.mark.parametrize("name", [*cosim.__all__, "GridEnv"])
def test_the_example_runs(name, tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)
    Path("load.csv").write_text("time,factor\n0,1\n10,1.1\n")
    text, names = getattr(cosim, name).__doc__, {"cosim": cosim, "np": np}
    example = doctest.DocTestParser().get_doctest(text, names, name, None, 0)
    failed, tried = doctest.DocTestRunner(optionflags=doctest.ELLIPSIS).run(example)
    assert tried and not failed


@pytest.mark.parametrize("base", ["Exciter", "Governor", "Stabiliser", "Limiter", "Shunt", "Load"])
def test_the_example_of_a_device_runs(base, tmp_path):
    source = doctest.script_from_examples(getattr(cosim.devices, base).__doc__)
    (file := tmp_path / "mine.py").write_text(source, encoding="utf-8")
    device = {
        "model": re.search(r"^class (\w+)", source, re.MULTILINE)[1],
        "bus": 5 if base in ("Shunt", "Load") else 2,
    }
    assert cosim.modes("ieee9", devices=[device], models=[file]).eigenvalues.real.max() < 1e-3
