"""How fast a device can move, which bounds an explicit integrator's step."""

from __future__ import annotations

import math
from functools import cache, lru_cache

import numpy as np

from cosim.common.types import Array
from cosim.devices.fleet import Fleet
from cosim.devices.library import Model
from cosim.devices.programs import Program
from cosim.devices.roles import MACHINE, wire
from cosim.devices.signals import LIMITERS, Rewriter, Signal, jacobian, leaf, leaves, substitute, where
from cosim.devices.wiring import terminal_current

_BINDING = leaf("parameter", ":binding")  # the number of the limit that binds, or -1


@cache
def _jacobian(model: Model) -> tuple[tuple[Array, ...], Program, int]:
    """A limit that binds opens a loop, and the open loop can be the faster. So each is tried in turn."""
    rates = list(model.diagram.rates.values())
    if model.role == MACHINE:  # the worst case is a bus that does not give way
        current = terminal_current(model.diagram.outputs, wire("v_real"), wire("v_imag"))
        rates = substitute(rates, {wire(name): current[name] for name in ("i_d", "i_q")})
    numbers = {node: number for number, node in enumerate(leaves(rates, "limit"))}

    def binding(node: Signal) -> Signal | None:
        if node in numbers:
            value, low, high = node.args
            return where(numbers[node] == _BINDING, low if high.number == math.inf else high, value)
        return node.args[0] if node.op in LIMITERS else None

    entries = jacobian(map(Rewriter(binding), rates), model.diagram.states)
    return tuple(np.array(list(entries), int).reshape(-1, 2).T), Program(entries.values()), len(numbers)


def _matrices(fleet: Fleet) -> Array:
    """(device, limit that binds, state, state)."""
    (rows, columns), program, limits = _jacobian(fleet.model)
    size, values = fleet.states.shape[1], dict(fleet.values)
    if fleet.model.role == MACHINE:
        phasor = fleet.wire("voltage") * np.exp(1j * fleet.wire("angle"))
        values |= {wire("v_real").name: phasor.real, wire("v_imag").name: phasor.imag}
    values[_BINDING.name] = np.arange(-1.0, limits)[:, None]
    matrices = np.zeros((len(fleet), limits + 1, size, size))
    matrices[..., rows, columns] = program(values, (limits + 1, len(fleet))).T
    matrices[~np.isfinite(matrices)] = 0
    return matrices


def eigenvalues(fleet: Fleet, pace: Array | None = None) -> Array:
    """(device, some number): those of each device alone, in 1/s. `pace`, (device, state), multiplies the rates."""
    matrices = _matrices(fleet) * (1 if pace is None else pace[:, None, :, None])
    return np.linalg.eigvals(matrices).reshape(len(fleet), -1)


def _is_small(matrices: Array) -> bool:
    """Whether all eigenvalues are surely under 1. None exceeds the kth root of a norm of the matrix's kth power."""
    with np.errstate(all="ignore"):
        for _ in range(4):
            matrices = matrices @ matrices
        return bool(np.abs(matrices).max(initial=0.0) * matrices.shape[-1] < 1)


@lru_cache(maxsize=8)
def _are_all_slower(whole: Fleet, size: int, rate: float) -> bool:
    """The powers of the largest entries over all its parts bound the powers of each part's matrix."""
    matrices = np.abs(_matrices(whole))
    return _is_small(matrices.reshape(len(whole) // size, size, *matrices.shape[1:]).max(axis=0) / rate)


def is_slower_than(fleet: Fleet, rate: float) -> bool:
    """True only if no eigenvalue is this large."""
    if fleet.part_of and _are_all_slower(fleet.part_of[0], len(fleet), rate):
        return True
    return _is_small(_matrices(fleet) / rate)


def decay_rates(fleet: Fleet) -> Array:
    """(device, state): how fast each state returns by itself, in 1/s."""
    return -np.diagonal(_matrices(fleet), axis1=2, axis2=3).min(axis=1)
