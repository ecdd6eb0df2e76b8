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
    state,
    washout,
)

from ._parts import dc_load, voltage_error


class IEEET2(Exciter):
    """The 1968 IEEE type 2: a rotating exciter whose rate feedback is taken from the regulator's output."""

    checked = "Its transfer function in closed form; its diagram, stepped"

    TR = Seconds("transducer lag", 0.02)
    KA = Parameter("regulator gain", 100, positive=True)
    TA = Seconds("regulator lag", 0.05)
    VRMAX, VRMIN = Limits("regulator output", (7, -7))
    KE = Parameter("exciter constant; 0 has it worked out", 1.0)
    TE = Seconds("exciter time constant", 0.5, positive=True)
    KF = Parameter("rate feedback gain", 0.05)
    TF1 = Seconds("rate feedback's first time constant", 1.0)
    TF2 = Seconds("its second", 0.5)
    E1 = Parameter("first point of saturation", 2.8, default=0)
    SE1 = Parameter("saturation there", 0.08, default=0)
    E2 = Parameter("second point", 3.7, default=0)
    SE2 = Parameter("saturation there", 0.33, default=0)

    def field_voltage(self, unit: Unit) -> Signal:
        efd, vr = state("efd"), Feedback()
        feedback = lag("rf2", washout("rf", vr, self.KF, self.TF1), self.TF2)
        error = voltage_error(unit, self.TR) - feedback
        vr.close(lag("vr", self.KA * error, self.TA, non_windup=(self.VRMIN, self.VRMAX)))
        derivative(efd, (vr - dc_load(self, unit, efd)) / self.TE)
        return efd
