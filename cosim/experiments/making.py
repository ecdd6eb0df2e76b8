"""Making a dataset, or finishing one that was interrupted."""

from __future__ import annotations

from collections.abc import Sequence
from functools import partial
from pathlib import Path
from typing import Any

import numpy as np
import pandas as pd

from cosim.common.files import spreadsheet_text
from cosim.common.interrupts import guarded, held
from cosim.common.staging import staged
from cosim.devices.library import listed
from cosim.errors import InputError
from cosim.experiments import jobs
from cosim.experiments.card import write_card
from cosim.experiments.folder import (
    DIGEST_VERSION,
    MANIFEST,
    case_digest,
    read_index,
    read_manifest,
    shard_paths,
    shard_rows,
)
from cosim.experiments.sampling import Sampler
from cosim.experiments.shards import Job, make_shard
from cosim.experiments.spec import Spec, load_spec, references
from cosim.loop import Loop
from cosim.reading.cases.load import load_case
from cosim.scenario import CASE_KEYS, Scenario, frame_count, merged

MAX_SHARD_BYTES = 2**30
_SHARED = (*CASE_KEYS, "duration", "engine", "seed")
_FREE = ("noise", "model", "window", "accuracy_class")  # of the meters


def _layout(keys: dict[str, Any]) -> list[Any]:
    """What fixes the shape of a run's arrays."""
    meters = (table if isinstance(table := keys.get(name), dict) else {} for name in ("pmu", "scada"))
    return [
        *(keys.get(key) for key in _SHARED),
        *({k: v for k, v in t.items() if k not in _FREE} for t in meters),
    ]


def _require_one_layout(spec: Spec) -> None:
    if varied := references(_layout(spec.scenario)):
        raise InputError(
            f"scenario: ${varied[0]} would vary the case, the frames or the channels, which all runs share."
        )
    for kind in spec.classes:
        if (
            _layout(merged(spec.scenario, kind.scenario)) != _layout(spec.scenario)
            or "estimators" in kind.scenario
        ):
            raise InputError(
                f"class '{kind.name}': a dataset's runs share one case, and its frames, channels and estimators."
            )


def plan(spec: Spec, models: Sequence[str | Path] = ()) -> Job:
    _require_one_layout(spec)
    sampler = Sampler(spec, spec._case(models))

    def set_up(run: int) -> Loop:
        scenario = Scenario(**sampler.sample(run).keys)
        load_case(sampler.case, overrides=scenario.overrides)
        return Loop(scenario, sampler.case, models=models)

    trial = jobs.rehearsals(spec, set_up)[-1]
    scenario = trial.scenario
    time = np.arange(frame_count(scenario)) / scenario.pmu.rate
    job = Job(
        sampler,
        time,
        trial.channels,
        tuple(e.label for e in scenario.estimators),
        tuple(str(Path(file).resolve()) for file in listed(models)),
        trial.recorder.signals,
    )
    if (size := bytes_a_run(job) * len(spec._runs(0))) > MAX_SHARD_BYTES:
        raise InputError(
            f"shard_size: a shard would take {size / 2**30:.1f} GiB in memory, and the limit is 1. Lower it."
        )
    return job


def bytes_a_run(job: Job) -> int:
    """Before compression, which noise leaves little room for."""
    return sum(array.nbytes for array in job.blank().values())


def _claim(folder: Path, job: Job) -> None:
    """Write the manifest, or check that the folder's is this job's."""
    spec, digest = job.sampler.spec, case_digest(job.sampler.case)
    if not (folder / MANIFEST).exists():
        jobs.write_manifest(
            folder / MANIFEST, spec, {"case_digest": digest, "digest_version": DIGEST_VERSION}
        )
        return
    stored, changed = read_manifest(folder), []
    if stored.get("digest_version", 1) == DIGEST_VERSION or not job.sampler.case.departures:
        changed = ["case"] * (stored["case_digest"] != digest)
    elif any(shard_rows(path) is None for path in shard_paths(folder, spec)):
        changed = ["version of the device models"]  # its finished shards came from ANDES's
    jobs.require_same(folder, "dataset", stored, spec, changed)


def build(
    job: Job, folder: Path, workers: int | None, scheduler: str | None, progress: jobs.Progress | None = None
) -> pd.DataFrame:
    spec = job.sampler.spec
    jobs.check_workers(workers, scheduler)
    with jobs.locked(folder / MANIFEST, "dataset"):
        _claim(folder, job)
        missing = {
            shard: path for shard, path in enumerate(shard_paths(folder, spec)) if shard_rows(path) is None
        }
        jobs.fill(spec, partial(make_shard, job), missing, workers, scheduler, progress)
        index = read_index(folder, spec)
        with held(), staged(folder) as scratch:
            shown = index.map(lambda cell: spreadsheet_text(cell) if isinstance(cell, str) else cell)
            shown.to_csv(scratch / "index.csv", index=False, float_format="%.17g")
            write_card(folder, scratch, index)
        return index


@guarded()
def make_dataset(
    spec: str | Path | dict[str, Any],
    folder: str | Path,
    *,
    workers: int | None = None,
    scheduler: str | None = None,
    models: Sequence[str | Path] = (),
) -> pd.DataFrame:
    """Make a dataset in `folder`, or finish it, and return its index. By default there is a worker a core."""
    return build(plan(load_spec(spec), models), Path(folder), workers, scheduler)
