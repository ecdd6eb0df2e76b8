"""An [[estimators]] table of a scenario."""

from __future__ import annotations

from collections.abc import Callable, Sequence
from fnmatch import fnmatchcase
from pathlib import Path
from typing import TYPE_CHECKING, Annotated, Any, Literal, Self

import numpy as np
from pydantic import BeforeValidator, Field, model_validator

from cosim.common.settings import NonNegative, Number, Patterns, Positive, Settings, Whole
from cosim.common.types import Array, Table
from cosim.common.users_code import NameOrCode, Options, code_name
from cosim.errors import InputError, suggest
from cosim.pmu.noise import Noise

DEFAULT_METHOD = "robust"
LEAST_HISTORY = 30  # samples, for PCA


def _for_every_state(value: Any) -> Any:
    """A bare number is for every state. TOML reads gen34.delta, unquoted, as a table in a table."""
    if not isinstance(value, dict):
        return {"*": value}
    flat: dict[str, Any] = {}
    for key, entry in value.items():
        flat |= {f"{key}.{k}": v for k, v in entry.items()} if isinstance(entry, dict) else {key: entry}
    return flat


def _lower(value: Any) -> Any:
    return value.lower() if isinstance(value, str) else value


_ByState = BeforeValidator(_for_every_state)


class ModelFault(Settings):
    """From `start` up to `end`, a number in the estimator becomes (value, or itself)·factor + offset."""

    start: NonNegative = 0.0
    end: Positive | None = None
    value: Number | None = None
    factor: Number = 1.0
    offset: Number = 0.0

    @model_validator(mode="after")
    def _does_something(self) -> Self:
        if not {"value", "factor", "offset"} & self.model_fields_set:
            raise ValueError("a fault needs a value, a factor or an offset.")
        if self.end is not None and self.end <= self.start:
            raise ValueError(f"end, {self.end:g} s, must be after start, {self.start:g} s.")
        return self


class WrongParameter(ModelFault):
    type: Literal["parameter"] = "parameter"
    parameter: str  # like gen34.H; a value is on 100 MVA


class ForcedPrediction(ModelFault):
    type: Literal["prediction"] = "prediction"
    state: str  # like gen37.eq1


class Prefilter(Settings):
    """The PCA pre-filter. It counts SCADA scans where there is SCADA, and otherwise frames."""

    history: Annotated[Whole, Field(ge=LEAST_HISTORY, le=100_000)] = 200
    source: Annotated[str | None, BeforeValidator(lambda v: str(v) if isinstance(v, Path) else v)] = None
    retrain: Annotated[Whole, Field(ge=1)] | None = None  # learn again this often, from the latest history
    threshold: Positive = 3.5  # standard deviations


def _switch_or_table(value: Any) -> Any:
    return ({} if value else None) if isinstance(value, bool) else value


