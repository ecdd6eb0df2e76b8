"""The command that fits a unit's model to recordings."""

from __future__ import annotations

from pathlib import Path
from typing import TYPE_CHECKING, Annotated

import typer

from cosim.cli import options
from cosim.cli.terminal import print_notes, print_table
from cosim.errors import ComputationError, listing

if TYPE_CHECKING:
    from cosim.analysis.calibration.result import Calibration

_NAMES = "Names or patterns, like H,xd1 or exciter.*"


def _show(result: Calibration) -> None:
    print_notes(result.notes)
    for name, verdict in result.verdicts.items():
        parameters, residuals = (
            table[table["generator"] == name] for table in (result.parameters, result.residuals)
        )
        fitted = parameters[parameters["fitted"]]
        print(f"\n{name}: {verdict}")
        sizes = ["before", "after"][: 1 + bool(len(fitted))]
        print_table(
            ["RMS residual", "", *sizes],
            [
                [
                    row["recording"] + " (held out)" * row["held_out"],
                    f"{row['quantity'].upper()} ({row['unit']})",
                ]
                + [f"{row[size]:.3g}" for size in sizes]
                for row in residuals.to_dict("records")
            ],
        )
        if len(fitted):
            rows = [
                [
                    r.parameter,
                    f"{r.before:.4g}",
                    f"{r.after:.4g}",
                    f"{r.low:.4g} to {r.high:.4g}",
                    r.unit,
                    f"{r.on_rating:.4g}",
                ]
                for r in fitted.itertuples()
            ]
            print_table(
                ["parameter", "before", "after", "95% interval", "unit", "after, on its rating"], rows
            )
            for note, same in fitted[fitted["note"] != ""].groupby("note", sort=False):
                print(f"{listing(same['parameter'], most=60)}: {note}.")
            print(f"Left alone: {listing(parameters['parameter'][~parameters['fitted']], most=60)}.")


def calibrate(
    recordings: Annotated[list[Path], typer.Argument(help="A recording of each event.")],
    case: options.MeasuredCase,
    generator: options.Generator = None,
    hold_out: Annotated[
        list[Path] | None, typer.Option(help="A recording that only checks the result.")
    ] = None,
    fit: Annotated[
        list[str] | None,
        typer.Option(help=f"Fit only these, while allowing that the others may be wrong. {_NAMES}"),
    ] = None,
    fix: Annotated[list[str] | None, typer.Option(help=f"These are known. {_NAMES}")] = None,
    validate: Annotated[bool, typer.Option("--validate", help="Only compare the model as it is.")] = False,
    parameter_std: Annotated[
        float | None,
        typer.Option(
            help="The prior standard deviation of each given value, as a share of it.",
            show_default="0.2; more if typical",
        ),
    ] = None,
    start: Annotated[float | None, typer.Option(help="Use the recordings from this second on.")] = None,
    end: Annotated[float | None, typer.Option(help="Use the recordings up to this second.")] = None,
    mapping: options.MappingFile = None,
    high_side: options.HighSide = False,
    overrides: options.OverridesFile = None,
    dynamics: options.Dynamics = None,
    skip_unsupported: options.SkipUnsupported = False,
    models: options.Models = None,
    output: options.Output = None,
    no_report: options.NoReport = False,
    force: options.Force = False,
) -> None:
    """Play a recorded voltage into a unit's model, and fit the parameters that the event tells apart."""
    from cosim.analysis.calibration import calibrating
    from cosim.analysis.calibration.result import check_folder
    from cosim.reading.recordings.mapping import load_mapping

    folder = output or Path("results", f"{recordings[0].stem}-calibration")
    check_folder(
        folder, [p for p in (*recordings, *(hold_out or ()), case, mapping, overrides, dynamics) if p], force
    )
    result = calibrating.calibrate(
        recordings,
        case,
        generator=generator,
        hold_out=hold_out,
        fit=fit or (),
        fix=fix or (),
        validate=validate,
        parameter_std=parameter_std,
        start=start,
        end=end,
        mapping=load_mapping(mapping, high_side=high_side or None),
        overrides=overrides,
        dynamics=dynamics,
        skip_unsupported=skip_unsupported,
        models=models or (),
    )
    result.save(folder, force=force, report=not no_report)
    _show(result)
    print(f"\nResults: {folder}" if no_report else f"\nReport: {(folder / 'report.html').resolve()}")
    if (folder / "overrides.toml").exists():
        print(f"To use the new values, give --overrides {folder / 'overrides.toml'}")
    if result.status == "failed":
        raise ComputationError("a fit failed. The likely cause is above.")
