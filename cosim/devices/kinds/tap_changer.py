"""The control of a transformer's taps. It has no states: it acts between steps, through the timeline."""

from __future__ import annotations

from typing import NamedTuple

from cosim.devices.blocks import at_start
from cosim.devices.roles import TAP_CHANGER, Declaration, Drawing, Kind, wire
from cosim.devices.sheet import current
from cosim.devices.signals import Signal, signal


class Taps:
    """`raising` is 1 if a higher ratio raises the regulated `voltage`, and -1 if it lowers it."""

    def __init__(self) -> None:
        self.voltage, self.ratio, self.raising = wire("voltage"), wire("ratio"), at_start(wire("raising"))
        self.initial_voltage, self.initial_ratio = at_start(self.voltage), at_start(self.ratio)


class Move(NamedTuple):
    """The ratio that it wants next. It gets it after wanting it for `delay` seconds, or `next_delay` after a move."""

    ratio: Signal
    delay: Signal
    next_delay: Signal


class TapChanger(Declaration):
    role = TAP_CHANGER

    def move(self, taps: Taps) -> Move:
        raise NotImplementedError("a TapChanger needs a method move(self, taps).")


def _draw(declaration: TapChanger) -> Drawing:
    move = declaration.move(Taps())
    if current().states:
        raise TypeError("a tap changer acts between steps, and can have no states.")
    return Drawing(dict(zip(("next_ratio", "delay", "next_delay"), map(signal, move), strict=True)))


KINDS = {TAP_CHANGER: Kind(("voltage", "ratio"), (), {"ratio": "ratio"}, _draw)}
