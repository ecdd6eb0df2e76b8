"""A dataset's folder: its manifest, its shards, and the index that they add up to."""

from __future__ import annotations

import hashlib
import json
from collections.abc import Sequence
from functools import cached_property
from pathlib import Path
from typing import Any

import numpy as np
import pandas as pd

from cosim.common.netcdf import opened
from cosim.common.random import stream
from cosim.errors import InputError
from cosim.experiments.balancing import Tally, weights
from cosim.experiments.spec import LABELS, Spec
from cosim.grid.equipment.case import Case
from cosim.results.layout import check_format

MANIFEST = "dataset.json"


def shard_path(folder: Path, shard: int) -> Path:
    return folder / f"shard-{shard:05d}.nc"


def shard_paths(folder: Path, spec: Spec) -> list[Path]:
    return [shard_path(folder, shard) for shard in range(spec._shards())]


# A manifest with no digest_version has 1, which is the same for a case of standard units and differs for others.
DIGEST_VERSION = 2
_DIGESTED = (
    *("H", "D", "ra", "xd", "xq", "xd1", "xq1", "Td10", "Tq10"),
    *("TR", "KA", "TA", "TB", "TC", "KE", "TE", "KF", "TF", "VRMAX", "VRMIN", "sat_A", "sat_B"),
    *("R", "T1", "T2", "T3", "VMAX", "VMIN", "Dt", "omega0"),
)


def case_digest(case: Case) -> str:
    """It changes when the case's numbers do, and not when its files merely move."""
    network, schedule = case.network, case.schedule
    arrays = [
        network.buses,
        network.start,
        network.end,
        network.impedance,
        network.start_shunt,
        network.end_shunt,
    ]
    arrays += [
        network.tap,
        network.closed,
        network.shunt,
        schedule.load,
        schedule.generation,
        schedule.voltage,
    ]
    arrays += [case.machines[name] for name in _DIGESTED]
    digest = hashlib.sha256(
        repr(tuple((d.model, d.generator, d.mva, d.parameters) for d in case.departures)).encode()
    )
    for array in arrays:
        digest.update(np.asarray(array, np.complex64).tobytes())
    return digest.hexdigest()[:16]


def read_manifest(folder: Path) -> dict[str, Any]:
    try:
        manifest = json.loads((folder / MANIFEST).read_text(encoding="utf-8"))
    except (OSError, ValueError):
        raise InputError(f"{folder} is not a dataset: it has no readable {MANIFEST}.") from None
    check_format(manifest.get("format_version"), folder)
    return manifest


def shard_rows(path: Path) -> list[dict[str, Any]] | None:
    """None if the shard is absent or damaged."""
    try:
        with opened(path) as shard:
            return json.loads(shard.getncattr("rows"))
    except (OSError, AttributeError, ValueError):
        return None


def shard_tally(path: Path) -> Tally | None:
    """What a whole shard of a balanced dataset drew."""
    with opened(path) as shard:
        return json.loads(getattr(shard, "tally", "null"))


def _split(count: int, spec: Spec, name: str) -> np.ndarray:
    order = stream(spec.seed, "split", name).permutation(count)
    test, validation = round(count * spec.split.test), round(count * spec.split.validation)
    return np.where(order < test, "test", np.where(order < test + validation, "validation", "train"))


def _stratified(values: pd.Series, spec: Spec) -> np.ndarray:
    """Each value's runs are spread evenly from a random start, so that no share is always rounded down."""
    strata, place = pd.factorize(values.map(str))[0], np.empty(len(values))
    random, split = stream(spec.seed, "split", "strata"), spec.split
    for rows in pd.Series(strata).groupby(strata).indices.values():
        place[rows] = (random.permutation(len(rows)) + random.random()) / len(rows)
    return np.select(
        [place < split.test, place < split.test + split.validation], ["test", "validation"], "train"
    )


def _splits(index: pd.DataFrame, spec: Spec) -> pd.Series:
    splits = pd.Series(_split(len(index), spec, "runs"), dtype=str)
    if spec.split.stratify in index:
        splits[:] = _stratified(index[spec.split.stratify], spec)
    if spec.split.hold_out in index:
        groups, values = pd.factorize(index[spec.split.hold_out].map(str, na_action="ignore"), sort=True)
        splits[groups >= 0] = _split(len(values), spec, "groups")[groups[groups >= 0]]
    return splits


class Stored:
    """A dataset as it lies in its folder. One whose balance stopped early has only some of its spec's shards."""

    def __init__(self, folder: str | Path) -> None:
        self.folder = Path(folder)
        self.manifest = read_manifest(self.folder)
        self.spec = Spec(**self.manifest["spec"])
        self.paths = {
            k: shard_path(self.folder, k) for k in self.manifest.get("shards", range(self.spec._shards()))
        }

    def rows(self, shard: int) -> list[dict[str, Any]]:
        path = self.paths[shard]
        if (rows := shard_rows(path)) is None:
            raise InputError(
                f"{path} is missing or damaged. Run the same `cosim dataset` command again to finish it."
            )
        return rows

    @cached_property
    def tallies(self) -> list[Tally]:
        return [tally for path in self.paths.values() if self.spec.balance and (tally := shard_tally(path))]

    def index(self, only: Sequence[str] | None = None) -> pd.DataFrame:
        """A row for each run. With `only`, of those columns and the few that every reader needs, to save memory."""
        spec, parts = self.spec, []
        decided = spec._column("decided")
        wanted = {
            *(only or ()),
            "run",
            "shard",
            "outcome",
            "stable",
            decided,
            spec.split.stratify,
            spec.split.hold_out,
        }
        for shard in self.paths:
            part = pd.DataFrame(self.rows(shard), dtype=object)  # a column's type is the whole dataset's
            parts.append(part if only is None else part[[name for name in part if name in wanted]].copy())
        index = pd.concat(parts, ignore_index=True).infer_objects()
        index["split"] = _splits(index, spec)
        columns = [*LABELS, *(column for column in index if column not in LABELS)]
        index = index.reindex(columns=columns + [decided] * bool(spec.balance and decided not in index))
        if spec.balance and (only is None or spec._column("weight") in only):
            index[spec._column("weight")] = weights(spec, index, self.tallies)
        numbers = [*LABELS[LABELS.index("stable") + 1 :], "collapsed_at"]
        numbers += map(spec._column, ("margin", "fault_bus", "voltage_recovery_time"))
        types = {"stable": "boolean", decided: "boolean"} | dict.fromkeys(numbers, "float")
        return index.astype({name: kind for name, kind in types.items() if name in index})
