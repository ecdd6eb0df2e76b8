"""The estimators of a run: building them, timing them, and setting aside those that diverge."""

from __future__ import annotations

import time
from collections.abc import Sequence
from dataclasses import replace
from functools import cached_property
from typing import Any

import numpy as np

from cosim.common import interrupts
from cosim.common.random import stream
from cosim.common.threads import default_threads
from cosim.common.types import Array
from cosim.common.users_code import cause_of
from cosim.devices.states import N_STATES, OMEGA
from cosim.errors import ComputationError, InputError, at
from cosim.estimation import methods
from cosim.estimation.base import Estimate, Setup, Tracker
from cosim.estimation.filtered import Filtered
from cosim.estimation.grid.plain import PlainModel
from cosim.estimation.grid.tracker import WholeGrid
from cosim.estimation.robust.tracker import Robust
from cosim.estimation.scada.prefiltered import Prefiltered
from cosim.estimation.settings import Estimator, Prefilter
from cosim.estimation.topology import Topology
from cosim.estimation.verdict import Verdict
from cosim.grid.equipment.case import Case
from cosim.pmu.channels import Channels
from cosim.pmu.frames import Frame
from cosim.pmu.noise import NoiseSpecification

_WILDEST_SLIP = 0.5  # pu; an estimate beyond this has diverged, finite or not
_WILD = f"its omega left {1 - _WILDEST_SLIP:g} to {1 + _WILDEST_SLIP:g}. It is the speed, 1 pu at rest."


def _built(setup: Setup) -> Tracker:
    """A mistake in a user's own class is reported by its line."""
    try:
        return methods.build(setup)
    except (InputError, ComputationError):
        raise
    except Exception as error:
        if isinstance(setup.settings.method, str):
            raise
        interrupts.check()
        raise ComputationError(
            f"estimator '{setup.settings.label}' failed to start: {cause_of(error)}"
        ) from error


