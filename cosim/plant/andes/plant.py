"""The `andes` engine: ANDES's trapezoidal integrator, stepped from frame to frame."""

from __future__ import annotations

import copy
import math
from collections.abc import Sequence
from pathlib import Path
from typing import Any

import cloudpickle
import numpy as np
from andes.routines.daeint import ImplicitIter

from cosim.common.types import Array
from cosim.devices.kinds.bus import SCALES
from cosim.errors import ComputationError
from cosim.grid.equipment.case import Case
from cosim.grid.events.condition import Condition
from cosim.grid.network.loads import by_parts, voltage_factor
from cosim.plant.ambient import KNOT_SPACING, Drift
from cosim.plant.andes.build import STEP, build, bus_shunts
from cosim.plant.andes.declared import COMMANDS, Evaluated
from cosim.plant.andes.injecting import Injectors, VoltageLoads
from cosim.plant.andes.integration import BackEuler
from cosim.plant.andes.readout import Readout
from cosim.plant.andes.setpoints import SetPoints
from cosim.plant.andes.switching import seed
from cosim.plant.andes.system import captured_log, drop_factors, models_of, refresh_jacobian, rejoin
from cosim.plant.base import Snapshots
from cosim.plant.readout import Place
from cosim.plant.relaxation import first_guess

_INSTANT = 1e-10  # s; a step this short moves the algebraic variables and holds the states
_PROBE = 1e-5  # s
_CURRENT_TOLERANCE = 1e-3  # pu
_HALVINGS = 8
_NUDGES = (1.0, 1.02, 0.98)  # of the loads
_MOST_SLIPPED = 0.15  # rad between two rotors in a step
_SETTLING_TIME = 0.02  # s after a switching, while regulators race to their limits, at half the step
_INJECTORS_SETTLING = ((0.04, 4), (0.4, 2))  # so much finer for so many seconds, while their currents recover


