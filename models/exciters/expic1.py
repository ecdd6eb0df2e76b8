from cosim.devices import (
    Exciter,
    Feedback,
    Limits,
    Parameter,
    Seconds,
    Signal,
    Unit,
    derivative,
    lag,
    lead_lag,
    limit,
    maximum,
    minimum,
    pi,
    saturation,
    state,
    washout,
    where,
)
from cosim.devices.blocks import present

from ._parts import compound_source, voltage_error


class EXPIC1(Exciter):
    """A PI regulator on a compound source, with or without a rotating exciter."""

    checked = "Its diagram, stepped"

    TR = Seconds("transducer lag", 0.02)
    KA = Parameter("integral gain", 4.0, unit="1/s", positive=True)
    TA1 = Seconds("lead of the PI regulator", 1.0)
    VR1, VR2 = Limits("PI regulator's output", (1, -0.87))
    TA2 = Seconds("first lag", 0.02)
    TA3 = Seconds("lead", 0.05)
    TA4 = Seconds("second lag", 0.04)
    VRMAX, VRMIN = Limits("regulator output", (1, -0.87))
    KF = Parameter("rate feedback gain", 0.05)
    TF1 = Seconds("first lag of the feedback", 1.0)
    TF2 = Seconds("second lag of the feedback", 0.1)
    EFDMAX, EFDMIN = Limits("bridge's output", (7, -5))
    KE = Parameter("exciter constant", 1.0)
    TE = Seconds("exciter time constant; 0 for a static exciter", 0.1)
    E1 = Parameter("first point of saturation", 2.8, default=0)
    SE1 = Parameter("saturation there", 0.08, default=0)
    E2 = Parameter("second point", 3.7, default=0)
    SE2 = Parameter("saturation there", 0.33, default=0)
    KP = Parameter("gain of the voltage source; with KI, 0 for a firm supply", 6.0)
    KI = Parameter("gain of the current source", 0.4)
    KC = Parameter("commutation drop", 0.08)

    def field_voltage(self, unit: Unit) -> Signal:
        vr, efd = Feedback(), state("exciter", start=unit.initial_field_voltage)
        feedback = lag("rf_lag", washout("rf", vr, self.KF, self.TF1), self.TF2)
        error = voltage_error(unit, self.TR) - feedback
        va = pi("va", error, self.KA * self.TA1, self.KA, non_windup=(self.VR2, self.VR1))
        # The lead goes with whichever lag there is.
        first, second = minimum(self.TA2, self.TA4), maximum(self.TA2, self.TA4)
        shaped = lead_lag("lead_lag", lag("filter", va, first), lead=self.TA3, lag=second)
        vr.close(limit(shaped, self.VRMIN, self.VRMAX))
        source = where((self.KP == 0) & (self.KI == 0), 1, compound_source(unit, self.KP, self.KI, self.KC))
        bridge = limit(vr * source, self.EFDMIN, self.EFDMAX)
        rotating = present(self.TE)
        load = where(rotating, self.KE * efd + saturation(efd, self.E1, self.SE1, self.E2, self.SE2), efd)
        derivative(efd, (bridge - load) * where(rotating, 1 / self.TE, 0), balance=bridge - load)
        return where(rotating, efd, bridge)
