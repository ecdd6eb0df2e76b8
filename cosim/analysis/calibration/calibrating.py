"""`cosim.calibrate`: from recordings and a case to each recorded unit's parameters."""

from __future__ import annotations

import math
from collections.abc import Sequence
from pathlib import Path
from typing import Any

import numpy as np
from threadpoolctl import threadpool_limits

from cosim.analysis.calibration.events import Event
from cosim.analysis.calibration.result import Calibration
from cosim.analysis.calibration.unit import Choices, calibrate_unit
from cosim.analysis.calibration.unknowns import check_patterns, quantities_of
from cosim.errors import InputError, at, listing
from cosim.grid.equipment.case import Case
from cosim.reading.cases.load import load_case, read_overrides
from cosim.reading.recordings.completion import Terminal
from cosim.reading.recordings.formats import title_of
from cosim.reading.recordings.mapping import AnyMapping, Mapping, load_mapping
from cosim.reading.recordings.recording import read_recording
from cosim.reading.recordings.timing import require_angles

MOST_FRAMES = 20_000  # of one event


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
    recording: Any,
    case: str | Path | Case,
    *,
    generator: str | None = None,
    hold_out: Any = None,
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
    """Fit the parameters of each recorded generator, or of one, to a file or a DataFrame, or to a list of them.

    Recordings in `hold_out` only check the result. `fit` names the parameters to fit, in place of those that the
    events tell apart, and `fix` those that are known. `validate` fits none. `parameter_std` is how far the given
    values are doubted. `start` and `end` are in the recordings' seconds.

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
            with at(grid.generators[unit], ", "), np.errstate(all="ignore"), threadpool_limits(1):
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
