"""`cosim.estimate`: estimators on a recording, or on a live stream."""

from __future__ import annotations

import math
from collections.abc import Callable, Sequence
from pathlib import Path
from typing import TYPE_CHECKING, Any

from cosim.common.interrupts import guarded
from cosim.common.threads import default_threads
from cosim.common.types import Table
from cosim.estimation.settings import Estimator
from cosim.pmu.noise import DEFAULT_NOISE
from cosim.reading.recordings.mapping import AnyMapping, load_mapping
from cosim.replay import recording_scenario, replay_file
from cosim.scenario import Scenario
from cosim.streaming.links import is_address

if TYPE_CHECKING:
    import pandas as pd

    from cosim.results.run import Run


@guarded()
@default_threads()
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
    recording: str | Path | pd.DataFrame,
    case: str | Path,
    *,
    estimators: Sequence[Estimator | Table] = (Estimator(),),
    noise: float | Table = DEFAULT_NOISE,
    mapping: str | Path | dict[str, Any] | None = None,
    overrides: str | Path | dict[str, Any] | None = None,
    dynamics: str | Path | None = None,
    id_code: int = 1,
    duration: float | None = None,
    wait: float = 10.0,
    record: str | Sequence[str] = (),
) -> Run:
    """Run estimators on recorded or live PMU data. The `Run` that it returns has estimates, but no true states.

    :param recording: A file, a DataFrame, or the address of a stream, `tcp://HOST:PORT` or `udp://HOST:PORT`.
    :param case: The grid or unit that was measured, as in `load_case`.
    :param estimators: The estimators to run, as in a `Scenario`.
    :param noise: The noise of the measurements, in the form of `Pmu.noise`.
    :param mapping: A TOML file, or a dict of its keys, that gives the channel and the unit of each column.
    :param overrides: Changes to the case's parameters, or a TOML file of them.
    :param dynamics: The DYR file that goes with a PSS/E RAW case.
    :param id_code: The stream's IEEE C37.118 ID code.
    :param duration: How many seconds of a stream to take. By default there is no limit.
    :param wait: A stream ends after this many seconds without data.
    :param record: Further signals to estimate, such as `"gen34.tm"` or the parameter `"gen34.H"`.

    >>> scenario = cosim.Scenario.load("ieee9-fault").replace(engine="fast", duration=3, estimators=[])
    >>> recording = cosim.run(scenario).data.measured.to_pandas()
    >>> cosim.estimate(recording, "ieee9").status
    'completed'
    """
    scenario = recording_scenario(case, estimators, noise).replace(
        overrides=overrides or {}, dynamics=dynamics, record=record
    )
    return estimate_from(recording, scenario, mapping, id_code, duration, wait)
