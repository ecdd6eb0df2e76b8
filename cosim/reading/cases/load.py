"""Finding a case by name or path."""

from __future__ import annotations

from collections.abc import Sequence
from functools import cache, lru_cache
from pathlib import Path
from typing import Annotated, Any

from pydantic import BeforeValidator

from cosim.common.digests import file_digest
from cosim.common.paths import bundled_cases
from cosim.devices.library import available
from cosim.errors import InputError, suggest
from cosim.grid.equipment.case import Case
from cosim.grid.equipment.outages import with_outages
from cosim.grid.equipment.overrides import Overrides, checked, flattened, of_the_network, with_overrides
from cosim.grid.network.loads import Loads
from cosim.reading.cases import table_folder
from cosim.reading.cases.added import with_devices
from cosim.reading.cases.files import dynamics_beside, read_file
from cosim.reading.cases.tables import read_case
from cosim.reading.text import read_toml


@cache
def _bundled(name: str) -> Case | None:
    folder = bundled_cases().get(name)
    return read_case(folder) if folder else None


@lru_cache(maxsize=4)
def _remembered(path: Path, dynamics: Path | None, skip_unsupported: bool, _: object) -> Case:
    """A case keeps its power flow and its start, so those are not worked out again either."""
    return read_case(path) if path.is_dir() else read_file(path, dynamics, skip_unsupported, available())


def _contents(path: Path, dynamics: Path | None) -> object:
    """What a case is read from. A file's times can miss a quick edit, so this goes by its bytes."""
    if path.is_dir():
        return table_folder.contents(path)
    files = filter(None, (path, dynamics or dynamics_beside(path)))
    return tuple((file.resolve(), file_digest(file)) for file in files)


def read_overrides(source: Any) -> Any:
    """The [overrides] table of a file. Anything but a file's name is left as it is."""
    if not isinstance(source, str | Path):
        return source
    keys = read_toml(Path(source))
    if not isinstance(keys.get("overrides"), dict):
        raise InputError(f"{source} has no [overrides] table. Put that line above its keys.")
    return flattened(keys["overrides"])


OverridesOrFile = Annotated[Overrides, BeforeValidator(read_overrides)]


def load_case(
    case: str | Path | Case,
    *,
    overrides: dict[str, Any] | str | Path | None = None,
    dynamics: str | Path | None = None,
    skip_unsupported: bool = False,
    models: Sequence[str | Path] = (),
    devices: Sequence[dict[str, Any]] = (),
    outages: Sequence[str] = (),
) -> Case:
    """Read a power system, and return it as a `Case`.

    :param case: The name of a bundled case, or the path of a case file or a folder of tables.
    :param overrides: Changes to its parameters, such as `{"gen2.H": 5.0}`, or a TOML file of them.
    :param dynamics: The DYR file that goes with a PSS/E RAW file.
    :param skip_unsupported: Whether to leave out the models that cannot be simulated.
    :param models: Python files that define device models of your own.
    :param devices: Device models to add, as in `Scenario.devices`.
    :param outages: The branches and generators that are out of service, such as `["5-7", "gen3"]`.

    >>> cosim.load_case("ieee9", outages=["gen3"]).generators
    ('gen1', 'gen2')
    """
    if dynamics and (isinstance(case, Case) or Path(case).suffix.lower() != ".raw"):
        raise InputError(
            "`dynamics` goes only with a PSS/E .raw file. Remove it, or name that file as the case."
        )
    found = (
        case
        if isinstance(case, Case)
        else _find(case, Path(dynamics) if dynamics else None, skip_unsupported, models)
    )
    return prepared(found, devices, found.loads, found.reactive_limits, overrides, models, outages)


def prepared(
    case: Case,
    devices: Sequence[dict[str, Any]],
    loads: Loads,
    reactive_limits: bool,
    overrides: Any,
    models: Sequence[str | Path],
    outages: Sequence[str] = (),
) -> Case:
    """The case as a scenario has it. Devices go on the loads as overridden, and can then be overridden themselves."""
    overrides = read_overrides(overrides) if overrides else {}
    if devices or (loads != case.loads and (loads.motor or loads.frequency)):
        overrides = checked(overrides)
        first = {
            key: value for key, value in of_the_network(overrides).items() if "v_set_pu" not in key.lower()
        }
        case, overrides = with_overrides(case, first), {k: v for k, v in overrides.items() if k not in first}
        case = with_devices(case, devices, available(models)) if devices else case
    case = case.operated(loads, reactive_limits)
    case = with_overrides(case, overrides) if overrides else case
    return case if outages is None else with_outages(case, outages)


def _find(
    case: str | Path, dynamics: Path | None, skip_unsupported: bool, files: Sequence[str | Path]
) -> Case:
    """A bundled case by name, a file, or a folder of tables. Write ./ieee9 for a folder with a bundled name."""
    models = available(files)
    if isinstance(case, str) and (found := _bundled(case.lower())):
        return read_case(bundled_cases()[case.lower()], models) if files else found
    path = Path(case)
    if not files and (
        path.is_dir() or path.suffix.lower() in (".raw", ".m", ".json", ".xlsx") and path.is_file()
    ):
        return _remembered(path, dynamics, skip_unsupported, _contents(path, dynamics))
    if path.is_dir():
        return read_case(path, models)
    if path.is_file() or path.suffix.lower() in (".raw", ".m", ".json", ".toml"):
        return read_file(path, dynamics, skip_unsupported, models)
    raise InputError(
        f"'{case}' is neither a bundled case nor a folder. {suggest(path.name, bundled_cases())}"
    )
