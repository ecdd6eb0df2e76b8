"""The command that copies the teaching notebooks out of the package."""

from __future__ import annotations

import shutil
from pathlib import Path
from typing import Annotated

import typer

from cosim.common.files import check_destination
from cosim.common.paths import bundled
from cosim.common.staging import staged
from cosim.errors import InputError


def labs(
    folder: Annotated[Path, typer.Argument(metavar="DIR", help="The folder to copy them into.")],
    answers: Annotated[
        bool, typer.Option("--answers", help="Also copy the worked answers, into DIR/answers.")
    ] = False,
    force: Annotated[bool, typer.Option("--force", help="Replace notebooks that are already there.")] = False,
) -> None:
    """Copy the lab notebooks into a folder. Those already there are kept."""
    source = bundled("docs/labs")
    if folder.resolve().is_relative_to(source.resolve()):
        raise InputError(f"{folder} is where the original labs are kept. Choose another folder.")
    parts = {folder: source} | ({folder / "answers": source / "answers"} if answers else {})
    for target in parts:
        check_destination(target, [], force)
    for target, origin in parts.items():
        notebooks = sorted(origin.glob("*.ipynb"))
        wanted = [file for file in notebooks if force or not (target / file.name).exists()]
        with staged(target) as scratch:
            for file in wanted:
                # Without its permissions: an installed file may be read-only.
                shutil.copyfile(file, scratch / file.name)
        print(f"Copied {len(wanted)} of {len(notebooks)} notebooks to {target}")
        if len(wanted) < len(notebooks):
            print("The others were already there, and are unchanged. --force replaces them.")
