"""Each inverter alone, from its terminal phasors. The voltage drives its models, and the current corrects them."""

from __future__ import annotations

import math

import numpy as np

from cosim.common.compile import compiled
from cosim.common.runge_kutta import steps_of
from cosim.common.types import Array
from cosim.devices import playback
from cosim.devices.playback import BEND, CHANGE, COMMANDS, DURATION, EVERYTHING, Tables
from cosim.devices.programs import Program
from cosim.devices.states import DELTA, OMEGA
from cosim.devices.wiring import at_rest
from cosim.estimation import misfit
from cosim.estimation.base import Estimate, Setup, Source
from cosim.estimation.filters.base import Gaussian, Observation, diagonal
from cosim.estimation.filters.kalman import Kalman
from cosim.estimation.filters.rules import Taylor
from cosim.estimation.models.known import Known
from cosim.estimation.models.machine import LONGEST_GAP
from cosim.estimation.models.signals import Signals
from cosim.estimation.models.terminals import IA, IM, VA, Terminals
from cosim.estimation.models.units import phasor_values
from cosim.grid.equipment.wired_units import Bank
from cosim.pmu.channels import wrap
from cosim.pmu.frames import Frame

_LONGEST_STEP = 0.005  # s
_DRIFT = 0.003  # pu in √s, of each state and set-point
_START_STD = 0.01  # pu
_PATH_ERROR = 0.3  # of what a state moves in a step
_LOST_VOLTAGE = 0.05  # pu and rad, by which a voltage that is missing may have moved


@compiled
def _play(tables: Tables, points: Array, steps: int) -> tuple[Array, Array]:
    """From (unit, point, variable) to the same after so many steps, and to the current's two parts then."""
    work, moved = np.empty((tables.height, points.shape[1])), points.copy()
    current = np.empty((len(points), points.shape[1], 2))
    for k in range(len(points)):
        playback.set_constants(tables, k, tables.constants[k], work, False)
        playback.load(tables, k, points[k], work, False)
        if steps:
            playback.play(tables, k, work, False, steps)
        playback.work_out(tables, k, work, False, EVERYTHING)
        playback.store(tables, k, moved[k], work, False)
        for p in range(points.shape[1]):
            current[k, p, 0] = work[tables.units[k].i_real][p]
            current[k, p, 1] = work[tables.units[k].i_imag][p]
    return moved, current


