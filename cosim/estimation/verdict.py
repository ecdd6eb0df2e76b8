"""Whether an estimator's numbers can be believed at each frame, and if not, the likely cause."""

from __future__ import annotations

import math
from collections.abc import Iterator

import numpy as np

from cosim.common.compile import compiled
from cosim.common.types import Array
from cosim.devices.states import DELTA
from cosim.errors import InputError, listing
from cosim.estimation.base import Estimate, Setup
from cosim.estimation.models.terminals import IA, IM, VA, VM, Terminals
from cosim.pmu.frames import Frame

AVERAGING = 0.5  # s
MISFIT = 3.0  # the average beyond which the model does not fit
_LARGEST_MISFIT = 20.0  # of one frame, so that a few wild ones pass
FLAGGED = 0.15  # the average share of a machine's four channels that is much
OVERSTATED = 0.003  # the typical misfit below which the noise cannot be what was stated
_MOSTLY = 0.7
LASTING = 0.3  # s; a shorter fault gets no note
_EARLY = (
    0.2,
    0.5,
)  # s; a misfit at most generators so soon after the start is more likely noise than a swing
ABSURD_PARAMETER_STD = 0.5

# What may be wrong with a generator's estimate.
_MISFITS, _STRAINED, _FLAGS, _REVERSED = range(4)
_USUAL = (1.0, 0.0, 0.0, 0.0)  # what one frame shows of each when all is well
_LIMITS = (MISFIT, 0.5, FLAGGED, _MOSTLY)
_RECORD = np.dtype(
    [
        *((name, float) for name in ("misfit", "flagged", "reversed")),  # moving averages
        ("seconds", float, 4),
        ("sum", float, 4),  # Page's cumulative sum, and when it last left zero: there a fault began
        ("onset", float, 4),
        ("first", float, 4),
        ("last", float, 4),
        ("flags", float, 4),  # of each terminal channel, while much is flagged
        ("total", float),  # of the logarithm of the misfit, over `frames`
        ("frames", float),
        ("powers", float),  # the number that have been measured
        ("unfit", np.bool_),
    ],
    align=True,
)


def is_doubt(note: str) -> bool:
    """Whether an estimator's note says that something is wrong. A stored run has its verdicts only as notes."""
    return "Likely cause: " in note or is_rejection(note)


def is_rejection(note: str) -> bool:
    """Whether it says that the estimate cannot be believed."""
    return "the model does not fit" in note or "Do not trust" in note


@compiled
def _update(
    records: Array,
    misfit: Array,
    strained: Array,
    flags: Array,
    values: Array,
    exports: Array,
    time: float,
    dt: float,
) -> None:
    """`flags` and `values` are (generator, 4), of the terminal channels."""
    share = min(dt / AVERAGING, 1.0)
    for k in range(len(records)):
        own, power = records[k], values[k, VM] * values[k, IM] * math.cos(values[k, VA] - values[k, IA])
        if not math.isnan(misfit[k]):
            own.misfit += share * (min(misfit[k], _LARGEST_MISFIT) - own.misfit)
            own.total, own.frames = own.total + math.log(misfit[k] + 1e-12), own.frames + 1
        flagged = (flags[k, VM] + flags[k, VA] + flags[k, IM] + flags[k, IA]) / 4
        own.flagged += share * (flagged - own.flagged)
        inflow = 1.0 if exports[k] > 0 and power < -0.2 * exports[k] else 0.0
        if not math.isnan(power):
            own.reversed += max(share, 1 / (own.powers + 1)) * (inflow - own.reversed)
            own.powers += 1
        faults, own.unfit = (
            (own.misfit > MISFIT, strained[k], own.flagged > FLAGGED, own.reversed > _MOSTLY),
            False,
        )
        now = (
            math.nan if math.isnan(misfit[k]) else min(misfit[k], _LARGEST_MISFIT),
            1.0 if strained[k] else 0.0,
            flagged,
            math.nan if math.isnan(power) else inflow,
        )
        for kind in range(4):
            if not math.isnan(now[kind]):
                own.onset[kind] = own.onset[kind] if own.sum[kind] else time
                own.sum[kind] = max(own.sum[kind] + now[kind] - (_USUAL[kind] + _LIMITS[kind]) / 2, 0.0)
            if faults[kind]:
                own.first[kind] = own.first[kind] if own.seconds[kind] else own.onset[kind]
                own.last[kind] = time if now[kind] > _LIMITS[kind] else own.last[kind]
                own.seconds[kind], own.unfit = own.seconds[kind] + dt, True
        if faults[_FLAGS]:
            for channel in range(4):
                own.flags[channel] += flags[k, channel]


