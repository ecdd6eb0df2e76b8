from itertools import pairwise

from cosim.devices import (
    Limits,
    Parameter,
    Seconds,
    Signal,
    at_start,
    lag,
    limit,
    maximum,
    refuse,
    remark,
    where,
)
from cosim.devices.kinds.inverter import TorqueControl, Turbine

from ._parts import clip, divisor, stoppable_pi


def _point(number: int, power: float, speed: float) -> tuple[Parameter, Parameter]:
    place = f"point {number} of the curve of speed"
    return Parameter(f"power of {place}", power), Parameter(f"speed of {place}", speed)


class WTTQA1(TorqueControl):
    """WECC's WTGQ_A: a wind turbine's torque, which holds its power or brings its speed to a curve.

    The turbine starts on that curve. One of all zeros is a speed of 1.
    """

    checked = "its diagram, stepped; the speed at which it settles, in closed form"

    TFLAG = Parameter("0 controls the speed, and 1 the power", 1, unit="")
    Kpp = Parameter("proportional gain", 1)
    Kip = Parameter("integral gain", 0.5, unit="1/s")
    Tp = Seconds("power filter", 0.05)
    Twref = Seconds("lag of the speed reference", 60)
    Temax, Temin = Limits("torque", (1.2, 0))
    p1, spd1 = _point(1, 0.2, 0.58)
    p2, spd2 = _point(2, 0.4, 0.72)
    p3, spd3 = _point(3, 0.6, 0.86)
    p4, spd4 = _point(4, 0.8, 1.0)
    TRATE = Parameter(
        "the turbines' rating, which is its base; 0 for the inverter's", 0, unit="MW", default=0
    )

    def _speed_for(self, power: Signal) -> Signal:
        """Straight between the points, and level beyond them."""
        points = [(getattr(self, f"p{k}"), getattr(self, f"spd{k}")) for k in range(1, 5)]
        speed, given = points[0][1], points[0][1] != 0
        for (low, before), (high, after) in pairwise(points):
            remark((high <= low) & (after != before), "the powers of its curve do not rise, so it has a step")
            speed = speed + (after - before) * clip((power - low) / maximum(high - low, 0.01), 0, 1)
            given |= after != 0
        return where(given, speed, 1)

    def references(self, unit: Turbine) -> tuple[Signal, Signal, Signal]:
        refuse(self.TRATE < 0, "a rating cannot be negative")
        remark((self.TFLAG != 0) & (self.TFLAG != 1), "it is taken as 1")
        base = where(self.TRATE > 0, self.TRATE / unit.mva, 1)
        first = self._speed_for(unit.initial_active / base)
        refuse(first <= 0, "its curve gives no speed at the power at which it starts")
        power, speed = lag("measured", unit.active / base, self.Tp), unit.generator_speed
        reference = lag("wref", self._speed_for(power), self.Twref)
        # An inverter that starts at a low voltage gives less than its order.
        lacking = (unit.order - at_start(unit.order) + unit.initial_active) / base - power
        error = where(self.TFLAG == 0, speed - reference, lacking / divisor(speed))
        start, bounds = at_start(unit.order) / base / first, (self.Temin, self.Temax)
        torque = stoppable_pi("torque", error, (self.Kpp, self.Kip), 1 - unit.dip, start, bounds)
        return limit(torque, *bounds) * speed * base, reference, first
