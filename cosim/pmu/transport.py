"""From the PMUs to the estimators: each packet's delay, and the concentrator that waits for them."""

from __future__ import annotations

import math
from typing import Annotated, Any

import numpy as np
from pydantic import BeforeValidator, Field

from cosim.common.random import stream
from cosim.common.settings import NonNegative, Settings
from cosim.common.types import Array
from cosim.errors import InputError, at, listing
from cosim.grid.equipment.case import Case
from cosim.pmu.channels import Channels

LONGEST = 10.0  # s, of each of the three times
_IN_TIME = 1e-12  # s; a packet that comes just as the wait ends is taken
_Seconds = Annotated[NonNegative, Field(le=LONGEST)]


def _by_bus(value: Any) -> Any:
    """bus30 is 30."""
    if not isinstance(value, dict):
        return {"default": value}
    table = {str(key).lower().removeprefix("bus"): seconds for key, seconds in value.items()}
    for key in (key for key in table if key != "default" and not key.isdecimal()):
        raise ValueError(f"'{key}' is neither a bus number nor 'default'.")
    return table


class Transport(Settings):
    """All in seconds, from the end of a frame's window. With no `wait`, it waits for every packet sent."""

    latency: Annotated[dict[str, _Seconds], BeforeValidator(_by_bus)] = {}
    jitter: _Seconds = 0.0  # the mean of an exponential delay on top of that
    wait: _Seconds | None = None


class Concentrator:
    """It passes the frames on in order, each once it is complete or its wait is over. SCADA does not go through it."""

    def __init__(self, transport: Transport, case: Case, channels: Channels, seed: int) -> None:
        self._transport, self._columns = transport, np.flatnonzero(~channels.is_scada)
        sites, self._pmu = np.unique(channels.device[self._columns], return_inverse=True)
        self._buses, self._random, self._last = case.buses[sites], stream(seed, "transport"), 0.0
        self._latency = np.full(len(sites), transport.latency.get("default", 0.0))
        with at("transport.latency"):
            for bus, seconds in transport.latency.items():
                if bus != "default":
                    if not (is_there := sites == case.network.bus_index(int(bus))).any():
                        raise InputError(f"there is no PMU at bus {bus}.")
                    self._latency[is_there] = seconds
        self._wait = math.inf if transport.wait is None else transport.wait

    @property
    def notes(self) -> list[str]:
        if not self._columns.size:
            return ["There is no PMU, and SCADA does not go through [transport], so that has no effect."]
        spare, jitter = self._wait + _IN_TIME - self._latency, self._transport.jitter
        late = np.exp(-np.maximum(spare, 0) / jitter) if jitter else (spare < 0) * 1.0
        if not (worst := late > 0.5).any():
            return []
        where = (
            "every PMU"
            if worst.all()
            else f"bus{'es' * bool(worst.sum() > 1)} {listing(self._buses[worst], most=6)}"
        )
        return [
            f"A wait of {self._wait:g} s loses most of the samples from {where}: {late[worst].mean():.0%} come later. "
            "Raise transport.wait."
        ]

    def _by_pmu(self, marked: Array) -> Array:
        """Whether any of its channels is."""
        frames, columns = np.nonzero(marked[:, self._columns])
        found = np.zeros((len(marked), len(self._buses)), bool)
        found[frames, self._pmu[columns]] = True
        return found

    def carry(self, ready: Array, due: Array, measured: Array, corrupted: Array) -> tuple[Array, Array]:
        """Drop the late samples, in place. Returns each sample's delay, and when each frame is passed on.

        `ready` is when each frame's window closes. A packet with no sample in it was never sent.
        """
        shape, is_present = (len(ready), len(self._buses)), ~np.isnan(measured)
        by_pmu = self._latency + self._transport.jitter * self._random.standard_exponential(shape)
        delay = np.zeros(measured.shape)
        delay[:, self._columns] = by_pmu[:, self._pmu]
        delay[~is_present] = np.nan
        is_late = delay > self._wait + _IN_TIME
        measured[is_late], corrupted[is_late] = np.nan, True
        is_awaited = self._by_pmu(due) * math.isfinite(self._wait)
        needed = np.where(self._by_pmu(is_present), by_pmu, np.where(is_awaited, math.inf, 0.0))
        complete = ready + np.minimum(needed.max(axis=1, initial=0.0), self._wait)
        arrival = np.maximum.accumulate(np.maximum(complete, self._last))
        self._last = arrival[-1]
        return delay, arrival
