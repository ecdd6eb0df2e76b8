"""The commands that study a case without a scenario."""

from __future__ import annotations

import json
from collections.abc import Callable
from pathlib import Path
from typing import Annotated, Any

import typer

from cosim._files import check_destination, staged
from cosim.cli.runs import Force
from cosim.errors import InputError, listing

CaseName = Annotated[str, typer.Argument(metavar="CASE", help="A bundled name or a path.")]
Json = Annotated[bool, typer.Option("--json", help="Print JSON.")]
Picture = Annotated[Path | None, typer.Option("--plot", help="Save a picture: .png, .pdf or .svg.")]


def picture_saver(path: Path | None, force: bool) -> Callable[[Any], None]:
    """Checks the path now, and returns what saves the result's plot there."""
    if path is not None:
        if path.suffix.lower() not in (".png", ".pdf", ".svg"):
            raise InputError(f"--plot: {path} should end in .png, .pdf or .svg.")
        check_destination(path.parent, [path.name], force)

    def save(result: Any) -> None:
        if path is not None:
            with staged(path.parent) as scratch:
                result.plot().savefig(scratch / path.name, dpi=150)

    return save


def _numbers(text: str, option: str) -> list[int]:
    try:
        return [int(word) for word in text.replace(",", " ").split()]
    except ValueError:
        raise InputError(f"{option}: write bus numbers like 2,6,9, not '{text}'.") from None


def place(
    case: CaseName,
    method: Annotated[str, typer.Option(help="observability, critical or pca.")] = "observability",
    count: Annotated[int | None, typer.Option(help="pca: how many PMUs.")] = None,
    zero_injection: Annotated[
        bool, typer.Option("--zero-injection", help="Use buses with no injection.")
    ] = False,
    redundant: Annotated[bool, typer.Option("--redundant", help="Survive the loss of any one PMU.")] = False,
    meters: Annotated[str, typer.Option(help="critical: SCADA channel patterns, with commas.")] = "",
    existing: Annotated[str, typer.Option(help="Buses that have a PMU already, like 2,6.")] = "",
    forbidden: Annotated[str, typer.Option(help="Buses that cannot have one.")] = "",
    as_json: Json = False,
    plot: Picture = None,
    force: Force = False,
) -> None:
    """Choose the buses for PMUs."""
    from cosim.placement import sites

    save = picture_saver(plot, force)
    options: dict[str, Any] = {"count": count, "zero_injection": zero_injection, "redundant": redundant}
    options |= {"existing": _numbers(existing, "--existing"), "forbidden": _numbers(forbidden, "--forbidden")}
    placed = sites.place(case, method, meters=meters.replace(",", " ").split() or None, **options)
    save(placed)
    if as_json:
        print(json.dumps({"method": method, "buses": placed.buses, "critical": placed.critical}))
        return
    if method == "critical":
        print(f"Critical without PMUs: {listing(placed.critical, most=100)}")
    print(f"PMUs ({len(placed.buses)}): {listing(placed.buses, most=10_000)}")
