from cosim.devices import Connection, Injection, Load, Parameter, Signal, maximum, minimum, refuse


class IEELBL(Load):
    """IEEE's static load: P = P0·(a1·v^n1 + a2·v^n2 + a3·v^n3)·(1 + a7·Δf), and Q likewise with a4 to a6 and a8.

    v is the voltage over its first value, and Δf the bus's frequency off nominal, in pu, through a lag of 0.04 s.
    Each set of three shares is scaled to add up to 1.
    """

    checked = "Its closed form, in voltage and in frequency"
    label = "load"

    a1 = Parameter("first share of P", 0.4, unit="")
    a2 = Parameter("second", 0.3, unit="")
    a3 = Parameter("third", 0.3, unit="")
    a4 = Parameter("first share of Q", 0.6, unit="")
    a5 = Parameter("second", 0.2, unit="")
    a6 = Parameter("third", 0.2, unit="")
    a7 = Parameter("rise of P for each pu of frequency", 1.5, unit="")
    a8 = Parameter("that of Q", -1.0, unit="")
    n1 = Parameter("power of the voltage in the first share of P", 2, unit="")
    n2 = Parameter("in the second", 1, unit="")
    n3 = Parameter("in the third", 0, unit="")
    n4 = Parameter("in the first share of Q", 2, unit="")
    n5 = Parameter("in the second", 1, unit="")
    n6 = Parameter("in the third", 0, unit="")
    VLOW = Parameter(
        "voltage below which it is an impedance", 0.7, default=0.7, positive=True, in_record=False
    )

    def current(self, bus: Connection) -> Injection:
        voltage = maximum(bus.voltage, minimum(self.VLOW, bus.initial_voltage))

        def factor(shares: tuple[Signal, ...], powers: tuple[Signal, ...], by_frequency: Signal) -> Signal:
            total = shares[0] + shares[1] + shares[2]
            refuse(total == 0, "these shares add up to nothing")
            terms = [
                a / total * (voltage / bus.initial_voltage) ** n for a, n in zip(shares, powers, strict=True)
            ]
            rise = by_frequency * bus.frequency
            return (terms[0] + terms[1] + terms[2]) * (1 + rise) / voltage**2

        active = factor((self.a1, self.a2, self.a3), (self.n1, self.n2, self.n3), self.a7)
        reactive = factor((self.a4, self.a5, self.a6), (self.n4, self.n5, self.n6), self.a8)
        return bus.admittance(-bus.initial_active * active, bus.initial_reactive * reactive)


class IEELAL(IEELBL):
    """IEELBL for every load that has no model of its own."""

    every_load = True
