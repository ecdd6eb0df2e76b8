"""`cosim.estimate`: estimators on a recording, or on a live stream."""

from __future__ import annotations

import math
from collections.abc import Callable, Sequence
from pathlib import Path
from typing import TYPE_CHECKING, Any

from cosim.common.interrupts import guarded
from cosim.estimation.settings import Estimator
from cosim.pmu.noise import DEFAULT_NOISE
from cosim.reading.recordings.mapping import AnyMapping, load_mapping
from cosim.replay import recording_scenario, replay_file
from cosim.scenario import Scenario
from cosim.streaming.links import is_address

if TYPE_CHECKING:
    from cosim.results.run import Run


@guarded()
def estimate_from(
    source: Any,
    scenario: Scenario,
    mapping: AnyMapping,
    id_code: int,
    duration: float | None,
    wait: float,
    progress: Callable[[int, int], None] | None = None,
) -> Run:
    if not is_address(source):
        return replay_file(source, scenario, progress, mapping)
    from cosim.streaming.client import Client

    return Client(source, scenario, id_code, load_mapping(mapping)).run(
        math.inf if duration is None else duration, wait
    )


def estimate(
    recording: Any,
    case: str | Path,
    *,
    estimators: Sequence[Estimator | dict[str, Any]] = (Estimator(),),
    noise: Any = DEFAULT_NOISE,
    mapping: str | Path | dict[str, Any] | None = None,
    overrides: str | Path | dict[str, Any] | None = None,
    dynamics: str | Path | None = None,
    id_code: int = 1,
    duration: float | None = None,
    wait: float = 10.0,
    record: Sequence[str] = (),
) -> Run:
    """Run estimators on a file, a DataFrame, or a stream at tcp://HOST:PORT or udp://HOST:PORT.

    `noise` says how good the measurements are, as in [pmu]. `mapping` is a TOML file, or its keys, that gives the
    names and units of the columns. A stream ends after `duration` seconds of data, or `wait` seconds without any.
    `record` names further signals to estimate, such as "gen34.tm" or the parameter "gen34.H".

    >>> scenario = cosim.Scenario.load("ieee9-fault").replace(engine="fast", duration=3, estimators=[])
    >>> recording = cosim.run(scenario).data.measured.to_pandas()
    >>> cosim.estimate(recording, "ieee9").status
    'completed'
    """
    scenario = recording_scenario(case, estimators, noise).replace(
        overrides=overrides or {}, dynamics=dynamics, record=record
    )
    return estimate_from(recording, scenario, mapping, id_code, duration, wait)
