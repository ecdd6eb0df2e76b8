import math

from cosim.devices import Bus, Choice, Limits, Parameter, Seconds, Signal, minimum
from cosim.devices.kinds.inverter import InverterControl, Terminal

from ._electrical import currents, sensed


class REECB1(InverterControl):
    """WECC's REEC_B: the electrical control of a solar plant. Its voltage support is always on."""

    checked = "PSS/E's traces of small disturbances, with QFLAG 0 and 1; its diagram, stepped"

    BUSR = Bus("bus whose voltage the loop of QFLAG = 1 controls; 0 for the unit's own")
    PFFLAG = Choice("1 holds the power factor, and 0 follows the reactive order", (0, 1))
    VFLAG = Choice("with QFLAG: 1 takes that order for Q, and 0 for a voltage", (1, 0))
    QFLAG = Choice("1 closes the loops of voltage and Q, and 0 divides the order by the voltage", (1, 0))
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
    Tp = Seconds("power filter", 0.05)
    QMax, QMin = Limits("reactive order", (0.44, -0.44))
    VMAX, VMIN = Limits("voltage reference", (1.1, 0.9))
    Kqp = Parameter("proportional gain on Q", 0.1)
    Kqi = Parameter("integral gain on Q", 0.5, unit="1/s")
    Kvp = Parameter("proportional gain on voltage", 1)
    Kvi = Parameter("integral gain on voltage", 20, unit="1/s")
    Tiq = Seconds("lag of the reactive current, without QFLAG", 0.02)
    dPmax = Parameter("fastest rise of the power order; 0 for no limit", 10, unit="pu/s")
    dPmin = Parameter("its fastest fall", -10, unit="pu/s")
    PMAX, PMIN = Limits("power order", (1, 0))
    Imax = Parameter("most current", 1.2, positive=True)
    Tpord = Seconds("lag of the power order", 0.02)

    def orders(self, unit: Terminal) -> tuple[Signal, Signal]:
        seen = sensed(self, unit)
        active, most, reactive = currents(self, unit, seen, seen.support, (math.inf, math.inf))
        return minimum(active, most), reactive
