"""Every machine's bank of filters, as Python sees it: the arrays, the start, and one step."""

from __future__ import annotations

from functools import cache, cached_property

import numpy as np

from cosim.common.types import Array
from cosim.devices.roles import MACHINE as MACHINE_ROLE
from cosim.estimation.base import Setup
from cosim.estimation.faults import ModelFaults
from cosim.estimation.models import priors
from cosim.estimation.models.machine import LOST, MachineBank
from cosim.estimation.models.slots import DELTA, ED1, EFD, EQ1, I_D, I_Q, OMEGA, P_REF, TURBINE, V_REF
from cosim.estimation.models.terminals import VM
from cosim.estimation.robust import bank, setting, stories
from cosim.estimation.robust.branching import BRANCH, N_COURSES
from cosim.estimation.robust.correction import WIDEST_THETA_STD
from cosim.estimation.robust.hypothesis import ACCOUNT, BEND, COLOUR, ERROR, RATE, SLOTS, row_length, view
from cosim.estimation.robust.measurement import rows_length
from cosim.estimation.robust.parameters import Doubted
from cosim.estimation.robust.setting import Constants, Scratch, Setting
from cosim.pmu.channels import wrap
from cosim.pmu.frames import Frame

LEAST_THETA_STD = 0.001  # of a model that is said to be exact, so that data can overrule it
_TRANSFORMER_ANGLE = 0.008  # rad in δ for each unit of accuracy class, which no machine can show
_JAR = 0.25  # of X'd: the doubt in the reactance behind a jump that did not fit the model's
# The most process noise that may be learnt, in √s. Powers are shares of the rating.
_LOOSEST_POWER, _LOOSEST_FLUX, _LOOSEST_FIELD, _LOOSEST_REFERENCE = 0.1, 0.1, 1.0, 0.02
_START_RATE, _START_BEND = 0.3, 2.0  # of the current, in ratings a second and a second squared
CONSTANTS = Constants()
_catalogue = cache(stories.catalogue)


