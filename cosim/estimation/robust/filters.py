"""Every machine's bank of filters, as Python sees it: the arrays, the start, and one step."""

from __future__ import annotations

import math
from functools import cache, cached_property

import numpy as np

from cosim.common.compile import compile_ahead, compiled
from cosim.common.types import Array
from cosim.common.vectors import aligned
from cosim.devices.playback import Tables
from cosim.devices.roles import MACHINE as MACHINE_ROLE
from cosim.estimation.base import Setup
from cosim.estimation.faults import ModelFaults
from cosim.estimation.models import priors
from cosim.estimation.models.machine import LOST, MachineBank
from cosim.estimation.models.slots import DELTA, ED1, EFD, EQ1, I_D, I_Q, OMEGA, P_REF, TURBINE, V_REF
from cosim.estimation.models.terminals import VM
from cosim.estimation.models.units import Values
from cosim.estimation.robust import bank, fault_modes, setting
from cosim.estimation.robust.branching import BRANCH, N_TRANSITIONS
from cosim.estimation.robust.correction import WIDEST_THETA_STD
from cosim.estimation.robust.hypothesis import (
    BEND,
    COLOUR,
    ERROR,
    RATE,
    SLOTS,
    TRACK,
    Hypothesis,
    row_length,
    view,
)
from cosim.estimation.robust.measurement import rows_length
from cosim.estimation.robust.parameters import Parameters
from cosim.estimation.robust.setting import Constants, Scratch, Setting
from cosim.pmu.channels import wrap
from cosim.pmu.frames import Frame
from cosim.pmu.settings import USUAL_CLASS

LEAST_THETA_STD = 0.001  # of a model that is said to be exact, so that data can overrule it
_TRANSFORMER_ANGLE = 0.008  # rad in δ for each unit of accuracy class, which no machine can show
# The most process noise that may be learnt, in √s. Powers are shares of the rating.
_MOST_POWER, _MOST_FLUX, _MOST_FIELD, _MOST_REFERENCE = 0.02, 0.1, 1.0, 0.02
_START_RATE = 0.3  # of the current, in ratings a second
CONSTANTS = Constants()
_catalogue = cache(fault_modes.catalogue)


@compiled
def _choose_starts(
    machines: Array, rows: Array, delta_variance: Array, idle: Array, gap: bool, out: Array
) -> bool:
    """Those with no hypothesis, and those that have lost δ and have sound samples. An idle one loses its hypotheses."""
    count = 0
    for k, machine in enumerate(machines):
        value = machine.value
        is_usable = math.isfinite(value[0] + value[1] + value[2] + value[3]) and abs(value[VM] - 1) < 0.5
        is_lost = is_usable and not rows[k, 0, delta_variance[k]] < LOST**2
        machine.hypotheses *= not idle[k]
        out[k] = not idle[k] and (gap or is_lost or not machine.hypotheses)
        count += out[k]
    return count > 0


