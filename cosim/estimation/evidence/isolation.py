"""Which few candidates explain a residual: a cumulative sum of each one's log likelihood ratio (Page, 1954).

A candidate is a direction in the residual, with a complex size that is free in each frame or else is near 1.
"""

from __future__ import annotations

import math
from collections.abc import Iterator
from functools import reduce
from typing import NamedTuple

import numpy as np

from cosim.common.compile import compiled, inlined
from cosim.common.loops import squared
from cosim.common.types import Array

MOST = 4  # suspects at once
END_PENALTY = 3.0
_FAINTEST = 4.0  # the power of the smallest free size that is looked for, over that of the noise
_LEARNING, _NEW_SIZE = 0.1, 16.0  # a usual size moves by this share of a change, or all of one of this power
_STALE = 4.0  # the log likelihood ratio that an unlearnt error of the loads may show in every frame
_VAGUE = 10.0  # a size with a larger variance is just that: large
_UNSEEN = 1e-8  # of a direction's power; with less left, others have explained all that it could

Suspects = tuple[int, ...]


class Evidence(NamedTuple):
    """One frame's, whitened. The other two are by candidate."""

    residual: Array
    directions: Array  # (candidate, relation)
    size_variance: Array  # of a size that is near 1, and otherwise zero
    is_turn: Array  # whether 1 - size must lie on the unit circle


class Weighed(NamedTuple):
    """The evidence that some suspects leave."""

    residual: Array
    directions: Array
    power: Array  # of each direction
    likelihood: Array  # with each candidate added to the suspects, and last with none


@inlined
def _ratio(power: float, size: complex, usual: complex, size_variance: float) -> float:
    """The log likelihood ratio of a candidate whose best size is `size`.

    A size is as likely to be what it usually has been, which shows up a slow drift, as to be drawn afresh.
    """
    explained = power * squared(size)
    if size_variance > _VAGUE:
        return explained - explained / (1 + size_variance * power) - math.log1p(size_variance * power)
    spread = size_variance * power if size_variance else max(explained, _FAINTEST)
    off = power * squared(size - 1) if size_variance else explained
    first, second = -off / (1 + spread) - math.log1p(spread), -power * squared(size - usual)
    if size_variance and power * squared(usual) < _FAINTEST:
        return explained + first
    return explained + max(first, second) + math.log((1 + math.exp(-abs(first - second))) / 2)


@compiled
def _weigh_candidates(evidence: Evidence, usual: Array, least: Array, so_far: float, out: Weighed) -> None:
    """`so_far` is the likelihood of the suspects alone. It moves the `usual` sizes on."""
    out.likelihood[:] = so_far
    for k in range(len(usual)):
        power, match = 0.0, 0j
        for row in range(np.uint64(len(out.residual))):
            part = out.directions[k, row]
            power += squared(part)
            match += part.conjugate() * out.residual[row]
        out.power[k] = power + _UNSEEN * least[k] + 1e-12
        if out.power[k] > 2 * power:
            out.likelihood[k] -= END_PENALTY
            continue
        size = match / power
        out.likelihood[k] += _ratio(power, size, usual[k], evidence.size_variance[k])
        if evidence.is_turn[k]:
            out.likelihood[k] -= power * (math.sqrt(squared(1 - size)) - 1) ** 2 - 0.5
        change = size - usual[k]
        usual[k] = size if power * squared(change) > _NEW_SIZE else usual[k] + _LEARNING * change


