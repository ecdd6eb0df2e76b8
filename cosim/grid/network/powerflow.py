"""Newton-Raphson power flow in polar form."""

from __future__ import annotations

from dataclasses import dataclass, replace
from functools import lru_cache

import numpy as np
from scipy.linalg.lapack import dgesv
from scipy.sparse import csc_array

from cosim.common.types import Array
from cosim.errors import InputError, at, listing
from cosim.grid.network.branches import BASE_MVA, Network

PQ, PV, SLACK = range(3)
_TOLERANCE = 1e-10
_LOWEST_CREDIBLE_VOLTAGE = 0.5
_ITERATIONS = 30
_DIVERGED = 1e8  # pu of mismatch
_MOST_DENSE_BUSES = 90  # dense matrices measure faster at 68 buses, and slower at 117
_LIMIT_ROUNDS, _MOST_RETURNS = 60, 3  # of switching; a bus that keeps coming back stays at its limit
_RESTRAINT = 1.0  # pu/rad at every bus, in the first restrained step
_RELEASE = 0.2  # the share of the restraint that is left for the next step


class NoSolution(InputError):
    pass


@dataclass(frozen=True, eq=False)
class Schedule:
    """What the power flow is asked to meet, by bus."""

    kind: Array  # PQ, PV or SLACK
    voltage: Array  # the first guess, which holds the magnitude at PV buses and the phasor at the slack
    load: Array
    generation: Array
    reactive_range: Array | None = None  # (bus, 2): the least and the most that its generators can give
    is_marked: Array | None = (
        None  # whether the file marks it as PV, though nothing there may hold its voltage
    )


@dataclass(frozen=True, eq=False)
class _Attempt:
    """Where Newton's method ended or, if it failed, came closest."""

    solved: bool
    voltage: Array
    injection: Array
    mismatch: float  # the largest, in pu
    bus: int  # the index of the bus that has it


class _Jacobian:
    """P by θ and |V|, above Q by θ and |V|. Each of the four blocks has the admittance matrix's pattern."""

    def __init__(self, admittance: Array | csc_array, unknown: Array) -> None:
        buses, self._size = admittance.shape[0], len(unknown)
        if isinstance(admittance, np.ndarray):
            i, k = np.nonzero((admittance != 0) | np.eye(buses, dtype=bool))
            self._dense, self._admittance = True, admittance[i, k]
        else:
            i, k = admittance.indices, np.repeat(np.arange(buses), np.diff(admittance.indptr))
            self._dense, self._admittance = False, admittance.data
        self._i, self._k = i, k
        self._diagonal = np.flatnonzero(i == k)
        place = np.full(2 * buses, -1)
        place[unknown] = np.arange(len(unknown))
        p, q, angle, magnitude = place[i], place[buses + i], place[k], place[buses + k]
        rows, columns = np.concatenate([p, p, q, q]), np.concatenate([angle, magnitude, angle, magnitude])
        self._kept = np.flatnonzero((rows >= 0) & (columns >= 0))
        self._places = rows[self._kept], columns[self._kept]

    def solve(self, vm: Array, voltage: Array, injection: Array, mismatch: Array, restraint: float) -> Array:
        """The step that removes `mismatch`, with `restraint` added to each ∂P_i/∂θ_i. Raises LinAlgError."""
        terms = voltage[self._i] * (self._admittance * voltage[self._k]).conj()  # S_i is their sum over k
        by_angle, by_magnitude = -1j * terms, terms / vm[self._k]
        by_angle[self._diagonal] += 1j * injection + restraint
        by_magnitude[self._diagonal] += injection / vm
        blocks = by_angle.real, by_magnitude.real, by_angle.imag, by_magnitude.imag
        entries, shape = np.concatenate(blocks)[self._kept], (self._size, self._size)
        if not self._dense:
            return _solve_sparse(csc_array((entries, self._places), shape), mismatch)
        matrix = np.zeros(shape, order="F")
        matrix[self._places] = entries
        *_, step, failed = dgesv(matrix, mismatch, overwrite_a=True)  # NumPy's checks cost as much
        if failed:
            raise np.linalg.LinAlgError
        return step


def _solve_sparse(matrix: csc_array, right: Array) -> Array:
    from scipy.sparse.linalg import splu

    try:
        return splu(matrix).solve(right)
    except RuntimeError as error:
        raise np.linalg.LinAlgError(str(error)) from None


def _check_slack(network: Network, kind: Array) -> None:
    islands = network.islands()
    adrift = ~np.isin(islands, islands[kind == SLACK])
    if adrift.any():
        raise InputError(
            f"no branch joins bus {listing(network.buses[adrift])} to a slack bus. "
            "Check the branches, and that one bus has the type 'slack'."
        )


@lru_cache(maxsize=2)
def _equations(network: Network, kinds: bytes) -> tuple[Array | csc_array, Array, _Jacobian, float]:
    """What does not depend on the loads: the admittance, the unknowns, their Jacobian, and the tolerance."""
    kind = np.frombuffer(kinds, np.int8)
    _check_slack(network, kind)
    is_dense = len(network.buses) <= _MOST_DENSE_BUSES
    admittance = network.admittance() if is_dense else network.sparse_admittance()
    # The state is every angle and then every magnitude. The equations are every P and then every Q.
    unknown = np.flatnonzero(np.concatenate([kind != SLACK, kind == PQ]))
    # Rounding in a branch of tiny impedance limits how small the mismatch can get.
    tolerance = max(_TOLERANCE, 1e-14 * abs(admittance).max())
    return admittance, unknown, _Jacobian(admittance, unknown), tolerance


