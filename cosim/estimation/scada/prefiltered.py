"""The PCA pre-filter in front of an estimator."""

from __future__ import annotations

from collections import deque
from contextlib import suppress
from pathlib import Path

import numpy as np

from cosim.common.types import Array
from cosim.errors import InputError, at, listing
from cosim.estimation.base import Estimate, Setup, Tracker
from cosim.estimation.scada.pca import PcaFilter
from cosim.estimation.settings import Prefilter
from cosim.grid.events.condition import Condition
from cosim.pmu.equations import MAX_DENSE_BUSES
from cosim.pmu.frames import Frame
from cosim.pmu.quantities import PHASOR_QUANTITIES

_MOST_CHANNELS = 2 * MAX_DENSE_BUSES  # on a larger grid; their covariance is dense
_LASTING = 10  # samples in a row off the pattern, after which it is learnt again


def _read_history(source: str, setup: Setup) -> tuple[list[str], Array]:
    """Channel names and samples. Of a saved run, only `measured` is read."""
    path = Path(source) / "run.nc" if Path(source).is_dir() else Path(source)
    if not path.is_file():
        raise InputError(f"{path} does not exist. Give a saved run's folder or a recording.")
    if path.suffix.lower() != ".nc":
        from cosim.reading.recordings.recording import read_recording

        recording = read_recording(path, setup.case)
        return list(recording.names), recording.values
    from cosim.common.netcdf import read_netcdf

    try:
        measured = read_netcdf(path, ["measured"])["measured"].transpose("time", "channel")
        return measured["channel"].values.tolist(), measured.values
    except (OSError, RuntimeError, KeyError, ValueError):
        raise InputError(f"{path} is not a single saved run, or is damaged. Save the run again.") from None


