from cosim.devices import Limits, Seconds, Signal, Unit, lead_lag, limit

from ._inputs import measured
from .pss2a import _DualInput


class PSS2B(_DualInput):
    """IEEE type PSS2B: PSS2A with a limit on each input, and a third lead and lag."""

    checked = "PSS2A where the two are alike; its transfer function in closed form"

    T10 = Seconds("third lead", 0.05)
    T11 = Seconds("third lag", 0.033)
    VS1MAX, VS1MIN = Limits("first input", (0.08, -0.08))
    VS2MAX, VS2MIN = Limits("second input", (1.25, -1.25))
    VSTMAX, VSTMIN = Limits("output", (0.1, -0.1))

    def signal(self, unit: Unit) -> Signal:
        first = measured("meter1", unit, self.MODE, self.BUSR, (self.VS1MIN, self.VS1MAX))
        second = measured("meter2", unit, self.MODE2, self.BUSR2, (self.VS2MIN, self.VS2MAX))
        shaped = lead_lag("phase3", self.shaped(first, second), lead=self.T10, lag=self.T11)
        return limit(shaped, self.VSTMIN, self.VSTMAX)
