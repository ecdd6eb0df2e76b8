"""ANDES's own workbooks and JSON files: a table for each model, with ANDES's defaults and bases."""

from __future__ import annotations

import cmath
import json
import math
from pathlib import Path
from typing import Any

from cosim.devices.fleet import Device, declared_device
from cosim.devices.library import library
from cosim.errors import InputError, at
from cosim.grid.network.branches import BASE_MVA
from cosim.grid.network.powerflow import PV, SLACK
from cosim.reading.cases.catalogue import GROUPS, models, own_name
from cosim.reading.cases.draft import MAX_BYTES, Branch, Bus, Draft, Unit
from cosim.reading.text import check_workbook, read_text

Row = dict[str, Any]
_NETWORK = ("Bus", "PQ", "Shunt", "ShuntTD", "Line", "PV", "Slack")
_PASSIVE = (
    "Calculation",
    "Collection",
    "Information",
    "OutputSelect",
    "FreqMeasurement",
    "PhasorMeasurement",
)
_LINKS = (
    "idx",
    "name",
    "u",
    "bus",
    "gen",
    "syn",
    "syn2",
    "avr",
    "coi",
    "coi2",
    "busf",
    "busf2",
    "reg",
    "ree",
    "line",
)
# By group: the column that names a device's parent, and that by which its own children name it.
_PARENTS = {"SynGen": "gen", "RenGen": "gen", "PSS": "avr", "RenExciter": "reg", "RenPlant": "ree"}
_AS_PARENT = {"SynGen": "syn", "Exciter": "avr", "RenGen": "reg", "RenExciter": "ree"}
_PLACED = ("Vn", "fn", "gammap", "gammaq", "subidx")  # the plant sets these
_ALIASES = {"Toggler": "Toggle"}


def _tables(path: Path) -> dict[str, list[Row]]:
    try:
        if path.suffix.lower() == ".json":
            tables = json.loads(read_text(path, MAX_BYTES))
        else:
            import pandas as pd

            check_workbook(path, 5 * MAX_BYTES)
            sheets = pd.read_excel(path, sheet_name=None, engine="openpyxl")
            tables = {name: sheet.dropna(how="all").to_dict("records") for name, sheet in sheets.items()}
        tables = {
            name.strip(): [
                {str(k).strip(): v for k, v in row.items() if v == v and v not in (None, "")} for row in rows
            ]
            for name, rows in tables.items()
        }
    except InputError:
        raise
    except Exception as error:  # the parsers raise many kinds
        raise InputError(
            f"{path} is not an ANDES case ({error!s:.100}). Write it with `andes convert`."
        ) from None
    if not tables.get("Bus"):
        raise InputError(f"{path} has no table called Bus, so it is not an ANDES case.")
    return tables


def _number(name: str, value: Any) -> float:
    try:
        if not math.isnan(number := float(value)):
            return min(max(number, -1e8), 1e8)  # ANDES's stand-in for infinity
    except (TypeError, ValueError, OverflowError):
        pass
    raise InputError(f"{name} is {value!r:.40}. It must be a number, like -1.25.")


def _complete(model: str, row: Row) -> Row:
    """With ANDES's defaults, and a number wherever one is due."""
    known, full = models()[model].params, dict(row)
    spelling = {name.lower(): name for name in known if name not in row}
    for key in row:
        if key not in known and key.lower() in spelling:
            raise InputError(f"ANDES spells the column {key} as {spelling[key.lower()]}. Rename it.")
    for name, parameter in known.items():
        if name not in row and parameter.get_property("mandatory"):
            raise InputError(f"{name} is missing, and it has no default.")
        value = row.get(name, parameter.default)
        if type(parameter).__name__ == "NumParam" and value is not None:
            full[name] = _number(name, value)
            if name in ("Sn", "Vn", "Vn1", "fn") and full[name] <= 0:
                raise InputError(f"{name} is {full[name]:g}. It must be above zero.")
        elif isinstance(value, list | dict):
            raise InputError(f"{name} must be one value.")
    return full


