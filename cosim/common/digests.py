"""Digests of values, files and code, which tell whether something is still what it was."""

from __future__ import annotations

import ast
import hashlib
import importlib.util
import sys
import sysconfig
from collections.abc import Callable, Container, Iterator
from contextlib import suppress
from dataclasses import fields, is_dataclass
from functools import cache
from pathlib import Path
from typing import Any

import numpy as np
from pydantic import BaseModel

from cosim.common.paths import bundled

_LENGTH = 16
_PACKAGE = Path(__file__).resolve().parents[1]


def digest(value: Any, without: Container[str] = (), text_of: Callable[[Any], str] = repr) -> str:
    """Of plain data, arrays and dataclasses. Every field counts, but for those named in `without`.

    `text_of` stands for anything else. Numbers are cut to 12 digits, since the rest can differ between processors.
    """

    def text(part: Any) -> str:
        if isinstance(part, float | complex):
            return f"{part:.12g}"
        if isinstance(part, list | tuple):
            return f"[{','.join(map(text, part))}]"
        if isinstance(part, dict):
            return text(list(part.items()))
        if isinstance(part, set | frozenset):
            return str(sorted(map(text, part)))
        if isinstance(part, np.ndarray | np.generic):
            return text(part.tolist())
        if isinstance(part, BaseModel):
            return text(part.model_dump())
        if is_dataclass(part):
            return text({f.name: getattr(part, f.name) for f in fields(part) if f.name not in without})
        return text_of(part)

    return hashlib.sha256(text(value).encode()).hexdigest()[:_LENGTH]


def file_digest(path: str | Path) -> str:
    try:
        with open(path, "rb") as file:
            return hashlib.file_digest(file, "sha256").hexdigest()[:_LENGTH]
    except OSError:
        return "absent"


@cache
def cosim_digest() -> str:
    """Of cosim's code and its library of models. A result can be corrected without a new version number."""
    paths = {path for folder in (_PACKAGE, bundled("models")) for path in folder.rglob("[!.]*.py")}
    texts = (path.read_bytes().replace(b"\r\n", b"\n") for path in paths)
    return digest(sorted(hashlib.sha256(text).hexdigest() for text in texts))


def _imported(path: Path, package: str) -> Iterator[str]:
    """The names that may be modules, in the file's import statements."""
    with suppress(OSError, SyntaxError, ValueError, ImportError):
        for node in ast.walk(ast.parse(path.read_bytes())):
            if isinstance(node, ast.Import):
                yield from (alias.name for alias in node.names)
            elif isinstance(node, ast.ImportFrom):
                name = importlib.util.resolve_name("." * node.level + (node.module or ""), package)
                yield from (name, *(f"{name}.{alias.name}" for alias in node.names))


def python_files(path: Path) -> list[Path]:
    """A file that has been run, and the user's own modules that it imported, however indirectly."""
    installed = {_PACKAGE, *(Path(sysconfig.get_path(name)) for name in ("stdlib", "purelib", "platlib"))}
    found = [(path, "")]
    for importer, package in found:
        for module in map(sys.modules.get, _imported(importer, package)):
            file = Path(getattr(module, "__file__", None) or "")
            entry = file, getattr(module, "__package__", None) or ""
            if file.suffix == ".py" and entry not in found and installed.isdisjoint(file.parents):
                found.append(entry)
    return [file for file, _ in found]
