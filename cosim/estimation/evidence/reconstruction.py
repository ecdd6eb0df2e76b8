"""What the parity check says of each machine's two phasors: that they are consistent, or what they should be."""

from __future__ import annotations

import cmath
import math
from typing import Any

import numpy as np

from cosim.common.types import Array
from cosim.estimation.evidence.isolation import Suspects
from cosim.estimation.evidence.parity import ParityCheck
from cosim.estimation.evidence.residual import Reconstructed
from cosim.estimation.evidence.sensors import LEAST_ERROR, SIGNIFICANT, Phasors
from cosim.pmu.channels import wrap

SURE = 2.0  # the log odds at which a phasor is taken to be wrong
_POSSIBLE = -5.0  # and those below which it is taken to be right
ODDS_SHARE, MOST_ODDS = 0.5, 15.0  # a machine's filter gives the network's odds only this much weight
_SHARP = 100.0  # the most that a check's variance may be, over the phasor's own, for it to show consistency
# The standard deviations of a magnitude and an angle beyond which a reconstructed phasor is of no use.
_WIDEST_VOLTAGE, _WIDEST_CURRENT = 0.03, (1.0, 0.15)
# A reconstruction's error is part noise, and part the loads' slow drift.
_CORRELATION, _WIDENING = 0.5, 1.2


# A current as the network reconstructs it, and the log odds that it is wrong. With none, `std` is zero.
PSEUDO_MEASUREMENT = np.dtype([("value", float, 2), ("std", float, 2), ("odds", float)])


class Reconstruction:
    """Each is (phasor, 2), or by phasor. `phasors` gets reconstructed voltages in place of wrong or missing ones.

    A current is not replaced, but comes with a pseudo-measurement, since the network
    cannot always tell which of a PMU's currents is wrong.
    """

    def __init__(self, check: ParityCheck | None, phasors: Phasors, voltages: Array, currents: Array) -> None:
        count = len(phasors.values)
        self.flags, self.consistent = phasors.frozen.copy(), np.zeros((count, 2), bool)
        if np.count_nonzero(phasors.is_zero):
            self.flags[np.setdiff1d(phasors.is_zero.nonzero()[0], [*voltages, *currents])] = False
        self.pseudo = np.zeros(count, PSEUDO_MEASUREMENT)
        if check is None or not check.is_evidence:
            return
        self._check, self._phasors, candidates = check, phasors, check.candidates
        self.consistent[:] = (check.power[:count] * check.residual.variance > 1 / _SHARP)[:, None]
        sensors = check.isolation.possible(_POSSIBLE)[: candidates.first_bus].nonzero()[0].tolist()
        if sensors or check.residual.missing:
            self._reconstructions: dict[Suspects, Reconstructed] = {}
            suspect = candidates.touches[sensors + check.residual.missing].any(axis=0)
            suspect[currents] |= candidates.alongside(check.isolation.leader)[currents]
            for phasor in suspect.nonzero()[0].tolist():
                self._judge(phasor, phasor in voltages, phasor in currents)

    def _likeliest(self, phasor: int) -> tuple[float, Suspects]:
        """The log odds that it is wrong, and the suspects if it is."""
        check = self._check
        if phasor in check.residual.missing:
            return math.inf, check.isolation.leader
        own = check.candidates.on(phasor)
        odds, suspects = check.isolation.best(own, among=True)
        return odds - check.isolation.best(own, among=False)[0], suspects

    def _judge(self, phasor: int, is_voltage: bool, is_current: bool) -> None:
        phasors, (odds, suspects) = self._phasors, self._likeliest(phasor)
        if odds < SURE and not is_current or odds == -math.inf:
            self.consistent[phasor] &= odds < _POSSIBLE
            return
        if suspects not in self._reconstructions:
            self._reconstructions[suspects] = self._check.residual.reconstructed(suspects)
        reconstructed, change_variance, variance = (each[phasor] for each in self._reconstructions[suspects])
        scale = np.array([1.0, 1 / max(abs(reconstructed), 1e-6)])
        values, std = (
            np.array([abs(reconstructed), cmath.phase(reconstructed)]),
            math.sqrt(abs(variance) / 2) * scale,
        )
        error = phasors.values[phasor] - values
        error[1] = wrap(error[1])
        significant = np.abs(error) > SIGNIFICANT * math.sqrt(abs(change_variance) / 2) * scale
        self.flags[phasor] |= (
            significant & (np.abs(error) > LEAST_ERROR * abs(reconstructed) * scale) & (odds >= SURE)
        )
        self.consistent[phasor] &= np.isfinite(error) & ~significant
        widest: Any = _WIDEST_CURRENT if is_current else _WIDEST_VOLTAGE
        if not (std < widest).all() or self._check.is_unsettled:
            if odds >= SURE:
                self.flags[phasor] |= significant
                phasors.values[phasor, significant] = np.nan
        elif is_current:
            self.pseudo[phasor] = (
                values,
                _WIDENING * std,
                ODDS_SHARE * min(max(odds, -MOST_ODDS), MOST_ODDS),
            )
        elif is_voltage:
            replaced = significant | np.isnan(error) | (phasors.std[phasor] > SIGNIFICANT * std)
            phasors.values[phasor, replaced], phasors.std[phasor, replaced] = (
                values[replaced],
                _WIDENING * std[replaced],
            )
            phasors.correlation[phasor, replaced], self.consistent[phasor] = _CORRELATION, True
