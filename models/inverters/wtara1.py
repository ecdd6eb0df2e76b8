from cosim.devices import Parameter, Signal, remark
from cosim.devices.kinds.inverter import Turbine, WindRotor


class WTARA1(WindRotor):
    """WECC's WTGA_A: a wind turbine's rotor in a steady wind, Pm = Pm0 - Ka·θ·(θ - θ0)."""

    checked = "the pitch at which it settles, in closed form"

    Ka = Parameter("power lost to the pitch", 0.007, unit="pu/deg²")
    Theta0 = Parameter("pitch at the start", 5, unit="deg")

    def power(self, unit: Turbine) -> tuple[Signal, Signal]:
        remark(
            ~unit.has_drive_train,
            "there is no drive train, so the turbine keeps its first speed, and its pitch does not reach the grid",
        )
        return self.Ka * unit.pitch * (self.Theta0 - unit.pitch), self.Theta0
