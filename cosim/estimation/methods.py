"""The table of methods and models. Adding either is one new file and one line here."""

from __future__ import annotations

import copy
from collections.abc import Callable
from dataclasses import dataclass, replace
from typing import Any

from cosim.common.users_code import check_call, code_name
from cosim.errors import InputError, listing, suggest
from cosim.estimation.base import Setup, Tracker
from cosim.estimation.filtered import Filtered
from cosim.estimation.filters.base import Filter
from cosim.estimation.filters.ensemble import Ensemble
from cosim.estimation.filters.gm import GM, Huber
from cosim.estimation.filters.gm_printed import PrintedGM
from cosim.estimation.filters.kalman import Kalman, OpenLoop
from cosim.estimation.filters.linear import Linear, NaiveRobust
from cosim.estimation.filters.projection import GAUSSIAN_LIMIT, LAPLACE_LIMIT
from cosim.estimation.filters.rules import Cubature, Taylor, Unscented
from cosim.estimation.grid.plain import PlainModel
from cosim.estimation.grid.tracker import WholeGrid
from cosim.estimation.innova import Innova, TwoStage
from cosim.estimation.models.base import GridModel
from cosim.estimation.models.machine import MachineModel
from cosim.estimation.models.machine4 import Machine4Model
from cosim.estimation.models.network import NetworkModel
from cosim.estimation.models.pseudo_dynamic import PseudoDynamicModel
from cosim.estimation.models.system import SystemModel
from cosim.estimation.models.terminals import Terminals
from cosim.estimation.robust.tracker import Robust
from cosim.estimation.scada.information import Information
from cosim.estimation.scada.wls import Wls
from cosim.estimation.settings import DEFAULT_METHOD, Estimator
from cosim.pmu.distributions import Laplace

MODELS: dict[str, Callable[[Setup], GridModel]] = {
    "machine": MachineModel,
    "machine4": Machine4Model,
    "system": SystemModel,
    "grid": PlainModel,
    "pseudo_dynamic": PseudoDynamicModel,
    "network": NetworkModel,
}
_GENERATOR_MODELS = ("machine", "machine4", "system", "grid")
_NETWORK_FIRST = ("network", *_GENERATOR_MODELS)
_SYSTEM_FIRST = ("system", "machine", "machine4", "grid")


@dataclass(frozen=True)
class Method:
    summary: str
    models: tuple[str, ...]  # the first is the usual one
    build: Callable[[Setup, str], Tracker]


def _filter(summary: str, models: tuple[str, ...], make: Callable[[Setup], Filter]) -> Method:
    return Method(summary, models, lambda setup, model: Filtered(setup, MODELS[model](setup), make(setup)))


def _ekf(setup: Setup) -> Filter:
    return Information() if model_of(setup.settings) == "pseudo_dynamic" else Kalman(Taylor())


def _gm_ukf(setup: Setup) -> Filter:
    if setup.settings.variant != "printed":
        return GM(Unscented(), setup.rate)
    laplace = any(isinstance(distribution, Laplace) for distribution, _ in setup.noise.groups.values())
    return PrintedGM(limit=LAPLACE_LIMIT if laplace else GAUSSIAN_LIMIT)


def _arckf(setup: Setup) -> Filter:
    printed = setup.settings.variant == "printed"
    return PrintedGM(adaptive=True) if printed else GM(Cubature(), setup.rate)


METHODS = {
    "robust": Method(
        "tells bad data from real events and from a wrong model",
        ("machine", "grid"),
        lambda setup, model: WholeGrid(setup) if model == "grid" else Robust(setup),
    ),
    "open_loop": _filter("the model with no update", _GENERATOR_MODELS, lambda _: OpenLoop(Taylor())),
    "ekf": _filter("extended Kalman filter", (*_GENERATOR_MODELS, "pseudo_dynamic"), _ekf),
    "iekf": _filter("iterated EKF", _GENERATOR_MODELS, lambda _: Kalman(Taylor(), iterations=10)),
    "ukf": _filter("unscented Kalman filter", _GENERATOR_MODELS, lambda _: Kalman(Unscented())),
    "ckf": _filter("cubature Kalman filter", _GENERATOR_MODELS, lambda _: Kalman(Cubature())),
    "huber_ukf": _filter("UKF with Huber's M-estimate", _SYSTEM_FIRST, lambda _: Huber(Unscented())),
    "gm_iekf": _filter(
        "iterated EKF with a GM-estimate",
        _SYSTEM_FIRST,
        lambda setup: GM(Taylor(), setup.rate, iterations=10),
    ),
    "gm_ukf": _filter("UKF with a GM-estimate (Zhao and Mili)", _SYSTEM_FIRST, _gm_ukf),
    "pca_ekf": _filter("EKF behind the PCA pre-filter (Khosravi et al.)", ("pseudo_dynamic",), _ekf),
    "wls": Method("static least squares with residual tests", ("pseudo_dynamic",), lambda s, _: Wls(s)),
    "arckf": _filter("adaptive robust CKF (Wang et al.)", ("machine4", "machine", "system", "grid"), _arckf),
    "kf": _filter("linear Kalman filter", ("network",), lambda _: Linear()),
    "naive_rkf": _filter("Kalman filter that drops large innovations", ("network",), lambda _: NaiveRobust()),
    "enkf": _filter("ensemble Kalman filter", _NETWORK_FIRST, lambda s: Ensemble(s, adjust=False)),
    "eakf": _filter("ensemble adjustment Kalman filter", _NETWORK_FIRST, lambda s: Ensemble(s, adjust=True)),
    "innova": Method("Kalman filter with inflatable noise variances", ("network",), lambda s, _: Innova(s)),
    "two_stage": Method("innova, then an EKF for each machine", ("network",), lambda s, _: TwoStage(s)),
}