class Filters:
    """`samples` has a record for each machine, to be filled in before each step."""

    def __init__(self, setup: Setup) -> None:
        self.model = model = MachineBank(setup)
        units, count = model.units, len(model.units.indices)
        self._faults = ModelFaults(setup, units.names, units.machines, units.indices, units)
        self._doubted, self._constants = Doubted(units), units.tables().constants[:0]
        self._window = setup.window_length
        self.samples = machines = np.zeros(count, setting.MACHINE)
        machines["parameters"], machines["xq"] = self._doubted.counts, self._doubted.xq
        machines["rating"] = units.machines["rating"]
        machines["usual_voltage"] = np.abs(units.case_terminals[0])
        machines["theta_std"] = np.clip(setup.parameter_std, LEAST_THETA_STD, WIDEST_THETA_STD)
        machines["transformer_std"] = _TRANSFORMER_ANGLE * setup.accuracy_class
        n, p = SLOTS + units.width, self._doubted.most
        self._banks = bank.Banks(
            np.zeros((count, bank.KEPT), ACCOUNT), np.zeros((count, bank.KEPT, row_length(n, p)))
        )
        self._tree = bank.Tree(
            np.zeros(bank.KEPT, ACCOUNT),
            np.zeros((bank.KEPT, N_COURSES, row_length(n, p))),
            np.zeros((bank.KEPT, N_COURSES, rows_length(n, p))),
            np.zeros(rows_length(n, p)),
            np.zeros(len(_catalogue()[0]), BRANCH),
        )
        self._scratch = Scratch(
            np.zeros(units.tables().height * (1 + n + p)),
            np.zeros(units.tables().constants.shape[1]),
            np.zeros((1 + n + p) * n),
            np.zeros((4, 4)),
            np.zeros((2, n * n)),
            np.zeros((8, max(n, p))),
        )
        self._by_state, self._dt = np.zeros((count, setting.N_TRAITS, n)), np.nan
        self._by_state[:, setting.FORCED_FACTOR] = 1
        self._by_state[:, setting.JOLT, SLOTS:] = model.priors.start_std**2
        self._by_state[model.priors.one_axis, setting.JOLT, SLOTS + ED1] = 0
        jar = _JAR * units.machines["xd1"][:, None]
        self._by_state[:, setting.JAR, [SLOTS + EQ1, SLOTS + ED1]] = jar**2
        self._unknown = np.full(units.names.shape, np.nan)
        self._last, self._started = self._blank(), False

    def _blank(self) -> bank.Result:
        count, unknown = len(self.samples), self._unknown
        return bank.Result(
            unknown.copy(), unknown.copy(), np.zeros((count, 4)), unknown[:, 0].copy(), np.zeros(count, bool)
        )

    def forget(self) -> None:
        """Go back to before the first frame."""
        self.model.known.forget()
        self._last, self._started, self.samples["hypotheses"] = self._blank(), False, 0

    def take(self, samples: Array) -> None:
        """Fill in the samples from a copy."""
        hypotheses = self.samples["hypotheses"].copy()
        self.samples[:] = samples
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
        loosest, power = _LOOSEST_FLUX * model.units.owned_by(MACHINE_ROLE), _LOOSEST_POWER * m["rating"]
        loosest[:, DELTA], loosest[:, OMEGA] = 0.0, power / (2 * m["H"])
        loosest[:, EFD], loosest[:, V_REF] = _LOOSEST_FIELD, _LOOSEST_REFERENCE
        loosest[:, TURBINE] = loosest[:, P_REF] = power
        self._by_state[:, setting.LOOSEST, SLOTS:] = loosest**2 * self._dt
        self._by_state[:, setting.LOOSEST, RATE:COLOUR] = np.inf

    def step(self, idle: Array) -> bank.Result:
        """Machines that are `idle` are not estimated."""
        model, hypotheses = self.model, self.samples["hypotheses"]
        hypotheses[idle] = 0
        is_held = self._banks.rows.take(self._delta_variances) < LOST**2
        if model.gap or not np.logical_and(is_held, hypotheses).all():
            values = self.samples["value"]
            is_usable = np.isfinite(values).all(axis=1) & (np.abs(values[:, VM] - 1) < 0.5)
            if (chosen := (~is_held & is_usable | (hypotheses == 0) | model.gap) & ~idle).any():
                self._start(chosen)
        if self._constants is not (tables := model.units.tables()).constants:
            self._constants, self._by_parameter = tables.constants, self._doubted.of_constants()
        speed_limit = priors.speed_limit(model.units.machines, self._last.mean, model.dt)
        given = tables, model.units.records, self.samples, self._by_state, speed_limit, self._by_parameter
        whole, self._last = Setting(CONSTANTS, *given, *_catalogue(), model.dt, self._window), self._blank()
        bank.step(whole, self._banks, self._tree, self._last, self._scratch)
        return self._last

    @cached_property
    def _delta_variances(self) -> Array:
        """Where each machine's best hypothesis has the variance of δ, among all the banks' numbers."""
        n = SLOTS + self.model.units.records["width"]
        return np.arange(len(n)) * self._banks.rows[0].size + 3 * n + (SLOTS + DELTA) * (n + 1)

    def _start(self, chosen: Array) -> None:
        """From this frame, as if at rest: at the first, after a gap, or once the angle is lost."""
        model, values = self.model, self.samples["value"]
        fresh = model.fresh(values, chosen, first=not self._started)
        slopes = self._doubted.of_rest(*model.starting_phasors(values)[:2])
        last, self._started = np.nan_to_num(self._last.mean[:, DELTA]), True
        fresh.mean[:, DELTA] = last + wrap(fresh.mean[:, DELTA] - last)
        for k in np.flatnonzero(chosen):
            machine, account = self.samples[k], self._banks.accounts[k, :1]
            width = int(model.units.records["width"][k])
            self._banks.rows[k, 0], account[:], machine["hypotheses"] = 0.0, np.zeros(1, ACCOUNT), 1
            account["theta_std"], account["since_jump"] = machine["theta_std"], np.inf
            account["usual_current"] = fresh.mean[k, [I_D, I_Q]]
            h = view(self._banks.rows[k, 0], SLOTS + width, int(machine["parameters"]))
            variance = np.zeros(len(h.mean))
            variance[RATE:BEND] = (_START_RATE * machine["rating"]) ** 2
            variance[BEND:COLOUR] = (_START_BEND * machine["rating"]) ** 2
            variance[COLOUR:ERROR], variance[SLOTS:] = 1.0, fresh.std[k, :width] ** 2
            h.mean[SLOTS:], h.covariance[:] = fresh.mean[k, :width], np.diag(variance)
            h.theta_covariance[:] = machine["theta_std"] ** 2 * np.eye(len(h.theta))
            h.sensitivity[:, SLOTS:] = slopes[k, : len(h.theta), :width]
