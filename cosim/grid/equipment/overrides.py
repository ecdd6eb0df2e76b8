"""Changing a case's parameters without copying its tables."""

from __future__ import annotations

import math
import re
from collections.abc import Container, Sequence
from dataclasses import replace
from fnmatch import translate
from functools import lru_cache
from typing import Annotated, Any

import numpy as np
from pydantic import BeforeValidator

from cosim.common.types import Array
from cosim.devices.fleet import Device
from cosim.errors import InputError, at, listing, suggest
from cosim.grid.equipment.case import Case
from cosim.grid.equipment.inventory import alike
from cosim.grid.equipment.unit_overrides import (
    attached_reached,
    check_changes,
    generators_reached,
    override_devices,
    parameter_names,
    split_owner,
    switch_off,
)
from cosim.grid.network.branches import BASE_MVA
from cosim.grid.network.powerflow import PQ

SWITCHES = ("exciters", "governors", "stabilisers", "classical")
_OF_BUSES = ("load", "p_load_mw", "q_load_mvar", "p_gen_mw", "v_set_pu", "g_shunt_mw", "b_shunt_mvar")
_OF_LINES = ("r_pu", "x_pu", "b_total_pu", "tap")


def flattened(table: dict[str, Any], prefix: str = "") -> dict[str, Any]:
    """TOML reads gen2.H, unquoted, as a table in a table."""
    flat: dict[str, Any] = {}
    for key, value in table.items():
        nested = isinstance(value, dict) and list(value) != ["factor"]
        flat |= flattened(value, f"{prefix}{key}.") if nested else {f"{prefix}{key}": value}
    return flat


def layered(under: dict[str, Any], over: dict[str, Any]) -> dict[str, Any]:
    """A key that both have, in any letter case, keeps its place in the order and takes the value of `over`."""
    over = flattened(over)
    spelt = {key.lower(): key for key in reversed(over)}
    return {spelt.get(key.lower(), key): value for key, value in flattened(under).items()} | over


def _checked(table: Any) -> Any:
    if not isinstance(table, dict):
        return table
    flat = flattened(table)
    for name, value in flat.items():
        number = value["factor"] if isinstance(value, dict) else value
        if name in SWITCHES:
            if not isinstance(value, bool):
                raise InputError(f"{name} should be true or false, not {value!r:.60}.")
        elif (
            isinstance(number, int | float | np.number)
            and not isinstance(number, bool)
            and math.isfinite(number)
        ):
            flat[name] = {"factor": float(number)} if isinstance(value, dict) else float(number)
        else:
            hint = suggest(name, SWITCHES) if isinstance(value, bool) else ""
            raise InputError(
                f"{name} should be a number or {{ factor = number }}, not {value!r:.60}. {hint}".strip()
            )
    return flat


Overrides = Annotated[dict[str, Any], BeforeValidator(_checked)]


def _chosen(pattern: str, *namings: Sequence[str]) -> Array:
    matches = re.compile(translate(pattern or "*")).match
    fits = np.array([any(map(matches, names)) for names in zip(*namings, strict=True)], bool)
    if not fits.any():
        raise InputError(f"nothing is called '{pattern}'. {suggest(pattern, namings[0])}")
    return fits


def _change(values: Array, where: Array, setting: Any, name: str, unit: float = 1.0) -> None:
    """`unit` is the stored size of one of the user's units."""
    values[where] = values[where] * setting["factor"] if isinstance(setting, dict) else setting * unit
    if name in ("v_set_pu", "tap") and (values[where] <= 0).any():
        raise InputError(f"{name} must be above zero.")


@lru_cache(maxsize=1024)
def _buses_called(pattern: str, numbers: bytes) -> Array:
    return np.flatnonzero(
        _chosen(pattern, [f"bus{number}" for number in np.frombuffer(numbers, int).tolist()])
    )


class _Buses:
    """A case's values by bus, while they are being changed."""

    def __init__(self, case: Case) -> None:
        schedule, self._numbers = case.schedule, case.buses.astype(int).tobytes()
        self._load, self._generation, self._shunt = load, generation, shunt = [
            values.astype(complex) for values in (schedule.load, schedule.generation, case.network.shunt)
        ]
        self._size, self._holds = np.abs(schedule.voltage), schedule.kind != PQ
        self._generates = np.bincount(case.plant_bus, minlength=len(load)) > 0
        self._generates[
            [case.unit_bus[d.generator] for d in case.at_buses if d.site and d.site.generation_share]
        ] = True
        parts = load, load.real, load.imag, generation.real, self._size, shunt.real, shunt.imag
        self._parts = dict(zip(_OF_BUSES, parts, strict=True))

    def reached(self, pattern: str, name: str) -> Array:
        where = _buses_called(pattern, self._numbers)
        if name in ("p_gen_mw", "v_set_pu") and not (where := where[self._generates[where]]).size:
            raise InputError(f"{name} is for a bus with a generator.")
        if name == "v_set_pu" and not (where := where[self._holds[where]]).size:
            raise InputError("that bus does not hold its voltage: its Mvar is fixed, or a tied bus holds it.")
        return where

    def having(self, name: str) -> Array:
        """Which have some of it, for a factor to change."""
        return self._parts[name] != 0

    def override(self, pattern: str, name: str, setting: Any) -> None:
        where = self.reached(pattern, name)
        if name == "load" and not isinstance(setting, dict):
            raise InputError("load takes { factor = number }. Give values as p_load_mw and q_load_mvar.")
        _change(self._parts[name], where, setting, name, 1.0 if name == "v_set_pu" else 1 / BASE_MVA)

    def put_in(self, case: Case) -> Case:
        voltage, network = case.schedule.voltage, case.network
        changes = {
            "load": self._load,
            "generation": self._generation,
            "voltage": voltage * self._size / np.abs(voltage),
        }
        network = network if (self._shunt == network.shunt).all() else replace(network, shunt=self._shunt)
        return alike(case, schedule=replace(case.schedule, **changes), network=network)


