"""All machines on the reduced network, stepped for many points. A point is (machine, state), flattened."""

from __future__ import annotations

import numpy as np

from cosim._compile import compiled, inlined
from cosim._types import Array
from cosim.grid.devices import EFD, N_STATES
from cosim.grid.dynamics import derivative, limit_all, runge_kutta_stage, workspace
from cosim.grid.reduction import SOURCE_IM, SOURCE_RE, solve_stators


@inlined
def _load(points: Array, point: int, x: Array) -> None:
    for k in range(x.shape[1]):
        for row in range(N_STATES):
            x[row, k] = points[point, k * N_STATES + row]


@compiled
def predict(
    machines: Array,
    references: Array,
    efd_bound: Array,
    g: Array,
    b: Array,
    points: Array,
    dt: float,
    steps: int,
) -> Array:
    count = len(machines)
    out, x = np.empty((len(points), count * N_STATES)), np.empty((N_STATES, count))
    stators, system, stages = workspace(N_STATES, count)
    dx, trial, total = stages[0], stages[1], stages[2]
    for point in range(len(points)):
        _load(points, point, x)
        for k in range(count):
            x[EFD, k] = min(max(x[EFD, k], -efd_bound[k]), efd_bound[k])
        for _ in range(steps):
            for stage in range(4):
                derivative(machines, references, trial if stage else x, dx, g, b, stators, system)
                runge_kutta_stage(stage, dt / steps, x, dx, trial, total)
            limit_all(machines, x)
        for k in range(count):
            for row in range(N_STATES):
                out[point, k * N_STATES + row] = x[row, k]
    return out


@compiled
def sources(machines: Array, g: Array, b: Array, points: Array) -> Array:
    """(point, machine): the voltage behind X'd, in which every phasor of the network is linear."""
    count = len(machines)
    out, x = np.empty((len(points), count), np.complex128), np.empty((N_STATES, count))
    stators, system, _ = workspace(N_STATES, count)
    for point in range(len(points)):
        _load(points, point, x)
        solve_stators(machines, x, g, b, stators, system)
        for k in range(count):
            out[point, k] = complex(stators[SOURCE_RE, k], stators[SOURCE_IM, k])
    return out
