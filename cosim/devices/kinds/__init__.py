"""The kinds of device. A kind is a base class that names its wires, in one file, and one entry here."""

from cosim.devices.kinds import bus, inverter, machine, tap_changer

# By role, in the order in which a unit's models are worked out: each sees the outputs of those before it.
KINDS = machine.KINDS | inverter.KINDS | bus.KINDS | tap_changer.KINDS
