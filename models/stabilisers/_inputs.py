"""The signals that a stabiliser can take, by PSS/E's codes."""

from cosim.devices import Bus, Signal, Unit, at_start, lag, limit, maximum, refuse, remark, where
from cosim.devices.blocks import Bounds, present
from cosim.devices.signals import hypot

CODES = "speed (1), bus frequency (2), electrical power (3), accelerating power (4), bus voltage (5) or its rate (6)"
_METER_LAG = 0.02  # s; frequency and the voltage's rate are derivatives, and need a filter


def measured(name: str, unit: Unit, code: Signal, bus: Bus, bounds: Bounds | None = None) -> Signal:
    """The chosen signal's departure from its starting value. The code 0 gives nothing.

    The `bounds` are on the signal itself: on the whole of a power or a voltage.
    """
    real, imaginary = unit.bus_voltage(bus)
    size = hypot(real, imaginary)
    meter = where((code == 2) | (code == 6), _METER_LAG, 0)
    # For the voltage's rate the meter holds the magnitude, which a change of frequency does not disturb.
    was_real = lag(f"{name}_real", where(code == 6, size, real), meter)
    was_imaginary = lag(f"{name}_imag", where(code == 6, 0, imaginary), meter)
    was = maximum(hypot(was_real, was_imaginary), 0.01)
    signals = (
        unit.slip,
        (was_real * imaginary - was_imaginary * real) / was**2 / (_METER_LAG * unit.omega0),
        unit.electrical_power,
        unit.mechanical_power - unit.electrical_power,
        size,
        (size - was_real) / _METER_LAG,
    )
    chosen = 0 * unit.slip
    for number, candidate in enumerate(signals, 1):
        chosen = where(code == number, candidate, chosen)
    return (chosen if bounds is None else limit(chosen, *bounds)) - at_start(chosen)


def washout_or_lag(name: str, value: Signal, lead: Signal, time: Signal) -> Signal:
    """s·lead/(1 + s·time), where a lead of zero makes the numerator 1."""
    refuse((lead != 0) & ~present(time), "a washout needs a time constant")
    lagged = lag(name, value, time)
    return where(lead == 0, lagged, where(present(time), lead / time, 0) * (value - lagged))


def cut_off(output: Signal, voltage: Signal, low: Signal, high: Signal) -> Signal:
    """Nothing while the voltage is outside its bounds. A bound of zero is none."""
    outside = ((high != 0) & (voltage > high)) | ((low != 0) & (voltage < low))
    remark(outside, "the voltage starts outside these bounds, so the stabiliser is cut off")
    return where(outside, 0, output)
