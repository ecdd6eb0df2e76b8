"""The [[controllers]] tables of a scenario."""

from __future__ import annotations

from typing import Annotated, Any, Literal, Self

from pydantic import BeforeValidator, Discriminator, Field, Tag, model_validator

from cosim.common.settings import NonNegative, Number, Positive, Settings, Whole
from cosim.common.users_code import CODE, NameOrCode, Options, code_name, kind_of

MAX_DELAY = 2.0  # s
_Buses = Annotated[tuple[Whole, ...], Field(min_length=1)]


class Controller(Settings):
    """A user's own: `type` is a function of (time, estimate), or a class with that as `update`."""

    type: NameOrCode
    name: str | None = None
    estimator: str | None = None  # needed when there are several; or "truth"
    delay: Annotated[NonNegative, Field(le=MAX_DELAY)] = 0.0
    hold_on_misfit: bool = False  # do nothing while its estimator's verdict is against it
    options: Options = {}

    @model_validator(mode="after")
    def _takes_options(self) -> Self:
        if self.options and isinstance(self.type, str):
            raise ValueError(f"options: they are for code of your own. Give {self.type} its keys directly.")
        return self

    @property
    def label(self) -> str:
        return self.name or code_name(self.type)


class Damping(Controller):
    type: Literal["damping"]
    buses: _Buses | None = None  # of the generators that it acts on
    latency: Annotated[NonNegative, Field(le=MAX_DELAY)] = 0.0  # s of transport that it is designed for


class OutOfStep(Controller):
    type: Literal["out_of_step"]
    angle: Annotated[Positive, Field(lt=6)] = 3.0  # rad from the others' centre of inertia
    speed: NonNegative = 0.002  # pu, and still moving away


class Stage(Settings):
    frequency: Positive  # Hz
    fraction: Annotated[Number, Field(gt=0, le=1)]


class LoadShedding(Controller):
    type: Literal["load_shedding"]
    stages: Annotated[tuple[Stage, ...], Field(min_length=1)] | None = None
    buses: _Buses | None = None
    hold: NonNegative = 0.1  # s below a stage's frequency before it acts


def _named(areas: Any) -> Any:
    """A list's areas are numbered from 1."""
    items = (
        areas.items()
        if isinstance(areas, dict)
        else enumerate(areas, 1)
        if isinstance(areas, list | tuple)
        else None
    )
    return areas if items is None else {str(name): buses for name, buses in items}


class Agc(Controller):
    type: Literal["agc"]
    areas: Annotated[dict[str, _Buses], BeforeValidator(_named)] = {}  # by default the grid is one
    buses: _Buses | None = None  # of the generators that take part
    bias: NonNegative | dict[str, NonNegative] | None = None  # MW/Hz, of each area
    gain: Annotated[Positive, Field(le=10)] = 0.04  # 1/s
    period: Annotated[Positive, Field(le=600)] = 2.0  # s between commands


AnyController = Annotated[
    Annotated[Damping, Tag("damping")]
    | Annotated[OutOfStep, Tag("out_of_step")]
    | Annotated[LoadShedding, Tag("load_shedding")]
    | Annotated[Agc, Tag("agc")]
    | Annotated[Controller, Tag(CODE)],
    Discriminator(kind_of),
]
