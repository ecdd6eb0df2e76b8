from cosim.devices import (
    Bus,
    Choice,
    Limits,
    Parameter,
    Seconds,
    Signal,
    Unused,
    at_start,
    lag,
    lead_lag,
    limit,
    maximum,
    where,
)
from cosim.devices.kinds.inverter import PlantControl, Terminal
from cosim.devices.signals import hypot

from ._parts import band, below, between, divisor, limit_if, stoppable_pi

_METER_LAG = 0.04  # s


def _slip(unit: Terminal, used: Signal, real: Signal, imaginary: Signal) -> Signal:
    """A bus's frequency less 1, from how far its voltage has turned beyond a lagging copy."""
    was_real = lag("meter_real", where(used, real, 1), _METER_LAG)
    was_imaginary = lag("meter_imag", used * imaginary, _METER_LAG)
    turn = (was_real * imaginary - was_imaginary * real) / maximum(was_real**2 + was_imaginary**2, 0.01)
    return used * turn / (_METER_LAG * unit.omega0)


class REPCA1(PlantControl):
    """WECC's REPC_A: a plant's control of voltage or reactive power, and of active power by frequency.

    It measures the inverter's own power and current, whichever branch is named.
    """

    checked = "PSS/E's traces, in which only the active loop moves; ANDES's own through a fault; its diagram, stepped"

    BUSR = Bus("bus whose voltage and frequency it measures")
    BUS1 = Unused(
        "first bus of the branch to measure",
        note="it measures the inverter's own power and current, in place of that branch's",
    )
    BUS2 = Unused("its second bus", harmless="it means nothing without BUS1")
    CKT = Unused("its circuit", harmless="it means nothing without BUS1")
    VCFlag = Choice("1 compensates for a line's drop, and 0 adds a droop", (0, 1))
    RefFlag = Choice("1 controls the voltage, and 0 the reactive power", (1, 0))
    Fflag = Choice("1 controls the active power", (1, 0))
    Tfltr = Seconds("filter of voltage or Q", 0.02)
    Kp = Parameter("proportional gain on that", 1)
    Ki = Parameter("integral gain", 2, unit="1/s")
    Tft = Seconds("lead", 0)
    Tfv = Seconds("lag", 0.1)
    Vfrz = Parameter("voltage below which the integrator freezes", 0.7)
    Rc = Parameter("resistance to compensate for", 0, default=0)
    Xc = Parameter("reactance to compensate for", 0, default=0)
    Kc = Parameter("reactive droop", 0.04)
    emax = Parameter("largest error", 0.1)
    emin = Parameter("least error", -0.1)
    dbd1 = Parameter("lower edge of its dead band", 0)
    dbd2 = Parameter("upper edge", 0)
    Qmax, Qmin = Limits("reactive order", (0.44, -0.44))
    Kpg = Parameter("proportional gain on power", 0.5)
    Kig = Parameter("integral gain on power", 1, unit="1/s")
    Tp = Seconds("power filter", 0.05)
    fdbd1 = Parameter("dead band for a high frequency", -0.0006)
    fdbd2 = Parameter("and for a low one", 0.0006)
    femax = Parameter("largest error of power", 1)
    femin = Parameter("least error of power", -1)
    Pmax, Pmin = Limits("active order", (1, 0))
    Tg = Seconds("lag of that order", 0.1)
    Ddn = Parameter("power given up for each pu of high frequency", 20)
    Dup = Parameter("power added for each pu of low frequency", 20)

    def _reactive(self, unit: Terminal, real: Signal, imaginary: Signal) -> Signal:
        square = divisor(unit.voltage) ** 2
        i_real = (unit.active * unit.real + unit.reactive * unit.imaginary) / square
        i_imag = (unit.active * unit.imaginary - unit.reactive * unit.real) / square
        beyond = hypot(
            real - self.Rc * i_real + self.Xc * i_imag, imaginary - self.Rc * i_imag - self.Xc * i_real
        )
        size = hypot(real, imaginary)
        measured = where(
            self.RefFlag, where(self.VCFlag, beyond, size + self.Kc * unit.reactive), unit.reactive
        )
        error = at_start(measured) + self.RefFlag * unit.voltage_change - lag("filter", measured, self.Tfltr)
        error = between(band(error, self.dbd1, self.dbd2), self.emin, self.emax)
        going, bounds = 1 - below(size, self.Vfrz), (self.Qmin, self.Qmax)
        order = stoppable_pi("reactive", error, (self.Kp, self.Ki), going, unit.initial_outputs[1], bounds)
        return lead_lag("shaped", limit(order, *bounds), self.Tft, self.Tfv)

    def _active(self, unit: Terminal, real: Signal, imaginary: Signal) -> Signal:
        """The inverter control adds a change of set-point itself, so here it moves the reference and the limits."""
        used, first = self.Fflag, unit.initial_outputs[0]
        bounds = self.Pmin - unit.power_change, self.Pmax - unit.power_change
        fall = band(-_slip(unit, used, real, imaginary), self.fdbd1, self.fdbd2)
        droop = where(fall > 0, self.Dup, self.Ddn) * fall
        error = unit.initial_active + unit.power_change + droop - lag("power", used * unit.active, self.Tp)
        order = stoppable_pi(
            "active", between(error, self.femin, self.femax), (self.Kpg, self.Kig), used, first, bounds
        )
        return where(used, lag("order", limit_if(used, order, *bounds), self.Tg), first)

    def orders(self, unit: Terminal) -> tuple[Signal, Signal]:
        real, imaginary = unit.bus_voltage(self.BUSR)
        return self._active(unit, real, imaginary), self._reactive(unit, real, imaginary)
