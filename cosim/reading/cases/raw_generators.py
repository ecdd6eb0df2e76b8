"""A RAW file's generators, and the voltage that each plant holds."""

from __future__ import annotations

from collections import Counter, defaultdict
from dataclasses import dataclass

from cosim.errors import listing
from cosim.grid.network.branches import BASE_MVA
from cosim.grid.network.powerflow import SLACK
from cosim.reading.cases.draft import Draft, Unit
from cosim.reading.cases.fields import Record
from cosim.reading.cases.raw_fields import REMARKS
from cosim.reading.cases.stored import SAME_MAGNITUDE, Balance, is_flat

_AT_LIMIT = 1e-4  # pu
_LIMITS_BY_FACTOR, _FIXED_FACTOR, _INFEED = 2, 3, 4  # WMOD


@dataclass(frozen=True)
class Generator:
    unit: Unit
    setpoint: float
    regulated: int  # the bus
    droops: bool


def read_generator(record: Record, bus: int, system_mva: float, droops: set[str]) -> Generator:
    power, mva = record.pair("PG", "QG") / BASE_MVA, record.positive("MBASE", system_mva)
    limits = [record.number("QB", -9999.0) / BASE_MVA, record.number("QT", 9999.0) / BASE_MVA]
    mode = record.code("WMOD", range(5), 0)
    if mode in (_LIMITS_BY_FACTOR, _FIXED_FACTOR):
        reactive = power.real * record.power_factor("WPF")
        limits = [reactive if mode == _FIXED_FACTOR else -reactive, reactive]
    elif mode == _INFEED:
        limits = [power.imag] * 2
    source = complex(record.number("ZR", 0.0), record.number("ZX", 1.0))
    unit = Unit(bus, power, mva, record.text("ID", "1"), source, reactive_range=(min(limits), max(limits)))
    unit.has_fixed_reactive = mode in (_FIXED_FACTOR, _INFEED)
    if step_up := record.pair("RT", "XT"):
        unit.step_up = step_up * BASE_MVA / mva, record.positive("GTAP", 1.0)
    regulated = abs(record.whole("IREG", 0)) or bus
    return Generator(unit, record.positive("VS", 1.0), regulated, record.text("DROOPNAME") in droops)


def _is_at_limit(generator: Generator, voltage: float) -> bool:
    """At its top limit a unit leaves the voltage below its set-point, and at the bottom one above."""
    reactive, (least, most) = generator.unit.power.imag, generator.unit.reactive_range
    return (abs(reactive - most) < _AT_LIMIT and voltage < generator.setpoint + SAME_MAGNITUDE) or (
        abs(reactive - least) < _AT_LIMIT and voltage > generator.setpoint - SAME_MAGNITUDE
    )


def _regulated_bus(draft: Draft, generator: Generator) -> int:
    """As in PSS/E, the slack regulates only itself, and so does a unit whose IREG is no bus that it could hold."""
    own, other = generator.unit.bus, draft.buses.get(generator.regulated)
    can_be_held = other is not None and other.in_service and other.kind != SLACK
    return generator.regulated if can_be_held and draft.buses[own].kind != SLACK else own


def hold_voltages(draft: Draft, generators: list[Generator]) -> None:
    """A plant holds its set-point, unless the stored solution has it at a reactive limit or on a droop.

    Then it holds the stored voltage. A stored QG counts only where the stored voltages bear it out.
    """
    plants, balance = defaultdict(list), None if is_flat(draft) else Balance(draft)
    for generator in generators:
        plants[generator.unit.bus].append(generator)
    overruled, misdirected = [], []
    for number, plant in plants.items():
        bus, regulating = draft.buses[number], []
        is_solved = balance is not None and abs(balance.surplus[number].imag) <= balance.rounding[number]
        for generator in plant:
            unit, where = generator.unit, _regulated_bus(draft, generator)
            least, most = unit.reactive_range
            # Equal limits at the slack mean that none were given.
            unit.has_fixed_reactive |= least == most and not is_solved and bus.kind != SLACK
            if unit.has_fixed_reactive:
                unit.power = complex(unit.power.real, most)
            elif generator.droops or (is_solved and _is_at_limit(generator, abs(draft.buses[where].voltage))):
                bus.held = abs(bus.voltage)
            else:
                regulating.append((where, generator.setpoint))
                misdirected += [number] * (where != generator.regulated)
        if regulating:
            where, setpoint = regulating[-1]
            overruled += [number] * (len(set(regulating)) > 1)
            bus.held = setpoint if where == number else abs(bus.voltage)
            bus.regulated = None if where == number else (where, setpoint)
    aims = Counter(bus.regulated[0] for bus in draft.buses.values() if bus.regulated)
    if shared := [number for number, count in aims.items() if count > 1]:
        draft.adjustments.append(REMARKS["generator"].text.format(listing(shared, most=10)))
    if overruled:
        draft.notes.append(
            f"The units at bus {listing(overruled, most=10)} differ in VS or IREG. The last one's hold."
        )
    if misdirected:
        draft.notes.append(
            f"The generators at bus {listing(dict.fromkeys(misdirected), most=10)} hold their own bus at VS: "
            "they are the slack, or IREG names the slack or no bus in service."
        )