class Filters:
    """`samples` has a record for each machine, to be filled in before each step."""

    def __init__(self, setup: Setup) -> None:
        self.model = model = MachineBank(setup)
        units, count = model.units, len(model.units.indices)
        self._faults = ModelFaults(setup, units.names, units.machines, units.indices, units)
        self.parameters, self._constants = Parameters(units), units.tables().constants[:0]
        self._window = setup.window_length
        self.samples = machines = np.zeros(count, setting.MACHINE)
        machines["parameters"], machines["xq"] = self.parameters.counts, self.parameters.xq
        machines["own_parameters"] = self.parameters.of_machines
        machines["rating"], machines["field_time"] = units.machines["rating"], units.machines["Td10"]
        machines["rated_speed"] = 2 * np.pi * setup.case.frequency
        machines["usual_voltage"] = np.abs(units.case_terminals[0])
        machines["theta_std"] = np.clip(setup.parameter_std, LEAST_THETA_STD, 1.5 * WIDEST_THETA_STD)
        machines["transformer_std"] = _TRANSFORMER_ANGLE * (
            USUAL_CLASS if setup.is_recording and setup.parameter_std else setup.accuracy_class
        )
        n, p = SLOTS + units.width, self.parameters.most
        self._banks = bank.Banks(
            np.zeros((count, bank.KEPT), TRACK), np.zeros((count, bank.KEPT, row_length(n, p)))
        )
        self._tree = bank.Tree(
            np.zeros(bank.KEPT, TRACK),
            np.zeros((bank.KEPT, N_TRANSITIONS, row_length(n, p))),
            np.zeros((bank.KEPT, N_TRANSITIONS, rows_length(n, p))),
            np.zeros(rows_length(n, p)),
            np.zeros(len(_catalogue()[0]), BRANCH),
        )
        self._scratch = Scratch(
            aligned(units.tables().height * (1 + n + p)),
            np.zeros(units.tables().constants.shape[1]),
            np.zeros((1 + n + p) * n),
            np.zeros((4, 4)),
            np.zeros((2, max(n, p) ** 2)),
            np.zeros((8, max(n, p))),
        )
        self._by_state, self._dt = np.zeros((count, setting.N_TRAITS, n)), np.nan
        self._by_state[:, setting.FORCED_FACTOR] = 1
        self._by_state[:, setting.RESET_NOISE, SLOTS:] = model.priors.start_std**2
        self._by_state[model.priors.one_axis, setting.RESET_NOISE, SLOTS + ED1] = 0
        machines["reactances"] = np.column_stack([units.machines["xd1"], units.machines["xq1"]])
        self._unknown = np.full(units.names.shape, np.nan)
        self._last, self._started = self._blank(), False
        self._by_parameter = np.zeros((count, 0), setting.SLOPE)  # until the first step
        stand_in = self._setting(units.tables(), self._unknown)
        compile_ahead(bank.step, stand_in, self._banks, self._tree, self._last, self._scratch)

    def _setting(self, tables: Tables, speed_limit: Array) -> Setting:
        given = (
            tables,
            self.model.units.records,
            self.samples,
            self._by_state,
            speed_limit,
            self._by_parameter,
        )
        return Setting(CONSTANTS, *given, *_catalogue(), self.model.dt, self._window)

    def _blank(self) -> bank.Result:
        count, unknown = len(self.samples), self._unknown
        return bank.Result(
            unknown.copy(),
            unknown.copy(),
            np.zeros((count, 4)),
            unknown[:, 0].copy(),
            np.zeros(count),
            np.zeros((count, 2)),
        )

    def forget(self) -> None:
        """Go back to before the first frame."""
        self.model.known.forget()
        self._last, self._started, self.samples["hypotheses"] = self._blank(), False, 0

    def copy_samples(self) -> Array:
        """As bytes, since NumPy would go field by field."""
        return np.frombuffer(bytearray(self.samples.tobytes()), setting.MACHINE)

    def take(self, samples: Array) -> None:
        """Fill in the samples from a copy."""
        hypotheses = self.samples["hypotheses"].copy()
        self.samples.view(np.uint8)[:] = samples.view(np.uint8)
        self.samples["hypotheses"] = hypotheses

    def begin(self, frame: Frame) -> None:
        self._faults.set_parameters(frame.time)
        self.model.begin(frame)
        if not abs(self.model.dt - self._dt) < 1e-9:
            self._dt = self.model.dt
            self._set_noise()
        if self._faults.forces:
            offset = self._faults.forced(frame.time, np.zeros(self._last.mean.shape))
            self._by_state[:, setting.FORCED_OFFSET, SLOTS:] = offset
            self._by_state[:, setting.FORCED_FACTOR, SLOTS:] = (
                self._faults.forced(frame.time, np.ones(offset.shape)) - offset
            )

    def _set_noise(self) -> None:
        model, m = self.model, self.model.units.machines
        self._by_state[:, setting.PROCESS_NOISE, SLOTS:] = model.variance()
        self._by_state[:, setting.JUMP_NOISE, SLOTS:] = model.jump_variance
        most, power = _MOST_FLUX * model.units.owned_by(MACHINE_ROLE), _MOST_POWER * m["rating"]
        most[:, DELTA], most[:, OMEGA] = 0.0, power / (2 * m["H"])
        most[:, EQ1], most[:, ED1] = (
            2 * _MOST_FLUX,
            0.0,
        )  # no input drives E'd, and noise there would let δ go
        most[:, EFD], most[:, V_REF] = _MOST_FIELD, _MOST_REFERENCE
        most[:, TURBINE] = most[:, P_REF] = power
        self._by_state[:, setting.MOST_NOISE, SLOTS:] = most**2 * self._dt
        self._by_state[:, setting.MOST_NOISE, RATE:COLOUR] = np.inf

    def step(self, idle: Array) -> bank.Result:
        """Machines that are `idle` are not estimated. The next step overwrites the result."""
        model, chosen = self.model, np.empty(len(idle), bool)
        self.has_started_any = _choose_starts(
            self.samples, self._banks.rows, self._delta_variance, idle, model.gap, chosen
        )
        if self.has_started_any:
            self._start(chosen)
        if self._constants is not (tables := model.units.tables()).constants:
            self._constants, self._by_parameter = tables.constants, self.parameters.of_constants()
        self.setting = self._setting(
            tables, priors.speed_limit(model.units.machines, self._last.mean, model.dt)
        )
        bank.step(self.setting, self._banks, self._tree, self._last, self._scratch)
        return self._last

    def likeliest(self) -> tuple[Array, Array]:
        """A copy of each machine's best hypothesis."""
        return self._banks.tracks[:, 0].copy(), self._banks.rows[:, 0].copy()

    def step_again(
        self, chosen: Array, start: tuple[Array, Array], steps: list[tuple[Setting, Array]]
    ) -> None:
        """Take the `chosen` machines from an earlier `likeliest` through these steps, each with its samples."""
        chosen = chosen & (self.samples["hypotheses"] > 0)
        self._banks.tracks[chosen, 0], self._banks.rows[chosen, 0] = (own[chosen] for own in start)
        hypotheses = chosen.astype(int)
        for then, samples in steps:
            samples["hypotheses"] = hypotheses
            bank.step(then._replace(machines=samples), self._banks, self._tree, self._blank(), self._scratch)
            hypotheses = samples["hypotheses"]
        self.samples["hypotheses"][chosen] = hypotheses[chosen]

    def best(self, k: int) -> Hypothesis:
        """Machine k's likeliest, at the last step."""
        return view(
            self._banks.rows[k, 0],
            SLOTS + int(self.model.units.records["width"][k]),
            int(self.parameters.counts[k]),
        )

    def joint(self, machines: list[int]) -> tuple[Tables, Values, Array, Array, Values]:
        """What `Signals` reads: the learnt parameters, and these machines' covariance of their slots and then θ."""
        units, seeds = self.model.units, self.parameters.seeds()
        count, width, size = len(self.samples), units.width, units.width + self.parameters.most
        covariance, centre = np.zeros((count, size, size)), np.zeros((count, size - width))
        chances = self._banks.tracks["case_is_wrong"][:, 0]
        for k in machines:
            h = self.best(k)
            n, p = len(h.mean) - SLOTS, len(h.theta)
            slopes = np.eye(size, p, -width)
            slopes[:n], centre[k, :p] = h.sensitivity[:, SLOTS:].T, h.centre * chances[k]
            covariance[k] = slopes @ h.theta_covariance @ slopes.T
            covariance[k, :n, :n] += h.covariance[SLOTS:, SLOTS:]
        values = units.values | {
            key: units.values[key] + np.sum(own * centre, axis=1) for key, own in seeds.items()
        }
        seeds = {key: np.hstack([np.zeros((count, width)), own]) for key, own in seeds.items()}
        return units.tables(), values, self._last.mean, covariance, seeds

    @cached_property
    def _delta_variance(self) -> Array:
        """Where each machine's hypotheses have the variance of δ."""
        n = SLOTS + self.model.units.records["width"]
        return 3 * n + (SLOTS + DELTA) * (n + 1)

    def _start(self, chosen: Array) -> None:
        """From this frame, as if at rest: at the first, after a gap, or once the angle is lost."""
        model, values = self.model, self.samples["value"]
        voltage, current, seen = model.starting_phasors(values)
        fresh = model.fresh(voltage, current, seen, chosen, first=not self._started)
        slopes = self.parameters.of_rest(voltage, current)
        last, self._started = np.nan_to_num(self._last.mean[:, DELTA]), True
        fresh.mean[:, DELTA] = last + wrap(fresh.mean[:, DELTA] - last)
        for k in np.flatnonzero(chosen).tolist():
            machine, track = self.samples[k], self._banks.tracks[k, :1]
            width = int(model.units.records["width"][k])
            self._banks.rows[k, 0], track[:], machine["hypotheses"] = 0.0, np.zeros(1, TRACK), 1
            track["since_jump"] = np.inf
            track["usual_current"] = fresh.mean[k, [I_D, I_Q]]
            h = self.best(k)
            variance = np.zeros(len(h.mean))
            variance[RATE:BEND] = (_START_RATE * machine["rating"]) ** 2
            variance[BEND:COLOUR] = (_START_RATE * CONSTANTS.swing_frequency * machine["rating"]) ** 2
            variance[COLOUR:ERROR], variance[SLOTS:] = 1.0, fresh.std[k, :width] ** 2
            h.mean[SLOTS:], h.covariance[:] = fresh.mean[k, :width], np.diag(variance)
            h.prior_std[:] = machine["theta_std"]
            h.theta_covariance[:] = machine["theta_std"] ** 2 * np.eye(len(h.theta))
            h.sensitivity[:, SLOTS:] = slopes[k, : len(h.theta), :width]
