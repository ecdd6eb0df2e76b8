"""Two descriptions of one grid, which may list its parts in different orders."""

from __future__ import annotations

from collections.abc import Hashable, Sequence
from dataclasses import replace

import numpy as np

from cosim.common.types import Array
from cosim.errors import InputError, listing
from cosim.grid.equipment.case import Case
from cosim.grid.network.branches import Network
from cosim.grid.network.powerflow import Schedule


def _positions(
    own: Sequence[Hashable], wanted: Sequence[Hashable], part: str, names: tuple[str, str]
) -> Array:
    """Where each of `wanted` is in `own`."""
    for has, lacks, (first, second) in ((wanted, own, names[::-1]), (own, wanted, names)):
        if missing := sorted(set(has) - set(lacks), key=has.index):
            raise InputError(
                f"{names[0]} is another grid than {names[1]}: {first} has {part} {listing(missing, most=5)}, and "
                f"{second} does not. The two must have the same buses, branches and generators."
            )
    position = {key: k for k, key in enumerate(own)}
    return np.array([position[key] for key in wanted], int)


def _branches(network: Network) -> list[str]:
    """Each by its lower bus first."""
    return [min(names, key=lambda name: int(name.partition("-")[0])) for names in network.branch_names]


def _network_like(own: Network, other: Network, buses: Array) -> Network:
    order = _positions(_branches(own), _branches(other), "line", (own.name, other.name))
    tap, impedance, start_shunt, end_shunt = (
        a[order] for a in (own.tap, own.impedance, own.start_shunt, own.end_shunt)
    )
    # Seen from its other end, a branch has the inverse tap, and its impedance is referred through that.
    turned = own.buses[own.start[order]] != other.buses[other.start]
    square = np.where(turned, np.abs(tap) ** 2, 1.0)
    return replace(
        other,
        name=own.name,
        shunt=own.shunt[buses],
        impedance=impedance * square,
        start_shunt=np.where(turned, end_shunt, start_shunt) / square,
        end_shunt=np.where(turned, start_shunt, end_shunt) / square,
        tap=np.where(turned, 1 / tap, tap),
        closed=own.closed[order],
    )


def in_order_of(case: Case, other: Case) -> Case:
    """`case`, with its buses, branches and generators where `other` has them."""
    names = case.name, other.name
    buses = _positions(case.buses.tolist(), other.buses.tolist(), "bus", names)
    units = _positions(case.generators, other.generators, "generator", names)
    if case.frequency != other.frequency:
        raise InputError(
            f"{case.name} runs at {case.frequency:g} Hz, and {other.name} at {other.frequency:g} Hz."
        )
    position = np.argsort(units).tolist()
    return replace(
        case,
        network=_network_like(case.network, other.network, buses),
        schedule=Schedule(
            **{name: values[buses] for name, values in vars(case.schedule).items() if values is not None}
        ),
        generator_bus=other.generator_bus,
        share=case.share[units],
        offset=None if case.offset is None else case.offset[units],
        high_side=other.high_side,
        unit_numbers=other.unit_numbers,
        rating=case.rating[units],
        reactive_range=None if case.reactive_range is None else case.reactive_range[units],
        devices=tuple(replace(device, generator=position[device.generator]) for device in case.devices),
    )
