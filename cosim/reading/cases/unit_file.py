"""One generating unit in a few lines of TOML, as a case: the unit, its transformer, a line and an infinite bus."""

from __future__ import annotations

from dataclasses import dataclass, replace
from pathlib import Path
from typing import Annotated, Any, Literal

from pydantic import Field

from cosim.common.settings import NonNegative, Number, Positive, Settings
from cosim.devices.fleet import Device, checked_values, declared_device
from cosim.devices.library import Model, find
from cosim.devices.roles import EXCITER, GOVERNOR, MACHINE, STABILISER
from cosim.errors import InputError, at, listing, suggest
from cosim.grid.equipment.case import Case
from cosim.grid.network.branches import BASE_MVA
from cosim.grid.network.powerflow import PV, SLACK
from cosim.reading.cases.assemble import assemble
from cosim.reading.cases.draft import Branch, Bus, Draft, Unit
from cosim.reading.text import read_toml

_MODELS = {
    "hydro": {MACHINE: "GENSAL", EXCITER: "EXST1", GOVERNOR: "HYGOV"},
    "steam": {MACHINE: "GENROU", EXCITER: "EXST1", GOVERNOR: "TGOV1"},
    "gas": {MACHINE: "GENROU", EXCITER: "EXST1", GOVERNOR: "GAST"},
}
# Chosen inside the ranges that textbooks give. The controls' are the library's typical values.
_MACHINES = {
    "hydro": {"H": 3.5, "xd": 1.0, "xq": 0.65, "xd1": 0.3, "xq1": 0.65, "xd2": 0.22, "xl": 0.14, "Td10": 6.0},
    "steam": {"H": 4.0, "xd": 1.8, "xq": 1.7, "xd1": 0.3, "xq1": 0.55, "xd2": 0.22, "xl": 0.15, "Td10": 6.5},
    "gas": {"H": 5.5, "xd": 2.0, "xq": 1.9, "xd1": 0.25, "xq1": 0.45, "xd2": 0.18, "xl": 0.13, "Td10": 8.0},
}
# A typical value keeps its ratio to another that is given, so that the reactances stay in order.
_ANCHORS = (
    ("xd", "xq"),
    ("xq", "xd"),
    ("xd1", "xd2"),
    ("xd2", "xd1"),
    ("xl", "xd2"),
    ("xq1", "xd1"),
    ("S12", "S10"),
)
_LINE = 0.2j  # pu on the unit's rating
_LOADING = 0.8


class Transformer(Settings):
    """On its own `mva`, which is the unit's unless given."""

    x: Annotated[Number, Field(gt=0, lt=1)]
    r: NonNegative = 0.0
    kv: Positive  # of the high side
    mva: Positive | None = None
    tap: Annotated[Number, Field(gt=0.5, lt=1.5)] = 1.0  # on the high side
    pmu: Literal["high", "low"]  # the side that a recording is from


class UnitFile(Settings):
    kind: Literal["hydro", "steam", "gas"]
    mva: Annotated[Number, Field(ge=0.01, le=1e5)]
    kv: Annotated[Number, Field(ge=0.1, le=1500)]
    frequency: Annotated[Number, Field(ge=10, le=400)] = 60.0
    transformer: Transformer | None = None
    machine: dict[str, Any] = {}
    exciter: dict[str, Any] = {}
    governor: dict[str, Any] = {}
    stabiliser: dict[str, Any] = {}


@dataclass(frozen=True)
class Description:
    """What a case keeps of its file. `typical` has the role and name of each parameter that was not given."""

    file: UnitFile
    typical: frozenset[tuple[str, str]]


def _given(model: Model, table: dict[str, Any]) -> dict[str, float]:
    given: dict[str, float] = {}
    for key, value in table.items():
        if (name := model.spelling(key)) is None:
            raise InputError(f"{model.name} has no parameter '{key}'. {suggest(key, model.parameters)}")
        if isinstance(value, bool) or not isinstance(value, int | float) or not abs(value) < 1e9:
            raise InputError(f"{key} should be a number, not {value!r:.60}.")
        if name in given:
            raise InputError(f"{name} is given twice. Keep one.")
        given[name] = float(value)
    return given


