"""The network: buses, branches, static loads and the power flow."""
