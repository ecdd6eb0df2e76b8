"""Ctrl-C and SIGTERM, at chosen instants. scripts/studies/verify_interrupts.py tries random ones."""

import copy
import os
import pickle
import signal
import subprocess
import sys
from contextlib import suppress

import numpy as np
import pytest
from filelock import FileLock

import cosim
from cosim.common.interrupts import held
from cosim.common.staging import staged
from cosim.estimation.robust.tracker import Robust
from cosim.experiments.workers import make_shards

FAULT = cosim.Fault(bus=7, at=0.1, duration=0.05)
SCENARIO = cosim.Scenario(case="ieee9", engine="fast", duration=0.6, events=[FAULT])
FILE = 'case = "ieee9"\nengine = "fast"\nduration = 0.6\n'


def interrupt_at(monkeypatch, time, number=signal.SIGINT, becomes=None):
    """As libraries do, it lets the interrupt through, swallows it, or raises something else."""
    update = Robust.update

    def interrupted(self, frame):
        if abs(frame.time - time) < 1e-9:
            with suppress(KeyboardInterrupt if becomes else ()):
                signal.raise_signal(number)
            if becomes != "nothing":
                raise becomes
        return update(self, frame)

    monkeypatch.setattr(Robust, "update", interrupted)


@pytest.mark.parametrize("becomes", [None, "nothing", SystemError, FloatingPointError])
def test_it_is_always_a_keyboard_interrupt_with_the_frames_so_far(monkeypatch, becomes):
    whole, handler = cosim.run(SCENARIO).data, signal.getsignal(signal.SIGINT)
    interrupt_at(monkeypatch, 0.3, becomes=becomes)
    simulation = cosim.Simulation(SCENARIO)
    with pytest.raises(KeyboardInterrupt) as caught:
        simulation.run()
    part = caught.value.run.data
    assert part.attrs["outcome"] == "stopped" and part.estimator_status.item() == "ok"
    assert part.sizes["time"] == 15 + (becomes == "nothing")
    np.testing.assert_array_equal(part.estimate, whole.estimate[:, : part.sizes["time"]])
    assert signal.getsignal(signal.SIGINT) is handler
    with pytest.raises(cosim.ComputationError, match="cannot go on"):
        simulation.run()


def test_a_held_block_finishes_first():
    done = []
    with pytest.raises(KeyboardInterrupt), held():
        signal.raise_signal(signal.SIGINT)
        with held():
            done.append(1)
        done.append(2)
    assert done == [1, 2]


@pytest.mark.parametrize(("number", "status"), [(signal.SIGINT, 130), (signal.SIGTERM, 143)])
def test_the_command_saves_the_frames_and_never_over_a_whole_run(
    command, monkeypatch, tmp_path, number, status
):
    (tmp_path / "a.toml").write_text(FILE)
    assert command("run", "a.toml", "-o", "whole", "--no-report")[0] == 0
    interrupt_at(monkeypatch, 0.3, number)
    assert (
        command("run", "a.toml", "-o", "new")[0]
        == command("run", "a.toml", "-o", "whole", "--force")[0]
        == status
    )
    assert cosim.load("new").status == cosim.load("whole/stopped").status == "stopped at 0.280 s"
    assert cosim.load("whole").status == "completed"


def test_an_interrupt_while_saving_leaves_the_earlier_result(monkeypatch, tmp_path):
    cosim.run(SCENARIO.replace(seed=1)).save(tmp_path, report=False)
    monkeypatch.setattr("cosim.results.run.write_csv", lambda *_: signal.raise_signal(signal.SIGINT))
    with pytest.raises(KeyboardInterrupt):
        cosim.run(SCENARIO).save(tmp_path, force=True)
    assert cosim.load(tmp_path).data.attrs["seed"] == 1 and not list(tmp_path.glob(".*"))


WHILE_MATPLOTLIB_LOADS = """
import enum, signal, sys

def watch(frame, *_):
    if frame.f_code.co_filename == enum.__file__ and "ft2font" in repr(frame.f_back.f_locals.get("args")):
        sys.setprofile(None)
        signal.raise_signal(signal.SIGINT)

sys.setprofile(watch)
try:
    import cosim.figures.style
except KeyboardInterrupt:
    sys.exit(130)
"""


def test_an_interrupt_while_matplotlib_loads_does_not_abort_python():
    done = subprocess.run([sys.executable, "-c", WHILE_MATPLOTLIB_LOADS], capture_output=True, text=True)
    assert (done.returncode, done.stderr) == (130, "")


@pytest.mark.skipif(os.name != "posix", reason="it needs signal masks")
def test_a_worker_that_is_still_starting_leaves_ctrl_c_to_its_parent(monkeypatch, tmp_path):
    (tmp_path / "sitecustomize.py").write_text(
        "import signal, sys\n"
        "if any('popen_loky' in word for word in sys.orig_argv):\n"
        f"    open({str(tmp_path / 'sent')!r}, 'w').close()\n"
        "    signal.raise_signal(signal.SIGINT)\n"
    )
    monkeypatch.setenv("PYTHONPATH", str(tmp_path), prepend=os.pathsep)
    assert dict(make_shards(bytes, [1, 2], 2, None)) == {1: b"\0", 2: b"\0\0"}
    assert (tmp_path / "sent").exists()
    assert signal.SIGINT not in signal.pthread_sigmask(signal.SIG_BLOCK, ())


def test_leftovers_are_cleared_but_not_a_live_writers_or_half_a_swap(tmp_path):
    for name in ("dead/new/junk", "live/new/a", "swapping/old/b", "swapping/new/b"):
        (path := tmp_path / f".writing-{name}").parent.mkdir(parents=True)
        path.write_text(name)
    with FileLock(tmp_path / ".writing-live/lock"), staged(tmp_path) as scratch:
        (scratch / "c").write_text("c")
    assert sorted(os.listdir(tmp_path)) == [".writing-live", "b", "c"]
    assert (tmp_path / "b").read_text() == "swapping/new/b"


def test_a_simulation_on_andes_resumes_in_another_process(tmp_path):
    events = [FAULT, cosim.LineTrip(line="5-7", at=0.3), cosim.VoltageSetpoint(bus=2, at=0.26, value=0.02)]
    simulation = cosim.Simulation(SCENARIO.replace(engine="andes", events=events, ambient=0.01, duration=0.4))
    for _ in range(7):
        next(simulation)
    (tmp_path / "saved").write_bytes(pickle.dumps(simulation))
    program = "import pickle; pickle.load(open('saved', 'rb')).run().save('.', report=False)"
    subprocess.run([sys.executable, "-c", program], cwd=tmp_path, check=True)
    twin, whole = copy.copy(simulation).run().data, simulation.run().data
    for other in (twin, cosim.load(tmp_path).data):
        np.testing.assert_array_equal(other.truth, whole.truth)
        np.testing.assert_array_equal(other.estimate, whole.estimate)
