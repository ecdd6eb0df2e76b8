"""The commands that study a case without a scenario."""

from __future__ import annotations

import json
import warnings
from collections.abc import Callable
from dataclasses import asdict
from pathlib import Path
from typing import Annotated, Any

import typer

from cosim.cli import options
from cosim.cli.options import (
    Dynamics,
    Force,
    LoadShares,
    Models,
    Outages,
    ReactiveLimits,
    Set,
    overrides_from,
)
from cosim.cli.terminal import print_notes, print_table, progress_bar
from cosim.common.files import check_destination
from cosim.common.staging import staged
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


def bus_numbers(text: str, option: str) -> list[int]:
    try:
        return [int(word) for word in text.replace(",", " ").split()]
    except ValueError:
        raise InputError(f"{option}: write bus numbers like 2,6,9, not '{text}'.") from None


def place(
    case: CaseName,
    method: Annotated[
        str, typer.Option(help="observability, critical, pca or estimation.")
    ] = "observability",
    count: Annotated[int | None, typer.Option(help="pca, estimation: how many PMUs.")] = None,
    zero_injection: Annotated[
        bool, typer.Option("--zero-injection", help="Use buses with no injection.")
    ] = False,
    redundant: Annotated[bool, typer.Option("--redundant", help="Survive the loss of any one PMU.")] = False,
    meters: Annotated[str, typer.Option(help="critical: SCADA channel patterns, with commas.")] = "",
    existing: Annotated[str, typer.Option(help="Buses that have a PMU already, like 2,6.")] = "",
    forbidden: Annotated[str, typer.Option(help="Buses that cannot have one.")] = "",
    outages: Outages = None,
    as_json: Json = False,
    plot: Picture = None,
    force: Force = False,
) -> None:
    """Choose the buses for PMUs."""
    from cosim.analysis.placement import sites

    save = picture_saver(plot, force)
    options: dict[str, Any] = {"count": count, "zero_injection": zero_injection, "redundant": redundant}
    options |= {
        "existing": bus_numbers(existing, "--existing"),
        "forbidden": bus_numbers(forbidden, "--forbidden"),
    }
    with warnings.catch_warnings():
        warnings.simplefilter("ignore", sites.UnprovedPlacement)  # it is printed below
        placed = sites.place(
            case, method, meters=meters.replace(",", " ").split() or None, outages=outages or (), **options
        )
    save(placed)
    if as_json:
        found = {"method": method, "buses": placed.buses, "critical": placed.critical}
        expected = {"expected": placed.expected.to_dict()} if method == "estimation" else {}
        print(json.dumps(found | {"at_least": placed.at_least} | expected))
        return
    if method == "critical":
        print(f"Critical without PMUs: {listing(placed.critical, most=100)}")
    print(f"PMUs ({len(placed.buses)}): {listing(placed.buses, most=len(placed.buses))}")
    if method == "estimation":
        errors = placed.expected
        print(f"Expected RMS error of delta: {(errors**2).mean() ** 0.5:.4f} rad")
        print(*(f"  {name:<10} {error:.4f}" for name, error in errors.items()), sep="\n")
    if note := sites.caveat(placed):
        print(f"note: {note}")


