"""The `cosim` command. Numerical libraries are imported inside each command, so --help is instant."""

from __future__ import annotations

import gc
import io
import signal
import sys
import threading
import warnings
from collections.abc import Iterator
from contextlib import contextmanager
from typing import Annotated, Any

import typer

from cosim import __version__
from cosim.cli import analysis, calibration, datasets, explore, flow, labs, listing, runs, streams
from cosim.cli.terminal import print_notes
from cosim.common import interrupts
from cosim.errors import ComputationError, InputError

app = typer.Typer(
    no_args_is_help=True,
    add_completion=False,
    pretty_exceptions_enable=False,
    context_settings={"help_option_names": ["-h", "--help"]},
)
app.command()(runs.run)
app.command()(runs.estimate)
app.command()(calibration.calibrate)
app.command("list")(listing.list_all)
app.command()(runs.report)
app.command()(flow.flow)
app.command()(flow.pv)
app.command()(analysis.place)
app.command()(analysis.modes)
app.command()(analysis.cct)
app.command()(datasets.dataset)
app.command()(datasets.compare)
app.command()(streams.stream)
app.command()(labs.labs)
app.command()(explore.explore)


def _show_version(wanted: bool) -> None:
    if wanted:
        print(f"cosim {__version__}")
        raise typer.Exit


@app.callback()
def _options(
    version: Annotated[
        bool, typer.Option("--version", callback=_show_version, is_eager=True, help="Show the version.")
    ] = False,
) -> None:
    """Simulate a power grid, its PMUs, state estimators and controllers in lockstep."""


@contextmanager
def _as_a_command() -> Iterator[None]:
    """SIGTERM acts as Ctrl-C does, and our own warnings are notes."""

    def show(message: Any, category: type, *where: Any) -> None:
        if category.__module__.startswith("cosim."):
            print_notes([str(message)], aside=True)
        else:
            usual(message, category, *where)

    is_main = threading.current_thread() is threading.main_thread()
    previous = signal.signal(signal.SIGTERM, interrupts.terminate) if is_main else None
    usual: Any = warnings.showwarning
    warnings.showwarning = show  # type: ignore[assignment]
    try:
        with interrupts.guarded():
            yield
    finally:
        warnings.showwarning = usual
        if is_main:
            signal.signal(signal.SIGTERM, previous)


def main(arguments: list[str] | None = None) -> None:
    """Exits with 0 when done, 2 for bad input, 1 when the computation failed, and 130 or 143 when interrupted."""
    for output in (sys.stdout, sys.stderr):
        if isinstance(output, io.TextIOWrapper):  # a Windows pipe cannot encode every character
            output.reconfigure(errors="replace")
    try:
        with _as_a_command():
            app(arguments, prog_name="cosim")
    except (InputError, ComputationError) as error:
        print(f"error: {error}", file=sys.stderr)
        sys.exit(2 if isinstance(error, InputError) else 1)
    except KeyboardInterrupt as interrupt:
        sys.exit(128 + (signal.SIGTERM if isinstance(interrupt, interrupts.Terminated) else signal.SIGINT))


def start() -> None:
    """As a process of its own. Its libraries' objects last to its end, and searching them for garbage is slow."""
    gc.set_threshold(1_000_000)  # so that a short command never searches
    gc.callbacks.append(lambda *_: gc.set_threshold(100_000))
    try:
        main()
    finally:
        gc.freeze()
