"""Numba compilation with a disk cache that cannot go stale.

Kernels run in one of three ways: tuned through Numba's internals, on its public interface alone, or as Python.
"""

from __future__ import annotations

import hashlib
import os
import sys
import threading
from collections.abc import Callable, Iterator
from contextlib import contextmanager
from pathlib import Path
from types import ModuleType
from typing import Any

import numba
from numba.extending import register_jitable

from cosim.common import plain, uncompiled
from cosim.common.cache import store
from cosim.common.paths import cache_folder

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
_GENERATED = "_cosim_"  # begins the name of a generated module, which ends with a digest of its text
_stamps: dict[str, str] = {}
_configuring = threading.Lock()  # Numba's settings belong to the whole process


def _is_named_tuple(value: Any) -> bool:
    return isinstance(value, type) and issubclass(value, tuple) and hasattr(value, "_fields")


def _mark(value: Any) -> str:
    """What a kernel bakes in of a global: another kernel, a module of them, a number, or the order of fields."""
    if _is_named_tuple(value):  # those that it holds are in its module too
        neighbours = getattr(sys.modules.get(value.__module__), "__dict__", {}).values()
        return repr([own._fields for own in (value, *neighbours) if _is_named_tuple(own)])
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
    module, path = function.__module__, function.__code__.co_filename
    if module not in _stamps:
        source = b"" if module.startswith(_GENERATED) else Path(path).read_bytes()
        digest = hashlib.sha256(_COMPILER + os.fsencode(path) + source)
        for value in function.__globals__.values():
            digest.update(_mark(value).encode())
        _stamps[module] = digest.hexdigest()[:16]
    return _stamps[module]


class _Locator:
    """Tells Numba where a kernel is cached. Its own locators pass over a folder that can only be read."""

    def __init__(self, function: Callable[..., Any]) -> None:
        self.folder = cache_folder().absolute() / "numba" / _stamp(function)
        self._py_file, self._line = function.__code__.co_filename, function.__code__.co_firstlineno

    @classmethod
    def from_function(cls, function: Callable[..., Any], _file: str) -> _Locator:
        return cls(function)

    def get_cache_path(self) -> str:
        return str(self.folder)

    def ensure_cache_path(self) -> None:
        self.folder.mkdir(parents=True, exist_ok=True)

    def get_source_stamp(self) -> str:
        return self.folder.name

    def get_disambiguator(self) -> str:
        return str(self._line)


@contextmanager
def _own_cache(function: Callable[..., Any]) -> Iterator[Path]:
    """Numba caches in a folder of this function's own stamp."""
    with _configuring:
        users_choice, _config.CACHE_LOCATOR_CLASSES = _config.CACHE_LOCATOR_CLASSES, f"{__name__}._Locator"
        try:
            yield _Locator(function).folder
        finally:
            _config.CACHE_LOCATOR_CLASSES = users_choice


def generated_module(title: str, source: str) -> ModuleType:
    """The code is also written to a file, where it can be, for tracebacks and debuggers."""
    name = f"{_GENERATED}{title}_{hashlib.sha256(source.encode()).hexdigest()[:16]}"
    if name not in sys.modules:
        path = cache_folder().absolute() / "generated" / f"{name}.py"
        try:
            is_written = path.read_bytes() == source.encode()
        except OSError:
            is_written = False
        if not is_written:
            store(path, source.encode())
        module = ModuleType(name)
        module.__file__ = str(path)
        exec(compile(source, str(path), "exec", dont_inherit=True), vars(module))
        sys.modules.setdefault(name, module)  # another thread may have been first
    return sys.modules[name]


def callback(function: Callable[..., Any], signature: Any) -> Any:
    """A kernel with an `address`, compiled now."""
    if IS_PYTHON:
        return uncompiled.Callback(function, signature)
    with _own_cache(function) as folder:
        if not IS_TUNED:
            return plain.callback(function, signature, folder, **_ARITHMETIC)
        kernel = linking.callback(function, signature, **_ARITHMETIC)
    kernel.compile()
    return kernel


def compiled(function: Callable[..., Any]) -> Any:
    """For a kernel that Python calls, or that allocates."""
    if IS_PYTHON:
        return uncompiled.outer(function)
    with _own_cache(function) as folder:
        if IS_TUNED:
            return linking.outer(function, **_ARITHMETIC)
        return plain.outer(function, folder, **_ARITHMETIC)


def compile_ahead(kernel: Any, *arguments: Any) -> None:
    """Have another core compile a large kernel that will soon be called with arguments of these types.

    It does nothing if the kernel is cached. Plain Numba could not be made to wait for the other core.
    """
    if IS_TUNED and not kernel.overloads:
        signature = tuple(map(kernel.typeof_pyval, arguments))
        if not linking.is_cached(kernel, signature):
            from cosim.common import ahead

            ahead.start(kernel, signature)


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
