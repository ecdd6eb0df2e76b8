"""Refuses a recording whose values are not in the units that it claims."""

from __future__ import annotations

from collections.abc import Iterator, Sequence

import numpy as np

from cosim.common.types import Array
from cosim.errors import InputError, listing
from cosim.grid.equipment.case import Case
from cosim.pmu.channels import ANGLES, CURRENT_PARTS, VOLTAGE_PARTS, Channels, wrap
from cosim.pmu.quantities import Phasors
from cosim.reading.recordings.headers import Source
from cosim.reading.recordings.units import spelling

_VOLTAGES = ("vm", "vr", "vi")
_LOOKS = {  # what a quantity is likely to be in, if not in its own unit
    **dict.fromkeys(ANGLES, ("degrees", "deg", "rad")),
    **dict.fromkeys(_VOLTAGES, ("kilovolts or volts", "kV", "pu")),
    **dict.fromkeys(("im", "ir", "ii"), ("amperes or kiloamperes", "A", "pu")),
    "p": ("MW", "MW", "pu"),
    "q": ("Mvar", "Mvar", "pu"),
}
_FIRST = 15  # samples that stand for the start, before any disturbance
_WIDEST_ANGLE = 2 * np.pi + 0.1  # some meters count from 0 to 2π
_OTHER_PART = {"vr": "vi", "vi": "vr", "ir": "ii", "ii": "ir"}
_COMPARED = 500  # rows, spread over the recording, in which power is compared with the phasors


def _no_unit(source: Source, reason: str) -> InputError:
    quantity = source.channel.quantity
    words, likely, own = _LOOKS[quantity]
    return InputError(
        f"column {source.header}: no unit is given, and it looks like {words}: {reason}. Name the column "
        f"'{source.header} ({likely})', or write {quantity} = \"{likely}\" under [units] in a mapping file. "
        f'If it is in {own}, say "{own}".'
    )


def check_units(case: Case, sources: Sequence[Source], values: Array) -> None:
    """`values` have been multiplied by their factors. Medians keep outliers and faults from counting."""
    flows, doubts = _usual_flows(case, sources), list[tuple[Source, str]]()
    columns = {(source.channel.name, source.phase): k for k, source in enumerate(sources)}
    for source, column, flow in zip(sources, values.T, flows, strict=True):
        quantity, is_magnitude = source.channel.quantity, source.channel.quantity == "vm"
        if (
            other := columns.get((f"{source.channel.place}.{_OTHER_PART.get(quantity)}", source.phase))
        ) is not None:
            # Either part of a phasor may be near zero, so only both together show their unit.
            if not source.unit and spelling(sources[other].unit) not in ("", "pu"):
                raise _no_unit(source, f"{sources[other].header} is in {sources[other].unit}")
            column, is_magnitude = np.hypot(column, values[:, other]), quantity in _VOLTAGES
        if not (size := np.abs(column[np.isfinite(column) & (column != 0)])).size:
            continue
        start = float(np.median(size[:_FIRST]))
        level = min(start, float(np.median(size)))
        if quantity == "freq" and abs(start / case.frequency - 1) > 0.1:
            raise InputError(
                f"column {source.header}: it starts at {start:.4g} Hz, and {case.name} runs at "
                f"{case.frequency:g} Hz. Give the whole frequency and its unit, or ignore it in a mapping."
            )
        if (
            source.unit
            and source.factor != 1
            and is_magnitude
            and not 0.7 < (high := np.quantile(size, 0.9)) < 1.45
        ):
            if high > 0.05 or start > 1e-4:  # a dark bus is no mistake
                raise InputError(
                    f"column {source.header}: read as {source.unit}, it is {high:.3g} pu of the bus's "
                    f'{case.network.base_kv[source.channel.bus]:g} kV. "kV" and "V" are line to line, '
                    '"kV phase" and "V phase" to neutral. Check the unit, and the case\'s base_kv.'
                    + " For a PMU beyond the unit's transformer, give --high-side." * bool(high > 3)
                    + ' A column of one phase is to neutral, unless its unit is "kV line" or "V line".'
                    * bool(source.phase)
                )
        elif source.unit or quantity not in _LOOKS:
            continue
        elif quantity in ANGLES:
            # A rotor's angle is not wrapped, so only its start says anything.
            if (
                wide := start if quantity == "delta" else max(start, np.quantile(size, 0.75))
            ) > _WIDEST_ANGLE:
                doubts.append((source, f"it reaches {wide:.4g}"))
        elif level > (2 if quantity in _VOLTAGES else max(10 * flow, 5)):
            doubts.append((source, f"it is about {level:.4g}"))
    if doubts:
        looks = {
            s.channel.quantity: f"{s.header} like {_LOOKS[s.channel.quantity][0]}" for s, _ in doubts[::-1]
        }
        del looks[doubts[0][0].channel.quantity]
        raise InputError(
            f"{_no_unit(*doubts[0])}" + f" Others look wrong too: {listing(looks.values())}." * bool(looks)
        )
    _check_company(case, sources)
    _check_angle_differences(case, sources, values)


