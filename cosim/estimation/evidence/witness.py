"""The network as a witness: at each frame, whether the phasors fit it, and if not, what explains that."""

from __future__ import annotations

import math
from typing import NamedTuple

import numpy as np

from cosim.common.types import Array
from cosim.estimation.evidence.balance import Balance
from cosim.estimation.evidence.candidates import Candidates
from cosim.estimation.evidence.residual import Residual, Shunt
from cosim.estimation.evidence.sensors import Phasors
from cosim.estimation.evidence.suspects import Inquiry
from cosim.grid.case import Case
from cosim.grid.condition import Condition
from cosim.grid.loads import by_parts
from cosim.pmu.channels import Channels
from cosim.pmu.frames import Frame

# Of each load, in √s, until they prove more restless. The more is allowed, the later a drifting clock shows.
LOAD_DRIFT = 0.01
_FIRST_FRAMES, _FIRST_DOUBT = 5, 9.0  # after a start, when the loads may be far from the case's
_PATIENCE = 0.3  # s of a misfit that nothing explains, after which it starts again, more coarsely
_NOISIER = 10.0  # the growth of the noise's slow power, as it is learnt, after which it starts again
_CALMING = 10.0  # s in which added coarseness and restlessness fade
_USUAL_LEANING = 0.12  # three times the median that chance gives
_MOST_RESTLESS = 1e3
_LOAD_TIME = 0.1  # s that an injection lasts before it is taken for a change of load
# The log odds that name a switching: over the next best account, and over no switching at all.
_LEAD, _PROOF = 10.0, 20.0
_LONGEST_INQUIRY = 0.15  # s, after which the best branch is named whatever its lead, on half the proof


class Switching(NamedTuple):
    branch: int
    closed: bool
    time: float  # of the first frame that showed it
    rival: int | None  # another branch that fits nearly as well


class LoadChange(NamedTuple):
    bus: int
    admittance: complex
    time: float


def _ratio(new: Array, old: Array) -> Array:
    return (new + 1e-6) / (old + 1e-6)


