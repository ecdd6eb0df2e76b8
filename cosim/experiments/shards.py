"""Making one shard. A worker needs only the Job, and gives back the file's bytes."""

from __future__ import annotations

import json
import tempfile
from collections.abc import Iterator
from itertools import islice
from pathlib import Path

import numpy as np

from cosim.common.netcdf import read_netcdf
from cosim.common.threads import one_thread
from cosim.common.types import Array
from cosim.common.vectors import LANES
from cosim.experiments.balancing import Quota, Row, Tally
from cosim.experiments.deflating import deflated
from cosim.experiments.labels import EVENTS, events_in_force
from cosim.experiments.resuming import alike
from cosim.experiments.shard_file import Variables, shard_bytes
from cosim.experiments.spec import FURTHER_LABELS
from cosim.experiments.stages import Job, ended, places_of, started
from cosim.loop import Loop
from cosim.pmu.quantities import OF_CURRENTS
from cosim.results.layout import FORMAT_VERSION, versions

_MOST_DRAWN_AHEAD = 2 * LANES  # by a balance, which may turn out not to need them


def _chunks(job: Job, loop: Loop | None, blank: dict[str, Array]) -> dict[str, bytes]:
    """A generator that is out has no states, and no current or power."""
    if loop is None:
        return {name: deflated(values) for name, values in blank.items()}
    recorder, places, chunks = loop.recorder, places_of(loop, job), {}
    own = {"valid": True, "event": events_in_force(recorder.time, loop.timeline.log)}
    if "delay" in blank and not loop.scenario.transport:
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
        for run in ended(job, started(job, draws[first : first + job.at_once])):
            made[run.number], run.loop = (run.row, _chunks(job, run.loop, blank)), None
    return [made[draw] for draw in draws]


def _in_order(job: Job, draws: Iterator[int]) -> Iterator[tuple[Row, Loop | None]]:
    while runs := started(job, islice(draws, min(job.at_once, _MOST_DRAWN_AHEAD))):
        list(ended(job, runs))
        for run in runs:
            yield run.row, run.loop
            # The traceback of an outage that did not suit it would keep the run until a collection.
            run.loop = None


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
