"""The `machine` model: each generator alone, from its terminal voltage and current.

One phasor drives the model and the other corrects it. The current drives when it can: its noise
disturbs the torque least. Between frames the input follows a straight line, which is also the
average over all the instants at which it may have jumped; a disturbance carries that doubt.
"""

from __future__ import annotations

import math

import numpy as np

from cosim.common.types import Array
from cosim.estimation.base import Estimate, Setup
from cosim.estimation.filters.base import Gaussian, Observation, diagonal
from cosim.estimation.models import machine_kernel as kernel
from cosim.estimation.models import priors
from cosim.estimation.models.base import Tuning
from cosim.estimation.models.known import Known
from cosim.estimation.models.priors import Priors
from cosim.estimation.models.signals import Signals
from cosim.estimation.models.slots import DELTA, ED1, OMEGA, P_REF, V_REF
from cosim.estimation.models.stand_ins import simplifications, without_controls
from cosim.estimation.models.terminals import IM, VM, Terminals
from cosim.estimation.models.units import Units
from cosim.pmu.channels import wrap
from cosim.pmu.frames import Frame

LONGEST_GAP = 0.25  # s between frames; after a longer one the filter starts again
LOST = 0.3  # rad; likewise once δ is this uncertain
_COASTING_DRIFT = 0.1  # of the rated current, in a second
VOLTAGE_DOUBT = 0.02  # pu·√s


class MachineBank:
    """The machines that have terminal measurements: their step, their Q and their start."""

    def __init__(self, setup: Setup, terminals: Terminals | None = None) -> None:
        self.terminals = terminals or Terminals(setup, "machine")
        is_unknown = setup.settings.inputs == "unknown"
        case = without_controls(setup.case) if is_unknown else setup.case
        self.units = units = Units(case, self.terminals.units)
        setup.notes.extend(simplifications(case, units.indices))
        self.known = Known(setup.case, units.indices, units.reported)
        self.priors, self.tuning = (
            Priors(case, units, is_unknown),
            Tuning.of(setup, units.names, units.is_used),
        )
        self.dt, self.gap = 0.0, False
        self._commanded: Array | None = None
        self.jump_variance = np.zeros(units.names.shape)
        self._rate, self._drift = setup.rate, self.priors.drift_std**2

    def begin(self, frame: Frame) -> None:
        elapsed = self.known.elapsed(frame)
        self.gap = elapsed > LONGEST_GAP
        previous, self.dt = self.dt, 0.0 if self.gap else elapsed
        if abs(self.dt - previous) > 1e-9:
            self.jump_variance = self.priors.jump_std(self.dt) ** 2
        if (offsets := self.known.hear(frame, self.dt)) is not self._commanded:
            self.units.command(offsets)
            self._commanded = offsets

    def variance(self, jump: Array | None = None) -> Array:
        """The diagonal of Q. `jump` is the square of any jump in the current."""
        default = self._drift * self.dt
        if jump is not None:
            default += self.jump_variance * jump[:, None]
        return self.tuning.variance(default, self.dt * self._rate) + 1e-20

    def starting_phasors(self, values: Array) -> tuple[Array, Array, Array]:
        """The voltage and current to start from, and where they are this frame's and not the case's."""
        voltage, current = (values[:, ::2] * np.exp(1j * values[:, 1::2])).T
        seen = np.isfinite(self.units.at_rest(voltage, current)[:, DELTA]) & (values[:, VM] > 0.01)
        voltage, current = np.where(seen, (voltage, current), self.units.case_terminals)
        return voltage, current, seen

    def fresh(self, voltage: Array, current: Array, seen: Array, chosen: Array, first: bool) -> Gaussian:
        """A start for the `chosen` units from `starting_phasors`. One that was not seen is at an unknown angle."""
        self.units.settle_at(voltage, current, chosen)
        mean, std = self.units.at_rest(voltage, current), self.priors.start_std.copy()
        mean[:, [V_REF, P_REF]] -= self.known.offsets().T
        std[~seen, DELTA] = 1.5 * LOST
        belief = self.tuning.first(mean, std) if first else Gaussian(mean, diagonal((3 * std) ** 2))
        one_axis = self.priors.one_axis
        belief.mean[one_axis, ED1], belief.covariance[one_axis, ED1, ED1] = 0.0, 1e-10
        return belief


