"""DC lines, FACTS devices and the rest that a RAW file has and cosim does not simulate.

Each is kept as the power that it draws or injects, so that the flows in the rest of the grid stay right.
"""

from __future__ import annotations

import math
from collections import defaultdict
from collections.abc import Callable
from dataclasses import dataclass

from cosim.errors import InputError, listing
from cosim.grid.network.branches import BASE_MVA
from cosim.reading.cases.draft import Draft
from cosim.reading.cases.fields import Record
from cosim.reading.cases.raw_layout import Group
from cosim.reading.cases.stored import Balance, is_flat

_BRIDGE = 3 * math.sqrt(2) / math.pi  # the DC volts of a six-pulse bridge for each AC volt
_USUAL_REACTIVE = 0.5  # Mvar for each MW, of a converter or a motor
_BY_CURRENT = 2  # MDC
_HOLDS_DC_VOLTAGE, _FIXED_FACTOR = 1, 2  # a VSC converter's TYPE and MODE
_MOST_LISTED = 10


@dataclass(frozen=True)
class Terminal:
    """What a device's data say that it draws at a bus. PSS/E's solution may differ from that by `leeway`."""

    bus: int
    power: complex  # MW and Mvar
    leeway: float  # MW


def _current(resistance: float, voltage: float, power: float) -> float:
    """The current at which (voltage + resistance · current) · current is `power`, in kA, Ω, kV and MW."""
    if (square := voltage**2 + 4 * resistance * power) < 0:
        raise InputError(f"a DC line at {voltage:g} kV cannot carry {power:g} MW. Check its resistance.")
    return 2 * power / (voltage + math.sqrt(square))


def _reactive_ratio(converter: Record, draft: Draft, voltage: float, current: float) -> float:
    """The power factor of a bridge is about its DC voltage over that with no delay and no load (Kundur, 10.2)."""
    bridges, ac = converter.positive("NB", 1.0), abs(draft.bus(converter.whole("IP")).voltage)
    ratio = converter.positive("TR", 1.0) / converter.positive("TAP", 1.0)
    ideal = _BRIDGE * bridges * converter.positive("EBAS") * ratio * ac
    # If the tap is too low for that, PSS/E moves it, until the bridge runs at its least angle.
    drop = 3 / math.pi * bridges * converter.number("XC", 0.0) * current
    least = math.cos(math.radians(converter.number("ANMN", 0.0)))
    factor = min(voltage / ideal, least * voltage / (voltage + drop))
    return math.sqrt(max(1 / factor**2 - 1, 0.0))


def _two_terminal(draft: Draft, line: Record, *converters: Record) -> list[Terminal]:
    resistance, compounding = line.number("RDC", 0.0), line.number("RCOMP", 0.0)
    demand, scheduled = line.number("SETVL"), line.positive("VSCHD")
    # VSCHD is the voltage at the inverter plus RCOMP times the current. A demand above zero is at the rectifier.
    if line.whole("MDC") == _BY_CURRENT:
        current = abs(demand) / 1000
    else:
        current = _current(resistance * (demand > 0) - compounding, scheduled, abs(demand))
    at_inverter = scheduled - compounding * current
    if at_inverter <= 0:
        raise InputError("RCOMP times the current is more than VSCHD. Check all three.")
    terminals = []
    for converter, voltage, sign in zip(
        converters, (at_inverter + resistance * current, at_inverter), (1, -1), strict=True
    ):
        power, loss = (
            voltage * current,
            2 * converter.positive("NB", 1.0) * converter.number("RC", 0.0) * current**2,
        )
        reactive = power * _reactive_ratio(converter, draft, voltage, current)
        terminals.append(
            Terminal(converter.whole("IP"), complex(sign * power + loss, reactive), 0.02 * power)
        )
    return terminals


def _voltage_source(draft: Draft, line: Record, *converters: Record) -> list[Terminal]:
    holder, other = sorted(converters, key=lambda converter: converter.whole("TYPE") != _HOLDS_DC_VOLTAGE)
    is_whole = holder.whole("TYPE") == _HOLDS_DC_VOLTAGE and other.whole("TYPE") != 0
    fed = other.number("DCSET") if is_whole else 0.0  # into the AC grid
    current = abs(fed) / holder.positive("DCSET") if is_whole else 0.0

    def loss(converter: Record) -> float:
        kilowatts = converter.number("ALOSS", 0.0) + converter.number("BLOSS", 0.0) * 1000 * current
        return max(kilowatts, converter.number("MINLOSS", 0.0)) / 1000

    losses = is_whole * (loss(holder) + loss(other) + line.number("RDC", 0.0) * current**2)
    terminals = []
    for converter, power in ((holder, fed + losses), (other, -fed)):
        ratio = converter.power_factor("ACSET") if converter.whole("MODE", 1) == _FIXED_FACTOR else 0.0
        if converter.whole("TYPE"):
            terminals.append(Terminal(converter.whole("IBUS"), power * complex(1, ratio), 0.02 * abs(power)))
    return terminals


