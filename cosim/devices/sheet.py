"""The sheet on which a model's blocks note their states while its equations are read."""

from __future__ import annotations

from collections.abc import Iterator
from contextlib import contextmanager
from contextvars import ContextVar
from dataclasses import dataclass, field

from cosim.devices.signals import Signal, leaf


@dataclass
class State:
    value: Signal  # what acts: the state within its limits, or the input of a lag that is absent
    start: Signal | None  # at rest; None leaves it to be solved for
    rate: Signal | None = None
    balance: Signal | None = None  # zero at rest, where that says more than the rate does


@dataclass(frozen=True)
class Check:
    """What is said of a device for which `condition` holds at the start."""

    condition: Signal
    text: str
    refuses: bool


@dataclass(frozen=True, eq=False)
class Root:
    """The constant `name` is the least value in `span` at which `residual` reaches zero from below."""

    name: str
    residual: Signal
    span: tuple[float, float]
    failure: str  # what it means if there is none


@dataclass
class Sheet:
    states: dict[str, State] = field(default_factory=dict)
    loops: dict[Signal, Signal | None] = field(default_factory=dict)  # each Feedback, and what closed it
    checks: list[Check] = field(default_factory=list)
    automatic: dict[str, Signal] = field(default_factory=dict)  # what a parameter becomes at the start
    roots: list[Root] = field(default_factory=list)
    unknowns: int = 0

    def unknown(self) -> Signal:
        self.unknowns += 1
        return leaf("unknown", f"?{self.unknowns}")


_open: ContextVar[Sheet] = ContextVar("sheet")


def current() -> Sheet:
    if (sheet := _open.get(None)) is None:
        raise TypeError("a block can only be used inside a model's method.")
    return sheet


@contextmanager
def new_sheet() -> Iterator[Sheet]:
    token = _open.set(sheet := Sheet())
    try:
        yield sheet
    finally:
        _open.reset(token)
