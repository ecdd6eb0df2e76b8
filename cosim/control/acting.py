"""The controllers of a run: wiring each to its estimator, and checking what it commands."""

from __future__ import annotations

from collections.abc import Iterable, Sequence
from typing import Any

from cosim.common.users_code import Callback, reported
from cosim.control.agc import GenerationControl
from cosim.control.base import Wiring
from cosim.control.damping import Damper
from cosim.control.protection import LoadShedder, OutOfStepRelay
from cosim.control.settings import Controller, Damping
from cosim.control.truth import TRUTH, Truth
from cosim.errors import InputError, at, listing, suggest
from cosim.estimation.base import Estimate
from cosim.estimation.running import Running
from cosim.grid.equipment.case import Case
from cosim.grid.events.condition import Condition
from cosim.grid.events.switching import Event, after
from cosim.pmu.transport import Transport

CONTROLLERS: dict[str, Any] = {
    "damping": Damper,
    "out_of_step": OutOfStepRelay,
    "load_shedding": LoadShedder,
    "agc": GenerationControl,
}


class Acting:
    """One controller at work. It is built on the `assumed` case, and its commands are checked on the plant's."""

    def __init__(
        self,
        settings: Controller,
        case: Case,
        assumed: Case,
        rate: float,
        latency: float,
        estimators: Sequence[Running | Truth],
    ) -> None:
        self.name, self.delay, self._case = settings.label, settings.delay, case
        self._notes: list[str] = []
        self._holds, self._is_held, self._held_at, self._rate = (
            settings.hold_on_misfit,
            False,
            list[float](),
            rate,
        )
        self.estimator = _find(settings.estimator, estimators)
        self._built_in, self._stopped = isinstance(settings.type, str), False
        if isinstance(settings.type, str):
            wiring = Wiring(
                assumed,
                rate,
                latency,
                self.estimator.name,
                self.estimator.provided(),
                self.estimator.gives_voltages,
            )
            self._controller = CONTROLLERS[settings.type](settings, wiring)
            self._notes += getattr(self._controller, "notes", [])
        else:
            title = f"controller '{self.name}'"
            self._controller = Callback(settings.type, settings.options, assumed, "estimate", title)

    @property
    def notes(self) -> list[str]:
        if not (held := self._held_at):
            return self._notes
        span = f"{len(held) / self._rate:.2f} s between {held[0]:.2f} and {held[-1]:.2f} s"
        return [
            *self._notes,
            f"{self.name} held off for {span}, while {self.estimator.name} could not be trusted.",
        ]

    def decide(self, time: float, estimate: Estimate, condition: Condition) -> list[Event]:
        if self._stopped:
            return []
        if self._built_in and self.estimator.status != "ok":
            self._stopped = True
            self._notes.append(f"{self.name} stopped acting: its estimator {self.estimator.status}.")
            return getattr(self._controller, "stop", list)()
        was_held, self._is_held = (
            self._is_held,
            self._holds and isinstance(self.estimator, Running) and not self.estimator.verdict.holds,
        )
        if self._is_held:
            self._held_at.append(time)
            return getattr(self._controller, "stop", list)() if self._built_in and not was_held else []
        if not self._built_in:
            return self._controller(time, estimate, lambda answer: self._checked(answer, condition))
        with reported(f"controller '{self.name}'", time):
            if isinstance(self._controller, GenerationControl):
                self._controller.hear(condition)
            return self._controller.update(time, estimate)

    def _checked(self, answer: Any, condition: Condition) -> list[Event]:
        several = isinstance(answer, Iterable) and not isinstance(answer, Event)
        commands = [] if answer is None else list(answer) if several else [answer]
        for command in commands:
            if not isinstance(command, Event):
                raise InputError(
                    f"it must return commands such as cosim.StabilisingSignal, not {command!r:.60}."
                )
            after(command, self._case, condition)
        return commands


def _find(name: str | None, estimators: Sequence[Running | Truth]) -> Running | Truth:
    by_name = {estimator.name: estimator for estimator in estimators}
    if name is not None:
        if not (found := by_name.get(name) or by_name.get(TRUTH * (name.lower() == TRUTH))):
            raise InputError(f"estimator: there is no estimator '{name}'. {suggest(name, [*by_name, TRUTH])}")
        return found
    if not (real := [estimator for estimator in estimators if isinstance(estimator, Running)]):
        raise InputError(
            'a controller needs an estimator, and the scenario has none. Add one, or estimator = "truth".'
        )
    if len(real) > 1:
        raise InputError(f"estimator: say which one it reads, {listing((own.name for own in real), 'or')}.")
    return real[0]


def truth_for(controllers: Sequence[Controller], estimators: Sequence[Running], case: Case) -> Truth | None:
    """If a controller asks for it, and no estimator has its name."""
    readers = [settings for settings in controllers if (settings.estimator or "").lower() == TRUTH]
    if not readers or any(estimator.name == TRUTH for estimator in estimators):
        return None
    return Truth(case, whole=any(isinstance(settings, Damping) for settings in readers))


def unforeseen_latency(controllers: Sequence[Controller], transport: Transport | None) -> list[str]:
    if not transport or not (transport.jitter or any(transport.latency.values())) or transport.wait == 0:
        return []
    return [
        f"{settings.label} is not told of the transport's delay. To design it for one, give it `latency`."
        for settings in controllers
        if isinstance(settings, Damping) and "latency" not in settings.model_fields_set
    ]


def start_controllers(
    controllers: Sequence[Controller],
    case: Case,
    assumed: Case,
    rate: float,
    latency: float,
    estimators: Sequence[Running | Truth],
) -> list[Acting]:
    acting = []
    for index, settings in enumerate(controllers):
        with at(f"controllers[{index}]"):
            acting.append(Acting(settings, case, assumed, rate, latency, estimators))
    return acting
