"""Buses and branches: names, admittances and islands."""

from __future__ import annotations

import re
from dataclasses import dataclass, replace
from functools import cached_property, lru_cache

import numpy as np
from scipy.sparse import coo_array, csc_array
from scipy.sparse.csgraph import connected_components

from cosim.common.types import Array
from cosim.errors import InputError, listing

BASE_MVA = 100.0
MAX_BUSES = 20_000

Shunts = tuple[tuple[int, float, complex], ...]  # each a branch, a position from its start, and an admittance
Taps = tuple[tuple[int, float], ...]  # each a branch, and the size of its ratio


@dataclass(frozen=True, eq=False)
class Network:
    """Per unit on BASE_MVA. `start` and `end` index `buses`, which holds the bus numbers."""

    name: str
    buses: Array
    base_kv: Array
    shunt: Array
    start: Array
    end: Array
    circuit: Array
    impedance: Array
    start_shunt: Array  # half the charging and any line reactor, on the line's side of the tap
    end_shunt: Array
    tap: Array  # complex ratio at the start
    closed: Array  # before any event
    layout: Array | None = None  # (bus, 2): where to draw each bus
    transformer: Array | None = None  # which branches are, as far as the case says
    zero_impedance: Array | None = None  # by branch; NaN where it is not given
    windings: Array | None = None  # by branch: like "yn-d", from its start, or empty where not given
    rating: Array | None = None  # by branch, pu; NaN where it is not given

    def switched(self, closed: Array) -> Network:
        """With these branches closed before any event. It shares what does not depend on that."""
        other = replace(self, closed=closed)
        shared = ("_positions", "branch_names", "two_port", "_islands")
        vars(other).update({name: getattr(self, name) for name in shared}, _original=self.original)
        return other

    @property
    def original(self) -> Network:
        """Itself, or the one that it was `switched` from."""
        return vars(self).get("_original", self)

    @cached_property
    def is_transformer(self) -> Array:
        return (self.tap != 1) | (False if self.transformer is None else self.transformer)

    @property
    def half_charging(self) -> Array:
        """A line reactor hides some of it at its own end."""
        return 1j * np.maximum(np.maximum(self.start_shunt.imag, self.end_shunt.imag), 0.0)

    @cached_property
    def _positions(self) -> dict[int, int]:
        return {int(number): index for index, number in enumerate(self.buses)}

    def bus_index(self, number: int) -> int:
        if number not in self._positions:
            nearest = sorted(sorted(self._positions, key=lambda other: abs(other - number))[:3])
            raise InputError(f"{self.name} has no bus {number}. The nearest are {listing(nearest)}.")
        return self._positions[number]

    def neighbours(self, bus: int) -> Array:
        """The indices of the buses one branch from the bus with this index."""
        return np.union1d(self.end[self.start == bus], self.start[self.end == bus])

    @cached_property
    def branch_names(self) -> list[tuple[str, str]]:
        """From its start and from its end, like 15-16 and 16-15. A second circuit is like 7-8_2."""
        ends = zip(self.buses[self.start].tolist(), self.buses[self.end].tolist(), strict=True)
        suffixes = (f"_{circuit}" * (circuit != 1) for circuit in self.circuit.tolist())
        return [(f"{a}-{b}{own}", f"{b}-{a}{own}") for (a, b), own in zip(ends, suffixes, strict=True)]

    @staticmethod
    def ends_of(line: str) -> tuple[int, int]:
        if not (match := re.fullmatch(r"\s*(\d{1,9})\s*[-–]\s*(\d{1,9})\s*", line)):
            raise InputError(f"'{line}' is not a line. Write its two buses, like \"15-16\".")
        return int(match[1]), int(match[2])

    def branch_index(self, line: str, circuit: int = 1) -> int:
        """The branch named like '15-16', from either end."""
        named, second = self.ends_of(line)
        first = self.bus_index(named)
        other = self._positions.get(second, -1)
        between = ((self.start == first) & (self.end == other)) | (
            (self.start == other) & (self.end == first)
        )
        if not between.any():
            around = listing(self.buses[self.neighbours(first)])
            raise InputError(f"{self.name} has no line {line}. Bus {named} connects to {around}.")
        found = np.flatnonzero(between & (self.circuit == circuit))
        if not found.size:
            raise InputError(f"line {line} has no circuit {circuit}, only {listing(self.circuit[between])}.")
        return int(found[0])

    @cached_property
    def two_port(self) -> tuple[Array, Array, Array, Array]:
        """Yss, Yse, Yes and Yee of each branch when it is closed."""
        series = 1 / self.impedance
        return (
            (series + self.start_shunt) / np.abs(self.tap) ** 2,
            -series / self.tap.conj(),
            -series / self.tap,
            series + self.end_shunt,
        )

    def admittance(self, closed: Array | None = None) -> Array:
        """The bus admittance matrix, with shunts and without loads. It is dense: 16 bytes times buses²."""
        closed = self.closed if closed is None else closed
        matrix = np.diag(self.shunt.astype(complex))
        rows = (self.start, self.start, self.end, self.end)
        columns = (self.start, self.end, self.start, self.end)
        for row, column, values in zip(rows, columns, self.two_port, strict=True):
            np.add.at(matrix, (row, column), values * closed)
        return matrix

    def sparse_admittance(self, closed: Array | None = None, shunt: Array | None = None) -> csc_array:
        """The same matrix, with `shunt` as a further admittance to ground at each bus.

        Every call stores the same entries in the same order: the diagonal, and every branch even when open.
        """
        closed = self.closed if closed is None else closed
        grounded = self.shunt if shunt is None else self.shunt + shunt
        slots, rows, pointers = self._pattern
        entries = np.zeros(len(rows), complex)
        np.add.at(entries, slots, np.concatenate([grounded, *(values * closed for values in self.two_port)]))
        # The indices are copied because SciPy edits them in place, as in eliminate_zeros.
        return csc_array((entries, rows.copy(), pointers.copy()), shape=(len(self.buses),) * 2)

    @cached_property
    def _pattern(self) -> tuple[Array, Array, Array]:
        """The stored entry that each shunt and each term of `two_port` adds to, and the CSC indices."""
        size = len(self.buses)
        diagonal = np.arange(size, dtype=np.int64)
        rows = np.concatenate([diagonal, self.start, self.start, self.end, self.end])
        columns = np.concatenate([diagonal, self.start, self.end, self.start, self.end])
        stored, slots = np.unique(columns * size + rows, return_inverse=True)
        pointers = np.searchsorted(stored, size * np.arange(size + 1))
        return slots, (stored % size).astype(np.int32), pointers.astype(np.int32)

    def islands(self, closed: Array | None = None) -> Array:
        """A label for each bus, equal where closed branches join them."""
        closed = self.closed if closed is None else closed
        key = closed.tobytes()
        if key not in self._islands:
            if len(self._islands) > 256:
                self._islands.clear()
            size = len(self.buses)
            links = coo_array((np.ones(closed.sum()), (self.start[closed], self.end[closed])), (size, size))
            self._islands[key] = connected_components(links, directed=False)[1]
        return self._islands[key]

    @cached_property
    def _islands(self) -> dict[bytes, Array]:
        return {}


