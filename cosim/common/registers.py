"""`vectors` as a type of Numba's own, which stays in registers. This reaches into Numba, as `linking` does."""

from __future__ import annotations

import math
import operator
from typing import Any

from llvmlite import ir
from numba import types
from numba.core.cgutils import get_or_insert_function, pack_array
from numba.extending import intrinsic, lower_builtin, models, register_model, type_callable

from cosim.common.compile import inlined

_INDEX = ir.IntType(32)


class _Vector(types.Type):
    def __init__(self, length: int) -> None:
        self.length = length
        self.width = 4 if length % 8 else 8  # numbers in a register; LLVM halves one that is too wide
        self.registers = length // self.width
        super().__init__(f"Vector{length}")


@register_model(_Vector)
class _InRegisters(models.PrimitiveModel):
    def __init__(self, manager: Any, kind: _Vector) -> None:
        super().__init__(
            manager, kind, ir.ArrayType(ir.VectorType(ir.DoubleType(), kind.width), kind.registers)
        )


def _registers(builder: Any, value: Any, kind: _Vector) -> list[Any]:
    """Of a vector, or of a number that is put in every lane."""
    if isinstance(value.type, ir.ArrayType):
        return [builder.extract_value(value, k) for k in range(kind.registers)]
    first = builder.insert_element(ir.VectorType(value.type, kind.width)(None), value, _INDEX(0))
    return [builder.shuffle_vector(first, first, ir.VectorType(_INDEX, kind.width)(None))] * kind.registers


def _result(left: Any, right: Any) -> Any:
    kinds = {left, right} - {types.float64}
    return kind if len(kinds) == 1 and isinstance(kind := kinds.pop(), _Vector) else None


def _define(instruction: str, *operations: Any) -> None:
    def emit(context: Any, builder: Any, signature: Any, values: Any) -> Any:
        sides = (_registers(builder, value, signature.return_type) for value in values)
        return pack_array(builder, list(map(getattr(builder, instruction), *sides)))

    for operation in operations:
        type_callable(operation)(lambda _: _result)
        for pair in ((_Vector, _Vector), (_Vector, types.float64), (types.float64, _Vector)):
            lower_builtin(operation, *pair)(emit)


_define("fadd", operator.add, operator.iadd)
_define("fsub", operator.sub, operator.isub)
_define("fmul", operator.mul, operator.imul)
_define("fdiv", operator.truediv)


def _choice(comparison: str) -> Any:
    @intrinsic
    def choose(context: Any, left: Any, right: Any, then: Any, otherwise: Any) -> Any:
        def emit(context: Any, builder: Any, signature: Any, values: Any) -> Any:
            sides = zip(*(_registers(builder, value, left) for value in values), strict=True)
            chosen = [builder.select(builder.fcmp_ordered(comparison, a, b), c, d) for a, b, c, d in sides]
            return pack_array(builder, chosen)

        return (left(left, right, then, otherwise), emit) if isinstance(left, _Vector) else None

    return choose


# where_less(a, b, c, d) is c in the lanes where a < b, and d in the others.
where_less, where_equal = _choice("<"), _choice("==")


@inlined
def limited(value: Any, low: Any, high: Any) -> Any:
    raised = where_less(value, low, low, value)
    return where_less(high, raised, high, raised)


def by_lane(function: Any) -> Any:
    """A function of one or two numbers, as one of two vectors. The second is ignored if it takes one."""
    count = 2 if function in (math.atan2, operator.pow) else 1

    @intrinsic
    def apply(context: Any, first: Any, second: Any) -> Any:
        def emit(context: Any, builder: Any, signature: Any, values: Any) -> Any:
            scalar, results = context.get_function(function, types.float64(*[types.float64] * count)), []
            for registers in zip(*(_registers(builder, v, first) for v in values), strict=True):
                results.append(registers[0])
                for lane in map(_INDEX, range(first.width)):
                    given = [builder.extract_element(register, lane) for register in registers[:count]]
                    results[-1] = builder.insert_element(results[-1], scalar(builder, given), lane)
            return pack_array(builder, results)

        return first(first, second), emit

    return apply


log, sin, cos, atan2 = map(by_lane, (math.log, math.sin, math.cos, math.atan2))
power = by_lane(operator.pow)


@intrinsic
def _sqrt(context: Any, square: Any, _: Any) -> Any:
    def emit(context: Any, builder: Any, signature: Any, values: Any) -> Any:
        registers = _registers(builder, values[0], square)
        kind = ir.FunctionType(registers[0].type, [registers[0].type])
        root = get_or_insert_function(builder.module, kind, f"llvm.sqrt.v{square.width}f64")
        return pack_array(builder, [builder.call(root, [own]) for own in registers])

    return square(square, square), emit


