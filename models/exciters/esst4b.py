from cosim.devices import (
    Exciter,
    Feedback,
    Limits,
    Parameter,
    Seconds,
    Signal,
    Unit,
    lag,
    minimum,
    pi,
)

from ._parts import compound_source, voltage_error


class ESST4B(Exciter):
    """IEEE type ST4B: a compound source, with two PI regulators."""

    checked = "OpenIPSL's trace, which reaches no limit; its diagram, stepped"

    TR = Seconds("transducer lag", 0.02)
    KPR = Parameter("regulator's proportional gain", 10)
    KIR = Parameter("regulator's integral gain", 10, unit="1/s")
    VRMAX, VRMIN = Limits("regulator output", (1, -0.87))
    TA = Seconds("regulator lag", 0.02)
    KPM = Parameter("inner proportional gain", 1.0)
    KIM = Parameter("inner integral gain", 0.5, unit="1/s")
    VMMAX, VMMIN = Limits("inner regulator output", (1, -0.87))
    KG = Parameter("inner feedback gain", 0.1)
    KP = Parameter("gain of the voltage source", 6.0)
    KI = Parameter("gain of the current source", 0.4)
    VBMAX = Parameter("most that the source gives", 6.3, positive=True)
    KC = Parameter("commutation drop", 0.1)
    XL = Parameter("reactance of the voltage source", 0.08)
    THETAP = Parameter("angle of the voltage source", 5.0, unit="°")

    def field_voltage(self, unit: Unit) -> Signal:
        efd = Feedback()
        vr = pi(
            "outer", voltage_error(unit, self.TR), self.KPR, self.KIR, non_windup=(self.VRMIN, self.VRMAX)
        )
        inner = lag("vr", vr, self.TA) - self.KG * efd
        vm = pi("inner", inner, self.KPM, self.KIM, non_windup=(self.VMMIN, self.VMMAX))
        source = compound_source(unit, self.KP, self.KI, self.KC, self.XL, self.THETAP)
        return efd.close(vm * minimum(source, self.VBMAX))
