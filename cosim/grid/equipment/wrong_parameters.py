"""A case whose machines and controls are known only roughly."""

from __future__ import annotations

from collections.abc import Collection, Iterator
from dataclasses import replace
from itertools import combinations

import numpy as np

from cosim.common.random import stream
from cosim.common.types import Array
from cosim.devices.fleet import Device
from cosim.devices.library import Model
from cosim.errors import InputError, at, suggest
from cosim.grid.equipment.case import Case
from cosim.grid.equipment.unit_overrides import parameter_names

# Each of these rises from left to right in any real device.
_ORDERED = (
    ("xl", "xd2", "xd1", "xd"),
    ("xl", "xq2", "xq1", "xq", "xd"),
    ("xd2", "xq2"),
    ("xd2", "xq1"),
    ("xd2", "xq"),
    ("Td20", "Td10"),
    ("Tq20", "Tq10"),
    ("S10", "S12"),
    ("E1", "E2"),
    ("SE1", "SE2"),
)
_LARGEST_ERROR = 0.9  # either way, so that no value changes its sign
_ATTEMPTS = 50

Pair = tuple[str, str]


def relative_errors(random: np.random.Generator, spread: float, count: int) -> Array:
    drawn = random.normal(0, spread, count)
    while (wild := np.abs(drawn) > _LARGEST_ERROR).any():
        drawn[wild] = random.normal(0, spread, wild.sum())
    return drawn


def ordered_pairs(model: Model) -> Iterator[Pair]:
    """The parameters whose order must be kept."""
    for chain in _ORDERED:
        yield from combinations([name for name in chain if name in model.parameters], 2)
    for name, parameter in model.parameters.items():
        if (partner := getattr(parameter, "partner", None)) is not None:
            yield name, partner.name


def _put_in_order(
    errors: dict[str, float], true: dict[str, float], pairs: list[Pair], fixed: set[str]
) -> bool:
    """Two errors that would upset an order change places, which leaves their sizes as drawn."""
    for _ in range(_ATTEMPTS):
        gaps = ((a, b, true[a] * (1 + errors[a]) - true[b] * (1 + errors[b])) for a, b in pairs)
        upset = next(((a, b) for a, b, gap in gaps if gap * (true[a] - true[b]) < 0), None)
        if upset is None:
            return True
        a, b = sorted(upset, key=lambda name: name not in fixed)
        errors[a], errors[b] = (0.0, -errors[b]) if a in fixed else (errors[b], errors[a])
    return False


def _wrong(
    device: Device, model: Model, spread: float, exact: Collection[str], random: np.random.Generator
) -> Device:
    true, leader = device.parameters, {name: name for name in model.parameters}
    for a, b in ordered_pairs(model):
        if (
            true[a] == true[b]
        ):  # by construction, as Xq and X'q are without a q-axis winding: they share an error
            leader = {name: leader[a] if own == leader[b] else own for name, own in leader.items()}
    pairs = [(leader[a], leader[b]) for a, b in ordered_pairs(model)]
    fixed = {
        leader[n]
        for n, p in model.parameters.items()
        if n.lower() in exact or p.choices or p.is_bus or not p.is_used
    }
    while True:
        drawn = relative_errors(random, spread, len(leader))
        errors = dict(zip(leader, drawn.tolist(), strict=True)) | dict.fromkeys(fixed, 0.0)
        if _put_in_order(errors, true, pairs, fixed):
            return replace(
                device, parameters={name: true[name] * (1 + errors[leader[name]]) for name in true}
            )


def with_wrong_parameters(case: Case, spread: float, exact: Collection[str], seed: int) -> Case:
    """Each parameter times 1 + a Gaussian error of this standard deviation, but for those that stay `exact`."""
    known, exact = parameter_names(case.devices), [name.lower() for name in exact]
    for name in (name for name in exact if name not in known):
        raise InputError(f"exact: there is no parameter '{name}'. {suggest(name, known.values())}")

    def wrong(device: Device) -> Device:
        if device.declared is None or not case.has_rotor[device.generator]:
            return device
        random = stream(seed, "assumed", case.generators[device.generator], device.role)
        return _wrong(device, device.declared, spread, exact, random)

    with at("parameter_error"):
        case.require_declared("drawing wrong parameters")
    return replace(case, devices=tuple(map(wrong, case.devices)))