def _typical(model: Model, kind: str, given: dict[str, float]) -> dict[str, float]:
    usual = {name: p.typical for name, p in model.parameters.items() if p.typical is not None}
    if model.role != MACHINE:
        return usual | given
    usual |= {name: value for name, value in _MACHINES[kind].items() if name in usual}
    values, known = usual | given, set(given)
    for name, anchor in _ANCHORS:
        if name in usual and name not in known and anchor in known and usual[anchor]:
            values[name] = usual[name] * values[anchor] / usual[anchor]
            known.add(name)
    if "xq1" in usual and "xq1" not in given:
        values["xq1"] = values["xq"] if kind == "hydro" else min(values["xq1"], values["xq"])
    if values.get("Tq10") == 0 and values["xq1"] == values["xq"]:  # salient poles: it has no effect
        values["Tq10"] = usual["Tq10"]
    return values


def _device(file: UnitFile, role: str, models: dict[str, Model]) -> tuple[Device, list[str]] | None:
    """With the names of its typical parameters."""
    table = dict(getattr(file, role))
    name = str(table.pop("model", _MODELS[file.kind].get(role, "none")))
    if name.lower() == "none" and role != MACHINE:
        if table:
            raise InputError(f"its values need a model. Name one: {listing(_choices(role, models), 'or')}.")
        return None
    if (model := find(name, models)) is None or model.role != role:
        raise InputError(f"'{name:.40}' is not a model of a {role}. {suggest(name, _choices(role, models))}")
    given = _given(model, table)
    device = declared_device(model, _typical(model, file.kind, given), file.mva)
    checked_values(model, (device,), file.frequency, ("the unit",))
    return device, [name for name, p in model.parameters.items() if name not in given and p.is_used]


def _choices(role: str, models: dict[str, Model]) -> list[str]:
    return [model.name for model in models.values() if model.role == role]


def _grid(file: UnitFile, unit: Unit, models: dict[str, Model]) -> Draft:
    draft, size = Draft(file.frequency, solved=False), file.mva / BASE_MVA
    draft.add_bus(1, Bus(file.kv, 1.0, PV, held=1.0))
    if step := file.transformer:
        draft.add_bus(2, Bus(step.kv, 1.0))
        draft.add_branch(
            Branch(
                2,
                1,
                complex(step.r, step.x) * BASE_MVA / (step.mva or file.mva),
                tap=step.tap,
                transformer=True,
            )
        )
    last = len(draft.buses)
    draft.add_bus(last + 1, Bus(draft.buses[last].base_kv, step.tap if step else 1.0, SLACK))
    draft.add_branch(Branch(last, last + 1, _LINE / size))
    source = Unit(last + 1, 0j, file.mva)
    source.attach(declared_device(models["GENCLS"], {"H": 0, "xd1": 1e-3}, file.mva))
    draft.units += [unit, source]
    return draft


def read_unit(path: Path, models: dict[str, Model]) -> Case:
    keys = read_toml(path)
    with at(path, ", "):
        if "case" in keys:
            raise InputError("this is a scenario, and a case is needed. Give the case that it names.")
        file, typical = UnitFile(**keys), dict[str, list[str]]()
        unit = Unit(1, _LOADING * file.mva / BASE_MVA, file.mva)
        for role in (MACHINE, EXCITER, GOVERNOR, STABILISER):
            with at(role):
                if made := _device(file, role, models):
                    unit.attach(made[0])
                    typical[role] = made[1]
        case = assemble(path.stem, _grid(file, unit, models), False)
    notes = [note for note in case.notes if "infinite bus" not in note]
    shown = (
        f"{unit.models[role].model}"
        + f" ({listing(names, most=8)})" * bool(getattr(file, role).keys() - {"model"})
        for role, names in typical.items()
        if names
    )
    if any(typical.values()):
        notes.append(
            f"These have typical values of a {file.kind} unit, not this unit's own: {listing(shown)}."
        )
    pairs = frozenset((role, name) for role, names in typical.items() for name in names)
    return replace(case, notes=tuple(notes), description=Description(file, pairs))
