"""The devices on the network, and their start from the power flow."""
