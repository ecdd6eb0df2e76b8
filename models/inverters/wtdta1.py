import math

from cosim.devices import Parameter, Seconds, Signal, derivative, maximum, refuse, state, where
from cosim.devices.kinds.inverter import DriveTrain, Turbine

_LEAST_SPEED = 0.01  # pu, as a divisor


class WTDTA1(DriveTrain):
    """WECC's WTGT_A: a wind turbine and its generator, as two masses on a shaft.

    They are one mass if Htfrac is 0 or 1, or Freq1 is 0.
    """

    checked = "its shaft's mode and its energy in closed form"

    H = Seconds("inertia of both masses", 5.0, positive=True)
    DAMP = Parameter("damping of the generator's change of speed", 0.2)
    Htfrac = Parameter("the turbine's share of H", 0.85, unit="")
    Freq1 = Parameter("frequency of the shaft's mode", 1.8, unit="Hz")
    Dshaft = Parameter("damping of the shaft", 1.5)

    def speeds(self, unit: Turbine) -> tuple[Signal, Signal]:
        refuse((self.Htfrac < 0) | (self.Htfrac > 1), "it must be from 0 to 1")
        two, first = (self.Htfrac > 0) & (self.Htfrac < 1) & (self.Freq1 != 0), unit.initial_speed
        h_turbine, h_generator = self.H * where(two, self.Htfrac, 1), self.H * where(two, 1 - self.Htfrac, 1)
        generator, ahead = state("wg", start=first), state("shaft_speed", start=0)
        shaft, turbine = state("shaft_torque", start=unit.initial_active / first), generator + ahead
        driving = unit.mechanical_power / maximum(turbine, _LEAST_SPEED)
        passed = where(two, shaft + self.Dshaft * ahead, driving)
        braking = unit.active / maximum(generator, _LEAST_SPEED) + self.DAMP * (generator - first)
        derivative(generator, rate := (passed - braking) / (2 * h_generator))
        derivative(ahead, two * ((driving - passed) / (2 * h_turbine) - rate))
        stiffness = 2 * h_turbine * h_generator / self.H * (2 * math.pi * self.Freq1) ** 2
        derivative(shaft, two * stiffness * ahead)
        return generator, turbine
