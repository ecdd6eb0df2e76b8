"""The table of methods and models. Adding either is one new file and one line here."""

from __future__ import annotations

from collections.abc import Callable
from dataclasses import dataclass

from cosim.errors import InputError, listing, suggest
from cosim.estimation.base import Setup, Tracker
from cosim.estimation.filtered import Filtered
from cosim.estimation.filters.base import Filter
from cosim.estimation.filters.kalman import Kalman, OpenLoop
from cosim.estimation.filters.rules import Cubature, Taylor, Unscented
from cosim.estimation.models.base import GridModel
from cosim.estimation.models.machine import MachineModel

MODELS: dict[str, Callable[[Setup], GridModel]] = {"machine": MachineModel}
_GENERATOR_MODELS = ("machine",)


@dataclass(frozen=True)
class Method:
    summary: str
    models: tuple[str, ...]  # the first is the usual one
    build: Callable[[Setup, str], Tracker]


def _filter(summary: str, models: tuple[str, ...], make: Callable[[Setup], Filter]) -> Method:
    return Method(summary, models, lambda setup, model: Filtered(setup, MODELS[model](setup), make(setup)))


METHODS = {
    "open_loop": _filter("the model with no update", _GENERATOR_MODELS, lambda _: OpenLoop(Taylor())),
    "ekf": _filter("extended Kalman filter", _GENERATOR_MODELS, lambda _: Kalman(Taylor())),
    "ukf": _filter("unscented Kalman filter", _GENERATOR_MODELS, lambda _: Kalman(Unscented())),
    "ckf": _filter("cubature Kalman filter", _GENERATOR_MODELS, lambda _: Kalman(Cubature())),
}


def build(setup: Setup) -> Tracker:
    """The estimator that the settings ask for. Errors begin with the key at fault, where there is one."""
    name, model = setup.settings.method, setup.settings.model
    if model is not None and model not in MODELS:
        raise InputError(f"unknown model '{model}'. {suggest(model, MODELS)}")
    if not isinstance(name, str):
        return name(setup)
    if name not in METHODS:
        raise InputError(f"unknown method '{name}'. {suggest(name, METHODS)}")
    method = METHODS[name]
    if model is not None and model not in method.models:
        raise InputError(f"{name} cannot run on the {model} model. It takes {listing(method.models, 'or')}.")
    return method.build(setup, model or method.models[0])
