"""Kernels run as Python, for a debugger. They get the arithmetic and the records that they have when compiled."""

from __future__ import annotations

import ctypes
import math
from collections.abc import Callable
from functools import wraps
from types import SimpleNamespace
from typing import Any

import numpy as np

# Python's numbers and `math` raise errors where machine code gives NaN or infinity, as NumPy does.
_MATH = vars(math) | {
    **{name: getattr(np, name) for name in ("sqrt", "exp", "log", "log1p", "sin", "cos", "atan2", "hypot")},
    "floor": lambda number: int(np.floor(number).astype(np.int64)),
    "ceil": lambda number: int(np.ceil(number).astype(np.int64)),
}
_callbacks: list[Callback] = []


class _Record(np.void):  # type: ignore[misc]  # NumPy's own `record` does the same
    """Its fields are attributes. Unlike `np.record`'s, they may have such names as `base` and `size`."""

    def __getattribute__(self, name: str) -> Any:
        is_field = name in super().__getattribute__("dtype").names
        return _as_in_kernel(self[name]) if is_field else super().__getattribute__(name)

    def __setattr__(self, name: str, value: Any) -> None:
        self[name] = value


def _as_in_kernel(value: Any) -> Any:
    if isinstance(value, np.ndarray | np.void) and value.dtype.names:
        return value.view(np.dtype((_Record, value.dtype)))
    if isinstance(value, tuple):
        return getattr(value, "_make", tuple)(map(_as_in_kernel, value))
    return np.asarray(value)[()] if isinstance(value, float | complex) else value


def inner(function: Callable[..., Any]) -> Any:
    function.__globals__.update(math=SimpleNamespace(**_MATH))
    return function


def outer(function: Callable[..., Any]) -> Any:
    @wraps(inner(function))
    def run(*arguments: Any) -> Any:
        with np.errstate(all="ignore"):
            return function(*_as_in_kernel(arguments))

    return run


class _Pointer:
    def __init__(self, address: int, kind: str) -> None:
        self._kind = np.dtype(kind).type
        self._values: Any = ctypes.cast(int(address), ctypes.POINTER(np.ctypeslib.as_ctypes_type(kind)))

    def __getitem__(self, index: int) -> Any:
        return self._kind(self._values[index])

    def __setitem__(self, index: int, value: Any) -> None:
        self._values[index] = value


class Callback:
    """Its address is its place in a list."""

    def __init__(self, function: Callable[..., Any], signature: Any) -> None:
        self.function, self.kinds = inner(function), signature.args
        _callbacks.append(self)
        self.address = _callbacks.index(self)


def call(address: int, *arguments: int) -> None:
    kernel = _callbacks[address]
    pairs = zip(arguments, kernel.kinds, strict=True)
    kernel.function(*(_Pointer(n, kind.dtype.name) if hasattr(kind, "dtype") else n for n, kind in pairs))
