"""The `system` model: all machines together, with the network reduced to their sources."""

from __future__ import annotations

from collections.abc import Iterable

import numpy as np

from cosim.common.runge_kutta import steps_of
from cosim.common.types import Array
from cosim.devices.roles import SHUNT
from cosim.errors import InputError, at
from cosim.estimation.base import Estimate, Setup
from cosim.estimation.filters.base import Gaussian, Observation, diagonal
from cosim.estimation.models import priors, system_kernel
from cosim.estimation.models.base import Tuning, unwrapped
from cosim.estimation.models.known import Known
from cosim.estimation.models.priors import Priors
from cosim.estimation.models.slots import DELTA, ED1, EQ1, FURTHER, OMEGA, REPORTED
from cosim.estimation.models.stand_ins import simplifications
from cosim.estimation.models.units import Units
from cosim.grid.events.condition import Condition
from cosim.grid.reduction import Reduction
from cosim.pmu.channels import wrap
from cosim.pmu.frames import Frame
from cosim.pmu.quantities import PHASOR_QUANTITIES, Phasors

MAX_MACHINES, MAX_BUSES = 200, 3000  # the matrices are dense
_LOAD_DOUBT = 0.01  # the loads are not known exactly: this share of each goes into R


def _chosen_columns(setup: Setup) -> Array:
    """By default the voltages and currents. P and Q repeat them, unless they are all that there is."""
    channels, patterns = setup.channels, setup.settings.channels
    usable = np.isin(channels.quantity, PHASOR_QUANTITIES)
    if patterns:
        with at("channels"):
            columns = channels.match(patterns)
        columns = columns[usable[columns]]
    else:
        places = {c.place for c in channels if c.quantity in ("im", "ia", "ir", "ii")}
        columns = np.flatnonzero(usable & [c.quantity not in "pq" or c.place not in places for c in channels])
    if not columns.size:
        raise InputError("the system model needs some voltage, current or power channels. Add a PMU.")
    return columns


