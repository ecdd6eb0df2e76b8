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
    """The value that a signal has at the start, held from then on."""
    return apply("start", value)


def refuse(condition: Signal, text: str) -> None:
    """Stop with `text` where the parameters meet `condition`."""
    current().checks.append(Check(condition, text, refuses=True))


def remark(condition: Signal, text: str) -> None:
    """Put `text` in the run's notes where the parameters meet `condition`."""
    current().checks.append(Check(condition, text, refuses=False))


def automatic(parameter: Parameter, when: Signal, value: Value) -> None:
    """Where `when` holds, the parameter is worked out from the starting point."""
    current().automatic[parameter.name] = where(when, value, parameter)


def root(residual: Callable[[Signal], Signal], span: tuple[float, float], failure: str) -> Signal:
    """A constant that no formula gives: the least in `span`, above zero, at which `residual` starts at 0."""
    constant = leaf("parameter", f":root{len(current().roots)}")
    current().roots.append(Root(constant.name, residual(constant), span, failure))
    return constant


def limit(value: Value, low: Value = -math.inf, high: Value = math.inf) -> Signal:
    """A windup limit. The device must start inside it, so a bound that excludes the start is moved."""
    return apply("limit", value, low, high)


def low_gate(usual: Value, other: Value) -> Signal:
    """The lower of two signals. The first is the one in control at the start."""
    return limit(usual, high=other)


def deadband(value: Value, width: Value) -> Signal:
    """Zero within ±width, with no step at its edges."""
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
    """A state whose rate is given later, by `derivative`. `start` is needed only where no linear equation gives it."""
    return _new_state(
        name, State(_within(state_leaf(name), non_windup), None if start is None else signal(start))
    )


def derivative(of: Signal, rate: Value, balance: Signal | None = None) -> None:
    """`balance` is what must be zero at rest, where the rate does not say it."""
    entries = [entry for entry in current().states.values() if entry.value is of and entry.rate is None]
    if not entries:
        raise TypeError("derivative takes what state(...) returned, once.")
    entries[0].rate, entries[0].balance = signal(rate), balance


def integrator(
    name: str, rate: Value, non_windup: Bounds | None = None, start: Value | None = None
) -> Signal:
    """1/s."""
    derivative(value := state(name, non_windup, start), rate)
    return value


def lag(name: str, value: Value, time: Value, non_windup: Bounds | None = None) -> Signal:
    """1/(1 + s·time)."""
    output = _within(where(present(time), state_leaf(name), value), non_windup)
    return _new_state(name, State(output, signal(value), (value - output) * _inverse(time)))


def lead_lag(name: str, value: Value, lead: Value, lag: Value, non_windup: Bounds | None = None) -> Signal:
    """(1 + s·lead)/(1 + s·lag). With no lag the whole block is absent.

    At a limit the state follows the limited output, with the lead as its time constant (IEEE 421.5, annex E).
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
    """s·gain/(1 + s·time)."""
    refuse(
        ~present(time) & (signal(gain) != 0), f"the washout '{name}' has a gain, so it needs a time constant"
    )
    scaled = gain * _inverse(time) * value
    return scaled - lag(name, scaled, time)


def pi(
    name: str, error: Value, proportional: Value, integral: Value, non_windup: Bounds | None = None
) -> Signal:
    """proportional + integral/s. At a limit the integrator stops (IEEE 421.5, annex E)."""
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
    """exp(-s·time), by its Padé approximant of second order."""
    _, slope, _ = second_order(name, (value, 0, 0), time / 2, time * time / 12)
    return value - time * slope


class Feedback(Signal):
    """A signal that is used before it is made. `close` says what it is, and returns it."""

    def __init__(self) -> None:
        super().__init__("unknown", name=current().unknown().name)
        current().loops[self] = None

    def close(self, value: Value) -> Signal:
        current().loops[self] = signal(value)
        return self


def saturation(value: Value, e1: Value, se1: Value, e2: Value, se2: Value) -> Signal:
    """SE·value, as the parabola B·(value - A)² through the points (e1, se1) and (e2, se2). A zero means none."""
    root1, root2 = sqrt(maximum(e1 * se1, 0)), sqrt(maximum(e2 * se2, 0))
    given = (root1 > 0) & (root2 > 0)
    rising = (root2 - root1) * (e2 - e1) > 0
    remark(given & ~rising, "no rising curve passes through the two points of saturation, so there is none")
    remark(~given & (root1 + root2 > 0), "one of the two points of saturation is zero, so there is none")
    steepness = where(given & rising, (root2 - root1) / (e2 - e1), 0)
    return maximum(where(given & rising, root1, 0) + steepness * (value - e1), 0) ** 2


def rectifier(source: Value, load: Value) -> Signal:
    """source·FEX(load/source): a rectifier's output under commutation, where `load` is KC·Ifd (IEEE 421.5, annex D)."""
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