class Prefiltered:
    """Samples that the pre-filter rejects reach the estimator as missing."""

    def __init__(self, setup: Setup, tracker: Tracker, settings: Prefilter) -> None:
        self._setup, self._tracker, self._settings = setup, tracker, settings
        self._columns = np.flatnonzero(np.isin(setup.channels.quantity, PHASOR_QUANTITIES))
        if setup.settings.channels:
            with at("channels"):
                self._columns = np.intersect1d(self._columns, setup.channels.match(setup.settings.channels))
        self._channels = channels = setup.channels.subset(self._columns)
        if len(channels) < 2:
            raise InputError("prefilter: it needs 2 or more channels of voltage, current or power.")
        if len(setup.case.buses) > MAX_DENSE_BUSES and len(channels) > _MOST_CHANNELS:
            raise InputError(
                f"prefilter: on a grid of over {MAX_DENSE_BUSES} buses it takes up to {_MOST_CHANNELS} "
                f"channels, and there are {len(channels)}. Choose some with the estimator's `channels`."
            )
        self._real = np.flatnonzero(np.isin(channels.quantity, ("vr", "ir")) & (channels.partner >= 0))
        self._imaginary = channels.partner[self._real]
        powers = np.array([channels.find(f"{c.place}.{part}" for c in channels) for part in "pq"])
        self._currents = np.flatnonzero(
            np.char.startswith(channels.quantity, "i") & (powers >= 0).all(axis=0)
        )
        self._powers = powers[:, self._currents]
        self._counted = channels.is_scada if channels.is_scada.any() else np.ones(len(channels), bool)
        self._unit = "SCADA scans" if channels.is_scada.any() else "frames"
        self._history: deque[tuple[Array, Array]] = deque(maxlen=settings.history)
        self._filter: PcaFilter | None = None
        self._age = self._strange = 0
        self._known = Condition.initial(setup.case)
        if settings.source is not None:
            with at("prefilter.source"):
                self._learn_from(settings.source)

    @property
    def belief(self) -> object:
        return getattr(self._tracker, "belief", None)

    def expect(self, frames: int, scans: int) -> None:
        """Refuse a run that would end before the pre-filter has learnt."""
        samples = scans if self._channels.is_scada.any() else frames
        if self._filter is None and samples <= self._settings.history:
            raise InputError(
                f"prefilter.history: it learns from the first {self._settings.history} {self._unit}, and "
                f"this run has {samples}. Lengthen the run, lower `history`, or give an earlier run as `source`."
            )

    def _learn_from(self, source: str) -> None:
        names, values = _read_history(source, self._setup)
        column = {name: k for k, name in enumerate(names)}
        if missing := [name for name in self._channels.names if name not in column]:
            raise InputError(f"{source} lacks {listing(missing, most=6)}. Give a run with the same meters.")
        rows = np.full((len(values), len(self._setup.channels)), np.nan)
        rows[:, self._columns] = values[:, [column[name] for name in self._channels.names]]
        scans = np.isfinite(rows[:, self._columns[self._counted]]).any(axis=1)
        self._learn([self._sample(row) for row in rows[scans]])

    def _sample(self, values: Array) -> tuple[Array, Array]:
        """Values and deviations, with rectangular phasors made polar, in which a common turn is linear."""
        values, noise = values[self._columns], self._setup.noise.deviation(values)[self._columns]
        phasor = values[self._real] + 1j * values[self._imaginary]
        values[self._real], values[self._imaginary] = np.abs(phasor), np.angle(phasor)
        noise[self._imaginary] /= np.fmax(np.abs(phasor), 1e-6)
        return values, noise

    def _learn(self, samples: list[tuple[Array, Array]]) -> None:
        channels = self._channels
        stacked: Array = np.reshape(samples, (-1, 2, len(channels)))
        values, noise = stacked[:, 0], stacked[:, 1]
        seen, angles = np.isfinite(values), channels.is_angle.copy()
        angles[self._imaginary] = True
        variance = np.where(seen, noise**2, 0).sum(axis=0) / np.maximum(seen.sum(axis=0), 1)
        places = np.unique([channel.place for channel in channels], return_inverse=True)[1] + 1
        self._filter = PcaFilter(
            values,
            np.sqrt(np.where(variance > 0, variance, 1.0)),
            threshold=self._settings.threshold,
            angles=angles,
            phasors=places * ~channels.is_scada,
        )
        self._age = self._strange = 0
        self._usual = np.nansum(values, axis=0) / np.maximum(seen.sum(axis=0), 1)

    def _judge(self, pattern: PcaFilter, values: Array, noise: Array) -> Array:
        """A current's magnitude and angle curve away from any plane, by the square of its relative change.

        That is allowed for as noise. The change is read from the line's power, so no error can excuse itself.
        """
        now, usual = (np.hypot(*v[self._powers]) for v in (values - self._usual, self._usual))
        curve = np.nan_to_num(now / np.maximum(usual, 1e-6)) ** 2
        magnitude = np.isin(self._channels.quantity[self._currents], ("im", "ir"))
        noise = noise.copy()
        noise[self._currents] = np.hypot(noise[self._currents], curve * np.where(magnitude, usual, 1.0))
        return pattern.check(values, noise)

    def _forget(self, time: float) -> None:
        if self._filter is not None:
            self._setup.notes.append(
                f"The grid left the pre-filter's pattern at {time:.3f} s. It passes all data while it learns "
                f"from the next {self._settings.history} {self._unit}."
            )
        self._filter, self._strange = None, 0
        self._history.clear()

    def _screen(self, frame: Frame) -> Array:
        for change in frame.changes:
            if not change.condition.same_branches(self._known):
                self._known = change.condition
                self._forget(frame.time)
        values, noise = self._sample(frame.values)
        bad = (
            np.zeros(len(values), bool) if self._filter is None else self._judge(self._filter, values, noise)
        )
        bad[self._real] = bad[self._imaginary] = bad[self._real] | bad[self._imaginary]
        if np.isfinite(values[self._counted]).any():
            self._age += 1
            self._strange = self._strange + 1 if self._filter and self._filter.real_change else 0
            self._history.append((np.where(bad, np.nan, values), noise))
            due = self._filter is None or self._age >= (self._settings.retrain or np.inf)
            if self._strange >= _LASTING:
                self._forget(frame.time)
            elif due and len(self._history) == self._settings.history:
                with suppress(InputError):  # too many gaps so far; the next sample tries again
                    self._learn(list(self._history))
        return bad

    def update(self, frame: Frame) -> Estimate:
        flagged = np.zeros(len(frame.values), bool)
        flagged[self._columns] = self._screen(frame)
        estimate = self._tracker.update(frame.without(flagged))
        if isinstance(estimate, Estimate):
            estimate.flagged = flagged if estimate.flagged is None else flagged | estimate.flagged
        return estimate
