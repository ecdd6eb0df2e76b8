"""Where each number of a unit stands in a filter's state. Filters of one's own see this order, so it is kept.

The nine states of a run come first. Then come the two set-points, which are estimated too, and the terminal current
in the rotor's frame. Every further state of the unit's devices follows, on its device's base.
"""

from __future__ import annotations

from functools import cache

import numpy as np

from cosim.common.random import stream
from cosim.common.types import Array
from cosim.devices.fleet import Fleet
from cosim.devices.library import Model
from cosim.devices.programs import Program
from cosim.devices.roles import EXCITER, GOVERNOR, MACHINE, wire
from cosim.devices.standard import MODELS
from cosim.devices.states import STATES

NAMES = (*STATES, "v_ref", "p_ref", "", "")  # by which users set them
DELTA, OMEGA, EQ1, ED1, EFD, RF, VR, VALVE, TURBINE, V_REF, P_REF, I_D, I_Q, FURTHER = range(len(NAMES) + 1)
REPORTED, NO_SLOT = len(STATES), -1
# Efd and Tm are held there, unless a control drives them.
OF_INPUTS = {
    wire("field_voltage"): EFD,
    wire("mechanical_power"): TURBINE,
    wire("i_d"): I_D,
    wire("i_q"): I_Q,
}
OF_INPUTS |= {wire("voltage_change"): V_REF, wire("power_change"): P_REF}

_NAMED = {MACHINE: STATES[:4], EXCITER: STATES[4:7], GOVERNOR: STATES[7:]}
_PROBES = np.array(
    [[1e-4], [1e-2], [1e-2], [1.0], [1.0]]
)  # the sizes of the nudges that show if a state moves


def named_slot(model: Model, state: str) -> int:
    """Its place among the nine, of which the controls' are those of DC1A and TGOV1."""
    owns = model.role == MACHINE or model.name == MODELS.get(model.role)
    return STATES.index(state) if owns and state in _NAMED[model.role] else NO_SLOT


@cache
def _rates(model: Model) -> Program:
    return Program(model.diagram.rates.values())


def moving_states(fleet: Fleet) -> Array:
    """(device, state): False for the state of a block that the parameters leave out."""
    program, random, shape = _rates(fleet.model), stream(0), (len(_PROBES), len(fleet))
    nudged = {
        name: fleet.values[name] + _PROBES * random.standard_normal(shape) * (name[0] in ".<")
        for name in program.names
    }
    return (program(nudged, shape) != 0).any(axis=1).T
