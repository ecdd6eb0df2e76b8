"""The blocks of a diagram. Each knows its own steady state, and what a zero time constant means."""

from __future__ import annotations

import math
from collections.abc import Callable

from cosim.devices.parameters import Parameter
from cosim.devices.sheet import Check, Root, State, current
from cosim.devices.signals import (
    Signal,
    Value,
    apply,
    leaf,
    maximum,
    minimum,
    signal,
    sqrt,
    state_leaf,
    where,
)

Bounds = tuple[Value, Value]

SHORTEST_LAG = 1e-4  # s; a lag below this, a hundredth of a cycle, is taken as absent
# A switch that acts at an instant makes an integrator chatter. This is how long one takes here: about the step
# of the programs that the standard diagrams were drawn for.
SWITCHING_TIME = 0.01  # s
_ROOT_3 = math.sqrt(3)


def present(time: Value) -> Signal:
    return signal(time) > 0 if getattr(time, "positive", False) else signal(time) >= SHORTEST_LAG


def _inverse(time: Value) -> Signal:
    return where(present(time), 1 / signal(time), 0)


def at_start(value: Value) -> Signal:
    """Return the value that a signal has at the start of the run, as a constant."""
    return apply("start", value)


def refuse(condition: Signal, text: str) -> None:
    """Refuse a device whose parameters meet `condition`, with `text` as the error message."""
    current().checks.append(Check(condition, text, refuses=True))


def remark(condition: Signal, text: str) -> None:
    """Add `text` to the run's notes for a device whose parameters meet `condition`."""
    current().checks.append(Check(condition, text, refuses=False))


def automatic(parameter: Parameter, when: Signal, value: Value) -> None:
    """For a device that meets the condition `when`, replace a parameter by `value` as it is at the start."""
    current().automatic[parameter.name] = where(when, value, parameter)


def root(residual: Callable[[Signal], Signal], span: tuple[float, float], failure: str) -> Signal:
    """A constant that no formula gives: the least in `span`, above zero, at which `residual` starts at 0."""
    constant = leaf("parameter", f":root{len(current().roots)}")
    current().roots.append(Root(constant.name, residual(constant), span, failure))
    return constant


def limit(value: Value, low: Value = -math.inf, high: Value = math.inf) -> Signal:
    """Clip a signal to the range from `low` to `high`. This is a windup limit: the states before it go on moving.

    A device must start inside its limits, so a bound that excludes the starting value is moved.
    """
    return apply("limit", value, low, high)


def low_gate(usual: Value, other: Value) -> Signal:
    """A low-value gate, which passes the lower of two signals. `usual` is the one in control at the start."""
    return limit(usual, high=other)


def deadband(value: Value, width: Value) -> Signal:
    """Return zero while `value` is within ±width, and beyond that the amount by which it is outside."""
    return apply("deadband", value, width)


def _new_state(name: str, entry: State) -> Signal:
    if not (isinstance(name, str) and name.isidentifier()):
        raise TypeError('a block\'s first argument is its name, such as "vr".')
    if current().states.setdefault(name, entry) is not entry:
        raise TypeError(f"two blocks are called '{name}'. Give each its own name.")
    return entry.value


def _within(value: Signal, bounds: Bounds | None) -> Signal:
    if bounds is not None and any(bound is None for bound in bounds):
        raise TypeError(
            "non_windup is (low, high). For a limit on one side only, give math.inf or -math.inf."
        )
    return value if bounds is None else limit(value, *bounds)


def state(name: str, non_windup: Bounds | None = None, start: Value | None = None) -> Signal:
    """Declare a state, so that it can be used before `derivative` gives its rate.

    :param name: The name under which the state is recorded. Each block of a model needs its own.
    :param non_windup: The limits (low, high) at which the state stops. The other blocks take the same argument.
    :param start: Its initial value. It is needed only if no linear equation of the steady state gives it.
    """
    return _new_state(
        name, State(_within(state_leaf(name), non_windup), None if start is None else signal(start))
    )


def derivative(of: Signal, rate: Value, balance: Signal | None = None) -> None:
    """Give the `rate` of change, per second, of what `state` returned.

    `balance` is an expression that must be zero in the steady state. Give it if a zero rate does not fix the state.
    """
    entries = [entry for entry in current().states.values() if entry.value is of and entry.rate is None]
    if not entries:
        raise TypeError("derivative takes what state(...) returned, once.")
    entries[0].rate, entries[0].balance = signal(rate), balance


def integrator(
    name: str, rate: Value, non_windup: Bounds | None = None, start: Value | None = None
) -> Signal:
    """The block 1/s, which integrates `rate`. The other arguments are those of `state`."""
    derivative(value := state(name, non_windup, start), rate)
    return value


def lag(name: str, value: Value, time: Value, non_windup: Bounds | None = None) -> Signal:
    """The first-order lag 1/(1 + s·time), applied to `value`. `time` is in seconds, and zero removes the lag.

    `name` names its state, and `non_windup` is the pair of limits (low, high) at which that stops.
    """
    output = _within(where(present(time), state_leaf(name), value), non_windup)
    return _new_state(name, State(output, signal(value), (value - output) * _inverse(time)))


