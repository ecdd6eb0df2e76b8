"""Comparisons: their statistics, their failures, their files, and a user's own estimator."""

import hashlib
import re
import tomllib
from pathlib import Path

import numpy as np
import pandas as pd
import pytest
from scipy import stats

import cosim
from cosim.common.paths import bundled_files
from cosim.experiments.comparing import plan
from cosim.experiments.statistics import median_interval

TOML = """count = 12
by = ["noise"]

[scenario]
case = "ieee9"
duration = 1.0
pmu = { noise = "$noise" }
events = [{ type = "fault", bus = "$bus", at = 0.3, duration = 0.05 }]
estimators = [{ method = "ukf" }, { method = "robust" }]

[draw]
bus = { grid = [4, 5, 6, 7, 8, 9] }
noise = { grid = [0.001, 0.01] }
"""
OWN = """import cosim

SPEED = {speed}


class Still:
    def __init__(self, setup):
        self.case = setup.case

    def update(self, frame):
        estimate = cosim.Estimate(self.case)
        estimate.states[:, 1] = SPEED
        return estimate
"""


def spec(**changes):

    return tomllib.loads(TOML) | changes


@pytest.fixture(scope="module")
def made(tmp_path_factory):
    folder = tmp_path_factory.mktemp("compare")
    return folder, cosim.compare(spec(), folder, workers=1)


@pytest.mark.parametrize("count", [6, 7, 10, 25, 100])
def test_the_interval_is_scipys_and_holds_the_median(count):
    values = np.random.default_rng(count).lognormal(size=(2000, count))
    found = np.array([median_interval(row) for row in values])
    assert tuple(found[0, 1:]) == tuple(stats.quantile_test(values[0]).confidence_interval(0.95))
    assert 0.94 < np.mean((found[:, 1] < 1) & (found[:, 2] > 1)) < 0.995


def test_a_row_is_what_its_run_gives_alone(made):
    results = pd.read_csv(made[0] / "results.csv")
    row = results.iloc[7]
    fault = cosim.Fault(bus=int(row["bus"]), at=0.3, duration=0.05)
    scenario = cosim.Scenario(
        case="ieee9", duration=1, pmu={"noise": row["noise"]}, events=[fault], seed=int(row["seed"])
    )
    alone = cosim.run(scenario, engine="fast").metrics.set_index("state")["rmse_settled"]
    assert made[1].scenario(7).seed == scenario.seed
    assert len(results) == 12 and len(results.drop_duplicates(["bus", "noise"])) == 12
    assert (row["robust.delta"], row["robust.omega"]) == pytest.approx((alone["delta"], alone["omega"]))


def test_the_summary_and_differences_are_those_of_the_rows(made):
    results, summary, differences = (
        pd.read_csv(made[0] / f"{name}.csv") for name in ("results", "summary", "differences")
    )
    assert list(summary)[:7] == ["estimator", "state", "noise", "median", "low", "high", "failed"]
    loud = results.query("noise == 0.01")
    row = summary.query("estimator == 'ukf' and state == 'delta' and noise == 0.01").iloc[0]
    assert row[["median", "low", "high"]].tolist() == pytest.approx(
        loud["ukf.delta"].agg(["median", "min", "max"]).tolist()
    )
    pair = differences.query("state == 'delta' and noise == 0.01").iloc[0]
    assert (pair["estimator"], pair["against"]) == ("robust", "ukf")
    assert pair["difference"] == pytest.approx((loud["robust.delta"] - loud["ukf.delta"]).median())
    assert pair["ratio"] == pytest.approx((loud["robust.delta"] / loud["ukf.delta"]).median())


def test_its_figure_is_one_column_wide_and_its_tables_have_intervals(made):
    found = made[1]
    assert found.plot("omega").get_size_inches()[0] == 3.5
    assert re.search(r"\| 0.01 \| \**[\d.e-]+ \[[\d.e-]+, [\d.e-]+\]\** \|", found.table())
    assert found.table("latex", "eq1").count(r"\\") == 3 and found.table("latex").isascii()
    assert {"delta.pdf", "omega.png", "table.tex", "report.html"} <= {path.name for path in made[0].iterdir()}
    with pytest.raises(cosim.InputError, match="no estimator gave 'vm'"):
        found.plot("vm")


