import math

from cosim.devices import (
    Choice,
    Parameter,
    Seconds,
    Signal,
    Unused,
    derivative,
    lag,
    maximum,
    minimum,
    refuse,
    remark,
    state,
    where,
)
from cosim.devices.blocks import SWITCHING_TIME, present
from cosim.devices.kinds.inverter import Injection, Inverter, Terminal
from cosim.devices.signals import cos, sin

from ._parts import clip

_LOCK_VOLTAGE, _LOCK_TIME = 0.5, 0.02  # pu and s
_CATCHING = (
    0.005  # s in which the state follows its limit, since a hard one makes the result depend on the step
)
_STEEP = 100.0  # of the low-voltage power limit above its breakpoint, where it ends


def _direction(unit: Terminal) -> list[Signal]:
    """Of the voltage. A current cannot follow a voltage that is mostly its own, so a low one leans on its last."""
    lacking, parts = maximum(_LOCK_VOLTAGE - unit.voltage, 0), []
    for name, part, start in (("lock_real", unit.real, cos), ("lock_imag", unit.imaginary, sin)):
        remembered = state(name, start=start(unit.initial_angle))
        parts.append((part + lacking * remembered) / maximum(unit.voltage, _LOCK_VOLTAGE))
        derivative(remembered, (parts[-1] - remembered) / _LOCK_TIME)
    return parts


class REGCA1(Inverter):
    """WECC's REGC_A: a source of current that follows the grid's voltage.

    Below 0.5 pu its angle leans on the last one, as a real phase-locked loop does.
    A reactive rate limit of zero is none.
    """

    checked = "PSS/E's traces of small disturbances; ANDES's own through a fault"

    Lvplsw = Choice("1 limits the active current at low voltage", (1, 0))
    Tg = Seconds("converter lag; 0 is taken as 0.01", 0.02)
    Rrpwr = Parameter("fastest rise of the active current", 10, unit="pu/s", positive=True)
    Brkpt = Parameter("voltage at which that limit ends", 0.9)
    Zerox = Parameter("voltage at which it is zero", 0.4)
    Lvpl1 = Parameter("its value at Brkpt", 1.22)
    Volim = Parameter("voltage above which reactive current is drawn", 1.2)
    Lvpnt1 = Parameter("voltage below which the active current is cut", 0.8)
    Lvpnt0 = Parameter("voltage at which none is left", 0.4)
    Iolim = Parameter("most reactive current that is drawn, as a negative number", -1.3)
    Tfltr = Seconds("voltage filter of the low-voltage limit", 0.02)
    Khv = Parameter("reactive current drawn for each pu above Volim", 0.7, default=0)
    Iqrmax = Parameter(
        "fastest rise of the reactive current, if it starts above zero", 100, unit="pu/s", default=0
    )
    Iqrmin = Parameter("fastest fall, if it starts below zero", -100, unit="pu/s", default=0)
    Accel = Unused(
        "PSS/E's acceleration factor", harmless="it steers that program's iteration, and not its result"
    )

    def _gain(self, voltage: Signal) -> Signal:
        return clip((voltage - self.Lvpnt0) / maximum(self.Lvpnt1 - self.Lvpnt0, 0.02), 0, 1)

    def _drawn(self, voltage: Signal) -> Signal:
        return self.Khv * maximum(voltage - self.Volim, 0)

    def _ceiling(self, unit: Terminal) -> Signal:
        filtered = lag("filter", where(self.Lvplsw, unit.voltage, 1), self.Tfltr)
        rise = self.Lvpl1 * maximum(filtered - self.Zerox, 0) / maximum(self.Brkpt - self.Zerox, 0.02)
        return where(self.Lvplsw, rise + _STEEP * maximum(filtered - self.Brkpt, 0), _STEEP)

    def current(self, unit: Terminal) -> Injection:
        first = unit.initial_voltage
        refuse(first <= self.Lvpnt0, "it starts at a voltage at which it gives no active current")
        remark(self.Lvpnt1 < self.Lvpnt0, "these are crossed, so the active current is cut off at Lvpnt0")
        remark(
            self.Lvplsw & (self.Brkpt < self.Zerox), "these are crossed, so the limit ends at Brkpt in a step"
        )
        ip0 = unit.initial_active / first / self._gain(first)
        iq0 = unit.initial_reactive / first + self._drawn(first)
        active_order, reactive_order = unit.orders(at_rest=(ip0, iq0))
        ip, iq, ceiling = state("ip", start=ip0), state("iq", start=iq0), self._ceiling(unit)
        refuse(ip0 > ceiling, "it starts above its low-voltage limit of active current")
        remark(~present(self.Tg), f"the rate limits need a lag to act on, so it is given {SWITCHING_TIME} s")
        time = where(present(self.Tg), self.Tg, SWITCHING_TIME)
        derivative(ip, minimum(minimum((active_order - ip) / time, self.Rrpwr), (ceiling - ip) / _CATCHING))
        fall = where((iq0 < 0) & (self.Iqrmin < 0), self.Iqrmin, -math.inf)
        rise = where((iq0 > 0) & (self.Iqrmax > 0), self.Iqrmax, math.inf)
        derivative(iq, clip((reactive_order - iq) / time, fall, rise))
        active, reactive = (
            minimum(ip, ceiling) * self._gain(unit.voltage),
            maximum(iq - self._drawn(unit.voltage), self.Iolim),
        )
        real, imaginary = _direction(unit)
        return Injection(active * real + reactive * imaginary, active * imaginary - reactive * real)
