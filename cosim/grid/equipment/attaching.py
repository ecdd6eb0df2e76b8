"""Putting devices on a case's buses and transformers."""

from __future__ import annotations

from collections.abc import Iterable, Mapping
from dataclasses import replace
from typing import TypeVar

import numpy as np

from cosim.common.types import Array
from cosim.devices.fleet import Device, Site, declared_device
from cosim.devices.library import Model, library
from cosim.devices.parameters import Parameter
from cosim.devices.roles import SYSTEM_MVA, TAP_CHANGER
from cosim.errors import listing
from cosim.grid.equipment.inventory import Equipment
from cosim.grid.network.loads import Loads, shares_of

Grid = TypeVar("Grid", bound=Equipment)
ALL_OF_IT = 1 + 1j  # as a share
_ROUNDING = 1e-9


def with_attached(case: Grid, devices: Iterable[Device]) -> Grid:
    """With these in place of its own."""
    in_order = sorted(devices, key=lambda device: device.role == TAP_CHANGER)
    return replace(
        case, attached=tuple(replace(d, generator=k) for k, d in enumerate(in_order, len(case.rating)))
    )


def typical_device(model: Model, given: Mapping[str, float]) -> tuple[Device, list[str]]:
    """One that is not yet anywhere, and the parameters that it has typical values of."""
    own = {name: p for name, p in model.parameters.items() if not isinstance(p.default, Parameter)}
    typical = {name: p.typical for name, p in own.items() if name not in given and p.typical is not None}
    noted = [name for name, value in typical.items() if own[name].is_used and value != own[name].default]
    return declared_device(model, {**typical, **given}, SYSTEM_MVA), noted


def free_shares(case: Equipment, devices: Iterable[Device]) -> Array:
    """By bus: the share of its load that none of these has taken over. It is 0 where no power is drawn."""
    free = np.full(len(case.buses), ALL_OF_IT)
    for site in (device.site for device in devices if device.site):
        free[case.network.bus_index(site.bus)] -= site.load_share
    return free * ((free.real > _ROUNDING) & (case.schedule.load.real > 0))


def on_loads(case: Equipment, device: Device, shares: Array, from_loads: bool = False) -> list[Device]:
    """A copy at each bus that has a share."""
    sites = (
        Site(int(case.buses[k]), None, complex(shares[k]), from_loads=from_loads)
        for k in np.flatnonzero(shares)
    )
    return [replace(device, site=site) for site in sites]


def with_loads(case: Grid, loads: Loads) -> Grid:
    """Motors, and loads that follow the frequency, are devices. They share what has no model of its own."""
    devices = [device for device in case.attached if not (device.site and device.site.from_loads)]
    if not (loads.motor or loads.frequency) and len(devices) == len(case.attached):
        return replace(case, loads=loads)
    free, (current, power) = free_shares(case, devices), shares_of(loads)
    devices += on_loads(case, typical_device(library()["CIM5BL"], {})[0], free * loads.motor, True)
    if loads.frequency:
        shares = [ALL_OF_IT - current - power, current, power]
        values = {f"a{k}": own for k, own in enumerate([*np.real(shares), *np.imag(shares)], 1)}
        values |= {f"n{k + 1}": 2 - k % 3 for k in range(6)}
        values |= {"a7": loads.frequency, "a8": 0.0, "VLOW": loads.low_voltage}
        devices += on_loads(
            case, typical_device(library()["IEELBL"], values)[0], free * (1 - loads.motor), True
        )
    return with_attached(replace(case, loads=loads), devices)


def load_notes(case: Equipment) -> list[str]:
    sites, loads = [d.site for d in case.at_buses if d.site and d.site.load_share], case.loads
    notes = [f"{loads.motor:.0%} of each load is a CIM5BL motor with typical values."] * bool(loads.motor)
    if loads.frequency and loads.motor == 1:
        notes.append("loads.frequency has no effect, since all of each load is a motor.")
    if (own := dict.fromkeys(site.bus for site in sites if not site.from_loads)) and loads != Loads():
        notes.append(
            f"[loads] is not for the loads that have a model of their own, at bus {listing(own, most=8)}."
        )
    return notes
