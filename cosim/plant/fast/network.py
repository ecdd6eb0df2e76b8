"""The network as the `fast` kernel takes it: reduced to the machines on a small grid, or else in sparse factors."""

from __future__ import annotations

from typing import NamedTuple

import numpy as np
from scipy import sparse
from scipy.sparse.linalg import splu

from cosim.common.types import Array
from cosim.common.vectors import aligned, padded
from cosim.devices import roles
from cosim.devices.kernels import WIRES
from cosim.errors import ComputationError
from cosim.grid.equipment.case import Case
from cosim.grid.events.condition import Condition
from cosim.grid.network.loads import by_parts, lowest_voltage, shares_of
from cosim.grid.reduction import Reduction
from cosim.plant.ambient import KNOT_SPACING
from cosim.plant.relaxation import MEMORY

# Saliency costs the sparse form several solves a stage, and the dense form grows with the cube of the machines.
MOST_DENSE_MACHINES, MOST_DENSE_BUSES = 24, 150

VALUE, SLOPE = range(2)  # as the loads drift, a quantity is VALUE + SLOPE·(t - the last knot)
REAL, IMAGINARY = range(2)
RA, X_D, X_Q = range(3)
# Columns of the board.
DELTA, SPEED, E_D, E_Q, I_D, I_Q = map(WIRES.index, ("delta", "speed", "e_d", "e_q", "i_d", "i_q"))


# `own` has the steps in it. At each instant `present` has the courses and the drift too, and `rest` is the other
# admittance at the bus that is not in the factors. `first` and `lowest` are voltages.
LOAD = np.dtype(
    [
        *((name, complex) for name in ("own", "netted", "factored", "current", "power", "present", "rest")),
        *(
            (name, complex) for name in ("steps", "multiple")
        ),  # `own` and `present` as factors, for its models
        *((name, float) for name in ("first", "lowest", "drift", "drift_slope")),
        ("bus", np.uint64),
    ]
)
# A course on one load. Those of a course follow each other, and only the first works out its factor.
TERM = np.dtype(
    [
        *((name, float) for name in ("start", "level", "slope", "amplitude", "omega")),
        ("load", np.uint64),
        *((name, bool) for name in ("is_first", "on_p", "on_q")),
    ],
    align=True,
)


class Dense(NamedTuple):
    """Each last axis is padded to whole vectors. A vector has all the machines."""

    width: tuple[float, ...]  # as long as a vector
    currents: Array  # (VALUE or SLOPE, REAL or IMAGINARY, source, machine)
    voltages: Array  # (..., source, bus)
    present: Array  # (REAL or IMAGINARY, source, machine): the currents' map at this instant
    saliency: Array
    identity: Array
    system: Array  # scratch, as are the rest
    sin: Array
    cos: Array
    source_real: Array
    source_imaginary: Array


class Triangle(NamedTuple):
    """A factor with a unit diagonal, as its other entries in an order of elimination.

    Its rows are so short that a loop for each would cost more than their arithmetic.
    """

    row: Array
    column: Array
    value: Array


class Sparse(NamedTuple):
    """Each machine is a current beside the admittance `norton`, which is in the factors."""

    lower: Triangle
    upper: Triangle
    pivot: Array  # the inverse of the diagonal between them
    row: Array  # of each bus, in the factors
    column: Array
    bus: Array  # by unit, as is `norton`; `stator`, `axis` and `guess` are by generator
    stator: Array  # (machine, RA, X_D or X_Q)
    norton: Array  # zero for a unit that is tripped
    axis: Array  # the d axis, as a phasor
    guess: Array  # the last terminal voltage in the rotor's frame; it stays zero where it is not needed
    salient: Array  # the machines that need it
    drift: Array  # (VALUE or SLOPE, bus): load admittance beyond what is in the factors, or empty
    sensors: Array  # (sensor, 2): a place in the board, and the bus whose voltage goes there
    work: Array  # (7, bus)
    # With loads that are not impedances, or inverters, the rest is used in place of `guess`, `salient` and `drift`.
    machines: Array
    injectors: Array  # the inverters that are on, and the shunts and loads that have a model
    scaled: Array  # (load that has a model, 2): its unit, and its place in `loads`
    loads: Array  # of LOAD
    terms: Array  # of TERM
    past: Array  # (2, MEMORY and then the latest, bus), for Anderson's method


