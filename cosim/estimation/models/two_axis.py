"""Any machine reduced to two axes, for the `machine4` model. Its equations come from the declaration of TwoAxis.

`m` is the unit's standard record, and its states are x[state, k], where k is a point.
"""

from __future__ import annotations

from collections.abc import Sequence

import numpy as np

from cosim.common.compile import generated_module, inlined
from cosim.common.types import Array
from cosim.devices.library import library
from cosim.devices.programs import scalar_lines
from cosim.devices.roles import MACHINE, OMEGA0, SIZE, wire
from cosim.devices.signals import ONE, Signal, substitute
from cosim.devices.standard import MODELS
from cosim.devices.states import EFD, STATES, TURBINE
from cosim.errors import listing
from cosim.grid.equipment.case import Case

_INPUTS = {
    wire("field_voltage"): f"x[{EFD}, k]",
    wire("mechanical_power"): f"x[{TURBINE}, k]",
    OMEGA0: "m.omega0",
}


def _read(node: Signal) -> str:
    if node.op == "state":
        return f"x[{STATES.index(node.name[1:])}, k]"
    return _INPUTS.get(node) or (f"m.{node.name}" if node.op == "parameter" else node.name[1:])


def _function(head: str, roots: Sequence[Signal], targets: Sequence[str] = ()) -> str:
    """Its roots are stored in `targets`, or else returned."""
    lines, results = scalar_lines(substitute(roots, {SIZE: ONE}), _read)
    lines += [f"{', '.join(targets)} = {', '.join(results)}" if targets else f"return {', '.join(results)}"]
    return "\n    ".join([f"def {head}:", *lines]) + "\n"


def _source() -> str:
    diagram = library()[MODELS[MACHINE]].diagram
    slopes = [f"dx[{STATES.index(name)}, k]" for name in diagram.rates]
    functions = [
        _function("rates(m, x, dx, k, i_d, i_q)", list(diagram.rates.values()), slopes),
        _function("stator_voltage(m, x, k, i_d, i_q)", [diagram.outputs["v_d"], diagram.outputs["v_q"]]),
    ]
    return "\n\n".join(["import math\n", *functions])


_generated = generated_module("two_axis", _source())
rates = inlined(_generated.rates)  # writes dx[:, k], with Efd and Tm taken from the rows EFD and TURBINE
stator_voltage = inlined(_generated.stator_voltage)  # (Vd, Vq) for a given current


def reductions(case: Case, units: Array) -> list[str]:
    """A note, if any of these machines is more than two axes."""
    models = dict.fromkeys(
        d.model for d in case.departures if d.role == MACHINE and np.isin(d.generator, units)
    )
    return [f"this estimator works on a two-axis reduction of {listing(models)}."] * bool(models)
