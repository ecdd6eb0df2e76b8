"""The power system: case data, the network, device equations and events."""