def test_failures_are_counted_and_never_dropped(tmp_path):
    class Fragile:
        """Perfect in ω where it works, so that dropping its failures would make it the best."""

        def __init__(self, setup):
            self.case = setup.case

        def update(self, frame):
            if min(frame[f"bus{bus}.vm"] for bus in (1, 2, 3)) < 0.45:
                raise KeyError("too low")
            estimate = cosim.Estimate(self.case)
            estimate.states[:, 1] = 1
            return estimate

    keys = spec(by=["level"], draw={"bus": {"grid": [4, 5, 6, 7, 8, 9]}, "level": {"grid": [1, 9]}})
    keys["scenario"] |= {"pmu": {}, "overrides": {"load": {"factor": "$level"}}}
    found = cosim.compare(keys, tmp_path, estimators=[Fragile], workers=2)
    table = found.summary.query("state == 'omega'").set_index(["level", "estimator"])
    assert (
        (table["runs"] == 6).all()
        and (table.loc[9, "failed"] == 6).all()
        and np.isinf(table.loc[9, "median"]).all()
    )
    assert table.loc[1, "failed"].tolist()[:2] == [0, 0] and 0 < table.loc[(1, "Fragile"), "failed"] < 6
    assert np.isinf(table.loc[(1, "Fragile"), "high"]) and "6 failed" in found.table()
    assert "6 runs could not be simulated" in found.notes[0] and re.search(
        r"KeyError: 'too low' \(.*, line \d+\)", found.notes[1]
    )


def test_an_estimator_gains_nothing_by_leaving_frames_out(tmp_path):
    def giving(name, when):
        def update(self, frame):
            estimate = cosim.Estimate(self.case)
            estimate.states[:, 1] = 1 if when(frame.time) else np.nan
            return estimate

        return type(
            name, (), {"__init__": lambda self, setup: setattr(self, "case", setup.case), "update": update}
        )

    own = [
        giving("Always", lambda t: True),
        giving("Early", lambda t: t < 0.51),
        giving("Late", lambda t: t > 0.9),
    ]
    found = cosim.compare(spec(by=[], count=6), tmp_path, estimators=own, workers=1)
    table = found.summary.query("state == 'omega'").set_index("estimator")
    assert (
        table.loc["Early", "median"] == table.loc["Always", "median"] > 0.001
        and table.loc["Late", "failed"] == 6
    )
    assert table.loc["Early", "availability"] == pytest.approx(1 / 26)
    assert "do not cover the 12 combinations" in found.notes[0] and "Early left out frames" in found.table()


def test_it_resumes_with_the_same_results_and_only_the_same_code(command, made):
    Path("spec.toml").write_text(TOML)
    Path("mine.py").write_text(OWN.format(speed=1))
    words = ["compare", "spec.toml", "-o", "out", "--estimators", "mine.py", "--workers"]
    status, printed = command(*words, 2)
    assert status == 0 and "Still" in printed and "Estimators were told" in printed
    first, kept = pd.read_csv("out/results.csv"), Path("out/shards/00000.json").stat().st_mtime_ns
    Path("out/shards/00003.json").write_text("[{")
    Path("out/shards/00005.json").unlink()
    assert command(*words, 1)[0] == 0 and Path("out/shards/00000.json").stat().st_mtime_ns == kept
    for other in (pd.read_csv("out/results.csv"), made[1].results):
        np.testing.assert_allclose(other["robust.delta"], first["robust.delta"], rtol=1e-12)
    Path("mine.py").write_text(OWN.format(speed=1.001))
    status, printed = command(*words, 1)
    assert status == 2 and "another version of your own estimators" in printed
    Path("spec.toml").write_text(TOML.replace('["noise"]', "[]"))
    assert command(*words, 1, "--force")[0] == 0
    assert not pd.read_csv("out/results.csv")["Still.omega"].equals(first["Still.omega"])
    Path("mine.py").write_text(OWN.format(speed=1).replace("Still", "ukf"))
    assert "ukf is the name of a built-in method" in command(*words, 1)[1]