class AndesPlant:
    block = 16

    def __init__(
        self, case: Case, drift: Drift, model_files: Sequence[str | Path], places: Sequence[Place | None]
    ) -> None:
        self._case = case
        self._system, self.notes = build(case, model_files)
        self._readout = Readout(self._system, case, places)
        self._declared, self._injectors, self._voltage_loads = (
            models_of(self._system, kind) for kind in (Evaluated, Injectors, VoltageLoads)
        )
        self._set_points = SetPoints(self._system, case)
        self._series = self._system.Line.ghk.v + 1j * self._system.Line.bhk.v
        self._start(drift)

    def __deepcopy__(self, memo: dict[int, Any]) -> AndesPlant:
        twin = memo[id(self)] = AndesPlant.__new__(AndesPlant)
        drop_factors(self._system)
        rejoin(copy.deepcopy(self._system, memo))
        vars(twin).update(copy.deepcopy(vars(self), memo))
        return twin

    def __getstate__(self) -> tuple[dict[str, Any], bytes]:
        """What it shares with the loop stays in the loop's pickle. The rest has functions that pickle cannot store."""
        shared = {name: vars(self)[name] for name in ("_case", "_condition", "_drift")}
        drop_factors(self._system)
        return shared, cloudpickle.dumps(
            {name: part for name, part in vars(self).items() if name not in shared}
        )

    def __setstate__(self, state: tuple[dict[str, Any], bytes]) -> None:
        vars(self).update(state[0] | cloudpickle.loads(state[1]))
        rejoin(self._system)

    def reset(self, drift: Drift) -> None:
        with captured_log():
            for unit in np.flatnonzero(~self._condition.online & ~self._case.is_inverter).tolist():
                self._system.set_status("SynGen", unit, 1)
            self._system.TDS.reinit()
        self._start(drift)

    def _start(self, drift: Drift) -> None:
        self._drift, self._now, self._switched_at = drift, 0.0, -1.0
        self._failure: str | None = None
        self._condition = Condition.initial(self._case)
        self._set_network()
        self._set_references(0.0)
        self._turn_rates: list[tuple[float, Array]] = []  # (mid-step time, rad/s by bus) since the last jump

    def _set_network(self) -> None:
        system, condition = self._system, self._condition
        self._live = condition.live_buses(self._case)
        built, present = self._case.network, condition.network(self._case)
        self._shunt = bus_shunts(built, present, condition.closed) + condition.fault
        series = np.where(present.impedance == built.impedance, self._series, 1 / present.impedance)
        system.Line.ghk.v[:], system.Line.bhk.v[:] = series.real, series.imag
        for model in self._injectors:
            model.ue.v[:] = condition.running(self._case)[model.units]
        ratio = np.abs(present.tap)
        system.Line.tap.v[:], system.Line.itap.v[:], system.Line.itap2.v[:] = ratio, 1 / ratio, 1 / ratio**2
        system.Line.ue.v[:] = condition.closed & self._live[self._case.network.start]
        system.Shunt.g.v[:], system.Shunt.b.v[:] = self._shunt.real, self._shunt.imag
        self._set_loads(self._now)
        # ANDES holds the voltages of the buses listed here. Left to itself it would list only
        # lone buses, a generator's among them, and miss a dark island of several.
        dark = np.flatnonzero(~self._live)
        system.Bus.n_islanded_buses = len(dark)
        system.Bus.islanded_a, system.Bus.islanded_v = system.Bus.a.a[dark], system.Bus.v.a[dark]

    def _set_loads(self, time: float) -> tuple[Array, Array]:
        """Returns the admittance of the loads, and that with the generation which is netted against them."""
        drift = self._drift.at(time)
        own = self._condition.scaled_loads(self._case, time) * drift
        net = own + self._case.initial.netted * drift
        self._system.PQ.Req.v[:], self._system.PQ.Xeq.v[:] = net.real, -net.imag
        for model in self._voltage_loads:
            model.set_admittance(own)
        if self._case.at_buses:
            scales = np.append(self._condition.online, self._condition.scales(self._case, time, drift))
            for model in self._injectors:
                model.command(dict(zip(SCALES, (scales.real, scales.imag), strict=True)))
        return own, net

    def _set_references(self, time: float) -> None:
        self._set_points.offset(dict(zip(COMMANDS, self._condition.set_points(time), strict=True)))

    @property
    def _voltage(self) -> Array:
        return self._system.Bus.v.v * np.exp(1j * self._system.Bus.a.v) * self._live

    def _seed(self, time: float, guess: Array, heavier: float = 1.0) -> None:
        """The reactance of a motor or of a grid-forming inverter is in the matrix, as in the fast engine."""
        case, condition, (own, net) = self._case, self._condition, self._set_loads(time)
        norton, forming = np.zeros(len(net), complex), case.is_inverter & ~case.following & condition.online
        by_unit = np.append(forming / (1j * case.machines["xd1"]), condition.sudden_admittance(case, time))
        np.add.at(norton, case.unit_bus[: case.injecting], by_unit)

        def further(voltage: Array) -> Array:
            drawn = by_parts(own * heavier, voltage_factor(case.loads, case.initial.voltage, voltage)) - own
            currents = (norton - drawn) * voltage
            for model in self._injectors:
                np.add.at(currents, model.bus.v, model.current_at(voltage))
            return currents

        matrix = condition.network(case).sparse_admittance(
            condition.closed, condition.fault + net + norton + ~self._live
        )
        seed(self._system, matrix, self._live, None if case.is_linear else further, guess)
        refresh_jacobian(self._system.TDS, self._now)

    def change(self, condition: Condition) -> None:
        previous, self._condition = self._condition, condition
        self._set_references(self._now)
        with captured_log():
            if not condition.same_network(previous):
                for unit in np.flatnonzero(
                    previous.online & ~condition.online & ~self._case.is_inverter
                ).tolist():
                    self._system.set_status("SynGen", unit, 0)
                guess = first_guess(self._case, self._voltage)
                self._set_network()
                self._seed(self._now, guess)
                self._switched_at, self._turn_rates = self._now, []
            if not self._solve(_INSTANT, BackEuler):
                raise ComputationError(f"ANDES found no solution after the switching at {self._now:.3f} s.")
            self._hold()

    def _hold(self) -> None:
        for model in self._declared:
            model.hold()

    def _solve(self, h: float, method: Any) -> bool:
        tds = self._system.TDS
        self._system.dae.set_t(self._now + h)
        tds.chatter = tds.busted = False
        tds.config.g_scale = int(
            h > _PROBE
        )  # scaled by so short a step, the network's errors would drown in rounding
        return ImplicitIter.solve_once(tds, h, method)

    def _try(self, h: float) -> bool:
        """One step, which is undone if it ends at a false root."""
        tds = self._system.TDS
        saved = ImplicitIter.checkpoint_state(tds)
        if (solved := self._solve(h, tds.method)) and self._unbalanced().any():
            ImplicitIter.restore_state(tds, saved)
            return False
        return solved

    def _leap(self, h: float) -> bool:
        """Where the voltages jump, as past the nose of a curve, Newton's method needs a guess from the other side."""
        tds, voltage = self._system.TDS, self._voltage
        saved = ImplicitIter.checkpoint_state(tds)
        for heavier in _NUDGES:
            self._seed(self._now + h, voltage, heavier)
            if self._try(h):
                self._turn_rates = []
                return True
            ImplicitIter.restore_state(tds, saved)
        return False

    def _step(self, h: float, halvings: int = _HALVINGS) -> None:
        before = self._system.Bus.a.v.copy()
        if self._drift.deviation or not self._condition.are_loads_steady:
            self._set_loads(self._now + h)
        if self._condition.forcing:
            self._set_references(self._now + h)
        if self._try(h):
            self._hold()
            self._turn_rates = [
                *self._turn_rates[-1:],
                (self._now + h / 2, (self._system.Bus.a.v - before) / h),
            ]
            self._now += h
        elif halvings:
            self._step(h / 2, halvings - 1)
            self._step(h / 2, halvings - 1)
        elif self._leap(h):
            self._hold()
            self._now += h
        else:
            raise ComputationError(f"ANDES's integrator does not converge at {self._now:.3f} s.")

    def _slip(self) -> float:
        """The spread of the machines' speeds, in rad/s."""
        speeds = [model.omega.v for model in self._system.SynGen.models.values() if model.n]
        return 2 * np.pi * self._case.frequency * min(float(np.ptp(np.concatenate([[1.0], *speeds]))), 10.0)

    def _integrate(self, end: float) -> None:
        settling = _INJECTORS_SETTLING if self._injectors else ((_SETTLING_TIME, 2),)
        while end - self._now > 1e-9:
            stop = end
            if self._drift.deviation:
                stop = min(end, (self._drift.span(self._now)[0] + 1) * KNOT_SPACING)
            step = STEP / next(
                (finer for span, finer in settling if self._now - self._switched_at < span - 1e-9), 1
            )
            step = min(step, self._condition.longest_step / 2, _MOST_SLIPPED / max(self._slip(), 1.0))
            self._step((stop - self._now) / max(math.ceil((stop - self._now) / step - 1e-6), 1))
        self._now = end

    def _turn_rate(self) -> Array:
        """dθ/dt at each bus: extrapolated from the last two steps, or by a trial step after a jump."""
        if len(self._turn_rates) == 2:
            (earlier, old), (later, new) = self._turn_rates
            return new + (new - old) * (self._now - later) / (later - earlier)
        tds, before = self._system.TDS, self._system.Bus.a.v.copy()
        saved = ImplicitIter.checkpoint_state(tds)
        self._solve(_PROBE, BackEuler)
        rate = (self._system.Bus.a.v - before) / _PROBE
        ImplicitIter.restore_state(tds, saved)
        return rate

    def _unbalanced(self) -> Array:
        """By bus. Unlike the balance of power, the balance of current has no false root at zero volts."""
        bus, residual = self._system.Bus, self._system.dae.g
        return self._live & (
            np.hypot(residual[bus.a.a], residual[bus.v.a]) >= _CURRENT_TOLERANCE * np.abs(bus.v.v)
        )

    def _check_currents(self) -> None:
        if (wrong := self._unbalanced()).any():
            raise ComputationError(
                f"ANDES's solution at {self._now:.3f} s does not balance the currents at bus "
                f"{self._case.buses[wrong][0]}."
            )

    def _snapshot(self, time: float) -> tuple[Array, ...]:
        self._integrate(time)
        self._check_currents()
        voltage = self._voltage
        frequency = np.where(self._live, self._case.frequency + self._turn_rate() / (2 * np.pi), np.nan)
        return *self._readout.read(self._condition.running(self._case)), voltage, frequency

    def advance(self, times: Array) -> Snapshots:
        """A failure waits for the next call, since the frames before it may already end the run."""
        rows: list[tuple[Array, ...]] = []
        with captured_log():
            while self._failure is None and len(rows) < len(times):
                try:
                    rows.append(self._snapshot(float(times[len(rows)])))
                except ComputationError as error:
                    self._failure = str(error)
        if not rows:
            raise ComputationError(self._failure)
        return Snapshots.of(times[: len(rows)], *map(np.array, zip(*rows, strict=True)))