class Verdict:
    """`model` is the name of the estimator's."""

    def __init__(self, setup: Setup, model: str | None) -> None:
        self._setup, self._model, count = setup, model, len(setup.case.rating)
        self._records, self._start, self._time = np.zeros(count, _RECORD), math.nan, math.nan
        self._values, self._flags = np.full((count, 4), np.nan), np.zeros((count, 4), np.int64)
        self._exports = setup.case.initial.power.real.copy()
        self._confirmed = np.zeros(count)  # how much of late the network has borne out the current
        self._early: list[Array] = []
        self._unknown, self._no = np.full(count, np.nan), np.zeros(count, bool)
        try:
            self._terminals: Terminals | None = Terminals(setup.without_notes(), "")
        except InputError:
            self._terminals = None

    @property
    def holds(self) -> bool:
        """Whether all was well at the last frame."""
        return not self._records["unfit"].any()

    @property
    def _found(self) -> Array:
        """(kind, generator): what has lasted long enough for a note."""
        return (self._records["seconds"] > min(LASTING, (self._time - self._start) / 4)).T

    @property
    def doubted(self) -> Array:
        """By generator: whether a note says that its estimate may be wrong."""
        return self._found.sum(axis=0) > 0

    def update(self, frame: Frame, estimate: Estimate) -> None:
        """Where the current looks reversed, it widens the estimate's band for δ to the whole circle."""
        if math.isnan(self._start):
            self._start = self._time = frame.time
        if terminals := self._terminals:
            self._values[terminals.units] = terminals.values(frame)
            self._values[np.isnan(estimate.states[:, 0])] = np.nan
            if estimate.confirmed is not None:
                self._confirmed += (estimate.confirmed - self._confirmed) * min(
                    (frame.time - self._time) / AVERAGING, 1.0
                )
            if estimate.flagged is not None:
                self._flags[terminals.units] = np.asarray(estimate.flagged, bool)[terminals.columns]
        misfit = self._unknown if estimate.misfit is None else np.zeros(len(self._no)) + estimate.misfit
        if _EARLY[0] < frame.time - self._start < _EARLY[1]:
            self._early.append(misfit)
        strained = self._no if estimate.strained is None else estimate.strained
        _update(
            self._records,
            misfit,
            strained,
            self._flags,
            self._values,
            self._exports,
            frame.time,
            frame.time - self._time,
        )
        self._time = frame.time
        if (reverse := self._records["reversed"] > _MOSTLY).any():
            reverse &= self._confirmed < 0.5
            estimate.std[reverse, DELTA] = np.maximum(estimate.std[reverse, DELTA], math.pi / 2)

    def _where(self, kind: int, chosen: Array) -> str:
        records, names = self._records[chosen], np.array(self._setup.case.generators)[chosen].tolist()
        first, last = records["first"][:, kind].min(), records["last"][:, kind].max()
        has_gaps = records["seconds"][:, kind].max() + 2 * AVERAGING < last - first
        channels = f" ({listing(self._flagged_channels(chosen), most=6)})" if kind == _FLAGS else ""
        return (
            f"at {listing(names, most=5)}{channels} from {first:.2f} to {last:.2f} s"
            + ", on and off" * int(has_gaps)
        )

    def _flagged_channels(self, chosen: Array) -> list[str]:
        """Of these generators, leaving out those with only a stray flag."""
        assert self._terminals
        units = self._terminals.units
        counts = self._records["flags"][units]
        often = chosen[units, None] & (counts >= counts.max(axis=1, keepdims=True) / 4)
        return list(
            dict.fromkeys(self._setup.channels.names[column] for column in self._terminals.columns[often])
        )

    def _cause_of_misfit(self) -> str:
        on_network, settings = (
            self._model in ("system", "network", "pseudo_dynamic", "grid"),
            self._setup.settings,
        )
        early = np.array(self._early).reshape(-1, len(self._records))
        early = early[:, np.isfinite(early).any(axis=0)]
        if (
            early.size
            and settings.method != "robust"
            and (typical := np.median(np.nanmean(early, axis=0))) > 2
        ):
            other = ", or another operating point or network" * on_network
            return f"a noise of {float(f'{math.sqrt(typical):.2g}'):g} times what it was told, or more{other}"
        if self._model == "grid" and settings.method == "robust":
            return (
                "channels of another grid, a network that the case has wrong, or more noise than it was told"
            )
        if on_network:
            advice = ' (try topology = "infer")' * (
                self._model != "pseudo_dynamic" and settings.topology != "infer"
            )
            advice = ' (try method = "robust")' if self._model == "grid" else advice
            return f"a change in the network that it was not told of{advice}, bad data, or wrong parameters"
        return "wrong parameters, another machine's data, or bad data"

    def notes(self, status: str) -> Iterator[str]:
        records = self._records
        # A plain filter of the whole grid can diverge within frames, long before any average has grown.
        if (
            status.startswith("diverged")
            and self._model == "grid"
            and self._setup.settings.method != "robust"
        ):
            yield f"it {status}. Likely cause: {self._cause_of_misfit()}."
        found = self._found
        if (pumps := found[_REVERSED] & (self._confirmed > 0.5)).any():
            yield (
                f"power flows into the generator {self._where(_REVERSED, pumps)}, and the other phasors bear that "
                "out. Likely cause: a unit that pumps or motors, where the case has it generating."
            )
        if (reverse := found[_REVERSED] & ~pumps).any():
            yield (
                f"power flows into the generator {self._where(_REVERSED, reverse)}. Likely cause: a reversed "
                "current, whose angle needs turning by π. Do not trust that estimate, unless the unit is pumping."
            )
        if (chosen := found[_MISFITS] & ~reverse).any():
            cause = self._cause_of_misfit()
            yield f"the model does not fit {self._where(_MISFITS, chosen)}. Likely cause: {cause}."
        if (chosen := found[_STRAINED] & ~found[_MISFITS] & ~reverse).any():
            yield (
                f"the model does not fit {self._where(_STRAINED, chosen)}, unless it is bent far beyond parameter_std. "
                "Likely cause: wrong parameters, a wrong kind of model, or another machine's data."
            )
        if (chosen := found[_FLAGS] & ~reverse).any():
            other = (
                ""
                if self._setup.settings.method == "robust"
                else ", a wrong model, or more noise than it was told"
            )
            yield f"much data is flagged {self._where(_FLAGS, chosen)}. Likely cause: a bad sensor or clock{other}."
        if (frames := records["frames"].sum()) > 50 and (
            typical := math.exp(records["total"].sum() / frames)
        ) < OVERSTATED:
            yield f"its misfit is only {typical:.1g}. Likely cause: far less noise than it was told."
        if self._setup.parameter_std > ABSURD_PARAMETER_STD:
            yield (
                f"parameter_std, {self._setup.parameter_std:g}, leaves no model to fit. It is a share of each "
                "parameter, so 10% is 0.1. Do not trust the estimates or their bands."
            )