class Estimator(Settings):
    """One of a scenario's `estimators`: a method, the model that it runs on, and its tuning.

    `process_noise`, `start`, `start_error` and `start_std` are in each state's own unit. Each takes one number for
    all states, or a dict with keys like `"delta"`, `"gen34.delta"` and `"gen34.*"`.

    >>> estimator = cosim.Estimator(method="ukf", start_error={"delta": 0.05})
    """

    name: Annotated[str, Field(min_length=1, max_length=80)] | None = None
    """Its name in the results. By default it is the method's, so two of one method each need their own."""
    method: NameOrCode = DEFAULT_METHOD
    """A built-in method, such as `"robust"`, `"ukf"` or `"wls"`, or an estimator or filter class of your own."""
    options: Options = {}
    """Keyword arguments for a class of your own."""
    model: Annotated[str | None, BeforeValidator(_lower)] = None
    """What is estimated, such as `"machine"`, `"grid"` or `"network"`. Each method has its own default."""
    variant: Literal["repaired", "printed"] = "repaired"
    """Whether `gm_ukf` and `arckf` run with our repairs, or as their papers print them."""
    channels: Patterns | None = None
    """Patterns for the channels that it may use. By default its model chooses them."""
    parameter_std: NonNegative | None = None
    """The relative standard deviation that `robust`, or any method on `grid`, allows each parameter.

    By default it is the assumed `parameter_error`, or 0.1 on a recording.
    """
    topology: Literal["announced", "infer"] = "announced"
    """Whether the `system` and `network` models rely on announced switchings, or infer them from the data."""
    inputs: Literal["modelled", "unknown"] = "modelled"
    """With `"unknown"`, the `machine` model assumes no exciter or governor, and estimates Efd and Tm."""
    smooth: bool = False
    """Whether a backward pass after the run replaces the stored estimates. It needs the `grid` model."""
    members: Annotated[Whole, Field(ge=2, le=20_000)] = 200
    """The size of the ensemble of `enkf` and `eakf`."""
    decay: NonNegative = 2.0
    """The rate, in 1/s, at which the variances that `innova` and `two_stage` have inflated fall back."""
    prefilter: Annotated[Prefilter | None, BeforeValidator(_switch_or_table)] = None
    """`True`, or a table of settings, to screen the measurements with a `PcaFilter` first."""
    oracle: bool = False
    """Whether it gets corrupted samples as missing, and no `faults`. That makes it a yardstick for the others."""
    faults: tuple[Annotated[WrongParameter | ForcedPrediction, Field(discriminator="type")], ...] = ()
    """Errors to put into the estimator's own model. Each is a dict of `type` `"parameter"` or `"prediction"`."""
    process_noise: Annotated[dict[str, NonNegative], _ByState] = {}
    """The standard deviation of the process noise over one frame, √Q."""
    measurement_noise: Noise | None = None
    """The noise from which R is taken, in the form of `Pmu.noise`. By default it is the PMUs' stated noise."""
    start: Annotated[dict[str, Number], _ByState] = {}
    """The first state, in place of the model's own."""
    start_error: Annotated[dict[str, Number], _ByState] = {}
    """An error that is added to the first state."""
    start_std: Annotated[dict[str, Positive], _ByState] = {}
    """The standard deviation of the first state."""

    if TYPE_CHECKING:  # it takes more forms than it stores

        def __init__(
            self,
            *,
            name: str | None = ...,
            method: str | Callable[..., object] = ...,
            options: Table = ...,
            model: str | None = ...,
            variant: str = ...,
            channels: str | Sequence[str] | None = ...,
            parameter_std: float | None = ...,
            topology: str = ...,
            inputs: str = ...,
            smooth: bool = ...,
            members: int = ...,
            decay: float = ...,
            prefilter: bool | Prefilter | Table | None = ...,
            oracle: bool = ...,
            faults: Sequence[ModelFault | Table] = ...,
            process_noise: float | Table = ...,
            measurement_noise: float | Table | None = ...,
            start: float | Table = ...,
            start_error: float | Table = ...,
            start_std: float | Table = ...,
        ) -> None: ...

    @property
    def label(self) -> str:
        """The name under which its results appear."""
        return self.name or ("oracle" if self.oracle else code_name(self.method))


def by_state(table: dict[str, float], names: Array, key: str) -> Array:
    """The table's value for each of `names` (such as gen34.delta), or NaN. Later keys win."""
    values = np.full(names.shape, np.nan)
    for pattern, value in table.items():
        values[matching_states(pattern, names, key)] = value
    return values


def matching_states(pattern: str, names: Array, key: str) -> Array:
    flat: Sequence[str] = names.ravel().tolist()
    whole = pattern.lower() if "." in pattern else f"*.{pattern.lower()}"
    fits = np.array([bool(name) and fnmatchcase(name, whole) for name in flat]).reshape(names.shape)
    if not fits.any():
        choices = flat if "." in pattern else [name.partition(".")[2] for name in flat]
        raise InputError(
            f"{key}: the model has no state '{pattern}'. {suggest(pattern, filter(None, choices))}"
        )
    return fits
