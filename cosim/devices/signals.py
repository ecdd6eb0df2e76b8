"""Signals: the expressions that a model's equations build, and their algebra.

Equal expressions are one object, so a block diagram stays a small graph however often a signal is used.
SymPy would multiply it out into trees, and takes longer to import than a short run takes to finish.
"""

from __future__ import annotations

import math
from collections.abc import Callable, Iterable, Mapping
from typing import Any, TypeAlias

import numpy as np

Value: TypeAlias = "Signal | float"

# What each operation does to arrays. A condition is 1 or 0.
OPERATIONS: dict[str, Callable[..., Any]] = {
    "add": np.add,
    "subtract": np.subtract,
    "multiply": np.multiply,
    "divide": np.divide,
    "power": np.power,
    "less": lambda a, b: np.less(a, b) * 1.0,
    "equal": lambda a, b: np.equal(a, b) * 1.0,
    "where": np.where,
    "minimum": np.minimum,
    "maximum": np.maximum,
    "limit": lambda x, low, high: np.minimum(np.maximum(x, low), high),
    # A limit on an integrator's rate, which is not itself a bound of the model.
    "stopped": lambda x, low, high: np.minimum(np.maximum(x, low), high),
    "deadband": lambda x, width: x - np.minimum(np.maximum(x, -width), width),
    "sqrt": np.sqrt,
    "exp": np.exp,
    "log": np.log,
    "sin": np.sin,
    "cos": np.cos,
    "atan2": np.arctan2,
}
LIMITERS = ("limit", "stopped", "deadband")  # each passes its first argument while it is not in force


class Signal:
    """A quantity in a model's equations, such as an input, a parameter or the output of a block.

    It has no value while the model is declared. Combine signals and numbers with arithmetic and comparisons, and
    conditions with `&`, `|` and `~`. Use `where` in place of `if`, and this module's functions in place of `math`.
    """

    __array_ufunc__ = None  # so that NumPy's numbers defer to the methods below

    def __init__(
        self, op: str, args: tuple[Signal, ...] = (), name: str = "", number: float = math.nan
    ) -> None:
        self.op, self.args, self.name, self.number = op, args, name, number

    def __add__(self, other: Value) -> Signal:
        return apply("add", self, other)

    def __radd__(self, other: Value) -> Signal:
        return apply("add", other, self)

    def __sub__(self, other: Value) -> Signal:
        return apply("subtract", self, other)

    def __rsub__(self, other: Value) -> Signal:
        return apply("subtract", other, self)

    def __mul__(self, other: Value) -> Signal:
        return apply("multiply", self, other)

    def __rmul__(self, other: Value) -> Signal:
        return apply("multiply", other, self)

    def __truediv__(self, other: Value) -> Signal:
        return apply("divide", self, other)

    def __rtruediv__(self, other: Value) -> Signal:
        return apply("divide", other, self)

    def __pow__(self, other: Value) -> Signal:
        return self * self if signal(other).number == 2 else apply("power", self, other)

    def __neg__(self) -> Signal:
        return -1.0 * self

    def __abs__(self) -> Signal:
        return maximum(self, -self)

    def __lt__(self, other: Value) -> Signal:
        return apply("less", self, other)

    def __gt__(self, other: Value) -> Signal:
        return apply("less", other, self)

    def __le__(self, other: Value) -> Signal:
        return ~(self > other)

    def __ge__(self, other: Value) -> Signal:
        return ~(self < other)

    def __eq__(self, other: Value) -> Signal:  # type: ignore[override]
        return apply("equal", self, other)

    def __ne__(self, other: Value) -> Signal:  # type: ignore[override]
        return ~(self == other)

    def __invert__(self) -> Signal:
        return 1.0 - self

    def __and__(self, other: Value) -> Signal:
        return self * other

    def __or__(self, other: Value) -> Signal:
        return maximum(self, other)

    __hash__ = object.__hash__

    def __bool__(self) -> bool:
        raise TypeError(
            "a signal has no value yet, so Python cannot branch on it. "
            "Use where(condition, a, b), minimum or maximum, and & or | between conditions."
        )

    def __float__(self) -> float:
        raise TypeError("a signal has no value yet. Use the functions of cosim.devices, not those of math.")


_made: dict[tuple[Any, ...], Signal] = {}


def signal(value: Value) -> Signal:
    if isinstance(value, Signal):
        return value
    if not isinstance(value, int | float | np.number):
        raise TypeError(f"a signal or a number is needed, not {value!r:.40}.")
    return _made.setdefault(("number", float(value)), Signal("number", number=float(value)))


def leaf(kind: str, name: str) -> Signal:
    return _made.setdefault((kind, name), Signal(kind, name=name))


ZERO, ONE = signal(0.0), signal(1.0)


def state_leaf(name: str) -> Signal:
    """The mark keeps a state's values apart from those of a parameter with its name."""
    return leaf("state", f".{name}")


def _simplified(op: str, a: Signal, b: Signal, c: Signal) -> Signal | None:
    """The identities that make a block at rest reduce to its gain, and keep derivatives sparse."""
    match op:
        case "add" if a is ZERO or b is ZERO:
            return b if a is ZERO else a
        case "add" if b.op == "subtract" and b.args[1] is a:
            return b.args[0]
        case "subtract" if a is b or b is ZERO:
            return ZERO if a is b else a
        case "multiply" if a is ZERO or b is ZERO:
            return ZERO
        case "multiply" if a is ONE or b is ONE:
            return b if a is ONE else a
        case "divide" if a is ZERO or b is ONE:
            return a
        case "where" if a.op == "number" or b is c:
            return c if a is ZERO else b
    return None