def test_it_runs_on_dask(tmp_path, made):
    from distributed import LocalCluster

    space = {}
    exec(OWN.format(speed=1), space)
    with LocalCluster(n_workers=1, threads_per_worker=1, host="127.0.0.1", dashboard_address=None) as cluster:
        found = cosim.compare(
            spec(), tmp_path, scheduler=cluster.scheduler_address, estimators=[space["Still"]]
        )
    assert (
        found.results["ukf.delta"].equals(made[1].results["ukf.delta"])
        and found.results["Still.omega"].max() < 0.01
    )


def test_classes_change_the_scenario_the_estimators_and_what_is_scored(tmp_path):
    wrong = {"type": "scale", "channels": "gen2.im", "factor": 1.5, "start": 0.8}
    classes = [
        {"name": "<b>=victim", "corruptions": [wrong], "score": {"start": 0.8, "generators": "gen2"}},
        {"name": "=other & 5%", "corruptions": [wrong], "score": {"generators": ["gen1", "gen3"]}},
        {"name": "before", "corruptions": [wrong], "score": {"end": 0.8}},
        {
            "name": "larger",
            "scenario": {"case": "ieee39", "pmu": {"rate": 25}},
            "every_estimator": {"measurement_noise": 0.01},
        },
    ]
    found = cosim.compare(spec(count=24, by="class", classes=classes), tmp_path, workers=1)
    ukf = found.summary.query("estimator == 'ukf' and state == 'delta'")["median"].tolist()
    assert (
        ukf[0] > 20 * max(ukf[1:3]) and found.summary.query("estimator == 'robust'")["recall"].iloc[0] > 0.9
    )
    assert found.told[1].startswith("larger: ") and "also a noise of its own" in found.told[1]
    assert "<b>=" not in (tmp_path / "report.html").read_text(encoding="utf-8") and r"\<b\>" in found.table()
    assert "'=other" in (tmp_path / "summary.csv").read_text() and r"other \& 5\%" in found.table("latex")


@pytest.mark.parametrize(
    ("old", "new", "message"),
    [
        ('["noise"]', '["nois"]', "by: 'nois' is not a variable.*Did you mean noise"),
        (
            "count = 12",
            "count = 10",
            "noise = 0.01 has 4 of the 10 runs, and a 95% interval needs 6. Raise count to 12,",
        ),
        ("grid = [0.001, 0.01]", "uniform = [0.001, 0.01]", "Draw noise from a grid"),
        ("duration = 1.0", 'duration = 1.0\nassumed.case = "ieee39"', "ieee39 is another grid than ieee9"),
        ('{ method = "ukf" }, { method = "robust" }', "", "nothing to compare"),
        ("8, 9]", "8, 17]", "with bus = 17: events.0..bus: ieee9 has no bus 17"),
        ("count = 12", "count = 12\nambient = 0.01", r"ambient: .*under \[scenario\]"),
        ('"ukf"', '"Mine"', "unknown method 'mine'"),
        ("count = 12", "count = 12\nscore.start = 2", "score.start: 2 s is not before the end"),
        ("count = 12", 'count = 12\nscore.generators = "gen7"', "score.generators: ieee9 has no 'gen7'"),
        ("count = 12", "count = 1000000", "up to 100,000 runs"),
    ],
)
def test_bad_input_writes_nothing(command, old, new, message):
    Path("spec.toml").write_text(TOML.replace(old, new))
    status, printed = command("compare", "spec.toml", "-o", "out")
    assert status == 2 and re.search(f"spec.toml, .*{message}", printed) and not Path("out").exists(), printed


@pytest.mark.parametrize("name", bundled_files("comparisons"))
def test_every_bundled_comparison_sets_up(name):
    trials, loops, notes = plan(name)
    assert len(loops) == len(trials.sampler.spec.classes) and notes == []


def test_the_benchmark_changes_only_with_its_version():
    spec = plan("ieee39-benchmark")[0].sampler.spec
    digest = hashlib.sha256(spec.model_dump_json(exclude_defaults=True).encode()).hexdigest()[:12]
    assert (spec.version, digest) == (1, "62d548399734")
