"""The models that a case can name: the library in `models/`, and those in a user's files."""

from __future__ import annotations

import hashlib
import importlib
import importlib.util
import inspect
import sys
import traceback
from collections.abc import Iterator, Sequence
from contextlib import contextmanager
from functools import cache, cached_property
from pathlib import Path
from types import ModuleType
from typing import Any

from cosim.common.digests import digest
from cosim.common.paths import bundled
from cosim.devices.diagram import Diagram, draw
from cosim.devices.parameters import Parameter
from cosim.devices.roles import ALL_ROLES, MACHINE, Declaration
from cosim.devices.signals import Signal, ordered
from cosim.errors import InputError

_PACKAGE = "cosim.models"


@contextmanager
def _mistakes_in(path: Path, model: str = "") -> Iterator[None]:
    """A model's file is input too: an error in it names the line."""
    try:
        yield
    except Exception as error:
        frames = [frame for frame in traceback.extract_tb(error.__traceback__) if frame.filename == str(path)]
        line = f", line {frames[-1].lineno}" if frames else ""
        raise InputError(f"{path}{line}{model and ', '}{model}: {type(error).__name__}: {error}") from error


class Model:
    """A declaration, ready for use. Its equations are read when they are first needed."""

    def __init__(self, declaration: type[Declaration], path: Path, is_bundled: bool) -> None:
        self.declaration, self.path, self.is_bundled = declaration, path, is_bundled
        self.name, self.role = declaration.__name__, declaration.role
        members = {
            name: value for base in reversed(declaration.__mro__) for name, value in vars(base).items()
        }
        self.parameters = {name: value for name, value in members.items() if isinstance(value, Parameter)}
        if len({name.lower() for name in self.parameters}) < len(self.parameters):
            raise TypeError(
                f"{self.name} has parameters that differ only in letter case, which tables ignore."
            )
        if self.role == MACHINE and not {"H", "D", "ra", "xd1"} <= self.parameters.keys():
            raise TypeError(f"the machine {self.name} must declare H, D, ra and xd1.")

    def __repr__(self) -> str:
        return self.name

    def __reduce__(self) -> tuple[Any, ...]:
        return _find, (self.name, None if self.is_bundled else self.path, self.digest)

    def __deepcopy__(self, memo: dict[int, Any]) -> Model:
        return self

    @cached_property
    def diagram(self) -> Diagram:
        with _mistakes_in(self.path, self.name):
            return draw(self.declaration())

    @cached_property
    def digest(self) -> str:
        """Of its parameters and its equations, and so of whatever its file imported or loaded to make them."""
        parameters = [
            (name, type(own).__name__, {key: value for key, value in vars(own).items() if key != "meaning"})
            for name, own in self.parameters.items()
        ]
        return digest([self.role, parameters, self.diagram], text_of=_SignalNames())

    def spelling(self, name: str) -> str | None:
        """The parameter that `name` means, in any letter case."""
        return next((own for own in self.parameters if own.lower() == name.lower()), None)


class _SignalNames(dict[Signal, str]):
    """A digest of each signal's expression. A graph shares its nodes, so each is worked out once."""

    def __call__(self, value: Any) -> str:
        if not isinstance(value, Signal):
            return repr(value)
        for node in () if value in self else ordered([value]):
            if node not in self:
                self[node] = digest([node.op, node.name, node.number, [self[arg] for arg in node.args]])
        return self[value]


def _find(name: str, path: Path | None, pickled: str = "") -> Model:
    """The model of a pickle. States that are laid out for other equations would give nonsense, or a crash."""
    model = (library() if path is None else declared_in(read_module(path))).get(name)
    advice = "run the simulation again from its start."
    if not pickled:
        raise InputError(f"an earlier cosim pickled this, and did not note its models. Use that, or {advice}")
    if model is None or model.digest != pickled:
        raise InputError(
            f"{path or 'the library'}: the model {name}, or something that it imports or loads, has changed since "
            f"it was pickled. Put it back as it was, or {advice}"
        )
    return model