def _newton(network: Network, schedule: Schedule, restraint: float = 0.0) -> _Attempt:
    admittance, unknown, jacobian, tolerance = _equations(network, schedule.kind.astype(np.int8).tobytes())
    start = schedule.voltage
    state = np.concatenate([np.angle(start), np.abs(start)])
    va, vm = state.reshape(2, -1)
    closest = _Attempt(False, start, np.zeros_like(start), np.inf, 0)
    wanted = schedule.generation - schedule.load
    for _ in range(_ITERATIONS):
        voltage = vm * np.exp(1j * va)
        injection = voltage * (admittance @ voltage).conj()
        excess = injection - wanted
        mismatch = np.concatenate([excess.real, excess.imag])[unknown]
        worst = np.abs(mismatch).max(initial=0.0)
        if worst < tolerance and vm.min() > _LOWEST_CREDIBLE_VOLTAGE:
            return _Attempt(True, voltage, injection, worst, 0)
        if not tolerance <= worst < _DIVERGED or not vm.all():
            break
        if worst < closest.mismatch:
            closest = _Attempt(False, voltage, injection, worst, unknown[np.abs(mismatch).argmax()] % len(vm))
        try:
            state[unknown] -= jacobian.solve(vm, voltage, injection, mismatch, restraint)
        except np.linalg.LinAlgError:
            break
        restraint *= _RELEASE
    return closest


def _better(*attempts: _Attempt) -> _Attempt:
    return min(attempts, key=lambda attempt: (not attempt.solved, attempt.mismatch))


def _flat(network: Network, schedule: Schedule) -> Schedule:
    """With a first guess of 1 pu, at the angle of each island's slack."""
    islands, is_slack = network.islands(), schedule.kind == SLACK
    angle = np.zeros(len(islands))
    angle[islands[is_slack]] = np.angle(schedule.voltage[is_slack])
    guess = np.where(schedule.kind == PQ, 1.0, np.abs(schedule.voltage)) * np.exp(1j * angle[islands])
    return replace(schedule, voltage=np.where(is_slack, schedule.voltage, guess))


def solve(network: Network, schedule: Schedule) -> tuple[Array, Array]:
    """The voltage and the generation at each bus."""
    attempt = _newton(network, schedule)
    if not attempt.solved:
        # A flat start has no losses, so the first step sends the generation that should cover them to the
        # slack bus, which a large grid cannot carry. Restraining the angles keeps it where it is until the
        # losses have built up (pseudo-transient continuation). The equations, and so the solution, are the same.
        attempt = _better(attempt, _newton(network, schedule, _RESTRAINT))
    if not attempt.solved:  # the voltages stored in a file may be of another grid, and worse than none
        attempt = _better(attempt, _newton(network, _flat(network, schedule), _RESTRAINT))
    if not attempt.solved:
        raise NoSolution(
            "the power flow does not converge to a normal operating point. "
            f"At best {attempt.mismatch * BASE_MVA:.3g} MVA is unbalanced at bus {network.buses[attempt.bus]}. "
            "Check the loads, generation and impedances near it."
        )
    generation = attempt.injection + schedule.load
    return attempt.voltage, np.where(schedule.kind == PQ, schedule.generation, generation)


def solve_within_limits(network: Network, schedule: Schedule) -> tuple[Array, Array]:
    """A PV bus at a reactive limit lets its voltage go, until that crosses its set-point. The slack has no limit."""
    if schedule.reactive_range is None:
        return solve(network, schedule)
    (least, most), held, is_pv = schedule.reactive_range.T, np.abs(schedule.voltage), schedule.kind == PV
    (voltage, generation), (side, returns) = solve(network, schedule), np.zeros((2, len(held)), int)
    for _ in range(_LIMIT_ROUNDS):
        is_free = (side * (np.abs(voltage) - held) > 1e-9) & (returns < _MOST_RETURNS)
        beyond = (
            is_pv * (side == 0) * ((generation.imag > most + 1e-9) * 1 - (generation.imag < least - 1e-9))
        )
        if not (is_free.any() or beyond.any()):
            return voltage, generation
        side, returns = side * ~is_free + beyond, returns + is_free
        reactive = np.select([side > 0, side < 0], [most, least], schedule.generation.imag)
        guess = np.where(is_pv & (side == 0), held * voltage / np.abs(voltage), voltage)
        changes = {
            "kind": np.where(side, PQ, schedule.kind),
            "generation": schedule.generation.real + 1j * reactive,
        }
        with at(
            f"with the reactive limits at bus {listing(network.buses[side != 0], most=8)} in force", ", "
        ):
            voltage, generation = solve(network, replace(schedule, voltage=guess, **changes))
    raise NoSolution(
        "the generators keep going on and off their reactive limits. Check those, and the set-points."
    )


# By whether it keeps to reactive limits. Overrides of the units alone leave it as it was.
remembered = [lru_cache(maxsize=4)(method) for method in (solve, solve_within_limits)]
