from collections.abc import Mapping

from cosim.devices import (
    Connection,
    Injection,
    Parameter,
    Seconds,
    Shunt,
    lag,
    lead_lag,
    maximum,
    minimum,
    refuse,
)

_ROUNDING = 1e-9  # pu


class CSVGN1(Shunt):
    """A static var compensator: a fixed capacitor beside a reactor that thyristors control.

    Its base is the reactor's size, which is twice the capacitor's unless it is given.
    """

    checked = "PSS/E's trace"
    label, holds_voltage = "svc", True

    K = Parameter("gain", 50, positive=True)
    T1 = Seconds("first lead", 0)
    T2 = Seconds("second lead", 0)
    T3 = Seconds("first lag", 0.15)
    T4 = Seconds("second lag", 0)
    T5 = Seconds("thyristors' lag", 0.02, positive=True)
    RMIN = Parameter("least that the reactor draws", 0, unit="Mvar")
    VMAX = Parameter("top limit of the regulator's output", 1)
    VMIN = Parameter("bottom limit", 0)
    CBASE = Parameter("the capacitor", 100, unit="Mvar")

    @staticmethod
    def rating(values: Mapping[str, float]) -> float:
        return 2 * values["CBASE"] or 100.0

    def current(self, bus: Connection) -> Injection:
        capacitor, least = self.CBASE / bus.mva, self.RMIN / bus.mva
        first = capacitor - bus.initial_reactive / bus.initial_voltage**2
        refuse(
            first < maximum(self.VMIN, least) - _ROUNDING,
            "the power flow asks it to give more Mvar than its range has",
        )
        refuse(
            first > minimum(self.VMAX, 1) + _ROUNDING,
            "the power flow asks it to draw more Mvar than its range has",
        )
        # The limits act on the regulator's last lag, so the other stage comes before it.
        error = lead_lag("shaping", self.K * (bus.voltage - bus.initial_voltage) + first, self.T2, self.T4)
        order = lead_lag(
            "regulator", error, self.T1, self.T3, non_windup=(self.VMIN - _ROUNDING, self.VMAX + _ROUNDING)
        )
        reactor = lag("reactor", order, self.T5, non_windup=(least - _ROUNDING, 1 + _ROUNDING))
        return bus.admittance(susceptance=capacitor - reactor)
