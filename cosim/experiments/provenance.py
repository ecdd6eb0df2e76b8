"""What the runs of a spec are made from, apart from the spec: cases, files, models and cosim itself."""

from __future__ import annotations

from collections.abc import Iterable, Iterator, Sequence
from contextlib import suppress
from dataclasses import dataclass
from pathlib import Path
from typing import Any

from cosim.common.digests import cosim_digest, digest, file_digest, python_files
from cosim.common.paths import bundled_cases
from cosim.devices.library import andes_classes, declared_in, listed, read_module
from cosim.errors import InputError, listing
from cosim.experiments.sampling import Sampler, template_of
from cosim.experiments.spec import references
from cosim.grid.equipment.case import Case
from cosim.reading.cases.load import load_case

Record = dict[str, Any]  # as a manifest holds it

_NOT_SIMULATED = ("name", "layout", "notes", "origin", "declared")  # of a case; models have their own digests
_IN_A_FOLDER = (".csv", ".tsv", ".txt", ".toml", ".xlsx", ".nc")
_COMPANIONS = (".dyr", ".cfg", ".dat")  # which are found beside a file of the same stem
# The keys of a scenario that name files which each run reads for itself.
_READ_BY_RUNS = (("events", "file"), ("estimators", "prefilter", "source"), ("assumed", "overrides"))
_ASSUMED_CASE = (("assumed", "case"), ("assumed", "dynamics"))


@dataclass(frozen=True)
class _Input:
    """`digest` is of what cosim makes of the `files`."""

    digest: str
    files: Sequence[Path]


def _texts(keys: Any, path: Sequence[str]) -> Iterator[str]:
    """The text at the end of this path, or a variable on the way there."""
    if isinstance(keys, list | tuple):
        yield from (text for part in keys for text in _texts(part, path))
    elif isinstance(keys, dict) and path:
        yield from _texts(keys.get(path[0]), path[1:])
    elif isinstance(keys, str | Path) and (not path or references(keys)):
        yield str(keys)


def _scenarios(sampler: Sampler) -> Iterator[dict[str, Any]]:
    """Keys that between them name every file: each class's, or each run's if a variable has a say."""
    spec = sampler.spec
    templates = [template_of(spec, kind) for kind in spec.classes]
    if not references([list(_texts(templates, path)) for path in (*_READ_BY_RUNS, *_ASSUMED_CASE)]):
        yield from templates
        return
    if spec.balance:
        raise InputError("balance: it cannot go with a variable that picks a file. Give each file a class.")
    for run in range(spec.count):
        with suppress(InputError):  # it will be a failed run
            yield sampler.sample(run).keys


def _files_at(*names: Any) -> list[Path]:
    """All that reading these files or folders can open."""
    files = []
    for path in (Path(name) for name in names if name):
        if path.is_dir():
            files += [file for file in path.glob("*") if file.suffix.lower() in _IN_A_FOLDER]
        else:
            twins = (file for file in path.parent.glob("*") if file.stem.lower() == path.stem.lower())
            files += [path, *(file for file in twins if file.suffix.lower() in _COMPANIONS)]
    return sorted(set(files))


def _of_case(case: Case | None, name: Any, dynamics: Any) -> _Input:
    is_bundled = str(name).lower() in bundled_cases()
    return _Input(
        digest([case, case and case.machines], _NOT_SIMULATED),
        [] if is_bundled else _files_at(name, dynamics),
    )


def _of_plants(sampler: Sampler) -> dict[str, _Input]:
    spec = sampler.spec
    found = {"case": _of_case(sampler.case, spec.scenario.get("case"), spec.scenario.get("dynamics"))}
    for kind in (kind for kind in spec.classes if kind._has_own_case()):
        keys = kind.scenario if "case" in kind.scenario else spec.scenario | kind.scenario
        found[f"case of class '{kind.name}'"] = _of_case(
            sampler.cases[kind.name], keys["case"], keys.get("dynamics")
        )
    return found


