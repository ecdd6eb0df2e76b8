"""Compiling a kernel and all that it calls as one piece, and loading it again.

Numba optimises every function, makes its machine code and wraps it for Python, and then does so again inside each
of its callers. For a kernel that only others call, that is wasted, and it is most of the time that compiling takes.
This reaches into Numba, so `compile` imports it only for versions that it has been tested with.
"""

from __future__ import annotations

import gc
import multiprocessing
import pickle
from contextlib import ExitStack
from pathlib import Path
from typing import Any

import numba
from llvmlite import binding
from numba.core.caching import FunctionCache, IndexDataCacheFile
from numba.core.ccallback import CFunc
from numba.core.codegen import JITCodeLibrary
from numba.core.compiler import Compiler
from numba.core.compiler_lock import global_compiler_lock
from numba.core.registry import CPUDispatcher
from numba.core.runtime import rtsys

from cosim.common import progress
from cosim.common.cache import making, store
from cosim.common.checksums import read_checked, with_checksum

_ENVIRONMENT = "_ZN08NumbaEnv"  # begins the name of the one global that Numba must find in machine code


class _Inner(JITCodeLibrary):
    """Code that waits, as it was first written, to be linked into an outer kernel."""

    _final_module: Any

    def __init__(self, codegen: Any, name: str) -> None:
        super().__init__(codegen, name)
        self.called: list[Any] = []
        self.module: Any = None

    def add_linking_library(self, library: Any) -> None:
        self.called.append(library)

    def add_llvm_module(self, module: Any) -> None:
        module.data_layout = self._final_module.data_layout
        self._final_module.link_in(module)

    def finalize(self) -> None:
        self.module = whole = self._final_module
        for function in whole.functions:
            if not function.is_declaration and function.linkage == binding.Linkage.external:
                function.linkage = "linkonce_odr"
                if not any(b"alwaysinline" in words for words in function.attributes):
                    function.add_function_attribute("noinline")
        kept = (str(value) for value in whole.global_variables if value.name.startswith(_ENVIRONMENT))
        self._final_module = binding.parse_assembly("\n".join(kept))
        self._final_module.name, self._final_module.data_layout = whole.name, whole.data_layout
        self._finalize_final_module()

    def _get_module_for_linking(self) -> Any:
        return self.module


class _Outer(JITCodeLibrary):
    _linking_libraries: list[Any]

    def finalize(self) -> None:
        """A function is linked only if it has been asked for, so callers go first."""
        done: dict[Any, None] = {}

        def visit(library: Any) -> None:
            if library not in done:
                for called in getattr(library, "called", ()):
                    visit(called)
                done[library] = None

        for library in self._linking_libraries:
            visit(library)
        self._linking_libraries = list(done)[::-1]
        super().finalize()


class _OuterCompiler(Compiler):
    _library: type = _Outer

    def compile_extra(self, function: Any) -> Any:
        self.state.library = self._library(self.state.targetctx.codegen(), function.__qualname__)
        self.state.library.enable_object_caching()
        was_collecting = gc.isenabled()
        gc.disable()  # it would search Numba's many objects again and again
        try:
            return super().compile_extra(function)
        finally:
            if was_collecting:
                gc.enable()


class _InnerCompiler(_OuterCompiler):
    _library = _Inner


class _InnerKernel(CPUDispatcher):
    def __call__(self, *arguments: Any, **keywords: Any) -> Any:
        return self.py_func(*arguments, **keywords)


class _CheckedFiles(IndexDataCacheFile):
    """Numba's index and data files, of which a damaged one counts as absent."""

    def _read(self, path: str) -> Any:
        content = read_checked(path)
        return None if content is None else pickle.loads(content)

    def _write(self, path: str, value: Any) -> None:
        store(Path(path), with_checksum(self._dump(value)))

    def _load_index(self) -> dict[Any, str]:
        """The entries are pickled apart, since those of another version may not load."""
        stamps, entries = self._read(self._index_path) or (None, b"")
        return pickle.loads(entries) if stamps == (self._version, self._source_stamp) else {}

    def _save_index(self, overloads: dict[Any, str]) -> None:
        self._write(self._index_path, ((self._version, self._source_stamp), self._dump(overloads)))

    def _load_data(self, name: str) -> Any:
        return self._read(self._data_path(name))

    def _save_data(self, name: str, data: Any) -> None:
        self._write(self._data_path(name), data)

    def save(self, key: Any, data: Any) -> None:
        super().save(key, (key, data))

    def load(self, key: Any) -> Any:
        """A data file's number may have gone to another signature, after a lost index or in another process."""
        saved_key, data = super().load(key) or (None, None)
        return data if saved_key == key else None


class _KernelCache(FunctionCache):
    """A kernel that is not found is claimed until it has been saved, so that no other process compiles it too."""

    def __init__(self, function: Any) -> None:
        super().__init__(function)
        stamp = self._impl.locator.get_source_stamp()
        self._cache_file = _CheckedFiles(self._cache_path, self._impl.filename_base, stamp)
        self.claim = ExitStack()

    def load_overload(self, signature: Any, context: Any) -> Any:
        """Numba would import its whole compiler to load machine code, which needs only the allocator."""
        rtsys.initialize(context)
        if found := self._load_overload(signature, context):
            return found
        if multiprocessing.current_process().name == "MainProcess":  # many workers wait without a word
            progress.compiling(self._py_func.__module__)
        self.claim.enter_context(making(Path(self._cache_path, self._impl.filename_base)))
        if not (found := self._load_overload(signature, context)):
            progress.compiling(self._py_func.__module__)
        return found

    def save_overload(self, signature: Any, result: Any) -> None:
        if self._impl.check_cachable(result):
            self._cache_file.save(self._index_key(signature, result.codegen), self._impl.reduce(result))


def _cached(kernel: Any, function: Any) -> Any:
    """Numba's own lock is taken first, so that two threads cannot each hold one of the two."""
    kernel._cache, usual = _KernelCache(function), kernel.compile

    def compile_kernel(*signature: Any) -> Any:
        with global_compiler_lock, kernel._cache.claim:
            return usual(*signature)

    kernel.compile = compile_kernel
    return kernel


def is_cached(kernel: Any, signature: Any) -> bool:
    cache = kernel._cache
    return cache._index_key(signature, kernel.targetctx.codegen()) in cache._cache_file._load_index()


def _ignore_literals(kernel: Any) -> Any:
    """Numba would compile a kernel again for each constant that another kernel passes to it."""
    template = kernel.get_call_template
    kernel.get_call_template = lambda args, keywords: template(
        tuple(map(numba.types.unliteral, args)), keywords
    )
    return kernel


def inner(function: Any, **options: Any) -> Any:
    options |= {"nopython": True, "_nrt": False, "no_cpython_wrapper": True, "no_cfunc_wrapper": True}
    return _ignore_literals(_InnerKernel(function, {}, options, _InnerCompiler))


def outer(function: Any, **options: Any) -> Any:
    options |= {"no_cfunc_wrapper": True, "pipeline_class": _OuterCompiler}
    return _ignore_literals(_cached(numba.njit(**options)(function), function))


def callback(function: Any, signature: Any, **options: Any) -> Any:
    return _cached(CFunc(function, (signature.args, signature.return_type), {}, options), function)
