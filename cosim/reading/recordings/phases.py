"""The positive sequence of phasors that a recording gives by phase."""

from __future__ import annotations

from collections.abc import Sequence
from dataclasses import dataclass, replace

import numpy as np

from cosim.common.types import Array
from cosim.errors import InputError, listing
from cosim.pmu.channels import CURRENT_PARTS, VOLTAGE_PARTS
from cosim.reading.recordings.headers import Source
from cosim.reading.recordings.metadata import PHASES

_TURNS = np.exp(2j * np.pi / 3 * np.arange(3))  # 1, a and a², which bring A, B and C into line
_FORMS = {"v": VOLTAGE_PARTS, "i": CURRENT_PARTS}
_SMALL = 0.02  # pu; the angles of a smaller phasor may be noise
# Of a set's RMS value, the share that its main sequence must have. A dead phase leaves 0.82, and one reversed 0.67.
_BALANCED = 0.9
_NOTED_UNBALANCE = 0.1  # of the positive sequence


@dataclass(frozen=True)
class _Set:
    """The phases of one voltage or current."""

    title: str
    sources: list[Source]  # of its first phase: a magnitude alone, or both parts
    phases: list[int]
    phasors: Array  # time by phase

    def sequence(self, order: int) -> Array:
        """Fortescue's mean of the turned phases. `order` is 1 for ABC, and -1 for ACB."""
        turns = _TURNS[self.phases] ** order if len(self.sources) > 1 else 1
        return (self.phasors * turns).mean(axis=1)

    @property
    def size(self) -> Array:
        return np.sqrt((np.abs(self.phasors) ** 2).mean(axis=1))

    def order(self) -> int:
        """1 or -1, or 0 if it does not show. A fault may unbalance most of the rows."""
        rows = self.size > _SMALL
        if len(self.phases) < 2 or len(self.sources) < 2 or not rows.any():
            return 0
        shares = {o: np.quantile(np.abs(self.sequence(o))[rows] / self.size[rows], 0.9) for o in (1, -1)}
        if shares[best := max(shares, key=shares.__getitem__)] < _BALANCED:
            usual = self.phasors[rows][0]
            shown = listing(f"{abs(x):.3g} pu at {np.degrees(np.angle(x)):.0f}°" for x in usual)
            raise InputError(
                f"{self.title}: its phases are far from balanced throughout, and begin as {shown}. Look for a dead "
                "or reversed phase, or a wrong unit of angle. A mapping can turn a current's sign, or ignore a phase."
            )
        return best


def _gather(title: str, columns: dict[str, dict[str, tuple[Source, Array]]]) -> _Set:
    """`columns` are by phase and quantity."""
    phases = sorted(columns)
    forms = _FORMS[next(iter(columns[phases[0]]))[0]]
    choices = (*forms.values(), forms["polar"][:1])
    given = {quantity for parts in columns.values() for quantity in parts}
    wanted = max(choices, key=lambda parts: (given.issuperset(parts), len(given.intersection(parts))))
    wanted = forms["polar"] if wanted == choices[-1] and len(given) > 1 else wanted
    for phase in phases:
        if lacking := [quantity for quantity in wanted if quantity not in columns[phase]]:
            header = next(iter(columns[phase].values()))[0].header
            raise InputError(
                f"{title}: phase {phase} has the column {header:.60}, but no {lacking[0]}. "
                "Add that, or ignore the phase in a mapping."
            )
    a, *b = (np.column_stack([columns[phase][quantity][1] for phase in phases]) for quantity in wanted)
    phasors = a if not b else a * np.exp(1j * b[0]) if wanted == forms["polar"] else a + 1j * b[0]
    sources = [columns[phases[0]][quantity][0] for quantity in wanted]
    return _Set(title, sources, [PHASES.index(phase) for phase in phases], phasors)


def _common_order(sets: Sequence[_Set], notes: list[str]) -> int:
    orders = {one.title: one.order() for one in sets}
    forward, backward = ([title for title in orders if orders[title] == order] for order in (1, -1))
    if forward and backward:
        raise InputError(
            f"{backward[0]} has its phases in the order ACB, and {forward[0]} in the order ABC. Two phases of one "
            "are swapped, and which two changes its angle. Give each column its true phase in a mapping."
        )
    if backward:
        notes.append("The phases come in the order ACB, so B and C were exchanged.")
    return -1 if backward else 1


def _remarks(one: _Set, positive: Array) -> list[str]:
    names = listing(PHASES[phase] for phase in one.phases)
    if len(one.sources) < 2:
        return [
            f"{one.title}: the phases have no angles, so it is the mean magnitude of {names}, as if balanced."
        ]
    remarks = []
    if len(one.phases) < 3:
        remarks.append(f"{one.title}: it has only phase {names}, and the rest were taken to be in balance.")
    # By Parseval's theorem, what the positive sequence lacks of the RMS value is in the other two.
    others = np.sqrt(np.maximum(one.size**2 - np.abs(positive) ** 2, 0))
    if rows := np.count_nonzero(others > np.maximum(_NOTED_UNBALANCE * np.abs(positive), _SMALL)):
        remarks.append(
            f"{one.title}: it is over {_NOTED_UNBALANCE:.0%} unbalanced in {rows} rows. "
            "The models know only the positive sequence."
        )
    if rows := np.count_nonzero(np.isnan(positive) & np.isfinite(one.phasors).any(axis=1)):
        remarks.append(f"{one.title}: rows that lack one of its phases taken as missing: {rows}.")
    return remarks


def positive_sequence(
    sources: Sequence[Source], values: Array, notes: list[str]
) -> tuple[list[Source], Array]:
    """Replace each set of phases by one phasor in the same form. `values` are in pu and radians."""
    if not any(source.phase for source in sources):
        return list(sources), values
    groups: dict[str, dict[str, dict[str, tuple[Source, Array]]]] = {}
    for source, column in zip(sources, values.T, strict=True):
        if source.phase:
            quantity = source.channel.quantity
            title = f"the {'voltage' if quantity[0] == 'v' else 'current'} of {source.channel.place}"
            groups.setdefault(title, {}).setdefault(source.phase, {})[quantity] = source, column
    kept = [(source, column) for source, column in zip(sources, values.T, strict=True) if not source.phase]
    whole = {source.channel.name: source.header for source, _ in kept}
    sets = []
    for one in (_gather(title, columns) for title, columns in groups.items()):
        place, forms = one.sources[0].channel.place, _FORMS[one.sources[0].channel.quantity[0]]
        if any(all(f"{place}.{part}" in whole for part in parts) for parts in forms.values()):
            notes.append(
                f"The phases of {one.title} were left out, since the file also has it as one phasor."
            )
        elif twice := next((s for s in one.sources if s.channel.name in whole), None):
            name = twice.channel.name
            raise InputError(f"'{whole[name]}' and the phases of {one.title} both give {name}. Ignore one.")
        else:
            sets.append(one)
    order = _common_order(sets, notes)
    if full := [one.title for one in sets if len(one.phases) == 3 and len(one.sources) > 1]:
        notes.append(f"The positive sequence was worked out from three phases for {listing(full, most=4)}.")
    for one in sets:
        positive = one.sequence(order)
        notes += [remark[0].upper() + remark[1:] for remark in _remarks(one, positive)]
        parts = {"m": np.abs, "a": np.angle, "r": np.real, "i": np.imag}
        kept += [(replace(s, phase=""), parts[s.channel.quantity[1]](positive)) for s in one.sources]  # type: ignore[operator]
    return [source for source, _ in kept], np.column_stack([column for _, column in kept])
