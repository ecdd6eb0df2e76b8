"""Whether the shards that a folder already has are this job's.

They are refused if a known input has changed, and trusted if every input is known and none has. Otherwise they
are made again and compared.
"""

from __future__ import annotations

import json
import math
import os
import shutil
from collections.abc import Callable, Iterable, Iterator
from itertools import count
from pathlib import Path
from typing import Any

from cosim.common.interrupts import held
from cosim.common.staging import staged
from cosim.errors import InputError, listing
from cosim.experiments.provenance import Provenance
from cosim.experiments.spec import Spec
from cosim.results.layout import FORMAT_VERSION, versions

Manifest = dict[str, Any]


def _stored(spec: Spec) -> dict[str, Any]:
    try:
        return json.loads(json.dumps(spec.model_dump(exclude_none=True)))
    except TypeError as error:
        raise InputError(
            f"a spec holds only text, numbers, lists and tables, so that it can be stored ({error})."
        ) from None


def manifest_of(spec: Spec, provenance: Provenance, digests: dict[str, Any]) -> Manifest:
    made = {"made_from": provenance.record, "versions": versions()}
    return {"format_version": FORMAT_VERSION, "spec": _stored(spec), **digests, **made}


def write_manifest(path: Path, manifest: Manifest) -> None:
    with staged(path.parent) as scratch:
        (scratch / path.name).write_text(json.dumps(manifest, indent=1), encoding="utf-8")


def _moved(keys: Any, place: Callable[[str], str], but: tuple[str, ...] = ()) -> Any:
    """A spec's keys, with something else for the path of each case, since those files may have moved."""
    if isinstance(keys, list):
        return [_moved(part, place, but) for part in keys]
    if not isinstance(keys, dict):
        return keys
    paths = {key: place(keys[key]) for key in ("case", "dynamics") if isinstance(keys.get(key), str)}
    return {key: value if key in but else _moved(value, place, but) for key, value in keys.items()} | paths


def _differences(old: Any, new: Any, place: str = "") -> Iterator[str]:
    if isinstance(old, dict) and isinstance(new, dict):
        for key in new | old:
            yield from _differences(old.get(key), new.get(key), f"{place}.{key}".lstrip("."))
    elif isinstance(old, list) and isinstance(new, list) and len(old) == len(new):
        for index, pair in enumerate(zip(old, new, strict=True)):
            yield from _differences(*pair, f"{place}[{index}]")
    elif old != new:
        yield place


def doubt(
    stored: Manifest, present: Manifest, provenance: Provenance, changed: list[str], refusal: str
) -> str | None:
    """Why the folder's shards must be made again before they are used, if they must.

    `changed` is what else is known to differ, and `refusal` a message with {} where a change is named.
    """
    record = stored.get("made_from")
    old, new = _stored(Spec(**stored["spec"])), present["spec"]
    is_our_code = bool(record) and stored["made_from"]["cosim"] == provenance.record["cosim"]
    # Only one cosim's digests of cases can be compared. Otherwise their names are.
    specs = (_moved(keys, lambda path: "" if is_our_code else Path(path).name) for keys in (old, new))
    changed = [*changed, *_differences(*specs)]
    if record:
        changed += provenance.changes(record)
        if models := provenance.other_models(record):
            changed.append(f"list of your own models ({listing(models, most=5)})")
    if changed:
        raise InputError(changed[0].join(refusal.rsplit("{}", 1)))
    if not is_our_code:
        return "cosim's code is not what made them"
    if stored["versions"] != present["versions"]:
        return "the libraries are not those that made them"
    # Overrides act, and grids turn, in their order. The record does not say which run has which assumed case.
    if len({json.dumps(_moved(keys, lambda _: "", ("assumed", "draw"))) for keys in (old, new)}) > 1:
        return "the spec has other assumed cases, or its keys in another order"
    if record != provenance.record:
        return "the files that they were made from have been edited or moved"
    if provenance.unknowable:
        return f"your own code ({listing(provenance.unknowable, most=5)}) or what it loads has changed, or is random"
    return None


def alike(old: Any, new: Any, but: str = "") -> bool:
    """Whether two results in JSON differ only by rounding, and under the key `but`."""
    if isinstance(old, dict) and isinstance(new, dict):
        return old.keys() == new.keys() and all(alike(old[key], new[key], but) for key in old if key != but)
    if isinstance(old, list) and isinstance(new, list):
        return len(old) == len(new) and all(alike(*pair, but) for pair in zip(old, new, strict=True))
    if isinstance(old, float) and isinstance(new, float):
        return math.isclose(old, new, rel_tol=1e-9, abs_tol=1e-15) or (math.isnan(old) and math.isnan(new))
    return bool(old == new)


def set_aside(manifest: Path, files: Iterable[Path]) -> Path:
    """Move the old results to a new folder inside theirs. The manifest is copied, so a kill leaves one in each."""
    folder = manifest.parent
    aside = next(path for number in count(1) if not (path := folder / f"earlier-{number}").exists())
    with held():
        aside.mkdir()
        shutil.copy2(manifest, aside)
        for file in filter(Path.exists, files):
            os.replace(file, aside / file.name)
    return aside
