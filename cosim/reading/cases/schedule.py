"""What a file asks of the power flow: its slack, its set-points, and each unit's part of its bus's output."""

from __future__ import annotations

from collections import defaultdict
from dataclasses import replace

import numpy as np

from cosim.common.types import Array
from cosim.devices.roles import MACHINE
from cosim.errors import InputError, listing
from cosim.grid.network import powerflow
from cosim.grid.network.branches import Network
from cosim.grid.network.powerflow import PQ, PV, SLACK, Schedule
from cosim.reading.cases.draft import Draft, Unit
from cosim.reading.cases.stored import SAME_MAGNITUDE
from cosim.reading.cases.ties import join_tied_buses

_SETTLED = 1e-8  # pu
_MOST_ROUNDS = 100


def choose_slacks(draft: Draft, index: dict[int, int], islands: Array) -> None:
    """For each island that has generators and no slack: an infinite bus, or else the largest simulated plant."""
    marked = {islands[k] for number, k in index.items() if draft.buses[number].kind == SLACK}
    merits = defaultdict[int, Array](lambda: np.zeros(3))
    for unit in draft.units:
        is_infinite = MACHINE in unit.models and unit.models[MACHINE].parameters.get("H") == 0
        if islands[index[unit.bus]] not in marked:
            merits[unit.bus] += (is_infinite, unit.mva * unit.is_dynamic, unit.mva)
    chosen: dict[int, int] = {}
    for number in sorted(merits, key=lambda number: tuple(-merits[number])):
        chosen.setdefault(islands[index[number]], number)
    for number in chosen.values():
        bus = draft.buses[number]
        bus.kind, bus.regulated = SLACK, None
        draft.notes.append(
            f"No swing bus is marked{' in its island' * (len(set(islands)) > 1)}, so bus {number} is taken as one: "
            f"it has {'the infinite bus' if merits[number][0] else 'the largest plant'}. "
            "To choose another, give that bus the type 3."
        )
    generating = {unit.bus for unit in draft.units}
    if generating and (idle := [n for n in index if draft.buses[n].kind == SLACK and n not in generating]):
        draft.notes.append(
            f"The swing bus {listing(idle)} has no generator in service. "
            "The power that it gives is netted against the load as a constant impedance."
        )


def schedule_of(draft: Draft, index: dict[int, int]) -> Schedule:
    buses, generation = [draft.buses[number] for number in index], np.zeros(len(index), complex)
    reactive = np.zeros((len(index), 2))
    for unit in draft.units:
        generation[index[unit.bus]] += unit.power
        reactive[index[unit.bus]] += unit.reactive_range
    kind = np.array([bus.kind if bus.held or bus.kind == SLACK else PQ for bus in buses])
    stored = np.array([bus.voltage for bus in buses])
    held = np.where(kind == PQ, np.abs(stored), [bus.held or abs(bus.voltage) for bus in buses])
    load = np.array([bus.load for bus in buses])
    schedule = Schedule(
        kind,
        held * np.exp(1j * np.angle(stored)),
        load,
        generation,
        reactive,
        np.array([b.kind == PV for b in buses]),
    )
    join_tied_buses(schedule, draft, index)
    return schedule


