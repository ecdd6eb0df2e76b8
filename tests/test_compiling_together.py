"""Processes that share a cache compile each kernel once, and a large one is compiled ahead on another core."""

import os
import signal
import subprocess
import sys
import time

import numba
import pytest
from filelock import FileLock

import cosim
from cosim.common.compile import IS_TUNED

pytestmark = pytest.mark.skipif(not IS_TUNED, reason="only tuned kernels are compiled together")

# Whoever compiles it leaves their number, and then waits for as long as the file `hold` is there.
KERNELS = """
import os, time
from numba.extending import overload
from cosim.common.compile import compiled

def slow(): ...

@overload(slow)
def _slow():
    open(f"compiler-{os.getpid()}", "w").close()
    while os.path.exists("hold"):
        time.sleep(0.02)
    return lambda: 3

@compiled
def tripled(number):
    return slow() * number
"""
SCRIPT = """
import os, sys, loky
from cosim.common import progress
from cosim.common.compile import compile_ahead
from kernels import tripled

def count(event, _):
    if event == "subprocess.Popen":
        open(f"starter-{os.getpid()}", "w").close()

open(f"script-{os.getpid()}", "w").close()
loky.cpu_count = lambda: int(sys.argv[1])
progress._PARTS["kernels"] = "the tripler"
sys.addaudithook(count)
compile_ahead(tripled, 1.0)
print("asked", flush=True)
input()
print(tripled(2.0))
"""
LINE = "Compiling the tripler for first use...\n"


@pytest.fixture
def launch(tmp_path):
    """Starts a script that has no `__main__` guard. It has asked for the kernel, and waits for a line to call it."""
    (tmp_path / "kernels.py").write_text(KERNELS)
    (tmp_path / "script.py").write_text(SCRIPT)
    processes = []

    def run(cores=2):
        pipes = dict.fromkeys(("stdin", "stdout", "stderr"), subprocess.PIPE)
        own = os.environ | {"COSIM_CACHE": "cache"}
        command = [sys.executable, "script.py", str(cores)]
        processes.append(process := subprocess.Popen(command, cwd=tmp_path, env=own, text=True, **pipes))
        assert process.stdout.readline() == "asked\n", process.stderr.read()
        return process

    yield run
    (tmp_path / "hold").unlink(missing_ok=True)
    for process in processes:
        with process:
            process.kill()


def marks(folder, kind):
    return {int(path.name.partition("-")[2]) for path in folder.glob(f"{kind}-*")}


def until_compiling(folder):
    deadline = time.monotonic() + 120
    while not marks(folder, "compiler"):
        assert time.monotonic() < deadline
        time.sleep(0.02)


def test_one_other_process_compiles_for_all_that_ask_and_a_later_start_needs_none(launch, tmp_path):
    (tmp_path / "hold").touch()
    scripts = [launch(), launch()]
    until_compiling(tmp_path)
    for script in scripts:
        print(file=script.stdin, flush=True)
        assert script.stderr.readline() == LINE
    (tmp_path / "hold").unlink()
    assert [script.communicate() for script in scripts] == [("6.0\n", "")] * 2
    scripts.append(launch())
    assert scripts[-1].communicate("\n") == ("6.0\n", "")
    (compiler,) = marks(tmp_path, "compiler")
    assert marks(tmp_path, "script") == {script.pid for script in scripts}
    assert compiler not in {script.pid for script in scripts}
    assert marks(tmp_path, "starter") == {scripts[0].pid}


def test_one_core_gets_no_other_process(launch, tmp_path):
    assert launch(cores=1).communicate("\n") == ("6.0\n", LINE)
    assert not marks(tmp_path, "starter")


def test_the_other_process_ends_with_its_parent(launch, tmp_path):
    (tmp_path / "hold").touch()
    script = launch()
    until_compiling(tmp_path)
    (lock,) = tmp_path.rglob("*.lock")
    with pytest.raises(TimeoutError):
        FileLock(lock).acquire(timeout=0)
    script.kill()
    with FileLock(lock, timeout=30):
        assert not list(tmp_path.rglob("*.nbc"))


def test_a_run_goes_on_if_the_other_process_dies(launch, tmp_path):
    (tmp_path / "hold").touch()
    script = launch()
    until_compiling(tmp_path)
    print(file=script.stdin, flush=True)
    assert script.stderr.readline() == LINE
    os.kill(*marks(tmp_path, "compiler"), signal.SIGTERM)
    (tmp_path / "hold").unlink()
    assert script.communicate() == ("6.0\n", "")
    assert script.pid in marks(tmp_path, "compiler")


def test_robust_asks_ahead_for_the_very_types_that_it_calls_with(monkeypatch):
    from cosim.estimation.robust import bank, filters

    asked, called, step = set(), set(), bank.step
    monkeypatch.setattr(
        filters, "compile_ahead", lambda _, *given: asked.add(tuple(map(numba.typeof, given)))
    )
    monkeypatch.setattr(
        bank, "step", lambda *given: called.add(tuple(map(numba.typeof, given))) or step(*given)
    )
    cosim.run(cosim.Scenario(case="ieee9", engine="fast", duration=0.2))
    assert asked == called and len(called) == 1
