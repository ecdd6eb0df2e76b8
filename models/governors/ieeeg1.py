from cosim.devices import (
    Governor,
    Limits,
    Parameter,
    Seconds,
    Signal,
    Unit,
    Unused,
    derivative,
    lag,
    lead_lag,
    limit,
    refuse,
    remark,
    state,
)


class IEEEG1(Governor):
    """IEEE type 1: a steam turbine of four stages on one shaft, with a rate-limited valve.

    The even shares belong to a second machine's shaft, so their power is not delivered.
    """

    checked = "OpenIPSL's trace; stock ANDES at 100 MVA"

    BUS2 = Unused(
        "bus of a second machine, for which a DYR record is refused",
        note="the second machine is not driven by this turbine",
    )
    ID2 = Unused("its identifier", harmless="it means nothing without BUS2")
    K = Parameter("gain, 1/droop", 20)
    T1 = Seconds("governor lag", 0.2)
    T2 = Seconds("governor lead", 0.05)
    T3 = Seconds("servo time constant", 0.2, positive=True)
    UO, UC = Limits("valve's speed", (0.1, -0.2), unit="pu/s")
    PMAX, PMIN = Limits("valve position", (1, 0))
    T4 = Seconds("steam chest lag", 0.3)
    K1 = Parameter("first stage's share", 0.3)
    K2 = Parameter("its share on a second shaft", 0.0, default=0)
    T5 = Seconds("reheater lag", 7.0)
    K3 = Parameter("second stage's share", 0.3)
    K4 = Parameter("likewise", 0.0, default=0)
    T6 = Seconds("third lag", 0.5)
    K5 = Parameter("third stage's share", 0.2)
    K6 = Parameter("likewise", 0.0, default=0)
    T7 = Seconds("fourth lag", 0.3)
    K7 = Parameter("fourth stage's share", 0.2)
    K8 = Parameter("likewise", 0.0, default=0)

    def mechanical_power(self, unit: Unit) -> Signal:
        shares = self.K1, self.K3, self.K5, self.K7
        own, other = self.K1 + self.K3 + self.K5 + self.K7, self.K2 + self.K4 + self.K6 + self.K8
        total = own + other
        refuse((own <= 0) | (total <= 0), "the stages deliver no power")
        remark(other != 0, "these shares drive a second shaft, so their power is left out")
        remark(abs(total - 1) > 0.01, "the stages' shares do not add up to 1, and are scaled so that they do")
        flow = valve = state("valve", non_windup=(self.PMIN, self.PMAX))
        demand = unit.power_reference - self.K * lead_lag("speed_relay", unit.slip, lead=self.T2, lag=self.T1)
        derivative(valve, limit((demand - valve) / self.T3, self.UC, self.UO))
        power = 0 * valve
        for stage, (share, time) in enumerate(
            zip(shares, (self.T4, self.T5, self.T6, self.T7), strict=True), 1
        ):
            flow = lag(f"stage{stage}", flow, time)
            power += share * flow
        return power / total
