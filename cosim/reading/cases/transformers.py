"""PSS/E's transformer records: an impedance between two ideal windings, or a star of three."""

from __future__ import annotations

import cmath
import math
from collections.abc import Iterable

import numpy as np

from cosim.errors import InputError, at, listing
from cosim.grid.network.branches import BASE_MVA
from cosim.reading.cases.draft import JUMPER, NO_IMPEDANCE, Branch, Bus, Draft
from cosim.reading.cases.fields import Record

_OPEN_WINDINGS = {0: (0, 1, 2), 1: (), 2: (1,), 3: (2,), 4: (0,)}  # by STAT
_PAIRS = ("1-2", "2-3", "3-1")
_SHIFTS_PHASE = (3, 5)  # COD
_USUAL_RATIOS = (0.5, 1.5)


class Corrections:
    """The impedance correction tables: a factor on a winding's impedance, by its ratio or its phase shift."""

    def __init__(self, records: Iterable[Record], is_complex: bool) -> None:
        self._tables, width = dict[int, list[tuple[float, complex]]](), 3 if is_complex else 2
        self._absent, self._doubtful = list[int](), list[int]()
        points: list[tuple[float, complex]] = []
        for record in records:
            count = max((k + 1 for k, text in enumerate(record.fields) if text), default=0)
            with at(f"line {record.line} (impedance correction data)"):
                # A complex table may go on over further lines, which lack its number.
                if first := int(not is_complex or count % width != 0):
                    points = self._tables[record.whole("I")] = []
                for k in range(first, count, width):
                    if factor := record.pair(k + 1) if is_complex else record.number(k + 1, 0.0):
                        points.append((record.number(k), factor))

    def factor(self, winding: Record, ratio: complex) -> complex:
        """Between a table's points it is interpolated, and beyond them it stays at the last."""
        if not (number := winding.whole("TAB", 0)):
            return 1.0
        if not self._tables.get(number):
            self._absent.append(number)
            return 1.0
        places, factors = zip(*sorted(self._tables[number], key=lambda point: point[0]), strict=True)
        like_angles = places[0] < _USUAL_RATIOS[0] or places[-1] > _USUAL_RATIOS[1]
        control = abs(winding.whole("COD", 0))
        by_angle = control in _SHIFTS_PHASE if control else like_angles
        if by_angle != like_angles:
            self._doubtful.append(number)
        return complex(np.interp(winding.number("ANG", 0.0) if by_angle else abs(ratio), places, factors))

    @property
    def notes(self) -> list[str]:
        texts = {
            "Impedance correction table {} is named by a transformer, but is not in the file.": self._absent,
            "Impedance correction table {} is read by angle where COD is 3 or 5 and by ratio elsewhere, "
            "though its points look like the other.": self._doubtful,
        }
        return [text.format(listing(dict.fromkeys(tables))) for text, tables in texts.items() if tables]


def _nominal(winding: Record, bus: Bus) -> float:
    """NOMV as a fraction of the bus's base voltage."""
    return winding.positive("NOMV", bus.base_kv) / bus.base_kv if bus.base_kv > 0 else 1.0


def _ratio(winding: Record, bus: Bus, code: int) -> complex:
    if code != 2:
        ratio = winding.positive("WINDV", 1.0) * (_nominal(winding, bus) if code == 3 else 1.0)
    elif bus.base_kv > 0:
        ratio = winding.positive("WINDV", bus.base_kv) / bus.base_kv
    else:
        raise InputError(
            "the winding voltage is in kV (CW = 2), but its bus has no base voltage. Give it one."
        )
    return cmath.rect(ratio, math.radians(winding.number("ANG", 0.0)))


def _from_loss(watts: float, magnitude: float, mva: float) -> complex:
    real = watts / 1e6 / mva
    if real > magnitude:
        raise InputError(
            f"a loss of {watts:g} W is too large for a magnitude of {magnitude:g} pu. Check both."
        )
    return complex(real, math.sqrt(magnitude**2 - real**2))


def _impedance(record: Record, pair: str, code: int, system_mva: float) -> complex:
    mva = system_mva if code == 1 else record.positive(f"SBASE{pair}", system_mva)
    r, x = record.number(f"R{pair}", 0.0), record.number(f"X{pair}")
    return (_from_loss(r, x, mva) if code == 3 else complex(r, x)) * BASE_MVA / mva


def add_transformer(draft: Draft, group: list[Record], system_mva: float, tables: Corrections) -> int | None:
    """Returns the number of the bus that it adds as a star point, if it adds one."""
    head, impedances, *windings = group
    numbers = [abs(head.whole(name)) for name in "IJK"[: len(windings)]]
    buses, label = [draft.bus(number) for number in numbers], head.text("CKT", "1")
    cw, cz, cm = head.code("CW", range(1, 4)), head.code("CZ", range(1, 4)), head.code("CM", range(1, 3))
    ratios = [_ratio(winding, bus, cw) for winding, bus in zip(windings, buses, strict=True)]
    magnetising = head.pair("MAG1", "MAG2") * system_mva / BASE_MVA
    if cm == 2:
        mva, given = impedances.positive("SBASE1-2", system_mva), head.pair("MAG1", "MAG2")
        magnetising = _from_loss(given.real, given.imag, mva).conjugate() * mva / BASE_MVA
        magnetising /= _nominal(windings[0], buses[0]) ** 2
    if len(windings) == 2:
        tap = ratios[0] / abs(ratios[1])
        z = _impedance(impedances, "1-2", cz, system_mva) * abs(ratios[1]) ** 2
        z *= tables.factor(windings[0], ratios[0])
        shunt = magnetising * abs(tap) ** 2  # it is at the bus, and a Branch's is behind the tap
        draft.add_branch(
            Branch(
                numbers[0],
                numbers[1],
                z,
                shunt,
                0j,
                tap,
                head.on("STAT"),
                label,
                False,
                True,
                windings[0].rating("RATE1"),
            )
        )
        return None
    if len(opened := _OPEN_WINDINGS[head.code("STAT", range(5))]) == 3:
        return None
    factors = np.array([tables.factor(*each) for each in zip(windings, ratios, strict=True)])
    of_pairs = head.code("ZCOD", range(2), 0)  # whether the factors are on these, or on the arms of the star
    between = [_impedance(impedances, pair, cz, system_mva) for pair in _PAIRS] * factors**of_pairs
    arms = ((between.sum() / 2 - np.roll(between, -1)) * factors ** (1 - of_pairs)).tolist()
    # VMSTAR is often left at 1∠0, too poor a start beside a short arm. No current leaves the star point.
    weights = [(k not in opened) / (z if abs(z) >= NO_IMPEDANCE else JUMPER) for k, z in enumerate(arms)]
    currents = [weight * bus.voltage / tap for weight, bus, tap in zip(weights, buses, ratios, strict=True)]
    star = draft.highest_bus + 1
    draft.add_bus(star, Bus(1.0, sum(currents) / (sum(weights) or 1)))
    for k, (number, z, tap) in enumerate(zip(numbers, arms, ratios, strict=True)):
        shunt = magnetising * abs(tap) ** 2 * (k == 0)
        draft.add_branch(
            Branch(
                number,
                star,
                z,
                shunt,
                0j,
                tap,
                k not in opened,
                label,
                False,
                True,
                windings[k].rating("RATE1"),
            )
        )
    return star
