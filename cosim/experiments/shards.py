"""Making one shard. A worker needs only the Job, and gives back the file's bytes."""

from __future__ import annotations

import json
import tempfile
from dataclasses import dataclass, field
from pathlib import Path
from typing import Any

import numpy as np
from threadpoolctl import threadpool_limits

from cosim.common.netcdf import read_netcdf
from cosim.common.types import Array
from cosim.devices.states import OMEGA
from cosim.errors import ComputationError, InputError
from cosim.experiments.batches import finish_all
from cosim.experiments.own_code import Code, with_code
from cosim.experiments.resuming import alike
from cosim.experiments.sampling import Sampler
from cosim.experiments.shard_file import Variables, deflated, shard_bytes
from cosim.grid.events.variations import sources_of
from cosim.loop import Loop
from cosim.pmu.channels import Channels
from cosim.results.layout import FORMAT_VERSION, coordinates, versions
from cosim.results.recorder import SIGNAL, TRANSPORT, VARIABLES
from cosim.scenario import Scenario, as_in, frame_count

EVENTS = (
    *("none", "fault", "line_trip", "line_close", "generator_trip", "load_step", "load_shed"),
    *("stabilising_signal", "voltage_setpoint", "power_setpoint", "load_ramp", "load_profile", "oscillation"),
)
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


def _events_in_force(time: Array, log: list[dict[str, Any]]) -> Array:
    """A fault while it is on, and otherwise the latest other event. A tap's move is the grid's answer, and none."""
    codes = np.zeros(len(time), np.int8)
    events = (event for event in log if event["type"] != "tap_move")
    for event in sorted(events, key=lambda event: event["type"] == "fault"):
        elapsed = time - event["at"] + 1e-9
        codes[(elapsed >= 0) & (elapsed < (event.get("duration") or np.inf))] = EVENTS.index(event["type"])
    return codes


def _labels(loop: Loop) -> dict[str, Any]:
    recorder, watch, case = loop.recorder, loop.watch, loop.case
    omega = recorder.array("truth")[..., OMEGA]
    weights = np.isfinite(omega) * case.machines["H"]
    alive = weights.any(axis=1)
    centre = np.nansum(omega * weights, axis=1)[alive] / weights.sum(axis=1)[alive]
    outcome, sources = watch.ending[0], sources_of(loop.scenario.events)
    further: dict[str, Any] = {"oscillation_source": sources} if sources else {}
    further |= {} if case.is_linear and watch.collapsed_at is None else {"collapsed_at": watch.collapsed_at}
    return further | {
        "outcome": outcome,
        "reason": "; ".join(f"{e.name} {e.status}" for e in loop.estimators if e.status != "ok"),
        "stable": outcome == "completed",
        "lost_synchronism_at": watch.lost_at,
        "peak_angle_spread": watch.synchronism.peak,
        "lowest_frequency": case.frequency * float(centre.min()) if centre.size else None,
        "lowest_voltage": float(recorder.array("vm").min()),
    }


def _set_up(job: Job, row: dict[str, Any]) -> Loop | None:
    """It adds what was drawn to the run's row of the index, and why the run has failed if it has."""
    try:
        sample = job.sampler.sample(row["run"])
        row |= sample.row
        scenario = Scenario(**with_code(sample.keys, job.code))
        row["event_time"] = min(
            [*(e.at or 0.0 for e in scenario.events), *(c.start for c in scenario.corruptions)], default=None
        )
        loop = Loop(scenario, as_in(scenario, job.sampler.case, job.models), models=job.models)
        if loop.channels.names != job.channels.names:
            raise InputError("its PMU placement differs from the dataset's.")
        if not np.array_equal(np.arange(frame_count(scenario)) / scenario.pmu.rate, job.time):
            raise InputError("its frame rate differs from the dataset's.")
        if loop.recorder.signals != job.signals:
            raise InputError("the signals that it records differ from the dataset's.")
    except (InputError, ComputationError) as error:
        row |= {"outcome": "failed", "reason": str(error)}
        return None
    return loop


def _chunks(job: Job, loop: Loop, blank: dict[str, Array]) -> dict[str, bytes]:
    recorder, chunks = loop.recorder, {}
    own = {"valid": True, "event": _events_in_force(recorder.time, loop.timeline.log)}
    if "delay" in job.variables() and not loop.scenario.transport:
        own["delay"] = recorder.array("measured") * 0
    for name, (dimensions, *_) in job.variables().items():
        values = blank[name].copy() if recorder.count < len(job.time) else np.empty_like(blank[name])
        reached: Any = (*(slice(None),) * dimensions.index("time"), slice(recorder.count))
        values[reached] = own[name] if name in own else recorder.array(name)
        chunks[name] = deflated(values)
    return chunks


def make_shard(job: Job, shard: int) -> bytes:
    """The shard's rows of the index travel inside it, so a shard is whole or absent."""
    runs = job.sampler.spec._runs(shard)
    blank = job.blank()
    chunks = [{name: deflated(values) for name, values in blank.items()}] * len(runs)
    rows: list[dict[str, Any]] = [{"run": run, "class": job.sampler.kind(run)[0].name} for run in runs]
    loops = ((slot, loop) for slot, row in enumerate(rows) if (loop := _set_up(job, row)))
    with threadpool_limits(1):  # the order of a threaded sum, and so its last bit, could vary
        for slot, loop, failure in finish_all(loops):
            if not failure:
                chunks[slot] = _chunks(job, loop, blank)
            rows[slot] |= {"outcome": "failed", "reason": str(failure)} if failure else _labels(loop)
    rows = [row | {"shard": shard} for row in rows]
    variables: Variables = {
        name: (("run", *dimensions), blank[name], {"units": unit, "long_name": meaning})
        for name, (dimensions, unit, meaning) in job.variables().items()
    }
    attributes = {
        "format_version": FORMAT_VERSION,
        "versions": json.dumps(versions()),
        "frequency": job.sampler.case.frequency,
        "rows": json.dumps(rows),
    }
    variables["event"][2].update(
        flag_values=np.arange(len(EVENTS), dtype=np.int8), flag_meanings=" ".join(EVENTS)
    )
    return shard_bytes(variables, chunks, job.labels() | {"run": np.array(runs)}, attributes)


def _same_values(old: Array, new: Array) -> bool:
    """To within the last few bits of a 32-bit float of about 1 pu."""
    if old.shape != new.shape or old.dtype.kind != "f":
        return np.array_equal(old, new)
    return np.allclose(old, new, rtol=3e-7, atol=5e-7, equal_nan=True)


def same_shard(path: Path, content: bytes) -> bool:
    """Whether a file holds what `make_shard` has just given."""
    with tempfile.TemporaryDirectory() as scratch:
        Path(scratch, path.name).write_bytes(content)
        new = read_netcdf(Path(scratch, path.name))
    try:
        old = read_netcdf(path)
    except (OSError, RuntimeError):  # its values are damaged
        return False
    return (
        alike(*(json.loads(shard.attrs["rows"]) for shard in (old, new)))
        and set(old.variables) == set(new.variables)
        and all(_same_values(old[name].values, new[name].values) for name in old.variables)
    )
