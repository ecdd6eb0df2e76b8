"""Branches and generators that are out of service from before the start."""

from __future__ import annotations

import re
from collections.abc import Sequence
from dataclasses import replace
from typing import Any

import numpy as np

from cosim.common.types import Array
from cosim.errors import InputError, at, listing, suggest
from cosim.grid.equipment.attaching import with_attached
from cosim.grid.equipment.case import Case
from cosim.grid.equipment.inventory import Outage, alike
from cosim.grid.network.branches import BASE_MVA, Network
from cosim.grid.network.loads import by_parts
from cosim.grid.network.powerflow import PQ, SLACK

_ROUNDING = 1e-9
_BRANCH = re.compile(r"(?:line)?\s*(\d+\s*[-–]\s*\d+)(?:_(\d{1,6}))?")


def netted_buses(case: Case) -> Array:
    """The indices of those that generate, and have no unit with a model."""
    schedule = case.schedule
    generates = (schedule.kind != PQ) | (schedule.generation != 0)
    return np.setdiff1d(np.flatnonzero(generates), case.plant_bus)


def branch_called(network: Network, name: str) -> int | None:
    """Of a name like 15-16 or 7-8_2. None if it is no such name."""
    match = _BRANCH.fullmatch(name.strip().lower())
    return network.branch_index(match[1], int(match[2] or 1)) if match else None


def _without_branches(case: Case, branches: list[int]) -> Case:
    network = case.network
    closed = network.closed & ~np.isin(np.arange(len(network.closed)), branches)
    before, after = network.islands(), network.islands(closed)
    if after.max() > before.max():
        sizes = np.bincount(after)
        parts = next(own for k in range(before.max() + 1) if len(own := np.unique(after[before == k])) > 1)
        island = after == parts[sizes[parts].argmin()]
        units = np.array(case.generators, str)[island[case.generator_bus]].tolist()
        load = case.schedule.load[island].real.sum() * BASE_MVA
        held = listing([*units[:6], *[f"{load:,.0f} MW of load"] * bool(load)])
        raise InputError(
            f"the grid splits without {listing(network.branch_names[k][0] for k in branches)}. The island is "
            f"bus{'es' * bool(island.sum() > 1)} {listing(case.buses[island], most=12)}"
            + f", with {held}" * bool(units or load)
            + ". Keep a path to it"
            + (f', or take out "{units[0]}" in its place.' if len(units) == 1 and not load else ".")
        )
    return alike(case, network=network.switched(closed))


def _renormalised(shares: Array, gone: complex) -> Array:
    """Shares of what is left of a bus's generation, by P and by Q."""
    left = np.array([1 - gone.real, 1 - gone.imag])
    return by_parts(shares, complex(*np.divide(1, left, out=np.zeros(2), where=np.abs(left) > _ROUNDING)))


def _without_unit(case: Case, unit: int) -> Case:
    """The others at its bus keep their outputs."""
    bus, kept = int(case.plant_bus[unit]), np.arange(len(case.rating)) != unit
    offset = np.zeros(len(kept), complex) if case.offset is None else case.offset.copy()
    share, total, gone = case.share.copy(), case.schedule.generation[bus], complex(case.share[unit])
    outputs, beside = by_parts(share, total) + offset, kept & (case.plant_bus == bus)
    left, share[beside] = total - outputs[unit], _renormalised(share[beside], gone)
    for part in (share.real, share.imag):
        if beside.any() and not part[beside].any():
            part[beside] = case.rating[beside] / case.rating[beside].sum()
    offset[beside] = outputs[beside] - by_parts(share[beside], left)
    attached = [
        replace(
            d,
            site=replace(
                d.site, generation_share=complex(_renormalised(np.array(d.site.generation_share), gone))
            ),
        )
        if d.site and d.site.generation_share and d.site.bus == case.buses[bus]
        else d
        for d in case.attached
    ]
    schedule, limits = case.schedule, case.schedule.reactive_range
    if limits is not None and case.reactive_range is not None:
        limits, own = limits.copy(), case.reactive_range
        with np.errstate(invalid="ignore"):
            limits[bus] = np.where(np.isfinite(own[unit]), limits[bus] - own[unit], own[beside].sum(axis=0))
    generation = np.where(np.arange(len(case.buses)) == bus, left, schedule.generation)
    numbers = [int(name.partition("_")[2] or 1) for name in case.generators]
    smaller = replace(
        case,
        schedule=replace(schedule, generation=generation, reactive_range=limits),
        generator_bus=case.generator_bus[kept],
        share=share[kept],
        offset=offset[kept] if offset.any() else None,
        rating=case.rating[kept],
        reactive_range=None if case.reactive_range is None else case.reactive_range[kept],
        high_side=None if case.high_side is None else case.high_side[kept],
        unit_numbers=tuple(np.array(numbers)[kept].tolist()),
        devices=tuple(
            replace(d, generator=d.generator - (d.generator > unit))
            for d in case.devices
            if d.generator != unit
        ),
    )
    smaller = with_attached(smaller, attached)
    is_last = not beside.any() and abs(1 + 1j - gone) < _ROUNDING
    return _without_generation(smaller, bus) if is_last else smaller


