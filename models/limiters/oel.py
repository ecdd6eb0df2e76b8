from cosim.devices import (
    Limiter,
    Parameter,
    Signal,
    Unit,
    at_start,
    derivative,
    maximum,
    minimum,
    refuse,
    state,
)

_EASING = 0.1  # s in which a state comes up against its bound
_PICK_UP = 0.02  # the last share of the heat, over which the limiter comes in


class OEL(Limiter):
    """An over-excitation limiter with an inverse-time delay, which acts through the exciter's set-point.

    The field heats by its current's excess. Once it is hot, an integrator brings the current to the limit.
    """

    checked = "The closed forms of its delay and of the current that it settles at"

    IFDLIM = Parameter("field current that can be kept up", 3.0, positive=True)
    HEAT = Parameter("excess of current times the time that is allowed", 10, unit="pu·s", positive=True)
    KI = Parameter("fall of the set-point for each pu of excess", 0.05, unit="1/s", positive=True)
    VLOW = Parameter("most that it lowers the set-point", 0.5, positive=True)

    def signal(self, unit: Unit) -> Signal:
        refuse(
            at_start(unit.field_current) > self.IFDLIM, "the field current is above its limit from the start"
        )
        excess, heat, cut = unit.field_current - self.IFDLIM, state("heat", start=0), state("cut", start=0)
        derivative(
            heat, minimum(maximum(excess, -heat / _EASING), (self.HEAT * (1 + _PICK_UP) - heat) / _EASING)
        )
        is_hot = minimum(maximum((heat / self.HEAT - 1) / _PICK_UP * 2, 0), 1)
        rate = self.KI * (is_hot * maximum(excess, 0) + minimum(excess, 0))
        derivative(cut, minimum(maximum(rate, -cut / _EASING), (self.VLOW - cut) / _EASING))
        return -cut
