"""How loads follow their voltage."""

from __future__ import annotations

from typing import TYPE_CHECKING, Annotated, Any, Self

import numpy as np
from pydantic import Field, model_validator

from cosim.common.settings import Number, Settings
from cosim.common.types import Array, Table
from cosim.errors import InputError, at

Share = Annotated[Number, Field(ge=0, le=1)]


class Shares(Settings):
    """Of constant current and constant power. The rest is impedance."""

    current: Share = 0.0
    """The share of each load that draws a constant current."""
    power: Share = 0.0
    """The share of each load that draws a constant power."""

    @model_validator(mode="after")
    def _within_the_whole(self) -> Self:
        if self.current + self.power > 1 + 1e-9:
            raise ValueError(
                f"current and power add up to {self.current + self.power:g}. They are shares of each load, "
                "so together they are at most 1, and the rest is impedance."
            )
        return self


class Loads(Shares):
    """The `loads` table of a scenario: how every load depends on its voltage and frequency.

    `current` and `power` are the shares, from 0 to 1, that draw a constant current and a constant power. The rest
    is a constant impedance.

    >>> loads = cosim.Loads(power=0.3, motor=0.2)
    """

    q: Shares | None = None
    """Other shares for the reactive power, such as `{"current": 0.5}`. By default it has the same ones."""
    low_voltage: Annotated[Number, Field(ge=0.3, le=0.95)] = 0.7
    """The voltage, in pu, below which a load becomes a constant impedance."""
    motor: Share = 0.0
    """The share of each load that is an induction motor. The other keys describe the rest."""
    frequency: Annotated[Number, Field(ge=-10, le=10)] = 0.0
    """The relative rise of a load's active power for each pu that the frequency rises."""

    if TYPE_CHECKING:  # it takes more forms than it stores

        def __init__(
            self,
            *,
            current: float = ...,
            power: float = ...,
            q: Shares | Table | None = ...,
            low_voltage: float = ...,
            motor: float = ...,
            frequency: float = ...,
        ) -> None: ...


def loads_of(given: Loads | dict[str, Any] | None) -> Loads:
    """As a function's argument."""
    if not isinstance(given, Loads | dict | None):
        raise InputError(f'loads is a table, like {{"power": 0.5}}, not {given!r:.60}.')
    with at("loads", ", "):
        return given if isinstance(given, Loads) else Loads(**given or {})


def shares_of(loads: Loads) -> tuple[complex, complex]:
    """Of current and of power, each with that of P as its real part and that of Q as its imaginary."""
    q = loads.q or loads
    return complex(loads.current, q.current), complex(loads.power, q.power)


def are_impedances(loads: Loads) -> bool:
    return not any(shares_of(loads))


def admittance_factor(current: Any, power: Any, ratio: Any) -> Any:
    """What a load's admittance is multiplied by. `ratio` is its first voltage over the present one, or the lowest.

    It is plain arithmetic, so it serves signals, arrays and compiled kernels alike.
    """
    return 1.0 + current * (ratio - 1.0) + power * (ratio * ratio - 1.0)


def by_parts(admittance: Any, factor: Any) -> Any:
    """With the part that draws P multiplied by the factor's real part, and that which draws Q by its imaginary."""
    return admittance.real * factor.real + 1j * (admittance.imag * factor.imag)


def lowest_voltage(loads: Loads, start: Array) -> Array:
    """By bus. One that starts below `low_voltage` turns to impedance there."""
    return np.minimum(loads.low_voltage, np.abs(start))


def load_values(loads: Loads, start: Array) -> dict[str, Array]:
    """By bus: what `admittance_factor` needs, for P and for Q."""
    current, power = (np.full(len(start), share) for share in shares_of(loads))
    values = {"first": np.abs(start), "lowest": lowest_voltage(loads, start)}
    return values | {
        "current_p": current.real,
        "current_q": current.imag,
        "power_p": power.real,
        "power_q": power.imag,
    }


def voltage_factor(loads: Loads, start: Array, voltage: Array) -> Array:
    """By bus, for `by_parts`."""
    ratio = np.abs(start) / np.maximum(np.abs(voltage), lowest_voltage(loads, start))
    return admittance_factor(*shares_of(loads), ratio) + 1j  # its leading 1 is only P's
