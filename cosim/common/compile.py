"""Numba compilation with a disk cache that cannot go stale.

Kernels run in one of three ways: tuned through Numba's internals, on its public interface alone, or as Python.
"""

from __future__ import annotations

import hashlib
import os
import pickle
import sys
import tempfile
import threading
from collections.abc import Callable, Iterator
from contextlib import contextmanager, suppress
from pathlib import Path
from types import ModuleType
from typing import Any

import numba
from numba.extending import register_jitable

from cosim.common import uncompiled
from cosim.common.paths import writable_cache

_TESTED = ("0.66.", "0.67.", "0.68.")  # the versions of Numba whose internals we know
_config: Any = numba.config
IS_PYTHON = bool(_config.DISABLE_JIT)
IS_TUNED = (
    not IS_PYTHON
    and numba.__version__.startswith(_TESTED)
    and os.environ.get("COSIM_PLAIN_NUMBA", "") in ("", "0")
)
if IS_TUNED:
    from cosim.common import linking, references

# These two flags allow fused and reciprocal arithmetic, and leave NaN meaning NaN.
_ARITHMETIC: dict[str, Any] = {"error_model": "numpy", "fastmath": {"contract", "arcp"}}
# What makes machine code of a kernel's text.
_COMPILER = f"{numba.__version__} {IS_TUNED}".encode() + b"".join(
    Path(__file__).with_stem(name).read_bytes() for name in ("compile", "linking", "references", "registers")
)
_stamps: dict[str, str] = {}
_configuring = threading.Lock()  # Numba's settings belong to the whole process


def _mark(value: Any) -> str:
    """What a kernel bakes in of a global: another kernel, a module of them, or a number."""
    if isinstance(value, ModuleType):
        return _stamps.get(value.__name__, "")
    if callable(value) and not isinstance(value, type):
        return _stamps.get(getattr(value, "__module__", ""), "")
    return repr(value) if isinstance(value, int | float) else ""


def _stamp(function: Callable[..., Any]) -> str:
    """A digest of the function's module and of what it imports for its kernels.

    Numba only watches the file that defines a kernel, so an edit to a device equation would
    otherwise leave the old equation in every kernel that had inlined it.
    """
    module = function.__module__
    if module not in _stamps:
        digest = hashlib.sha256(_COMPILER + Path(function.__code__.co_filename).read_bytes())
        for value in function.__globals__.values():
            digest.update(_mark(value).encode())
        _stamps[module] = digest.hexdigest()[:16]
    return _stamps[module]


@contextmanager
def _own_cache(function: Callable[..., Any]) -> Iterator[None]:
    """Numba caches in a folder of this function's own stamp."""
    folder = writable_cache(f"numba/{_stamp(function)}")
    for path in () if IS_TUNED else folder.glob("*/*.nb[ic]"):
        with suppress(OSError):  # another process may have been first
            if not path.read_bytes().endswith(pickle.STOP):  # cut short, and plain Numba would fail on it
                path.unlink()
    with _configuring:
        users_choice, _config.CACHE_DIR = _config.CACHE_DIR, str(folder)
        try:
            yield
        finally:
            _config.CACHE_DIR = users_choice


def generated_module(title: str, source: str) -> ModuleType:
    """Numba caches only what has a file, so generated code gets one, named for its text."""
    name = f"_cosim_{title}_{hashlib.sha256(source.encode()).hexdigest()[:16]}"
    if name not in sys.modules:
        path = writable_cache("generated") / f"{name}.py"
        if not path.exists() or path.read_bytes() != source.encode():
            with tempfile.NamedTemporaryFile(dir=path.parent, delete=False) as file:
                file.write(source.encode())
            os.replace(file.name, path)
        module = ModuleType(name)
        module.__file__ = str(path)
        exec(compile(source, str(path), "exec", dont_inherit=True), vars(module))
        sys.modules.setdefault(name, module)  # another thread may have been first
    return sys.modules[name]


def callback(function: Callable[..., Any], signature: Any) -> Any:
    """A kernel with an `address`, compiled now."""
    if IS_PYTHON:
        return uncompiled.Callback(function, signature)
    with _own_cache(function):
        if not IS_TUNED:
            return numba.cfunc(signature, cache=True, **_ARITHMETIC)(function)
        kernel = linking.callback(function, signature, **_ARITHMETIC)
    kernel.compile()
    return kernel


def compiled(function: Callable[..., Any]) -> Any:
    """For a kernel that Python calls, or that allocates."""
    if IS_PYTHON:
        return uncompiled.outer(function)
    with _own_cache(function):
        if IS_TUNED:
            return linking.outer(function, **_ARITHMETIC)
        return numba.njit(cache=True, **_ARITHMETIC)(function)


def leaf(function: Callable[..., Any], **options: Any) -> Any:
    """For an inner kernel. It allocates nothing: counting references to its arrays would cost more than its sums.

    Called from Python, it runs as Python.
    """
    if IS_PYTHON:
        return uncompiled.inner(function)
    _stamp(function)
    if IS_TUNED:
        return linking.inner(function, **_ARITHMETIC, **options)
    return register_jitable(**_ARITHMETIC, **options)(function)


def inlined(function: Callable[..., Any]) -> Any:
    """For the small helpers of a hot loop. They must allocate nothing."""
    return leaf(function, forceinline=True)


# A named tuple, for inner kernels. It is good until its kernel returns or comes to that line again, and it does not
# keep the tuple's arrays alive.
by_reference: Any = references.address_of if IS_TUNED else inlined(lambda values: values)
