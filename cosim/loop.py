"""The loop: plant, PMUs and estimators in lockstep, one frame a turn."""

from __future__ import annotations

import copy
from collections.abc import Callable, Sequence
from contextlib import nullcontext
from dataclasses import dataclass, replace
from pathlib import Path
from typing import TYPE_CHECKING, Any

import numpy as np

from cosim.assumed import assumed_case, idle_overrides, told
from cosim.checkpoints import Seal
from cosim.common import interrupts
from cosim.common.angles import angles_of
from cosim.common.threads import default_threads
from cosim.common.types import Array
from cosim.control.acting import start_controllers, truth_for, unforeseen_latency
from cosim.control.truth import TRUTH, Truth
from cosim.devices.states import N_STATES
from cosim.errors import ComputationError, InputError, at, listing
from cosim.estimation.base import Estimate, GridState
from cosim.estimation.running import Running, require_history, start_estimators
from cosim.grid.equipment.case import Case
from cosim.grid.events.switching import Event, after
from cosim.grid.events.taps import TapChangers
from cosim.plant.ambient import Drift
from cosim.plant.base import Plant, Snapshots
from cosim.plant.engines import make_plant
from cosim.plant.outcome import Watch
from cosim.pmu.frames import Frame, received
from cosim.pmu.meter import Meter, Readings
from cosim.pmu.settings import true_noise
from cosim.pmu.transport import Concentrator
from cosim.results.recorder import Recorder
from cosim.results.view import View
from cosim.scenario import Scenario, case_of, channels_of, file_of, frame_count, name_of, setups_of
from cosim.timeline import SAME_INSTANT, Timeline

if TYPE_CHECKING:
    from cosim.plant.fast.batching import Leg
    from cosim.results.run import Run

# Of samples in one call of the plant. A window needs hundreds a second, however few the frames.
_MOST_BLOCKS = 32


@dataclass(frozen=True, eq=False)
class Step:
    """What a `Simulation` yields for each frame."""

    time: float
    """The frame's time stamp, in seconds."""
    frame: Frame
    """The measurements, as the estimators received them."""
    estimates: dict[str, Estimate]
    """Each estimator's estimate, by its name."""
    truth: GridState
    """The true state of the grid at that time."""


