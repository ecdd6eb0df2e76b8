import math

from cosim.devices import (
    Choice,
    Connection,
    Injection,
    Load,
    Parameter,
    Signal,
    Unused,
    cos,
    derivative,
    maximum,
    minimum,
    refuse,
    sin,
    state,
    where,
)
from cosim.devices.blocks import SWITCHING_TIME, root
from cosim.devices.phasors import Phasor
from cosim.devices.signals import ONE, Value

_J = Phasor(0, 1)
_CRAWL = 1e-3  # pu of speed, below which the load's torque falls no further
_RELAY_BAND = 1e-4  # pu of voltage, over which the relay picks up
_LATCH = 1e-4  # s; once the breaker has run for this long, it goes on by itself
_NO_SATURATION = "the motor's saturation is left out"


class CIM5BL(Load):
    """An induction motor with one cage or two. It can stall, and trips on a low voltage if VI is set.

    Its states are the rotor's fluxes, in the grid's frame, and its speed. Its data are on its own base.
    The typical values are those of a small industrial motor that drives a fan or a pump.
    """

    checked = "Its equivalent circuit, running and stalled"
    label = "motor"

    IT = Choice("circuit: 1 has the cages side by side, and 2 has X1 in series with both", (1, 2))
    RA = Parameter("stator resistance", 0.031)
    XA = Parameter("stator leakage", 0.1)
    XM = Parameter("magnetising reactance", 3.2, positive=True)
    R1 = Parameter("resistance of the first cage", 0.018, positive=True)
    X1 = Parameter("its leakage", 0.18, positive=True)
    R2 = Parameter("resistance of the second cage; 0 for none", 0)
    X2 = Parameter("its leakage", 0)
    E1 = Unused("first point of saturation", harmless="it matters only through SE1")
    SE1 = Unused("saturation there", note=_NO_SATURATION)
    E2 = Unused("second point of saturation", harmless="it matters only through SE2")
    SE2 = Unused("saturation there", note=_NO_SATURATION)
    MBASE = Parameter("base; 0 takes it from PMULT", 0, unit="MVA")
    PMULT = Parameter("base over the MW that it draws at the start", 1.6, unit="")
    H = Parameter("inertia, with its load's", 0.7, unit="s", positive=True)
    VI = Parameter("voltage below which its relay runs; 0 for no relay", 0)
    TI = Parameter("time for which the relay must run", 0, unit="cycles")
    TB = Parameter("time that the breaker then takes", 0, unit="cycles")
    D = Parameter("the load's torque goes as this power of the speed", 2, unit="")
    Tnom = Unused(
        "the load's torque in a start from standstill", harmless="the motor is running at the start"
    )

    def _at_slip(self, slip: Signal, voltage: Phasor) -> tuple[Phasor, Phasor, Phasor]:
        """The steady currents into the stator, and out through each cage."""
        second = Phasor(where(self.R2 > 0, self.R2, 1), slip * self.X2).inverse() * where(
            self.R2 > 0, slip, 0
        )
        shared = where(self.IT == 2, self.X1, 0)
        first = Phasor(self.R1, slip * (self.X1 - shared)).inverse() * slip
        cages = (_J * shared * (first + second) + 1).inverse()  # their voltage, over that of the air gap
        gap = (cages * (first + second) - _J / self.XM).inverse()
        stator = voltage / (Phasor(self.RA, self.XA) + gap)
        return stator, stator * gap * cages * first, stator * gap * cages * second

    def _connected(self, bus: Connection) -> Signal:
        """1 until the relay has run its time, and the breaker after it."""
        cycle = 2 * math.pi / bus.omega0

        def share(value: Value) -> Signal:
            return minimum(maximum(value, 0), 1)

        relay, breaker = state("relay", start=0), state("breaker", start=0)
        low = (self.VI > 0) * share((self.VI - bus.voltage) / _RELAY_BAND)
        derivative(relay, low - (1 - low) * relay / SWITCHING_TIME)
        started = maximum(relay - self.TI * cycle, 0) + maximum(breaker - _LATCH, 0)
        derivative(breaker, share(started / SWITCHING_TIME * 4) * (self.VI > 0))
        return 1 - share((breaker - self.TB * cycle) / SWITCHING_TIME)

    def current(self, bus: Connection) -> Injection:
        refuse((self.R2 < 0) | (self.X2 < 0) | (self.RA < 0) | (self.XA < 0), "none of these can be negative")
        refuse((self.R2 > 0) != (self.X2 > 0), "a second cage needs both, and a single cage neither")
        refuse((self.MBASE <= 0) & (self.PMULT <= 0), "one of these must give its base")
        refuse(bus.initial_active >= 0, "its load draws no active power")
        refuse(bus.initial_voltage < self.VI, "its relay would trip it at once")
        size = where(self.MBASE > 0, self.MBASE / bus.mva, -self.PMULT * bus.initial_active)
        first = Phasor(cos(bus.initial_angle), sin(bus.initial_angle)) * bus.initial_voltage

        def beyond_load(slip: Signal) -> Signal:
            """Past pull-out the torque falls as the slip grows, and the motor could not stay there."""
            (stator, *_), (later, *_) = (self._at_slip(s, first) for s in (slip, 1.001 * slip))
            drawn = [(first * current.conjugate()).real for current in (stator, later)]
            torques = [p - self.RA * i.squared() for p, i in zip(drawn, (stator, later), strict=True)]
            surplus = size * drawn[0] + bus.initial_active
            return where(torques[1] <= torques[0], -1, surplus)

        slip = root(
            beyond_load, (1e-7, 1.0), "its load is beyond its pull-out torque, or below its idle loss"
        )
        stator0, *cages0 = self._at_slip(slip, first)

        # The fluxes are L·(the cages' currents) + XM·(the stator's), and `inverse` is that of L.
        mutual = self.XM + where(self.IT == 2, self.X1, 0)
        own, has_second = (self.XM + self.X1, mutual + self.X2), self.R2 > 0
        determinant = where(has_second, own[0] * own[1] - mutual**2, 1)
        across = has_second * -mutual / determinant
        inverse = (
            (where(has_second, own[1] / determinant, 1 / own[0]), across),
            (across, has_second * own[0] / determinant),
        )
        fluxes = []
        for k in range(2):
            start = stator0 * self.XM - cages0[k] * own[k] - cages0[1 - k] * mutual
            parts = zip(("real", "imag"), (start.real, start.imaginary), strict=True)
            fluxes.append(Phasor(*(state(f"flux{k + 1}_{part}", start=value) for part, value in parts)))
        speed = state("speed", non_windup=(0, math.inf), start=1 - slip)

        weights = [row[0] + row[1] for row in inverse]
        behind = _J * self.XM * (fluxes[0] * weights[0] + fluxes[1] * weights[1])
        impedance = Phasor(self.RA, self.XA + self.XM - self.XM**2 * (weights[0] + weights[1]))
        stator = (Phasor(bus.real, bus.imaginary) - behind) * impedance.inverse() * self._connected(bus)
        for k, (resistance, exists) in enumerate(((self.R1, ONE), (self.R2, has_second))):
            cage = fluxes[0] * inverse[k][0] + fluxes[1] * inverse[k][1] - stator * (weights[k] * self.XM)
            rate = (cage * resistance + _J * (1 - speed) * fluxes[k]) * (-bus.omega0 * exists)
            derivative(fluxes[k].real, rate.real)
            derivative(fluxes[k].imaginary, rate.imaginary)
        first_torque = (first * stator0.conjugate()).real - self.RA * stator0.squared()
        load = first_torque * (maximum(speed, _CRAWL) / (1 - slip)) ** self.D
        derivative(speed, ((behind * stator.conjugate()).real - load) / (2 * self.H))
        return Injection(-size * stator.real, -size * stator.imaginary)


class CIM5AL(CIM5BL):
    """CIM5BL for every load that has no model of its own."""

    every_load = True
