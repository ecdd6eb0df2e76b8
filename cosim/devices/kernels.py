"""A compiled kernel for each model. A solver calls it by its address, so neither recompiles for the other.

A kernel takes a phase, a count of devices, and five arrays with a row a device: constants, states, rates,
and each device's row in the board, whose columns are the WIRES of a unit.
"""

from __future__ import annotations

from collections.abc import Iterable
from functools import cache, cached_property
from typing import Any

from numba import types
from numba.extending import intrinsic

from cosim.common import uncompiled
from cosim.common.compile import IS_PYTHON, callback, generated_module
from cosim.common.vectors import LANES
from cosim.devices.library import Model
from cosim.devices.programs import Split, scalar_lines
from cosim.devices.roles import LIMITER, MACHINE, wire
from cosim.devices.signals import Signal, substitute
from cosim.devices.wiring import wired
from cosim.errors import InputError

MOST_BUSES = 2  # that one control can measure
SENSORS = tuple(
    f"{role}.{k}.{part}"
    for role in ("stabiliser", "exciter", "governor")
    for k in range(MOST_BUSES)
    for part in ("real", "imag")
)
_SOURCE = ("delta", "speed", "e_d", "e_q")
_TERMINAL = ("v_d", "v_q", "voltage", "field_current", "electrical_power")
WIRES = (
    *_SOURCE,
    "i_d",
    "i_q",
    *_TERMINAL,
    "field_voltage",
    "mechanical_power",
    "stabiliser",
    "limiter",
    "voltage_change",
    "power_change",
    *SENSORS,
)
N_WIRES = len(WIRES)
# The row of an injector (an inverter, a load or a shunt) has its wires in a machine's columns.
# Its "rotor" is at π/2, which is the network's frame.
INJECTOR_COLUMNS = {
    name: WIRES.index(column)
    for name, column in {
        **{name: name for name in ("speed", "voltage", "electrical_power", "voltage_change", "power_change")},
        **{
            "v_real": "v_d",
            "v_imag": "v_q",
            "i_real": "i_d",
            "i_imag": "i_q",
            "reactive_power": "field_current",
        },
        **{"active_current": "e_d", "reactive_current": "e_q"},
        **{"active_scale": "field_voltage", "reactive_scale": "mechanical_power"},
    }.items()
}

# A machine gives its source before the network is solved, its terminal after, and its rates after its controls.
# An injector and its controls are one kernel, whose source is its current at the voltage that is on the board.
SOURCE, TERMINAL, RATES = range(3)

_NUMBERS = types.CPointer(types.float64)
_SIGNATURE = types.void(
    types.int64, types.int64, _NUMBERS, _NUMBERS, _NUMBERS, types.CPointer(types.int64), _NUMBERS
)


@intrinsic
def _call(
    context: Any, address: Any, phase: Any, count: Any, constants: Any, x: Any, dx: Any, rows: Any, board: Any
) -> Any:
    """Run the kernel at `address`. The arrays are given by their addresses too."""
    from llvmlite import ir

    def emit(context: Any, builder: Any, signature: Any, values: Any) -> None:
        kind = ir.FunctionType(ir.VoidType(), [value.type for value in values[1:]])
        builder.call(builder.inttoptr(values[0], kind.as_pointer()), values[1:])

    return types.void(*[types.int64] * 8), emit


call: Any = uncompiled.call if IS_PYTHON else _call


def sensors(model: Model) -> dict[str, str]:
    """For each parameter that names a bus, the wire that carries the real part of its voltage."""
    buses = [name for name, parameter in model.parameters.items() if parameter.is_bus]
    if len(buses) > (0 if model.role in (MACHINE, LIMITER) else MOST_BUSES):
        raise InputError(
            f"{model.name} names {len(buses)} buses. A model can measure {MOST_BUSES}, but a machine or limiter none."
        )
    return {name: f"{model.role}.{k}.real" for k, name in enumerate(buses)}


def _motion(rates: Iterable[Signal], values: Iterable[Signal]) -> dict[str, Signal]:
    """A state is written back as it acts, within its limits."""
    motion = {f"dx[s + {k}]": rate for k, rate in enumerate(rates)}
    return motion | {f"x[s + {k}]": value for k, value in enumerate(values) if value.op != "state"}


