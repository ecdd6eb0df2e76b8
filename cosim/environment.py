"""A Gymnasium environment. It needs the `gym` extra."""

from __future__ import annotations

from collections.abc import Callable, Sequence
from pathlib import Path
from typing import Any

import numpy as np
from numpy.typing import ArrayLike, NDArray

from cosim.common.registering import register
from cosim.common.types import Array, Floats
from cosim.control.base import address
from cosim.devices.roles import EXCITER, GOVERNOR
from cosim.devices.states import DELTA, OMEGA
from cosim.errors import InputError, suggest
from cosim.grid.equipment.case import Case
from cosim.grid.events import commands
from cosim.grid.events.faults import Fault
from cosim.grid.events.switching import Event, GeneratorTrip, LineClose, LineTrip
from cosim.loop import Loop, Step
from cosim.pmu.channels import wrap
from cosim.scenario import Scenario, frame_count
from cosim.simulation import Simulation, face_of, loop_of

try:
    import gymnasium
except ImportError:
    raise ImportError(
        'cosim.GridEnv needs Gymnasium. In a clone of cosim, run: pip install ".[gym]"'
    ) from None

_LARGEST = 1e4
_LOSS_PENALTY = 100.0
_COST_OF_LOSS = (
    1.0  # a step, of all the load or all the generation; a swing after a fault costs about a hundredth
)
Actuator = Callable[[float, Loop], Event | None]


def _set_points(kind: Any, role: str, most: Callable[[Case, int], float]) -> Callable[[Case], list[Actuator]]:
    def actuator(case: Case, unit: int) -> Actuator:
        return lambda action, _: kind(value=action * most(case, unit), **address(case, unit))

    return lambda case: [actuator(case, unit) for unit in commands.controlled(case, role)]


def _shedder(bus: int) -> Actuator:
    return lambda action, _: commands.LoadShed(bus=bus, fraction=0.1 * action) if action > 0 else None


def _tripper(case: Case, unit: int) -> Actuator:
    trip = GeneratorTrip(**address(case, unit))
    return lambda action, now: trip if action > 0.5 and now.timeline.condition.online[unit] else None


def _breaker(case: Case, branch: int) -> Actuator:
    network = case.network
    line = f"{case.buses[network.start[branch]]}-{case.buses[network.end[branch]]}"
    opening, closing = (
        kind(line=line, circuit=int(network.circuit[branch])) for kind in (LineTrip, LineClose)
    )

    def switch(action: float, now: Loop) -> Event | None:
        closed = now.timeline.condition.closed[branch]
        return opening if closed and action > 0.5 else closing if not closed and action < -0.5 else None

    return switch


ACTIONS: dict[str, Callable[[Case], list[Actuator]]] = {
    "stabilising_signal": _set_points(
        commands.StabilisingSignal, EXCITER, lambda *_: commands.STABILISING_RANGE
    ),
    "voltage_setpoint": _set_points(commands.VoltageSetpoint, EXCITER, lambda *_: commands.VOLTAGE_RANGE),
    "power_setpoint": _set_points(commands.PowerSetpoint, GOVERNOR, lambda case, u: case.rating[u]),
    "load_shed": lambda case: [_shedder(bus) for bus in case.buses[case.schedule.load.real > 0].tolist()],
    "generator_trip": lambda case: [_tripper(case, unit) for unit in range(len(case.rating))],
    "line_trip": lambda case: [_breaker(case, branch) for branch in range(len(case.network.start))],
}


