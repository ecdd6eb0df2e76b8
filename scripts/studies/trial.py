"""One run whose plant, model and stored data can each be changed, and an estimator's scores on it."""

from __future__ import annotations

from collections.abc import Callable, Sequence
from dataclasses import dataclass, field, replace
from functools import cached_property
from typing import Any

import numpy as np
from robust_runs import Keys, events

import cosim
from cosim.common.types import Array
from cosim.estimation.robust.tracker import Robust
from cosim.estimation.running import Running, start_estimators
from cosim.pmu.channels import Channels, wrap
from cosim.pmu.frames import Frame
from cosim.scenario import merged, setups_of
from cosim.simulation import loop_of

DURATION, SETTLED = 5.0, 0.5  # s
Path = Callable[[Array, Channels], Array]  # from (frame, channel) to what is stored of it


@dataclass
class Trial:
    """One run. `plant` and `told` are changes to the benchmark's scenario, for the plant and for the estimators."""

    case: str
    seed: int
    random: np.random.Generator
    plant: Keys = field(default_factory=dict)
    told: Keys = field(default_factory=dict)
    paths: list[Path] = field(default_factory=list)
    is_recording: bool = False  # then they know what `cosim.estimate` does: no window and no transformers
    names: list[str] = field(default_factory=list)

    @cached_property
    def grid(self) -> Any:
        return cosim.load_case(self.case)

    def add(self, side: str, **keys: Any) -> None:
        """Lists grow."""
        own = getattr(self, side)
        lists = {key: [*own.get(key, []), *value] for key, value in keys.items() if isinstance(value, list)}
        setattr(self, side, merged(own, keys | lists))

    def units(self, share: float = 1.0) -> list[int]:
        """At least one, of those that have controls."""
        every = [k for k in range(len(self.grid.rating)) if self.grid.device(k, "exciter")]
        return self.random.permutation(every)[: max(round(share * len(every)), 1)].tolist()

    def bus(self, unit: int) -> int:
        return int(self.grid.buses[self.grid.generator_bus[unit]])

    def devices(self, side: str, table: Keys, units: Sequence[int]) -> None:
        new = {(table["model"], self.grid.generators[unit]) for unit in units}
        own = getattr(self, side)
        own["devices"] = [d for d in own.get("devices", []) if (d["model"], d["generator"]) not in new]
        own["devices"] += [table | {"generator": name} for _, name in sorted(new)]

    def scenario(self, changes: Keys) -> cosim.Scenario:
        keys: Keys = events(self.case, self.seed) | {"duration": DURATION, "estimators": []}
        more = {"events": [*keys["events"], *changes.get("events", [])]}
        return cosim.Scenario(**merged(keys, changes | more))

    @cached_property
    def recording(self) -> tuple[list[Frame], Array]:
        """The frames as they are stored, and the true δ and ω."""
        loop = loop_of(cosim.Simulation(self.scenario(self.plant)))
        loop.finish()
        values = loop.recorder.array("measured").copy()
        for path in self.paths:
            values = path(values, loop.channels)
        times = loop.recorder.time.tolist()
        frames = [Frame(time, own, loop.channels) for time, own in zip(times, values, strict=True)]
        return frames, loop.recorder.array("truth")[..., :2]

    @property
    def is_whole(self) -> bool:
        """Whether the plant starts, and keeps in step."""
        try:
            return self.recording[0][-1].time > DURATION - 0.2
        except (cosim.InputError, cosim.ComputationError):
            return False

    def estimator(self, settings: Keys) -> Running:
        keys = merged({"pmu": self.plant.get("pmu", {})}, self.told)
        if self.is_recording:
            noise = {"default": 0.0011, "vm": 1e-4, "va": 1e-4} if keys["pmu"].get("model") else 0.002
            keys["pmu"] = {"rate": keys["pmu"].get("rate", 50), "noise": noise}
            settings = settings | {"parameter_std": 0.1}
        loop = loop_of(cosim.Simulation(self.scenario(keys)))
        (setup,) = setups_of(loop.scenario.replace(estimators=[settings]), loop.assumed, loop.channels)
        return start_estimators([replace(setup, is_recording=self.is_recording)])[0]

    def scores(self, settings: Keys) -> dict[str, Any]:
        """RMS errors, and the least share of the time that a machine with no verdict is inside its band."""
        (frames, truth), running = self.recording, self.estimator(settings)
        estimates = [running.update(frame) for frame in frames]
        late = np.array([frame.time >= SETTLED for frame in frames])
        error = (np.array([estimate.states[:, :2] for estimate in estimates]) - truth)[late]
        error[..., 0] = wrap(error[..., 0])
        std = np.array([estimate.std[:, :2] for estimate in estimates])[late]
        rms = np.nan_to_num(np.sqrt(np.mean(error**2, axis=(0, 1))), nan=np.inf)
        held = np.mean(np.abs(error) <= 1.96 * std, axis=0).min(axis=1)
        is_warned = running.verdict.doubted
        if isinstance(running.tracker, Robust):
            is_warned |= running.tracker.diagnosis.unknown_inputs[:, 0]
        return {
            "delta": rms[0],
            "omega": rms[1],
            "held": held.mean(),
            "held unwarned": held[~is_warned].min(initial=1.0),
            "warned": is_warned.any(),
        }
