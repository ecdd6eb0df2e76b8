from cosim.devices import Limits, Parameter, Seconds, Signal, at_start, maximum, minimum, where
from cosim.devices.kinds.inverter import PitchControl, Turbine

from ._parts import clip, stoppable_lag, stoppable_pi


class WTPTA1(PitchControl):
    """WECC's WTGP_A: the pitch of the blades, from the turbine's excess of speed and of power."""

    checked = "its diagram, stepped"

    Kiw = Parameter("integral gain on speed", 25, unit="deg/s")
    Kpw = Parameter("proportional gain on speed", 150, unit="deg")
    Kic = Parameter("integral gain on power", 30, unit="deg/s")
    Kpc = Parameter("proportional gain on power", 3, unit="deg")
    Kcc = Parameter("share of the power's error in that of the speed", 0.1)
    Tp = Seconds("lag of the blades", 0.3)
    TetaMax, TetaMin = Limits("pitch", (27, -4), unit="deg")
    RTetaMax = Parameter("its fastest rise; 0 for no limit", 10, unit="deg/s")
    RTetaMin = Parameter("its fastest fall", -10, unit="deg/s")

    def pitch(self, unit: Turbine) -> Signal:
        excess, first, bounds = (
            unit.power_order - unit.order,
            at_start(unit.pitch),
            (self.TetaMin, self.TetaMax),
        )
        error = unit.turbine_speed - unit.speed_reference + self.Kcc * excess
        by_speed = stoppable_pi("by_speed", error, (self.Kpw, self.Kiw), 1, first, bounds)
        # The first pitch is all the speed loop's, so this one must have room to start at zero.
        around = minimum(self.TetaMin, 0), maximum(self.TetaMax, 0)
        by_power = stoppable_pi("by_power", excess, (self.Kpc, self.Kic), 1, 0, around)
        rates = (
            where(self.RTetaMin == 0, -1e9, -abs(self.RTetaMin)),
            where(self.RTetaMax == 0, 1e9, abs(self.RTetaMax)),
        )
        wanted = clip(by_speed, *bounds) + clip(by_power, *around)
        return stoppable_lag("pitch", wanted, self.Tp, 1, first, bounds, rates)
