"""From a run's or a recording's channels to a stream's stations."""

from __future__ import annotations

import math
from collections.abc import Mapping
from dataclasses import dataclass

import numpy as np

from cosim.common.types import Array
from cosim.errors import InputError
from cosim.grid.equipment.case import Case
from cosim.pmu.channels import CURRENT_PARTS, VOLTAGE_PARTS, Channels
from cosim.streaming import codec, framing
from cosim.streaming.codec import Configuration, Signal, Station
from cosim.streaming.naming import short_name, wire_factor

_FLOATS = codec.FLOAT_PHASORS | codec.FLOAT_ANALOGS | codec.FLOAT_FREQUENCY


@dataclass(frozen=True)
class LostClock:
    since: float  # s
    error: float  # s


def _decade(error: float) -> int:
    """The exponent of the power of ten that bounds it."""
    return math.floor(math.log10(max(error, 1e-9))) + 1


class Outgoing:
    """A station for each PMU, with floating-point values in volts (phase to neutral), amperes, MW and Mvar.

    A part of a phasor that lacks its other is sent as an analog value.
    """

    def __init__(self, case: Case, channels: Channels, rate: float) -> None:
        whole = round(rate) if rate >= 1 else -round(1 / rate)
        stations: list[Station] = []
        self._columns: list[Array] = []
        self._buses = list(dict.fromkeys(channel.bus for channel in channels if not channel.scada))
        for bus in self._buses:
            here = [k for k, channel in enumerate(channels) if channel.bus == bus and not channel.scada]
            paired = {channels[k].quantity for k in here if channels.partner[k] >= 0}
            form = "polar" if paired & {"vm", "im"} or not paired & {"vr", "ir"} else "rectangular"
            firsts = VOLTAGE_PARTS[form][0], CURRENT_PARTS[form][0]
            leads = [k for k in here if channels[k].quantity in firsts and channels.partner[k] >= 0]
            parts, name = (
                [int(part) for k in leads for part in (k, channels.partner[k])],
                f"bus{case.buses[bus]}",
            )
            analogs = [k for k in here if k not in parts and channels[k].quantity not in ("freq", "rocof")]
            self._columns.append(
                np.array([*parts, *channels.find([f"{name}.freq", f"{name}.rocof"]), *analogs])
            )
            phasors = tuple(
                Signal(short_name(channels[k].place), int(channels[k].element != "bus")) for k in leads
            )
            signals = tuple(Signal(short_name(channels[k].name)) for k in analogs)
            layout = _FLOATS | codec.POLAR * (form == "polar")
            stations.append(
                Station(name, len(stations) + 1, layout, phasors, signals, 0, round(case.frequency))
            )
        self.configuration = Configuration(tuple(stations), whole)
        if not stations or abs(whole) > 0x7FFF or abs(self.configuration.frames_a_second / rate - 1) > 1e-6:
            raise InputError(
                "a stream needs a PMU, and a whole number of frames a second or seconds a frame."
            )
        if len(self.configuration.encode()) + framing.OVERHEAD > framing.LONGEST:
            raise InputError("the configuration would not fit in a frame's 65,535 bytes. Use fewer PMUs.")
        self._factors = np.array([wire_factor(case, channel) for channel in channels])

    def encode(self, values: Array, lost: Mapping[int, LostClock]) -> tuple[bytes, int]:
        """A data frame's body and time quality. `lost` is by bus index.

        The quality is that of the source's own clock, so a frame of several PMUs keeps a good one.
        """
        scaled, blocks, quality = np.append(values / self._factors, np.nan), [], 0
        for bus, columns in zip(self._buses, self._columns, strict=True):
            status = codec.ABSENT * bool(np.isnan(scaled[columns[columns >= 0]]).any())
            if clock := lost.get(bus):
                decade, unlocked = _decade(clock.error), min(max(_decade(clock.since) - 1, 0), 3)
                status |= codec.OUT_OF_SYNC | unlocked << codec.UNLOCKED_SHIFT
                status |= min(max(decade + 8, 1), 7) << codec.TIME_ERROR_SHIFT
                quality = min(decade + 10, 11) * (len(self._buses) == 1)
            blocks.append((status, scaled[columns]))
        return self.configuration.encode_data(blocks), quality
