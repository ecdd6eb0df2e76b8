"""The client's side of the protocol, with no sockets: packets in, and commands and timed frames out."""

from __future__ import annotations

import time
from collections import Counter, deque
from collections.abc import Callable, Iterator
from fractions import Fraction

import numpy as np

from cosim.common.types import Array
from cosim.grid.equipment.case import Case
from cosim.reading.recordings.mapping import Mapping
from cosim.streaming import codec, framing
from cosim.streaming.codec import Configuration, Malformed
from cosim.streaming.framing import Packet
from cosim.streaming.incoming import Incoming
from cosim.streaming.ordering import Stamped, Timeline

DAMAGED = "damaged frames were skipped"
_PATIENCE = 1.0  # s before a command is given again
_MOST_WAITING = 16_384  # frames, for a configuration
_CHECKED = (
    0.25  # s of each configuration, longer than a fault, whose voltages are looked at before any is used
)


class Session:
    """`prepare` is called with the configuration that the data will start with, before that is asked for.

    Frames keep its channels. `arrived` counts those that were read, and `unread` those that were not.
    """

    def __init__(
        self, case: Case, mapping: Mapping, id_code: int, prepare: Callable[[Incoming], None]
    ) -> None:
        self._case, self._mapping, self._wanted, self._prepare = case, mapping, id_code, prepare
        self.counts, self.notes = Counter[str](), list[str]()
        self.others: set[int] = set()  # ID codes
        self.arrived, self.unread, self.usable, self.period = 0, 0, False, Fraction(0)
        self._timeline, self._id_code, self._time = Timeline(self.counts, self.notes), id_code, 0.0
        self._incoming: Incoming | None = None
        self._names: tuple[str, ...] = ()
        self._unchecked: list[Stamped] | None = None
        self._waiting: deque[Packet] = deque(maxlen=_MOST_WAITING)
        self._command: Callable[[int], None] = lambda _: None
        self._asked: float | None = None
        self._is_flagged = self._is_sure = self._can_ask = False

    @property
    def is_waiting(self) -> bool:
        """For a configuration."""
        return bool(self._waiting)

    def begin(self, command: Callable[[int], None], can_ask: bool) -> None:
        """On each new connection, whose source may have changed meanwhile."""
        self._command, self._can_ask, self._is_sure = command, can_ask, self._is_sure and not can_ask
        self._ask()

    def _ask(self) -> None:
        self._asked = time.monotonic() if self._can_ask else None
        self._command(framing.SEND_CONFIGURATION_2)

    def remind(self) -> None:
        """A datagram can be lost."""
        if self._asked is not None and time.monotonic() - self._asked > _PATIENCE:
            self._ask()
            self._is_sure = self._is_sure or self.arrived > 0  # a source that will not answer has its old one

    def hear(self, packet: Packet) -> Iterator[tuple[float, Array]]:
        if packet.kind == framing.CONFIGURATION_2:
            # A source may answer a command whatever its ID code. Its own serves, unless the wanted one turns up.
            if not self.arrived and (self._incoming is None or packet.id_code == self._wanted):
                self._incoming = self._incoming if packet.id_code == self._id_code else None
                self._id_code = packet.id_code
            if packet.id_code == self._id_code:
                yield from self._configure(packet)
            else:
                self.others.add(packet.id_code)
        elif packet.kind == framing.DATA and packet.id_code != self._id_code:
            self.others.add(packet.id_code)
            self.counts["frames of another ID code were ignored"] += 1
        elif packet.kind == framing.DATA:
            self._waiting.append(packet)
            self.unread += 1
        while self._waiting and self._is_sure:
            yield from self._read(self._waiting.popleft())

    def flush(self) -> Iterator[tuple[float, Array]]:
        self.counts["frames were dropped while a new configuration was awaited"] += len(self._waiting)
        yield from self._release_checked()
        yield from ((moment, content[1]) for moment, content in self._timeline.flush())
        if self._id_code != self._wanted:
            self.notes.append(f"The stream has ID code {self._id_code}, not {self._wanted}.")

    def _configure(self, packet: Packet) -> Iterator[tuple[float, Array]]:
        try:
            configuration = Configuration.decode(packet.body)
        except Malformed:
            self.counts[DAMAGED] += 1
            return
        if self._incoming is None or configuration != self._incoming.configuration:
            yield from self._release_checked()
            self._change_to(Incoming(self._case, configuration, self._mapping))
        self._asked, self._is_sure = None, True
        self._command(framing.ON)

    def _change_to(self, incoming: Incoming) -> None:
        rate, self._unchecked = incoming.configuration.rate, []
        period = Fraction(1, rate) if rate > 0 else Fraction(-rate)
        if not self.arrived:
            self._names = incoming.names
            self._prepare(incoming)
            self.notes.clear()
            self.notes += [f"{incoming.unused} of the stream's values are no channel of the case."] * bool(
                incoming.unused
            )
        else:
            faster = f", from {float(1 / self.period):g} to {float(1 / period):g} frames a second" * (
                period != self.period
            )
            self.notes.append(f"The stream's configuration changed after {self._time:.3f} s{faster}.")
        position = {name: k for k, name in enumerate(incoming.names)}
        self._columns = np.array([position.get(name, -1) for name in self._names])
        self._incoming, self.period = incoming, period

    def _read(self, packet: Packet) -> Iterator[tuple[float, Array]]:
        assert self._incoming is not None
        configuration = self._incoming.configuration
        try:
            blocks = configuration.decode_data(packet.body)
        except Malformed:
            self.counts[DAMAGED] += 1
            if self._asked is None:
                self._ask()
            return
        # Sources differ on whether this bit rises before a change or after it, so ask at both of its edges.
        if (
            is_flagged := any(status & codec.CONFIGURATION_CHANGED for status, _ in blocks)
        ) != self._is_flagged:
            self._is_flagged = is_flagged
            self._waiting.appendleft(packet)
            self._is_sure = False
            self._ask()
            return
        self.arrived, self.unread = self.arrived + 1, self.unread - 1
        values = self._incoming.values(blocks, packet.quality, self.counts)
        self.usable = self.usable or self._incoming.is_usable(values)
        stamp = (
            round((packet.second + Fraction(packet.fraction, configuration.time_base)) / self.period)
            * self.period
        )
        content = values, np.append(values, np.nan)[self._columns]
        frame = Stamped(stamp, self.period, packet.quality, hash(packet.body), time.monotonic(), content)
        if self._unchecked is None:
            yield from self._in_order(frame)
        else:
            self._unchecked.append(frame)
            if len(self._unchecked) >= max(_CHECKED / self.period, 3):
                yield from self._release_checked()

    def _release_checked(self) -> Iterator[tuple[float, Array]]:
        frames, self._unchecked = self._unchecked, None
        if frames and self._incoming:
            if not self._incoming.check_voltages(np.array([frame.content[0] for frame in frames])):
                self._unchecked = []  # no voltage has come yet
            for frame in frames:
                yield from self._in_order(frame)

    def _in_order(self, frame: Stamped) -> Iterator[tuple[float, Array]]:
        for moment, content in self._timeline.add(frame):
            self._time = moment
            yield moment, content[1]