@cache
def kernel_of(model: Model) -> Kernel:
    diagram, wires = model.diagram, {wire(name): k for k, name in enumerate(WIRES) if name not in SENSORS}
    for bus, name in sensors(model).items():
        wires |= {wire(f"{bus}.{part}"): WIRES.index(name) + k for k, part in enumerate(("real", "imag"))}
    outputs = {
        f"board[b + {WIRES.index(name)}]": value for name, value in diagram.outputs.items() if name in WIRES
    }
    motion = _motion(diagram.rates.values(), diagram.values.values())
    if model.role != MACHINE:
        return Kernel(model.name, diagram.states, wires, {RATES: motion | outputs})
    writes, field = list(outputs.items()), diagram.outputs["field_current"]
    rates = substitute(motion.values(), {field: wire("field_current")} if field.args else {})
    phases = {SOURCE: dict(writes[: len(_SOURCE)]), TERMINAL: dict(writes[len(_SOURCE) :])}
    return Kernel(model.name, diagram.states, wires, phases | {RATES: dict(zip(motion, rates, strict=True))})


def injector_sensors(models: tuple[Model, ...]) -> dict[Signal, int]:
    """The column of each. The imaginary part of a voltage follows its real part."""
    found = sorted(
        wired(*models).sensors, key=lambda node: (node.name.rpartition(".")[0], node.name.endswith("imag"))
    )
    return {node: WIRES.index(SENSORS[k]) for k, node in enumerate(found)}


@cache
def injector_kernel(models: tuple[Model, ...]) -> Kernel:
    unit = wired(*models)
    wires = {wire(name): column for name, column in INJECTOR_COLUMNS.items()} | injector_sensors(models)
    outputs = {
        name: (f"board[b + {column}]", unit.wires[name])
        for name, column in INJECTOR_COLUMNS.items()
        if name in unit.wires
    }
    phases = {
        SOURCE: dict([outputs["i_real"], outputs["i_imag"]]),
        RATES: _motion(unit.rates.values(), unit.values.values()) | dict(outputs.values()),
    }
    return Kernel("_".join(model.name for model in models), list(unit.rates), wires, phases)


class Kernel:
    """`phases` say what each writes where. `split.constants` gives the columns of the constants."""

    def __init__(
        self, title: str, states: list[Signal], wires: dict[Signal, int], phases: dict[int, dict[str, Signal]]
    ) -> None:
        self._states, self._wires = {state: position for position, state in enumerate(states)}, wires
        self.split = Split(value for writes in phases.values() for value in writes.values())
        self.sensors = {node: column for node, column in wires.items() if node.name.endswith(".real")}
        self._title, self._phases = title, phases
        self._function = self._compile(in_lanes=False)
        self.address = self._function.address

    @cached_property
    def in_lanes(self) -> Any:
        """For a batch of runs: every number of the arrays but `rows` is a vector. It has an `address` too."""
        return self._compile(in_lanes=True)

    def _compile(self, in_lanes: bool) -> Any:
        roots, lines = (
            iter(self.split.roots),
            ["import math", *["from cosim.common import registers as vectors"] * in_lanes],
        )
        lines += ["", "", "def kernel(phase, count, c, x, dx, rows, board):"]
        lines += [f"    zero = vectors.zeros({(0.0,) * LANES})"] * in_lanes
        for phase, targets in self._phases.items():
            lines += self._phase(phase, list(targets), [next(roots) for _ in targets], in_lanes)
        return callback(generated_module(self._title, "\n".join(lines) + "\n").kernel, _SIGNATURE)

    def _place(self, node: Signal) -> str:
        if node.op == "parameter":
            return f"c[p + {node.name[1:]}]"
        return f"x[s + {self._states[node]}]" if node.op == "state" else f"board[b + {self._wires[node]}]"

    def _phase(self, phase: int, targets: list[str], roots: list[Signal], in_lanes: bool) -> Iterable[str]:
        read, write = ("vectors.load({}, zero)", "vectors.store({}, {})") if in_lanes else ("{}", "{} = {}")

        def spelt(place: str) -> str:
            return place.replace("[", f", {LANES} * (").replace("]", ")") if in_lanes else place

        body, results = scalar_lines(roots, lambda node: read.format(spelt(self._place(node))), in_lanes)
        yield f"    if phase == {phase}:"
        yield "        for k in range(count):"
        yield f"            p, s, b = k * {self.split.width}, k * {len(self._states)}, rows[k] * {N_WIRES}"
        for line in (*body, *map(write.format, map(spelt, targets), results)):
            yield f"            {line}"
