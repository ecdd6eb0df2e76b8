"""Which branches have switched: a multiple-model test (Magill, 1965), with a filter of the loads for each network.

The parity check knows a switching by the direction of its residual, and only roughly by its size. Branches in
parallel or in series share a direction, and so may the loads at their ends. Their exact circuits tell them apart.
"""

from __future__ import annotations

import math
from dataclasses import dataclass

import numpy as np

from cosim.estimation.evidence.balance import Balance
from cosim.estimation.evidence.candidates import GRID_PENALTY, JUMP_CREDIT
from cosim.estimation.evidence.isolation import Suspects
from cosim.estimation.evidence.parity import ParityCheck, Sample
from cosim.estimation.evidence.residual import Residual, is_noise

_SHORTLIST = 6  # branches whose circuits are made, of those that fit a frame best


@dataclass
class _Model:
    balance: Balance
    penalty: float  # minus the log of its prior and its likelihood
    frames: int = 0
    fits: bool = False  # the last frame
    residual: Residual | None = None  # of the last frame


class MultipleModel:
    """A hypothesis is a set of the check's candidates: branches that have switched, and buses whose load has."""

    def __init__(self, check: ParityCheck) -> None:
        self._check, self._candidates = check, check.candidates
        self._before = check.balance.copy()
        self._samples: list[Sample] = []
        self._models: dict[Suspects, _Model] = {}

    @property
    def frames(self) -> int:
        return len(self._samples)

    @property
    def best(self) -> Suspects:
        return self.ranked()[0][1]

    @property
    def fits(self) -> bool:
        """Whether the best hypothesis explains the last frame."""
        return self._models[self.best].fits

    def ranked(self) -> list[tuple[float, Suspects]]:
        """Each with its penalty, from the best. Rounding leaves equal circuits in the case's order."""
        return sorted((round(model.penalty, 4), hypothesis) for hypothesis, model in self._models.items())

    def update(self) -> None:
        """Take in the check's latest frame."""
        check, candidates = self._check, self._candidates
        self._samples.append(check.sample)
        leader = tuple(suspect for suspect in check.isolation.leader if suspect >= candidates.first_bus)
        buses, branches = self._shortlist(check.residual)
        for hypothesis in (*self._models, leader, *((each,) for each in (*buses, *branches))):
            self._follow(hypothesis)
        if len(self.best) > 1 or not self.fits:  # two changes do not add up, so the second is sought afresh
            singles = [each for _, each in self.ranked() if len(each) == 1 and candidates.branches(each)]
            for first in singles[:2]:
                if residual := self._models[first].residual:
                    buses, branches = self._shortlist(residual)
                    for second in {*buses, *branches} - {*first}:
                        self._follow(tuple(sorted((*first, second))))

    def _shortlist(self, residual: Residual) -> tuple[list[int], list[int]]:
        """The bus, and the branches, that would each leave least of this residual."""
        sample, first_bus, first_branch = (
            self._samples[-1],
            self._candidates.first_bus,
            self._candidates.first_branch,
        )
        left = residual.left_by_each(sample.sensors) + sample.penalties[:-1]
        branches = first_branch + np.argsort(left[first_branch:], kind="stable")[:_SHORTLIST]
        bus = first_bus + int(left[first_bus:first_branch].argmin())
        return [bus], branches[np.isfinite(left[branches])].tolist()

    def _start(self, hypothesis: Suspects) -> _Model:
        check, balance = self._check, self._before.copy()
        if branches := self._candidates.branches(hypothesis):
            balance.switch(branches)
        for bus, shunt in check.shunts_if(hypothesis).items():
            check.free_load(balance, bus, shunt)
        return _Model(balance, (GRID_PENALTY - JUMP_CREDIT) * len(hypothesis))

    def _follow(self, hypothesis: Suspects) -> None:
        """Bring its filter up to the last frame."""
        if hypothesis not in self._models:
            self._models[hypothesis] = self._start(hypothesis)
        model = self._models[hypothesis]
        for sample in self._samples[model.frames :]:
            balance = model.balance
            balance.wait(sample.elapsed * bool(model.frames), sample.drift_factor)
            model.frames += 1
            if not (len(balance.circuit.parity) and self._weigh(model, sample)):
                model.penalty, model.fits, model.residual = math.inf, False, None

    def _weigh(self, model: _Model, sample: Sample) -> bool:
        """Returns whether that could be done."""
        balance, sensors = model.balance, sample.sensors
        given = sample.phasors, tuple(sensors), sample.last, sample.noise_factor
        model.residual = residual = Residual(balance, self._candidates, *given)
        if not np.isfinite(residual.value).all():
            return False
        left = residual.without(sensors, residual.value)
        # The generators' voltages are fitted and the loads integrated out, which leaves det(S) / det(noise).
        whitened = residual.whitener @ balance.circuit.parity
        noise = (whitened * residual.variance * sample.noise_factor) @ whitened.conj().T
        model.penalty += float(np.vdot(left, left).real - np.linalg.slogdet(noise)[1])
        model.fits = is_noise(left)
        balance.update(residual.without(sensors, residual.whitener.T).T, left)
        return True
