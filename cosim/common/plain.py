"""Cached kernels on Numba's public interface, which would fail on a file that it cannot read or write."""

from __future__ import annotations

import os
import pickle
from collections.abc import Callable
from pathlib import Path
from typing import Any

import numba

from cosim.common import progress


def _is_usable(folder: Path) -> bool:
    """Files that were cut short are removed first."""
    try:
        folder.mkdir(parents=True, exist_ok=True)
        for path in folder.glob("*.nb[ic]"):
            if not path.read_bytes().endswith(pickle.STOP):
                path.unlink(missing_ok=True)
    except OSError:
        return False
    return os.access(folder, os.R_OK | os.X_OK)


def _announce(function: Callable[..., Any], folder: Path) -> None:
    if not (os.access(folder, os.R_OK | os.X_OK) and any(folder.glob(f"*.{function.__name__}-*.nbc"))):
        progress.compiling(function.__module__)


def outer(function: Callable[..., Any], folder: Path, **options: Any) -> Any:
    kernel: Any = numba.njit(cache=_is_usable(folder), **options)(function)
    usual = kernel.compile

    def compile_kernel(signature: Any) -> Any:
        _announce(function, folder)
        try:
            return usual(signature)
        except OSError as error:
            progress.not_kept(error)
            return usual(signature)  # it has the code now, and failed only to save it

    kernel.compile = compile_kernel
    return kernel


def callback(function: Callable[..., Any], signature: Any, folder: Path, **options: Any) -> Any:
    _announce(function, folder)
    try:
        return numba.cfunc(signature, cache=_is_usable(folder), **options)(function)
    except OSError as error:
        progress.not_kept(error)
        return numba.cfunc(signature, **options)(function)
