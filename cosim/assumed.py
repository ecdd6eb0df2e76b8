"""The [assumed] table: what estimators and controllers are told, apart from what the plant is."""

from __future__ import annotations

from collections.abc import Iterator, Sequence
from dataclasses import replace
from pathlib import Path
from typing import TYPE_CHECKING, Annotated, Any, Literal, Self

from pydantic import BeforeValidator, Discriminator, Field, Tag, model_validator

from cosim.common.settings import Number, PathText, Settings, as_list
from cosim.common.types import Table
from cosim.devices.library import available, find
from cosim.devices.roles import BUS_ROLES, LOAD, MACHINE, TAP_CHANGER
from cosim.errors import InputError, at, listing
from cosim.estimation.methods import model_of
from cosim.estimation.running import Running
from cosim.estimation.settings import Estimator
from cosim.grid.equipment.attaching import with_attached
from cosim.grid.equipment.case import Case
from cosim.grid.equipment.likeness import in_order_of
from cosim.grid.equipment.outages import with_outages
from cosim.grid.equipment.overrides import of_the_network
from cosim.grid.equipment.wrong_flow import with_wrong_flow
from cosim.grid.equipment.wrong_parameters import with_wrong_parameters
from cosim.grid.network.loads import Loads, Shares
from cosim.pmu.channels import Channels
from cosim.pmu.noise import DEFAULT_NOISE, Noise, NoiseSpecification
from cosim.pmu.settings import Pmu, Scada
from cosim.reading.cases.load import OverridesOrFile, load_case, prepared

_Spread = Annotated[Number, Field(ge=0, le=0.5)]
_StatedNoise = Annotated[
    Annotated[Literal["unknown"], Tag("word")] | Annotated[Noise, Tag("table")],
    Discriminator(lambda value: "word" if isinstance(value, str) else "table"),
]


class Assumed(Settings):
    """The `assumed` table of a scenario: what estimators and controllers are told about the grid.

    By default they get the true models, parameters and noise. These keys give them wrong ones, and leave the
    simulated grid as it is. Random errors are Gaussian, and are drawn from the scenario's seed.

    >>> assumed = cosim.Assumed(parameter_error=0.1, exact=["xq"])
    """

    case: PathText | None = None
    """Another case with the same buses, branches and generators, such as one with simpler models."""
    dynamics: PathText | None = None
    """The DYR file of the assumed case."""
    overrides: OverridesOrFile = {}
    """Changes to the assumed case alone, in the form of `Scenario.overrides`."""
    parameter_error: _Spread = 0.0
    """The relative standard deviation of the error in each machine and control parameter."""
    exact: Annotated[tuple[str, ...], BeforeValidator(as_list)] = ()
    """The parameters that `parameter_error` leaves alone, such as `["xq"]`."""
    noise: _StatedNoise | None = None
    """The PMUs' noise as it is stated to the estimators, in the form of `Pmu.noise`, or `"unknown"`."""
    line_error: _Spread = 0.0
    """The relative standard deviation of the error in each branch's impedance."""
    dispatch_error: _Spread = 0.0
    """The relative standard deviation of the error in each load and in each generator's active power."""
    loads: Loads | None = None
    """The assumed model of every load. By default it is the true one."""

    if TYPE_CHECKING:  # it takes more forms than it stores

        def __init__(
            self,
            *,
            case: str | Path | None = ...,
            dynamics: str | Path | None = ...,
            overrides: Table | str | Path = ...,
            parameter_error: float = ...,
            exact: str | Sequence[str] = ...,
            noise: float | str | Table | None = ...,
            line_error: float = ...,
            dispatch_error: float = ...,
            loads: Loads | Table | None = ...,
        ) -> None: ...

    @model_validator(mode="after")
    def _consistent(self) -> Self:
        if self.exact and "parameter_error" not in self.model_fields_set:
            raise ValueError("exact names the parameters that parameter_error leaves alone. Give that too.")
        return self


def _other_description(
    assumed: Assumed, plant: Case, keys: dict[str, Any], models: Sequence[str | Path], notes: list[str]
) -> Case:
    """The scenario's overrides and devices hold for it too at buses and lines, but not at generators."""
    with at("case" if assumed.case else "dynamics"):
        other = load_case(
            assumed.case or keys["case"],
            dynamics=assumed.dynamics,
            skip_unsupported=keys["skip_unsupported"],
            models=models,
        )
        other.require_dynamics()
        kept, left_out = [], []
        for table in keys["devices"]:
            model = find(table["model"], available(models))
            if model and model.role in (*BUS_ROLES, TAP_CHANGER):
                kept.append(table)
            else:
                left_out.append(table["model"])
        if left_out:
            notes.append(
                f"Estimators were not told of the scenario's {listing(dict.fromkeys(left_out))}: "
                "the assumed case has its own models of the generators."
            )
        return load_case(
            in_order_of(with_outages(other, [outage.name for outage in plant.outages]), plant),
            overrides=of_the_network(keys["overrides"]),
            devices=kept,
            models=models,
        )


