"""Making one shard. A worker needs only the Job, and gives back the file's bytes."""

from __future__ import annotations

import json
import tempfile
from collections.abc import Callable, Iterable, Iterator
from dataclasses import dataclass, field
from itertools import islice
from pathlib import Path
from typing import Any

import numpy as np

from cosim.common import interrupts
from cosim.common.netcdf import read_netcdf
from cosim.common.types import Array
from cosim.common.vectors import LANES
from cosim.devices.states import N_STATES
from cosim.errors import ComputationError, InputError
from cosim.experiments.balancing import Quota, Row, Tally
from cosim.experiments.batches import finish_all
from cosim.experiments.labels import EVENTS, STATES_LABELLED, events_in_force, first_labels, further_labels
from cosim.experiments.own_code import Code, with_code
from cosim.experiments.resuming import alike
from cosim.experiments.sampling import Sample, Sampler
from cosim.experiments.shard_file import Variables, deflated, shard_bytes
from cosim.experiments.spec import FURTHER_LABELS
from cosim.experiments.workers import one_thread
from cosim.grid.equipment.case import Case
from cosim.grid.equipment.start import start_together
from cosim.loop import Loop
from cosim.pmu.channels import Channels
from cosim.pmu.quantities import OF_CURRENTS
from cosim.results.layout import FORMAT_VERSION, coordinates, versions
from cosim.results.recorder import SIGNAL, TRANSPORT, VARIABLES
from cosim.scenario import Scenario, as_in, frame_count

_FRAME_LABELS = {
    "valid": (("time",), "1", "whether the run reached this frame"),
    "event": (("time",), "1", "the event in force"),
}
_TYPES = {"valid": bool, "corrupted": bool, "flagged": bool, "event": np.int8}
_MOST_DRAWN_AHEAD = 2 * LANES  # by a balance, which may turn out not to need them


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


def _places(loop: Loop, job: Job) -> dict[str, list[int]]:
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
class _Run:
    """One draw on its way through the stages. `row` has what was drawn, and its labels or why it failed."""

    draw: int
    row: Row
    sample: Sample = field(init=False)
    scenario: Scenario = field(init=False)
    case: Case = field(init=False)
    loop: Loop | None = None
    has_failed: bool = False

    def fail(self, error: Exception) -> None:
        self.row |= {"outcome": "failed", "reason": str(error)}
        self.loop, self.has_failed = None, True

    def attempt(self, stage: Callable[[Job, _Run], object], job: Job) -> None:
        try:
            if not self.has_failed:
                stage(job, self)
        except (InputError, ComputationError) as error:
            self.fail(error)


def _draw(job: Job, run: _Run) -> None:
    run.sample = job.sampler.sample(run.draw)
    run.row |= run.sample.row


def _validate(job: Job, run: _Run) -> None:
    run.scenario = scenario = Scenario(**with_code(run.sample.keys, job.code))
    run.row["event_time"] = min(
        [*(e.at or 0.0 for e in scenario.events), *(c.start for c in scenario.corruptions)], default=None
    )


def _build_case(job: Job, run: _Run) -> None:
    run.case = case = run.sample.case or as_in(run.scenario, job.sampler.case, job.models)
    if case.outages or job.sampler.outages_vary:
        names = sorted(outage.name for outage in case.outages)
        run.row[job.sampler.spec._column("outages")] = ",".join(names) or "none"


def _solve(job: Job, run: _Run) -> None:
    run.case.require_dynamics()
    _ = run.case.initial


def _set_up(job: Job, run: _Run) -> None:
    needs_all = "truth" in job.sampler.spec.keep or run.scenario.estimators or run.scenario.controllers
    run.loop = Loop(
        run.scenario, run.case, models=job.models, states=N_STATES if needs_all else STATES_LABELLED
    )
    _places(run.loop, job)
    if not np.array_equal(np.arange(frame_count(run.scenario)) / run.scenario.pmu.rate, job.time):
        raise InputError("its frame rate differs from the dataset's.")


def _started(job: Job, draws: Iterable[int]) -> list[_Run]:
    """Each stage is done for all of them before the next, which is faster: its code stays in the processor's cache."""
    column = job.sampler.spec._column("draw") if job.sampler.spec.balance else "run"
    runs = [_Run(draw, {"class": job.sampler.kind(draw)[0].name, column: draw}) for draw in draws]
    for stage in (_draw, _validate, _build_case, _solve, _set_up):
        if stage is _set_up:
            start_together(run.case.initial for run in runs if not run.has_failed)
        for run in runs:
            interrupts.check()
            run.attempt(stage, job)
    return runs


def _ended(job: Job, runs: list[_Run]) -> Iterator[_Run]:
    """Each as soon as it has ended, and has its labels."""
    yield from [run for run in runs if not run.loop]
    for run, loop, failure in finish_all((run, run.loop) for run in runs if run.loop):
        if failure:
            run.fail(failure)
        else:
            further = {job.sampler.spec._column(name): value for name, value in further_labels(loop).items()}
            run.row |= first_labels(loop) | further
        yield run