def _without_generation(case: Case, bus: int) -> Case:
    """If it was the slack, the largest plant of its island takes over."""
    schedule, notes = case.schedule, case.notes
    kind, generation, voltage = schedule.kind.copy(), schedule.generation.copy(), schedule.voltage.copy()
    kind[bus], generation[bus] = PQ, 0
    islands = case.network.islands()
    if not (kind[islands == islands[bus]] == SLACK).any():
        size = np.bincount(case.plant_bus, case.rating + 1e9 * case.infinite, len(kind)) + 1e-6 * abs(
            generation
        )
        if not (candidates := np.flatnonzero((islands == islands[bus]) & (kind != PQ))).size:
            raise InputError("no generator would be left to hold the voltage.")
        kind[slack := candidates[size[candidates].argmax()]] = SLACK
        notes += (
            f"The slack's generator is out, so bus {case.buses[slack]}, the largest plant, is the slack.",
        )
    return replace(
        case, schedule=replace(schedule, kind=kind, generation=generation, voltage=voltage), notes=notes
    )


def _without_generator(case: Case, name: str) -> Case:
    netted = {f"gen{case.buses[bus]}": int(bus) for bus in netted_buses(case)}
    if name in case.generators:
        unit = case.generators.index(name)
        outage = Outage(name, int(case.plant_bus[unit]), int(case.generator_bus[unit]))
        case = _without_unit(case, unit)
    elif name in netted:
        outage, case = Outage(name, netted[name], netted[name]), _without_generation(case, netted[name])
    else:
        hint = suggest(name, [*case.generators, *netted]) if name.startswith("gen") else ""
        raise InputError(
            f"{case.name} has no '{name:.40}'. "
            + (hint or 'Name a branch like "15-16" or a generator like "gen34".')
        )
    return replace(case, outages=(*case.outages, outage))


def names_of(outages: Any) -> list[str]:
    """From a list, or from text with commas."""
    names = [outages] if isinstance(outages, str) else outages
    if not isinstance(names, list | tuple | np.ndarray) or not all(isinstance(name, str) for name in names):
        raise InputError(f'a list of names is needed, like ["15-16", "gen34"], not {outages!r:.60}.')
    return [name for text in names for name in map(str.strip, text.lower().split(",")) if name]


def with_outages(case: Case, outages: Sequence[str] | str) -> Case:
    """The slack takes up a generator's power. What is out already stays so."""
    if isinstance(outages, tuple) and not outages:
        return case
    with at("outages"):
        network, branches = case.network, list[int]()
        for name in names_of(outages):
            if (branch := branch_called(network, name)) is not None:
                branches += [branch] * (branch not in branches)
            elif name not in (outage.name for outage in case.outages):
                case = _without_generator(case, name)
        names = {branch: network.branch_names[branch][0] for branch in branches}
        idle = [n for k, n in names.items() if not network.closed[k] and Outage(n) not in case.outages]
        if opened := [branch for branch in branches if network.closed[branch]]:
            case = _without_branches(case, opened)
            case = alike(case, outages=(*case.outages, *(Outage(names[branch]) for branch in opened)))
    note = f"Line {listing(idle)} is open in the case already, so its outage has no effect."
    return replace(case, notes=(*case.notes, note)) if idle else case
