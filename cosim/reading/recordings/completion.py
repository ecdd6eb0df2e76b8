"""A generator's terminal phasors, worked out from what a plant measures in their place."""

from __future__ import annotations

from collections.abc import Iterable, Sequence

import numpy as np

from cosim.common.types import Array
from cosim.grid.equipment.case import Case
from cosim.grid.equipment.step_up import step_up
from cosim.pmu.channels import CURRENT_PARTS, VOLTAGE_PARTS

_POWER, _BY_FREQUENCY = ("p", "q"), ("vm", "freq")
_VOLTAGES = (*VOLTAGE_PARTS.values(), _BY_FREQUENCY)
_ITERATIONS = 20  # each gains a factor of about X·|I|


class Terminal:
    """One generator's. It is `found` if the columns give it, and `direct` if they hold it as it is."""

    def __init__(self, case: Case, unit: int, names: Sequence[str]) -> None:
        bus, columns = case.generator_bus[unit], {name: k for k, name in enumerate(names)}
        self.generator, self.bus, self._step = (
            case.generators[unit],
            f"bus{case.buses[bus]}",
            step_up(case, unit),
        )
        self._nominal, self._clock = case.frequency, (np.nan, case.frequency, 0.0)
        self._load = complex(case.initial.load_admittance[bus] + case.network.shunt[bus])
        pairs = [(self.bus, self.generator)]
        if step := self._step:
            high = f"bus{step.bus}"
            pairs += [(self.bus, step.from_low), (high, step.from_high), (high, self.generator)]
        options = [
            (places, parts, wanted)
            for places in pairs
            for parts in ((v, flow) for v in _VOLTAGES for flow in (*CURRENT_PARTS.values(), _POWER))
            if parts[0] != _BY_FREQUENCY or parts[1] == _POWER  # a current's angle needs the voltage's
            if {*(wanted := [f"{at}.{q}" for at, pair in zip(places, parts, strict=True) for q in pair])}
            <= columns.keys()
        ]
        self.found = bool(options)
        self._places, self._parts, self.sources = options[0] if options else (pairs[0], (_POWER, _POWER), [])
        self._columns = [columns[name] for name in self.sources]
        self.by_frequency, self.is_high = self._parts[0] == _BY_FREQUENCY, self._places[0] != self.bus
        self.direct = self._places == pairs[0] and not self.by_frequency and self._parts[1] != _POWER

    @property
    def notes(self) -> list[str]:
        steps = [f"the current from P and Q of {self._places[1]}"] * (self._parts[1] == _POWER)
        steps += [
            "the angle by integrating the frequency, which misses its jumps at a switching"
        ] * self.by_frequency
        if self.is_high or self._places[1] != self.generator:
            load = f", with the case's load at {self.bus}" * bool(self._load)
            steps.append(
                f"the terminal from {' and '.join(self._places)}, through the case's transformer{load}"
            )
        return [f"{self.generator}: worked out {step}." for step in steps]

    def _integrate(self, time: Array, frequency: Array) -> Array:
        """By trapezoids, going on from the last call. A missing frequency is the one before."""
        last_time, last, angle = self._clock
        known = np.append(last, np.where(np.abs(frequency / self._nominal - 1) < 0.2, frequency, np.nan))
        known = known[np.maximum.accumulate(np.where(np.isnan(known), 0, np.arange(len(known))))]
        steps = np.nan_to_num(np.diff(time, prepend=last_time))
        angles = angle + 2 * np.pi * np.cumsum(((known[1:] + known[:-1]) / 2 - self._nominal) * steps)
        self._clock = time[-1], known[-1], angles[-1]
        return np.where(np.isnan(frequency), np.nan, angles)

    def phasors(self, time: Array, values: Array) -> tuple[Array, Array]:
        """The voltage and the current in these frames, which follow those of the last call."""
        a, b, c, d = values[:, self._columns].T
        b = self._integrate(time, b) if self.by_frequency else b
        measured = a + 1j * b if self._parts[0][0] == "vr" else a * np.exp(1j * b)
        flow = c * np.exp(1j * d) if self._parts[1][0] == "im" else c + 1j * d

        def current_at(voltage: Array) -> Array:
            return (
                (flow / np.where(voltage == 0, np.nan, voltage)).conj() if self._parts[1] == _POWER else flow
            )

        with np.errstate(all="ignore"):
            voltage, step = measured, self._step
            if step and self._places[1] == step.from_high:
                voltage = (current_at(measured) - step.high[1] * measured) / step.high[0]
                return voltage, (step.low[0] + self._load) * voltage + step.low[1] * measured
            for _ in range(_ITERATIONS) if step and self.is_high else ():
                voltage = (current_at(voltage) - step.low[1] * measured) / (step.low[0] + self._load)  # type: ignore[union-attr]
            return voltage, current_at(voltage) + (
                self._load * voltage if self._places[1] != self.generator else 0
            )


class Completion:
    """Adds the polar terminal channels of those of the `units` that lack them.

    What they came from on a high side is `dropped` if asked, or it would pass for a second PMU that bears them out.
    """

    def __init__(self, case: Case, names: Sequence[str], units: Iterable[int], dropped: bool) -> None:
        terminals = (Terminal(case, unit, names) for unit in units)
        self._terminals = [terminal for terminal in terminals if terminal.found and not terminal.direct]
        added = [
            f"{place}.{part}"
            for terminal in self._terminals
            for place, parts in ((terminal.bus, VOLTAGE_PARTS), (terminal.generator, CURRENT_PARTS))
            for part in parts["polar"]
        ]
        high = [name for t in self._terminals if t.is_high and dropped for name in t.sources]
        gone = {name.rpartition(".")[0] for name in high}
        self._kept = [
            k for k, name in enumerate(names) if name not in added and name.rpartition(".")[0] not in gone
        ]
        self._added = [
            added.index(name) for name in dict.fromkeys(added)
        ]  # units at one bus share its voltage
        self.names = (*(names[k] for k in self._kept), *dict.fromkeys(added))
        self.notes = [note for terminal in self._terminals for note in terminal.notes]

    def apply(self, time: float, values: Array) -> Array:
        if not self._terminals:
            return values
        phasors = np.ravel([terminal.phasors(np.array([time]), values[None]) for terminal in self._terminals])
        parts = np.column_stack([np.abs(phasors), np.angle(phasors)]).ravel()
        return np.concatenate([values[self._kept], parts[self._added]])
