"""Phasors in a COMTRADE record (IEEE C37.111), as the rows of a table."""

from __future__ import annotations

import re
from collections import Counter
from collections.abc import Iterator
from pathlib import Path
from typing import Any

import numpy as np

from cosim.common.types import Array
from cosim.errors import InputError
from cosim.reading.text import decode, read_bytes, read_text

MAX_BYTES = 200_000_000
_FASTEST = 240  # samples a second; more are of waveforms
_MOST_CHANNELS = 100_000
# The last letter of a phasor channel's phase field, as in Pm and Pa (Annex H).
_PARTS = {"m": "magnitude", "a": "angle", "r": "real", "i": "imaginary"}
_SECTION = re.compile(rb"^--- *file type: *(\w+)[^\n]*\n", re.IGNORECASE | re.MULTILINE)


def _parts(path: Path) -> tuple[str, bytes]:
    """The configuration and the data."""
    if path.suffix.lower() == ".cfg":
        twins = (file for file in path.parent.glob("*") if file.name.lower() == f"{path.stem}.dat".lower())
        return read_text(path), read_bytes(next(twins, path.with_suffix(".dat")), MAX_BYTES)
    pieces = _SECTION.split(read_bytes(path, MAX_BYTES).removeprefix(b"\xef\xbb\xbf"), maxsplit=4)
    sections = {name.upper(): body for name, body in zip(pieces[1::2], pieces[2::2], strict=True)}
    if not {b"CFG", b"DAT"} <= sections.keys():
        raise InputError(f"{path} lacks its CFG or its DAT section. Is it cut short?")
    return decode(path, sections[b"CFG"]), sections[b"DAT"]


def _load(path: Path, most_samples: int) -> Any:
    import comtrade

    text, data = _parts(path)
    try:
        # The package allocates whatever the configuration claims.
        if max(map(int, re.findall(r"\d+", text.splitlines()[1]))) > _MOST_CHANNELS:
            raise InputError(f"{path} has over {_MOST_CHANNELS:,} channels, which is the limit.")
        layout = comtrade.Cfg(ignore_warnings=True)
        layout.read(text)
        rows, is_text = layout.sample_rates[-1][1], layout.ft.upper() == "ASCII"
        if rows * (1 + layout.analog_count + layout.status_count) > most_samples:
            raise InputError(f"{path} is over the limit of {most_samples:,} samples. Split the recording.")
        width = 2 if layout.ft.upper() == "BINARY" else 4
        row_bytes = 8 + width * layout.analog_count + 2 * -(-layout.status_count // 16)
        lines = data.replace(b"\x1a", b"").split() if is_text and b" " not in data else data.splitlines()
        held = sum(b"," in line for line in lines) if is_text else len(data) // row_bytes
        if held != rows:  # the package would fill a short record with zeros, and cut a long one
            raise InputError(
                f"{path} promises {rows} samples, and its data has {held}. Is one of them damaged?"
            )
        record = comtrade.Comtrade(ignore_warnings=True, use_numpy_arrays=True, use_double_precision=True)
        record.read(
            text, decode(path, b"\n".join(line for line in lines if b"," in line)) if is_text else data
        )
    except InputError:
        raise
    except Exception as error:  # the parser raises many kinds
        raise InputError(
            f"{path} is not a sound COMTRADE record ({error!s:.100}). Export it again."
        ) from None
    return record


def _header(channel: Any, is_shared: bool) -> str:
    part = _PARTS.get(channel.ph[-1:], channel.ph) if len(channel.ph) > 1 else channel.ph
    name = f"{channel.name} {part}" if is_shared else channel.name
    return f"{name} ({channel.uu})" if channel.uu.strip("-0 ") else name


def _primary(path: Path, channel: Any, values: Array) -> Array:
    """A transformer's ratio does not turn an angle."""
    if channel.pors.upper() != "S" or channel.uu.lower().startswith(("deg", "rad", "hz")):
        return values
    if not (channel.primary > 0 and channel.secondary > 0):
        raise InputError(f"{path}: {channel.name:.40} is in secondary values, and has no ratio. Add it.")
    return values * (channel.primary / channel.secondary)


def _status_words(record: Any) -> dict[str, Array]:
    """A PMU's STAT, whose 16 bits Annex H spreads over channels with the phases S0 to SF."""
    words: dict[str, Array] = {}
    for channel, bits in zip(record.cfg.status_channels, record.status, strict=True):
        if re.fullmatch("S[0-9A-F]", channel.ph):
            station = channel.name.partition(":")[0]
            words[station] = words.get(station, 0) + (np.asarray(bits, int) << int(channel.ph[1], 16))
    if len(words) == 1:
        return {"status": words.popitem()[1]}
    return {f"{station}.status": word for station, word in words.items()}


def comtrade_rows(path: Path, most_samples: int, notes: list[str]) -> Iterator[list[Any]]:
    record = _load(path, most_samples)
    time, channels = np.asarray(record.time), record.cfg.analog_channels
    if len(time) > 1 and 0 < (step := np.median(np.diff(time))) < 1 / (1.01 * _FASTEST):
        raise InputError(
            f"{path} has {1 / step:.0f} samples a second, so it holds waveforms. Export phasors, at up to {_FASTEST}."
        )
    counts = Counter(channel.name for channel in channels)
    columns = [
        time,
        *(_primary(path, c, np.asarray(v)) for c, v in zip(channels, record.analog, strict=True)),
    ]
    notes.append(f"Time 0 is {record.start_timestamp}.")
    if secondary := sum(channel.pors.upper() == "S" for channel in channels):
        notes.append(f"Channels taken from secondary to primary values: {secondary}.")
    words = _status_words(record)
    yield ["time (s)", *(_header(channel, counts[channel.name] > 1) for channel in channels), *words]
    yield from map(list, zip(*(column.tolist() for column in (*columns, *words.values())), strict=True))