def assumed_case(
    assumed: Assumed,
    plant: Case,
    keys: dict[str, Any],
    models: Sequence[str | Path] = (),
    notes: list[str] | None = None,
) -> Case:
    """`keys` are the scenario's. What the user should know is added to `notes`."""
    case, loads, notes = plant, plant.loads, [] if notes is None else notes
    with at("assumed", "."):
        if assumed.case or assumed.dynamics:
            case = _other_description(assumed, plant, keys, models, notes)
        if assumed.loads is not None:  # it stands for every load, even one that has a model of its own
            others = (device for device in case.attached if device.role != LOAD)
            case, loads = with_attached(replace(case, loads=Loads()), others), assumed.loads
        case = prepared(case, (), loads, plant.reactive_limits, assumed.overrides, models)
        if assumed.parameter_error:
            case = with_wrong_parameters(case, assumed.parameter_error, assumed.exact, keys["seed"])
    with at("assumed"):
        _ = case.initial.notes
    if assumed.line_error or assumed.dispatch_error:
        drawn = listing(key for key in ("line_error", "dispatch_error") if getattr(assumed, key))
        with at(f"assumed.{drawn}"):
            case, set_aside = with_wrong_flow(case, assumed.line_error, assumed.dispatch_error, keys["seed"])
        if set_aside:
            notes.append(
                f"The assumed case is draw {set_aside + 1} of {drawn}. Those before it had no power flow, "
                "or a device that could not start."
            )
    return case


def idle_overrides(assumed: Assumed, case: Case, estimators: Sequence[Running]) -> Iterator[str]:
    """Notes on the overrides of devices that an estimator has no model of. `case` is the assumed one."""
    unchanged = {*case.devices, *case.attached}
    modelled = [(e, e.provided()[:, 0], model_of(e.settings)) for e in estimators if assumed.overrides]
    for key in assumed.overrides:
        try:
            after = load_case(case, overrides={key: {"factor": 1.0}})
        except InputError:  # it is a switch
            continue
        reached = [device for device in (*after.devices, *after.attached) if device not in unchanged]
        for estimator, has, model in modelled if reached else ():
            own = (d for d in reached if not d.site and has[d.generator])
            if model and not any(model != "machine4" or device.role == MACHINE for device in own):
                names = listing(
                    dict.fromkeys(f"{d.model} of {case.unit_names[d.generator]}" for d in reached), "or", 3
                )
                yield f"{estimator.name}: [assumed] overrides {key}, but this estimator has no model of {names}."


def assumed_noise(noise: Noise | str, channels: Channels, scada: Scada | None) -> NoiseSpecification:
    if isinstance(noise, str):
        return NoiseSpecification(channels, Pmu().noise, Scada().noise)
    return NoiseSpecification(channels, noise, scada.noise if scada else None)


def _model(assumed: Assumed, case: Case) -> str:
    named = assumed.dynamics and Path(assumed.dynamics).name or assumed.case and case.name
    text = f"the models of {named}" if named else "the plant's own models"
    changes = [f"with {listing(assumed.overrides, most=3)} overridden"] * bool(assumed.overrides)
    but = f" but {listing(assumed.exact)}" * bool(assumed.exact)
    spreads = {
        f"every parameter{but}": assumed.parameter_error,
        "each branch's impedance": assumed.line_error,
        "each load and each unit's power": assumed.dispatch_error,
    }
    if errors := [f"{100 * spread:g}% (RMS) in {part}" for part, spread in spreads.items() if spread]:
        changes.append(f"with a random error of {', of '.join(errors)}")
    text = f"{text}, {' and '.join(changes)}" if changes else text + " and exact parameters" * (not named)
    return text if assumed.loads is None else f"{text}; that loads are {_loads(assumed.loads)}"


def _shares(shares: Shares) -> str:
    parts = {"current": shares.current, "power": shares.power}
    named = [f"{100 * share:g}% constant {kind}" for kind, share in parts.items() if share]
    return listing(named or ["impedances"])


def _loads(loads: Loads) -> str:
    text = f"{_shares(loads)} in P, and {_shares(loads.q)} in Q" if loads.q else _shares(loads)
    text += f" down to {loads.low_voltage:g} pu" * (loads.low_voltage != Loads().low_voltage)
    text += f", with P rising by {loads.frequency:g} for each pu of frequency" * bool(loads.frequency)
    return f"{100 * loads.motor:g}% motors, and otherwise {text}" if loads.motor else text


def _noise(assumed: Assumed) -> str:
    if assumed.noise is None:
        return "the true noise"
    if isinstance(assumed.noise, str):
        return f"no noise level (a filter that cannot learn it takes {DEFAULT_NOISE:g})"
    sizes = (
        f"{d.spread:.3g}" + f" on {quantity}" * (quantity != "default")
        for quantity, d in assumed.noise.items()
    )
    return f"a noise of {listing(sizes, most=4)}"


def _privileges(estimator: Estimator) -> str:
    own = ["which samples are corrupted"] * estimator.oracle
    own += ["a noise of its own"] * (estimator.measurement_noise is not None)
    on_system = model_of(estimator) == "system" and not estimator.start_error
    own += ["a start"] if estimator.start else ["the operating point to start from"] * on_system
    return f"; {estimator.label} also {listing(own)}" if own else ""


def told(assumed: Assumed, case: Case, announced: bool, estimators: Sequence[Estimator]) -> str:
    """One line for a run's table and report."""
    events = (
        "every switching, with its time and place"
        if announced
        else "no switching, unless a controller made it"
    )
    special = "".join(map(_privileges, estimators))
    return f"Estimators were told {_model(assumed, case)}; {_noise(assumed)}; {events}{special}."


def told_of_recording(case: Case, noise: Noise, overrides: dict[str, Any]) -> str:
    changes = f", with {listing(overrides, most=3)} overridden" * bool(overrides)
    return f"Estimators were told the models of {case.name}{changes}; {_noise(Assumed(noise=noise))}; no switching."
