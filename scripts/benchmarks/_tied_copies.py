"""Tied copies of the 39-bus case with GENROU, SEXS and TGOV1, as PSS/E's files and as RAMSES's.

Both start from the same solved voltages. Loads are impedances, and there is no saturation, whose laws differ.
"""

from __future__ import annotations

import math
from collections.abc import Iterator
from pathlib import Path
from typing import Any, NamedTuple

import numpy as np

import cosim
from cosim.grid.equipment.case import Case

BASE_KV, BASE_MVA = 345.0, 100.0
OHMS = BASE_KV**2 / BASE_MVA
SEXS = {"TA_TB": 0.1, "TB": 10.0, "K": 100.0, "TE": 0.1, "EMIN": -4.0, "EMAX": 5.0}
_GENROU = ("Td10", "Td20", "Tq10", "Tq20", "H", "D", "xd", "xq", "xd1", "xq1", "xd2", "xl")
_TGOV1 = ("R", "T1", "VMAX", "VMIN", "T2", "T3", "Dt")
_STRIDE, _TIE = 100, 0.01j  # between the copies' bus numbers, and the line between their first buses


class Branch(NamedTuple):
    start: int
    end: int
    impedance: complex
    charging: float
    tap: float


class Unit(NamedTuple):
    bus: int
    mva: float
    power: complex  # MVA
    voltage: float
    parameters: dict[str, float]  # on its own base


