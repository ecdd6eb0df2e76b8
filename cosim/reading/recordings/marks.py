"""The ways in which a recording says that it has no sample: words, special numbers, zeros and a status."""

from __future__ import annotations

from collections.abc import Iterator, Sequence

import numpy as np

from cosim.common.types import Array
from cosim.errors import InputError, listing
from cosim.reading.recordings.headers import Source

# What historians and spreadsheets write in place of a number.
WORDS = frozenset(
    {
        *("bad", "bad input", "bad data", "no data", "nodata", "no sample", "missing", "invalid", "error"),
        *("i/o timeout", "comm fail", "calc failed", "scan off", "shutdown", "pt created", "not connect"),
        *("-", "--", "---", "?", "#value!", "#num!", "#div/0!", "nat"),
    }
)
_NUMBERS = (999, 999.9, 999.99, 9999, 9999.9, 9999.99, 9999.999, 99999, 999999, 9999999, 32767, 32768)
_HUGE = 1e30  # floats near their largest
_METERED = ("vm", "vr", "vi", "im", "ir", "ii", "p", "q", "va", "ia", "freq")
_GOOD = frozenset({"", "good", "ok", "valid", "normal", "goodnon-specific"})
_BAD = frozenset({"suspect", "questionable", "uncertain", "stale", "fail", "failed", "fault"}) | WORDS
# Of C37.118's STAT: an error, a lost clock, sorting by arrival, and how long the clock has been unlocked.
_STAT_FAULTS = 0xF030
_STAT_TRIGGER, _STAT_REASON = 0x0800, 0x000F
_STAT_BAD_TIME = 0x0100  # the top bit of its time error, which then allows 100 µs or more
_OPC_GOOD, _OPC_OTHERS = 192, frozenset({*range(0, 32, 4), *range(64, 92, 4)})


def blank_special_numbers(sources: Sequence[Source], values: Array, own: Sequence[float]) -> Iterator[str]:
    """A number such as -9999 is a mark if it fills its row, or if its column has nothing like it. Yields notes."""
    found: dict[float, int] = {}
    filled = (values == values[:, :1]).all(axis=1) & (values.shape[1] > 1)
    for source, column in zip(sources, values.T, strict=True):
        size = np.abs(column)
        marks = np.isin(column, own)
        if source.channel.quantity in _METERED and (size >= min(_NUMBERS)).any():
            special = np.isin(size, _NUMBERS) | (size > _HUGE)
            usual = column[~special & np.isfinite(column)]
            low, high = np.quantile(usual, [0.02, 0.98]) if usual.size else (0.0, 0.0)
            reach = max(abs(low), abs(high))
            marks |= special & (filled | (column < low - reach) | (column > high + reach))
        for number, count in zip(*np.unique(column[marks], return_counts=True), strict=True):
            found[number] = found.get(number, 0) + count
        column[marks] = np.nan
    if found:
        shown = listing((f"{number:.9g}" for number in found), most=4)
        yield f"Values of {shown} taken as missing: {sum(found.values())}."


def blank_zero_rows(sources: Sequence[Source], values: Array) -> Iterator[str]:
    """A PMU whose voltage and all else are exactly zero, at some times and not at others, sent nothing."""
    pmus: dict[int, list[int]] = {}
    for column, source in enumerate(sources):
        pmus.setdefault(source.channel.bus, []).extend([column] * (not source.channel.scada))
    rows = np.zeros(len(values), bool)
    for columns in pmus.values():
        if len(columns) > 1 and any(sources[k].channel.quantity in ("vm", "vr") for k in columns):
            zeros = (values[:, columns] == 0).all(axis=1)
            values[np.ix_(zeros, columns)] = np.nan
            rows |= zeros
    if rows.any():
        yield f"Rows of zeros taken as missing: {rows.sum()}."


def stat_faults(words: Array) -> Array:
    """Only those bits of C37.118's STAT that make a frame unfit."""
    return words & (_STAT_FAULTS | _STAT_BAD_TIME)


def _whole(text: str) -> int | None:
    try:
        return int(text, 16) if text.startswith("0x") else int(text.removesuffix(".0"))
    except ValueError:
        return None


def _good_codes(codes: set[str]) -> set[str] | None:
    """None if they can be read in two ways."""
    numbers = {code: number for code in codes if (number := _whole(code)) is not None}
    words = {code for code in codes if code not in numbers}
    if any(word not in _GOOD | _BAD and not word.startswith(("bad", "good")) for word in words):
        return None
    good = {word for word in words if word in _GOOD or word.startswith("good")}
    values = set(numbers.values())
    if _OPC_GOOD in values and values <= {_OPC_GOOD, *_OPC_OTHERS}:
        return good | {code for code, number in numbers.items() if number == _OPC_GOOD}
    if values != {1} and any(n & _STAT_REASON and not n & (_STAT_TRIGGER | _STAT_FAULTS) for n in values):
        return None
    return good | {code for code, number in numbers.items() if not number & (_STAT_FAULTS | _STAT_BAD_TIME)}


def bad_rows(column: str, cells: Sequence[str], good: Sequence[str | int] | None) -> Array:
    """By a status column. Unless the mapping says what is `good`, it holds words, C37.118's STAT or OPC's quality."""
    codes, kinds = np.unique(np.char.lower(np.array(cells)), return_inverse=True)
    if good is not None:
        words = {str(code).lower() for code in good}
        accepted = {c for c in codes.tolist() if c in words or (_whole(c) is not None and _whole(c) in good)}
    elif (found := _good_codes(set(codes.tolist()))) is None:
        raise InputError(
            f"column {column}: it is not clear which of {listing((f'{c:.20}' for c in codes if c), most=6)} mean "
            f'good. In a mapping file, write status = {{ column = "{column}", good = [...] }}, or ignore the column.'
        )
    else:
        accepted = found
    bad = ~np.isin(codes, list(accepted))[kinds]
    if bad.all():
        raise InputError(
            f"column {column}: it marks every row as bad ({listing((f'{c:.20}' for c in codes), most=4)}). "
            "To use them anyway, ignore the column in a mapping file."
        )
    return bad
