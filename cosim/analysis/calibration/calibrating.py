"""`cosim.calibrate`: from recordings and a case to each recorded unit's parameters."""

from __future__ import annotations

import math
from collections.abc import Sequence
from pathlib import Path
from typing import Any, TypeAlias

import numpy as np
import pandas as pd

from cosim.analysis.calibration.events import Event
from cosim.analysis.calibration.result import Calibration
from cosim.analysis.calibration.unit import Choices, calibrate_unit
from cosim.analysis.calibration.unknowns import check_patterns, quantities_of
from cosim.common.threads import one_thread
from cosim.errors import InputError, at, listing
from cosim.grid.equipment.case import Case
from cosim.reading.cases.load import load_case, read_overrides
from cosim.reading.recordings.completion import Terminal
from cosim.reading.recordings.formats import title_of
from cosim.reading.recordings.mapping import AnyMapping, Mapping, load_mapping
from cosim.reading.recordings.recording import read_recording
from cosim.reading.recordings.timing import require_angles

MOST_FRAMES = 20_000  # of one event
Recordings: TypeAlias = str | Path | pd.DataFrame | Sequence[str | Path | pd.DataFrame]


def _listed(value: Any) -> list[Any]:
    return list(value) if isinstance(value, list | tuple) else [] if value is None else [value]


def _patterns(option: str, value: Any) -> list[str]:
    if not all(isinstance(each, str) for each in _listed(value)):
        raise InputError(f'{option} takes names of parameters, like ["H", "xd1"].')
    return [name.strip() for each in _listed(value) for name in each.split(",") if name.strip()]


def _events(
    source: Any, name: str, case: Case, mapping: Mapping, span: tuple[float, float], notes: list[str]
) -> dict[int, Event]:
    """By unit."""
    recording = read_recording(source, case, mapping)
    notes += [f"{name}: {note}" for note in recording.notes]
    inside = (recording.time >= span[0] - 1e-9) & (recording.time <= span[1] + 1e-9)
    if not 0 < inside.sum() <= MOST_FRAMES:
        raise InputError(
            f"{name}: {inside.sum():,} of its frames, from {recording.time[0]:g} to {recording.time[-1]:g} s, "
            f"are chosen. Choose those of the event, up to {MOST_FRAMES:,}, with --start and --end."
        )
    time, values, events = recording.time[inside], recording.values[inside], {}
    with at(name):
        require_angles(recording.names, values, recording.notes)
    wanted = (
        [case.unit_called(mapping.generator)]
        if mapping.generator is not None
        else np.flatnonzero(case.has_rotor)
    )
    for unit in map(int, wanted):
        if (terminal := Terminal(case, unit, recording.names)).found:
            notes += terminal.notes
            voltage, current = terminal.phasors(time, values)
            events[unit] = Event(
                name, time, voltage, current, float(case.rating[unit]), terminal.by_frequency
            )
    if not events:
        whose = case.generators[wanted[0]] if len(wanted) == 1 else "a generator"
        raise InputError(
            f"{name}: playback needs the voltage of {whose}, with its current or with P and Q. Frequency can stand for "
            f"the angle beside P and Q. It has {listing(recording.names, most=8)}."
        )
    return events


def _names(sources: Sequence[Any]) -> list[str]:
    paths = [title_of(source) for source in sources]
    files = [
        path.resolve() for path, source in zip(paths, sources, strict=True) if isinstance(source, str | Path)
    ]
    if twice := next((path for path in files if files.count(path) > 1), None):
        raise InputError(
            f"{twice.name} is given twice, and would count double or check itself. Give it once."
        )
    names = [path.name for path in paths]
    names = names if len(set(names)) == len(names) else [str(path) for path in paths]
    return [f"{name} {k}" if names.count(name) > 1 else name for k, name in enumerate(names, 1)]