class Inverters:
    """The `rows` of a bank, in one extended Kalman filter each. Its state is the playback's variables.

    The disturbances are the noise of the new voltage's two parts, and the instant at which it jumped.
    """

    disturbances = 3

    def __init__(self, setup: Setup, bank: Bank, terminals: Terminals) -> None:
        self._terminals, self._rows = terminals, np.flatnonzero(np.isin(terminals.units, bank.units))
        self.units, self._models = terminals.units[self._rows], bank.models
        chosen = np.searchsorted(bank.units, self.units)
        self._values = {name: own[chosen] for name, own in bank.values.items()}
        self._kinds = {bank.models: np.arange(len(chosen))}
        self._variables = playback.equations(bank.models, True).variables
        self._longest = min(_LONGEST_STEP, 1 / bank.fastest_rates.max(initial=1.0))
        self._known = Known(setup.case, self.units, np.ones((len(chosen), 1), bool))
        self._filter, self._signals = Kalman(Taylor()), Signals(setup.signals, self.units, self._kinds, True)
        forming = self.units[~setup.case.following[self.units]].tolist()
        role = bank.models[0].role
        self._rotor: list[Source] = [
            (u, role, *key, 1.0, "") for u in forming for key in (("delta", ""), ("", "speed"))
        ]
        self._turning = Signals(self._rotor, self.units, self._kinds, True)
        self._belief: Gaussian | None = None

    def _start(self, values: Array, std: Array) -> Gaussian:
        """At rest on these phasors, which also fix the set-points."""
        rest, count = at_rest(*self._models), len(self.units)
        phasors = (values[:, ::2] * np.exp(1j * values[:, 1::2])).T
        nodes = [node for node in rest if node.op != "input" or node.name in self._values]
        found = Program(rest[node] for node in nodes)(self._values | phasor_values(*phasors), count)
        self._values |= {node.name: own for node, own in zip(nodes, found, strict=True)}
        constants = playback.constants_of(self._kinds, True, self._values, {}, 0)[:, 0]
        self._tables = playback.tables_of(self._kinds, True, constants)
        mean = np.transpose(
            [self._values[n.name] if n.op == "state" else np.zeros(count) for n in self._variables]
        )
        self._is_free = np.array([node.op == "state" for node in self._variables])
        self._is_free[COMMANDS : COMMANDS + 2] = True
        spread = np.tile(_START_STD * self._is_free, (count, 1))
        mean[:, :CHANGE], spread[:, :CHANGE] = values[:, :IM], std[:, :IM]
        self._change, self._offsets = np.zeros((count, 2)), self._known.offsets()
        return Gaussian(np.ascontiguousarray(mean), diagonal(spread**2 + 1e-20))

    def predict(self, points: Array) -> Array:
        points, (*noise, instant) = points[..., :-3].copy(), points[..., -3:].transpose(2, 0, 1)
        end = self._end[:, None] + self._end_std[:, None] * np.stack(noise, axis=-1)
        # A jump at a random instant puts the path ahead of a straight line, on average, as this bend does.
        bend = math.sqrt(12) * self._jump[:, None] * instant[..., None]
        points[..., CHANGE:BEND], points[..., BEND:DURATION] = end - points[..., :CHANGE] - bend / 2, bend
        points[..., DURATION] = self._dt
        points[..., COMMANDS : COMMANDS + 2] += self._commanded.T[:, None]
        moved = _play(self._tables, points, steps_of(self._longest, self._dt))[0]
        moved[..., CHANGE:COMMANDS] = 0.0
        return moved

    def observe(self, points: Array) -> Array:
        return _play(self._tables, np.ascontiguousarray(points), 0)[1]

    def update(self, frame: Frame, estimate: Estimate) -> None:
        """It writes into the estimate, from the first frame that has all the phasors."""
        values, std = (part[self._rows] for part in self._terminals.read(frame))
        self._dt = self._known.elapsed(frame)
        self._known.hear(frame, self._dt)
        if self._belief is None or self._dt > LONGEST_GAP or not np.isfinite(self._belief.mean).all():
            self._belief = self._start(values, std) if np.isfinite(values).all() else None
        else:
            self._belief = self._stepped(self._belief, values, std)
            assert estimate.misfit is not None and self._filter.misfit is not None
            estimate.misfit[self.units] = misfit.by_unit(
                self._filter.misfit, self.units, len(estimate.misfit)
            )[self.units]
        if self._belief:
            mean = np.where(self._known.offline[:, None], np.nan, self._belief.mean)
            given = self._tables, self._values, mean, self._belief.covariance
            self._signals.write(estimate, *given)
            places = [source[0] for source in self._rotor], [DELTA, OMEGA] * (len(self._rotor) // 2)
            estimate.states[places], estimate.std[places] = self._turning.read(*given)

    def _stepped(self, belief: Gaussian, values: Array, std: Array) -> Gaussian:
        change, seen = values[:, :IM] - belief.mean[:, :CHANGE], np.isfinite(values[:, :IM])
        change[:, VA] = wrap(change[:, VA])
        change = np.where(seen, change, self._change * [0, 1])
        self._end, self._end_std = (
            belief.mean[:, :CHANGE] + change,
            np.where(seen, std[:, :IM], _LOST_VOLTAGE),
        )
        surprise = np.minimum(np.abs(change), np.abs(change - self._change))
        self._jump, self._change = np.sign(change) * np.maximum(surprise - 5 * self._end_std, 0), change
        self._commanded, self._offsets = self._known.offsets() - self._offsets, self._known.offsets()
        self.process_noise = diagonal(_DRIFT**2 * self._dt * np.tile(self._is_free, (len(change), 1)) + 1e-20)
        prior = self._filter.predict(self, belief)
        moved = (prior.mean - belief.mean) * self._is_free
        prior = Gaussian(prior.mean, prior.covariance + diagonal((_PATH_ERROR * moved) ** 2))
        current = values[:, IM] * np.exp(1j * values[:, IA])
        variance = np.maximum(std[:, IM], std[:, IA] * values[:, IM]) ** 2 + 1e-8
        observation = Observation(np.column_stack([current.real, current.imag]), np.tile(variance, (2, 1)).T)
        return self._filter.update(self, prior, observation)


def measured_inverters(setup: Setup) -> list[Inverters]:
    """Those that have a PMU, and either an angle of their own or a signal that the run records."""
    case, wanted = setup.case, ~setup.case.following
    wanted[[source[0] for source in setup.signals if source[0] < len(wanted)]] = True
    terminals = Terminals(setup, "machine", among=case.is_inverter & wanted)
    banks = (bank for bank in case.initial.injectors if np.isin(bank.units, terminals.units).any())
    return [Inverters(setup, bank, terminals) for bank in banks]