class Isolation:
    """It keeps the log odds of the `leader`, and of every set that is one candidate more, fewer or different."""

    def __init__(self) -> None:
        self.leader: Suspects = ()
        self._scores: dict[Suspects, Array] = {}
        self._usual: dict[Suspects, Array] = {}

    def _weigh(self, suspects: Suspects, evidence: Evidence, known: dict[Suspects, Weighed]) -> Weighed:
        if suspects not in known:
            residual, directions, so_far, count = (
                evidence.residual,
                evidence.directions,
                0.0,
                len(evidence.is_turn),
            )
            if suspects:
                before, last = self._weigh(suspects[:-1], evidence, known), suspects[-1]
                unit = before.directions[last] / math.sqrt(before.power[last])
                residual = before.residual - unit * np.vdot(unit, before.residual)
                directions = before.directions - np.outer(before.directions @ unit.conj(), unit)
                so_far = before.likelihood[last]
            known[suspects] = Weighed(residual, directions, np.zeros(count), np.empty(count + 1))
            if suspects not in self._usual:
                self._usual[suspects] = np.zeros(count, complex)
            _weigh_candidates(evidence, self._usual[suspects], known[()].power, so_far, known[suspects])
        return known[suspects]

    def _neighbours(self, penalties: Array, most: int) -> Iterator[tuple[Suspects, Array]]:
        """The sets to which a candidate may be added, and minus the penalty for getting to each from the leader."""
        entry = -penalties
        for suspect in self.leader:
            entry[suspect] = -np.inf
        yield self.leader, entry if len(self.leader) < most else np.where(penalties, -np.inf, 0.0)
        for suspect in self.leader:
            exchange = entry - END_PENALTY
            exchange[suspect] = 0.0
            yield tuple(other for other in self.leader if other != suspect), exchange

    def _discount(self, weighed: Weighed, unlearnt: Array) -> None:
        """Where the loads are not being learnt, their error is the same in every frame, and must not add up."""
        basis = np.linalg.qr(unlearnt.T)[0]
        share = (np.abs(weighed.directions @ basis.conj()) ** 2).sum(axis=1) / weighed.power
        weighed.likelihood[:-1] -= _STALE * share

    def update(self, evidence: Evidence, penalties: Array, held: list[int]) -> Weighed:
        """Returns what the leader leaves.

        `penalties` are those of each candidate's beginning now, and a last of zero. Nothing is being learnt along the
        directions of the `held` candidates.
        """
        known: dict[Suspects, Weighed] = {}
        priors, paid = dict(self._scores), 0.0
        if held:
            self._discount(self._weigh(self.leader, evidence, known), evidence.directions[held])
        for _ in range(MOST):
            scores = {}
            for base, entry in self._neighbours(penalties, min(MOST, (len(evidence.residual) + 1) // 2)):
                priors[base] = np.maximum(priors.get(base, -np.inf), entry + paid if paid else entry)
                scores[base] = priors[base] + self._weigh(base, evidence, known).likelihood
            if len(scores) > 1:
                base = max(scores, key=lambda base: scores[base].max())
            added, was = int(scores[base].argmax()), self.leader
            self.leader, paid = self.with_added(base, added, len(penalties) - 1), priors[base].item(added)
            if self.leader == was:
                break
        top = scores[base].item(added)
        self._scores = {each: score - top if top else score for each, score in scores.items()}
        self._usual = {each: self._usual[each] for each in known}
        return self._weigh(self.leader, evidence, known)

    @staticmethod
    def with_added(base: Suspects, added: int, candidates: int) -> Suspects:
        return base if added == candidates else tuple(sorted((*base, added)))

    def best(self, marked: Array, among: bool) -> tuple[float, Suspects]:
        """The likeliest set that has, or else has not, one of the marked candidates `among` it, and its log odds."""
        found: tuple[float, Suspects] = (-np.inf, ())
        for base, score in self._scores.items():
            fitting = np.where((np.append(marked, False) | marked[list(base)].any()) == among, score, -np.inf)
            found = max(
                found, (float(fitting.max()), self.with_added(base, int(fitting.argmax()), len(marked)))
            )
        return found

    def possible(self, odds: float) -> Array:
        """Marks the candidates that are in a set with better log odds than these."""
        return reduce(np.fmax, self._scores.values())[:-1] > odds

    def usual_power(self, suspects: Suspects) -> Array:
        """The square of each candidate's usual size, beside these suspects."""
        return np.abs(self._usual[suspects]) ** 2

    def dismiss(self, suspect: int) -> None:
        self.leader, self._scores = tuple(other for other in self.leader if other != suspect), {}
