import subprocess
import sys
from pathlib import Path

import numpy as np
import pandas as pd
import pytest
import xarray as xr
from common import edited_case, simulate

import cosim

SHORT = 'case = "ieee39"\nengine = "fast"\nduration = 1.0\n'
FAULT = '[[events]]\ntype = "fault"\nbus = 16\nat = 0.5\nduration = 0.1\n'


def write(text, name="s.toml"):
    Path(name).write_text(text)
    return name


def test_run_then_estimate_then_report(command):
    status, printed = command("run", write(SHORT + FAULT), "-o", "out")
    assert status == 0 and "delta" in printed and "report.html" in printed
    assert {p.name for p in Path("out").iterdir()} == {
        "run.nc",
        "metrics.csv",
        "measurements.csv",
        "report.html",
    }
    with xr.open_dataset("out/run.nc") as plain:
        assert plain.attrs["format_version"] == 1 and plain.time.attrs["units"] == "s"
    run = cosim.load("out")
    xr.testing.assert_equal(run.data, cosim.run("s.toml").data)

    table = pd.read_csv("out/measurements.csv", dtype=str)
    table.filter(regex=r"^time$|\.[vi][ma]$").to_csv("needed.csv", index=False)
    assert command("estimate", "needed.csv", "--case", "ieee39", "-o", "again", "--no-report")[0] == 0
    again = cosim.load("again").data
    as_on_a_recording = cosim.Scenario.load("s.toml").replace(estimators=[{"parameter_std": 0.1}])
    np.testing.assert_allclose(again.estimate, cosim.run(as_on_a_recording).data.estimate, atol=1e-5)
    assert "truth" not in again
    assert command("report", "again")[0] == 0 and Path("again/report.html").exists()


@pytest.mark.parametrize(
    ("text", "message"),
    [
        (SHORT + "durration = 3", "s.toml, unknown key 'durration'. Did you mean duration?"),
        ('case = "ieee38"', "Did you mean ieee68, ieee39"),
        (
            SHORT + FAULT.replace("16", "40"),
            "events[0].bus: ieee39 has no bus 40. The nearest are 37, 38 and 39.",
        ),
        (SHORT + FAULT.replace("0.5", "nan"), "events[0].at: should be a finite number"),
        (SHORT + FAULT.replace("0.5", "-1"), "events[0].at: should be greater than or equal to 0"),
        (SHORT + FAULT.replace("0.5", "2"), "events[0].at: 2 s is after the end"),
        (SHORT + FAULT.replace("fault", "falut"), "events[0]: unknown type 'falut'. Did you mean fault?"),
        (SHORT + FAULT.replace("bus = 16\n", ""), "events[0]: bus: this key is required"),
        (
            SHORT + '[[events]]\ntype = "line_trip"\nline = "15-17"\nat = 0.1',
            "s.toml, events[0].line: ieee39 has no line 15-17. Bus 15 connects to 14 and 16.",
        ),
        (SHORT + '[[events]]\ntype = "line_close"\nline = "15-16"\nat = 0.1', "already closed"),
        (SHORT + '[[events]]\ntype = "load_step"\nbus = 2\nfactor = 2\nat = 0.1', "no load at bus 2"),
        (SHORT + "[pmu]\nrate = 500", "pmu.rate: should be less than or equal to 240"),
        (SHORT + "[pmu]\nnoise = -1", "pmu.noise: should be greater"),
        (
            SHORT + '[pmu]\nbuses = [16]\n[[estimators]]\nmodel = "machine"',
            "needs a generator's terminal voltage and current",
        ),
        (SHORT + '[[estimators]]\nmethod = "ufk"', "estimators[0]: unknown method 'ufk'. Did you mean ukf"),
        ('case = "ieee68"\nduration = 80000', "the limit for a run is 4 GiB"),
    ],
)
def test_bad_input_names_the_place_and_writes_nothing(command, text, message):
    status, printed = command("run", write(text), "-o", "out")
    assert status == 2 and message in printed
    assert not Path("out").exists()


def test_a_power_flow_that_does_not_converge(command, tmp_path):
    edited_case(tmp_path, buses={"p_load_mw": 900})
    status, printed = command("run", write('case = "grid"'))
    assert status == 2 and "does not converge" in printed


def test_an_earlier_result_is_replaced_only_with_force(command):
    command("run", write(SHORT), "-o", "out")
    Path("out/mine.txt").write_text("keep")
    before = Path("out/run.nc").read_bytes()
    status, printed = command("run", "s.toml", "-o", "out", "--seed", 5)
    assert status == 2 and "--force" in printed and Path("out/run.nc").read_bytes() == before
    assert command("run", "s.toml", "-o", "out", "--seed", 5, "--force", "--no-report")[0] == 0
    assert cosim.load("out").data.attrs["seed"] == 5
    assert Path("out/mine.txt").exists() and not Path("out/report.html").exists()


def test_a_failed_save_leaves_the_earlier_result_whole(tmp_path, monkeypatch):
    simulate().save(tmp_path, report=False)
    before = {path.name: path.read_bytes() for path in tmp_path.iterdir()}

    def full(*_):
        raise OSError(28, "No space left on device")

    monkeypatch.setattr("cosim.results.run.write_report", full)
    with pytest.raises(cosim.ComputationError, match="No space left"):
        simulate(seed=1).save(tmp_path, force=True)
    assert {path.name: path.read_bytes() for path in tmp_path.iterdir()} == before


def test_a_solver_failure_exits_1_and_keeps_the_frames(command, monkeypatch):
    from cosim.plant.andes.plant import AndesPlant

    solve = AndesPlant._solve
    monkeypatch.setattr(AndesPlant, "_solve", lambda self, *step: self._now < 0.199 and solve(self, *step))
    status, printed = command("run", write(SHORT), "--engine", "andes", "-o", "out", "--no-report")
    assert status == 1 and "does not converge at 0.200 s" in printed
    kept = cosim.load("out")
    assert kept.status.startswith("failed") and kept.data.sizes["time"] == 11


def test_a_run_without_estimators_saves_and_opens(command):
    assert command("run", write(SHORT + "estimators = []"), "-o", "out")[0] == 0
    assert cosim.load("out").metrics.empty


def test_list_and_version(command):
    printed = command("list")[1]
    assert all(name in printed for name in ("ieee68", "ieee39-fault-trip", "ckf"))
    assert command("--version") == (0, f"cosim {cosim.__version__}\n")


def test_help_imports_no_numerical_library():
    program = (
        "import sys\nfrom cosim.cli.main import main\ntry: main(['--help'])\nfinally: print(*sys.modules)"
    )
    loaded = subprocess.run(
        [sys.executable, "-c", program], capture_output=True, text=True, check=True
    ).stdout
    assert "Usage" in loaded and not {"numpy", "scipy", "numba", "pandas", "andes"} & set(loaded.split())