def _override_lines(case: Case, pattern: str, name: str, setting: Any) -> Case:
    network = case.network
    namings = ([f"line{names[end]}" for names in network.branch_names] for end in (0, 1))
    impedance, size = network.impedance.copy(), np.abs(network.tap)
    charging = (network.start_shunt + network.end_shunt).imag
    before = charging.copy()
    parts = dict(zip(_OF_LINES, (impedance.real, impedance.imag, charging, size), strict=True))
    _change(parts[name], _chosen(pattern, *namings), setting, name)
    if not impedance.all():
        raise InputError("a branch cannot have zero impedance.")
    half, tap = 0.5j * (charging - before), network.tap * size / np.abs(network.tap)
    shunts = {"start_shunt": network.start_shunt + half, "end_shunt": network.end_shunt + half}
    return alike(case, network=replace(network, impedance=impedance, tap=tap, **shunts))


def of_the_network(overrides: dict[str, Any]) -> dict[str, Any]:
    """Those of buses and lines."""
    return {
        key: v for key, v in overrides.items() if key.lower().rpartition(".")[2] in (*_OF_BUSES, *_OF_LINES)
    }


def _unknown(case: Case, name: str) -> InputError:
    if having := [
        case.unit_names[d.generator] for d in case.attached if name.lower() in map(str.lower, d.parameters)
    ]:
        return InputError(f"no device there has {name}. Those that do are {listing(having, most=8)}.")
    close = suggest(name, [*parameter_names(case.devices).values(), *_OF_BUSES, *_OF_LINES, *SWITCHES])
    models = listing(dict.fromkeys(d.model for d in case.devices), most=8)
    advice = close if close.endswith("?") else f"The case's models are {models}. Is one missing?"
    return InputError(f"there is no parameter '{name}'. {advice}")


def _reached(case: Case, key: str, free: Array, known: Container[str]) -> list[Device]:
    """The devices that a key means. `known` are the generators' parameters, and `free` marks those that can change."""
    pattern, _, name = key.lower().rpartition(".")
    if attached := attached_reached(case, pattern, name):
        return attached
    if name not in known or (case.attached and pattern.startswith(("bus", "line"))):
        raise _unknown(case, key.rpartition(".")[2])
    pattern, owner = split_owner(case, pattern)
    return generators_reached(case, _chosen(pattern, case.generators) & free, owner, name)


def one_apiece(case: Case, key: str, is_factor: bool, usual: Sequence[int]) -> dict[str, str]:
    """Keys that together change what this one does, by their place: 5 for bus5, and 2_2 for gen2_2.

    A value of a load or shunt, with no name before it, is for the `usual` buses.
    """
    pattern, _, name = key.lower().rpartition(".")
    spelt = key.rpartition(".")[2]
    with at(f"overrides.{key}"):
        if name in _OF_BUSES:
            where = (buses := _Buses(case)).reached(pattern, name)
            wanted = np.isin(case.buses, usual) | (buses.having(name) & is_factor)
            if is_factor or not (pattern or name in ("p_gen_mw", "v_set_pu")):
                where = where[wanted[where]]
            return {str(bus): f"bus{bus}.{spelt}" for bus in case.buses[where].tolist()}
        if name in (*_OF_LINES, *SWITCHES):
            raise InputError("a variable with `each` is for a parameter of generators or of buses.")
        devices = _reached(case, key, ~case.infinite, parameter_names(case.devices))
    names = [case.unit_names[unit] for unit in sorted({device.generator for device in devices})]
    if any(device.site for device in devices):
        return {own.removeprefix("bus").replace(".", "_"): f"{own}.{spelt}" for own in names}
    owner = split_owner(case, pattern)[1]
    return {own.removeprefix("gen"): ".".join(filter(None, (own, owner, spelt))) for own in names}


def checked(overrides: dict[str, Any]) -> dict[str, Any]:
    """With flat keys."""
    with at("overrides"):
        return _checked(overrides)


def with_overrides(case: Case, overrides: dict[str, Any]) -> Case:
    """Keys are like gen2.H, bus5.p_load_mw and line5-7.x_pu. The name may be a pattern, or left out to mean all."""
    overrides = checked(overrides)
    original, of_units, buses = case, parameter_names(case.devices), None
    for key, setting in overrides.items():
        pattern, _, name = key.lower().rpartition(".")
        with at(f"overrides.{key}"):
            if name in _OF_BUSES:
                buses = buses or _Buses(case)
                buses.override(pattern, name, setting)
            elif name in _OF_LINES:
                case = _override_lines(case, pattern, name, setting)
            elif key not in SWITCHES:
                case = override_devices(
                    case, _reached(case, key, ~original.infinite, of_units), name, setting
                )
    case = buses.put_in(case) if buses else case
    with at("overrides"):
        check_changes(original, case)
    return switch_off(case, overrides) if set(overrides) & set(SWITCHES) else case
