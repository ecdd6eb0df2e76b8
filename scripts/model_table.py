"""Write docs/library.md from the declarations in models/."""

from __future__ import annotations

import inspect
from collections.abc import Iterator
from pathlib import Path

from cosim.devices.library import Model, library
from cosim.devices.parameters import Parameter

PAGE = Path(__file__).resolve().parent.parent / "docs" / "library.md"
_HEAD = """\
# The model library

<!-- scripts/model_table.py writes this page from the files in models/. -->

Every model runs on both engines and meets [the invariants](verification.md#device-models). These show that it is
consistent, and cannot show that it is the standard diagram. The last column says what else it was compared with.
"Stepped" means that a test integrates the diagram with separate code, through its limits and with each flag.

| Model | Of the | Is | Checked against |
|---|---|---|---|"""
_UNUSED = """
## Fields with no effect

Of the library's {total} parameters, {used} are used, {harmless} are harmless and {noted} are noted.
[A test](verification.md#device-models) shows that each used one changes a result, and that none is left over.
A harmless one cannot matter here. A noted one gives the run a note when it is not zero.

| Model | Field | Is | Reason or note |
|---|---|---|---|"""
_PARAMETERS = """
## Parameters

They are in the order of a DYR record, and per unit on the machine's base unless a unit is given. Tables and overrides
use the same names, in any letter case. A case table may leave out one that has a default. The typical values are those
that the tests use. States can be [recorded](scenarios.md#recording-signals)."""


def _description(model: Model) -> str:
    return " ".join((inspect.getdoc(model.declaration) or "").split())


def _summary(model: Model) -> str:
    first = (inspect.getdoc(model.declaration) or "").partition("\n")[0]
    checked = model.declaration.checked or "**Only the invariants**"
    return f"| [{model.name}](#{model.name.lower()}) | {model.role.replace('_', ' ')} | {first} | {checked} |"


def _row(parameter: Parameter) -> str:
    default = parameter.default
    meaning = parameter.meaning + (f", {parameter.unit}" if parameter.unit not in ("", "pu") else "")
    meaning += "; [not used](#fields-with-no-effect)" * (not parameter.is_used) + "; not in a DYR record" * (
        not parameter.in_record
    )
    typical = f"{parameter.typical:g}" if parameter.is_used and parameter.typical is not None else ""
    shown = default.name if isinstance(default, Parameter) else "" if default is None else f"{default:g}"
    return f"| `{parameter.name}` | {meaning} | {typical} | {shown} |"


def _unused(models: list[Model]) -> Iterator[str]:
    fields = [(model, parameter) for model in models for parameter in model.parameters.values()]
    yield _UNUSED.format(
        total=len(fields),
        used=sum(p.is_used for _, p in fields),
        harmless=sum(bool(p.harmless) for _, p in fields),
        noted=sum(bool(p.note) for _, p in fields),
    )
    for model, p in fields:
        if not p.is_used:
            text = p.note or p.harmless
            yield f"| {model.name} | `{p.name}` | {'noted' if p.note else 'harmless'} | {text[:1].upper()}{text[1:]} |"


def _section(model: Model) -> Iterator[str]:
    states = ", ".join(f"`{name}`" for name in model.diagram.rates)
    file = f"models/{model.path.parent.name}/{model.path.name}"
    yield f"\n### {model.name}\n\n{_description(model)} [Equations](../{file}). States: {states}.\n"
    yield "| Name | Meaning | Typical | Default |\n|---|---|---|---|"
    yield from map(_row, model.parameters.values())


def page() -> str:
    models = list(library().values())
    sections = (line for model in models for line in _section(model))
    return "\n".join([_HEAD, *map(_summary, models), *_unused(models), _PARAMETERS, *sections]) + "\n"


if __name__ == "__main__":
    PAGE.write_text(page(), encoding="utf-8")
    print(f"Wrote {PAGE}")
