from cosim.devices import (
    Signal,
    Unit,
)

from .esdc1a import ESDC1A


class ESDC2A(ESDC1A):
    """IEEE type DC2A: as ESDC1A, with a regulator fed from the terminals, so that its limits follow their voltage."""

    checked = "Stock ANDES, inside its limits and with TR = 0; its diagram, stepped"

    def limits(self, unit: Unit) -> tuple[Signal, Signal]:
        return self.VRMIN * unit.voltage, self.VRMAX * unit.voltage
