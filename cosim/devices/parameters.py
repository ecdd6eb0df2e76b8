"""A model's parameters. Their order in the class is their order in a DYR record."""

from __future__ import annotations

from collections.abc import Sequence

from cosim.devices.signals import Signal


class Parameter(Signal):
    """A parameter of a model. Declare parameters as class attributes, in the order of the model's DYR record.

    :param meaning: What it is, in a few words.
    :param typical: A usual value, with which the tests run the model.
    :param unit: Its unit. The default is per unit on the device's own base.
    :param default: The value that it has if a table leaves it out.
    :param positive: Whether it must be above zero.
    :param per_unit: `"power"` or `"impedance"`, for a value that changes with the MVA base as those do.
    :param in_record: Whether the DYR record holds it.
    """

    is_limit = is_bus = False
    is_used = True
    harmless = note = ""  # of one that is not used
    choices: tuple[int, ...] = ()

    def __init__(
        self,
        meaning: str,
        typical: float | None = None,
        *,
        unit: str = "pu",
        default: float | Parameter | None = None,
        positive: bool = False,
        per_unit: str = "",
        in_record: bool = True,
    ) -> None:
        super().__init__("parameter")
        self.meaning, self.typical, self.unit, self.default = meaning, typical, unit, default
        self.positive, self.per_unit, self.in_record = positive, per_unit, in_record

    def __set_name__(self, owner: type, name: str) -> None:
        self.name = self.name or name

    @property
    def is_read(self) -> bool:
        """Whether its value is needed, if only for a note. Any other field may hold text."""
        return self.is_used or bool(self.note)

    def rebased(self, value: float, old: float, new: float) -> float:
        """`value` on the base `old`, taken to the base `new`."""
        return value * {"power": old / new, "impedance": new / old}.get(self.per_unit, 1.0)


class Seconds(Parameter):
    """A time constant, in seconds. It cannot be negative, and zero removes its block unless it must be `positive`."""

    def __init__(
        self,
        meaning: str,
        typical: float | None = None,
        *,
        default: float | None = None,
        positive: bool = False,
    ) -> None:
        super().__init__(meaning, typical, unit="s", default=default, positive=positive)


class Reactance(Parameter):
    def __init__(self, meaning: str, typical: float | None = None) -> None:
        super().__init__(meaning, typical, positive=True, per_unit="impedance")


class Limit(Parameter):
    """A parameter that bounds a signal. If it excludes the starting value, it is widened, and the run gets a note."""

    is_limit = True
    partner: Limit | None = None


def Limits(
    meaning: str, typical: tuple[float, float] | None = None, *, unit: str = "pu", per_unit: str = ""
) -> tuple[Limit, Limit]:
    """Declare the two bounds of one signal, in the order of the DYR record: `VMAX, VMIN = Limits("valve", (1, 0))`."""
    first, second = (
        Limit(f"limit of the {meaning}", value, unit=unit, per_unit=per_unit)
        for value in typical or (None, None)
    )
    first.partner, second.partner = second, first
    return first, second


class Choice(Parameter):
    """A parameter that is a whole-number code, which must be one of `choices`. The first is the typical one."""

    def __init__(
        self, meaning: str, choices: Sequence[int], *, default: int | None = None, in_record: bool = True
    ) -> None:
        super().__init__(meaning, choices[0], unit="", default=default, in_record=in_record)
        self.choices = tuple(choices)


class Bus(Parameter):
    """A parameter that is the number of a bus to measure at, or 0 for the device's own. `bus_voltage` takes it."""

    is_bus = True

    def __init__(self, meaning: str) -> None:
        super().__init__(meaning, 0, unit="", default=0)


class Unused(Parameter):
    """A field of the DYR record that has no effect here.

    Give the reason why that is `harmless`, or the `note` that a run gets when the value is not zero.
    """

    is_used = False

    def __init__(self, meaning: str, *, harmless: str = "", note: str = "") -> None:
        super().__init__(meaning, 0, unit="", default=0)
        self.harmless, self.note = harmless, note
