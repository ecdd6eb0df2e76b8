"""A cache that is read-only or full costs time, and nothing else."""

import os
import subprocess
import sys

import numpy as np
import pytest

PROGRAM = """
import numba
from cosim.common.compile import callback, compiled, generated_module

@compiled
def tripled(number):
    return 3 * number

source = "def kernel(x):\\n    return 2.5 * x\\n" + "#" * 3000
generated = callback(generated_module("any", source).kernel, numba.float64(numba.float64))
print(tripled(2.0), generated.ctypes(2.0), len(tripled.stats.cache_hits) + generated.cache_hits)
"""
# Permissions do not bind the administrator, so Python itself refuses.
READ_ONLY = """
import errno, os, sys

def refuse(event, arguments):
    is_write = event == "open" and arguments[2] & (os.O_WRONLY | os.O_RDWR)
    if is_write or event in ("os.mkdir", "os.rename", "os.remove"):
        raise OSError(errno.EROFS, "Read-only file system")

sys.addaudithook(refuse)
"""
FULL = "import resource; resource.setrlimit(resource.RLIMIT_FSIZE, (2000, 2000))"


@pytest.fixture(params=["0", "1"], ids=["tuned", "plain"])
def start(request, tmp_path):
    """How many of its two kernels a new process finds in the cache, and whether it says that it cannot keep them."""
    (temporary := tmp_path / "temporary").mkdir()
    (tmp_path / "program.py").write_text(PROGRAM)
    own = {"COSIM_CACHE": "cache", "COSIM_PLAIN_NUMBA": request.param, "TMPDIR": str(temporary)}

    def run(prelude=""):
        command = [sys.executable, "-B", "-c", f"{prelude}\nimport program"]
        done = subprocess.run(command, cwd=tmp_path, env=os.environ | own, capture_output=True, text=True)
        assert done.stdout.split()[:2] == ["6.0", "5.0"], done.stderr
        said = done.stderr.replace("Compiling the device models for first use...\n", "")
        assert said.count("\n") == said.count("cannot be kept") <= 1, said
        assert done.stdout.split()[2] == "0" or not done.stderr
        assert {path.name for path in tmp_path.iterdir()} <= {"cache", "program.py", "temporary"}
        assert not list(temporary.iterdir())
        return int(done.stdout.split()[2]), bool(said)

    return run


def test_a_cache_that_is_a_file_is_left_alone(start, tmp_path):
    (tmp_path / "cache").write_text("mine")
    assert start() == (0, True)
    assert (tmp_path / "cache").read_text() == "mine"


def test_a_read_only_cache_is_still_read(start):
    assert start(READ_ONLY) == (0, True)
    assert start() == (0, False)
    assert start(READ_ONLY) == (2, False)


@pytest.mark.skipif(os.name != "posix", reason="it needs a limit on a file's size")
def test_a_disk_that_fills_during_a_write_leaves_no_part_of_a_file(start, tmp_path):
    assert start(FULL) == (0, True)
    assert all(path.stat().st_size != 2000 for path in tmp_path.rglob("*"))
    assert start() == (0, False)


def test_andes_code_needs_no_disk_and_is_generated_once(tmp_path, monkeypatch):
    from andes.core.model import Model

    from cosim.plant.andes.system import _load_code, new_system

    (tmp_path / "cache").write_text("mine")
    monkeypatch.setenv("COSIM_CACHE", str(tmp_path / "cache"))
    monkeypatch.setattr("tempfile.tempdir", str(tmp_path / "cache"))
    for _ in range(2):
        system = new_system(60)
        system.add("Shunt", {"bus": 1})
        _load_code(system)
        calls = system.Shunt.calls
        powers = calls.g(*({"v": 2.0, "g": 0.25, "b": 0.5}.get(name, 1.0) for name in calls.g_args))
        np.testing.assert_allclose(powers, [1.0, -2.0])
        monkeypatch.setattr(Model, "prepare", None)