def lead_lag(name: str, value: Value, lead: Value, lag: Value, non_windup: Bounds | None = None) -> Signal:
    """The block (1 + s·lead)/(1 + s·lag), applied to `value`. Times are in seconds, and a zero `lag` bypasses it.

    At a `non_windup` limit, the state follows the limited output with the lead as its time constant (IEEE 421.5,
    annex E).
    """
    remark(~present(lag) & (signal(lead) != 0), f"the lead of '{name}' has no lag, so that block is bypassed")
    lagged = where(present(lag), state_leaf(name), value)
    output = _within(lagged + lead * _inverse(lag) * (value - lagged), non_windup)
    rate = (value - lagged) * _inverse(lag)
    if non_windup is not None:
        follows = present(lag) & present(lead)
        # With no lead there is nothing to follow by, and the state itself stops.
        lagged = where(follows, lagged, _within(lagged, non_windup))
        rate = where(follows, (output - lagged) * _inverse(lead), (value - lagged) * _inverse(lag))
    _new_state(name, State(lagged, signal(value), rate))
    return output


def washout(name: str, value: Value, gain: Value, time: Value) -> Signal:
    """The block s·gain/(1 + s·time), applied to `value`. `time` is in seconds, and `name` names its state."""
    refuse(
        ~present(time) & (signal(gain) != 0), f"the washout '{name}' has a gain, so it needs a time constant"
    )
    scaled = gain * _inverse(time) * value
    return scaled - lag(name, scaled, time)


def pi(
    name: str, error: Value, proportional: Value, integral: Value, non_windup: Bounds | None = None
) -> Signal:
    """The controller proportional + integral/s, applied to `error`.

    Its integrator stops while the output is at a `non_windup` limit (IEEE 421.5, annex E).
    """
    direct, settled = signal(proportional) * error, current().unknown()
    total, rate = direct + state_leaf(name), signal(integral) * error
    if non_windup is not None:
        low, high = ((bound - total) / SWITCHING_TIME for bound in non_windup)
        rate = apply("stopped", rate, minimum(low, 0), maximum(high, 0))
    # At rest the error is zero, or with no integral action the integrator is.
    balance = where(signal(integral) == 0, direct - settled, error)
    _new_state(name, State(state_leaf(name), settled - direct, rate, balance))
    return _within(total, non_windup)


def order(a1: Value, a2: Value) -> Signal:
    """The number of poles that `second_order` has."""
    return where(signal(a2) >= SHORTEST_LAG**2, 2, present(a1))


def second_order(
    name: str, chain: tuple[Value, Value, Value], a1: Value, a2: Value
) -> tuple[Signal, Signal, Signal]:
    """1/(1 + a1·s + a2·s²), of whichever order its coefficients leave.

    It takes and gives a signal with its first two derivatives, from which a numerator can be made.
    """
    value, slope, bend = chain
    second, first = order(a1, a2) == 2, present(a1)
    output = where(second | first, state_leaf(name), value)
    speed = where(second, state_leaf(f"{name}_rate"), where(first, (value - output) * _inverse(a1), slope))
    inverse = where(second, 1 / signal(a2), 0)
    acceleration = (value - output - a1 * speed) * inverse
    _new_state(name, State(output, signal(value), where(second | first, speed, 0)))
    _new_state(f"{name}_rate", State(speed, signal(0), acceleration))
    return output, speed, where(second, acceleration, where(first, (slope - speed) * _inverse(a1), bend))


def delay(name: str, value: Value, time: Value) -> Signal:
    """Delay `value` by `time` seconds. The delay is the second-order Padé approximant of exp(-s·time)."""
    _, slope, _ = second_order(name, (value, 0, 0), time / 2, time * time / 12)
    return value - time * slope


class Feedback(Signal):
    """A signal that is needed before it can be computed, as in a feedback loop. Use it first, and `close` it later."""

    def __init__(self) -> None:
        super().__init__("unknown", name=current().unknown().name)
        current().loops[self] = None

    def close(self, value: Value) -> Signal:
        """Say which signal this one stands for, and return it."""
        current().loops[self] = signal(value)
        return self


def saturation(value: Value, e1: Value, se1: Value, e2: Value, se2: Value) -> Signal:
    """Return SE·value, where SE is the saturation function with the values `se1` at `e1` and `se2` at `e2`.

    The curve is the parabola B·(value - A)² through those points. If either is zero, there is no saturation.
    """
    root1, root2 = sqrt(maximum(e1 * se1, 0)), sqrt(maximum(e2 * se2, 0))
    given = (root1 > 0) & (root2 > 0)
    rising = (root2 - root1) * (e2 - e1) > 0
    remark(given & ~rising, "no rising curve passes through the two points of saturation, so there is none")
    remark(~given & (root1 + root2 > 0), "one of the two points of saturation is zero, so there is none")
    steepness = where(given & rising, (root2 - root1) / (e2 - e1), 0)
    return maximum(where(given & rising, root1, 0) + steepness * (value - e1), 0) ** 2


def rectifier(source: Value, load: Value) -> Signal:
    """Return a rectifier's output under commutation, source·FEX(load/source) (IEEE 421.5, annex D).

    `source` is the voltage behind the rectifier, and `load` is KC·Ifd.
    """
    source, load = signal(source), maximum(load, 0)
    light, middle = source - load / _ROOT_3, sqrt(maximum(0.75 * source**2 - load**2, 0))
    heavy = maximum(_ROOT_3 * (source - load), 0)
    return where(load <= _ROOT_3 / 4 * source, light, where(load < 0.75 * source, middle, heavy))


def rectifier_source(output: Value, load: Value) -> Signal:
    """The source from which `rectifier` gives `output`."""
    output, load = signal(output), maximum(load, 0)
    middle = sqrt((output**2 + load**2) / 0.75)
    heavy = where(load < _ROOT_3 * output, middle, load + output / _ROOT_3)
    return where(_ROOT_3 * load <= output, output + load / _ROOT_3, heavy)