def model_of(settings: Estimator) -> str | None:
    """The model that it names, or its method's usual one."""
    usual = METHODS.get(settings.method) if isinstance(settings.method, str) else None
    return settings.model or (usual.models[0] if usual else None)


def resolved(setup: Setup) -> Setup:
    """The default method takes the whole grid where it cannot go machine by machine."""
    settings = setup.settings
    if settings.method != DEFAULT_METHOD or settings.model or setup.case.description is not None:
        return setup
    try:
        Terminals(setup.without_notes(), "machine")
        if settings.topology != "infer" and not settings.smooth:
            return setup
    except InputError:
        pass
    return replace(setup, settings=settings.replace(model="grid"))


def _users_own(code: Callable[..., Any], setup: Setup, model: str) -> Tracker:
    """A class with `predict` is a Filter, and runs on a model. Any other is a whole estimator."""
    options = copy.deepcopy(setup.settings.options)  # so that one run cannot change the next one's
    if hasattr(code, "predict"):
        check_call(code, (), options)
        return Filtered(setup, MODELS[model](setup), code(**options))
    check_call(code, ("setup",), options)
    tracker = code(setup, **options)
    if not hasattr(tracker, "update"):
        raise InputError(
            f"{code_name(code)} needs a method update(self, frame) that returns a cosim.Estimate."
        )
    return tracker


def build(setup: Setup) -> Tracker:
    """The estimator that the settings ask for. Errors begin with the key at fault, where there is one."""
    name, model = setup.settings.method, setup.settings.model
    if model is not None and model not in MODELS:
        raise InputError(f"unknown model '{model}'. {suggest(model, MODELS)}")
    if setup.settings.topology == "infer" and (used := model_of(setup.settings)) not in (
        None,
        "system",
        "network",
        "grid",
    ):
        raise InputError(
            f"topology: only the grid, system and network models have one to infer, and this is {used}."
        )
    if setup.settings.smooth and model != "grid":
        raise InputError('smooth: only the grid model has a smoother. Add model = "grid".')
    if setup.settings.inputs == "unknown" and (used := model_of(setup.settings)) not in (None, "machine"):
        raise InputError(f"inputs: only the machine model can do without the controls, and this is {used}.")
    if not isinstance(name, str):
        return _users_own(name, setup, model or "machine")
    if name not in METHODS:
        close = suggest(name, METHODS)
        own = " Give one of your own as a class in Python, or to `cosim compare --estimators`."
        raise InputError(f"unknown method '{name}'. {close}" + own * (not close.endswith("?")))
    method = METHODS[name]
    if setup.settings.options:
        raise InputError(f"options: they are for a class of your own. Give {name} its keys directly.")
    if model is not None and model not in method.models:
        raise InputError(f"{name} cannot run on the {model} model. It takes {listing(method.models, 'or')}.")
    if setup.settings.variant != "repaired" and name not in ("gm_ukf", "arckf"):
        raise InputError(f"variant: only gm_ukf and arckf have a printed variant, and this is {name}.")
    for key, owners in (("members", ("enkf", "eakf")), ("decay", ("innova", "two_stage"))):
        if (
            name not in owners
            and getattr(setup.settings, key) != type(setup.settings).model_fields[key].default
        ):
            raise InputError(f"{key}: only {listing(owners)} take this key, and this is {name}.")
    if setup.settings.parameter_std and name != "robust" and model != "grid":
        setup.notes.append(
            "on this model only robust heeds parameter_std. This band is that of an exact one."
        )
    return method.build(setup, model or method.models[0])
