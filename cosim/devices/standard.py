"""The standard unit: TwoAxis, DC1A and TGOV1, as one record a unit, on 100 MVA."""

from __future__ import annotations

from functools import cache

import numpy as np

from cosim.common.types import Array
from cosim.devices import roles
from cosim.devices.fleet import terminal_wires
from cosim.devices.library import library
from cosim.devices.programs import Program
from cosim.devices.roles import EXCITER, GOVERNOR, REFERENCE, SIZE, wire
from cosim.devices.signals import ONE, Signal, substitute
from cosim.devices.states import N_STATES, STATES, VALVE, VR

MODELS = {roles.MACHINE: "TwoAxis", EXCITER: "DC1A", GOVERNOR: "TGOV1"}
FIELDS = {role: tuple(library()[name].parameters) for role, name in MODELS.items()}
MACHINE = np.dtype(
    [
        (name, float)
        for name in (
            *(name for names in FIELDS.values() for name in names),
            "omega0",  # rad/s
            "rating",  # the unit's size
            "exciter",  # 1 with a DC1A; 0 holds Efd
            "governor",  # 1 with a TGOV1; 0 holds Tm
        )
    ]
)
LAGS = {EXCITER: ("TA",), GOVERNOR: ("T1", "T3")}  # the nine states need these


def blank_machines(count: int, frequency: float) -> Array:
    """Records with no controls, and harmless values in the fields that controls would use."""
    machines = np.zeros(count, MACHINE)
    for name in ("Td10", "Tq10", "KA", "TA", "KE", "TE", "TF", "R", "T1", "T3", "rating"):
        machines[name] = 1.0
    machines["VRMAX"] = machines["VMAX"] = 1e6
    machines["VRMIN"] = machines["VMIN"] = -1e6
    machines["omega0"] = 2 * np.pi * frequency
    return machines


@cache
def _rest() -> Program:
    machine, exciter, governor = (library()[name].diagram for name in MODELS.values())
    known: dict[Signal, Signal] = {wire("speed"): ONE} | {
        wire(name): value for name, value in machine.rest_wires.items()
    }
    starts = machine.starts | exciter.starts | governor.starts
    roots = [*(starts[name] for name in STATES), *(d.constants[REFERENCE.name] for d in (exciter, governor))]
    return Program(substitute(substitute(roots, known), {SIZE: ONE}))


def steady_state(m: Array, voltage: Array, current: Array) -> tuple[Array, Array, Array]:
    """States (unit, state), Vref and Pref of machines at rest with these terminal phasors."""
    terminal, program = terminal_wires(voltage, voltage * current.conj()), _rest()
    values = {wire(name).name: value for name, value in terminal.items()}
    rows = program({name: values[name] if name in values else m[name] for name in program.names}, len(m))
    return rows[:N_STATES].T.copy(), rows[N_STATES], rows[N_STATES + 1]


def widen_limits(m: Array, states: Array) -> None:
    """Move the limits that exclude these states."""
    for state, name in ((VR, "VR"), (VALVE, "V")):
        m[f"{name}MAX"] = np.maximum(m[f"{name}MAX"], states[:, state])
        m[f"{name}MIN"] = np.minimum(m[f"{name}MIN"], states[:, state])


def fastest_time_constant(m: Array) -> float:
    """The shortest time scale among these units, which bounds an explicit integrator's step."""
    with np.errstate(divide="ignore"):
        regulator_loop = np.sqrt(m["TA"] * m["TE"] * m["TF"] / np.abs(m["KA"] * (m["KF"] + m["TF"] * 0.01)))
        damping = 2 * m["H"] / np.abs(m["D"] + m["Dt"])
    swing = np.sqrt(2 * m["H"] * np.minimum(m["xd1"], m["xq1"]) / m["omega0"])
    flux = [m["Td10"] * m["xd1"] / m["xd"], m["Tq10"] * m["xq1"] / m["xq"]]
    lags = [m[name] for name in ("TR", "TA", "TB", "TE", "TF", "T1", "T3")]
    scales = np.concatenate([regulator_loop, damping, swing, *flux, *lags])
    return float(scales[scales > 0].min())
