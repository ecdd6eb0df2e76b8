"""The search for a given number of sites: add the best one at a time, and then swap."""

from __future__ import annotations

from collections.abc import Callable

import numpy as np

from cosim.analysis.placement.covering import Sites
from cosim.common.types import Array
from cosim.errors import InputError

_MOST_ROUNDS = 3


def check_count(count: int, sites: Sites) -> None:
    if not sites.existing.sum() <= count <= sites.allowed.sum():
        limits = f"{sites.existing.sum()} existing PMUs and the {sites.allowed.sum()} allowed sites"
        raise InputError(f"count: {count} is not between the {limits}.")


def exchange(count: int, sites: Sites, cost_with: Callable[[Array], Callable[[int], float]]) -> Array:
    """A mask over the buses. From such a mask, `cost_with` gives the cost with any one bus added to it."""
    everywhere = np.arange(len(sites.allowed))

    def extended(chosen: Array) -> Array:
        return chosen | (everywhere == min(everywhere[sites.allowed & ~chosen], key=cost_with(chosen)))

    chosen = sites.existing
    while chosen.sum() < count:
        chosen = extended(chosen)
    for _ in range(_MOST_ROUNDS):
        before = chosen
        for bus in np.flatnonzero(chosen & ~sites.existing):
            chosen = extended(chosen & (everywhere != bus))
        if (chosen == before).all():
            break
    return chosen
