"""Blocks that inverters share. Unlike `limit`, these bounds stay as they are in a linear model."""

from cosim.devices import Signal, at_start, derivative, limit, maximum, minimum, remark, state, where
from cosim.devices.blocks import SWITCHING_TIME, Bounds
from cosim.devices.signals import Value, signal

_SWITCHING_BAND = 0.02  # pu of voltage, over which a comparator changes over
_LEAST_VOLTAGE = 0.01  # pu, as a divisor


def clip(value: Value, low: Value, high: Value) -> Signal:
    return minimum(maximum(value, low), high)


def between(value: Signal, low: Signal, high: Signal) -> Signal:
    """A limit by two parameters. Real files have them crossed, which would leave a constant."""
    remark(low > high, "these limits are crossed, and are taken the other way round")
    return clip(value, minimum(low, high), maximum(low, high))


def band(value: Signal, low: Signal, high: Signal) -> Signal:
    """A dead band."""
    remark(low > high, "the edges of this dead band are crossed, so there is none")
    return where(high > low, value - clip(value, low, high), value)


def below(voltage: Signal, level: Value) -> Signal:
    """From 0 at the level to 1 just under it."""
    return clip((level - voltage) / _SWITCHING_BAND, 0, 1)


def divisor(voltage: Signal) -> Signal:
    return maximum(voltage, _LEAST_VOLTAGE)


def limit_if(used: Signal, value: Signal, low: Value, high: Value) -> Signal:
    """A limit in a path that a flag may leave out, and that is then not widened."""
    return limit(where(used, value, low), low, high)


def stoppable_lag(
    name: str,
    value: Signal,
    time: Value,
    going: Value,
    start: Value,
    bounds: Bounds | None = None,
    rates: Bounds | None = None,
) -> Signal:
    """A lag that moves as far as `going` is 1. It must remember, so it lasts at least the switching time."""
    output = state(name, bounds, start)
    rate = (value - output) / maximum(time, SWITCHING_TIME)
    derivative(output, going * (rate if rates is None else clip(rate, *rates)))
    return output


def stoppable_pi(
    name: str, error: Signal, gains: Bounds, going: Value, start: Value, bounds: Bounds
) -> Signal:
    """The output before its `bounds`, at which the integrator stops. The error must start at zero."""
    held = state(name, start=start)
    total = gains[0] * error + held
    low, high = ((bound - total) / SWITCHING_TIME for bound in bounds)
    rate = gains[1] * error
    derivative(held, going * where(rate > 0, minimum(rate, maximum(high, 0)), maximum(rate, minimum(low, 0))))
    return total


def timer(name: str, on: Signal, time: Value) -> Signal:
    """1 for `time` after `on` has ended."""
    first = at_start(on)  # real files have units that start outside Vdip to Vup
    left = state(
        name, start=maximum(first * time, time - (1 - first) * SWITCHING_TIME / maximum(first, 1e-9))
    )
    running = minimum(left / SWITCHING_TIME, 1)
    derivative(left, (signal(time) > 0) * (on * (time - left) / SWITCHING_TIME - (1 - on) * running))
    return (signal(time) > 0) * (1 - on) * running
