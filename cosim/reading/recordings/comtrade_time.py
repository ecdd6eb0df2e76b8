"""The time of each row of a COMTRADE record, which its rates and its stamps both tell."""

from __future__ import annotations

from itertools import product

import numpy as np

from cosim.common.types import Array
from cosim.errors import InputError, listing
from cosim.reading.recordings.comtrade_config import Configuration

_FASTEST = 240  # samples a second; more are of waveforms
_JITTER = 0.25  # of a step, by which a stamp may be off
_DRIFT = 1e-3  # of the rate, by which it may have been rounded
_WRAP = 2.0**32  # a stamp has 32 bits: 72 minutes of microseconds


def row_times(layout: Configuration, numbers: Array, stamps: Array, notes: list[str]) -> Array:
    """In seconds. The rates are exact, so they give the time where the stamps bear them out or are left unused."""
    rows = np.flatnonzero(np.isfinite(stamps))
    stamps = stamps[rows]
    if stamps.size and stamps.max() < _WRAP:
        stamps = stamps + _WRAP * np.cumsum(np.diff(stamps, prepend=stamps[0]) < -_WRAP / 2)
    stamps = stamps * layout.tick
    has_stamps = len(rows) > 1 and np.ptp(stamps) > 0
    if not layout.rates:
        if len(rows) < len(numbers) or (len(rows) > 1 and not has_stamps):
            row = np.setdiff1d(np.arange(len(numbers)), rows)[:1].sum() if has_stamps else 0
            raise InputError(
                f"row {row + 1} of its data has no time: there is neither a stamp nor a sampling rate. "
                "Give the rate in the configuration."
            )
        if has_stamps and (step := np.median(np.abs(np.diff(stamps)))) > 0:
            _refuse_waveforms(1 / step)
        return stamps
    _refuse_waveforms(max(layout.rates))
    if len(set(layout.rates)) > 1:
        notes.append(f"It has several rates: {listing((f'{r:g}' for r in layout.rates), most=6)} a second.")
    counts = [numbers - numbers.min() + 1]
    if not (np.diff(numbers) > 0).all():  # the rows are out of order, or their numbers mean nothing
        counts.append(np.arange(1.0, len(numbers) + 1))
    if not has_stamps:
        if len(counts) > 1 and np.ptp(numbers) > 0:
            row = int(np.argmax(np.diff(numbers) <= 0)) + 1
            raise InputError(
                f"row {row + 1} of its data has the number {numbers[row]:.0f} after {numbers[row - 1]:.0f}, and no "
                "stamp to tell its time. Put the rows in order, or number them again."
            )
        return _by_rates(layout, counts[-1], 0)[0]
    # Programs differ on which rate sets the step between two, and on whether stamps count ms, µs or ns.
    for scale, count, shift in product((1.0, 1e3, 1e-3), counts, (0, 1)):
        time, steps = _by_rates(layout, count, shift)
        if (lost := _lost_rows(time[rows], steps[rows], rows, scale * stamps, scale * layout.tick)) is None:
            continue
        if scale != 1:
            notes.append(f"The stamps fit the sampling rate only when multiplied by {scale:g}, and were.")
        gaps = np.zeros(len(time))
        gaps[rows[1:]] = lost * steps[rows[1:]]
        if gaps.any():
            where = listing(
                (f"{gaps[row]:.6g} s before row {row + 1}" for row in np.flatnonzero(gaps)), most=4
            )
            notes.append(f"The stamps show gaps that the samples' numbers do not: {where}.")
        return time + np.cumsum(gaps)
    raise _disagreement(_by_rates(layout, counts[-1], 0)[0][rows], rows, stamps)


def _refuse_waveforms(rate: float) -> None:
    if rate > 1.01 * _FASTEST:
        raise InputError(
            f"it has {rate:.0f} samples a second, so it holds waveforms. Export phasors, at up to {_FASTEST}."
        )


def _by_rates(layout: Configuration, counts: Array, shift: int) -> tuple[Array, Array]:
    """The time of the samples with these numbers, and the step before each. With `shift`, a rate ends one later."""
    rates, firsts = np.array(layout.rates), np.array([1, *(end + shift for end in layout.ends[:-1])])
    starts = np.append(0, np.cumsum(np.diff(firsts) / rates[:-1]))
    part = np.searchsorted(firsts[1:], counts)
    return starts[part] + (counts - firsts[part]) / rates[part], 1 / rates[part]


def _lost_rows(time: Array, steps: Array, rows: Array, stamps: Array, tick: float) -> Array | None:
    """How many rows the stamps say are missing before each but the first. None if that does not explain them."""
    excess, steps = np.diff(stamps) - np.diff(time), steps[1:]
    slack = np.maximum(_JITTER * steps, 1.001 * tick * (np.abs(tick / steps - 1) > _DRIFT))
    lost = np.where(np.abs(excess) <= slack, 0, np.round(excess / steps))
    rest = excess - lost * steps
    fits = (
        (np.abs(rest) <= slack).all()
        and abs(rest.sum()) <= min(slack.max(), np.ptp(time) / 4) + _DRIFT * np.ptp(time)
        and (lost >= 0).all()
        and 2 * np.count_nonzero(lost) <= len(lost)
        and not lost[np.diff(rows) > 1].any()  # among rows with no stamp, a gap could be anywhere
    )
    return lost if fits else None


def _disagreement(time: Array, rows: Array, stamps: Array) -> InputError:
    worst = int(np.abs(np.diff(stamps) - np.diff(time)).argmax())
    return InputError(
        f"its stamps and its sampling rate disagree. From row {rows[worst] + 1} to row {rows[worst + 1] + 1} of the "
        f"data, {np.diff(stamps)[worst]:.6g} s pass by the stamps, and {np.diff(time)[worst]:.6g} s by the rate and "
        "the samples' numbers. In the configuration, set the rate to 0 to use the stamps alone, or the stamps' "
        "multiplier to 0 to use the rate alone."
    )
