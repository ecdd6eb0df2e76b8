"""All the devices of one model, at rest on an operating point."""

from __future__ import annotations

from collections.abc import Iterator, Mapping, Sequence
from dataclasses import dataclass
from functools import cache, cached_property, lru_cache
from pathlib import Path

import numpy as np

from cosim.common.types import Array
from cosim.devices.kinds import KINDS
from cosim.devices.library import Model
from cosim.devices.parameters import Parameter
from cosim.devices.programs import Program
from cosim.devices.roles import OMEGA0, QUIET_WIRES, REFERENCE_GAIN, SIZE, SYSTEM_MVA, wire
from cosim.devices.sheet import Check
from cosim.devices.signals import Signal, leaves, slope
from cosim.devices.validity import Values, findings, parameters_in, quoted
from cosim.errors import InputError, listing

_AT_REST = 1e-6  # pu/s
_OUTSIDE = 1e-9  # pu
_TRIALS, _SEARCHES = 400, 6  # for a root: they leave a relative 1e-14 of a span of 1e8


@dataclass(frozen=True)
class Site:
    """Where a device that is not on a generator is. A share has P's as its real part, and Q's as its imaginary."""

    bus: int  # its number; for a tap changer, the bus that it regulates
    line: tuple[str, int] | None = None  # a tap changer's, like ("12-11", 1)
    load_share: complex = 0j
    generation_share: complex = 0j
    offset: complex = 0j  # what it gives beyond that share
    from_loads: bool = False  # whether the [loads] table made it


@dataclass(frozen=True, eq=False)
class Device:
    """One model on one unit: a generator, or the device itself if it has a `site`.

    With no `declared` model it is a plain ANDES one, with ANDES's parameters.
    """

    model: str
    role: str
    generator: int  # the unit's index; those with a site come after the generators
    parameters: dict[str, float]  # on `mva`; a bus is given by its number
    mva: float = SYSTEM_MVA
    declared: Model | None = None
    origin: tuple[Path, int] | None = None  # the DYR file and the line that it was read from
    site: Site | None = None

    @property
    def label(self) -> str:
        """What one that has a site is called there."""
        return getattr(self.declared and self.declared.declaration, "label", "") or self.model.lower()

    @property
    def site_name(self) -> str:
        """Like bus5 or line12-11."""
        assert self.site
        line, circuit = self.site.line or ("", 1)
        return f"line{line}{f'_{circuit}' * (circuit != 1)}" if line else f"bus{self.site.bus}"


def declared_device(model: Model, given: Mapping[str, float], mva: float) -> Device:
    """A device that is not yet on a unit. What is not `given` must have a default."""
    values: dict[str, float] = {}
    for name, parameter in model.parameters.items():
        value = given.get(name, parameter.default)
        value = given.get(value.name, value.default) if isinstance(value, Parameter) else value
        if value is None or isinstance(value, Parameter):
            raise InputError(f"{model.name} needs a value for {name} ({parameter.meaning}).")
        values[name] = float(value)
    return Device(model.name, model.role, -1, values, mva, model)


def terminal_wires(voltage: Array, power: Array) -> dict[str, Array]:
    """What a device at a bus needs to start."""
    return {
        "voltage": np.abs(voltage),
        "angle": np.angle(voltage),
        "electrical_power": power.real,
        "reactive_power": power.imag,
    }


def sensed_buses(values: Values, sensor: Signal) -> Array:
    """By device: the index of the bus whose voltage this wire carries."""
    return values[f"{sensor.name.rpartition('.')[0]}.bus"]


@lru_cache(maxsize=32)
def checked_values(
    model: Model, devices: tuple[Device, ...], frequency: float, titles: tuple[str, ...]
) -> tuple[dict[str, Array], list[tuple[Check, Array, str]]]:
    """Their parameters as arrays, and what is odd about them. Those that cannot be computed with are refused."""
    rows = [
        [*(d.parameters[name] for name in model.parameters), d.mva / SYSTEM_MVA, 2 * np.pi * frequency]
        for d in devices
    ]
    values = dict(
        zip((*model.parameters, SIZE.name, OMEGA0.name), np.array(rows, float).T.copy(), strict=True)
    )
    remarks = list(findings(model, values))
    for check, positions, text in remarks:
        if check.refuses:
            raise InputError(f"{titles[positions[0]]}, {model.name}: {text}")
    return values, remarks