# The dense, the linear sparse and the nonlinear form. Two are None, and Numba then leaves their solvers out.
Forms = tuple[Dense | None, Sparse | None, Sparse | None]


def is_small(case: Case) -> bool:
    """Whether its network is worth reducing to the machines."""
    return len(case.rating) <= MOST_DENSE_MACHINES and len(case.buses) <= MOST_DENSE_BUSES


def _indices(values: object = ()) -> Array:
    """Unsigned, so that Numba does not test each for counting from the end."""
    return np.asarray(values, np.uint32)


def _affine(start: Array, end: Array, width: int) -> Array:
    """Of two matrices, transposed and padded."""
    rows, columns = start.shape
    parts = aligned(2, 2, columns, padded(rows, width))
    parts[VALUE, :, :, :rows] = start.real.T, start.imag.T
    if end is not start:
        slope = (end - start).T / KNOT_SPACING
        parts[SLOPE, :, :, :rows] = slope.real, slope.imag
    return parts


class ReducedNetwork:
    def __init__(self, case: Case, condition: Condition, stator: Array) -> None:
        self.reduction = Reduction(case, condition, stator[:, RA] + 1j * stator[:, X_D])
        self._saliency, self._knot = stator[:, X_Q] - stator[:, X_D], -2

    def between(self, knot: int, start: Array, end: Array, drifting: bool) -> Forms:
        """For the time from this knot of the loads' drift to the next."""
        if drifting:
            first = self._last if knot == self._knot + 1 else self.reduction.maps(start)
            self._last: tuple[Array, Array] = self.reduction.maps(end)
        else:
            first = self._last = self.reduction.steady_maps
        self._knot, count = knot, len(self._saliency)
        width = padded(count)
        currents, voltages = (_affine(*ends, width) for ends in zip(first, self._last, strict=True))
        rows = aligned(3 * count + 6, width)
        present, system, saliency = rows[: 2 * count].reshape(2, count, width), rows[2 * count : -5], rows[-5]
        present[:], saliency[:count] = currents[VALUE], self._saliency
        given = currents, voltages, present, saliency, np.eye(count, width)
        return Dense((0.0,) * width, *given, system, *rows[-4:]), None, None


def _off_diagonal(factor: sparse.csc_array, order: int) -> Triangle:
    """Column by column, forwards (1) or backwards (-1)."""
    column = np.repeat(np.arange(factor.shape[0]), np.diff(factor.indptr))
    kept = np.flatnonzero((factor.indices != column) & (factor.data != 0))[::order]
    row = factor.indices[kept]
    return Triangle(_indices(row), _indices(column[kept]), factor.data[kept] / factor.diagonal()[row])