def _of_runs(scenarios: Iterable[dict[str, Any]], models: Sequence[str | Path]) -> dict[str, _Input]:
    names, cases = set[str](), set[tuple[str, str, bool]]()
    for keys in scenarios:
        names.update(text for path in _READ_BY_RUNS for text in _texts(keys, path))
        case, dynamics = (next(_texts(keys, path), "") for path in _ASSUMED_CASE)
        if case or dynamics:
            cases.add((case or str(keys["case"]), dynamics, bool(keys.get("skip_unsupported"))))
    files = {name: _files_at(name) for name in sorted(names)}
    found = {f"file {name}": _Input(digest(list(map(file_digest, own))), own) for name, own in files.items()}
    for case, dynamics, skip in sorted(cases):
        loaded = None
        with suppress(InputError):  # its runs will fail
            loaded = load_case(case, dynamics=dynamics, skip_unsupported=skip, models=models)
        found[f"assumed case {case}" + f" with {dynamics}" * bool(dynamics)] = _of_case(
            loaded, case, dynamics
        )
    return found


def _of_models(files: Sequence[str | Path]) -> tuple[dict[str, _Input], list[str]]:
    """And the names of the plain ANDES ones."""
    found, plain = {}, []
    for file in listed(files):
        module = read_module(file)
        sources = python_files(Path(file).resolve())
        for name, model in declared_in(module).items():
            with suppress(InputError):  # no run can use it
                found[f"model {name}"] = _Input(model.digest, sources)
        for name in (cls.__name__ for cls in andes_classes(module)):
            found[f"model {name}"] = _Input(digest(list(map(file_digest, sources))), sources)
            plain.append(name)
    return found, plain


class Provenance:
    """Of these runs' scenarios, or of all. `own_code` names the user's estimators and controllers.

    A declared model is known by its equations, whatever went into them. Any other code of the user's can load
    anything at any time, so it is `unknowable`.
    """

    def __init__(
        self,
        sampler: Sampler,
        models: Sequence[str | Path],
        own_code: Iterable[str] = (),
        scenarios: Iterable[dict[str, Any]] | None = None,
    ) -> None:
        of_models, plain = _of_models(models)
        of_runs = _of_runs(scenarios or _scenarios(sampler), models)
        inputs = of_models | _of_plants(sampler) | of_runs
        files = {file: file_digest(file) for each in inputs.values() for file in each.files}
        self.unknowable = [*own_code, *plain]
        self.record: Record = {
            "cosim": cosim_digest(),
            "inputs": {
                name: {"digest": each.digest, "files": {file.name: files[file] for file in each.files}}
                for name, each in inputs.items()
            },
        }
        reread = [file for each in of_runs.values() for file in each.files]
        reread += [each.files[0] for each in of_models.values()]
        self._reread = {file: files[file] for file in reread}

    def changes(self, stored: Record) -> Iterator[str]:
        """The inputs that both have, and that differ. Another cosim may make something else of the same files."""
        for name, now in self.record["inputs"].items():
            then = stored["inputs"].get(name, now)
            files = [f for f in then["files"] | now["files"] if then["files"].get(f) != now["files"].get(f)]
            if then["digest"] != now["digest"] and (files or stored["cosim"] == self.record["cosim"]):
                if not files and name.startswith("model "):
                    files = [f"something that {next(iter(now['files']))} loads"]
                yield name + f" ({listing(files, most=5)} changed)" * bool(files)

    def other_models(self, stored: Record) -> list[str]:
        """The user's models that only one of them has."""
        names = stored["inputs"].keys() ^ self.record["inputs"].keys()
        return sorted(name.removeprefix("model ") for name in names if name.startswith("model "))

    def require_unchanged(self) -> None:
        """For a worker, which has its own cosim and reads some files for itself."""
        if cosim_digest() != self.record["cosim"]:
            raise InputError("its cosim is not the one that began the job. Install the same everywhere.")
        for file, before in self._reread.items():
            if file_digest(file) != before:
                raise InputError(f"{file} is not as it was when the job began. Put it back, and resume.")