class Loop:
    """A run in progress. `Simulation` is its public face; the rest of cosim uses this one.

    `plant` is one of the same case, to use again. A run that nothing estimates or controls, and whose `result` is not
    wanted, can save time by recording only the first few `states` of the nine.
    """

    def __init__(
        self,
        scenario: Scenario,
        case: Case,
        plant: Plant | None = None,
        models: Sequence[str | Path] = (),
        states: int = N_STATES,
    ) -> None:
        case.require_dynamics()
        case = case.operated(scenario.loads, scenario.reactive_limits)
        self._seal = Seal(case, models)
        self._notes = case.all_notes
        if (
            case.is_inverter.any()
            and not case.has_rotor.any()
            and "estimators" not in scenario.model_fields_set
        ):
            scenario = scenario.replace(estimators=())
            self._notes.append("There is no machine, so the default estimator is left out.")
        self.scenario, self.case = scenario, case
        pmu, seed = scenario.pmu, scenario.seed
        self.timeline = Timeline(case, scenario.events, scenario.announce_events, scenario.duration)
        self.channels = channels = channels_of(scenario, case)
        self._frames = frame_count(scenario)
        self._view = view = View(case, scenario.record, states)
        labels, transport = [e.label for e in scenario.estimators], scenario.transport
        self.recorder = Recorder(
            case, channels, labels, self._frames, True, view.names, transport is not None, states
        )
        self._concentrator = Concentrator(transport, case, channels, seed) if transport else None
        self._notes += self._concentrator.notes if self._concentrator else []
        noise = true_noise(channels, pmu, scenario.scada)
        self._meter = Meter(case, pmu, scenario.scada, channels, noise, scenario.corruptions, seed)
        self._sample = 0  # the plant's next; with a measurement window there are several a frame
        self.assumed = assumed = assumed_case(scenario.assumed, case, vars(scenario), models, self._notes)
        self.estimators = start_estimators(setups_of(scenario, assumed, channels, view.signals))
        self._notes += idle_overrides(scenario.assumed, assumed, self.estimators)
        if case.is_inverter.any() and any(e.settings.model != "grid" for e in self.estimators):
            inverters = listing(np.array(case.generators)[case.is_inverter], most=5)
            self._notes.append(
                f"The built-in estimators leave out the inverters' states: {inverters}. The grid model has them."
            )
        scans = int(scenario.duration / scenario.scada.period + 1e-6) + 1 if scenario.scada else 0
        require_history(self.estimators, self._frames, min(scans, self._frames))
        self._truth = truth = truth_for(scenario.controllers, self.estimators, case)
        sources: list[Running | Truth] = [*self.estimators, *([truth] if truth else [])]
        self._controllers = start_controllers(
            scenario.controllers, case, assumed, pmu.rate, self._meter.latency, sources
        )
        self._notes += unforeseen_latency(scenario.controllers, transport)
        # What can act on the grid, or may fail or look at anything, needs each frame before the next is made.
        self._is_stepwise = bool(self._controllers or self._meter.tampering.scripts)
        self.watch = Watch(case, scenario.stop_when_unstable)
        drift = Drift(len(case.buses), scenario.ambient, seed)
        if plant:
            plant.reset(drift)
        places = view.places + (truth.places if truth else [])
        self.plant = plant or make_plant(scenario.engine, case, drift, models, places, scenario.tolerance)
        self._taps = TapChangers(case)
        self.ending: tuple[str, str] | None = None
        self._is_turning = False

    @property
    def latency(self) -> float:
        """From a frame's stamp to the end of its window."""
        return self._meter.latency

    @property
    def time(self) -> float:
        """The time of the last frame, or 0 before the first."""
        return max(self.recorder.count - 1, 0) / self.scenario.pmu.rate

    @property
    def now(self) -> float:
        """When the last frame arrived, which a window and the transport make later than its stamp."""
        if self._concentrator and self.recorder.count:
            return float(self.recorder.array("arrival")[-1])
        return self.time + self._meter.latency * bool(self.recorder.count)

    @property
    def notes(self) -> list[str]:
        parts: list[Any] = [self._meter.tampering, *self.estimators, *self._controllers]
        return [
            *dict.fromkeys([*self._notes, *self.timeline.notes, *self.plant.notes]),
            *(note for part in parts for note in part.notes),
        ]

    @property
    def told(self) -> str:
        scenario = self.scenario
        return told(scenario.assumed, self.assumed, scenario.announce_events, scenario.estimators)

    def step(self) -> Step | None:
        """The next frame, or None once the run has ended."""
        with interrupts.guarded(), default_threads(bool(self.estimators)):
            return None if self.ending else self._turn(1, show=True)

    def apply(self, event: Event) -> None:
        """Make an event happen now, or at its own `at` if that is later."""
        if not isinstance(event, Event):
            raise InputError(
                f"apply takes an event, such as cosim.LineTrip(line='15-16'), not {event!r:.60}."
            )
        time = self.time if event.at is None else event.at
        with at(type(event).__name__, "."):
            if not self.time - SAME_INSTANT <= time <= self.scenario.duration + SAME_INSTANT:
                span = f"from now, {self.time:g} s, to {self.scenario.duration:g} s"
                raise InputError(f"at: {time:g} s is outside the rest of the run, {span}.")
            after(event, self.case, self.timeline.condition)
            self.timeline.check(event, max(time, self.now), self.timeline.condition)
        self.timeline.add(max(time, self.now), event, "user")

    def fork(self) -> Loop:
        """An independent copy from this instant. Left alone, it gives exactly what this one will."""
        shared = self.scenario, self.case, self.case.network, self.assumed, self.channels
        return copy.deepcopy(self, {id(part): part for part in shared})

    def finish(self, progress: Callable[[int, int], None] | None = None) -> None:
        with interrupts.guarded(), default_threads(bool(self.estimators)):
            while not self.ending:
                self.turn()
                if progress:
                    progress(self.recorder.count, self._frames)

    def turn(self, may_hold: bool = False) -> None:
        """With `may_hold`, frames can wait to be measured with later ones. They are lost if the plant then fails."""
        may_hold &= self._meter.can_hold and not (self._is_stepwise or self.estimators)
        self._turn(1 if self._is_stepwise else self.plant.block, may_hold=may_hold)

    def next_leg(self, fewest: int) -> Leg | None:
        """What the plant will do in the next turn, if a batch could do it instead and it has so many samples."""
        if self._is_stepwise or self.watch.has_stopped or not (leg := getattr(self.plant, "leg", None)):
            return None
        times = self._switch_before(self._times(self.plant.block))
        times = self._taps.until_next(times) if self._taps else times
        return leg(times, self.watch.synchronism.watched) if len(times) >= fewest else None

    def result(self) -> Run:
        """The frames so far."""
        from cosim.results.layout import assemble
        from cosim.results.run import Run

        outcome, status = self.ending or ("stopped", f"stopped at {self.time:.3f} s")
        scenario = self.scenario
        attributes: dict[str, Any] = {
            "name": name_of(scenario) or self.case.name,
            "status": status,
            "outcome": outcome,
        }
        attributes |= {
            "engine": scenario.engine,
            "seed": scenario.seed,
            "scenario": scenario.model_dump(mode="json"),
        }
        attributes |= {"events": self.timeline.log, "notes": self.notes}
        if self.estimators:
            attributes["told"] = self.told
        if forgers := self._meter.tampering.forgers:
            attributes["stealth_channels"] = [forger.needed for forger in forgers]
        if self.watch.lost_at is not None:
            attributes["lost_synchronism_at"] = self.watch.lost_at
        if self.watch.collapsed_at is not None:
            attributes["collapsed_at"] = self.watch.collapsed_at
        return Run(assemble(self.recorder, self.estimators, attributes))

    def _turn(self, most: int, show: bool = False, may_hold: bool = False) -> Step | None:
        """Up to `most` frames. Nothing can intervene between them, so the plant makes them in one call."""
        interrupts.check()
        if self._is_turning:
            raise ComputationError(
                f"this simulation was interrupted within the frame after {self.time:.3f} s, and cannot go on. "
                "Its result() has the frames so far."
            )
        self._is_turning = True
        try:
            readings = self._measure(most, may_hold)
            step = self._deliver(readings, show) if readings else None
        except ComputationError as error:
            interrupts.check()
            self.ending = "failed", f"failed: {error}"
            error.run = self.result()
            raise
        if self.recorder.count == self._frames:
            self.ending = self.watch.ending
        self._is_turning = False
        return step

    def _times(self, most: int) -> Array:
        """Of the samples that would complete so many more frames, or as many of them as one call should hold."""
        last = (min(self.recorder.count + most, self._frames) - 1) * self._meter.samples + self._meter.reach
        last = min(last, self._sample + _MOST_BLOCKS * self.plant.block)
        return np.arange(self._sample, last + 1) / self._meter.samples / self.scenario.pmu.rate

    def _measure(self, most: int, may_hold: bool) -> Readings | None:
        """Run the plant until it has completed some frames. A window takes it beyond their stamps."""
        every, done = self._meter.samples, self.recorder.count
        while True:
            first, samples = self._sample, self._samples(self._times(most))
            self._sample += len(samples.time)
            self._record_truth(-(-first // every), samples[-first % every :: every])
            if may_hold and self._sample < min(done + most, self._frames):
                self._meter.hold(samples, self.timeline.condition)
                return None
            if readings := self._meter.measure(samples, self.timeline.condition):
                return Readings(*(block[: self._frames - done] for block in vars(readings).values()))

    def _samples(self, times: Array) -> Snapshots:
        """Once the grid has failed the plant runs on only to close the last windows, and may fail to."""
        try:
            times = self._switch_before(times)
            self._latest = self.plant.advance(self._taps.until_next(times) if self._taps else times)
        except ComputationError:
            if not self.watch.has_stopped:
                raise
            held = self._latest[np.full(len(times), -1)]
            self._notes.append(
                f"The plant has no solution after {held.time[0]:.3f} s, so the last windows hold its values then."
            )
            return replace(held, time=times)
        if self._taps:
            for move in self._taps.follow(self.timeline.condition, self._latest.time, self._latest.voltage):
                self.timeline.add(self._latest.time[-1], move, "tap changer")
        return self._latest

    def _record_truth(self, first: int, truth: Snapshots) -> None:
        """At the stamps from frame `first` on. The run may end at one of them."""
        count = min(len(truth.time), self._frames - first)
        if count <= 0:
            return
        size = np.abs(truth.voltage[:count], self.recorder.room("vm", first, count))
        count = self.watch.frames_kept(truth.time[:count], truth.delta[:count], size, self.timeline.condition)
        if self.watch.has_stopped:
            self._frames = first + count
        truth, recorder = truth[:count], self.recorder
        if self._truth:
            self._truth.keep(truth.signals)
        kept = self._view.arrays(truth, self.timeline.condition)
        angles_of(truth.voltage, recorder.room("va", first, count))
        recorder.add_frames(first, time=truth.time, **kept)
        recorder.add_commands(self.timeline.condition, slice(first, first + count))

    def _switch_before(self, times: Array) -> Array:
        """Take the plant through the events up to the first of these times. Returns those before the next event."""
        timeline = self.timeline
        # A frame stamped at a switching shows the network after it.
        while timeline.next_time <= times[0] + SAME_INSTANT:
            before = self.plant.advance(np.array([min(timeline.next_time, times[0])]))
            previous, condition = timeline.condition, timeline.take()
            self.plant.change(condition)
            if not condition.same_network(previous):
                self.watch.synchronism.change(condition, before.delta[0])
        return times[times < timeline.next_time - SAME_INSTANT]

    def _deliver(self, readings: Readings, show: bool) -> Step | None:
        """Record the frames, and pass them to the estimators one at a time."""
        recorder = self.recorder
        if self._concentrator and len(readings.clean):
            ready = (recorder.count + np.arange(len(readings.clean))) / self.scenario.pmu.rate + self.latency
            due = ~np.isnan(readings.clean)
            delay, arrival = self._concentrator.carry(ready, due, readings.measured, readings.corrupted)
            recorder.add_frames(recorder.count, delay=delay, arrival=arrival)
        recorder.add_readings(**vars(readings))
        if not (self.estimators or self._controllers or show):
            recorder.count += len(readings.clean)
            return None
        for k in range(len(readings.clean)):
            time = recorder.next_time
            frame = Frame(time, received(readings.measured[k]), self.channels, self.timeline.news(time))
            estimates = {}
            for index, estimator in enumerate(self.estimators):
                given = frame.without(readings.corrupted[k]) if estimator.settings.oracle else frame
                estimates[estimator.name] = estimate = estimator.update(given)
                recorder.add_estimate(index, estimate, estimator.seconds)
            recorder.count += 1
            seen = (
                estimates | {TRUTH: self._truth.estimate(*self._last_truth())} if self._truth else estimates
            )
            for controller in self._controllers:
                for command in controller.decide(
                    time, seen[controller.estimator.name], self.timeline.condition
                ):
                    when = max(self.now + controller.delay, command.at or 0.0)
                    self.timeline.add(when, command, controller.name, commanded=True)
        return Step(time, frame, estimates, GridState(self.case, *self._last_truth()))

    def _last_truth(self) -> tuple[Array, Array]:
        states, size, angle = (self.recorder.array(name)[-1] for name in ("truth", "vm", "va"))
        return states.copy(), size * np.exp(1j * angle)


@interrupts.guarded()
def start(
    scenario: Scenario | str | Path,
    engine: str | None = None,
    seed: int | None = None,
    models: Sequence[str | Path] = (),
) -> Loop:
    """The loop of a scenario as a user names it."""
    scenario = scenario if isinstance(scenario, Scenario) else Scenario.load(scenario)
    given: dict[str, Any] = {"engine": engine, "seed": seed}
    if changes := {key: value for key, value in given.items() if value is not None}:
        scenario = scenario.replace(**changes)
    threads = default_threads(bool(scenario.estimators or scenario.controllers))
    with at(file, ", ") if (file := file_of(scenario)) else nullcontext(), threads:
        return Loop(scenario, case_of(scenario, models), models=models)
