"""From a Case to an initialised ANDES System.

Devices are numbered by their position in the case: bus 0, generator 0, branch 0 and so on.
"""

from __future__ import annotations

import re
from collections.abc import Sequence
from pathlib import Path
from typing import Any

import numpy as np
from andes.core.discrete import Limiter

from cosim.devices.fleet import Device
from cosim.devices.library import Model, andes_classes, library, listed, read_module
from cosim.devices.roles import LIMITER, MACHINE, ROLES, STABILISER, wire
from cosim.devices.stiffness import decay_rates
from cosim.errors import InputError, at, listing, suggest
from cosim.grid.equipment.case import Case
from cosim.grid.equipment.start import by_model, measured_buses, start_fleet
from cosim.grid.network.branches import Network
from cosim.grid.network.loads import are_impedances
from cosim.grid.network.powerflow import SLACK
from cosim.plant.andes.declared import GROUPS, SHOWN_PARAMETERS, Declared, andes_class, class_name, meter
from cosim.plant.andes.injecting import Injectors, VoltageLoads, add_injectors, add_loads, injector_class
from cosim.plant.andes.integration import cure
from cosim.plant.andes.system import captured_log, models_of, new_system, set_up, start_dynamics

STEP = 0.005  # s; ANDES's default of 1/30 s errs by more than a PMU does
TOLERANCE = 1e-6
_NO_POWER = 1e-4  # pu


def _add_network(system: Any, case: Case) -> None:
    """The plant sets each bus's Shunt, which holds faults and all that a Line cannot.

    A Line uses its first end's shunt at both ends, so it is given only the symmetric part.
    """
    network, start = case.network, case.initial
    load = start.load_admittance.conj() * np.abs(start.voltage) ** 2
    shunt = bus_shunts(network, network, network.closed)
    for bus, voltage in enumerate(start.voltage):
        level = {"Vn": network.base_kv[bus]}
        system.add("Bus", idx=bus, name=str(case.buses[bus]), v0=abs(voltage), a0=np.angle(voltage), **level)
        system.add("Shunt", idx=bus, bus=bus, g=shunt[bus].real, b=shunt[bus].imag, **level)
        system.add("PQ", idx=bus, bus=bus, p0=load[bus].real, q0=load[bus].imag, vmin=0.01, vmax=9, **level)
    for k, (first, second) in enumerate(zip(network.start.tolist(), network.end.tolist(), strict=True)):
        ends = {"bus1": first, "bus2": second, "Vn1": network.base_kv[first], "Vn2": network.base_kv[second]}
        z, charging, tap = network.impedance[k], 2 * network.end_shunt[k], network.tap[k]
        # ANDES adds 1e-8 to r and x.
        series = {"r": z.real - 1e-8, "x": z.imag - 1e-8, "g": charging.real, "b": charging.imag}
        system.add("Line", idx=k, tap=abs(tap), phi=np.angle(tap), fn=case.frequency, **ends, **series)


def bus_shunts(built: Network, present: Network, closed: Any) -> Any:
    """The Lines have the shunts with which they were `built`."""
    shunt = present.shunt.astype(complex)
    np.add.at(
        shunt, present.start, closed * (present.start_shunt - built.end_shunt) / np.abs(present.tap) ** 2
    )
    np.add.at(shunt, present.end, closed * (present.end_shunt - built.end_shunt))
    return shunt


def _slacks(case: Case) -> list[int]:
    """A Slack that no unit replaces would stay as an infinite bus. Any unit's bus can stand in for it."""
    islands, slacks = case.network.islands(), []
    for bus in np.flatnonzero(case.schedule.kind == SLACK).tolist():
        near = case.generator_bus[islands[case.generator_bus] == islands[bus]].tolist()
        slacks.append(bus if bus in near or not near else near[0])
    return slacks


def _add_static_generators(system: Any, case: Case) -> None:
    start, slacks = case.initial, _slacks(case)
    total = np.zeros(len(case.buses), complex)
    np.add.at(total, case.generator_bus, start.power)
    for bus in np.union1d(case.generator_bus, slacks).tolist():
        static = {"idx": bus, "bus": bus, "Vn": case.network.base_kv[bus], "v0": abs(start.voltage[bus])}
        static |= {"p0": total[bus].real, "q0": total[bus].imag}
        if bus in slacks:
            system.add("Slack", a0=np.angle(start.voltage[bus]), **static)
        else:
            system.add("PV", **static)


