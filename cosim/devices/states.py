"""The nine states that a run reports for every unit, on 100 MVA."""

STATES = ("delta", "omega", "eq1", "ed1", "efd", "rf", "vr", "valve", "turbine")
STATE_UNITS = ("rad",) + ("pu",) * 8
DELTA, OMEGA, EQ1, ED1, EFD, RF, VR, VALVE, TURBINE = range(9)
N_STATES = len(STATES)
