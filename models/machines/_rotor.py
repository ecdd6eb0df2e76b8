"""The windings and the saturation that the machines with dampers share."""

from cosim.devices import Choice, Signal, log, maximum, remark, saturation, where
from cosim.devices.signals import Value


def axis(
    transient: Signal, damper: Signal, current: Signal, x1: Value, x2: Value, xl: Value
) -> tuple[Signal, Signal, Signal]:
    """One axis with two windings: its subtransient flux, the damper's imbalance, and the current that loads the other.

    `current` is Id on the d axis, and -Iq on the q axis.
    """
    share, imbalance = (x2 - xl) / (x1 - xl), transient - damper - (x1 - xl) * current
    return share * transient + (1 - share) * damper, imbalance, current + (1 - share) / (x1 - xl) * imbalance


def quadratic(flux: Signal, s10: Signal, s12: Signal) -> Signal:
    """S(flux), where S·flux is a parabola through S(1.0) and S(1.2)."""
    return saturation(flux, 1.0, s10, 1.2, s12) / maximum(flux, 1e-6)


def exponential(flux: Signal, s10: Signal, s12: Signal) -> Signal:
    """S(flux) = S(1.0)·flux^n, through S(1.2)."""
    rising = (s10 > 0) & (s12 >= s10)
    remark(
        (s10 != 0) & ~rising, "no rising curve passes through the two points of saturation, so there is none"
    )
    return where(rising, s10, 0) * maximum(flux, 1e-6) ** where(rising, log(s12 / s10) / log(1.2), 1)


def by_speed() -> Choice:
    meaning = "1 takes the torque to be the mechanical power over the speed; 0 to be the power"
    return Choice(meaning, (0, 1), default=0, in_record=False)
