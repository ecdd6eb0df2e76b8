"""From a Draft to a Case, with a note for everything that is left out or changed."""

from __future__ import annotations

from collections import defaultdict
from dataclasses import replace

import numpy as np

from cosim.common.types import Array
from cosim.devices.fleet import Device
from cosim.devices.roles import MACHINE
from cosim.errors import InputError, listing
from cosim.grid.case import Case
from cosim.grid.network import BASE_MVA, Network
from cosim.grid.powerflow import PQ, SLACK, Schedule
from cosim.grid.standard_units import infinite_bus
from cosim.reading.cases.draft import JUMPER, NO_IMPEDANCE, Branch, Draft, Unit
from cosim.reading.cases.network_tables import joins_two_levels
from cosim.reading.cases.ties import join_tied_buses
from cosim.reading.cases.unit_links import MAX_MACHINES
from cosim.reading.cases.units import unit_devices

_STIFFEST_SOURCE = 1e-5  # pu
_SAME_MAGNITUDE, _SAME_ANGLE = 1e-3, 0.1  # pu and degrees


def _circuits(branches: list[Branch]) -> Array:
    """The file's own numbers where they tell parallel branches apart, or else 1, 2, ... in its order."""
    parallel, circuits = defaultdict(list), np.ones(len(branches), int)
    for k, branch in enumerate(branches):
        parallel[frozenset((branch.start, branch.end))].append(k)
    for group in (group for group in parallel.values() if len(group) > 1):
        own = [int(label) if (label := branches[k].label[:6]).isdecimal() else 0 for k in group]
        usable = all(own) and len(set(own)) == len(own)
        circuits[group] = own if usable else range(1, len(group) + 1)
    return circuits


def _is_transformer(draft: Draft, branch: Branch) -> bool:
    levels = (draft.buses[number].base_kv for number in (branch.start, branch.end))
    return joins_two_levels(*levels) if branch.transformer is None else branch.transformer


def _network(name: str, draft: Draft, index: dict[int, int]) -> Network:
    buses = [draft.buses[number] for number in index]
    branches = [branch for branch in draft.branches if branch.start in index and branch.end in index]
    if not branches:
        raise InputError("no branch joins two buses in service. Check that it is the right file.")
    if jumpers := [
        f"{branch.start}-{branch.end}" for branch in branches if abs(branch.impedance) < NO_IMPEDANCE
    ]:
        draft.notes.append(f"Branch {listing(jumpers)} has no impedance, and was given {JUMPER.imag:g} pu.")
    return Network(
        name=name,
        buses=np.array(list(index)),
        base_kv=np.array([bus.base_kv if bus.base_kv > 0 else 1.0 for bus in buses]),
        shunt=np.array([bus.shunt for bus in buses], complex),
        start=np.array([index[branch.start] for branch in branches]),
        end=np.array([index[branch.end] for branch in branches]),
        circuit=_circuits(branches),
        impedance=np.array(
            [b.impedance if abs(b.impedance) >= NO_IMPEDANCE else JUMPER for b in branches], complex
        ),
        start_shunt=np.array([branch.start_shunt for branch in branches], complex),
        end_shunt=np.array([branch.end_shunt for branch in branches], complex),
        tap=np.array([branch.tap for branch in branches], complex),
        closed=np.array([branch.closed for branch in branches], bool),
        transformer=np.array([_is_transformer(draft, branch) for branch in branches], bool),
    )


def _live_buses(draft: Draft) -> dict[int, int]:
    """The position of each bus that is in service and has a path to a generator or the slack."""
    index = {number: k for k, number in enumerate(n for n, bus in draft.buses.items() if bus.in_service)}
    islands = _network("", draft, index).islands()
    sources = [unit.bus for unit in draft.units] + [n for n in index if draft.buses[n].kind == SLACK]
    fed = {islands[index[number]] for number in sources if number in index}
    if not fed:  # the topology still serves for placement
        draft.notes.append("There is no slack bus and no generator in service, so there is no power flow.")
        fed = set(islands)
    live = {number: k for k, number in enumerate(n for n in index if islands[index[n]] in fed)}
    if dead := [number for number in draft.buses if number not in live]:
        draft.notes.append(
            f"Bus {listing(dead)} is out of service or cut off, and is left out with all on it."
        )
    return live


def _schedule(draft: Draft, index: dict[int, int]) -> Schedule:
    buses, generation = [draft.buses[number] for number in index], np.zeros(len(index), complex)
    reactive = np.zeros((len(index), 2))
    for unit in draft.units:
        generation[index[unit.bus]] += unit.power
        reactive[index[unit.bus]] += unit.reactive_range
    kind = np.array([bus.kind if bus.held or bus.kind == SLACK else PQ for bus in buses])
    stored = np.array([bus.voltage for bus in buses])
    held = np.where(kind == PQ, np.abs(stored), [bus.held or abs(bus.voltage) for bus in buses])
    schedule = Schedule(
        kind,
        held * np.exp(1j * np.angle(stored)),
        np.array([bus.load for bus in buses]),
        generation,
        reactive,
    )
    join_tied_buses(schedule, draft, index)
    return schedule