class Witness:
    """`firsts` has a channel of each phasor, and `window` is the PMUs' in seconds.

    After `hear`: `fits` says whether the frame was explained, and `is_unsettled` whether that took a change in
    the grid. `power` is, by candidate, one over the variance with which its size would be measured.
    """

    def __init__(self, case: Case, firsts: Channels, window: float, load_drift: float = LOAD_DRIFT) -> None:
        self.balance, self.candidates = Balance(case, firsts, load_drift), Candidates(case, firsts)
        self.inquiry, self.shunts = Inquiry(), dict[int, Shunt]()
        self.fits = self.is_unsettled = False
        self._announced, self._window = Condition.initial(case), window
        self._mended = np.where(self.candidates.is_voltage, case.initial.voltage[firsts.device], 0j)
        # The last frame; the last that fitted; and the first of the present switching, and of the grid's change.
        self._time = self._fitted = self._switched = self._unsettled = math.nan
        self._coarseness, self._restlessness, self._frames, self._quietest = 1.0, 1.0, 0, math.inf

    def _start_again(self) -> None:
        self.balance.forget()
        self.inquiry, self._fitted, self._frames = Inquiry(), self._time, 0

    def _heed_the_noise(self, phasors: Phasors) -> None:
        """Colour takes half a second to learn. Whom it suspected meanwhile, it would go on suspecting."""
        colour = phasors.correlation[:, 1]
        powers = np.sort(phasors.std[:, 1] ** 2 * (1 + colour) / (1 - colour))
        if (power := powers[len(powers) // 2]) > _NOISIER * self._quietest:
            self._start_again()
            self._quietest = power
        self._quietest = min(self._quietest, power)

    def _follow(self, frame: Frame) -> None:
        """The clock, and announced switchings and loads. An announced fault is found like any other."""
        elapsed = 0.0 if math.isnan(self._time) else frame.time - self._time
        self._time, self._frames = frame.time, self._frames + 1
        fading = math.exp(-elapsed / _CALMING)
        self._coarseness, self._restlessness = self._coarseness**fading, self._restlessness**fading
        self.balance.wait(elapsed, self._restlessness)
        if frame.changes:
            was, now, circuit = self._announced, frame.changes[-1].condition, self.balance.circuit
            self._announced = now
            if (switched := was.closed != now.closed).any() or (was.load != now.load).any():
                load = by_parts(
                    circuit.load,
                    _ratio(now.load.real, was.load.real) + 1j * _ratio(now.load.imag, was.load.imag),
                )
                self.balance.connect(np.where(switched, now.closed, circuit.closed), load)

    def hear(self, frame: Frame, phasors: Phasors) -> None:
        self._follow(frame)
        if self._frames % 5 == 1:
            self._heed_the_noise(phasors)
        candidates, was, self.fits = self.candidates, self.inquiry.leader, False
        if not len(self.balance.circuit.parity):
            return
        self.residual = Residual(self.balance, candidates, phasors, was, self._mended, self._coarseness)
        evidence = self.residual.evidence(_FIRST_DOUBT if self._frames <= _FIRST_FRAMES else 1.0)
        if np.isfinite(evidence.residual).all():
            left, _, self.power, _ = self.inquiry.hear(evidence, candidates.costs(phasors, was), self._held())
            self.fits = bool(np.vdot(left, left).real < len(left) + 5 * math.sqrt(len(left)) + 10)
        suspects = self.inquiry.leader
        self.is_unsettled = len(candidates.sensors(suspects)) < len(suspects)
        self.shunts = self.residual.shunts(suspects) if self.fits else {}
        if self.fits or math.isnan(self._fitted):
            self._fitted = frame.time
        if not (candidates.branches(was) and candidates.branches(suspects)):
            self._switched = frame.time
        if len(candidates.sensors(was)) == len(was) or any(shunt.is_fault for shunt in self.shunts.values()):
            self._unsettled = frame.time
        if not self.fits:
            return
        if suspects or self.residual.missing:
            mending = self.residual.mended(suspects)
            self._mended = np.where(mending.change_variance < 1, mending.phasors, self._mended)
        else:
            self._mended = self.residual.measured
        if suspects == was and not self.is_unsettled:
            self._learn()
        elif not (self.is_unsettled or candidates.sensors(was) or phasors.jumped.any()):
            self.balance.unlearn(self._restlessness)

    def _held(self) -> list[int]:
        """Nothing is learnt from a suspect PMU, or the loads would come to bear out whichever suspect led first."""
        suspects = self.inquiry.leader
        return self.candidates.alongside(suspects).nonzero()[0].tolist() if suspects else []

    def _learn(self) -> None:
        suspects, residual, held = self.inquiry.leader, self.residual, self._held()
        self.balance.update(
            residual.without(held, residual.whitener.T).T, residual.without(held, residual.value)
        )
        if self.balance.loads.size and self._frames % 5 == 0:
            self._heed_the_loads(self.inquiry.leaning(suspects) * self.power)

    def _heed_the_loads(self, leaning: Array) -> None:
        """If most loads keep leaning one way, and no sensor much further, they drift faster than was thought."""
        first = self.candidates.first_bus
        loads = np.sort(leaning[first + self.balance.loads])
        if loads[-1] > 0.7 * leaning[:first].max():
            self._stir(min(max(loads[len(loads) // 2] / _USUAL_LEANING, 1.0), 4.0) ** 0.3)

    def _stir(self, factor: float) -> None:
        self._restlessness = min(factor * self._restlessness, _MOST_RESTLESS)

    def conclude(self) -> list[Switching | LoadChange]:
        """Once the frame's testimony has been taken: make any lasting change of the grid part of the circuit."""
        lasted = self._time - self._unsettled - self._window
        if self._time - self._fitted > _PATIENCE + self._window:
            self._start_again()
            self._coarseness = min(4 * self._coarseness, 1e6)
        elif self.fits and lasted > 0 and (branches := self.candidates.branches(self.inquiry.leader)):
            return [*self._name(branches[0], is_due=lasted > _LONGEST_INQUIRY)]
        elif lasted > _LOAD_TIME and self.shunts and self.balance.loads.size:
            self._stir(2.0)
            return [self._take_for_a_load(bus, shunt) for bus, shunt in self.shunts.items()]
        return []

    def _name(self, branch: int, is_due: bool) -> list[Switching]:
        candidates, inquiry = self.candidates, self.inquiry
        first, numbers = candidates.first_branch, np.arange(candidates.count)
        next_best, rivals = inquiry.best(numbers == first + branch, among=False)
        none = inquiry.best(numbers >= first, among=False)[0]
        if not (-none > _PROOF / 2 if is_due else -none > _PROOF and -next_best > _LEAD):
            return []
        others = set(candidates.branches(rivals)) - set(candidates.branches(inquiry.leader))
        closed = self.balance.circuit.closed.copy()
        closed[branch] = not closed[branch]
        self.balance.connect(closed)
        inquiry.dismiss(first + branch)
        self._unsettled = self._time - self._window
        rival = min(others) if others and -next_best < _LEAD else None
        return [Switching(branch, bool(closed[branch]), self._switched, rival)]

    def _take_for_a_load(self, bus: int, shunt: Shunt) -> LoadChange:
        first = self.candidates.first_bus
        self.balance.doubt_load(
            self.residual.likest(first + bus, first + self.balance.loads), 2 * abs(shunt.admittance)
        )
        self.inquiry.dismiss(first + bus)
        return LoadChange(bus, shunt.admittance, self._unsettled)
