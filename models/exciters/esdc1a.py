from cosim.devices import (
    Exciter,
    Limits,
    Parameter,
    Seconds,
    Signal,
    Unit,
    Unused,
    derivative,
    lag,
    lead_lag,
    state,
    washout,
)

from ._parts import dc_load, voltage_error


class ESDC1A(Exciter):
    """IEEE type DC1A: a DC exciter, with quadratic saturation."""

    checked = "DC1A, without saturation; stock ANDES's ESDC2A inside its limits"

    TR = Seconds("transducer lag", 0.02)
    KA = Parameter("regulator gain", 40, positive=True)
    TA = Seconds("regulator lag", 0.05)
    TB = Seconds("lag before the regulator", 1.0)
    TC = Seconds("lead before the regulator", 0.5)
    VRMAX, VRMIN = Limits("regulator output", (7, -7))
    KE = Parameter("exciter constant; 0 has it worked out", 1.0)
    TE = Seconds("exciter time constant", 0.5, positive=True)
    KF = Parameter("rate feedback gain", 0.05)
    TF1 = Seconds("rate feedback time constant", 1.0)
    Switch = Unused("a spare field, 0 in PSS/E", note="the diagram has no such switch, so it is taken as 0")
    E1 = Parameter("first point of saturation", 2.8, default=0)
    SE1 = Parameter("saturation there", 0.08, default=0)
    E2 = Parameter("second point", 3.7, default=0)
    SE2 = Parameter("saturation there", 0.33, default=0)

    def limits(self, unit: Unit) -> tuple[Signal, Signal]:
        return self.VRMIN, self.VRMAX

    def field_voltage(self, unit: Unit) -> Signal:
        efd = state("exciter")
        error = voltage_error(unit, self.TR) - washout("rf", efd, self.KF, self.TF1)
        shaped = lead_lag("lead_lag", error, lead=self.TC, lag=self.TB)
        vr = lag("vr", self.KA * shaped, self.TA, non_windup=self.limits(unit))
        derivative(efd, (vr - dc_load(self, unit, efd)) / self.TE)
        return efd