def _chunks(job: Job, loop: Loop | None, blank: dict[str, Array]) -> dict[str, bytes]:
    """A generator that is out has no states, and no current or power."""
    if loop is None:
        return {name: deflated(values) for name, values in blank.items()}
    recorder, places, chunks = loop.recorder, _places(loop, job), {}
    own = {"valid": True, "event": events_in_force(recorder.time, loop.timeline.log)}
    if "delay" in job.variables() and not loop.scenario.transport:
        own["delay"] = recorder.array("measured") * 0
    for name, (dimensions, *_) in job.variables().items():
        values = (
            blank[name].copy() if places or recorder.count < len(job.time) else np.empty_like(blank[name])
        )
        if "channel" in places and name in ("measured", "clean"):
            values[: recorder.count, np.isin(job.channels.quantity, list(OF_CURRENTS))] = 0
        reached = tuple(
            slice(recorder.count) if d == "time" else places.get(d, slice(None)) for d in dimensions
        )
        values[reached] = own[name] if name in own else recorder.array(name)
        chunks[name] = deflated(values, name == "clean")  # a unit's current is also its transformer's
    return chunks


def _as_drawn(job: Job, shard: int, blank: dict[str, Array]) -> list[tuple[Row, dict[str, bytes]]]:
    draws, made = job.sampler.spec._runs(shard), {}
    for first in range(0, len(draws), job.at_once):
        for run in _ended(job, _started(job, draws[first : first + job.at_once])):
            made[run.draw], run.loop = (run.row, _chunks(job, run.loop, blank)), None
    return [made[draw] for draw in draws]


def _in_order(job: Job, draws: Iterator[int]) -> Iterator[tuple[Row, Loop | None]]:
    while runs := _started(job, islice(draws, min(job.at_once, _MOST_DRAWN_AHEAD))):
        list(_ended(job, runs))
        yield from ((run.row, run.loop) for run in runs)
        runs.clear()


def _balanced(
    job: Job, shard: int, blank: dict[str, Array]
) -> tuple[list[tuple[Row, dict[str, bytes]]], Tally]:
    """A shard that falls short is filled up with the first runs that it had no room for."""
    size, quota = len(job.sampler.spec._runs(shard)), Quota(job.sampler.spec, shard)
    kept, spare = dict[int, tuple[Row, dict[str, bytes]]](), list[tuple[Row, dict[str, bytes]]]()
    for row, loop in _in_order(job, quota.numbers()):
        if (slot := quota.offer(row)) is not None:
            kept[slot] = row, _chunks(job, loop, blank)
        elif len(kept) + len(spare) < size:
            spare.append((row, _chunks(job, loop, blank)))
        if quota.is_over:
            break
    return [kept.get(slot) or spare.pop(0) for slot in range(size)], quota.tally()


def make_shard(job: Job, shard: int) -> bytes:
    """The shard's rows of the index travel inside it, so a shard is whole or absent."""
    runs, blank, tally = job.sampler.spec._runs(shard), job.blank(), None
    with one_thread():
        if job.sampler.spec.balance:
            made, tally = _balanced(job, shard, blank)
        else:
            made = _as_drawn(job, shard, blank)
    rows = [{"run": run} | row | {"shard": shard} for run, (row, _) in zip(runs, made, strict=True)]
    variables: Variables = {
        name: (
            ("run", *dimensions),
            blank[name].shape,
            blank[name].dtype.str,
            {"units": unit, "long_name": meaning},
        )
        for name, (dimensions, unit, meaning) in job.variables().items()
    }
    attributes = {
        "format_version": FORMAT_VERSION,
        "versions": json.dumps(versions()),
        "frequency": job.sampler.case.frequency,
    }
    own = {"rows": json.dumps(rows)} | ({"tally": json.dumps(tally)} if tally else {})
    variables["event"][3].update(
        flag_values=np.arange(len(EVENTS), dtype=np.int8), flag_meanings=" ".join(EVENTS)
    )
    return shard_bytes(variables, [chunks for _, chunks in made], job.labels(), attributes, runs, own)


def _same_values(old: Array, new: Array) -> bool:
    """To within the last few bits of a 32-bit float of about 1 pu."""
    if old.shape != new.shape or old.dtype.kind != "f":
        return np.array_equal(old, new)
    return np.allclose(old, new, rtol=3e-7, atol=5e-7, equal_nan=True)


def same_shard(path: Path, content: bytes) -> bool:
    """Whether a file holds what `make_shard` has just given, but for labels that it is too old to have."""
    with tempfile.TemporaryDirectory() as scratch:
        Path(scratch, path.name).write_bytes(content)
        new = read_netcdf(Path(scratch, path.name))
    try:
        old = read_netcdf(path)
    except (OSError, RuntimeError):  # its values are damaged
        return False
    before, now = (json.loads(shard.attrs["rows"]) for shard in (old, new))
    added = {name for row in now for name in row if name.removesuffix("_label") in FURTHER_LABELS}
    added -= {name for row in before for name in row}
    return (
        alike(before, [{key: value for key, value in row.items() if key not in added} for row in now])
        and set(old.variables) == set(new.variables)
        and all(_same_values(old[name].values, new[name].values) for name in old.variables)
    )
