"""From the truth to measurements."""

from __future__ import annotations

from collections.abc import Sequence
from dataclasses import dataclass

import numpy as np

from cosim.common.types import Array
from cosim.grid.equipment.case import Case
from cosim.grid.events.condition import Condition
from cosim.plant.base import Snapshots
from cosim.plant.readout import ROTOR
from cosim.pmu.channels import Channels, wrap
from cosim.pmu.corruptions import Corruption
from cosim.pmu.distributions import Source
from cosim.pmu.field import DERIVED, Deriver, transformer_gains
from cosim.pmu.noise import NoiseSpecification
from cosim.pmu.quantities import PHASOR_QUANTITIES, Phasors
from cosim.pmu.scripted import Script
from cosim.pmu.settings import Pmu, Scada, strides
from cosim.pmu.stealth import Scene
from cosim.pmu.tampering import Stage, Tamper, Tampering
from cosim.pmu.window import Window, p_class_gain

_UNCHANGED = 1e-7  # a derived channel that a corruption moves by less has only been rounded


@dataclass(frozen=True, eq=False)
class Readings:
    """Each is (time, channel)."""

    clean: Array
    measured: Array
    corrupted: Array


class Meter:
    """It takes `samples` of the plant in each frame, and a frame is complete `reach` samples after its stamp."""

    def __init__(
        self,
        case: Case,
        pmu: Pmu,
        scada: Scada | None,
        channels: Channels,
        noise: NoiseSpecification,
        corruptions: Sequence[Corruption],
        seed: int,
    ) -> None:
        self._channels, self._noise, self._pmu, self._frequency = channels, noise, pmu, case.frequency
        self._case, self._scan = case, scada.period if scada else None
        self._phasors = Phasors.of(case, channels)
        self._index = channels.element_index
        self._of_rotors = [(k, name) for k, name in enumerate(ROTOR) if f"pmu.{name}" in noise.groups]
        self._held: list[dict[str, Array]] = []
        self._angles = np.flatnonzero(channels.is_angle)
        self._rotor_angles = np.flatnonzero(channels.quantity == "delta")  # the only ones that can pass π
        by_bus = strides(case, pmu, channels)
        self._stride = np.where(channels.is_scada, 1, by_bus[self._phasors.bus])
        self._window = None
        if pmu.window != "none":
            signals = 2 * (len(case.buses) + len(case.rating)) + len(self._phasors.current_bus)
            self._window = Window(pmu.window, pmu.rate, pmu.rate / by_bus, case.frequency, signals)
        self.samples, self.reach = (self._window.samples, self._window.reach) if self._window else (1, 0)
        self._bus_stride, self._sample, self._frame = by_bus, 0, 0
        self._last_frequencies = np.full((by_bus.max(), len(case.buses)), case.frequency)
        self._derivers: list[
            Deriver
        ] = []  # of the clean frames, of those with only errors, and of the corrupted
        self._gains = np.ones(len(case.buses), complex), np.ones(len(self._phasors.current_bus), complex)
        if pmu.model == "field":
            self._derivers = [
                Deriver(channels, pmu.form, pmu.rate, self._stride, case.frequency) for _ in range(3)
            ]
            self._fit_transformers(seed)
        self._sources = [
            (Source(distribution, len(columns), pmu.rate, seed, "noise", name), columns)
            for name, (distribution, columns) in noise.groups.items()
            if not (self._derivers and name.removeprefix("pmu.") in DERIVED)
        ]
        self.tampering = Tampering(
            corruptions, case, channels, pmu.rate, seed, self._derivers[0] if self._derivers else None
        )

    @property
    def latency(self) -> float:
        """Seconds from a frame's stamp to the end of its window."""
        return self.reach / self.samples / self._pmu.rate

    def _fit_transformers(self, seed: int) -> None:
        channels, phasors = self._channels, self._phasors
        self._sensed = np.isin(channels.quantity, PHASOR_QUANTITIES) & ~channels.is_scada
        for gains, owner, parts in zip(
            self._gains, (phasors.bus, phasors.current_of), ("v", "i"), strict=True
        ):
            columns = np.flatnonzero(self._sensed & np.isin(channels.quantity, (f"{parts}m", f"{parts}r")))
            gains[owner[columns]] = transformer_gains(
                [channels[c].place for c in columns], self._pmu.accuracy_class, seed
            )

    def _at_stamps(self, truth: Snapshots, condition: Condition) -> dict[str, Array]:
        """Each signal, for the frames that these samples complete."""
        signals = {"voltage": truth.voltage, "freq": truth.frequency}
        network = condition.network(self._case)
        signals["current"] = self._phasors.currents(truth.voltage, truth.current, condition.closed, network)
        signals |= {name: truth.rotors[..., k] for k, name in self._of_rotors}
        if not self._window:
            return signals
        closing = slice(self._frame * self.samples + self.reach - self._sample, None, self.samples)
        self._sample += len(truth.time)
        every = np.arange(truth.voltage.shape[1])
        buses = {"voltage": every, "freq": every, "current": self._phasors.current_bus}
        signals = {
            name: self._window.average(name, s, closing, buses.get(name)) for name, s in signals.items()
        }
        if self._pmu.window == "p_class":
            gain = p_class_gain(signals["freq"] - self._frequency, self._frequency)
            signals |= {name: signals[name] * gain[:, buses[name]] for name in ("voltage", "current")}
        return signals

    def _exact(self, signals: dict[str, Array]) -> Array:
        frequency, kept = (
            np.concatenate([self._last_frequencies, signals["freq"]]),
            len(self._last_frequencies),
        )
        earlier = frequency[:-1]
        if kept > 1:
            earlier = np.take_along_axis(
                frequency, np.arange(kept, len(frequency))[:, None] - self._bus_stride, axis=0
            )
        signals["rocof"] = (signals["freq"] - earlier) * (self._pmu.rate / self._bus_stride)
        self._last_frequencies = frequency[-kept:]
        values = self._phasors.values(signals["voltage"], signals["current"])
        for quantity, signal in signals.items():
            if group := self._noise.groups.get(f"pmu.{quantity}"):
                values[:, group[1]] = signal[:, self._index[group[1]]]
        return values

    def _leave_out(self, values: Array, frames: Array) -> None:
        """Between SCADA's scans, and between the frames of a slower PMU."""
        if self._scan:
            times, period = frames / self._pmu.rate, 1 / self._pmu.rate
            scans = np.floor(np.array([times - period, times]) / self._scan + 1e-9)
            values[np.ix_(scans[0] == scans[1], self._channels.is_scada)] = np.nan
        if len(self._last_frequencies) > 1:
            values[frames[:, None] % self._stride > 0] = np.nan

    def _with_noise(self, values: Array) -> Array:
        measured = values.copy() if len(self._sources) < len(self._noise.groups) else np.empty_like(values)
        for source, columns in self._sources:
            self._noise.add(source.draw(len(values)), columns, values, measured)
        return measured

    def _tamper(self, tampers: Sequence[Tamper | Stage], times: Array, readings: Readings) -> None:
        for tamper in tampers:
            if isinstance(tamper, Stage) and isinstance(tamper.actor, Script) and tamper.asks:
                tamper.actor.ask(times, readings.measured)
            tamper.apply(times, readings.measured, ~np.isnan(readings.clean), readings.corrupted)
        if tampers:
            readings.measured[:, self._angles] = wrap(readings.measured[:, self._angles])

    def _derive(self, times: Array, readings: Readings) -> None:
        """A derived sample is corrupted where it differs from what the honest phasors would have given."""
        honest, columns = readings.measured.copy(), self._derivers[0].columns
        self._derivers[0].fill(readings.clean)
        self._derivers[1].fill(honest)
        readings.measured[:, columns] = honest[:, columns]  # for a script to see
        self._tamper(self.tampering.at_source, times, readings)
        self._derivers[2].fill(readings.measured)
        same = np.isclose(readings.measured[:, columns], honest[:, columns], 0, _UNCHANGED, equal_nan=True)
        readings.corrupted[:, columns] = ~same

    @property
    def can_hold(self) -> bool:
        """A forger needs each frame's condition, and a window's samples would fill the memory."""
        return not (self._window or self.tampering.forgers)

    def hold(self, truth: Snapshots, condition: Condition) -> None:
        """Leave these samples' frames to the next `measure`. Many frames at once take less time."""
        self._held.append(self._at_stamps(truth, condition))

    def measure(self, truth: Snapshots, condition: Condition) -> Readings | None:
        """The frames that these samples complete, if any. `truth` holds every sample since the last call."""
        signals = self._at_stamps(truth, condition)
        if held := self._held:
            self._held = []
            signals = {name: np.concatenate([part[name] for part in (*held, signals)]) for name in signals}
        frames = self._frame + np.arange(len(signals["voltage"]))
        if not frames.size:
            return None
        self._frame += len(frames)
        sensed = clean = self._exact(signals)
        self._leave_out(clean, frames)
        if self._derivers:
            seen = self._phasors.values(
                signals["voltage"] * self._gains[0], signals["current"] * self._gains[1]
            )
            sensed = np.where(self._sensed & ~np.isnan(clean), seen, clean)
        readings, times = (
            Readings(clean, self._with_noise(sensed), np.zeros(clean.shape, bool)),
            frames / self._pmu.rate,
        )
        if self._rotor_angles.size:
            clean[:, self._rotor_angles] = wrap(clean[:, self._rotor_angles])
        scene = Scene(signals["voltage"], signals["current"], self._gains, condition)
        for forger in self.tampering.forgers:
            scene = forger.forge(times, scene)
        if self._derivers:
            self._derive(times, readings)
        self._tamper(self.tampering.on_link, times, readings)
        return readings
