"""The parity check: at each frame, whether the phasors fit the network, and if not, what explains that."""

from __future__ import annotations

import math
from typing import NamedTuple

import numpy as np

from cosim.common.types import Array
from cosim.estimation.evidence.balance import EACH_DROP, EACH_GAIN, Balance
from cosim.estimation.evidence.candidates import Candidates
from cosim.estimation.evidence.coincidence import Coincidence
from cosim.estimation.evidence.isolation import MOST, Isolation, Suspects
from cosim.estimation.evidence.residual import Residual, Shunt, is_noise
from cosim.estimation.evidence.sensors import Phasors
from cosim.grid.equipment.case import Case
from cosim.grid.events.condition import Condition
from cosim.grid.network.loads import are_impedances, by_parts
from cosim.pmu.channels import Channels
from cosim.pmu.frames import Frame

# Of each load, in √s, until they prove to drift more. The more is allowed, the later a drifting clock shows.
LOAD_DRIFT = 0.01
_FIRST_FRAMES, _FIRST_FACTOR = 5, 9.0  # after a start, when the loads may be far from the case's
_PATIENCE = 0.3  # s of a misfit that nothing explains, after which it starts again, with more noise
_NOISIER = 10.0  # the growth of the noise's slow power, as it is learnt, after which it starts again
_CALMING = 10.0  # s in which added noise fades, and for which it gives no evidence once it was lost
_USUAL_POWER = 0.12  # three times the median that chance gives
_MOST_DRIFT_FACTOR = 1e3
LOAD_TIME = 0.1  # s that an injection lasts before it is taken for a change of load
# The log odds that name a switching, over the next best hypothesis. Over no switching it needs twice as much.
LEAD = 10.0
_LONGEST_TEST = 0.15  # s, after which the best branch is named whatever its lead, on half the proof


class Sample(NamedTuple):
    """A frame as the check took it, for other filters of the same grid."""

    phasors: Phasors
    sensors: list[int]  # the suspect ones
    penalties: Array  # of each candidate's beginning now
    last: Array  # the reconstructed phasors of the frame before
    elapsed: float  # s since that frame
    noise_factor: float  # multiplies the variance of the noise
    drift_factor: float  # and of the loads' drift


def is_decided(lead: float, proof: float, lasted: float) -> bool:
    """Whether to accept a switching that has these log odds after so many seconds."""
    return proof > LEAD if lasted > _LONGEST_TEST else proof > 2 * LEAD and lead > LEAD


def _ratio(new: Array, old: Array) -> Array:
    return (new + 1e-6) / (old + 1e-6)


