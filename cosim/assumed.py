"""The [assumed] table: what estimators and controllers are told, apart from what the plant is."""

from __future__ import annotations

from collections.abc import Iterator, Sequence
from pathlib import Path
from typing import Annotated, Any, Literal, Self

from pydantic import BeforeValidator, Discriminator, Field, Tag, model_validator

from cosim.common.settings import Number, PathText, Settings, as_list
from cosim.devices.roles import MACHINE
from cosim.errors import InputError, at, listing
from cosim.estimation.methods import model_of
from cosim.estimation.running import Running
from cosim.estimation.settings import Estimator
from cosim.grid.equipment.case import Case
from cosim.grid.equipment.likeness import in_order_of
from cosim.grid.equipment.overrides import of_the_network
from cosim.grid.equipment.wrong_parameters import with_wrong_parameters
from cosim.pmu.channels import Channels
from cosim.pmu.noise import DEFAULT_NOISE, Noise, NoiseSpecification
from cosim.pmu.settings import Pmu, Scada
from cosim.reading.cases.load import OverridesOrFile, load_case

_StatedNoise = Annotated[
    Annotated[Literal["unknown"], Tag("word")] | Annotated[Noise, Tag("table")],
    Discriminator(lambda value: "word" if isinstance(value, str) else "table"),
]


class Assumed(Settings):
    """By default they are told the truth."""

    case: PathText | None = None
    dynamics: PathText | None = None
    overrides: OverridesOrFile = {}
    parameter_error: Annotated[Number, Field(ge=0, le=0.5)] = 0.0
    exact: Annotated[tuple[str, ...], BeforeValidator(as_list)] = ()  # what parameter_error leaves alone
    noise: _StatedNoise | None = None

    @model_validator(mode="after")
    def _consistent(self) -> Self:
        if self.exact and "parameter_error" not in self.model_fields_set:
            raise ValueError("exact names the parameters that parameter_error leaves alone. Give that too.")
        return self


def assumed_case(
    assumed: Assumed, plant: Case, keys: dict[str, Any], models: Sequence[str | Path] = ()
) -> Case:
    """`keys` are the scenario's. Its overrides of buses and lines hold for another description too."""
    case = plant
    with at("assumed", "."):
        if assumed.case or assumed.dynamics:
            with at("case" if assumed.case else "dynamics"):
                files: dict[str, Any] = {
                    "dynamics": assumed.dynamics,
                    "skip_unsupported": keys["skip_unsupported"],
                    "models": models,
                }
                other = load_case(assumed.case or keys["case"], **files)
                other.require_dynamics()
                case = load_case(in_order_of(other, plant), overrides=of_the_network(keys["overrides"]))
        case = load_case(case, overrides=assumed.overrides).operated(plant.loads, plant.reactive_limits)
        if assumed.parameter_error:
            case = with_wrong_parameters(case, assumed.parameter_error, assumed.exact, keys["seed"])
    with at("assumed"):
        _ = case.initial.notes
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
    if assumed.parameter_error:
        but = f" but {listing(assumed.exact)}" * bool(assumed.exact)
        changes.append(
            f"with a random error of {100 * assumed.parameter_error:g}% (RMS) in every parameter{but}"
        )
    return f"{text}, {' and '.join(changes)}" if changes else text + " and exact parameters" * (not named)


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