class Running:
    """One estimator at work."""

    def __init__(self, setup: Setup) -> None:
        self.name, self.settings, self._setup = setup.settings.label, setup.settings, setup
        self.status, self.seconds = "ok", 0.0
        self.fails_alone = False  # whether an exception in it leaves the run going
        self.tracker = _built(setup)
        self._finder = self.tracker if isinstance(self.tracker, WholeGrid) else None
        model = self.tracker.model if isinstance(self.tracker, Filtered) else None
        self._smoothed = model if isinstance(model, PlainModel) else self._finder
        if setup.settings.smooth and not self._smoothed:
            raise InputError("smooth: a whole estimator of your own cannot be smoothed. A filter can.")
        if setup.settings.prefilter or setup.settings.method == "pca_ekf":
            self.tracker = Prefiltered(setup, self.tracker, setup.settings.prefilter or Prefilter())
        self.verdict = Verdict(setup, methods.model_of(setup.settings))
        self._topology = Topology(setup) if setup.settings.topology == "infer" and not self._finder else None
        self._hidden = np.zeros(len(setup.channels), bool)
        if setup.settings.channels:
            with at("channels"):
                self._hidden = ~np.isin(
                    np.arange(len(setup.channels)), setup.channels.match(setup.settings.channels)
                )

    @property
    def notes(self) -> list[str]:
        source = self._finder or self.tracker
        learnt = source.notes() if isinstance(source, Robust | WholeGrid) else ()
        notes = (*self._setup.notes, *learnt, *self.verdict.notes(self.status))
        return [f"{self.name}: {note}" for note in notes]

    @property
    def inferred(self) -> list[dict[str, Any]]:
        finder = self._finder or self._topology
        return [{"estimator": self.name, **found} for found in finder.found] if finder else []

    def smoothed(self) -> dict[float, Estimate]:
        """By time: what is to replace the estimates that it gave."""
        with np.errstate(all="ignore"), default_threads(self.settings.smooth):
            return self._smoothed.smoothed() if self._smoothed else {}

    @property
    def used(self) -> Array:
        """The channels that it reads, as far as it says."""
        columns = (
            self.tracker.columns if isinstance(self.tracker, Filtered | Robust | WholeGrid) else slice(None)
        )
        used = np.zeros(len(self._hidden), bool)
        used[columns] = True
        return used & ~self._hidden

    @cached_property
    def _sample(self) -> Estimate | None:
        """From a spare copy of a built-in method."""
        setup = self._setup
        if not isinstance(self.settings.method, str):
            return None
        spare = methods.build(replace(setup, notes=[], random=stream(0)))
        with np.errstate(all="ignore"):
            return spare.update(Frame(0.0, np.full(len(setup.channels), np.nan), setup.channels))

    @property
    def gives_voltages(self) -> bool:
        return not self._sample or bool(np.isfinite(self._sample.voltage).any())

    def provided(self) -> Array:
        """What a built-in method estimates. A last column is for further states."""
        if not (estimate := self._sample):
            return np.ones((len(self._setup.case.machines), N_STATES + 1), bool)
        known = np.isfinite(estimate.states)
        return np.column_stack(
            [known, known[:, 0] & (estimate.further is not None or estimate.rates is not None)]
        )

    def update(self, frame: Frame) -> Estimate:
        interrupts.check()
        if self.settings.channels:
            frame = frame.without(self._hidden)
        if self.status == "ok":
            started = time.perf_counter()
            try:
                with np.errstate(all="ignore"):
                    estimate = self.tracker.update(self._topology.amend(frame) if self._topology else frame)
                self.seconds = time.perf_counter() - started
                if not isinstance(estimate, Estimate):
                    raise TypeError(f"update must return a cosim.Estimate, not {type(estimate).__name__}")
                wild = (np.abs(estimate.states[:, OMEGA] - 1) > _WILDEST_SLIP).any()
                if not (wild or np.isinf(estimate.states).any()):
                    self.verdict.update(frame, estimate)
                    return estimate
                if wild and not isinstance(self.settings.method, str):
                    self._setup.notes.append(_WILD)
            except (ArithmeticError, np.linalg.LinAlgError):
                interrupts.check()
            except Exception as error:
                interrupts.check()
                self.status = f"failed at {frame.time:.3f} s: {cause_of(error)}"
                if not self.fails_alone:
                    raise ComputationError(f"estimator '{self.name}' {self.status}") from error
            self.status = f"diverged at {frame.time:.3f} s" if self.status == "ok" else self.status
            self.seconds = np.nan
        return Estimate(self._setup.case)


def setups(
    estimators: Sequence[Estimator],
    case: Case,
    channels: Channels,
    noise: NoiseSpecification,
    rate: float,
    seed: int,
    parameter_std: float,
    window: str = "none",
    accuracy_class: float = 0.0,
    line_std: float = 0.0,
    dispatch_std: float = 0.0,
    signals: Sequence[Any] = (),
    exact: Sequence[str] = (),
) -> list[Setup]:
    """`parameter_std`, and the `exact` parameters that it is not for, are for those that state none."""
    found = []
    for settings in estimators:
        doubt = parameter_std if settings.parameter_std is None else settings.parameter_std
        random = stream(seed, "estimator", settings.label)
        setup = Setup(
            case,
            channels,
            noise,
            rate,
            settings,
            random,
            [],
            doubt,
            window,
            accuracy_class,
            line_std,
            dispatch_std,
            tuple(signals),
            tuple(name.lower() for name in exact if settings.parameter_std is None),
        )
        if (assumed := settings.measurement_noise) is not None:
            setup = replace(setup, noise=NoiseSpecification(channels, assumed, assumed))
        found.append(setup)
    return found


def start_estimators(setups: Sequence[Setup]) -> list[Running]:
    running = []
    for index, setup in enumerate(setups):
        with at(f"estimators[{index}]"):
            running.append(Running(methods.resolved(setup)))
    return running


def require_history(running: Sequence[Running], frames: int, scans: int) -> None:
    """Refuse a run of this many frames and SCADA scans if a pre-filter would never finish learning."""
    for index, estimator in enumerate(running):
        if isinstance(estimator.tracker, Prefiltered):
            with at(f"estimators[{index}]", "."):
                estimator.tracker.expect(frames, scans)