def _connection(case: Case, unit: int) -> dict[str, Any]:
    bus = int(case.generator_bus[unit])
    place = {
        "idx": unit,
        "name": case.generators[unit],
        "bus": bus,
        "gen": bus,
        "Vn": case.network.base_kv[bus],
    }
    power, total = case.initial.power[unit], _total(case, bus)
    split = {"gammap": power.real / (total.real or 1), "gammaq": power.imag / (total.imag or 1)}
    return {**place, **split, "fn": case.frequency}


def _total(case: Case, bus: int) -> complex:
    """The units' output at a bus, with 0 for a part that is too small to divide by."""
    total = case.initial.power[case.generator_bus == bus].sum()
    return complex(*(part if abs(part) > _NO_POWER else 0.0 for part in (total.real, total.imag)))


def _part_opposed_units(system: Any, case: Case) -> None:
    """A machine starts at a multiple of its bus's output. Where that is nothing, the multiple is of 1 pu."""
    for bus in np.unique(case.generator_bus).tolist():
        total, static = _total(case, bus), system.StaticGen.idx2model(bus)
        for output, part in ((static.p0, total.real), (static.p, total.real), (static.q, total.imag)):
            if not part:
                output.v[static.idx2uid(bus)] = 1.0
    system.PFlow.y_sol = system.dae.y.copy()  # the dynamics start from this


def _links(case: Case, device: Device) -> dict[str, Any]:
    unit = device.generator
    if device.role == MACHINE:
        return _connection(case, unit)
    return {"idx": unit, "name": case.generators[unit], "syn": unit} | (
        {"avr": unit} if device.role in (STABILISER, LIMITER) else {}
    )


def _add_declared(system: Any, case: Case, model: Model, devices: list[Device]) -> None:
    target = system.models[class_name(model)]
    named = {
        meter(wire(f"{name}.real")): name for name, parameter in model.parameters.items() if parameter.is_bus
    }
    with at(case.name, ", "):
        buses = {key: measured_buses(case, devices, named[key]).tolist() for key in target.equations.sensors}
    for position, device in enumerate(devices):
        if model.role == MACHINE:
            given, record = device.parameters, case.machines[device.generator]
            own = {
                "Sn": device.mva,
                "M": 2 * given["H"],
                "D": given["D"],
                "xd1": given["xd1"],
                "xl": given.get("xl", 0.0),
            }
            own |= {name: record[name] for name in SHOWN_PARAMETERS}
        else:
            own = {key: indices[position] for key, indices in buses.items()}
            own["bus"] = int(case.generator_bus[device.generator])
        system.add(class_name(model), _links(case, device) | own)

    def start(wires: dict[str, Any]) -> Any:
        with at(case.name, ", "):
            return start_fleet(case, model, devices, wires, system.Bus.v.v * np.exp(1j * system.Bus.a.v))

    target.start = start


def _add_plain(system: Any, case: Case, device: Device) -> list[str]:
    """Returns notes."""
    group = system.groups[GROUPS[device.role]].models
    if device.model not in group:
        choices = [*(name for name, model in library().items() if model.role == device.role), *group]
        choices = [name for name in choices if not name.startswith("cosim_")]
        raise InputError(
            f"{case.name}, {case.generators[device.generator]}: there is no {device.role} model '{device.model}'. "
            f"{suggest(device.model, choices)} "
            "A model of your own is loaded with --models FILE, or models=[FILE] in Python."
        )
    known = group[device.model].params
    # Tables ignore letter case, and hold the columns of other rows' models too.
    names = {name.lower(): name for name in known}
    given = {
        key if key in known else names.get(key.lower()): value for key, value in device.parameters.items()
    }
    links = {key: value for key, value in _links(case, device).items() if key in known}
    system.add(device.model, {key: value for key, value in given.items() if key} | links)
    notes = [f"{device.model} is a plain ANDES model. It runs as written, and we have not checked it."]
    if unused := [key for key in device.parameters if key.lower() not in names]:
        notes.append(f"{device.model} has no parameter {listing(unused, 'or')}; those values were not used.")
    return notes