class FactoredNetwork:
    """`terminal` is each machine's present voltage in its rotor's frame."""

    def __init__(
        self, case: Case, condition: Condition, time: float, stator: Array, terminal: Array, sensors: Array
    ) -> None:
        ra, x_d, x_q = stator.T
        # The mean of the two axes' admittances, with which the iteration for saliency converges fastest.
        norton = (condition.online & ~case.following) * (ra - 0.5j * (x_d + x_q)) / (ra**2 + x_d * x_q)
        if case.at_buses:
            norton = np.append(norton, condition.sudden_admittance(case, time))
        self._load, buses = condition.load_admittance(case, time), case.unit_bus[: len(norton)]
        # A dark island has no source, so any shunt leaves it at zero volts and keeps the matrix regular.
        shunt = self._load + condition.fault + ~condition.live_buses(case)
        np.add.at(shunt, buses, norton)
        matrix = condition.network(case).sparse_admittance(condition.closed, shunt)
        try:
            factors = splu(
                matrix, "MMD_AT_PLUS_A", 0.01, relax=1, panel_size=1, options={"SymmetricMode": True}
            )
        except RuntimeError:
            raise ComputationError("the network is at resonance, and has no solution.") from None
        salient, upper = (x_d != x_q) & condition.online, factors.U
        self.sparse = Sparse(
            lower=_off_diagonal(factors.L, 1),
            upper=_off_diagonal(upper, -1),
            pivot=1 / upper.diagonal(),
            row=_indices(factors.perm_r),
            column=_indices(factors.perm_c),
            bus=_indices(buses),
            stator=stator,
            norton=norton,
            axis=np.zeros(len(stator), complex),
            guess=terminal * salient,
            salient=_indices(np.flatnonzero(salient)),
            drift=np.zeros((0, 0), complex),
            sensors=sensors,
            work=np.zeros((7, len(shunt)), complex),
            machines=_indices(),
            injectors=_indices(),
            scaled=_indices(np.zeros((0, 2))),
            loads=np.zeros(0, LOAD),
            terms=np.zeros(0, TERM),
            past=np.zeros((2, MEMORY + 1, len(shunt)), complex),
        )

    def between(self, knot: int, start: Array, end: Array, drifting: bool) -> Forms:
        if not drifting:
            return None, self.sparse, None
        drift = self._load * np.array([start - 1, (end - start) / KNOT_SPACING])
        return None, self.sparse._replace(drift=drift), None


class NonlinearNetwork(FactoredNetwork):
    """With inverters, shunts, or loads that are not fixed impedances. The iteration starts from `voltage`."""

    def __init__(
        self, case: Case, condition: Condition, time: float, stator: Array, voltage: Array, sensors: Array
    ) -> None:
        super().__init__(case, condition, time, stator, np.zeros(len(stator), complex), sensors)
        start = case.initial
        self._buses = buses = np.flatnonzero((case.schedule.load != 0) | (start.netted != 0))
        loads = np.zeros(len(buses), LOAD)
        loads["bus"], (loads["current"], loads["power"]) = buses, shares_of(case.loads)
        loads["own"], loads["netted"] = by_parts(start.own_load, condition.load)[buses], start.netted[buses]
        loads["factored"], loads["first"] = self._load[buses], np.abs(start.voltage[buses])
        loads["lowest"] = lowest_voltage(case.loads, start.voltage[buses])
        loads["steps"] = condition.load[buses]
        is_fed = (condition.live_buses(case) & (case.schedule.load != 0))[case.unit_bus]
        scaled = np.array(
            [d.generator for d in case.at_buses if d.role == roles.LOAD and is_fed[d.generator]], int
        )
        terms = [
            (
                c.start,
                c.level,
                c.slope,
                c.amplitude,
                c.omega,
                load,
                k == 0,
                c.part.real != 0,
                c.part.imag != 0,
            )
            for c in condition.courses
            for k, load in enumerate(np.searchsorted(buses, c.where).tolist())
        ]
        self.sparse = self.sparse._replace(
            machines=_indices(np.flatnonzero(~case.is_inverter)),
            injectors=_indices(
                [*np.flatnonzero(case.is_inverter & condition.online), *range(len(stator), case.injecting)]
            ),
            scaled=_indices(np.column_stack([scaled, np.searchsorted(buses, case.unit_bus[scaled])])),
            loads=loads,
            terms=np.array(terms, TERM),
        )
        self.sparse.work[0] = voltage

    def between(self, knot: int, start: Array, end: Array, drifting: bool) -> Forms:
        loads, terms = self.sparse.loads, self.sparse.terms.copy()
        loads["drift"], loads["drift_slope"] = start[self._buses], (end - start)[self._buses] / KNOT_SPACING
        terms["start"] -= knot * KNOT_SPACING
        return None, None, self.sparse._replace(terms=terms)