def modes(
    case: CaseName,
    constant_power: Annotated[bool, typer.Option("--constant-power", help="Loads keep their power.")] = False,
    loads: LoadShares = None,
    reactive_limits: ReactiveLimits = False,
    settings: Set = None,
    models: Models = None,
    dynamics: Dynamics = None,
    outages: Outages = None,
    as_json: Json = False,
    plot: Picture = None,
    force: Force = False,
) -> None:
    """Show the oscillations of a case, least damped first."""
    from cosim.analysis import modes as modal
    from cosim.reading.cases.load import load_case

    save = picture_saver(plot, force)
    found = modal.modes(
        load_case(
            case,
            overrides=overrides_from(settings),
            dynamics=dynamics,
            models=models or (),
            outages=outages or (),
        ),
        constant_power=constant_power,
        loads=options.loads_table(loads),
        reactive_limits=reactive_limits,
    )
    save(found)
    print_notes(found.notes, as_json)
    leaders = [shares.nlargest(4).to_dict() for _, shares in found.participation.iterrows()]
    rows = [
        row | {"participation": top} for row, top in zip(found.table.to_dict("records"), leaders, strict=True)
    ]
    if as_json:
        print(
            json.dumps(
                {"modes": rows, "eigenvalues": [[value.real, value.imag] for value in found.eigenvalues]}
            )
        )
        return
    cells = [
        [
            f"{r['frequency']:.3f}",
            f"{r['damping_ratio']:.2%}",
            f"{r['real']:.4f} ± j{r['imaginary']:.4f}",
            ", ".join(top),
        ]
        for r, top in zip(rows, leaders, strict=True)
    ]
    print_table(["Hz", "damping", "eigenvalue (1/s)", "most involved"], cells)
    if (growth := found.eigenvalues.real.max()) > 1e-2:
        print(f"The case is unstable: an eigenvalue has the real part {growth:.3f} 1/s.")


def cct(
    case: CaseName,
    bus: Annotated[
        int | None, typer.Option(help="Where the fault is.", show_default="rank all buses")
    ] = None,
    line: Annotated[str | None, typer.Option(help="Or the line that it is on, like 5-7 or 9-30_2.")] = None,
    position: Annotated[float, typer.Option(help="Along that, from 0 at its first bus to 1.")] = 0.5,
    trip: Annotated[
        list[str] | None, typer.Option(help="Lines that open at the clearing, like 5-7,7-8.")
    ] = None,
    reclose: Annotated[float | None, typer.Option(help="Seconds after which they close again.")] = None,
    kind: Annotated[
        str, typer.Option(help="three_phase, line_ground, line_line or double_line_ground.")
    ] = "three_phase",
    resistance: Annotated[float, typer.Option(help="Of the fault, in pu.")] = 0.0,
    loads: LoadShares = None,
    reactive_limits: ReactiveLimits = False,
    reactance: Annotated[float, typer.Option(help="Of the fault, in pu.")] = 0.001,
    window: Annotated[float, typer.Option(help="Seconds for which the grid must hold.")] = 5.0,
    engine: Annotated[str | None, typer.Option(help="andes or fast.", show_default="fast if it can")] = None,
    settings: Set = None,
    models: Models = None,
    dynamics: Dynamics = None,
    outages: Outages = None,
    as_json: Json = False,
) -> None:
    """Find the critical clearing time of a fault."""
    from cosim.analysis.clearing import Search
    from cosim.grid.network.loads import loads_of
    from cosim.reading.cases.load import load_case

    loaded = load_case(
        case,
        overrides=overrides_from(settings),
        dynamics=dynamics,
        models=models or (),
        outages=outages or (),
    )
    loaded = loaded.operated(loads_of(options.loads_table(loads)), reactive_limits)
    fault = {"kind": kind, "reactance": reactance, "resistance": resistance}
    trips = [name.strip() for word in trip or () for name in word.split(",")]
    search, is_ranking = (
        Search(loaded, trips, fault, window, engine, models or (), reclose),
        bus is None and line is None,
    )
    with progress_bar("Searching") as progress:
        found = search.ranking(progress) if is_ranking else [search.limit(bus, line, position)]
    print_notes([*loaded.all_notes, *list(search.notes)[:1]], as_json)
    if as_json:
        print(json.dumps(asdict(found[0]) | ({"ranking": list(map(asdict, found))} if is_ranking else {})))
        return
    unlimited = {
        "always survived": "always survived (up to 1 s)",
        "never survived": "never survived (even 1 ms)",
    }
    cells = [[line or each.bus, unlimited.get(each.verdict) or f"{each.seconds:.3f} s"] for each in found]
    print_table(["line" if line else "bus", "critical clearing time"], cells)
