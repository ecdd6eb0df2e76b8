"""What WECC's electrical controls share: the paths of active and reactive current, and the limit on their sum."""

from typing import Any, NamedTuple

from cosim.devices import Signal, at_start, lag, maximum, minimum, refuse, remark, sqrt, where
from cosim.devices.kinds.inverter import Terminal
from cosim.devices.signals import Value, hypot

from ._parts import band, below, between, clip, divisor, limit_if, stoppable_lag, stoppable_pi

_ROUNDED = 0.01  # pu²; the last of the current's circle is taken as straight, since its slope is infinite


class Sensed(NamedTuple):
    voltage: Signal  # at the terminals, filtered
    regulated: Signal  # at BUSR, filtered; only the voltage loop reads it
    dip: Signal  # 1 while the voltage is outside Vdip to Vup
    support: Signal  # the reactive current that the voltage asks for


def sensed(model: Any, unit: Terminal) -> Sensed:
    filtered = lag("transducer", unit.voltage, model.Trv)
    regulated = lag("regulated", hypot(*unit.bus_voltage(model.BUSR)), model.QFLAG * model.Trv)
    dip = maximum(below(unit.voltage, model.Vdip), below(-unit.voltage, -model.Vup))
    remark(dip > 0, "its voltage starts outside these bounds, so its regulators start frozen")
    error = where(model.Vref0 == 0, at_start(unit.voltage), model.Vref0) - filtered
    support = between(model.Kqv * band(error, model.dbd1, model.dbd2), model.Iql1, model.Iqh1)
    return Sensed(filtered, regulated, dip, support)


def _beside(total: Signal, other: Signal) -> Signal:
    left = maximum(total**2 - other**2, 0)
    return left / sqrt(maximum(left, _ROUNDED))


def _reactive(
    model: Any, unit: Terminal, seen: Sensed, order: Signal, start: Signal, most: Signal, bias: Value
) -> Signal:
    """Before the support is added."""
    going, is_closed, is_outer = 1 - seen.dip, model.QFLAG, model.QFLAG & model.VFLAG
    first = at_start(seen.regulated)
    refuse(
        model.PFFLAG & is_closed & ~model.VFLAG,
        "a power factor cannot set the reference of the voltage. Change one flag",
    )
    power = lag("power", model.PFFLAG * unit.active, model.Tp)
    tangent = where(unit.initial_active == 0, 0, at_start(order) / unit.initial_active)
    wanted = where(model.PFFLAG, at_start(order) + tangent * (power - unit.initial_active), order)
    error = limit_if(is_outer, wanted, model.QMin, model.QMax) - unit.reactive
    bounds = model.VMIN, model.VMAX
    outer = stoppable_pi("outer", error, (model.Kqp, model.Kqi), going * is_outer, first, bounds)
    error = limit_if(is_closed, where(model.VFLAG, outer, wanted + bias), *bounds) - seen.regulated
    inner = stoppable_pi("inner", error, (model.Kvp, model.Kvi), going * is_closed, start, (-most, most))
    direct = stoppable_lag(
        "direct", wanted / divisor(seen.voltage), model.Tiq, going * (1 - is_closed), start
    )
    return where(is_closed, clip(inner, -most, most), direct)


def currents(
    model: Any,
    unit: Terminal,
    seen: Sensed,
    support: Signal,
    ceilings: tuple[Value, Value],
    bias: Value = 0.0,
    speed: Value = 1.0,
) -> tuple[Signal, Signal, Signal]:
    """The active current that is wanted and the most that it may be, and the reactive current."""
    (ip0, iq0), first = unit.initial_outputs, at_start(seen.voltage)
    own = iq0 - at_start(support)
    closed = where(model.VFLAG, unit.initial_reactive, at_start(seen.regulated) - bias)
    active_order, reactive_order = unit.orders(at_rest=(ip0 * first, where(model.QFLAG, closed, own * first)))
    ramps = where(model.dPmin < 0, model.dPmin, -1e9), where(model.dPmax > 0, model.dPmax, 1e9)
    power = stoppable_lag(
        "order",
        (active_order + unit.power_change) * speed,
        model.Tpord,
        1 - seen.dip,
        ip0 * first,
        (model.PMIN, model.PMAX),
        ramps,
    )
    unit.told |= {"power_order": power, "dip": seen.dip}
    needed = hypot(ip0, maximum(abs(iq0), abs(own)))
    remark(needed > model.Imax, "it starts with more current, so the limit was widened")
    total = maximum(model.Imax, needed + (needed > model.Imax) * 0.05)
    wanted = maximum(power / divisor(seen.voltage), minimum(ip0, 0))
    most_active, most_reactive = (minimum(total, ceiling) for ceiling in ceilings)
    most_reactive = where(
        model.PQFLAG, minimum(most_reactive, _beside(total, minimum(wanted, most_active))), most_reactive
    )
    reactive = _reactive(model, unit, seen, reactive_order, own, most_reactive, bias) + support
    reactive = clip(reactive, -most_reactive, most_reactive)
    return wanted, where(model.PQFLAG, most_active, minimum(most_active, _beside(total, reactive))), reactive
