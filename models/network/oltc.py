from cosim.devices import Parameter, Seconds, refuse, remark, where
from cosim.devices.kinds.tap_changer import Move, TapChanger, Taps

_ROUNDING = 1e-9


class OLTC(TapChanger):
    """An on-load tap changer. While the voltage is outside its band, it moves one step at a time to bring it back."""

    checked = "The closed form of a transformer that feeds an impedance"

    VSET = Parameter("middle of the band; 0 for the voltage at the start", 0)
    BAND = Parameter("half of its width", 0.01, positive=True)
    STEP = Parameter("change of the ratio in one move", 0.01, positive=True)
    RMIN = Parameter("least ratio", 0.85, positive=True)
    RMAX = Parameter("greatest ratio", 1.15, positive=True)
    DELAY = Seconds("wait before the first move", 30, positive=True)
    NEXT = Seconds("wait before each further one", 5, positive=True)

    def move(self, taps: Taps) -> Move:
        first = taps.initial_ratio
        refuse((first < self.RMIN) | (first > self.RMAX), "the transformer's ratio is outside this range")
        remark(self.STEP > 2 * self.BAND, "a step is wider than the band, so it may hunt")
        error = where(self.VSET > 0, self.VSET, taps.initial_voltage) - taps.voltage
        ratio = taps.ratio + self.STEP * taps.raising * ((error > self.BAND) - (error < -self.BAND))
        is_within = (ratio > self.RMIN - _ROUNDING) & (ratio < self.RMAX + _ROUNDING)
        return Move(where(is_within, ratio, taps.ratio), self.DELAY, self.NEXT)