def settled(draft: Draft, index: dict[int, int], network: Network, schedule: Schedule) -> Schedule:
    """For a file that is not solved, since a Schedule knows only local set-points and constant powers.

    Plants that regulate another bus move their own voltages together until that bus is at its set-point, and loads
    that depend on the voltage are sized at the one that results.
    """
    from scipy.optimize import root

    buses = [draft.buses[number] for number in index]
    plants, setpoints = defaultdict[int, list[int]](list), {}
    for k, bus in enumerate(buses):
        target = index.get(bus.regulated[0]) if bus.regulated else None
        if bus.regulated and target is not None and (schedule.kind[k], schedule.kind[target]) == (PV, PQ):
            plants[target].append(k)
            setpoints[target] = bus.regulated[1]
    current, impedance = np.array([(bus.current_load, bus.impedance_load) for bus in buses]).T
    varying, stored = np.flatnonzero((current != 0) | (impedance != 0)), np.abs([b.voltage for b in buses])
    if not plants and not varying.size:
        return schedule
    watched, wanted = [*plants, *varying], np.array(list(setpoints.values()))

    def changed(unknown: Array) -> Schedule:
        """By a rise of each group of plants, and a rise of the voltage at which each load is sized."""
        size, sized_at = np.abs(schedule.voltage), stored.copy()
        for group, rise in zip(plants.values(), unknown, strict=False):
            size[group] += rise
        sized_at[varying] += unknown[len(plants) :]
        load = schedule.load + current * (sized_at - stored) + impedance * (sized_at**2 - stored**2)
        return replace(schedule, voltage=size * np.exp(1j * np.angle(schedule.voltage)), load=load)

    def error(unknown: Array) -> Array:
        found = np.abs(powerflow.solve(network, changed(unknown))[0][watched])
        return np.concatenate([wanted, stored[varying] + unknown[len(plants) :]]) - found

    # Each error is about as large as the change that removes it, which is where Broyden's method starts.
    options = {"fatol": _SETTLED, "maxiter": _MOST_ROUNDS, "line_search": None, "jac_options": {"alpha": 1.0}}
    signs = np.repeat([1.0, -1.0], [len(plants), len(varying)])
    try:
        found = root(lambda x: signs * error(x), np.zeros(len(watched)), method="broyden1", options=options)
        if found.success:
            return changed(found.x)
    except InputError:  # the power flow failed on the way
        pass
    if varying.size:
        draft.notes.append(
            "Loads that depend on the voltage are sized at the stored one, not at the solved one."
        )
    return schedule


def unmet_setpoints(draft: Draft, index: dict[int, int], voltage: Array) -> list[str]:
    unmet = [
        f"{number} (bus {aim[0]} at {abs(voltage[index[aim[0]]]):.4f} pu, not {aim[1]:.4f})"
        for number in index
        if (aim := draft.buses[number].regulated)
        and aim[0] in index
        and abs(abs(voltage[index[aim[0]]]) - aim[1]) > SAME_MAGNITUDE
    ]
    return [f"The plant at bus {listing(unmet, most=5)} does not meet its set-point at another bus."] * bool(
        unmet
    )


def _parts(outputs: Array, ratings: Array, is_free: Array) -> tuple[Array, Array]:
    """Shares and offsets. Shares of opposite sign would magnify a change in the total, so those go by rating."""
    is_free = is_free | ~is_free.any()
    free = outputs * is_free
    if abs(free.sum()) > 1e-6 and free.min() * free.max() >= 0:
        shares = free / free.sum()
        if is_free.all():
            return shares, np.zeros(len(shares))
    else:
        shares = ratings * is_free / (ratings @ is_free)
    return shares, outputs - shares * outputs.sum()


def unit_parts(draft: Draft, units: list[Unit]) -> tuple[Array, Array]:
    """A Case's `share` and `offset`. They give each unit its output in the file, if its bus's total is as there."""
    plants, parts = defaultdict[int, list[Unit]](list), {}
    for unit in draft.units:
        plants[unit.bus].append(unit)
    for plant in plants.values():
        if len(plant) == 1:
            parts[id(plant[0])] = 1 + 1j, 0j
            continue
        power, ratings = np.array([unit.power for unit in plant]), np.array([unit.mva for unit in plant])
        active = _parts(power.real, ratings, np.ones(len(plant), bool))
        reactive = _parts(power.imag, ratings, np.array([not unit.has_fixed_reactive for unit in plant]))
        shares, offsets = (p + 1j * q for p, q in zip(active, reactive, strict=True))
        parts |= {id(unit): own for unit, own in zip(plant, zip(shares, offsets, strict=True), strict=True)}
    share, offset = np.array([parts[id(unit)] for unit in units], complex).reshape(-1, 2).T
    return share, offset