def _multi_terminal(draft: Draft, line: Record, *rest: Record) -> list[Terminal]:
    """Each pole has one converter that holds its voltage and takes up the balance. Losses are left out."""
    converters, drawn = rest[: line.whole("NCONV")], []
    for holder_bus, is_positive in ((line.whole("VCONV"), True), (line.whole("VCONVN", 0), False)):
        pole = [each for each in converters if (each.whole("CNVCOD", 1) >= 0) == is_positive]
        holder = next((each for each in pole if each.whole("IB") == holder_bus), None)
        if pole and holder is None:
            raise InputError(
                f"bus {holder_bus} should hold the DC voltage, but has no converter on that pole."
            )
        if holder:
            scale = abs(holder.number("SETVL")) / 1000 if line.whole("MDC") == _BY_CURRENT else 1.0
            others = [(each.whole("IB"), each.number("SETVL") * scale) for each in pole if each is not holder]
            drawn += [*others, (holder_bus, -sum(power for _, power in others))]
    leeway = 0.05 * sum(abs(power) for _, power in drawn)
    return [Terminal(bus, complex(power, _USUAL_REACTIVE * abs(power)), leeway) for bus, power in drawn]


def _facts(draft: Draft, device: Record) -> list[Terminal]:
    """Only in mode 1 does a series element have a scheduled flow."""
    start, end = device.whole("I"), device.whole("J", 0)
    if not end:
        return [Terminal(start, 0j, 0.0)]
    if device.whole("MODE", 1) != 1:
        return [Terminal(bus, 0j, math.inf) for bus in (start, end)]
    flow = device.pair("PDES", "QDES")
    return [Terminal(start, flow.real, 0.02 * abs(flow)), Terminal(end, -flow, 0.02 * abs(flow))]


def _motor(draft: Draft, machine: Record) -> list[Terminal]:
    """PSET may be the power at the shaft, which leaves out the losses."""
    power = machine.number("PSET", 0.0)
    return [Terminal(machine.whole("I"), complex(power, _USUAL_REACTIVE * abs(power)), 0.15 * abs(power))]


def _user_defined(draft: Draft, device: Record, *_: Record) -> list[Terminal]:
    return [Terminal(device.whole(3 + k), 0j, math.inf) for k in range(device.whole("NTERM", 1))]


# With the field that says whether it is in service, and that field's default.
_KINDS: dict[str, tuple[Callable[..., list[Terminal]], str, int]] = {
    "two-terminal DC line": (_two_terminal, "MDC", 0),
    "VSC DC line": (_voltage_source, "MDC", 1),
    "multi-terminal DC line": (_multi_terminal, "MDC", 0),
    "FACTS device": (_facts, "MODE", 1),
    "induction machine": (_motor, "STAT", 1),
    "GNE device": (_user_defined, "", 1),
}


class Converters:
    """Gathers the devices, and then puts their power on their buses."""

    sections = tuple(_KINDS)

    def __init__(self, draft: Draft) -> None:
        self._draft, self._terminals = draft, defaultdict[int, list[Terminal]](list)
        self._adrift: list[str] = []

    def add(self, group: Group) -> None:
        (section, first), records = group[0], [record for _, record in group]
        terminals_of, status, default = _KINDS[section]
        if not (first.whole(status, default) if status else records[1].whole(0, default)):
            return
        buses = self._draft.buses
        named = [r.whole("IP") for r in records[1:]] if section == "two-terminal DC line" else []
        terminals = terminals_of(self._draft, *records) if all(bus in buses for bus in named) else None
        if terminals is None or not all(t.bus in buses and buses[t.bus].in_service for t in terminals):
            self._draft.leave_out(section)
            self._adrift.append(f"the {section} on line {first.line}")
            return
        self._draft.leave_out(section, max((abs(t.power.real) for t in terminals), default=0.0) / BASE_MVA)
        for terminal in terminals:
            self._terminals[terminal.bus].append(terminal)

    def keep_power(self) -> None:
        """Where the stored voltages bear the data out, they give the power exactly, and the Mvar too."""
        draft, kept = self._draft, []
        balance = Balance(draft) if self._terminals and not is_flat(draft) else None
        for number, terminals in self._terminals.items():
            power, source = sum(terminal.power for terminal in terminals), "estimated"
            if balance is not None:
                stored, rounding = balance.surplus[number] * BASE_MVA, balance.rounding[number] * BASE_MVA
                if abs(stored.real - power.real) <= rounding + sum(terminal.leeway for terminal in terminals):
                    power, source = stored, "as stored"
            draft.buses[number].load += power / BASE_MVA
            kept.append(f"{power.real:z.1f} MW and {power.imag:z.1f} Mvar at bus {number} ({source})")
        if kept:
            more = f"; and at {len(kept) - _MOST_LISTED} more buses" * (len(kept) > _MOST_LISTED)
            draft.notes.append(
                "The power of DC lines and the like stays, as loads (an injection is below zero): "
                f"{'; '.join(kept[:_MOST_LISTED])}{more}."
            )
        if self._adrift:
            draft.notes.append(
                f"No power is kept for {listing(self._adrift, most=_MOST_LISTED)}: an end is at no bus in service."
            )