def apply(op: str, *values: Value) -> Signal:
    args = tuple(map(signal, values))
    key = (op, *map(id, args))
    if (found := _made.get(key)) is not None:
        return found
    if (simple := _simplified(op, *(*args, ZERO, ZERO)[:3])) is not None:
        return simple
    if op in OPERATIONS and all(arg.op == "number" for arg in args):
        with np.errstate(all="ignore"):
            return signal(float(OPERATIONS[op](*(arg.number for arg in args))))
    return _made.setdefault(key, Signal(op, args))


def where(condition: Value, then: Value, otherwise: Value) -> Signal:
    """Return `then` while the condition holds, and `otherwise` while it does not."""
    return apply("where", condition, then, otherwise)


def minimum(a: Value, b: Value) -> Signal:
    """The smaller of two signals."""
    return apply("minimum", a, b)


def maximum(a: Value, b: Value) -> Signal:
    """The larger of two signals."""
    return apply("maximum", a, b)


def sqrt(x: Value) -> Signal:
    """The square root of a signal."""
    return apply("sqrt", x)


def exp(x: Value) -> Signal:
    """The exponential of a signal."""
    return apply("exp", x)


def log(x: Value) -> Signal:
    """The natural logarithm of a signal."""
    return apply("log", x)


def sin(x: Value) -> Signal:
    """The sine of an angle in radians."""
    return apply("sin", x)


def cos(x: Value) -> Signal:
    """The cosine of an angle in radians."""
    return apply("cos", x)


def atan2(y: Value, x: Value) -> Signal:
    return apply("atan2", y, x)


def hypot(a: Value, b: Value) -> Signal:
    return sqrt(a * a + b * b)


def ordered(roots: Iterable[Signal]) -> list[Signal]:
    """Every signal that the roots depend on, each after its arguments."""
    seen: dict[Signal, None] = {}
    stack = list(roots)[::-1]
    while stack:
        for arg in stack[-1].args:
            if arg not in seen:
                stack.append(arg)
                break
        else:
            seen[stack.pop()] = None
    return list(seen)


def leaves(roots: Iterable[Signal], *kinds: str) -> list[Signal]:
    return [node for node in ordered(roots) if node.op in kinds]


class Rewriter:
    """Copies signals, with each part replaced by what `rule` gives for it, unless that is None.

    A replacement is rewritten in its turn.
    """

    def __init__(self, rule: Callable[[Signal], Value | None]) -> None:
        self._rule, self._done = rule, dict[Signal, Signal]()

    def __call__(self, node: Signal) -> Signal:
        if node not in self._done:
            if (new := self._rule(node)) is not None:
                self._done[node] = self(signal(new))
            else:
                self._done[node] = apply(node.op, *map(self, node.args)) if node.args else node
        return self._done[node]


def substitute(roots: Iterable[Signal], changes: Mapping[Signal, Value]) -> list[Signal]:
    """All at once: what is put in is left as it is."""
    roots, done = list(roots), {old: signal(new) for old, new in changes.items()}
    for node in ordered(roots):
        if node not in done:
            done[node] = apply(node.op, *(done[arg] for arg in node.args)) if node.args else node
    return [done[root] for root in roots]


def unlimited(roots: Iterable[Signal]) -> list[Signal]:
    """The same signals with no limit or dead band in force."""
    return list(map(Rewriter(lambda node: node.args[0] if node.op in LIMITERS else None), roots))


def _chain_rule(node: Signal, slope: list[Signal]) -> Value:
    (a, b, c), (da, db, dc) = (*node.args, ZERO, ZERO)[:3], (*slope, ZERO, ZERO)[:3]
    match node.op:  # these are most of any graph
        case "add" | "subtract":
            return apply(node.op, da, db)
        case "multiply":
            return a * db if da is ZERO else da * b if db is ZERO else da * b + a * db
    rules: dict[str, Callable[[], Value]] = {
        "divide": lambda: (da - node * db) / b,
        "power": lambda: da * b * a ** (b - 1) + db * node * log(a),
        "less": lambda: ZERO,
        "equal": lambda: ZERO,
        "where": lambda: where(a, db, dc),
        "minimum": lambda: where(b < a, db, da),
        "maximum": lambda: where(b > a, db, da),
        "limit": lambda: where(maximum(a, b) > c, dc, where(a < b, db, da)),
        "deadband": lambda: where(a > b, da - db, where(a <= -b, da + db, 0)),
        "sqrt": lambda: da / maximum(2 * node, 1e-12),
        "exp": lambda: da * node,
        "log": lambda: da / a,
        "sin": lambda: da * cos(a),
        "cos": lambda: -da * sin(a),
        "atan2": lambda: (b * da - a * db) / (a * a + b * b),
    }
    return rules["limit" if node.op == "stopped" else node.op]()


def jacobian(roots: Iterable[Signal], by: Iterable[Signal]) -> dict[tuple[int, int], Signal]:
    """The derivative of each root by each leaf, keyed by their positions. Those that are always zero are left out."""
    roots = list(roots)
    nodes, entries = ordered(roots), dict[tuple[int, int], Signal]()
    for column, variable in enumerate(by):
        slopes = {variable: ONE}
        for node in nodes:
            if not slopes.keys().isdisjoint(node.args):
                slope = signal(_chain_rule(node, [slopes.get(arg, ZERO) for arg in node.args]))
                if slope is not ZERO:
                    slopes[node] = slope
        entries |= {(row, column): slopes[root] for row, root in enumerate(roots) if root in slopes}
    return entries


def slope(root: Signal, by: Signal) -> Signal:
    return jacobian([root], [by]).get((0, 0), ZERO)
