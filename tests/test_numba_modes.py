"""Plain Numba, and no compiling at all. scripts/studies/verify_numba.py does the same for every estimator."""

import os
import subprocess
import sys

import pytest
from verify_numba import attempt, compared, results_in

UNTESTED = """
import sys, numba
numba.__version__ = "0.999.0"
sys.modules.update(dict.fromkeys(f"cosim.common.{name}" for name in ("linking", "references", "registers")))
"""
NO_COMPILER = """
import numba.core.compiler
numba.core.compiler.CompilerBase.__init__ = None
"""


def check(mode, names, prelude):
    for name, results in zip(names, results_in(mode, names, prelude), strict=True):
        agrees, difference = compared(attempt(name), results)
        assert agrees, f"{name}: {difference}"


def test_an_untested_numba_gives_the_demos_trajectory_without_its_internals():
    check("tuned", ["demo on fast"], UNTESTED)


def test_plants_and_estimators_give_the_same_with_no_compiling():
    plants = [f"plant, {kind}" for kind in ("dense", "sparse", "inverters", "motors", "forced")]
    check("python", [*plants, "robust on machine", "ukf on system"], NO_COMPILER)


SQUARE = """
from cosim.common.compile import leaf

@leaf
def square(value):
    return value * value + {extra}
"""
KERNELS = """
import math, numpy as np
from cosim.common.compile import IS_TUNED, compiled
from square import square

@compiled
def awkward(records, zero):
    for record in records:
        record.base = square(record.size)
    return records[0].base, 1.0 / zero, math.log(zero), math.sqrt(zero - 1), math.exp(1e3 + zero)

records = np.array([(0, 3)], [("base", float), ("size", float)])
print(*awkward(records, 0.0), records["base"][0], IS_TUNED)
print(bool(hasattr(awkward, "stats") and awkward.stats.cache_misses))
"""


@pytest.fixture
def printed(tmp_path):
    """What `awkward` gives, whether kernels are tuned, and whether it had to be compiled."""

    def run(switch=None, extra=0):
        for name, text in (("square.py", SQUARE.format(extra=extra)), ("kernels.py", KERNELS)):
            if not (tmp_path / name).exists() or (tmp_path / name).read_text() != text:
                (tmp_path / name).write_text(text)
        own = {"COSIM_CACHE": str(tmp_path / "cache"), "COSIM_PLAIN_NUMBA": "0", "NUMBA_DISABLE_JIT": "0"}
        own |= {switch: "1"} if switch else {}
        command = [sys.executable, "-B", "-W", "error::RuntimeWarning", "kernels.py"]
        text = subprocess.check_output(command, cwd=tmp_path, env=os.environ | own, text=True)
        *values, is_tuned, was_compiled = text.split()
        assert values == [f"{9.0 + extra}", "inf", "-inf", "nan", "inf", f"{9.0 + extra}"]
        return is_tuned == "True", was_compiled == "True"

    return run


def test_python_has_the_arithmetic_and_the_records_of_a_kernel(printed, tmp_path):
    assert printed("NUMBA_DISABLE_JIT") == (False, False)
    assert not (tmp_path / "cache").exists()


@pytest.mark.parametrize("switch", [None, "COSIM_PLAIN_NUMBA"])
def test_an_edit_to_an_inner_kernel_in_another_file_is_compiled(printed, switch):
    assert printed(switch)[1] and not printed(switch)[1] and printed(switch, extra=1)[1]


def test_plain_numba_has_its_own_cache_and_mends_a_file_that_was_cut_short(printed, tmp_path):
    assert printed("COSIM_PLAIN_NUMBA") == (False, True)
    for pattern in ("*.nbi", "*.nbc"):
        (path,) = tmp_path.rglob(pattern)
        path.write_bytes(path.read_bytes()[:40])
        assert printed("COSIM_PLAIN_NUMBA") == (False, True)
    assert printed()[1] and printed("COSIM_PLAIN_NUMBA") == (False, False)
