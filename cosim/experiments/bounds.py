"""The row of a comparison that no estimator can beat: the posterior Cramér-Rao bound of each run."""

from __future__ import annotations

import math
from collections.abc import Iterator
from typing import Any

import numpy as np

from cosim.common.random import stream
from cosim.devices.roles import INFINITE_INERTIA
from cosim.devices.states import STATES
from cosim.errors import InputError, at
from cosim.estimation.base import Diverged, Setup
from cosim.estimation.settings import Estimator
from cosim.estimation.space.bound import Bound, LoadNoise
from cosim.experiments.spec import Score
from cosim.loop import Loop
from cosim.plant.ambient import KEPT, KNOT_SPACING, Drift
from cosim.pmu.distributions import Gaussian
from cosim.pmu.field import DERIVED
from cosim.pmu.settings import true_noise
from cosim.results.metrics import BOUND


def bound_of(loop: Loop) -> Bound:
    """Call it before the run, whose events it must hear."""
    scenario, channels, case = loop.scenario, loop.channels, loop.case
    pmu, assumed, is_field = scenario.pmu, scenario.assumed, scenario.pmu.model == "field"
    if any(estimator.name == BOUND for estimator in loop.estimators):
        raise InputError(f"estimators: the name '{BOUND}' is the bound's. Give that estimator another.")
    noise, exact = true_noise(channels, pmu, scenario.scada), tuple(name.lower() for name in assumed.exact)
    doubts = {"parameter_std": assumed.parameter_error, "accuracy_class": pmu.accuracy_class * is_field}
    setup = Setup(case, channels, noise, pmu.rate, Estimator(), stream(0), exact=exact, **doubts)  # type: ignore[arg-type]
    unused = np.isin(channels.quantity, DERIVED if is_field else ("freq", "rocof")) & ~channels.is_scada
    drift, loop.timeline.history = Drift(len(case.buses), scenario.ambient, scenario.seed), []
    with at("bound"):
        case.require_declared("the bound")
        return Bound(
            setup, np.flatnonzero(~unused), LoadNoise(scenario.ambient, KNOT_SPACING, KEPT, drift.at)
        )


def scored(bound: Bound, loop: Loop, span: Score) -> dict[str, Any]:
    """Like an estimator's scores: by state, the RMS over the span and the generators."""
    recorder, case = loop.recorder, loop.case
    count = int(np.searchsorted(recorder.time, (span.end or math.inf) - 1e-9))
    time, truth, measured, size = (
        own[:count] for own in (recorder.time, *map(recorder.array, ("truth", "measured", "vm")))
    )
    try:
        with np.errstate(all="ignore"):
            spread = np.array(
                list(bound.along(time, truth, np.isfinite(measured), loop.timeline.history or ()))
            )
    except (Diverged, np.linalg.LinAlgError, ValueError):
        return {"status": "its linearisation along the truth broke down", "states": {}}
    late, end = (time >= span.start - 1e-9)[:, None], truth[0].size
    chosen = np.isin(case.generators, span.generators or case.generators) & (
        case.machines["H"] < INFINITE_INERTIA
    )
    states, (vm, va) = spread[:, :end].reshape(truth.shape), np.hsplit(spread[:, end:], 2)
    parts = {
        name: states[..., k][late & chosen & np.isfinite(truth[..., k])] for k, name in enumerate(STATES)
    }
    parts |= {"vm": vm[late[:, 0]], "va": va[late & (size > 0)]}
    errors = {name: float(np.sqrt(np.mean(own**2))) for name, own in parts.items() if own.size}
    return {"status": "ok", "states": {name: [error, math.nan, math.nan] for name, error in errors.items()}}


def notes_on(loop: Loop) -> Iterator[str]:
    """Where the plant's randomness is not what the bound takes it for."""
    scenario = loop.scenario
    if not (scenario.ambient or scenario.assumed.parameter_error or scenario.pmu.model == "field"):
        yield "The bound is zero: with no `ambient` and no `parameter_error`, the model alone gives the truth."
    groups = true_noise(loop.channels, scenario.pmu, scenario.scada).groups.values()
    doubts = {
        "the noise is not Gaussian": any(
            not isinstance(distribution, Gaussian) for distribution, _ in groups
        ),
        "a PMU's window reaches past the frame's stamp": scenario.pmu.window != "none",
        "a smoother also uses later frames": any(settings.smooth for settings in scenario.estimators),
    }
    yield from (
        f"An estimator may beat the bound, since {cause}." for cause, holds in doubts.items() if holds
    )
