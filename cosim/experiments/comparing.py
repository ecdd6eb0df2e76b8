"""Comparing estimators over the runs of a spec, or finishing a comparison that was interrupted."""

from __future__ import annotations

import json
import shutil
from collections.abc import Callable, Sequence
from dataclasses import replace
from functools import partial
from pathlib import Path
from typing import Any

from cosim.common.interrupts import guarded
from cosim.common.staging import staged
from cosim.devices.library import forget_modules, listed
from cosim.devices.states import STATES
from cosim.errors import InputError
from cosim.experiments import bounds, checks, jobs, resuming
from cosim.experiments.comparison import FILES, Comparison, write_files
from cosim.experiments.own_code import Code, code_digest, described, named, with_code
from cosim.experiments.provenance import Provenance
from cosim.experiments.sampling import Sampler
from cosim.experiments.spec import Spec, load_spec, references
from cosim.experiments.trials import Row, Trials, make_trials
from cosim.loop import Loop

MANIFEST = "comparison.json"
_PICTURES = [f"{state}.{kind}" for state in (*STATES, "vm", "va") for kind in ("pdf", "png")]
_OWN = "version of your own estimators"
_SHARDS = 32  # at the least, unless the spec says otherwise, so that workers share the load


def _entered(spec: Spec, extra: Sequence[Any], code: Code) -> Spec:
    """The spec with more estimators. One that it already names is not entered twice."""
    tables = [table if isinstance(table, dict) else {"method": table} for table in named(list(extra), code)]

    def joined(keys: dict[str, Any]) -> dict[str, Any]:
        if not isinstance(own := keys.get("estimators"), list):
            return keys
        own = [{"method": table} if isinstance(table, str) else table for table in own]
        present = [
            table.get("method")
            for table in with_code({"estimators": own}, code)["estimators"]
            if isinstance(table, dict)
        ]
        coded = with_code({"estimators": tables}, code)["estimators"]
        new = [
            table
            for table, same in zip(tables, coded, strict=True)
            if len(table) > 1 or same.get("method") not in present
        ]
        return keys | {"estimators": own + new}

    classes = [kind.replace(scenario=joined(kind.scenario)) for kind in spec.classes]
    size = (
        spec.shard_size
        if "shard_size" in spec.model_fields_set
        else min(spec.shard_size, -(-spec.count // _SHARDS))
    )
    return spec.replace(scenario=joined(spec.scenario), classes=classes, shard_size=size)


def plan(
    source: str | Path | dict[str, Any],
    estimators: Sequence[Any] = (),
    models: Sequence[str | Path] = (),
    bound: bool = False,
) -> tuple[Trials, list[Loop], list[str]]:
    """With a trial run of each class, and notes on the spec."""
    forget_modules()
    code: Code = {}
    loaded = load_spec(named(source, code), "comparisons")
    with jobs.in_file(source):
        spec = _entered(loaded, estimators if isinstance(estimators, list | tuple) else [estimators], code)
        spec = spec.replace(bound=bool(bound or spec.bound) or None, training=None, balance=None)
        checks.check_names(spec)
        base = spec._case(models)
        cases = {kind.name: spec._case(models, kind) for kind in spec.classes if kind._has_own_case()}
        if varied := references(
            [kind.scenario.get(key) for kind in spec.classes for key in ("case", "dynamics")]
        ):
            raise InputError(f"classes: ${varied[0]} would vary the case. Give each case a class of its own.")
        files = tuple(str(Path(file).resolve()) for file in listed(models))
        trials = Trials(Sampler(spec, base, cases, files), code, files)
        loops = jobs.rehearsals(spec, lambda run: trials.set_up(trials.sampler.sample(run))[0])
        checks.check_listed_values(trials)
        checks.check_groups(trials.sampler)
        notes = checks.notes_on(trials.sampler)
        for loop in loops if spec.bound else ():
            bounds.bound_of(loop)
            notes += [note for note in bounds.notes_on(loop) if note not in notes]
        return replace(trials, cautions=tuple(checks.notes_on_training(loaded, loops))), loops, notes


def _read_json(path: Path) -> Any:
    """None if it is absent or damaged."""
    try:
        return json.loads(path.read_text(encoding="utf-8"))
    except (OSError, ValueError):
        return None


def _doubt(path: Path, manifest: resuming.Manifest, trials: Trials, provenance: Provenance) -> str | None:
    """The runs serve any grouping, so `by` may change."""
    advice = "Choose another folder, or start it again with --force (force=True in Python)."
    if (
        not isinstance(stored := _read_json(path), dict)
        or not {"spec", "digests", "versions"} <= stored.keys()
    ):
        raise InputError(f"{path} is damaged. {advice}")
    changed = []
    if len(stored["spec"]["scenario"]["estimators"]) != len(trials.sampler.spec.scenario["estimators"]):
        changed.append("list of estimators")
    if stored["digests"].get(_OWN) != manifest["digests"][_OWN]:
        changed.append(f"{_OWN} or controllers ({described(trials.code)})")
    stored["spec"]["by"] = trials.sampler.spec.by
    refusal = f"{path.parent} holds a comparison from a different spec: it has another {{}}. {advice}"
    return resuming.doubt(stored, manifest, provenance, changed, refusal)


def _claim(path: Path, trials: Trials, shards: jobs.Shards, force: bool) -> tuple[dict[Path, Any], list[str]]:
    """Leave in the folder only shards that are this job's. Returns the rows that were made to check that, and notes."""
    manifest = resuming.manifest_of(
        shards.spec, shards.provenance, {"digests": {_OWN: code_digest(trials.code)}}
    )
    folder, fresh, notes = path.parent, dict[Path, Any](), []

    def agrees(shard: Path, content: bytes) -> bool:
        fresh[shard] = json.loads(content)
        is_same = resuming.alike(_read_json(shard), fresh[shard], but="ms_per_frame")
        if (
            is_same and not shards.provenance.unknowable
        ):  # the file will be trusted, so it needs the new timings
            jobs.write_shard(shard, content)
        return is_same

    if path.exists() and force:
        shutil.rmtree(folder / "shards", ignore_errors=True)
    elif path.exists():
        cause = _doubt(path, manifest, trials, shards.provenance)
        if cause and not shards.come_out_the_same(_read_json, agrees):
            aside = resuming.set_aside(path, [folder / name for name in (*FILES, *_PICTURES, "shards")])
            notes.append(
                f"The runs were made again, and the scores differ: {cause}. The old ones are in {aside}."
            )
            fresh.clear()
    resuming.write_manifest(path, manifest)
    return fresh, notes


def build(
    planned: tuple[Trials, list[Loop], list[str]],
    title: str,
    folder: Path,
    workers: int | None,
    scheduler: str | None,
    force: bool = False,
    progress: jobs.Progress | None = None,
) -> Comparison:
    (trials, loops, notes), spec = planned, planned[0].sampler.spec
    jobs.check_workers(workers, scheduler)
    paths = [folder / "shards" / f"{shard:05d}.json" for shard in range(spec._shards())]
    work, provenance = partial(make_trials, trials), Provenance(trials.sampler, trials.models, trials.code)
    shards = jobs.Shards(spec, paths, work, provenance, workers, scheduler, progress)
    with jobs.locked(folder / MANIFEST, "comparison"):
        fresh, news = _claim(folder / MANIFEST, trials, shards, force)
        shards.fill(_read_json)
        rows: list[Row] = [row for path in paths for row in fresh.get(path) or _read_json(path)]
        found = Comparison(
            title, trials, rows, dict(zip(trials.sampler.cases, loops, strict=True)), [*notes, *news]
        )
        with staged(folder, _PICTURES) as scratch:
            write_files(found, spec, scratch)
    return found


def title_of(source: str | Path | dict[str, Any]) -> str:
    return "Comparison" if isinstance(source, dict) else Path(source).stem


@guarded()
def compare(
    spec: str | Path | dict[str, Any],
    folder: str | Path,
    *,
    estimators: Sequence[str | Callable[..., object] | dict[str, Any]] = (),
    workers: int | None = None,
    scheduler: str | None = None,
    models: Sequence[str | Path] = (),
    force: bool = False,
    bound: bool = False,
) -> Comparison:
    """Score estimators on the same random runs, and return their errors with confidence intervals.

    :param spec: The runs to make: a TOML file, the name of a bundled spec, or a dict of its keys.
    :param folder: Where the results are written. Work that was interrupted there is resumed.
    :param estimators: Estimators to add to the spec's: names of methods, classes of your own, or dicts of the keys
        of `Estimator`.
    :param workers: The number of processes. By default there is one for each core.
    :param scheduler: The address of a Dask scheduler, to work on a cluster instead.
    :param models: Python files that define device models of your own.
    :param force: Whether to discard what is in the folder, and start afresh.
    :param bound: Whether to add the posterior Cramér-Rao bound to the results.

    >>> spec = {"count": 6, "scenario": {"case": "ieee9", "duration": 1.0}}
    >>> table = cosim.compare(spec, "scores", estimators=["ukf", "robust"], workers=1).table()
    """
    return build(
        plan(spec, estimators, models, bound), title_of(spec), Path(folder), workers, scheduler, force
    )
