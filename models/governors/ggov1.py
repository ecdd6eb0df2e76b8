from cosim.devices import (
    Choice,
    Feedback,
    Governor,
    Limit,
    Limits,
    Parameter,
    Seconds,
    Signal,
    Unit,
    Unused,
    at_start,
    deadband,
    delay,
    derivative,
    integrator,
    lag,
    lead_lag,
    limit,
    low_gate,
    maximum,
    minimum,
    state,
    washout,
    where,
)
from cosim.devices.blocks import SWITCHING_TIME


class GGOV1(Governor):
    """GE's general governor: the lowest of a PID speed control, a load limiter and an acceleration limiter."""

    checked = "OpenIPSL's trace, in which only the speed control acts; its diagram, stepped"

    Rselect = Choice(
        "droop on electrical power (1), none (0), valve stroke (-1) or governor output (-2)", (1, 0, -1, -2)
    )
    Flag = Choice("1 if the fuel flow follows the speed", (1, 0))
    R = Parameter("droop", 0.04)
    Tpelec = Seconds("power transducer lag", 1.0)
    maxerr, minerr = Limits("speed error", (0.05, -0.05))
    Kpgov = Parameter("proportional gain", 10)
    Kigov = Parameter("integral gain", 2.0, unit="1/s")
    Kdgov = Parameter("derivative gain", 0.0, unit="s")
    Tdgov = Seconds("derivative's lag", 1.0)
    Vmax, Vmin = Limits("valve position", (1, 0.15))
    Tact = Seconds("actuator time constant", 0.5)
    Kturb = Parameter("turbine gain", 1.5, positive=True)
    Wfnl = Parameter("fuel flow at no load", 0.2)
    Tb = Seconds("turbine lag", 0.1)
    Tc = Seconds("turbine lead", 0.0)
    Teng = Seconds("engine's transport delay", 0.0)
    Tfload = Seconds("load limiter lag", 3.0)
    Kpload = Parameter("load limiter's proportional gain", 2.0)
    Kiload = Parameter("load limiter's integral gain", 0.67, unit="1/s")
    Ldref = Limit("load limit", 1.0)
    Dm = Parameter("damping; if negative, the exponent of speed in the load limit", 0.0)
    Ropen, Rclose = Limits("valve's speed", (0.1, -0.1), unit="pu/s")
    Kimw = Parameter("gain of the supervisory load control", 0.0, unit="1/s")
    Aset = Limit("acceleration limit", 0.01, unit="pu/s")
    Ka = Parameter("acceleration limiter's gain; 0 for none", 10)
    Ta = Seconds("acceleration filter's lag", 0.1)
    Trate = Parameter("turbine rating; 0 for the machine's base", 0.0, unit="MW")
    db = Parameter("dead band of the speed error, each way", 0.0)
    Tsa = Seconds("temperature lead", 4.0)
    Tsb = Seconds("temperature lag", 5.0)
    Rup = Unused("rate limit of a rising load limit", harmless="Ldref never changes in a run")
    Rdown = Unused("that of a falling one", harmless="Ldref never changes in a run")

    def mechanical_power(self, unit: Unit) -> Signal:
        rating = where(self.Trate > 0, self.Trate / unit.mva, 1)
        opening = unit.initial_power / rating / self.Kturb + self.Wfnl
        last, valve, fsr = state("fsr", start=opening), state("valve", start=opening), Feedback()
        fuel = valve * where(self.Flag == 1, 1 + unit.slip, 1)
        demand = low_gate(
            self.speed_control(unit, rating, fsr, last, valve), self.load_limiter(unit, fsr, fuel)
        )
        # The acceleration limiter adds to the fsr of one step before, here a lagged one, and so limits its rate.
        acceleration = washout("acceleration", unit.slip, 1, maximum(self.Ta, SWITCHING_TIME))
        allowed = where(self.Ka > 0, last + self.Ka * SWITCHING_TIME * (self.Aset - acceleration), 1e9)
        fsr.close(limit(low_gate(demand, allowed), self.Vmin, self.Vmax))
        derivative(last, (fsr - last) / SWITCHING_TIME)
        derivative(valve, limit((fsr - valve) / maximum(self.Tact, SWITCHING_TIME), self.Rclose, self.Ropen))
        burnt = delay("engine", self.Kturb * (fuel - self.Wfnl), self.Teng)
        return rating * (
            lead_lag("turbine", burnt, lead=self.Tc, lag=self.Tb) - maximum(self.Dm, 0) * unit.slip
        )

    def speed_control(self, unit: Unit, rating: Signal, fsr: Signal, last: Signal, valve: Signal) -> Signal:
        power = lag("power", unit.electrical_power / rating, self.Tpelec)
        drooped = where(
            self.Rselect == 1, power, where(self.Rselect == -1, valve, where(self.Rselect == -2, last, 0))
        )
        shortfall, span = at_start(power) + unit.power_change / rating - power, 1.1 * abs(self.R)
        supervisor = integrator("supervisor", self.Kimw * shortfall, non_windup=(-span, span), start=0)
        error = deadband(unit.power_reference + supervisor - unit.slip - self.R * drooped, self.db)
        error = limit(error, self.minerr, self.maxerr)
        rate = washout("derivative", error, self.Kdgov, self.Tdgov)
        # The derivative's part of fsr is taken out of what the integrator follows, or it would be integrated too.
        return _tracking_pi("governor", error, self.Kpgov, self.Kigov, fsr - rate, balance=error) + rate

    def load_limiter(self, unit: Unit, fsr: Signal, fuel: Signal) -> Signal:
        heat = fuel * maximum(1 + unit.slip, 0.01) ** minimum(self.Dm, 0)
        exhaust = lag("exhaust", lead_lag("temperature", heat, lead=self.Tsa, lag=self.Tsb), self.Tfload)
        margin = self.Ldref / self.Kturb + self.Wfnl - exhaust
        absent, full = (self.Kpload == 0) & (self.Kiload == 0), maximum(at_start(fsr), 1)
        return where(
            absent, full, minimum(_tracking_pi("load_limiter", margin, self.Kpload, self.Kiload, fsr), full)
        )


def _tracking_pi(
    name: str, error: Signal, kp: Signal, ki: Signal, fsr: Signal, balance: Signal | None = None
) -> Signal:
    """A PI control whose integrator follows `fsr`, so that it cannot wind up while another control is in charge."""
    # With too small a proportional part to track by, the integrator leads fsr by a moment's worth of the error.
    tracking = maximum(kp, ki * SWITCHING_TIME)
    target = fsr + (tracking - kp) * error
    integral = state(name, start=target)
    derivative(integral, where(tracking > 0, ki / tracking, 0) * (target - integral), balance=balance)
    return kp * error + integral