class ParityCheck:
    """`firsts` has a channel of each phasor, and `window` is the PMUs' in seconds.

    After `update`: `fits` says whether the frame was explained, and `is_unsettled` whether that took a change in
    the grid. `power` is, by candidate, one over the variance with which its size would be measured.
    """

    def __init__(
        self,
        case: Case,
        firsts: Channels,
        window: float,
        load_drift: float = LOAD_DRIFT,
        finds_wrong_lines: bool = False,
    ) -> None:
        self.balance, self.candidates = (
            Balance(case, firsts, load_drift, EACH_DROP if finds_wrong_lines else EACH_GAIN),
            Candidates(case, firsts),
        )
        self.isolation, self.shunts = Isolation(), dict[int, Shunt]()
        self.fits = self.is_unsettled = False
        # Each PMU gives about one relation with the others, and k suspects are unique only among over 2k relations.
        self._nameable = min(MOST - 1, max((len(np.unique(firsts.device)) - 1) // 2, 1))
        self._case, self._announced, self._window = case, Condition.initial(case), window
        self._reconstructed = np.where(self.candidates.is_voltage, case.initial.voltage[firsts.device], 0j)
        # The last frame, the last that fitted, and the first of the grid's present change.
        self._time = self._fitted = self._unsettled = math.nan
        self.wrong_lines: dict[int, float] = {}  # by branch: when it was first found
        self._earlier: list[int] = []  # the sensors that were suspect before the grid's last event
        self._coincidence = Coincidence(self.candidates, LOAD_TIME + window)
        self._lost_at = self._jumped_at = self._event_at = -math.inf
        self._finds_wrong_lines, self._is_switching = finds_wrong_lines, True
        self._noise_factor, self._drift_factor, self._frames, self._quietest = 1.0, 1.0, 0, math.inf

    def _start_again(self) -> None:
        self.balance.forget()
        self.isolation, self._fitted, self._frames = Isolation(), self._time, 0

    def _follow_the_noise(self, phasors: Phasors) -> None:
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
        self._noise_factor, self._drift_factor = self._noise_factor**fading, self._drift_factor**fading
        self.balance.wait(elapsed, self._drift_factor)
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
        """In place of `update`, for a frame whose phasors need no explaining."""
        self._follow(frame)
        self.dismiss_changes()
        self._fitted, self.fits, self.is_unsettled, self.shunts = frame.time, False, False, {}

    def update(self, frame: Frame, phasors: Phasors) -> None:
        elapsed = self._follow(frame)
        if self._frames % 5 == 1:
            self._follow_the_noise(phasors)
        candidates, was, self.fits = self.candidates, self.isolation.leader, False
        if not len(self.balance.circuit.parity):
            return
        self.residual = Residual(
            self.balance, candidates, phasors, was, self._reconstructed, self._noise_factor
        )
        if self._finds_wrong_lines:
            if self._frames == 1 and self._opens_a_line():
                self._event_at = frame.time
                return
            self._follow_the_jumps(phasors)
        # A wrong line was so all along. It takes over from a sensor only if the grid has just changed.
        lines_may_be_wrong = not self._is_switching and (self._is_new or not candidates.sensors(was))
        evidence = self.residual.evidence(
            _FIRST_FACTOR if self._frames <= _FIRST_FRAMES else 1.0, lines_may_be_wrong
        )
        if math.isfinite(self.residual.slack):
            penalties = candidates.penalties(phasors, was)
            if lines_may_be_wrong:
                penalties = candidates.with_wrong_lines(penalties, self._is_new)
            left, _, self.power, _ = self.isolation.update(evidence, penalties, self._held())
            self.fits, sensors = is_noise(left), candidates.sensors(self.isolation.leader)
            noise_factor = self._noise_factor * self.residual.slack
            self.sample = Sample(
                phasors, sensors, penalties, self._reconstructed, elapsed, noise_factor, self._drift_factor
            )
        suspects = self.isolation.leader
        self.is_unsettled = len(sensors := candidates.sensors(suspects)) < len(suspects)
        if self._finds_wrong_lines:
            self._coincidence.follow(frame.time, phasors, sensors, self._earlier, self._is_new)
        self.shunts = self.residual.shunts(suspects) if self.fits and self.is_unsettled else {}
        if self.fits or math.isnan(self._fitted):
            self._fitted = frame.time
        if len(candidates.sensors(was)) == len(was) or any(shunt.is_fault for shunt in self.shunts.values()):
            self._unsettled = frame.time
        if not self.fits:
            return
        if suspects or self.residual.missing:
            found = self.residual.reconstructed(suspects)
            self._reconstructed = np.where(found.change_variance < 1, found.phasors, self._reconstructed)
        else:
            self._reconstructed = self.residual.measured
        if suspects == was and not self.is_unsettled:
            self._learn()
        elif not (self.is_unsettled or candidates.sensors(was) or phasors.jumped.any()):
            self.balance.unlearn(self._drift_factor)

    @property
    def _is_new(self) -> bool:
        """Whether the grid has only just started or jumped. That is when a wrong line shows."""
        return self._time - self._event_at < 2 * _PATIENCE + self._window

    def _follow_the_jumps(self, phasors: Phasors) -> None:
        """A switching makes phasors jump. With no jump, a line that explains the residual is wrong in the case."""
        sensors, was_switching = self.candidates.sensors(self.isolation.leader), self._is_switching
        if phasors.grid_jumped or self._frames == 1:
            self._earlier, self._event_at = self._earlier if self._is_new else sensors, self._time
        if np.count_nonzero(phasors.jumped) > 1:
            self._jumped_at = self._time
        self._is_switching = self._time - self._jumped_at < _PATIENCE + self._window
        if was_switching and not self._is_switching and self._is_new:
            for sensor in {*sensors} - {*self._earlier}:  # it was found while no such line could be
                self.isolation.dismiss(sensor)

    def _opens_a_line(self) -> bool:
        """At a start, before the loads can cover for it: whether one switched line explains most of the residual."""
        residual, first = self.residual, self.candidates.first_branch
        total, left = (
            np.sum(np.abs(residual.without([], residual.value)) ** 2),
            residual.left_by_each([])[first:],
        )
        branch = int((left + self.candidates.lines).argmin())
        if is_open := bool(
            total - left[branch] > max(2 * LEAD, left[branch]) and branch not in self.wrong_lines
        ):
            self.wrong_lines[branch] = self._time
            self.balance.switch([branch])
        return is_open

    def _held(self) -> list[int]:
        """Nothing is learnt from a suspect PMU, or the loads would come to bear out whichever suspect led first."""
        suspects = self.isolation.leader
        return self.candidates.alongside(suspects).nonzero()[0].tolist() if suspects else []

    def _learn(self) -> None:
        suspects, residual, held = self.isolation.leader, self.residual, self._held()
        self.balance.update(
            residual.without(held, residual.whitener.T).T, residual.without(held, residual.value)
        )
        if self.balance.loads.size and self._frames % 5 == 0:
            self._follow_the_loads(self.isolation.usual_power(suspects) * self.power)

    def _follow_the_loads(self, usual_power: Array) -> None:
        """If most loads keep leaning one way, and no sensor much further, they drift faster than was thought."""
        first = self.candidates.first_bus
        loads = np.sort(usual_power[first + self.balance.loads])
        if loads[-1] > 0.7 * usual_power[:first].max():
            self._raise_drift(min(max(loads[len(loads) // 2] / _USUAL_POWER, 1.0), 4.0) ** 0.3)

    def _raise_drift(self, factor: float) -> None:
        self._drift_factor = min(factor * self._drift_factor, _MOST_DRIFT_FACTOR)

    def adopt_changes(self) -> None:
        """Once the frame's reconstruction has been taken: make any lasting change of the grid part of the circuit.

        Any circuit that fits will do for checking sensors. `topology.py` must name the right one, and decides itself.
        """
        lasted, first = self._time - self._unsettled - self._window, self.candidates.first_branch
        if self.is_lost:
            self.start_noisier()
        elif not self._is_switching and self.candidates.branches(self.isolation.leader):
            if lasted > LOAD_TIME:
                self._distrust_the_network(self.isolation.leader)
        elif (since := self._coincidence.since) and self._time - since > _PATIENCE and not self._is_new:
            self._distrust_the_network(
                self.isolation.best(np.arange(self.candidates.count) >= first, among=True)[1]
            )
        elif self.fits and lasted > 0 and (branches := self.candidates.branches(self.isolation.leader)):
            numbers = np.arange(self.candidates.count)
            lead, proof = (
                self.odds_on(marked) for marked in (numbers == first + branches[0], numbers >= first)
            )
            if is_decided(lead, proof, lasted):
                self.balance.switch(branches[:1])
                self.isolation.dismiss(first + branches[0])
                self._unsettled = self._time - self._window
        elif lasted > LOAD_TIME and self.shunts and self.balance.loads.size:
            if len(self.isolation.leader) > self._nameable and self.candidates.sensors(self.isolation.leader):
                self._lost_at = self._time
            self.take_for_loads(self.shunts)

    def _distrust_the_network(self, suspects: Suspects) -> None:
        """A suspect line is more likely the loads' drift in a calm grid, or any load that is no impedance."""
        if self._time - self._event_at < _CALMING and are_impedances(self._case.loads):
            for branch in self.candidates.branches(suspects)[:1]:
                self.wrong_lines.setdefault(branch, self._time)
        self._start_again()
        self._lost_at = self._time

    @property
    def is_lost(self) -> bool:
        return self._time - self._fitted > _PATIENCE + self._window

    @property
    def is_evidence(self) -> bool:
        """Not if more may be wrong than it can name, or the network may be, nor soon after learning from such data."""
        is_named = self.fits and len(self.isolation.leader) <= self._nameable
        return is_named and self._coincidence.since is None and self._time - self._lost_at > _CALMING

    def start_noisier(self) -> None:
        self._start_again()
        self._lost_at = self._time
        self._noise_factor = min(4 * self._noise_factor, 1e6)

    def odds_on(self, marked: Array) -> float:
        """The log odds of the leader over the best set that has none of the marked candidates."""
        return -self.isolation.best(marked, among=False)[0]

    def shunts_if(self, changes: Suspects) -> dict[int, Shunt]:
        """If these changes of the grid, and the suspect sensors, are what is wrong."""
        return self.residual.shunts((*self.candidates.sensors(self.isolation.leader), *changes))

    def free_load(self, balance: Balance, bus: int, shunt: Shunt) -> None:
        """Let the load that looks most like this shunt change by as much."""
        if balance.loads.size:
            first = self.candidates.first_bus
            balance.widen_load(
                self.residual.likest(first + bus, first + balance.loads), 2 * abs(shunt.admittance)
            )

    def take_for_loads(self, shunts: dict[int, Shunt]) -> None:
        self._raise_drift(2.0)
        for bus, shunt in shunts.items():
            self.free_load(self.balance, bus, shunt)
            self.isolation.dismiss(self.candidates.first_bus + bus)

    def dismiss_changes(self) -> None:
        """Those of the grid that it suspects."""
        for suspect in self.isolation.leader:
            if suspect >= self.candidates.first_bus:
                self.isolation.dismiss(suspect)
