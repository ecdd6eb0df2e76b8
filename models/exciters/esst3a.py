from cosim.devices import (
    Exciter,
    Feedback,
    Limit,
    Limits,
    Parameter,
    Seconds,
    Signal,
    Unit,
    lag,
    lead_lag,
    limit,
    minimum,
)

from ._parts import compound_source, voltage_error


class ESST3A(Exciter):
    """IEEE type ST3A: a compound source, with an inner loop on the field voltage."""

    checked = "Stock ANDES at 100 MVA, with no current in the source; its diagram, stepped"

    TR = Seconds("transducer lag", 0.02)
    VIMAX, VIMIN = Limits("error", (0.2, -0.2))
    KM = Parameter("inner regulator gain", 8, positive=True)
    TC = Seconds("lead", 1.0)
    TB = Seconds("lag", 10.0)
    KA = Parameter("regulator gain", 200, positive=True)
    TA = Seconds("regulator lag", 0.02)
    VRMAX, VRMIN = Limits("regulator output", (10, -10))
    KG = Parameter("inner feedback gain", 1.0)
    KP = Parameter("gain of the voltage source", 6.0)
    KI = Parameter("gain of the current source", 0.4)
    VBMAX = Parameter("most that the source gives", 6.3, positive=True)
    KC = Parameter("commutation drop", 0.2)
    XL = Parameter("reactance of the voltage source", 0.08)
    VGMAX = Limit("limit of the inner feedback", 4.0)
    THETAP = Parameter("angle of the voltage source", 5.0, unit="°")
    TM = Seconds("inner regulator lag", 0.4)
    VMMAX, VMMIN = Limits("inner regulator output", (1, 0))

    def field_voltage(self, unit: Unit) -> Signal:
        efd, error = Feedback(), limit(voltage_error(unit, self.TR), self.VIMIN, self.VIMAX)
        shaped = lead_lag("lead_lag", error, lead=self.TC, lag=self.TB)
        vr = lag("vr", self.KA * shaped, self.TA, non_windup=(self.VRMIN, self.VRMAX))
        inner = vr - limit(self.KG * efd, high=self.VGMAX)
        vm = lag("vm", self.KM * inner, self.TM, non_windup=(self.VMMIN, self.VMMAX))
        source = compound_source(unit, self.KP, self.KI, self.KC, self.XL, self.THETAP)
        return efd.close(vm * minimum(source, self.VBMAX))