class SystemModel:
    disturbances = 0

    def __init__(self, setup: Setup) -> None:
        case = self._case = setup.case
        if len(case.machines) > MAX_MACHINES or len(case.buses) > MAX_BUSES:
            raise InputError(
                f"the system model takes up to {MAX_MACHINES} machines and {MAX_BUSES} buses. Use the machine model."
            )
        if case.is_inverter.any():
            raise InputError(
                f"the system model has no inverters, and {case.name} has some. Use the machine model."
            )
        if not case.is_linear:
            loads = "loads and shunts" if any(device.role == SHUNT for device in case.at_buses) else "loads"
            setup.notes.append(
                f"the system model takes the {loads} for impedances, and they are not, so it is biased."
            )
        self._setup, self.units = setup, np.arange(len(case.machines))
        self.devices = units = Units(case, self.units)
        setup.notes.extend(simplifications(case, self.units))
        self._known, self._priors = Known(case, self.units, units.reported), Priors(case, units)
        self.machines = units.machines
        # The set-points are the case's, and the network gives the currents. Neither is in the state.
        slot = np.arange(units.width)
        self._slots = np.nonzero(
            (slot < REPORTED) | (slot >= FURTHER) & (slot < units.records["width"][:, None])
        )
        self.names = units.names[self._slots][None]
        self.columns = _chosen_columns(setup)[None]
        channels = setup.channels.subset(self.columns[0])
        self._phasors, self._angles = Phasors(case, channels), np.flatnonzero(channels.is_angle)
        self._tuning = Tuning.of(setup, self.names, units.is_used[self._slots][None])
        # Unseen changes of load act on the machines as noise in their torque and flux.
        drift = self._priors.drift_std.copy()
        drift[:, OMEGA] = np.maximum(
            drift[:, OMEGA], 0.005 * self.machines["rating"] / (2 * self.machines["H"])
        )
        drift[:, [DELTA, EQ1, ED1]] = np.maximum(drift[:, [DELTA, EQ1, ED1]], 2e-3)
        self._drift = drift[self._slots][None] ** 2
        self._network: tuple[Condition, bytes] | None = None

    def _connect(self) -> None:
        """Reduce the network again if it, or a stator's parameters, have changed."""
        condition, records = self._known.condition, self.devices.records
        stators = records["ra"] + 1j * records["x_d"]
        if (
            self._network
            and self._network[0].same_network(condition)
            and self._network[1] == stators.tobytes()
        ):
            return
        self._network, reduction = (condition, stators.tobytes()), Reduction(self._case, condition, stators)
        generated, voltages = reduction.maps()
        self._g, self._b = generated.real.copy(), generated.imag.copy()
        self._voltages = voltages.T.copy()
        self._currents = self._phasors.currents(
            self._voltages, generated.T, condition.closed, condition.network(self._case)
        )
        self.load_variance = self._doubt_the_loads(reduction)

    def _doubt_the_loads(self, reduction: Reduction) -> Array:
        """The variance of each channel if every load were off by _LOAD_DOUBT, with the machines at rest."""
        source = self._sources(self._priors.rest[self._slots][None, None])[0]
        (voltage, generated), known = reduction.load_response(source, _LOAD_DOUBT), self._known.condition
        values = self._phasors.values(
            voltage, self._phasors.currents(voltage, generated, known.closed, known.network(self._case))
        )
        change = values[1:] - values[:1]
        change[:, self._angles] = wrap(change[:, self._angles])
        return (change**2).sum(axis=0)

    def plan(self, legs: Iterable[tuple[float, Condition]]) -> None:
        """The next step: so many seconds in each condition. The last is the one that is observed."""
        self._legs: list[tuple[Array, Array, Array, float]] = []
        for seconds, condition in legs:
            if condition is not self._known.condition:
                self._known.learn(condition)
            self._connect()
            if seconds > 1e-9:
                self._legs.append((self._known.offsets(), self._g, self._b, seconds))

    def begin(self, frame: Frame, belief: Gaussian | None) -> tuple[Gaussian, Observation]:
        dt = self._known.elapsed(frame)
        times = np.maximum.accumulate([frame.time - dt, *(c.time for c in frame.changes), frame.time])
        conditions = self._known.condition, *(change.condition for change in frame.changes)
        self.plan(zip(np.diff(times).tolist(), conditions, strict=True))
        self._measured = frame.values[self.columns]
        variance = self._setup.noise.deviation(frame.values)[self.columns] ** 2 + self.load_variance
        # A phasor of zero, on an open line or a dark bus, has no angle.
        partner = self._setup.channels.partner[self.columns[0, self._angles]]
        self._measured[0, self._angles[(partner >= 0) & (np.abs(frame.values[partner]) < 1e-6)]] = np.nan
        belief = belief or self._first()
        self.process_noise = diagonal(self._tuning.variance(self._drift * dt, dt * self._setup.rate) + 1e-20)
        if frame.changes and frame.changes[-1].inferred and len(self._legs) == 2:
            self.process_noise += self._doubt_the_timing(belief, dt)
        self.speed_limit = priors.speed_limit(self.machines, self._by_unit(belief.mean)[:, 0], dt)[
            self._slots
        ][None]
        return belief, Observation(self._measured, variance)

    def _doubt_the_timing(self, belief: Gaussian, dt: float) -> Array:
        """A change at a uniformly random instant has a share of its whole effect whose variance is 1/12."""
        legs, ends = self._legs, []
        for offsets, g, b, _ in legs:
            self._legs = [(offsets, g, b, dt)]
            ends.append(self.predict(belief.mean[None])[0, 0])
        self._legs, effect = legs, ends[1] - ends[0]
        return (np.outer(effect, effect) + np.diag(effect**2) / 4) / 12

    def _first(self) -> Gaussian:
        """The case's operating point, turned to the measurements' angle reference."""
        mean, std = self._priors.rest.copy(), self._priors.start_std
        turn = (self._measured - self.observe(mean[self._slots][None, None])[0])[0, self._angles]
        if np.isfinite(turn).any():
            mean[:, DELTA] += np.angle(np.nansum(np.exp(1j * turn)))
        return self._tuning.first(mean[self._slots][None], std[self._slots][None])

    def _by_unit(self, points: Array) -> Array:
        """(point, state) to (unit, point, slot)."""
        whole = np.repeat(self._priors.rest[:, None], len(points), axis=1)
        whole[self._slots[0], :, self._slots[1]] = points.T
        return whole

    def predict(self, points: Array) -> Array:
        moved = self._by_unit(points[0])
        for offsets, g, b, dt in self._legs:
            self.devices.command(offsets)
            moved = self._advance(g, b, moved, dt, steps_of(self.devices.records["longest_step"].min(), dt))[
                0
            ]
        return moved[self._slots[0], :, self._slots[1]].T[None]

    def _advance(self, g: Array, b: Array, points: Array, dt: float, steps: int) -> tuple[Array, Array]:
        saliency = self.devices.records["x_q"] - self.devices.records["x_d"]
        return system_kernel.advance(self.devices.tables(), saliency, g, b, points, dt, steps)

    def _sources(self, points: Array) -> Array:
        return self._advance(self._g, self._b, self._by_unit(points[0]), 0.0, 0)[1]

    def observe(self, points: Array) -> Array:
        sources = self._sources(points)
        values = self._phasors.values(sources @ self._voltages, sources @ self._currents)[None]
        values[..., self._angles] = unwrapped(values[..., self._angles], self._measured[:, self._angles])
        return values

    def estimate(self, belief: Gaussian) -> Estimate:
        estimate = self._known.estimate(self._by_unit(belief.mean)[:, 0], self._by_unit(belief.std)[:, 0])
        estimate.voltage = self._sources(belief.mean[None])[0] @ self._voltages
        return estimate
