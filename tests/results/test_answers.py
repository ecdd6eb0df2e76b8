"""What the reports conclude: whether the grid held, whom to believe, who is best, and what to change."""

import json

import numpy as np
import pandas as pd
import pytest
from synthetic_run import dataset

import cosim
from cosim.figures import score_tables
from cosim.figures.advice import advice
from cosim.figures.curves import families
from cosim.figures.outcome import outcome
from cosim.figures.trust import choice, judge


@pytest.mark.parametrize(
    ("variable", "where", "change", "grade", "words"),
    [
        ("estimate", np.s_[0, :, :, 0], 2 * np.pi, "good", "δ is within"),
        ("estimate", np.s_[0, :, 7, 0], 0.9, "bad", "δ is 0.9 rad off (RMS) at gen8"),
        ("estimate", np.s_[0, 300, 0, 0], 0.9, "doubtful", "δ is 0.9 rad off at 6 s"),
        ("estimate", np.s_[0, :, 0, 1], 0.01, "bad", "ω is 0.01 pu off"),
        ("estimate", np.s_[0, :, 7, 0], 0.02, "doubtful", "0% at gen8"),
        ("estimate", np.s_[0, 100:], np.nan, "doubtful", "only 16% of the frames"),
        ("estimate_std", np.s_[0, ..., 0], -0.001, "doubtful", "band of δ holds only 6"),
    ],
)
def test_one_bad_machine_of_many_or_a_narrow_band_costs_an_estimator_its_trust(
    variable, where, change, grade, words
):
    data = dataset(frames=501, machines=60, estimators=("spoilt", "sound"))
    data["estimate"][..., 1] = data["truth"][..., 1]
    data[variable].values[where] += change
    judged = {one.name: one for one in judge(data)}
    assert (judged["spoilt"].grade, judged["sound"].grade) == (grade, "good")
    assert words in " ".join(judged["spoilt"].reasons)


def test_a_recording_goes_by_the_verdict_and_draws_the_estimator_that_fits():
    data = dataset(estimators=("unfit", "fit", "blind")).drop_vars(["truth", "vm", "va", "corrupted"])
    data["misfit"] = 1 + 0 * data["estimate"].isel(state=0, drop=True)
    data["misfit"][2] = np.nan
    data.attrs["notes"] = json.dumps(["unfit: the model does not fit at gen1. Likely cause: bad data."])
    judged = judge(data)
    assert [(one.name, one.grade) for one in judged] == [
        ("fit", "good"),
        ("blind", "unjudged"),
        ("unfit", "bad"),
    ]
    assert choice(judged, has_truth=False).startswith("Believe fit.")
    assert next(families(data)).title == "Rotor angles, estimated by fit"


def test_a_grid_is_not_said_to_hold_if_it_failed_sagged_split_or_swings_ever_wider():
    def said(data):
        found = outcome(data)
        return " ".join([found.grade, found.headline, *found.sentences])

    calm = dataset(frames=301, estimators=())
    calm["truth"][..., 1] = 1
    sagging, growing, slow = (calm.copy(deep=True) for _ in range(3))
    sagging["vm"][200:, 4] = 0.8
    growing["truth"][..., 0] *= np.exp(0.3 * calm["time"])
    slow["truth"][200:, :, 1] = 0.98
    lost = calm.assign_attrs(outcome="lost_synchronism", status="lost synchronism at 1.5 s")
    trips = [{"type": "line_trip", "line": line, "at": 0.1} for line in ("7-5", "9-6")]
    split = cosim.run(cosim.Scenario(case="ieee9", engine="fast", duration=0.2, estimators=[], events=trips))
    assert said(calm).startswith("plain The grid held")
    assert said(lost).startswith("bad The grid did not hold: lost synchronism at 1.5 s")
    for data, words in (
        (sagging, "0.80 pu, at bus 5"),
        (growing, "growing"),
        (slow, "1.00 Hz"),
        (split.data, "2 islands"),
    ):
        assert said(data).startswith("doubtful") and words in said(data)


def test_neither_the_bound_nor_a_failure_nor_half_an_answer_is_the_best():
    rows = [("bound", 1e-4, 0, np.nan), ("half", 1e-3, 0, 0.5), ("**", 2e-3, 0, 1), ("broken", np.inf, 6, 0)]
    summary = pd.DataFrame(
        {"estimator": name, "state": "delta", "median": error, "low": error, "high": error}
        | {"failed": failed, "runs": 6, "availability": given}
        for name, error, failed, given in rows
    )
    table = score_tables.medians(summary, [], "delta", intervals=False)
    assert [table.rows[row] for row, _ in table.best] == [["**", "2.00e-3"]]
    assert r"| \*\* | **2.00e-3** |" in score_tables.FORMATS["markdown"](table)
    assert r"\textbf{2.00e-3}" in (latex := score_tables.FORMATS["latex"](table)) and latex.isascii()
    assert not score_tables.medians(summary.iloc[[0, 3]], [], "delta").best


def test_a_failed_fit_advises_no_change():
    row = {"parameter": "H", "meaning": "inertia", "unit": "s", "note": "", "fitted": True}
    table = pd.DataFrame([row | {"before": 5.0, "after": 4.0, "std": 0.1, "low": 3.8, "high": 4.2}])
    assert advice("calibrated", table).changes == ["Lower H (inertia) from 5 to 4 s, by 20.0%."]
    assert advice("failed", table).changes == []
