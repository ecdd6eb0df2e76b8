"""A scenario's estimation problem, as the textbook writes it: x' = f(x) + w and z = h(x) + v."""

from __future__ import annotations

import copy
from bisect import bisect_right
from collections.abc import Callable, Sequence
from dataclasses import replace
from numbers import Real
from pathlib import Path
from typing import Any

import numpy as np
from numpy.typing import ArrayLike

from cosim.assumed import assumed_case
from cosim.common.types import Array, Floats
from cosim.errors import ComputationError, InputError, at, suggest
from cosim.estimation.base import Diverged, Setup
from cosim.estimation.methods import model_of
from cosim.estimation.settings import Estimator
from cosim.estimation.space.base import Form, Interval
from cosim.estimation.space.grid import GridForm
from cosim.estimation.space.machines import MachineForm, SystemForm
from cosim.grid.events.condition import Change, Condition
from cosim.pmu.channels import wrap
from cosim.scenario import Scenario, case_of, channels_of, setups_of
from cosim.timeline import SAME_INSTANT, Timeline

_FORMS: dict[str, Callable[[Setup], Form]] = {"grid": GridForm, "machine": MachineForm, "system": SystemForm}


class StateSpace:
    """The result of `state_space`: x' = f(x) + w and z = h(x) + v, where w and v have the covariances Q and R.

    `f`, `h`, `F` and `H` each take one state vector, or an array of many with the states along its last axis.
    """

    states: list[str]
    """The names of the states, x, such as `"gen2.delta"`."""
    channels: list[str]
    """The names of the measurements, z, such as `"bus2.vm"`."""
    dt: float
    """The time between frames, in seconds."""
    x0: Floats
    """The initial state."""
    P0: Floats
    """The covariance of the initial state."""
    Q: Floats
    """The covariance of the process noise over one frame."""
    R: Floats
    """The covariance of the measurement noise."""
    notes: list[str]
    """Sentences that say what was assumed, changed or left out."""

    def __init__(self, form: Form, setup: Setup, changes: Sequence[Change]) -> None:
        self._form, self._changes = form, [Change(-np.inf, Condition.initial(setup.case)), *changes]
        self.states, self.channels = list(form.names), [setup.channels.names[k] for k in form.columns]
        self.x0, self.P0, self.dt = form.mean, form.covariance, 1 / setup.rate
        self.Q, self.R, self.notes = form.process_noise, np.diag(form.variance), setup.notes
        self._interval = Interval.of(self._changes[0].condition, (), -self.dt, 0.0)

    def at(self, time: float, z: ArrayLike | None = None) -> StateSpace:
        """Return the model for the step that ends at `time`, in seconds, with the events announced up to then.

        Give that frame's measurements as `z` to scale R to them. The `machine` model also takes its currents from
        them.
        """
        if not (isinstance(time, Real) and np.isfinite(time := float(time))):
            raise InputError(f"at takes a frame's time in seconds, not {time!r:.60}.")
        first, last = (
            bisect_right(self._changes, moment + SAME_INSTANT, key=lambda change: change.time)
            for moment in (time - self.dt, time)
        )
        other, changes = copy.copy(self), self._changes
        other._interval = Interval.of(changes[first - 1].condition, changes[first:last], time - self.dt, time)
        if z is not None:
            if (z := np.array(z, float).ravel()).size != len(self.channels):
                raise InputError(f"z has {z.size} values, and there are {len(self.channels)} channels.")
            other._interval, other.R = (
                replace(other._interval, measured=z),
                np.diag(self._form.variance_at(z)),
            )
        return other

    def _over(self, function: Callable[[Array], Array], x: Any, shape: tuple[int, ...]) -> Array:
        x, count = np.asarray(x, float), len(self.states)
        if x.shape == (count, 1) and count > 1:  # a column, as FilterPy may keep it
            found = self._over(function, x[:, 0], shape)
            return found[:, None] if len(shape) == 1 else found
        if x.shape[-1:] != (count,):
            raise InputError(f"x has the shape {x.shape}, and its last axis must hold the {count} states.")
        points = x.reshape(-1, count)
        found, is_finite = np.full((len(points), *shape), np.nan), np.isfinite(points).all(axis=1)
        try:
            with np.errstate(all="ignore"):
                found[is_finite] = function(points[is_finite]) if is_finite.any() else np.nan
        except Diverged:
            raise ComputationError(
                "the network has no solution at this state, so there is no Jacobian."
            ) from None
        return found.reshape(*x.shape[:-1], *shape)

    def f(self, x: ArrayLike) -> Floats:
        """Return the state one frame later."""
        return self._over(lambda points: self._form.step(points, self._interval), x, (len(self.states),))

    def h(self, x: ArrayLike) -> Floats:
        """Return the measurements that the state would give. Angles are within ±π, as a PMU reports them."""
        return self._over(
            lambda p: self._wrapped(self._form.observe(p, self._interval)), x, (len(self.channels),)
        )

    def _slopes(self, function: Callable[[Array, Interval], Array], x: ArrayLike, rows: int) -> Array:
        shape = rows, len(self.states)
        return self._over(lambda points: np.array([function(p, self._interval) for p in points]), x, shape)

    def F(self, x: ArrayLike) -> Floats:
        """Return the Jacobian of `f` at `x`, of shape (states, states)."""
        return self._slopes(self._form.step_slopes, x, len(self.states))

    def H(self, x: ArrayLike) -> Floats:
        """Return the Jacobian of `h` at `x`, of shape (channels, states)."""
        return self._slopes(self._form.observe_slopes, x, len(self.channels))

    def _wrapped(self, values: Array) -> Array:
        return np.where(self._form.is_angle, wrap(values), values)

    def residual(self, z: ArrayLike, expected: ArrayLike) -> Floats:
        """Return `z - expected`, with each difference of angles wrapped to within ±π."""
        difference = np.asarray(z, float) - expected
        is_column = difference.shape == (len(self.channels), 1)
        return self._wrapped(difference.T).T if is_column else self._wrapped(difference)

    def __repr__(self) -> str:
        return f"<StateSpace of {len(self.states)} states and {len(self.channels)} channels>"


