"""Making a dataset, or finishing one that was interrupted."""

from __future__ import annotations

import warnings
from collections.abc import Sequence
from functools import partial
from pathlib import Path
from typing import Any

import numpy as np
import pandas as pd

from cosim.common.files import spreadsheet_text
from cosim.common.interrupts import guarded, held
from cosim.common.staging import staged
from cosim.devices.library import forget_modules, listed
from cosim.errors import InputError
from cosim.experiments import jobs, resuming
from cosim.experiments.batches import runs_at_once
from cosim.experiments.card import write_card
from cosim.experiments.folder import (
    DIGEST_VERSION,
    MANIFEST,
    Stored,
    case_digest,
    read_manifest,
    shard_paths,
    shard_rows,
    shard_tally,
)
from cosim.experiments.graph import GRAPH, write_graph
from cosim.experiments.own_code import Code, code_digest, described, named, with_code
from cosim.experiments.provenance import Provenance
from cosim.experiments.sampling import Sampler
from cosim.experiments.shards import make_shard, same_shard
from cosim.experiments.spec import Spec, load_spec, references
from cosim.experiments.stages import Job
from cosim.experiments.workers import seldom_collecting
from cosim.loop import Loop
from cosim.scenario import CASE_KEYS, Scenario, as_in, frame_count, merged

MAX_SHARD_BYTES = 2**30
_SHARED = (*CASE_KEYS, "duration", "engine", "seed")
_FREE = ("noise", "model", "window", "accuracy_class")  # of the meters
_SUMMARIES = ("index.csv", "README.md", "samples.png", GRAPH)
_RESERVED_LABELS = ("collapsed_at", "oscillation_source")


class MadeAgain(UserWarning):
    pass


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


def spec_and_code(source: str | Path | dict[str, Any]) -> tuple[Spec, Code]:
    """The spec, with names in place of the user's classes and functions."""
    code: Code = {}
    keys = named(source, code)
    return load_spec(keys if code else source), code


def plan(spec: Spec, models: Sequence[str | Path] = (), code: Code | None = None) -> Job:
    code = code or {}
    _require_one_layout(spec)
    for name in (name for name in spec.draw if name in _RESERVED_LABELS):
        raise InputError(f"draw.{name}: the index has a label of this name. Choose another.")
    forget_modules()
    sampler = Sampler(spec, spec._case(models), models=models)

    def loop_of(scenario: Scenario) -> Loop:
        case = as_in(scenario, sampler.case, models)
        return Loop(scenario, case if scenario.devices or scenario.outages else sampler.case, models=models)

    trial = jobs.rehearsals(spec, lambda run: loop_of(Scenario(**with_code(sampler.sample(run).keys, code))))[
        -1
    ]
    if sampler.outages_vary:  # the dataset has the whole grid's channels
        trial = loop_of(trial.scenario.replace(outages=(), events=()))
    scenario = trial.scenario
    time = np.arange(frame_count(scenario)) / scenario.pmu.rate
    job = Job(
        sampler,
        time,
        trial.channels,
        tuple(e.label for e in scenario.estimators),
        tuple(str(Path(file).resolve()) for file in listed(models)),
        trial.recorder.signals,
        code,
        runs_at_once(trial),
    )
    if (size := bytes_a_run(job) * len(spec._runs(0))) > MAX_SHARD_BYTES:
        raise InputError(
            f"shard_size: a shard would take {size / 2**30:.1f} GiB in memory, and the limit is 1. Lower it."
        )
    return job


def bytes_a_run(job: Job) -> int:
    """Before compression, which noise leaves little room for."""
    return sum(array.nbytes for array in job.blank().values())


