from cosim.devices import (
    Exciter,
    Limit,
    Limits,
    Parameter,
    Seconds,
    Signal,
    Unit,
    derivative,
    lag,
    lead_lag,
    limit,
    low_gate,
    washout,
)

from ._parts import alternator, voltage_error


class EXAC2(Exciter):
    """The 1981 IEEE type AC2: an alternator with a fast inner loop, and a limiter of its field current."""

    checked = "Stock ANDES with TR = 0 and KL = KH, below the limiter; its diagram, stepped"

    TR = Seconds("transducer lag", 0.02)
    TB = Seconds("lag", 1.0)
    TC = Seconds("lead", 0.8)
    KA = Parameter("regulator gain", 400, positive=True)
    TA = Seconds("regulator lag", 0.02)
    VAMAX, VAMIN = Limits("first stage's output", (8, -8))
    KB = Parameter("second stage's gain", 25, positive=True)
    VRMAX, VRMIN = Limits("regulator output", (105, -95))
    TE = Seconds("exciter time constant", 0.6, positive=True)
    KL = Parameter("gain of the field current limiter", 4.0, positive=True)
    KH = Parameter("gain of the field current feedback", 1.0)
    KF = Parameter("rate feedback gain", 0.03)
    TF = Seconds("rate feedback time constant", 1.0)
    KC = Parameter("commutation drop", 0.2)
    KD = Parameter("demagnetising factor", 0.38)
    KE = Parameter("exciter constant", 1.0)
    VLR = Limit("limit of the exciter's field current", 6.0)
    E1 = Parameter("first point of saturation", 2.8, default=0)
    SE1 = Parameter("saturation there", 0.08, default=0)
    E2 = Parameter("second point", 3.7, default=0)
    SE2 = Parameter("saturation there", 0.33, default=0)

    def field_voltage(self, unit: Unit) -> Signal:
        ve, vfe, efd = alternator(self, unit)
        error = voltage_error(unit, self.TR) - washout("rf", vfe, self.KF, self.TF)
        shaped = lead_lag("lead_lag", error, lead=self.TC, lag=self.TB)
        va = lag("va", self.KA * shaped, self.TA, non_windup=(self.VAMIN, self.VAMAX))
        gated = low_gate(va - self.KH * vfe, self.KL * (self.VLR - vfe))
        derivative(ve, (limit(self.KB * gated, self.VRMIN, self.VRMAX) - vfe) / self.TE)
        return efd
