import os
import subprocess
import sys

KERNELS = """
import numpy as np
from cosim.common.compile import compiled, leaf

@leaf
def square(value):
    return value * value

@compiled
def squares(values):
    out = np.empty(len(values))
    for index in range(len(values)):
        out[index] = square(values[index]) + {extra}
    return out
"""
PROGRAM = """
import sys, numpy as np
from kernels import squares
for kind in sys.argv[1:]:
    print(squares(np.array([2, 3], kind)).sum(), "numba.np.arraymath" in sys.modules)
"""


def test_a_kernel_is_loaded_without_the_compiler_until_a_new_type_or_an_edit_needs_it(tmp_path):
    def printed(*kinds):
        own = {"COSIM_CACHE": str(tmp_path / "cache")}
        command = [sys.executable, "-c", PROGRAM, *kinds]
        return subprocess.check_output(command, cwd=tmp_path, env=os.environ | own, text=True).splitlines()

    (tmp_path / "kernels.py").write_text(KERNELS.format(extra=0))
    assert printed("float64") == ["13.0 True"]
    assert printed("float64", "int64") == ["13.0 False", "13.0 True"]
    (tmp_path / "kernels.py").write_text(KERNELS.format(extra=10))
    assert printed("float64") == ["33.0 True"]


FIELDS = """
from collections import namedtuple
Inner, Outer = namedtuple("Inner", "{order}"), namedtuple("Outer", "inner")
"""
READER = """
from cosim.common.compile import compiled
from fields import Outer

@compiled
def first(outer):
    return outer.inner.a
"""


def test_fields_that_change_places_in_another_file_are_compiled_again(tmp_path):
    (tmp_path / "reader.py").write_text(READER)
    program = "import reader; from fields import *; print(reader.first(Outer(Inner(a=1, b=2))))"
    for order in ("a b", "b a"):
        (tmp_path / "fields.py").write_text(FIELDS.format(order=order))
        own = os.environ | {"COSIM_CACHE": "cache"}
        assert (
            subprocess.check_output([sys.executable, "-Bc", program], cwd=tmp_path, env=own, text=True)
            == "1\n"
        )
