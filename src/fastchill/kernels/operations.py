"""The arithmetic of formulas: each operation as a loop over `Singles`.

The exponential and the logarithm are series, as calls to the C library do not vectorise. Truth
values are 0 and 1.
"""

import math
from collections.abc import Callable, Sequence

from llvmlite import ir
from numba import types
from numba.core import cgutils
from numba.extending import intrinsic

from fastchill.kernels.simd import WIDE, Builder, Context, Kind, Value

UNROLLED = 4
_FLOATS, _INTS = ir.VectorType(ir.FloatType(), WIDE), ir.VectorType(ir.IntType(32), WIDE)
_ROOT_HALF_BITS, _MANTISSA = 0x3F3504F3, 23


def _all(value: float, kind: Value = _FLOATS) -> Value:
    return ir.Constant(kind, [kind.element(value)] * WIDE)


def _builtin(name: str) -> Callable[..., Value]:
    def emit(builder: Builder, *values: Value) -> Value:
        kind, full = ir.FunctionType(_FLOATS, [_FLOATS] * len(values)), f"llvm.{name}.v{WIDE}f32"
        return builder.call(cgutils.get_or_insert_function(builder.module, kind, full), values)

    return emit


def _series(builder: Builder, x: Value, coefficients: Sequence[float]) -> Value:
    total = _all(coefficients[-1])
    for coefficient in coefficients[-2::-1]:
        total = _builtin("fmuladd")(builder, total, x, _all(coefficient))
    return total


def _if(builder: Builder, a: Value, relation: str, b: Value, then: Value, other: Value) -> Value:
    """``other`` where either is NaN."""
    return builder.select(builder.fcmp_ordered(relation, a, b), then, other)


def _exp(builder: Builder, x: Value) -> Value:
    """Held within the normal numbers, as the others are slow."""
    x = _if(builder, x, "<", _all(-87), _all(-87), _if(builder, x, ">", _all(88), _all(88), x))
    twos = _builtin("rint")(builder, builder.fmul(x, _all(1 / math.log(2))))
    twos = _if(builder, x, "==", x, twos, _all(0))
    for part in (0.693359375, math.log(2) - 0.693359375):  # the first product is exact
        x = builder.fsub(x, builder.fmul(twos, _all(part)))
    exponent = builder.add(builder.fptosi(twos, _INTS), _all(127, _INTS))
    power = builder.bitcast(builder.shl(exponent, _all(_MANTISSA, _INTS)), _FLOATS)
    return builder.fmul(power, _series(builder, x, [1 / math.factorial(n) for n in range(8)]))


def _log(builder: Builder, x: Value) -> Value:
    bits, shift = builder.bitcast(x, _INTS), _all(_MANTISSA, _INTS)
    twos = builder.ashr(builder.sub(bits, _all(_ROOT_HALF_BITS, _INTS)), shift)
    near_one = builder.bitcast(builder.sub(bits, builder.shl(twos, shift)), _FLOATS)
    ratio = builder.fdiv(builder.fsub(near_one, _all(1)), builder.fadd(near_one, _all(1)))
    series = _series(builder, builder.fmul(ratio, ratio), [2 / n for n in (1, 3, 5, 7, 9)])
    whole = builder.fmul(builder.sitofp(twos, _FLOATS), _all(math.log(2)))
    value = _if(
        builder, x, "<", _all(math.inf), builder.fadd(whole, builder.fmul(ratio, series)), x
    )
    outside = _if(builder, x, "==", _all(0), _all(-math.inf), _all(math.nan))
    return _if(builder, x, ">", _all(0), value, outside)


def _comparison(relation: str) -> Callable[..., Value]:
    return lambda builder, a, b: _if(builder, a, relation, b, _all(1), _all(0))


def _extreme(relation: str) -> Callable[..., Value]:
    return lambda builder, a, b: _if(builder, a, "==", a, _if(builder, a, relation, b, a, b), a)


# By NumPy's name: the number of operands, and the code.
OPERATIONS: dict[str, tuple[int, Callable[..., Value]]] = {
    "add": (2, ir.IRBuilder.fadd),
    "subtract": (2, ir.IRBuilder.fsub),
    "multiply": (2, ir.IRBuilder.fmul),
    "divide": (2, ir.IRBuilder.fdiv),
    "minimum": (2, _extreme("<")),
    "maximum": (2, _extreme(">")),
    "less": (2, _comparison("<")),
    "less_equal": (2, _comparison("<=")),
    "equal": (2, _comparison("==")),
    "absolute": (1, _builtin("fabs")),
    "rint": (1, _builtin("rint")),
    "sqrt": (1, _builtin("sqrt")),
    "exp": (1, _exp),
    "log": (1, _log),
    "where": (3, lambda builder, test, a, b: _if(builder, test, "==", _all(0), b, a)),
}


@intrinsic
def operate(
    typing: Context, code: Kind, target: Kind, a: Kind, b: Kind, c: Kind, groups: Kind
) -> Value:
    """Apply the operation with that place in `OPERATIONS` to ``groups`` of `UNROLLED` vectors."""

    def generate(context: Context, builder: Builder, signature: Kind, arguments: Value) -> None:
        out, *operands = (builder.bitcast(p, _FLOATS.as_pointer()) for p in arguments[1:5])
        switch = builder.switch(arguments[0], done := builder.append_basic_block())
        for number, (count, emit) in enumerate(OPERATIONS.values()):
            switch.add_case(number, block := builder.append_basic_block())
            builder.position_at_end(block)
            with cgutils.for_range(builder, arguments[5]) as loop:
                start = builder.mul(loop.index, loop.index.type(UNROLLED))
                for at in [builder.add(start, start.type(n)) for n in range(UNROLLED)]:
                    values = (builder.load(builder.gep(p, [at])) for p in operands[:count])
                    builder.store(emit(builder, *values), builder.gep(out, [at]))
            builder.branch(done)
        builder.position_at_end(done)

    return types.void(types.intp, target, a, b, c, types.intp), generate
