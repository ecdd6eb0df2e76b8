"""The runs of a comparison: making a shard of them, and scoring each estimator in each."""

from __future__ import annotations

import json
from dataclasses import dataclass
from typing import Any

import numpy as np

from cosim.common.threads import one_thread
from cosim.errors import ComputationError, InputError, at, suggest
from cosim.experiments import bounds
from cosim.experiments.own_code import Code, with_code
from cosim.experiments.sampling import Sample, Sampler
from cosim.experiments.spec import Score
from cosim.loop import Loop
from cosim.results.metrics import BOUND, span_errors
from cosim.scenario import Scenario, as_in

Row = dict[str, Any]


@dataclass(frozen=True, eq=False)
class Trials:
    """What every shard of a comparison shares."""

    sampler: Sampler
    code: Code
    models: tuple[str, ...] = ()
    cautions: tuple[str, ...] = ()  # for the reader of the scores

    def set_up(self, sample: Sample) -> tuple[Loop, Score]:
        scenario, case = Scenario(**with_code(sample.keys, self.code)), self.sampler.cases[sample.kind]
        if not scenario.estimators:
            raise InputError("there is nothing to compare. List estimators under [scenario].")
        with at("score", "."):
            span = Score(**sample.score)
            if span.start >= scenario.duration:
                raise InputError(f"start: {span.start:g} s is not before the end of the run.")
            for name in set(span.generators) - set(case.generators):
                raise InputError(f"generators: {case.name} has no '{name}'. {suggest(name, case.generators)}")
        loop = Loop(scenario, sample.case or as_in(scenario, case, self.models), models=self.models)
        for estimator in loop.estimators:
            estimator.fails_alone = True
        return loop, span


def _share(flags: np.ndarray) -> float:
    return float(flags.mean()) if flags.size else np.nan


def scores(loop: Loop, span: Score) -> dict[str, Row]:
    """By estimator. Flags are counted on the channels that it uses, since the rest would dilute them."""
    data = loop.result().data.sel(time=slice(None, (span.end or np.inf) - 1e-9))
    data = data.sel(generator=list(span.generators)) if span.generators else data
    late = data["time"].values >= span.start - 1e-9
    arrived, corrupted = np.isfinite(data["measured"].values) & late[:, None], data["corrupted"].values
    found = {}
    for index, estimator in enumerate(loop.estimators):
        row = {
            "status": estimator.status,
            "ms_per_frame": loop.recorder.timing().get(estimator.name, {}).get("mean"),
        }
        if loop.recorder.judges[index]:
            flagged, counted = data["flagged"].values[index], arrived & estimator.used
            row |= {
                "false_flags": _share(flagged[counted & ~corrupted]),
                "recall": _share(flagged[counted & corrupted]),
            }
        found[estimator.name] = row | {
            "states": span_errors(data, index, span.start) if estimator.status == "ok" else {}
        }
    return found


def _trial(trials: Trials, run: int) -> Row:
    row: Row = {"run": run, "class": trials.sampler.kind(run)[0].name}
    try:
        sample = trials.sampler.sample(run)
        row |= sample.row
        loop, span = trials.set_up(sample)
        row["told"] = loop.told
        bound = bounds.bound_of(loop) if trials.sampler.spec.bound else None
        loop.finish()
    except (InputError, ComputationError) as error:
        return row | {"outcome": "failed", "reason": str(error), "scores": {}}
    (outcome, status), found = loop.ending or ("", ""), scores(loop, span)
    if bound:
        least, given = bounds.scored(bound, loop, span), {s for own in found.values() for s in own["states"]}
        found[BOUND] = least | {
            "states": {s: own for s, own in least["states"].items() if s in given or not given}
        }
    return row | {
        "outcome": outcome,
        "reason": status * (outcome != "completed"),
        "scores": found,
    }


def make_trials(trials: Trials, shard: int) -> bytes:
    with one_thread():
        return json.dumps([_trial(trials, run) for run in trials.sampler.spec._runs(shard)]).encode()
