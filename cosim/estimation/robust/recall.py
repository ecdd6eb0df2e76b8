"""The network names a drifting voltage only after its machine has followed it. Those frames are filtered again."""

from __future__ import annotations

from collections import deque
from typing import NamedTuple

import numpy as np

from cosim.common.types import Array
from cosim.estimation.evidence.balance import RECALL
from cosim.estimation.robust.filters import Filters
from cosim.estimation.robust.setting import Setting


class _Stretch(NamedTuple):
    """Each machine's best hypothesis at a time, and the steps since."""

    time: float
    best: tuple[Array, Array]
    steps: list[tuple[Setting, Array]]


class Recall:
    def __init__(self, filters: Filters) -> None:
        self._filters, self._stretches = filters, deque[_Stretch](maxlen=2)
        self._named_at = np.full((len(filters.samples), 2), -np.inf)

    def retake(self, time: float, named: Array, jumped: Array) -> None:
        """Before the step. `named` is (machine, 2): whether the network says that |V|, and its angle, are wrong."""
        is_new = named & (time - self._named_at > RECALL) & ~jumped[:, None]
        self._named_at[named] = time
        if self._stretches and is_new.any():
            steps = [step for stretch in self._stretches for step in stretch.steps]
            for _, samples in steps:
                samples["value"][:, :2][is_new] = np.nan
            self._filters.step_again(is_new.any(axis=1), self._stretches[0].best, steps)
            self._stretches.clear()

    def keep(self, time: float, is_calm: bool) -> None:
        """After the step. It never goes back beyond a frame that was not calm, whose voltage is needed."""
        filters, stretches = self._filters, self._stretches
        if not is_calm or filters.has_started_any:
            stretches.clear()
        if stretches:
            stretches[-1].steps.append((filters.setting, filters.copy_samples()))
        if not stretches or time - stretches[-1].time > RECALL / 2:
            stretches.append(_Stretch(time, filters.likeliest(), []))
