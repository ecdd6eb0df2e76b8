from cosim.devices import Limit, Parameter, Seconds, Signal, Stabiliser, Unit, lag, limit, washout


class STAB2A(Stabiliser):
    """ASEA's stabiliser on electrical power: -Pe·(K2·s·T2/(1 + s·T2))³·(K3/(1 + s·T3) + K4)·(K5/(1 + s·T5))²."""

    checked = "Its transfer function in closed form"

    K2 = Parameter("gain of each of the three washouts", 1.0)
    T2 = Seconds("their time constant", 4.5, positive=True)
    K3 = Parameter("gain of the lagging path", 0.87)
    T3 = Seconds("its lag", 2.0)
    K4 = Parameter("gain of the direct path", 0.3)
    K5 = Parameter("gain of each of the two output filters", 1.0)
    T5 = Seconds("their lag", 0.01)
    HLIM = Limit("limit of the output, either way", 0.04)

    def signal(self, unit: Unit) -> Signal:
        value = -unit.electrical_power
        for k in (1, 2, 3):
            value = washout(f"washout{k}", value, self.K2 * self.T2, self.T2)
        value = lag("phase", self.K3 * value, self.T3) + self.K4 * value
        for k in (1, 2):
            value = lag(f"filter{k}", self.K5 * value, self.T5)
        return limit(value, -self.HLIM, self.HLIM)
