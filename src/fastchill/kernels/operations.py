"""The arithmetic of formulas: each operation as LLVM's code for `Singles`.

The exponential and the logarithm are series, as calls to the C library do not vectorise. Truth
values are 0 and 1.
"""

import math
from collections.abc import Callable, Sequence

from llvmlite import ir
from numba.core import cgutils

from fastchill.kernels.simd import WIDE, Builder, Value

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


# By NumPy's name.
OPERATIONS: dict[str, Callable[..., Value]] = {
    "add": ir.IRBuilder.fadd,
    "subtract": ir.IRBuilder.fsub,
    "multiply": ir.IRBuilder.fmul,
    "divide": ir.IRBuilder.fdiv,
    "minimum": _extreme("<"),
    "maximum": _extreme(">"),
    "less": _comparison("<"),
    "less_equal": _comparison("<="),
    "equal": _comparison("=="),
    "absolute": _builtin("fabs"),
    "rint": _builtin("rint"),
    "sqrt": _builtin("sqrt"),
    "exp": _exp,
    "log": _log,
    "where": lambda builder, test, a, b: _if(builder, test, "==", _all(0), b, a),
}