class _Programs:
    def __init__(self, model: Model) -> None:
        diagram = model.diagram
        self.automatic = Program(diagram.automatic.values())
        self.roots = [Program([root.residual]) for root in diagram.roots]
        self.started = dict(
            zip((state.name for state in diagram.states), diagram.starts.values(), strict=True)
        )
        self.started |= diagram.constants | {
            wire(name).name: value for name, value in diagram.rest_wires.items()
        }
        self.start = Program(self.started.values())
        self.excess = Program((side.value - side.bound) * side.sign for side in diagram.bounds)
        self.motion = Program([*diagram.rates.values(), *diagram.outputs.values()])


_programs = cache(_Programs)


class Fleet:
    """`values` has an array for each parameter, constant, state and wire, under its leaf's name.

    `wires` are the unit's at the start. A machine's fleet adds those that it fixes.
    """

    def __init__(
        self,
        model: Model,
        devices: Sequence[Device],
        frequency: float,
        wires: Mapping[str, Array],
        titles: Sequence[str],
    ) -> None:
        self.model, self.units = model, np.array([device.generator for device in devices])
        self.state_names = [(model.role, name) for name in model.diagram.rates]
        self._titles, self.notes = titles, list[str]()
        self.part_of: tuple[Fleet, int] | None = None  # a fleet, and its place among the `parts` of that
        given, remarks = checked_values(model, tuple(devices), frequency, tuple(titles))
        self.values = dict(zip(given, np.array(list(given.values())), strict=True))
        self.values |= {wire(name).name: array for name, array in wires.items()}
        self._remark(remarks)
        self._set_automatic()
        self._find_roots()
        self._start()
        self._widen_limits()
        self._require_rest()

    def __len__(self) -> int:
        return len(self.units)

    def parts(self, count: int) -> Iterator[Fleet]:
        """If it holds the same devices so many times over, each at another operating point: a fleet for each point."""
        size = len(self) // count
        for k in range(count):
            part = Fleet.__new__(Fleet)
            part.model, part.state_names, part.notes = self.model, self.state_names, []
            part.units, part._titles, part.part_of = self.units[:size], self._titles[:size], (self, k)
            yield part

    @cached_property
    def values(self) -> dict[str, Array]:
        """A part takes its own only if they are asked for. Any other fleet has them from the start."""
        assert self.part_of
        whole, k = self.part_of
        return {name: array[k * len(self) : (k + 1) * len(self)] for name, array in whole.values.items()}

    def wire(self, name: str) -> Array:
        return self.values[wire(name).name]

    @cached_property
    def states(self) -> Array:
        """(device, state)."""
        rows = [self.values[state.name] for state in self.model.diagram.states]
        return np.array(rows).reshape(len(rows), len(self)).T

    @property
    def obeys(self) -> Array:
        """Which devices follow a change of their set-point."""
        diagram = self.model.diagram
        used = {
            node.name
            for node in leaves([*diagram.rates.values(), *diagram.outputs.values()], "input", "parameter")
        }
        if REFERENCE_GAIN.name in used:
            return self.values[REFERENCE_GAIN.name] != 0
        return np.full(len(self), bool(used & {wire("voltage_change").name, wire("power_change").name}))

    def _names(self, devices: Array) -> str:
        return listing((self._titles[device].partition(" ")[0] for device in devices), most=5)

    def _remark(self, remarks: list[tuple[Check, Array, str]]) -> None:
        for check, devices, text in (*remarks, *findings(self.model, self.values, at_start=True)):
            if check.refuses:
                raise self._cannot_start(devices[0], text)
            others = f" Likewise in {self._names(devices[1:])}." if len(devices) > 1 else ""
            self.notes.append(f"{self._names(devices[:1])}, {self.model.name}: {text}{others}")

    def _set_automatic(self) -> None:
        rows = _programs(self.model).automatic(self.values, len(self))
        for name, row in zip(self.model.diagram.automatic, rows, strict=True):
            if (changed := np.flatnonzero(row != self.values[name])).size:
                self.notes.append(
                    f"{self.model.name} of {self._names(changed)}: {name} is worked out from the other data, "
                    f"as in PSS/E ({row[changed[0]]:.4g} for {self._names(changed[:1])})."
                )
            self.values[name] = row

    def _find_roots(self) -> None:
        """The first crossing among many values, and then among many more within that step."""
        columns = np.arange(len(self))
        for root, program in zip(self.model.diagram.roots, _programs(self.model).roots, strict=True):
            low, high = (np.full(len(self), end) for end in root.span)
            for search in range(_SEARCHES):
                tried = np.geomspace(low, high, _TRIALS)
                reached = program(self.values | {root.name: tried}, tried.shape)[0] >= 0
                if not search and (lacking := np.flatnonzero(reached[0] | ~reached.any(axis=0))).size:
                    given = quoted(parameters_in(root.residual), self.values, lacking[0])
                    raise self._cannot_start(lacking[0], f"{root.failure}, with {given}.")
                first = np.maximum(reached.argmax(axis=0), 1)
                low, high = tried[first - 1, columns], tried[first, columns]
            self.values[root.name] = high

    def _start(self) -> None:
        signals = _programs(self.model).started
        rows = _programs(self.model).start(self.values, len(self))
        if not np.isfinite(rows).all():
            row, device = np.argwhere(~np.isfinite(rows))[0]
            involved = parameters_in(list(signals.values())[row])
            zeros = [p for p in involved if self.values[p.name][device] == 0]
            divisors = [p for p in zeros if np.isfinite(self._start_with(p.name, device)[row])]
            raise self._cannot_start(
                device,
                f"it has no steady state with {quoted(divisors or zeros or involved, self.values, device)}.",
            )
        self.values |= dict(zip(signals, rows, strict=True))

    def _start_with(self, name: str, device: int) -> Array:
        """The start of one device, had this parameter been 1."""
        return _programs(self.model).start(self.values | {name: np.ones(len(self))}, len(self))[:, device]

    def _widen_limits(self) -> None:
        before, excesses = dict(self.values), _programs(self.model).excess(self.values, len(self))
        for row in np.flatnonzero((excesses > _OUTSIDE).any(axis=1)):
            side = self.model.diagram.bounds[row]
            # An earlier move may have cured it.
            excess = _programs(self.model).excess(self.values, len(self))[row]
            for parameter in (p for p in parameters_in(side.bound) if p.is_limit):
                gain = Program([slope(side.bound, parameter)])(self.values, len(self))[0]
                movable = (excess > _OUTSIDE) & (gain != 0)
                move = np.divide(excess * side.sign, gain, where=movable, out=np.zeros(len(self)))
                self.values[parameter.name], excess = self.values[parameter.name] + move, excess * ~movable
            if (excess > _OUTSIDE).any():
                device = int(excess.argmax())
                given = quoted(parameters_in(side.value, side.bound), self.values, device)
                raise self._cannot_start(device, f"it would start beyond a fixed limit, with {given}.")
        for name in self.model.parameters:
            if (
                self.values[name] is not before[name]
                and (moved := np.flatnonzero(self.values[name] != before[name])).size
            ):
                others = f" Likewise for {self._names(moved[1:])}." if len(moved) > 1 else ""
                self.notes.append(
                    f"{self._names(moved[:1])} starts outside {name} of its {self.model.name}, so the limit was "
                    f"widened from {before[name][moved[0]]:.4g} to {self.values[name][moved[0]]:.4g}.{others}"
                )

    def _require_rest(self) -> None:
        diagram, values, role = self.model.diagram, self.values, self.model.role
        for name in QUIET_WIRES:
            values[wire(name).name] = np.zeros(len(self))
        rows, count = _programs(self.model).motion(values, len(self)), len(diagram.rates)
        outputs = dict(zip(diagram.outputs, rows[count:], strict=True))
        goals = KINDS[role].holds
        errors = np.vstack([rows[:count], *(outputs[name] - self.wire(name) for name in goals)])
        if not (np.abs(errors) < _AT_REST).all():
            row, device = np.argwhere(~(np.abs(errors) < _AT_REST))[0]
            name, signal = [*diagram.rates.items(), *((name, diagram.outputs[name]) for name in goals)][row]
            given = quoted(parameters_in(signal, *diagram.constants.values()), values, device)
            raise self._cannot_start(device, f"'{name}' cannot rest at this operating point with {given}.")
        values |= {wire(name).name: row for name, row in outputs.items()}

    def _cannot_start(self, device: int, cause: str) -> InputError:
        return InputError(f"{self._titles[device]}, {self.model.name} cannot start: {cause}")
