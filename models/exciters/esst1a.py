from cosim.devices import (
    Choice,
    Exciter,
    Feedback,
    Limits,
    Parameter,
    Seconds,
    Signal,
    Unit,
    Unused,
    lag,
    lead_lag,
    limit,
    maximum,
    washout,
    where,
)


class ESST1A(Exciter):
    """IEEE type ST1A: a bridge fed from the terminals, with a limiter of field current."""

    checked = "PSS/E's and OpenIPSL's traces; its diagram, stepped"

    UEL = Unused("where an under-excitation limiter would enter", harmless="no unit has such a limiter")
    VOS = Choice("the stabiliser enters at the error (1), or after the regulator (2)", (1, 2))
    TR = Seconds("transducer lag", 0.02)
    VIMAX, VIMIN = Limits("error", (0.5, -0.5))
    TC = Seconds("first lead", 1.0)
    TB = Seconds("first lag", 5.0)
    TC1 = Seconds("second lead", 0.08)
    TB1 = Seconds("second lag", 0.1)
    KA = Parameter("regulator gain", 200, positive=True)
    TA = Seconds("regulator lag", 0.02)
    VAMAX, VAMIN = Limits("regulator output", (15, -15))
    VRMAX, VRMIN = Limits("field voltage at 1 pu terminal voltage", (7, -6))
    KC = Parameter("commutation drop", 0.05)
    KF = Parameter("rate feedback gain", 0.01)
    TF = Seconds("rate feedback time constant", 1.0)
    KLR = Parameter("gain of the field current limiter", 4.5)
    ILR = Parameter("field current at which it starts", 2.8)

    def field_voltage(self, unit: Unit) -> Signal:
        demand, early = Feedback(), where(self.VOS == 1, unit.stabiliser, 0)
        error = unit.voltage_reference + early - lag("sensed", unit.voltage, self.TR)
        error = limit(error - washout("rf", demand, self.KF, self.TF), self.VIMIN, self.VIMAX)
        shaped = lead_lag("lead_lag", error, lead=self.TC, lag=self.TB)
        shaped = lead_lag("lead_lag1", shaped, lead=self.TC1, lag=self.TB1)
        va = lag("va", self.KA * shaped, self.TA, non_windup=(self.VAMIN, self.VAMAX))
        demand.close(va + (unit.stabiliser - early) - maximum(self.KLR * (unit.field_current - self.ILR), 0))
        return limit(
            demand, unit.voltage * self.VRMIN, unit.voltage * self.VRMAX - self.KC * unit.field_current
        )
