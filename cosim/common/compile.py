"""Numba compilation with a disk cache that cannot go stale."""

from __future__ import annotations

import hashlib
import os
import sys
import tempfile
import threading
from collections.abc import Callable
from pathlib import Path
from types import ModuleType
from typing import Any

import numba
from numba.core.ccallback import CFunc
from numba.extending import is_jitted

from cosim.common.linking import InnerKernel, KernelCache, OuterCompiler
from cosim.common.paths import cache_folder

# These two flags allow fused and reciprocal arithmetic, and leave NaN meaning NaN.
_ARITHMETIC: dict[str, Any] = {"error_model": "numpy", "fastmath": {"contract", "arcp"}}
_stamps: dict[str, str] = {}
_configuring = threading.Lock()  # Numba's settings belong to the whole process


def _mark(value: Any) -> str:
    """What a kernel bakes in of a global: another kernel, a module of them, or a number."""
    if isinstance(value, ModuleType):
        return _stamps.get(value.__name__, "")
    if is_jitted(value):
        return _stamps.get(value.__module__, "")
    return repr(value) if isinstance(value, int | float) else ""


def _stamp(function: Callable[..., Any]) -> str:
    """A digest of the function's module and of what it imports for its kernels.

    Numba only watches the file that defines a kernel, so an edit to a device equation would
    otherwise leave the old equation in every kernel that had inlined it.
    """
    module = function.__module__
    if module not in _stamps:
        digest = hashlib.sha256(Path(function.__code__.co_filename).read_bytes())
        for value in function.__globals__.values():
            digest.update(_mark(value).encode())
        _stamps[module] = digest.hexdigest()[:16]
    return _stamps[module]


def _ignore_literals(kernel: Any) -> Any:
    """Numba would compile a kernel again for each constant that another kernel passes to it."""
    template = kernel.get_call_template
    kernel.get_call_template = lambda args, keywords: template(
        tuple(map(numba.types.unliteral, args)), keywords
    )
    return kernel


def _writable(name: str) -> Path:
    folder = cache_folder() / name
    try:
        folder.mkdir(parents=True, exist_ok=True)
        if os.access(folder, os.W_OK):
            return folder
    except OSError:  # a read-only home folder, as on some clusters
        pass
    return Path(tempfile.mkdtemp(prefix="cosim-"))


def _cache(function: Callable[..., Any]) -> KernelCache:
    """In a folder of this function's own stamp."""
    config: Any = numba.config
    with _configuring:
        users_choice, config.CACHE_DIR = config.CACHE_DIR, str(_writable(f"numba/{_stamp(function)}"))
        try:
            return KernelCache(function)
        finally:
            config.CACHE_DIR = users_choice


def _inner(function: Callable[..., Any], **options: Any) -> Any:
    _stamp(function)
    return _ignore_literals(InnerKernel(function, _nrt=False, **_ARITHMETIC, **options))


def callback(function: Callable[..., Any], signature: Any) -> Any:
    """A kernel with an `address`, compiled now."""
    kernel: Any = CFunc(function, (signature.args, signature.return_type), {}, dict(_ARITHMETIC))
    kernel._cache = _cache(function)
    kernel.compile()
    return kernel


def generated_module(title: str, source: str) -> ModuleType:
    """Numba caches only what has a file, so generated code gets one, named for its text."""
    name = f"_cosim_{title}_{hashlib.sha256(source.encode()).hexdigest()[:16]}"
    if name not in sys.modules:
        path = _writable("generated") / f"{name}.py"
        if not path.exists() or path.read_bytes() != source.encode():
            with tempfile.NamedTemporaryFile(dir=path.parent, delete=False) as file:
                file.write(source.encode())
            os.replace(file.name, path)
        module = ModuleType(name)
        module.__file__ = str(path)
        exec(compile(source, str(path), "exec", dont_inherit=True), vars(module))
        sys.modules.setdefault(name, module)  # another thread may have been first
    return sys.modules[name]


def compiled(function: Callable[..., Any]) -> Any:
    """For a kernel that Python calls, or that allocates."""
    options: Any = _ARITHMETIC | {"no_cfunc_wrapper": True, "pipeline_class": OuterCompiler}
    kernel = numba.njit(**options)(function)
    kernel._cache = _cache(function)
    return _ignore_literals(kernel)


def inlined(function: Callable[..., Any]) -> Any:
    """For the small helpers of a hot loop. They must allocate nothing."""
    return _inner(function, forceinline=True)


def leaf(function: Callable[..., Any]) -> Any:
    """For an inner kernel. It allocates nothing: counting references to its arrays would cost more than its sums."""
    return _inner(function)
