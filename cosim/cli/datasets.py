"""The commands that make many runs from one spec."""

from __future__ import annotations

import sys
from collections.abc import Callable, Iterator
from contextlib import contextmanager
from pathlib import Path
from typing import Annotated

import typer

from cosim.cli.options import Force, Models, Output
from cosim.cli.terminal import print_notes, print_table, progress_bar
from cosim.errors import at

SpecName = Annotated[str, typer.Argument(help="A TOML file, or a name from `cosim list`.")]
Workers = Annotated[int | None, typer.Option(help="Local processes.", show_default="one a core")]
Scheduler = Annotated[str | None, typer.Option(help="A Dask scheduler's address.")]
_MOST_ROWS = 40


@contextmanager
def _resumable(output: Path) -> Iterator[Callable[[int, int], None]]:
    try:
        with progress_bar("Simulating") as progress:
            yield progress
    except KeyboardInterrupt:
        print(f"Interrupted: {output} is not finished. The same command resumes it.", file=sys.stderr)
        raise


def dataset(
    spec: SpecName,
    output: Annotated[Path, typer.Option("--output", "-o", help="Folder for the dataset.")],
    workers: Workers = None,
    scheduler: Scheduler = None,
    models: Models = None,
) -> None:
    """Make a labelled dataset. Run it again to resume."""
    from cosim.experiments.card import cautions, common_notes
    from cosim.experiments.folder import Stored
    from cosim.experiments.making import build, bytes_a_run, plan
    from cosim.experiments.spec import load_spec

    loaded = load_spec(spec)
    with at(spec, ", "):
        job = plan(loaded, models or ())
    print(f"{loaded.count:,} runs, up to about {loaded.count * bytes_a_run(job) / 1e6:,.0f} MB", flush=True)
    with _resumable(output) as progress:
        index = build(job, output, workers, scheduler, progress)
    outcomes = ("completed", "lost_synchronism", "failed", "voltage_collapse")
    counts = [int((index["outcome"] == outcome).sum()) for outcome in outcomes]
    print(
        "{:,} stable, {:,} lost synchronism, {:,} failed".format(*counts)
        + f", {counts[3]:,} collapsed" * bool(counts[3])
    )
    if counts[2]:
        print(f"The first failure: {index.loc[index['outcome'] == 'failed', 'reason'].iloc[0]}")
    stored = Stored(output)
    notes = [f"In {count:,} runs, such as: {note}" for note, count in common_notes(stored, index)[:5]]
    print_notes([*cautions(stored, index), *notes])
    print(f"Data card: {output / 'README.md'}")


def compare(
    spec: SpecName,
    output: Output = None,
    estimators: Annotated[
        list[Path] | None,
        typer.Option("--estimators", help="A Python file of your own estimators, to enter too."),
    ] = None,
    workers: Workers = None,
    scheduler: Scheduler = None,
    models: Models = None,
    force: Force = False,
    bound: Annotated[bool, typer.Option("--bound", help="Add the posterior Cramér-Rao bound.")] = False,
) -> None:
    """Compare estimators over many runs. Run it again to resume."""
    from cosim.experiments import comparing
    from cosim.experiments.comparison import tables_of
    from cosim.experiments.own_code import estimators_in

    title, planned = (
        comparing.title_of(spec),
        comparing.plan(spec, estimators_in(estimators or ()), models or (), bound),
    )
    output = output or Path("results", title)
    print(f"{planned[0].sampler.spec.count:,} runs", flush=True)
    with _resumable(output) as progress:
        found = comparing.build(planned, title, output, workers, scheduler, force, progress)
    for table in tables_of(found):
        print(f"\n{table.caption}")
        print_table(table.header, table.rows[:_MOST_ROWS])
        if len(table.rows) > _MOST_ROWS:
            print(f"{len(table.rows) - _MOST_ROWS} more rows are in the report.")
    print("", *found.told[:_MOST_ROWS], sep="\n")
    print_notes(found.notes)
    print(f"Report: {(output / 'report.html').resolve()}")
