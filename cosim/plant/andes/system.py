"""An ANDES System with this project's models. ANDES has no plug-in hook, so its private names stay here."""

from __future__ import annotations

import hashlib
import io
import logging
import os
import threading
from collections import OrderedDict
from collections.abc import Iterator, Sequence
from contextlib import contextmanager, nullcontext
from functools import cache
from pathlib import Path
from types import FunctionType, ModuleType, SimpleNamespace
from typing import Any

import andes
import numpy as np

from cosim.common import progress
from cosim.common.cache import making, store
from cosim.common.checksums import read_checked, with_checksum
from cosim.common.paths import cache_folder
from cosim.errors import InputError
from cosim.plant.andes.declared import Evaluated

_not_stored: dict[Path, bytes] = {}  # code that the cache could not take


@cache
def _generated(path: Path, source: bytes) -> ModuleType:
    """It is not imported, so it can shadow nothing, and leaves no bytecode that would be run unchecked."""
    module = ModuleType(f"_cosim_{path.stem}")
    exec(compile(source, str(path), "exec", dont_inherit=True), vars(module))
    return module


def _generate(model: Any) -> bytes:
    """ANDES gives its code only by writing a file. No disk may have room, so it is handed one in memory."""
    usual, file = type(model.syms).generate_pycode, io.StringIO()
    in_memory = {"open": lambda *_: nullcontext(file), "get_pycode_path": lambda *_, **__: os.devnull}
    write = FunctionType(usual.__code__, usual.__globals__ | in_memory)
    model.syms.generate_pycode = lambda **options: write(model.syms, **options)
    try:
        model.prepare(quick=True)
    finally:
        del model.syms.generate_pycode
    return file.getvalue().encode()


def _source(model: Any, path: Path) -> bytes:
    """The model's numerical code, which is generated if the cache has no sound copy."""
    if source := _not_stored.get(path) or read_checked(path):
        return source
    with making(path):
        if (source := read_checked(path)) is None:
            progress.compiling(__name__)
            if not store(path, with_checksum(source := _generate(model))):
                _not_stored[path] = source
    return source


def _register(system: Any, cls: Any) -> None:
    name, model = cls.__name__, cls(system=system, config=system._config_object)
    if name in system.models:
        raise InputError(f"ANDES already has a model called {name}. Give yours another name.")
    setattr(system, name, model)
    system.groups[model.group].add_model(name, model)
    # Models are initialised in this order, so a machine must come before its controls.
    entries = list(system.models.items())
    peers = [index for index, (_, other) in enumerate(entries) if other.group == model.group]
    entries.insert(peers[-1] + 1 if peers else len(entries), (name, model))
    system.models = OrderedDict(entries)


def new_system(frequency: float, classes: Sequence[Any] = ()) -> Any:
    """An empty System with these further models. It has read nothing from, and will write nothing to, ~/.andes."""
    with np.errstate():  # ANDES sets NumPy's error handling for the whole process
        system = andes.System(default_config=True, no_undill=True, no_output=True, config={"freq": frequency})
    for cls in classes:
        _register(system, cls)
    return system


def _load_code(system: Any) -> None:
    """Give each model in use its numerical code, generating what the cache lacks.

    ANDES would import it as the global package `pycode`, and so disturb a user's own ANDES.
    """
    folder = cache_folder() / f"andes-{andes.__version__}"
    modules = {}
    for name, model in system.models.items():
        if not model.n or isinstance(model, Evaluated):
            continue
        # ANDES's own digest leaves out observables and the types of services.
        text = model.get_md5() + repr([(k, s.vtype, s.v_str) for k, s in model.services.items()])
        text += repr([(k, getattr(part, "e_str", None)) for k, part in vars(model).items()])
        path = folder / f"{name}_{hashlib.sha256(text.encode()).hexdigest()[:16]}.py"
        modules[name] = _generated(path, _source(model, path))
    system.codegen._expand_pycode(SimpleNamespace(**modules))
    system.with_calls = True


def set_up(system: Any) -> bool:
    """`System.setup`, which adds helper devices halfway through and needs their code straight after."""

    def store_existing() -> None:
        _load_code(system)
        type(system).store_existing(system)

    system.store_existing = store_existing
    try:
        return bool(system.setup())
    finally:
        del system.store_existing


def start_dynamics(system: Any, closed: Any) -> None:
    """`TDS.init`, which would otherwise close every open branch."""

    def propagate_init_status() -> None:
        type(system).propagate_init_status(system)
        system.Line.ue.v[:] = closed

    system.propagate_init_status = propagate_init_status
    try:
        system.TDS.init()
    finally:
        del system.propagate_init_status


def models_of(system: Any, kind: type) -> list[Any]:
    return [model for model in system.exist.tds.values() if isinstance(model, kind)]


def drop_factors(system: Any) -> None:
    """They cannot be copied, and are made again at every solve."""
    for routine in system.routines.values():
        routine.solver.clear()


def rejoin(system: Any) -> None:
    """Its variables are views of the DAE's arrays, and copying parts them."""
    system.set_var_arrays(system.models, alloc=False)
    for model in system.exist.pflow_tds.values():
        model.get_inputs(refresh=True)


def refresh_jacobian(tds: Any, time: float) -> None:
    """Make the integrator rebuild its Jacobian over the next steps, as after its own events."""
    tds._last_switch_t = time


class _Collector(logging.Handler):
    """It stands in for the logger's own handlers while any thread listens, and gives each its own messages."""

    def __init__(self) -> None:
        super().__init__(logging.WARNING)
        self._logger, self._changing = logging.getLogger("andes"), threading.Lock()
        self._listeners: list[tuple[int, list[str]]] = []  # a thread, and its messages

    def emit(self, record: logging.LogRecord) -> None:
        dict(self._listeners).get(threading.get_ident(), []).append(record.getMessage().strip())

    def listen(self, messages: list[str]) -> None:
        logger = self._logger
        with self._changing:
            if not self._listeners:
                self._saved = logger.handlers, logger.propagate, logger.level
                logger.handlers, logger.propagate = [self], False
                logger.setLevel(logging.WARNING)
            self._listeners = [*self._listeners, (threading.get_ident(), messages)]

    def stop(self, messages: list[str]) -> None:
        with self._changing:
            self._listeners = [listener for listener in self._listeners if listener[1] is not messages]
            if not self._listeners:
                self._logger.handlers, self._logger.propagate, level = self._saved
                self._logger.setLevel(level)


_collector = _Collector()


@contextmanager
def captured_log() -> Iterator[list[str]]:
    """Collect ANDES's warnings and errors, which are often its only sign of failure."""
    messages: list[str] = []
    _collector.listen(messages)
    try:
        with np.errstate(all="ignore"):
            yield messages
    finally:
        _collector.stop(messages)
