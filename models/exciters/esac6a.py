from cosim.devices import (
    Exciter,
    Limits,
    Parameter,
    Seconds,
    Signal,
    Unit,
    derivative,
    lead_lag,
    limit,
    maximum,
    minimum,
)

from ._parts import alternator, voltage_error


class ESAC6A(Exciter):
    """IEEE type AC6A: an alternator with diodes, whose regulator is fed from the terminals."""

    checked = "Its diagram, stepped"

    TR = Seconds("transducer lag", 0.02)
    KA = Parameter("regulator gain", 500, positive=True)
    TA = Seconds("regulator lag", 9.0)
    TK = Seconds("regulator lead", 3.0)
    TB = Seconds("second lag", 0.1)
    TC = Seconds("second lead", 0.2)
    VAMAX, VAMIN = Limits("regulator output", (75, -75))
    VRMAX, VRMIN = Limits("exciter's field voltage at 1 pu terminal voltage", (44, -36))
    TE = Seconds("exciter time constant", 1.0, positive=True)
    VFELIM = Parameter("field current at which its limiter starts", 5.0)
    KH = Parameter("gain of that limiter", 10)
    VHMAX = Parameter("most that the limiter gives", 15)
    TH = Seconds("limiter's lag", 0.08)
    TJ = Seconds("limiter's lead", 0.02)
    KC = Parameter("commutation drop", 0.2)
    KD = Parameter("demagnetising factor", 0.38)
    KE = Parameter("exciter constant", 1.0)
    E1 = Parameter("first point of saturation", 2.8, default=0)
    SE1 = Parameter("saturation there", 0.08, default=0)
    E2 = Parameter("second point", 3.7, default=0)
    SE2 = Parameter("saturation there", 0.33, default=0)

    def field_voltage(self, unit: Unit) -> Signal:
        ve, vfe, efd = alternator(self, unit)
        amplified = lead_lag("regulator", self.KA * voltage_error(unit, self.TR), lead=self.TK, lag=self.TA)
        va = lead_lag("va", amplified, lead=self.TC, lag=self.TB, non_windup=(self.VAMIN, self.VAMAX))
        excess = maximum(minimum(self.KH * (vfe - self.VFELIM), self.VHMAX), 0)
        vh = lead_lag("vh", excess, lead=self.TJ, lag=self.TH)
        derivative(ve, (limit(va - vh, unit.voltage * self.VRMIN, unit.voltage * self.VRMAX) - vfe) / self.TE)
        return efd