def _usual_flows(case: Case, sources: Sequence[Source]) -> Array:
    """The size of the current behind each channel at the case's operating point, in pu."""
    phasors, start = Phasors(case, Channels(source.channel for source in sources)), case.initial
    generated = (start.power / start.voltage[case.generator_bus]).conj()
    current = phasors.currents(start.voltage, generated, np.ones(len(case.network.start), bool))
    return np.append(np.abs(current), 0.0)[phasors.current_of]


def _check_company(case: Case, sources: Sequence[Source]) -> None:
    """Kiloamperes and small angles pass for per unit and radians, but their neighbours give them away."""
    for group in (ANGLES, set(_LOOKS) - set(ANGLES)):
        members = [source for source in sources if source.channel.quantity in group]
        metered = next((s for s in members if spelling(s.unit) not in ("", "pu", "rad")), None)
        # A voltage that has come this far is under 2, which in kilovolts would be no bus of over 3 kV.
        unsure = (
            s
            for s in members
            if s.channel.quantity not in _VOLTAGES or case.network.base_kv[s.channel.bus] < 3
        )
        if metered and (bare := next((s for s in unsure if not s.unit), None)):
            raise _no_unit(bare, f"{metered.header} is in {metered.unit}")


def _check_angle_differences(case: Case, sources: Sequence[Source], values: Array) -> None:
    """Angles of a few degrees show in how far apart they put the buses."""
    columns = [
        k
        for k, source in enumerate(sources)
        if source.channel.quantity == "va" and not (source.unit or source.phase)
    ]
    usual = np.angle(case.initial.voltage[[source.channel.bus for source in sources]])
    worst, as_radians, as_degrees = 0, 0.0, 0.0
    for k in columns[1:]:
        apart = values[:, k] - values[:, columns[0]]
        if (apart := apart[np.isfinite(apart)][:_FIRST]).size:
            expected = usual[k] - usual[columns[0]]
            radians, degrees = (np.median(np.abs(wrap(a - expected))) for a in (apart, np.radians(apart)))
            as_degrees = max(as_degrees, degrees)
            worst, as_radians = (k, radians) if radians > as_radians else (worst, as_radians)
    if as_radians > 0.7 and as_degrees < as_radians / 20:
        reason = f"in radians its angle to {sources[columns[0]].header} is {np.degrees(as_radians):.0f}° off"
        raise _no_unit(sources[worst], f"{reason} the case's")


def check_frequency(case: Case, nominal: float) -> None:
    if nominal and abs(nominal / case.frequency - 1) > 0.1:
        raise InputError(
            f"it is a record of a {nominal:g} Hz grid, and {case.name} runs at {case.frequency:g} Hz. "
            "Correct the case's frequency, or the record's."
        )


def check_powers(sources: Sequence[Source], values: Array) -> Iterator[str]:
    """Compare each power that has a meter's unit with V·I*, where the file has those too. Yields notes."""
    rows = values[:: max(len(values) // _COMPARED, 1)]
    columns = {source.channel.name: column for source, column in zip(sources, rows.T, strict=True)}
    buses = {
        s.channel.bus: s.channel.place for s in sources if s.channel.element == "bus" and not s.channel.scada
    }

    def phasor(place: str | None, forms: dict[str, tuple[str, str]]) -> Array:
        for form, parts in forms.items():
            if all(f"{place}.{part}" in columns for part in parts):
                a, b = (columns[f"{place}.{part}"] for part in parts)
                return a * np.exp(1j * b) if form == "polar" else a + 1j * b
        return np.full(len(rows), np.nan)

    for source in sources:
        channel = source.channel
        if channel.quantity not in ("p", "q") or spelling(source.unit) in ("", "pu"):
            continue
        power = phasor(buses.get(channel.bus), VOLTAGE_PARTS) * phasor(channel.place, CURRENT_PARTS).conj()
        if not (known := np.isfinite(power) & np.isfinite(columns[channel.name])).any():
            continue
        given, power = columns[channel.name][known], power[known]
        due = power.real if channel.quantity == "p" else power.imag
        if np.median(np.abs(3 * given - due)) < 0.05 * np.median(np.abs(due)):
            raise InputError(
                f"column {source.header}: it is a third of what the voltage and the current give, so it is the power "
                f'of one phase. Give its unit as "{source.unit} phase", or ignore it in a mapping.'
            )
        if np.median(np.abs(given - due)) > 0.05 * np.median(np.abs(power)) + 0.01:
            yield (
                f"The column {source.header:.60} is about {np.median(given):.3g} pu, and the voltage and the current "
                f"give {np.median(due):.3g} pu. Check their units and signs."
            )
