"""The command that serves the live page."""

from __future__ import annotations

from importlib.util import find_spec
from typing import Annotated

import typer

from cosim.common import interrupts
from cosim.errors import InputError


def explore(
    scenario: Annotated[
        str | None, typer.Argument(help="A TOML file, or a name from `cosim list`, to start from.")
    ] = None,
    port: Annotated[int, typer.Option(min=0, max=65535, help="0 takes any free port.")] = 8050,
) -> None:
    """Serve a live page on this computer: fault a bus, move a slider, and see the curves follow."""
    if not all(map(find_spec, ("dash", "tomlkit"))):
        raise InputError(
            'cosim explore needs Dash and TOML Kit. In a clone of cosim, run: pip install ".[explore]"'
        )
    from cosim.explore.server import listen, serve
    from cosim.explore.starts import starts

    with listen(port) as listener:
        offered = starts(scenario)
        try:
            serve(
                offered, listener, lambda url: print(f"Open {url} in a browser. Ctrl-C ends it.", flush=True)
            )
        except interrupts.Terminated:
            raise
        except KeyboardInterrupt:  # the usual end
            interrupts.forget()