class Copies:
    def __init__(self, count: int) -> None:
        self.case: Case = cosim.load_case("ieee39-detailed")
        self.shifts = range(0, _STRIDE * count, _STRIDE)

    def buses(self) -> Iterator[tuple[int, complex, complex]]:
        """Number, voltage and load in MVA."""
        case = self.case
        for shift in self.shifts:
            yield from zip(
                case.buses + shift, case.initial.voltage, BASE_MVA * case.schedule.load, strict=True
            )

    def branches(self) -> Iterator[Branch]:
        buses, net = self.case.buses, self.case.network
        for shift in self.shifts:
            for k, impedance in enumerate(net.impedance):
                ends = buses[net.start[k]] + shift, buses[net.end[k]] + shift
                yield Branch(*ends, impedance, 2 * net.end_shunt[k].imag, net.tap[k].real)
            if shift:
                yield Branch(buses[0] + shift - _STRIDE, buses[0] + shift, _TIE, 0.0, 1.0)

    def units(self) -> Iterator[Unit]:
        case = self.case
        for shift in self.shifts:
            for unit, bus in enumerate(case.generator_bus):
                machine, governor = (case.device(unit, role) for role in ("machine", "governor"))
                assert machine and governor
                scale = governor.mva / machine.mva
                own = {
                    name: value * scale ** name.startswith("x") for name, value in machine.parameters.items()
                }
                own |= {"H": own["H"] / scale, **governor.parameters}
                power, voltage = BASE_MVA * case.initial.power[unit], abs(case.initial.voltage[bus])
                yield Unit(case.buses[bus] + shift, governor.mva, power, voltage, own)

    def write_psse(self, path: Path) -> None:
        """`path` is the RAW file's, and the DYR file goes beside it."""
        slack = self.case.buses[self.case.schedule.kind.argmax()]
        kinds = {bus: 3 if bus == slack else 2 for bus, *_ in self.units()}
        buses = [
            f"{bus},'B',{BASE_KV},{kinds.get(bus, 1)},1,1,1,{abs(v)},{np.angle(v, deg=True)}"
            for bus, v, _ in self.buses()
        ]
        loads = [f"{bus},'1',1,1,1,{s.real},{s.imag},0,0,0,0,1,1,0" for bus, _, s in self.buses() if s]
        units, models = [], []
        for bus, mva, power, voltage, own in self.units():
            limits = f"9999,-9999,{voltage},0,{mva},0,{own['xd2']},0,0,1,1,100,9999,-9999"
            units.append(f"{bus},'1',{power.real},{power.imag},{limits}")
            models += [
                f"{bus} 'GENROU' 1 {_words(own[name] for name in _GENROU)} 0 0 /",
                f"{bus} 'SEXS' 1 {_words(SEXS.values())} /",
                f"{bus} 'TGOV1' 1 {_words(own[name] for name in _TGOV1)} /",
            ]
        lines, transformers = [], []
        for first, second, z, charging, tap in self.branches():
            if tap == 1:
                lines.append(f"{first},{second},'1',{z.real},{z.imag},{charging},0,0,0,0,0,0,0,1")
            else:
                transformers += [f"{first},{second},0,'1',1,1,1,0,0,2,'',1", f"{z.real},{z.imag},{BASE_MVA}"]
                transformers += [f"{tap},0,0", "1,0"]
        sections = [buses, loads, [], units, lines, transformers, *[[]] * 13]
        records = [row for section in sections for row in (*section, "0 /")]
        path.write_text(
            "\n".join([f"0, {BASE_MVA}, 33, 0, 1, {self.case.frequency}", "", "", *records, "Q\n"])
        )
        path.with_suffix(".dyr").write_text("\n".join(models) + "\n")

    def write_ramses(self, path: Path) -> None:
        records = [f"FNOM {self.case.frequency}"]
        for bus, voltage, load in self.buses():
            records += [f"BUS {bus} {BASE_KV}", f"LFRESV {bus} {_words([abs(voltage), np.angle(voltage)])}"]
            records += [f"IMPLOAD L{bus} {bus} 0 0 {_words([load.real, load.imag])}"] * bool(load)
        for first, second, z, charging, tap in self.branches():
            name = f"{first}-{second}"
            if tap == 1:
                sizes = z.real * OHMS, z.imag * OHMS, charging / 2 / OHMS * 1e6
                records.append(f"LINE {name} {first} {second} {_words(sizes)} 0 1")
            else:  # its ratio is on the second side, and in percent
                sizes = 100 * z.real, 100 * z.imag, 100 * tap
                records.append(
                    "TRANSFO {} {} {} {:.12g} {:.12g} 0 0 {:.12g} 0 100 1".format(name, second, first, *sizes)
                )
        exciter = SEXS["TA_TB"] * SEXS["TB"], *list(SEXS.values())[1:]
        for bus, mva, power, _, own in self.units():
            rated = power.real, power.imag, mva, mva, own["H"], own["D"], own["xd"] - own["xl"]
            records.append(
                f"SYNC_MACH g{bus} {bus} 0 0 {_words(rated)}\n"
                f"  RL {_words(_circuit(own, 2 * math.pi * self.case.frequency))}\n"
                f"  EXC SEXS {_words(exciter)}\n  TOR TGOV1 {_words(own[name] for name in _TGOV1)}"
            )
        path.write_text("".join(f"{record} ;\n" for record in records))


def _words(numbers: Any) -> str:
    return " ".join(f"{number:.12g}" for number in numbers)


def _circuit(own: dict[str, float], speed: float) -> list[float]:
    """GENROU's own windings, in the order of RAMSES's RL form.

    GENROU is defined by the classical relations between a circuit and its time constants (Kundur, section 4.4).
    RAMSES's XT form takes the exact ones, and so would make another machine of the same numbers.
    """
    inductances, resistances, leakage = [own["xl"]], [], own["xl"]
    for axis in "dq":
        mutual, transient, subtransient = (own[x] - leakage for x in (f"x{axis}", f"x{axis}1", "xd2"))
        slow, fast = 1 / (1 / transient - 1 / mutual), 1 / (1 / subtransient - 1 / transient)
        inductances += [mutual, slow, fast]
        resistances += [
            (mutual + slow) / speed / own[f"T{axis}10"],
            (transient + fast) / speed / own[f"T{axis}20"],
        ]
    return [*inductances, 0.0, 1.0, 0.0, *resistances]
