from dataclasses import replace

import numpy as np
import pandas as pd
import pytest
import study_arckf
import study_gm_ukf
from _study import run_cases, summary
from linear_problem import Linear

import cosim
from cosim.estimation.filters.base import Gaussian, Observation
from cosim.estimation.filters.gm import GM
from cosim.estimation.filters.rules import Unscented


def only(study, *names):
    return replace(study, estimators={name: study.estimators[name] for name in ("oracle", *names)})


def ratios(study, trial, *names, seeds=(0,)):
    return summary(only(study, *names).scores(trial, seeds))["ratio"].droplevel("case")


def flags(errors, rows=12):
    """The flags on a steady linear plant whose samples carry these errors, in standard deviations."""
    model, filter = Linear(rows=rows), GM(Unscented(), rate=50)
    model.F, model.process_noise = np.eye(5), 1e-6 * np.eye(5)[None]
    belief, seen = Gaussian(np.zeros((1, 5)), 1e-2 * np.eye(5)[None]), []
    for error in errors:
        z = (error + model.random.normal(size=rows)) * np.sqrt(model.R)
        belief = filter.update(model, filter.predict(model, belief), Observation(z[None], model.R[None]))
        seen.append(filter.flagged[0])
    return np.array(seen)


@pytest.mark.parametrize("rows", [4, 20])
def test_clean_samples_are_rarely_flagged(rows):
    assert flags(np.zeros((1000, rows)), rows).mean() < 0.01


@pytest.mark.parametrize(("size", "found", "released"), [(30, 100, 202), (2, 130, 280)])
def test_a_lasting_bias_is_held_and_then_released(size, found, released):
    errors = np.zeros((330, 12))
    errors[100:200, 3] = size
    seen = flags(errors)
    assert seen[found:200, 3].all()
    assert seen[released:, 3].mean() < 0.05 and np.delete(seen, 3, axis=1).mean() < 0.02


def test_a_filter_that_is_sure_and_wrong_does_not_lock_out():
    model, filter = Linear(states=2, rows=4), GM(Unscented(), rate=50)
    model.F, model.process_noise = np.eye(2), 1e-3 * np.eye(2)[None]
    belief = Gaussian(np.zeros((1, 2)), 1e-2 * np.eye(2)[None])
    for frame in range(300):
        z = model.H @ np.full(2, 5.0 * (frame >= 20))
        belief = filter.update(
            model, filter.predict(model, belief), Observation(z[None], model.R[None] / 100)
        )
    np.testing.assert_allclose(belief.mean, 5, atol=0.01)
    assert not filter.flagged.any()


@pytest.mark.parametrize(("case", "plain"), [(1, 5), (3, 2), (4, 1.15)])
def test_arckf_stays_near_the_oracle(case, plain):
    ratio = ratios(study_arckf.STUDY, study_arckf.TRIALS[case], "ckf", "arckf", seeds=(0, 1))
    assert ratio["arckf"] < min(1.5, ratio["ckf"] / plain)


@pytest.mark.parametrize("case", [2, 3])
def test_gm_ukf_stays_near_the_oracle(case):
    ratio = ratios(study_gm_ukf.STUDY, study_gm_ukf.TRIALS[case], "ukf", "gm_ukf")
    assert ratio["gm_ukf"] < 1.5 < ratio["ukf"]


def test_gm_ukf_survives_a_quarter_of_its_channels():
    ratio = ratios(study_gm_ukf.STUDY, study_gm_ukf.attacked(25, 0), "ukf", "gm_ukf")
    assert ratio["gm_ukf"] < 2 < ratio["ukf"]


@pytest.mark.parametrize("model", ["machine", "machine4", "system"])
def test_clean_data_costs_little_on_every_model(model):
    shared = {"model": model, "start_error": {"delta": 0.05, "eq1": 0.03}}
    estimators = [{"method": m, **shared} for m in ("ukf", "huber_ukf", "gm_iekf", "gm_ukf", "arckf")]
    printed = [
        {"method": m, "name": f"{m} printed", "variant": "printed", **shared} for m in ("gm_ukf", "arckf")
    ]
    scenario = cosim.Scenario(
        case="ieee9",
        duration=2.0,
        ambient=0.01,
        events=[cosim.LineTrip(line="5-7", at=0.5)],
        pmu={"machine_signals": True},
        estimators=estimators + printed,
    )
    run = cosim.run(scenario, engine="fast")
    errors = run.metrics.query("state == 'delta'").set_index("estimator")["rmse_settled"]
    assert (errors.iloc[1:5] < 1.15 * errors["ukf"]).all()
    assert np.isfinite(run.data["estimate"].sel(state="delta").values[5:, :10]).all()


def test_a_study_writes_its_table_and_figure(tmp_path):
    run_cases(only(study_arckf.STUDY, "arckf printed"), study_arckf.TRIALS[1:2], range(1), tmp_path)
    assert pd.read_csv(tmp_path / "cases.csv")["estimator"].tolist() == ["oracle", "arckf printed"]
    assert (tmp_path / "case_2.png").stat().st_size > 10_000
