"""From a Draft to a Case, with a note for everything that is left out or changed."""

from __future__ import annotations

from collections import defaultdict
from dataclasses import replace

import numpy as np

from cosim.common.types import Array
from cosim.devices.fleet import Device, Site
from cosim.devices.roles import MACHINE, SHUNT
from cosim.errors import InputError, listing
from cosim.grid.equipment.attaching import with_attached
from cosim.grid.equipment.case import Case
from cosim.grid.equipment.standard_units import infinite_bus
from cosim.grid.network import powerflow
from cosim.grid.network.branches import BASE_MVA, Network
from cosim.grid.network.powerflow import SLACK
from cosim.reading.cases.draft import JUMPER, NO_IMPEDANCE, Branch, Bus, Draft, Unit
from cosim.reading.cases.network_tables import joins_two_levels
from cosim.reading.cases.schedule import choose_slacks, schedule_of, settled, unit_parts, unmet_setpoints
from cosim.reading.cases.stored import agrees, differences
from cosim.reading.cases.unit_links import MAX_MACHINES
from cosim.reading.cases.units import unit_devices

_STIFFEST_SOURCE = 1e-5  # pu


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
        rating=np.array([branch.rating / BASE_MVA if branch.rating > 0 else np.nan for branch in branches]),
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
        load = sum(draft.buses[number].load.real for number in dead) * BASE_MVA
        draft.notes.append(
            f"Bus {listing(dead)} is out of service or cut off, and is left out with all on it"
            f"{f' ({load:,.1f} MW of load)' if load else ''}."
        )
    return live


def _add_terminals(draft: Draft, units: list[Unit]) -> list[int]:
    """The bus of each unit's terminals. A unit with a step-up transformer of its own gets a new one."""
    terminals, added = [], []
    for unit in units:
        terminals.append(draft.highest_bus + 1 if unit.step_up else unit.bus)
        if unit.step_up:
            impedance, tap = unit.step_up
            draft.add_bus(terminals[-1], Bus(1.0, draft.buses[unit.bus].voltage / tap))
            draft.add_branch(Branch(unit.bus, terminals[-1], impedance, tap=tap, transformer=True))
            added.append(f"{terminals[-1]} (unit '{unit.label}' at bus {unit.bus})")
    if added:
        draft.notes.append(
            "The step-up transformer in a generator's record becomes a branch, with the unit's terminals "
            f"at the new bus {listing(added, most=10)}."
        )
    return terminals


def _solved(case: Case, draft: Draft, index: dict[int, int]) -> Case:
    """With notes on how its power flow compares with the file's."""
    try:
        voltage = powerflow.remembered[False](case.network, case.schedule)[0]
        if not agrees(draft, index, voltage):
            case = replace(case, schedule=settled(draft, index, case.network, case.schedule))
            voltage = powerflow.remembered[False](case.network, case.schedule)[0]
    except InputError:  # placement needs no solution, and whatever does will raise this again
        return case
    draft.notes += [*unmet_setpoints(draft, index, voltage), *differences(draft, list(index), voltage)]
    return case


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


def _refuse_or_note(draft: Draft, skip_unsupported: bool) -> None:
    counts = {model: f"{count} {model}" for model, count in draft.unsupported.items()}
    if counts and not skip_unsupported:
        raise InputError(
            f"these models cannot be simulated: {listing(counts.values(), most=200)}. "
            + "".join(f"{model} {_NEAREST[model]}. " for model in counts if model in _NEAREST)
            + "Replace them, or set skip_unsupported = true to go on without them."
        )
    if counts:
        sizes = [f"{model} {power * BASE_MVA:,.1f} MW" for model, power in draft.unsupported_power.items()]
        draft.notes.append(
            f"Left out, because they cannot be simulated: {listing(counts.values(), most=200)}."
            + f" The power that they carry or control: {listing(sizes, most=200)}." * bool(sizes)
        )


def assemble(name: str, draft: Draft, skip_unsupported: bool) -> Case:
    _refuse_or_note(draft, skip_unsupported)
    live = _live_buses(draft)
    draft.units = [unit for unit in draft.units if unit.bus in live]
    units = [unit for unit in draft.units if unit.is_dynamic]
    if len(units) > MAX_MACHINES:
        raise InputError(
            f"there are {len(units)} machines, over the limit of {MAX_MACHINES}. Reduce the grid."
        )
    terminals = _add_terminals(draft, units)
    index = {number: k for k, number in enumerate(dict.fromkeys((*live, *terminals)))}
    network = _network(name, draft, index)
    choose_slacks(draft, index, network.islands())
    shunts = [unit for unit in draft.units if SHUNT in unit.models]
    netted = [u for u in draft.units if not u.is_dynamic and (SHUNT not in u.models or u.power.real)]
    if units and netted:
        draft.notes.append(
            f"Generators with no machine model ({len(netted)}, {sum(u.power.real for u in netted) * BASE_MVA:.0f} MW) "
            f"are netted against the load as constant impedances, "
            f"at bus {listing(dict.fromkeys(u.bus for u in netted))}."
        )
    devices = [
        device for position, unit in enumerate(units) for device in _devices(unit, position, draft.notes)
    ]
    share, offset = unit_parts(draft, units)
    case = Case(
        network,
        schedule_of(draft, index),
        draft.frequency,
        np.array([index[number] for number in terminals], int),
        share,
        np.array([unit.mva / BASE_MVA for unit in units]),
        tuple(devices),
        reactive_range=np.array([unit.reactive_range for unit in units]).reshape(-1, 2),
        offset=offset if offset.any() else None,
        high_side=np.array([index[u.bus] for u in units]) if any(u.step_up for u in units) else None,
    )
    attached = [device for device in draft.attached if device.site and device.site.bus in live]
    for unit, part, beyond in zip(shunts, *unit_parts(draft, shunts), strict=True):
        site = Site(unit.bus, generation_share=1j * part.imag, offset=1j * beyond.imag)
        attached.append(replace(unit.models[SHUNT], site=site))
    case = with_attached(case, attached) if attached else case
    case = _solved(case, draft, index) if draft.solved else case
    return replace(case, notes=tuple(dict.fromkeys(draft.notes)))
