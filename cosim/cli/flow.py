"""The commands for a case's steady state."""

from __future__ import annotations

import json
import math
from typing import TYPE_CHECKING, Annotated, Any

import typer

from cosim.cli.analysis import CaseName, Json, Picture, bus_numbers, picture_saver
from cosim.cli.options import Dynamics, Force, Models, Outages, ReactiveLimits, Set, overrides_from
from cosim.cli.terminal import print_notes, print_table

if TYPE_CHECKING:
    import pandas as pd

_FORMS = {"vm": ".4f", "base_kv": "g", "loading": ".0%", "factor": ".4f"}
_TITLES = {"vm": "vm_pu", "va": "va_deg"}


def _cell(value: Any, column: str) -> str:
    if not isinstance(value, float):
        return {True: "yes", False: "no"}[value] if isinstance(value, bool) else str(value)
    return "" if math.isnan(value) else format(value, "z" + _FORMS.get(column, ".2f"))


def _print(table: pd.DataFrame) -> None:
    """Columns that say nothing are left out."""
    table = table.reset_index().dropna(axis=1, how="all")
    table = table.loc[:, [name for name in table if not table[name].isin([0, ""]).all() or name == "closed"]]
    rows = [[_cell(value, str(name)) for name, value in row.items()] for row in table.to_dict("records")]
    print_table([_TITLES.get(name, name) for name in table.columns], rows)
    print()


def _records(table: pd.DataFrame) -> Any:
    return json.loads(table.to_json(orient="records", double_precision=15))


def flow(
    case: CaseName,
    outages: Outages = None,
    reactive_limits: ReactiveLimits = False,
    settings: Set = None,
    models: Models = None,
    dynamics: Dynamics = None,
    as_json: Json = False,
    plot: Picture = None,
    force: Force = False,
) -> None:
    """Solve the power flow, and print its buses, branches and generators."""
    from cosim.analysis.flow import power_flow
    from cosim.reading.cases.load import load_case

    save = picture_saver(plot, force)
    loaded = load_case(case, dynamics=dynamics, models=models or (), skip_unsupported=True)
    found = power_flow(
        loaded, overrides=overrides_from(settings), outages=outages or (), reactive_limits=reactive_limits
    )
    save(found)
    tables = {"buses": found.buses, "branches": found.branches, "generators": found.generators}
    if as_json:
        print(
            json.dumps(
                {k: _records(t.reset_index()) for k, t in tables.items()} | {"losses_mw": found.losses}
            )
        )
    else:
        for table in tables.values():
            _print(table)
        made, load = found.buses[["p_gen_mw", "p_load_mw"]].sum()
        print(f"Generation {made:,.2f} MW, load {load:,.2f} MW, losses {found.losses:,.2f} MW")
    print_notes(found.notes, as_json)


def pv(
    case: CaseName,
    buses: Annotated[
        str, typer.Option("--buses", "--bus", help="Whose loads grow, like 5,6.", show_default="all")
    ] = "",
    outages: Outages = None,
    reactive_limits: ReactiveLimits = False,
    settings: Set = None,
    models: Models = None,
    dynamics: Dynamics = None,
    as_json: Json = False,
    plot: Picture = None,
    force: Force = False,
) -> None:
    """Raise loads until the voltage collapses, and find the nose of the curve."""
    from cosim.analysis.flow import pv_curve
    from cosim.reading.cases.load import load_case

    save = picture_saver(plot, force)
    loaded = load_case(case, dynamics=dynamics, models=models or (), skip_unsupported=True)
    given: dict[str, Any] = {"overrides": overrides_from(settings), "outages": outages or ()}
    found = pv_curve(loaded, bus_numbers(buses, "--buses") or None, reactive_limits=reactive_limits, **given)
    save(found)
    if as_json:
        tables = {"limits": _records(found.limits), "table": _records(found.table)}
        print(json.dumps({"nose": found.nose, "weakest": found.weakest} | tables))
    else:
        nose = found.table.iloc[found.table["factor"].argmax()]
        print(f"The nose is at {found.nose:.4f} times the load: {nose['load_mw']:,.1f} MW.")
        print(f"The weakest bus is {found.weakest}, at {nose[f'bus{found.weakest}']:.3f} pu there.")
        for bus, factor in found.limits.itertuples(index=False):
            print(f"Bus {bus} reaches a reactive limit at {factor:.4f} times.")
    print_notes(found.notes, as_json)