def calibrate(
    recording: Recordings,
    case: str | Path | Case,
    *,
    generator: str | None = None,
    hold_out: Recordings | None = None,
    fit: str | Sequence[str] = (),
    fix: str | Sequence[str] = (),
    validate: bool = False,
    parameter_std: float | None = None,
    start: float | None = None,
    end: float | None = None,
    mapping: AnyMapping = None,
    overrides: str | Path | dict[str, Any] | None = None,
    dynamics: str | Path | None = None,
    skip_unsupported: bool = False,
    models: Sequence[str | Path] = (),
) -> Calibration:
    """Fit the parameters of generators to PMU recordings of disturbances at their terminals.

    `case`, `overrides`, `dynamics`, `skip_unsupported` and `models` give the starting model, as in `load_case`.

    :param recording: A file or a DataFrame, or a list of them.
    :param generator: The one generator to fit, such as `"gen2"`. By default, each one that was recorded is fitted.
    :param hold_out: Recordings that are not fitted, and only check the result.
    :param fit: The parameters to fit, such as `["H", "KA"]`. By default they are those that the data can tell
        apart.
    :param fix: Parameters that are known, and must keep their values.
    :param validate: Whether only to check the given model against the recordings, and fit nothing.
    :param parameter_std: The relative standard deviation of the given values, so 0.1 is 10%.
    :param start: The time of the first frame to use, in the recordings' seconds.
    :param end: The time of the last frame to use.
    :param mapping: A TOML file, or a dict of its keys, that gives the channel and the unit of each column.

    >>> scenario = cosim.Scenario.load("ieee9-fault").replace(engine="fast", duration=3, estimators=[])
    >>> recording = cosim.run(scenario).data.measured.to_pandas()
    >>> checked = cosim.calibrate(recording, "ieee9", generator="gen2", validate=True)
    """
    if parameter_std is not None and not 0 < parameter_std <= 1:
        raise InputError(
            f"parameter_std is a share of each value, above 0 and up to 1, so 10% is 0.1, not {parameter_std}."
        )
    choices = Choices(_patterns("fit", fit), _patterns("fix", fix), validate, parameter_std)
    if validate and choices.fit:
        raise InputError("validate fits nothing. Leave out either that or fit.")
    changes, columns = read_overrides(overrides or {}), load_mapping(mapping, generator=generator)
    grid = load_case(
        case, overrides=changes, dynamics=dynamics, skip_unsupported=skip_unsupported, models=models
    )
    grid.require_dynamics()
    if not (used := _listed(recording)):
        raise InputError("a recording is needed.")
    sources, notes = [*used, *_listed(hold_out)], list(grid.notes)
    span = -math.inf if start is None else start, math.inf if end is None else end
    found = [
        _events(*pair, grid, columns, span, notes) for pair in zip(sources, _names(sources), strict=True)
    ]
    units = sorted({unit for events in found[: len(used)] for unit in events})
    for option, patterns in (("fit", choices.fit), ("fix", choices.fix)):
        check_patterns(
            [quantity for unit in units for quantity in quantities_of(grid, unit)], option, patterns
        )
    outcomes, refusals = [], []
    for unit in units:
        events, held = (
            [each[unit] for each in part if unit in each] for part in (found[: len(used)], found[len(used) :])
        )
        try:
            with at(grid.generators[unit], ", "), np.errstate(all="ignore"), one_thread():
                if plain := [d.model for d in grid.devices if d.generator == unit and not d.declared]:
                    raise InputError(
                        f"{listing(plain)}: only the library's models and your own can be fitted."
                    )
                outcomes.append(calibrate_unit(grid, unit, events, held, choices))
        except InputError as error:
            refusals.append(str(error))
    if not outcomes:
        raise InputError(refusals[0])
    notes += [f"Not calibrated: {refusal}" for refusal in refusals]
    inputs = [each for each in (*sources, case, mapping, overrides, dynamics) if isinstance(each, str | Path)]
    return Calibration(grid, outcomes, list(dict.fromkeys(notes)), changes, inputs)