sqrt: Any = _sqrt


_SHIFTER = 2.0**52 + 1023  # a sum with it has a whole number in its last bits, as an exponent is stored
_LN_2 = round(math.log(2) * 2**24) / 2**24  # short, so that its multiples are exact
_REST_OF_LN_2 = math.log(2) - _LN_2 + 2.3190468138462996e-17  # the last is what ln 2 loses as a double
_EXPONENTIAL = tuple(1 / math.factorial(k) for k in range(13, -1, -1))


@intrinsic
def _as_exponent(context: Any, shifted: Any) -> Any:
    def emit(context: Any, builder: Any, signature: Any, values: Any) -> Any:
        bits, registers = (
            ir.VectorType(ir.IntType(64), shifted.width),
            _registers(builder, values[0], shifted),
        )
        moved = (builder.shl(builder.bitcast(own, bits), bits([52] * shifted.width)) for own in registers)
        return pack_array(builder, [builder.bitcast(own, registers[0].type) for own in moved])

    return shifted(shifted), emit


@inlined
def exp(power: Any, _: Any) -> Any:
    """2ⁿ times Taylor's series of the rest, to 1e-15. It is 0 below about 2e-308, and infinite above 1e308."""
    raised = where_less(power, -709.0, -709.0, power)
    power = where_less(raised * -1.0, -710.0, 710.0, raised)
    shifted = power * (1 / math.log(2)) + _SHIFTER
    rest, total = power - (shifted - _SHIFTER) * _LN_2 - (shifted - _SHIFTER) * _REST_OF_LN_2, power * 0.0
    for k in range(len(_EXPONENTIAL)):
        total = total * rest + _EXPONENTIAL[k]
    return total * _as_exponent(shifted)  # type: ignore[call-arg]


def _addresses(context: Any, builder: Any, signature: Any, values: Any) -> list[Any]:
    kind, data = signature.args[0], values[0]
    data = data if isinstance(kind, types.CPointer) else context.make_array(kind)(context, builder, data).data
    first = builder.bitcast(builder.gep(data, [values[1]]), values[2].type.element.as_pointer())
    return [builder.gep(first, [_INDEX(k)]) for k in range(values[2].type.count)]


@intrinsic
def zeros(context: Any, numbers: Any) -> Any:
    kind = _Vector(len(numbers))
    return kind(numbers), lambda context, *_: context.get_constant_null(kind)


@intrinsic
def starting_with(context: Any, number: Any, vector: Any) -> Any:
    def emit(context: Any, builder: Any, signature: Any, values: Any) -> Any:
        first = builder.insert_element(builder.extract_value(values[1], 0), values[0], _INDEX(0))
        return builder.insert_value(values[1], first, 0)

    return vector(types.float64, vector), emit


def _is_flat(array: Any) -> bool:
    """Any other array would be read wrongly, so it must fail to compile."""
    return array.dtype == types.float64 and (isinstance(array, types.CPointer) or array.layout == "C")


def matrix(numbers: Any, rows: int, columns: int) -> Any:
    """Numba's own reshape calls into C, to check what is known here."""
    return numbers[: rows * columns].reshape((rows, columns))


@type_callable(matrix)
def _matrix_type(_: Any) -> Any:
    def typer(numbers: Any, rows: Any, columns: Any) -> Any:
        return numbers.copy(ndim=2)(numbers, types.intp, types.intp) if _is_flat(numbers) else None

    return typer


@lower_builtin(matrix, types.Array, types.intp, types.intp)
def _emit_matrix(context: Any, builder: Any, signature: Any, values: Any) -> Any:
    from numba.np.arrayobj import populate_array  # slow to import, and only compiling needs it

    flat = context.make_array(signature.args[0])(context, builder, values[0])
    shaped = context.make_array(signature.return_type)(context, builder)
    strides = [builder.mul(values[2], flat.itemsize), flat.itemsize]
    populate_array(shaped, flat.data, list(values[1:]), strides, flat.itemsize, meminfo=None)
    return shaped._getvalue()


@intrinsic
def load(context: Any, array: Any, first: Any, like: Any) -> Any:
    def emit(context: Any, builder: Any, signature: Any, values: Any) -> Any:
        addresses = _addresses(context, builder, signature, values)
        return pack_array(builder, [builder.load(address, align=8) for address in addresses])

    return (like(array, types.int64, like), emit) if _is_flat(array) else None


@intrinsic
def store(context: Any, array: Any, first: Any, vector: Any) -> Any:
    def emit(context: Any, builder: Any, signature: Any, values: Any) -> None:
        for k, address in enumerate(_addresses(context, builder, signature, values)):
            builder.store(builder.extract_value(values[2], k), address, align=8)

    return (types.void(array, types.int64, vector), emit) if _is_flat(array) else None
