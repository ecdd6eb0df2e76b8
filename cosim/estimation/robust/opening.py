"""The first frames are filtered before their noise is known. Once it is, they are filtered again."""

from __future__ import annotations

import numpy as np

from cosim.common.types import Array
from cosim.estimation.evidence.noise import TAPS
from cosim.estimation.robust.filters import Filters
from cosim.pmu.frames import Frame

FRAMES = 3 * TAPS  # by when the noise's size and colour are roughly known
_TIGHTENING = 0.7  # a frame; precise samples at once would freeze the errors of linearising at a wrong start
_UNLIKE = 3.0  # the factor between two standard deviations that makes it worth the time


class Opening:
    def __init__(self, filters: Filters) -> None:
        self._filters, self.is_over = filters, False
        self._frames: list[tuple[Frame, Array, Array]] = []

    def retake(self, frame: Frame, idle: Array, is_calm: bool) -> None:
        """Call it when the samples are in, before the step. A jump or a flagged sample ends the opening."""
        if self.is_over:
            return
        filters, now = self._filters, self._filters.copy_samples()
        self._frames.append((frame, now, idle))
        self.is_over = not is_calm or len(self._frames) == FRAMES
        if len(self._frames) < FRAMES or not is_calm:
            return
        *earlier, _ = self._frames
        change = np.log(now["std"] / earlier[TAPS // 2][1]["std"])
        if np.abs(change).mean() > np.log(_UNLIKE) or now["correlation"].mean() > 0.5:
            filters.forget()
            for age, (old, samples, was_idle) in enumerate(earlier):
                samples["std"] = np.maximum(now["std"], samples["std"] * _TIGHTENING**age)
                samples["correlation"] = np.where(samples["std"] > 2 * now["std"], 0.0, now["correlation"])
                filters.begin(old)
                filters.take(samples)
                filters.step(was_idle)
            filters.begin(frame)
            filters.take(now)