def _restless(system: Any, case: Case) -> InputError:
    """Name the device whose equations are furthest from balance. Only a plain one can get this far."""
    dae, worst = system.dae, (0.0, "", 0, "", "")
    for name, model in system.exist.tds.items():
        if model.group in GROUPS.values():
            for key, variable in model.cache.vars_int.items():
                errors = np.abs(np.nan_to_num(getattr(dae, variable.e_code)[variable.a], nan=np.inf))
                worst = max(worst, (errors.max(), name, int(errors.argmax()), key, variable.e_str or ""))
    size, name, position, key, equation = worst
    if size < TOLERANCE:
        return InputError(
            f"{case.name}: the machines' starting powers do not balance the network. Check their models."
        )
    model, words = system.models[name], set(re.findall(r"\w+", equation))
    limiters = [
        part for part in model.discrete.values() if isinstance(part, Limiter) and not part.zi[position]
    ]
    words |= {bound.name for limiter in limiters for bound in (limiter.lower, limiter.upper)}
    involved = {p: v for p, v in model.num_params.items() if p in words and p != "u"} or model.num_params
    values = listing(
        (f"{p} = {(v.v if v.vin is None else v.vin)[position]:g}" for p, v in involved.items() if p != "u"),
        most=12,
    )
    return InputError(
        f"{case.name}, {case.titles[model.idx.v[position]]}, {name.removeprefix('cosim_')} cannot start: "
        f"'{key}' cannot rest at this operating point with {values}."
    )


def _moved_limits(system: Any) -> tuple[str, ...]:
    """ANDES widens a limit that excludes the starting point, and says so only in its debug log."""
    notes = []
    for name, model in system.exist.tds.items():
        for limiter in model.discrete.values():
            if isinstance(limiter, Limiter) and name != "PQ":
                for mask, bound in ((limiter.mask_upper, limiter.upper), (limiter.mask_lower, limiter.lower)):
                    if mask is not None and mask.any():
                        units = listing(np.array(model.name.v)[mask])
                        notes.append(
                            f"{name} of {units} starts outside {bound.name}, so the limit was widened."
                        )
    return tuple(notes)


def build(case: Case, model_files: Sequence[str | Path]) -> tuple[Any, tuple[str, ...]]:
    """The System at rest, with every branch's data in place, and notes for the user."""
    with captured_log() as log:
        declared = by_model(device for device in case.devices if device.role in ROLES)
        banks = case.initial.injectors
        injecting = [
            *(injector_class(bank.models) for bank in banks),
            *[VoltageLoads] * (not are_impedances(case.loads)),
        ]
        plain = [cls for file in listed(model_files) for cls in andes_classes(read_module(file))]
        system = new_system(case.frequency, [*map(andes_class, declared), *injecting, *plain])
        _add_network(system, case)
        _add_static_generators(system, case)
        for model, devices in declared.items():
            _add_declared(system, case, model, devices)
        for bank in banks:
            add_injectors(system, case, bank)
        if VoltageLoads in injecting:
            add_loads(system, case)
        notes = [
            note
            for device in case.devices
            if not device.declared
            for note in _add_plain(system, case, device)
        ]

        def require(success: Any, stage: str) -> None:
            if not success:
                raise InputError(f"{case.name}: ANDES could not {stage}.\n" + "\n".join(log)[-2000:])

        require(set_up(system), "set the case up")
        system.BusFreq.fn.v[:] = case.frequency  # ANDES gives stabilisers 60 Hz meters
        # A Line built open loses its admittance for good, so it is opened through its live status.
        system.Line.ue.v[:] = case.network.closed
        system.PFlow.config.tol = max(1e-10, 1e-14 / np.abs(case.network.impedance).min(initial=1.0))
        system.PFlow.config.report = 0
        require(system.PFlow.run(), "solve the power flow")
        solved = system.Bus.v.v * np.exp(1j * system.Bus.a.v)
        require(np.abs(solved - case.initial.voltage).max() < 1e-6, "reproduce the case's power flow")
        _part_opposed_units(system, case)
        # The shunts and loads that have a model now draw their own part.
        static = (case.initial.own_load + case.initial.netted).conj() * np.abs(case.initial.voltage) ** 2
        system.PQ.p0.v[:], system.PQ.q0.v[:] = static.real, static.imag
        config = system.TDS.config
        config.tol, config.tstep = TOLERANCE, STEP
        config.criteria, config.save_every, config.no_tqdm = 0, 0, 1
        start_dynamics(system, case.network.closed)
        if not system.TDS.test_ok:
            raise _restless(system, case)
    decays = np.zeros(system.dae.n)
    rates = [(part, decay_rates(part.fleet)) for part in models_of(system, Declared)]
    for part, own in (*rates, *((part, part.bank.decay_rates) for part in models_of(system, Injectors))):
        decays[np.array([state.a for state in part.states.values()], int).T] = STEP * own
    cure(system, decays)
    if any(device.role == MACHINE and not device.declared for device in case.devices):
        notes += [note for model in models_of(system, Declared) for note in model.fleet.notes]
    return system, (*dict.fromkeys(notes), *_moved_limits(system))