def declared_in(module: ModuleType) -> dict[str, Model]:
    """The models of a user's file."""
    return _declared(module, False)


def own_classes(module: ModuleType) -> list[Any]:
    return [
        cls for _, cls in inspect.getmembers(module, inspect.isclass) if cls.__module__ == module.__name__
    ]


@cache
def _declared(module: ModuleType, is_bundled: bool) -> dict[str, Model]:
    path = Path(module.__file__ or "")
    classes = [cls for cls in own_classes(module) if issubclass(cls, Declaration) and cls.__name__[0] != "_"]
    with _mistakes_in(path):
        return {cls.__name__: Model(cls, path, is_bundled) for cls in classes}


@cache
def library() -> dict[str, Model]:
    """By role and then by name. A file in one of the folders of `models/` is all that a new model needs."""
    folder = bundled("models")
    # In a clone the folder is beside the package, and must not take the name `models` from a user's own.
    spec: Any = importlib.util.spec_from_file_location(_PACKAGE, folder / "__init__.py")
    sys.modules.setdefault(_PACKAGE, importlib.util.module_from_spec(spec))
    models: dict[str, Model] = {}
    for path in sorted(folder.glob("*/[!_.]*.py")):
        with _mistakes_in(path):
            module = importlib.import_module(f"{_PACKAGE}.{path.parent.name}.{path.stem}")
        for name, model in _declared(module, True).items():
            if models.setdefault(name, model) is not model:
                raise InputError(
                    f"{path}: {models[name].path.name} has a model {name} too. Rename one class."
                )
    return dict(sorted(models.items(), key=lambda item: (ALL_ROLES.index(item[1].role), item[0].upper())))


@cache
def _executed(path: Path, source: bytes) -> ModuleType:
    """The module gets no importable name, so it can shadow nothing."""
    module = ModuleType(f"_cosim_{path.stem}_{hashlib.sha256(source).hexdigest()[:8]}")
    module.__file__ = str(path)
    with _mistakes_in(path):
        exec(compile(source, str(path), "exec", dont_inherit=True), vars(module))
    return module


def read_module(path: str | Path) -> ModuleType:
    if not Path(path).is_file():
        raise InputError(f"{path}: there is no such model file.")
    if Path(path).suffix != ".py":
        raise InputError(f"{path} is not a Python file.")
    return _executed(Path(path).resolve(), Path(path).read_bytes())


def forget_modules() -> None:
    """Each file is run again when it is next read, since what it loads may have changed."""
    _executed.cache_clear()


def andes_classes(module: ModuleType) -> list[Any]:
    """The plain ANDES models of a user's file, without those that only serve as bases."""
    models = [
        cls
        for cls in own_classes(module)
        if any(base.__name__ == "Model" and base.__module__.startswith("andes.") for base in cls.__mro__)
    ]
    return [cls for cls in models if not any(other is not cls and issubclass(other, cls) for other in models)]


def listed(files: Sequence[str | Path]) -> list[str | Path]:
    """One file may be given alone."""
    return [files] if isinstance(files, str | Path) else list(files)


def available(files: Sequence[str | Path] = ()) -> dict[str, Model]:
    """The library and the files' declarations. A user's model, of either form, takes the place of its namesake."""
    models = dict(library())
    for file in listed(files):
        module = read_module(file)
        declared, plain = declared_in(module), {cls.__name__ for cls in andes_classes(module)}
        if not (declared or plain):
            raise InputError(
                f"{file} defines no model: no subclass of Exciter, Governor, Shunt or another kind in "
                "cosim.devices, and none of andes.core.Model."
            )
        models = {name: model for name, model in models.items() if name not in plain} | declared
    return models


def find(name: str, models: dict[str, Model]) -> Model | None:
    """In any letter case."""
    return models.get(name) or next((m for own, m in models.items() if own.lower() == name.lower()), None)
