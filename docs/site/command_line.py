"""Completes the page on the command line with the Typer app's own help."""

from __future__ import annotations

import re

import typer
from sphinx.application import Sphinx
from typer.cli import get_docs_for_click

from cosim.cli.main import app as cosim_app

PAGE = "docs/reference/command-line"


def append_help(app: Sphinx, page: str, source: list[str]) -> None:
    if page == PAGE:
        command = typer.main.get_command(cosim_app)
        text = get_docs_for_click(obj=command, ctx=typer.Context(command), name="cosim")
        commands = text[text.index("\n## ") :]  # the page has its own title, and Sphinx lists the commands
        source[0] += re.sub(r"\* `--help`.*\n", "", commands).replace("**Options**:\n\n\n", "")


def setup(app: Sphinx) -> dict[str, bool]:
    app.connect("source-read", append_help)
    app.connect("env-get-outdated", lambda *changes: [PAGE])
    return {"parallel_read_safe": True}