def _claim(folder: Path, job: Job, shards: jobs.Shards) -> None:
    """Leave in the folder only shards that are this job's, and its manifest."""
    digests = {"case_digest": case_digest(job.sampler.case), "digest_version": DIGEST_VERSION}
    digests |= {"code_digest": code_digest(job.code)} if job.code else {}
    path, manifest = folder / MANIFEST, resuming.manifest_of(shards.spec, shards.provenance, digests)
    if path.exists():
        refusal = (
            f"{folder} holds a dataset from a different spec: it has another {{}}. Choose another folder."
        )
        stored = read_manifest(folder)
        is_edited = bool(job.code) and stored.get("code_digest") not in (None, manifest["code_digest"])
        changed = [f"version of your own code ({described(job.code)})"] * is_edited
        cause = resuming.doubt(stored, manifest, shards.provenance, changed, refusal)
        is_finished = all(map(Path.exists, shards.paths))

        def agrees(shard: Path, content: bytes) -> bool:
            if (is_same := same_shard(shard, content)) and not is_finished:
                jobs.write_shard(shard, content)  # so that it has every label that the others will have
            return is_same

        if cause and not shards.come_out_the_same(shard_rows, agrees):
            aside = resuming.set_aside(path, [*(folder / name for name in _SUMMARIES), *shards.paths])
            warnings.warn(
                f"the runs in {folder} now come out differently: {cause}. They are made again, and the old ones "
                f"are in {aside}.",
                MadeAgain,
                1,
            )
    resuming.write_manifest(path, manifest)


def _shortfall(path: Path) -> str | None:
    return (shard_tally(path) or {}).get("short")


def _fill(folder: Path, shards: jobs.Shards) -> str | None:
    """If the balance cannot be reached, the dataset ends with the shards that it has, and this says why."""
    if not shards.spec.balance:
        shards.fill(shard_rows)
        return None
    if not any(_shortfall(path) for path in shards.paths if shard_rows(path)):
        shards.fill(shard_rows, _shortfall)
    made = {number: _shortfall(path) for number, path in enumerate(shards.paths) if shard_rows(path)}
    if cause := next(filter(None, made.values()), None):
        resuming.write_manifest(
            folder / MANIFEST, read_manifest(folder) | {"shards": list(made), "stopped": cause}
        )
    return cause


def build(
    job: Job, folder: Path, workers: int | None, scheduler: str | None, progress: jobs.Progress | None = None
) -> pd.DataFrame:
    spec = job.sampler.spec
    jobs.check_workers(workers, scheduler)
    work, provenance = partial(make_shard, job), Provenance(job.sampler, job.models, job.code)
    shards = jobs.Shards(spec, shard_paths(folder, spec), work, provenance, workers, scheduler, progress)
    with jobs.locked(folder / MANIFEST, "dataset"):
        _claim(folder, job, shards)
        cause, stored = _fill(folder, shards), Stored(folder)
        index = stored.index()
        with held(), seldom_collecting(), staged(folder) as scratch:
            shown = index.map(lambda cell: spreadsheet_text(cell) if isinstance(cell, str) else cell)
            shown.to_csv(scratch / "index.csv", index=False, float_format="%.17g")
            write_graph(job.sampler, scratch)
            write_card(stored, scratch, index)
    if cause:
        raise InputError(
            f"balance: {cause} The {len(index):,} runs that were kept are in {folder}, and open as a dataset. "
            "Give the new spec another folder."
        )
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
    """Simulate many runs as a labelled dataset, and return its index, which has a row of labels for each run.

    :param spec: The runs to make: a TOML file, the name of a bundled spec, or a dict of its keys.
    :param folder: Where the results are written. Work that was interrupted there is resumed.
    :param workers: The number of processes. By default there is one for each core.
    :param scheduler: The address of a Dask scheduler, to work on a cluster instead.
    :param models: Python files that define device models of your own.

    >>> spec = {"count": 2, "scenario": {"case": "ieee9", "duration": 0.2}}
    >>> cosim.make_dataset(spec, "runs")["stable"].tolist()
    [True, True]
    """
    loaded, code = spec_and_code(spec)
    return build(plan(loaded, models, code), Path(folder), workers, scheduler)
