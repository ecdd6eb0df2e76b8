from itertools import pairwise

from cosim.devices import (
    Bus,
    Choice,
    Limits,
    Parameter,
    Seconds,
    Signal,
    at_start,
    maximum,
    minimum,
    remark,
    where,
)
from cosim.devices.kinds.inverter import InverterControl, Terminal
from cosim.devices.signals import signal

from ._electrical import currents, sensed
from ._parts import clip, stoppable_lag, timer

_NO_LIMIT = 1e3  # pu


def _point(kind: str, number: int, voltage: float, current: float) -> tuple[Parameter, Parameter]:
    place = f"point {number} of the limit of {kind} current"
    return Parameter(f"voltage of {place}", voltage), Parameter(f"current of {place}", current)


def _curve(kind: str, voltage: Signal, points: list[tuple[Signal, Signal]], start: Signal) -> Signal:
    """Straight between the points, up to the first whose voltage does not rise. All zeros mean no limit."""
    value, rising, given = points[0][1], signal(1), points[0][1] != 0
    dropped = signal(0)
    for (low, before), (high, after) in pairwise(points):
        rising, given = rising & (high > low), given | (after != 0)
        dropped |= ~rising & (after != before) & ((high != 0) | (after != 0))
        value = value + where(rising, (after - before) / (high - low), 0) * clip(
            voltage - low, 0, maximum(high - low, 0)
        )
    remark(given & dropped, f"its curve of {kind} current ends at the last point whose voltage rises")
    value = where(given, value, _NO_LIMIT)
    lacking = maximum(abs(start) - at_start(value), 0)
    remark(lacking > 0, f"it starts above its curve of {kind} current, so that was raised")
    return value + lacking


class REECA1(InverterControl):
    """WECC's REEC_A: the electrical control of a wind or solar plant, with limits that follow the voltage.

    Its voltage support acts only in a dip.
    """

    checked = "REECB1 where the two are alike; ANDES's own through a fault; its diagram, stepped"

    BUSR = Bus("bus whose voltage the loop of QFLAG = 1 controls; 0 for the unit's own")
    PFFLAG = Choice("1 holds the power factor, and 0 follows the reactive order", (0, 1))
    VFLAG = Choice("with QFLAG: 1 takes that order for Q, and 0 for a voltage", (1, 0))
    QFLAG = Choice("1 closes the loops of voltage and Q, and 0 divides the order by the voltage", (1, 0))
    PFLAG = Choice("1 multiplies the power by the generator's speed, over its first value", (0, 1), default=0)
    PQFLAG = Choice("1 gives the active current priority", (0, 1))
    Vdip = Parameter("voltage below which the regulators freeze", 0.85)
    Vup = Parameter("voltage above which they do", 1.15)
    Trv = Seconds("voltage filter", 0.02)
    dbd1 = Parameter("dead band of the support, for a high voltage", -0.05)
    dbd2 = Parameter("and for a low one", 0.05)
    Kqv = Parameter("gain of the support", 2)
    Iqh1 = Parameter("most support", 1.05)
    Iql1 = Parameter("least support", -1.05)
    Vref0 = Parameter("its reference, or 0 for the first voltage", 0)
    Iqfrz = Parameter("support during Thld", 0.1)
    Thld = Parameter("time after a dip for which the support is Iqfrz, or if negative goes on", 0, unit="±s")
    Thld2 = Seconds("time after a dip for which the limit of active current is held", 0.1)
    Tp = Seconds("power filter", 0.05)
    QMax, QMin = Limits("reactive order", (0.44, -0.44))
    VMAX, VMIN = Limits("voltage reference", (1.1, 0.9))
    Kqp = Parameter("proportional gain on Q", 0.1)
    Kqi = Parameter("integral gain on Q", 0.5, unit="1/s")
    Kvp = Parameter("proportional gain on voltage", 1)
    Kvi = Parameter("integral gain on voltage", 20, unit="1/s")
    Vbias = Parameter("added to the order, where that is a voltage", 0)
    Tiq = Seconds("lag of the reactive current, without QFLAG", 0.02)
    dPmax = Parameter("fastest rise of the power order; 0 for no limit", 10, unit="pu/s")
    dPmin = Parameter("its fastest fall", -10, unit="pu/s")
    PMAX, PMIN = Limits("power order", (1, 0))
    Imax = Parameter("most current", 1.2, positive=True)
    Tpord = Seconds("lag of the power order", 0.02)
    Vq1, Iq1 = _point("reactive", 1, 0.1, 0.8)
    Vq2, Iq2 = _point("reactive", 2, 0.5, 1.1)
    Vq3, Iq3 = _point("reactive", 3, 0.9, 1.1)
    Vq4, Iq4 = _point("reactive", 4, 1.2, 1.0)
    Vp1, Ip1 = _point("active", 1, 0.2, 0.3)
    Vp2, Ip2 = _point("active", 2, 0.5, 0.8)
    Vp3, Ip3 = _point("active", 3, 0.9, 1.1)
    Vp4, Ip4 = _point("active", 4, 1.2, 1.1)

    def _points(self, axis: str) -> list[tuple[Signal, Signal]]:
        return [(getattr(self, f"V{axis}{k}"), getattr(self, f"I{axis}{k}")) for k in range(1, 5)]

    def orders(self, unit: Terminal) -> tuple[Signal, Signal]:
        seen, (ip0, iq0) = sensed(self, unit), unit.initial_outputs
        after = timer("after_dip", seen.dip, abs(self.Thld))
        support = seen.dip * seen.support + after * where(self.Thld > 0, self.Iqfrz, seen.support)
        ceilings = (
            _curve("active", seen.voltage, self._points("p"), ip0),
            _curve("reactive", seen.voltage, self._points("q"), iq0),
        )
        remark(self.PFLAG & ~unit.has_drive_train, "there is no drive train, so its speed is taken as 1")
        speed = where(self.PFLAG, unit.speed_share, 1)
        active, most, reactive = currents(self, unit, seen, support, ceilings, self.Vbias, speed)
        holding = timer("holding", seen.dip, self.Thld2)
        remembered = stoppable_lag("limit", most, 0, (self.Thld2 > 0) * seen.dip, at_start(most))
        return minimum(active, most + holding * (minimum(remembered, most) - most)), reactive