class MachineModel:
    disturbances, is_by_unit = kernel.N_DISTURBANCES, True

    def __init__(self, setup: Setup, terminals: Terminals | None = None) -> None:
        self._bank = bank = MachineBank(setup, terminals=terminals)
        self.names, self.columns = bank.units.names, bank.terminals.columns
        self.units, self.machines, self.devices = bank.units.indices, bank.units.machines, bank.units
        self._drives = np.zeros(len(self.units), kernel.INPUT)
        # Left to itself, a machine is stable behind a given voltage but not behind a given current.
        self._prefers_voltage = setup.settings.method == "open_loop"
        self._last_change = np.zeros(len(self.units), complex)
        self._usual_voltage = np.abs(bank.units.case_terminals[0])
        self._signals = Signals(setup.signals, self.units, bank.units.kinds, False)

    def begin(self, frame: Frame, belief: Gaussian | None) -> tuple[Gaussian, Observation]:
        bank = self._bank
        bank.begin(frame)
        values, std = bank.terminals.read(frame)
        belief = self._restarted(belief, values)
        values[bank.terminals.unloaded(values), :IM] = np.nan
        self._measured, self._mean = values, belief.mean
        self._choose_input(values, std)
        self.process_noise = diagonal(bank.variance(self._doubt_the_timing(belief)))
        return belief, self._observation(values, std)

    @property
    def speed_limit(self) -> Array:
        return priors.speed_limit(self.machines, self._mean, self._bank.dt)

    def _restarted(self, belief: Gaussian | None, values: Array) -> Gaussian:
        if belief is None:
            return self._bank.fresh(
                *self._bank.starting_phasors(values), np.ones(len(values), bool), first=True
            )
        lost = (belief.covariance[:, DELTA, DELTA] > LOST**2) & np.isfinite(values).all(
            axis=1
        ) | self._bank.gap
        if not lost.any():
            return belief
        fresh = self._bank.fresh(*self._bank.starting_phasors(values), lost, first=False)
        fresh.mean[:, DELTA] = belief.mean[:, DELTA] + wrap(fresh.mean[:, DELTA] - belief.mean[:, DELTA])
        mean = np.where(lost[:, None], fresh.mean, belief.mean)
        return Gaussian(mean, np.where(lost[:, None, None], fresh.covariance, belief.covariance))

    def _choose_input(self, values: Array, std: Array) -> None:
        drives = self._drives
        has_voltage, has_current = np.isfinite(values[:, ::2] + values[:, 1::2]).T
        by_voltage = has_voltage & (self._prefers_voltage | ~has_current)
        drives["mode"] = np.where(
            by_voltage, kernel.BY_VOLTAGE, np.where(has_current, kernel.BY_CURRENT, kernel.COASTING)
        )
        for field, source, row in (
            ("magnitude", values, 0),
            ("angle", values, 1),
            ("magnitude_std", std, 0),
            ("angle_std", std, 1),
        ):
            drives[field] = np.where(by_voltage, source[:, VM + row], source[:, IM + row])
        coasting = drives["mode"] == kernel.COASTING
        drives["magnitude_std"][coasting] = (
            _COASTING_DRIFT * self.machines["rating"][coasting] * math.sqrt(self._bank.dt)
        )

    def _doubt_the_timing(self, belief: Gaussian) -> Array:
        """A change of input that follows neither from rest nor from its last change was a jump.

        Returns the square of its size, as a current.
        """
        drives, x = self._drives, belief.mean
        before = self.observe(x[:, None])[:, 0]
        by_voltage = drives["mode"] == kernel.BY_VOLTAGE
        size, angle = np.where(by_voltage[:, None], before[:, :IM], before[:, IM:]).T
        turn = self.machines["omega0"] * (x[:, OMEGA] - 1) * self._bank.dt
        change = np.nan_to_num(drives["magnitude"] * np.exp(1j * (drives["angle"] - angle - turn)) - size)
        surprise = np.minimum(np.abs(change), np.abs(change - self._last_change)) ** 2
        noise = 12 * (drives["magnitude_std"] ** 2 + np.nan_to_num(size * drives["angle_std"]) ** 2)
        jump = np.maximum(surprise - noise, 0)
        # A jump at a uniformly random instant leads the straight line by a share with variance 1/12.
        drives["lead_std"] = np.sqrt(jump / 12 / (np.abs(change) ** 2 + 1e-30))
        self._last_change = change
        return np.where(by_voltage, jump / self._bank.units.records["x_d"] ** 2, jump)

    def _observation(self, values: Array, std: Array) -> Observation:
        mode, rows, variance = self._drives["mode"], values.copy(), std**2
        rows[mode == kernel.BY_VOLTAGE, :IM] = np.nan
        rows[mode == kernel.BY_CURRENT, IM:] = np.nan
        # With no voltage the model would run away. That |V| stays near its usual value, more
        # loosely the further the current is from its rating, is enough to hold it.
        blind = np.isnan(values[:, :IM]).all(axis=1) & (mode == kernel.BY_CURRENT) & (self._bank.dt > 0)
        blind &= ~self._bank.terminals.unloaded(values)
        if blind.any():
            overload = np.maximum(values[:, IM] - self.machines["rating"], 0) * self.machines["xd1"]
            rows[blind, VM] = self._usual_voltage[blind]
            variance[blind, VM] = ((VOLTAGE_DOUBT + overload) ** 2 / self._bank.dt)[blind]
        return Observation(rows, variance)

    def predict(self, points: Array) -> Array:
        units, points = self.devices, np.ascontiguousarray(points)
        by_voltage = kernel.BY_VOLTAGE in self._drives["mode"]
        given = units.records, self._drives, points, self.observe(points) if by_voltage else points
        return kernel.predict(units.tables(), units.tables(by_voltage), *given, self._bank.dt)

    def observe(self, points: Array) -> Array:
        return kernel.observe(self.devices.tables(), np.ascontiguousarray(points), self._measured)

    def estimate(self, belief: Gaussian) -> Estimate:
        known, units = self._bank.known, self.devices
        estimate = known.estimate(belief.mean, belief.std)
        if self._signals.rows:
            mean = np.where(known.offline[:, None], np.nan, belief.mean)
            self._signals.write(estimate, units.tables(), units.values, mean, belief.covariance)
        return estimate