class GridEnv(gymnasium.Env[Floats, ArrayLike]):
    """A Gymnasium environment in which an agent controls the grid. One step is one PMU frame.

    :param scenario: A `Scenario`, the path of a scenario file, or the name of a bundled one.
    :param observe: The name of the estimator whose estimate the agent sees, by default the first. With `"frames"`
        it sees the measurements.
    :param actions: One or more of `"stabilising_signal"`, `"voltage_setpoint"`, `"power_setpoint"`, `"load_shed"`,
        `"generator_trip"` and `"line_trip"`. An action has a number from -1 to 1 for each device that these reach.
    :param disturbance: A function from a NumPy random generator to the events that an episode adds to the
        scenario's. The default is a short fault at a random bus.
    :param reward: A function of the `Step`. The default penalises the swing energy, and any load or generation
        lost.
    :param render_mode: `"ansi"`, `"human"` or `"rgb_array"`.

    >>> short = cosim.Scenario(case="ieee9", engine="fast", duration=0.2)
    >>> env = cosim.GridEnv(short.replace(duration=2))
    >>> observation, info = env.reset(seed=1)
    """

    metadata: dict[str, Any] = {"render_modes": ["ansi", "human", "rgb_array"], "render_fps": 50}
    """The render modes, and the frame rate of the rendering."""

    simulation: Simulation
    """The present episode. `simulation.result()` returns its frames so far."""

    def __init__(
        self,
        scenario: Scenario | str | Path,
        *,
        observe: str | None = None,
        actions: str | Sequence[str] = ("stabilising_signal",),
        disturbance: Callable[[np.random.Generator], Sequence[Event]] | None = None,
        reward: Callable[[Step], float] | None = None,
        render_mode: str | None = None,
    ) -> None:
        if render_mode not in (None, *self.metadata["render_modes"]):
            raise InputError(f"render_mode: {suggest(render_mode, self.metadata['render_modes'])}")
        self.render_mode, actions = render_mode, [actions] if isinstance(actions, str) else actions
        self.simulation = Simulation(scenario)
        self._scenario, self._case = self.simulation.scenario, self.simulation.case
        sources = [*(estimator.label for estimator in self._scenario.estimators), "frames"]
        self._observe = observe or sources[0]
        for key, names, choices in (("observe", [self._observe], sources), ("actions", actions, ACTIONS)):
            if unknown := [name for name in names if name not in choices]:
                raise InputError(f"{key}: there is no '{unknown[0]}'. {suggest(unknown[0], choices)}")
        self._actuators = [actuator for name in actions for actuator in ACTIONS[name](self._case)]
        self._disturbance, self._reward = disturbance or self._random_fault, reward or self._default_reward
        self.metadata = self.metadata | {"render_fps": self._scenario.pmu.rate}
        self.action_space = gymnasium.spaces.Box(-1.0, 1.0, (len(self._actuators),), np.float32)
        shape = self._observation(next(self.simulation)).shape
        self.observation_space = gymnasium.spaces.Box(-_LARGEST, _LARGEST, shape, np.float64)

    def _random_fault(self, random: np.random.Generator) -> list[Event]:
        start = min(0.5, self._scenario.duration / 2) * random.uniform(0.2, 1)
        return [
            Fault(bus=int(random.choice(self._case.buses)), at=start, duration=random.uniform(0.04, 0.08))
        ]

    def _calm(self, step: Step) -> float:
        """Minus the true swing energy, Σ 2H·(ω - ω_coi)²."""
        online = np.isfinite(step.truth.states[:, OMEGA])
        omega, inertia = step.truth.states[online, OMEGA], self._case.machines["H"][online]
        return (
            -float(2 * inertia @ (omega - np.average(omega, weights=inertia)) ** 2) if online.any() else 0.0
        )

    def _lost(self) -> tuple[float, float]:
        """The shares of the load and of the generation that have been shed, tripped or left dark."""
        loop, case = loop_of(self.simulation), self._case
        now, load = loop.timeline.condition, np.maximum(case.schedule.load.real, 0)
        served = (
            load @ (now.live_buses(case) * np.minimum(now.load.real, 1)) / load.sum() if load.any() else 1.0
        )
        size = case.rating * ~case.infinite
        return 1 - float(served), float(size @ ~now.online / size.sum()) if size.any() else 0.0

    def _default_reward(self, step: Step) -> float:
        return self._calm(step) - _COST_OF_LOSS * sum(self._lost())

    def render(self) -> str | NDArray[np.uint8] | None:  # type: ignore[override]
        """Return a line of text (`"ansi"`), print it (`"human"`), or return a picture of the speeds (`"rgb_array"`)."""
        loop = loop_of(self.simulation)
        if self.render_mode == "rgb_array":
            from cosim.figures.plots import speeds_picture

            return speeds_picture(loop.recorder.time, loop.recorder.array("truth"), self._scenario.duration)
        line = "{:.3f} s: {:.0%} of the load and {:.0%} of the generation lost".format(
            loop.time, *self._lost()
        )
        if self.render_mode == "human":
            print(line)
        return line if self.render_mode == "ansi" else None

    def _observation(self, step: Step) -> Array:
        if self._observe == "frames":
            values = step.frame.values
        else:
            estimate = step.estimates[self._observe]
            states, heaviest = (
                estimate.states.copy(),
                np.nan_to_num(estimate.states[:, DELTA] * 0 + self._case.machines["H"]).argmax(),
            )
            states[:, DELTA] = wrap(states[:, DELTA] - states[heaviest, DELTA])
            values = np.concatenate([states.ravel(), estimate.voltage.real, estimate.voltage.imag])
        return np.clip(np.nan_to_num(values), -_LARGEST, _LARGEST)

    def reset(
        self, *, seed: int | None = None, options: dict[str, Any] | None = None
    ) -> tuple[Floats, dict[str, Any]]:
        """Start an episode with a new disturbance, and return its first observation and an info dict."""
        super().reset(seed=seed)
        events = (*self._scenario.events, *self._disturbance(self.np_random))
        episode = self._scenario.replace(events=events, seed=int(self.np_random.integers(2**63)))
        self.simulation = face_of(Loop(episode, self._case, loop_of(self.simulation).plant))
        return self._observation(next(self.simulation)), {"time": 0.0}

    def step(self, action: ArrayLike) -> tuple[Floats, float, bool, bool, dict[str, Any]]:
        """Apply an action, advance one frame, and return `(observation, reward, terminated, truncated, info)`.

        An episode is terminated by a loss of synchronism, a voltage collapse or a blackout, and truncated at the
        end of the scenario.
        """
        loop, levels = loop_of(self.simulation), np.asarray(action, float)
        if levels.shape != self.action_space.shape or np.isnan(levels).any():
            raise InputError(f"an action is {len(self._actuators)} numbers in [-1, 1], none of them NaN.")
        if loop.ending:
            raise InputError("the episode is over. Call reset().")
        for actuator, level in zip(self._actuators, np.clip(levels, -1, 1).tolist(), strict=True):
            if command := actuator(level, loop):
                loop.timeline.add(loop.now, command, "agent", commanded=True)
        step = next(self.simulation)
        outcome = loop.ending[0] if loop.ending else None
        is_dark = self._lost()[0] > 1 - 1e-6 or not loop.timeline.condition.live_buses(self._case).any()
        failed = is_dark or outcome in ("lost_synchronism", "voltage_collapse")
        reward = self._reward(step) - _LOSS_PENALTY * failed
        if failed and self._reward == self._default_reward:  # or ending it would be cheaper than going on
            reward -= 2 * _COST_OF_LOSS * (frame_count(self._scenario) - loop.recorder.count)
        if is_dark:
            loop.ending = "stopped", f"stopped by a blackout at {step.time:.3f} s"
        if self.render_mode == "human":
            self.render()
        return (
            self._observation(step),
            reward,
            failed,
            outcome == "completed" and not failed,
            {"time": step.time},
        )


def make(scenario: Scenario | str | Path | None = None, **options: Any) -> GridEnv:
    """What `gymnasium.make` calls."""
    return GridEnv(scenario or Scenario(case="ieee39", engine="fast", duration=5.0), **options)


make.metadata = GridEnv.metadata  # type: ignore[attr-defined]
register()
