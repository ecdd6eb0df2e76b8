from cosim.devices import (
    Bus,
    Choice,
    Limits,
    Parameter,
    Seconds,
    Signal,
    Stabiliser,
    Unit,
    lag,
    lead_lag,
    limit,
    refuse,
    washout,
    where,
)
from cosim.devices.blocks import present

from ._inputs import CODES, measured

_MOST_POLES = 8  # of the ramp-tracking filter, as in PSS/E


class _DualInput(Stabiliser):
    """What PSS2A and PSS2B share, which is how their records begin."""

    MODE = Choice(f"first input: {CODES}", (1, 2, 3, 4, 5, 6, 0))
    BUSR = Bus("its bus; 0 for the unit's own")
    MODE2 = Choice("second input, or 0 for none", (3, 1, 2, 4, 5, 6, 0), default=0)
    BUSR2 = Bus("its bus")
    M = Choice("lags in each stage of the ramp-tracking filter", (5, 0, 1, 2, 3, 4, 6, 7, 8))
    N = Choice("its stages", (1, 0, 2, 3, 4, 5, 6, 7, 8))
    TW1 = Seconds("first input's first washout; 0 for none", 10.0)
    TW2 = Seconds("its second washout", 10.0)
    T6 = Seconds("its lag", 0.02)
    TW3 = Seconds("second input's first washout", 10.0)
    TW4 = Seconds("its second washout", 0.0)
    T7 = Seconds("its lag", 10.0)
    KS2 = Parameter("its gain", 0.77)
    KS3 = Parameter("its share in the filter's input", 1.0)
    T8 = Seconds("filter's lead", 0.5)
    T9 = Seconds("filter's lag", 0.1)
    KS1 = Parameter("gain", 10)
    T1 = Seconds("first lead", 0.15)
    T2 = Seconds("first lag", 0.03)
    T3 = Seconds("second lead", 0.15)
    T4 = Seconds("second lag", 0.03)

    def shaped(self, first: Signal, second: Signal) -> Signal:
        first = lag("input1", _washed("washout2", _washed("washout1", first, self.TW1), self.TW2), self.T6)
        second = lag(
            "input2", self.KS2 * _washed("washout4", _washed("washout3", second, self.TW3), self.TW4), self.T7
        )
        shaped = self.KS1 * (self.ramp_tracking(first + self.KS3 * second) - second)
        shaped = lead_lag("phase1", shaped, lead=self.T1, lag=self.T2)
        return lead_lag("phase2", shaped, lead=self.T3, lag=self.T4)

    def ramp_tracking(self, value: Signal) -> Signal:
        """((1 + s·T8)/(1 + s·T9)^M)^N: M·N lags, of which the first N have the lead."""
        refuse(self.M * self.N > _MOST_POLES, f"M·N cannot exceed {_MOST_POLES}")
        for k in range(_MOST_POLES):
            time = where(k < self.M * self.N, self.T9, 0)
            value = lead_lag(
                f"ramp{k + 1}", value, lead=where((k < self.N) & (self.M > 0), self.T8, 0), lag=time
            )
        return value


class PSS2A(_DualInput):
    """IEEE type PSS2A: two inputs, usually speed and power, which give the integral of accelerating power."""

    checked = "PSS/E's trace; its transfer function in closed form"

    VSTMAX, VSTMIN = Limits("output", (0.1, -0.1))

    def signal(self, unit: Unit) -> Signal:
        first = measured("meter1", unit, self.MODE, self.BUSR)
        second = measured("meter2", unit, self.MODE2, self.BUSR2)
        return limit(self.shaped(first, second), self.VSTMIN, self.VSTMAX)


def _washed(name: str, value: Signal, time: Signal) -> Signal:
    return where(present(time), washout(name, value, time, time), value)
