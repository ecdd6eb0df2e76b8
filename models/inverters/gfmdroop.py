from cosim.devices import (
    Limits,
    Parameter,
    Seconds,
    Signal,
    at_start,
    cos,
    derivative,
    lag,
    limit,
    maximum,
    minimum,
    refuse,
    sin,
    state,
)
from cosim.devices.blocks import SWITCHING_TIME
from cosim.devices.kinds.inverter import Injection, Inverter, Terminal
from cosim.devices.signals import atan2, hypot

from ._parts import stoppable_pi


class GFMDROOP(Inverter):
    """A grid-forming inverter with droops: a voltage behind a reactance, whose current is limited in magnitude.

    It follows the outline of WECC's REGFM_A1, without its reactive limits. The name and the order of a record are ours.
    """

    checked = "Closed forms: its droops, its swing as a classical machine's, and its current in a fault"

    XL = Parameter("coupling reactance", 0.15, positive=True)
    Imax = Parameter("most current", 1.5, positive=True)
    mp = Parameter("fall of frequency for each pu of power", 0.02, positive=True)
    mq = Parameter("fall of voltage for each pu of reactive power", 0.05)
    Tpf = Seconds("filter of the powers", 0.02, positive=True)
    Tvf = Seconds("filter of the voltage", 0.02)
    Kpv = Parameter("proportional gain on voltage", 0.1)
    Kiv = Parameter("integral gain on voltage", 5, unit="1/s")
    Emax, Emin = Limits("internal voltage", (1.2, 0))
    Pmax, Pmin = Limits("power that it gives for long", (1, 0))
    Kpp = Parameter("proportional gain on an overload", 0.01)
    Kip = Parameter("integral gain on an overload", 0.1, unit="1/s")

    @staticmethod
    def as_machine(values: dict[str, float]) -> tuple[float, float]:
        """A droop through a filter is a swing equation."""
        return values["Tpf"] / (2 * values["mp"]), values["XL"]

    def _relief(self, power: Signal) -> Signal:
        """The change of frequency that sheds an overload, or takes up power below the least."""
        over, under = state("overload", start=0), state("underload", start=0)
        derivative(over, minimum(self.Kip * (self.Pmax - power), -over / SWITCHING_TIME))
        derivative(under, maximum(self.Kip * (self.Pmin - power), -under / SWITCHING_TIME))
        return self.Kpp * (limit(power, self.Pmin, self.Pmax) - power) + over + under

    def current(self, unit: Terminal) -> Injection:
        first, p0, q0 = unit.initial_voltage, unit.initial_active, unit.initial_reactive
        refuse(hypot(p0, q0) / first > self.Imax, "it starts with more current than that")
        along, across = first + self.XL * q0 / first, self.XL * p0 / first
        delta = state("delta", start=unit.initial_angle + atan2(across, along))
        active, reactive = state("p", start=p0), state("q", start=q0)
        filtered = lag("v", unit.voltage, self.Tvf)
        error = at_start(filtered) + unit.voltage_change - self.mq * (reactive - q0) - filtered
        bounds = self.Emin, self.Emax
        size = limit(stoppable_pi("e", error, (self.Kpv, self.Kiv), 1, hypot(along, across), bounds), *bounds)
        real, imaginary = (
            (size * sin(delta) - unit.imaginary) / self.XL,
            (unit.real - size * cos(delta)) / self.XL,
        )
        share = self.Imax / maximum(hypot(real, imaginary), self.Imax)
        real, imaginary = share * real, share * imaginary
        derivative(active, (unit.real * real + unit.imaginary * imaginary - active) / self.Tpf)
        derivative(reactive, (unit.imaginary * real - unit.real * imaginary - reactive) / self.Tpf)
        slip = self.mp * (p0 + unit.power_change - active) + self._relief(active)
        derivative(delta, unit.omega0 * slip)
        return Injection(real, imaginary, 1 + slip)
