"""Every public name has a docstring with an example, which runs, and a type that an editor can see."""

import doctest
from pathlib import Path

import numpy as np
import pytest

import cosim


@pytest.mark.parametrize("name", [*cosim.__all__, "GridEnv"])
def test_the_example_runs(name, tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)
    Path("load.csv").write_text("time,factor\n0,1\n10,1.1\n")
    text, names = getattr(cosim, name).__doc__, {"cosim": cosim, "np": np}
    example = doctest.DocTestParser().get_doctest(text, names, name, None, 0)
    failed, tried = doctest.DocTestRunner(optionflags=doctest.ELLIPSIS).run(example)
    assert tried and not failed
