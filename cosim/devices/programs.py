"""From signals to code: programs over arrays, and scalar lines for Numba."""

from __future__ import annotations

import math
from collections.abc import Callable, Iterable, Mapping, Sequence
from typing import Any

import numpy as np

from cosim.common.types import Array
from cosim.devices.derivatives import differentiate_each
from cosim.devices.interpreter import CODES, interpret
from cosim.devices.signals import Signal, apply, ordered
from cosim.devices.signals import leaf as leaf_signal

_SCALAR = (
    {
        "add": "{} + {}",
        "subtract": "{} - {}",
        "multiply": "{} * {}",
        "divide": "{} / {}",
        "power": "{} ** {}",
        "less": "1.0 if {} < {} else 0.0",
        "equal": "1.0 if {} == {} else 0.0",
        "where": "{1} if {0} != 0.0 else {2}",
        "minimum": "{1} if {1} < {0} else {0}",
        "maximum": "{1} if {1} > {0} else {0}",
        "limit": "min(max({}, {}), {})",
        "stopped": "min(max({}, {}), {})",
        "deadband": "{0} - min(max({0}, -{1}), {1})",
    }
    | {name: f"math.{name}({{}})" for name in ("sqrt", "exp", "log", "sin", "cos")}
    | {"atan2": "math.atan2({}, {})"}
)
# The same for `vectors`, of which every value is one.
_IN_LANES = (
    _SCALAR
    | {name: f"vectors.{name}({{0}}, {{0}})" for name in ("sqrt", "exp", "log", "sin", "cos")}
    | {name: f"vectors.{name}({{}}, {{}})" for name in ("power", "atan2")}
    | {
        "less": "vectors.where_less({}, {}, 1.0, 0.0)",
        "equal": "vectors.where_equal({}, {}, 1.0, 0.0)",
        "where": "vectors.where_equal({0}, 0.0, {2}, {1})",
        "minimum": "vectors.where_less({1}, {0}, {1}, {0})",
        "maximum": "vectors.where_less({0}, {1}, {1}, {0})",
        "limit": "vectors.limited({}, {}, {})",
        "stopped": "vectors.limited({}, {}, {})",
        "deadband": "{0} - vectors.limited({0}, zero - {1}, {1})",
    }
)


class Program:
    """Evaluates signals over arrays. It takes each leaf's values by its name."""

    def __init__(self, roots: Iterable[Signal]) -> None:
        roots = list(roots)
        nodes = sorted(ordered(roots), key=lambda node: (bool(node.args), node.op == "number"))
        slot = {node: position for position, node in enumerate(nodes)}
        self.numbers = np.array([node.number for node in nodes if node.op == "number"], float)
        self.names = [node.name for node in nodes if not node.args and node.op != "number"]
        steps = [[CODES[n.op], *(slot[arg] for arg in (n.args * 3)[:3]), slot[n]] for n in nodes if n.args]
        self.steps = np.array(steps, np.uint32).reshape(-1, 5)
        self.rows = np.array([slot[root] for root in roots], np.uint32)

    def __call__(self, values: Mapping[str, Any], shape: int | tuple[int, ...]) -> Array:
        """(root, *shape). What cannot be computed is NaN or infinite, without a warning."""
        shape = (shape,) if isinstance(shape, int) else shape
        if not len(self.rows):
            return np.empty((0, *shape))
        inputs, size = np.empty((len(self.names), *shape)), math.prod(shape)
        for row, name in enumerate(self.names):
            inputs[row] = values[name]
        return self.on_rows(inputs.reshape(len(inputs), size)).reshape(len(self.rows), *shape)

    def on_rows(self, inputs: Array) -> Array:
        """From a row for each of `names`."""
        results = np.empty((len(self.rows), inputs.shape[1]))
        interpret(self.numbers, inputs, self.steps, self.rows, results)
        return results

    def differentiated(
        self, values: Mapping[str, Array], seeds: Mapping[str, Array], devices: Array, columns: int
    ) -> Array:
        """(device, 1 + column, root), for these `devices`: the roots, and then their exact derivatives.

        `values` are by device. `seeds` has the derivatives of the leaves that have any, (device, column).
        """
        if not columns:
            return self({name: values[name][devices] for name in self.names}, len(devices)).T[:, None]
        first = len(self.names) + len(self.numbers)
        slots = np.zeros((len(devices), first + len(self.steps), 1 + columns))
        slots[:, len(self.names) : first, 0] = self.numbers
        for row, name in enumerate(self.names):
            slots[:, row, 0] = values[name][devices]
            if name in seeds:
                slots[:, row, 1:] = seeds[name][devices]
        differentiate_each(self.steps, slots)
        return slots[:, self.rows].mT


class Split:
    """Signals parted into what the parameters alone fix, to be worked out once, and the rest.

    In `roots`, the kth row of `constants` is the parameter called #k.
    """

    def __init__(self, roots: Iterable[Signal]) -> None:
        roots = list(roots)
        moving: set[Signal] = set()
        done: dict[Signal, Signal] = {}
        fixed: dict[Signal, Signal] = {}

        def hoisted(node: Signal) -> Signal:
            if node in moving or node.op == "number":
                return done.get(node, node)
            return fixed.setdefault(node, leaf_signal("parameter", f"#{len(fixed)}"))

        for node in ordered(roots):
            if node.op in ("state", "input") or any(arg in moving for arg in node.args):
                moving.add(node)
                if node.op == "divide" and node.args[1] not in moving:
                    done[node] = hoisted(node.args[0]) * hoisted(1 / node.args[1])
                elif node.args:
                    done[node] = apply(node.op, *map(hoisted, node.args))
        self.roots = [hoisted(root) for root in roots]
        self.constants, self.width = Program(fixed), len(fixed)


def scalar_lines(
    roots: Sequence[Signal], read: Callable[[Signal], str], in_lanes: bool = False
) -> tuple[list[str], list[str]]:
    """Assignments that compute the roots, and the name of each root. `read` gives the code that loads a leaf."""
    names: dict[Signal, str] = {}
    lines, forms = list[str](), _IN_LANES if in_lanes else _SCALAR
    for node in ordered(roots):
        if node.op == "number":
            number = repr(node.number).replace("inf", "math.inf").replace("nan", "math.nan")
            names[node] = f"(zero + {number})" if in_lanes else f"({number})"
            continue
        names[node] = f"s{len(lines)}"
        code = forms[node.op].format(*(names[arg] for arg in node.args)) if node.args else read(node)
        lines.append(f"{names[node]} = {code}")
    return lines, [names[root] for root in roots]
