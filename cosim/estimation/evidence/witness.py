"""The network as a witness: at each frame, whether the phasors fit it, and if not, what explains that."""

from __future__ import annotations

import math
from typing import NamedTuple

import numpy as np

from cosim.common.types import Array
from cosim.estimation.evidence.balance import Balance
from cosim.estimation.evidence.candidates import Candidates
from cosim.estimation.evidence.residual import Residual, Shunt, is_noise
from cosim.estimation.evidence.sensors import Phasors
from cosim.estimation.evidence.suspects import Inquiry, Suspects
from cosim.grid.equipment.case import Case
from cosim.grid.events.condition import Condition
from cosim.grid.network.loads import by_parts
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
LOAD_TIME = 0.1  # s that an injection lasts before it is taken for a change of load
# The log odds that name a switching: over the next best account, and over no switching at all.
LEAD, _PROOF = 10.0, 20.0
_LONGEST_INQUIRY = 0.15  # s, after which the best branch is named whatever its lead, on half the proof


class Sample(NamedTuple):
    """A frame as the witness heard it, for other filters of the same grid."""

    phasors: Phasors
    sensors: list[int]  # the suspect ones
    costs: Array  # of each candidate's beginning now
    last: Array  # the mended phasors of the frame before
    elapsed: float  # s since that frame
    coarseness: float  # multiplies the variance of the noise
    restlessness: float  # and of the loads' drift


def is_decided(lead: float, proof: float, lasted: float) -> bool:
    """Whether to accept a switching that has these log odds after so many seconds."""
    return proof > _PROOF / 2 if lasted > _LONGEST_INQUIRY else proof > _PROOF and lead > LEAD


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
        self._case, self._announced, self._window = case, Condition.initial(case), window
        self._mended = np.where(self.candidates.is_voltage, case.initial.voltage[firsts.device], 0j)
        # The last frame, the last that fitted, and the first of the grid's present change.
        self._time = self._fitted = self._unsettled = math.nan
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

    def _follow(self, frame: Frame) -> float:
        """The clock, and what is announced, but for faults. Returns the seconds since the last frame."""
        elapsed = 0.0 if math.isnan(self._time) else frame.time - self._time
        self._time, self._frames = frame.time, self._frames + 1
        fading = math.exp(-elapsed / _CALMING)
        self._coarseness, self._restlessness = self._coarseness**fading, self._restlessness**fading
        self.balance.wait(elapsed, self._restlessness)
        if frame.changes:
            was, now, circuit = self._announced, frame.changes[-1].condition, self.balance.circuit
            self._announced = now
            if not now.same_branches(was) or (was.load != now.load).any():
                self.balance.network = now.tapped(self._case)
                load = by_parts(
                    circuit.load,
                    _ratio(now.load.real, was.load.real) + 1j * _ratio(now.load.imag, was.load.imag),
                )
                self.balance.connect(np.where(was.closed != now.closed, now.closed, circuit.closed), load)
        return elapsed

    def skip(self, frame: Frame) -> None:
        """In place of `hear`, for a frame whose phasors need no explaining."""
        self._follow(frame)
        self.dismiss_changes()
        self._fitted, self.fits, self.is_unsettled, self.shunts = frame.time, False, False, {}

    def hear(self, frame: Frame, phasors: Phasors) -> None:
        elapsed = self._follow(frame)
        if self._frames % 5 == 1:
            self._heed_the_noise(phasors)
        candidates, was, self.fits = self.candidates, self.inquiry.leader, False
        if not len(self.balance.circuit.parity):
            return
        self.residual = Residual(self.balance, candidates, phasors, was, self._mended, self._coarseness)
        evidence = self.residual.evidence(_FIRST_DOUBT if self._frames <= _FIRST_FRAMES else 1.0)
        if np.isfinite(evidence.residual).all():
            costs = candidates.costs(phasors, was)
            left, _, self.power, _ = self.inquiry.hear(evidence, costs, self._held())
            self.fits, sensors = is_noise(left), candidates.sensors(self.inquiry.leader)
            coarseness = self._coarseness * self.residual.slack
            self.sample = Sample(
                phasors, sensors, costs, self._mended, elapsed, coarseness, self._restlessness
            )
        suspects = self.inquiry.leader
        self.is_unsettled = len(candidates.sensors(suspects)) < len(suspects)
        self.shunts = self.residual.shunts(suspects) if self.fits else {}
        if self.fits or math.isnan(self._fitted):
            self._fitted = frame.time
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

    def conclude(self) -> None:
        """Once the frame's testimony has been taken: make any lasting change of the grid part of the circuit.

        Any circuit that fits will do for checking sensors. `topology.py` must name the right one, and decides itself.
        """
        lasted, first = self._time - self._unsettled - self._window, self.candidates.first_branch
        if self.is_lost:
            self.start_coarser()
        elif self.fits and lasted > 0 and (branches := self.candidates.branches(self.inquiry.leader)):
            numbers = np.arange(self.candidates.count)
            lead, proof = (
                self.odds_on(marked) for marked in (numbers == first + branches[0], numbers >= first)
            )
            if is_decided(lead, proof, lasted):
                self.balance.switch(branches[:1])
                self.inquiry.dismiss(first + branches[0])
                self._unsettled = self._time - self._window
        elif lasted > LOAD_TIME and self.shunts and self.balance.loads.size:
            self.take_for_loads(self.shunts)

    @property
    def is_lost(self) -> bool:
        return self._time - self._fitted > _PATIENCE + self._window

    def start_coarser(self) -> None:
        self._start_again()
        self._coarseness = min(4 * self._coarseness, 1e6)

    def odds_on(self, marked: Array) -> float:
        """The log odds of the leader over the best set that has none of the marked candidates."""
        return -self.inquiry.best(marked, among=False)[0]

    def shunts_if(self, changes: Suspects) -> dict[int, Shunt]:
        """If these changes of the grid, and the suspect sensors, are what is wrong."""
        return self.residual.shunts((*self.candidates.sensors(self.inquiry.leader), *changes))

    def free_load(self, balance: Balance, bus: int, shunt: Shunt) -> None:
        """Let the load that looks most like this shunt change by as much."""
        if balance.loads.size:
            first = self.candidates.first_bus
            balance.doubt_load(
                self.residual.likest(first + bus, first + balance.loads), 2 * abs(shunt.admittance)
            )

    def take_for_loads(self, shunts: dict[int, Shunt]) -> None:
        self._stir(2.0)
        for bus, shunt in shunts.items():
            self.free_load(self.balance, bus, shunt)
            self.inquiry.dismiss(self.candidates.first_bus + bus)

    def dismiss_changes(self) -> None:
        """Those of the grid that it suspects."""
        for suspect in self.inquiry.leader:
            if suspect >= self.candidates.first_bus:
                self.inquiry.dismiss(suspect)