def _bus_number(value: Any) -> int:
    if not str(value).removesuffix(".0").isdecimal():
        raise InputError(f"the bus {value!r:.40} has no number. Give every bus a whole number as its idx.")
    return int(float(value))


class _Reader:
    def __init__(self, config: Row) -> None:
        self.draft = Draft(_number("freq", config.get("freq", 60.0)), solved=False)
        self.scale = _number("mva", config.get("mva", 100.0)) / BASE_MVA
        self.static: dict[Any, Unit] = {}
        self.owners: dict[str, dict[Any, Unit]] = {link: {} for link in _AS_PARENT.values()}
        self.frequencies: set[float] = set()
        self.fractions: dict[int, float] = {}  # of each static generator, taken by machines

    def _base(self, row: Row, bus: str, level: str) -> float:
        """What turns the device's impedances into the case's."""
        return (row[level] / self.draft.bus(_bus_number(row[bus])).base_kv) ** 2 * BASE_MVA / row["Sn"]

    def network(self, model: str, row: Row) -> None:
        draft, on = self.draft, bool(row["u"])
        if model == "Bus":
            voltage = cmath.rect(row["v0"] or 1.0, row["a0"])
            draft.add_bus(_bus_number(row.get("idx")), Bus(row["Vn"], voltage, in_service=on))
        elif model == "Line":
            base, half = self._base(row, "bus1", "Vn1"), complex(row["g"], row["b"]) / 2
            start, end = ((half + complex(row[f"g{k}"], row[f"b{k}"])) / base for k in (1, 2))
            z, tap = complex(row["r"], row["x"]) * base, cmath.rect(row["tap"], row["phi"])
            draft.add_branch(
                Branch(_bus_number(row["bus1"]), _bus_number(row["bus2"]), z, start, end, tap, on)
            )
        elif on:
            number = _bus_number(row["bus"])
            bus = draft.bus(number)
            if model == "PQ":
                bus.load += complex(row["p0"], row["q0"]) * self.scale
            elif model.startswith("Shunt"):
                bus.shunt += complex(row["g"], row["b"]) / self._base(row, "bus", "Vn")
            else:
                bus.kind, bus.held = max(bus.kind, PV), row["v0"]
                if model == "Slack":
                    bus.kind, bus.voltage = SLACK, cmath.rect(row["v0"], row["a0"])
                unit = Unit(number, complex(row["p0"], row["q0"]) * self.scale, row["Sn"])
                unit.reactive_range = row["qmin"] * self.scale, row["qmax"] * self.scale
                draft.units.append(unit)
                self.static[row.get("idx")] = unit

    def dynamic(self, model: str, row: Row) -> None:
        draft, known = self.draft, models()[model]
        link = _PARENTS.get(known.group, "syn")
        unit = (self.static if link == "gen" else self.owners[link]).get(row[link])
        if not row["u"]:
            return
        if unit is None:
            draft.notes.append(
                f"{model} {row.get('idx', '')} is not used: its {link} is absent or out of service."
            )
            return
        if model == "PLBVFU1" or "syn2" in row:
            draft.leave_out(f"{model} (cross-compound)" if "syn2" in row else model, unit.power.real)
            return
        values = {
            name: _bus_number(value) if name.startswith("busr") else _number(name, value)
            for name, value in row.items()
            if name in known.params and name not in _LINKS + _PLACED
        }
        if "line" in row:
            draft.notes.append(
                f"{model} measures its inverter's own power and current, in place of a line's."
            )
        if link == "gen":
            unit = self._machine(unit, row)
            level = (row.get("Vn", draft.bus(unit.bus).base_kv) / draft.bus(unit.bus).base_kv) ** 2
            values |= {
                name: value * level for name, value in values.items() if known.params[name].get_property("z")
            }
        unit.attach(self._device(model, values, unit))
        if role := _AS_PARENT.get(known.group):
            self.owners[role][row.get("idx")] = unit

    def _device(self, model: str, values: Row, unit: Unit) -> Device:
        """The library's model of this name, or else ANDES's own."""
        known, mva = models()[model], values.get("Tn") or unit.mva
        if (declared := library().get(model)) is None:
            for name, value in values.items():
                rules = known.params[name].property
                forbidden = {"non_zero": value == 0, "non_negative": value < 0, "non_positive": value > 0}
                if any(rules.get(rule) and broken for rule, broken in forbidden.items()):
                    default = known.params[name].default
                    self.draft.notes.append(
                        f"ANDES does not take {name} = {value:g} in {model}, and uses {default:g}."
                    )
            return Device(model, GROUPS[known.group], -1, values, mva)
        ours = {own_name(declared, name) or name: value for name, value in values.items()}
        for name in ("wref0", "VGMAX", "PLflag"):
            if (
                name in ours.keys() - declared.parameters.keys()
                and values[name] != known.params[name].default
            ):
                self.draft.notes.append(f"{name} of {model} is ANDES's own addition, and is not used.")
        return declared_device(declared, ours | ({"H": values["M"] / 2} if "M" in values else {}), mva)

    def _machine(self, static: Unit, row: Row) -> Unit:
        """Machines divide a static generator's output by gammap and gammaq."""
        self.frequencies |= {row["fn"]} if "fn" in row else set()
        power = complex(static.power.real * row["gammap"], static.power.imag * row["gammaq"])
        least, most = sorted(limit * row["gammaq"] for limit in static.reactive_range)
        unit = Unit(static.bus, power, row["Sn"], reactive_range=(least, most))
        self.draft.units = [*(other for other in self.draft.units if other is not static), unit]
        self.fractions[id(static)] = self.fractions.get(id(static), 0.0) + row["gammap"]
        return unit

    def power_behind(self, row: Row) -> float | None:
        """That of the generator that a record is for, if it names one."""
        linked = (units.get(row.get(link)) for link, units in {"gen": self.static, **self.owners}.items())
        return next((unit.power.real for unit in linked if unit), None)

    def finish(self) -> Draft:
        for static in self.static.values():
            if id(static) in self.fractions and abs(rest := 1 - self.fractions[id(static)]) > 1e-9:
                least, most = sorted(limit * rest for limit in static.reactive_range)
                left = Unit(
                    static.bus, static.power * rest, static.mva * abs(rest), reactive_range=(least, most)
                )
                self.draft.units.append(left)
        if len(self.frequencies) > 1:
            raise InputError("the machines differ in fn. Give them one rated frequency.")
        self.draft.frequency = next(iter(self.frequencies), self.draft.frequency)
        return self.draft


def read_andes(path: Path) -> Draft:
    tables = _tables(path)
    config = {
        row.get("key"): row.get("value")
        for row in tables.pop("_config", [])
        if row.get("section") == "System"
    }
    with at(path):
        reader = _Reader({str(key): value for key, value in config.items()})
    dynamic = [name for group in GROUPS for name, model in models().items() if model.group == group]
    dynamic = [name for name in dynamic if name in library() or not models()[name].group.startswith("Ren")]
    for name in (*_NETWORK, *dynamic):
        for number, row in enumerate(tables.pop(name, []), 1):
            with at(f"{path}, {name}, record {number}"):
                (reader.network if name in _NETWORK else reader.dynamic)(name, _complete(name, row))
    for name, rows in tables.items():
        group = getattr(models().get(_ALIASES.get(name, name)), "group", "")
        if any(row.get("u") != 0 for row in rows):
            if group == "TimedEvent":
                reader.draft.notes.append(
                    f"The events in {path.name} are ignored. Give events in the scenario."
                )
            elif group not in _PASSIVE:
                for row in (row for row in rows if row.get("u") != 0):
                    reader.draft.leave_out(name, reader.power_behind(row))
    with at(path):
        return reader.finish()
