"""What the voltages stored in a file say about it: whether they solve it, and where they do not."""

from __future__ import annotations

import cmath
from collections import defaultdict
from collections.abc import Iterable

import numpy as np

from cosim.common.types import Array
from cosim.errors import listing
from cosim.grid.network.branches import BASE_MVA
from cosim.grid.network.powerflow import PQ, SLACK
from cosim.reading.cases.draft import JUMPER, NO_IMPEDANCE, Draft

SAME_MAGNITUDE, _SAME_ANGLE = 1e-3, 0.1  # pu and degrees
_ROUNDING = 2e-5  # pu, of a stored voltage
_SOLVED = 5e-3  # pu; programs stop at a mismatch of up to about this


def is_flat(draft: Draft) -> bool:
    """A flat start has one angle everywhere, and says nothing of the solution."""
    angles = [cmath.phase(bus.voltage) for bus in draft.buses.values() if bus.in_service]
    return not angles or max(angles) - min(angles) < 1e-9


class Balance:
    """By bus, at the stored voltages: the `surplus` power that has nowhere to go, and how much is `rounding`."""

    def __init__(self, draft: Draft) -> None:
        buses = draft.buses
        self.surplus = {n: -b.load - (b.shunt * abs(b.voltage) ** 2).conjugate() for n, b in buses.items()}
        self.rounding = defaultdict[int, float](lambda: _SOLVED)
        for unit in draft.units:
            self.surplus[unit.bus] += unit.power
        for branch in draft.branches:
            start, end = buses[branch.start], buses[branch.end]
            if branch.closed and start.in_service and end.in_service:
                series = 1 / (branch.impedance if abs(branch.impedance) >= NO_IMPEDANCE else JUMPER)
                behind_tap = start.voltage / branch.tap
                for number, near, far, shunt in (
                    (branch.start, behind_tap, end.voltage, branch.start_shunt),
                    (branch.end, end.voltage, behind_tap, branch.end_shunt),
                ):
                    self.surplus[number] -= near * (series * (near - far) + shunt * near).conjugate()
                    self.rounding[number] += _ROUNDING * abs(series)


def _errors(draft: Draft, numbers: Iterable[int], solved: Array) -> tuple[Array, Array]:
    stored = np.array([draft.buses[number].voltage for number in numbers])
    return np.abs(np.abs(solved) - np.abs(stored)), np.abs(np.angle(solved / stored, deg=True))


def agrees(draft: Draft, numbers: Iterable[int], solved: Array) -> bool:
    magnitude, angle = _errors(draft, numbers, solved)
    return bool(magnitude.max() <= SAME_MAGNITUDE and angle.max() <= _SAME_ANGLE)


def _causes(draft: Draft, numbers: list[int]) -> list[str]:
    if is_flat(draft):
        return ["The file holds a flat start, not a solution."]
    balance, causes, unbalanced, moved = Balance(draft), [], {}, []
    for number in numbers:
        bus, surplus = draft.buses[number], balance.surplus[number]
        # What a generator is free to give need not be stored rightly.
        holds = bus.kind != PQ and bus.held is not None
        surplus = 0j if bus.kind == SLACK else complex(surplus.real, 0.0 if holds else surplus.imag)
        if abs(surplus) > balance.rounding[number]:
            unbalanced[number] = surplus * BASE_MVA
        where, wanted = bus.regulated or (number, bus.held or 0.0)
        if holds and abs(wanted - abs(draft.buses[where].voltage)) > SAME_MAGNITUDE:
            moved.append(where)
    if unbalanced:
        worst = sorted(unbalanced, key=lambda number: -abs(unbalanced[number]))
        most = unbalanced[worst[0]]
        causes.append(
            f"The stored voltages do not solve the file's own data at bus {listing(worst, most=5)}: at the first, "
            f"{abs(most.real):.1f} MW and {abs(most.imag):.1f} Mvar are unbalanced. Was it edited after it was solved?"
        )
    if moved:
        causes.append(
            f"The set-point for bus {listing(dict.fromkeys(moved), most=5)} is not its stored voltage."
        )
    return causes or ["The file was solved only roughly, and its small mismatches add up."]


def differences(draft: Draft, numbers: list[int], solved: Array) -> list[str]:
    """Notes on how and why the power flow at these buses is not the stored one."""
    if agrees(draft, numbers, solved):
        return []
    magnitude, angle = _errors(draft, numbers, solved)
    held = f"These stay as the file has them, where PSS/E might adjust them: {'; '.join(draft.adjustments)}."
    return [
        *[held] * bool(draft.adjustments),
        f"The power flow differs from the voltages stored in the file by up to {magnitude.max():.4f} pu "
        f"(bus {numbers[magnitude.argmax()]}) and {angle.max():.2f}° (bus {numbers[angle.argmax()]}). "
        + " ".join(_causes(draft, numbers)),
    ]
