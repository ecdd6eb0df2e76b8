"""A dataset's runs on their way from a draw to their labels, a stage at a time."""

from __future__ import annotations

from collections.abc import Callable, Iterable, Iterator
from dataclasses import dataclass, field
from typing import Any

import numpy as np

from cosim.common import interrupts
from cosim.common.types import Array
from cosim.devices.states import N_STATES
from cosim.errors import ComputationError, InputError
from cosim.experiments.balancing import Row
from cosim.experiments.batches import finish_all
from cosim.experiments.labels import STATES_LABELLED, first_labels, further_labels
from cosim.experiments.own_code import Code, with_code
from cosim.experiments.sampling import Sample, Sampler
from cosim.grid.equipment.case import Case
from cosim.grid.equipment.start import start_together
from cosim.loop import Loop
from cosim.pmu.channels import Channels
from cosim.results.layout import coordinates
from cosim.results.recorder import SIGNAL, TRANSPORT, VARIABLES
from cosim.scenario import Scenario, as_in, frame_count

_FRAME_LABELS = {
    "valid": (("time",), "1", "whether the run reached this frame"),
    "event": (("time",), "1", "the event in force"),
}
_TYPES = {"valid": bool, "corrupted": bool, "flagged": bool, "event": np.int8}


@dataclass(frozen=True, eq=False)
class Job:
    """What every shard of a dataset shares."""

    sampler: Sampler
    time: Array
    channels: Channels
    estimators: tuple[str, ...]
    models: tuple[str, ...] = ()
    signals: tuple[str, ...] = ()
    code: Code = field(default_factory=dict)
    at_once: int = 1  # runs that may be under way

    def variables(self) -> dict[str, tuple[tuple[str, ...], str, str]]:
        estimated = [name for name, (dimensions, *_) in VARIABLES.items() if "estimator" in dimensions]
        return (
            {
                name: (VARIABLES | TRANSPORT)[name]
                for name in (*self.sampler.spec.keep, *estimated * bool(self.estimators))
            }
            | (SIGNAL if self.signals else {})
            | _FRAME_LABELS
        )

    def labels(self) -> dict[str, Any]:
        return coordinates(self.sampler.case, self.channels, self.estimators, self.signals) | {
            "time": ("time", self.time, {"units": "s"})
        }

    def blank(self) -> dict[str, Array]:
        """The variables of a run that reached no frame."""
        sizes = {name: len(values) for name, values in self.labels().items()} | {"time": len(self.time)}
        return {
            name: np.full(
                [sizes[d] for d in dimensions],
                0 if name in _TYPES else np.nan,
                _TYPES.get(name, np.float32),
            )
            for name, (dimensions, *_) in self.variables().items()
        }


def places_of(loop: Loop, job: Job) -> dict[str, list[int]]:
    """For each dimension of which the run lacks some, since a generator is out: where its own go."""
    pairs = {
        "generator": (loop.case.generators, job.sampler.case.generators),
        "channel": (loop.channels.names, job.channels.names),
        "signal_name": (loop.recorder.signals, job.signals),
    }
    places = {}
    for dimension, (own, every) in pairs.items():
        if own != every:
            position = {name: k for k, name in enumerate(every)}
            if not loop.case.outages or not position.keys() >= set(own):
                what = (
                    "its PMU placement differs"
                    if dimension == "channel"
                    else "the signals that it records differ"
                )
                raise InputError(f"{what} from the dataset's.")
            places[dimension] = [position[name] for name in own]
    return places


@dataclass(eq=False)
class Draw:
    """One draw on its way through the stages. `row` has what was drawn, and its labels or why it failed."""

    number: int
    row: Row
    sample: Sample = field(init=False)
    scenario: Scenario = field(init=False)
    case: Case = field(init=False)
    loop: Loop | None = None
    has_failed: bool = False

    def fail(self, error: Exception) -> None:
        self.row |= {"outcome": "failed", "reason": str(error)}
        self.loop, self.has_failed = None, True

    def attempt(self, stage: Callable[[Job, Draw], object], job: Job) -> None:
        try:
            if not self.has_failed:
                stage(job, self)
        except (InputError, ComputationError) as error:
            self.fail(error)


def _draw(job: Job, run: Draw) -> None:
    run.sample = job.sampler.sample(run.number)
    run.row |= run.sample.row


def _validate(job: Job, run: Draw) -> None:
    run.scenario = scenario = Scenario(**with_code(run.sample.keys, job.code))
    run.row["event_time"] = min(
        [*(e.at or 0.0 for e in scenario.events), *(c.start for c in scenario.corruptions)], default=None
    )


def _build_case(job: Job, run: Draw) -> None:
    run.case = case = run.sample.case or as_in(run.scenario, job.sampler.case, job.models)
    if case.outages or job.sampler.outages_vary:
        names = sorted(outage.name for outage in case.outages)
        run.row[job.sampler.spec._column("outages")] = ",".join(names) or "none"


def _solve(job: Job, run: Draw) -> None:
    run.case.require_dynamics()
    _ = run.case.initial


def _set_up(job: Job, run: Draw) -> None:
    needs_all = "truth" in job.sampler.spec.keep or run.scenario.estimators or run.scenario.controllers
    run.loop = Loop(
        run.scenario, run.case, models=job.models, states=N_STATES if needs_all else STATES_LABELLED
    )
    places_of(run.loop, job)
    if not np.array_equal(np.arange(frame_count(run.scenario)) / run.scenario.pmu.rate, job.time):
        raise InputError("its frame rate differs from the dataset's.")


def started(job: Job, draws: Iterable[int]) -> list[Draw]:
    """Each stage is done for all of them before the next, which is faster: its code stays in the processor's cache."""
    column = job.sampler.spec._column("draw") if job.sampler.spec.balance else "run"
    runs = [Draw(draw, {"class": job.sampler.kind(draw)[0].name, column: draw}) for draw in draws]
    for stage in (_draw, _validate, _build_case, _solve, _set_up):
        if stage is _set_up:
            start_together(run.case.initial for run in runs if not run.has_failed)
        for run in runs:
            interrupts.check()
            run.attempt(stage, job)
    return runs


def ended(job: Job, runs: list[Draw]) -> Iterator[Draw]:
    """Each as soon as it has ended, and has its labels."""
    yield from [run for run in runs if not run.loop]
    for run, loop, failure in finish_all((run, run.loop) for run in runs if run.loop):
        if failure:
            run.fail(failure)
        else:
            further = {job.sampler.spec._column(name): value for name, value in further_labels(loop).items()}
            run.row |= first_labels(loop) | further
        yield run
