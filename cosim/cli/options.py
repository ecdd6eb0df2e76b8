"""The options that several commands share."""

from __future__ import annotations

import re
from pathlib import Path
from typing import Annotated, Any

import typer

from cosim.errors import InputError

Output = Annotated[
    Path | None, typer.Option("--output", "-o", help="Folder for the results.", show_default="results/NAME")
]
NoReport = Annotated[bool, typer.Option("--no-report", help="Do not write report.html.")]
Force = Annotated[bool, typer.Option("--force", help="Replace an earlier result.")]
Engine = Annotated[str | None, typer.Option(help="andes or fast, in place of the scenario's.")]
Seed = Annotated[int | None, typer.Option(help="In place of the scenario's seed.")]
IdCode = Annotated[int, typer.Option("--id", min=1, max=65534, help="The stream's ID code.")]
Dynamics = Annotated[str | None, typer.Option(help="The DYR file of a RAW case.")]
Models = Annotated[
    list[Path] | None, typer.Option("--models", help="A Python file of your own device models.")
]
SkipUnsupported = Annotated[bool, typer.Option("--skip-unsupported", help="Go on without unknown models.")]
OverridesFile = Annotated[
    Path | None, typer.Option("--overrides", help="A TOML file of changed parameters, as calibrate writes.")
]
MeasuredCase = Annotated[
    str, typer.Option(help="What was measured: a bundled name, a case, or one unit's .toml.")
]
MappingFile = Annotated[
    Path | None, typer.Option("--mapping", help="A TOML file of the columns' names and units.")
]
Generator = Annotated[str | None, typer.Option(help="The generator that was recorded, like gen30.")]
HighSide = Annotated[bool, typer.Option("--high-side", help="The PMU is beyond the generator's transformer.")]
Noise = Annotated[
    list[str] | None,
    typer.Option(help="The PMUs' relative standard deviation: 0.002, or by quantity, vm=0.0002,im=0.001."),
]
LoadShares = Annotated[
    str | None,
    typer.Option("--loads", help="Shares of each load, like power=0.3,current=0.2 or current=1,q.current=0."),
]
Outages = Annotated[
    list[str] | None, typer.Option("--outages", "--outage", help="What is out of service, like 15-16,gen34.")
]
ReactiveLimits = Annotated[bool, typer.Option("--reactive-limits", help="Enforce them in the power flow.")]
Set = Annotated[
    list[str] | None,
    typer.Option("--set", help="An override, like gen2.H=3, gen2.H=x0.5 (a factor) or governors=false."),
]


def overrides_from(settings: list[str] | None) -> dict[str, Any]:
    overrides: dict[str, Any] = {}
    for setting in settings or ():
        key, _, text = (part.strip() for part in setting.partition("="))
        try:
            overrides[key] = (
                {"factor": float(text[1:])}
                if text[:1] == "x"
                else {"true": True, "false": False}[text.lower()]
                if text.isalpha()
                else float(text)
            )
        except (ValueError, KeyError):
            raise InputError(
                f"--set {setting}: write KEY=NUMBER, KEY=xFACTOR, KEY=true or KEY=false."
            ) from None
    return overrides


def loads_table(text: str | None) -> dict[str, Any]:
    table: dict[str, Any] = {}
    for key, _, share in (item.lower().partition("=") for item in text.split(",")) if text else ():
        owner, _, name = key.strip().rpartition(".")
        try:
            (table.setdefault(owner, {}) if owner else table)[name] = float(share)
        except (ValueError, TypeError):
            raise InputError(f"--loads: '{text:.40}' should look like power=0.3,current=0.2.") from None
    return table


def noise_table(words: list[str]) -> dict[str, Any]:
    table: dict[str, float] = {}
    for word in words:
        pairs = [item.rpartition("=") for item in word.split(",")]
        try:
            sizes = {quantity.strip().lower() or "default": float(size) for quantity, _, size in pairs}
        except ValueError:
            sizes = {}
        if len(sizes) < len(pairs) or re.search(r"(^|=)\d+,\d+(,|$)", word):  # the second is a decimal comma
            raise InputError(f"--noise: '{word:.40}' should look like 0.002 or vm=0.0002,im=0.001.")
        table |= sizes
    return table
