"""An [[estimators]] table of a scenario."""

from __future__ import annotations

from collections.abc import Sequence
from fnmatch import fnmatchcase
from pathlib import Path
from typing import Annotated, Any, Literal, Self

import numpy as np
from pydantic import BeforeValidator, Field, model_validator

from cosim.common.settings import NonNegative, Number, Patterns, Positive, Settings, Whole
from cosim.common.types import Array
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
    """Tables by state take a number, or keys like `delta`, `"gen34.delta"` and `"gen34.*"`.

    >>> estimator = cosim.Estimator(method="ukf", start_error={"delta": 0.05})
    """

    name: Annotated[str, Field(min_length=1, max_length=80)] | None = None
    method: NameOrCode = DEFAULT_METHOD
    options: Options = {}  # keyword arguments for a class of the user's own
    model: Annotated[str | None, BeforeValidator(_lower)] = None
    variant: Literal["repaired", "printed"] = "repaired"
    channels: Patterns | None = None  # all that it may use, in place of its model's choice
    parameter_std: NonNegative | None = None  # how far robust doubts each parameter, relative to its value
    topology: Literal["announced", "infer"] = "announced"
    inputs: Literal["modelled", "unknown"] = "modelled"  # Efd and Tm, on the machine model
    smooth: bool = False  # after the run, a backward pass replaces the stored estimates
    members: Annotated[Whole, Field(ge=2, le=20_000)] = 200  # of enkf and eakf
    decay: NonNegative = 2.0  # 1/s, of the variances that innova and two_stage have inflated
    prefilter: Annotated[Prefilter | None, BeforeValidator(_switch_or_table)] = None
    oracle: bool = False  # a yardstick: it gets corrupted samples as missing, and no faults
    faults: tuple[Annotated[WrongParameter | ForcedPrediction, Field(discriminator="type")], ...] = ()
    process_noise: Annotated[dict[str, NonNegative], _ByState] = {}  # √Q, a frame
    measurement_noise: Noise | None = None  # what R is taken from, in place of the PMUs' specification
    start: Annotated[dict[str, Number], _ByState] = {}
    start_error: Annotated[dict[str, Number], _ByState] = {}  # added to the start
    start_std: Annotated[dict[str, Positive], _ByState] = {}

    @property
    def label(self) -> str:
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