def state_space(
    scenario: Scenario | str | Path, model: str = "grid", *, models: Sequence[str | Path] = ()
) -> StateSpace:
    """Return the model that a scenario's estimators are given, as functions and matrices for a filter of your own.

    :param scenario: A `Scenario`, the path of a scenario file, or the name of a bundled one.
    :param model: `"grid"`, `"machine"` or `"system"`. The tuning is that of the scenario's first estimator on this
        model, if it has one.
    :param models: Python files that define device models of your own.

    >>> short = cosim.Scenario(case="ieee9", engine="fast", duration=0.2)
    >>> space = cosim.state_space(short, "grid")
    >>> predicted = space.h(space.f(space.x0))
    """
    scenario = scenario if isinstance(scenario, Scenario) else Scenario.load(scenario)
    if (model := str(model).lower()) not in _FORMS:
        raise InputError(f"model: there is no state space for '{model}'. {suggest(model, _FORMS)}")
    case = case_of(scenario, models)
    case.require_dynamics()
    case, notes = case.operated(scenario.loads, scenario.reactive_limits), list[str]()
    settings = next((own for own in scenario.estimators if model_of(own) == model), Estimator(model=model))
    assumed = assumed_case(scenario.assumed, case, vars(scenario), models, notes)
    (setup,) = setups_of(
        scenario.replace(estimators=[settings], controllers=()), assumed, channels_of(scenario, case)
    )
    setup.notes.extend(notes)
    timeline = Timeline(case, scenario.events, scenario.announce_events, scenario.duration)
    while timeline.next_time <= scenario.duration + SAME_INSTANT:
        timeline.take()
    try:
        with at(f"model '{model}'"):
            return StateSpace(_FORMS[model](setup), setup, timeline.news(np.inf))
    except Diverged:
        raise ComputationError(f"the grid model finds no rest of {case.name}.") from None