@lru_cache(maxsize=8)
def with_taps(network: Network, taps: Taps) -> Network:
    tap = network.tap.astype(complex)
    for branch, ratio in taps:
        tap[branch] *= ratio / abs(tap[branch])
    return replace(network, tap=tap, transformer=network.is_transformer)


@lru_cache(maxsize=8)
def with_shunts_along(network: Network, shunts: Shunts) -> Network:
    """Each such line is cut into sections with their shares of its charging, and made one equivalent π again."""
    impedance, start, end = (
        part.astype(complex) for part in (network.impedance, network.start_shunt, network.end_shunt)
    )
    for branch in {shunt[0] for shunt in shunts}:
        chain, reached, half = np.eye(2, dtype=complex), 0.0, network.half_charging[branch]
        points = sorted((shunt[1:] for shunt in shunts if shunt[0] == branch), key=lambda point: point[0])
        for position, admittance in (*points, (1.0, 0j)):
            length, reached = position - reached, position
            chain = chain @ [[1, 0], [half * length, 1]] @ [[1, impedance[branch] * length], [0, 1]]
            chain = chain @ [[1, 0], [half * length + admittance, 1]]
        (a, b), (_, d) = chain
        impedance[branch] = b
        start[branch] += (d - 1) / b - half
        end[branch] += (a - 1) / b - half
    return replace(network, impedance=impedance, start_shunt=start, end_shunt=end)
