"""A first guess for ANDES's algebraic variables after a switching.

ANDES balances power, which V = 0 also does. Started from the voltages of a fault, Newton's
method can settle there and report success. The balance of current below has no such false root.
"""

from __future__ import annotations

from collections.abc import Callable
from typing import Any

import numpy as np
from scipy import optimize, sparse
from scipy.sparse.linalg import splu

from cosim.common.types import Array
from cosim.plant.relaxation import MOST_ITERATIONS, PATIENCE, next_relaxation

_TOLERANCE = 1e-8  # pu
_NEWTON = {"fatol": _TOLERANCE / 2, "maxiter": 30}
PhasorMap = Callable[[Array], Array]


def _reactances(model: Any) -> tuple[Array, Array]:
    """The d and q reactances behind which a machine's voltage cannot jump."""
    for d, q in (("xd2", "xq2"), ("xd1", "xq1"), ("xd1", "xd1")):
        if d in model.params and q in model.params:
            return model.params[d].v, model.params[q].v
    raise AttributeError(f"{model.class_name} has no transient reactance.")


def _norton(model: Any) -> tuple[Array, Array, Array]:
    """(I, Y, R) for each machine: in its rotor frame it injects I - Y·R·V, with V = (Re, Im) at its bus."""
    ra, (xd, xq), online = model.ra.v, _reactances(model), model.ue.v
    impedance = np.array([[ra, -xq], [xd, ra]]).transpose(2, 0, 1)
    admittance = np.linalg.inv(impedance) * online[:, None, None]
    voltage, current = np.array([model.vd.v, model.vq.v]).T, np.array([model.Id.v, model.Iq.v]).T
    source = admittance @ voltage[..., None] + (current * online[:, None])[..., None]
    sin, cos = np.sin(model.delta.v), np.cos(model.delta.v)
    return source, admittance, np.array([[sin, -cos], [cos, sin]]).transpose(2, 0, 1)


def _fixed_point(solve: PhasorMap, voltage: Array) -> Array:
    def correction(parts: Array) -> Array:
        return solve(parts.view(complex)).view(float) - parts

    share, last = 1.0, np.zeros_like(voltage)
    for iteration in range(1, MOST_ITERATIONS):
        if iteration % PATIENCE == 0:  # it may be circling round a solution
            found = optimize.root(correction, voltage.view(float), method="krylov", options=_NEWTON)
            voltage = found.x.view(complex) if found.success else voltage
        change = solve(voltage) - voltage
        if not np.abs(change).max() > _TOLERANCE:
            break
        share = next_relaxation(
            share, np.vdot(last, change - last).real, np.vdot(change - last, change - last).real
        )
        voltage, last = voltage + share * change, change
    return voltage


def seed(
    system: Any, admittance: sparse.csc_array, live: Array, further: PhasorMap | None, guess: Array
) -> None:
    """Solve the network (`admittance`, with its loads and faults) while the states are held.

    `further` gives the currents that are not linear in the voltages, which are then iterated on from `guess`.
    """
    size, y = len(live), admittance
    matrix, injection = sparse.block_array([[y.real, -y.imag], [y.imag, y.real]]), np.zeros(2 * size)
    machines = [(model, *_norton(model)) for model in system.SynGen.models.values() if model.n]
    for model, source, stator, rotation in machines:
        rows, back = np.array(model.bus.v)[:, None] + [0, size], rotation.transpose(0, 2, 1)
        places = np.repeat(rows, 2, axis=1).ravel(), np.tile(rows, 2).ravel()
        matrix += sparse.coo_array(((back @ stator @ rotation).ravel(), places), matrix.shape)
        np.add.at(injection, rows, (back @ source)[..., 0])
    factors = splu(matrix.tocsc())

    def solve(currents: Array) -> Array:
        return [1, 1j] @ factors.solve(injection + np.append(currents.real, currents.imag)).reshape(2, size)

    voltage = _fixed_point(lambda own: solve(further(own)), guess) if further else solve(np.zeros(size))
    values, solution = system.dae.y, np.array([voltage.real, voltage.imag])
    values[system.Bus.v.a] = np.abs(voltage) * live
    values[system.Bus.a.a] += np.angle(voltage * np.exp(-1j * values[system.Bus.a.a]))
    for model, source, stator, rotation in machines:
        terminal = rotation @ solution.T[model.bus.v][..., None] * model.ue.v[:, None, None]
        (v_d, v_q), (i_d, i_q) = terminal[..., 0].T, (source - stator @ terminal)[..., 0].T
        psi_d, psi_q = v_q + model.ra.v * i_q, -v_d - model.ra.v * i_d
        guesses = {"vd": v_d, "vq": v_q, "Id": i_d, "Iq": i_q, "psid": psi_d, "psiq": psi_q}
        for name, guess in (guesses | {"te": psi_d * i_q - psi_q * i_d}).items():
            if name in model.algebs:
                values[model.algebs[name].a] = guess
    system.vars_to_models()
