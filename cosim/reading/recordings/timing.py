"""Samples that were not taken when their row says: a recorder's bad clock, and a channel's skew."""

from __future__ import annotations

from collections.abc import Iterator, Sequence

import numpy as np

from cosim.common.types import Array
from cosim.errors import InputError, listing
from cosim.pmu.channels import TIMED, wrap
from cosim.reading.recordings.headers import Source

TIME_QUALITY = "time quality"  # what a mapping ignores, to use the angles anyway
_NOT_USED = f'Their angles were not used. To use them, write ignore = ["{TIME_QUALITY}"] in a mapping.'
# The time quality is 0 if locked, n for an error within 10^(n - 10) s, and 15 for a failed clock.
# 6 is the first to allow 100 µs. That is 2°, four times the standard's limit.
_BAD_CLOCK, _LAST_BOUND = 6, 11
_NEGLIGIBLE_SKEW = 0.01  # of a step


def blank_bad_clock(sources: Sequence[Source], values: Array, quality: Array, trusted: bool) -> Iterator[str]:
    """Make NaN of the angles in rows whose clock cannot be relied on, unless they are `trusted`. Yields notes."""
    if not (worst := int(quality.max())):
        return
    state = (
        "had failed" if worst > _LAST_BOUND else f"was unlocked, and up to {10.0 ** (worst - 10):g} s off,"
    )
    bad = quality >= _BAD_CLOCK
    rows = np.count_nonzero(bad if bad.any() else quality)
    said = f"The time quality says that the clock {state} in {rows} of {len(quality)} rows."
    if trusted or not bad.any():
        yield f"{said} Their angles were used."
    else:
        values[np.ix_(bad, np.array([source.channel.quantity in TIMED for source in sources]))] = np.nan
        yield f"{said} {_NOT_USED}"


def require_angles(names: Sequence[str], values: Array, notes: Sequence[str]) -> None:
    """Refuse to work from a recording whose clock has spoilt every angle."""
    timed = np.array([name.rpartition(".")[2] in TIMED for name in names])
    cause = next((note for note in notes if note.endswith(_NOT_USED)), "")
    if cause and timed.any() and np.isnan(values[:, timed]).all():
        raise InputError(f"no angle is left to work from. {cause}")


def remove_skew(sources: Sequence[Source], time: Array, values: Array) -> Iterator[str]:
    """Interpolate each skewed channel to its rows' times. Angles are in radians. Yields notes."""
    skewed = [k for k, source in enumerate(sources) if source.skew and len(time) > 1]
    for k in skewed:
        column, skew, quantity = values[:, k], sources[k].skew, sources[k].channel.quantity
        taken = time + skew
        left = np.clip(np.searchsorted(taken, time) - 1, 0, len(time) - 2)
        share = (time - taken[left]) / np.diff(taken)[left]
        change = np.diff(column)[left]
        is_wrapped = quantity in ("va", "ia")
        moved = column[left] + share * (wrap(change) if is_wrapped else change)
        # Beside a gap or an end there is nothing to interpolate with, and only a sample that is near enough serves.
        nearest = np.where(share < 0.5, column[left], column[left + 1])
        nearest[np.minimum(np.abs(share), np.abs(share - 1)) > _NEGLIGIBLE_SKEW] = np.nan
        moved = np.where(np.isnan(moved) | (share < 0) | (share > 1), nearest, moved)
        column[:] = wrap(moved) if is_wrapped else moved
    if skewed:
        shown = listing((f"{sources[k].header:.40} by {1e6 * sources[k].skew:g} µs" for k in skewed), most=4)
        yield f"Skewed channels were interpolated to their rows' times: {shown}."
