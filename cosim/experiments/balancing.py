"""Drawing runs until each value of a label has its share.

Each shard draws for itself, and takes the first runs of each value that it has room for. So it depends on no other.
"""

from __future__ import annotations

from collections import Counter
from collections.abc import Iterator, Sequence
from functools import cache
from typing import Any

import numpy as np
import pandas as pd

from cosim.common.random import stream
from cosim.errors import listing
from cosim.experiments.spec import Spec

Row = dict[str, Any]
Tally = dict[
    str, Any
]  # a shard's `drawn` by group, its `failures` by reason, and why it is `short`, if it is

FAILED, OTHER = "failed", "other outcomes"
_RAREST = 100  # draws for each run of a group, beyond which a shard gives up
_BENEFIT = 5  # such runs that it is credited with, so that bad luck alone does not stop it
_MOST_REASONS = 5


def shares(spec: Spec) -> dict[str, float]:
    """By group, like "stable" and "not stable"."""
    assert spec.balance
    ((label, share),) = spec.balance.model_dump(exclude_none=True).items()
    if isinstance(share, dict):
        return share | {OTHER: max(1 - sum(share.values()), 0.0)}
    return {label: share, f"not {label}": 1 - share}


def group_of(spec: Spec, row: Row) -> str:
    assert spec.balance
    if row["outcome"] == FAILED:
        return FAILED
    if spec.balance.outcome:
        return row["outcome"] if row["outcome"] in spec.balance.outcome else OTHER
    label = "decided" if spec.balance.stable is None else "stable"
    return label if row[spec._column(label)] else f"not {label}"


@cache
def _targets(count: int, wanted: tuple[float, ...]) -> np.ndarray:
    """Each run's group. They are spread evenly, so that every shard has about the same shares."""
    sizes = np.diff(np.round(count * np.cumsum([0, *wanted])).astype(int))
    places = np.concatenate([(np.arange(size) + 0.5) / size for size in sizes])
    return np.repeat(np.arange(len(sizes)), sizes)[np.argsort(places, kind="stable")]


def _lever(spec: Spec, rows: Sequence[Row], group: str) -> str:
    """What to widen: the drawn number that goes most with the margin."""
    if "decided" in group:
        return f"Make the scenario's duration {'shorter' if group.startswith('not') else 'longer'}."
    table, wants_stable = pd.DataFrame(rows), group in ("stable", "completed")
    ranges = {
        name: bounds
        for name, v in spec.draw.items()
        if name in table and (bounds := v.uniform or v.log_uniform)
    }
    margin = table[spec._column("margin")].astype(float).rank()
    with np.errstate(invalid="ignore", divide="ignore"):
        ties = table[list(ranges)].astype(float).rank().corrwith(margin).dropna()
    usual = (
        "shorter faults or less load"
        if wants_stable
        else "longer faults, more load, lines that open, or outages"
    )
    if not len(ties) or ties.abs().max() < 0.2:
        return f"Widen the draws, with {usual}."
    name = str(ties.abs().idxmax())
    way = "above {1:g}" if (ties[name] > 0) == wants_stable else "below {0:g}"
    return f"Widen draw.{name}, which moves the margin most, to {way.format(*ranges[name])}; or try {usual}."


class Quota:
    """The places of one shard. It must be offered runs in the order of its `numbers`."""

    def __init__(self, spec: Spec, shard: int) -> None:
        self._spec, self._random = spec, stream(spec.seed, "balance", shard)
        groups, runs = shares(spec), spec._runs(shard)
        own = self._random.permutation(_targets(spec.count, tuple(groups.values()))[runs.start : runs.stop])
        self._size = len(runs)
        self._free = {group: np.flatnonzero(own == k).tolist() for k, group in enumerate(groups)}
        self._drawn, self._failures, self._rows = Counter[str](), Counter[str](), list[Row]()

    def numbers(self) -> Iterator[int]:
        """Of draws. They are random, since consecutive ones would share the values of a slow grid."""
        while True:
            yield int(self._random.integers(2**52))

    def offer(self, row: Row) -> int | None:
        """Its place in the shard, if it gets one."""
        self._drawn[group := group_of(self._spec, row)] += 1
        if group == FAILED:
            self._failures[row["reason"]] += 1
        else:
            self._rows.append({key: row.get(key) for key in (*self._spec.draw, self._spec._column("margin"))})
        return self._free[group].pop(0) if self._free.get(group) else None

    @property
    def _lacking(self) -> list[str]:
        return [group for group, places in self._free.items() if places]

    @property
    def is_over(self) -> bool:
        least = min((self._drawn[group] for group in self._lacking), default=-_BENEFIT)
        return self._drawn.total() >= max(_RAREST * (least + _BENEFIT), self._size)

    def tally(self) -> Tally:
        found: Tally = {
            "drawn": dict(self._drawn),
            "failures": dict(self._failures.most_common(_MOST_REASONS)),
        }
        if not self._lacking:
            return found
        group, total = min(self._lacking, key=lambda own: self._drawn[own]), self._drawn.total()
        count = self._drawn[group]
        advice = (
            f"Most could not be run: {self._failures.most_common(1)[0][0]}"
            if self._drawn[FAILED] > total / 2
            else _lever(self._spec, self._rows, group)
        )
        return found | {
            "short": f"only {count} of {total:,} draws ({count / total:.1%}) were {group.replace('_', ' ')}, and it "
            f"takes {1 / _RAREST:.0%} to reach a share of {shares(self._spec)[group]:.0%}. {advice}"
        }


def drawn_in_all(tallies: Sequence[Tally]) -> Counter[str]:
    return sum((Counter(tally["drawn"]) for tally in tallies), Counter())


def weights(spec: Spec, index: pd.DataFrame, tallies: Sequence[Tally]) -> pd.Series:
    """A group's share of the draws that ran, over its share of the dataset. Their mean is 1."""
    labels = index[["outcome", "stable", spec._column("decided")]]
    groups = pd.Series([group_of(spec, row) for row in labels.to_dict("records")], index.index)  # type: ignore[arg-type]
    drawn, kept = pd.Series(drawn_in_all(tallies)).drop(FAILED, errors="ignore"), groups[groups != FAILED]
    return groups.map(drawn / drawn.sum() / kept.value_counts(normalize=True)).fillna(0.0)


def keeps_every_group(spec: Spec, tallies: Sequence[Tally]) -> bool:
    sizes = np.bincount(_targets(spec.count, tuple(shares(spec).values())), minlength=len(shares(spec)))
    return all(
        size or not drawn_in_all(tallies)[group] for group, size in zip(shares(spec), sizes, strict=True)
    )


def summary(kept: int, tallies: Sequence[Tally]) -> str:
    drawn = drawn_in_all(tallies)
    parts = (
        f"{count:,} {group.replace('_', ' ')} ({count / drawn.total():.1%})"
        for group, count in sorted(drawn.items())
    )
    return f"{drawn.total():,} runs were drawn for these {kept:,}: {listing(parts)}."