def _share(unit: Unit, peers: list[Unit]) -> complex:
    """As in the file, or by rating where the outputs at a bus add up to next to nothing."""
    total, by_rating = sum(peer.power for peer in peers), unit.mva / sum(peer.mva for peer in peers)
    active = unit.power.real / total.real if abs(total.real) > 1e-6 else by_rating
    # The reactive total is solved again, and shares of opposite sign would magnify any change in it.
    telling = abs(total.imag) > max(1e-6, 0.2 * sum(abs(peer.power.imag) for peer in peers))
    return complex(active, unit.power.imag / total.imag if telling else by_rating)


def _compare(case: Case, draft: Draft) -> list[str]:
    stored = np.array([draft.buses[number].voltage for number in case.buses.tolist()])
    try:
        solved = case.initial.voltage
    except InputError:  # placement needs no solution, and whatever does will raise this again
        return []
    magnitude, angle = np.abs(np.abs(solved) - np.abs(stored)), np.abs(np.angle(solved / stored, deg=True))
    if magnitude.max() <= _SAME_MAGNITUDE and angle.max() <= _SAME_ANGLE:
        return []
    return [
        f"The power flow differs from the voltages stored in the file by up to {magnitude.max():.4f} pu "
        f"(bus {case.buses[magnitude.argmax()]}) and {angle.max():.2f}° (bus {case.buses[angle.argmax()]}). "
        "Generators may be at reactive limits, taps and switched shunts do not move, or the file was not solved."
    ]


def _devices(unit: Unit, position: int, notes: list[str]) -> list[Device]:
    models, size = dict(unit.models), unit.mva / BASE_MVA
    given = models[MACHINE].parameters if MACHINE in models else {}
    if given.get("H") == 0:
        notes.append(f"The GENCLS at bus {unit.bus} has H = 0, so it is an infinite bus, with no controls.")
        models[MACHINE] = infinite_bus(
            position, given["ra"] / size, max(given["xd1"] / size, _STIFFEST_SOURCE)
        )
    return unit_devices(models.values(), position, unit.mva, f"the generator at bus {unit.bus}", notes)


_NEAREST = {
    "EXDC1": "is close to IEEEX1",
    "WSIEG1": "is IEEEG1, which takes its first 22 values, with dead bands and a valve curve",
    "GENTPF": "is a round rotor, as GENROU is, with other saturation",
    "GENTPJ": "is a round rotor, as GENROU is, with other saturation",
}


def assemble(name: str, draft: Draft, skip_unsupported: bool) -> Case:
    if unsupported := listing((f"{n} {model}" for model, n in draft.unsupported.items()), most=200) * bool(
        draft.unsupported
    ):
        if not skip_unsupported:
            raise InputError(
                f"these models cannot be simulated: {unsupported}. "
                + "".join(f"{model} {_NEAREST[model]}. " for model in draft.unsupported if model in _NEAREST)
                + "Replace them, or set skip_unsupported = true to go on without them."
            )
        draft.notes.append(f"Left out, because they cannot be simulated: {unsupported}.")
    index = _live_buses(draft)
    draft.units = [unit for unit in draft.units if unit.bus in index]
    network, units = _network(name, draft, index), [unit for unit in draft.units if unit.is_dynamic]
    if len(units) > MAX_MACHINES:
        raise InputError(
            f"there are {len(units)} machines, over the limit of {MAX_MACHINES}. Reduce the grid."
        )
    if units and (netted := [unit for unit in draft.units if not unit.is_dynamic]):
        draft.notes.append(
            f"Generators with no machine model ({len(netted)}, {sum(u.power.real for u in netted) * BASE_MVA:.0f} MW) "
            f"are netted against the load as constant impedances, "
            f"at bus {listing(dict.fromkeys(u.bus for u in netted))}."
        )
    devices = [
        device for position, unit in enumerate(units) for device in _devices(unit, position, draft.notes)
    ]
    peers = defaultdict(list)
    for unit in draft.units:
        peers[unit.bus].append(unit)
    shares = np.array([_share(unit, peers[unit.bus]) for unit in units], complex)
    ratings = np.array([unit.mva / BASE_MVA for unit in units])
    places = np.array([index[unit.bus] for unit in units], int)
    case = Case(network, _schedule(draft, index), draft.frequency, places, shares, ratings, tuple(devices))
    case = replace(case, reactive_range=np.array([unit.reactive_range for unit in units]).reshape(-1, 2))
    notes = [*draft.notes, *(_compare(case, draft) if draft.solved else [])]
    return replace(case, notes=tuple(dict.fromkeys(notes)))
