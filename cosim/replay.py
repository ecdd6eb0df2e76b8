"""Estimation from frames that were measured elsewhere."""

from __future__ import annotations

from collections.abc import Callable, Sequence
from dataclasses import replace
from pathlib import Path
from typing import TYPE_CHECKING, Any

import numpy as np

from cosim.assumed import told_of_recording
from cosim.common.interrupts import keeping
from cosim.common.types import Array
from cosim.errors import ComputationError, at
from cosim.estimation.methods import model_of
from cosim.estimation.running import require_history, setups, start_estimators
from cosim.grid.equipment.case import Case
from cosim.plant.readout import recorded
from cosim.pmu.channels import catalogue
from cosim.pmu.frames import Frame, received
from cosim.pmu.noise import NoiseSpecification
from cosim.reading.recordings.completion import Completion
from cosim.reading.recordings.formats import title_of
from cosim.reading.recordings.mapping import AnyMapping
from cosim.reading.recordings.recording import read_recording
from cosim.reading.recordings.timing import require_angles
from cosim.results.recorder import Recorder
from cosim.scenario import Scenario, case_of

if TYPE_CHECKING:
    from cosim.results.run import Run

_PARAMETER_STD = 0.1  # no real machine is known better
_DISPATCH_STD = 0.1


class Replay:
    """The loop with a recording or a stream in place of the plant and its PMUs.

    Of the scenario, only the case, the noise, the estimators and `record` matter.
    """

    def __init__(
        self, scenario: Scenario, case: Case, names: Sequence[str], rate: float, frames: int
    ) -> None:
        every = catalogue(case)
        by_machine = [model_of(settings) in ("machine", "machine4") for settings in scenario.estimators]
        units = np.flatnonzero(case.has_rotor).tolist() if any(by_machine) else []
        self._completion = Completion(case, names, units, dropped=all(by_machine))
        self._scenario, self._channels = scenario, every.subset(map(every.column, self._completion.names))
        noise = NoiseSpecification(self._channels, scenario.pmu.noise, scenario.pmu.noise)
        signals = recorded(case, scenario.record)
        given = setups(
            scenario.estimators,
            case,
            self._channels,
            noise,
            rate,
            scenario.seed,
            _PARAMETER_STD,
            dispatch_std=_DISPATCH_STD,
            signals=list(signals.values()),
        )
        self.estimators = start_estimators([replace(setup, is_recording=True) for setup in given])
        self._recorder = Recorder(
            case,
            self._channels,
            [e.name for e in self.estimators],
            frames,
            truth=False,
            signals=list(signals),
        )
        self.notes = case.all_notes + self._completion.notes
        for settings in scenario.estimators:
            if model_of(settings) == "system":
                self.notes.append(
                    f"{settings.label}: the system model assumes the case's loads and dispatch. If the recording "
                    "was made at others, its estimates are biased: use the machine model, or edit the case."
                )

    def feed(self, time: float, values: Array) -> None:
        self._recorder.make_room()
        frame = Frame(time, received(self._completion.apply(time, values)), self._channels)
        self._recorder.add_frames(self._recorder.count, time=np.array([time]), measured=frame.values[None])
        for index, estimator in enumerate(self.estimators):
            self._recorder.add_estimate(index, estimator.update(frame), estimator.seconds)
        self._recorder.count += 1

    def stopped(self, source: str) -> Run:
        return self.result(source, "stopped", f"stopped at {self._recorder.time[-1:].sum():.3f} s")

    def result(self, source: str, outcome: str = "completed", status: str = "completed") -> Run:
        from cosim.results.layout import assemble
        from cosim.results.run import Run

        notes = [*self.notes, *(note for e in self.estimators for note in e.notes)]
        used = self._scenario.model_dump(
            mode="json", include={"case": True, "estimators": True, "pmu": {"noise"}}
        ) | ({"overrides": self._scenario.overrides} if self._scenario.overrides else {})
        attributes: dict[str, Any] = {
            "name": source,
            "status": status,
            "outcome": outcome,
            "engine": "recording",
            "notes": notes,
            "told": told_of_recording(
                self._recorder.case, self._scenario.pmu.noise, self._scenario.overrides
            ),
        }
        attributes |= {"seed": self._scenario.seed, "scenario": used, "events": []}
        return Run(assemble(self._recorder, self.estimators, attributes))


def replay_file(
    source: Any,
    scenario: Scenario,
    progress: Callable[[int, int], None] | None = None,
    mapping: AnyMapping = None,
) -> Run:
    case, path = case_of(scenario), title_of(source)
    recording = read_recording(source, case, mapping)
    steps = np.diff(recording.time)
    rate = 1 / float(np.median(steps)) if steps.size else scenario.pmu.rate
    with at(path, ", "):
        require_angles(recording.names, recording.values, recording.notes)
        replay = Replay(scenario, case, recording.names, rate, len(recording.time))
        scans = (
            np.isfinite(recording.values[:, [name.startswith("scada.") for name in recording.names]])
            .any(axis=1)
            .sum()
        )
        require_history(replay.estimators, len(recording.time), int(scans))
    replay.notes += recording.notes
    try:
        with keeping(lambda: replay.stopped(path.name)):
            for row, time in enumerate(recording.time.tolist()):
                replay.feed(time, recording.values[row])
                if progress:
                    progress(row + 1, len(recording.time))
    except ComputationError as error:
        error.run = replay.result(path.name, "failed", f"failed: {error}")
        raise
    return replay.result(path.name)


def recording_scenario(case: str | Path, estimators: Sequence[Any], noise: Any) -> Scenario:
    keys: dict[str, Any] = {"case": case, "estimators": estimators, "pmu": {"noise": noise}}
    return Scenario(**keys)
