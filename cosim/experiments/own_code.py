"""A user's own estimators, controllers and corruptions in a spec, which stores only their names."""

from __future__ import annotations

import hashlib
import inspect
import sys
from collections.abc import Callable, Iterator, Sequence
from pathlib import Path
from types import CodeType
from typing import Any

import numpy as np

from cosim.common.settings import Settings
from cosim.common.users_code import MARK, code_name
from cosim.devices.library import forget_modules, own_classes, read_module
from cosim.errors import InputError, listing
from cosim.estimation.methods import METHODS

Code = dict[str, Callable[..., Any]]


def named(keys: Any, code: Code) -> Any:
    """Plain keys, with a name in place of each class or function. Those are put in `code`."""
    if isinstance(keys, Settings):
        kind = {"type"} & type(keys).model_fields.keys()
        keys = {
            key: getattr(keys, key) for key in type(keys).model_fields if key in keys.model_fields_set | kind
        }
    if isinstance(keys, dict):
        return {key: named(value, code) for key, value in keys.items()}
    if isinstance(keys, np.ndarray | np.generic):
        return keys.tolist()
    if isinstance(keys, list | tuple):
        return [named(part, code) for part in keys]
    if callable(keys):
        if code.setdefault(code_name(keys), keys) is not keys:
            raise InputError(f"two different classes or functions are called {code_name(keys)}. Rename one.")
        return MARK + code_name(keys)
    return keys


def with_code(keys: dict[str, Any], code: Code) -> dict[str, Any]:
    """A scenario's keys, with the code put back."""

    def among(options: Any) -> Any:
        if isinstance(options, dict):
            return {key: among(value) for key, value in options.items()}
        if isinstance(options, list):
            return [among(value) for value in options]
        is_marked = isinstance(options, str) and options.startswith(MARK)
        return code.get(options.removeprefix(MARK), options) if is_marked else options

    def restored(table: Any, key: str) -> Any:
        name = table.get(key) if isinstance(table, dict) else None
        if not isinstance(name, str) or name in METHODS or (key == "type" and not name.startswith(MARK)):
            return table
        options = {"options": among(table["options"])} if "options" in table else {}
        return table | options | {key: code.get(name.removeprefix(MARK), name)}

    places = {"estimators": "method", "controllers": "type", "corruptions": "type"}
    return keys | {
        p: [restored(table, key) for table in keys[p]]
        for p, key in places.items()
        if isinstance(keys.get(p), list)
    }


def names_in(keys: Any) -> list[str]:
    """Of the code that these keys name and do not hold."""
    if isinstance(keys, dict | list | tuple):
        return [
            name for part in (keys.values() if isinstance(keys, dict) else keys) for name in names_in(part)
        ]
    return [keys.removeprefix(MARK)] if isinstance(keys, str) and keys.startswith(MARK) else []


def estimators_in(files: Sequence[Path]) -> list[type]:
    """Every class with an `update` method, but for those whose names begin with an underscore."""
    forget_modules()
    found = []
    for file in files:
        if not file.is_file():
            raise InputError(
                f"--estimators: there is no file {file}. It takes a Python file with your own classes."
            )
        sys.path.append(str(file.resolve().parent))  # for its own imports; last, so that it shadows nothing
        classes = [c for c in own_classes(read_module(file)) if hasattr(c, "update") and c.__name__[0] != "_"]
        if not classes:
            raise InputError(f"{file} defines no estimator: no class with a method update.")
        for name in (c.__name__ for c in classes if c.__name__ in METHODS):
            raise InputError(f"{file}: {name} is the name of a built-in method. Rename your class.")
        found += classes
    return found


def _substance(thing: Any, home: str, seen: set[int]) -> Iterator[object]:
    """What decides how code behaves, as far as the module `home` defines it."""
    if isinstance(thing, str | bytes | int | float | None):
        yield thing
    elif isinstance(thing, tuple | list | dict):
        for part in thing.items() if isinstance(thing, dict) else thing:
            yield from _substance(part, home, seen)
    elif isinstance(thing, CodeType):
        yield from _substance((thing.co_code, thing.co_names, thing.co_consts), home, seen)
    elif getattr(thing, "__module__", None) == home and id(thing) not in seen:
        seen.add(id(thing))
        if inspect.isfunction(thing):
            used = {name: thing.__globals__.get(name) for name in thing.__code__.co_names}
            cells = [cell.cell_contents for cell in thing.__closure__ or ()]
            yield from _substance((thing.__code__, thing.__defaults__, used, cells), home, seen)
        elif inspect.isclass(thing):
            members = {
                name: value for name, value in vars(thing).items() if callable(value) or name[:2] != "__"
            }
            yield from _substance((thing.__bases__, members), home, seen)


def described(code: Code) -> str:
    """Each name, with its file if it has one."""
    functions = {name: getattr(thing, "update", thing) for name, thing in code.items()}
    files = {
        name: getattr(getattr(own, "__code__", None), "co_filename", "") for name, own in functions.items()
    }
    return listing((name + f" in {Path(file).name}" * bool(file) for name, file in files.items()), "or", 5)


def code_digest(code: Code) -> str:
    """It sees most edits, so that old scores are not displaced by mistake. An equal digest proves nothing."""
    parts = [list(_substance(thing, getattr(thing, "__module__", ""), set())) for thing in code.values()]
    return hashlib.sha256(repr(parts).encode()).hexdigest()[:16]
